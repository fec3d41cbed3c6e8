"""Iterative discrete estimation, IDE2.

Wang, Wen, Jin and Tsai, "Finite-Alphabet Precoding for Massive MU-MIMO with Low-resolution DACs".
"""

import torch
from torch import Tensor

from unfolded_msm.link.arrays import signs, squared
from unfolded_msm.link.gains import block_gain, unit_gain
from unfolded_msm.link.needs import BOUNDED, FLAT
from unfolded_msm.precoders.base import Method

_REFIT_EVERY, _DAMPING = 10, 0.05
# Gains to try, as shares of the amplitude at which the Wiener filter has full mean power.
_SHARES = 0.5, 0.56, 0.62, 0.68, 0.74, 0.8, 0.86, 0.92, 1.0, 1.1
_TRIAL_VECTORS = 24
_LEVELS_REACH = 1.25  # with levels, those are shares of this times the best Gaussian input


class IDE2(Method):
    """Damped, rounded Jacobi steps on ``||s - beta H x / sqrt(N)||^2``.

    As published, beta is refitted to each vector, which suits PSK and the genie receiver. For
    receivers with one gain per channel, and for levels, it is held at the value that serves trial
    symbols best.
    """

    name = "ide2"
    one_bit = allows_for_receiver = True
    needs = FLAT, BOUNDED
    usual_iterations = 100

    def doubt(self, users: int, antennas: int) -> str | None:
        doubt = "can be many times worse than qwf with 3 bits or more. qcm is a strong rival."
        return doubt if getattr(self.link.dac, "bits", 1) > 2 else None

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        h, amplitude = unit_gain(h)
        h, noise = h * h.shape[-1] ** -0.5, 1 / (power * amplitude.double() ** 2)
        noise = noise.clamp(1e-12, 1e12).to(amplitude)
        if self.link.gain_may_vary and not self.link.dac.needs_gain:
            return self._iterate(h, s, torch.ones_like(s.real[..., :1]), noise)
        return self._iterate(h, s, self._best_beta(h, noise), None)

    def _iterate(self, h: Tensor, s: Tensor, beta: Tensor, noise: Tensor | None) -> Tensor:
        """Given the noise, beta is refitted."""
        back = h.conj() / squared(h).sum(-2, keepdim=True).clamp(min=1e-30)
        x = torch.zeros_like(s @ back)
        for turn in range(1, self.iterations + 1):
            q = self.link.dac.round(x.baddbmm(s / beta - x @ h.mT, back))
            x.lerp_(q, _DAMPING)
            if noise is not None and turn % _REFIT_EVERY == 0:
                y = q @ h.mT
                overlap = torch.linalg.vecdot(s, y).real[..., None]
                beta = overlap / (squared(y).sum(-1, keepdim=True) + s.shape[-1] * noise)
                beta = signs(beta) * beta.abs().clamp(min=1e-20)
        return q * signs(beta)

    def _best_beta(self, h: Tensor, noise: Tensor) -> Tensor:
        """``[B, 1, 1]``: of several, that whose trial vectors have the fewest expected errors."""
        users, antennas = h.shape[-2:]
        values = torch.linalg.eigvalsh(h @ h.mH).relu()[:, None]
        ridge = (users / antennas * noise).clamp(min=1e-6)
        energy = (values / (values + ridge) ** 2).sum(-1, keepdim=True).clamp(min=1e-20)
        dac = self.link.dac
        shares = (
            _LEVELS_REACH * dac.drive if dac.needs_gain else dac.hull.reach
        ) * noise.new_tensor(_SHARES)[:, None]
        betas = (energy / antennas).sqrt() / shares  # [B, shares, 1]

        trial = self.link.pilots(users, _TRIAL_VECTORS).to(h)
        s = trial.repeat(len(h), len(_SHARES), 1)
        x = self._iterate(h, s, betas.repeat_interleave(len(trial), 1), None)
        y = (x @ h.mT).unflatten(1, (len(_SHARES), -1))
        gain = block_gain(y, trial, users)
        power = squared(x).reshape(len(h), len(_SHARES), -1).mean(-1)[..., None, None]
        variance = squared(y - gain * trial).mean(-1, keepdim=True) + noise[..., None] * power
        distance = gain * self.modulation.half_distance * (2 / variance).sqrt()
        best = torch.special.log_ndtr(-distance).logsumexp((-2, -1)).argmin(-1)
        return betas.gather(1, best[:, None, None])
