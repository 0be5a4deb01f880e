"""Branches that stay branches under `vmap`, and broadcasting over leading axes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jax_bqr._common.arrays import full_precision
from jax_bqr._common.sharding import may_span_devices, on_mesh

State = TypeVar("State")

# `redo` takes a batch in at most this many chunks, none with fewer entries than this.
_MOST_CHUNKS = 32
_FEWEST_ENTRIES = 2**16
_CACHED_ENTRIES = 2**17


@custom_vmap
def any_member(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds for any member: one decision for the batch."""
    return flag


@any_member.def_vmap
def _any_member_rule(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return any_member(flag.any()), False


def update_if(needed: Array, update: Callable[[State], State], state: State) -> State:
    """`update(state)` if any member needs it, else `state`.

    A loop of at most one trip, since `lax.cond` would copy the state that it passes on.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), update(carry[1])),
        (any_member(needed), on_mesh(state)),
    )[1]


def repeat_while(
    unfinished: Callable[[State], Array], update: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, with a predicate that is one scalar even for a sharded batch."""

    def step(old: State) -> State:
        return select(unfinished(old), update(old), old)

    return lax.while_loop(lambda state: any_member(unfinished(state)), step, on_mesh(state))


def select(flag: Array, new: State, old: State) -> State:
    chosen: State = jax.tree.map(lambda x, y: jnp.where(flag, x, y), new, old)
    return chosen


def redo(needed: Array, update: Callable[..., State], state: State, *args: Any) -> State:
    """`update(state, *args)` where `needed`, else `state`. Not differentiable.

    Under `vmap` only the members that need it are updated. `update` must not close over
    tracers.
    """

    @custom_vmap
    def single(needed: Array, state: State, args: Any) -> State:
        return update_if(needed, lambda state: update(state, *args), state)

    @single.def_vmap
    @full_precision
    def batch(size: int, batched: Any, needed: Array, state: State, args: Any) -> Any:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        needed, state, _ = jax.vmap(lambda n, s, _: (n, s, None), axes)(needed, state, args)
        update_all = jax.vmap(lambda state, args: update(state, *args), (0, axes[2]))

        largest = max(jax.tree.leaves(state), key=lambda leaf: leaf.size)
        chunk = math.ceil(size * max(1 / _MOST_CHUNKS, _FEWEST_ENTRIES / max(largest.size, 1)))
        # Picking members out of a sharded batch would move them between devices.
        if chunk >= size or may_span_devices(largest):
            state = _redo_whole(needed, update_all, state, args)
        else:
            state = _redo_in_chunks(needed, update_all, state, args, batched[2], chunk)
        return state, jax.tree.map(lambda _: True, state)

    result: State = single(*on_mesh((needed, state, args)))
    return result


def _redo_whole(needed: Array, update: Callable[..., State], state: State, args: Any) -> State:
    def choose(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(needed, range(1, new.ndim)), new, old)

    return update_if(needed.any(), lambda old: jax.tree.map(choose, update(old, args), old), state)


def _redo_in_chunks(
    needed: Array, update: Callable[..., State], state: State, args: Any, batched: Any, chunk: int
) -> State:
    def redo_chunk(carry: tuple[Array, State]) -> tuple[Array, State]:
        pending, state = carry
        members = lax.top_k(pending.astype(jnp.float32), chunk)[1]
        their_args = jax.tree.map(lambda x, own: x[members] if own else x, args, batched)
        new = update(jax.tree.map(lambda x: x[members], state), their_args)
        targets = jnp.where(pending[members], members, pending.size)
        state = jax.tree.map(lambda x, y: x.at[targets].set(y, mode="drop"), state, new)
        return pending.at[members].set(False), state

    return lax.while_loop(lambda carry: any_member(carry[0].any()), redo_chunk, (needed, state))[1]


def in_cache(
    function: Callable[..., State], *args: Any, unless_shared: int | None = None, min_bytes: int = 0
) -> State:
    """`function(*args)`. Under `vmap` on the CPU, a large batch is taken a chunk at a time.

    Temporaries then stay in cache, and need no fresh pages. The batch is kept whole if its
    members share the argument numbered `unless_shared`, or an array in it, or if its largest
    array has fewer than `min_bytes`. Not differentiable.
    """
    single = custom_vmap(function)

    @single.def_vmap
    @full_precision
    def batch(size: int, batched: Any, *args: Any) -> Any:
        mapped = jax.vmap(function, jax.tree.map(lambda own: 0 if own else None, tuple(batched)))
        largest = max(_own_and_shared(args, batched)[0], key=lambda leaf: leaf.size)
        chunk = math.ceil(size * _CACHED_ENTRIES / max(largest.size, 1))

        small = 4 * chunk >= size or largest.size * largest.dtype.itemsize < min_bytes
        whole = small or may_span_devices(largest)
        if unless_shared is not None:
            own, shared = _own_and_shared(args[unless_shared], batched[unless_shared])
            whole = whole or not own or any(leaf.ndim for leaf in shared)
        if whole:
            results = mapped(*args)
        else:
            mapped = jax.jit(mapped)  # traced once for its shapes and for other platforms
            in_chunks = functools.partial(map_in_chunks, mapped, chunk, tuple(batched))
            results = lax.platform_dependent(*args, cpu=in_chunks, default=mapped)
        return results, jax.tree.map(lambda _: True, results)

    result: State = single(*on_mesh(args))
    return result


def map_in_chunks(mapped: Callable[..., State], chunk: int, batched: Any, *args: Any) -> State:
    """`mapped(*args)`, `chunk` members at a time. The last chunk overlaps the one before it."""
    size = len(_own_and_shared(args, batched)[0][0])
    if size <= chunk:
        return mapped(*args)

    def step(i: Array, results: State) -> State:
        start = jnp.minimum(i * chunk, size - chunk)
        part = jax.tree.map(
            lambda x, own: lax.dynamic_slice_in_dim(x, start, chunk) if own else x, args, batched
        )
        store = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        stored: State = jax.tree.map(store, results, mapped(*part))
        return stored

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(mapped, *args))
    results: State = lax.fori_loop(0, math.ceil(size / chunk), step, blank)
    return results


def _own_and_shared(tree: Any, batched: Any) -> tuple[list[Array], list[Array]]:
    pairs = list(zip(jax.tree.leaves(tree), jax.tree.leaves(batched), strict=True))
    return [leaf for leaf, own in pairs if own], [leaf for leaf, own in pairs if not own]


def over_leading_axes(
    function: Callable[..., State], shapes: Sequence[tuple[int, ...]], *args: Any
) -> State:
    """Map `function` over leading axes, of `shapes[i]` in `args[i]`, broadcast as in NumPy.

    An argument is never copied along an axis that it lacks, so a shared B stays shared.
    """
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        found = " and ".join(str(shape) for shape in shapes if shape)
        raise ValueError(
            f"The leading (batch) axes {found} do not broadcast. Pass equal lengths, or 1."
        ) from None

    for axis in range(-1, -len(batch) - 1, -1):
        mapped = [len(shape) >= -axis and shape[axis] == batch[axis] for shape in shapes]
        function = jax.vmap(function, tuple(0 if is_mapped else None for is_mapped in mapped))

    def without_shared_axes(arg: Any, shape: tuple[int, ...]) -> Any:
        lengths = batch[len(batch) - len(shape) :]
        shared = tuple(axis for axis, length in enumerate(lengths) if shape[axis] != length)
        return jax.tree.map(functools.partial(jnp.squeeze, axis=shared), arg) if shared else arg

    return function(*map(without_shared_axes, args, shapes))
