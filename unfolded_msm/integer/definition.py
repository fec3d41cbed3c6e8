"""The layers of ``lp/iteration.py`` in integers. It defines the integer kernel and the C.

Arrays hold 64-bit integers, so sums are exact. Every rounding is a ``shifted`` or a ``//``, and
every saturation a ``saturated``. A last axis of 2 is real, imaginary.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from unfolded_msm import twins
from unfolded_msm.twins.words import FRACTION, LARGEST_RMS, LARGEST_STEP, ONE, WORD, Layer, Tables


def shifted(value: Any, bits: int) -> np.ndarray:
    """``value / 2^bits``, to the nearest integer. Halves go up."""
    return (value + (1 << (bits - 1))) >> bits if bits > 0 else value << -bits


def saturated(value: Any, most: int = WORD) -> np.ndarray:
    return np.clip(value, -most, most)


def times(value: Any, factor: Any) -> np.ndarray:
    return shifted(value * factor, FRACTION)


def symbol_words(s: np.ndarray) -> np.ndarray:
    """Complex symbols as the layers take them."""
    return np.rint(ONE * np.stack([s.real, s.imag], axis=-1)).astype(np.int64)


class State(NamedTuple):
    """What one layer hands to the next. Its x is the field, saturated at the box."""

    field: np.ndarray  # [S, N, 2]
    x_before: np.ndarray
    z: np.ndarray  # [S, M, 2], in each symbol's frame and each user's unit
    dual: np.ndarray


class IntegerIteration:
    """The layers on one channel, for symbol words ``s`` ``[S, M, 2]``."""

    def __init__(self, tables: Tables, s: np.ndarray) -> None:
        tables = Tables(*(_in_64_bits(part) for part in tables))
        self.tables, self.s, scales = tables, s, tables.scales
        self.point = s if tables.regions.needs_gain else np.broadcast_to([ONE, 0], s.shape)
        self.aim = times(self.point, tables.weight[:, None])

        # Start from the linear precoder.
        linear, peak = self._to_antennas(times(s, tables.weight[:, None]))
        outputs = 2 * linear.shape[1]
        rms = np.sqrt(_total(linear**2 >> outputs.bit_length())).astype(np.int64).clip(min=1)
        scale = saturated(scales.own_gain // rms + shifted(peak * scales.common_gain, 16))
        self.first_field = saturated(times(linear, scale), tables.limits.field)
        linear_rms = shifted(shifted(rms * peak, 4) * scales.rms_unit, 24).clip(1, LARGEST_RMS)
        self.zf_amplitude = ONE if tables.regions.needs_gain else saturated(ONE**2 // linear_rms)

        # The probe reads off the amplitude that all users share.
        self.probe = saturated(self._in_frame(shifted(_product(tables.whitener, s), FRACTION)))
        self.leaked = saturated(times(self.probe, tables.leakage[:, None]))
        overlap = _total(_dot(self.probe, saturated(self.aim - self.leaked)))
        least = times(times(linear_rms, linear_rms), scales.least_overlap)
        self.inverse_overlap = 2**34 // np.maximum(overlap, least).clip(min=1)

    def states(self) -> Iterator[State]:
        """Before the first layer, and after each. The antennas send the last field's signs."""
        x, zero = self._in_box(self.first_field), np.zeros_like(self.s)
        state = State(self.first_field, x, zero, zero)
        yield state
        for layer in range(len(self.tables.layers)):
            state = self.step(state, layer)
            yield state

    def step(self, state: State, layer: int) -> State:
        tables, limits, step = self.tables, self.tables.limits, Layer(*self.tables.layers[layer])
        x = self._in_box(state.field)
        short_x = shifted(x * limits.x, limits.fraction)

        # Dual step, in each user's received plane.
        y = shifted(_product(tables.forward, short_x), tables.scales.forward_shift)
        z = saturated(self._in_frame(times(y, tables.forward_scale[:, None])))
        ahead = saturated(z + times(z - state.z, step.extrapolation)) if layer else z
        amplitude = saturated(shifted(_total(_dot(self.probe, ahead)) * self.inverse_overlap, 22))
        mean_dual = _total(
            times(saturated(_dot(state.dual, self.point)), tables.dual_weight[:, None])
        )
        target = saturated(
            times(amplitude, step.retention)
            + times(self.zf_amplitude, step.offset)
            - times(mean_dual, step.damping)
        )
        shortfall = saturated(times(self.aim, target) - times(self.leaked, amplitude) - ahead)
        radial = times(state.dual, step.radial_memory) + times(shortfall, step.radial_step)
        tangential = times(state.dual, step.tangential_memory) + shortfall
        dual = self._projected(saturated(radial), saturated(tangential))

        # Primal step.
        slack, users = _total(limits.x**2 - short_x**2), z.shape[1] * limits.x**2
        frozen = ONE * users // (users + slack) - ONE // 2
        ascent, peak = self._to_antennas(self._out_of_frame(dual))
        step_size = times(shifted(peak * step.step, 16), ONE + times(frozen, step.frozen_step))
        gain = shifted(saturated(step_size, LARGEST_STEP) * tables.gain[layer, :, None], 15)
        own = saturated(tables.own[layer, :, None] + times(frozen, step.frozen_push))
        field = (
            times(state.field, step.field_memory)
            + times(x, own)
            - times(state.x_before, step.momentum)
            + shifted(ascent * gain, 15)
        )
        return State(saturated(field, limits.field), x, z, dual)

    def _in_box(self, field: np.ndarray) -> np.ndarray:
        return saturated(field, 1 << self.tables.limits.fraction)

    def _projected(self, radial: np.ndarray, tangential: np.ndarray) -> np.ndarray:
        """The dual, from its values on an axis that may overshoot, and on one that may not."""
        sin, cos, last_threshold, needs_gain = self.tables.regions
        if needs_gain:
            outer = np.where(radial * self.s < 0, times(radial, self.tables.scales.pinning), radial)
            return np.where(abs(self.s) > last_threshold, outer, tangential)
        along, across = radial[..., 0], tangential[..., 1]
        edge = (times(along, sin) + times(abs(across), cos)).clip(0, WORD)
        reach = times(edge, cos)
        return np.stack([np.maximum(along, times(edge, sin)), across.clip(-reach, reach)], axis=-1)

    def _to_antennas(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The backward product, and each vector's peak, by which its operand was divided."""
        tables = self.tables
        scaled = times(y, tables.backward_scale[:, None])
        peak = abs(scaled).max((1, 2), keepdims=True).clip(min=1)
        short = shifted(scaled * ((tables.limits.dual << 19) // peak), 19)
        return shifted(_product(tables.backward, short), tables.scales.backward_shift), peak

    def _in_frame(self, y: np.ndarray) -> np.ndarray:
        return y if self.tables.regions.needs_gain else _turned(y, self.s * [1, -1])

    def _out_of_frame(self, z: np.ndarray) -> np.ndarray:
        return z if self.tables.regions.needs_gain else _turned(z, self.s)


def _in_64_bits(part: Any) -> Any:
    return part.astype(np.int64) if isinstance(part, np.ndarray) else part


def _product(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Complex and exact: ``[rows, depth, 2]`` times ``[S, depth, 2]`` gives ``[S, rows, 2]``."""
    a, b, re, im = matrix[..., 0].T, matrix[..., 1].T, vectors[..., 0], vectors[..., 1]
    return np.stack([re @ a - im @ b, re @ b + im @ a], axis=-1)


def _turned(y: np.ndarray, s: np.ndarray) -> np.ndarray:
    re, im, cos, sin = y[..., 0], y[..., 1], s[..., 0], s[..., 1]
    return shifted(np.stack([re * cos - im * sin, re * sin + im * cos], -1), FRACTION)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``[S, M, 1]``: the inner product in each user's plane."""
    return shifted((a * b).sum(-1, keepdims=True), FRACTION)


def _total(values: np.ndarray) -> np.ndarray:
    """``[S, 1, 1]``."""
    return values.sum((1, 2), keepdims=True)


twins.watch(globals())
