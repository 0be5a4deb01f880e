"""A random intercept for each group."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jax_bqr._covariances.covariance import Slots, as_known_variances, on_kept
from jax_bqr._covariances.grouped import Grouped
from jax_bqr._covariances.groups import Groups
from jax_bqr._covariances.nested import Between, Term
from jax_bqr._inputs.checks import Data, as_array, as_scalar
from jax_bqr._inputs.labels import as_groups, counted


class RandomIntercept(Grouped):
    """Σ = diag(variances), plus `between` for every pair of rows in the same group.

    Args:
        between: The variance of the groups' intercepts, a scalar.
        groups: Labels of shape (n,), in any order.
        variances: The residual variances; a scalar or shape (n,).
    """

    _fields = ("between", "groups", "variances")

    def __init__(self, between: ArrayLike, *, groups: Data, variances: Data = 1.0):
        self._note_indexes(groups=groups, variances=variances)
        self.between = as_array(between, "between")
        self.groups = as_groups(groups)
        self.variances = as_known_variances(variances, "variances")

    @property
    def _parts(self) -> Sequence[Any]:
        return [self]

    def _as_argument(self, slots: Slots | None = None) -> Self:
        """A search repays compiling for the number of groups, which is then `_static`."""
        groups, count = counted(self.groups) if slots else (self.groups, None)
        return self._with(groups=groups, _static=slots(count, False)) if slots and count else self

    def _as_result(self, estimate: Self) -> Self:
        groups = self.groups
        if groups.shape != estimate.groups.shape:
            groups = jnp.broadcast_to(groups, estimate.groups.shape)
        return super()._as_result(estimate)._with(groups=groups, _static=self._static)

    def _term(self, keep: Any, real: Any) -> Term:
        groups = Groups.of(self.groups, keep.size, count=self._static)
        return Term(on_kept(keep, jnp.ones((keep.size, 1), real)), groups)

    def _between(self, real: Any) -> Between:
        return Between(None, as_scalar(self.between, "between").astype(real)[None, None])

    def _with_root(self, root: Array) -> Self:
        return self._with(between=root[0, 0] ** 2)
