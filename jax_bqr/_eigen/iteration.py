"""The LOBPCG iteration: Rayleigh–Ritz on the Ritz vectors, their last change and new residuals.

A step applies A and B to the new directions alone, and updates its other products. Errors build
up in those, so the steps come in runs, each begun and judged with fresh products.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._backend import lapack, loops
from jax_bqr._backend.sums import inner
from jax_bqr._common.arrays import (
    adjoint,
    hermitian_part,
    pad_columns,
    power_of_two,
)
from jax_bqr._eigen.convergence import Goal, Verdict, judge
from jax_bqr._eigen.pencil import Balanced
from jax_bqr._eigen.ritz import orthonormalize, ritz_pairs

_LONGEST_RUN = 24


class Images(NamedTuple):
    """An orthonormal block V's product with A or B, and Vᴴ times that."""

    product: Array
    projection: Array


class _Step(NamedTuple):
    V: Array  # its first k columns span the Ritz vectors, and all of them the last two sets
    A: Images
    B: Images
    coordinates: Any  # of the Ritz vectors in those k columns
    values: Array
    next_value: Any
    residuals: Array
    reached: Any
    iterations: Array


class Iterate(NamedTuple):
    V: Array
    verdict: Verdict
    iterations: Any


def iterate(pencil: Balanced, X0: Array, tol: Array | None, max_iter: int) -> Iterate:
    n, k = X0.shape
    room = n - (0 if pencil.Y is None else pencil.Y.shape[1])
    new_columns = min(k, room - k)
    kept_columns = min(2 * k, room - new_columns)

    no: Any = np.False_

    def run(last: Iterate) -> Iterate:
        V, verdict = orthonormalize(last.V, None, pencil, last.iterations), last.verdict
        A, B = (Images(P, inner(V, P)) for P in (pencil.A(V), pencil.B(V)))
        # Early runs are short, since errors made while the Ritz values are large would linger.
        stop = jnp.minimum(last.iterations + jnp.clip(last.iterations, 1, _LONGEST_RUN), max_iter)
        identity, unknown = np.eye(k, dtype=V.dtype), np.zeros((), verdict.values.dtype)
        first = _Step(
            V, A, B, identity, verdict.values, unknown, verdict.residuals, no, last.iterations
        )
        end = loops.repeat_while(
            lambda state: ~state.reached & (state.iterations < stop),
            lambda state: _step(state, pencil, verdict.goal, new_columns),
            first,
        )
        X = jnp.where(jnp.isnan(end.values), jnp.nan, end.V[:, :k] @ end.coordinates)
        return Iterate(end.V, judge(pencil, X, end.next_value, tol), end.iterations)

    # Step zero is Rayleigh–Ritz on the start, with random directions for the rest.
    X0 = X0 / pencil.units
    X0 = jnp.where(pencil.hermitian, X0 / power_of_two(jnp.abs(X0).max(axis=0)), jnp.nan)
    none = jnp.zeros(k, pencil.size.dtype)
    goal = Goal(jnp.zeros_like(pencil.units) * np.zeros(2, none.dtype), none)
    unjudged = Verdict(X0, none - pencil.softness, jnp.zeros_like(X0), none, none, goal, no, no)
    start = Iterate(pad_columns(X0, kept_columns), unjudged, np.int32(-1))
    return loops.repeat_while(lambda s: ~s.verdict.finished & (s.iterations < max_iter), run, start)


def _step(last: _Step, pencil: Balanced, goal: Goal, new_columns: int) -> _Step:
    V, k, iterations = last.V, len(last.values), last.iterations + 1
    W = V[:, :0]
    if new_columns:
        residuals = last.residuals[:, :new_columns]
        directions = pencil.precondition(residuals / power_of_two(jnp.abs(residuals).max()))
        W = orthonormalize(directions, V, pencil, iterations)
    AW, BW = (pencil.A(W), pencil.B(W)) if new_columns else (W, W)

    def bordered(old: Images, new: Array) -> Array:
        across = inner(V, new)
        corners = hermitian_part(old.projection), hermitian_part(inner(W, new))
        return jnp.block([[corners[0], across], [adjoint(across), corners[1]]])

    H, G = bordered(last.A, AW), bordered(last.B, BW)
    values, next_value, vectors = ritz_pairs(H, G, last.values, pencil.softness)

    # Changing the basis by an orthonormal matrix keeps the errors in the products from growing.
    change = jnp.where(np.arange(len(H))[:, None] < k, 0, vectors)
    Q, R = lapack.qr(jnp.concatenate([vectors, change], axis=1)[:, : V.shape[1]])

    def rotated(old: Array, new: Array) -> Array:
        return old @ Q[: V.shape[1]] + new @ Q[V.shape[1] :]

    A = Images(rotated(last.A.product, AW), adjoint(Q) @ H @ Q)
    B = Images(rotated(last.B.product, BW), adjoint(Q) @ G @ Q)
    residuals = pencil.without_reactions(A.product @ R[:, :k] - B.product @ (R[:, :k] * values))
    reached = ~(goal.excess(residuals, values) > goal.allowed).any()
    return _Step(rotated(V, W), A, B, R[:k, :k], values, next_value, residuals, reached, iterations)
