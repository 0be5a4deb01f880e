"""The search of `likelihood.py`: Newton's method in a trust region, from several starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import nan_unless
from jax_bqr._backend import loops
from jax_bqr._backend.batching import repeat_per_member
from jax_bqr._backend.packing import packer
from jax_bqr._backend.precision import full_precision
from jax_bqr._estimation import quadratic
from jax_bqr._estimation.family import Strategy
from jax_bqr._estimation.quadratic import Objective, Quadratic

_MOST_STEPS = 100
_MOST_VALLEYS = 3
# With this curvature on every axis the data is too plentiful for a second minimum.
_DECISIVE_CURVATURE = 30.0
_NEAR_ZERO, _AT_ZERO = 0.1, 0.02
_LONG_STEP = 0.2
# A search goes on until its step in each parameter is below this share of it, or this length.
_SETTLED_SHARE, _SETTLED_STEP = 2e-3, 3e-4
# Differences are shortened once a variance's θ is below 1 / _ONSET, to no less than this fraction.
_ONSET, _SHORTEST_DIFFERENCE = 4.0, 0.3
# From this θ on, a term's variance is ten times that of its groups' mean residuals.
_DOMINANT = 2.0
# If the likelihood is nearly flat and a grid's θ is farther than this from zero, θ is running to a
# boundary, such as ρ = 1.
_FAR, _NEARLY_FLAT = 3.0, 0.05
# A likelihood that changes less than this over a whole grid tells nothing of its parameter.
_LEAST_VARIATION = 0.01


class Minimum(NamedTuple):
    theta: Array
    converged: Array
    iterations: Array
    on_ridge: Array  # other θ are as good
    at_limit: Array  # the best θ is infinite, and this one is as good
    least_curvature: Array
    extra: Any  # the objective's
    sensitivity: Any  # of that, to one standard error along each axis that is not flat


class _Run(NamedTuple):
    """Newton's method from one start."""

    model: Quadratic
    step: Any  # the next, along the model's axes
    promised: Any  # its gain
    radius: Any
    converged: Any
    steps: Any
    limits: Any  # the number of axes that became flat during a long step
    hides_ridge: Any  # an axis is flat near a variance of zero, though no variance is that small


class _Search(NamedTuple):
    run: _Run
    best: _Run
    start: Any
    iterations: Any
    finished: Any


def on_grid(objective: Objective, grid: Array, length: Array, problem: Any) -> Array:
    """The values at the first `length` points, and then NaN. A batch goes through them together."""

    def add_point(state: tuple[Any, Array]) -> tuple[Any, Array]:
        i, values = state
        value = objective(indexing.get(grid, i), problem)[0]
        return i + 1, jnp.where((np.arange(len(grid)) == i) & (i < length), value, values)

    start: Any = np.int32(0), jnp.full(len(grid), jnp.nan, grid.dtype)
    _, values = loops.repeat_while(lambda s: loops.any_member(s[0] < length), add_point, start)
    return jnp.asarray(values)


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
    earlier = np.tri(len(theta), k=-1, dtype=bool)
    ranks = ((depths < depths[:, None]) | ((depths == depths[:, None]) & earlier)).sum(axis=1)
    starts = jnp.where(ranks == np.arange(_MOST_VALLEYS)[:, None], theta, 0).sum(axis=1)
    return starts[:, None], jnp.clip((depths < jnp.inf).sum(dtype=np.int32), 1, _MOST_VALLEYS)


def with_grid_flags(end: Minimum, values: Array, rows: int) -> Minimum:
    """A grid shows the whole likelihood, which may be flat at its maximum alone."""
    noise = 8 * tolerances.likelihood_noise(values.dtype, rows)
    varies = jnp.nanmax(values) - jnp.nanmin(values) > noise + _LEAST_VARIATION
    at_limit = varies & (end.least_curvature < _NEARLY_FLAT) & (jnp.abs(end.theta[0]) > _FAR)
    return end._replace(on_ridge=~varies & (end.on_ridge | end.at_limit), at_limit=at_limit)


