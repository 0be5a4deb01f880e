"""Which of the pairs that Lanczos found may be returned, and which value each of them gets.

A pair has two values: the estimate that its Ritz value stands for, and the Rayleigh quotient from
fresh products. It is sound if the two agree, if its vector is clear of its neighbours', and if the
value is more than rounding errors. All sizes are in the units of a `Balanced` pencil.

`pairs.py` calls it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import nonzero
from jax_bqr._eigen.eigsh.restarted import Found
from jax_bqr._eigen.eigsh.shifted import factor_precision
from jax_bqr._eigen.pencil import Balanced
from jax_bqr._eigen.residuals import Check, clearances, is_blurred, is_meaningful
from jax_bqr._operators.operator import Operator

# A loose `tol` is meant for an iterative solve, whose errors may exceed it so many times.
_LOOSE_SOLVE = 100
# Without a shift, the errors of Lanczos in units of eps: beside the largest value that it has
# seen, beside the stiffest row, and beside the terms of a pair's own products.
_OF_LARGEST, _OF_STIFFEST, _OF_PRODUCTS = 12, 5, 48
# A nearer neighbour may have gone unseen, so a gap may count for this much less.
_UNSEEN_NEIGHBOUR = 25
# The residual, over `tol`, that the iteration itself may leave.
_OF_ITERATION = 3


class Run(NamedTuple):
    """Lanczos on B⁻¹A, or if there is a `shift` on `inverse` times B."""

    found: Found
    inverse: Any
    shift: Any
    attempts: Any = np.int32(1)

    def eigenvalues(self, ritz_values: Array, size: Array) -> tuple[Array, Array]:
        """Those that the Ritz values stand for, and their distances from the shift, over `size`."""
        if self.shift is None:
            return ritz_values / size, jnp.abs(ritz_values) / size
        offsets = 1 / nonzero(ritz_values) / size
        return self.shift / size + offsets, jnp.abs(offsets)


class Outcome(NamedTuple):
    pencil: Balanced
    run: Run
    quotients: Array
    check: Check
    tol: Array

    @property
    def eps(self) -> float:
        return tolerances.eps(self.tol.dtype)

    @property
    def estimates(self) -> Array:
        return self.run.eigenvalues(self.run.found.values, self.pencil.size)[0]

    @property
    def offsets(self) -> Array:
        return self.run.eigenvalues(self.run.found.values, self.pencil.size)[1]

    @property
    def others(self) -> Array:
        """The estimates of the values that are not wanted, among NaN."""
        return self.run.eigenvalues(self.run.found.other_values, self.pencil.size)[0]

    @property
    def gaps(self) -> Array:
        """From each quotient to the nearest value that its errors cannot reach."""
        errors = tolerances.ROW_NOISE * (self.check.noise + self.check.excess)
        return clearances(self.quotients, self.others, errors)

    @property
    def is_loose(self) -> Array:
        return self.tol > 2 * tolerances.ritz_pair(self.tol.dtype)


class _Values(NamedTuple):
    values: Array
    noise: Array  # their rounding errors
    resolution: Array  # the distance within which two of them count as tied


def assess(
    outcome: Outcome, which: str, inverse: Operator, given_shift: Array | None
) -> tuple[Array, Array, Array]:
    """The values, the distance within which each counts as tied, and whether each pair is sound."""
    pencil, run, tol = outcome.pencil, outcome.run, outcome.tol
    is_confirmed = run.found.converged & _values_agree(outcome, given_shift)
    # Only then can the wanted values be small beside the iterated operator's largest.
    if which != "LM" and (run.shift is not None or not pencil.given.B.is_diagonal):
        is_confirmed &= outcome.is_loose | ~_is_mixed_with_neighbours(outcome)

    values, noise, resolution = _best_values(outcome, inverse)
    resolution += (tolerances.ritz_pair(tol.dtype) + tol**2) * outcome.offsets * run.found.spread
    values = jnp.where(is_confirmed, values, outcome.estimates)
    is_clear = is_meaningful(pencil, values, outcome.others, noise, outcome.offsets)
    return values, resolution, is_confirmed & is_clear


def _values_agree(outcome: Outcome, given_shift: Array | None) -> Array:
    """Whether the residual is small at the estimate.

    The quotient would not do: a solve for another shift gives true vectors, but the wrong ones.
    """
    pencil, run, quotients, check, tol = outcome
    distances, mismatch = outcome.offsets, jnp.abs(quotients - outcome.estimates)
    if given_shift is not None:  # a shift that has moved away from a pair must not excuse it
        from_given = jnp.abs(outcome.estimates - given_shift / pencil.size)
        distances = jnp.where(run.attempts > 1, jnp.minimum(distances, from_given), distances)
    relative = jnp.maximum(_LOOSE_SOLVE * tol * outcome.is_loose, tolerances.eigenpair(tol.dtype))

    if run.shift is None:
        largest = jnp.nanmax(jnp.abs(outcome.others), initial=1)
        floor = check.rounding + _OF_LARGEST * outcome.eps * largest
        # A zero inherits the residuals of the pairs locked before it, which its gap makes harmless.
        floor += tol * jnp.minimum(outcome.gaps, largest)
    else:
        floor = tolerances.SOLVE_ERROR / tolerances.ROW_NOISE * check.rounding
        # Far from the shift, an estimate has the rounding errors of the largest Ritz value.
        dwarfing = jnp.nanmax(jnp.abs(run.found.other_values), initial=0) / jnp.abs(
            run.found.values
        )
        errors = jnp.fmin(
            outcome.eps * dwarfing * outcome.offsets, outcome.gaps / _UNSEEN_NEIGHBOUR
        )
        mismatch = jnp.maximum(mismatch - errors, 0)
    return check.excess + mismatch <= relative * distances + floor


def _is_mixed_with_neighbours(outcome: Outcome) -> Array:
    pencil, run, quotients, check, tol = outcome
    growth = _OF_PRODUCTS if run.shift is None else tolerances.SOLVE_ERROR
    unavoidable = growth * (check.noise + outcome.eps * pencil.typical_stiffness)
    share = tolerances.VISIBLE_MIXING * tol
    if run.shift is None:
        unavoidable = jnp.maximum(unavoidable, _OF_STIFFEST * outcome.eps * pencil.stiffest)
        share /= _UNSEEN_NEIGHBOUR
    allowed = _OF_ITERATION * tol * outcome.offsets + unavoidable
    return is_blurred(quotients, outcome.others, check, allowed, share)


def _best_values(outcome: Outcome, inverse: Operator) -> _Values:
    """The quotients, unless a factor in double precision has made the estimates better."""
    _, run, quotients, check, tol = outcome
    eps, offsets = outcome.eps, outcome.offsets
    if run.shift is None:  # a residual moves the quotient by its square over the gap
        gaps = jnp.maximum(jnp.maximum(jnp.abs(quotients), outcome.gaps), check.excess + eps**2)
        return _Values(
            quotients, check.noise + check.excess**2 / gaps, check.rounding + check.excess
        )
    gain = factor_precision(inverse, tol.dtype) / eps
    if gain >= 1:
        return _Values(quotients, check.noise, check.rounding)

    # Such a factor resolves each value relative to its distance from the shift.
    few_eps = tolerances.ROW_NOISE * eps
    is_better = few_eps * offsets < check.noise
    values = jnp.where(is_better, outcome.estimates, quotients)
    noise = jnp.where(is_better, gain * check.noise + eps * offsets, check.noise)
    # Even so, a cluster that rounding A could have split is a tie if it stands far apart.
    apart = eps**0.5 * clearances(values, outcome.others, check.rounding)
    resolved = gain * check.rounding + few_eps * jnp.abs(values)
    return _Values(values, noise, jnp.maximum(jnp.minimum(check.rounding, apart), resolved))
