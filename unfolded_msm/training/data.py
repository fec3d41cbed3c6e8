"""Fresh channels and symbols for every step, with the exact layer's answers."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset

from unfolded_msm.link.channels import ChannelSource
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.seeds import Stream, complex_normal, generator
from unfolded_msm.lp.solver import solve_msm
from unfolded_msm.training.config import Config, channel_model

VECTORS = 64
"""Per channel. After imitation the teacher solves just two, to set the scale of the noise."""


class Batch(NamedTuple):
    """One step's data. The teacher has solved the first few vectors of each channel."""

    h: Tensor  # [B, M, N] the true channel
    estimate: Tensor  # what the precoder sees
    s: Tensor  # [B, S, M]
    teacher_x: Tensor
    teacher_margin: Tensor
    search_seed: int


class Steps(Dataset[Batch]):
    """The batches from ``first_step`` on. Each depends on the seed, step and rank alone."""

    def __init__(self, config: Config, source: ChannelSource, first_step: int, rank: int) -> None:
        self._config, self._source, self._first_step, self._rank = config, source, first_step, rank

    def __len__(self) -> int:
        return self._config.steps - self._first_step

    def __getitem__(self, index: int) -> Batch:
        config, step = self._config, self._first_step + index
        psk, stage = PSK.from_name(config.modulation), config.stage_at(step)[0]
        rng = generator(config.seed, Stream.TRAINING, step, self._rank)
        source, kind = self._source, config.kind
        if rng.random() < config.mixed:
            antennas, users = config.mix_sizes[rng.integers(len(config.mix_sizes))]
            kind = config.mix_kinds[rng.integers(len(config.mix_kinds))]
            source = channel_model(antennas, users, kind)

        # A search step has no backward pass, and affords more channels.
        count = config.batch_channels * (4 if stage == "polish" else 1)
        h = torch.stack([source._sample(rng) for _ in range(count)])
        std = kind.get("csi_error_std", 0.0)
        estimate = h + std * complex_normal(rng, *h.shape) if std else h
        s = psk.points[rng.integers(psk.order, size=(len(h), VECTORS, source.users))]
        h, estimate, s = (part.to(torch.complex64) for part in (h, estimate, s))
        teacher = solve_msm(estimate, s if stage == "imitate" else s[:, :2], psk, strict=False)
        return Batch(h, estimate, s, teacher.x, teacher.margin, int(rng.integers(2**63)))
