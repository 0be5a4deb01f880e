"""The reference grid of marginal means, and the rows of X averaged over it.

Each column of the fixed terms is an axis. A factor has its levels, with equal weights, and a number
has its mean. The grid is never built whole: each term is evaluated on its own axes.

`means.py` calls it. All of it is NumPy in double precision, with a leading axis for the responses,
which is of length one where they agree.
"""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jax_bqr._formula import coding, columns
from jax_bqr._formula.columns import Column, Table
from jax_bqr._formula.design import Design
from jax_bqr._formula.variables import UNSEEN, Variable

# The most numbers in the averaged rows of all responses.
_MOST_ENTRIES = 2**27


class Axis(NamedTuple):
    column: Column  # whose values have shape (responses, points), and then any columns
    weights: NDArray[Any]  # (responses, points)
    labels: list[Any] | None  # None for a number that is held at its mean


class Averaged(NamedTuple):
    rows: NDArray[Any]  # (responses, cells, k)
    offset: NDArray[Any]  # (responses, cells)
    labels: list[list[Any]]  # along each of the axes that were kept


def averaged(
    design: Design, used: NDArray[Any], kept: list[str], at: Mapping[str, Any]
) -> Averaged:
    """Over all axes but the `kept`. `used` has each response's mask, on the design's rows."""
    grid = _Grid(design, used[:1] if used.all() else used, at, kept)
    kept = [grid.name_of(name) for name in kept]
    if len(set(kept)) < len(kept):
        raise ValueError(f"Each factor may be named once; got {kept}.")
    labels = [grid.labels_of(name) for name in kept]
    cells = int(np.prod(list(map(len, labels)), dtype=float))
    if cells * len(used) * len(design.fixed.names) > _MOST_ENTRIES:
        raise ValueError(
            f"{', '.join(kept)} make {cells:,} means for each response. Ask for fewer."
        )
    parts = [grid.average(block, kept) for block in design.blocks[0]]
    count = max((len(part) for part in parts), default=1)
    parts = [np.broadcast_to(part, (count, *part.shape[1:])) for part in parts]
    offsets = (grid.average(((code, False),), kept)[..., 0] for code in design.parsed.offsets)
    rows = np.concatenate([np.zeros((count, cells, 0)), *parts], axis=2)
    return Averaged(rows, sum(offsets, np.zeros((1, cells))), labels)


def nearest(name: Any, known: Iterable[Any]) -> str:
    texts = {columns.as_text(each).casefold(): each for each in known}
    close = difflib.get_close_matches(str(name).casefold(), texts, n=1, cutoff=0.5)
    return (
        f"Did you mean {texts[close[0]]!r}?" if close else f"Choose from {[*texts.values()][:12]}."
    )


def places_of(wanted: list[Any], labels: list[Any], name: str) -> NDArray[np.int_]:
    places = columns.positions(wanted, labels)
    if (places < 0).any():
        stray = wanted[int(places.argmin())]
        raise ValueError(f"{name!r} has no level {stray!r}. {nearest(stray, labels)}")
    return places


