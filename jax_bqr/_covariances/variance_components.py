"""Several terms of random effects, nested or crossed."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import nan_unless
from jax_bqr._backend import sharding
from jax_bqr._covariances.covariance import Covariance, Whitening, by_variances
from jax_bqr._covariances.family import Columns, Family
from jax_bqr._covariances.random_effects import RandomEffects
from jax_bqr._covariances.random_intercept import RandomIntercept
from jax_bqr._covariances.term_family import (
    GroupSums,
    Standard,
    any_singular,
    largest_first,
    roots_at,
    starts_of,
)
from jax_bqr._covariances.terms import First, Rest, Term, inverse_roots, per_group
from jax_bqr._inputs import host
from jax_bqr._inputs.checks import Data, as_array, as_scalar
from jax_bqr._inputs.labels import counted

Grouped = RandomIntercept | RandomEffects


class VarianceComponents(Covariance):
    """Σ = diag(within), plus each term's Z·between·Zᵀ in each of its groups.

    Args:
        terms: A dict or list of `RandomIntercept` and `RandomEffects`, with no residual variances
            of their own. Equal labels are one group, so nested ones must differ between the
            groups that hold them.
        within: The residual variance; a scalar or shape (n,).
    """

    _fields = ("terms", "within")

    def __init__(self, terms: Mapping[Any, Grouped] | Sequence[Grouped], *, within: Data = 1.0):
        if isinstance(within, Covariance):
            raise TypeError("within must be a variance, or a vector of them.")
        if not isinstance(terms, Mapping | list | tuple) or not terms:
            raise TypeError("terms must be a dict or list of RandomIntercept and RandomEffects.")
        named = dict(terms) if isinstance(terms, Mapping) else dict(enumerate(terms))
        named = {key: _as_term(term, f"terms[{key!r}]") for key, term in named.items()}
        self._note_indexes(within=within, **{f"terms[{key!r}]": t for key, t in named.items()})
        self.terms: Any = named if isinstance(terms, Mapping) else list(named.values())
        self.terms = tuple(self.terms) if isinstance(terms, tuple) else self.terms
        self.within = as_array(within, "within")

    @property
    def _listed(self) -> list[Grouped]:
        return jax.tree.leaves(self.terms, is_leaf=_is_term)

    @property
    def _general(self) -> list[RandomEffects]:
        return list(map(_as_random_effects, self._listed))

    def _like_terms(self, values: Iterable[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.terms, is_leaf=_is_term), values)

    def _row_count(self) -> int:
        return len(self._listed[0].groups)

    def _variances(self) -> Array:
        return self.within

    def _workspace(self, own_mask: bool) -> int:
        sizes = sorted(term._static * len(jnp.atleast_1d(term.between)) for term in self._listed)
        return int(sum(sizes) * sum(sizes[:-1]))

    def _whitened_terms(self, keep: Any, dtype: Any) -> tuple[list[Term], Whitening]:
        within = by_variances(self.within, "within", keep, dtype)
        terms = [term._term(keep, jnp.finfo(dtype).dtype) for term in self._general]
        return [Term(within.apply(Z), groups) for Z, groups in terms], within

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        """vᴴΣ⁻¹v is the least ‖Σ₁^-½(v − ZΛu)‖² + ‖u‖², over the later terms' effects u."""
        terms, within = self._whitened_terms(keep, dtype)
        order, real = largest_first(terms), jnp.finfo(dtype).dtype
        parts = [term._parts(real) for term in self._general]
        (root, extra, _), first = parts[order[0]], First.of(terms[order[0]])
        spread = first.spread_of(root) + per_group(per_group(first.R, extra), first.R.mT)
        inverse_root, logdet = inverse_roots(spread)
        logdet = nan_unless(jnp.stack([part[2] for part in parts]).all(), within.logdet + logdet)
        if len(terms) == 1:
            return Whitening(lambda V: first.whiten(inverse_root, within.apply(V)), logdet)

        rest = Rest.of(first, [terms[i] for i in order[1:]])
        roots = [_square_root(*parts[i][:2], terms[i], keep) for i in order[1:]]
        schur = rest.factor(inverse_root, roots)

        def apply(V: Array) -> Array:
            V = within.apply(V)
            along = first.Q.sums(V)
            scores = schur.scores(
                rest.sums(V - first.Q.times(along)), per_group(inverse_root, along)
            )
            effects = schur.matrix.solve(scores)
            V -= rest.times(rest.scaled(roots, effects))
            return sharding.concatenate([first.whiten(inverse_root, V), effects])

        return Whitening(apply, logdet + schur.matrix.logdet)

    def _effects(self, weighted: Array, keep: Any) -> Any:
        return self._like_terms(term._effects(weighted, keep) for term in self._listed)

    def _as_result(self, estimate: Self) -> Self:
        """JAX sorts the keys of a dict."""
        terms = estimate.terms
        terms = {key: terms[key] for key in self.terms} if isinstance(terms, dict) else terms
        return super()._as_result(estimate)._with(terms=terms)

    def _family(self, keep: Any, real: Any) -> Family:
        pairs = list(zip(self._general, self._whitened_terms(keep, real)[0], strict=True))
        standards = [Standard.of(term, given.between, keep) for given, term in pairs]
        working = [
            given._standardized(standard, jnp.zeros_like(standard.T), keep)
            for (given, _), standard in zip(pairs, standards, strict=True)
        ]
        T = [standard.T for standard in standards]
        return _Components(self, self._with(terms=working), T, starts_of(standards))


