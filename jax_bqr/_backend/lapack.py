"""The package's calls to LAPACK, arranged so that on the CPU they leave XLA's threads alone.

Two things go wrong with plain calls there. A large batch blocks one thread of XLA's pool until
others have done the work, so concurrent calls can wait for each other forever. And a matrix of
a few dozen columns wakes OpenBLAS's own threads, which then spin for about 0.1 s and slow
every product that follows. Nothing here is differentiable.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jax_bqr._backend import cpu, loops, masks, route, sharding
from jax_bqr._backend.batching import map_in_chunks
from jax_bqr._backend.precision import full_precision

Result = TypeVar("Result")
Routine = Callable[[Array], Result]
Indexer = Callable[..., Array]


def _on_stacks(
    routine: Routine[Result],
    unthreaded: Routine[Result] | None = None,
    sharded: Routine[Result] | None = None,
    cost: int = 1,
) -> Callable[..., Result]:
    """`routine` for one matrix, made safe for a stack of them.

    On the CPU a stack goes in chunks that jaxlib runs inline, and one middling matrix goes to
    `unthreaded`. A sharded stack goes to `sharded`, which must not call LAPACK, or is gathered.
    `avoid_threads=False` always calls LAPACK for one matrix, which makes a smaller program.
    """

    def inline_chunk(A: Array) -> int | None:
        m, k = A.shape[-2:]
        members = math.prod(A.shape[:-2])
        return route.inline_chunk(
            1 if jax.export.is_symbolic_dim(members) else members, cost * m * k * k
        )

    def in_chunks(A: Array) -> Any:
        m, k = A.shape[-2:]
        stack = A.reshape(-1, m, k)
        if jax.export.is_symbolic_dim(stack.shape[0]):
            results = lax.map(routine, stack)
        else:
            results = map_in_chunks(
                jax.vmap(routine), inline_chunk(A) or len(stack), (True,), stack
            )
        return jax.tree.map(lambda x: x.reshape(A.shape[:-2] + x.shape[1:]), results)

    @custom_vmap
    def on_stack(A: Array) -> Result:
        def mapped(function: Routine[Result]) -> Routine[Result]:
            for _ in A.shape[:-2]:  # JAX 0.10's Cholesky takes a sharded stack only through vmap
                function = jax.vmap(function)
            return function

        if A.ndim == 2:
            on_cpu = unthreaded if route.wakes_blas(A.shape[1], jnp.iscomplexobj(A)) else None
        elif not sharding.is_local(A):
            on_cpu = in_chunks if sharded is None else mapped(sharded)
        else:
            on_cpu = in_chunks if inline_chunk(A) else None
        if on_cpu is None or 0 in A.shape:
            return mapped(routine)(A)
        return cpu.tuned(on_cpu, mapped(routine), A)

    @on_stack.def_vmap
    @full_precision
    def _(size: int, batched: Sequence[bool], A: Array) -> tuple[Result, Any]:
        result = on_stack(A)
        return result, jax.tree.map(lambda _: True, result)

    @functools.partial(jax.jit, static_argnames="avoid_threads", inline=True)
    def call(A: Array, *, avoid_threads: bool = True) -> Result:
        return on_stack(A) if avoid_threads else threaded(A)

    threaded = on_stack if unthreaded is None else _on_stacks(routine, None, sharded, cost)
    return call


def _substitute(like: Array, next_row: Callable[[Array, Indexer], Array]) -> Array:
    """Fill a matrix row by row. `at(x)` is x's entry, or row, at the current step."""

    def step(i: Array, rows: Array) -> Array:
        def at(x: Array, axis: int = 0) -> Array:
            item: Array = lax.dynamic_index_in_dim(x, i, axis, False, allow_negative_indices=False)
            return item

        updated: Array = lax.dynamic_update_index_in_dim(rows, next_row(rows, at), i, 0)
        return updated

    return loops.fori(0, len(like), step, jnp.zeros_like(like))


def _cholesky_and_inverse_by_rows(G: Array) -> tuple[Array, Array]:
    """Elimination on [G I] leaves [R R⁻ᴴ]. Each row is one product with the rows above it."""
    k = len(G)
    system = jnp.concatenate([G, _identity_like(G)], axis=1)

    def next_row(done: Array, at: Indexer) -> Array:
        row = at(system) - at(done, 1).conj() @ done
        return row / jnp.sqrt(at(row).real)

    done = _substitute(system, next_row)
    R = jnp.where(masks.diagonal(k, k), done[:, :k].real, jnp.triu(done[:, :k]))
    sound = jnp.isfinite(R[-1, -1])  # a bad pivot spoils all later ones
    return jnp.where(sound, R, jnp.nan), jnp.where(sound, done[:, k:].conj().T, jnp.nan)


def _cholesky_and_inverse(G: Array) -> tuple[Array, Array]:
    R = lax.linalg.cholesky(G, symmetrize_input=False).mT.conj()
    return R, _inverse(R)


def _inverse(R: Array) -> Array:
    return lax.linalg.triangular_solve(R, _identity_like(R))


def _identity_like(R: Array) -> Array:
    return jnp.add(jnp.zeros_like(R), masks.identity(len(R), R.dtype))


def _inverse_by_columns(R: Array) -> Array:
    identity, columns = _identity_like(R), jnp.triu(R).T

    def next_column(done: Array, at: Indexer) -> Array:
        return (at(identity) - at(columns) @ done) / at(at(columns))

    return jnp.triu(_substitute(R, next_column).T)


def _householder_qr(A: Array) -> tuple[Array, Array]:
    # In two steps, since JAX 0.10 cannot lower its own QR of a sharded batch.
    packed, scales = jnp.linalg.qr(A, mode="raw")
    m = scales.size
    upper = masks.upper(m, A.shape[1])
    return lax.linalg.householder_product(packed[:m].T, scales), jnp.where(upper, packed.T[:m], 0)


def _householder_r(A: Array) -> Array:
    return jnp.linalg.qr(A, mode="r")


def _r_by_panels(A: Array) -> Array:
    """Block modified Gram–Schmidt, on panels too narrow to wake OpenBLAS's threads.

    Its R is as good as Householder's, though its Q is not. `qr` of 20000×256 takes 0.7 of the time.
    """
    m, k = A.shape
    count = math.ceil(k / route.unthreaded_panel(m, jnp.iscomplexobj(A)))
    width = math.ceil(k / count)
    if count == 1:
        return _householder_r(A)

    def step(columns: Array, start: Array) -> tuple[Array, Array]:
        Q = _householder_qr(lax.dynamic_slice_in_dim(columns, start, width).T)[0]
        coefficients = columns @ Q.conj()
        return columns - coefficients @ Q.T, coefficients.T

    padded = jnp.pad(A.T, ((0, count * width - k), (0, 0)))
    R = loops.scan(step, padded, width * np.arange(count))[1]
    return jnp.triu(R.reshape(count * width, -1)[:k, :k])


inverse = _on_stacks(_inverse, _inverse_by_columns, _inverse_by_columns)
cholesky_and_inverse = _on_stacks(
    _cholesky_and_inverse, _cholesky_and_inverse_by_rows, _cholesky_and_inverse_by_rows
)
qr = _on_stacks(_householder_qr)
r_of_qr = _on_stacks(_householder_r, _r_by_panels)
lu = _on_stacks(lambda A: tuple(lax.linalg.lu(A)))
eigh = _on_stacks(lambda H: tuple(jnp.linalg.eigh(H, symmetrize_input=False)), cost=10)
svd = _on_stacks(lambda A: tuple(jnp.linalg.svd(A, full_matrices=False)), cost=20)
