"""JAX's loops, wrapped for the algorithms so that they work under `vmap` and in `shard_map`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jax_bqr._backend import sharding

State = TypeVar("State")


@custom_vmap
def any_member(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds for any member: one decision for the batch."""
    return flag


@any_member.def_vmap
def _any_member_rule(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return any_member(flag.any()), False


@custom_vmap
def _true_unless_batched(flag: Array) -> Array:
    """Constant True outside vmap, so XLA drops the select."""
    return jnp.ones_like(flag)


@_true_unless_batched.def_vmap
def _own_flag_rule(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return flag, True


def _with_final_type(update: Callable[[State], State], state: State) -> State:
    """`state` with the type that `update` gives it. Inside `shard_map`, constants must vary."""
    while jax.sharding.get_abstract_mesh().manual_axes:
        before = [sharding.varying_axes(leaf) for leaf in jax.tree.leaves(state)]
        types = jax.make_jaxpr(update)(state).out_avals
        after = [
            axes | kind.manual_axis_type.varying for axes, kind in zip(before, types, strict=True)
        ]
        if after == before:
            break
        leaves, structure = jax.tree.flatten(state)
        state = jax.tree.unflatten(structure, map(sharding.vary, leaves, after))
    return state


def _same_type(new: State, old: State) -> State:
    return sharding.vary_like(new, old) if jax.sharding.get_abstract_mesh().manual_axes else new


def scan(
    step: Callable[[State, Any], tuple[State, Any]], state: State, xs: Any
) -> tuple[State, Any]:
    def first_step(state: State) -> State:
        return step(state, jax.tree.map(lambda x: x[0], xs))[0]

    def typed_step(state: State, x: Any) -> tuple[State, Any]:
        new, output = step(state, x)
        return _same_type(new, state), output

    has_steps = len(jax.tree.leaves(xs)[0]) > 0
    return lax.scan(typed_step, _with_final_type(first_step, state) if has_steps else state, xs)


def fori(start: Any, stop: Any, step: Callable[[Array, State], State], state: State) -> State:
    state = _with_final_type(lambda state: step(jnp.asarray(start), state), state)
    final: State = lax.fori_loop(start, stop, lambda i, old: _same_type(step(i, old), old), state)
    return final


def repeat_while(
    unfinished: Callable[[State], Array], update: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`. Under `vmap`, a member that has finished keeps its state."""

    def step(old: State) -> State:
        return select(_true_unless_batched(unfinished(old)), update(old), old)

    def typed_step(old: State) -> State:
        # Where devices make different numbers of trips, all of the state differs.
        axes = sharding.varying_axes(unfinished(old))
        return jax.tree.map(lambda x: sharding.vary(x, axes), step(old))  # type: ignore[no-any-return]

    body = typed_step if jax.sharding.get_abstract_mesh().manual_axes else step
    return lax.while_loop(
        lambda old: any_member(unfinished(old)), body, _with_final_type(body, state)
    )


def update_if(needed: Array, update: Callable[[State], State], state: State) -> State:
    """`update(state)` where `needed`, else `state`. Not differentiable.

    A loop of at most one trip, since `lax.cond` would copy the state that it passes on. The whole
    batch shares its flag: unless XLA can see that bound, it hoists the work out of the loop.
    """
    done: Any = np.False_

    def trip(last: tuple[Array, State]) -> tuple[Array, State]:
        return done, select(_true_unless_batched(needed), update(last[1]), last[1])

    return repeat_while(lambda last: last[0], trip, (any_member(needed), state))[1]


def select(flag: Array, new: State, old: State) -> State:
    chosen: State = jax.tree.map(lambda x, y: jnp.where(flag, x, y), new, old)
    return chosen
