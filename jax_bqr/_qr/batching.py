"""The batching rule of `qr`: what `vmap`, or leading axes, make of the code for one matrix.

JAX's own rule would run every member through every branch, and loop until the slowest is done.
Three steps of `algorithms.py` have rules of their own, built from `_backend/batching.py`:

- `shortcut` learns the size of the whole batch, through nested `vmap`s, and picks its route by it.
- `measured` gathers the members whose shortcut missed, and runs the paper's scan on those alone.
- `by_chunks` takes a named method through a large batch in pieces that fit the cache.

A B that the batch shares is never copied, and multiplies many members' vectors in one product.
"""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from jax_bqr._algebra.faults import Factors
from jax_bqr._backend import lean
from jax_bqr._backend.batching import Batch, by_batch, in_cache_sized_chunks, replace_where
from jax_bqr._gram.passes import gram_passes, renewing_passes, sketched_passes
from jax_bqr._gram.weighted import by_gram_schmidt, by_lapack, by_lapack_on_heaviest_rows
from jax_bqr._operators.operator import Operator
from jax_bqr._qr import route
from jax_bqr._qr.measure import probed
from jax_bqr._qr.route import Route

_SHORTCUTS: dict[Route, Callable[..., Factors]] = {
    Route.PASSES: gram_passes,
    Route.SKETCH: sketched_passes,
    Route.LAPACK: by_lapack,
    Route.GRAM_SCHMIDT: functools.partial(in_cache_sized_chunks, by_gram_schmidt),
}


def shortcut(X: Array, B: Operator, *live: Array) -> Factors:
    """The fastest way to try. A panel of the block algorithm passes which columns are `live`."""
    problem = route.Problem(len(X), X.shape[1], B.rows.are_local(X), B.is_diagonal and not live)
    return by_batch(lambda batch: _SHORTCUTS[route.choose(problem, batch)], X, B, *live)


def only_attempt(X: Array, B: Operator) -> Factors:
    """For `method="shortcut"`, where a miss is NaN. So the batch plays no part in its choice."""
    problem = route.Problem(len(X), X.shape[1], B.rows.are_local(X), B.is_diagonal)
    is_direct = route.choose(problem, Batch()) in (Route.LAPACK, Route.GRAM_SCHMIDT)
    return probed((by_lapack_on_heaviest_rows if is_direct else renewing_passes)(X, B), B)


def measured(
    attempt: Factors, scan: Callable[..., Factors], B: Operator, V: Array | None, *args: Any
) -> Factors:
    """`attempt` if it meets the contract, and else `scan(B, V, *args)`. V is an earlier basis."""
    attempt = probed(attempt, B, V=V)
    if lean.is_lean():  # whose callers look for NaN in R alone
        return attempt._replace(R=lean.give_up_where(~attempt.ok, attempt.R))
    return replace_where(~attempt.ok, scan, attempt, B, V, *args)


def by_chunks(
    method: Callable[..., tuple[Array, Array]], X: Array, B: Operator, seed: Array | None
) -> tuple[Array, Array]:
    """A batch that shares B stays whole, so that it also shares the initial basis."""
    return in_cache_sized_chunks(method, X, B, seed, shared=1)
