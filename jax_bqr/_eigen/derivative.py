"""Implicit derivatives of eigenpairs, from Ax = λBx and XᴴBX = I alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import column_inner, column_norms, diagonal, hermitian_part, nonzero
from jax_bqr._backend import sharding
from jax_bqr._backend.linear import sparse_jvp
from jax_bqr._backend.loops import repeat_while
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.sums import inner
from jax_bqr._eigen.pencil import Pencil
from jax_bqr._qr.derivative import product_and_tangent

Map = Callable[[Array], Array]


class Eigenpairs(NamedTuple):
    values: Array
    X: Array
    resolution: Array  # the distance within which a value cannot be told from another
    units: Array  # (n, 1), of the unknowns


def eigenpair_tangents(
    pencil: Pencil, tangent: Pencil, pairs: Eigenpairs, max_iter: int
) -> tuple[Array, Array]:
    """dλ and dX. Eigenvectors whose eigenvalues cannot be told apart do not mix."""
    (A, B, _, Y), (values, X, resolution, _) = pencil, pairs
    (AX, dAX), (BX, dBX) = (
        product_and_tangent(A, tangent.A, X),
        product_and_tangent(B, tangent.B, X),
    )
    BY, dBY = (
        (None, None) if Y is None else sparse_jvp(lambda B, Y: B(Y), (B, Y), (tangent.B, tangent.Y))
    )
    if dAX is None and dBX is None and dBY is None:
        return jnp.zeros_like(values), jnp.zeros_like(X)
    dAX, dBX = (jnp.zeros_like(X) if product is None else product for product in (dAX, dBX))

    forcing, dX = dAX - dBX * values, jnp.zeros_like(X)
    if Y is not None and BY is not None and dBY is not None:
        # X follows the constraints as they move, and the forces that hold them turn.
        dX = -Y @ inner(dBY, X)
        forcing += A(Y) @ -inner(dBY, X) + BY @ inner(dBY, X) * values - dBY @ inner(Y, AX)
    coupling = inner(X, forcing)
    gaps = values - values[:, None]
    clustered = jnp.abs(gaps) <= resolution + resolution[:, None]
    dX += X @ jnp.where(
        clustered, -hermitian_part(inner(X, dBX)) / 2, coupling / jnp.where(clustered, 1, gaps)
    )
    if X.shape[1] < X.shape[0]:
        known = (
            (X, BX)
            if Y is None or BY is None
            else (sharding.concatenate([X, Y], 1), sharding.concatenate([BX, BY], 1))
        )
        steps = tolerances.ADJOINT_ITERATIONS * max(max_iter, 100)
        dX -= _solve_on_complement(pencil, pairs, *known, forcing, steps)
    return diagonal(coupling).real, dX


def _solve_on_complement(
    pencil: Pencil, pairs: Eigenpairs, U: Array, BU: Array, forcing: Array, max_iter: int
) -> Array:
    """Solve (A − λⱼB)yⱼ = fⱼ on the B-orthogonal complement of U, where it is definite."""
    scale = nonzero(lax.stop_gradient(jnp.abs(pairs.values).max()))

    def project(Y: Array) -> Array:
        return Y - U @ inner(BU, Y)

    def project_dual(F: Array) -> Array:
        return F - BU @ inner(U, F)

    def shifted(Y: Array) -> Array:
        Y = project(Y)
        return project_dual(pencil.A(Y) - pencil.B(Y) * pairs.values)

    # The term on span(U) makes the system invertible, as higher derivatives need.
    @full_precision
    def multiply(Y: Array) -> Array:
        return shifted(Y) + scale * BU @ inner(BU, Y)

    @full_precision
    def solve(F: Array) -> Array:
        def precondition(F: Array) -> Array:
            return project(pencil.preconditioner(F))

        Y = _conjugate_gradients(shifted, precondition, project_dual, F, pairs.units, max_iter)
        return Y + U @ inner(U, F) / scale

    return project(_hermitian_solve(multiply, solve, project_dual(forcing)))


def _hermitian_solve(multiply: Map, solve: Map, F: Array) -> Array:
    """`solve(F)`, with the derivatives of the inverse of `multiply`.

    On real and imaginary parts the map is symmetric. Told so, JAX need not transpose the user's
    functions, which it cannot do for all linear ones: `v.at[indices].set` is an example.
    """

    def split(V: Array) -> tuple[Array, ...]:
        return (V.real, V.imag) if jnp.iscomplexobj(F) else (V,)

    def join(parts: tuple[Array, ...]) -> Array:
        return lax.complex(*parts) if jnp.iscomplexobj(F) else parts[0]

    return join(
        lax.custom_linear_solve(
            lambda parts: split(multiply(join(parts))),
            split(F),
            lambda _, parts: split(solve(join(parts))),
            symmetric=True,
        )
    )


class _Search(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array
    active: Array
    iterations: Array


def _conjugate_gradients(
    multiply: Map, precondition: Map, project: Map, F: Array, units: Array, max_iter: int
) -> Array:
    """One solve per column. A column that does not converge is NaN, and spoils no other."""
    F = project(F)
    norms = column_norms(units * F)
    threshold = tolerances.adjoint_solve(F.dtype) ** 2

    def step(search: _Search) -> _Search:
        smoothed = precondition(search.residual)
        energy = column_inner(search.residual, smoothed)
        direction = smoothed + search.direction * (energy / nonzero(search.energy))
        direction = jnp.where(search.active, direction, 0)
        image = multiply(direction)
        length = energy / nonzero(column_inner(direction, image))
        residual = project(search.residual - image * length)
        active = search.active & ~(column_inner(residual, units**2 * residual) <= threshold)
        solution = search.solution + direction * length
        return _Search(solution, residual, direction, energy, active, search.iterations + 1)

    zeros = jnp.zeros_like(F)
    start = _Search(
        zeros, F / nonzero(norms), zeros, jnp.ones_like(norms), norms != 0, jnp.int32(0)
    )
    end = repeat_while(lambda s: s.active.any() & (s.iterations < max_iter), step, start)
    return end.solution * jnp.where(end.active, jnp.nan, norms)
