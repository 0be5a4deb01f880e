"""Sparse LU factors of A − σB, made on the host for `shifted.py`. Programs know them by number.

SciPy frees a factor only on the thread that made it, so one thread makes, uses and drops them all.
A program's last solve asks for its factor to be dropped. XLA removes a solve whose result goes
unused, so an idle factor also expires. A solve that finds none factors the matrix again.
"""

import atexit
import dataclasses
import enum
import itertools
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jax_bqr._algebra import tolerances

# Seconds. A pullback follows its forward pass at once, if it comes at all.
_IDLE_IN_USE, _IDLE_PARKED = 60.0, 2.0
# Pivoting on the diagonal halves the fill of a nearly definite matrix, and ruins that of others.
_SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.01,
    "options": {"SymmetricMode": True},
}
# With a unit diagonal, a matrix is nearly definite if no eigenvalue is below this.
_NEARLY_DEFINITE = -0.35
_KRYLOV_VECTORS = 10


class Afterwards(enum.Enum):
    KEEP = enum.auto()
    PARK = enum.auto()  # keep for a moment, in case a derivative follows
    FREE = enum.auto()


class Shifted(NamedTuple):
    """A − σB as triplets."""

    A: Any
    B: Any
    indices: Any  # (2, entries): A's, then B's
    shift: Any
    sizes: Any  # of the rows, by which they are scaled
    nudge: Any  # how far to lower a shift at which the matrix is singular


@dataclasses.dataclass
class _Factor:
    lu: Any  # None if there is none
    scales: Any
    is_complex: bool
    nudged: Any
    expires: float = np.inf
    is_parked: bool = False

    def solve(self, vectors: Any) -> Any:
        """For vectors along the last axis. Zero ones cost nothing."""
        block = vectors.reshape(-1, vectors.shape[-1])
        result, wanted = np.zeros_like(block), block.any(axis=1)
        if self.lu is None:
            result[:] = np.nan
        elif wanted.any():
            F = (block[wanted] * self.scales).T
            if np.iscomplexobj(F) and not self.is_complex:
                solution = self.lu.solve(F.real) + 1j * self.lu.solve(F.imag)
            else:
                solution = self.lu.solve(F)
            result[wanted] = solution.T * self.scales
        return result.reshape(vectors.shape)


# Only the owning thread touches `_held`.
_held: dict[int, _Factor] = {}
_numbers, _lock = itertools.count(), threading.Lock()
_requests: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
_owner: threading.Thread | None = None


def factor(matrix: Shifted) -> tuple[Any, Any]:
    """The factor's number, and by how much its shift was lowered.

    Under `vmap` every part has leading axes, of length one where the batch shares it.
    """
    matrix = Shifted(*map(np.asarray, matrix))
    batch = np.broadcast_shapes(*(part.shape[: matrix.shift.ndim] for part in matrix))

    def task() -> tuple[Any, Any]:
        _drop(lambda held: held.is_parked)
        numbers, nudges = np.zeros(batch, np.int32), np.zeros(batch, matrix.sizes.dtype)
        for index in np.ndindex(batch):
            key, held = next(_numbers) % 2**31, _factored(_member(matrix, index))
            _hold(key, held, Afterwards.KEEP)
            numbers[index], nudges[index] = key, held.nudged
        return numbers, nudges

    return _on_owner(task)  # type: ignore[no-any-return]


def solve(afterwards: Afterwards, numbers: Any, vectors: Any, matrix: Shifted | None = None) -> Any:
    """The solutions, and whether a factor was gone. Without `matrix`, it is then not made again.

    Under `vmap` every argument has leading axes, of length one where the batch shares it.
    """
    numbers, vectors = np.asarray(numbers), np.asarray(vectors)
    batch = np.broadcast_shapes(numbers.shape, vectors.shape[: numbers.ndim])
    vectors = np.broadcast_to(vectors, batch + vectors.shape[numbers.ndim :])
    matrix = None if matrix is None else Shifted(*map(np.asarray, matrix))

    def task() -> Any:
        solutions, is_gone = np.zeros_like(vectors), np.zeros(batch, bool)
        for index in np.ndindex(numbers.shape):
            key = int(numbers[index])
            users = tuple(
                i if size > 1 else slice(None) for i, size in zip(index, numbers.shape, strict=True)
            )
            held = _held.get(key)
            if held is None and matrix is not None:
                held = _factored(_member(matrix, index))
            if held is None:
                is_gone[users] = True
            else:
                solutions[users] = held.solve(vectors[users])
                _hold(key, held, afterwards)
        return solutions, is_gone

    return _on_owner(task)


