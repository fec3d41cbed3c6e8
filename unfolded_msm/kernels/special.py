"""The exponential and the Gaussian tail on SIMD lanes, free of branches."""

import math
from typing import Any

import numpy as np

from unfolded_msm.kernels.compiling import inlined
from unfolded_msm.kernels.lanes import fill, fma, if_negative, minimum, nearest, power_of_two

# Q(36) is 4e-284. Anything smaller counts as zero, clear of the slow subnormal numbers.
_LARGEST_DISTANCE = 36.0
_KNEE = 5.0


def _taylor(degree: int) -> tuple[float, ...]:
    return tuple(math.log(2) ** power / math.factorial(power) for power in range(degree, -1, -1))


def _fit_tail() -> tuple[float, ...]:
    """Polynomial p with ``Q(a) = exp(-a^2/2) t p(t)`` for ``t = KNEE / (KNEE + a)``."""

    def scaled_tail(t: np.ndarray) -> np.ndarray:
        a = _KNEE / t - _KNEE
        return np.array([math.erfc(v / math.sqrt(2)) / 2 for v in a]) * np.exp(a**2 / 2) / t

    domain = [_KNEE / (_KNEE + _LARGEST_DISTANCE), 1]
    fit = np.polynomial.Chebyshev.interpolate(scaled_tail, 13, domain)
    return tuple(fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


_ROUGH, _FINE, _TAIL = _taylor(3), _taylor(9), _fit_tail()


@inlined
def rough_exp2(x: Any) -> Any:
    """``2^x`` to one part in a thousand, for ``|x| < 126``."""
    return _exp2(_ROUGH, x)


@inlined
def q_function(a: Any) -> Any:
    """The Gaussian tail for ``a >= 0``, in double precision, to a relative 1e-9."""
    near = minimum(a, _LARGEST_DISTANCE)
    t = _KNEE / (_KNEE + near)
    gaussian = _exp2(_FINE, near * near * (-0.5 / math.log(2)))
    return if_negative(a - _LARGEST_DISTANCE, gaussian * t * _horner(_TAIL, t), 0)


@inlined
def _exp2(coefficients: tuple[float, ...], x: Any) -> Any:
    whole = nearest(x)
    return _horner(coefficients, x - whole) * power_of_two(whole)


@inlined
def _horner(coefficients: tuple[float, ...], x: Any) -> Any:
    value = fill(x, coefficients[0])
    for coefficient in coefficients[1:]:
        value = fma(value, x, coefficient)
    return value
