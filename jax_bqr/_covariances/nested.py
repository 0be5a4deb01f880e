"""Nested random effects, eliminated from the innermost outwards by a small QR for each group.

This is the method of Bates and Pinheiro (1998). It takes O(n) work and subtracts no Gram matrices.
Rows must already be whitened for their residual variances. `factor.py` adds crossed terms.

That QR has no derivative where a group's Z loses rank, as when a subject has one dose throughout,
though Σ is smooth there. So if Z may be differentiated, Q is held fixed and Z = QR + N. The *drift*
N is zero, but its derivative is not. The terms in N below are exact to the third order.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import abs2
from jax_bqr._algebra.tiny_cholesky import tiny_cholesky
from jax_bqr._backend.sums import sum_rows
from jax_bqr._covariances.groups import Groups


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    """The columns Z (n, r), which are zero on dropped rows, have r effects in each group."""

    Z: Array
    groups: Groups
    # Whether a derivative may change the rank of Z in a group. Whitening its rows never does.
    may_move: bool = dataclasses.field(default=False, metadata={"static": True})

    def with_columns(self, Z: Array) -> "Term":
        return dataclasses.replace(self, Z=Z)

    @property
    def width(self) -> int:
        return int(self.Z.shape[1])

    @property
    def size(self) -> int:
        return self.groups.slots * self.width

    def sums(self, V: Array) -> Array:
        """Each group's ZᵀV, of shape (slots, r, m)."""
        return self.groups.sums(self.Z[:, :, None] * V[:, None])

    def times(self, effects: Array) -> Array:
        """The transpose of `sums`."""
        return (self.Z[:, :, None] * self.groups.spread(effects)).sum(axis=1)


class Between(NamedTuple):
    """The covariance of a group's effects: root·rootᵀ + rest. Either part may be None."""

    root: Array | None
    rest: Array | None = None

    def times(self, V: Array) -> Any:
        parts = [] if self.rest is None else [per_group(self.rest, V)]
        parts += [] if self.root is None else [per_group(self.root, per_group(self.root.T, V))]
        return sum(parts)


class _Drift(NamedTuple):
    """What N adds to one term's step. Each field has a small matrix for each group."""

    gain: Array  # from QᵀV to the effects that it predicts
    uncertainty: Array  # the covariance of the effects, given the data
    gram: Array  # NᵀN
    along: Array  # Nᵀ times what those effects leave of the later columns

    @classmethod
    def of(
        cls, N: Term, along: Array, rows: Array, inverse: Array, between: Between
    ) -> tuple["_Drift", Array]:
        """And the rows of the later columns, whitened for N."""
        R, along = along[..., : N.width].real, along[..., N.width :]
        gain = between.times(per_group(per_group(inverse, R).mT, inverse))
        # Joseph's form, in which a large `between` does not cancel.
        kept = np.eye(N.width, dtype=R.dtype) - per_group(gain, R)
        uncertainty = per_group(kept, between.times(kept.mT)) + per_group(gain, gain.mT)
        rows -= N.times(per_group(gain, along))
        drift = cls(gain, uncertainty, N.sums(N.Z), N.sums(rows))
        return drift, rows - N.times(per_group(uncertainty, drift.along)) / 2


class Level(NamedTuple):
    """One term's step. In each group Z = QR, and LLᵀ = I + R·between·Rᵀ."""

    along: Array  # (slots, r, columns): Qᵀ times this term's Z, the outer terms' Z, and V
    inverse_root: Array  # (slots, r, r): L⁻¹
    drift: "_Drift | None" = None

    def less_outer(self, effects: Array) -> "Level":
        """Without the outer terms' Z, whose `effects` in each group are taken from V."""

        def less(along: Array, r: int) -> Array:
            own, Z, V = jnp.split(along, [r, r + effects.shape[1]], axis=2)
            return jnp.concatenate([own, V - per_group(Z, effects)], axis=2)

        drift = self.drift and self.drift._replace(along=less(self.drift.along, 0))
        return Level(less(self.along, self.along.shape[1]), self.inverse_root, drift)

    def effects(self, between: Between) -> Any:
        """This term's, for each later column."""
        r = self.along.shape[1]
        scaled = per_group(self.inverse_root, self.along)
        found = between.times(per_group(scaled[..., :r].mT, scaled[..., r:]))
        drift = self.drift
        return found if drift is None else found + per_group(drift.uncertainty, drift.along)

    def reduction(self) -> tuple[Array, Array]:
        """A and S, for which whitening takes AᴴSA from the Gram matrix of the later columns."""
        r = self.along.shape[1]
        inverse, A, drift = self.inverse_root, self.along[..., r:], self.drift
        S = np.eye(r, dtype=inverse.dtype) - per_group(inverse.mT, inverse)
        if drift is None:
            return A, S
        S += per_group(drift.gain.mT, per_group(drift.gram, drift.gain))
        blocks = [S, drift.gain.mT], [drift.gain, drift.uncertainty]
        S = jnp.concatenate([jnp.concatenate(row, axis=2) for row in blocks], axis=1)
        return jnp.concatenate([A, drift.along], axis=1), S


