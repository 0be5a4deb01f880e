"""Autoregressive moving-average errors, whitened by the Kalman filter."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import nan_unless
from jax_bqr._backend import loops
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import (
    Covariance,
    Whitening,
    as_variances,
    per_row,
    sum_of_logs,
)
from jax_bqr._inputs.checks import Data, as_array
from jax_bqr._inputs.labels import as_groups, one_per_row


class ARMA(Covariance):
    """Σᵢⱼ = σᵢσⱼ times the correlation of xₜ = Σₗ arₗ·xₜ₋ₗ + eₜ + Σₗ maₗ·eₜ₋ₗ within a group.

    A row's time is its position in its group. The signs are those of R's `corARMA`.

    Args:
        ar: Shape (p,): the coefficients of a stationary process.
        ma: Shape (q,).
        groups: Labels of shape (n,), in any order. By default one group.
        variances: σ², a scalar or shape (n,).
    """

    _fields = ("ar", "ma", "groups", "variances")
    _invalid_parameter = Cause.AR
    _takes_further_rows = True

    def __init__(
        self, ar: Data, ma: Data = (), *, groups: Data | None = None, variances: Data = 1.0
    ):
        if self._waits_for_table(ar, ma, groups=groups, variances=variances):
            return
        self._note_indexes(groups=groups, variances=variances)
        self.ar, self.ma = (jnp.atleast_1d(as_array(*given)) for given in ((ar, "ar"), (ma, "ma")))
        self.groups = None if groups is None else as_groups(groups)
        self.variances = as_variances(variances, "variances")

    def _row_count(self) -> int | None:
        return next((len(x) for x in (self.groups, self.variances) if np.ndim(x)), None)  # type: ignore[arg-type]

    def _dtype(self, *others: Any) -> np.dtype[Any]:
        """The coefficients adapt to the data, as a scalar correlation does."""
        return Covariance._dtype(self._with(ar=None, ma=None), *others)

    def _coefficients(self, real: Any) -> tuple[Array, Array]:
        if any(part.ndim != 1 or jnp.iscomplexobj(part) for part in (self.ar, self.ma)):
            raise ValueError(
                f"ar and ma must be real vectors; got shapes {self.ar.shape} and {self.ma.shape}. "
                "Use jax.vmap for a batch."
            )
        return self.ar.astype(real), self.ma.astype(real)

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        n, real = keep.size, jnp.finfo(dtype).dtype
        ar, ma = self._coefficients(real)
        variances, size = (
            per_row(self.variances, "variances", keep, dtype),
            max(len(ar), len(ma) + 1),
        )
        ar, shock = (
            jnp.pad(ar, (0, size - len(ar))),
            jnp.pad(ma, (1, size - 1 - len(ma))).at[0].set(1),
        )
        order: Any = slice(None)
        back, first = order, np.arange(n) == 0
        if self.groups is not None:
            order = jnp.argsort(one_per_row(self.groups, "groups", n), stable=True)
            labels, back = jnp.asarray(self.groups)[order], jnp.argsort(order)
            first = first | (labels != jnp.roll(labels, 1))
        kept = jnp.asarray(keep)[order]

        def advance(state: Any) -> Any:
            return ar[:, None] * state[0] + jnp.pad(state[1:], ((0, 1), (0, 0)))

        start, is_stationary = _stationary(
            advance(np.eye(size, dtype=real)), shock[:, None] * shock
        )
        start, shocks = start / start[0, 0], shock[:, None] * shock / start[0, 0]

        def next_gain(P: Array, row: Any) -> tuple[Array, Any]:
            P = jnp.where(row[0], start, P)
            gain = jnp.where(row[1], P[0] / P[0, 0], 0)
            return advance(advance(P - gain[:, None] * P[0]).T) + shocks, (gain, P[0, 0])

        gains, spreads = loops.scan(next_gain, start, (first, kept))[1]
        spreads = jnp.where(kept, spreads, 1)

        def next_innovation(state: Array, row: Any) -> tuple[Array, Array]:
            is_first, gain, x = row
            state = jnp.where(is_first, 0, state)
            return advance(state + gain[:, None] * (x - state[0])), x - state[0]

        def apply(V: Array) -> Array:
            rows = first, gains, (V * lax.rsqrt(variances)[:, None])[order]
            state = jnp.zeros((size, V.shape[1]), V.dtype)
            innovations: Array = loops.scan(next_innovation, state, rows)[1]
            return (innovations * (kept * lax.rsqrt(spreads))[:, None])[back]

        logdet = sum_of_logs(variances) + sum_of_logs(spreads)
        return Whitening(apply, nan_unless(is_stationary, logdet), by_row=True)


def _stationary(transition: Array, shocks: Array) -> tuple[Array, Array]:
    """The sum of TʲS(Tʲ)ᵀ, by doubling its terms, and whether they died away."""

    def product(A: Array, B: Array) -> Array:
        return (A[:, :, None] * B).sum(axis=1)

    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        T, P = state
        return product(T, T), P + product(product(T, P), T.T)

    T, P = loops.fori(0, jnp.finfo(shocks.dtype).nmant - 2, double, (transition, shocks))
    return P, jnp.abs(T).max() < tolerances.eps(T.dtype)
