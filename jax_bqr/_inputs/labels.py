"""Labels: the indexes of pandas arguments, and the groups that rows belong to.

Public functions check their arguments' indexes with it, and covariances number their groups.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jax_bqr._inputs import host

MISSING = np.iinfo(np.int32).min

# Arguments whose columns are rows of the data too, if they are data frames.
_SQUARE = {"B", "covariance", "precision", "preconditioner", "op", "K"}


def row_indexes(square: tuple[str, ...] = (), **arguments: Any) -> dict[str, Any]:
    """Every pandas index that labels the rows of the data, by the name of its argument."""
    indexes: dict[str, Any] = {}
    for name, value in arguments.items():
        owner = getattr(value, "__self__", value)  # a covariance, or its bound `solve`
        indexes |= getattr(owner, "_indexes", {})
        if host.is_pandas(value):
            indexes[name] = value.index
            is_square = value.ndim == 2 and (name in _SQUARE or name in square)
            # A matrix that was given only an index has numbered columns, in the same order.
            if is_square and not _is_numbering(value.columns, value.index):
                indexes[f"the columns of {name}"] = value.columns
    return indexes


def _is_numbering(columns: Any, index: Any) -> bool:
    return type(columns).__name__ == "RangeIndex" and set(columns) != set(index)


def check_aligned(square: tuple[str, ...] = (), **arguments: Any) -> None:
    indexes = list(row_indexes(square, **arguments).items())
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise ValueError(
                f"The index of {name} differs from that of {indexes[0][0]}. Align them, or pass "
                ".to_numpy() to match rows by position."
            )


def column_labels(value: Any) -> tuple[str, ...] | None:
    """The names of a table's columns or a series' entries, unless they only number them."""
    if host.is_polars_table(value):
        names = tuple(value.columns)
        return None if names == tuple(f"column_{j}" for j in range(len(names))) else names
    if host.is_pandas(value) and type(value.keys()).__name__ != "RangeIndex":
        return tuple(map(str, value.keys()))
    return None


def as_labels(groups: Any, name: str = "groups") -> Array:
    """Integer codes for labels of any kind, with `MISSING` where there is none."""
    if isinstance(groups, Array):
        if jnp.issubdtype(groups.dtype, jnp.inexact):
            raise TypeError(f"{name} must be integers in a JAX array. Pass {name}.astype(int).")
        return groups
    # In a list, NumPy would turn a NaN among strings into the string "nan".
    labels = np.asarray(groups, object if isinstance(groups, list | tuple) else None)
    missing = host.is_missing(labels) | (np.ma.getmask(groups) if np.ma.isMA(groups) else False)
    codes, labels = np.full(labels.shape, MISSING, np.int32), labels[~missing]
    if labels.dtype == object:
        try:
            distinct = sorted(set(labels))
        except TypeError:  # labels of several kinds
            distinct = list(dict.fromkeys(labels))
        seen = {label: code for code, label in enumerate(distinct)}
        codes[~missing] = [seen[label] for label in labels]
    else:
        codes[~missing] = np.unique(labels, return_inverse=True)[1]
    known: Array = host.as_constant(codes)
    return known


def as_groups(groups: Any) -> Array:
    """`as_labels` for a covariance, which cannot know yet which rows will be masked."""
    labels = as_labels(groups)
    if not isinstance(groups, Array) and (np.asarray(labels) == MISSING).any():
        host.warn("groups has a missing label. Drop its row by mask, or give it any label.")
    return labels


def counted(labels: Array) -> tuple[Array, int | None]:
    """Known labels as codes from zero, and how many there are. Traced ones stay as they are."""
    known = host.known_numbers(labels)
    if known is None or known.ndim != 1:
        return labels, None
    distinct = np.unique(known)
    if known.dtype == np.int32 and known.size and (distinct == np.arange(len(distinct))).all():
        return labels, len(distinct)
    codes = as_labels(np.ma.masked_where(known.astype(np.int64) == MISSING, known))
    return codes, int(np.asarray(codes).max(initial=0)) + 1


def is_missing(labels: Array | NDArray[Any]) -> Any:
    return labels == MISSING if labels.dtype == np.int32 else np.zeros(labels.shape, bool)


def lack_label(labels: Array, keep: Any) -> Any:
    """Whether a kept row has none."""
    return (is_missing(labels) & keep).any()


def require_labels(labels: Array, name: str, *masks: Any) -> None:
    """Refuse a missing label on a row that is known to be kept."""
    parts = [host.known_numbers(part) for part in (labels, *masks) if part is not None]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts) or not lack_label(known[0], True):  # type: ignore[arg-type]
        return
    if lack_label(known[0], functools.reduce(np.logical_and, known[1:], np.True_)):  # type: ignore[arg-type]
        raise ValueError(f"{name} has a missing label. Give its row one, or drop it by mask.")


def one_per_row(labels: Array, name: str, n: int) -> Array:
    if jnp.shape(labels) != (n,):
        raise ValueError(f"{name} must have shape ({n},); got {jnp.shape(labels)}.")
    return jnp.asarray(labels)


def dense_codes(labels: Array, name: str, n: int) -> Array:
    """Codes from zero to below n, for n labels that may be traced."""
    return jnp.searchsorted(jnp.sort(one_per_row(labels, name, n)), labels).astype(jnp.int32)