class Eliminated(NamedTuple):
    rows: Array  # WV, where WᴴW = Σ⁻¹. W adds r rows for each group.
    logdet: Array
    levels: list[Level]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Nested:
    """Columns V beside nested terms, after the first QR, which does not depend on `between`."""

    along: Array  # as in `Level`
    rows: Array  # what that QR leaves of the outer terms' Z and of V
    groups: tuple[Groups, ...]  # of those rows, in each outer term
    parents: tuple[Groups, ...]  # of each term's groups, in the next term
    drift: Term | None  # of that first QR
    widths: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    drifts: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, terms: Sequence[Term], parents: Sequence[Groups], V: Array) -> "Nested":
        """The innermost term comes first."""
        rows = jnp.concatenate([*(term.Z.astype(V.dtype) for term in terms), V], axis=1)
        drifts = tuple(term.may_move for term in terms)
        along, rows, drift = _factor_term(rows, terms[0].width, terms[0].groups, drifts[0])
        groups, widths = tuple(t.groups for t in terms[1:]), tuple(t.width for t in terms)
        return cls(along, rows, groups, tuple(parents), drift, widths, drifts)

    def compressed(self) -> tuple["Nested", Array]:
        """The same problem with one row for each effect, and rows of V that no term reaches.

        No Z may move.
        """
        rest, blocks, codes = self.rows, [self.rows[:0]], [[g.codes[:0]] for g in self.groups]
        for level, (groups, r) in enumerate(zip(self.groups, self.widths[1:], strict=True), 1):
            along, rest = _qr_by_group(rest, r, groups)
            before = self.rows.shape[1] - along.shape[2]
            blocks.append(jnp.pad(along.reshape(-1, along.shape[2]), ((0, 0), (before, 0))))
            for outer, parts in enumerate(codes, 1):
                parts.append(self._codes_of_effects(level, outer))
        groups_ = (
            Groups(jnp.concatenate(c), g.slots) for c, g in zip(codes, self.groups, strict=True)
        )
        return dataclasses.replace(self, rows=jnp.concatenate(blocks), groups=tuple(groups_)), rest

    def eliminate(self, betweens: Sequence[Between]) -> Eliminated:
        along, rows, N, levels, pivots = self.along, self.rows, self.drift, [], []
        for level, (between, r) in enumerate(zip(betweens, self.widths, strict=True)):
            if level:
                own = self.groups[level - 1]
                codes = [own.codes, *(self._codes_of_effects(i, level) for i in range(level))]
                groups = Groups(jnp.concatenate(codes), own.slots)
                along, rows, N = _factor_term(rows, r, groups, self.drifts[level])
            (inverse, squares), drift = inverse_root(along[..., :r].real, between), None
            if N is not None:
                drift, rows = _Drift.of(N, along, rows, inverse, between)
                squares.append(1 + (drift.uncertainty * drift.gram).sum(axis=(1, 2)))
            # Kept as rows of their own, these are never lost beside larger ones.
            scaled = per_group(inverse, along[..., r:])
            rows = jnp.concatenate([rows, scaled.reshape(len(along) * r, rows.shape[1])])
            levels.append(Level(along, inverse, drift))
            pivots += squares
        return Eliminated(rows, sum_rows(jnp.log(jnp.concatenate(pivots))), levels)

    def effects(self, betweens: Sequence[Between]) -> list[Array]:
        """Each term's between·ZᵀΣ⁻¹V, of shape (slots, r, m), by back substitution."""
        levels = self.eliminate(betweens).levels
        found: list[Array] = []
        outer = self.along[:0, :0, sum(self.widths) :]  # the effects of each group's ancestors
        for level in reversed(range(len(levels))):
            step = levels[level]
            if found:
                outer = self.parents[level].spread(outer)
                step = step.less_outer(outer)
            found.insert(0, step.effects(betweens[level]))
            outer = jnp.concatenate([found[0], outer], axis=1) if found[1:] else found[0]
        return found

    def _codes_of_effects(self, level: int, outer: int) -> Array:
        """For each effect of one term, its group in another. Zero if that one lies inside it."""
        count = len(self.along) if level == 0 else self.parents[level - 1].slots
        codes = jnp.arange(count, dtype=np.int32) * (outer >= level)
        for i in range(level, outer):
            codes = (
                self.parents[i].codes
                if i == level
                else self.parents[i].take(self.parents[i].codes, codes)
            )
        return jnp.repeat(codes, self.widths[level])


