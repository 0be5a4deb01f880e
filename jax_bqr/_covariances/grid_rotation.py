"""Whitening kron(A, K) + νI by the eigenvectors of A and K, which are never differentiated.

As in `rotation.py`, they are held fixed, and a change in Σ enters through the series of (I + F)^-½
and log det(I + F). These go to second order, and a derivative of higher order is NaN.

`Kronecker` calls it. A block is held as one (q, p) grid for each of its columns.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import abs2, adjoint, diagonal, hermitian_part, nan_unless, nonzero
from jax_bqr._algebra.faults import first_fault
from jax_bqr._algebra.small_polar import by_jacobi
from jax_bqr._backend import lapack, loops
from jax_bqr._backend.linear import is_zero, sparse_jvp, with_adjoint
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.sums import sum_rows
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import Whitening
from jax_bqr._covariances.rotation import nan_from_order

# The ratio of a factor's diagonal entries up to which they count as alike.
_LIKE_VARIANCES = 64


class _Factor(NamedTuple):
    matrix: Array
    values: Array
    vectors: Array
    sizes: Array  # to which the values' errors are proportional

    @classmethod
    def of(cls, matrix: Array, dtype: Any) -> tuple["_Factor", Array]:
        """And whether it is Hermitian and semidefinite."""
        matrix = matrix.astype(dtype if jnp.iscomplexobj(matrix) else jnp.finfo(dtype).dtype)
        fixed = lax.stop_gradient(matrix)
        size, skew = jnp.abs(fixed).max(), jnp.abs(fixed - adjoint(fixed)).max()
        is_hermitian = (size < jnp.inf) & (skew <= tolerances.asymmetry(dtype) * size)
        fixed = jnp.where(is_hermitian, hermitian_part(fixed), 0)

        # `eigh` would lose the small eigenvalues of a factor whose rows are in different units.
        entries = jnp.abs(diagonal(fixed))
        is_graded = jnp.where(entries > 0, entries, jnp.inf).min() * _LIKE_VARIANCES < entries.max()
        units = jnp.where(is_graded, jnp.sqrt(nonzero(entries)), 1)
        values, vectors = lapack.eigh(fixed / units[:, None] / units)
        largest = values[-1]
        is_semidefinite = values[0] >= -tolerances.dependence(dtype, *matrix.shape) * largest

        def in_own_units(pairs: tuple[Array, Array]) -> tuple[Array, Array]:
            root = jnp.sqrt(jnp.maximum(pairs[0], 0))[:, None] * adjoint(pairs[1]) * units
            _, s, V = by_jacobi(root)
            return s**2, V

        values, vectors = loops.update_if(is_graded, in_own_units, (values, vectors))
        sizes = largest * (units**2 @ abs2(vectors))
        return cls(hermitian_part(matrix), values, vectors, sizes), is_hermitian & is_semidefinite

    @property
    def change(self) -> Array:
        """Along the eigenvectors. It is zero, but its derivative is not."""
        return adjoint(self.vectors) @ (self.matrix - lax.stop_gradient(self.matrix)) @ self.vectors


class _Model(NamedTuple):
    outer: _Factor
    inner: _Factor
    nugget: Array

    @property
    def variances(self) -> Array:
        """Σ's eigenvalues, as a grid."""
        return self.outer.values[:, None] * self.inner.values + lax.stop_gradient(self.nugget)

    @property
    def changes(self) -> tuple[Array, Array, Array]:
        return self.outer.change, self.inner.change, self.nugget - lax.stop_gradient(self.nugget)

    @property
    def beyond_second_order(self) -> Array:
        total = sum(change.real.sum() + change.imag.sum() for change in self.changes)
        return nan_from_order(3, total)  # type: ignore[no-any-return]


