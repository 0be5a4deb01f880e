"""First-order autoregressive errors."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import nan_unless, nonzero
from jax_bqr._backend import cpu
from jax_bqr._backend.reductions import any_true
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import (
    Covariance,
    Whitening,
    as_correlation,
    as_variances,
    keeps_all,
    per_row,
    sum_of_logs,
)
from jax_bqr._inputs import host
from jax_bqr._inputs.checks import Data, as_array, as_scalar
from jax_bqr._inputs.labels import as_groups, one_per_row


class Links(NamedTuple):
    """The process is Markov, so each kept row needs only the kept row before it."""

    linked: Any  # whether there is one
    previous: Array | None  # its number; None if that is always the row above
    lags: Any


class AR1(Covariance):
    """Σᵢⱼ = σᵢσⱼ ρ^|tᵢ − tⱼ| within a group, and zero between groups.

    Args:
        rho: The correlation at a lag of one, in (−1, 1). If negative, lags must be whole.
        times: Numbers of shape (n,), in any order, distinct within a group. By default each
            row's position in its group.
        groups: Labels of shape (n,), in any order. By default one group.
        variances: σ², a scalar or shape (n,).

    For `fit_formula`, the last three may be the names of columns.
    """

    # An estimate has log|ρ| too, since the unit of `times` can round ρ itself to zero or one.
    # It is ignored unless it is negative and agrees with `rho`.
    # `_step` is the lag over which a negative ρ changes sign. It is 1, except in an estimate.
    _fields: ClassVar[tuple[str, ...]] = (
        "rho",
        "times",
        "groups",
        "variances",
        "_log_rho",
        "_step",
    )
    _invalid_parameter = Cause.RHO
    _takes_further_rows = True

    def __init__(
        self,
        rho: ArrayLike,
        *,
        times: Data | None = None,
        groups: Data | None = None,
        variances: Data = 1.0,
    ):
        if self._waits_for_table(rho, times=times, groups=groups, variances=variances):
            return
        self._note_indexes(times=times, groups=groups, variances=variances)
        self.rho = as_correlation(rho)
        self.groups = None if groups is None else as_groups(groups)
        self.times = None if times is None else _as_times(times, self.groups)
        self.variances = as_variances(variances, "variances")
        self._log_rho = None if times is None else jnp.zeros_like(self.rho)
        self._step = None if times is None else jnp.ones_like(self.rho)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._by_names is not None:
            return
        if "_log_rho" not in state:
            self._log_rho = None if self.times is None else jnp.zeros_like(self.rho)
        if "_step" not in state:
            self._step = None if self.times is None else jnp.ones_like(self.rho)

    def _logarithm(self, rho: Array) -> tuple[Array, Any]:
        """log|ρ|, and whether that was stored."""
        if self._log_rho is None:
            return jnp.log(jnp.abs(nonzero(rho))), np.False_
        stored, info = (
            self._log_rho.astype(rho.dtype),
            jnp.finfo(jnp.result_type(self._log_rho, 1.0)),
        )
        slack = 4 * info.eps * jnp.abs(rho) * (1 - stored) + 4 * info.tiny
        agrees = (stored < 0) & (jnp.abs(jnp.exp(stored) - jnp.abs(rho)) <= slack)
        # The derivative goes through ρ, unless that has underflowed.
        follows_rho = ~agrees | (jnp.abs(rho) > info.tiny**0.25)
        moving = jnp.where(
            follows_rho, jnp.log(jnp.abs(jnp.where(follows_rho, nonzero(rho), 1))), stored
        )
        precise = lax.stop_gradient(stored) + (moving - lax.stop_gradient(moving))
        return jnp.where(agrees, precise, moving), agrees

    def _links(self, keep: Any) -> Links:
        position = np.arange(keep.size, dtype=np.int32)
        times = None if self.times is None else per_row(self.times, "times", keep)
        groups = None if self.groups is None else one_per_row(self.groups, "groups", keep.size)
        keys = [lax.stop_gradient(key) for key in (times, groups) if key is not None]
        if not keys and keeps_all(keep):
            return Links(position > 0, None, np.int32(1))

        order: Any = jnp.lexsort(keys) if keys else slice(None)
        rank: Any = jnp.argsort(order) if keys else position
        if keeps_all(keep):
            before = rank - 1
        else:
            latest = lax.cummax(jnp.where(keep[order], position, -1))
            before = jnp.pad(latest, (1, 0), constant_values=-1)[:-1][rank if keys else slice(None)]
        previous = _take(order, before) if keys else before
        linked = keep & (before >= 0)
        if groups is not None:
            linked &= groups == _take(groups, previous)
        lags = rank - before if times is None else times - _take(times, previous)
        return Links(linked, previous, jnp.where(linked, lags, 1))

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        real, rho = jnp.finfo(dtype).dtype, as_scalar(self.rho, "rho")
        rho = rho.astype(jnp.promote_types(rho.dtype, real))  # 1 − ρ needs all of its digits
        variances = per_row(self.variances, "variances", keep, dtype)
        linked, previous, lags = self._links(keep)
        logarithm, is_stored = self._logarithm(rho)
        is_whole: Any = np.True_
        if previous is None:
            correlation, innovation = rho, (1 - rho) * (1 + rho)
            logdet = max(keep.size - 1, 0) * jnp.log(innovation)
        else:
            steps = lags
            if self._step is not None:
                steps, is_whole = in_steps(jnp.where(linked, lags, 0), self._step)
            signed = jnp.where(is_stored, jnp.where(rho < 0, -1, 1), rho)
            correlation, innovation = _decay(signed, logarithm, lags, steps % 2 == 1)
            logdet = sum_of_logs(jnp.where(linked, innovation, 1))
        deviations = jnp.sqrt(variances if jnp.ndim(self.variances) else self.variances)
        deviations = deviations.astype(real)

        def earlier(v: Array) -> Array:
            return jnp.pad(v[:-1], (min(len(v), 1), 0)) if previous is None else _take(v, previous)

        gain = jnp.where(linked, 1 / jnp.sqrt(innovation), 1).astype(real) / deviations
        slope = jnp.where(linked, correlation, 0).astype(real)
        if deviations.ndim:
            slope *= deviations / nonzero(earlier(deviations))

        def innovations(v: Array) -> Array:
            return (v - slope * earlier(v)) * gain

        valid = ((jnp.abs(rho) < 1) | is_stored) & ((rho >= 0) | is_whole)
        if jnp.ndim(self.variances):
            logdet += sum_of_logs(variances)
        else:
            logdet += 2 * keep.sum().astype(real) * jnp.log(deviations)
        apply = functools.partial(cpu.map_columns, innovations)
        return Whitening(apply, nan_unless(valid, logdet.astype(real)), by_row=True)

    def _faults(self, keep: Any, real: Any) -> list[tuple[Any, Cause]]:
        faults = super()._faults(keep, real)
        if self.times is not None:
            lags = self._links(keep).lags
            faults.append((any_true(~((lags > 0) & (lags < jnp.inf))), Cause.TIMES))
        return faults


def in_steps(lags: Array, step: Array) -> tuple[Array, Array]:
    """The nearest whole numbers of steps, and whether all lags are that but for rounding errors."""
    ratios = lax.stop_gradient(lags / step)
    steps = jnp.round(ratios)
    return steps, ~any_true(~(jnp.abs(ratios - steps) <= tolerances.WHOLE_STEP))


def _take(V: Array, rows: Array) -> Array:
    return jnp.asarray(V).at[rows].get(mode="clip", wrap_negative_indices=False)


def _decay(rho: Array, logarithm: Array, lags: Array, is_odd: Array) -> tuple[Array, Array]:
    """φ = ρ^lags and 1 − φ², accurate near |ρ| = 1 and twice differentiable at ρ = 0."""
    exponent = lags.astype(rho.dtype) * logarithm
    size = jnp.exp(exponent)
    near_zero = (lags == 1) * rho + (lags == 2) * rho**2
    return (
        jnp.where(rho == 0, near_zero, jnp.where((rho < 0) & is_odd, -size, size)),
        jnp.where(rho == 0, 1 - near_zero**2, -jnp.tanh(exponent) * (1 + size**2)),
    )


def _as_times(times: Data, groups: Array | None) -> Array:
    """Times that single precision cannot hold are measured from the start of their group."""
    given = host.narrowed_numbers(times)
    if given is None or given.ndim != 1 or np.iscomplexobj(given) or not np.isfinite(given).any():
        return as_array(times, "times")
    if not (host.rounding_errors(given) > 0).any() and np.nanmax(np.abs(given)) < 2**30:
        return as_array(times, "times")
    known = None if groups is None else host.known_numbers(groups)
    is_grouped = known is not None and known.shape == given.shape
    codes = np.unique(known if is_grouped else np.zeros(len(given)), return_inverse=True)[1]  # type: ignore[call-overload]
    finite = np.isfinite(given)
    starts = np.full(len(given), given[finite].max())
    np.minimum.at(starts, codes[finite], given[finite])
    shifted = given - starts[codes]
    if finite.all() and (shifted % 1 == 0).all() and shifted.max() < 2**31:
        return as_array(shifted.astype(np.int32), "times")

    in_order = shifted[np.lexsort((shifted, codes))].astype(float)
    gaps, rounded = np.diff(in_order), np.diff(in_order.astype(np.float32))
    errors = np.abs(rounded - gaps)[gaps > 0] / gaps[gaps > 0]
    if errors.size and (
        errors.max() > 0.5 or np.sqrt(np.mean(errors**2)) > 8 * tolerances.ROUNDED_AWAY
    ):
        host.warn(
            "times has gaps too small beside its range for float32 to hold. Pass whole numbers "
            f"of a shorter unit, or {host.X64_ADVICE}."
        )
    return host.to_device(shifted.astype(np.float32))
