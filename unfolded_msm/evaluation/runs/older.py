"""Progress from before version 3: its form today, and when it is simulated again."""

from typing import Any

import numpy as np

from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.curves import DEFAULT_LINK
from unfolded_msm.precoders.fingerprint import fingerprint, own_module
from unfolded_msm.precoders.network import Network


def identity(stored: dict[str, Any], now: dict[str, Any], job: Job) -> dict[str, Any]:
    """In today's form. What it does not record is taken to be as it is now."""
    digests = dict(stored["weights_or_code"])
    for label, precoder in job.precoders.items():
        if digests.get(label) == fingerprint(precoder, values_only=True):
            digests[label] = now["weights_or_code"][label]
    unrecorded = {name: now[name] for name in ("methods", "blind_window", "ldpc_frame")}
    return DEFAULT_LINK | stored | unrecorded | {"weights_or_code": digests}


def tally(stored: dict[str, Any], job: Job) -> dict[str, Any]:
    """With zeros in the rows that have been added."""
    names = "user_fit", "shared_gain_errors", "own_gain_errors"
    added = sum(job.rows[name].stop - job.rows[name].start for name in names if name in job.rows)
    zeros = np.zeros((added, *job.shape)).tolist()
    return stored | {name: [*stored[name], *zeros] for name in ("sums", "pending")}


def doubt(job: Job) -> str | None:
    """Why the finished blocks cannot be taken on trust, if they cannot."""
    for label, precoder in job.precoders.items():
        if label.partition(" [")[0] != precoder.full_name:
            return f"it does not record which precoder {label} was"
        if job.link.options and isinstance(precoder.unrefined, Network) and own_module(precoder):
            return f"{label} may not have been told its phases"
    if job.link.ofdm and job.blocks_per_channel > 1:
        return "its EVM took a gain for each block, and not for each channel"
    return None
