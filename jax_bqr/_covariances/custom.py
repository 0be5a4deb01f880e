"""A covariance that the user knows how to whiten."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import nan_unless, scrambled
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import Whitening
from jax_bqr._covariances.gaps import WithGaps
from jax_bqr._inputs.checks import as_scalar, working_dtype
from jax_bqr._operators.forms import as_linear_map
from jax_bqr._operators.traced import Matvec


class CustomCovariance(WithGaps):
    """The Σ with Σ⁻¹ = WᴴW, for a W that you can apply.

    Args:
        whiten: A linear JAX function v -> Wv of one vector (n,). It may return more than n rows.
            Gradients and `vmap` reach what it closes over.
        logdet: log det Σ, a real scalar.
    """

    _fields = ("_function", "_logdet")

    def __init__(self, whiten: Callable[[Array], Array], logdet: ArrayLike):
        if not callable(whiten):
            raise TypeError(f"whiten must be a function v -> Wv; got {type(whiten).__name__}.")
        is_leaf = jax.tree_util.all_leaves([whiten])
        self._function: Any = jax.tree_util.Partial(whiten) if is_leaf else whiten
        self._logdet = as_scalar(logdet, "logdet")

    def __repr__(self) -> str:
        return f"CustomCovariance(whiten, logdet={self._logdet!r})"

    def logdet(self, n: int | None = None) -> Array:
        """log det Σ, as it was given."""
        return self._logdet

    @property
    def _vector(self) -> Any:
        """The type that the function has been traced for, if it has."""
        is_traced = isinstance(self._function, Matvec)
        return self._function.program.jaxpr.invars[-1].aval if is_traced else None

    def _row_count(self) -> int | None:
        return None if self._vector is None else int(self._vector.size)

    def _dtype(self, *others: Any) -> np.dtype[Any]:
        return working_dtype(*others, *([] if self._vector is None else [self._vector.dtype]))

    def _for_data(self, n: int, dtype: Any, mask: Any = None, data: Any = None) -> Self:
        if self._row_count() not in (None, n):
            raise ValueError(f"This estimate is for {self._row_count()} rows; got {n}.")
        ready = super()._for_data(n, dtype, mask)
        if self._vector is not None:
            return ready
        whitened = mask, data, self._logdet
        return ready._with(_function=as_linear_map(self._function, "whiten", n, dtype, whitened))

    def _of_all_rows(self, n: int, dtype: np.dtype[Any]) -> Whitening:
        own = self._vector.dtype

        def apply(V: Array) -> Array:
            if jnp.iscomplexobj(V) and own.kind != "c":
                return lax.complex(apply(V.real), apply(V.imag))
            return self._function(V.astype(own)).astype(jnp.promote_types(V.dtype, own))  # type: ignore[no-any-return]

        # Doubling makes no rounding error, so this finds any term that is not linear.
        probes = scrambled(jnp.zeros(n, own), 1) * np.array([1, -2], own)
        once, twice = lax.stop_gradient(self._function)(probes).T
        is_linear = (
            jnp.abs(2 * once + twice).max() <= tolerances.same_value(own) * jnp.abs(once).max()
        )
        logdet = nan_unless(is_linear, self._logdet.astype(jnp.finfo(dtype).dtype))
        return Whitening(apply, logdet, cause=Cause.CUSTOM)
