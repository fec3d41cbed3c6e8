"""Training in other processes and off the CPU, as far as a CPU and mocks can show it."""

from types import SimpleNamespace

import pytest
import torch
from conftest import posix_only

import unfolded_msm as um
from unfolded_msm.link.seeds import seeded_torch

PSK, SMALL = um.PSK(4), um.ChannelModel(antennas=8, users=2)
SHORT = {"progress": None, "images": 0, "validation_channels": 1, "keep": "last"}


@pytest.mark.parametrize(
    "method",
    [pytest.param("fork", marks=posix_only), pytest.param("spawn", marks=pytest.mark.slow)],
)
def test_loader_workers_take_closures_and_local_classes(tmp_path, monkeypatch, method):
    monkeypatch.setattr("multiprocessing.get_start_method", lambda **_: method)
    unsendable = (number for number in range(3))

    class Signs(um.DAC):
        name = "signs"

        def round(self, x):
            return um.quantize(x)

    def fit(workers):
        stages = [um.Stage(lambda x, batch: unsendable and um.ber_loss(x, batch), 3)]
        options = {
            "estimator": lambda h, rng: 0.9 * h,
            "dac": Signs(),
            "out": tmp_path / f"{workers}",
        }
        net = um.UnfoldedMSM(PSK, 2)
        return um.fit(net, PSK, SMALL, stages=stages, loader_workers=workers, **SHORT | options)

    assert torch.equal(fit(1).model.steps, fit(0).model.steps)


def test_what_loader_workers_cannot_be_sent_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("multiprocessing.get_start_method", lambda **_: "spawn")
    source = SimpleNamespace(antennas=8, users=2, draw=SMALL.draw, log=(line for line in "ab"))
    with pytest.raises(um.InputError, match="cannot be sent to the `loader_workers`"):
        um.fit(
            um.UnfoldedMSM(PSK, 2), PSK, source, steps=2, loader_workers=1, out=tmp_path, **SHORT
        )


def test_a_search_that_cannot_use_a_links_own_scalars_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_msm.lp.fused.has_kernel", lambda *_: False)  # as off the CPU
    stages = [um.Stage(um.ber_loss, 1, gradient="search")]
    options = {"mix_links": 1e-9, "batch_channels": 1, "out": tmp_path}
    with pytest.warns(UserWarning, match="moves all the weights instead"):
        um.fit(um.UnfoldedSNR(PSK, 2), PSK, SMALL, stages=stages, **SHORT | options)


def test_the_generator_of_another_device_is_seeded_and_put_back(monkeypatch):
    device, generator = torch.device("cuda", 1), torch.Generator
    own = {device: generator().manual_seed(5)}
    module = SimpleNamespace(
        get_rng_state=lambda at: own[at].get_state(),
        set_rng_state=lambda state, at: own[at].set_state(state),
    )
    monkeypatch.setattr(torch, "get_device_module", lambda _: module)
    monkeypatch.setattr(torch, "Generator", lambda _: generator())
    with seeded_torch(7, device):
        assert (own[device].initial_seed(), torch.initial_seed()) == (7, 7)
    assert own[device].initial_seed() == 5
