"""The two `Operator`s for sparse matrices, between which `from_triplets` chooses.

`forms.py` calls that for BCOO, BCSR and SciPy matrices.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._backend import cpu, route
from jax_bqr._operators.operator import Operator, scale_rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coordinates(Operator):
    """A sparse matrix as triplets. Duplicates add up; indices out of range are padding.

    As in BCOO, a negative index counts from the end.
    """

    values: Array
    row_numbers: Array
    columns: Array

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"row_numbers" if key == "rows" else key: state[key] for key in state})

    def _multiply(self, V: Array) -> Array:
        terms = scale_rows(self.values, V.at[self.columns].get(mode="fill", fill_value=0))
        zeros = jnp.zeros_like(terms, shape=V.shape)
        return zeros.at[self.row_numbers].add(terms, mode="drop")

    def map_entries(self, function: Callable[[Array], Array]) -> Operator:
        return Coordinates(function(self.values), self.row_numbers, self.columns)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PaddedRows(Operator):
    """A sparse matrix as a few terms per row, each of shape (n,). Faster, as it never scatters."""

    values: tuple[Array, ...]
    columns: tuple[Array, ...]

    def _multiply(self, V: Array) -> Array:
        # Without a barrier, XLA would store the gathers that two matrices of one pattern share.
        V = cpu.computed_once((V, lax.stop_gradient(self.values[0])))[0]
        terms = (
            scale_rows(values, V.at[columns].get(mode="clip", wrap_negative_indices=False))
            for values, columns in zip(self.values, self.columns, strict=True)
        )
        return functools.reduce(jnp.add, terms)

    def map_entries(self, function: Callable[[Array], Array]) -> Operator:
        return PaddedRows(tuple(map(function, self.values)), self.columns)


def from_triplets(values: Any, rows: Any, columns: Any, n: int) -> Operator:
    """`PaddedRows` if the pattern is known while tracing and has short, even rows."""
    if not isinstance(rows, jax.core.Tracer):
        rows, columns = (np.asarray(index).astype(np.int64) for index in (rows, columns))
        rows, columns = (np.where(index < 0, index + n, index) for index in (rows, columns))
        rows, columns = (np.where(index < 0, n, index) for index in (rows, columns))
        (entries,) = np.nonzero((rows < n) & (columns < n))
        entries = entries[np.argsort(rows[entries], kind="stable")]
        lengths = np.bincount(rows[entries], minlength=n)
        longest = lengths.max(initial=0)
        if route.pads_sparse_rows(n, longest, entries.size):
            slots = np.arange(longest)[:, None]
            used = slots < lengths
            sources = entries[np.where(used, np.cumsum(lengths) - lengths + slots, 0)]
            xp = jnp if isinstance(values, jax.core.Tracer) else np
            padded = xp.where(used, xp.asarray(values)[sources], 0).astype(values.dtype)
            targets = np.where(used, columns[sources], np.arange(n)).astype(np.int32)
            return PaddedRows(tuple(map(jnp.asarray, padded)), tuple(map(jnp.asarray, targets)))
    return Coordinates(*map(jnp.asarray, (values, rows, columns)))
