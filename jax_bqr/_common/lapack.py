"""The package's calls to LAPACK, arranged so that on the CPU they leave XLA's threads alone.

Two things go wrong with plain calls there. A large batch blocks one thread of XLA's pool until
others have done the work, so concurrent calls can wait for each other forever. And a matrix of
a few dozen columns wakes OpenBLAS's own threads, which then spin for about 0.1 s and slow
every product that follows. Nothing here is differentiable.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jax_bqr._common import sharding
from jax_bqr._common.arrays import (
    full_precision,
    identity_like,
    nan_unless,
    pad_columns,
    with_real_diagonal,
)
from jax_bqr._common.batching import map_in_chunks

Result = TypeVar("Result")
Routine = Callable[[Array], Result]
Indexer = Callable[..., Array]

# jaxlib gives a batch with more work than about four times this to its thread pool.
_INLINE_WORK = 50_000
# OpenBLAS keeps to one thread for a triangular matrix of this many columns,
_UNTHREADED_COLUMNS = 20
# and for the QR of this many entries.
_UNTHREADED_ENTRIES = {"float32": 2**13, "float64": 2**13, "complex64": 2**11, "complex128": 2**12}
# Multiplications beyond which a loop costs more than the spinning that it avoids.
_MOST_LOOPED_WORK = 2**25


def _on_stacks(routine: Routine[Result], looped: Routine[Result] | None = None) -> Routine[Result]:
    """`routine`. On the CPU, a batch goes in inline chunks and a middling matrix to `looped`."""

    def in_chunks(A: Array) -> Any:
        m, k = A.shape[-2:]
        chunk = max(_INLINE_WORK // (m * k * k), 1)
        results = map_in_chunks(jax.vmap(routine), chunk, (True,), A.reshape(-1, m, k))
        return jax.tree.map(lambda x: x.reshape(A.shape[:-2] + x.shape[1:]), results)

    @custom_vmap
    def on_stack(A: Array) -> Result:
        at_once = routine
        for _ in A.shape[:-2]:  # JAX 0.10's Cholesky takes a sharded stack only through vmap
            at_once = jax.vmap(at_once)
        on_cpu = in_chunks if A.ndim > 2 else looped if _is_middling(A) else None
        if on_cpu is None or not A.size or sharding.may_span_devices(A):
            return at_once(A)
        result: Result = lax.platform_dependent(A, cpu=on_cpu, default=at_once)
        return result

    @on_stack.def_vmap
    @full_precision
    def _(size: int, batched: Sequence[bool], A: Array) -> tuple[Result, Any]:
        result = on_stack(A)
        return result, jax.tree.map(lambda _: True, result)

    return on_stack


def _is_middling(A: Array) -> bool:
    k = A.shape[1]
    return k > _UNTHREADED_COLUMNS and k**3 * (4 if jnp.iscomplexobj(A) else 1) <= _MOST_LOOPED_WORK


def _substitute(start: Array, next_row: Callable[[Array, Indexer], Array]) -> Array:
    """Overwrite each row of `start` in turn. `at(x)` is x's entry, or row, at the current step."""

    def step(i: Array, rows: Array) -> Array:
        def at(x: Array, axis: int = 0) -> Array:
            item: Array = lax.dynamic_index_in_dim(x, i, axis, False, allow_negative_indices=False)
            return item

        updated: Array = lax.dynamic_update_index_in_dim(rows, next_row(rows, at), i, 0)
        return updated

    filled: Array = lax.fori_loop(0, len(start), step, start)
    return filled


def _cholesky_by_rows(G: Array) -> Array:
    def next_row(R: Array, at: Indexer) -> Array:
        row = at(G, 1).conj() - at(R, 1).conj() @ R
        return row / jnp.sqrt(at(row).real)

    R = with_real_diagonal(_substitute(jnp.zeros_like(G), next_row))
    return nan_unless(jnp.isfinite(R).all(), R)


def _inverse_by_columns(R: Array) -> Array:
    identity, columns = identity_like(R), jnp.triu(R).T

    def next_column(done: Array, at: Indexer) -> Array:
        return (at(identity) - at(columns) @ done) / at(at(columns))

    return jnp.triu(_substitute(jnp.zeros_like(R), next_column).T)


def _householder_qr(A: Array) -> tuple[Array, Array]:
    # In two steps, since JAX 0.10 cannot lower its own QR of a sharded batch.
    packed, scales = jnp.linalg.qr(A, mode="raw")
    m = scales.size
    return lax.linalg.householder_product(packed[:m].T, scales), jnp.triu(packed.T[:m])


def _householder_r(A: Array) -> Array:
    return jnp.linalg.qr(A, mode="r")


def _r_by_panels(A: Array) -> Array:
    """Block modified Gram–Schmidt. Its R is as good as Householder's, though its Q is not."""
    m, k = A.shape
    count = math.ceil(k / max(_UNTHREADED_ENTRIES[A.dtype.name] // m, 1))
    width = math.ceil(k / count)
    if count == 1:
        return _householder_r(A)

    def step(columns: Array, start: Array) -> tuple[Array, Array]:
        Q = _householder_qr(lax.dynamic_slice_in_dim(columns, start, width).T)[0]
        coefficients = columns @ Q.conj()
        return columns - coefficients @ Q.T, coefficients.T

    R = lax.scan(step, pad_columns(A, count * width).T, width * jnp.arange(count))[1]
    return jnp.triu(R.reshape(count * width, -1)[:k, :k])


inverse = _on_stacks(
    lambda R: lax.linalg.triangular_solve(R, identity_like(R)), _inverse_by_columns
)
cholesky = _on_stacks(
    lambda G: lax.linalg.cholesky(G, symmetrize_input=False).mT.conj(), _cholesky_by_rows
)
qr = _on_stacks(_householder_qr)
r_of_qr = _on_stacks(_householder_r, _r_by_panels)