class _Grid:
    def __init__(self, design: Design, used: NDArray[Any], at: Mapping[str, Any], kept: list[str]):
        self.design, self.used = design, used
        codes = [code for block in design.blocks[0] for code, _ in block] + design.parsed.offsets
        self.variables = {code: design.variables[code] for code in codes}
        self.own_axes = {c: v for c, v in self.variables.items() if self._is_own_axis(c, at)}
        self.axes = {v.label: self._axis(v.column) for v in self.own_axes.values()}
        for code, variable in self.variables.items():
            for name in () if code in self.own_axes else _sources(variable):
                self.axes.setdefault(name, self._axis(design.data[name], self._is_label(name)))
        for name, values in at.items():
            self._require_free(name)
            self.axes[self.name_of(name)] = self._given(self.name_of(name), values)
        for name in map(self.name_of, kept):
            self._require_free(name)

    def _users(self, name: str) -> list[Variable]:
        return [variable for variable in self.variables.values() if name in _sources(variable)]

    def _is_label(self, name: str) -> bool:
        """Whether a factor has a level for each of this column's numbers, as C(dose) does."""
        count = len(np.unique(self.design.data[name].values[self.design.rows]))
        factors = (v for v in self._users(name) if v.is_factor and _sources(v) == [name])
        return any(v.is_rowwise and len(v.names) == count for v in factors)

    def _is_own_axis(self, code: str, at: Mapping[str, Any]) -> bool:
        """Whether a variable counts as a column, in place of those that it is made of."""
        variable = self.variables[code]
        sources = {
            name: self.design.data[name].take(self.design.rows) for name in _sources(variable)
        }
        if not variable.is_rowwise:
            return True
        if any(_can_take(sources[name], at[name]) for name in sources if name in at):
            return False
        # Neither a gap that the formula fills, nor the mean of some dates, is a point of a column.
        if any(column.missing.any() or columns.holds_dates(column) for column in sources.values()):
            return True
        is_number = [
            column.levels is None and not self._is_label(name) for name, column in sources.items()
        ]
        if variable.is_factor:  # such as bins, unless their column is used elsewhere too
            is_shared = any(self._users(name)[1:] for name in sources)
            return not is_shared and (all(is_number) or all(c.levels for c in sources.values()))
        if not all(is_number):
            return False
        # Scores that are looked up in a table have no value at the mean.
        means = Table({name: column.values.mean(keepdims=True) for name, column in sources.items()})
        return bool(sources) and bool(np.isnan(self.design.recoded(code, means)).any())

    def _require_free(self, name: str) -> None:
        for variable in self._users(name):
            if not variable.is_rowwise:
                raise ValueError(
                    f"{variable.label!r} depends on the other rows of the table, so it has no "
                    f"value at a chosen {name!r}. Make it a column, or use center() or scale()."
                )

    def _axis(self, column: Column, is_label: bool = False) -> Axis:
        column = column.take(self.design.rows)
        if column.levels is None and not is_label:
            # A gap that the formula fills is left out of the mean.
            values, known = np.nan_to_num(column.values), 1.0 * ~np.isnan(column.values)
            with np.errstate(all="ignore"):
                means = (self.used @ values) / (self.used @ known)
            return Axis(Column(means[:, None]), np.ones((1, 1)), None)
        factor = column.as_factor()
        codes = np.unique(factor.values[factor.values >= 0])
        has_rows = np.stack([self.used[:, factor.values == code].any(axis=1) for code in codes], 1)
        labels = [(factor.levels or [])[code] for code in codes]
        values = codes if column.levels is not None else np.array(labels, float)
        weights = has_rows / np.maximum(has_rows.sum(axis=1, keepdims=True), 1)
        return Axis(column._replace(values=values[None]), weights, labels)

    def _given(self, name: str, values: Any) -> Axis:
        axis, given = self.axes[name], _as_list(values)
        if not given or np.ndim(values) > 1 or axis.column.values.ndim > 2:
            raise ValueError(f"at[{name!r}] must be a value of one column, or a list of them.")
        weights = np.full((1, len(given)), 1 / len(given))
        if axis.labels is not None:
            places = places_of(given, axis.labels, name)
            column = axis.column._replace(values=axis.column.values[:, places])
            return Axis(column, weights, [axis.labels[place] for place in places])
        numbers = columns.require_numbers(columns.read(np.asarray(given)), f"at[{name!r}]")
        if not np.isfinite(numbers).all():
            raise ValueError(f"at[{name!r}] must be finite.")
        return Axis(Column(numbers[None]), weights, numbers.tolist())

    def name_of(self, name: str) -> str:
        """An axis may also go by a factor that is made of it, or by the column of its own."""
        names = {name: name for name in self.axes}
        for code, variable in self.variables.items():
            if (variable.is_factor or code in self.own_axes) and len(
                sources := _sources(variable)
            ) == 1:
                pair = (sources[0], variable.label)
                names.setdefault(*(pair if code in self.own_axes else pair[::-1]))
        if name not in names:
            self._require_free(name)
            raise ValueError(
                f"The fixed terms have no factor or column {name!r}. {nearest(name, names)}"
            )
        return names[name]

    def labels_of(self, name: str) -> list[Any]:
        labels = self.axes[name].labels
        if labels is None:
            raise ValueError(f"{name!r} holds numbers. Choose some, as in at={{{name!r}: [0, 1]}}.")
        return labels

    def _axes_of(self, code: str) -> list[str]:
        variable = self.variables[code]
        return [variable.label] if code in self.own_axes else _sources(variable)

    def average(self, block: coding.Block, kept: list[str]) -> NDArray[Any]:
        """Shape (responses, cells, columns). The last of the `kept` changes fastest."""
        names = list(dict.fromkeys(name for code, _ in block for name in self._axes_of(code)))
        axes = [self.axes[name] for name in names]
        shape = [
            max((len(a.column.values) for a in axes), default=1),
            *(a.weights.shape[1] for a in axes),
        ]
        response, *points = np.indices(shape).reshape(len(shape), -1)
        spread = {
            name: axis.column._replace(
                values=axis.column.values[response % len(axis.column.values), point]
            )
            for name, axis, point in zip(names, axes, points, strict=True)
        }
        values = {code: self._values(code, spread, len(response)) for code, _ in block}
        X = coding.matrix([block], self.variables, values, len(response)).values.reshape(*shape, -1)

        sizes = abs(X)
        for i, (name, axis) in enumerate(zip(names, axes, strict=True), 1):
            if name not in kept:
                weights = np.expand_dims(axis.weights, [j for j in range(1, X.ndim) if j != i])
                X, sizes = ((weights * M).sum(axis=i, keepdims=True) for M in (X, sizes))
        X = without_rounding(X, sizes)
        order = [1 + names.index(name) for name in kept if name in names]
        X = np.moveaxis(X, order, range(1, len(order) + 1))
        lengths = [self.axes[name].weights.shape[1] for name in kept]
        own = [length if name in names else 1 for name, length in zip(kept, lengths, strict=True)]
        X = np.broadcast_to(X.reshape(len(X), *own, X.shape[-1]), (len(X), *lengths, X.shape[-1]))
        return X.reshape(len(X), -1, X.shape[-1])

    def _values(self, code: str, spread: Mapping[str, Column], count: int) -> NDArray[Any]:
        variable = self.variables[code]
        if code in self.own_axes:
            return spread[variable.label].values
        table = {name: spread[name].as_series(range(count)) for name in _sources(variable)}
        values = self.design.recoded(
            code, Table(table or {"": np.zeros(count)}), refuses_unseen=False
        )
        return np.where(values == UNSEEN, -1, values) if variable.is_factor else values


def without_rounding(sums: NDArray[Any], sizes: NDArray[Any]) -> NDArray[Any]:
    """What should have cancelled must be zero, or it would seem to involve an aliased column."""
    return np.where(abs(sums) <= 1e-13 * sizes, 0, sums)


def _as_list(values: Any) -> list[Any]:
    return list(values) if np.ndim(values) or isinstance(values, set) else [values]


def _can_take(column: Column, values: Any) -> bool:
    return column.levels is None or (columns.positions(_as_list(values), column.levels) >= 0).all()  # type: ignore[return-value]


def _sources(variable: Variable) -> list[str]:
    return list(variable.expression.columns.values())
