"""Reads the columns of a pandas or Polars table, or of a dict, into plain NumPy arrays.

`model.py` reads the data of a fit with it, and `design.py` that of a prediction.
"""

import contextlib
import datetime
import difflib
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jax_bqr._inputs import host


class Column(NamedTuple):
    """Numbers, with NaN where one is missing. Or codes into `levels`, with −1 there."""

    values: NDArray[Any]
    levels: list[Any] | None = None
    is_declared: bool = False  # as categories, so that its text is not numbers read wrongly
    is_ordered: bool = False

    @property
    def missing(self) -> NDArray[np.bool_]:
        return np.isnan(self.values) if self.levels is None else self.values < 0

    def take(self, rows: Any) -> "Column":
        return self._replace(values=self.values[rows])

    def as_series(self, index: Any) -> pd.Series:
        """As an expression gets it: of the same type, whatever kind of table it came from."""
        if self.levels is None:
            return pd.Series(self.values, index, copy=True)
        levels = pd.Index(self.levels, object, tupleize_cols=False)
        if self.is_declared:
            return pd.Series(pd.Categorical.from_codes(self.values, levels, self.is_ordered), index)
        series = pd.Series(np.append(levels, np.array([None]))[self.values], index, object)
        kind = pd.api.types.infer_dtype(levels)
        if kind == "boolean":
            return series.astype("boolean" if self.missing.any() else bool)
        if kind in ("date", "datetime", "timedelta"):
            return pd.to_timedelta(series) if kind == "timedelta" else pd.to_datetime(series)
        return series

    def codes_among(self, known: list[Any], unseen: int = -1) -> NDArray[np.int_]:
        """Each row's place among the `known` labels, and −1 where it is missing."""
        factor = self.as_factor()
        places = positions(factor.levels or [], known)
        return np.asarray(np.append(np.where(places < 0, unseen, places), -1)[factor.values])

    def as_factor(self) -> "Column":
        if self.levels is not None:
            return self
        codes, levels = pd.factorize(self.values, sort=True)
        return Column(codes, [int(x) if x % 1 == 0 else x for x in levels.tolist()])


class Table:
    """Rows go by position, whatever the index."""

    def __init__(self, table: Any):
        is_frame = isinstance(table, pd.DataFrame) or host.is_polars_table(table)
        if not (is_frame or isinstance(table, Mapping)) or hasattr(table, "collect"):
            raise TypeError(
                "table must be a pandas or Polars DataFrame, or a dict of arrays; got "
                f"{type(table).__name__}."
            )
        keys = list(table.columns if is_frame else table)
        self._table, self._keys = table, {str(key): key for key in keys}
        self.names = list(map(str, keys))
        self._repeated = {name for name, count in Counter(self.names).items() if count > 1}
        self.length = len(table) if is_frame else None
        self.index = table.index if isinstance(table, pd.DataFrame) else None

    def column(self, name: str) -> Column:
        if name in self._repeated:
            raise ValueError(f"The table has more than one column named {name!r}.")
        if name not in self._keys:
            raise ValueError(f"The table has no column {name!r}.{self.suggestion(name)}")
        return self.aligned(self._table[self._keys[name]], f"Column {name!r}")

    def row_count(self) -> int:
        """A dict has no length of its own, so its first column is read if no other has been."""
        return len(self.column(self.names[0]).values) if self.length is None else self.length

    def numbers(self, names: list[str]) -> NDArray[Any]:
        """Shape (len(names), rows). Thousands of pandas columns are read in one piece."""
        if isinstance(self._table, pd.DataFrame) and self._table.columns.is_unique:
            places = self._table.columns.get_indexer(names)
            part = self._table.iloc[:, places]
            if (places >= 0).all() and all(kind.kind in "fiu" for kind in set(part.dtypes)):
                return np.array(part.to_numpy(float, na_value=np.nan).T)
        return np.stack([require_numbers(self.column(name), f"Column {name!r}") for name in names])

    def suggestion(self, name: str) -> str:
        folded = {known.casefold().strip(): known for known in self.names}
        nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
        if not nearest:
            return f" Its columns are {', '.join(map(repr, self.names[:12]))}."
        known = folded[nearest[0]]
        return f" Did you mean {known if known.isidentifier() else f'`{known}`'}?"

    def aligned(self, values: Any, label: str) -> Column:
        """One value for each row."""
        if np.ndim(values) != 1:
            raise ValueError(
                f"{label} must have one value for each row; got shape {np.shape(values)}."
            )
        self.length = len(values) if self.length is None else self.length
        if len(values) != self.length:
            raise ValueError(f"{label} has {len(values)} rows, but the table has {self.length}.")
        self.require_index(
            getattr(values, "index", None) if host.is_pandas(values) else None, label
        )
        return read(values)

    def require_index(self, index: Any, label: str) -> None:
        self.index = index if self.index is None else self.index
        if index is not None and not index.equals(self.index):
            raise ValueError(
                f"{label} has another index than the table. Align them, or pass .to_numpy() to "
                "match rows by position."
            )


