"""The scalars of the primal-dual iteration, in the column order that the kernel reads."""

from typing import Any, NamedTuple


class Start(NamedTuple):
    """The scalars that shape the preconditioner and the first iterate."""

    log_gain: Any  # RMS of the first field
    log_ridge: Any  # added to the Gram matrix before whitening
    blend: Any  # 0 whitens, 1 takes plain gradients


class Step(NamedTuple):
    """The scalars of one layer. ``lp/iteration.py`` shows where each acts."""

    extrapolation: Any
    ambition: Any  # target amplitude, relative to the present one
    offset: Any  # ... plus this much of the zero-forcing amplitude
    restraint: Any  # ... less this much of the mean dual
    radial_step: Any
    radial_memory: Any
    tangential_memory: Any
    log_step: Any  # primal step
    push: Any  # toward the corners of the box
    field_memory: Any
    momentum: Any
    frozen_step: Any  # step and push respond to how much of x has reached the corners
    frozen_push: Any
    leverage_step: Any  # ... and to how much each antenna matters
    leverage_push: Any
