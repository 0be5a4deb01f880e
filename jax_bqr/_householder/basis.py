"""The B-orthonormal block U onto which the reflections map the columns of X."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._backend import sharding
from jax_bqr._backend.loops import repeat_while, update_if
from jax_bqr._backend.products import tall_product
from jax_bqr._backend.reductions import all_finite
from jax_bqr._common import tolerances
from jax_bqr._common.arrays import abs2, diagonal, hermitian_part, leading_run, power_of_two
from jax_bqr._common.faults import Fault, first_fault
from jax_bqr._common.triangular import cholesky, upper_inverse
from jax_bqr._gram.factor import factor_gram
from jax_bqr._operators.operator import Operator, estimate_row_sizes


class Basis(NamedTuple):
    U: Array
    BU: Array
    row_scales: Array  # about √diag(B): the scale of rounding errors in the B norm
    live: Array  # False from column rank(B) on, where U is zero
    fault: Array


class _Trial(NamedTuple):
    """After a Gram pass on Y, the best basis so far is YZ."""

    Y: Array
    BY: Array
    Z: Any
    live: Any
    fault: Any
    passes: Any
    done: Any


def build_basis(
    B: Operator,
    like: Array,
    k: int,
    seed: Array | None = None,
    project: Callable[[Array], Array] = lambda Y: Y,
) -> Basis:
    """B-orthonormalise `seed`, by default a fixed pseudo-random block with the rows of `like`.

    That block is kept in the range of `project`.
    """
    if seed is None:
        row_scales = jnp.sqrt(B.row_sizes(like))
        Y = project(B.scrambled(like, k) / power_of_two(B.largest(row_scales.max())))
        BY = B(Y)
    else:
        Y = sharding.rows_like(seed, like)
        BY = B(Y)
        row_scales = jnp.sqrt(estimate_row_sizes(Y, BY))
    floor = tolerances.negligible_row(Y.dtype) * B.largest(row_scales.max())

    def one_pass(last: _Trial) -> _Trial:
        def improved(old: Any) -> Any:
            Y = project(tall_product(old[0], last.Z))
            # Past the rank of B, passes drive a column into the null space, where G is noise.
            magnitudes = B.total(abs2(jnp.maximum(row_scales, floor)[:, None] * Y).sum(axis=0))
            return Y, B(Y), tolerances.eps(Y.dtype) * magnitudes

        is_first, no_noise = last.passes == 0, np.full(k, -np.inf, row_scales.dtype)
        Y, BY, noise = update_if(~is_first, improved, (last.Y, last.BY, no_noise))
        G = B.inner(BY, Y)
        squares = diagonal(G).real
        live = leading_run(~(squares <= noise) & (squares != 0))
        factor = factor_gram(G, B.row_count(Y), live, tolerances.BASIS_SHIFT, quiet=False)
        fault = first_fault(
            (is_first & ~all_finite(G), Fault.B_NOT_FINITE),
            (is_first & factor.skewed, Fault.NOT_HERMITIAN),
            (is_first & ~factor.usable, Fault.INDEFINITE),
            (~factor.final, Fault.ILL_CONDITIONED),
        )
        # One pass more than orthogonality needs clears the heavy rows of a stiff B out of the
        # light columns, which keeps the residual small row by row.
        settled = (fault == Fault.NONE) & (last.fault == Fault.NONE)
        hopeless = ~factor.usable | (fault == Fault.NOT_HERMITIAN)
        done = settled | hopeless | (last.passes + 1 == tolerances.BASIS_PASSES)
        return _Trial(Y, BY, jnp.where(live, factor.Z, 0), live, fault, last.passes + 1, done)

    Z, live = np.eye(k, dtype=Y.dtype), np.ones(k, bool)
    start = _Trial(Y, BY, Z, live, np.int32(Fault.NONE), np.int32(0), np.False_)
    last = repeat_while(lambda trial: ~trial.done, one_pass, start)
    fault = first_fault(
        ((last.fault == Fault.NONE) & B.has_invalid_weights(like), Fault.INDEFINITE),
        (last.fault != Fault.NONE, last.fault),
        (~last.live[-1], Fault.RANK_DEFICIENT),
    )
    U, BU = tall_product(last.Y, last.Z), tall_product(last.BY, last.Z)
    return Basis(U, BU, row_scales, last.live, fault)


def leading_block_basis(B: Operator, like: Array, k: int) -> Array:
    """The paper's Algorithm 3: U = [R⁻¹; 0], with RᴴR the leading k×k block of B."""
    columns = (sharding.row_numbers(like)[:, None] == jnp.arange(k)).astype(like.dtype)
    block = hermitian_part(B.inner(columns, B(columns)))
    return columns @ upper_inverse(cholesky(block))


def with_derivative(basis: Basis, B: Operator) -> Basis:
    """The same basis, moving with B's parameters so that it stays B-orthonormal."""
    U = lax.stop_gradient(basis.U)
    BU = B(U)
    Z = upper_inverse(cholesky(hermitian_part(B.inner(U, BU))))
    return basis._replace(U=U @ Z, BU=BU @ Z)