def _member(matrices: Shifted, index: tuple[int, ...]) -> Shifted:
    def at_index(part: Any) -> Any:
        return part[tuple(min(i, size - 1) for i, size in zip(index, part.shape, strict=False))]

    return Shifted(*map(at_index, matrices))


def _factored(matrix: Shifted) -> _Factor:
    """In double precision, which costs SuperLU little more."""
    A, B, (rows, columns), shift, sizes, nudge = matrix
    n, wide, scales = len(sizes), np.result_type(A, B, float), sizes.astype(float) ** -0.5
    rows, columns = (np.where(index < 0, index + n, index) for index in (rows, columns))
    inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < n)
    rows, columns, lu = rows[inside], columns[inside], None
    for nudged in 0 * nudge, nudge, -3 * nudge:
        values = np.r_[A.astype(wide), (float(nudged) - float(shift)) * B.astype(wide)][inside]
        if not np.isfinite(values).all():
            break
        M = scipy.sparse.csc_array(
            (values * scales[rows] * scales[columns], (rows, columns)), (n, n)
        )
        M.eliminate_zeros()
        lu, growth = _stable_lu(M)
        if growth < (np.inf if nudged else tolerances.SINGULAR_GROWTH):
            break
    return _Factor(lu, scales, wide.kind == "c", nudged)


def _stable_lu(M: Any) -> tuple[Any, float]:
    """A factor that one solve shows to be stable, and an estimate of ‖M⁻¹‖."""
    probe = np.random.default_rng(0).standard_normal(M.shape[0]).astype(M.dtype)
    for options in [_SYMMETRIC, {}] if _is_nearly_definite(M, probe) else [{}]:
        try:
            lu = scipy.sparse.linalg.splu(M, relax=1, **options)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            return None, np.inf
        x = lu.solve(probe)
        if abs(M @ x - probe).max() <= tolerances.STABLE_SOLVE * abs(x).max():
            break
    return lu, float(np.linalg.norm(x))


def _is_nearly_definite(M: Any, probe: Any) -> bool:
    """Of either sign, judged from a few Lanczos steps."""
    diagonal = M.diagonal().real
    if len(probe) <= _KRYLOV_VECTORS or not (diagonal * diagonal[0] > 0).all():
        return False
    scales, sign = abs(diagonal) ** -0.5, np.sign(diagonal[0])
    # Its largest eigenvalue is near two, so that a relative tolerance will do.
    flipped = scipy.sparse.linalg.LinearOperator(
        M.shape, lambda v: 2 * v - sign * scales * (M @ (scales * v)), dtype=M.dtype
    )
    options = {"v0": probe, "ncv": _KRYLOV_VECTORS, "tol": 0.2, "return_eigenvectors": False}
    try:
        (largest,) = scipy.sparse.linalg.eigsh(flipped, 1, which="LA", **options)
    except scipy.sparse.linalg.ArpackError:
        return False
    return bool(2 - largest > _NEARLY_DEFINITE)


def _hold(key: int, held: _Factor, afterwards: Afterwards) -> None:
    held.is_parked = afterwards is Afterwards.PARK
    held.expires = time.monotonic() + (_IDLE_PARKED if held.is_parked else _IDLE_IN_USE)
    _held[key] = held
    if afterwards is Afterwards.FREE:
        del _held[key]


def _drop(is_due: Callable[[_Factor], bool]) -> None:
    for key in [key for key, held in _held.items() if is_due(held)]:
        del _held[key]


def _on_owner(task: Callable[[], Any]) -> Any:
    global _owner
    outcome: Future[Any] = Future()
    with _lock:
        if _owner is None or not _owner.is_alive():  # a fork leaves no thread behind
            _owner = threading.Thread(target=_serve, name="jax_bqr SuperLU", daemon=True)
            _owner.start()
    _requests.put((task, outcome))
    return outcome.result()


@atexit.register
def _drop_all() -> None:
    """SciPy raises while the interpreter exits if a thread still holds a factor."""
    if _held:
        _on_owner(_held.clear)


def _serve() -> None:
    np.seterr(all="ignore")  # for this thread alone: bad values become NaN
    while True:
        _serve_one()
        _drop(lambda held: held.expires < time.monotonic())


def _serve_one() -> None:
    try:
        task, outcome = _requests.get(timeout=_IDLE_PARKED / 4 if _held else None)
    except queue.Empty:
        return
    try:
        outcome.set_result(task())
    except Exception as error:
        outcome.set_exception(error)
