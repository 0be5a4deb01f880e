"""Several terms of random effects, nested or crossed."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp

from jax_bqr._covariances import route
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import Covariance, Slots, as_known_variances
from jax_bqr._covariances.grouped import Grouped
from jax_bqr._covariances.layout import Layout, dense_numbers, find_layout
from jax_bqr._covariances.random_effects import RandomEffects
from jax_bqr._covariances.random_intercept import RandomIntercept
from jax_bqr._inputs import host
from jax_bqr._inputs.checks import Data
from jax_bqr._inputs.labels import counted

OneTerm = RandomIntercept | RandomEffects


class VarianceComponents(Grouped):
    """Σ = diag(within), plus each term's Z·between·Zᵀ in each of its groups.

    Args:
        terms: A dict or list of `RandomIntercept` and `RandomEffects`, with no residual variances
            of their own. Equal labels are one group, so nested ones must differ between the
            groups that hold them.
        within: The residual variance; a scalar or shape (n,).
    """

    _fields = ("terms", "within")
    _variances_name = "within"

    def __init__(self, terms: Mapping[Any, OneTerm] | Sequence[OneTerm], *, within: Data = 1.0):
        if isinstance(within, Covariance):
            raise TypeError("within must be a variance, or a vector of them.")
        if not isinstance(terms, Mapping | list | tuple) or not terms:
            raise TypeError("terms must be a dict or list of RandomIntercept and RandomEffects.")
        named = dict(terms) if isinstance(terms, Mapping) else dict(enumerate(terms))
        named = {key: _as_term(term, f"terms[{key!r}]") for key, term in named.items()}
        self._note_indexes(within=within, **{f"terms[{key!r}]": t for key, t in named.items()})
        self.terms: Any = named if isinstance(terms, Mapping) else list(named.values())
        self.terms = tuple(self.terms) if isinstance(terms, tuple) else self.terms
        self.within = as_known_variances(within, "within")
        self._static = self._find_layout()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._static = self._static or self._find_layout()

    def _find_layout(self) -> Layout:
        # The members of a stored batch all have the same labels.
        known = (host.known_numbers(part.groups) for part in self._parts)
        labels = [None if g is None else g[(0,) * (g.ndim - 1)] for g in known]
        return find_layout(labels, [part._static for part in self._parts], self._widths)

    @property
    def _parts(self) -> Sequence[Any]:
        return jax.tree.leaves(self.terms, is_leaf=_is_term)

    @property
    def _widths(self) -> list[int]:
        return [part.Z.shape[-1] if hasattr(part, "Z") else 1 for part in self._parts]

    @property
    def _layout(self) -> Layout:
        return self._static  # type: ignore[no-any-return]

    @property
    def _invalid_parameter(self) -> Cause:  # type: ignore[override]
        return Cause.CROSSED if self._layout.crossed else Cause.BETWEEN

    def _like_terms(self, values: Sequence[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.terms, is_leaf=_is_term), values)

    def _with_parts(self, parts: Sequence[Any]) -> Self:
        return self._with(terms=self._like_terms(parts))

    def _row_count(self) -> int:
        return len(self._parts[0].groups)

    def _workspace(self, own_mask: bool) -> int:
        sizes = [part._static * r for part, r in zip(self._parts, self._widths, strict=True)]
        nested, crossed = ([sizes[i] for i in part] for part in self._layout[:2])
        return dense_numbers([*nested, self._row_count()], sum(crossed)) // 4

    def _faults(self, keep: Any, real: Any) -> list[tuple[Any, Cause]]:
        """A term's own variances cannot be refused if they are traced."""
        own = [(jnp.any(part._variances != 1), Cause.TERM_VARIANCES) for part in self._parts]
        fits = self._whitened_terms(keep, real)[0].fits_layout
        return [*super()._faults(keep, real), *own, (~fits, Cause.GROUPS)]

    def _as_argument(self, slots: Slots | None = None) -> Self:
        """A count of pairs that the route does not use would compile each resample anew."""
        layout, widths = self._layout, self._widths
        crossed_slots: Slots | None = slots and (lambda count, _: slots(count, True))
        parts = [
            part._as_argument(crossed_slots if i in layout.crossed else slots)
            for i, part in enumerate(self._parts)
        ]
        if layout.pairs is not None:
            nested, crossed = (sum(parts[i]._static * widths[i] for i in at) for at in layout[:2])
            pair_terms = layout.pairs * sum(widths[i] for i in layout.crossed) ** 2
            way = route.choose(parts[0].groups.shape[-1], nested, crossed, pair_terms)
            layout = layout if way is route.Crossed.GRAM_BY_PAIRS else layout._replace(pairs=None)
        return self._with_parts(parts)._with(_static=layout)

    def _as_result(self, estimate: Self) -> Self:
        """JAX sorts the keys of a dict."""
        found = zip(self._parts, estimate._parts, strict=True)
        terms = self._like_terms([new._with(_static=old._static) for old, new in found])
        terms = {key: terms[key] for key in self.terms} if isinstance(terms, dict) else terms
        return super()._as_result(estimate)._with(terms=terms, _static=self._static)


def _is_term(node: Any) -> bool:
    return isinstance(node, Covariance)


def _as_term(term: Any, name: str) -> Any:
    if not isinstance(term, OneTerm):
        raise TypeError(
            f"{name} must be a RandomIntercept or RandomEffects; got {type(term).__name__}."
        )
    own = term.variances if isinstance(term, RandomIntercept) else term.within
    known = None if isinstance(own, Covariance) else host.known_numbers(own)
    if isinstance(own, Covariance) or own.ndim or (known is not None and known != 1):
        raise ValueError(
            f"{name} has residual variances. Pass them to VarianceComponents as within."
        )
    groups, count = counted(term.groups)
    if count is None and term._static is None:
        raise ValueError(
            f"The groups of {name} must be known while tracing, and of shape (n,). Close over "
            "them as a NumPy array, or build the VarianceComponents outside jit and pass it in."
        )
    return term._with(groups=groups, _static=count or term._static)
