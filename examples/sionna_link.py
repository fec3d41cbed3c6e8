"""Run the unfolded precoder inside Sionna's ``sim_ber``. Needs the ``sionna`` extra.

Sionna supplies the bits, mapper, channel, noise, demapper and error counting.
"""

import sionna.phy
import torch
from sionna.phy.channel import ApplyFlatFadingChannel
from sionna.phy.mapping import BinarySource, Constellation, Demapper, Mapper
from sionna.phy.utils import sim_ber

import unfolded_msm as um

CHANNELS, VECTORS, POWER_DB = 20, 200, [0.0, 6.0, 12.0]
sionna.phy.config.seed, sionna.phy.config.device = 0, "cpu"
psk = um.PSK(8)
source = um.ChannelModel(antennas=64, users=8)
precoder = um.make_precoder("unfolded", psk)

# Sionna lists a constellation's points in the order of their bit labels.
points = psk.points[psk.labels.argsort()].to(torch.complex64)
constellation = Constellation("custom", psk.bits, points=points)
mapper = Mapper(constellation=constellation)
demapper = Demapper("maxlog", constellation=constellation, hard_out=True)
h = source.draw(CHANNELS).to(torch.complex64)


def link(batch_size: int, ebno_db: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Sionna calls the swept value Eb/N0; here it is the transmit power in dB."""
    power = 10 ** (float(ebno_db) / 10)
    bits = BinarySource()([CHANNELS, batch_size, source.users * psk.bits])
    x = precoder(h, mapper(bits), power=power)
    y = ApplyFlatFadingChannel()((power / source.antennas) ** 0.5 * x, h[:, None], 1.0)
    return bits, demapper(y, 1.0)


counted, _ = sim_ber(link, torch.tensor(POWER_DB), VECTORS, max_mc_iter=5, verbose=False)
exact = um.simulate_ber("unfolded", psk, source, power_db=POWER_DB, channels=CHANNELS)
for point, ber in zip(exact.points, counted, strict=True):
    print(f"{point.power_db:4.0f} dB: Sionna counts {ber:.3e}, simulate_ber gives {point.ber:.3e}")
