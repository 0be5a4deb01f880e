"""Sums over groups of rows and their transposes, for random effects and clustered errors."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra.arrays import nonzero
from jax_bqr._backend import cpu, reductions, route
from jax_bqr._inputs.labels import dense_codes, is_missing, one_per_row


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Groups:
    codes: Array  # each row's, below `slots`. A row with a negative one is in no group.
    slots: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, labels: Array, n: int, name: str = "groups", count: int | None = None) -> "Groups":
        """With their `count`, the labels must be codes already."""
        labels = one_per_row(labels, name, n)
        if not route.sums_at_once(n):  # or XLA works through constant labels while it compiles
            labels = cpu.computed_once(labels)
        if count is None:
            return cls(jnp.where(is_missing(labels), -1, dense_codes(labels, name, n)), n)
        return cls(labels.astype(np.int32), count)

    def sums(self, V: Array) -> Array:
        """Shape (n, ...) to (slots, ...)."""
        first = self._scatter(V)
        if route.sums_at_once(len(V)) or jnp.finfo(V.dtype).bits > 32:
            return first
        # A scatter adds its terms one by one, so long sums are taken again about their means.
        sizes = self.sizes(jnp.ones(len(V), bool)).reshape(-1, *[1] * (V.ndim - 1))
        means = first / nonzero(sizes)
        return sizes * means + self._scatter(V - self.spread(means))

    def sizes(self, keep: Array) -> Array:
        return self._scatter(jnp.asarray(keep, jnp.int32))

    def used(self, values: Array) -> Array:
        """How many groups have a row whose `values` are not all zero, but at least one."""
        return jnp.maximum((self.sizes((values != 0).any(axis=1)) > 0).sum(), 1).astype(
            values.dtype
        )

    def spread(self, values: Array) -> Array:
        """Each row's entry of its group's `values`."""
        return self.take(values, self.codes)

    def indicators(self, like: Array) -> Array:
        return (self.codes[:, None] == jnp.arange(self.slots, dtype=np.int32)).astype(like.dtype)

    def parents(self, outer: "Groups") -> tuple["Groups", Any]:
        """The outer group of each of these, and whether each lies in just one."""
        none = jnp.zeros_like(self.codes + outer.codes, shape=self.slots)
        found = none.at[self.codes].max(outer.codes, mode="drop", wrap_negative_indices=False)
        strays = (
            (self.take(found, self.codes) != outer.codes) & (self.codes >= 0) & (outer.codes >= 0)
        )
        return Groups(found, outer.slots), ~reductions.any_true(strays)

    @staticmethod
    def take(values: Array, codes: Array) -> Array:
        return values.at[codes].get(mode="clip", wrap_negative_indices=False)

    def _scatter(self, V: Array) -> Array:
        return jax.ops.segment_sum(V, self.codes, self.slots)
