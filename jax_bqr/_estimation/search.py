"""The minimum of a negative log-likelihood: Newton's method in a trust region.

An objective is a static function of θ and a pytree, so that a batch can drop finished members.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import diagonal, hermitian_part, nan_unless
from jax_bqr._backend import lapack, sharding
from jax_bqr._backend.batching import repeat_per_member
from jax_bqr._backend.linear import sparse_jvp, unchanged
from jax_bqr._backend.precision import full_precision

Objective = Callable[[Array, Any], Array]

_MOST_STEPS = 100


class Minimum(NamedTuple):
    theta: Array
    converged: Array
    iterations: Array


class _Model(NamedTuple):
    """The objective near θ, along the principal axes of its Hessian."""

    theta: Array
    value: Any
    axes: Any  # a step of one along any of them is a long one
    slopes: Any
    curvatures: Any

    def best_step(self, radius: Array | float) -> tuple[Array, Array]:
        """The step within ±`radius` on each axis, and the gain that each part of it promises."""
        newton = jnp.clip(
            -self.slopes / jnp.where(self.curvatures > 0, self.curvatures, 1), -radius, radius
        )
        step = jnp.where(self.curvatures > 0, newton, jnp.where(self.slopes > 0, -radius, radius))
        return step, -step * (self.slopes + self.curvatures * step / 2)


class _State(NamedTuple):
    model: _Model
    step: Any
    promised: Any
    radius: Any
    converged: Any
    iterations: Any


def _derivatives(objective: Objective, theta: Array, problem: Any) -> tuple[Array, Array, Array]:
    if len(theta) == 1:  # forward mode then keeps nothing in memory

        def slope(theta: Array) -> Any:
            return jax.jvp(
                lambda theta: objective(theta, problem), (theta,), (jnp.ones_like(theta),)
            )

        (value, first), (_, second) = jax.jvp(slope, (theta,), (jnp.ones_like(theta),))
        return value, first[None], second[None, None]

    def gradient(theta: Array) -> Any:
        both = jax.value_and_grad(objective)(theta, problem)
        return both[1], both

    H, (value, g) = jax.jacfwd(gradient, has_aux=True)(theta)
    return value, g, hermitian_part(H)


def _principal_axes(theta: Array, H: Array, rows: int) -> tuple[Array, Array]:
    units = jnp.minimum(jnp.maximum(jnp.abs(theta), 1), jnp.sqrt(rows / jnp.abs(diagonal(H))))
    H = units[:, None] * H * units
    curvatures, axes = (H[0], jnp.ones_like(H)) if len(H) == 1 else lapack.eigh(H)
    return units[:, None] * axes, curvatures


def _search(objective: Objective, rows: int, start: Array, problem: Any) -> Minimum:
    real = start.dtype
    noise, tolerance = tolerances.likelihood_noise(real, rows), tolerances.likelihood_gain(real)

    def is_flat(model: _Model) -> Array:
        return jnp.abs(model.slopes) + jnp.abs(model.curvatures) <= noise

    @full_precision
    def advance(last: _State, problem: Any) -> _State:
        change = last.model.axes @ last.step
        theta = last.model.theta + change
        value, g, H = _derivatives(objective, theta, problem)
        axes, curvatures = _principal_axes(theta, H, rows)
        trial = _Model(theta, value, axes, g @ axes, curvatures)

        # A gain that is lost in the rounding errors of the values still shows in the slopes.
        gain, by_slopes = (
            last.model.value - value,
            -(last.model.slopes @ last.step + g @ change) / 2,
        )
        gain = jnp.where(jnp.abs(gain) <= noise * (1 + jnp.abs(value) / rows), by_slopes, gain)
        accepted = jnp.isfinite(value + g.sum() + H.sum()) & (gain >= last.promised / 1000)
        model = jax.tree.map(functools.partial(jnp.where, accepted), trial, last.model)
        good = accepted & (gain >= last.promised / 4)
        radius = jnp.where(good, jnp.minimum(2 * last.radius, 1), jnp.abs(last.step).max() / 4)

        settled = is_flat(model) | (model.best_step(1)[1] <= tolerance / 2)
        step, gains = (jnp.where(is_flat(model), 0, part) for part in model.best_step(radius))
        converged = settled.all() & jnp.isfinite(model.value)
        return _State(model, step, gains.sum(), radius, converged, last.iterations + 1)

    def unfinished(state: _State) -> Array:
        stuck = (state.radius < tolerances.eps(real)) | (state.iterations >= _MOST_STEPS)
        return ~(state.converged | stuck)  # type: ignore[no-any-return]

    p, one = len(start), np.ones((), real)
    none = np.zeros(p, real)
    unknown = _Model(start, one * np.inf, np.eye(p, dtype=real), none, none)
    end = repeat_per_member(
        unfinished, advance, _State(unknown, none, one * 0, one, np.False_, np.int32(-1)), problem
    )
    # The last Newton step is too short to need checking.
    last_step = jnp.where(end.converged & (jnp.abs(end.step) < tolerance**0.25), end.step, 0)
    theta = end.model.theta + end.model.axes @ last_step
    return Minimum(nan_unless(jnp.isfinite(end.model.value), theta), end.converged, end.iterations)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@full_precision
def minimize(objective: Objective, rows: int, start: Array, problem: Any) -> Minimum:
    """`rows` counts the terms of the objective. NaN if that is not finite at the start."""
    return _search(objective, rows, sharding.vary_with(start, problem), problem)


@full_precision
def _minimize_jvp(objective: Objective, rows: int, primals: Any, tangents: Any) -> Any:
    """The gradient stays zero. Along an axis where the objective is flat, θ stays put."""
    end, problem = minimize(objective, rows, *primals), primals[1]
    tilt = sparse_jvp(
        lambda problem: jax.grad(objective)(end.theta, problem), (problem,), tangents[1:]
    )[1]
    d_theta = jnp.zeros_like(end.theta)
    if tilt is not None:
        H = _derivatives(objective, end.theta, problem)[2]
        axes, curvatures = _principal_axes(*lax.stop_gradient((end.theta, H)), rows)
        flat = jnp.abs(curvatures) <= tolerances.likelihood_noise(
            H.dtype, rows
        ) + 4 * tolerances.likelihood_gain(H.dtype)
        inverse = axes * jnp.where(flat, 0, 1 / curvatures) @ axes.T
        d_theta = -lax.custom_linear_solve(
            full_precision(lambda v: H @ v),
            tilt,
            full_precision(lambda _, v: inverse @ v),
            symmetric=True,
        )
    return end, unchanged(end)._replace(theta=d_theta)


minimize.defjvp(_minimize_jvp, symbolic_zeros=True)
