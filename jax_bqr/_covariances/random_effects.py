"""Random intercepts and slopes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import hermitian_part, nan_unless
from jax_bqr._covariances.autoregressive import AR1
from jax_bqr._covariances.covariance import Covariance, Whitening, by_variances, on_kept
from jax_bqr._covariances.family import Columns, Family
from jax_bqr._covariances.groups import Groups
from jax_bqr._covariances.term_family import GroupSums, Standard, any_singular, roots_at, starts_of
from jax_bqr._covariances.terms import First, Term, inverse_roots, per_group
from jax_bqr._inputs import host
from jax_bqr._inputs.checks import Data, as_array, as_matrices
from jax_bqr._inputs.labels import MISSING, as_groups, counted, one_per_row


class RandomEffects(Covariance):
    """Σ = within + Z·between·Zᵀ in each group, and zero between groups.

    Args:
        between: Shape (r, r): the covariance of a group's effects. It may be singular.
        Z: Shape (n, r): the columns whose coefficients vary between groups.
        groups: Labels of shape (n,), in any order.
        within: The residual variance, a vector (n,) of them, or an `AR1`. An `AR1` without
            groups takes these.
    """

    # An estimate has between = root·rootᵀ. Where Z is far from its origin, only the root has
    # enough digits. It is ignored unless it agrees with `between`.
    _fields = ("between", "Z", "groups", "within", "_root")

    def __init__(self, between: Data, Z: Data, *, groups: Data, within: Data | AR1 = 1.0):
        if isinstance(within, Covariance) and not isinstance(within, AR1):
            raise TypeError(
                f"within must be a variance, a vector of them, or an AR1; got "
                f"{type(within).__name__}."
            )
        self._note_indexes(Z=Z, groups=groups, within=within)
        self.between, self.Z = as_array(between, "between"), as_matrices(Z, "Z")
        self.groups, self._root = as_groups(groups), jnp.zeros_like(self.between)
        self.within = within if isinstance(within, AR1) else as_array(within, "within")
        self._check_shapes(len(self.Z))
        self.groups, self._static = counted(self.groups)  # slots for the groups, in place of n
        outer, inner = map(host.known_numbers, (self.groups, getattr(within, "groups", None)))
        if outer is not None and inner is not None and inner.shape == outer.shape:
            pairs = {pair for pair in zip(inner, outer, strict=True) if MISSING not in pair}
            if len(pairs) > len(dict(pairs)):
                raise ValueError(
                    "within correlates rows of different groups. Give its AR1 the same groups, "
                    "or none."
                )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_root" not in state:
            self._root = jnp.zeros_like(self.between)

    def _row_count(self) -> int:
        return len(self.Z)

    def _check_shapes(self, n: int) -> None:
        r = self.Z.shape[-1]
        if self.Z.shape != (n, r) or not r or self.between.shape != (r, r):
            raise ValueError(
                f"Z must have shape ({n}, r) and between (r, r), with r ≥ 1; got {self.Z.shape} "
                f"and {self.between.shape}. For independent effects pass np.diag(variances), and "
                "for a batch use jax.vmap."
            )
        if jnp.iscomplexobj(self.Z) or jnp.iscomplexobj(self.between):
            raise TypeError("Z and between must be real.")
        one_per_row(self.groups, "groups", n)

    def _term(self, keep: Any, real: Any) -> Term:
        self._check_shapes(keep.size)
        groups = Groups.of(self.groups, keep.size, count=self._static)
        return Term(on_kept(keep, self.Z).astype(real), groups)

    def _within(self, keep: Any, dtype: Any) -> Whitening:
        if not isinstance(self.within, AR1):
            return by_variances(self.within, "within", keep, dtype)
        if self.within.groups is None:
            return self.within._with(groups=self.groups)._whitening(keep, dtype)
        whitening, links = self.within._whitening(keep, dtype), self.within._links(keep)
        nested = (~links.linked | (jnp.asarray(self.groups)[links.previous] == self.groups)).all()
        return whitening._replace(logdet=nan_unless(nested, whitening.logdet))

    def _parts(self, real: Any) -> tuple[Array, Array, Array]:
        """F and E with between = FFᵀ + E, and whether it is symmetric."""
        between, root = self.between.astype(real), lax.stop_gradient(self._root).astype(real)
        sizes = jnp.sqrt(jnp.abs(lax.stop_gradient(between).diagonal()))
        sizes = sizes[:, None] * sizes
        noise = tolerances.dependence(np.result_type(self._root.dtype, np.float32), *root.shape)
        agrees = (jnp.abs(root @ root.T - between) <= noise * sizes).all()
        rest = hermitian_part(between - agrees * lax.stop_gradient(between))
        symmetric = (jnp.abs(between - between.T) <= tolerances.asymmetry(real) * sizes).all()
        return agrees * root, rest, symmetric

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        real, within = jnp.finfo(dtype).dtype, self._within(keep, dtype)
        Z, groups = self._term(keep, real)
        first, (root, rest, symmetric) = First.of(Term(within.apply(Z), groups)), self._parts(real)
        spread = first.spread_of(root) + per_group(per_group(first.R, rest), first.R.mT)
        inverse_root, logdet = inverse_roots(spread)
        return Whitening(
            lambda V: first.whiten(inverse_root, within.apply(V)),
            nan_unless(symmetric, within.logdet + logdet),
        )

    def _effects(self, weighted: Array, keep: Any) -> Array:
        term = self._term(keep, weighted.real.dtype)
        effects = term.sums(weighted[:, None])[..., 0] @ self.between.astype(weighted.dtype)
        return term.groups.spread(effects) * (self.groups != MISSING)[:, None]

    def _standardized(self, standard: Standard, root: Array, keep: Any) -> "RandomEffects":
        Z = standard.columns(self._term(keep, root.dtype).Z)
        return self._with(Z=Z, between=root @ root.T, _root=jnp.zeros_like(root))

    def _with_root(self, root: Array) -> "RandomEffects":
        return self._with(between=root @ root.T, _root=root)

    def _family(self, keep: Any, real: Any) -> Family:
        Z, groups = self._term(keep, real)
        standard = Standard.of(Term(self._within(keep, real).apply(Z), groups), self.between, keep)
        working = self._standardized(standard, jnp.zeros_like(standard.T), keep)
        return _Slopes(self, working, standard.T, starts_of([standard]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Slopes(Family):
    model: RandomEffects
    working: RandomEffects
    T: Array
    starts: Array

    def _root(self, theta: Array) -> Array:
        return roots_at(theta, [len(self.T)])[0]

    def at(self, theta: Array) -> Any:
        return self.working._with(between=self._root(theta) @ self._root(theta).T)

    def estimate(self, theta: Array) -> tuple[Any, Any]:
        covariance = self.model._with_root(self.T @ self._root(theta))
        return covariance.between, covariance

    def reduce(self, columns: Columns) -> GroupSums:
        Z, groups = self.working._term(columns.keep, self.T.dtype)
        within = self.working._within(columns.keep, columns.X.dtype)
        return GroupSums.of([Term(within.apply(Z), groups)], within, columns)

    def effects(self, theta: Array, weighted: Array, keep: Any) -> Any:
        return super().effects(theta, weighted, keep) @ self.T.T

    def on_boundary(self, theta: Array) -> Any:
        return any_singular([self._root(theta)])
