"""Drops rows from a covariance that can only whiten all of them: `Kronecker`, `CustomCovariance`.

With E the identity's columns at the m gaps, the kept rows have vᴴΣ⁻¹v = min ‖W(v + Eu)‖² over u,
and their log det is that of Σ plus that of EᴴΣ⁻¹E. One QR of WE gives both.
"""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra.arrays import diagonal
from jax_bqr._algebra.triangular import euclidean_qr
from jax_bqr._backend.sums import inner
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import Covariance, Whitening, keeps_all, sum_of_logs
from jax_bqr._covariances.layout import device_memory
from jax_bqr._inputs import host

# The copies of WE that a likelihood and its gradient hold at once.
_COPIES = 8


class Sizes(NamedTuple):
    """Static under `jit`, and stored in pickles."""

    rows: int
    gaps: int  # the most that a fit may have


class WithGaps(Covariance):
    _fields: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def _of_all_rows(self, n: int, dtype: np.dtype[Any]) -> Whitening:
        """With its `cause`."""

    @property
    def _variances(self) -> Any:
        return np.ones(())

    def _with_variances(self, variances: Any) -> Self:
        raise TypeError(f"A {type(self).__name__} takes no weights. Make them a part of it.")

    def _faults(self, keep: Any, real: Any) -> list[tuple[Any, Cause]]:
        return []

    def _cause(self, keep: Any, real: Any) -> Array:
        return jnp.asarray(self._of_all_rows(keep.size, self._dtype(real)).cause, np.int32)

    def _workspace(self, own_mask: bool) -> int:
        return self._static.rows * self._static.gaps * own_mask  # type: ignore[no-any-return]

    def _for_data(self, n: int, dtype: Any, mask: Any = None, data: Any = None) -> Self:
        name, known = type(self).__name__, None if mask is None else host.known_numbers(mask)
        if mask is not None and known is None:
            raise ValueError(
                f"A {name} needs a mask that is known while tracing, since the number of gaps sets "
                "the shapes of its work. Close over it as a NumPy array, which may be a batch."
            )
        gaps = 0 if known is None else int((known == 0).sum(axis=-1).max(initial=0))
        needed = _COPIES * n * gaps * np.dtype(dtype).itemsize
        if needed > device_memory():
            raise ValueError(
                f"A {name} of {n:,} rows with {gaps:,} gaps needs about {needed / 1e9:,.0f} GB, "
                f"and this device has {device_memory() / 1e9:.0f} GB. Crop the grid, or pass a "
                "precision for the kept rows."
            )
        return self._with(_static=Sizes(n, gaps))

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        whole = self._of_all_rows(keep.size, dtype)
        if keeps_all(keep) or not self._static.gaps:
            return whole
        # A fit with fewer gaps has zero columns, and gives each a row of its own.
        count, dropped = self._static.gaps, jnp.cumsum(~keep) * ~keep
        E = (dropped[:, None] == 1 + jnp.arange(count)).astype(dtype)
        spare = jnp.diag(jnp.arange(count) >= dropped.max()).astype(dtype)
        Q, R = euclidean_qr(jnp.concatenate([whole.apply(E), spare]))

        def apply(V: Array) -> Array:
            V = jnp.pad(whole.apply(V), ((0, count), (0, 0)))
            return V - Q @ inner(Q, V)

        logdet = whole.logdet + 2 * sum_of_logs(jnp.abs(diagonal(R)))
        return Whitening(apply, logdet, cause=whole.cause)
