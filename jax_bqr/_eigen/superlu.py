"""Sparse factorizations on the host, which a compiled program knows by number.

A program asks for its factor to be freed with its last solve. XLA drops a solve whose result goes
unused, so an idle factor also expires. A solve that finds none asks for the matrix and factors it
again, so that neither can change a result.
"""

import dataclasses
import enum
import itertools
import threading
import time
from typing import Any, NamedTuple

import numpy as np

# Seconds. A pullback follows its forward pass at once, if it comes at all.
_IDLE_IN_USE, _IDLE_PARKED = 60.0, 2.0
# SuperLU keeps a diagonal pivot of this size beside its column, and with it the symmetric order.
_PIVOT_THRESHOLD = 0.01


class Afterwards(enum.Enum):
    KEEP = enum.auto()
    PARK = enum.auto()  # for a derivative
    FREE = enum.auto()


class Shifted(NamedTuple):
    """A − σB as triplets, with about the size of each of its diagonal entries."""

    A: Any
    B: Any
    indices: Any  # (2, entries): A's, then B's
    shift: Any
    sizes: Any


@dataclasses.dataclass
class _Held:
    factor: Any  # None if the matrix is not finite
    scales: Any
    is_complex: bool
    expires: float = np.inf
    is_parked: bool = False


_numbers, _lock = itertools.count(), threading.Lock()
_held: dict[int, _Held] = {}
_sweeper: threading.Thread | None = None


def require_scipy() -> None:
    try:
        import scipy.sparse.linalg  # type: ignore[import-untyped]  # noqa: F401
    except ImportError:
        raise ImportError(
            "eigsh factors sparse matrices with SciPy, which is not installed. Install scipy, or "
            "pass dense matrices or solve."
        ) from None


def factor(matrix: Shifted) -> Any:
    with _lock:
        for key in [key for key, held in _held.items() if held.is_parked]:
            del _held[key]
    key = next(_numbers) % 2**31
    _hold(key, _factored(matrix), Afterwards.KEEP)
    return np.int32(key)


def solve(afterwards: Afterwards, number: Any, vectors: Any, matrix: Shifted | None = None) -> Any:
    """For vectors (n,) or (m, n), of which zero ones cost nothing. And whether it was gone."""
    key, vectors = int(number), np.asarray(vectors)
    held, block = _held.get(key), np.atleast_2d(vectors)
    if held is None:
        if matrix is None:
            return vectors, np.True_
        held = _factored(matrix)
    result, wanted = np.zeros_like(block), block.any(axis=1)
    if held.factor is None:
        result[:] = np.nan
    elif wanted.any():
        F = (block[wanted] * held.scales).T
        if np.iscomplexobj(F) and not held.is_complex:
            solution = held.factor.solve(F.real) + 1j * held.factor.solve(F.imag)
        else:
            solution = held.factor.solve(F)
        with np.errstate(all="ignore"):
            result[wanted] = solution.T * held.scales
    _hold(key, held, afterwards)
    return result.reshape(vectors.shape), np.False_


def _factored(matrix: Shifted) -> _Held:
    """In double precision, which costs SuperLU little more."""
    import scipy.sparse.linalg

    A, B, (rows, columns), shift, sizes = map(np.asarray, matrix)
    n, wide = len(sizes), np.result_type(A, B, float)
    rows, columns = (np.where(index < 0, index + n, index) for index in (rows, columns))
    inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < n)
    with np.errstate(all="ignore"):
        values, scales = np.r_[A.astype(wide), -shift * B.astype(wide)], sizes.astype(float) ** -0.5
        inside &= values != 0
        rows, columns = rows[inside], columns[inside]
        values = values[inside] * scales[rows] * scales[columns]
    held, scaled = (
        _Held(None, scales, wide.kind == "c"),
        scipy.sparse.csc_array((values, (rows, columns)), (n, n)),
    )
    # A shift on an eigenvalue can leave a pivot of exactly zero. A rounding error mends that.
    for nudge in (0, 4, -64) if np.isfinite(values).all() else ():
        nudged = (
            scaled + nudge * np.finfo(sizes.dtype).eps * scipy.sparse.identity(n)
            if nudge
            else scaled
        )
        try:
            held.factor = scipy.sparse.linalg.splu(
                nudged.tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=_PIVOT_THRESHOLD,
                relax=1,
                options={"SymmetricMode": True},
            )
            break
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
    return held


def _hold(key: int, held: _Held, afterwards: Afterwards) -> None:
    global _sweeper
    with _lock:
        if afterwards is Afterwards.FREE:
            _held.pop(key, None)
            return
        held.is_parked = afterwards is Afterwards.PARK
        held.expires = time.monotonic() + (_IDLE_PARKED if held.is_parked else _IDLE_IN_USE)
        _held[key] = held
        if _sweeper is None:
            _sweeper = threading.Thread(target=_sweep, daemon=True)
            _sweeper.start()


def _sweep() -> None:
    global _sweeper
    while True:
        time.sleep(_IDLE_PARKED / 4)
        with _lock:
            for key in [key for key, held in _held.items() if held.expires < time.monotonic()]:
                del _held[key]
            if not _held:
                _sweeper = None
                return
