"""`Rows`: inner products over the n rows, however those are stored or split between devices.

A matrix has shape (n, k). A scan holds it as a block, with one vector per row, so that it reads
and writes contiguous memory: (k, n) and (n,), or for long ones (tiles, k, length) and
(tiles, length), over which sums are both accurate and fast.

The algorithms get theirs as `B.rows`, and so need to know neither sizes nor meshes.
"""

import dataclasses
import itertools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra.arrays import scrambled
from jax_bqr._backend import cpu, route, sharding, sums


@dataclasses.dataclass(frozen=True)
class Rows:
    axis: Any = None  # of the `shard_map` that splits the rows. A sharded array needs none.
    tiling: sums.Tiling | None = None  # of blocks
    # In a scan no sum is too long, in any part of a block, and none is differentiated.
    is_scanned: bool = False

    @property
    def devices(self) -> int:
        return 1 if self.axis is None else int(lax.axis_size(self.axis))

    def count(self, like: Array) -> int:
        return len(like) * self.devices

    def are_local(self, like: Array) -> bool:
        """Whether one device holds them all, so that they can be moved about."""
        return self.axis is None and sharding.is_local(like)

    def total(self, partial: Array) -> Array:
        return partial if self.axis is None else lax.psum(partial, self.axis)

    def largest(self, partial: Array) -> Array:
        return partial if self.axis is None else lax.pmax(partial, self.axis)

    def inner(self, X: Array, Y: Array, careful: bool = False) -> Array:
        """XᴴY for vectors or matrices. A `careful` one is accurate even for equal terms."""
        return self.total(sums.inner(X, Y, careful))

    def quick_inner(self, X: Array, Y: Array) -> Array:
        """XᴴY in one piece, which is accurate enough for a derivative."""
        return self.total(sums.quick_inner(X, Y))

    def scrambled(self, like: Array, columns: int, stream: int = 0, draw: Any = 0) -> Array:
        """`arrays.scrambled` over all rows. Each `draw`, which may be traced, gives another."""
        device = 0 if self.axis is None else lax.axis_index(self.axis)
        first_row = jnp.uint32(device) * len(like) + jnp.uint32(draw) * self.count(like)
        return scrambled(like, columns, stream, first_row)

    # Blocks

    def tiled_for(self, X: Array) -> "Rows":
        tile = route.scan_tile(*X.shape)
        return Rows(self.axis, None if tile is None else sums.Tiling.of(X, tile), True)

    def store(self, V: Array) -> Array:
        """A vector (n,), or the columns of V (n, k)."""
        tiled = V if self.tiling is None else self.tiling.split(V)
        return tiled if V.ndim == 1 else tiled.mT

    def vector(self, stored: Array) -> Array:
        return stored if self.tiling is None else self.tiling.join(stored)

    def columns(self, block: Array) -> Array:
        return self.vector(block.mT)

    def coefficients(self, block: Array, x: Array) -> Array:
        """Vᴴx, where `block` holds V. A long scan would take twice as long with `inner`."""
        is_narrow = route.unrolls_columns(block.shape[-2])
        if self.is_scanned and is_narrow and route.rewrites_matvec(block.size):
            # The contract allows a few columns less error than a matrix product makes.
            products = sums.sum_rows(block * x.conj()[..., None, :], block.ndim - 1)
            products = products if block.ndim == 2 else sums.sum_tiles(products)
        elif block.ndim == 3:
            products = sums.sum_tiles(cpu.matvec("tkn,tn->tk", block, x.conj()))
        elif route.scan_tile(*block.shape[::-1]) is None:
            # A small block may be one of thousands under `vmap`.
            products = cpu.matvec("kn,n->k", block, x.conj(), any_size=True)
        else:
            products = sums.sum_rows(block * x.conj(), axis=1)
        return self.total(products.conj())


LOCAL = Rows()


def combine(block: Array, c: Array) -> Array:
    """Vc, where `block` holds V. A matrix c gives a block."""
    if block.ndim == 2:
        return cpu.matvec("kn,k->n", block, c) if c.ndim == 1 else c.T @ block
    per_tile = jnp.broadcast_to(c, (len(block), *c.shape))
    return jnp.einsum("tk...,tkn->t...n", per_tile, block)


def subtract_outer_products(block: Array, *pairs: tuple[Array, Array]) -> Array:
    """V − x·cᵀ for each vector x and coefficients c, in one pass over the block that holds V."""
    for x, c in pairs:
        block = block - c[:, None] * x[..., None, :]
    return block


def stages(n: int, k: int) -> list[tuple[int, int]]:
    """Ranges of steps for a scan. Each gets arrays of its own size, to skip masked work."""
    count = route.scan_stages(n)
    return list(itertools.pairwise(sorted({k * i // count for i in range(count + 1)})))
