"""The B-orthonormal block U onto which the reflections map the columns of X."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._common import sharding, tolerances
from jax_bqr._common.arrays import (
    abs2,
    hermitian_part,
    inner,
    leading_run,
    power_of_two,
    scrambled,
)
from jax_bqr._common.batching import repeat_while
from jax_bqr._common.faults import Fault, first_fault
from jax_bqr._common.products import times
from jax_bqr._common.triangular import cholesky, upper_inverse
from jax_bqr._householder.gram import GramFactor, factor_gram
from jax_bqr._operators.operator import Operator, estimate_row_sizes


class Basis(NamedTuple):
    U: Array
    BU: Array
    row_scales: Array  # about √diag(B): the scale of rounding errors in the B norm
    live: Array  # False from column rank(B) on, where U is zero
    fault: Array


class _Trial(NamedTuple):
    U: Array
    BU: Array
    live: Array
    factor: GramFactor
    passes: Array
    done: Array


def build_basis(B: Operator, like: Array, k: int, seed: Array | None = None) -> Basis:
    """B-orthonormalise `seed`, by default a fixed pseudo-random block with the rows of `like`."""
    if seed is None:
        row_scales = jnp.sqrt(B.row_sizes(like))
        Y = scrambled(like, k) / power_of_two(row_scales.max())
        BY = B(Y)
    else:
        Y = sharding.rows_like(seed, like)
        BY = B(Y)
        row_scales = jnp.sqrt(estimate_row_sizes(Y, BY))
    floored = jnp.maximum(row_scales, tolerances.negligible_row(Y.dtype) * row_scales.max())

    def next_trial(trial: _Trial) -> _Trial:
        Y = trial.U
        BY = B(Y)
        G = inner(BY, Y)
        # Past the rank of B, passes drive a column into the null space, where G is noise.
        noise = tolerances.eps(Y.dtype) * abs2(floored[:, None] * Y).sum(axis=0)
        new = _one_pass(Y, BY, G, leading_run(G.diagonal().real > noise))
        # One pass more than orthogonality needs clears the heavy rows of a stiff B out of the
        # light columns, which keeps the residual small row by row.
        return new._replace(passes=trial.passes + 1, done=new.done & trial.factor.final)

    def unfinished(trial: _Trial) -> Array:
        return trial.factor.usable & ~trial.done & (trial.passes < tolerances.BASIS_PASSES)

    G = inner(BY, Y)
    first = _one_pass(Y, BY, G, leading_run(G.diagonal() != 0))
    last = repeat_while(unfinished, next_trial, first)

    fault = first_fault(
        (~jnp.isfinite(G).all(), Fault.B_NOT_FINITE),
        (first.factor.skew > tolerances.asymmetry(Y.dtype), Fault.NOT_HERMITIAN),
        (~first.factor.usable | B.has_negative_diagonal(), Fault.INDEFINITE),
        (~last.factor.final, Fault.ILL_CONDITIONED),
        (~last.live.all(), Fault.RANK_DEFICIENT),
    )
    return Basis(last.U, last.BU, row_scales, last.live, fault)


def _one_pass(Y: Array, BY: Array, G: Array, live: Array) -> _Trial:
    factor = factor_gram(G, live, len(Y), tolerances.BASIS_SHIFT)
    Z = jnp.where(live, factor.Z, 0)
    return _Trial(times(Y, Z), times(BY, Z), live, factor, jnp.int32(1), factor.final)


def leading_block_basis(B: Operator, like: Array, k: int) -> Array:
    """The paper's Algorithm 3: U = [R⁻¹; 0], with RᴴR the leading k×k block of B."""
    columns = (sharding.row_numbers(like)[:, None] == jnp.arange(k)).astype(like.dtype)
    block = hermitian_part(inner(columns, B(columns)))
    return columns @ upper_inverse(cholesky(block))


def with_derivative(basis: Basis, B: Operator) -> Basis:
    """The same basis, moving with B's parameters so that it stays B-orthonormal."""
    U = lax.stop_gradient(basis.U)
    BU = B(U)
    Z = upper_inverse(cholesky(hermitian_part(inner(U, BU))))
    return basis._replace(U=U @ Z, BU=BU @ Z)
