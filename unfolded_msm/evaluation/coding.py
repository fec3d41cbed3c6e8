"""Soft decisions: the bitwise achievable rate, and errors after Sionna's 5G LDPC decoder."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_msm.errors import InputError, check_number, first_line
from unfolded_msm.link.arrays import squared
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.urban import import_sionna

CODE_LENGTH = 1200
"""Whole symbols for up to six bits each, and for eight or ten."""
_SHORTEST_CODE = 100
_DECODER_ITERATIONS = 20
_METRICS_AT_ONCE, _CODEWORDS_AT_ONCE = 2**20, 64


def evidence(
    noisy: Tensor, gain: Tensor, variance: Tensor, sent: np.ndarray, modulation: Constellation
) -> Tensor:
    """``[..., bits]``: each bit's log-likelihood ratio in favour of the value that was sent.

    The receiver takes ``noisy`` to be ``gain s + CN(0, variance)``.
    """
    points, places = modulation.points, torch.arange(modulation.bits - 1, -1, -1)
    bits = modulation.labels[:, None] >> places & 1  # [order, bits]
    with_bit = torch.stack([1 - bits, bits], dim=-1).flatten(1).double()
    columns = (part.reshape(-1, 1) for part in torch.broadcast_tensors(noisy, gain, variance))
    ratios = []
    for y, g, v in zip(*(c.split(_METRICS_AT_ONCE // len(points)) for c in columns), strict=True):
        likelihood = (-squared(y - g * points) / v).softmax(-1)
        zero, one = (likelihood @ with_bit).clamp(min=1e-300).log().unflatten(1, (-1, 2)).unbind(-1)
        ratios.append(one - zero)
    return torch.cat(ratios).reshape(*sent.shape, -1) * (2 * bits[torch.from_numpy(sent)] - 1)


def information(evidence: Tensor) -> np.ndarray:
    """``[B]``: the bits that a bitwise decoder can draw from each block, by its GMI."""
    return (1 - softplus(-evidence) / math.log(2)).flatten(1).sum(1).numpy()


@dataclass(frozen=True)
class Code:
    """The 5G LDPC code with ``k`` information bits in ``n``."""

    k: int
    n: int

    @classmethod
    def of(cls, rate: float, bits_per_block: int) -> "Code":
        """The usual length, or a whole block's bits where a user has fewer."""
        check_number("the code rate `ldpc`", rate, 0.2, 0.94)
        n = min(CODE_LENGTH, bits_per_block)
        if n < _SHORTEST_CODE:
            raise InputError(
                f"`ldpc` needs {_SHORTEST_CODE} bits for each user and block, not {n}; "
                "raise `symbols`"
            )
        code = cls(max(round(rate * n), math.ceil(n / 5)), n)
        _codec(code)
        return code

    def errors(self, evidence: Tensor, rng: np.random.Generator) -> tuple[int, int]:
        """Wrong information bits and wrong codewords, from each user's ``[M, bits]`` evidence.

        A user's bits pass a random interleaver. The symbols sent are random, which makes them any
        codeword under a scrambler that the user knows, so the evidence holds for a random codeword.
        """
        count, (encoder, decoder) = evidence.shape[1] // self.n, _codec(self)
        order = torch.from_numpy(rng.permutation(evidence.shape[1])[: count * self.n])
        wrong_bits = wrong_words = 0
        for part in evidence[:, order].reshape(-1, self.n).float().split(_CODEWORDS_AT_ONCE):
            if len(part):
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
