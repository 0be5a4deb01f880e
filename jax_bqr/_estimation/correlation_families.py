"""The parameters of `AR1`, `CompoundSymmetry` and `ARMA`, for the search."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._covariances.arma import ARMA
from jax_bqr._covariances.autoregressive import AR1, Links, in_steps
from jax_bqr._covariances.compound_symmetry import CompoundSymmetry
from jax_bqr._covariances.covariance import Whitening, sum_of_logs
from jax_bqr._covariances.groups import Groups
from jax_bqr._estimation.family import Family, Strategy
from jax_bqr._inputs.checks import as_scalar

# θ for the first AR and MA terms: inside, with the MA root near the unit circle, and with both.
_CANCELLING_STARTS = ((1.5, 1.0), (1.2, 3.0), (4.5, 3.5))
_HIGHEST_START = 2.0


class _Linked(AR1):
    """For one mask, so that a search sorts the rows once. Lags are in units of the shortest."""

    _fields = (*AR1._fields, "links")
    links: Links

    def _links(self, keep: Any) -> Links:
        return self.links


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AR1Family(Family):
    """On a regular grid of times, with or without gaps, the correlation at one step is tanh θ.

    Otherwise that at the shortest lag is tanh²θ, so that zero is an ordinary point.
    """

    strategy = Strategy(is_grid=True)
    model: AR1
    linked: _Linked
    starts: Array
    shortest: Any
    is_regular: Any
    may_be_negative: Any

    @classmethod
    def of(cls, model: AR1, keep: Any, real: Any) -> "AR1Family":
        rho, links = as_scalar(lax.stop_gradient(model.rho), "rho"), model._links(keep)
        shortest: Any = np.ones((), real)
        is_regular: Any = np.True_
        typical, signed = shortest, is_regular
        if model.times is not None:
            lags, linked = links.lags.astype(real), links.linked
            fixed = lax.stop_gradient(lags)
            shortest = jnp.where(linked.any(), jnp.where(linked, fixed, jnp.inf).min(), 1)
            steps, is_regular = in_steps(jnp.where(linked, fixed, shortest), shortest)
            typical = jnp.exp(sum_of_logs(steps) / jnp.maximum(linked.sum(), 1).astype(real))
            # A negative start asks for negative values on whole lags that have no common step.
            signed = is_regular | ((rho < 0) & (links.lags % 1 == 0).all())
            exact = jnp.where(is_regular, steps + (lags - fixed) / shortest, lags / shortest)
            links = links._replace(lags=jnp.where(linked, exact, 1))
        # At the grid's end a correlation lasts for some tens of typical lags.
        high = (np if model.times is None else jnp).log(120 * typical) / 2
        low = -high if model.times is None else jnp.where(signed, -high, high / 16)
        starts = (low + (high - low) * np.linspace(0, 1, 10, dtype=real))[:, None].astype(real)
        leaves = (getattr(model, name) for name in AR1._fields)
        return cls(
            model, _Linked._unflatten(None, (*leaves, links)), starts, shortest, is_regular, signed
        )

    def _at(self, theta: Array) -> _Linked:
        eps = tolerances.eps(theta.dtype)
        rho = jnp.tanh(theta[0]) * (1 - eps)
        if self.model.times is None:
            return self.linked._with(rho=rho)
        logarithm = -2 * jnp.log1p(2 / jnp.expm1(2 * jnp.sqrt(theta[0] ** 2 + eps**2)))
        squared = jnp.where(self.may_be_negative & (theta[0] < 0), -1, 1) * jnp.exp(logarithm)
        return self.linked._with(
            rho=jnp.where(self.is_regular, rho, squared),
            _log_rho=jnp.where(self.is_regular, 0, logarithm),
            _step=jnp.where(self.is_regular, 1, 1 / self.shortest),
        )

    def whitening(self, theta: Array, keep: Any, dtype: Any) -> Whitening:
        return self._at(theta)._whitening(keep, dtype)

    def estimate(self, theta: Array) -> tuple[Any, Any]:
        at_step = self._at(theta)
        if self.model.times is None:
            return at_step.rho, self.model._with(rho=at_step.rho)
        logarithm, info = at_step._logarithm(at_step.rho)[0] / self.shortest, jnp.finfo(theta.dtype)
        size = jnp.exp(logarithm)
        rho = jnp.where(at_step.rho < 0, -jnp.maximum(size, info.tiny), size * (at_step.rho != 0))
        rho = jnp.where(self.shortest == 1, at_step.rho, rho)
        # Where `rho` has the digits, it alone counts.
        suffices = (at_step.rho == 0) | ((size > info.eps) & (size < 0.99))
        step = jnp.where(self.is_regular & (rho < 0), self.shortest, 1)
        return rho, self.model._with(
            rho=rho, _log_rho=jnp.where(suffices, 0, logarithm), _step=step
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SymmetryFamily(Family):
    """e^θ is the ratio of the two eigenvalues of the largest group's correlation matrix."""

    strategy = Strategy(is_grid=True)
    model: CompoundSymmetry
    size: Array

    @classmethod
    def of(cls, model: CompoundSymmetry, keep: Any, real: Any) -> "SymmetryFamily":
        sizes = Groups.of(model.groups, keep.size).sizes(keep)
        return cls(model, sizes.max(initial=2).astype(real))

    @property
    def starts(self) -> Any:  # type: ignore[override]
        return np.linspace(-3, 6, 10, dtype=self.size.dtype)[:, None]

    def whitening(self, theta: Array, keep: Any, dtype: Any) -> Whitening:
        """1 − ρ is computed apart, since a ρ near one does not hold its digits."""
        total = jnp.exp(theta[0]) + self.size - 1
        return self.model._at(jnp.expm1(theta[0]) / total, self.size / total, keep, dtype)

    def estimate(self, theta: Array) -> tuple[Any, Any]:
        rho = jnp.expm1(theta[0]) / (jnp.exp(theta[0]) + self.size - 1)
        return rho, self.model._with(rho=rho)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ARMAFamily(Family):
    """The partial autocorrelations are tanh θ, a little inside ±1, where the filter has digits."""

    model: ARMA
    starts: Array

    @classmethod
    def of(cls, model: ARMA, keep: Any, real: Any) -> "ARMAFamily":
        ar, ma = lax.stop_gradient(model._coefficients(real))
        if not len(ar) + len(ma):
            raise ValueError("This ARMA has nothing to estimate. Pass zeros: ARMA([0.0], [0.0]).")
        given = jnp.arctanh(jnp.concatenate([_to_partial(ar), _to_partial(-ma)]))
        starts = [jnp.clip(jnp.nan_to_num(given), -_HIGHEST_START, _HIGHEST_START)]
        if len(ma):  # other maxima lie where a root of each part nearly cancels
            for first_ar, first_ma in _CANCELLING_STARTS:
                start = np.r_[first_ar * np.eye(1, len(ar))[0], first_ma * np.eye(1, len(ma))[0]]
                starts += [jnp.asarray(sign * start, real) for sign in (1, -1)]
        return cls(model, jnp.stack(starts))

    def whitening(self, theta: Array, keep: Any, dtype: Any) -> Whitening:
        covariance: ARMA = self.estimate(theta)[1]
        return covariance._whitening(keep, dtype)

    def estimate(self, theta: Array) -> tuple[Any, Any]:
        partial = jnp.tanh(theta) * (1 - math.sqrt(tolerances.eps(theta.dtype)))
        ar, ma = map(_from_partial, jnp.split(partial, [len(self.model.ar)]))
        return {"ar": ar, "ma": -ma}, self.model._with(ar=ar, ma=-ma)


def _from_partial(partial: Array) -> Array:
    """The Durbin–Levinson recursion, which maps (−1, 1)ᵖ onto the stationary processes."""
    coefficients = partial[:0]
    for j in range(len(partial)):
        coefficients = jnp.append(coefficients - partial[j] * coefficients[::-1], partial[j])
    return coefficients


def _to_partial(coefficients: Array) -> Array:
    partial = coefficients[:0]
    while len(coefficients):
        last, rest = coefficients[-1], coefficients[:-1]
        partial = jnp.append(last, partial)
        coefficients = (rest + last * rest[::-1]) / (1 - last**2)
    return partial
