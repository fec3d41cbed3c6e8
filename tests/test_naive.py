"""``simulate_ber`` against the naive simulator, on seeded random links."""

from dataclasses import replace
from itertools import combinations

import naive
import numpy as np
import pytest
import torch
from scipy.special import entr

import unfolded_msm as um

REPEATS = 3
DEVIATIONS = 4.5  # the slow run makes some 900 comparisons
MODULATIONS = [("psk", order) for order in (2, 4, 8, 16, 32)] + [("qam", o) for o in (16, 64, 256)]
LINEAR, COSTLY = ("zf", "wf", "qzf"), ("squid", "ide2", "ci", "c2po")
SHIPPED = {("psk", 4), ("psk", 8), ("psk", 16), ("qam", 16), ("qam", 64)}


def random_link(seed):
    """A link, its channels' taps, a precoder's name, and a power near the waterfall."""
    rng = np.random.default_rng([18, seed])

    def pick(*options):
        return options[rng.integers(len(options))]

    kind, order = pick(*MODULATIONS)
    receiver = pick("block", "blind", "genie")
    users, size, subcarriers, taps = pick(1, 2, 3, 5), 1, (0,), 1
    antennas, symbols = users * pick(4, 7, 12), pick(16, 40, 150)
    names = ["zf", "wf", "qzf", "qwf", "c2po"]
    names += ["unfolded", "unfolded-snr"] * ((kind, order) in SHIPPED)
    shape = pick("flat", "flat", "long", "ofdm", "ofdm")
    if shape == "flat":
        names += ["msm", "msm+flip", "squid"]
        symbols = symbols if receiver == "blind" else pick(1, 5, symbols)
    elif shape == "long":  # several blocks, of which the last is short
        names, symbols, antennas = names[:3], pick(1017, 1200), pick(antennas, antennas, 270)
    else:
        size, taps, symbols = pick(20, 27, 64), pick(1, 2, 5), pick(1, 3, 6)
        every, count = np.arange(size) - size // 2, rng.integers(16, size + 1)
        scattered = rng.permutation(every)[:count]
        usual = um.OFDM(size, count).indices.numpy()
        subcarriers = tuple(pick(usual, usual, scattered, np.fft.ifftshift(every)).tolist())

    error, phases = pick(0, 0, 0.1, 0.3), pick(4, 4, 8, 16)
    link = naive.Link(kind, order, phases, size, subcarriers, receiver, error, symbols)
    count = np.clip(12_000 // (symbols * len(subcarriers) * users), 24, 64)
    gains = 10 ** (pick(0, 0, 6) * rng.uniform(-1, 1, (count, 1, users, 1)) / 20)
    channels = gains * naive.gaussian(rng, count, taps, users, antennas) / np.sqrt(taps)
    needed = 1 / np.sin(np.pi / order) ** 2 if kind == "psk" else (order - 1) / 1.5
    power_db = 10 * np.log10(needed * users / antennas) + rng.uniform(-3, 6)
    return link, channels, pick(*names), power_db


def open_link(seed):
    """The same, with levels or ideal DACs, an own constellation, an estimator, or several."""
    link, channels, name, power_db = random_link(seed)
    rng, parts = np.random.default_rng([19, seed]), seed % 7 + 1
    names = ["zf", "wf", "qzf", "qzf", "qzf"]
    if link.symbols < 1000:
        names += ["qwf", "c2po", *["squid", "ide2", "msm", "ci"] * (link.fft_size == 1)]
    if parts & 1:
        bits = rng.choice([2, 2, 3, 4, naive.IDEAL])
        link = replace(link, phases=4, dac_bits=int(bits))
        names = names[:6] if bits == naive.IDEAL else names
    if parts & 2:
        order = int(rng.choice([2, 4, 8, 32]))
        grid = rng.permutation(np.add.outer(np.arange(7), 1j * np.arange(7)).ravel())[:order]
        points = grid - (3.4 + 2.5j) + 0.2 * naive.gaussian(rng, order)
        own = {"points": tuple(points), "labels": tuple(rng.permutation(order))}
        link = replace(link, modulation="own", order=order, **own)
        power_db = 10 * np.log10(order * channels.shape[2] / channels.shape[3]) + rng.uniform(0, 9)
    if parts & 4:
        link = replace(link, pilot_noise=rng.choice([0.05, 0.3]))
    return link, channels, str(rng.choice(names)) if parts & 3 else name, power_db


def uneven_link(seed):
    """The same on an uneven array, or for nearly equal users."""
    link, channels, _, power_db = open_link(seed) if seed % 2 else random_link(seed)
    rng, (count, _, users, antennas) = np.random.default_rng([20, seed]), channels.shape
    places = rng.random((count, 1, users + antennas, 2)) @ [1, 1j]
    distances = abs(places[..., :users, None] - places[..., None, users:])
    path_loss = (distances**2 + 0.03**2) ** (-3.67 / 2)
    channels = [
        channels * np.sqrt(path_loss / path_loss.mean(-1, keepdims=True)),
        channels * 10 ** rng.uniform(-1, 0.3, (count, 1, 1, antennas)),
        sum(np.roll(channels, lag, -1) for lag in range(3)) / np.sqrt(3),  # close together
        channels * (np.arange(antennas) % 3 > 0),
        channels[:, :, :1] + 0.1 * channels,
    ][seed // 2 % 5]
    is_affordable = link.dac_bits != naive.IDEAL and link.fft_size in (1, 64) and seed >= 10
    return link, channels, "unfolded-admm" if is_affordable else "wf", power_db


def amplified_link(seed):
    """The same with amplifiers, from deep in saturation to nearly linear."""
    link, channels, name, power_db = open_link(seed) if seed % 2 else random_link(seed)
    rng = np.random.default_rng([21, seed])
    back_off_db, turn = rng.uniform(-6, 6), rng.choice([0, 0.06])
    link = replace(link, amplifier=(back_off_db, rng.choice([0.7, 2, 10]), turn))
    return link, channels, name, power_db + max(-back_off_db, 0)


def both(link, channels, name, powers, seed):
    """The package's points, and at each power the naive figures ``[repeats, channels]``."""
    if link.modulation == "own":
        modulation = um.Constellation(link.points, link.labels)
    else:
        modulation = (um.PSK if link.modulation == "psk" else um.QAM)(link.order)
    ofdm = um.OFDM(link.fft_size, link.subcarriers) if link.fft_size > 1 else None
    options = {"phases": link.phases, "ofdm": ofdm, "receiver": link.receiver}
    if link.dac_bits:
        dac = um.Unquantized() if link.dac_bits == naive.IDEAL else um.Levels(link.dac_bits)
        options |= {"phases": None, "dac": dac}

    def estimator(h, generator):
        noise = torch.randn(h.shape, dtype=h.dtype, generator=generator)
        return naive.estimated(h.numpy(), noise.numpy(), link)

    source = um.load_channels(
        channels if ofdm else channels[:, 0],
        axes="draws,taps,users,antennas" if ofdm else "draws,users,antennas",
        normalize="none",
    )
    noise = "count" if link.receiver == "blind" or link.points or seed % 2 else "exact"
    size = {"symbols": link.symbols, "csi_error_std": link.csi_error_std, "power_db": powers}
    size |= {"channels": len(channels), "estimator": estimator if link.pilot_noise else None}
    if link.amplifier:
        rapp, turn = um.Rapp(*link.amplifier[:2]), link.amplifier[2]
        size["amplifier"] = (lambda x: rapp(x) * (1j * turn * x.abs() ** 2).exp()) if turn else rapp
    ours = um.simulate_ber(
        name, modulation, source, gmi=True, noise=noise, seed=seed, workers=1, **size, **options
    )

    shipped = um.make_precoder(name, modulation, **options)

    def black_box(h, s, power):
        return shipped(h, s, power) if ofdm else shipped(h[0], s[:, 0], power)[:, None]

    precode = naive.linear(name, link) if name in LINEAR else black_box
    rng, theirs = np.random.default_rng(seed), []
    for power_db in powers:
        runs = [naive.simulate(link, channels, precode, power_db, rng) for _ in range(REPEATS)]
        theirs.append({key: np.array([run[key] for run in runs]) for key in runs[0]})
    return ours.points, theirs


def sampling_error(values):
    """Of the difference between one run on these channels and the mean of the repeats."""
    return np.sqrt(values.var(0, ddof=1).mean() / values.shape[1] * (1 + 1 / REPEATS))


def carried(ber):
    """By a hard decision."""
    ber = np.minimum(ber, 0.5)
    return 1 - (entr(ber) + entr(1 - ber)) / np.log(2)


def pairs_of_traits(links, seed):
    """Both simulators call the same iterative precoders, so those count as one trait."""
    link, _, name, _ = links(seed)
    shape = "ofdm" if link.fft_size > 1 else "long" if link.symbols > 1000 else "flat"
    traits = {
        "precoder": name if name in (*LINEAR, "qwf") else "iterative",
        "shape": shape,
        "receiver": link.receiver,
        "modulation": link.modulation,
        "dac": (link.phases > 4, link.dac_bits > 0, link.dac_bits == naive.IDEAL),
        "error": (link.csi_error_std > 0, link.pilot_noise > 0),
        "amplifier": link.amplifier and link.amplifier[2],
    }
    array = seed // 2 % 5 if links is uneven_link else None
    return {*combinations(traits.items(), 2), (name, shape), (array, shape)}


def cases(*families):
    """The first links with a linear precoder are quick. A slow one must add a pair of traits."""
    drawn = [(links, seed, quick) for links, quick, count in families for seed in range(count)]
    quick = [(links, seed) for links, seed, n in drawn if seed < n and links(seed)[2] in LINEAR]
    yield from quick
    seen = set().union(*(pairs_of_traits(*case) for case in quick))
    for links, seed, _ in sorted(drawn, key=lambda case: case[0](case[1])[2] in COSTLY):
        if new := pairs_of_traits(links, seed) - seen:
            seen |= new
            yield pytest.param(links, seed, marks=pytest.mark.slow)


FAMILIES = (
    (random_link, 30, 330),
    (open_link, 14, 56),
    (uneven_link, 10, 40),
    (amplified_link, 20, 50),
)


@pytest.mark.filterwarnings("ignore:.*genie")
@pytest.mark.parametrize(("links", "seed"), list(cases(*FAMILIES)))
def test_the_two_simulators_agree_and_the_rate_lies_between_its_bounds(links, seed):
    link, channels, name, power_db = links(seed)
    powers = [power_db - 8, power_db, power_db + 25 if seed % 3 else power_db - 25]
    points, counted = both(link, channels, name, sorted(powers), seed)
    for point, theirs in zip(points, counted, strict=True):
        symbols = len(channels) * link.symbols * len(link.subcarriers) * channels.shape[2]
        bits = round(np.log2(link.order))
        assert point.bits == symbols * bits
        ber = point.bit_errors / point.bits
        ser = 0 if point.upper_bound else point.ser
        for ours, key, trials in [(ber, "ber", point.bits), (ser, "ser", symbols)]:
            counting = np.sqrt(ours * (1 - ours) / trials) + 1 / symbols
            error = max(sampling_error(theirs[key]), counting)
            if (link.csi_error_std or link.pilot_noise) and point.power_db > power_db:
                # A floor comes from a few bad estimates, which only one side may have drawn.
                error = max(error, (ours - getattr(point, f"{key}_low")) / 2)
            assert abs(ours - theirs[key].mean()) <= DEVIATIONS * error, (link, name, key)

        assert point.gmi >= bits * carried(ber) - 1e-9, (link, name)
        capacity = theirs["capacity"]
        counting = np.sqrt(4 * min(capacity.mean(), 1) / symbols) + 1 / symbols
        assert point.gmi <= capacity.mean() + DEVIATIONS * (sampling_error(capacity) + counting)
