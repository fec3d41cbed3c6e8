"""Errors after Sionna's 5G LDPC decoder."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError, check_number, first_line
from unfolded_msm.link.urban import import_sionna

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
    def of(cls, rate: float, bits_per_frame: int) -> "Code":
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
