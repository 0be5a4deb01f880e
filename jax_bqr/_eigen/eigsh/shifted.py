"""(A − σB)⁻¹ for `eigsh`, where the matrices' entries are stored. Nothing here is differentiated.

A shift on an eigenvalue leaves a pivot of the size of a rounding error, as in inverse iteration.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import diagonal, nonzero, on_diagonal
from jax_bqr._backend import callback, lapack, loops
from jax_bqr._eigen.eigsh import superlu
from jax_bqr._eigen.eigsh.superlu import Afterwards, Shifted
from jax_bqr._operators.operator import Dense, Diagonal, Operator, scale_rows
from jax_bqr._operators.sparse import Coordinates, PaddedRows


def is_stored(M: Operator) -> bool:
    return M.is_diagonal or isinstance(M, Dense | Coordinates | PaddedRows)


def stored_diagonal(M: Operator, like: Array) -> Array | None:
    """Its moduli, if the entries of M are stored."""
    if not is_stored(M):
        return None
    if isinstance(M, Dense) or M.is_diagonal:
        return jnp.abs(diagonal(M.matrix) if isinstance(M, Dense) else M.diagonal(like))
    values, rows, columns = _triplets(M, like)
    on_it = jnp.where(rows % len(like) == columns % len(like), values, 0)
    return jnp.abs(jnp.zeros(len(like), values.dtype).at[rows].add(on_it, mode="drop"))


def factor_precision(inverse: Operator, dtype: Any) -> float:
    return tolerances.eps(np.float64 if isinstance(inverse, _SparseInverse) else dtype)


def shifted_inverse(A: Operator, B: Operator, shift: Array, like: Array) -> tuple[Operator, Array]:
    """And the shift that it is for, which is a little lower if a sparse matrix was singular."""
    sizes, eps = row_sizes(A, B, shift, like), tolerances.eps(like.dtype)
    if A.is_diagonal and B.is_diagonal:
        pivots = A.diagonal(like) - shift * B.diagonal(like)
        return Diagonal(1 / jnp.where(jnp.abs(pivots) < eps * sizes, eps * sizes, pivots)), shift
    if isinstance(A, Dense) or isinstance(B, Dense):
        scales = lax.rsqrt(sizes)
        M = (_dense(A, like) - shift * _dense(B, like)) * scales[:, None] * scales
        LU, _, order = lapack.lu(M.astype(like.dtype))
        LU = jnp.where(on_diagonal(LU) & (jnp.abs(LU) < eps), eps, LU)
        return _DenseInverse(LU, order, scales), shift
    (a, *in_A), (b, *in_B) = _triplets(A, like), _triplets(B, like)
    indices = jnp.stack(
        [jnp.append(*pair).astype(np.int32) for pair in zip(in_A, in_B, strict=True)]
    )
    typical = len(like) / nonzero((jnp.asarray(stored_diagonal(B, like)) / sizes).sum())
    matrix = Shifted(a, b, indices, shift, sizes, tolerances.nudge(like.dtype) * typical)
    kinds = jax.ShapeDtypeStruct((), np.int32), jax.ShapeDtypeStruct((), sizes.dtype)
    number, nudged = callback.on_host(superlu.factor, kinds, matrix)
    return _SparseInverse(number, matrix), shift - nudged


def row_sizes(A: Operator, B: Operator, shift: Array, like: Array) -> Array:
    """Sizes s with |Aᵢⱼ − σBᵢⱼ| at most about √(sᵢsⱼ), in whatever units.

    For a definite A they are the diagonal before it cancels. A zero there takes the softest row's.
    """
    a, b = (jnp.asarray(stored_diagonal(M, like)) for M in (A, B))
    sizes = a + jnp.abs(shift) * b
    softest = jnp.where((sizes > 0) & (b > 0), sizes / nonzero(b), jnp.inf).min()
    if A.is_diagonal:
        return nonzero(jnp.where(sizes > 0, sizes, jnp.where(softest < jnp.inf, softest, 1) * b))
    entries = jnp.abs(A.matrix if isinstance(A, Dense) else _triplets(A, like)[0])
    largest = entries.max(initial=0) / b.max()
    softest = jnp.clip(softest, tolerances.eps(like.dtype) ** 2 * largest, largest)
    sizes = nonzero(jnp.where(sizes > 0, sizes, softest * b))
    # One round of Ruiz's scaling raises a diagonal that is small beside its row.
    if isinstance(A, Dense):
        couplings = (entries * lax.rsqrt(sizes)).max(axis=1)
    else:
        _, rows, columns = _triplets(A, like)
        entries *= lax.rsqrt(sizes).at[columns].get(mode="fill", fill_value=0)
        couplings = jnp.zeros_like(entries, shape=sizes.shape).at[rows].max(entries, mode="drop")
    return jnp.maximum(sizes, couplings * jnp.sqrt(sizes))


def _triplets(M: Operator, like: Array) -> tuple[Array, Array, Array]:
    position = jnp.arange(len(like), dtype=np.int32)
    if isinstance(M, Coordinates):
        return M.values, M.row_numbers, M.columns
    if isinstance(M, PaddedRows):
        rows = jnp.tile(position, len(M.values))
        return jnp.concatenate(M.values), rows, jnp.concatenate(M.columns)
    return M.diagonal(like), position, position


def _dense(M: Operator, like: Array) -> Array:
    if isinstance(M, Dense):
        return M.matrix
    values, rows, columns = _triplets(M, like)
    zeros = jnp.zeros_like(values, shape=(len(like),) * 2)
    return zeros.at[rows, columns].add(values, mode="drop")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Difference(Operator):
    """A − σB itself."""

    A: Operator
    B: Operator
    shift: Array

    def _multiply(self, V: Array) -> Array:
        return self.A(V) - self.shift * self.B(V)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _DenseInverse(Operator):
    LU: Array
    order: Array
    scales: Array

    def _multiply(self, V: Array) -> Array:
        F = indexing.columns(scale_rows(self.scales, V).T, self.order).T.reshape(len(V), -1)
        solve = functools.partial(lax.linalg.triangular_solve, self.LU, left_side=True)
        solution = solve(solve(F, lower=True, unit_diagonal=True), lower=False)
        return scale_rows(self.scales, solution.reshape(V.shape))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _SparseInverse(Operator):
    number: Array
    matrix: Shifted
    afterwards: Afterwards = dataclasses.field(default=Afterwards.KEEP, metadata={"static": True})

    def _multiply(self, V: Array) -> Array:
        solve = functools.partial(superlu.solve, self.afterwards)
        kinds = jax.ShapeDtypeStruct(V.shape[::-1], V.dtype), jax.ShapeDtypeStruct((), bool)

        def on_host(*args: Any) -> Any:
            return callback.on_host(solve, kinds, self.number, *args, like=V)

        solution, is_gone = on_host(V.T)
        return loops.update_if(is_gone, lambda _: on_host(V.T, self.matrix)[0], solution).T  # type: ignore[no-any-return]

    def last_use(self, for_now: bool = False) -> Operator:
        return dataclasses.replace(self, afterwards=Afterwards.PARK if for_now else Afterwards.FREE)
