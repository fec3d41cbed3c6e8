"""A second simulator, written to be obviously right. It imports nothing from the package.

It sends time samples behind a cyclic prefix, convolves them with the taps, draws the noise and
counts the wrong bits. A flat link is the case of one sample, one subcarrier and one tap.
"""

from dataclasses import dataclass

import numpy as np

PILOTS, WINDOW, IDEAL = 128, 1000, 99
# The step that distorts a unit Gaussian least, from Max, "Quantizing for Minimum Distortion".
STEPS = {2: 0.9957, 3: 0.5860, 4: 0.3352}


@dataclass(frozen=True)
class Link:
    modulation: str  # "psk", "qam" or "own"
    order: int
    phases: int = 4
    fft_size: int = 1
    subcarriers: tuple = (0,)
    receiver: str = "block"
    csi_error_std: float = 0.0
    symbols: int = 100
    points: tuple = ()  # of an own constellation, with its labels
    labels: tuple = ()
    dac_bits: int = 0  # in place of phases; IDEAL for no rounding
    pilot_noise: float = 0.0  # of a least-squares estimate, whose phases are then rounded
    amplifier: tuple = ()  # back-off in dB, smoothness, and the turn in radians at unit power


def gray(numbers):
    return numbers ^ (numbers >> 1)


