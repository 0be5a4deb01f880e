"""How a pullback written by hand reaches `jax.grad`, while forward mode keeps working.

A `custom_jvp` rule gives the tangent y = f(t), with f linear. For reverse mode JAX transposes f
operation by operation, which is correct but slower than the pullback that one derives on paper. A
`custom_vjp` would take that pullback, but forbids `jvp`, `jacfwd` and `hessian`.

`lax.custom_linear_solve` is the one public primitive that accepts both a map and its transpose. So
`with_adjoint` poses y = f(t) as a linear system in two unknowns:

    [ I  0] [a]   [t]
    [−f  I] [y] = [0]

Its solve applies f, and its transposed solve applies the pullback. `jvp` runs the first, and `grad`
the second. A higher derivative differentiates the system's matrix, so it needs only f.

`_qr/derivative.py` passes `pushforward` and `pullback`. The other helpers here serve every rule.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jax_bqr._backend import sharding
from jax_bqr._backend.precision import full_precision, traced_once


def with_adjoint(
    apply: Callable[[Any], Any],
    adjoint: Callable[[Any], Any],
    tangents: Any,
    like: Any,
    defined_by: Callable[[Any], Any] | None = None,
) -> Any:
    """`apply(tangents)`, whose transpose runs `adjoint`.

    `like` has the result's shape, and depends on all that the two close over. If `apply` leaves
    out terms that are zero but have derivatives, it is `defined_by` a function that keeps them.
    """

    def add(x: Any, y: Any) -> Any:
        return jax.tree.map(jnp.add, x, y)

    def conjugate(tree: Any) -> Any:
        return jax.tree.map(jnp.conj, tree)

    @full_precision
    def system(pair: Any) -> Any:
        image = pair[0], jax.tree.map(jnp.subtract, pair[1], (defined_by or apply)(pair[0]))
        return _linked(image, _zero_from(pair) * _zero_from(like))

    @full_precision
    def solve(_: Any, pair: Any) -> Any:
        return pair[0], add(pair[1], apply(pair[0]))

    @full_precision
    def solve_transposed(_: Any, pair: Any) -> Any:
        return add(pair[0], conjugate(adjoint(conjugate(pair[1])))), pair[1]

    # JAX transposes a solve only if every leaf on its right depends on a tangent. Empty sums link
    # all leaves to each other and to `like`, so that this holds for each higher derivative too.
    start = _linked((tangents, jax.tree.map(jnp.zeros_like, like)), _zero_from(tangents))
    both = lax.custom_linear_solve(system, start, solve, solve_transposed)
    return _linked(both[1], _zero_from(both))


def _zero_from(tree: Any) -> Any:
    """An exact zero that costs nothing, but that JAX sees as depending on every leaf."""
    return sum(map(_empty_sum, jax.tree.leaves(tree)))


@traced_once()
def _empty_sum(x: Any) -> Any:
    return x[None][:0].sum().real


def _linked(tree: Any, zero: Any) -> Any:
    """The same values, now depending on whatever that zero does."""

    def link(x: Any) -> Any:
        surplus = sharding.varying_axes(zero) - sharding.varying_axes(x)
        return x + (lax.psum(zero, tuple(surplus)) if surplus else zero)

    return jax.tree.map(link, tree)


def is_zero(tangent: object) -> bool:
    return isinstance(tangent, SymbolicZero) or getattr(tangent, "dtype", None) == jax.float0


def unchanged(tree: Any) -> Any:
    """Zero tangents of any type, for a rule defined with `symbolic_zeros`."""
    return zero_from_primal(tree, symbolic_zeros=True)


def sparse_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` that never makes a zero tangent, which for a dense B would be n×n.

    The tangent of the result is None if no argument is perturbed.
    """
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: leaf for i, leaf in enumerate(jax.tree.leaves(tangents)) if not is_zero(leaf)}
    if not moving:
        return function(*primals), None

    def of_moving(values: dict[int, Any]) -> Any:
        merged = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    value, tangent = jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
    return value, tangent
