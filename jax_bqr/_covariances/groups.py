"""Sums over groups of rows."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra.arrays import nonzero
from jax_bqr._backend import route
from jax_bqr._inputs.labels import dense_codes, one_per_row


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Groups:
    codes: Array  # each row's, below `slots`
    slots: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, labels: Array, n: int, name: str = "groups", count: int | None = None) -> "Groups":
        """With their `count`, the labels must be codes already."""
        if count is None:
            return cls(dense_codes(labels, name, n), n)
        return cls(jnp.maximum(one_per_row(labels, name, n), 0), count)

    def sums(self, V: Array) -> Array:
        """Shape (n, ...) to (slots, ...)."""
        if route.multiplies_groups(len(V), self.slots):
            return _times(V, self._indicators(V))
        first = self._scatter(V)
        if route.sums_at_once(len(V)):
            return first
        sizes = self.sizes(jnp.ones(len(V), bool)).reshape(-1, *[1] * (V.ndim - 1))
        means = first / nonzero(sizes)
        return sizes * means + self._scatter(V - self.spread(means))

    def sizes(self, keep: Array) -> Array:
        return self._scatter(jnp.asarray(keep, jnp.int32))

    def spread(self, values: Array) -> Array:
        """Each row's entry of its group's `values`."""
        if route.multiplies_groups(len(self.codes), self.slots):
            return _times(values, self._indicators(values).T)
        return values.at[self.codes].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def _indicators(self, like: Array) -> Array:
        return (self.codes[:, None] == jnp.arange(self.slots, dtype=np.int32)).astype(like.dtype)

    def _scatter(self, V: Array) -> Array:
        return jax.ops.segment_sum(V, self.codes, self.slots)


def _times(V: Array, M: Array) -> Array:
    """MᵀV. With V on the left, a batch of them needs no transposing."""
    return jnp.moveaxis(jnp.tensordot(V, M, (0, 0)), -1, 0)
