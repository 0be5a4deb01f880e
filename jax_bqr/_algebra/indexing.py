"""Reading and writing one vector of a block at a traced index, as the steps of a scan do."""

from typing import Any

from jax import Array, lax
from jax.typing import ArrayLike

from jax_bqr._backend import sharding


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


def columns(A: Array, indices: ArrayLike) -> Array:
    """`A[..., indices]`, for indices that are known to be in range."""
    return A.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def vector(block: Array, index: Any) -> Array:
    return get(block, index, -2)


def with_vector(block: Array, index: Any, x: Array) -> Array:
    return put(block, index, x, -2)
