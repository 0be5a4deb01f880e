"""`lstsq`: input checks and batching over leading axes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._backend.precision import full_precision
from jax_bqr._inputs.checks import Data, as_tolerance, working_dtype
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._least_squares.minimum_norm import of_minimum_norm
from jax_bqr._least_squares.origin import Origin, as_centred, from_origin
from jax_bqr._least_squares.problem import Design
from jax_bqr._least_squares.solve import solve
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.forms import OperatorLike, as_operators
from jax_bqr._operators.operator import Operator


class LstsqResult(NamedTuple):
    """The minimum-norm minimiser, ‖Ax − b‖_B for each right-hand side, and the rank of A."""

    x: Array
    residual_norm: Array
    rank: Array


@full_precision
def lstsq(
    A: Data, b: Data, B: OperatorLike = None, *, rcond: ArrayLike | None = None
) -> LstsqResult:
    """Minimise ‖Ax − b‖_B, and among the minimisers ‖x‖₂.

    Args:
        A: Shape (..., n, k), of any rank.
        b: Shape (n,) or (..., n, r). For a stack of vectors pass `b[..., None]`.
        B: Any form that `qr` accepts, positive semidefinite of any rank.
        rcond: With A's columns scaled to unit B norm, a column is dependent if a change of
            this size would make it so. By default eps·(16 + 4√k + √min(n, 1024)/4), or
            more where the terms of xᴴBx cancel.

    Returns:
        x of shape (..., k) or (..., k, r), `residual_norm` of shape (...) or (..., r), and
        `rank`.

    Failure modes:
        x is NaN, for that problem of a batch alone, if a row that B does not ignore is not finite,
        or if B is seen to be indefinite or not Hermitian.

    Examples:
        >>> b, w = jnp.array([0.0, 4.0]), jnp.array([1.0, 3.0])
        >>> x, norm, rank = bqr.lstsq(jnp.ones((2, 2)), b, w)
        >>> print(x, rank)
        [1.5 1.5] 1
    """
    check_aligned(A=A, b=b, B=B)
    # `rcond` refers to the columns as given.
    A, b, origin = as_centred(A, b, ("A", "b"), rows_last=False, shift=rcond is None)
    n, k = A.shape[-2:]
    if b.ndim == 0 or b.shape[max(b.ndim - 2, 0)] != n:
        raise ValueError(
            f"b must have shape ({n},) or (..., {n}, r) to match A of shape {A.shape}; got "
            f"{b.shape}. For a stack of vectors pass b[..., None]."
        )
    widths = [min(n, k), b.shape[-1] if b.ndim > 1 else 1]
    dtype = working_dtype(A.dtype, b.dtype)
    (operator,), dtype = as_operators(
        {"B": B}, n, dtype, widths, batched=True, data=(A, b), inexact=True
    )
    tolerance = as_tolerance(rcond, "rcond")
    tolerance = None if tolerance is None else tolerance.astype(jnp.finfo(dtype).dtype)
    return _batched_lstsq(A.astype(dtype), b.astype(dtype), operator, tolerance, origin)


@compiled(lean=lambda result: result.x)
def _batched_lstsq(
    A: Array, b: Array, B: Operator, rcond: Array | None, origin: Origin | None
) -> LstsqResult:
    def single(
        A: Array, b: Array, B: Operator, origin: Origin | None, rcond: Array | None
    ) -> LstsqResult:
        basic = solve(b if b.ndim == 2 else b[:, None], Design(A, B, rcond))
        x, norms = of_minimum_norm(from_origin(basic, origin)).x, basic.residual_norms
        rank = (~basic.dependent).sum(dtype=jnp.int32)
        return LstsqResult(x, norms, rank) if b.ndim == 2 else LstsqResult(x[:, 0], norms[0], rank)

    shapes = [
        A.shape[:-2],
        b.shape[:-2],
        B.batch_shape,
        () if origin is None else origin.batch_shape,
    ]
    return over_leading_axes(single, [*shapes, ()], A, b, B, origin, rcond)
