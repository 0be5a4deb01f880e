"""`Inexact`: a B whose products have errors far beyond rounding, and the `Operator` for it."""

import numbers
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._operators.operator import Operator


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Inexact:
    """Marks a definite B whose products have a relative error, as those of an iterative solve do.

    Results are then held to that accuracy, and no products are spent on more.

    Args:
        B: Any form of B.
        rtol: The relative error of a product: a Python number between 0 and 1.
    """

    B: Any
    rtol: float

    def __post_init__(self) -> None:
        if isinstance(self.B, Inexact):
            raise TypeError("B is Inexact already. Pass its B, and one rtol.")
        if not isinstance(self.rtol, numbers.Real):
            raise TypeError(f"rtol must be a Python number (static under jit); got {self.rtol!r}.")
        if not 0 < self.rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, such as 1e-3; got {self.rtol}.")

    def tree_flatten(self) -> tuple[tuple[Any], float]:
        is_function = callable(self.B) and jax.tree_util.all_leaves([self.B])
        is_function = is_function and not hasattr(self.B, "matmat")
        return (jax.tree_util.Partial(self.B) if is_function else self.B,), float(self.rtol)

    @classmethod
    def tree_unflatten(cls, rtol: float, children: tuple[Any]) -> "Inexact":
        return cls(children[0], rtol)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Approximate(Operator):
    B: Operator
    error: float = field(metadata={"static": True})

    def _multiply(self, V: Array) -> Array:
        return self.B(V)

    @property
    def rtol(self) -> float:
        return self.error

    def coarseness(self, dtype: Any) -> float:
        return max(self.error / tolerances.eps(dtype), self.B.coarseness(dtype))

    def map_entries(self, function: Callable[[Array], Array]) -> Operator:
        return Approximate(self.B.map_entries(function), self.error)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.B.batch_shape

    @property
    def may_drop_nan(self) -> bool:
        return self.B.may_drop_nan

    @property
    def collective_axes(self) -> frozenset[Hashable]:
        return self.B.collective_axes
