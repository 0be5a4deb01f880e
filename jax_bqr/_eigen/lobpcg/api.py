"""`lobpcg`: extreme eigenpairs of a Hermitian-definite pencil."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jax_bqr._algebra.arrays import abs2, sign
from jax_bqr._backend import sharding
from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._backend.linear import unchanged
from jax_bqr._backend.precision import full_precision
from jax_bqr._eigen.derivative import Eigenpairs, anchors, eigenpair_tangents
from jax_bqr._eigen.lobpcg.iteration import iterate
from jax_bqr._eigen.pencil import Pencil, balance, diagonal_sizes
from jax_bqr._inputs.checks import Data, as_count, as_flag, as_matrices, as_tolerance, working_dtype
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._inputs.results import WithExtra
from jax_bqr._least_squares.problem import Design
from jax_bqr._least_squares.solve import solve
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.forms import OperatorLike, as_operators
from jax_bqr._operators.operator import Operator


class _Fields(NamedTuple):
    eigenvalues: Array
    eigenvectors: Array
    residual_norms: Array
    iterations: Array
    converged: Array


class LobpcgResult(WithExtra, _Fields):  # type: ignore[misc]
    """The eigenpairs, the most extreme first.

    Attributes:
        eigenvalues: Shape (k,).
        eigenvectors: Shape (n, k), B-orthonormal.
        residual_norms: Shape (k,): ‖Ax − λBx‖₂, less any forces that hold the constraints.
        iterations: The number of iterations made.
        converged: Whether every pair met the tolerance, and is not lost in rounding errors.
        error_estimates: Shape (k,): how far each value may be from an eigenvalue, erring high.
            It is an attribute only, and not among the five that the result unpacks to.
    """

    _extra = "error_estimates"
    error_estimates: Array | None = None


@full_precision
def lobpcg(
    A: OperatorLike,
    X0: Data,
    B: OperatorLike = None,
    *,
    preconditioner: OperatorLike = None,
    constraints: Data | None = None,
    largest: bool = False,
    tol: ArrayLike | None = None,
    max_iter: int = 1000,
) -> LobpcgResult:
    """The k smallest or largest eigenpairs of Ax = λBx.

    Args:
        A: Hermitian, in any form that `qr` accepts for B.
        X0: The start, of shape (..., n, k) with 1 ≤ k ≤ n, and of any rank.
        B: Hermitian positive definite. For the smallest eigenvalues it may be semidefinite, if
            A is positive definite on its null space.
        preconditioner: Hermitian positive definite. For the smallest eigenvalues, something
            like A⁻¹.
        constraints: Shape (..., n, m), of any rank. The eigenvectors are B-orthogonal to these.
        largest: Find the largest eigenvalues.
        tol: A pair has converged when ‖Ax − λBx‖ ≤ tol·|λ|·‖Bx‖, beyond each row's rounding
            errors, in units where B has a diagonal of ones. By default the square root of
            machine epsilon.
        max_iter: The most iterations to make.

    Returns:
        A `LobpcgResult`, with values (..., k) and vectors (..., n, k).

    Failure modes:
        `converged` is False if the iterations ran out, or if rounding errors swamp a value. The
        result is NaN if A or B is seen not to be Hermitian, or B to be indefinite. A start made of
        other eigenvectors can converge at once and miss a mode.

    Examples:
        >>> start = np.random.default_rng(0).standard_normal((20, 2))
        >>> print(bqr.lobpcg(jnp.diag(jnp.arange(1.0, 21.0)), start).eigenvalues)
        [1. 2.]
    """
    forms = {"A": A, "B": B, "preconditioner": preconditioner}
    check_aligned(("A",), X0=X0, constraints=constraints, **forms)
    X0 = as_matrices(X0, "X0", check_rounding=False)
    n, k = X0.shape[-2:]
    if not 1 <= k <= n:
        raise ValueError(f"X0 must have between 1 and n = {n} columns; got shape {X0.shape}.")
    Y = None if constraints is None else as_matrices(constraints, "constraints")
    if Y is not None and (Y.shape[-2] != n or Y.shape[-1] > n - k):
        raise ValueError(
            f"constraints must have {n} rows, and at most {n - k} columns to leave room for "
            f"{k} eigenvectors; got shape {Y.shape}."
        )
    dtype = working_dtype(X0.dtype, *([] if Y is None else [Y.dtype]))
    operators, dtype = as_operators(forms, n, dtype, [k, min(2 * k, n)], batched=True, data=(X0, Y))
    Y = None if Y is None or not Y.shape[-1] else Y.astype(dtype)
    tolerance = as_tolerance(tol, "tol")
    tolerance = None if tolerance is None else tolerance.astype(jnp.finfo(dtype).dtype)
    options = as_count(max_iter, "max_iter"), as_flag(largest, "largest")
    return _batched_lobpcg(*options, operators, Y, X0.astype(dtype), tolerance)


@compiled(0, 1, kept=24)
def _batched_lobpcg(
    max_iter: int,
    largest: bool,
    operators: list[Operator],
    Y: Array | None,
    X0: Array,
    tol: Array | None,
) -> LobpcgResult:
    def single(
        X0: Array,
        Y: Array | None,
        tol: Array | None,
        A: Operator,
        B: Operator,
        preconditioner: Operator,
    ) -> LobpcgResult:
        if Y is not None:
            Y = Y @ solve(Y[:, :1], Design(Y, B, None)).Z
        pencil = Pencil(A, B, preconditioner, Y)
        pairs, report = _solve(max_iter, largest, pencil, sharding.vary_with(X0, pencil, tol), tol)
        fields = pairs.values, pairs.X, report.residual_norms, report.iterations, report.converged
        return LobpcgResult(*fields)._with_extra(report.errors)

    shapes = [
        X0.shape[:-2],
        () if Y is None else Y.shape[:-2],
        (),
        *(M.batch_shape for M in operators),
    ]
    return over_leading_axes(
        single, shapes, X0, Y, tol, *operators, with_rows=lambda result: result.eigenvectors
    )


class _Report(NamedTuple):
    residual_norms: Array
    errors: Array
    iterations: Array
    converged: Array


@compiled(0, 1, differentiable=False)
def _eigenpairs(
    max_iter: int, largest: bool, given: Pencil, X0: Array, tol: Array | None
) -> tuple[Eigenpairs, _Report]:
    masses, B_is_hermitian = diagonal_sizes(given.B, X0)
    stiffnesses, A_is_hermitian = diagonal_sizes(given.A, X0)
    pencil = balance(given, masses, stiffnesses, A_is_hermitian & B_is_hermitian, largest=largest)
    _, end, _, iterations = iterate(pencil, X0, tol, max_iter)
    X, size = end.X * pencil.units, jnp.abs(pencil.size)
    pairs = Eigenpairs(
        end.values * pencil.size, X * sign(anchors(X)).conj(), end.resolution * size, pencil.units
    )
    # In the given units, where only the ratio to the smallest of them is safe to square.
    unit = pencil.units.min()
    norms = jnp.sqrt(abs2(end.residuals * (unit / pencil.units)).sum(axis=0)) / unit * size
    return pairs, _Report(norms, end.errors * size, iterations, end.converged)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(
    max_iter: int, largest: bool, pencil: Pencil, X0: Array, tol: Array | None
) -> tuple[Eigenpairs, _Report]:
    return _eigenpairs(max_iter, largest, pencil, X0, tol)


@full_precision
def _solve_jvp(max_iter: int, largest: bool, primals: Any, tangents: Any) -> Any:
    pairs, report = _solve(max_iter, largest, *primals)
    d_pairs = eigenpair_tangents(primals[0], tangents[0], pairs, max_iter)
    return (pairs, report), (d_pairs, unchanged(report))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)
