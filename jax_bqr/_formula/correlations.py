"""The covariance that `fit_formula` estimates: its `correlation`, its random terms, its weights."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jax_bqr._covariances.autoregressive import AR1
from jax_bqr._covariances.covariance import Covariance
from jax_bqr._covariances.random_effects import RandomEffects
from jax_bqr._covariances.random_intercept import RandomIntercept
from jax_bqr._covariances.variance_components import VarianceComponents
from jax_bqr._formula import columns
from jax_bqr._formula.columns import Table
from jax_bqr._inputs import host
from jax_bqr._inputs.labels import MISSING, is_missing


def on_table(correlation: Covariance | None, table: Table) -> tuple[Any, NDArray[np.bool_]]:
    """Its own copy, with the columns that it names, and the rows that have no time or group."""
    gaps = np.zeros(table.row_count(), bool)
    if correlation is None:
        return None, gaps
    for name, index in correlation._indexes.items():
        table.require_index(index, f"The correlation's {name}")
    if correlation._by_names is not None:
        args, options = correlation._by_names
        options = {
            key: _named_column(table, key, value) if isinstance(value, str) else value
            for key, value in options.items()
        }
        correlation = type(correlation)(*args, **options)
    if correlation._row_count() not in (None, len(gaps)):
        raise ValueError(
            f"correlation is for {correlation._row_count()} rows, but the table has {len(gaps)}. "
            "Build it from the whole table, with the rows that will be dropped."
        )
    for labels in correlation._labels():
        gaps |= is_missing(np.asarray(labels))
    for values in getattr(correlation, "times", None), correlation._variances:
        gaps |= np.isnan(np.asarray(0.0 if values is None else values))
    # Flattening it leaves its pandas indexes behind.
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, correlation), gaps


def _named_column(table: Table, option: str, name: str) -> Any:
    column = table.column(name)
    if option != "groups":
        return columns.require_numbers(column, f"Column {name!r}, the {option},")
    columns.require_tidy(column.levels or [], name)
    codes = column.as_factor().values
    return host.as_constant(np.where(codes < 0, MISSING, codes).astype(np.int32))


def to_estimate(model: Any) -> Covariance | None:
    """For a `Model`. None if it is one of weighted least squares."""
    design, correlation = model.design, model.correlation
    parts = [
        (model.in_place(Z.values), model.in_place(grouping.codes)) for Z, grouping in design.random
    ]
    covariance: Covariance | None = correlation
    if parts and correlation is not None:
        if len(parts) > 1 or not isinstance(correlation, AR1):
            raise ValueError(
                "Beside random effects, correlation must be an AR1, and there must be one random "
                "term, such as (1 | g) or (x | g)."
            )
        covariance = _over_serial_errors(parts[0][0], design.labels_of_all_rows(), model)
    elif parts:
        covariance = VarianceComponents([_term(Z, groups) for Z, groups in parts])
    # Weights that differ between responses enter with them.
    if covariance is None or model.weights is None or model.weights.ndim > 1:
        return covariance
    return covariance._with_variances(np.asarray(covariance._variances) / model.weights)


def _term(Z: NDArray[Any], groups: NDArray[Any]) -> RandomIntercept | RandomEffects:
    if Z.shape[1] == 1 and (Z == 1).all():
        return RandomIntercept(0.0, groups=groups)
    return RandomEffects(np.zeros((Z.shape[1],) * 2), Z, groups=groups)


def _over_serial_errors(Z: NDArray[Any], labels: NDArray[np.int_], model: Any) -> RandomEffects:
    """A dropped row keeps its own group, in which it is a gap."""
    serial, rows = model.correlation, model.design.rows
    groups = host.as_constant(np.where(labels < 0, MISSING, labels).astype(np.int32))
    if serial.groups is None:
        return RandomEffects(np.zeros((Z.shape[1],) * 2), Z, groups=groups, within=serial)
    # The constructor checks that the series lie within the groups, which only the used rows must.
    used = serial._with(groups=np.where(rows, np.asarray(serial.groups), MISSING))
    covariance = RandomEffects(np.zeros((Z.shape[1],) * 2), Z, groups=groups, within=used)
    return covariance._with(within=serial)
