"""Tails of the t and F distributions, with small relative error in single precision too.

An infinite number of degrees of freedom gives the normal and χ² limits. NumPy arrays go to SciPy,
which needs no compiling.

Every p-value and interval of a result comes from here.
"""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, ndtri
from scipy import special

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import array_namespace
from jax_bqr._backend import loops

_TERMS = 96
_NEWTON_STEPS = 8


def f_tail(statistic: Any, restrictions: Any, df: Any) -> Array:
    """P(F > statistic). The square of a t statistic is an F with one restriction."""
    if array_namespace(statistic, restrictions, df) is np:
        return cast(Array, _by_scipy(statistic, restrictions, df).astype(statistic.dtype))
    return cast(Array, _f_tail(statistic, restrictions, df, as_logarithm=False))


def log_f_tail(statistic: Any, restrictions: Any, df: Any) -> Array:
    if array_namespace(statistic, restrictions, df) is np:
        tail = _by_scipy(statistic, restrictions, df)
        if not (tail < 1e-290).any():
            return cast(Array, np.log(tail).astype(statistic.dtype))
    return cast(Array, _f_tail(statistic, restrictions, df, as_logarithm=True))


def t_critical(tails: Any, df: Any) -> Any:
    """The t with P(|T| > t) = `tails`."""
    if array_namespace(tails, df) is jnp:
        return _t_critical(tails, df)
    return -special.stdtrit(df.astype(float), tails.astype(float) / 2).astype(tails.dtype)


def _by_scipy(statistic: Any, restrictions: Any, df: Any) -> Any:
    F, q, df = (np.asarray(x, float) for x in (statistic, restrictions, df))
    is_normal = np.isinf(df)
    if not is_normal.any():
        return special.fdtrc(q, df, F)
    return np.where(is_normal, special.chdtrc(q, q * F), special.fdtrc(q, df, F))


@functools.partial(jax.jit, static_argnames="as_logarithm")
def _f_tail(statistic: Array, restrictions: Array | int, df: Array, as_logarithm: bool) -> Array:
    inside = (statistic != 0) & (statistic != jnp.inf)
    log_tail = _log_tail(jnp.where(inside, statistic, 1), restrictions, df)[0]
    log_tail = jnp.where(
        inside | jnp.isnan(log_tail), log_tail, jnp.where(statistic == 0, 0, -jnp.inf)
    )
    return log_tail if as_logarithm else jnp.exp(log_tail)


@jax.jit
def _t_critical(tails: Array, df: Array) -> Array:
    """By Newton's method. The log of the tail is concave in log t."""

    def step(_: Array, square: Array) -> Array:
        log_tail, log_density = _log_tail(square, 1, df)
        return square * jnp.exp((log_tail - jnp.log(tails)) * jnp.exp(log_tail - log_density))

    tails, df = jnp.broadcast_arrays(tails, df)
    return jnp.sqrt(loops.fori(0, _NEWTON_STEPS, step, ndtri(tails / 2) ** 2))


def _log_tail(statistic: Array, restrictions: Array | int, df: Array) -> tuple[Array, Array]:
    """The logs of the tail, Iₓ(a, b), and of the density of log F, xᵃyᵇ / B(a, b)."""
    dtype = statistic.dtype
    a = jnp.minimum(jnp.where(df > 0, df, jnp.nan), tolerances.eps(dtype) ** -1.5).astype(dtype) / 2
    b = jnp.asarray(restrictions, dtype) / 2
    odds = statistic * (b / a)
    x, y = 1 / (1 + odds), odds / (1 + odds)
    log_density = b * jnp.log(a * y) - a * jnp.log1p(odds) + _log_gamma_ratio(a, b) - gammaln(b)
    direct = (a + 1) * y > (b + 1) * x
    swapped = (jnp.where(direct, u, v) for u, v in ((a, b), (b, a), (x, y), (y, x)))
    log_part = log_density - jnp.log(_continued_fraction(*swapped))
    rest = jnp.log1p(-jnp.exp(jnp.where(direct, -1, log_part)))
    return jnp.where(direct, log_part, rest), log_density


def _log_gamma_ratio(a: Array, b: Array) -> Array:
    """log Γ(a + b) − log Γ(a) − b·log a, which cancels unless taken from Stirling's series."""

    def remainder(z: Array) -> Array:
        w = 1 / z**2
        return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188)))) / z

    def stirling(a: Array) -> Array:
        return (a + b - 0.5) * jnp.log1p(b / a) - b + remainder(a + b) - remainder(a)

    lift = 16
    raised = stirling(a + lift) + b * jnp.log1p(lift / a)
    steps = jnp.log1p(b[..., None] / (a[..., None] + jnp.arange(lift, dtype=a.dtype)))
    return raised - steps.sum(axis=-1)


def _continued_fraction(a: Array, b: Array, x: Array, y: Array) -> Array:
    """xᵃyᵇ / (B(a, b)·Iₓ(a, b)), after DiDonato and Morris (1992). It takes y = 1 − x apart."""
    offset = a * y - b * x + 1

    def partial_denominator(m: Array) -> Array:
        return (
            m
            + m * (b - m) * x / (a + 2 * m - 1)
            + (a + m) / (a + 2 * m + 1) * (offset + m * (1 + y))
        )

    def partial_numerator(m: Array) -> Array:
        width = a + 2 * m - 1
        return (a + m - 1) / width * ((a + b + m - 1) * x / width) * m * ((b - m) * x)

    def step(i: Array, tail: Array) -> Array:
        m = lax.convert_element_type(_TERMS - i, a.dtype)
        return partial_numerator(m) / (partial_denominator(m) + tail)

    return a / (a + 1) * offset + loops.fori(0, _TERMS, step, jnp.zeros_like(offset))
