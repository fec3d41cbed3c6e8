"""The unit of work: every precoder on the same channels, symbols and noise."""

from collections import deque
from typing import Any

import numpy as np

from unfolded_msm.errors import ConvergenceError
from unfolded_msm.evaluation.impairments import radiated
from unfolded_msm.evaluation.metrics.meters import Meters
from unfolded_msm.evaluation.reception import Block, Group, Reception, Sent
from unfolded_msm.evaluation.stopwatch import Time, timed
from unfolded_msm.evaluation.transmitter import Transmitter
from unfolded_msm.precoders.bound import LowerBound
from unfolded_msm.results.statistics import SMALLEST_RATE


def simulate_group(meters: Meters, group: Group, wanted: np.ndarray) -> np.ndarray:
    """``[blocks, *sums_shape]``: each block's sums at the ``wanted`` points of the grid."""
    job, rows = meters.job, meters.rows
    reception = Reception(job, group)
    h, channels = reception.h, [block // job.blocks_per_channel for block in group.blocks]

    sums = np.zeros((len(h), *meters.sums_shape))
    for row, (estimate, extras) in enumerate(job.known(channels, h, group.extras)):
        transmitter = Transmitter(job, estimate, extras, reception.s)
        for column, (name, precoder) in enumerate(job.precoders.items()):
            points, curve = np.flatnonzero(wanted[row, column]), sums[:, :, row, column]
            if isinstance(precoder, LowerBound):
                times = [_bound(meters, reception, precoder, at, curve) for at in points.tolist()]
            else:
                times = _send(meters, reception, transmitter, name, points, curve)
            if times:  # work that the powers share falls on one of them, so all get the mean
                seconds, kernel_calls = np.mean(times, axis=0)
                curve[:, rows["time"], points] = [[seconds / len(h)], [reception.s.shape[1]]]
                curve[:, rows["compiled"], points] = [[kernel_calls > 0], [kernel_calls == 0]]
    return sums


def _send(
    meters: Meters,
    reception: Reception,
    transmitter: Transmitter,
    name: str,
    points: np.ndarray,
    curve: np.ndarray,
) -> list[Time]:
    """Fill in one precoder's sums ``[B, rows, powers]`` at these points."""
    job, precoder, times = meters.job, meters.job.precoders[name], []
    powers = np.array([10 ** (db / 10) for db in job.power_db])
    for served, precoded, took in transmitter.send(precoder, powers[points].tolist()):
        x = radiated(job.amplifier, precoded)
        y = job.link.receive(reception.h, x)
        if not y.sum().isfinite():
            block = reception.indices[int(y.isfinite().flatten(1).all(1).int().argmin())]
            channel = block // job.blocks_per_channel
            raise ConvergenceError(f"{name} gave NaN or overflow on channel {channel}")
        before, after = precoded[:, : reception.vectors], x[:, : reception.vectors]
        sent = Sent(precoder, transmitter.extras, before, after, transmitter.gaps.get(precoder))
        blocks = deque(Block(reception, sent, y, p) for p in powers[points[served]].tolist())
        _measure(meters, blocks, points[served], curve)
        times.append(took)
    return times


def _bound(
    meters: Meters, reception: Reception, bound: LowerBound, point: int, curve: np.ndarray
) -> Time:
    """Fill in its errors. It has no x, and so no metrics."""
    h, s = (each.to(reception.job.device) for each in (reception.h, reception.s))
    found, took = timed(bound.errors, h, s, 10 ** (meters.job.power_db[point] / 10))
    errors = found.cpu().numpy()[:, None, :, : reception.vectors, None]
    bits, symbols = np.where(errors < SMALLEST_RATE, 0, errors)
    _add_errors(meters, bits, symbols, [point], curve)
    return took


def _add_errors(
    meters: Meters, bits: np.ndarray, symbols: np.ndarray, at: Any, curve: np.ndarray
) -> None:
    """From each vector's errors, ``[powers, B, S, F]``."""
    errors = {"bit_errors": bits, "symbol_errors": symbols, "squared_bit_errors": bits**2}
    for name, values in errors.items():
        curve[:, meters.rows[name].start, at] = values.sum((2, 3)).T


def _measure(meters: Meters, blocks: deque[Block], at: np.ndarray, curve: np.ndarray) -> None:
    """The sums of one x, at the powers that it serves."""
    gains = [block.gain if block.modulation.needs_gain else None for block in blocks]
    amplitudes = [block.amplitude for block in blocks]
    bits, symbols = blocks[0].reception.errors(blocks[0].received, amplitudes, gains)
    _add_errors(meters, bits, symbols, at, curve)
    for point in at:
        block = blocks.popleft()  # which frees what the last one had worked out
        for metric in meters.metrics:
            if metric.uses_power or point == at[0]:
                where = [point] if metric.uses_power else at
                for name, values in metric.measure(block).items():
                    curve[:, meters.rows[name], where] = np.asarray(values).reshape(
                        len(curve), -1, 1
                    )
