"""The quadratic model of a negative log-likelihood near one θ, from which `search.py` steps.

An objective is a static function of θ and a pytree, so that a batch can drop finished members. It
returns its value and an `extra` pytree, which is wanted at the minimum with its slopes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import diagonal, hermitian_part
from jax_bqr._backend import lapack

Objective = Callable[[Array, Any], tuple[Array, Any]]


class Derivatives(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array
    extra: Any
    extra_slopes: Any  # along a last axis


class Quadratic(NamedTuple):
    """The objective along the principal axes of its Hessian."""

    theta: Array
    value: Any
    units: Any  # a long step in each parameter
    axes: Any  # a step of one along any of them is a long one
    slopes: Any
    curvatures: Any
    is_flat: Any  # whether a curvature is lost in its errors
    extra: Any
    extra_slopes: Any  # in θ

    @classmethod
    def unknown(cls, theta: Array, extra: Any) -> "Quadratic":
        """Before the first evaluation. `extra` gives shapes and types."""
        p, real = len(theta), theta.dtype
        values, slopes = (
            jax.tree.map(lambda x, last=last: np.zeros((*x.shape, *last), x.dtype), extra)
            for last in ((), (p,))
        )
        zeros, value = np.zeros(p, real), np.full((), np.inf, real)
        return cls(
            theta, value, zeros + 1, np.eye(p, dtype=real), zeros, zeros, zeros > 0, values, slopes
        )

    @classmethod
    def of(cls, theta: Array, found: Derivatives, rows: int, error: float) -> "Quadratic":
        """`error` is that of the Hessian, relative to its diagonal."""
        units, axes, curvatures = principal_axes(theta, found.hessian, rows)
        real = theta.dtype
        floor: Any = max(4 * tolerances.flat_likelihood(real, rows), tolerances.small_gain(real))
        floor += error * jnp.abs(diagonal(found.hessian)) @ axes**2 if error else 0
        slopes, is_flat = found.gradient @ axes, jnp.abs(curvatures) <= floor
        return cls(theta, found.value, units, axes, slopes, curvatures, is_flat, *found[3:])

    def best_step(self, radius: Array | float) -> tuple[Array, Array]:
        """The step within ±`radius` on each axis, and the gain that each part of it promises."""
        is_convex = self.curvatures > 0
        newton = jnp.clip(-self.slopes / jnp.where(is_convex, self.curvatures, 1), -radius, radius)
        step = jnp.where(is_convex, newton, jnp.where(self.slopes > 0, -radius, radius))
        return step, -step * (self.slopes + self.curvatures * step / 2)


def principal_axes(theta: Array, H: Array, rows: int) -> tuple[Array, Array, Array]:
    """The length of a long step in each parameter, the axes, and the curvatures along them."""
    units = jnp.minimum(jnp.maximum(jnp.abs(theta), 1), jnp.sqrt(rows / jnp.abs(diagonal(H))))
    H = units[:, None] * H * units
    curvatures, axes = (H[0], jnp.ones_like(H)) if len(H) == 1 else lapack.eigh(H)
    return units, units[:, None] * axes, curvatures


def exact_derivatives(objective: Objective, theta: Array, problem: Any) -> Derivatives:
    if len(theta) == 1:  # forward mode then keeps nothing in memory

        def slope(theta: Array) -> Any:
            ones = jnp.ones_like(theta)
            (value, extra), (first, _) = jax.jvp(lambda t: objective(t, problem), (theta,), (ones,))
            return value, first, extra

        (value, g, extra), (_, H, slopes) = jax.jvp(slope, (theta,), (jnp.ones_like(theta),))
        slopes = jax.tree.map(lambda x: x[..., None], slopes)
        return Derivatives(value, g[None], H[None, None], extra, slopes)

    def gradient(theta: Array) -> Any:
        (value, extra), g = jax.value_and_grad(objective, has_aux=True)(theta, problem)
        return (g, extra), (value, g, extra)

    (H, slopes), (value, g, extra) = jax.jacfwd(gradient, has_aux=True)(theta)
    return Derivatives(value, g, hermitian_part(H), extra, slopes)


def differenced_derivatives(
    objective: Objective, theta: Array, problem: Any, lengths: Array
) -> Derivatives:
    """The gradient is exact. Its differences are central in single precision, else one-sided."""
    p, is_central = len(theta), jnp.finfo(theta.dtype).bits < 64
    steps = tolerances.difference_step(theta.dtype) * lengths
    pattern = np.concatenate([np.zeros((1, p)), np.eye(p), -np.eye(p * is_central, p)])
    points = theta + pattern.astype(theta.dtype) * steps
    (values, extras), gradients = lax.map(
        lambda point: jax.value_and_grad(objective, has_aux=True)(point, problem), points
    )

    def differences(x: Array) -> Array:
        return jnp.moveaxis(x[1 : p + 1] - (x[p + 1 :] if is_central else x[:1]), 0, -1)

    lengths = diagonal(differences(points))  # as rounded
    H, slopes = jax.tree.map(lambda x: differences(x) / lengths, (gradients, extras))
    extra = jax.tree.map(lambda x: x[0], extras)
    return Derivatives(values[0], gradients[0], hermitian_part(H), extra, slopes)
