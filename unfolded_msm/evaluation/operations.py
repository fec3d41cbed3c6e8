"""Count the real multiplications that torch does in a call.

``docs/evaluation.md`` states the convention. Factorisations have the leading terms in Golub and
Van Loan, "Matrix Computations", with one multiplication for two of their flops.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Uncountable(RuntimeError):
    """Its message says what the code does that cannot be followed."""


def multiplications_in(call: Callable[..., Any], *arguments: Any) -> float:
    """Run it on this thread, and count."""
    counter = _Counter()
    with _InsideTorch(counter), counter:
        call(*arguments)
    if counter.unknown:
        raise Uncountable(f"it calls {counter.unknown}, for which there is no rule")
    return counter.total


def _parts(*values: Any) -> int:
    """Real multiplications in a product of one entry of each. A mask only selects."""
    if any(isinstance(value, Tensor) and value.dtype == torch.bool for value in values):
        return 0
    return 2 ** sum(v.is_complex() if isinstance(v, Tensor) else type(v) is complex for v in values)


def _quotient(a: Any, b: Any) -> int:
    """A complex divisor is first made real, by its conjugate."""
    return _parts(a, b) + 4 * (_parts(b) == 2)


def _factor(value: Any, factor: Any) -> int:
    return 0 if factor in (1, -1, 0) else _parts(value, factor)


def _power(out: Tensor, base: Any, exponent: Any, **_: Any) -> float:
    is_whole = isinstance(exponent, int | float) and exponent % 1 == 0 and exponent != 0
    return out.numel() * _parts(out, out) * (abs(exponent) - (exponent > 0)) if is_whole else 0


def _product(out: Tensor, a: Tensor, b: Tensor, *_: Any, **__: Any) -> float:
    return out.numel() * a.shape[-1] * _parts(a, b)


def _added_product(out: Tensor, c: Tensor, a: Tensor, b: Tensor, **by: Any) -> float:
    factors = _factor(out, by.get("alpha", 1)) + _factor(out, by.get("beta", 1))
    return _product(out, a, b) + out.numel() * factors


def _convolution(out: Tensor, x: Tensor, weight: Tensor, *settings: Any) -> float:
    is_transposed = settings[4]
    return (x if is_transposed else out).numel() * weight[0].numel() * _parts(x, weight)


def _squares(out: Any, x: Tensor, *_: Any, **__: Any) -> float:
    return x.numel() * _parts(x)


def _norm(out: Tensor, x: Tensor, order: float = 2, *_: Any, **__: Any) -> float:
    return _squares(out, x) if order == 2 or x.is_complex() else 0


def _fft(out: Tensor, x: Tensor, axes: list[int], *_: Any) -> float:
    """Radix 2 has T/2 complex products in each of log2 T stages. Real samples halve that."""
    samples = x if out.is_complex() else out
    size = math.prod(samples.shape[axis] for axis in axes)
    return samples.numel() * _parts(samples) * math.log2(max(size, 1))


def _factored(a: Tensor, long: float, short: float) -> float:
    """``long m n^2 + short n^3`` products for each matrix, whose shorter side is n."""
    n, m = sorted(a.shape[-2:])
    return a.shape[:-2].numel() * (long * m * n**2 + short * n**3) * _parts(a, a)


def _substituted(x: Tensor, a: Tensor, triangles: int) -> float:
    return x.numel() * a.shape[-1] * triangles / 2 * _parts(a, x)


def _lu(out: Any, a: Tensor, *_: Any, **__: Any) -> float:
    return _factored(a, 1 / 2, -1 / 6)


def _least_squares(x: Tensor, a: Tensor) -> float:
    """By Householder's QR."""
    n, m = sorted(a.shape[-2:])
    sides = x.numel() / a.shape[-1]
    return _factored(a, 1, -1 / 3) + sides * (2 * m * n - n**2 / 2) * _parts(a, x)


def _svd(out: Any, a: Tensor, full: bool = False, vectors: bool = True, **_: Any) -> float:
    return _factored(a, 3, 10) if vectors else _factored(a, 1, 1)


