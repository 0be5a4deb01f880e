"""The `axis_name` of `qr`, `svd` and `extend`: rows that a `shard_map` has split."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
from jax import Array

from jax_bqr._algebra.rows import Rows
from jax_bqr._backend import sharding
from jax_bqr._operators.forms import OperatorLike, as_operators
from jax_bqr._operators.operator import Operator, RowShard


def as_rows(axis_name: Any) -> Rows:
    names = () if axis_name is None else axis_name if type(axis_name) is tuple else (axis_name,)
    available = jax.sharding.get_abstract_mesh().manual_axes
    if not all(name in available for name in names):
        raise ValueError(
            f"axis_name must name axes of an enclosing jax.shard_map, here {list(available)}; got "
            f"{axis_name!r}. Outside shard_map, pass the sharded X without axis_name."
        )
    return Rows(names or None)


def row_count(X: Array, rows: Rows) -> int:
    return int(X.shape[-2] * rows.devices)


def on_rows(
    B: OperatorLike, rows: Rows, dtype: Any, widths: Sequence[int], *matrices: Array
) -> tuple[Operator, list[Array]]:
    """B as an operator on these rows, and the matrices in the type that they share with it."""
    axes: frozenset[Hashable] = frozenset(rows.axis or ())
    data, n = [sharding.vary(M, axes) for M in matrices], matrices[0].shape[-2]
    (operator,), dtype = as_operators(
        {"B": B}, n, dtype, widths, batched=True, data=data, inexact=True
    )
    if split := (operator.collective_axes & sharding.varying_axes(data)) - axes:
        raise ValueError(
            f"B communicates over the mesh axis {min(split, key=str)!r}, along which X differs "
            "between devices. If X holds this device's rows, pass that axis as axis_name."
        )
    return RowShard(operator, rows.axis) if axes else operator, [M.astype(dtype) for M in data]
