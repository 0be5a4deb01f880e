"""Arnoldi and Lanczos: the QR factorization of [v₀, op(V)], made as its columns arrive."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import (
    adjoint,
    column_norms,
    hermitian_part,
    nan_unless,
    nonzero,
    on_diagonal,
)
from jax_bqr._algebra.rows import combine
from jax_bqr._backend import loops, sharding
from jax_bqr._backend.explicit import on_auto_axes
from jax_bqr._backend.linear import is_zero
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.sums import inner
from jax_bqr._inputs.checks import Data, as_array, as_count, require_known_sizes
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.forms import OperatorLike, as_operators
from jax_bqr._operators.operator import Operator
from jax_bqr._qr.derivative import product_and_tangent
from jax_bqr._qr.growing import GrowingQR, append_block, start_empty


class KrylovResult(NamedTuple):
    """op(V[:, :m]) = VH and VᴴBV = I, where H has m columns."""

    V: Array
    H: Array


@full_precision
def arnoldi(op: OperatorLike, v0: Data, steps: int, B: OperatorLike = None) -> KrylovResult:
    """A B-orthonormal basis of the Krylov space of `op`.

    At a breakdown H gets a zero on its subdiagonal, up to rounding, and the basis continues
    in a new direction.

    Args:
        op: A linear operator, in any form that `qr` accepts for B.
        v0: The start: a vector (n,), or a block (n, p).
        steps: The number of times that `op` is applied. (steps + 1)·p must not exceed n.
        B: Any form that `qr` accepts.

    Returns:
        V of shape (n, (steps + 1)·p), and H of shape ((steps + 1)·p, steps·p), which is zero
        below its p-th subdiagonal.

    Failure modes:
        V and H are NaN if `op` or `v0` is not finite, or for any B that makes `qr` NaN.

    Examples:
        >>> V, H = bqr.arnoldi(jnp.diag(jnp.array([1.0, 2.0, 3.0])), jnp.ones(3), 1)
        >>> print(H[:, 0])
        [2.    0.816]
    """
    return _krylov(*_prepare(op, v0, steps, B), False)


@full_precision
def lanczos(op: OperatorLike, v0: Data, steps: int, B: OperatorLike = None) -> KrylovResult:
    """`arnoldi` for an `op` that is self-adjoint in the B inner product, such as B⁻¹A or AB.

    H is exactly banded, with p diagonals on either side, and Hermitian in its leading square.

    Args:
        op: In any form that `qr` accepts for B.
        v0: The start: a vector (n,), or a block (n, p).
        steps: The number of times that `op` is applied. (steps + 1)·p must not exceed n.
        B: Any form that `qr` accepts.

    Returns:
        V of shape (n, (steps + 1)·p), and H of shape ((steps + 1)·p, steps·p).

    Failure modes:
        Those of `arnoldi`. An `op` seen not to be self-adjoint also gives NaN.

    Examples:
        >>> V, H = bqr.lanczos(jnp.diag(jnp.array([1.0, 2.0, 3.0])), jnp.ones(3), 2)
        >>> print(H[:2])
        [[2.    0.816]
         [0.816 2.   ]]
    """
    return _krylov(*_prepare(op, v0, steps, B), True)


def _prepare(op: Any, v0: Any, steps: int, B: Any) -> tuple[Operator, Operator, Array, int]:
    check_aligned(v0=v0, op=op, B=B)
    start, steps = as_array(v0, "v0"), as_count(steps, "steps")
    require_known_sizes(start.shape, "v0")
    if start.ndim not in (1, 2) or not start.size:
        raise ValueError(
            f"v0 must have shape (n,) or (n, p); got {start.shape}. Use jax.vmap for a batch."
        )
    start = start[:, None] if start.ndim == 1 else start
    n, p = start.shape
    if (steps + 1) * p > n:
        raise ValueError(
            f"{steps} steps need {(steps + 1) * p} orthonormal columns, but n = {n}. Pass "
            f"steps <= {n // p - 1}."
        )
    widths = [p, (steps + 1) * p]
    (operator, metric), dtype = as_operators({"op": op, "B": B}, n, start.dtype, widths, data=start)
    return operator, metric, start.astype(dtype), steps


@compiled(3, 4)
def _krylov(op: Operator, B: Operator, start: Array, steps: int, hermitian: bool) -> KrylovResult:
    body = functools.partial(_basis_and_projection, steps, hermitian)
    return on_auto_axes(body, start, op, B, with_rows=lambda result: result.V)


def _basis_and_projection(
    steps: int, hermitian: bool, start: Array, op: Operator, B: Operator
) -> KrylovResult:
    V, R = _factor(steps, op, B, sharding.vary_with(start, op, B))
    H = R[:, start.shape[1] :]
    if not hermitian:
        return KrylovResult(V, H)
    m = H.shape[1]
    below = jnp.tril(H, -1)
    banded = below + jnp.pad(adjoint(below[:m]), ((0, len(H) - m), (0, 0)))
    banded = jnp.where(on_diagonal(H), H.real, banded)
    skew, size = (jnp.abs(M).max(initial=0) for M in (H - banded, H))
    return nan_unless(skew <= tolerances.asymmetry(H.dtype) * size, KrylovResult(V, banded))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def _factor(steps: int, op: Operator, B: Operator, start: Array) -> tuple[Array, Array]:
    """V and R with [start, op(V[:, :-p])] = VR."""
    n, p = start.shape

    def step(carry: tuple[GrowingQR, Array], i: Array) -> tuple[tuple[GrowingQR, Array], Array]:
        state, block, _ = append_block(*carry)
        return (state, lax.cond(i < steps, lambda V: op(V), lambda V: V, block)), block.T

    empty = start_empty(B, start[:, 0], (steps + 1) * p)
    (state, _), blocks = loops.scan(step, (empty, start), jnp.arange(steps + 1))
    return nan_unless(state.ok, blocks.reshape(-1, n).T), state.R


@full_precision
def _factor_jvp(steps: int, primals: Any, tangents: Any) -> Any:
    """The linearised recurrence. Unlike the scan's own derivative, it needs O(nk) memory."""
    (op, B, start), (d_op, dB, d_start) = primals, tangents
    V, R = _factor(steps, *primals)
    p, position = start.shape[1], jnp.arange(V.shape[1])

    BV, dBV = product_and_tangent(B, dB, V)
    metric_change = jnp.zeros_like(R) if dBV is None else hermitian_part(inner(V, dBV))
    d_images = product_and_tangent(op, d_op, V[:, :-p])[1] if steps else None
    d_images = jnp.zeros_like(V[:, :-p]) if d_images is None else d_images
    d_start = jnp.zeros_like(start) if is_zero(d_start) else d_start
    forcing = jnp.concatenate([d_start, d_images], axis=1)

    pivots = R.diagonal().real
    broken = pivots <= tolerances.dependence(V.dtype, *V.shape) * column_norms(R)
    reciprocals = jnp.where(broken, 0, 1 / nonzero(pivots))

    def step(dV: Array, column: tuple[Array, ...]) -> tuple[Array, Array]:
        j, dx, r, Bv, change, pivot, reciprocal = column
        source = jnp.maximum(j - p, 0)
        inherited = jax.jvp(op, (indexing.get(V.T, source),), (indexing.get(dV, source),))[1]
        y = dx + jnp.where(j >= p, inherited, 0) - combine(dV, r)

        # dv has the components along V that keep VᴴBV = I. The rest of y goes to dR.
        along = inner(BV, y)
        along = jnp.where(position < j, along, jnp.where(position == j, along.real, 0))
        required = jnp.where(position < j, -B.rows.coefficients(dV, Bv) - change, 0)
        required = jnp.where(position == j, -change / 2, required)
        dv = reciprocal * y + V @ (required - reciprocal * along)
        return indexing.put(dV, j, dv), along - pivot * required

    columns = (position, forcing.T, R.T, BV.T, metric_change.T, pivots, reciprocals)
    dV, dR = loops.scan(step, jnp.zeros_like(V.T), columns)
    return (V, R), (dV.T, dR.T)


_factor.defjvp(_factor_jvp, symbolic_zeros=True)