def with_nugget(outer: Array, inner: Array, nugget: Array, dtype: Any) -> Whitening:
    (A, A_is_valid), (K, K_is_valid) = _Factor.of(outer, dtype), _Factor.of(inner, dtype)
    model = _Model(A, K, nugget.astype(jnp.finfo(dtype).dtype))
    variances = model.variances
    sizes = jnp.maximum(A.sizes[:, None] * K.values, A.values[:, None] * K.sizes)
    is_definite = (nugget >= 0) & (variances > tolerances.singular(dtype) * sizes).all()

    def apply(V: Array) -> Array:
        grids = V.T.reshape(V.shape[1], *variances.shape)
        rotated = adjoint(A.vectors) @ (grids @ K.vectors.conj()) * lax.rsqrt(variances)
        whitened: Array = _moving(_whitened_series, rotated, model).reshape(V.shape[::-1]).T
        return whitened

    logdet = _moving(_logdet_series, sum_rows(jnp.log(variances).ravel()), model)
    cause = first_fault(
        (~A_is_valid, Cause.OUTER), (~K_is_valid, Cause.INNER), (True, Cause.NUGGET)
    )
    return Whitening(apply, nan_unless(A_is_valid & K_is_valid & is_definite, logdet), cause=cause)


def _whitened_series(order: int, grids: Array, model: _Model) -> Array:
    a, b, scales = model.outer.values[:, None], model.inner.values, lax.rsqrt(model.variances)
    dA, dK, d_nugget = model.changes

    def times_F(grids: Array) -> Array:
        """The part that is linear in the changes."""
        M = scales * grids
        return scales * (dA @ (M * b) + (a * M) @ dK.T + d_nugget * M)

    if order == 1:
        return -times_F(grids) / 2
    both_changed = scales * (dA @ (scales * grids) @ dK.T)
    terms = -(times_F(grids) + both_changed) / 2 + 3 / 8 * times_F(times_F(grids))
    return terms + model.beyond_second_order


def _logdet_series(order: int, _: Array, model: _Model) -> Array:
    a, b, weights = model.outer.values[:, None], model.inner.values, 1 / model.variances
    dA, dK, d_nugget = model.changes
    da, db = diagonal(dA).real[:, None], diagonal(dK).real
    on_diagonal = weights * (da * b + a * db + d_nugget)
    if order == 1:
        return on_diagonal.sum()

    def off_diagonal(change: Array, weights: Array) -> Array:
        squares = (change * change.T).real * (1 - jnp.eye(len(change), dtype=weights.dtype))
        return (weights * (squares @ weights)).sum()

    squares = (
        (on_diagonal**2).sum() + off_diagonal(dA, weights * b) + off_diagonal(dK, (a * weights).T)
    )
    return on_diagonal.sum() + (weights * da * db).sum() - squares / 2 + model.beyond_second_order


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _moving(series: Callable[..., Array], fixed: Array, model: _Model) -> Array:
    """`fixed` plus the terms of the series, which are zero."""
    return fixed


@full_precision
def _moving_jvp(series: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    """A first derivative pays for the first term alone."""
    value, (leaves, structure) = _moving(series, *primals), jax.tree.flatten(tangents)
    given = {i: leaf for i, leaf in enumerate(leaves) if not is_zero(leaf)}

    def in_place(given: dict[int, Array]) -> Any:
        return jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    def first_order(given: dict[int, Array]) -> Any:
        (fixed, model), (d_fixed, d_model) = primals, in_place(given)
        slope = sparse_jvp(functools.partial(series, 1, fixed), (model,), (d_model,))[1]
        return sum(part for part in (d_fixed, slope) if part is not None and not is_zero(part))

    def second_order(given: dict[int, Array]) -> Any:
        return sparse_jvp(lambda x, model: x + series(2, x, model), primals, in_place(given))[1]

    def pullback(cotangent: Array) -> Any:
        transposed = jax.linear_transpose(first_order, given)(cotangent.conj())[0]
        return jax.tree.map(jnp.conj, transposed)

    return value, with_adjoint(first_order, pullback, given, value, defined_by=second_order)


_moving.defjvp(_moving_jvp, symbolic_zeros=True)
