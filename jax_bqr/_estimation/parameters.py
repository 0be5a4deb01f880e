"""Covariances as functions of a free vector θ, scaled so that a step of one is a long one."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import adjoint, diagonal, identity_like
from jax_bqr._algebra.triangular import cholesky, upper_inverse
from jax_bqr._backend.sums import inner, sum_rows
from jax_bqr._covariances.autoregressive import AR1
from jax_bqr._covariances.covariance import Covariance, on_kept, per_row
from jax_bqr._covariances.groups import Groups
from jax_bqr._covariances.low_rank import CompoundSymmetry, RandomIntercept
from jax_bqr._covariances.random_effects import RandomEffects
from jax_bqr._inputs.checks import as_scalar
from jax_bqr._operators.program import Program, sealed

# A start is moved into this range of θ, beyond which the likelihood is too flat to search.
_LOWEST_START, _HIGHEST_START = -1.0, 4.0


class Family(Protocol):
    """A pytree. `start` is where the search begins."""

    @property
    def start(self) -> Array: ...

    def at(self, theta: Array) -> tuple[Any, Covariance | Array]:
        """The parameters as the user knows them, and their covariance."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Autocorrelation:
    """ρ = tanh θ if `signed`. Otherwise e^θ is the correlation's time scale, in typical lags."""

    start: Array
    model: AR1
    signed: Array
    lag: Array

    @classmethod
    def of(cls, model: AR1, keep: Any, real: Any) -> "_Autocorrelation":
        rho = as_scalar(lax.stop_gradient(model.rho), "rho").astype(real)
        signed, lag = jnp.array(True), jnp.ones((), real)
        if model.times is not None:
            linked, _, lags = lax.stop_gradient(model)._links(keep)
            signed = (lags % 1 == 0).all() & ((linked & (lags == 1)).any() | (rho < 0))
            lag = jnp.exp(
                sum_rows(jnp.log(lags.astype(real))) / jnp.maximum(linked.sum(), 1).astype(real)
            )
        decay = -jnp.log(-lag * jnp.log(jnp.clip(rho, 0, 1)))
        highest = jnp.where(signed, _HIGHEST_START / 2, _HIGHEST_START)
        start = jnp.where(
            signed, jnp.arctanh(jnp.clip(rho, -1, 1)), jnp.where(rho >= 1, highest, decay)
        )
        return cls(
            jnp.clip(start, jnp.where(signed, -highest, _LOWEST_START), highest)[None],
            model,
            signed,
            lag,
        )

    def at(self, theta: Array) -> tuple[Any, Covariance]:
        rate = jnp.exp(-theta[0]) / self.lag
        # Past an underflow the likelihood would look flat, though it is not.
        decayed = jnp.where(
            rate < -math.log(jnp.finfo(theta.dtype).tiny) / 2, jnp.exp(-rate), jnp.nan
        )
        rho = jnp.where(self.signed, jnp.tanh(theta[0]), decayed) * (
            1 - tolerances.eps(theta.dtype)
        )
        return rho, self.model._with(rho=rho)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Exchangeable:
    """e^θ is the ratio of the two eigenvalues of the largest group's correlation matrix."""

    start: Array
    model: CompoundSymmetry
    size: Array

    @classmethod
    def of(cls, model: CompoundSymmetry, keep: Any, real: Any) -> "_Exchangeable":
        size = jnp.maximum(Groups.of(model.groups, keep.size).sizes(keep).max(), 2).astype(real)
        rho = jnp.minimum(as_scalar(lax.stop_gradient(model.rho), "rho").astype(real), 1)
        start = jnp.log(jnp.maximum((1 + (size - 1) * rho) / (1 - rho), 0))
        return cls(
            jnp.clip(start, _LOWEST_START, _HIGHEST_START + jnp.log(size))[None], model, size
        )

    def at(self, theta: Array) -> tuple[Any, Covariance]:
        rho = jnp.expm1(theta[0]) / (jnp.exp(theta[0]) + self.size - 1)
        return rho, self.model._with(rho=rho)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Between:
    """between = (TL)(TL)ᵀ, where L = sinh θ is triangular and ZT is orthonormal in a mean group.

    A singular `between` is then an ordinary point, and not a limit.
    """

    start: Array
    model: RandomIntercept | RandomEffects
    T: Array

    @classmethod
    def of(cls, model: RandomIntercept | RandomEffects, keep: Any, real: Any) -> "_Between":
        fixed = lax.stop_gradient(model)
        if isinstance(fixed, RandomEffects):
            fixed._check_shapes(keep.size)
            groups, between = fixed._grouping(), fixed.between
            A = fixed._within(keep, real).apply(on_kept(keep, fixed.Z).astype(real))
        else:
            groups, between = (
                Groups.of(fixed.groups, keep.size),
                as_scalar(fixed.between, "between")[None, None],
            )
            A = on_kept(keep, 1 / jnp.sqrt(per_row(fixed.variances, "variances", keep, real)))[
                :, None
            ]
        G = inner(A, A) / (groups.sizes(keep) > 0).sum().astype(real)
        ridge = tolerances.dependence(real, len(G), len(G)) * diagonal(G) + (diagonal(G) == 0)
        R = cholesky(G + identity_like(G) * ridge)
        L = adjoint(cholesky(R @ between.astype(real) @ R.T + identity_like(R) / 2))
        L = jnp.where(jnp.isnan(L) & jnp.isfinite(between).all(), identity_like(L), L)
        start = jnp.clip(jnp.arcsinh(L[np.tril_indices(len(L))]), -_HIGHEST_START, _HIGHEST_START)
        return cls(start, model, upper_inverse(R))

    def at(self, theta: Array) -> tuple[Any, Covariance]:
        slots = np.zeros(self.T.shape, int)
        slots[np.tril_indices(len(slots))] = np.arange(len(theta))
        root = self.T @ jnp.tril(jnp.sinh(theta)[slots])
        between = (root @ root.T).reshape(self.model.between.shape)
        return between, self.model._with(between=between)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserFamily:
    """A traced function of θ, which holds the leaves of the user's parameters end to end."""

    start: Array
    operands: tuple[Array, ...]
    program: Program
    derivatives: Program | None  # only to tell custom rules apart in the cache
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[[Array], tuple[Any, Any]], start: Array) -> "UserFamily":
        closed, result = jax.make_jaxpr(lambda theta: function(theta), return_shape=True)(start)
        jaxpr = closed.jaxpr
        program = Program.of(
            sealed(jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars]))
        )
        operands, derivatives = tuple(map(jnp.array, closed.consts)), None
        if program.rules:
            pushforward = jax.make_jaxpr(
                lambda theta, *rest: jax.jvp(lambda t: program(*rest, t), (theta,), (theta,))
            )
            derivatives = Program.of(sealed(pushforward(start, *operands)))
        return cls(start, operands, program, derivatives, jax.tree.structure(result))

    def at(self, theta: Array) -> tuple[Any, Covariance | Array]:
        result: tuple[Any, Any] = self.structure.unflatten(self.program(*self.operands, theta))
        return result


def family_of(model: Covariance | UserFamily, keep: Any, real: Any) -> Family:
    match model:
        case UserFamily():
            return model
        case AR1():
            return _Autocorrelation.of(model, keep, real)
        case CompoundSymmetry():
            return _Exchangeable.of(model, keep, real)
        case RandomIntercept() | RandomEffects():
            return _Between.of(model, keep, real)
    raise TypeError(
        f"A {type(model).__name__} has no rho or between to estimate. Pass a function from "
        "parameters to the covariance, and their start."
    )
