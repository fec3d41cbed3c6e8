"""3GPP TR 38.901 urban channels, drawn by Sionna."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError, import_extra

SCENARIOS = {"umi": "UMi", "uma": "UMa"}
_CARRIER_HZ = 3.5e9
# Sionna holds every ray of every link at once.
MAX_LINKS = 2**15
_ONE_AT_A_TIME = threading.RLock()  # Sionna's generators are global


class Paths(NamedTuple):
    """Each user's clusters of rays."""

    gains: Tensor  # [M, N, paths]
    delays: Tensor  # [M, paths], in seconds

    def response(self, offsets_hz: Tensor) -> Tensor:
        """``[offsets, M, N]``: the channel at these distances from the carrier."""
        turns = offsets_hz.double()[:, None, None] * self.delays
        phases = torch.exp(-2j * math.pi * turns)
        return torch.einsum("mnp,fmp->fmn", self.gains.to(phases.dtype), phases)


def import_sionna(purpose: str) -> Any:
    """``sionna.phy``, whose import would reseed torch's global generator."""
    with _ONE_AT_A_TIME, torch.random.fork_rng(devices=[]):
        return import_extra("sionna.phy", "sionna", purpose)


def urban_paths(
    scenario: str, antennas: int, users: int, spacing: float, rng: np.random.Generator
) -> Paths:
    """One downlink channel, from a fresh drop of users.

    The base station is a horizontal array of vertically polarised 38.901 elements at 3.5 GHz,
    ``spacing`` wavelengths apart, serving one sector.
    """
    if antennas * users > MAX_LINKS:
        raise InputError(f"{scenario} is limited to antennas x users = {MAX_LINKS:,}")
    with _seeded_sionna(int(rng.integers(2**63))) as channel:

        def array(columns: int, pattern: str) -> Any:
            return channel.tr38901.AntennaArray(
                1, columns, "single", "V", pattern, _CARRIER_HZ, horizontal_spacing=spacing
            )

        model = getattr(channel.tr38901, SCENARIOS[scenario])(
            carrier_frequency=_CARRIER_HZ,
            o2i_model="low",
            ut_array=array(1, "omni"),
            bs_array=array(antennas, "38.901"),
            direction="downlink",
            enable_pathloss=False,
            enable_shadow_fading=False,
        )
        model.set_topology(*channel.gen_single_sector_topology(1, users, scenario))
        gains, delays = model(num_time_samples=1, sampling_frequency=1.0)
    return Paths(gains.reshape(users, antennas, -1), delays.reshape(users, -1).double())


@contextmanager
def _seeded_sionna(seed: int) -> Iterator[Any]:
    """Sionna draws from one global configuration and reseeds torch, so both are put back.

    Its single-precision sums round differently on several threads, so it gets one.
    """
    with _ONE_AT_A_TIME, torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        phy = import_sionna("a 3GPP channel")
        saved, threads = dict(vars(phy.config)), torch.get_num_threads()
        try:
            torch.set_num_threads(1)
            phy.config.seed, phy.config.device, phy.config.precision = seed, "cpu", "single"
            yield phy.channel
        finally:
            vars(phy.config).update(saved)
            torch.set_num_threads(threads)
