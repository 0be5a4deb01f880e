"""The one factor of Σ = I + Σₜ Zₜ·betweenₜ·Zₜᵀ, behind every covariance that has random effects.

Its whitening, determinant and predicted effects are all read from it. Nested terms go group by
group (`nested.py`). With Σ₁ their covariance and Λ the roots of the crossed terms, vᴴΣ⁻¹v is the
least ‖Σ₁^-½(v − ZΛu)‖² + ‖u‖², and that problem in u is dense.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import diagonal, identity_like, nan_unless
from jax_bqr._algebra.definite import Definite
from jax_bqr._algebra.triangular import euclidean_qr, upper_inverse
from jax_bqr._backend.sums import inner
from jax_bqr._covariances import crossed, route
from jax_bqr._covariances.groups import Groups
from jax_bqr._covariances.layout import Layout, dense_numbers, require_memory
from jax_bqr._covariances.nested import Between, Nested, Term, inverse_root, per_group
from jax_bqr._covariances.route import Crossed


class Factor(NamedTuple):
    whiten: Callable[[Array], Array]  # W, with WᴴW = Σ⁻¹
    logdet: Array
    effects: Callable[[Array], list[Array]]  # each term's between·ZᵀΣ⁻¹V, (slots, r, m)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Terms:
    """All that the factor needs but the variances, and all that a search can compute once."""

    terms: tuple[Term, ...]
    parents: tuple[Groups, ...]
    pairs: tuple[Array, Array] | None
    fits_layout: Any  # False if the labels were changed after it was found
    layout: Layout = dataclasses.field(metadata={"static": True})
    route: Crossed = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, terms: Sequence[Term], layout: Layout | None = None) -> "Terms":
        """One term needs no layout."""
        layout = layout or Layout((0,))
        nested, others = ([terms[i] for i in part] for part in layout[:2])
        parents, pairs = [], None
        fits: Any = np.True_
        for inner_term, outer_term in itertools.pairwise(nested):
            found, is_nested = inner_term.groups.parents(outer_term.groups)
            parents.append(found)
            fits &= is_nested

        sizes, q = [term.size for term in nested], sum(term.size for term in others)
        pair_terms = layout.pairs and layout.pairs * sum(term.width for term in others) ** 2
        way = route.choose(len(terms[0].Z), sum(sizes), q, pair_terms) if others else Crossed.QR
        if way is not Crossed.QR:
            tables = sizes[way is Crossed.GRAM_BY_PAIRS :]
            require_memory(dense_numbers(tables, q), q, terms[0].Z.dtype)
        if way is Crossed.GRAM_BY_PAIRS:
            first, second, is_counted = crossed.pairs_within(nested[0].groups, layout.pairs or 0)
            pairs, fits = (first, second), fits & is_counted
        return cls(tuple(terms), tuple(parents), pairs, fits, layout, way)

    @property
    def crossed_shapes(self) -> list[tuple[int, int]]:
        return [(term.groups.slots, term.width) for term in self.split(self.terms)[1]]

    def split(self, per_term: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """The nested terms' items, innermost first, and the crossed terms'."""
        return [per_term[i] for i in self.layout.nested], [per_term[i] for i in self.layout.crossed]

    def beside_nested(self, V: Array) -> Nested:
        return Nested.of(self.split(self.terms)[0], self.parents, V)

    def factor(self, betweens: Sequence[Between]) -> Factor:
        (nested, others), (inside, outside) = self.split(self.terms), self.split(betweens)
        shapes, roots = self.crossed_shapes, list(map(crossed.square_root, outside, others))

        def whiten_nested(V: Array) -> Array:
            return self.beside_nested(V).eliminate(inside).rows

        logdet = self.beside_nested(nested[0].Z[:, :0]).eliminate(inside).logdet
        if others:
            by_route = self._by_qr if self.route is Crossed.QR else self._by_gram
            solve, more = by_route(whiten_nested, inside, roots)
            logdet += more

        def less_crossed(V: Array) -> tuple[Array, Array, list[Array]]:
            u = solve(V)
            effects = crossed.by_term(shapes, crossed.scaled(shapes, roots, u))
            return V - sum(map(Term.times, others, effects)), u, effects

        def whiten(V: Array) -> Array:
            if not others:
                return whiten_nested(V)
            V, u, _ = less_crossed(V)
            return jnp.concatenate([whiten_nested(V), u])

        def effects(V: Array) -> list[Array]:
            V, _, found = less_crossed(V) if others else (V, V, [])
            found = self.beside_nested(V).effects(inside) + found
            return [found[i] for i in np.argsort(self.layout.nested + self.layout.crossed)]

        return Factor(whiten, nan_unless(self.fits_layout, logdet), effects)

    def with_priors(
        self, whitened: Array, roots: Sequence[Array]
    ) -> tuple[Array, list[Array], Any]:
        """[S, 0; Σ₁^-½ZΛS, V] from [Σ₁^-½Z, V]; each term's block of S; and log det (SᵀS)⁻¹.

        S gives the columns norms near one. The derivative in a large Λ then comes from the small
        rows on top, where nothing cancels.
        """
        shapes, scalings = self.crossed_shapes, []
        logdet: Any = 0
        for (count, r), root in zip(shapes, roots, strict=True):
            inverse, squares = inverse_root(jnp.eye(r, dtype=root.dtype)[None], Between(root.T))
            scalings.append(inverse[0].T)
            logdet += count * jnp.log(jnp.concatenate(squares)).sum()
        Z, V = jnp.split(whitened, [sum(count * r for count, r in shapes)], axis=1)
        loadings = [per_group(root, S).T for root, S in zip(roots, scalings, strict=True)]
        priors = crossed.scaled(
            shapes, scalings, jnp.eye(Z.shape[1], whitened.shape[1], dtype=Z.dtype)
        )
        rows = jnp.concatenate([crossed.scaled(shapes, loadings, Z.T).T, V], axis=1)
        return jnp.concatenate([priors, rows]), scalings, logdet

    def _by_qr(self, whiten: Any, _: Any, roots: list[Array]) -> tuple[Any, Array]:
        """The map from V to the best u, and the determinant of that problem."""
        Z = whiten(crossed.indicator_columns(self.split(self.terms)[1]))
        A, scalings, logdet = self.with_priors(Z, roots)
        Q, R = euclidean_qr(A)

        def solve(V: Array) -> Array:
            scaled = upper_inverse(R) @ inner(Q[len(R) :].astype(V.dtype), whiten(V))
            return crossed.scaled(self.crossed_shapes, scalings, scaled)

        return solve, logdet + 2 * jnp.log(jnp.abs(diagonal(R))).sum()

    def _by_gram(self, whiten: Any, inside: list[Between], roots: list[Array]) -> tuple[Any, Array]:
        """Errors in u enter the whitened rows to second order, but the determinant to first."""
        (nested, others), shapes = self.split(self.terms), self.crossed_shapes
        transposed = [root.T for root in roots]
        gram, sizes = crossed.whitened_gram(nested, self.parents, inside, others, self.pairs)
        gram = crossed.scaled(shapes, transposed, crossed.scaled(shapes, transposed, gram).T)
        M = Definite.of(identity_like(gram) + gram)
        sizes = crossed.scaled(shapes, [root**2 for root in transposed], sizes[:, None])[:, 0]
        error = tolerances.eps(gram.dtype) * lax.stop_gradient(sizes @ diagonal(M.inverse))

        def solve(V: Array) -> Array:
            whitened, transpose = jax.vjp(whiten, V)
            weighted = transpose(whitened)[0]
            sums = jnp.concatenate([lax.collapse(t.sums(weighted), 0, 2) for t in others])
            return M.solve(crossed.scaled(shapes, transposed, sums))

        return solve, nan_unless(error < tolerances.NO_ACCURACY, M.logdet)
