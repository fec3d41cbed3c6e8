"""The public call of a sweep."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch

from unfolded_msm.errors import accepts_psk, check_integer
from unfolded_msm.evaluation.lineup import Precoders
from unfolded_msm.evaluation.runs.runner import Output, Progress, run_sweep
from unfolded_msm.evaluation.sweep_plan import plan_sweep
from unfolded_msm.io import files
from unfolded_msm.io.channel_files import as_channels, doubts
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.link import Link
from unfolded_msm.link.seeds import MAX_SEED
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.precoders.table import Model
from unfolded_msm.sweeps.result import BERResult, write


@accepts_psk
def simulate_ber(
    precoders: Precoders,
    modulation: Constellation,
    source: Any = None,
    *,
    model: Model | None = None,
    power_db: float | Iterable[float] = range(0, 25, 2),
    channels: int | None = None,
    symbols: int | None = None,
    csi_error_std: float | Iterable[float] = 0.0,
    noise: str | None = None,
    precision: float | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    out: files.PathLike | None = None,
    progress: Progress | None = None,
    phases: int = 4,
    receiver: str = "block",
    ofdm: OFDM | None = None,
    gmi: bool = False,
    ldpc: float | None = None,
    device: str | torch.device = "cpu",
) -> BERResult:
    """BER against transmit power, with every precoder on the same channels, symbols and noise.

    Users receive ``sqrt(P/N) h x + CN(0, 1)``. The result does not depend on the workers.

    Args:
        precoders: Names; or a dict from labels to names, networks, precoders or functions
            ``f(h, s, power)``. A network's output is rounded by the DACs.
        modulation: A :class:`PSK` or :class:`QAM`.
        source: A :class:`ChannelModel`, the result of :func:`load_channels`, an array, or any
            object with ``antennas``, ``users`` and ``draw(count, seed)``.
            By default i.i.d. Rayleigh fading with 128 antennas and 16 users.
        model: As in :func:`make_precoder`. It serves the precoder named after its architecture,
            or if that is not listed, ``unfolded``.
        power_db: The values of P, in dB.
        channels: How many to draw; with ``precision``, the cap. A file may have fewer. By default
            100, or 20 with OFDM.
        symbols: Symbol vectors, or OFDM symbols, per channel. By default enough to give each user
            1,000 symbols.
        csi_error_std: Precoders see ``h + std * CN(0, 1)``. Each value gives its own curves.
        noise: ``"exact"`` averages the noise out analytically, and ``"count"`` draws it. By
            default exact, except for the blind receiver.
        precision: Stop each point once its interval is within this fraction of its BER.
        seed: From 0 to 2^32 - 1.
        workers: Threads; by default ``torch.get_num_threads()``.
        scheduler: The address of a Dask scheduler, in place of ``workers``.
        out: A folder for the result files. The run is saved there as it goes, and the same call
            resumes it.
        progress: Called with the blocks done and the blocks in all.
        phases: Q, the number of phases that each DAC can send.
        receiver: How users learn their gain: ``"block"`` from pilots, ``"blind"`` from the noisy
            samples, or ``"genie"`` for each vector, which no real receiver can. The genie's gain
            is shared by all users, so it is no bound: with unequal gains, block does better.
        ofdm: The OFDM symbol's layout; by default the channel is flat.
        gmi: Also measure the bitwise achievable rate.
        ldpc: Also measure errors after the 5G LDPC code of this rate; needs the ``sionna`` extra.
        device: Where the precoders run. No GPU was tried.

    >>> from unfolded_msm import PSK, ChannelModel
    >>> result = simulate_ber(["zf"], PSK(4), ChannelModel(antennas=8, users=2), power_db=0)
    >>> round(result.curve("zf")[0].ber, 2)
    0.04
    """
    check_integer("`seed`", seed, 0, MAX_SEED)
    link = Link.of(modulation, phases, ofdm, receiver)
    channels_used = as_channels(source, ofdm)
    sweep = plan_sweep(
        precoders,
        link,
        channels_used,
        model=model,
        power_db=power_db,
        channels=channels,
        symbols=symbols,
        csi_error_std=csi_error_std,
        noise=noise,
        precision=precision,
        seed=seed,
        gmi=gmi,
        ldpc=ldpc,
        device=device,
    )
    output = None if out is None else Output(files.as_path(out), write)
    result = BERResult(**vars(run_sweep(sweep, workers, scheduler, output, progress)))
    raised_already = doubts(channels_used, ofdm)
    for note in result.settings["warnings"]:
        if note not in raised_already:
            warnings.warn(note.removeprefix("Warning: "), stacklevel=3)
    return result
