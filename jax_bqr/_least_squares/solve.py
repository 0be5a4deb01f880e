"""`solve`: min ‖Ax − b‖_B, for `lstsq` and every regression."""

import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra.arrays import safe_sqrt
from jax_bqr._backend.powers import power_of_two
from jax_bqr._least_squares.derivative import basic_solution
from jax_bqr._least_squares.problem import BasicSolution, Design


def solve(b: Array, design: Design) -> BasicSolution:
    """For A of shape (n, k) and b of shape (n, r)."""
    (n, k), r = design.A.shape, b.shape[1]
    design = design.prepared() if n else design
    if n and k:
        return basic_solution(b, design)
    norms = jnp.zeros(r, b.real.dtype)
    if b.size:
        b = design.on_kept_rows(b)
        unit = power_of_two(jnp.abs(b).max(axis=0))
        norms = unit * safe_sqrt(design.squares(b / unit, design.B(b / unit)))
    x, Z, null = jnp.zeros((k, r), b.dtype), jnp.zeros((k, k), b.dtype), jnp.eye(k, dtype=b.dtype)
    return BasicSolution(x, norms, Z, null, jnp.ones(k, bool), jnp.zeros((), norms.dtype), Z)
