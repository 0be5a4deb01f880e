"""`compiled`, the package's `jit`: it keys its cache by what a closure computes."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jax_bqr._backend import route
from jax_bqr._backend.lean import tracing_lean
from jax_bqr._backend.precision import full_precision
from jax_bqr._inputs.host import is_eager
from jax_bqr._inputs.results import is_on_one_cpu
from jax_bqr._operators.host_operator import HostOperator
from jax_bqr._operators.program import Program

Result = TypeVar("Result")
Tree = TypeVar("Tree")


def _is_program(node: Any) -> bool:
    return isinstance(node, Program)


def _is_static(node: Any) -> bool:
    return isinstance(node, Program | HostOperator)


def _by_number(node: Any) -> Any:
    return node.by_number() if isinstance(node, HostOperator) else node


def _without_rules(tree: Tree) -> Tree:
    def strip(node: Any) -> Any:
        return dataclasses.replace(node, rules=None) if _is_program(node) else node

    stripped: Tree = jax.tree.map(strip, tree, is_leaf=_is_program)
    return stripped


def compiled(
    *static: int,
    differentiable: bool = True,
    lean: Callable[[Any], Array] | None = None,
    kept: int = 64,
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit` at full precision, for a function of operators. It must not return one.

    Custom derivatives are left out of the cache key where no derivative can be taken. Where one
    can, `jit` is skipped: it would never hit, and a rule may close over the caller's tracers.

    With `lean`, concrete arguments on the CPU go to the lean program first (`_backend/lean.py`).
    `lean` picks a part of the result that is NaN wherever that program gave up.

    Programs are `kept` for so many of the latest shapes. Each takes up to hundreds of Linux's
    65,530 memory mappings, and JAX would keep them until the process aborts for lack of those.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        plain = full_precision(function)

        @functools.lru_cache(kept)
        def jitted_for(_: Hashable) -> Any:
            # JAX keeps a function's programs as long as the function lives, so this is a new one.
            return jax.jit(
                functools.wraps(function)(functools.partial(plain)), static_argnums=static
            )

        @functools.wraps(function)
        def run(*args: Any) -> Result:
            nodes = jax.tree.leaves(args, is_leaf=_is_static)
            if any(isinstance(node, HostOperator) for node in nodes):
                args = jax.tree.map(_by_number, args, is_leaf=_is_static)
                # The operator may be dropped as soon as this returns.
                return jax.block_until_ready(run(*args))  # type: ignore[no-any-return]
            if any(_is_program(node) and node.rules for node in nodes):
                if differentiable and any(isinstance(node, jax.core.Tracer) for node in nodes):
                    return plain(*args)
                args = _without_rules(args)
            jitted = jitted_for(_signature(args, static))
            if lean is not None and _suits_lean(nodes):
                with tracing_lean(True), jax.debug_nans(False):
                    result: Result = jitted(*args)
                witness = np.asarray(lean(result))
                if witness.size and not np.isnan(witness).any():  # an empty one cannot hold NaN
                    return result
            return jitted(*args)  # type: ignore[no-any-return]

        return run

    return decorate


def _signature(args: Any, static: tuple[int, ...]) -> Hashable:
    leaves, structure = jax.tree.flatten(args)
    types = ((getattr(leaf, "shape", None), getattr(leaf, "dtype", None)) for leaf in leaves)
    return structure, *types, *(args[i] for i in static)


def _suits_lean(nodes: list[Any]) -> bool:
    if not all(map(is_on_one_cpu, nodes)):
        return False
    entries = max((node.size for node in nodes if isinstance(node, Array)), default=0)
    return route.tries_lean(entries) and is_eager()
