"""How far a Q is from B-orthonormal: a cheap probe for a shortcut's, and all of QᴴBQ for a scan's.

`qr` and `extend` return no Q by default that has not passed one of the two.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import on_diagonal, probe_weights
from jax_bqr._algebra.faults import Factors, Fault
from jax_bqr._backend.loops import update_if
from jax_bqr._backend.reductions import squares
from jax_bqr._householder.basis import Basis
from jax_bqr._operators.operator import Operator


def probed(
    attempt: Factors, B: Operator, live: Array | None = None, V: Array | None = None
) -> Factors:
    """Measure (QᴴBQ − I)c, for one c whose entries are of order one, with a fresh product.

    That is about the Frobenius norm of the loss, and it is held to far less than the contract.
    """
    Q, rows = attempt.Q, B.rows
    k = Q.shape[1]
    c = probe_weights(k, Q.dtype) * (1 if live is None else live)
    q = Q @ c
    allowed: Any = tolerances.shortcut(Q.dtype, k) * B.coarseness(Q.dtype)
    allowed = min(allowed, tolerances.useless_loss(B.rtol))
    Bq = B(q)
    # The same sum is NaN if R is not finite, which saves compiling a test of its own.
    errors = jnp.where(jnp.isfinite(attempt.R), rows.inner(Q, Bq) - c, jnp.nan)
    loss = squares(errors) / len(errors)
    if V is not None:
        loss += squares(rows.inner(V, Bq))

    def with_cancellation(allowed: Array) -> Array:
        # Estimate |q|ᴴ|B||q|, which scales the rounding error, by giving q's entries random signs.
        signed = rows.scrambled(Q, 1, stream=7)[:, 0] * q
        size = B.rough_square(signed) / k
        return jnp.minimum(allowed * jnp.maximum(size, 1), tolerances.NO_ACCURACY)

    if not B.is_diagonal and not B.rtol:
        allowed = update_if(loss > allowed**2, with_cancellation, jnp.asarray(allowed, loss.dtype))
    return attempt.require(loss <= allowed**2)


def verified(
    result: Factors,
    B: Operator,
    basis: Basis,
    V: Array | None = None,
    most_loss: Any = tolerances.NO_ACCURACY,
) -> Factors:
    """A scan's result, with a fault if all of QᴴBQ shows that it misses the contract."""
    Q, BQ = result.Q, dithered_product(B, result.Q)
    gram = B.rows.inner(BQ, Q, careful=True)
    loss = squares(gram - (on_diagonal(gram) & basis.live))
    if V is not None:
        loss += squares(B.rows.inner(BQ, V))
    size = B.rows.total(squares(basis.row_scales[:, None] * Q))
    bound = contract_bound(Q, B, size, most_loss)
    return result.require(loss <= bound**2, Fault.ILL_CONDITIONED)


def dithered_product(B: Operator, Q: Array) -> Array:
    """BQ as B(Q + r) − Br, for a small random r.

    In a constant column, every row of a product would have the same rounding error. Those add up,
    and would hide a Q that is right.
    """
    if B.is_diagonal:
        return B(Q)
    r = tolerances.DITHER * jnp.abs(Q).max(axis=1) * B.rows.scrambled(Q, 1, stream=12)[:, 0]
    return B(Q + r[:, None]) - B(r)[:, None]


def contract_bound(Q: Array, B: Operator, size: Array, most: Any = tolerances.NO_ACCURACY) -> Array:
    """For a `size` of about ‖|Q|ᴴ|B||Q|‖."""
    unit = tolerances.contract(Q.dtype, B.rows.count(Q), Q.shape[1]) * B.coarseness(Q.dtype)
    return jnp.minimum(
        unit * jnp.maximum(size, 1), tolerances.useless_loss(B.rtol) if B.rtol else most
    )
