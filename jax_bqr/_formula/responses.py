"""Reads the arguments of `fit_formula` that have a row for each response."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jax_bqr._formula import columns
from jax_bqr._formula.columns import Table
from jax_bqr._inputs import host


def column_names(responses: Any) -> list[str]:
    """Those that `responses` gives, if it is not the values themselves."""
    if isinstance(responses, str):
        return [responses]
    if responses is None or isinstance(responses, pd.DataFrame) or host.is_polars_table(responses):
        return []
    are_names = len(responses) and isinstance(next(iter(responses)), str)
    return list(map(str, responses)) if are_names else []


def read_responses(responses: Any, table: Table) -> tuple[list[Any], NDArray[Any]]:
    names: Any = column_names(responses)
    names, Y = (names, table.numbers(names)) if names else _by_row(responses, table, "responses")
    names = list(range(len(Y))) if names is None else names
    if np.isinf(Y).any():
        name = names[int(np.isinf(Y).any(axis=1).argmax())]
        raise ValueError(
            f"The response {name!r} has an infinite value. Mark it as missing with NaN."
        )
    return names, Y


def read_weights(weights: Any, table: Table, responses: list[Any] | None) -> NDArray[Any]:
    """Shape (n,), or (m, n) for m responses."""
    is_name = isinstance(weights, str)
    label = f"Column {weights!r}, the weights," if is_name else "weights"
    if responses is not None and isinstance(weights, list | tuple) and column_names(weights):
        weights = table.numbers(column_names(weights))
    if responses is None or is_name or len(np.shape(weights)) != 2:
        column = table.column(weights) if is_name else table.aligned(weights, label)
        values = columns.require_numbers(column, label)
    else:
        names, values = _by_row(weights, table, label)
        is_numbered = responses == list(range(len(responses)))
        if len(values) != len(responses) or not (names in (None, responses) or is_numbered):
            raise ValueError(
                f"weights must have a row for each of the {len(responses)} responses, and if it "
                "is labelled, their names in their order."
            )
    if (values < 0).any() or np.isinf(values).any():
        raise ValueError(f"{label} must be finite and not negative.")
    return values


def _by_row(given: Any, table: Table, label: str) -> tuple[list[Any] | None, NDArray[Any]]:
    """A copy of shape (m, n), with the names of its rows. A table may lie either way."""
    n, names = table.row_count(), None
    if isinstance(given, pd.DataFrame) and _has_samples_across(given, table):
        table.require_index(given.columns, f"The columns of {label}, taken as its index,")
        own = Table(given.set_axis(range(n), axis=1))
        names, values = list(map(columns.plain, given.index)), own.numbers(own.names).T
    elif isinstance(given, pd.DataFrame) or host.is_polars_table(given):
        own = Table(given)
        table.require_index(own.index, label)
        names, values = own.names, own.numbers(own.names)
    else:
        values = np.array(host.to_numpy(given), float)
    if values.ndim != 2 or values.shape[1] != n or not len(values):
        advice = " Pass its transpose." if values.shape[:1] == (n,) and values.ndim == 2 else ""
        raise ValueError(
            f"{label} must be column names, or an array of shape (m, {n}); got shape "
            f"{values.shape}.{advice}"
        )
    return names, values


def _has_samples_across(given: pd.DataFrame, table: Table) -> bool:
    """As genes by samples. If it is square, its labels must tell."""
    n = table.row_count()
    if given.shape != (n, n):
        return bool(given.shape[1] == n)
    index = table.index
    return index is not None and given.columns.equals(index) and not given.index.equals(index)
