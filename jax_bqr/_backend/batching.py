"""Batching rules, which tell `vmap` to skip finished members and to work in chunks.

The functions passed in must not close over tracers, and none of this is differentiable, except
`over_leading_axes`.

A member is one problem of a batch. `_qr/batching.py` shows the rules in use.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jax_bqr._backend import cpu, explicit, lean, loops, route, sharding
from jax_bqr._backend.precision import full_precision

State = TypeVar("State")


class Batch(NamedTuple):
    """What the enclosing `vmap`s make of one problem."""

    members: int = 1
    shared: bool = False  # whether one of them maps over the first argument alone


def _with_batching_rule(
    function: Callable[..., State], rule: Callable[..., Any], *args: Any
) -> State:
    """`function(*args)`, which `vmap` replaces by `rule(size, batched, *args)`.

    The rule returns the results, and a prefix of them that says which are batched.
    """

    def communicates(node: Any) -> bool:
        return getattr(node, "communicates", False) is True

    # A batching rule is not told the name of its axis, which a collective needs.
    if any(map(communicates, jax.tree.leaves(args, is_leaf=communicates))):
        return function(*args)
    single = custom_vmap(lambda *args: function(*args))  # which would fill in default arguments

    @single.def_vmap
    @full_precision
    def _(size: int, batched: Any, *args: Any) -> Any:
        results, own = rule(size, tuple(batched), *args)
        return results, jax.tree.broadcast(own, results)

    result: State = single(*args)
    return result


def _all_batched(rule: Callable[..., State]) -> Callable[..., tuple[State, bool]]:
    return lambda *args: (rule(*args), True)


def vmapped(
    function: Callable[..., State], batched: Any, results: Any = True
) -> Callable[..., State]:
    return jax.vmap(function, *jax.tree.map(lambda own: 0 if own else None, (batched, results)))


def by_batch(
    choose: Callable[[Batch], Callable[..., State]], *args: Any, varying: Any = True
) -> State:
    """`choose(batch)(*args)`. In a shared batch, `varying` says which results differ."""

    def rule(size: int, batched: Any, *args: Any) -> tuple[State, Any]:
        size = 1 if jax.export.is_symbolic_dim(size) else size
        shared = not any(jax.tree.leaves(batched[1:]))
        own = varying if shared else True

        def mapped(outer: Batch) -> Callable[..., State]:
            whole = Batch(outer.members * size, outer.shared or shared)
            return vmapped(choose(whole), batched, own)

        return by_batch(mapped, *args, varying=varying), own

    return _with_batching_rule(choose(Batch()), rule, *args)


def repeat_per_member(
    unfinished: Callable[[State], Array], update: Callable[..., State], state: State, *args: Any
) -> State:
    """Repeat `update(state, *args)` while `unfinished`. A batch pays for those members only."""
    final: State = _per_member(_Loop(unfinished, update, repeats=True), state, args)
    return final


def replace_where(needed: Array, compute: Callable[..., State], state: State, *args: Any) -> State:
    """`compute(*args)` for the members that need it, and `state` for the others.

    A lean program gives those members NaN instead.
    """
    if lean.is_lean():
        return lean.give_up_where(needed, state)

    def replace(_: Any, *args: Any) -> tuple[Any, State]:
        return np.False_, compute(*args)

    loop = _Loop(unfinished=lambda pair: pair[0], update=replace, repeats=False)
    final: State = _per_member(loop, (needed, state), args)[1]
    return final


class _Loop(NamedTuple):
    """For one member: `update(state, *args)` while it is `unfinished`, or at most once."""

    unfinished: Callable[[Any], Array]
    update: Callable[..., Any]
    repeats: bool

    def run(self, state: State, args: Any) -> State:
        def update(state: State) -> Any:
            return self.update(state, *args)

        if self.repeats:
            return loops.repeat_while(self.unfinished, update, state)
        return loops.update_if(self.unfinished(state), update, state)


def _per_member(loop: _Loop, state: Any, args: Any) -> Any:
    """`loop.run`. Plain `vmap` would update every member until the slowest has finished."""

    def on_batch(size: int, batched: Any, state: Any, args: Any) -> Any:
        # Members that began with one state will not keep it, so each gets its own copy.
        state = vmapped(lambda state, _: state, batched)(state, args)
        batched = (jax.tree.map(lambda _: True, state), batched[1])
        all_together, largest = vmapped(loop.run, batched), _largest_own((state, args), batched)
        chunk = route.gathered_chunk(size, largest.size) if sharding.is_local(largest) else None
        if chunk is None:
            return all_together(state, args)
        unfinished_only = functools.partial(_on_unfinished_members, loop, chunk, batched)
        return cpu.tuned(unfinished_only, all_together, state, args)

    return _with_batching_rule(loop.run, _all_batched(on_batch), state, args)


def _on_unfinished_members(loop: _Loop, chunk: int, batched: Any, state: Any, args: Any) -> Any:
    """Gather `chunk` unfinished members, update them, and put them back, until none is left."""
    args, restore_axes = _without_unit_axes(args)
    update = vmapped(lambda state, args: loop.update(state, *args), batched)

    def any_unfinished(state: State) -> Array:
        return jax.vmap(loop.unfinished)(state).any()

    def update_chunk(state: State) -> Any:
        pending = jax.vmap(loop.unfinished)(state)
        members = lax.top_k(pending.astype(jnp.float32), chunk)[1]
        taken = jax.tree.map(lambda x, own: x[members] if own else x, (state, args), batched)
        new = update(taken[0], restore_axes(taken[1]))
        # Finished members fill up the last chunk. Their results go out of bounds, and are dropped.
        places = jnp.where(pending[members], members, len(pending))
        return jax.tree.map(lambda old, x: old.at[places].set(x, mode="drop"), state, new)

    all_chunks = functools.partial(loops.repeat_while, any_unfinished, update_chunk)
    if loop.repeats:
        return all_chunks(state)
    # A fallback is seldom needed, but XLA would move the work that members share out of its loop.
    return loops.update_if(any_unfinished(state), all_chunks, state)


def in_cache_sized_chunks(
    function: Callable[..., State],
    *args: Any,
    shared: int | None = None,
    of_blocks: bool = False,
) -> State:
    """`function(*args)`. Under `vmap` on the CPU, a large batch is taken a chunk at a time.

    Temporaries then stay in cache, and need no fresh pages. The batch is kept whole if its
    members share the argument numbered `shared`, or an array in it.
    """

    def batch(size: int, batched: Any, *args: Any) -> State:
        mapped, largest = vmapped(function, batched), _largest_own(args, batched)
        local = sharding.is_local(largest)
        chunk = route.cached_chunk(size, largest.nbytes, of_blocks) if local else None
        whole = False
        if shared is not None:
            pairs = _with_flags(args[shared], batched[shared])
            whole = not any(own for _, own in pairs)
            whole = whole or any(leaf.ndim and not own for leaf, own in pairs)
        if whole or chunk is None:
            return mapped(*args)
        args, restore = _without_unit_axes(args)
        mapped = jax.jit(lambda *args: vmapped(function, batched)(*restore(args)))
        on_cpu = functools.partial(map_in_chunks, mapped, chunk, batched)
        results: State = cpu.tuned(on_cpu, mapped, *args)
        return results

    return _with_batching_rule(function, _all_batched(batch), *args)


def map_in_chunks(mapped: Callable[..., State], chunk: int, batched: Any, *args: Any) -> State:
    """`mapped(*args)`, `chunk` members at a time. The last chunk overlaps the one before it."""
    size = len(_largest_own(args, batched))
    if size <= chunk:
        return mapped(*args)

    def step(i: Array, results: State) -> State:
        start = jnp.minimum(i * chunk, size - chunk)
        where: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}

        def take(x: Array, own: bool) -> Array:
            return lax.dynamic_slice_in_dim(x, start, chunk, **where) if own else x

        def store(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, part, start, **where)

        stored: State = jax.tree.map(store, results, mapped(*jax.tree.map(take, args, batched)))
        return stored

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(mapped, *args))
    results: State = loops.fori(0, math.ceil(size / chunk), step, blank)
    return results


def _without_unit_axes(tree: State) -> tuple[State, Callable[[State], State]]:
    """And a function that restores them. XLA copies a stack of (n, 1) blocks into a loop."""
    flags = jax.tree.map(lambda x: x.ndim > 2 and x.shape[-1] == 1, tree)

    def restore(tree: State) -> State:
        restored: State = jax.tree.map(lambda x, flag: x[..., None] if flag else x, tree, flags)
        return restored

    return jax.tree.map(lambda x, flag: x[..., 0] if flag else x, tree, flags), restore


def _with_flags(tree: Any, batched: Any) -> list[tuple[Array, bool]]:
    return list(zip(jax.tree.leaves(tree), jax.tree.leaves(batched), strict=True))


def _largest_own(tree: Any, batched: Any) -> Array:
    own = [leaf for leaf, is_own in _with_flags(tree, batched) if is_own]
    return max(own, key=lambda leaf: math.prod(leaf.shape[1:]))


def _a_few_at_a_time(
    function: Callable[..., State], mapped: list[bool], count: int, *args: Any
) -> State:
    """`lax.map` would compile `function` twice for a last, shorter chunk, so that is filled up."""
    own = [arg if is_own else None for arg, is_own in zip(args, mapped, strict=True)]
    size = len(jax.tree.leaves(own)[0])
    members = np.minimum(np.arange(math.ceil(size / count) * count), size - 1).reshape(-1, count)

    def chunk(own: list[Any]) -> State:
        merged = (
            new if is_own else old for old, new, is_own in zip(args, own, mapped, strict=True)
        )
        return vmapped(function, tuple(mapped))(*merged)

    results = lax.map(chunk, jax.tree.map(lambda x: x[members], own))
    return jax.tree.map(lambda x: x.reshape(members.size, *x.shape[2:])[:size], results)  # type: ignore[no-any-return]


def over_leading_axes(
    function: Callable[..., State],
    shapes: Sequence[tuple[int, ...]],
    *args: Any,
    workspace: int = 0,
    with_rows: explicit.WithRows = lambda result: (),
) -> State:
    """Map `function` over leading axes, of `shapes[i]` in `args[i]`, broadcast as in NumPy.

    An argument is never copied along an axis that it lacks, so a shared B stays shared. Members
    that each need a `workspace` of so many numbers are taken a few at a time. On a mesh, the parts
    of the result `with_rows` are sharded like the first argument.
    """
    try:
        batch = lax.broadcast_shapes(*shapes)
    except ValueError:
        found = " and ".join(str(shape) for shape in shapes if shape)
        raise ValueError(
            f"The leading (batch) axes {found} do not broadcast. Pass equal lengths, or 1."
        ) from None

    at_once = route.members_at_once(workspace)
    for axis in range(-1, -len(batch) - 1, -1):
        mapped = [len(shape) >= -axis and shape[axis] == batch[axis] for shape in shapes]
        if at_once is None or jax.export.is_symbolic_dim(batch[axis]) or batch[axis] <= at_once:
            function = vmapped(function, tuple(mapped))
        else:
            function = functools.partial(_a_few_at_a_time, function, mapped, at_once)
        if at_once is not None and not jax.export.is_symbolic_dim(batch[axis]):
            at_once = max(at_once // max(batch[axis], 1), 1)

    def without_shared_axes(arg: Any, shape: tuple[int, ...]) -> Any:
        lengths = batch[len(batch) - len(shape) :]
        shared = tuple(axis for axis, length in enumerate(lengths) if shape[axis] != length)
        return jax.tree.map(functools.partial(jnp.squeeze, axis=shared), arg) if shared else arg

    def on_batch(*args: Any) -> State:
        return function(*map(without_shared_axes, args, shapes))

    return explicit.on_auto_axes(on_batch, *args, with_rows=with_rows, shapes=shapes)
