"""`eigsh`: a few eigenpairs of a Hermitian pencil, from any part of its spectrum."""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import nan_unless
from jax_bqr._backend import sharding
from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._backend.linear import is_zero, unchanged
from jax_bqr._backend.precision import full_precision
from jax_bqr._eigen.derivative import eigenpair_tangents
from jax_bqr._eigen.eigsh.pairs import Options, Report, Solution, eigenpairs
from jax_bqr._eigen.eigsh.shifted import Difference, is_stored, stored_diagonal
from jax_bqr._eigen.pencil import Pencil
from jax_bqr._inputs.checks import Data, as_array, as_count, as_scalar, as_tolerance
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._inputs.results import WithExtra
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.forms import OperatorLike, as_operators, size_of
from jax_bqr._operators.operator import Identity, Operator

_WHICH = ("LM", "SM", "LA", "SA", "BE")


class _Fields(NamedTuple):
    eigenvalues: Array
    eigenvectors: Array


class EigshResult(WithExtra, _Fields):  # type: ignore[misc]
    """Unpacks to the eigenvalues and the eigenvectors. A pair that did not converge is NaN.

    Attributes:
        eigenvalues: Shape (k,), ascending.
        eigenvectors: Shape (n, k), B-orthonormal.
        converged: Whether every pair has, and a search from a new start found no other.
        residual_norms: Shape (k,): ‖Ax − λBx‖₂, also of the pairs that are NaN.
        iterations: The number made. Each applies the operator up to max(6, k/4) times.
    """

    _extra = "_report"
    _report: Report

    @property
    def converged(self) -> Array:
        return self._report.converged

    @property
    def residual_norms(self) -> Array:
        return self._report.residual_norms

    @property
    def iterations(self) -> Array:
        return self._report.iterations


