"""What the routes to min ‖Ax − b‖_B are given, and what they return."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import column_inner
from jax_bqr._operators.operator import Identity, Operator, Sized, real_weights


class Design(NamedTuple):
    """All of a problem but its right-hand sides. Rows that B ignores may hold anything."""

    A: Array
    B: Operator
    rcond: Array | None

    def prepared(self) -> "Design":
        """Knowing the rows that B ignores, whatever its form."""
        is_ready = self.B.is_diagonal or self.B.rtol or isinstance(self.B, Sized)
        return self if is_ready else self._replace(B=Sized.of(self.B, self.A))

    def on_kept_rows(self, V: Array) -> Array:
        if isinstance(self.B, Identity) or self.B.rtol:
            return V
        sizes = self.B.sizes if isinstance(self.B, Sized) else self.B.diagonal(V)
        return jnp.where(sizes[:, None] != 0, V, 0)

    def whitened(self, V: Array) -> Array:
        """√w·V, for a diagonal B."""
        if isinstance(self.B, Identity):
            return V
        roots = self.root_weights()[:, None]
        return jnp.where(roots == 0, 0, roots * V)

    def squares(self, V: Array, BV: Array) -> Array:
        """vᴴBv for each column, or NaN where that shows B to be indefinite."""
        squares = column_inner(V, BV)
        if isinstance(self.B, Sized):
            noise = tolerances.indefinite(V.dtype) * column_inner(V, self.B.sizes[:, None] * V)
            squares = jnp.where(squares < -noise, squares, jnp.abs(squares))
        return jnp.where(squares < 0, jnp.nan, squares)

    def root_weights(self) -> Array:
        """√w for a diagonal B, and NaN where w is no weight."""
        return jnp.sqrt(real_weights(self.B.diagonal(self.A)))


class BasicSolution(NamedTuple):
    """The solution that is zero on the dependent columns, for b of shape (n, r)."""

    x: Array  # (k, r)
    residual_norms: Array  # (r,)
    Z: Array  # (k, k): AZ is B-orthonormal, but for a zero in place of each dependent column
    null: Array  # (k, k): a null vector of A in place of each dependent column, and zeros
    dependent: Array
    log_volume: Array  # ½ log det AᴴBA over the independent columns
    # Entries that were cleared from `null` as rounding errors. They offset errors in the other
    # entries, so A times `null + null_noise` can be far nearer to zero than A times `null`.
    null_noise: Array
