"""The minimum of a negative log-likelihood: Newton's method in a trust region, from several starts.

An objective is a static function of θ and a pytree, so that a batch can drop finished members. It
returns its value, and a pytree whose slopes are wanted at the minimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import diagonal, hermitian_part, nan_unless
from jax_bqr._backend import lapack, sharding
from jax_bqr._backend.batching import repeat_per_member
from jax_bqr._backend.loops import select
from jax_bqr._backend.precision import full_precision

Objective = Callable[[Array, Any], tuple[Array, Any]]

_MOST_STEPS = 100
_MOST_VALLEYS = 3
# With this curvature on every axis the data is too plentiful for a second minimum.
_DECISIVE_CURVATURE = 30.0
_SLACK = 0.05
_NEAR_ZERO = 0.1


class Minimum(NamedTuple):
    theta: Array
    converged: Array
    iterations: Array
    flat: Array  # along some axis
    slack: Array  # the direction of least curvature if there is hardly any, and else zero
    sensitivity: Any  # of the objective's pytree, to one standard error along each other axis


class _Model(NamedTuple):
    """The objective near θ, along the principal axes of its Hessian."""

    theta: Array
    value: Any
    axes: Any  # a step of one along any of them is a long one
    slopes: Any
    curvatures: Any
    extra_slopes: Any  # in θ

    def best_step(self, radius: Array | float) -> tuple[Array, Array]:
        """The step within ±`radius` on each axis, and the gain that each part of it promises."""
        newton = jnp.clip(
            -self.slopes / jnp.where(self.curvatures > 0, self.curvatures, 1), -radius, radius
        )
        step = jnp.where(self.curvatures > 0, newton, jnp.where(self.slopes > 0, -radius, radius))
        return step, -step * (self.slopes + self.curvatures * step / 2)


class _Run(NamedTuple):
    model: _Model
    step: Any
    promised: Any
    radius: Any
    converged: Any
    steps: Any


class _Search(NamedTuple):
    run: _Run
    best: _Run
    start: Any
    iterations: Any
    finished: Any


def derivatives(
    objective: Objective, theta: Array, problem: Any
) -> tuple[Array, Array, Array, Any]:
    """The value, the gradient, the Hessian, and the pytree's slopes along a last axis."""
    if len(theta) == 1:  # forward mode then keeps nothing in memory

        def slope(theta: Array) -> Any:
            ones = jnp.ones_like(theta)
            (value, extra), (first, _) = jax.jvp(lambda t: objective(t, problem), (theta,), (ones,))
            return value, first, extra

        (value, first, _), (_, second, extra) = jax.jvp(slope, (theta,), (jnp.ones_like(theta),))
        return value, first[None], second[None, None], jax.tree.map(lambda x: x[..., None], extra)

    def gradient(theta: Array) -> Any:
        (value, extra), g = jax.value_and_grad(objective, has_aux=True)(theta, problem)
        return (g, extra), (value, g)

    (H, extra), (value, g) = jax.jacfwd(gradient, has_aux=True)(theta)
    return value, g, hermitian_part(H), extra


def principal_axes(theta: Array, H: Array, rows: int) -> tuple[Array, Array]:
    units = jnp.minimum(jnp.maximum(jnp.abs(theta), 1), jnp.sqrt(rows / jnp.abs(diagonal(H))))
    H = units[:, None] * H * units
    curvatures, axes = (H[0], jnp.ones_like(H)) if len(H) == 1 else lapack.eigh(H)
    return units[:, None] * axes, curvatures


def is_flat(curvatures: Array, rows: int) -> Array:
    return jnp.abs(curvatures) <= 4 * tolerances.flat_likelihood(curvatures.dtype, rows)


def valleys(grid: Array, values: Array, rows: int) -> tuple[Array, Array]:
    """Starts in the lowest local minima on an even grid, and how many of them there are."""
    theta, noise = grid[:, 0], tolerances.likelihood_noise(values.dtype, rows)
    values = jnp.where(jnp.isnan(values), jnp.inf, values + noise * jnp.abs(theta))  # breaks ties
    left, right = (
        jnp.pad(v, at, constant_values=jnp.inf)
        for v, at in ((values[:-1], (1, 0)), (values[1:], (0, 1)))
    )
    bend = left + right - 2 * values
    has_vertex = (bend > noise) & (bend < jnp.inf)
    theta += jnp.where(has_vertex, (theta[1] - theta[0]) * (left - right) / (2 * bend), 0)
    depths = jnp.where((values < left) & (values <= right), values, jnp.inf)
    count, starts = (depths < jnp.inf).sum(dtype=np.int32), []
    for _ in range(_MOST_VALLEYS):
        is_lowest = np.arange(len(theta)) == jnp.argmin(depths)
        starts.append(jnp.where(is_lowest, theta, 0).sum())
        depths = jnp.where(is_lowest, jnp.inf, depths)
    return sharding.stack(starts)[:, None], jnp.clip(count, 1, _MOST_VALLEYS)


