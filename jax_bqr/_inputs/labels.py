"""Labels: the indexes of pandas arguments, and the groups that rows belong to."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._inputs import host

# Arguments whose columns are rows of the data too, if they are data frames.
_SQUARE = {"B", "covariance", "precision", "preconditioner", "op"}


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


def as_labels(groups: Any, name: str = "groups") -> Array:
    """Integer codes for labels of any kind."""
    if isinstance(groups, Array):
        if jnp.issubdtype(groups.dtype, jnp.inexact):
            raise TypeError(f"{name} must be integers in a JAX array. Pass {name}.astype(int).")
        return groups
    # In a list, NumPy would turn a NaN among strings into the string "nan".
    labels = np.asarray(groups, object if isinstance(groups, list | tuple) else None)
    if np.ma.is_masked(groups) or host.is_missing(labels).any():
        raise ValueError(f"{name} has a missing label. Give every row one, masked rows too.")
    if labels.dtype == object:
        try:
            distinct = sorted(set(labels.flat))
        except TypeError:  # labels of several kinds
            distinct = list(dict.fromkeys(labels.flat))
        seen = {label: code for code, label in enumerate(distinct)}
        codes = np.array([seen[label] for label in labels.flat], int)
    else:
        codes = np.unique(labels, return_inverse=True)[1]
    known: Array = host.as_constant(codes.reshape(labels.shape).astype(np.int32))
    return known


def one_per_row(labels: Array, name: str, n: int) -> Array:
    if jnp.shape(labels) != (n,):
        raise ValueError(f"{name} must have shape ({n},); got {jnp.shape(labels)}.")
    return jnp.asarray(labels)


def dense_codes(labels: Array, name: str, n: int) -> Array:
    """Codes from zero to below n, for n labels that may be traced."""
    return jnp.searchsorted(jnp.sort(one_per_row(labels, name, n)), labels).astype(jnp.int32)
