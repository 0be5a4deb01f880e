"""SciPy's LinearOperator, applied on the host.

Compiled programs are cached, so they know an operator only by its number. They are then shared
between operators, and keep none of them alive.

`forms.py` makes one, and `compiled.py` swaps it for its number.
"""

import itertools
import threading
import weakref
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array, lax
from scipy.sparse.linalg import LinearOperator

from jax_bqr._algebra import tolerances
from jax_bqr._backend import callback
from jax_bqr._operators.operator import Operator

_numbers = itertools.count()
_in_use: weakref.WeakValueDictionary[int, "HostOperator"] = weakref.WeakValueDictionary()
# An operator may have work arrays, and XLA runs independent products at the same time. Each
# operator has its own lock, so that its matvec may call the package with another.
_locks: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_lock_of_locks = threading.Lock()


@jax.tree_util.register_static
@dataclass(frozen=True)
class HostOperator(Operator):
    operator: Any

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.operator.dtype or float)

    def _multiply(self, V: Array) -> Array:
        return self.by_number()(V)

    def by_number(self) -> "HostHandle":
        """A stand-in that keeps this operator alive as long as its number can be used."""
        key = next(_numbers) % 2**31
        _in_use[key] = self
        number = lax.add(np.int32(key), np.int32(0))
        if isinstance(number, jax.core.Tracer):  # the caller's own program holds this callback
            number = jax.pure_callback(
                lambda _=self: np.int32(key), jax.ShapeDtypeStruct((), np.int32)
            )
        else:
            weakref.finalize(number, id, self)
        return HostHandle(number, self.dtype)

    def on_host(self, vectors: Any) -> Any:
        if np.iscomplexobj(vectors) and self.dtype.kind != "c":
            parts = self.on_host(vectors.real), self.on_host(vectors.imag)
            return (parts[0] + 1j * parts[1]).astype(vectors.dtype)
        block = vectors.reshape(-1, vectors.shape[-1]).T
        if not block.size:
            return vectors
        # Solvers take their own type alone, may write to their argument, and may raise on NaN.
        finite = np.isfinite(block).all(axis=0)
        block = np.where(finite, block, 0).astype(
            self.dtype if self.dtype.kind in "fc" else block.dtype
        )
        with _lock_of_locks:
            lock = _locks.setdefault(id(self.operator), threading.Lock())
        with lock:
            product = np.where(finite, _product(self.operator, block), np.nan)
        return product.T.reshape(vectors.shape).astype(vectors.dtype)


def _product(operator: Any, block: Any) -> Any:
    """SciPy's own `matmat` passes columns of shape (n, 1), which few matvecs are written for."""
    if _takes_blocks(operator):
        return operator.matmat(block)
    return np.stack([np.ravel(operator.matvec(v.copy())) for v in block.T], axis=1)


def _takes_blocks(operator: Any) -> bool:
    """Whether its author gave it a `matmat`. Sums and products of operators may hide a matvec."""
    if not isinstance(operator, LinearOperator):
        return True
    if type(operator).__module__.startswith("scipy."):
        return any(
            name.endswith("matmat_impl") and "rmatmat" not in name and given
            for name, given in vars(operator).items()
        )
    return type(operator)._matmat is not LinearOperator._matmat


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HostHandle(Operator):
    number: Array
    dtype: np.dtype[Any] = field(metadata={"static": True})

    def _multiply(self, V: Array) -> Array:
        return _on_host(self.number, V.T).T

    def coarseness(self, dtype: Any) -> float:
        return coarseness(self.dtype, dtype)


def coarseness(own: np.dtype[Any], working: Any) -> float:
    return max(tolerances.eps(own) / tolerances.eps(working), 1) if own.kind in "fc" else 1


@jax.custom_jvp
def _on_host(number: Array, vectors: Array) -> Array:
    kind = jax.ShapeDtypeStruct(vectors.shape, vectors.dtype)
    products: Array = callback.on_host(_dispatch, kind, number, vectors, like=vectors)
    return products


def _dispatch(number: Any, vectors: Any) -> Any:
    return _in_use[np.asarray(number).item(0)].on_host(np.asarray(vectors))


@_on_host.defjvp
def _refuse_derivative(*_: Any) -> NoReturn:
    raise TypeError(
        "A SciPy LinearOperator runs on the host, so has no derivative. Pass a sparse matrix or a "
        "JAX function instead."
    )
