"""The unit of work: every precoder on the same channels, symbols and noise."""

from collections import deque
from typing import Any

import numpy as np

from unfolded_msm.errors import ConvergenceError
from unfolded_msm.evaluation.impairments import radiated
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.reception import Block, Group, Reception, Sent
from unfolded_msm.evaluation.statistics import SMALLEST_RATE
from unfolded_msm.evaluation.transmitter import Time, Transmitter, timed
from unfolded_msm.precoders.bound import LowerBound


def simulate_group(job: Job, group: Group, wanted: np.ndarray) -> np.ndarray:
    """``[blocks, *job.sums_shape]``: each block's sums at the ``wanted`` points of the grid."""
    reception = Reception(job, group)
    h, channels = reception.h, [block // job.blocks_per_channel for block in group.blocks]
    powers = np.array([10 ** (db / 10) for db in job.power_db])

    sums = np.zeros((len(h), *job.sums_shape))
    for row, (estimate, extras) in enumerate(job.known(channels, h, group.extras)):
        transmitter = Transmitter(job, estimate, extras, reception.s)
        for column, (name, precoder) in enumerate(job.precoders.items()):
            points, curve = np.flatnonzero(wanted[row, column]), sums[:, :, row, column]
            if isinstance(precoder, LowerBound):
                times = [
                    _bound(reception, precoder, powers, point, curve) for point in points.tolist()
                ]
            else:
                times = _send(reception, transmitter, name, powers, points, curve)
            if times:  # work that the powers share falls on one of them, so all get the mean
                seconds, kernel_calls = np.mean(times, axis=0)
                curve[:, job.rows["time"], points] = [[seconds / len(h)], [reception.s.shape[1]]]
                curve[:, job.rows["compiled"], points] = [[kernel_calls > 0], [kernel_calls == 0]]
    return sums


def _send(
    reception: Reception,
    transmitter: Transmitter,
    name: str,
    powers: np.ndarray,
    points: np.ndarray,
    curve: np.ndarray,
) -> list[Time]:
    """Fill in one precoder's sums ``[B, rows, powers]`` at these points."""
    job, precoder, times = reception.job, reception.job.precoders[name], []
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
        _measure(job, blocks, points[served], curve)
        times.append(took)
    return times


def _bound(
    reception: Reception, bound: LowerBound, powers: np.ndarray, point: int, curve: np.ndarray
) -> Time:
    """Fill in its errors. It has no x, and so no metrics."""
    h, s = (each.to(reception.job.device) for each in (reception.h, reception.s))
    found, took = timed(bound.errors, h, s, float(powers[point]))
    errors = found.cpu().numpy()[:, None, :, : reception.vectors, None]
    bits, symbols = np.where(errors < SMALLEST_RATE, 0, errors)
    _add_errors(reception.job, bits, symbols, [point], curve)
    return took


def _add_errors(
    job: Job, bits: np.ndarray, symbols: np.ndarray, at: Any, curve: np.ndarray
) -> None:
    """From each vector's errors, ``[powers, B, S, F]``."""
    errors = {"bit_errors": bits, "symbol_errors": symbols, "squared_bit_errors": bits**2}
    for name, values in errors.items():
        curve[:, job.rows[name].start, at] = values.sum((2, 3)).T


def _measure(job: Job, blocks: deque[Block], at: np.ndarray, curve: np.ndarray) -> None:
    """The sums of one x, at the powers that it serves."""
    gains = [block.gain if job.link.modulation.needs_gain else None for block in blocks]
    amplitudes = [block.amplitude for block in blocks]
    bits, symbols = blocks[0].reception.errors(blocks[0].received, amplitudes, gains)
    _add_errors(job, bits, symbols, at, curve)
    for point in at:
        block = blocks.popleft()  # which frees what the last one had worked out
        for metric in job.measured:
            if metric.uses_power or point == at[0]:
                where = [point] if metric.uses_power else at
                for name, values in metric.measure(block).items():
                    curve[:, job.rows[name], where] = np.asarray(values).reshape(len(curve), -1, 1)
