"""From one channel to the integer network's tables, in floats. Twin: ``integer/c/tables.c``."""

import math

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from unfolded_msm.kernels.channel import Channel, whiten
from unfolded_msm.kernels.compiling import exact_routine, inlined, kernel
from unfolded_msm.kernels.dense import largest_size
from unfolded_msm.twins.scalars import Step
from unfolded_msm.twins.words import (
    LARGEST_MEMORY,
    LONG_WORD,
    ONE,
    WORD,
    Layer,
    Limits,
    Regions,
    Scales,
    Tables,
)

_STEP_SIZE, _LAYER_SIZE = len(Step._fields), len(Layer._fields)
_LARGEST_SYMBOL = 1.25  # no coordinate of PSK or QAM is larger
_TINY = 1e-100


@kernel("the integer tables")
def tables_of(
    h: np.ndarray,
    start: np.ndarray,
    steps: np.ndarray,
    noise: np.ndarray | None,
    power: float,
    half_distance: float,
    kurtosis: float,
    regions: Regions,
    limits: Limits,
) -> tuple[Tables, bool]:
    """Also whether the layers' scalars fit their words. Those that do not are saturated."""
    channel = whiten(h, start, steps, noise, power, half_distance, kurtosis, 1.0)
    return _quantised(channel, regions, limits)


@exact_routine
def _quantised(channel: Channel, regions: Regions, limits: Limits) -> tuple[Tables, bool]:
    users, antennas, plain = len(channel.weight), channel.antennas, channel.matrices

    # Amplitudes count in units of the one that the layers aim at. Each user's plane has a unit of
    # its own, which leaves room for four times what it can receive, and eight times its target.
    reach = 1.0
    for scalars in channel.steps:
        reach = max(reach, abs(Step(*to_fixed_tuple(scalars, _STEP_SIZE)).offset))
    amplitude, target, unit = channel.mean_amplitude * reach, np.empty(users), np.empty(users)
    for m in range(users):
        target[m] = amplitude * channel.weight[m]
        unit[m] = max(math.sqrt(2 * antennas), 2 * target[m]) / 2**13

    forward, backward = _zeros((users, antennas, 2)), _zeros((antennas, users, 2))
    forward_bit, backward_bit, dual_unit = np.empty(users), np.empty(users), _TINY
    for m in range(users):
        forward_bit[m] = _last_bit(plain.rows, m, limits.channel)
        backward_bit[m] = _last_bit(plain.whitened, m, limits.whitened)
        to_forward, to_backward = 1 / forward_bit[m], 1 / backward_bit[m]
        for n in range(antennas):
            forward[m, n, 0] = np.rint(plain.rows[m, n] * to_forward)
            forward[m, n, 1] = np.rint(plain.rows[users + m, n] * to_forward)
            backward[n, m, 0] = np.rint(plain.whitened[m, n] * to_backward)
            backward[n, m, 1] = -np.rint(plain.whitened[users + m, n] * to_backward)
        dual_unit = max(dual_unit, backward_bit[m] * unit[m] * ONE / WORD)
    forward_shift, backward_shift = _shift(forward, limits.x), _shift(backward, limits.dual)
    ascent_unit = dual_unit * 2.0**backward_shift / limits.dual  # of the product times its peak
    whitener, probe_unit = _whitener(plain.whitener, unit, target)

    by_user = _zeros((5, users))
    forward_scale, backward_scale, weight = by_user[0], by_user[1], by_user[2]
    leakage, dual_weight = by_user[3], by_user[4]
    for m in range(users):
        forward_scale[m] = _word(ONE * forward_bit[m] * 2.0**forward_shift / (limits.x * unit[m]))
        backward_scale[m] = _word(ONE * backward_bit[m] * unit[m] / dual_unit)
        weight[m] = _word(target[m] / unit[m])
        leakage[m] = _word(ONE * channel.leakage[m] * probe_unit / unit[m] ** 2)
        dual_weight[m] = _word(ONE**2 * target[m] * unit[m] / (users * amplitude**2))

    box, common = 2.0**limits.fraction, channel.common if regions.needs_gain else 0.0
    # The layers' mean square divides by the next power of two above the number of outputs.
    rms_share = math.sqrt(math.frexp(2.0 * antennas)[0])
    scales = Scales(
        forward_shift=forward_shift,
        backward_shift=backward_shift,
        pinning=_word(ONE * channel.pinning),
        own_gain=_long_word((1 - common) * channel.gain * box * ONE * rms_share),
        common_gain=_long_word(common * channel.gain * box * ONE * ascent_unit / reach * 2**16),
        rms_unit=_long_word(ascent_unit / rms_share * 2**40),
        least_overlap=_long_word(channel.knows_power * 2 * antennas / (probe_unit * ONE)),
    )
    zf_share = 1 / reach if regions.needs_gain else 1.0
    layers, own, gain, fit = _layers(channel, zf_share, ascent_unit * box * 2**31)
    matrices, scaling = (forward, backward, whitener), (forward_scale, backward_scale)
    per_user = weight, leakage, dual_weight
    return Tables(*matrices, *scaling, *per_user, layers, own, gain, scales, regions, limits), fit


