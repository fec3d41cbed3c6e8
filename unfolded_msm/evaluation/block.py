"""The unit of work: every precoder on the same channels, symbols and noise."""

from collections import deque

import numpy as np
import torch

from unfolded_msm.errors import ConvergenceError
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.reception import Block, Group, Reception
from unfolded_msm.evaluation.transmitter import Transmitter


def simulate_group(job: Job, group: Group, wanted: np.ndarray) -> np.ndarray:
    """``[blocks, *job.sums_shape]``: each block's sums at the ``wanted`` points of the grid."""
    reception = Reception(job, group)
    h, channels = reception.h, [block // job.blocks_per_channel for block in group.blocks]
    known = torch.stack([job.estimate(*pair) for pair in zip(channels, h, strict=True)])
    if any(job.csi_error_std):
        error = torch.stack([job.csi_error(channel, h.shape[1:]) for channel in channels])
    powers = np.array([10 ** (db / 10) for db in job.power_db])

    sums = np.zeros((len(h), *job.sums_shape))
    for row, std in enumerate(job.csi_error_std):
        transmitter = Transmitter(job, known + std * error if std else known, reception.s)
        for column, (name, precoder) in enumerate(job.precoders.items()):
            points, times = np.flatnonzero(wanted[row, column]), []
            for served, x, took in transmitter.send(precoder, powers[points].tolist()):
                y, x = job.link.receive(h, x), x[:, : reception.vectors]
                if not y.sum().isfinite():
                    channel = channels[int(y.isfinite().flatten(1).all(1).int().argmin())]
                    raise ConvergenceError(f"{name} gave NaN or overflow on channel {channel}")
                gap, at = transmitter.gaps.get(precoder), points[served]
                blocks = deque(
                    Block(reception, precoder, x, gap, y, p) for p in powers[at].tolist()
                )
                _measure(job, blocks, at, sums[:, :, row, column])
                times.append(took)
            if times:  # work that the powers share falls on one of them, so all get the mean
                seconds, kernel_calls = np.mean(times, axis=0)
                curve, is_compiled = sums[:, :, row, column], kernel_calls > 0
                curve[:, job.rows["time"], points] = [[seconds / len(h)], [reception.s.shape[1]]]
                curve[:, job.rows["compiled"], points] = [[is_compiled], [not is_compiled]]
    return sums


def _measure(job: Job, blocks: deque[Block], at: np.ndarray, curve: np.ndarray) -> None:
    """Fill in the sums ``[B, rows, powers]`` of one x, at the powers that it serves."""
    gains = [block.gain if job.link.modulation.needs_gain else None for block in blocks]
    amplitudes = [block.amplitude for block in blocks]
    bits, symbols = blocks[0].reception.errors(blocks[0].received, amplitudes, gains)
    errors = {"bit_errors": bits, "symbol_errors": symbols, "squared_bit_errors": bits**2}
    for name, values in errors.items():
        curve[:, job.rows[name].start, at] = values.sum((2, 3)).T
    for point in at:
        block = blocks.popleft()  # which frees what the last one had worked out
        for metric in job.measured:
            if metric.uses_power or point == at[0]:
                where = [point] if metric.uses_power else at
                for name, values in metric.measure(block).items():
                    curve[:, job.rows[name], where] = np.asarray(values).reshape(len(curve), -1, 1)
