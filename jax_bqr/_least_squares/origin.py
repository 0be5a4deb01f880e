"""Host data whose columns lie far from zero, such as dates, with x64 off.

Rounding such a column to float32 destroys its variation. If X has an intercept, the offset is
taken out first, which changes no fitted value. Otherwise the user is warned.

`lstsq` and `_regression/model.py` shift the columns, and their results undo that shift.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jax_bqr._algebra import tolerances
from jax_bqr._inputs import host
from jax_bqr._inputs.checks import as_array, as_matrices
from jax_bqr._least_squares.problem import BasicSolution

# A column is shifted if its offset is this many times its range.
_FAR = 16


class Origin(NamedTuple):
    """The fit is of y − offset·1 on X − 1·offsetsᵀ, where the constant 1 is X·unit."""

    unit: Array  # (..., k)
    offsets: Array  # (..., k)
    response: Array  # (..., r)

    @classmethod
    def of(cls, *parts: NDArray[Any]) -> "Origin":
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        whole = (np.broadcast_to(part, (*batch, part.shape[-1])) for part in parts)
        return cls(*(host.to_device(part.astype(np.float32)) for part in whole))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.unit.shape[:-1]


class Centred(NamedTuple):
    X: Array
    y: Array
    origin: Origin | None


def as_centred(
    X: Any, y: Any, names: tuple[str, str], rows_last: bool, shift: bool = True, mask: Any = None
) -> Centred:
    """X and y as arrays. y is (..., n) if `rows_last`, and else (n,) or (..., n, r)."""
    labels = getattr(X, "columns", None)
    design, response = host.narrowed_numbers(X), host.narrowed_numbers(y)
    is_vector = response is not None and (rows_last or response.ndim == 1)
    if response is not None and is_vector:
        response = response[..., None]
    known = None if design is None and response is None else host.known_numbers(X)
    keep = _known_rows(mask, () if known is None else known.shape[-2:-1])

    origin = None
    unit = _intercept(known, keep) if shift and known is not None else None
    if known is not None and unit is not None and _fits(response, known):
        offsets = np.where(unit != 0, 0, _offsets(known, keep))
        lift = np.zeros(1) if response is None else _offsets(response, keep)
        if offsets.any() or lift.any():
            X = design = known - offsets[..., None, :]
            if response is not None:
                response = response - lift[..., None, :]
                y = response[..., 0] if is_vector else response
            origin = Origin.of(unit, offsets, lift if lift.any() else np.zeros(1))

    if design is not None and design.ndim > 1:
        rows = design if keep is None else design[..., keep, :]
        if not host.warn_if_rounded_away(rows, names[0], labels):
            host.warn_if_nearly_dependent(rows, names[0])
    if response is not None and response.ndim > 1:
        fits = keep is not None and response.shape[-2] == len(keep)
        host.warn_if_rounded_away(response[..., keep, :] if fits else response, names[1])
    return Centred(as_matrices(X, names[0], check_rounding=False), as_array(y, names[1]), origin)


def from_origin(solution: BasicSolution, origin: Origin | None) -> BasicSolution:
    """The solution for the data as given."""
    if origin is None:
        return solution
    unit, offsets = origin.unit[:, None], origin.offsets
    null = solution.null - unit * (offsets @ solution.null)
    terms = jnp.abs(solution.null) + jnp.abs(unit) * (jnp.abs(offsets) @ jnp.abs(solution.null))
    noise = tolerances.dependence(null.dtype, *null.shape) * terms
    cleared = jnp.where(jnp.abs(null) <= noise, null, 0)
    return solution._replace(
        x=solution.x + unit * (origin.response - offsets @ solution.x),
        Z=solution.Z - unit * (offsets @ solution.Z),
        null=null - cleared,
        null_noise=solution.null_noise - unit * (offsets @ solution.null_noise) + cleared,
    )


def about_origin(given: Any, C: Array, origin: Origin | None, name: str) -> tuple[Array, Array]:
    """Rows (..., m, k) and constants with C·coef = rows·x + constant, for x about the origin."""
    xp: Any = jnp if host.known_numbers(C) is None else np  # which needs no compiling
    C = xp.atleast_2d(C)
    if origin is None:
        return C, xp.zeros_like(C[..., 0])
    known = [host.known_numbers(part) for part in (given, *origin)]
    parts: list[Any] = [C, *origin]
    if all(part is not None for part in known):
        parts = [np.asarray(part, float) for part in known]
    elif (numbers := host.narrowed_numbers(given)) is not None and numbers.ndim > 1:
        host.warn_if_rounded_away(numbers, name)
    rows, unit, offsets, response = parts
    rows = rows[None] if rows.ndim == 1 else rows
    ones = (rows * unit[..., None, :]).sum(axis=-1)
    # The vector that gives the intercept was rounded, and a large offset would magnify that.
    ones = ones + (abs(ones - 1) <= tolerances.eps(np.float32)) * (1 - ones)
    return jnp.asarray(rows - ones[..., None] * offsets[..., None, :]), jnp.asarray(ones * response)


def _known_rows(mask: Any, shape: tuple[int, ...]) -> NDArray[np.bool_] | None:
    rows = None if mask is None else host.known_numbers(mask)
    return rows != 0 if rows is not None and rows.shape == shape and rows.any() else None


def _fits(y: NDArray[Any] | None, X: NDArray[Any]) -> bool:
    """Other shapes are left to the checks that explain them."""
    if y is None:
        return True
    pairs = zip(y.shape[-3::-1], X.shape[-3::-1], strict=False)
    return y.shape[-2:-1] == X.shape[-2:-1] and all(
        1 in pair or pair[0] == pair[1] for pair in pairs
    )


def _intercept(X: NDArray[Any], keep: NDArray[np.bool_] | None) -> NDArray[Any] | None:
    """A vector that X maps to ones: a constant column, or a full set of dummies."""
    if X.ndim < 2 or not X.size or np.iscomplexobj(X):
        return None
    X = X if keep is None else X[..., keep, :]
    low, high = np.fmin.reduce(X, axis=-2), np.fmax.reduce(X, axis=-2)
    constant = (low == high) & (low != 0) & np.isfinite(low)
    if constant.any(axis=-1).all():
        first = constant & (constant.cumsum(axis=-1) == 1)
        return np.where(first, 1 / np.where(first, low, 1), 0)
    dummies = ((X == 0) | (X == 1)).all(axis=-2)
    return 1.0 * dummies if np.all(((X == 1) & dummies[..., None, :]).sum(axis=-1) == 1) else None


def _offsets(V: NDArray[Any], keep: NDArray[np.bool_] | None) -> NDArray[Any]:
    """A float32 near the middle of each column that is far from zero, and else zero."""
    V = V if keep is None else V[..., keep, :]
    if np.iscomplexobj(V):
        return np.zeros(V.shape[:-2] + V.shape[-1:])
    low, high = (f.reduce(V, axis=-2).astype(float) for f in (np.fmin, np.fmax))
    with np.errstate(all="ignore"):
        middle = ((low + high) / 2).astype(np.float32).astype(float)
        far = (
            np.isfinite(middle)
            & (np.abs(middle) > _FAR * (high - low))
            & ~host.is_constant(low, high)
        )
    return np.where(far, middle, 0)
