"""An unfolded network of your own, with a small MLP in its layer and a loss of its own."""

import torch
from torch import Tensor, nn

import unfolded_msm as um


class Layer(nn.Module):
    """A gradient step on the interference, then a push that an MLP picks for each real output."""

    def __init__(self) -> None:
        super().__init__()
        self.step = nn.Parameter(torch.tensor(0.5))
        self.push = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, x: Tensor, problem) -> Tensor:
        y, s = problem.forward(x), problem.s
        gain = (y * s.conj()).real.mean(-1, keepdim=True)
        descent = problem.adjoint(gain * s - y)
        features = torch.stack([torch.view_as_real(x), torch.view_as_real(descent)], dim=-1)
        push = (self.push(features) - self.push(-features))[..., 0]  # odd, as the problem is
        return problem.project(x + self.step * descent + torch.view_as_complex(push))


class Net(um.UnfoldedNetwork):
    def __init__(self, modulation: um.PSK, layers: int = 8) -> None:
        super().__init__(modulation, [Layer() for _ in range(layers)])


def soft_margin_loss(x: Tensor, batch) -> Tensor:
    """A smooth worst margin, with a penalty on outputs that rounding will move."""
    margins = um.margins(batch.receive(x), batch.s, batch.modulation)
    return (-margins).flatten(-2).logsumexp(-1).mean() + 4 * (1 - x.abs() ** 2).mean()


if __name__ == "__main__":
    torch.manual_seed(0)  # for the MLPs' first weights
    psk, source = um.PSK(8), um.ChannelModel(antennas=32, users=4)
    net = Net(psk)
    before = um.simulate_ber({"untrained": net}, psk, source, power_db=12, symbols=200)
    run = um.fit(net, psk, source, stages=[um.Stage(soft_margin_loss, steps=300, rate=0.02)])
    after = um.simulate_ber(
        {"trained": run.model, "msm": "msm"}, psk, source, power_db=12, symbols=200
    )
    print(before, after, f"Checkpoints and TensorBoard events are in {run.folder}", sep="\n")
