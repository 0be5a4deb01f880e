"""What the routes to min ‖Ax − b‖_B are given, and what they return."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bqr._backend import sharding
from jax_bqr._operators.operator import Identity, Operator, is_weight


class Design(NamedTuple):
    """All of a problem but its right-hand sides. Rows of weight zero may hold anything."""

    A: Array
    B: Operator
    rcond: Array | None

    def on_kept_rows(self, V: Array) -> Array:
        V = sharding.rows_like(V, self.A)
        if isinstance(self.B, Identity) or not self.B.is_diagonal:
            return V
        return jnp.where(self.B.diagonal(V)[:, None] != 0, V, 0)

    def root_weights(self) -> Array:
        """√w for a diagonal B, and NaN where w is no weight."""
        weights = self.B.diagonal(self.A)
        return jnp.sqrt(jnp.where(is_weight(weights), weights.real, -1))


class BasicSolution(NamedTuple):
    """The solution that is zero on the dependent columns, for b of shape (n, r)."""

    x: Array  # (k, r)
    residual_norms: Array  # (r,)
    Z: Array  # (k, k): AZ is B-orthonormal, but for a zero in place of each dependent column
    null: Array  # (k, k): a null vector of A in place of each dependent column, and zeros
    dependent: Array
    log_volume: Array  # ½ log det AᴴBA over the independent columns
