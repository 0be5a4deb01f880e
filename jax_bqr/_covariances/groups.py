"""Sums over groups of rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra.arrays import nonzero
from jax_bqr._inputs.labels import dense_codes

# A scatter adds its terms one after another, which is accurate enough for this many.
_LONGEST_SCATTER = 4096


class Groups(NamedTuple):
    codes: Array  # each row's, below `slots`
    slots: int

    @classmethod
    def of(cls, labels: Array, n: int, name: str = "groups") -> "Groups":
        return cls(dense_codes(labels, name, n), n)

    def sums(self, V: Array) -> Array:
        """Shape (n, ...) to (slots, ...)."""
        first = self._scatter(V)
        if len(V) <= _LONGEST_SCATTER:
            return first
        sizes = self.sizes(jnp.ones(len(V), bool)).reshape(-1, *[1] * (V.ndim - 1))
        means = first / nonzero(sizes)
        return sizes * means + self._scatter(V - self.spread(means))

    def sizes(self, keep: Array) -> Array:
        return self._scatter(jnp.asarray(keep, jnp.int32))

    def spread(self, values: Array) -> Array:
        """Each row's entry of its group's `values`."""
        return values.at[self.codes].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def _scatter(self, V: Array) -> Array:
        return jax.ops.segment_sum(V, self.codes, self.slots)
