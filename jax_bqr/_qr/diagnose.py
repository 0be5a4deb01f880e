"""`diagnose`: the errors of a factorization, and the cause if they are too large."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra.arrays import column_inner, identity_like, nonzero
from jax_bqr._algebra.faults import CAUSES, Fault, first_fault
from jax_bqr._backend import lapack
from jax_bqr._backend.batching import over_leading_axes, replace_where
from jax_bqr._backend.powers import power_of_two
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.sums import inner
from jax_bqr._inputs.checks import Data, as_matrices, working_dtype
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.forms import OperatorLike, as_operators
from jax_bqr._operators.operator import Operator
from jax_bqr._qr.algorithms import checked_scan
from jax_bqr._qr.measure import contract_bound, dithered_product


class Diagnosis(NamedTuple):
    """The report of `diagnose`. Each field has the batch shape of its inputs.

    Attributes:
        orthogonality: ‖QᴴBQ − I‖₂.
        residual: The largest ‖xⱼ − Qrⱼ‖_B / ‖xⱼ‖_B.
        bound: What the accuracy contract allows for either.
        ok: Whether both are within the bound, and R is upper triangular.
        code: Zero if `ok`, else the number of the cause.
    """

    orthogonality: Array
    residual: Array
    bound: Array
    ok: Array
    code: Array

    @property
    def cause(self) -> Any:
        """The cause in words: a string, or nested lists of them for a batch. Not under jit."""
        return np.array([CAUSES[fault] for fault in Fault])[np.asarray(self.code)].tolist()

    def __str__(self) -> str:
        if isinstance(self.code, jax.core.Tracer):
            return repr(self)
        orthogonality, residual, bound, _, code = map(np.asarray, self)
        return "\n".join(
            f"{f'{list(index)} ' if index else ''}orthogonality {orthogonality[index]:.1e}, "
            f"residual {residual[index]:.1e}, bound {bound[index]:.1e}. "
            f"{CAUSES[Fault(int(code[index]))]}"
            for index in np.ndindex(code.shape)
        )


@full_precision
def diagnose(X: Data, B: OperatorLike, Q: Data, R: Data) -> Diagnosis:
    """Measure X = QR and QᴴBQ = I, and name the cause of NaN or of large errors.

    Args:
        X: Shape (..., n, k). After pivoting, pass X[:, P].
        B: Any form that `qr` accepts.
        Q: Shape (..., n, min(n, k)).
        R: Shape (..., min(n, k), k).

    Returns:
        A `Diagnosis`, whose fields have the batch's shape.

    Failure modes:
        Shapes that do not match raise `ValueError`. A fault of B is found only if it shows in the
        vectors that B is applied to.

    Examples:
        >>> X, w = jnp.eye(3, 2), jnp.array([1.0, -1.0, 1.0])
        >>> print(bqr.diagnose(X, w, *bqr.qr(X, w)).cause)
        B is indefinite: xᴴBx < 0 for some x. Check its signs and weights.
    """
    check_aligned(X=X, B=B, Q=Q)
    X, Q, R = (
        as_matrices(*named, check_rounding=False) for named in ((X, "X"), (Q, "Q"), (R, "R"))
    )
    n, k = X.shape[-2:]
    m = min(n, k)
    if Q.shape[-2:] != (n, m) or R.shape[-2:] != (m, k):
        raise ValueError(
            f"For X of shape {X.shape}, Q must end in {(n, m)} and R in {(m, k)}; got "
            f"{Q.shape} and {R.shape}. The order is diagnose(X, B, Q, R)."
        )
    dtype = working_dtype(X.dtype, Q.dtype, R.dtype)
    (operator,), dtype = as_operators(
        {"B": B}, n, dtype, [m], batched=True, data=(X, Q, R), inexact=True
    )
    arguments = (X.astype(dtype), operator, Q.astype(dtype), R.astype(dtype))
    return _diagnose(*lax.stop_gradient(arguments))


@compiled(differentiable=False)
def _diagnose(X: Array, B: Operator, Q: Array, R: Array) -> Diagnosis:
    shapes = [X.shape[:-2], B.batch_shape, Q.shape[:-2], R.shape[:-2]]
    return over_leading_axes(_single, shapes, X, B, Q, R)


def _single(X: Array, B: Operator, Q: Array, R: Array) -> Diagnosis:
    if not X.size:
        zero = jnp.zeros((), X.real.dtype)
        return Diagnosis(zero, zero, zero, jnp.array(True), jnp.int32(Fault.NONE))
    gram = inner(dithered_product(B, Q), Q, careful=True)
    orthogonality = lapack.svd(gram - identity_like(gram))[1][0]

    row_scales = jnp.sqrt(B.row_sizes(X))[:, None]
    scales = power_of_two((row_scales * jnp.abs(X)).max(axis=0))
    scaled, error = X / scales, X / scales - Q @ (R / scales)
    squares = jnp.abs(column_inner(scaled, B(scaled)))
    residual = jnp.sqrt(jnp.abs(column_inner(error, B(error))) / nonzero(squares)).max()

    # B's row sizes stand in for the entries that a matvec does not show.
    magnitudes = row_scales * jnp.abs(Q)
    bound = contract_bound(Q, B, inner(magnitudes, magnitudes).sum(axis=0).max())
    ok = (orthogonality <= bound) & (residual <= bound) & ~jnp.tril(R != 0, -1).any()
    code = replace_where(~ok, _find_fault, jnp.int32(Fault.NONE), X, B)
    return Diagnosis(orthogonality, residual, bound, ok, code)


def _find_fault(X: Array, B: Operator) -> Array:
    fault = checked_scan(X[:, : len(X)], B, None).fault
    return first_fault(
        (~jnp.isfinite(X).all(), Fault.X_NOT_FINITE),
        (fault != Fault.NONE, fault),
        (jnp.array(True), Fault.WRONG_FACTORS),
    )