def read(values: Any) -> Column:
    if type(values).__module__.startswith("polars"):
        values = _from_polars(values)
    elif isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    elif not isinstance(values, list | tuple | pd.Series | pd.Categorical | pd.Index):
        values = np.asarray(values)
        values = values.astype(str if values.dtype.kind == "S" else values.dtype.newbyteorder("="))
    series = pd.Series(values)
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, levels = series.cat.codes.to_numpy(int, copy=True), series.cat.categories.tolist()
        return Column(codes, levels, True, bool(series.cat.ordered))
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind in ("integer", "floating", "mixed-integer-float", "integer-na", "decimal", "empty"):
        floats = series.to_numpy(float, copy=True, na_value=np.nan)
        # Longer integers can only be labels, and floats would merge them.
        if kind != "integer" or not (abs(floats) >= 2**53).any():
            return Column(floats)
    codes, levels = pd.factorize(series)
    order = in_order(levels.tolist())
    return Column(np.where(codes < 0, -1, np.argsort(order)[codes]), levels[order].tolist())


def _from_polars(series: Any) -> Any:
    kind = type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(series.to_list())
    return (
        series.to_numpy() if series.dtype.is_float() else pd.Series(series.to_list(), dtype=object)
    )


def in_order(levels: list[Any]) -> list[int]:
    """The positions that sort them, as text if they are of several kinds."""
    try:
        return sorted(range(len(levels)), key=levels.__getitem__)
    except TypeError:
        return sorted(range(len(levels)), key=lambda i: str(levels[i]))


def plain(label: Any) -> Any:
    """As one of Python's own types, so that a stored fit does not depend on pandas' formats."""
    if isinstance(label, pd.Timestamp | np.datetime64):
        label = pd.Timestamp(label)
        is_python = not label.nanosecond and not type(label.tzinfo).__module__.startswith("pandas")
        return label.to_pydatetime() if is_python else str(label)
    if isinstance(label, pd.Timedelta):
        return label.to_pytimedelta()
    if type(label).__module__.startswith("pandas"):
        return str(label)
    return label.item() if isinstance(label, np.generic) else label


def as_text(label: Any) -> str:
    """By which labels are matched between tables, so that 7, 7.0 and "7" are one group."""
    is_whole = isinstance(label, numbers.Real) and not isinstance(label, bool) and label % 1 == 0
    return str(int(label) if is_whole else plain(label))


def _loose_text(label: Any) -> str:
    """The same for a date and its midnight, and for the ways to write a time or a whole number."""
    text = re.sub(r"^(-?\d+)\.0*$", r"\1", as_text(label).strip())
    if re.match(r"\d{4}-\d\d-\d\d", text):
        with contextlib.suppress(ValueError):
            moment = datetime.datetime.fromisoformat(text)
            return str(moment.astimezone(datetime.UTC) if moment.tzinfo else moment)
    return text


def positions(labels: Iterable[Any], known: list[Any]) -> NDArray[np.int_]:
    """Of each label among the known ones, or −1."""
    labels, places = list(labels), {as_text(label): i for i, label in enumerate(known)}
    found = np.array([places.get(as_text(label), -1) for label in labels], int)
    if (found < 0).any():
        places = {_loose_text(label): i for i, label in enumerate(known)}
        for i in np.flatnonzero(found < 0):
            found[i] = places.get(_loose_text(labels[i]), -1)
    return found


def require_numbers(column: Column, label: str) -> NDArray[Any]:
    if column.levels is None:
        return column.values
    if all(isinstance(level, bool | int) for level in column.levels):
        return np.take(np.array([*column.levels, np.nan], float), column.values)
    raise ValueError(
        f"{label} must hold numbers, but has values such as {column.levels[0]!r}. Convert it, as "
        "with pandas.to_numeric."
    )


def require_tidy(levels: list[Any], label: str) -> None:
    seen: dict[str, str] = {}
    for level in (level for level in levels if isinstance(level, str)):
        twin = seen.setdefault(" ".join(level.split()), level)
        if twin != level:
            raise ValueError(
                f"{label!r} has the levels {twin!r} and {level!r}, which differ only in spaces. "
                "Strip them, as with .str.strip()."
            )


def holds_dates(column: Column) -> bool:
    """Or durations."""
    return any(hasattr(level, "year") or hasattr(level, "days") for level in column.levels or ())


def require_usable(column: Column, name: str, is_column: bool) -> None:
    """For a variable that goes into a matrix as it is, and not through C(name)."""
    if column.levels is None or column.is_declared:
        return
    if holds_dates(column):
        raise ValueError(
            f"Column {name!r} holds dates or durations. Convert it to numbers in a unit of your "
            f"choice, or write C({name}) to use it as a factor."
        )
    texts = pd.Series(
        [x.replace(",", ".") if isinstance(x, str) else str(x) for x in column.levels]
    )
    count = pd.to_numeric(texts, errors="coerce").notna().sum()
    if is_column and (count == len(texts) or (count > 2 and count >= len(texts) * 0.6)):
        raise ValueError(
            f"Column {name!r} holds numbers as text. Convert it, as with pandas.to_numeric, or "
            f"write C({name}) to use it as a factor."
        )
