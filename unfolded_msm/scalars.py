"""The scalars of the primal-dual iteration, in the column order that checkpoints store."""

from typing import Any, NamedTuple


class Start(NamedTuple):
    """The scalars that shape the whitener and the first iterate."""

    log_gain: Any = 0.0  # RMS of the first field
    log_ridge: Any = 0.0  # added to the Gram matrix before whitening
    blend: Any = 0.0  # 0 whitens, 1 takes plain gradients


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

    Attributes:
        start: ``[2, 3]``, with a slope in the users' coherence.
        steps: ``[2, K, 15]`` likewise; with ``noise``, ``[5, K, 15]``, with three more slopes in
            features of the SNR.
        noise: ``[2, 4]``, or None for an iteration that is blind to the power.
    """

    start: Any
    steps: Any
    noise: Any = None