def _newton_step(
    objective: Objective, rows: int, strategy: Strategy, last: _Run, problem: Any
) -> _Run:
    real = last.step.dtype
    noise, flat = tolerances.likelihood_noise(real, rows), tolerances.flat_likelihood(real, rows)
    change = last.model.axes @ last.step
    theta, error = last.model.theta + change, 0.0
    if strategy.by_differences:
        # Near a variance of zero, the curvature changes over a distance as short as θ itself.
        reach = jnp.where(np.array(strategy.variances or False), _ONSET * jnp.abs(theta), 1)
        lengths = jnp.minimum(last.model.units, jnp.clip(reach, _SHORTEST_DIFFERENCE, 1))
        found = quadratic.differenced_derivatives(objective, theta, problem, lengths)
        error = tolerances.difference_error(real)
    else:
        found = quadratic.exact_derivatives(objective, theta, problem)
    value, g, H = found[:3]

    # A gain that is lost in the rounding errors of the values still shows in the slopes.
    gain, by_slopes = last.model.value - value, -(last.model.slopes @ last.step + g @ change) / 2
    lost = noise * (1 + jnp.abs(value) / rows) + tolerances.small_gain(real)
    gain = jnp.where(jnp.maximum(jnp.abs(gain), last.promised) <= lost, by_slopes, gain)
    accepted = jnp.isfinite(value + g.sum() + H.sum()) & (gain >= last.promised / 1000)
    plain = Quadratic.of(theta, found, rows, error)
    here, hides_ridge = _not_flat_at_zero(plain, strategy)
    model, hides_ridge = loops.select(accepted, (here, hides_ridge), (last.model, last.hides_ridge))
    good, length = accepted & (gain >= last.promised / 4), jnp.abs(last.step).max()
    radius = jnp.where(good, jnp.minimum(2 * last.radius, 1), length / 4)

    # A ridge is flat from the start, or is reached by ever shorter steps. Towards a limit, such as
    # a variance e^θ of zero, the steps stay long until the likelihood is flat.
    flattened = model.is_flat.sum(dtype=np.int32) - last.model.is_flat.sum(dtype=np.int32)
    limits = jnp.maximum(last.limits + flattened * (jnp.abs(change).max() > _LONG_STEP), 0)

    # Rounding errors must not drive steps along a ridge, since each of them would leave it.
    slopes = jnp.abs(model.slopes)
    is_level = (slopes <= flat) & model.is_flat
    settled = is_level | (model.best_step(1)[1] <= tolerances.likelihood_gain(real) / 2)
    # Beside a curved ridge, a slope across it passes for a curvature along it.
    least = jnp.abs(model.curvatures).min()
    is_clear = slopes.max() <= jnp.maximum(flat, least * tolerances.eps(real) ** 0.25)
    step, gains = (jnp.where(is_level, 0, part) for part in model.best_step(radius))
    # The degrees of freedom come from the curvature at this θ, which must not be about to change.
    allowed = jnp.maximum(_SETTLED_SHARE * jnp.abs(model.theta), _SETTLED_STEP)
    is_clear &= (jnp.abs(model.axes @ step) <= allowed).all()
    converged = settled.all() & (is_clear | ~accepted) & jnp.isfinite(model.value)
    # Where rounding errors block a step, it is enough that little was left to gain.
    converged |= (
        ~accepted
        & (model.best_step(1)[1].sum() <= tolerances.blocked_gain(real))
        & jnp.isfinite(model.value)
    )
    return _Run(model, step, gains.sum(), radius, converged, last.steps + 1, limits, hides_ridge)


def _not_flat_at_zero(model: Quadratic, strategy: Strategy) -> tuple[Quadratic, Any]:
    """A variance is the square of θ, so near zero its likelihood may grow only as θ⁴.

    The search then goes on to zero. If it ends short of that, the axis was a ridge after all.
    """
    variances = strategy.variances[: len(model.theta) - strategy.ratios]
    if not (variances and all(variances)):  # correlations make true ridges there
        return model, np.False_
    shares = (np.array(strategy.variances) & (jnp.abs(model.theta) < _NEAR_ZERO)) @ (
        model.axes / model.units[:, None]
    ) ** 2
    is_zero = (np.array(strategy.variances) & (jnp.abs(model.theta) < _AT_ZERO)).any()
    hidden = model.is_flat & (shares >= 0.99)
    return model._replace(is_flat=model.is_flat & ~hidden), hidden.any() & ~is_zero


def _is_beyond(run: _Run, limit: Array | None) -> Any:
    return np.False_ if limit is None else (run.model.theta[0] > limit) & ~run.model.is_flat[0]


def _has_run_away(run: _Run, strategy: Strategy, limit: Array | None) -> Any:
    """Whether the likelihood was still rising when θ passed its limit, or Σ became singular."""
    if not strategy.is_grid:
        return np.False_
    return (~run.converged & (jnp.abs(run.model.slopes[0]) > _NEARLY_FLAT)) | _is_beyond(run, limit)


def _largest_variance(strategy: Strategy, theta: Array) -> Array:
    return jnp.abs(np.array(strategy.variances or False) * theta).max()


def _starts_needed(strategy: Strategy, best: _Run, given: int) -> Array:
    """None more if the data is decisive. Else all, and more if one variance dominates."""
    theta, curvature = best.model.theta, best.model.curvatures.min()
    is_interior = (jnp.abs(theta).min() > _NEAR_ZERO) & (curvature > _NEARLY_FLAT)
    decisive = (curvature >= _DECISIVE_CURVATURE) | (strategy.rivals_at_zero & is_interior)
    is_done = (decisive & best.converged) | ~jnp.isfinite(best.model.value)
    dominates = _largest_variance(strategy, theta) > _DOMINANT
    return jnp.where(is_done, 0, given + dominates * len(_moves(strategy)))