def per_group(M: Array, V: Array) -> Array:
    """Products of tiny matrices, written out."""
    return (M[..., None] * V[..., None, :, :]).sum(axis=-2)


def _factor_term(
    rows: Array, r: int, groups: Groups, may_move: bool
) -> tuple[Array, Array, Term | None]:
    """`_qr_by_group`, and the drift of the first r columns if they may move."""
    if not may_move:
        return *_qr_by_group(rows, r, groups), None
    fixed = lax.stop_gradient(rows[:, :r])
    along, rows = _qr_by_group(jnp.concatenate([fixed, rows], axis=1), r, groups)
    # Q's rounding errors would leave entries in R where the QR has none.
    R, N = along[..., r : 2 * r], rows[:, :r].real
    R = along[..., :r] + (R - lax.stop_gradient(R))
    along = jnp.concatenate([R, along[..., 2 * r :]], axis=2)
    return along, rows[:, r:], Term(N - lax.stop_gradient(N), groups)


def _qr_by_group(rows: Array, r: int, groups: Groups) -> tuple[Array, Array]:
    """Modified Gram–Schmidt on the first r columns: each group's r rows of R, and what is left.

    A column that is dependent within some group has a row of zeros there. Groups differ in size,
    so the sums are scatters, which `_least_squares/sweep.py` avoids.
    """
    R: list[Array] = []
    for j in range(r):
        column = rows[:, :1].real
        products = groups.sums(column * rows)
        square = products[:, 0].real
        whole = square + sum(abs2(row[:, j]) for row in R)
        floor = tolerances.dependence(rows.dtype, r, r) ** 2 * whole
        dependent = square <= floor + tolerances.smallest_square(rows.dtype, 1)
        reciprocal = jnp.where(dependent, 0, lax.rsqrt(jnp.where(dependent, 1, square)))[:, None]
        rows = rows[:, 1:] - column * groups.spread(products[:, 1:] * reciprocal**2)
        R.append(jnp.pad(products * reciprocal, ((0, 0), (j, 0))))
    return jnp.stack(R, axis=1), rows


def inverse_root(R: Array, between: Between) -> tuple[Array, list[Array]]:
    """Each group's L⁻¹, and factors of its det LLᵀ, which are NaN unless LLᵀ is definite."""
    r = R.shape[-1]
    identity = jnp.broadcast_to(np.eye(r, dtype=R.dtype), R.shape)
    inverse, squares = identity, []
    if between.root is not None:
        # Gram–Schmidt on the rows of [I, R·root] leaves L⁻¹ in place of I. A Cholesky factor would
        # lose the identity beside a large and nearly singular `between`. Mapping `sweep` over the
        # groups saves up to a quarter of a fit's time, but adds some 50 kernels to compile.
        rows, done = jnp.concatenate([identity, per_group(R, between.root)], axis=-1), []
        for _ in range(r):
            squares.append(abs2(rows[:, 0]).sum(axis=-1))
            done.append(rows[:, :1] * lax.rsqrt(squares[-1])[:, None, None])
            rows = rows[:, 1:] - per_group(rows[:, 1:], done[-1].mT) * done[-1]
        inverse = jnp.concatenate(done, axis=1)[..., :r]
    if between.rest is not None:

        def definite(pivot: Array, _: int) -> Array:
            return jnp.where(pivot > 4 * tolerances.eps(R.dtype), pivot, jnp.nan)

        loadings = per_group(inverse, R)
        S = per_group(per_group(loadings, between.rest), loadings.mT)
        _, inverse, pivots = tiny_cholesky(identity + S, inverse, definite)
        squares += pivots
    return inverse, squares
