"""SciPy's LinearOperator, applied on the host."""

from dataclasses import dataclass
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array

from jax_bqr._backend import sharding
from jax_bqr._operators.operator import Operator


@jax.tree_util.register_static
@dataclass(frozen=True)
class HostOperator(Operator):
    """Programs are shared between calls with the same `operator` object."""

    operator: Any

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.operator.dtype or float)

    def _multiply(self, V: Array) -> Array:
        @jax.custom_jvp
        def multiply(vectors: Array) -> Array:
            kind = jax.ShapeDtypeStruct(vectors.shape, vectors.dtype)
            products: Array = jax.pure_callback(
                self._on_host, kind, vectors, vmap_method="expand_dims"
            )
            return products

        multiply.defjvp(_refuse_derivative)
        return sharding.vary_with(
            multiply(sharding.place(V, sharding.replicated(V, V.ndim)).T).T, V
        )

    def _on_host(self, vectors: Any) -> Any:
        vectors = np.asarray(vectors)
        if np.iscomplexobj(vectors) and self.dtype.kind != "c":
            return (self._on_host(vectors.real) + 1j * self._on_host(vectors.imag)).astype(
                vectors.dtype
            )
        block = vectors.reshape(-1, vectors.shape[-1]).T
        if not block.size:
            return vectors
        # Solvers take their own type alone, may write to their argument, and may raise on NaN.
        finite = np.isfinite(block).all(axis=0)
        block = np.where(finite, block, 0).astype(
            self.dtype if self.dtype.kind in "fc" else block.dtype
        )
        product = np.where(finite, self.operator.matmat(block), np.nan)
        return product.T.reshape(vectors.shape).astype(vectors.dtype)


def _refuse_derivative(*_: Any) -> NoReturn:
    raise TypeError(
        "A SciPy LinearOperator runs on the host, so has no derivative. Pass a sparse matrix or a "
        "JAX function instead."
    )
