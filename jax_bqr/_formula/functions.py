"""The names that an expression can use without importing them: Formulaic's, and some of R's."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jax_bqr._formula import columns


class Coded(NamedTuple):
    """A factor with contrasts of its own."""

    values: Any
    contrasts: Any


def as_factor(values: Any, contrasts: Any = None, *, levels: Iterable[Any] | None = None) -> Any:
    """As in R, a value that is not among the `levels` becomes missing."""
    column = columns.read(values).as_factor()._replace(is_declared=True)
    if levels is not None:
        levels = list(levels)
        codes = np.append(columns.positions(column.levels or [], levels), -1)[column.values]
        column = column._replace(values=codes, levels=levels)
    series = column.as_series(getattr(values, "index", None))
    return series if contrasts is None else Coded(series, contrasts)


def log(x: Any, base: Any = np.e) -> Any:
    """As in R. NumPy takes a second argument for the place to put its result."""
    return np.log(x) / np.log(base)


BUILT_IN = TRANSFORMS | {
    "C": as_factor,
    "factor": as_factor,
    "offset": TRANSFORMS["I"],
    "pd": pd,
    "log": log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "log1p": np.log1p,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "c": lambda *values: list(values),
    "pi": np.pi,
    "TRUE": True,
    "FALSE": False,
}