def constellation(link):
    """The points, and each one's bits."""
    k = np.arange(link.order)
    if link.modulation == "psk":
        points, labels = np.exp(1j * np.pi * (2 * k + 1) / link.order), gray(k)
    elif link.modulation == "own":
        points, labels = np.array(link.points), np.array(link.labels)
    else:
        side = round(link.order**0.5)
        points = (2 * (k // side) - side + 1) + 1j * (2 * (k % side) - side + 1)
        labels = gray(k // side) * side + gray(k % side)
    bits = labels[:, None] >> np.arange(round(np.log2(link.order))) & 1
    return points / np.sqrt(np.mean(abs(points) ** 2)), bits


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def estimated(h, noise, link):
    """An estimator that is neither linear nor unbiased: it keeps 16 phases, and shrinks."""
    heard = h + link.pilot_noise * noise
    return 0.9 * abs(heard) * np.exp(1j * np.round(np.angle(heard) * 8 / np.pi) * np.pi / 8)


def levels(x, link):
    """The odd integers nearest to x, which has unit power, over half of Max's step."""
    if link.dac_bits == IDEAL:
        return x
    odd = np.arange(1 - 2**link.dac_bits, 2**link.dac_bits, 2)
    x = x * np.sqrt(2) / (STEPS[link.dac_bits] / 2)
    real, imag = (odd[abs(part[..., None] - odd).argmin(-1)] for part in (x.real, x.imag))
    return real + 1j * imag


def linear(name, link):
    """The precoder zf, wf or qzf, from h [F, M, N] and s [S, F, M] to x [S, T, N]."""
    points, rng = constellation(link)[0], np.random.default_rng(0)

    def precode(h, s, power):
        carriers, users, antennas = h.shape
        adjoint = h.conj().transpose(0, 2, 1)
        ridge = users / power if name == "wf" else 0
        filters = adjoint @ np.linalg.inv(h @ adjoint + ridge * np.eye(users))
        covariance = np.eye(users) + abs(points.mean()) ** 2 * (1 - np.eye(users))
        energy = np.sum(filters @ covariance * filters.conj()).real

        def filtered(symbols):
            spectrum = np.zeros((len(symbols), link.fft_size, antennas), complex)
            spectrum[:, link.subcarriers] = np.einsum("fnm,sfm->sfn", filters, symbols)
            x = np.fft.ifft(spectrum, axis=1, norm="ortho")
            return x * np.sqrt(link.fft_size * antennas / energy)

        if name != "qzf":
            return filtered(s)
        if link.dac_bits:
            trial = levels(filtered(rng.choice(points, (600 // carriers, carriers, users))), link)
            return levels(filtered(s), link) / np.sqrt(np.mean(abs(trial) ** 2))
        sector = np.floor(np.angle(filtered(s)) * link.phases / (2 * np.pi))
        return np.exp(1j * np.pi * (2 * sector + 1) / link.phases)

    return precode


def amplified(x, link):
    """Rapp's compression of the envelope, and a turn that grows with its square."""
    if not link.amplifier:
        return x
    back_off_db, p, turn = link.amplifier
    envelope, saturation = abs(x), 10 ** (back_off_db / 20)
    compressed = envelope / (1 + (envelope / saturation) ** (2 * p)) ** (1 / (2 * p))
    return compressed * np.exp(1j * (np.angle(x) + turn * envelope**2))


def over_the_air(x, taps, link):
    """The stream of samples at each user, [samples, M], with the prefixes still in it."""
    prefix = len(taps) - 1
    stream = np.concatenate([x[:, link.fft_size - prefix :], x], axis=1).reshape(-1, x.shape[-1])
    heard = np.zeros((len(stream), taps.shape[1]), complex)
    for delay, tap in enumerate(taps):
        heard[delay:] += stream[: len(stream) - delay] @ tap.T
    return heard


def demodulated(stream, prefix, link):
    """[S, F, M]: drop the prefixes, and take the used bins of each symbol's DFT."""
    windows = stream.reshape(-1, prefix + link.fft_size, stream.shape[-1])[:, prefix:]
    return np.fft.fft(windows, axis=1, norm="ortho")[:, link.subcarriers]


def one_channel(link, taps, precode, power, rng):
    """The wrong bits [S, F, M, bits], and the noiseless points [S, F, M], over taps [L, M, N]."""
    (points, bits), (count, users, antennas) = constellation(link), taps.shape
    carriers = len(link.subcarriers)
    h = np.fft.fft(taps, link.fft_size, axis=0)[list(link.subcarriers)]
    estimate = estimated(h, gaussian(rng, *h.shape), link) if link.pilot_noise else h
    estimate = estimate + link.csi_error_std * gaussian(rng, *h.shape)
    amplitude = np.sqrt(power * carriers / (link.fft_size * antennas))

    def send(vectors):
        sent = rng.integers(link.order, size=(vectors, carriers, users))
        x = amplified(precode(estimate, points[sent], power), link)
        stream = amplitude * over_the_air(x, taps, link)
        noisy = stream + gaussian(rng, *stream.shape)
        return sent, demodulated(stream, count - 1, link), demodulated(noisy, count - 1, link)

    # A blind user on a flat channel always has a whole window, even for the last symbols.
    window = min(link.symbols, WINDOW) if link.receiver == "blind" and carriers == 1 else 1
    sent, clean, noisy = send(window * -(-link.symbols // window))
    if link.modulation == "psk":
        gain = 1
    elif link.receiver == "block":
        pilots, heard, _ = send(-(-PILOTS // carriers))
        pilots = points[pilots]
        gain = np.sum(heard * pilots.conj(), (0, 1)).real / np.sum(abs(pilots) ** 2, (0, 1))
    elif link.receiver == "genie":
        energy = np.sum(abs(clean) ** 2 + 1, (1, 2), keepdims=True)
        gain = energy / np.sum(clean * points[sent].conj(), (1, 2), keepdims=True).real
    else:
        energy = np.mean(abs(noisy.reshape(-1, window * carriers, users)) ** 2, axis=1)
        gain = np.sqrt(np.maximum(energy - 1, 1e-12)).repeat(window, axis=0)[:, None]
    detected = abs((noisy / gain)[..., None] - points).argmin(-1)
    return (bits[sent] != bits[detected])[: link.symbols], clean[: link.symbols]


def simulate(link, channels, precode, power_db, rng):
    """For each channel: the BER, the SER, and the users' capacity at the power received."""
    found = {"ber": [], "ser": [], "capacity": []}
    for taps in channels:
        wrong, clean = one_channel(link, taps, precode, 10 ** (power_db / 10), rng)
        found["ber"].append(wrong.mean())
        found["ser"].append(wrong.any(-1).mean())
        found["capacity"].append(np.log2(1 + np.mean(abs(clean) ** 2, (0, 1))).mean())
    return {name: np.array(values) for name, values in found.items()}
