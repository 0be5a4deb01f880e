"""Rewrites that make XLA's CPU code faster. Other platforms get the plain operation.

`benchmarks/tricks.py` measures each of them.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._backend import loops, route, sharding
from jax_bqr._backend.precision import traced_once

Result = TypeVar("Result")

# They round as `Precision.HIGHEST` does: no platform shortens the factors of a float64 product.
# The preset F64_F64_F64 would crash XLA on a matrix with one row or column.
_FULL_PRECISION = {"float32": lax.DotAlgorithmPreset.F32_F32_F32, "float64": lax.Precision.DEFAULT}


def tuned(on_cpu: Callable[..., Result], plain: Callable[..., Result], *args: Any) -> Result:
    """Both are traced, and the one for the platform is compiled."""
    if not route.may_tune():
        return plain(*args)
    result: Result = lax.platform_dependent(*args, cpu=on_cpu, default=plain)
    return result


@traced_once()
def computed_once(tree: Result) -> Result:
    """Keeps XLA from fusing what makes `tree` into each of its uses."""
    tree = jax.tree.map(lambda x: sharding.vary_with(x, tree), tree)  # as the barrier would
    same: Result = tuned(lax.optimization_barrier, lambda tree: tree, tree)
    return same


def without_concatenation(equation: Any) -> Any:
    """An equation that joins a few vectors, as a sum of padded ones.

    `vmap` joins arrays with the batch in front, so a stencil would transpose each block twice.
    """
    parts = [atom.aval for atom in equation.invars]
    if equation.primitive.name != "concatenate" or not route.pads_parts(len(parts)):
        return equation
    if parts[0].dtype.kind not in "fc" or not all(part.sharding.mesh.empty for part in parts):
        return equation
    shapes = [jax.ShapeDtypeStruct(part.shape, part.dtype) for part in parts]
    (call,) = jax.make_jaxpr(_sum_of_padded, 0)(equation.params["dimension"], *shapes).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


@functools.partial(jax.jit, static_argnums=0)
def _sum_of_padded(axis: int, *parts: Array) -> Array:
    ends = list(itertools.accumulate(part.shape[axis] for part in parts))

    def padded(part: Array, end: int) -> Array:
        margins = [(0, 0, 0)] * part.ndim
        margins[axis] = end - part.shape[axis], ends[-1] - end, 0
        return lax.pad(part, np.zeros((), part.dtype), margins)

    return functools.reduce(lax.add, map(padded, parts, ends))


def map_columns(function: Callable[[Array], Array], V: Array) -> Array:
    def one_by_one(V: Array) -> Array:
        return jnp.stack([function(v) for v in V.T], axis=1)

    at_once = jax.vmap(function, 1, 1)
    return tuned(one_by_one, at_once, V) if route.unrolls_columns(V.shape[1]) else at_once(V)


def _quick_precision(*operands: Any, any_size: bool = False) -> Any:
    """Full precision under another name, for a large product of a matrix and a vector, or None."""
    dtype, *others = {operand.dtype for operand in operands}
    is_wanted = any_size or route.rewrites_matvec(max(operand.size for operand in operands))
    return _FULL_PRECISION.get(dtype.name) if is_wanted and not others else None


def matvec(subscripts: str, M: Array, v: Array, any_size: bool = False) -> Array:
    """`jnp.einsum` of a matrix and a vector, or of stacks of them."""
    plain = functools.partial(jnp.einsum, subscripts)
    precision = _quick_precision(M, v, any_size=any_size)
    if precision is None:
        return plain(M, v)
    return tuned(functools.partial(plain, precision=precision), plain, M, v)


def with_quick_matvec(equation: Any) -> Any:
    """An equation of the user's function, at the precision that `matvec` would give it."""
    is_product = equation.primitive.name == "dot_general"
    if not is_product or not isinstance(equation.params["precision"], tuple):
        return equation  # an algorithm that the user named stays
    operands = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    precision = _quick_precision(*operands) if operands[-1].ndim == 1 else None
    if isinstance(precision, lax.Precision):
        precision = precision, precision  # an equation holds one for each operand
    return (
        equation.replace(params=equation.params | {"precision": precision})
        if precision
        else equation
    )


def narrow_product(Y: Array, Z: Array) -> Array:
    """YZ. Written out as a sum, it is faster than a batch of matrix products with few columns."""

    def written_out(Y: Array, Z: Array) -> Array:
        Y, Z = computed_once((Y, Z))
        return functools.reduce(lax.add, (Y[:, i, None] * Z[i] for i in range(len(Z))))

    return tuned(written_out, jnp.matmul, Y, Z) if route.unrolls_columns(len(Z)) else Y @ Z


def fold_rows(X: Array, factors: Array, height: int) -> Array:
    """Add each row of X, times its factor, into one of `height` rows.

    The CPU adds up slabs of X, since a padded copy of a wide X would cost more than the sum.
    """
    n, k = X.shape
    slab = route.slab(n, height)
    if n <= 2 * height:
        return factors[:, None] * X

    def at_once(X: Array, factors: Array) -> Array:
        terms = jnp.pad(factors[:, None] * X, ((0, -n % height), (0, 0)))
        return terms.reshape(-1, height, k).sum(axis=0)

    def by_slabs(X: Array, factors: Array) -> Array:
        def add_slab(i: Array, total: Array) -> Array:
            start = jnp.minimum(i * slab, n - slab)
            unseen = start + jnp.arange(slab) >= i * slab
            weights = jnp.where(unseen, lax.dynamic_slice_in_dim(factors, start, slab), 0)
            return total + weights[:, None] * lax.dynamic_slice_in_dim(X, start, slab)

        total = loops.fori(0, math.ceil(n / slab), add_slab, jnp.zeros_like(X[:slab]))
        return total.reshape(-1, height, k).sum(axis=0)

    return tuned(by_slabs, at_once, X, factors)
