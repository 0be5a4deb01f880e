"""What `RandomIntercept`, `RandomEffects` and `VarianceComponents` share: terms, and one factor."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._backend import cpu
from jax_bqr._backend.reductions import any_true
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import Covariance, Whitening, by_variances, keeps_all
from jax_bqr._covariances.factor import Factor, Terms
from jax_bqr._covariances.layout import Layout
from jax_bqr._covariances.nested import Between


class Grouped(Covariance):
    """Σ = within + Σₜ Zₜ·betweenₜ·Zₜᵀ in the groups of each term t."""

    _fields: ClassVar[tuple[str, ...]] = ()
    _invalid_parameter = Cause.BETWEEN
    _takes_further_rows = True

    @property
    @abc.abstractmethod
    def _parts(self) -> Sequence[Any]:
        """Its `RandomIntercept` and `RandomEffects` terms, each with `_term` and `_between`."""

    def _like_terms(self, values: Sequence[Any]) -> Any:
        """One value for each term, in the structure that the user gave."""
        return values[0]

    def _with_parts(self, parts: Sequence[Any]) -> Any:
        return parts[0]

    @property
    def _layout(self) -> Layout | None:
        return None

    def _within(self, keep: Any, dtype: Any) -> Whitening:
        return by_variances(self._variances, self._variances_name, keep, dtype)

    def _whitened_terms(self, keep: Any, dtype: Any) -> tuple[Terms, Whitening]:
        within, real = self._within(keep, dtype), jnp.finfo(dtype).dtype
        terms = [part._term(keep, real) for part in self._parts]
        return Terms.of([t.with_columns(within.apply(t.Z)) for t in terms], self._layout), within

    def _factor(self, keep: Any, dtype: Any) -> tuple[Factor, Whitening]:
        terms, within = self._whitened_terms(keep, dtype)
        betweens: list[Between] = [part._between(jnp.finfo(dtype).dtype) for part in self._parts]
        return terms.factor(betweens), within

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        factor, within = self._factor(keep, dtype)
        return Whitening(lambda V: factor.whiten(within.apply(V)), within.logdet + factor.logdet)

    def _effects(self, residuals: Array, keep: Any) -> Any:
        factor, within = self._factor(keep, residuals.dtype)
        return self._by_row(factor.effects(within.apply(residuals[:, None])), keep)

    def _by_row(self, effects: Sequence[Array], keep: Any) -> Any:
        """From each term's (slots, r, 1). A row without a label has none."""
        found = []
        for part, by_group in zip(self._parts, effects, strict=True):
            groups = part._term(keep, by_group.real.dtype).groups
            rows = groups.spread(by_group[..., 0]) * (groups.codes >= 0)[:, None]
            found.append(rows if jnp.ndim(part.between) else rows[:, 0])
        return self._like_terms(found)

    def _faults(self, keep: Any, real: Any) -> list[tuple[Any, Cause]]:
        faults = super()._faults(keep, real)
        for part in self._parts:
            if part._static is not None:  # labels that replaced the counted ones may not be codes
                strays = (part.groups < 0) | (part.groups >= part._static)
                # For constant labels, XLA would work through a whole batch of masks as it compiles.
                strays = strays if keeps_all(keep) else cpu.computed_once(strays)
                faults.append((any_true(strays & keep), Cause.GROUPS))
            if hasattr(part, "Z"):
                faults.append((any_true(~jnp.isfinite(part._term(keep, real).Z)), Cause.Z))
        return faults
