"""The scalars of the primal-dual iteration, in the column order that checkpoints store."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Start(NamedTuple):
    """The scalars that shape the whitener and the first iterate."""

    log_gain: Any = 0.0  # RMS of the first field
    log_ridge: Any = 0.0  # added to the Gram matrix before whitening
    blend: Any = 0.0  # 0 whitens, 1 takes plain gradients
    stagger: Any = 0.0  # sets antennas of equal leverage apart, so that they settle in turn
    # For users who need their gain:
    pinning: Any = 0.0  # 0 lets outer points overshoot freely, and 1 holds them like inner ones
    common: Any = 0.0  # 0 gives each first field the same RMS, and 1 the same gain


class Noise(NamedTuple):
    """The scalars through which the transmit power acts. ``lp/whitening.py`` shows where."""

    log_ridge: Any = 0.0  # times each user's inverse SNR, added to the Gram matrix
    log_distortion: Any = 0.0  # the noise that rounding will add
    log_sharpness: Any = 0.0  # scales the SNR at which the users' shares are chosen
    leakage: Any = 0.0  # the share of the Wiener filter's interference that the target keeps


class Step(NamedTuple):
    """The scalars of one layer. ``lp/iteration.py`` shows where each acts."""

    extrapolation: Any = 0.0
    growth: Any = 0.0  # the target amplitude is (1 + this) times the present one
    offset: Any = 0.0  # ... plus this much of the zero-forcing amplitude
    damping: Any = 0.0  # ... less this much of the mean dual
    radial_step: Any = 0.0  # radial: an axis along which a point may overshoot
    radial_memory: Any = 0.0
    tangential_memory: Any = 0.0
    log_step: Any = 0.0  # primal step
    push: Any = 0.0  # toward the corners of the hull
    field_memory: Any = 0.0
    momentum: Any = 0.0
    frozen_step: Any = 0.0  # step and push respond to how much of x has reached the corners
    frozen_push: Any = 0.0
    leverage_step: Any = 0.0  # ... and to how much each antenna matters
    leverage_push: Any = 0.0


class Scalars(NamedTuple):
    """All of them for one size and DAC. The first axis holds a value, then its slopes.

    The torch form also takes one more axis at the end, with other scalars for each channel.

    Attributes:
        start: ``[2, 6]``, with a slope in the users' coherence.
        steps: ``[2, K, 15]`` likewise; with ``noise``, ``[9, K, 15]``, with a slope in each of
            ``constants.CHANNEL_FEATURES``.
        noise: ``[2, 4]``, or None for an iteration that is blind to the power.
        stairs: Whether x is pushed toward the DAC's levels, and not the corners of its hull.
    """

    start: Any
    steps: Any
    noise: Any = None
    stairs: bool = False

    def mapped(self, function: Callable[[Any], Any]) -> "Scalars":
        """With the function applied to each array."""
        start, steps, noise = (None if part is None else function(part) for part in self[:3])
        return Scalars(start, steps, noise, self.stairs)

    def for_kernel(self, power: float | None) -> tuple[Any, ...]:
        """Its arrays and the power, in the types that the set-up is compiled for."""
        arrays = self.mapped(lambda part: np.ascontiguousarray(part, np.float32))[:3]
        return *arrays, 1.0 if power is None else float(power)


class ADMMSetup(NamedTuple):
    """What ``unfolded-admm`` learns for its set-up. ``networks/admm_channel.py`` shows where."""

    log_distortion: Any = 0.0  # the noise that rounding will add
    log_sharpness: Any = 0.0  # scales the SNR at which the users' shares are chosen
    sharing: Any = 0.0  # 1 takes those shares, and 0 gives all users the same margin
    log_whitening: Any = 0.0  # scales the SNR at which the users are whitened


class ADMMStep(NamedTuple):
    """What each of its layers learns. ``networks/admm_layer.py`` has the equations."""

    radial_memory: Any = 0.0
    tangential_memory: Any = 0.0
    radial_step: Any = 0.0
    extrapolation: Any = 0.0
    log_growth: Any = 0.0  # a free gain is asked to grow by this share of itself
    log_offset: Any = 0.0  # ... and by this share of the stretch over which its errors fall
    pinning: Any = 0.0  # 0 lets outer points overshoot freely, and 1 holds them like inner ones
    whitening: Any = 0.0  # 0 weighs the users' errors as the noise does, and 1 whitens them
    log_relaxation: Any = 0.0  # scales each antenna's best move
    field_memory: Any = 0.0
    log_price: Any = 0.0  # of power, where the DAC's points differ in it
    hardness: Any = 0.0  # 0 clips to the hull, and 1 rounds
    by_strength: Any = 0.0  # how much sooner strong antennas harden
