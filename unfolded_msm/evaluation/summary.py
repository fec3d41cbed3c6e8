"""From a sweep's sums to the points and spectra of its result."""

from typing import Any

import numpy as np

from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.rate import SCALES, hard_rate
from unfolded_msm.evaluation.curves import Point, Spectrum
from unfolded_msm.evaluation.spectrum import bin_centres
from unfolded_msm.evaluation.statistics import error_rate, mean_interval
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.precoders.exact_msm import MSM

_LOWEST_DB = -300.0  # an empty band, to double precision

Columns = dict[str, np.ndarray]


def points(job: Job, tally: Tally, stopped: str) -> tuple[Point, ...]:
    """One for each point of the grid. A NaN in a column stands for "not measured"."""
    link, names = job.link, list(job.precoders)
    columns = _uncoded(job, tally)
    if job.gmi:
        columns |= _rate(job, tally, columns)
    if job.code:
        columns |= _coded(job, tally)
    if link.ofdm:
        columns |= _wideband(job, tally)

    def point(at: tuple[int, ...]) -> Point:
        precoder = job.precoders[names[at[1]]]
        values: dict[str, Any] = {name: column[at].item() for name, column in columns.items()}
        return Point(
            precoder=names[at[1]],
            modulation=link.modulation.name,
            csi_error_std=job.csi_error_std[at[0]],
            power_db=job.power_db[at[2]],
            bits=values["channels"] * job.symbols * job.streams * link.modulation.bits,
            one_bit=precoder.one_bit and link.dac.phases == 4,
            stopped="precision" if tally.precise[at] else stopped,
            phases=link.dac.phases if precoder.has_dac else None,
            receiver=link.receiver,
            **{name: value for name, value in values.items() if value == value},
        )

    return tuple(map(point, np.ndindex(job.shape)))


def spectra(job: Job, tally: Tally) -> tuple[Spectrum, ...]:
    """Each curve's at its highest power, in dB relative to the used band."""
    if not job.link.ofdm:
        return ()

    def relative(place: str, row: int, column: int) -> list[float] | None:
        sums = tally.sums[:, row, column, -1]
        used = sums[job.rows[f"{place}_bands"]][0]
        return _decibels(sums[job.rows[f"{place}_spectrum"]] / used).tolist() if used else None

    centres = bin_centres(job.link.ofdm)
    return tuple(
        Spectrum(
            name,
            std,
            job.power_db[-1],
            centres,
            relative("antenna", row, column),
            relative("user", row, column),
        )
        for row, std in enumerate(job.csi_error_std)
        for column, name in enumerate(job.precoders)
    )


def _uncoded(job: Job, tally: Tally) -> Columns:
    ber = tally.rate(job, "bit_errors", job.link.modulation.bits)
    ser = tally.rate(job, "symbol_errors", 1)
    return {
        "ber": ber.value,
        "ber_low": ber.low,
        "ber_high": ber.high,
        "bit_errors": tally.total(job, "bit_errors"),
        "ser": ser.value,
        "ser_low": ser.low,
        "ser_high": ser.high,
        "channels": tally.channels,
        "effective_vectors": tally.effective_vectors(job),
        "upper_bound": ber.is_bound,
        "reliable": ber.reliable,
    }


def _rate(job: Job, tally: Tally, uncoded: Columns) -> Columns:
    """That of the best metric: the log-likelihood ratios at some scale, or hard decisions."""
    bits = job.link.modulation.bits
    squares = np.stack([tally.channel_squares(job, "information", k) for k in range(len(SCALES))])
    soft = mean_interval(tally.sums[job.rows["information"]], squares, tally.channels)
    ber = uncoded["bit_errors"] / (tally.channels * float(job.symbols * job.streams * bits))
    hard = bits * hard_rate(np.array([ber, uncoded["ber_high"], uncoded["ber_low"]]))
    rates = np.concatenate([np.array(soft) / (job.symbols * job.streams), hard[:, None]], axis=1)
    best = rates[:1].argmax(1, keepdims=True)
    gmi, low, high = np.take_along_axis(rates, best, axis=1)[:, 0].clip(0, bits)
    return {"gmi": gmi, "gmi_low": low, "gmi_high": high}


def _coded(job: Job, tally: Tally) -> Columns:
    assert job.code is not None
    per_user = sum(job.codewords(size) * count for size, count in job.block_lengths.items())
    words, wrong_words = per_user * job.users, tally.total(job, "block_errors")
    columns = {"codewords": tally.channels * words, "block_errors": wrong_words.astype(int)}
    for name, measure, trials in [
        ("bler", "block_errors", 1),
        ("coded_ber", "coded_bit_errors", job.code.k),
    ]:
        rate = error_rate(
            total=tally.total(job, measure),
            channel_squares=tally.channel_squares(job, measure),
            effective_vectors=wrong_words,
            channels=tally.channels,
            trials=words * trials,
            symbols=1,  # a channel's codewords fail together, so an unseen error is a channel
            vectors=words,
            counted=True,
        )
        value = np.where(rate.is_bound, 0.0, rate.value)
        columns |= {name: value, f"{name}_low": rate.low, f"{name}_high": rate.high}
    return columns


def _wideband(job: Job, tally: Tally) -> Columns:
    vectors, waveform = tally.channels * job.symbols, job.link.waveform
    is_lp = np.array([isinstance(precoder, MSM) for precoder in job.precoders.values()])[:, None]
    columns = {
        "evm": np.sqrt(tally.total(job, "distortion") / vectors),
        "duality_gap": np.where(is_lp, tally.total(job, "gap") / vectors, np.nan),
    }
    if waveform.subcarriers < waveform.fft_size:
        for place in ("antenna", "user"):
            used, guard = tally.sums[job.rows[f"{place}_bands"]]
            columns[f"guard_{place}s_db"] = _decibels(guard / np.where(used > 0, used, np.nan))
    return columns


def _decibels(ratio: np.ndarray) -> np.ndarray:
    return 10 * np.log10(ratio.clip(min=10 ** (_LOWEST_DB / 10)))
