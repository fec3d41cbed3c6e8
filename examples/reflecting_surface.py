"""Learn the phases of a reflecting surface by gradient ascent through the exact MSM layer.

Users hear the base station weakly on a direct path, and through a surface of passive elements:
``h = direct + to_users diag(exp(j phases)) to_surface``.
"""

import torch

import unfolded_msm as um

ANTENNAS, USERS, ELEMENTS = 16, 4, 32
rng = torch.Generator().manual_seed(0)
psk = um.PSK(8)
layer = um.MSMLayer(psk)


def fading(*shape: int) -> torch.Tensor:
    return torch.randn(shape, dtype=torch.complex128, generator=rng)


def symbols(count: int) -> torch.Tensor:
    return psk.points[torch.randint(psk.order, (count, USERS), generator=rng)]


direct = 0.3 * fading(USERS, ANTENNAS)
to_surface, to_users = fading(ELEMENTS, ANTENNAS) / ELEMENTS**0.5, fading(USERS, ELEMENTS)
phases = torch.zeros(ELEMENTS, dtype=torch.float64, requires_grad=True)


def mean_margin(s: torch.Tensor) -> torch.Tensor:
    h = direct + (to_users * torch.exp(1j * phases)) @ to_surface
    return layer(h, s).margin.mean()


held_out = symbols(1000)
before = mean_margin(held_out).item()
optimizer = torch.optim.Adam([phases], lr=0.1, maximize=True)
for _ in range(100):
    optimizer.zero_grad()
    mean_margin(symbols(64)).backward()
    optimizer.step()
after = mean_margin(held_out).item()
print(f"Mean safety margin on unseen symbols: {before:.2f} before, {after:.2f} after")
