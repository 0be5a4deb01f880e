"""The derivative of a least-squares solution, from its factor. `solve.py` calls it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra.arrays import adjoint, nonzero
from jax_bqr._backend.linear import is_zero, unchanged
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.sums import quick_inner
from jax_bqr._least_squares.problem import BasicSolution, Design
from jax_bqr._least_squares.solution import basic_values
from jax_bqr._qr.derivative import product_and_tangent


@jax.custom_jvp
def basic_solution(b: Array, design: Design) -> BasicSolution:
    return basic_values(b, design)


@full_precision
def _basic_solution_jvp(primals: Any, tangents: Any) -> tuple[BasicSolution, BasicSolution]:
    """From AᴴB(b − Ax) = 0, (AZ)ᴴB(AZ) = I and A·null = 0, along changes that keep the rank."""
    (b, design), (db, (dA, dB, *_)) = primals, tangents
    solution = x, norms, Z, null, dependent, _, noise = basic_solution(b, design)
    A, b = design.on_kept_rows(design.A), design.on_kept_rows(b)
    Q, residual = A @ Z, b - A @ x
    BQ, dBQ = product_and_tangent(design.B, dB, Q)
    Br, dBr = product_and_tangent(design.B, dB, residual)
    direction = residual / nonzero(norms)

    def paired(U: Array, V: Array) -> Array:
        return (U.conj() * V).real.sum(axis=0)

    along, d_norms = jnp.zeros_like(x), jnp.zeros_like(norms)
    d_gram, d_null = jnp.zeros_like(Z), jnp.zeros_like(Z)
    d_volume = jnp.zeros_like(solution.log_volume)
    if not is_zero(db):
        db = design.on_kept_rows(db)
        along += quick_inner(BQ, db)
        d_norms += paired(Br / nonzero(norms), db)
    if not is_zero(dA):
        dA = design.on_kept_rows(dA)
        C, D = quick_inner(BQ, dA), quick_inner(dA, Br)
        along += adjoint(Z) @ D - C @ x
        d_norms -= paired(D, x / nonzero(norms))
        d_gram += C @ Z + adjoint(C @ Z)
        d_null -= Z @ (C @ null)
        d_volume += paired(adjoint(C), Z).sum()
    if dBQ is not None and dBr is not None:
        along += quick_inner(Q, dBr)
        d_norms += paired(direction, dBr) / 2
        d_gram += quick_inner(Q, dBQ)
        d_volume += paired(Q, dBQ).sum() / 2
    d_norms = jnp.where(norms == 0, 0, d_norms)
    return solution, BasicSolution(
        Z @ along,
        d_norms,
        Z @ d_gram / -2,
        d_null,
        unchanged(dependent),
        d_volume,
        unchanged(noise),
    )


basic_solution.defjvp(_basic_solution_jvp, symbolic_zeros=True)
