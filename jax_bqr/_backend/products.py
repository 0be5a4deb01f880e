"""Products with tall blocks, in the form that suits a batch. Not differentiable."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jax_bqr._backend import cpu, route, sharding
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.sums import inner


@custom_vmap
def tall_product(Y: Array, Z: Array) -> Array:
    """YZ. On the CPU, a narrow product is written out as a sum.

    That is up to three times faster than a batch of small matrix products, and it fuses with
    the arithmetic around it.
    """
    if not sharding.is_local(Y) or not route.writes_out_product(Y.shape[-1], Y.size):
        return Y @ Z
    return cpu.tuned(_sum_of_terms, jnp.matmul, Y, Z)


@tall_product.def_vmap
@full_precision
def _tall_product_rule(
    size: int, batched: Sequence[bool], Y: Array, Z: Array
) -> tuple[Array, bool]:
    if all(batched):
        return tall_product(Y, Z), True
    return jax.vmap(jnp.matmul, tuple(0 if own else None for own in batched))(Y, Z), True


def _sum_of_terms(Y: Array, Z: Array) -> Array:
    # Asks XLA not to compute the operands again for each term.
    Y, Z = lax.optimization_barrier((Y, Z))
    terms = [Y[..., :, i, None] * Z[..., None, i, :] for i in range(Y.shape[-1])]
    return sum(terms[1:], terms[0])


def tiny_product(A: Array, B: Array) -> Array:
    """AB for small matrices. A few columns cost less written out than in a call to a library."""
    return (A[:, :, None] * B).sum(axis=1) if route.unrolls_columns(len(B)) else A @ B


@custom_vmap
def inner_with_shared(X: Array, Y: Array) -> Array:
    """XᴴY for blocks. A batch of X that shares Y is one wide block, and not many long sums."""
    return inner(X, Y)


@inner_with_shared.def_vmap
@full_precision
def _shared_rule(size: int, batched: Sequence[bool], X: Array, Y: Array) -> tuple[Array, bool]:
    if batched[1] or jax.export.is_symbolic_dim(size) or not sharding.is_local(X):
        return jax.vmap(inner, tuple(0 if own else None for own in batched))(X, Y), True
    _, n, width = X.shape
    wide = X.mT.reshape(size * width, n).T
    return inner_with_shared(wide, Y).reshape(size, width, Y.shape[1]), True