def _is_term(node: Any) -> bool:
    return isinstance(node, Covariance)


def _as_random_effects(term: Grouped) -> RandomEffects:
    if isinstance(term, RandomEffects):
        return term
    between = as_scalar(term.between, "between")[None, None]
    ones = jnp.ones((len(term.groups), 1), between.dtype)
    leaves = between, ones, term.groups, term.variances, jnp.zeros_like(between)
    return RandomEffects._unflatten(term._static, leaves)


def _with_root(term: Grouped, root: Array) -> Grouped:
    is_intercept = isinstance(term, RandomIntercept)
    return term._with(between=root[0, 0] ** 2) if is_intercept else term._with_root(root)  # type: ignore[union-attr]


def _as_term(term: Any, name: str) -> Any:
    if not isinstance(term, Grouped):
        raise TypeError(
            f"{name} must be a RandomIntercept or RandomEffects; got {type(term).__name__}."
        )
    own = term.variances if isinstance(term, RandomIntercept) else term.within
    known = None if isinstance(own, Covariance) else host.known_numbers(own)
    if isinstance(own, Covariance) or own.ndim or (known is not None and known != 1):
        raise ValueError(
            f"{name} has residual variances. Pass them to VarianceComponents as within."
        )
    groups, count = (term.groups, term._static) if term._static else counted(term.groups)
    if count is None:
        raise ValueError(
            f"The groups of {name} must be known while tracing, and of shape (n,). Close over "
            "them as a NumPy array, or build the VarianceComponents outside jit and pass it in."
        )
    return term._with(groups=groups, _static=count)


def _square_root(root: Array, extra: Array, term: Term, keep: Any) -> Array:
    """Λ with ΛΛᵀ = root·rootᵀ + extra, or NaN unless that is semidefinite.

    It is taken where Z is orthonormal. A zero pivot is raised by a rounding error, so that the
    derivative of a singular matrix is still right.
    """
    T, R, _ = Standard.of(term, jnp.zeros_like(root), keep)
    M = (R @ root) @ (R @ root).T + R @ extra @ R.T
    eps, position, columns = tolerances.eps(M.dtype), np.arange(len(M)), []
    floor = eps * (eps + jnp.abs(lax.stop_gradient(M)).max())
    for j in position:
        pivot = lax.stop_gradient(M[j, j])
        lift = jnp.where(pivot < -floor / eps**0.5, jnp.nan, jnp.maximum(floor - pivot, 0))
        column = jnp.where(position >= j, M[j] + lift * (position == j), 0)
        columns.append(column * lax.rsqrt(column[j]))
        M -= columns[-1][:, None] * columns[-1]
    return T @ jnp.stack(columns, axis=1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Components(Family):
    model: VarianceComponents
    working: VarianceComponents  # whose terms are a list of `RandomEffects` on the columns ZT
    T: list[Array]
    starts: Array

    @property
    def rivals_at_zero(self) -> bool:
        return all(len(T) == 1 for T in self.T)

    def _roots(self, theta: Array) -> list[Array]:
        return roots_at(theta, [len(T) for T in self.T])

    def at(self, theta: Array) -> Any:
        pairs = zip(self.working.terms, self._roots(theta), strict=True)
        return self.working._with(terms=[term._with(between=L @ L.T) for term, L in pairs])

    def estimate(self, theta: Array) -> tuple[Any, Any]:
        parts = zip(self.model._listed, self.T, self._roots(theta), strict=True)
        terms, like_terms = (
            [_with_root(term, T @ L) for term, T, L in parts],
            self.model._like_terms,
        )
        return like_terms(t.between for t in terms), self.model._with(terms=like_terms(terms))

    def reduce(self, columns: Columns) -> GroupSums:
        return GroupSums.of(*self.working._whitened_terms(columns.keep, columns.X.dtype), columns)

    def effects(self, theta: Array, weighted: Array, keep: Any) -> Any:
        parts = zip(self.model._listed, super().effects(theta, weighted, keep), self.T, strict=True)
        return self.model._like_terms(
            (effects @ T.T)[:, 0] if isinstance(term, RandomIntercept) else effects @ T.T
            for term, effects, T in parts
        )

    def on_boundary(self, theta: Array) -> Any:
        return any_singular(self._roots(theta))
