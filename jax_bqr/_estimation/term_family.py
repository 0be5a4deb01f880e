"""The variances of terms of random effects, for the search.

Each term has between = (TL)(TL)ᵀ, where ZT is orthonormal in a typical group, so that the units and
origins of Z play no part. L is triangular with sinh θ on its diagonal, so that a singular `between`
is an ordinary point.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import adjoint, diagonal, identity_like, on_diagonal
from jax_bqr._algebra.triangular import cholesky, upper_inverse
from jax_bqr._covariances.covariance import Whitening
from jax_bqr._covariances.factor import Factor, Terms
from jax_bqr._covariances.grouped import Grouped
from jax_bqr._covariances.nested import Term, per_group
from jax_bqr._covariances.route import Crossed
from jax_bqr._estimation import rotated
from jax_bqr._estimation.correlation_families import AR1Family
from jax_bqr._estimation.family import Columns, Family, Reduced, Strategy
from jax_bqr._estimation.term_data import Compressed, Uncompressed, betweens_at, rotated_rows
from jax_bqr._least_squares.refinement import exact_residual
from jax_bqr._least_squares.sweep import sweep

_HIGHEST_START = 4.0
# The diagonal of θ and the rest of it at further starts for correlated effects.
_CORRELATED_STARTS = ((0.2, 1.5), (0.2, -1.5), (1.5, 1.7), (1.5, -1.7))
# With unequal residual variances: fractions of the θ at which a term dwarfs the largest of them.
_HIGH_STARTS = (0.65, 1.0)


class _Scaling(NamedTuple):
    T: Array
    start: Array  # θ near the `between` that was given
    precisions: Array  # of each group's first effect, in these units

    @classmethod
    def of(cls, whitened: Term, between: Array) -> "_Scaling":
        A, between = lax.stop_gradient((whitened.Z, jnp.atleast_2d(between)))
        groups = whitened.groups
        precisions = groups.sums(A[:, 0] ** 2)
        if A.shape[1] == 1:
            unit = rotated.unit_of(precisions, (precisions > 0).sum().astype(A.dtype))
            start = jnp.arcsinh(jnp.sqrt(jnp.fmax(between[0].astype(A.dtype) * unit, 0) + 0.5))
            return cls(
                lax.rsqrt(unit)[None, None], jnp.minimum(start, _HIGHEST_START), precisions / unit
            )

        triangle = sweep(A, A.shape[1]).triangle
        live = (
            diagonal(triangle.R)
            > tolerances.dependence(A.dtype, *A.shape) * triangle.column_norms()
        )
        R = jnp.where(live[:, None] & live, triangle.R, on_diagonal(triangle.R))
        R /= jnp.sqrt(groups.used(A))
        L = adjoint(cholesky(R @ between.astype(A.dtype) @ R.T + identity_like(R) / 2))
        L = jnp.where(jnp.isnan(L), identity_like(L), L)
        L = jnp.where(on_diagonal(L), L, L * lax.rsqrt(1 + diagonal(L) ** 2))
        start = jnp.clip(jnp.arcsinh(L[np.tril_indices(len(L))]), -_HIGHEST_START, _HIGHEST_START)
        return cls(upper_inverse(R) * live, start, precisions / R[0, 0] ** 2)

    def columns(self, Z: Array) -> Array:
        """ZT, which cancels if Z is far from its origin."""
        return Z * self.T if len(self.T) == 1 else -exact_residual(jnp.zeros_like(Z), Z, self.T)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TermFamily(Family):
    """If the correlation within groups is estimated too, its parameter comes last in θ."""

    model: Grouped
    terms: Terms  # with the columns ZT
    scalings: list[_Scaling]
    serial: AR1Family | None
    # Whether all of θ is its own.
    is_whole: bool = dataclasses.field(default=True, metadata={"static": True})

    @classmethod
    def of(cls, model: Grouped, keep: Any, real: Any, serial: AR1Family | None) -> "TermFamily":
        within = model._within(keep, real)
        given = [part._term(keep, real) for part in model._parts]
        scalings = [
            _Scaling.of(term.with_columns(within.apply(term.Z)), part.between)
            for term, part in zip(given, model._parts, strict=True)
        ]
        terms = [t.with_columns(s.columns(t.Z)) for s, t in zip(scalings, given, strict=True)]
        return cls(model, Terms.of(terms, model._layout), scalings, serial)

    @property
    def _widths(self) -> list[int]:
        return [len(scaling.T) for scaling in self.scalings]

    @property
    def _on_diagonal(self) -> Any:
        return np.concatenate([np.equal(*np.tril_indices(r)) for r in self._widths])

    @property
    def _has_one_parameter(self) -> bool:
        return self._widths == [1] and self.serial is None and self.is_whole

    @property
    def strategy(self) -> Strategy:  # type: ignore[override]
        if self._has_one_parameter:
            return Strategy(is_grid=True)
        is_simple = (
            max(self._widths) == 1 and not jnp.ndim(self.model._variances) and not self.serial
        )
        variances = (*map(bool, self._on_diagonal), *[False] * bool(self.serial))
        return Strategy(by_differences=True, rivals_at_zero=is_simple, variances=variances)

    @property
    def starts(self) -> Any:  # type: ignore[override]
        real = self.scalings[0].T.dtype
        if self._has_one_parameter:
            return rotated.grid(real)
        on_it = self._on_diagonal
        starts: list[Any] = [jnp.concatenate([scaling.start for scaling in self.scalings])]
        # Each variance in turn is the largest.
        starts += [np.where(own, 2.5, 1.2 * on_it).astype(real) for own in np.diag(on_it)[on_it]]
        if not on_it.all():
            starts += [np.where(on_it, *pair).astype(real) for pair in _CORRELATED_STARTS]
        if jnp.ndim(self.model._variances):
            ends = [
                rotated.grid_length(s.precisions, None) / 2 + 0 * s.start for s in self.scalings
            ]
            starts += [on_it * part * jnp.concatenate(ends).astype(real) for part in _HIGH_STARTS]
        points = jnp.stack(starts)
        if self.serial is None:
            return points
        # A high correlation can stand in for an intercept, so each start is tried with both.
        low, high = jnp.maximum(self.serial.starts[0], 0.3), self.serial.starts[-3]
        both = (
            jnp.repeat(points, 2, axis=0),
            jnp.tile(jnp.stack([low, high]), (len(points), 1)),
        )
        return jnp.concatenate(both, axis=1)

    def among_others(self) -> "TermFamily":
        return dataclasses.replace(self, is_whole=False)

    def with_rows_divided(self, divisors: Array) -> "TermFamily":
        terms = tuple(term.with_columns(term.Z / divisors[:, None]) for term in self.terms.terms)
        return dataclasses.replace(self, terms=dataclasses.replace(self.terms, terms=terms))

    def grid_length(self, squares: Array | None) -> Array:
        return rotated.grid_length(self.scalings[0].precisions, squares)

    def _whitened(self, theta: Array | None, keep: Any, dtype: Any) -> tuple[Terms, Whitening]:
        if self.serial is None or theta is None:
            within = self.model._within(keep, dtype)
        else:
            within = self.serial.whitening(theta[-1:], keep, dtype)
        terms = tuple(term.with_columns(within.apply(term.Z)) for term in self.terms.terms)
        return dataclasses.replace(self.terms, terms=terms), within

    def _factor(self, theta: Array, keep: Any, dtype: Any) -> tuple[Factor, Whitening]:
        terms, within = self._whitened(theta, keep, dtype)
        return terms.factor(betweens_at(theta, self._widths)), within

    def whitening(self, theta: Array, keep: Any, dtype: Any) -> Whitening:
        factor, within = self._factor(theta, keep, dtype)
        return Whitening(lambda V: factor.whiten(within.apply(V)), within.logdet + factor.logdet)

    def reduce(self, columns: Columns) -> Reduced | None:
        if self.serial is not None:
            return None
        terms, within = self._whitened(None, columns.keep, columns.X.dtype)
        # The search differentiates in θ alone.
        terms = dataclasses.replace(terms, terms=tuple(Term(t.Z, t.groups) for t in terms.terms))
        if self._has_one_parameter:
            return rotated_rows(terms.terms[0], within, columns)
        kind = Compressed if terms.route is Crossed.QR else Uncompressed
        return kind.of(terms, within, columns)

    def estimate(self, theta: Array) -> tuple[Any, Any]:
        found = zip(self.model._parts, self.scalings, self._roots(theta), strict=True)
        parts = [part._with_root(scaling.T @ L) for part, scaling, L in found]
        params = self.model._like_terms([part.between for part in parts])
        covariance = self.model._with_parts(parts)
        if self.serial is None:
            return params, covariance
        rho, within = self.serial.estimate(theta[-1:])
        within = within._with(groups=covariance.within.groups)
        return {"between": params, "rho": rho}, covariance._with(within=within)

    def effects(self, theta: Array, residuals: Array, keep: Any) -> Any:
        factor, within = self._factor(theta, keep, residuals.dtype)
        found = zip(self.scalings, factor.effects(within.apply(residuals[:, None])), strict=True)
        return self.model._by_row([per_group(s.T, u) for s, u in found], keep)

    def on_boundary(self, theta: Array) -> Any:
        pivots = jnp.concatenate([diagonal(L) for L in self._roots(theta)])
        return jnp.abs(pivots).min() < tolerances.ZERO_DEVIATION

    def _roots(self, theta: Array) -> Sequence[Any]:
        return [between.root for between in betweens_at(theta, self._widths)]