def _moves(strategy: Strategy) -> Any:
    """Rows of 1 and −1, which raise one variance of the best θ, or take it to near zero."""
    each = np.diag(np.array(strategy.variances, np.int32))[np.array(strategy.variances, bool)]
    each = each if len(each) > 1 else each[:0]
    return each if strategy.rivals_at_zero else np.concatenate([each, -each])


def _next_start(strategy: Strategy, best: Array, starts: Array, number: Array) -> Array:
    theta = indexing.get(starts, jnp.minimum(number, len(starts) - 1))
    if not strategy.variances:
        return theta
    # A rival maximum may give the largest variance to another term.
    largest, moves = _largest_variance(strategy, best), _moves(strategy)
    is_raised = np.array(strategy.variances) & (theta > 1)
    theta = jnp.where(is_raised, theta * jnp.fmax(largest / theta.max(), 1), theta)
    if not len(moves):
        return theta
    # Beside a dominant variance the likelihood is level in the others, until they are as large.
    move = indexing.get(jnp.asarray(moves), jnp.clip(number - len(starts), 0, len(moves) - 1))
    moved = jnp.where(move > 0, largest + 0.5, jnp.where(move < 0, _NEAR_ZERO / 10, best))
    return jnp.where(number < len(starts), theta, moved)


def minimize(
    objective: Objective,
    rows: int,
    strategy: Strategy,
    starts: Array,
    count: Array | None,
    problem: Any,
    limit: Array | None = None,
) -> Minimum:
    """From the first `count` starts, or else from each until the data is decisive.

    `rows` counts the terms of the objective. NaN if that is not finite at the first start.
    """
    real, p = starts.dtype, starts.shape[1]
    noise = tolerances.likelihood_noise(real, rows)
    extra = jax.eval_shape(objective, starts[0], problem)[1]

    def fresh(theta: Array) -> _Run:
        zero, radius = np.zeros((), real), np.full((), 1 if count is None else 0.25, real)
        model = Quadratic.unknown(theta, extra)
        no, steps, limits = np.False_, np.int32(-1), np.int32(0)
        return _Run(model, np.zeros(p, real), zero, radius, no, steps, limits, no)

    @full_precision
    def advance(last: _Search, problem: Any, starts: Array, count: Any, limit: Any) -> _Search:
        run = _newton_step(objective, rows, strategy, last.run, problem)
        is_beyond = _is_beyond(run, limit)
        run = run._replace(converged=run.converged & ~is_beyond)
        is_stuck = (run.radius < tolerances.eps(real)) | (run.steps >= _MOST_STEPS)
        ended, iterations = run.converged | is_stuck | is_beyond, last.iterations + (run.steps > 0)
        if len(starts) == 1:
            return _Search(run, run, last.start, iterations, ended)

        margin = jnp.where(run.converged & ~last.best.converged, noise, -noise)
        better = run.model.value < last.best.model.value + margin
        better &= ~(_has_run_away(run, strategy, limit) & last.best.converged)
        better |= (last.start == 0) | (_has_run_away(last.best, strategy, limit) & run.converged)
        best, start = loops.select(ended & better, run, last.best), last.start + ended
        count = _starts_needed(strategy, best, len(starts)) if count is None else count
        following = fresh(_next_start(strategy, best.model.theta, starts, start))
        return _Search(
            loops.select(ended, following, run), best, start, iterations, ended & (start >= count)
        )

    first = fresh(starts[0])
    search = _Search(first, first, np.int32(0), np.int32(0), np.False_)
    pack, unpack = packer(search, real)
    packed = repeat_per_member(
        lambda packed: ~unpack(packed).finished,
        lambda packed, *arguments: pack(advance(unpack(packed), *arguments)),
        pack(search),
        problem,
        starts,
        count,
        limit,
    )
    search = unpack(packed)
    return _finished(search.best, search.iterations)


def _finished(end: _Run, iterations: Array) -> Minimum:
    """The last Newton step is so short that the slopes tell where it leads."""
    model = end.model
    is_short = end.converged & (jnp.abs(end.step) < 2 * tolerances.small_gain(end.step.dtype))
    change = model.axes @ (is_short * end.step)
    errors = model.axes * jnp.where(
        model.is_flat | (model.curvatures < 0), 0, lax.rsqrt(model.curvatures)
    )
    extra = jax.tree.map(
        lambda x, slopes: x + (slopes * change).sum(-1), model.extra, model.extra_slopes
    )
    theta, extra = nan_unless(jnp.isfinite(model.value), (model.theta + change, extra))
    sensitivity = jax.tree.map(
        lambda slopes: (slopes[..., None] * errors).sum(-2), model.extra_slopes
    )
    flat = model.is_flat.sum(dtype=np.int32)
    flags = (flat > end.limits) | end.hides_ridge, (flat > 0) & (end.limits > 0)
    return Minimum(
        theta, end.converged, iterations, *flags, model.curvatures.min(), extra, sensitivity
    )
