"""The covariance of data on a grid, whose product is never formed."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_bqr._algebra.arrays import nan_unless
from jax_bqr._algebra.faults import first_fault
from jax_bqr._covariances import noise
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import Covariance, Whitening
from jax_bqr._covariances.gaps import WithGaps
from jax_bqr._covariances.grid_rotation import with_nugget
from jax_bqr._inputs import host
from jax_bqr._inputs.checks import Data, as_array, as_scalar, working_dtype


class Kronecker(WithGaps):
    """Σ = kron(outer, inner) + nugget · I, for the rows of a (q, p) grid in the order of `ravel`.

    Args:
        outer: A Hermitian matrix (q, q). Without a nugget it must be definite, and may also be
            variances (q,) or a structured covariance. With one it may be singular.
        inner: The same, of size p. One of the two must tell its size.
        nugget: The variance of independent errors, a scalar.
    """

    _fields = ("outer", "inner", "nugget")

    def __init__(
        self, outer: Covariance | Data, inner: Covariance | Data, *, nugget: ArrayLike = 0.0
    ):
        self.outer, self.inner = _as_factor(outer, "outer"), _as_factor(inner, "inner")
        self.nugget: Array | None = as_scalar(nugget, "nugget")
        if not host.holds_jax_arrays(nugget) and nugget == 0:
            self.nugget = None
        elif any(getattr(factor, "ndim", 0) != 2 for factor in self._factors):
            raise TypeError(
                "With a nugget, outer and inner must be matrices, since Σ is then whitened by "
                "their eigenvectors. For variances pass jnp.diag(variances)."
            )
        if list(map(_size, self._factors)) == [None, None]:
            raise ValueError(
                "Neither outer nor inner tells its size. Give one a field with an entry for each "
                "of its rows, as in AR1(rho, times=np.arange(p))."
            )

    @property
    def _factors(self) -> tuple[Any, Any]:
        return self.outer, self.inner

    def _row_count(self) -> int | None:
        q, p = map(_size, self._factors)
        return None if q is None or p is None else q * p

    def _grid(self, n: int) -> tuple[int, int]:
        known = q, p = tuple(map(_size, self._factors))
        grid = q or n // (p or 1), p or n // (q or 1)
        if grid[0] * grid[1] != n:
            sizes = " and ".join("any" if size is None else str(size) for size in known)
            raise ValueError(
                f"outer and inner have sizes {sizes}, but the data has {n} rows. Pass a row for "
                "each point of the grid, and drop its gaps with mask."
            )
        return grid

    def _dtype(self, *others: Any) -> np.dtype[Any]:
        dtype = working_dtype(*others, *(f.dtype for f in self._factors if not _is_structured(f)))
        for factor in filter(_is_structured, self._factors):
            dtype = factor._dtype(dtype)
        return dtype

    def _for_data(self, n: int, dtype: Any, mask: Any = None, data: Any = None) -> Self:
        outer, inner = (
            f._as_argument()._for_data(size, self._dtype(dtype)) if _is_structured(f) else f
            for f, size in zip(self._factors, self._grid(n), strict=True)
        )
        return super()._for_data(n, dtype, mask)._with(outer=outer, inner=inner)

    def _of_all_rows(self, n: int, dtype: np.dtype[Any]) -> Whitening:
        q, p = self._grid(n)
        if self.nugget is not None:
            return with_nugget(self.outer, self.inner, self.nugget, dtype)
        outer, inner = (
            noise.from_covariance(factor, np.ones(size, bool), dtype)
            for factor, size in zip(self._factors, (q, p), strict=True)
        )

        def apply(V: Array) -> Array:
            m = V.shape[1]
            V = outer.standardize(V.reshape(q, p * m))
            rows = len(V)
            V = inner.standardize(V.reshape(rows, p, m).swapaxes(0, 1).reshape(p, rows * m))
            return V.reshape(len(V), rows, m).swapaxes(0, 1).reshape(rows * len(V), m)

        is_valid = [factor.valid & jnp.all(factor.keep) for factor in (outer, inner)]
        logdet = nan_unless(is_valid[0] & is_valid[1], p * outer.logdet + q * inner.logdet)
        cause = first_fault((~is_valid[0], Cause.OUTER), (True, Cause.INNER))
        return Whitening(apply, logdet, outer.by_row and inner.by_row, cause)


def _is_structured(factor: Any) -> bool:
    return isinstance(factor, Covariance)


def _size(factor: Any) -> int | None:
    return factor._row_count() if _is_structured(factor) else len(factor)  # type: ignore[no-any-return]


def _as_factor(factor: Any, name: str) -> Any:
    if _is_structured(factor):
        return factor
    array = as_array(factor, name)
    if not array.size or array.ndim not in (1, 2) or array.shape[0] != array.shape[-1]:
        raise ValueError(
            f"{name} must be a square matrix, variances or a structured covariance; got shape "
            f"{array.shape}. Use jax.vmap for a batch."
        )
    if array.ndim == 1 and jnp.iscomplexobj(array):
        raise TypeError(f"As variances, {name} must be real; got {array.dtype}.")
    return array
