"""The public call of a sweep."""

from typing import Any

from unfolded_msm.compat.aliases import accepts_psk
from unfolded_msm.errors import warn_of
from unfolded_msm.evaluation.lineup import Precoders
from unfolded_msm.evaluation.runs.runner import Output, Progress, run_sweep
from unfolded_msm.evaluation.sweep_plan import plan_sweep
from unfolded_msm.io import files
from unfolded_msm.io.channel_files import as_channels, doubts
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.link import Link
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.plotting.ber_result import BERResult, write
from unfolded_msm.precoders.table import Model
from unfolded_msm.settings.declare import takes
from unfolded_msm.settings.of_sweeps import SweepSettings


@accepts_psk
@takes(SweepSettings)
def simulate_ber(
    precoders: Precoders,
    modulation: Constellation,
    source: Any = None,
    *,
    model: Model | None = None,
    ofdm: OFDM | None = None,
    out: files.PathLike | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> BERResult:
    """BER against transmit power, with every precoder on the same channels, symbols and noise.

    Users receive ``sqrt(P/N) h x + CN(0, 1)``. The result does not depend on the workers.

    Args:
        precoders: Names; or a dict from labels to names, networks, precoders or functions
            ``f(h, s, power)`` or ``f(h, s, power, extras)``. The DACs round a network's output.
        modulation: A :class:`PSK`, :class:`QAM` or :class:`Constellation`.
        source: A :class:`ChannelModel`, the result of :func:`load_channels`, an array, or any
            object with ``antennas``, ``users`` and ``draw(count, seed)``. An array's matrices
            are each scaled to unit gain, while what an object draws keeps its path loss.
            By default i.i.d. Rayleigh fading with 128 antennas and 16 users.
        model: As in :func:`make_precoder`. It serves the precoder named after its architecture,
            or if that is not listed, ``unfolded``.
        ofdm: The OFDM symbol's layout; by default the channel is flat.
        out: A folder for the result files. The run is saved there as it goes, and the same call
            resumes it.
        progress: Called with the blocks done and the blocks in all.

    >>> from unfolded_msm import PSK, ChannelModel
    >>> result = simulate_ber(["zf"], PSK(4), ChannelModel(antennas=8, users=2), power_db=0)
    >>> round(result.curve("zf")[0].ber, 2)
    0.04
    """
    asked = SweepSettings(**settings)
    link = Link.of(modulation, asked.phases, ofdm, asked.receiver, asked.dac)
    channels = as_channels(source, ofdm)
    sweep = plan_sweep(precoders, link, channels, asked, model)
    warn_of(sweep.unmet_requests())
    output = None if out is None else Output(files.as_path(out), write)
    result = BERResult(**vars(run_sweep(sweep, output, progress)))
    warn_of(note for note in result.settings["warnings"] if note not in doubts(channels, ofdm))
    return result
