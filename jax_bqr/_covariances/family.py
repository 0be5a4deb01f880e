"""A covariance as a function of a free vector θ, scaled so that a step of one is a long one."""

import abc
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from jax import Array

from jax_bqr._least_squares.triangle import Triangle


class Columns(NamedTuple):
    """An orthonormal basis of X's span and y's residual, which have the same likelihood.

    They are zero on dropped rows, and the basis is zero in place of each dependent column.
    """

    X: Array
    y: Array
    dependent: Array
    mask: Array | None

    @property
    def keep(self) -> Any:
        return np.ones(len(self.y), bool) if self.mask is None else self.mask


class Reduced(Protocol):
    """A pytree: the data in a form on which each θ is cheap. Only θ is differentiated."""

    is_accurate: ClassVar[bool]  # enough for the final fit

    def triangle(self, theta: Array, is_shared: bool) -> tuple[Triangle, Array]:
        """That of the whitened columns, and log det Σ. `is_shared` says that a batch shares θ."""


class Family(abc.ABC):
    """A pytree. `starts` has one θ in each row: an even grid, or else points in order of merit."""

    is_grid: ClassVar[bool] = False
    starts: Array

    @abc.abstractmethod
    def at(self, theta: Array) -> Any:
        """The covariance, in the form that is best to compute with."""

    @abc.abstractmethod
    def estimate(self, theta: Array) -> tuple[Any, Any]:
        """The parameters and their covariance, as the user knows them."""

    @property
    def rivals_at_zero(self) -> bool:
        """Whether a further start helps only where a search has ended on a variance of zero."""
        return False

    def reduce(self, columns: Columns) -> Reduced | None:
        return None

    def effects(self, theta: Array, weighted: Array, keep: Any) -> Any:
        """The predicted random effects, from Σ⁻¹ times the residuals."""
        covariance = self.at(theta)
        return None if isinstance(covariance, Array) else covariance._effects(weighted, keep)

    def on_boundary(self, theta: Array) -> Any:
        """Whether a variance is zero at this finite θ."""
        return np.False_

    def displacement(self, theta: Array) -> Array:
        """From ordinary values."""
        return theta
