"""`Program`, which lets equal closures share compiled code.

A fresh lambda is a new key for JAX's cache. A `Program` compares by what it computes instead.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jax_bqr._backend import cpu

# Python functions that JAX calls only when it differentiates. They cannot be compared.
_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr without constants. Equal programs share compiled code.

    `rules` is unique to a program that has custom derivatives, and None otherwise.
    """

    jaxpr: core.Jaxpr = dataclasses.field(compare=False, repr=False)
    structure: Hashable = dataclasses.field(repr=False)
    rules: object = None

    @classmethod
    def of(cls, jaxpr: Any) -> "Program":
        return cls(jaxpr, _structure(jaxpr), object() if any(map(has_rules, jaxpr.eqns)) else None)

    def for_cpu(self, is_mapped: bool) -> "Program":
        """The same function, in the form that is fastest there, under `vmap` or on one vector."""
        rewrite = cpu.without_concatenation if is_mapped else cpu.with_quick_matvec
        return dataclasses.replace(self, jaxpr=sealed(self.jaxpr, rewrite))

    def map_jaxpr(self, function: Callable[[Any], Any]) -> "Program":
        return Program.of(function(self.jaxpr))

    def __call__(self, *args: Array) -> Any:
        return core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, []))(*args)


jax.tree_util.register_static(Program)


def nested_equations(equation: Any) -> Iterator[Any]:
    yield equation
    for jaxpr in core.jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from nested_equations(inner)


def has_rules(equation: Any) -> bool:
    return any(inner.primitive.name in _RULES for inner in nested_equations(equation))


def lifted(atoms: Any, values: dict[Any, Any]) -> list[Any]:
    """With a new variable in place of each number. `values` gains what those stand for."""

    def lift(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return atom
        aval: Any = atom.aval
        if not aval.shape and not (jnp.issubdtype(aval.dtype, jnp.inexact) and atom.val != 0):
            return atom  # an index or a zero, which the compiler does better to know
        variable = core.Var(aval)
        is_python_float = aval.weak_type and not aval.shape and aval.dtype == jnp.result_type(float)
        values[variable] = (
            jnp.asarray(float(atom.val)) if is_python_float else jnp.asarray(atom.val, aval.dtype)
        )
        return variable

    return list(map(lift, atoms))


def sealed(value: Any, rewrite: Callable[[Any], Any] = lambda equation: equation) -> Any:
    """A jaxpr with its own copy of every host array, and every product at full precision.

    Parts of it may have been traced earlier, under other settings. What needs no change is
    returned itself, since JAX's caches go by identity. Each equation also goes through `rewrite`.
    """
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr: Any = getattr(value, "jaxpr", value)
        constants = list(getattr(value, "consts", ()))
        equations = [_sealed_equation(equation, rewrite) for equation in jaxpr.eqns]
        copies = [np.array(c) if _is_host_array(c) else c for c in constants]
        if _same(equations, jaxpr.eqns) and _same(copies, constants):
            return value
        jaxpr = jaxpr.replace(eqns=equations)
        return core.ClosedJaxpr(jaxpr, copies) if isinstance(value, core.ClosedJaxpr) else jaxpr
    if isinstance(value, tuple | list):
        items = [sealed(item, rewrite) for item in value]
        return value if _same(items, value) else getattr(value, "_make", type(value))(items)
    return value


def _sealed_equation(equation: Any, rewrite: Callable[[Any], Any]) -> Any:
    params = {name: sealed(value, rewrite) for name, value in equation.params.items()}
    highest = (lax.Precision.HIGHEST,) * 2
    asked = params.get("precision", highest)
    if asked != highest and (asked is None or isinstance(asked, tuple)):
        params["precision"] = highest
    unchanged = _same(params.values(), equation.params.values())
    return rewrite(equation if unchanged else equation.replace(params=params))


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _is_host_array(value: Any) -> bool:
    return not isinstance(value, Array) and hasattr(value, "__array__") and np.ndim(value) > 0


def _structure(value: Any) -> Hashable:
    """A key that is equal only for jaxprs, or their parameters, that compute the same values."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        constants = _structure(list(getattr(value, "consts", ())))
        return constants, _equations_structure(getattr(value, "jaxpr", value))
    if isinstance(value, tuple | list):
        return tuple(map(_structure, value))
    if isinstance(value, Array):  # immutable, and kept alive by the program
        return id(value)
    if isinstance(value, float | complex | np.generic) or _is_host_array(value):
        return _contents(value)
    try:
        hash(value)
    except TypeError:
        return object()
    typed: Any = type(value), value
    return typed  # type: ignore[no-any-return]


def _contents(value: Any) -> Hashable:
    if isinstance(value, Array):
        return id(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _equations_structure(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def describe(atoms: Any) -> Hashable:
        return tuple(
            (atom.aval, _contents(atom.val))
            if isinstance(atom, core.Literal)
            else (atom.aval, numbers.setdefault(atom, len(numbers)))
            for atom in atoms
        )

    def parameters(equation: Any) -> Hashable:
        rules = _RULES.get(equation.primitive.name, ())
        return _structure(sorted(item for item in equation.params.items() if item[0] not in rules))

    inputs = describe([*jaxpr.constvars, *jaxpr.invars])
    equations = tuple(
        (equation.primitive, describe([*equation.invars, *equation.outvars]), parameters(equation))
        for equation in jaxpr.eqns
    )
    return inputs, equations, describe(jaxpr.outvars)
