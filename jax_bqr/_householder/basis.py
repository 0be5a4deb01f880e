"""The B-orthonormal block U onto which the reflections map the columns of X.

Every Householder method starts from one. It is built by Gram passes, in a loop of its own: it has
no R to keep accurate, but must find the rank of B and tell why B is invalid. With `gram_passes` in
its place the tests lose the light rows of a stiff B, and the cause of every invalid one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import abs2, diagonal, hermitian_part, leading_run
from jax_bqr._algebra.faults import Fault, first_fault
from jax_bqr._algebra.triangular import cholesky, upper_inverse
from jax_bqr._backend import cpu, masks, reductions
from jax_bqr._backend.loops import repeat_while, update_if
from jax_bqr._backend.powers import power_of_two
from jax_bqr._backend.reductions import all_finite, any_true
from jax_bqr._gram.factor import factor_gram
from jax_bqr._operators.operator import Operator, estimate_row_sizes, is_weight


class Basis(NamedTuple):
    U: Array
    BU: Array
    row_scales: Array  # about √diag(B): the scale of rounding errors in the B norm
    live: Array  # for each column, whether B's rank reaches it. U is zero in the others.
    fault: Array


class _Trial(NamedTuple):
    """After a Gram pass on Y, the best basis so far is YZ."""

    Y: Array
    BY: Array
    Z: Any
    row_scales: Any
    live: Any
    fault: Any
    passes: Any
    done: Any


def _unchanged(Y: Array) -> Array:
    return Y


def build_basis(
    B: Operator,
    like: Array,
    k: int,
    seed: Array | None = None,
    project: Callable[[Array], Array] = _unchanged,
    draw: Any = 0,
) -> Basis:
    """B-orthonormalise `seed`, by default a fixed pseudo-random block with the rows of `like`.

    That block is kept in the range of `project`. Each `draw` gives another.
    """
    rows = B.rows
    if seed is None:
        scales = jnp.sqrt(B.row_sizes(like))
        unit = power_of_two(rows.largest(reductions.largest(scales, axis=0)))
        Y = project(rows.scrambled(like, k, draw=draw) / unit)
    else:
        Y = seed
        scales = jnp.zeros_like(Y[:, 0].real)

    def one_pass(last: _Trial) -> _Trial:
        def improved(old: Any) -> Any:
            Y = project(old[0] @ last.Z)
            # A column beyond B's rank grows along the null space, until its yᴴBy is only rounding
            # errors. Estimate those, so that such a column can be dropped.
            heaviest = unit if seed is None else rows.largest(last.row_scales.max())
            floor = tolerances.negligible_row(Y.dtype) * heaviest
            magnitudes = abs2(jnp.maximum(last.row_scales, floor)[:, None] * Y).sum(axis=0)
            return Y, tolerances.eps(Y.dtype) * rows.total(magnitudes)

        is_first, no_noise = last.passes == 0, np.full(k, -np.inf, scales.dtype)
        Y, noise = update_if(~is_first, improved, (last.Y, no_noise))
        BY, row_scales = B(Y), last.row_scales
        if seed is not None:
            row_scales = jnp.where(is_first, jnp.sqrt(estimate_row_sizes(Y, BY)), row_scales)
        G = rows.inner(BY, Y)
        squares = diagonal(G).real
        live = leading_run(~(squares <= noise) & (squares != 0))
        factor = factor_gram(
            G, rows.count(Y), live, caution=tolerances.BASIS_SHIFT, avoid_threads=False, rtol=B.rtol
        )
        fault = first_fault(
            (is_first & ~all_finite(G), Fault.B_NOT_FINITE),
            (is_first & factor.skewed, Fault.NOT_HERMITIAN),
            (is_first & ~factor.usable, Fault.INDEFINITE),
            (~factor.final, Fault.ILL_CONDITIONED),
        )
        # Unless the first pass suffices, make one more than orthogonality needs. If B's rows differ
        # much in size, it removes the errors that the large ones left in the small rows of U.
        settled = (fault == Fault.NONE) & (last.fault == Fault.NONE)
        if project is not _unchanged:
            # A projection that removes most of a column leaves errors that are large beside the
            # rest. From the second pass on, the columns went into it with norm one.
            settled &= ~is_first & ~any_true(live & (squares < tolerances.SURVIVING_FRACTION**2))
        hopeless = ~factor.usable | (fault == Fault.NOT_HERMITIAN)
        done = settled | hopeless | (last.passes + 1 == tolerances.BASIS_PASSES)
        Z = jnp.where(live, factor.Z, 0)
        return _Trial(Y, BY, Z, row_scales, live, fault, last.passes + 1, done)

    Z, live = masks.identity(k, Y.dtype), np.ones(k, bool)
    start = _Trial(
        Y, jnp.zeros_like(Y), Z, scales, live, np.int32(Fault.NONE), np.int32(0), np.False_
    )
    last = repeat_while(lambda trial: ~trial.done, one_pass, start)
    fault = first_fault(
        ((last.fault == Fault.NONE) & B.has_invalid_weights(like), Fault.INDEFINITE),
        (last.fault != Fault.NONE, last.fault),
        (~last.live[-1], Fault.RANK_DEFICIENT),
    )
    U, BU = last.Y @ last.Z, last.BY @ last.Z
    return Basis(U, BU, last.row_scales, last.live, fault)


def heaviest_rows_basis(weights: Array, k: int, dtype: Any) -> Basis:
    """Algorithm 3 for a diagonal B, on its k heaviest rows, which keeps the light ones accurate."""
    roots = jnp.sqrt(jnp.abs(weights))
    # Without the barrier, XLA would sort constant weights while it compiles.
    heaviest, chosen = lax.top_k(cpu.computed_once(roots), k)
    units, live = jnp.arange(len(roots), dtype=np.int32)[:, None] == chosen, heaviest > 0
    U, BU = (jnp.where(units & live, x, 0).astype(dtype) for x in (1 / heaviest, heaviest))
    fault = first_fault(
        (~all_finite(weights), Fault.B_NOT_FINITE),
        (any_true(~is_weight(weights)), Fault.INDEFINITE),
        (~live[-1], Fault.RANK_DEFICIENT),
    )
    return Basis(U, BU, roots, live, fault)


def leading_block_basis(B: Operator, like: Array, k: int) -> Array:
    """The paper's Algorithm 3: U = [R⁻¹; 0], with RᴴR the leading k×k block of B."""
    columns = jnp.eye(len(like), k, dtype=like.dtype)
    block = hermitian_part(B.rows.inner(columns, B(columns)))
    return columns @ upper_inverse(cholesky(block))


def with_derivative(basis: Basis, B: Operator) -> Basis:
    """The same basis, moving with B's parameters so that it stays B-orthonormal."""
    U = lax.stop_gradient(basis.U)
    BU = B(U)
    Z = upper_inverse(cholesky(hermitian_part(B.rows.inner(U, BU))))
    return basis._replace(U=U @ Z, BU=BU @ Z)