# Each takes the result, then the operation's own arguments.
_RULES: dict[str, Callable[..., float]] = {
    "mul": lambda out, a, b: out.numel() * _parts(a, b),
    "div": lambda out, a, b, **_: out.numel() * _quotient(a, b),
    "reciprocal": lambda out, a: out.numel() * (4 if a.is_complex() else 1),
    "add sub": lambda out, a, b, alpha=1: out.numel() * _factor(b, alpha),
    "rsub": lambda out, a, b, alpha=1: out.numel() * _factor(a, alpha),
    "addcmul": lambda out, _, a, b, value=1: out.numel() * (_parts(a, b) + _factor(out, value)),
    "addcdiv": lambda out, _, a, b, value=1: out.numel() * (_quotient(a, b) + _factor(out, value)),
    "lerp": lambda out, a, b, weight: out.numel() * _parts(out, weight),
    "polar hypot": lambda out, *_: 2 * out.numel(),
    "xlogy": lambda out, *_: out.numel(),
    "abs": lambda out, a: 2 * a.numel() * a.is_complex(),
    "sgn": lambda out, a: 4 * a.numel() * a.is_complex(),
    "pow": _power,
    "mean": lambda out, *_, **__: out.numel() * _parts(out),
    "prod cumprod": lambda out, a, *_, **__: a.numel() * _parts(a, a),
    "var std var_mean std_mean _softmax": _squares,
    "linalg_vector_norm": _norm,
    "mm bmm mv dot vdot": _product,
    "addmm baddbmm addmv": _added_product,
    "convolution": _convolution,
    "_fft_c2c _fft_r2c _fft_c2r": _fft,
    "linalg_lu linalg_lu_factor_ex _linalg_det _linalg_slogdet": _lu,
    "linalg_cholesky_ex": lambda out, a, **_: _factored(a, 0, 1 / 6),
    "cholesky_inverse": lambda out, a, *_: _factored(a, 0, 1 / 3),
    "linalg_inv_ex": lambda out, a, **_: _factored(a, 0, 1),
    "_linalg_solve_ex": lambda out, a, b, **_: _lu(out, a) + _substituted(out[0], a, 2),
    "linalg_lu_solve": lambda out, a, *_, **__: _substituted(out, a, 2),
    "cholesky_solve": lambda out, b, a, *_: _substituted(out, a, 2),
    "linalg_solve_triangular": lambda out, a, b, **_: _substituted(out, a, 1),
    "linalg_qr": lambda out, a, mode="": _factored(a, 1, -1 / 3) * (1 if mode == "r" else 2),
    "_linalg_eigh": lambda out, a, _="", vectors=True: _factored(a, 0, 4.5 if vectors else 2 / 3),
    "_linalg_svd": _svd,
    "linalg_lstsq": lambda out, a, b, *_, **__: _least_squares(out[0], a),
    "scatter_reduce index_reduce": lambda out, *rest, **_: {
        "mean": out.numel() * _parts(out),
        "prod": rest[3].numel() * _parts(out, out),
    }.get(rest[4], 0),
    "_cdist_forward": lambda out, a, b, order, *_: out.numel() * a.shape[-1] * (order == 2),
    "linalg_pinv": lambda out, a, *_, **__: _svd(out, a) + _factored(a, 1, 0),
}
_RULES = {name: rule for names, rule in _RULES.items() for name in names.split()}
# Under a dispatch mode, torch works out these vectors even for the functions that drop them.
_SPECTRA = "_linalg_eigh", "_linalg_svd"
_VALUES_ONLY = "eigvalsh", "svdvals", "norm", "cond", "matrix_rank"

# Besides views and functions of single numbers: these only move, select, compare or add.
_FREE = """
_to_copy copy clone _unsafe_view _local_scalar_dense _linalg_check_errors lift_fresh_copy cat
stack repeat roll flip complex fill zero tril triu constant_pad_nd diag_embed resize index
index_put index_select index_add index_copy index_fill gather scatter scatter_add take masked_fill
masked_select masked_scatter embedding nonzero where equal searchsorted bucketize sum cumsum trace
amax amin aminmax max min argmax argmin any all sort topk kthvalue median cummax cummin logsumexp
log_sigmoid_forward hardtanh hardswish _prelu_kernel special_log_ndtr max_pool2d_with_indices
normal uniform bernoulli rand_like randn_like empty_like zeros_like ones_like full_like new_empty
new_empty_strided new_zeros new_ones new_full
""".split()  # noqa: SIM905


class _Counter(TorchDispatchMode):
    """An operation without a rule is counted by torch's own decomposition into simpler ones."""

    def __init__(self) -> None:
        super().__init__()
        self.total, self.unknown, self.wants_vectors = 0.0, "", True
        self._taken_apart: set[Any] = set()

    def __torch_dispatch__(self, op: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        name, options = op.overloadpacket.__name__.removesuffix("_"), options or {}
        if op.is_view or torch.Tag.inplace_view in op.tags or name in _FREE:
            return op(*arguments, **options)
        inputs = [each for each in tree_leaves(arguments) if isinstance(each, Tensor)]
        is_known = op.namespace in ("aten", "prims") and all(
            each.layout == torch.strided for each in inputs
        )
        if is_known and name in _RULES:
            out = op(*arguments, **options)
            if name in _SPECTRA and not self.wants_vectors:
                arguments = arguments[0], None, False
            self.total += _RULES[name](
                out, *arguments, **{n: options[n] for n in options.keys() - {"out"}}
            )
            return out
        if is_known and (not inputs or op.namespace == "prims" or torch.Tag.pointwise in op.tags):
            return op(*arguments, **options)
        if is_known and op not in self._taken_apart:
            self._taken_apart.add(op)
            with self:
                out = decomposition_table.get(op, op.decompose)(*arguments, **options)
            self._taken_apart.remove(op)
            if out is not NotImplemented:
                return out
        self.unknown = self.unknown or f"{op.namespace}.{name}"
        return op(*arguments, **options)


class _InsideTorch(TorchFunctionMode):
    """Keeps the numbers from leaving. This package's shortcuts through NumPy then use torch."""

    _EXITS = "numpy", "__array__", "__dlpack__", "tolist"

    def __init__(self, counter: _Counter) -> None:
        super().__init__()
        self.counter = counter

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        self.counter.wants_vectors = not name.endswith(_VALUES_ONLY)
        if name in self._EXITS:
            tensor = arguments[0]
            if tensor.numel() > 1 and (tensor.is_floating_point() or tensor.is_complex()):
                raise Uncountable("it computes outside torch, as with NumPy")
        return function(*arguments, **(options or {}))
