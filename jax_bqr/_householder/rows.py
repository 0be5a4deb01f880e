"""Blocks stored with one vector per row, so that a scan reads and writes contiguous memory.

A block has shape (k, n) and a vector (n,). Long ones are cut into tiles, (tiles, k, length) and
(tiles, length), so that sums over them are both accurate and fast.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._backend import sharding, sums
from jax_bqr._operators.operator import Operator

# Below this length, the work that stages save does not repay compiling them.
_SHORTEST_STAGED = 4096


@dataclass(frozen=True)
class Stored(Operator):
    """B, acting on vectors in the storage that suits their length."""

    B: Operator
    tiling: sums.Tiling | None

    @classmethod
    def like(cls, X: Array, B: Operator) -> "Stored":
        return cls(B, None if _is_short(*X.shape) else sums.Tiling.of(X, sums.LONGEST_DOT))

    def store(self, V: Array) -> Array:
        """A vector (n,), or the columns of V (n, k)."""
        tiled = V if self.tiling is None else self.tiling.split(V)
        return tiled if V.ndim == 1 else tiled.mT

    def columns(self, block: Array) -> Array:
        return block.T if self.tiling is None else self.tiling.join(block.mT)

    def _multiply(self, V: Array) -> Array:
        return self.store(self.B(V if self.tiling is None else self.tiling.join(V)))

    @property
    def is_diagonal(self) -> bool:
        return self.B.is_diagonal

    @property
    def row_axis(self) -> Any:
        return self.B.row_axis


def _is_short(n: int, k: int) -> bool:
    """Whether a sum in one piece is within the contract, which allows a multiple of k."""
    return n <= max(sums.LONGEST_DOT, 128 * k)


def stages(n: int, k: int) -> list[tuple[int, int]]:
    """Ranges of steps for a scan. Each gets arrays of its own size, to skip masked work."""
    count = 3 if n >= _SHORTEST_STAGED else 1
    return list(itertools.pairwise(sorted({k * i // count for i in range(count + 1)})))


def coefficients(block: Array, x: Array, B: Operator) -> Array:
    """Vᴴx, where `block` holds V. Conjugates x, not the larger V."""
    if block.ndim == 3:
        products = sums.sum_tiles(jnp.einsum("tkn,tn->tk", block, x.conj()))
    elif _is_short(*block.shape[::-1]):
        products = sharding.contract(block, x.conj(), axes=(1, 0))
    else:
        products = sums.sum_rows(block * x.conj(), axis=1)
    return B.total(products.conj())


def overlaps(left: Array, right: Array, B: Operator) -> Array:
    """VᴴW, where the blocks hold V and W."""
    if left.ndim == 2:
        return B.inner(left.T, right.T)
    return B.total(sums.sum_rows(jnp.einsum("tjn,tkn->tjk", left.conj(), right)))


def combine(block: Array, c: Array) -> Array:
    """Vc, where `block` holds V. A matrix c gives a block."""
    if block.ndim == 2:
        return c.T @ block
    per_tile = jnp.broadcast_to(
        c, (len(block), *c.shape), out_sharding=sharding.by_rows(block, c.ndim + 1)
    )
    return jnp.einsum("tk...,tkn->t...n", per_tile, block)


def pick(stack: Array, index: Array) -> Array:
    """`get`, for an index that differs within a batch, which Explicit axes cannot gather by."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return get(stack, index)
    chosen = jnp.expand_dims(jnp.arange(len(stack)) == index, range(1, stack.ndim))
    return jnp.where(chosen, stack, 0).sum(axis=0)


def get(stack: Array, index: Any, axis: int = 0) -> Array:
    item: Array = lax.dynamic_index_in_dim(
        stack, index, axis % stack.ndim, False, allow_negative_indices=False
    )
    return item


def put(stack: Array, index: Any, value: Array, axis: int = 0) -> Array:
    stack = sharding.vary_with(stack, value)
    new: Array = lax.dynamic_update_index_in_dim(
        stack, value, index, axis % stack.ndim, allow_negative_indices=False
    )
    return new


def vector(block: Array, index: Any) -> Array:
    return get(block, index, -2)


def with_vector(block: Array, index: Any, x: Array) -> Array:
    return put(block, index, x, -2)
