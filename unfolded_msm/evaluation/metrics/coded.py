"""Errors after Sionna's 5G LDPC decoder."""

import math
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError, check_number, first_line
from unfolded_msm.evaluation.job import Job, frame_size
from unfolded_msm.evaluation.metrics.metric import Metric
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.link.seeds import Stream
from unfolded_msm.link.urban import import_sionna
from unfolded_msm.results.measures import CODED
from unfolded_msm.results.statistics import LEAST_BLOCK_ERRORS, Estimate, error_rate

CODE_LENGTH = 1200
"""Whole symbols for up to six bits each, and for eight or ten."""
LOWEST_RATE, HIGHEST_RATE = 1 / 5, 948 / 1024
_SHORTEST_CODE = 100
_DECODER_ITERATIONS = 20
_CODEWORDS_AT_ONCE = 64
_CERTAIN = 20.0  # the log-likelihood ratio at which the decoder clips


@dataclass(frozen=True)
class Code:
    """The 5G LDPC code with ``k`` information bits in ``n``."""

    k: int
    n: int

    @classmethod
    def of(cls, rate: Any, bits_per_frame: int) -> "Code":
        """The usual length, or a whole frame's bits where a user has fewer."""
        check_number("the code rate `ldpc` (5G stops at 948/1024)", rate, LOWEST_RATE, HIGHEST_RATE)
        n = min(CODE_LENGTH, bits_per_frame)
        if n < _SHORTEST_CODE:
            raise InputError(
                f"`ldpc` needs {_SHORTEST_CODE} bits for each user and channel, not {n}; "
                "raise `symbols`"
            )
        k = min(max(round(rate * n), math.ceil(LOWEST_RATE * n)), math.floor(HIGHEST_RATE * n))
        code = cls(k, n)
        # A short code of a high rate can have too few checks to restore its punctured bits.
        if code.errors(torch.full((4, n), _CERTAIN), 1, np.random.default_rng(0))[1]:
            raise InputError(
                f"the 5G LDPC code with {k} bits in {n} fails even without noise; lower `ldpc`"
                + (", or raise `symbols`" if n < CODE_LENGTH else "")
            )
        return code

    def errors(self, llr: Tensor, count: int, rng: np.random.Generator) -> tuple[int, int]:
        """Wrong information bits and wrong codewords, of ``count`` codewords for each user.

        ``llr`` is ``[M, bits]``, and a user's bits pass a random interleaver. The symbols sent
        are random, which makes them any codeword under a scrambler that the user knows, so the
        ratios hold for a random codeword.
        """
        if not count:
            return 0, 0
        encoder, decoder = _codec(self)
        order = torch.from_numpy(rng.permutation(llr.shape[1])[: count * self.n])
        wrong_bits = wrong_words = 0
        for part in llr[:, order].reshape(-1, self.n).float().split(_CODEWORDS_AT_ONCE):
            message = torch.from_numpy(rng.integers(2, size=(len(part), self.k))).float()
            wrong = decoder(part * (2 * encoder(message) - 1)) != message
            wrong_bits, wrong_words = wrong_bits + wrong.sum(), wrong_words + wrong.any(1).sum()
        return int(wrong_bits), int(wrong_words)


class CodedErrors(Metric):
    names = tuple(CODED)
    is_soft = is_framed = True
    batched = {name: name for name in names}

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        subcarriers = job.link.waveform.subcarriers
        self._frame = frame_size(job.symbols, subcarriers)
        self._bits = subcarriers * job.link.modulation.bits  # for one user, in one vector
        self.code = Code.of(job.ldpc, self._frame * self._bits)
        self.record = {"ldpc": asdict(self.code), "ldpc_frame": self._frame * subcarriers}

    @staticmethod
    def is_part_of(job: Job) -> bool:
        return job.ldpc is not None

    def rows(self) -> dict[str, int]:
        return {"coded_ber": 1, "bler": 1}

    def measure(self, block: Block) -> dict[str, Any]:
        streams = [self.job.stream(Stream.CODEWORDS, index) for index in block.indices]
        by_user = block.llr.unflatten(2, (-1, self.job.users)).movedim(3, 1).flatten(2)
        count, pairs = self._codewords(block.vectors), zip(by_user, streams, strict=True)
        errors = np.array([self.code.errors(each, count, rng) for each, rng in pairs])
        return {"coded_ber": errors[:, 0], "bler": errors[:, 1]}

    def counts(self, tally: Tally) -> dict[str, np.ndarray]:
        frames, rest = divmod(self.job.symbols, self._frame)
        words = self.job.users * (frames * self._codewords(self._frame) + self._codewords(rest))
        return {
            "codewords": tally.channels * words,
            "block_errors": tally.total("bler").astype(int),
        }

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        words, wrong = self.counts(tally).values()
        reliable = (wrong >= LEAST_BLOCK_ERRORS) & (tally.channels > 1)
        return {
            name: tally.with_tail(
                name,
                error_rate(
                    total=tally.total(name),
                    channel_squares=tally.channel_squares(name),
                    effective_vectors=wrong,
                    channels=tally.channels,
                    trials=words / tally.channels * trials,
                    symbols=1,  # a channel's codewords fail together
                    vectors=words / tally.channels,
                    counted=True,
                )._replace(reliable=reliable),
                words / tally.channels * trials,
            )
            for name, trials in [("bler", 1), ("coded_ber", self.code.k)]
        }

    def _codewords(self, vectors: int) -> int:
        """How many whole ones a user gets in this many vectors."""
        return vectors * self._bits // self.code.n


@cache
def _codec(code: Code) -> tuple[Any, Any]:
    ldpc, options = import_sionna("`ldpc`").fec.ldpc, {"precision": "single", "device": "cpu"}
    try:
        encoder = ldpc.LDPC5GEncoder(code.k, code.n, **options)
    except ValueError as error:
        raise InputError(
            f"5G has no LDPC code ({code.n}, {code.k}): {first_line(error)}"
        ) from error
    return encoder, ldpc.LDPC5GDecoder(encoder, num_iter=_DECODER_ITERATIONS, **options)