@exact_routine
def _layers(
    channel: Channel, zf_share: float, step_unit: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    count, antennas, largest = len(channel.steps), channel.antennas, 0.0
    own, gain = _zeros((count, antennas)), _zeros((count, antennas))
    layers = np.zeros((count, _LAYER_SIZE), np.int32)
    for k in range(count):
        step = Step(*to_fixed_tuple(channel.steps[k], _STEP_SIZE))
        keep, most_gain = 1.0 + step.push - step.field_memory + step.momentum, _TINY
        for n in range(antennas):
            factor = keep + step.leverage_push * channel.leverage[n]
            own[k, n], largest = _word(ONE * factor), max(largest, abs(factor))
            most_gain = max(most_gain, abs(1.0 + step.leverage_step * channel.leverage[n]))
        to_word = 2**15 / most_gain
        for n in range(antennas):
            gain[k, n] = _word((1.0 + step.leverage_step * channel.leverage[n]) * to_word)
        layer = Layer(
            extrapolation=_word(ONE * step.extrapolation),
            retention=_word(ONE * (1.0 + step.growth)),
            offset=_word(ONE * step.offset * zf_share),
            damping=_word(ONE * step.damping),
            radial_step=_word(ONE * step.radial_step),
            radial_memory=_word(ONE * step.radial_memory),
            tangential_memory=_word(ONE * step.tangential_memory),
            frozen_step=_word(ONE * step.frozen_step),
            frozen_push=_word(ONE * step.frozen_push),
            field_memory=_rounded(ONE * step.field_memory, LARGEST_MEMORY),
            momentum=_word(ONE * step.momentum),
            step=_long_word(math.exp(1.0 * step.log_step) * most_gain * step_unit),
        )
        for at in range(_LAYER_SIZE):
            layers[k, at] = layer[at]
        largest = max(largest, abs(step.extrapolation), abs(step.radial_step), abs(step.momentum))
        largest = max(largest, abs(step.frozen_step), abs(step.frozen_push), abs(step.damping))
        largest = max(largest, abs(step.radial_memory), abs(step.tangential_memory))
        largest = max(largest, abs(1 + step.growth), abs(step.offset * zf_share))
        largest = max(largest, 2 * abs(step.field_memory))
    return layers, own, gain, largest <= (WORD + 1) / ONE


@exact_routine
def _whitener(matrix: np.ndarray, unit: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float]:
    """From the symbols to the probe, which it keeps inside a word; and the probe's unit."""
    users, probe_unit = len(unit), _TINY
    for m in range(users):
        bound = 0.0
        for k in range(users):
            bound += (abs(matrix[m, k]) + abs(matrix[users + m, k])) * target[k]
        probe_unit = max(probe_unit, bound * unit[m] * _LARGEST_SYMBOL / WORD)
    words = _zeros((users, users, 2))
    for m in range(users):
        for k in range(users):
            scale = unit[m] * target[k] / probe_unit
            words[m, k, 0] = _word(matrix[m, k] * scale)
            words[m, k, 1] = _word(matrix[users + m, k] * scale)
    return words, probe_unit


@inlined
def _last_bit(matrix: np.ndarray, m: int, largest: int) -> float:
    """Its value, with the user's peak at the largest word."""
    peak = max(largest_size(matrix[m]), largest_size(matrix[len(matrix) // 2 + m]))
    return max(peak, _TINY) / largest


@inlined
def _shift(matrix: np.ndarray, largest_operand: int) -> int:
    """The least that brings the largest possible sum of any row inside a word."""
    bound = 1
    for row in range(len(matrix)):
        size = 0
        for k in range(matrix.shape[1]):
            size += abs(matrix[row, k, 0]) + abs(matrix[row, k, 1])
        bound = max(bound, size)
    return math.ceil(math.log2(bound * largest_operand / WORD))


@exact_routine
def _zeros(shape: tuple[int, ...]) -> np.ndarray:
    return np.zeros(shape, np.int16)


@inlined
def _rounded(value: float, most: int) -> int:
    return int(min(max(np.rint(value), -most), most))


@inlined
def _word(value: float) -> int:
    return _rounded(value, WORD)


@inlined
def _long_word(value: float) -> int:
    return _rounded(value, LONG_WORD)
