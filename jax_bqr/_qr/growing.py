"""The left-looking factorization as a pytree, to which columns are added one by one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import abs2, adjoint, nan_unless
from jax_bqr._algebra.faults import Fault
from jax_bqr._algebra.rows import LOCAL, combine
from jax_bqr._backend import loops
from jax_bqr._backend.explicit import on_auto_axes
from jax_bqr._backend.precision import full_precision
from jax_bqr._householder.basis import build_basis, with_derivative
from jax_bqr._householder.left import add_column
from jax_bqr._householder.reflection import Targets, safe_scale
from jax_bqr._householder.wy import CompactWY
from jax_bqr._inputs.checks import Data, as_array, as_count, require_known_sizes, working_dtype
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.forms import OperatorLike, as_operators
from jax_bqr._operators.operator import Identity, Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class GrowingQR:
    """X = QR with QᴴBQ = I, held as reflections H = H₁H₂⋯ in compact WY form.

    Make one with `GrowingQR.empty` or `GrowingQR.from_matrix`. Its shapes are fixed by its
    capacity, so it can be the carry of a `scan` or `while_loop`.

    Attributes:
        count: The number of columns appended.
        ok: False after a bad value, an append past the capacity, or a column that B is too
            ill-conditioned to orthogonalize. All results are then NaN.

    Failure modes:
        Appending past the capacity raises `ValueError`, or sets `ok` to False where the count is
        traced.

    Examples:
        >>> state, q, r = bqr.GrowingQR.empty(3, 2).append(jnp.array([1.0, 2.0, 2.0]))
        >>> print(q, r)
        [0.333 0.667 0.667] [3. 0.]
    """

    count: Array
    ok: Array
    _B: Operator = dataclasses.field(repr=False)
    _targets: Targets = dataclasses.field(repr=False)
    _product: CompactWY = dataclasses.field(repr=False)
    _phases: Array = dataclasses.field(repr=False)  # zero where there is no column yet
    _columns: Array = dataclasses.field(repr=False)  # Rᵀ

    @staticmethod
    @full_precision
    def empty(
        n: int, capacity: int, B: OperatorLike = None, *, dtype: DTypeLike | None = None
    ) -> "GrowingQR":
        """Room for `capacity` ≤ n columns of length n. `dtype` is as in `initial_basis`."""
        return _checked_empty(
            jnp.zeros(as_count(n, "n"), int if dtype is None else dtype), capacity, B
        )

    @staticmethod
    @full_precision
    def from_matrix(X: Data, B: OperatorLike = None, *, capacity: int | None = None) -> "GrowingQR":
        """The factorization of X (n, k), with room for `capacity` columns: k by default."""
        check_aligned(X=X, B=B)
        X = as_array(X, "X")
        require_known_sizes(X.shape, "X")
        if X.ndim != 2:
            raise ValueError(f"X must have shape (n, k); got {X.shape}. Use jax.vmap for a batch.")
        capacity = X.shape[1] if capacity is None else capacity
        return _checked_empty(X, capacity, B).append(X)[0]

    @property
    def capacity(self) -> int:
        return self._phases.shape[-1]

    @property
    def Q(self) -> Array:
        """Shape (n, capacity), zero from column `count` on. Formed on each access."""
        return self.apply_q(jnp.eye(self.capacity, dtype=self._phases.dtype))

    @property
    def R(self) -> Array:
        """Shape (capacity, capacity), zero from column `count` on."""
        return self._columns.mT * jnp.where(self.ok, 1, jnp.nan)[..., None, None].astype(
            self._columns.dtype
        )

    @full_precision
    def append(self, x: Data) -> tuple["GrowingQR", Array, Array]:
        """Add a column (n,) or a block (n, p), at O(n · capacity) work per column.

        Returns:
            The new factorization, the new columns of Q, shaped like x, and those of R, of
            shape (capacity,) or (capacity, p).
        """
        x = self._operand(x, "x", self._targets.U.shape[-1])
        if x.dtype != self._phases.dtype:
            raise TypeError(
                f"x is {x.dtype} but the factorization is {self._phases.dtype}. Create it with "
                f"dtype={x.dtype}."
            )
        block = x[:, None] if x.ndim == 1 else x
        known = 0 if isinstance(self.count, jax.core.Tracer) else int(self.count)
        if known + block.shape[1] > self.capacity:
            raise ValueError(
                f"{known + block.shape[1]} columns exceed the capacity of {self.capacity}. "
                "Create the factorization with a larger one."
            )
        state, q, r = append_block(self, block)
        return (state, q[:, 0], r[:, 0]) if x.ndim == 1 else (state, q, r)

    @full_precision
    def apply_h(self, x: Data) -> Array:
        """Hx for x of shape (n,) or (n, p). H preserves the B inner product."""
        x = self._operand(x, "x", self._targets.U.shape[-1])
        return self._by_columns(lambda state, x: state._product.apply(x, LOCAL), x)

    @full_precision
    def apply_h_inverse(self, x: Data) -> Array:
        """H⁻¹x for x of shape (n,) or (n, p)."""
        x = self._operand(x, "x", self._targets.U.shape[-1])
        return self._by_columns(lambda state, x: state._product.apply_inverse(x, LOCAL), x)

    @full_precision
    def apply_q(self, c: Data) -> Array:
        """Qc for c of shape (capacity,) or (capacity, p)."""
        c = self._operand(c, "c", self.capacity)

        def from_targets(state: GrowingQR, c: Array) -> Array:
            return state._product.apply(combine(state._targets.U, state._phases * c), LOCAL)

        return self._by_columns(from_targets, c)

    @full_precision
    def apply_qhb(self, x: Data) -> Array:
        """QᴴBx for x of shape (n,) or (n, p), with no product with B."""

        def along_q(state: GrowingQR, x: Array) -> Array:
            return state._phases.conj() * LOCAL.coefficients(state._targets.BU, x)

        return self._by_columns(along_q, self.apply_h_inverse(x), gives_rows=False)

    def _by_columns(
        self, function: Callable[["GrowingQR", Array], Array], x: Array, gives_rows: bool = True
    ) -> Array:
        def apply(_: Array, state: GrowingQR, x: Array) -> Array:
            mapped = function if x.ndim == 1 else jax.vmap(function, (None, 1), 1)
            return nan_unless(state.ok, mapped(state, x))

        arguments = self._targets.row_scales, _without_operator(self), x
        return on_auto_axes(apply, *arguments, with_rows=lambda y: y if gives_rows else ())

    def _operand(self, value: Any, name: str, length: int) -> Array:
        if self._phases.ndim > 1:
            raise ValueError("This is a batch of factorizations. Use it inside jax.vmap.")
        array = as_array(value, name)
        if array.ndim not in (1, 2) or len(array) != length:
            raise ValueError(
                f"{name} must have shape ({length},) or ({length}, p); got {array.shape}."
            )
        return array.astype(working_dtype(array.dtype, self._phases.dtype))


def _checked_empty(like: Array, capacity: int, B: OperatorLike) -> GrowingQR:
    n, capacity = len(like), as_count(capacity, "capacity", least=1)
    if capacity > n:
        raise ValueError(f"capacity must be at most n = {n}; got {capacity}.")
    (operator,), dtype = as_operators({"B": B}, n, like.dtype, [capacity], data=like)
    return start_empty(
        operator, jnp.zeros_like(like if like.ndim == 1 else like.sum(axis=1), dtype), capacity
    )


def start_empty(B: Operator, like: Array, capacity: int) -> GrowingQR:
    return dataclasses.replace(_empty_arrays(B, like, capacity), _B=B)


def append_block(state: GrowingQR, X: Array) -> tuple[GrowingQR, Array, Array]:
    grown, q, r = _appended_arrays(_without_operator(state), state._B, X)
    return dataclasses.replace(grown, _B=state._B), q, r


def _without_operator(state: GrowingQR) -> GrowingQR:
    """A compiled function must not return an operator, which may be an earlier call's."""
    return dataclasses.replace(state, _B=Identity())


