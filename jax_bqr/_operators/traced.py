"""Turns a matvec closure into an `Operator`: a program, and the arrays that it closed over.

Those arrays become leaves, which is how `grad` and `vmap` reach them. This reads jaxprs through
`jax.extend`, whose interface may change between releases of JAX.

`forms.py` calls it for every B that is a function.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import pad_columns
from jax_bqr._backend import cpu, sharding
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.elementwise import is_elementwise
from jax_bqr._operators.operator import Operator
from jax_bqr._operators.program import Program, has_rules, lifted, sealed


class _Traced(Operator):
    @property
    def may_drop_nan(self) -> bool:
        return not self.is_diagonal

    def diagonal(self, like: Array) -> Array:
        weights = self(jnp.ones_like(like, shape=like.shape[:1]))
        # Weights that a function computes may be negative by a rounding error.
        slack = tolerances.rounded_weight(like.dtype) * self.rows.largest(weights.real.max())
        return jnp.where((weights.real < 0) & (weights.real >= -slack), 0, weights)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Matvec(_Traced):
    operands: tuple[Array, ...]
    program: Program
    elementwise: bool = field(default=False, metadata={"static": True})

    def run(self, argument: Array) -> Array:
        axes = self.program.jaxpr.invars[-1].aval.manual_axis_type.varying  # type: ignore[attr-defined]
        result: Array = self.program(*self.operands, sharding.vary(argument, axes))[0]
        return result

    def _multiply(self, V: Array) -> Array:
        def on_columns(operator: Matvec) -> Callable[[Array], Array]:
            return operator.run if V.ndim == 1 else jax.vmap(operator.run, 1, 1)

        for_cpu = self.program.for_cpu(is_mapped=V.ndim > 1)
        if for_cpu.jaxpr is self.program.jaxpr:
            return on_columns(self)(V)
        return cpu.tuned(on_columns(replace(self, program=for_cpu)), on_columns(self), V)

    @property
    def is_diagonal(self) -> bool:
        return self.elementwise

    @property
    def collective_axes(self) -> frozenset[Hashable]:
        effects: Any = self.program.jaxpr.effects
        return frozenset(effect.name for effect in effects if _names_an_axis(effect))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Matmat(_Traced):
    """A function of a block, traced at a few widths. Other widths are padded or split."""

    traces: tuple[Matvec, ...]
    widths: tuple[int, ...] = field(metadata={"static": True})

    def _multiply(self, V: Array) -> Array:
        if V.ndim == 1:
            return self._multiply(V[:, None])[:, 0]
        k, widest = V.shape[1], max(self.widths)
        if k > widest:
            parts = [V[:, start : start + widest] for start in range(0, k, widest)]
            return jnp.concatenate([self._multiply(part) for part in parts], axis=1)
        width = min(width for width in self.widths if width >= k)
        return self.traces[self.widths.index(width)].run(pad_columns(V, width))[:, :k]

    @property
    def is_diagonal(self) -> bool:
        return all(trace.is_diagonal for trace in self.traces)

    @property
    def collective_axes(self) -> frozenset[Hashable]:
        return self.traces[0].collective_axes


def from_jaxpr(closed: Any) -> Matvec:
    """Make an operand of everything that a traced function of one vector closes over.

    Tracers of any dtype, arrays and Python floats all become operands, so that a function with
    new values in it is still the same program.
    """
    (vector,) = closed.jaxpr.invars
    jaxpr = closed.jaxpr
    equations = sealed(jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, vector])).eqns
    known = dict(zip(jaxpr.constvars, map(_as_operand, closed.consts), strict=True))

    equations = [eq.replace(invars=lifted(eq.invars, known)) for eq in equations]
    setup, body = _split_off_setup(equations, set(known), _size(vector))
    ready = {*known, *(variable for equation in setup for variable in equation.outvars)}
    inputs = [v for v in _variables([*_inputs_of(body), *jaxpr.outvars]) if v in ready]

    def program(equations: list[Any], invars: list[Any], outvars: Any) -> Program:
        effects = {effect for eq in equations for effect in eq.effects} & set(jaxpr.effects)
        return Program.of(
            jaxpr.replace(
                constvars=[], invars=invars, outvars=outvars, eqns=equations, effects=effects
            )
        )

    if setup:
        sources = [v for v in _variables(_inputs_of(setup)) if v in known]
        results = [v for v in inputs if v not in known]
        values = _run(program(setup, sources, results), *(known[v] for v in sources))
        known.update(zip(results, values, strict=True))
    is_square = _size(jaxpr.outvars[0]) == _size(vector)
    multiply = program(body, [*inputs, vector], jaxpr.outvars)
    return Matvec(
        tuple(known[v] for v in inputs), multiply, is_square and is_elementwise(multiply.jaxpr)
    )


def _split_off_setup(equations: list[Any], fixed: set[Any], n: int) -> tuple[list[Any], list[Any]]:
    """The work that is done once, since it does not involve the vector, and the rest.

    A result larger than its inputs and the vector could be B itself, so it stays in the matvec,
    unless a custom derivative needs it: a matvec without those is cheaper to cache.
    """
    constant, candidates = set(fixed), []
    for equation in equations:
        pure = all(map(_names_an_axis, equation.effects))
        if pure and constant.issuperset(_variables(equation.invars)):
            candidates.append(equation)
            constant.update(equation.outvars)
    needed: set[Any] = set()
    for equation in reversed(candidates):
        if has_rules(equation) or equation.effects or needed.intersection(equation.outvars):
            needed.update(_variables(equation.invars), equation.outvars)

    setup, body, ready = [], [], set(fixed)
    for equation in equations:
        limit = max([n, *map(_size, equation.invars)])
        small = not equation.effects and all(_size(v) <= limit for v in equation.outvars)
        wanted = small or needed.intersection(equation.outvars)
        if wanted and ready.issuperset(_variables(equation.invars)):
            setup.append(equation)
            ready.update(equation.outvars)
        else:
            body.append(equation)
    return setup, body


@compiled()
def _run(program: Program, *args: Array) -> Any:
    return program(*args)


def _names_an_axis(effect: Any) -> bool:
    return type(effect).__name__ == "NamedAxisEffect"


def _inputs_of(equations: list[Any]) -> list[Any]:
    return [atom for equation in equations for atom in equation.invars]


def _variables(atoms: Any) -> list[Any]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal)))


def _as_operand(value: Any) -> Any:
    return value if isinstance(value, Array) else jnp.asarray(value)


def _size(atom: Any) -> int:
    return int(math.prod(getattr(atom.aval, "shape", ())))