@full_precision
def eigsh(
    A: OperatorLike,
    k: int = 6,
    B: OperatorLike = None,
    *,
    sigma: ArrayLike | None = None,
    which: Literal["LM", "SM", "LA", "SA", "BE"] = "LM",
    solve: OperatorLike = None,
    v0: Data | None = None,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
) -> EigshResult:
    """k eigenpairs of Ax = λBx, by restarted Lanczos. Multiple eigenvalues are found in full.

    Args:
        A: Hermitian, in any form that `qr` accepts for B.
        k: The number of pairs, from 1 to n.
        B: Hermitian positive definite. With `sigma` it may be semidefinite.
        sigma: A real shift σ, which may be an eigenvalue. `which` then refers to 1/(λ − σ), so
            that the default finds the eigenvalues nearest σ.
        which: The largest or smallest in magnitude (`"LM"`, `"SM"`) or in value (`"LA"`, `"SA"`),
            or half from both ends (`"BE"`).
        solve: Applies (A − σB)⁻¹, or without `sigma` B⁻¹, in any form. Needed only where these
            are not dense, sparse or diagonal.
        v0: A start (n,), or earlier eigenvectors (..., n, j). It only saves time. If A and B are
            both functions, it gives n and the type, and may be zero.
        tol: The residual of the operator that is iterated, relative to its eigenvalue. By
            default machine epsilon to the power 2/3.
        max_iter: The most iterations to make. By default 2000, or n/2 if that is more.

    Returns:
        An `EigshResult`, which unpacks to the values (..., k) and the vectors (..., n, k).

    Failure modes:
        A pair is NaN, and `converged` False, unless fresh products with A and B confirm it. The
        usual causes are a slow iteration, which a `sigma` near the wanted values cures, an inexact
        `solve`, and an A or B that is not Hermitian.

    Examples:
        >>> values, V = bqr.eigsh(jnp.diag(jnp.arange(20.0)), 2, sigma=7.4)
        >>> print(values)
        [7. 8.]
    """
    forms = {"A": A, "B": B, "solve": solve}
    check_aligned(("A", "solve"), v0=v0, **forms)
    if not isinstance(which, str) or which not in _WHICH:
        raise ValueError(f"which must be one of {', '.join(_WHICH)}; got {which!r}.")
    start = None if v0 is None else as_array(v0, "v0")
    start = start[:, None] if start is not None and start.ndim == 1 else start
    sizes = [*map(size_of, forms.values()), *([] if start is None else start.shape[-2:-1])]
    n, k = next((size for size in sizes if size is not None), None), as_count(k, "k", least=1)
    if n is None:
        raise ValueError("A function does not tell its size n. Pass v0=jnp.zeros(n).")
    if k > n:
        raise ValueError(f"k must be at most n = {n}; got {k}.")
    if start is not None and start.shape[-2:-1] != (n,):
        raise ValueError(f"v0 must have shape ({n},) or (..., {n}, j); got {start.shape}.")
    given = int if start is None else start.dtype  # an integer type defers to the operators'
    operators, dtype = as_operators(forms, n, given, [k], batched=True, data=start)
    real = jnp.finfo(dtype).dtype

    factorable = is_stored(operators[0]) and is_stored(operators[1])
    if sigma is None and which == "SM" and solve is None and factorable:
        sigma, which = 0, "LM"  # the same pairs, far sooner
    if solve is None and not (is_stored(operators[1]) if sigma is None else factorable):
        raise ValueError(
            "A function or a LinearOperator cannot be factored. Pass solve, which applies "
            f"{'B⁻¹' if sigma is None else '(A − sigma·B)⁻¹'} to a vector, or pass matrices."
        )
    if solve is not None and sigma is None and B is None:
        raise ValueError("solve applies (A − sigma·B)⁻¹. Pass the sigma that it was made for.")
    shift = None if sigma is None else as_scalar(sigma, "sigma").astype(real)
    tolerance = as_tolerance(tol, "tol")
    tolerance = jnp.asarray(tolerances.ritz_pair(dtype) if tolerance is None else tolerance, real)
    most = max(2000, n // 2) if max_iter is None else as_count(max_iter, "max_iter")
    start = jnp.zeros((n, 1), dtype) if start is None else start.astype(dtype)
    return _batched_eigsh(
        Options(k, which, most, solve is not None), operators, start, shift, tolerance
    )


@compiled(0, kept=24)
def _batched_eigsh(
    options: Options, operators: list[Operator], start: Array, shift: Array | None, tol: Array
) -> EigshResult:
    shift, tol = lax.stop_gradient((shift, jnp.maximum(tol, tolerances.eps(tol.dtype))))

    def single(
        start: Array, shift: Any, tol: Array, A: Operator, B: Operator, solve: Operator
    ) -> EigshResult:
        start = sharding.vary_with(lax.stop_gradient(start), A, B, solve, shift, tol)
        pencil = Pencil(A, B, lax.stop_gradient(solve), None)
        as_given = functools.partial(_result, options, pencil, start, shift, tol)
        if options.which != "SM" or shift is None or options.has_solve:
            return as_given()

        # The values farthest from σ are the hardest for the inverse, and the easiest for A − σB.
        def without_inverse() -> EigshResult:
            shifted = pencil._replace(A=Difference(A, B, shift))
            out = _result(options._replace(which="LM"), shifted, start, None, tol)
            return out._replace(eigenvalues=out.eigenvalues + shift)

        if isinstance(B, Identity):
            return without_inverse()
        has_masses = (jnp.asarray(stored_diagonal(B, start[:, 0])) > 0).all()
        return lax.cond(has_masses, without_inverse, as_given)  # type: ignore[no-any-return]

    shapes = [start.shape[:-2], (), (), *(M.batch_shape for M in operators)]
    return over_leading_axes(single, shapes, start, shift, tol, *operators)


def _result(options: Options, *args: Any) -> EigshResult:
    pairs, sound, report, _, _ = _solve(options, False, *args)
    return EigshResult(*nan_unless(sound, (pairs.values, pairs.X)))._with_extra(report)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(options: Options, for_derivative: bool, *args: Any) -> Solution:
    return eigenpairs(options, for_derivative, *args)


@full_precision
def _solve_jvp(options: Options, for_derivative: bool, primals: Any, tangents: Any) -> Any:
    solution = pairs, sound, _, inverse, shift = _solve(options, True, *primals)
    pencil = primals[0] if inverse is None else primals[0]._replace(preconditioner=inverse)
    d_pairs = eigenpair_tangents(pencil, tangents[0], pairs, options.max_iter, shift)
    if not is_zero(d_pairs.X):  # a vector's derivative leans on all the others
        d_pairs = d_pairs._replace(X=nan_unless(sound.all(), d_pairs.X))
    return solution, unchanged(solution)._replace(pairs=d_pairs)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)
