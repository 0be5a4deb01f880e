"""Implicit derivatives of eigenpairs, from Ax = λBx and XᴴBX = I alone.

`eigsh` and `lobpcg` share this rule.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import (
    column_inner,
    column_norms,
    hermitian_part,
    nonzero,
    on_diagonal,
    scrambled,
)
from jax_bqr._backend.linear import sparse_jvp, unchanged
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.sums import inner, quick_inner
from jax_bqr._eigen.conjugate_gradients import System, conjugate_gradients
from jax_bqr._eigen.pencil import Pencil
from jax_bqr._operators.operator import Diagonal, Identity
from jax_bqr._qr.derivative import product_and_tangent

Map = Callable[[Array], Array]


class Eigenpairs(NamedTuple):
    values: Array
    X: Array
    resolution: Array  # the distance within which a value cannot be told from another
    units: Array  # (n, 1), of the unknowns


class Shift(NamedTuple):
    """σ, and if the pairs need not be the nearest to it, what is known of those that are."""

    value: Array
    set_aside: Array | None = None  # unwanted eigenvectors, among zero columns
    set_aside_values: Any = None
    is_outermost: Any = None  # whether each pair is at an end of the spectrum, beyond others


def anchors(X: Array) -> Array:
    """Each column's product with a fixed vector. Keeping it positive fixes the column's phase."""
    return quick_inner(scrambled(X, 1, stream=2)[:, 0], X)


def eigenpair_tangents(
    pencil: Pencil, tangent: Pencil, pairs: Eigenpairs, max_iter: int, shift: Shift | None = None
) -> Eigenpairs:
    """dλ and dX. Eigenvectors whose eigenvalues cannot be told apart do not mix.

    With a `shift` σ, the pencil's preconditioner must be (A − σB)⁻¹ itself.
    """
    (A, B, _, Y), (values, X, resolution, _) = pencil, pairs
    (AX, dAX), (BX, dBX) = (
        product_and_tangent(A, tangent.A, X),
        product_and_tangent(B, tangent.B, X),
    )
    BY, dBY = (
        (None, None) if Y is None else sparse_jvp(lambda B, Y: B(Y), (B, Y), (tangent.B, tangent.Y))
    )
    if dAX is None and dBX is None and dBY is None:
        return unchanged(pairs)  # type: ignore[no-any-return]
    dAX, dBX = (jnp.zeros_like(X) if product is None else product for product in (dAX, dBX))

    # Vectors that do not mix stop being eigenvectors as their cluster splits. That coupling is
    # zero here, but a second derivative needs its slope.
    gaps = values - values[:, None]
    clustered = jnp.abs(gaps) <= resolution + resolution[:, None]
    split = jnp.where(clustered & ~on_diagonal(gaps), hermitian_part(inner(X, AX)), 0)
    split -= lax.stop_gradient(split)

    forcing, dX = dAX - dBX * values - dBX @ split, jnp.zeros_like(X)
    if Y is not None and BY is not None and dBY is not None:
        # If the constraints move, X stays B-orthogonal to them. Their multipliers add a term.
        dX = -Y @ inner(dBY, X)
        forcing += A(Y) @ -inner(dBY, X) + BY @ inner(dBY, X) * values - dBY @ inner(Y, AX)
    dX -= X @ jnp.where(clustered, hermitian_part(inner(X, dBX)) / 2, 0)
    known = _Known(X, BX, clustered)
    if Y is not None and BY is not None:
        U, BU = jnp.concatenate([X, Y], 1), jnp.concatenate([BX, BY], 1)
        known = _Known(U, BU, jnp.pad(clustered, ((0, Y.shape[1]), (0, 0)), constant_values=True))
    dX -= _solve_on_complement(pencil, pairs, known, split, forcing, max_iter, shift)
    if jnp.iscomplexobj(dX):
        dX -= 1j * X * (anchors(dX).imag / nonzero(anchors(X).real))
    return unchanged(pairs)._replace(values=column_inner(X, forcing), X=dX)  # type: ignore[no-any-return]


class _Known(NamedTuple):
    """Vectors to project out: for column j, those where `which[:, j]`."""

    U: Array
    BU: Array
    which: Array | bool = True

    def project(self, Y: Array) -> Array:
        return Y - self.U @ (self.which * inner(self.BU, Y))

    def project_dual(self, F: Array) -> Array:
        return F - self.BU @ (self.which * inner(self.U, F))


def _solve_on_complement(
    pencil: Pencil,
    pairs: Eigenpairs,
    known: _Known,
    split: Array,
    forcing: Array,
    max_iter: int,
    shift: Shift | None,
) -> Array:
    """Solve (A − λⱼB)yⱼ = fⱼ on the B-orthogonal complement of pair j's cluster.

    The other pairs only speed up the solver, so a higher derivative does not depend on theirs.
    """
    (U, BU, _), own = known, jnp.asarray(known.which)
    # Rounding errors are divided by this, so it must not vanish if every value is zero.
    scale = nonzero(lax.stop_gradient((jnp.abs(pairs.values) + pairs.resolution).max()))
    steps = tolerances.ADJOINT_ITERATIONS * max(max_iter, 100)

    # The term on the cluster makes the system invertible, as higher derivatives need.
    @full_precision
    def multiply(Y: Array) -> Array:
        rest = known.project(Y)
        B_rest = pencil.B(rest)
        image = pencil.A(rest) - B_rest * pairs.values - B_rest @ split
        return known.project_dual(image) + scale * BU @ (own * inner(BU, Y))

    @full_precision
    def solve(F: Array) -> Array:
        every, along = _Known(U, BU), inner(U, F)
        gaps = jnp.pad(pairs.values, (0, len(own) - len(pairs.values)))[:, None] - pairs.values
        Y, rest = U @ (along / jnp.where(own, scale, gaps)), F - BU @ along
        if shift is not None:
            return Y + _solve_with_shift(pencil, pairs, every, rest, steps, shift)
        is_whole = len(pairs.values) == len(U)
        return (
            Y
            if is_whole
            else Y + _solve_extreme(pencil, pairs, every, every.project_dual(rest), steps)
        )

    return known.project(_hermitian_solve(multiply, solve, known.project_dual(forcing)))


def _solve_with_shift(
    pencil: Pencil, pairs: Eigenpairs, known: _Known, F: Array, steps: int, shift: Shift
) -> Array:
    if shift.set_aside is None:
        return _solve_interior(pencil, pairs, known, F, steps, shift.value)
    # The inverse would magnify rounding errors along these, so their part is solved directly.
    V, BV = shift.set_aside, pencil.B(shift.set_aside)
    along, gaps = inner(V, F), shift.set_aside_values[:, None] - pairs.values
    Y = V @ jnp.where(jnp.abs(gaps) > 2 * pairs.resolution, along / nonzero(gaps), 0)
    known = _Known(jnp.concatenate([known.U, V], 1), jnp.concatenate([known.BU, BV], 1))
    F, is_outermost = known.project_dual(F), shift.is_outermost
    # The inverse is of no help at the far end of the spectrum.
    direct = pencil._replace(preconditioner=Identity())
    outer = jnp.where(is_outermost, F, 0)
    Y += _solve_extreme(direct, pairs, known, outer, steps, is_definite=pencil.B.is_diagonal)
    F = jnp.where(is_outermost, 0, F)
    return Y + _solve_interior(pencil, pairs, known, F, steps, shift.value)


def _solve_extreme(
    pencil: Pencil, pairs: Eigenpairs, known: _Known, F: Array, steps: int, is_definite: bool = True
) -> Array:
    """A − λB is definite on the complement of extreme pairs, unless B has a null space."""
    units, preconditioner = pairs.units, pencil.preconditioner
    if isinstance(preconditioner, Identity):  # or the units of the unknowns would slow the solve
        preconditioner = Diagonal(units[:, 0] ** 2)

    def multiply(direction: tuple[Array, ...]) -> Array:
        Y = known.project(direction[0])
        return known.project_dual(pencil.A(Y) - pencil.B(Y) * pairs.values)

    def size(Y: Array) -> Array:
        """Growth within a null space of B is no sign of a tie."""
        weighted = Y / units**2 if is_definite else pencil.B(Y)
        return column_inner(Y, weighted) * pairs.resolution**2

    system = System(
        multiply,
        precondition=lambda R: (known.project(preconditioner(R)),),
        project=known.project_dual,
        square=lambda R: column_inner(R, units**2 * R),
        size=size,
        largest=jnp.ones_like(pairs.values),
        is_definite=is_definite,
    )
    return conjugate_gradients(system, F, column_norms(units * F), steps)


def _solve_interior(
    pencil: Pencil, pairs: Eigenpairs, known: _Known, F: Array, steps: int, shift: Array
) -> Array:
    """With T = (A − σB)⁻¹ and μ = λ − σ, solve (I − μTB)y = Tf, in the inner product of B.

    That is definite on the complement of the pairs nearest σ, though A − λB is not. The solution
    is gathered as By, from which a last solve recovers what B does not see.
    """
    offsets, units = pairs.values - shift, pairs.units
    most_growth = jnp.maximum(jnp.abs(offsets) / pairs.resolution, tolerances.TIED_GROWTH)

    def inverse(F: Array, last: bool = False) -> Array:
        solver = pencil.preconditioner
        return known.project((solver.last_use(for_now=True) if last else solver)(F))

    def square(R: Array) -> Array:
        """NaN once a null space of B has swamped R, since the blow-up would pass for a tie."""
        found = jnp.abs(column_inner(R, pencil.B(R)))
        if pencil.B.is_diagonal:
            return found
        noise = tolerances.eps(R.dtype) * column_inner(R, R / units**2)
        return jnp.where(tolerances.SUM_ERROR * noise > jnp.maximum(found, 1), jnp.nan, found)

    system = System(
        multiply=lambda pair: pair[1] - inverse(known.project_dual(pair[0])) * offsets,
        precondition=lambda R: (pencil.B(R), R),
        project=lambda R: R,
        square=square,
        size=lambda BY: column_inner(BY, units**2 * BY),
        largest=most_growth**2,
        is_scaled=True,
        parts=2,
    )
    start = inverse(F)
    BY = conjugate_gradients(system, start, column_norms(units * pencil.B(start)), steps)
    return inverse(known.project_dual(F + BY * offsets), last=True)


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