def _newton_step(objective: Objective, rows: int, last: _Run, problem: Any) -> _Run:
    real = last.step.dtype
    noise, flat = tolerances.likelihood_noise(real, rows), tolerances.flat_likelihood(real, rows)
    change = last.model.axes @ last.step
    theta = last.model.theta + change
    value, g, H, extra_slopes = derivatives(objective, theta, problem)
    axes, curvatures = principal_axes(theta, H, rows)
    trial = _Model(theta, value, axes, g @ axes, curvatures, extra_slopes)

    # A gain that is lost in the rounding errors of the values still shows in the slopes.
    gain, by_slopes = last.model.value - value, -(last.model.slopes @ last.step + g @ change) / 2
    lost = noise * (1 + jnp.abs(value) / rows) + tolerances.small_gain(real)
    gain = jnp.where(jnp.maximum(jnp.abs(gain), last.promised) <= lost, by_slopes, gain)
    accepted = jnp.isfinite(value + g.sum() + H.sum()) & (gain >= last.promised / 1000)
    model = select(accepted, trial, last.model)
    good = accepted & (gain >= last.promised / 4)
    radius = jnp.where(good, jnp.minimum(2 * last.radius, 1), jnp.abs(last.step).max() / 4)

    slopes = jnp.abs(model.slopes)
    # Rounding errors must not drive steps along a ridge, since each of them would leave it.
    is_level = (slopes <= flat) & (
        is_flat(model.curvatures, rows) | (jnp.abs(model.curvatures) <= tolerances.small_gain(real))
    )
    settled = is_level | (model.best_step(1)[1] <= tolerances.likelihood_gain(real) / 2)
    # Beside a curved ridge, a slope across it passes for a curvature along it.
    least = jnp.abs(model.curvatures).min()
    is_clear = slopes.max() <= jnp.maximum(flat, least * tolerances.eps(real) ** 0.25)
    step, gains = (jnp.where(is_level, 0, part) for part in model.best_step(radius))
    converged = settled.all() & (is_clear | ~accepted) & jnp.isfinite(model.value)
    return _Run(model, step, gains.sum(), radius, converged, last.steps + 1)


def minimize(
    objective: Objective,
    rows: int,
    starts: Array,
    count: Array | None,
    problem: Any,
    rivals_at_zero: bool,
) -> Minimum:
    """From the first `count` starts, or else from each until the data is decisive.

    With `rivals_at_zero`, only a minimum where some θ is zero needs a further start.
    `rows` counts the terms of the objective. NaN if that is not finite at the first start.
    """
    real, p = starts.dtype, starts.shape[1]
    noise = tolerances.likelihood_noise(real, rows)
    kinds = jax.eval_shape(objective, starts[0], problem)[1]

    def fresh(theta: Array) -> _Run:
        none, one = np.zeros(p, real), np.ones((), real)
        extra = jax.tree.map(lambda x: np.zeros((*x.shape, p), x.dtype), kinds)
        unknown = _Model(theta, one * np.inf, np.eye(p, dtype=real), none, none, extra)
        return _Run(
            unknown, none, one * 0, one / (1 if count is None else 4), np.False_, np.int32(-1)
        )

    @full_precision
    def advance(last: _Search, problem: Any, starts: Array, count: Any) -> _Search:
        run = _newton_step(objective, rows, last.run, problem)
        ended = run.converged | (run.radius < tolerances.eps(real)) | (run.steps >= _MOST_STEPS)
        iterations = last.iterations + (run.steps > 0)
        if len(starts) == 1:
            return _Search(run, run, last.start, iterations, ended)
        margin = jnp.where(run.converged & ~last.best.converged, noise, -noise)
        better = (last.start == 0) | (run.model.value < last.best.model.value + margin)
        best, start = select(ended & better, run, last.best), last.start + ended
        if count is None:
            decisive = best.model.curvatures.min() >= _DECISIVE_CURVATURE
            decisive |= rivals_at_zero & (jnp.abs(best.model.theta).min() > _NEAR_ZERO)
            decisive &= best.converged
            count = jnp.where(decisive | ~jnp.isfinite(best.model.value), 0, len(starts))
        run = select(ended, fresh(indexing.pick(starts, jnp.minimum(start, len(starts) - 1))), run)
        return _Search(run, best, start, iterations, ended & (start >= count))

    first = fresh(sharding.vary_with(starts[0], problem))
    search = _Search(first, first, np.int32(0), np.int32(0), np.False_)
    search = repeat_per_member(lambda s: ~s.finished, advance, search, problem, starts, count)

    # The last Newton step is too short to need checking.
    end, model = search.best, search.best.model
    is_short = end.converged & (jnp.abs(end.step) < tolerances.likelihood_gain(real) ** 0.25)
    theta = nan_unless(jnp.isfinite(model.value), model.theta + model.axes @ (is_short * end.step))
    flat = is_flat(model.curvatures, rows)
    errors = model.axes * jnp.where(flat | (model.curvatures < 0), 0, lax.rsqrt(model.curvatures))
    sensitivity = jax.tree.map(lambda slopes: slopes @ errors, model.extra_slopes)
    slack = model.axes[:, 0] / jnp.linalg.norm(model.axes[:, 0]) * (model.curvatures[0] < _SLACK)
    return Minimum(theta, end.converged, search.iterations, flat.any(), slack, sensitivity)
