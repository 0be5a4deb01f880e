"""`qr` and `initial_basis`: input checks and batching over leading axes."""

from collections.abc import Hashable
from typing import Any, Literal, overload

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jax_bqr._algebra.arrays import nan_unless
from jax_bqr._algebra.faults import Fault
from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._backend.precision import full_precision
from jax_bqr._householder.basis import build_basis, leading_block_basis, with_derivative
from jax_bqr._householder.blocked import panel_width
from jax_bqr._inputs.checks import Data, as_count, as_flag, as_matrices
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.forms import OperatorLike, as_operators
from jax_bqr._operators.operator import Operator
from jax_bqr._qr.factorization import differentiable_qr
from jax_bqr._qr.methods import Blocked, Householder, Method, as_method
from jax_bqr._qr.results import PivotedQRResult, QRResult
from jax_bqr._qr.split_rows import as_rows, on_rows, row_count


@overload
def qr(
    X: Data,
    B: OperatorLike = None,
    *,
    method: str | Householder = "auto",
    basis: Data | None = None,
    pivoting: Literal[False] = False,
    axis_name: Hashable | None = None,
) -> QRResult: ...
@overload
def qr(
    X: Data,
    B: OperatorLike = None,
    *,
    method: str | Householder = "auto",
    basis: Data | None = None,
    pivoting: Literal[True],
    axis_name: Hashable | None = None,
) -> PivotedQRResult: ...
@full_precision
def qr(
    X: Data,
    B: OperatorLike = None,
    *,
    method: str | Householder = "auto",
    basis: Data | None = None,
    pivoting: bool = False,
    axis_name: Hashable | None = None,
) -> QRResult | PivotedQRResult:
    """Thin QR factorization in the inner product of B: X = QR with QᴴBQ = I.

    Args:
        X: Shape (..., n, k), of any rank.
        B: Hermitian positive semidefinite, of rank at least m = min(n, k). One of: None for
            the identity; weights (n,); a matrix (..., n, n); a function of one vector; a
            `BlockMatvec`; a BCOO, BCSR or SciPy sparse matrix; a Lineax operator; a SciPy
            `LinearOperator`, which has no derivative.
        method: `"auto"` tries a fast algorithm, measures its Q, and falls back on Householder
            reflections. `"shortcut"` gives NaN in place of that fallback, and compiles sooner.
            The paper's algorithms are `"right"`, `"left"` and `"blocked"`, or a `RightLooking`,
            `LeftLooking` or `Blocked` object.
        basis: Shape (..., n, m) or wider, from `initial_basis`. The targets of the
            reflections, so `"auto"` reads it only when it needs Householder.
        pivoting: Order the columns so that the diagonal of R does not increase.
        axis_name: Inside `shard_map`, the mesh axis, or tuple of them, over which the rows are
            split. X, Q and the vectors that B sees then hold this device's rows.

    Returns:
        Q (..., n, m) and the upper triangular R (..., m, k), with a real non-negative
        diagonal. With `pivoting`, also P (..., k), and X[:, P] = QR.

    Failure modes:
        Q and R are NaN, for that matrix of a batch alone, if X or B is not finite, or if B is seen
        to be indefinite, not Hermitian, of too low a rank, or too ill conditioned. `diagnose` names
        the cause. A wrong shape, type or option raises `ValueError` or `TypeError`.

    Examples:
        >>> X, w = jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]), jnp.array([1.0, 2.0, 1.0])
        >>> Q, R = bqr.qr(X, w)
        >>> print(R)
        [[2.    2.   ]
         [0.    1.414]]
    """
    chosen, pivoting = as_method(method), as_flag(pivoting, "pivoting")
    check_aligned(X=X, B=B, basis=basis)
    X = as_matrices(X, "X")
    n, k = X.shape[-2:]
    rows = as_rows(axis_name)
    m = min(row_count(X, rows), k)
    widths = [m, panel_width(m, chosen.block_size)] if isinstance(chosen, Blocked) else [m]
    operator, (X,) = on_rows(B, rows, X.dtype, widths, X)
    return _batched_qr(X, operator, _as_seed(basis, n, m, X.dtype), chosen, pivoting)


@compiled(3, 4, lean=lambda result: result.R)
def _batched_qr(
    X: Array, B: Operator, seed: Array | None, method: Method, pivoting: bool
) -> QRResult | PivotedQRResult:
    def single(X: Array, B: Operator, seed: Array | None) -> QRResult | PivotedQRResult:
        if X.size:
            Q, R, P = differentiable_qr(method, pivoting, X, B, seed)
        else:
            Q, R, P = X[:, :0], X[:0], jnp.arange(X.shape[1], dtype=jnp.int32)
        return PivotedQRResult(Q, R, P) if pivoting else QRResult(Q, R)

    shapes = [X.shape[:-2], B.batch_shape, () if seed is None else seed.shape[:-2]]
    return over_leading_axes(single, shapes, X, B, seed, with_rows=lambda result: result.Q)


def _as_seed(basis: Any, n: int, k: int, dtype: DTypeLike) -> Array | None:
    if basis is None:
        return None
    U = as_matrices(basis, "basis", check_rounding=False)
    if U.shape[-2] != n or U.shape[-1] < k:
        raise ValueError(
            f"basis must have {n} rows and at least {k} columns; got shape {U.shape}. "
            f"Pass initial_basis(B, {n}, {k})."
        )
    if jnp.iscomplexobj(U) and not jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError("basis is complex but X and B are real. Pass a real basis.")
    return lax.stop_gradient(U[..., :k].astype(dtype))


@full_precision
def initial_basis(
    B: OperatorLike,
    n: int,
    k: int,
    *,
    dtype: DTypeLike | None = None,
    method: Literal["random", "cholesky"] = "random",
) -> Array:
    """A block U with UᴴBU = I, to pass to `qr` as `basis`.

    Args:
        B: Any form that `qr` accepts.
        n: The number of rows.
        k: The number of columns, at most n.
        dtype: The type of the X to be factored. By default that of B's entries, or JAX's
            default float for a function or None.
        method: `"random"` B-orthonormalises a fixed pseudo-random block. `"cholesky"` is the
            paper's Algorithm 3, which needs a well-conditioned leading k×k block of B.

    Returns:
        U of shape (..., n, k).

    Failure modes:
        U is NaN if B is invalid or its rank is below k, and with `"cholesky"` if that block is
        singular.

    Examples:
        >>> U = bqr.initial_basis(jnp.array([4.0, 1.0, 1.0]), 3, 1, method="cholesky")
        >>> print(U[:, 0])
        [0.5 0.  0. ]
    """
    n, k = as_count(n, "n"), as_count(k, "k")
    if k > n:
        raise ValueError(f"k must be at most n = {n}; got {k}. Pass min(n, k).")
    if method not in ("random", "cholesky"):
        raise ValueError(f'method must be "random" or "cholesky"; got {method!r}.')
    start = jnp.dtype(int if dtype is None else dtype)  # an integer type defers to B's
    (operator,), dtype = as_operators({"B": B}, n, start, [k], batched=True)
    return _initial_basis(operator, jnp.zeros(n, dtype), k, method)


@compiled(2, 3)
def _initial_basis(B: Operator, like: Array, k: int, method: str) -> Array:
    def single(like: Array, B: Operator) -> Array:
        if k == 0:
            return like[:, None][:, :0]
        if method == "cholesky":
            return leading_block_basis(B, like, k)
        basis = build_basis(lax.stop_gradient(B), like, k)
        return nan_unless(basis.fault == Fault.NONE, with_derivative(basis, B).U)

    return over_leading_axes(single, [(), B.batch_shape], like, B)
