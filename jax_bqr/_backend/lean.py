"""The lean form of a program, which leaves out its fallbacks and gives NaN where they were needed.

Most of a program is fallbacks that seldom run, and XLA compiles them all. So a call with concrete
arguments runs the lean form first, and compiles the full one only if that gives NaN. `compiled`,
in `_operators/compiled.py`, makes that choice. Code asks `is_lean` where it has something to omit.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")

# `with tracing_lean(True)` traces the lean form. It is part of jit's cache key.
tracing_lean: Any = jax.make_user_context(default_value=False)


def is_lean() -> bool:
    return bool(tracing_lean.value)


def give_up_where(needs_more: Any, tree: Tree) -> Tree:
    """NaN in every floating leaf, which sends the call to the full program."""

    def spoil(leaf: Any) -> Any:
        is_floating = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        return jnp.where(needs_more, jnp.nan, leaf) if is_floating else leaf

    spoiled: Tree = jax.tree.map(spoil, tree)
    return spoiled
