"""Random intercepts and slopes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import nan_unless
from jax_bqr._backend import sharding
from jax_bqr._covariances.autoregressive import AR1
from jax_bqr._covariances.covariance import Covariance, Whitening, on_kept, per_row, sum_of_logs
from jax_bqr._covariances.groups import Groups
from jax_bqr._inputs import host
from jax_bqr._inputs.checks import Data, as_array, as_matrices
from jax_bqr._inputs.labels import as_labels, one_per_row


class RandomEffects(Covariance):
    """Σ = within + Z·between·Zᵀ in each group, and zero between groups.

    Args:
        between: Shape (r, r): the covariance of a group's effects. It may be singular.
        Z: Shape (n, r): the columns whose coefficients vary between groups.
        groups: Labels of shape (n,), in any order.
        within: The residual variance, a vector (n,) of them, or an `AR1`. An `AR1` without
            groups takes these.
    """

    _fields = ("between", "Z", "groups", "within")

    def __init__(self, between: Data, Z: Data, *, groups: Data, within: Data | AR1 = 1.0):
        if isinstance(within, Covariance) and not isinstance(within, AR1):
            raise TypeError(
                f"within must be a variance, a vector of them, or an AR1; got "
                f"{type(within).__name__}."
            )
        self._note_indexes(Z=Z, groups=groups, within=within)
        self.between, self.Z = as_array(between, "between"), as_matrices(Z, "Z")
        self.groups = as_labels(groups)
        self.within = within if isinstance(within, AR1) else as_array(within, "within")
        self._check_shapes(len(self.Z))
        known = host.known_numbers(self.groups)
        if known is not None:
            self.groups = as_labels(known)
            self._static = len(np.unique(known))  # slots for the groups, in place of n
            inner = host.known_numbers(getattr(within, "groups", None))
            if (
                inner is not None
                and inner.shape == known.shape
                and len(set(zip(inner, known, strict=True))) > len(set(inner))
            ):
                raise ValueError(
                    "within correlates rows of different groups. Give its AR1 the same groups, "
                    "or none."
                )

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

    def _grouping(self) -> Groups:
        return (
            Groups.of(self.groups, len(self.Z))
            if self._static is None
            else Groups(self.groups, self._static)
        )

    def _within(self, keep: Any, dtype: Any) -> Whitening:
        if not isinstance(self.within, AR1):
            variances = per_row(self.within, "within", keep, dtype)
            return Whitening(lambda V: V / jnp.sqrt(variances)[:, None], sum_of_logs(variances))
        if self.within.groups is None:
            return self.within._with(groups=self.groups)._whitening(keep, dtype)
        whitening, links = self.within._whitening(keep, dtype), self.within._links(keep)
        nested = (~links.linked | (jnp.asarray(self.groups)[links.previous] == self.groups)).all()
        return whitening._replace(logdet=nan_unless(nested, whitening.logdet))

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        """With `within` whitened and Z = QR in a group, Σ is I + R·between·Rᵀ on Q, else I."""
        self._check_shapes(keep.size)
        real, groups, within = jnp.finfo(dtype).dtype, self._grouping(), self._within(keep, dtype)
        Q, R = _qr_per_group(within.apply(on_kept(keep, self.Z).astype(real)), groups)
        between, identity = self.between.astype(real), np.eye(Q.shape[1], dtype=real)
        inverse_root, pivots = _inverse_cholesky(identity + R @ ((between + between.T) / 2) @ R.mT)
        shrinkage = (Q[:, :, None] * groups.spread(identity - inverse_root)).sum(axis=1)

        def apply(V: Array) -> Array:
            V = within.apply(V)
            along = groups.spread(groups.sums(Q[:, :, None] * V[:, None]))
            return V - (shrinkage[:, :, None] * along).sum(axis=1)

        sizes = jnp.sqrt(jnp.abs(between.diagonal()))
        symmetric = (
            jnp.abs(between - between.T) <= tolerances.asymmetry(real) * sizes[:, None] * sizes
        )
        return Whitening(
            apply, nan_unless(symmetric.all(), within.logdet + sum_of_logs(pivots.ravel()))
        )


def _qr_per_group(A: Array, groups: Groups) -> tuple[Array, Array]:
    """Gram–Schmidt twice. A column that is dependent in some group is zero there in Q."""
    r = A.shape[1]
    floors = tolerances.dependence(A.dtype, r, r) ** 2 * groups.sums(jax.lax.stop_gradient(A) ** 2)
    Q, columns = A[:, :0], []
    for j in range(r):
        x, along = A[:, j], jnp.zeros((groups.slots, j), A.dtype)
        for _ in range(2 if j else 0):
            step = groups.sums(Q * x[:, None])
            x, along = x - (Q * groups.spread(step)).sum(axis=1), along + step
        squares = groups.sums(x**2)
        dependent = squares <= floors[:, j]
        reciprocal = jnp.where(dependent, 0, jax.lax.rsqrt(jnp.where(dependent, 1, squares)))
        Q = jnp.column_stack([Q, x * groups.spread(reciprocal)])
        columns.append(
            jnp.pad(jnp.column_stack([along, squares * reciprocal]), ((0, 0), (0, r - j - 1)))
        )
    return Q, jnp.stack(columns, axis=-1)


def _inverse_cholesky(M: Array) -> tuple[Array, Array]:
    """L⁻¹ and the squares of L's diagonal, with LLᵀ = M, for a stack of tiny matrices."""
    r = M.shape[-1]
    system = sharding.concatenate([M, jnp.broadcast_to(np.eye(r, dtype=M.dtype), M.shape)], axis=-1)
    rows, pivots = [], []
    for j in range(r):
        pivots.append(system[:, 0, j])
        row = system[:, 0] / jnp.sqrt(pivots[-1])[:, None]
        system = system[:, 1:] - row[:, j + 1 : r, None] * row[:, None]
        rows.append(row[:, r:])
    return jnp.stack(rows, axis=1), jnp.stack(pivots)
