"""How `search.py` sees a covariance: as a function of a vector θ that has no constraints.

θ is scaled so that a change of one is a large change in the model. Each kind of covariance has its
`Family`.
"""

import abc
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from jax import Array

from jax_bqr._covariances.covariance import Whitening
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

    def triangle(self, theta: Array, is_shared: bool) -> tuple[Triangle, Array]:
        """That of the whitened columns, and log det Σ. `is_shared` says that a batch shares θ."""


class Strategy(NamedTuple):
    """How to search a family."""

    # The starts are an even grid of one parameter. Otherwise they come in order of merit.
    is_grid: bool = False
    # The Hessian comes from differences of the gradient, which is much less to compile.
    by_differences: bool = False
    # A further start helps only where a search has ended on a variance of zero, or on a plateau.
    rivals_at_zero: bool = False
    # Which parameters are variances. Further starts raise them to the largest that was found.
    variances: tuple[bool, ...] = ()
    # The likelihood may grow without bound. It has run away once θ is this far past the grid's end.
    overshoot: float = np.inf
    # So many parameters at the end of θ are ratios of residual deviations.
    ratios: int = 0


class Family(abc.ABC):
    """A pytree. `starts` has one θ in each row."""

    strategy: ClassVar[Strategy] = Strategy()
    starts: Array

    @abc.abstractmethod
    def whitening(self, theta: Array, keep: Any, dtype: Any) -> Whitening: ...

    @abc.abstractmethod
    def estimate(self, theta: Array) -> tuple[Any, Any]:
        """The parameters and their covariance, as the user knows them."""

    def grid_length(self, squares: Array | None) -> Any:
        """How many of the grid's points to try. `squares` is y's, if the scale is known."""
        return len(self.starts)

    def among_others(self) -> "Family":
        """As a part of a search for more parameters."""
        return self

    def with_rows_divided(self, divisors: Array) -> "Family":
        """For data whose rows are so divided. A correlation of the residuals stays as it is."""
        return self

    def reduce(self, columns: Columns) -> Reduced | None:
        return None

    def effects(self, theta: Array, residuals: Array, keep: Any) -> Any:
        return None

    def on_boundary(self, theta: Array) -> Any:
        """Whether a variance is zero at this finite θ."""
        return np.False_
