"""Sums over the n rows, with errors that hardly grow with n.

XLA's CPU kernels add terms one after another, and a million like terms then lose three digits.
Long sums are therefore taken in pieces, none of which straddles two devices.

`sum_rows` adds up an array, and `inner` multiplies two. `quick_inner` is one piece of `inner`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._backend import cpu, loops, reductions, route, sharding


def sum_rows(V: Array, axis: int = 0) -> Array:
    """`V.sum(axis)`, in pieces. XLA adds those up as a tree, once no product is fused in."""
    piece = route.reduction_piece(V.shape[axis])
    if piece is None:
        return V.sum(axis)
    # Not by reduce_window, which jaxlib 0.10 gets wrong when it fuses a product into it.
    axis %= V.ndim
    return cpu.computed_once(Tiling.of(V, piece, axis).split(V, axis).sum(axis + 1)).sum(axis)


def sum_tiles(partial: Array) -> Array:
    """`sum_rows` for a scan's partial sums. A scan over 90000×20 takes half as long with it."""
    return (
        sum_rows(partial) if route.reduction_piece(len(partial)) else reductions.total(partial, 0)
    )


class Tiling(NamedTuple):
    """The n rows as `shards · per_shard` tiles of `length`, each shard padded with zeros."""

    n: int
    shards: int
    per_shard: int
    length: int

    @classmethod
    def of(cls, like: Array, longest: int, axis: int = 0) -> "Tiling":
        n, shards = like.shape[axis], sharding.row_shards(like, axis)
        local = n // shards
        fewest = math.ceil(local / longest)
        count = next((c for c in range(fewest, 4 * fewest) if local % c == 0), fewest)
        return cls(n, shards, count, math.ceil(local / count))

    @property
    def padding(self) -> int:
        return self.per_shard * self.length - self.n // self.shards

    def split(self, V: Array, axis: int = 0) -> Array:
        """Turn the `axis` of length n into two, of lengths (tiles, length)."""
        before, after, local = V.shape[:axis], V.shape[axis + 1 :], self.n // self.shards
        V = V.reshape(*before, self.shards, local, *after)
        if self.padding:
            V = jnp.pad(V, [(0, self.padding * (i == axis + 1)) for i in range(V.ndim)])
        V = V.reshape(*before, self.shards, self.per_shard, self.length, *after)
        return V.reshape(*before, self.shards * self.per_shard, self.length, *after)

    def join(self, V: Array) -> Array:
        V = V.reshape(self.shards, self.per_shard, *V.shape[1:])
        V = V.reshape(self.shards, -1, *V.shape[3:])
        return V[:, : self.n // self.shards].reshape(self.n, *V.shape[2:])


def inner(X: Array, Y: Array, careful: bool = False) -> Array:
    """XᴴY for vectors or blocks of n rows. A `careful` one, of blocks, takes short pieces."""
    n, (narrowest, widest) = len(X), sorted(math.prod(V.shape[1:]) for V in (X, Y))
    kind, tile = route.inner_product(n, narrowest, widest, careful)
    if kind == "whole":
        return quick_inner(X, Y)
    if X.ndim == 1 or Y.ndim == 1:
        return inner(X.reshape(n, -1), Y.reshape(n, -1)).reshape(X.shape[1:] + Y.shape[1:])
    tiling = Tiling.of(X, tile)

    def of_tiles(X: Array, Y: Array) -> Array:
        return jnp.einsum("tnj,tnk->tjk", tiling.split(X.conj()), tiling.split(Y))

    if kind == "tiles" and sharding.is_local(X) and (careful or tiling.padding):
        # Short tiles of all rows at once would take several copies of X as scratch.
        slices = Tiling.of(X, route.limits().block_product) if careful else tiling
        product = (lambda X, Y: inner(X, Y, careful)) if careful else quick_inner
        on_cpu = functools.partial(_products_of_slices, product, slices)
        return cpu.tuned(
            lambda X, Y: sum_rows(on_cpu(X, Y)), lambda X, Y: sum_rows(of_tiles(X, Y)), X, Y
        )
    # Fused with their sum, long tiles are multiplied half as fast.
    return sum_rows(cpu.computed_once(of_tiles(X, Y)) if kind == "tiles" else of_tiles(X, Y))


def quick_inner(X: Array, Y: Array) -> Array:
    """XᴴY in one piece, which is accurate enough for a derivative."""
    return lax.dot_general(X.conj(), Y, (((0,), (0,)), ((), ())))


def _products_of_slices(
    multiply: Callable[[Array, Array], Array], tiling: Tiling, X: Array, Y: Array
) -> Array:
    """One product per tile, without the copies of X and Y that padding would make."""

    def product(_: None, first: Array) -> tuple[None, Array]:
        start = jnp.minimum(first, tiling.n - tiling.length)
        left, right = (lax.dynamic_slice_in_dim(V, start, tiling.length) for V in (X, Y))
        unseen = start + jnp.arange(tiling.length) >= first
        return None, multiply(jnp.where(unseen[:, None], left, 0), right)

    products: Array = loops.scan(product, None, tiling.length * np.arange(tiling.per_shard))[1]
    return products
