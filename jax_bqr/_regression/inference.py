"""Estimates, standard errors and tests for linear combinations of one fit's coefficients.

The methods of the results of `gls` and `fit_covariance` call it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import (
    abs2,
    adjoint,
    column_norms,
    diagonal,
    nan_unless,
    nonzero,
    on_diagonal,
    safe_sqrt,
)
from jax_bqr._algebra.triangular import cholesky, upper_inverse
from jax_bqr._covariances.causes import Cause
from jax_bqr._least_squares.origin import Origin
from jax_bqr._least_squares.problem import Design
from jax_bqr._least_squares.solve import solve
from jax_bqr._operators.operator import Identity
from jax_bqr._regression.distributions import log_f_tail

# The rounding error assigned to an exact fit. It exceeds every variance, so all tests are NaN.
EXACT = 1e12


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HypothesisTest:
    """The result of `GLSResult.test`.

    Attributes:
        estimate: C·coef.
        stderr: Its standard errors.
        statistic: t for one restriction given as a vector, and F for a matrix of them.
        pvalue: Two-sided for t.
        df: The degrees of freedom of t, or of F's denominator.
        log_pvalue: The natural logarithm of `pvalue`, which does not underflow.
    """

    estimate: Array
    stderr: Array
    statistic: Array
    pvalue: Array
    df: Array | None = None
    log_pvalue: Array | None = None

    @classmethod
    def _of(
        cls, each: "Prediction", statistic: Array, F: Array, count: Any, df: Array
    ) -> "HypothesisTest":
        logarithm = log_f_tail(F, count, df)
        return cls(each.mean, each.stderr, statistic, jnp.exp(logarithm), df, logarithm)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prediction:
    """The result of `GLSResult.predict`: X_new·coef, and its standard errors."""

    mean: Array
    stderr: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sampling:
    """A solution x about `origin`, with covariance factor·core·factorᴴ.

    Forming that product would square the condition of X. A `core` of None is the identity.
    """

    x: Array
    factor: Array
    core: Array | None
    null: Array
    origin: Origin | None
    estimable: Array
    df: Array  # infinite if the scale is known
    cov_type: str = dataclasses.field(metadata={"static": True})
    noise: Array | None = None  # (k,): rounding errors in the roots of the core's diagonal
    resolved: Array | None = None  # (k,): whether each robust error exceeds those
    cause: Array | None = None  # a `Cause`, if the fit is NaN

    def __setstate__(self, state: dict[str, Any]) -> None:
        indefinite = state.pop("indefinite", None)  # the only cause that version 0.3 stored
        vars(self).update(state)
        if indefinite is not None:
            vars(self)["cause"] = np.where(indefinite, Cause.K, Cause.NONE).astype(np.int32)

    @property
    def coef_factor(self) -> Any:
        """`factor`, for the coefficients of the data as given."""
        if self.origin is None:
            return self.factor
        shift = (self.origin.offsets[..., None] * self.factor).sum(axis=-2, keepdims=True)
        return self.factor - self.origin.unit[..., None] * shift


class Combinations(NamedTuple):
    """The rows of C, for coefficients about the origin, and what the origin adds to C·x."""

    rows: Array
    constant: Array


def deviations(loadings: Array, core: Array | None) -> Array:
    """The square roots of the diagonal of loadings·core·loadingsᴴ."""
    norms = column_norms(loadings.T)
    if core is None:
        return norms
    unit = loadings / nonzero(norms)[:, None]
    return norms * safe_sqrt(jnp.abs((unit @ core * unit.conj()).sum(axis=1)))


def is_resolved(loadings: Array, core: Array | None, noise: Array | None) -> Any:
    """Whether those deviations are more than rounding errors."""
    if noise is None:
        return np.ones(len(loadings), bool)
    if core is None:
        return jnp.broadcast_to((noise[:1] < EXACT / 2).all(), len(loadings))
    unit = loadings / nonzero(column_norms(loadings.T))[:, None]
    floor = abs2(unit) @ noise**2
    terms = (jnp.abs(unit) @ jnp.abs(core) * jnp.abs(unit)).sum(axis=1)
    floor += tolerances.SUM_ERROR * tolerances.eps(core.dtype) * terms
    return (unit @ core * unit.conj()).real.sum(axis=1) > floor


def predict(sampling: Sampling, C: Combinations) -> Prediction:
    """NaN for a row that the null space of X moves."""
    estimable = _cancels(C.rows, sampling.null).all(axis=1)
    stderr = deviations(C.rows @ sampling.factor, sampling.core)
    return Prediction(*nan_unless(estimable, (C.rows @ sampling.x + C.constant, stderr)))


def t_test(sampling: Sampling, C: Combinations, value: Array, df: Array) -> HypothesisTest:
    one = jax.tree.map(lambda x: x[0], predict(sampling, C))
    resolved = is_resolved(C.rows @ sampling.factor, sampling.core, sampling.noise)[0]
    statistic = nan_unless(resolved, (one.mean - value) / one.stderr)
    return HypothesisTest._of(one, statistic, statistic**2, 1, df)


def f_test(sampling: Sampling, C: Combinations, value: Array, df: Array) -> HypothesisTest:
    """Redundant restrictions count once. Contradictory ones give NaN."""
    each = predict(sampling, C)
    A = adjoint(C.rows @ sampling.factor)
    basis = solve(A[:, :1], Design(A, Identity(), None))
    standardized = adjoint(basis.Z) @ (each.mean - value)
    valid = _cancels(jnp.broadcast_to(value, each.mean.shape)[None], basis.null).all()
    U = A @ basis.Z
    valid &= (is_resolved(adjoint(U), sampling.core, sampling.noise) | basis.dependent).all()
    if sampling.core is not None:
        variance = adjoint(U) @ sampling.core @ U
        R = cholesky(variance + (on_diagonal(variance) & basis.dependent))
        valid &= (abs2(diagonal(R)) > tolerances.same_value(R.dtype) * diagonal(variance)).all()
        standardized = adjoint(upper_inverse(R)) @ standardized
    restrictions = (~basis.dependent).sum()
    statistic = nan_unless(valid, abs2(standardized).sum() / restrictions)
    return HypothesisTest._of(each, statistic, statistic, restrictions, df)


def _cancels(A: Array, N: Array) -> Array:
    """Where AN is zero but for rounding errors."""
    return jnp.abs(A @ N) <= tolerances.same_value(N.dtype) * (jnp.abs(A) @ jnp.abs(N))
