"""A known matrix of relatedness, as in genetics."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jax_bqr._algebra.arrays import hermitian_part, nan_unless
from jax_bqr._covariances import rotation
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import (
    Covariance,
    Slots,
    Whitening,
    as_variances,
    keeps_all,
    on_kept,
    per_row,
    sum_of_logs,
)
from jax_bqr._covariances.rotation import Spectrum
from jax_bqr._inputs.checks import Data, as_array, as_scalar


class _Shared:
    """An array outside the leaves of a pytree, so that a batch does not copy it."""

    def __init__(self, array: Array):
        self.array = array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Shared) and other.array is self.array

    def __hash__(self) -> int:
        return id(self.array)


class Kinship(Covariance):
    """Σ = diag(within) + between · K.

    Args:
        between: The variance of the related effects, a scalar.
        K: Shape (n, n), real and symmetric. It may be singular, or as indefinite as leaves Σ
            definite.
        within: The residual variance; a scalar or shape (n,).
    """

    _fields: ClassVar[tuple[str, ...]] = ("between", "K", "within")
    _variances_name, _invalid_parameter = "within", Cause.K

    def __init__(self, between: ArrayLike, K: Data, *, within: Data = 1.0):
        self._note_indexes(K=K, within=within)
        self.between, self.within = as_array(between, "between"), as_variances(within, "within")
        self.K = as_array(K, "K")
        is_square = self.K.ndim == 2 and self.K.shape[0] == self.K.shape[1]
        if not is_square or not self.K.size or jnp.iscomplexobj(self.K):
            raise ValueError(
                f"K must be a real matrix of shape (n, n), with n ≥ 1; got {self.K.dtype} of shape "
                f"{self.K.shape}. Use jax.vmap for a batch."
            )

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        leaves, shared = super()._flatten()
        return [(key, None if shared and key.name == "K" else leaf) for key, leaf in leaves], shared

    @classmethod
    def _unflatten(cls, static: Any, leaves: Any) -> Self:
        covariance = super()._unflatten(static, leaves)
        return covariance._with(K=static.array) if static else covariance

    def _as_argument(self, slots: Slots | None = None) -> Self:
        return self._with(_static=None)

    def _as_result(self, estimate: Self) -> Self:
        is_batch = jnp.ndim(estimate.between) or isinstance(estimate.between, jax.core.Tracer)
        is_shared = is_batch and not isinstance(self.K, jax.core.Tracer)
        shared = _Shared(self.K) if is_shared else None
        return super()._as_result(estimate)._with(K=self.K, _static=shared)

    def _row_count(self) -> int:
        return len(self.K)

    def _workspace(self, own_mask: bool) -> int:
        return self.K.size * own_mask

    def _scaled(self, keep: Any, real: Any) -> tuple[Array, Array, Array]:
        """λ, M and the variances D, with Σ = D^½(I + λM)D^½. Scalars stay out of M."""
        if self.K.shape != (keep.size,) * 2:
            raise ValueError(
                f"K must have shape {(keep.size,) * 2}, one row for each of the data's; got "
                f"{self.K.shape}."
            )
        variances = per_row(self.within, "within", keep, real)
        strength = as_scalar(self.between, "between").astype(real)
        M = self.K.astype(real)
        M = M if keeps_all(keep) else jnp.where(keep[:, None] & keep, M, 0)
        if jnp.ndim(self.within):
            return strength, M * lax.rsqrt(variances)[:, None] * lax.rsqrt(variances), variances
        return strength / self.within.astype(real), M, variances

    def _spectrum(self, M: Array) -> Spectrum:
        return Spectrum.of(lax.stop_gradient(M), is_graded=jnp.ndim(self.within) > 0)

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        strength, M, variances = self._scaled(keep, jnp.finfo(dtype).dtype)
        spectrum = self._spectrum(M)
        model = strength, hermitian_part(M), spectrum

        def apply(V: Array) -> Array:
            return rotation.whiten(*model, V * lax.rsqrt(variances)[:, None])

        logdet = sum_of_logs(variances) + rotation.logdet(*model)
        return Whitening(apply, nan_unless(spectrum.valid, logdet))

    def _cause(self, keep: Any, real: Any) -> Array:
        cause = super()._cause(keep, real)
        is_between = (cause == Cause.K) & ((self.between < 0) | (self.between == jnp.inf))
        return jnp.where(is_between, np.int32(Cause.BETWEEN), cause)

    def _effects(self, residuals: Array, keep: Any) -> Array:
        weighted = self._whitening(keep, residuals.dtype).solve(residuals[:, None])[:, 0]
        K = self.K if keeps_all(keep) else jnp.where(keep & jnp.isfinite(self.K), self.K, 0)
        return self.between * (K.astype(weighted.dtype) @ on_kept(keep, weighted))