def _parts_with_rows(state: GrowingQR) -> list[Array]:
    return [*state._targets[:3], *state._product[:2]]


@compiled(2)
def _empty_arrays(B: Operator, like: Array, capacity: int) -> GrowingQR:
    return on_auto_axes(functools.partial(_empty, capacity), like, B, with_rows=_parts_with_rows)


def _empty(capacity: int, like: Array, B: Operator) -> GrowingQR:
    basis = build_basis(lax.stop_gradient(B), like, capacity)
    targets = Targets.of(with_derivative(basis, B), LOCAL)
    product, phases = CompactWY.empty(targets.U), jnp.zeros(capacity, like.dtype)
    ok = basis.fault == Fault.NONE
    return GrowingQR(jnp.int32(0), ok, Identity(), targets, product, phases, product.T)


@compiled()
def _appended_arrays(state: GrowingQR, B: Operator, X: Array) -> tuple[GrowingQR, Array, Array]:
    def with_rows(result: Any) -> Any:
        return _parts_with_rows(result[0]), result[1]

    return on_auto_axes(_append, state._targets.row_scales, state, B, X, with_rows=with_rows)


def _append(_: Array, state: GrowingQR, B: Operator, X: Array) -> tuple[GrowingQR, Array, Array]:
    targets = state._targets

    def step(state: GrowingQR, x: Array) -> tuple[GrowingQR, tuple[Array, Array]]:
        i, scale = state.count, safe_scale(x, targets.row_scales, LOCAL)
        product, column = add_column(state._product, x / scale, i, B, targets)
        here = jnp.arange(state.capacity) == i
        phases = jnp.where(here, column.phase, state._phases)
        q = product.apply(indexing.get(targets.U, i), LOCAL) * column.phase
        r = phases.conj() * column.along_targets * scale
        r = jnp.where(here, r.real, r)
        ok = state.ok & (i < state.capacity) & ~column.indefinite & jnp.isfinite(r).all()
        if not B.is_diagonal:  # then xᴴBx can cancel
            ok &= _is_orthonormal(*lax.stop_gradient((q, i, B, product, targets, phases)))
        columns = indexing.put(state._columns, i, r)
        grown = GrowingQR(i + 1, ok, state._B, state._targets, product, phases, columns)
        return grown, nan_unless(ok, (q, r))

    state, new = loops.scan(step, state, X.T)
    return state, new[0].T, new[1].T


def _is_orthonormal(
    q: Array, i: Array, B: Operator, product: CompactWY, targets: Targets, phases: Array
) -> Array:
    """Whether a fresh product with B finds QᴴBq near column i of the identity."""
    Bq = B(q)
    reflected = Bq - 2 * combine(product.BW, adjoint(product.T) @ LOCAL.coefficients(product.W, Bq))
    along = phases.conj() * LOCAL.coefficients(targets.U, reflected)
    return abs2(along - (jnp.arange(len(along)) == i)).sum() <= (tolerances.NO_ACCURACY / 2) ** 2
