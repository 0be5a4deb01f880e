"""The LOBPCG iteration: Rayleigh–Ritz on the Ritz vectors, their last change and new residuals.

A step applies A and B to the new directions alone, and updates its other products. Errors build
up in those, so the steps come in runs, each begun and judged with fresh products.

Converged pairs need no new directions. Every two give their room to a guard: the next Ritz pair
beyond the wanted ones, which speeds up the last of those.

`lobpcg.py` calls it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import adjoint, hermitian_part, pad_columns
from jax_bqr._backend import lapack, loops
from jax_bqr._backend.powers import power_of_two
from jax_bqr._backend.sums import inner
from jax_bqr._eigen.lobpcg.convergence import Tolerance, Verdict, first_of, judge
from jax_bqr._eigen.lobpcg.ritz import orthonormalize, ritz_pairs
from jax_bqr._eigen.pencil import Balanced
from jax_bqr._eigen.residuals import excess

_LONGEST_RUN = 40


class Images(NamedTuple):
    """An orthonormal block V's product with A or B, and Vᴴ times that."""

    product: Array
    projection: Array


class _Step(NamedTuple):
    V: Array  # its first k columns span the Ritz vectors, the next the guards, the rest changes
    A: Images
    B: Images
    coordinates: Any  # of the Ritz vectors in those k columns
    values: Array
    others: Any  # the next Ritz value, and the last
    residuals: Array  # of k pairs, from number `guards` on
    guards: Any
    converged: Any  # the number of leading pairs that have
    iterations: Array


class Iterate(NamedTuple):
    V: Array
    verdict: Verdict
    guards: Any
    iterations: Any


def iterate(pencil: Balanced, X0: Array, tol: Array | None, max_iter: int) -> Iterate:
    n, k = X0.shape
    room = n - (0 if pencil.Y is None else pencil.Y.shape[1])
    new_columns = min(k, room - k)
    kept_columns = min(2 * k, room - new_columns)

    def run(last: Iterate) -> Iterate:
        V, verdict = orthonormalize(last.V, None, pencil, last.iterations), last.verdict
        A, B = (Images(P, inner(V, P)) for P in (pencil.A(V), pencil.B(V)))
        # Refresh the products early: their errors grow with the first, large Ritz values.
        stop = jnp.minimum(
            last.iterations + jnp.clip(3 * last.iterations, 1, _LONGEST_RUN), max_iter
        )
        identity, unknown = np.eye(k, dtype=V.dtype), np.zeros(2, verdict.values.dtype)
        progress = last.guards, verdict.finished, last.iterations
        first = _Step(V, A, B, identity, verdict.values, unknown, verdict.residuals, *progress)
        end = loops.repeat_while(
            lambda state: (state.converged < k) & (state.iterations < stop),
            lambda state: _step(state, pencil, verdict.tolerance, new_columns),
            first,
        )
        X = jnp.where(jnp.isnan(end.values), jnp.nan, end.V[:, :k] @ end.coordinates)
        verdict = judge(pencil, X, end.others, tol)
        return Iterate(end.V, verdict, end.guards, end.iterations)

    # Step zero is Rayleigh–Ritz on the start, with random directions for the rest.
    X0 = X0 / pencil.units
    X0 = jnp.where(pencil.hermitian, X0 / power_of_two(jnp.abs(X0).max(axis=0)), jnp.nan)
    none = jnp.zeros(k, pencil.size.dtype)
    no: Any = np.False_
    zero: Any = np.int32(0)
    tolerance = Tolerance(jnp.zeros_like(pencil.units) * np.zeros(2, none.dtype), none)
    unjudged = Verdict(
        X0, none - pencil.typical_stiffness, jnp.zeros_like(X0), none, none, tolerance, no, zero
    )
    start = Iterate(pad_columns(X0, kept_columns), unjudged, zero, zero - 1)
    return loops.repeat_while(
        lambda s: (s.verdict.finished < k) & (s.iterations < max_iter), run, start
    )


def _step(last: _Step, pencil: Balanced, tolerance: Tolerance, new_columns: int) -> _Step:
    V, k, iterations = last.V, len(last.values), last.iterations + 1
    W = V[:, :0]
    if new_columns:
        size = power_of_two(jnp.maximum(jnp.abs(last.values[-1]), pencil.typical_stiffness))
        directions = pencil.precondition(last.residuals[:, :new_columns] / size)
        W = orthonormalize(directions, V, pencil, iterations)
    AW, BW = (pencil.A(W), pencil.B(W)) if new_columns else (W, W)

    def bordered(old: Images, new: Array) -> Array:
        across = inner(V, new)
        corners = hermitian_part(old.projection), hermitian_part(inner(W, new))
        return jnp.block([[corners[0], across], [adjoint(across), corners[1]]])

    H, G = bordered(last.A, AW), bordered(last.B, BW)
    values, vectors = ritz_pairs(H, G, last.values, pencil.typical_stiffness)

    number = np.arange(len(values), dtype=np.int32)
    guards: Any = np.int32(0)
    if len(H) == 3 * k:
        useful = values - values[0] < tolerances.USEFUL_GUARD * (values[k - 1] - values[0])
        guards = jnp.clip(useful.sum(dtype=np.int32) - k, 0, last.converged // 2)

    # Changing the basis by an orthonormal matrix keeps the errors in the products from growing.
    slot = number[: V.shape[1]]
    is_change = slot >= k + guards
    kept = indexing.columns(vectors, slot - is_change * (k - guards))
    Q, R = lapack.qr(jnp.where(is_change & (number[:-1, None] < k + last.guards), 0, kept))

    def rotated(old: Array, new: Array) -> Array:
        return old @ Q[: V.shape[1]] + new @ Q[V.shape[1] :]

    A = Images(rotated(last.A.product, AW), adjoint(Q) @ H @ Q)
    B = Images(rotated(last.B.product, BW), adjoint(Q) @ G @ Q)
    coordinates, shifts, allowed = (
        indexing.columns(part, number[:k] + guards)
        for part in (R, values, jnp.pad(tolerance.allowed, (0, k), constant_values=jnp.inf))
    )
    residuals = pencil.without_reactions(
        A.product @ coordinates - B.product @ (coordinates * shifts)
    )
    pending = excess(tolerance.row_noise, residuals, shifts) > allowed
    converged = jnp.minimum(guards + first_of(pending), k)
    pairs = R[:k, :k], values[:k], jnp.stack([values[k], values[max(k, len(H) - 1)]])
    return _Step(rotated(V, W), A, B, *pairs, residuals, guards, converged, iterations)
