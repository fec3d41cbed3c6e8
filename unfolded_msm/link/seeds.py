"""Every random draw comes from a generator named by a seed, a purpose and an index."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor


class Stream(IntEnum):
    """What a generator is for. Stored results depend on these numbers."""

    CHANNEL = 0
    CSI_ERROR = 1
    SYMBOLS = 2
    NOISE = 3
    GROUPS = 4
    TRAINING = 5
    PILOTS = 6
    TRAINING_POWER = 7
    TRIES = 8
    CODEWORDS = 9
    TRIAL = 10
    ESTIMATOR = 11
    LINKS = 12
    UNEVEN_LINKS = 13


def generator(seed: int, stream: Stream, *index: int) -> np.random.Generator:
    """A generator independent of those with any other arguments."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *index)))


def complex_normal(rng: np.random.Generator, *shape: int) -> Tensor:
    """Independent ``CN(0, 1)`` entries, complex128."""
    parts = rng.standard_normal((*shape, 2))
    parts /= math.sqrt(2)
    return torch.from_numpy(parts.view(complex)[..., 0])


@contextmanager
def seeded_torch(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's global generators, for code that takes no other, and then put them back.

    They are the CPU's and that of ``device``, which by default is where new tensors go.
    """
    device = device or torch.get_default_device()
    with torch.random.fork_rng(devices=[]), ExitStack() as stack:
        torch.default_generator.manual_seed(seed)
        if device.type not in ("cpu", "meta"):
            own = torch.get_device_module(device)
            stack.callback(own.set_rng_state, own.get_rng_state(device), device)
            own.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        yield
