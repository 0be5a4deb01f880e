"""`Operator`, the pytree that stands for B in every algorithm, and its simplest kinds."""

import abc
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import abs2, nonzero
from jax_bqr._algebra.rows import LOCAL, Rows
from jax_bqr._backend import cpu, loops, reductions


class Operator(abc.ABC):
    """A linear map on vectors of length n. Every array that it depends on is a leaf."""

    @abc.abstractmethod
    def _multiply(self, V: Array) -> Array: ...

    def __call__(self, V: Array) -> Array:
        """BV, for V of shape (n,) or (n, k)."""
        return self._multiply(V).astype(V.dtype)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Leading axes of the leaves, to be mapped over before the operator is applied."""
        return ()

    def map_entries(self, function: Callable[[Array], Array]) -> "Operator":
        """The operator with `function` applied to its stored entries, if it has any."""
        return self

    @property
    def is_diagonal(self) -> bool:
        """If not, xᴴBx can cancel, so that rounding errors may swamp it."""
        return False

    def diagonal(self, like: Array) -> Array:
        """The entries of a diagonal B, for vectors with the rows of `like`."""
        raise NotImplementedError

    def has_invalid_weights(self, like: Array) -> Any:
        """Whether B is diagonal, and has an entry that is negative or not real."""
        if not self.is_diagonal:
            return np.False_
        seen = reductions.any_true(~is_weight(self.diagonal(like)))
        return self.rows.total(seen.astype(jnp.int32)) > 0

    def row_sizes(self, like: Array) -> Array:
        """An estimate of diag(B), erring high, that is exact for a diagonal B."""
        if self.is_diagonal:
            return jnp.abs(self.diagonal(like))
        probe = self.rows.scrambled(like, 2)
        return (jnp.abs(self(probe)) / jnp.abs(probe).max(axis=1, keepdims=True)).max(axis=1)

    def rough_square(self, v: Array) -> Array:
        """vᴴBv, or an estimate that errs high. It is for a v in which little cancels."""
        return jnp.abs(self.rows.total(reductions.total((v.conj() * self(v)).real)))

    def last_use(self, for_now: bool = False) -> "Operator":
        """The same operator, which may free what it holds on the host after one more product."""
        return self

    def coarseness(self, dtype: Any) -> float:
        """How many times less precise than `dtype` its products are known to be."""
        return 1

    @property
    def rtol(self) -> float:
        """The error of a product if the user has called it `Inexact`, and else zero."""
        return 0

    @property
    def may_drop_nan(self) -> bool:
        """Whether it could map NaN to numbers, as conjugate gradients do by stopping at once."""
        return False

    @property
    def collective_axes(self) -> frozenset[Hashable]:
        """The named axes over which a product communicates."""
        return frozenset()

    @property
    def communicates(self) -> bool:
        """Whether members of a batch must take their products together."""
        return bool(self.collective_axes - set(jax.sharding.get_abstract_mesh().manual_axes))

    @property
    def rows(self) -> Rows:
        """Those of the vectors that it multiplies."""
        return LOCAL


def identity_on(rows: Rows) -> Operator:
    return Identity() if rows.axis is None else RowShard(Identity(), rows.axis)


def is_weight(entries: Array) -> Array:
    """Real and non-negative. NaN passes, to be reported as not finite."""
    if not jnp.iscomplexobj(entries):
        return ~(entries < 0)
    return ~(jnp.abs(entries.imag) > tolerances.asymmetry(entries.dtype) * entries.real)


def real_weights(entries: Array) -> Array:
    """Real numbers, whose square root is NaN for an entry that is no weight."""
    return jnp.where(is_weight(entries), entries.real, -1) if jnp.iscomplexobj(entries) else entries


def estimate_row_sizes(V: Array, BV: Array) -> Array:
    """`Operator.row_sizes` from a product already made. Rows that V misses get the largest."""
    reach = jnp.abs(V).max(axis=1)
    sizes = jnp.abs(BV).max(axis=1) / nonzero(reach)
    return jnp.where(reach == 0, sizes.max(), sizes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Identity(Operator):
    def _multiply(self, V: Array) -> Array:
        return V

    @property
    def is_diagonal(self) -> bool:
        return True

    def diagonal(self, like: Array) -> Array:
        return jnp.ones(len(like), like.real.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diagonal(Operator):
    weights: Array

    def _multiply(self, V: Array) -> Array:
        return scale_rows(self.weights, V)

    def map_entries(self, function: Callable[[Array], Array]) -> Operator:
        return Diagonal(function(self.weights))

    @property
    def is_diagonal(self) -> bool:
        return True

    def diagonal(self, like: Array) -> Array:
        return self.weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense(Operator):
    matrix: Array

    def _multiply(self, V: Array) -> Array:
        if jnp.iscomplexobj(V) and not jnp.iscomplexobj(self.matrix):
            return lax.complex(self._multiply(V.real), self._multiply(V.imag))
        return cpu.matvec("ij,j->i", self.matrix, V) if V.ndim == 1 else jnp.dot(self.matrix, V)

    def map_entries(self, function: Callable[[Array], Array]) -> Operator:
        return Dense(function(self.matrix))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.matrix.shape[:-2]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowShard(Operator):
    """Inside `shard_map`: `local` maps this device's rows of v to its rows of Bv."""

    local: Operator
    axis_name: Any = field(metadata={"static": True})

    def _multiply(self, V: Array) -> Array:
        return self.local(V)

    @property
    def rows(self) -> Rows:
        return Rows(self.axis_name)

    @property
    def is_diagonal(self) -> bool:
        return self.local.is_diagonal

    def diagonal(self, like: Array) -> Array:
        return self.local.diagonal(like)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.local.batch_shape

    @property
    def collective_axes(self) -> frozenset[Hashable]:
        return self.local.collective_axes

    @property
    def may_drop_nan(self) -> bool:
        return self.local.may_drop_nan

    def coarseness(self, dtype: Any) -> float:
        return self.local.coarseness(dtype)

    @property
    def rtol(self) -> float:
        return self.local.rtol


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sized(Operator):
    """A B that is not diagonal, with an estimate of its diagonal, which spares products."""

    B: Operator
    sizes: Array  # zero on the rows that B ignores, and on no others

    @classmethod
    def of(cls, B: Operator, like: Array) -> "Sized":
        """From one product. A zero in it may be chance, so a second product must confirm it."""
        fixed, like = lax.stop_gradient((B, like))

        def with_product(last: tuple[Array, Any]) -> tuple[Array, Any]:
            probe = B.rows.scrambled(like, 1, draw=last[1])[:, 0]
            return jnp.maximum(last[0], jnp.abs(fixed(probe) / probe)), last[1] + 1

        def in_doubt(last: tuple[Array, Any]) -> Any:
            return (last[1] < 2) & reductions.any_true(last[0] == 0)

        start = jnp.zeros(len(like), like.real.dtype), np.int32(0)
        return cls(B, loops.repeat_while(in_doubt, with_product, start)[0])

    def _multiply(self, V: Array) -> Array:
        return self.B(V)

    def rough_square(self, v: Array) -> Array:
        return reductions.total(self.sizes * abs2(v))

    @property
    def collective_axes(self) -> frozenset[Hashable]:
        return self.B.collective_axes

    @property
    def may_drop_nan(self) -> bool:
        return self.B.may_drop_nan

    def coarseness(self, dtype: Any) -> float:
        return self.B.coarseness(dtype)


@dataclass(frozen=True)
class Stored(Operator):
    """B, acting on vectors as a scan stores them."""

    B: Operator
    storage: Rows

    @classmethod
    def like(cls, X: Array, B: Operator) -> "Stored":
        return cls(B, B.rows.tiled_for(X))

    def _multiply(self, V: Array) -> Array:
        return self.storage.store(self.B(self.storage.vector(V)))

    @property
    def is_diagonal(self) -> bool:
        return self.B.is_diagonal

    @property
    def rows(self) -> Rows:
        return self.storage


def scale_rows(factors: Array, V: Array) -> Array:
    return factors * V if V.ndim == 1 else factors[:, None] * V
