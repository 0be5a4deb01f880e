"""Tails of the t and F distributions, with small relative error in single precision too.

An infinite number of degrees of freedom gives the normal and χ² limits.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, ndtri

from jax_bqr._algebra import tolerances
from jax_bqr._backend import loops

_TERMS = 96
_NEWTON_STEPS = 8


@jax.jit
def f_tail(statistic: Array, restrictions: Array | int, df: Array) -> Array:
    """P(F > statistic). The square of a t statistic is an F with one restriction."""
    inside = (statistic != 0) & (statistic != jnp.inf)
    tail = jnp.exp(_log_tail(jnp.where(inside, statistic, 1), restrictions, df)[0])
    return jnp.where(inside | jnp.isnan(tail), tail, statistic == 0)


@jax.jit
def t_critical(tails: Array, df: Array) -> Array:
    """The t with P(|T| > t) = `tails`. The log of the tail is concave in log t."""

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
