"""Random intercepts and slopes."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import hermitian_part, nan_unless
from jax_bqr._backend.reductions import any_true
from jax_bqr._covariances.autoregressive import AR1
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import (
    Covariance,
    Slots,
    Whitening,
    as_known_variances,
    on_kept,
)
from jax_bqr._covariances.grouped import Grouped
from jax_bqr._covariances.groups import Groups
from jax_bqr._covariances.nested import Between, Term
from jax_bqr._inputs import host
from jax_bqr._inputs.checks import Data, as_array, as_matrices
from jax_bqr._inputs.labels import MISSING, as_groups, counted, one_per_row


class RandomEffects(Grouped):
    """Σ = within + Z·between·Zᵀ in each group, and zero between groups.

    Args:
        between: Shape (r, r): the covariance of a group's effects. It may be singular.
        Z: Shape (n, r): the columns whose coefficients vary between groups.
        groups: Labels of shape (n,), in any order.
        within: The residual variance, a vector (n,) of them, or an `AR1`. An `AR1` without
            groups takes these.
    """

    # An estimate has between = root·rootᵀ. Where Z is far from its origin, only the root has
    # enough digits. It is ignored unless it agrees with `between`.
    _fields = ("between", "Z", "groups", "within", "_root")
    _variances_name = "within"

    def __init__(self, between: Data, Z: Data, *, groups: Data, within: Data | AR1 = 1.0):
        if isinstance(within, Covariance) and not isinstance(within, AR1):
            raise TypeError(
                f"within must be a variance, a vector of them, or an AR1; got "
                f"{type(within).__name__}."
            )
        self._note_indexes(Z=Z, groups=groups, within=within)
        self.between, self.Z = as_array(between, "between"), _as_known_columns(Z)
        self.groups, self._root = as_groups(groups), host.zeros_like(self.between)
        self.within = within if isinstance(within, AR1) else as_known_variances(within, "within")
        self._check_shapes(len(self.Z))
        self.groups, self._static = counted(self.groups)  # slots for the groups, in place of n
        outer, inner = map(host.known_numbers, (self.groups, getattr(within, "groups", None)))
        if outer is not None and inner is not None and inner.shape == outer.shape:
            pairs = {pair for pair in zip(inner, outer, strict=True) if MISSING not in pair}
            if len(pairs) > len(dict(pairs)):
                raise ValueError(
                    "within correlates rows of different groups. Give its AR1 the same groups, "
                    "or none."
                )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_root" not in state:
            self._root = jnp.zeros_like(self.between)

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

    def _term(self, keep: Any, real: Any) -> Term:
        self._check_shapes(keep.size)
        groups = Groups.of(self.groups, keep.size, count=self._static)
        return Term(on_kept(keep, self.Z).astype(real), groups, self._has_traced_Z)

    @property
    def _has_traced_Z(self) -> bool:
        return isinstance(self.Z, jax.core.Tracer)

    def _as_argument(self, slots: Slots | None = None) -> "RandomEffects":
        own = self._with(_static=slots(self._static, False)) if slots and self._static else self
        return own if self._has_traced_Z else own._as_kind(_WithKnownZ)

    def _as_result(self, estimate: Self) -> Self:
        return super()._as_result(estimate)._with(_static=self._static)

    def _as_kind(self, kind: type["RandomEffects"]) -> "RandomEffects":
        same = object.__new__(kind)
        vars(same).update(vars(self))
        return same

    @property
    def _parts(self) -> Sequence[Any]:
        return [self]

    @property
    def _variances(self) -> Array:
        return self.within.variances if isinstance(self.within, AR1) else self.within

    def _with_variances(self, variances: Any) -> Self:
        if isinstance(self.within, AR1):
            return self._with(within=self.within._with_variances(variances))
        return super()._with_variances(variances)

    @property
    def _serial(self) -> AR1 | None:
        """The correlation within groups, if there is one."""
        if not isinstance(self.within, AR1):
            return None
        return self.within._with(groups=self.groups) if self.within.groups is None else self.within

    def _within(self, keep: Any, dtype: Any) -> Whitening:
        serial = self._serial
        return super()._within(keep, dtype) if serial is None else serial._whitening(keep, dtype)

    def _faults(self, keep: Any, real: Any) -> list[tuple[Any, Cause]]:
        faults, serial = super()._faults(keep, real), self._serial
        if serial is not None:
            links = serial._links(keep)
            strays = links.linked & (jnp.asarray(self.groups)[links.previous] != self.groups)
            faults += [*serial._faults(keep, real), (any_true(strays), Cause.GROUPS)]
        return faults

    def _cause(self, keep: Any, real: Any) -> Array:
        cause, serial = super()._cause(keep, real), self._serial
        if serial is None:
            return cause
        is_serial = (cause == Cause.BETWEEN) & ~jnp.isfinite(serial._whitening(keep, real).logdet)
        return jnp.where(is_serial, np.int32(Cause.RHO), cause)

    def _between(self, real: Any) -> Between:
        between, root = self.between.astype(real), lax.stop_gradient(self._root).astype(real)
        sizes = jnp.sqrt(jnp.abs(lax.stop_gradient(between).diagonal()))
        sizes = sizes[:, None] * sizes
        noise = tolerances.dependence(np.result_type(self._root.dtype, np.float32), *root.shape)
        agrees = (jnp.abs(root @ root.T - between) <= noise * sizes).all()
        rest = hermitian_part(between - agrees * lax.stop_gradient(between))
        symmetric = (jnp.abs(between - between.T) <= tolerances.asymmetry(real) * sizes).all()
        return Between(agrees * root, nan_unless(symmetric, rest))

    def _with_root(self, root: Array) -> Self:
        return self._with(between=root @ root.T, _root=root)


def _as_known_columns(Z: Data) -> Array:
    """Data stays known under the caller's `jit`, so that it is seen to need no derivative."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(Z))
    if is_traced or not jax.sharding.get_abstract_mesh().empty:
        return as_matrices(Z, "Z")
    with jax.ensure_compile_time_eval():
        return as_matrices(Z, "Z")


class _WithKnownZ(RandomEffects):
    """Inside our `jit` every Z is traced. One that entered as values needs no derivative."""

    _has_traced_Z = False


def with_public_terms(covariance: Any) -> Any:
    """Undoes `RandomEffects._as_argument`, for a covariance that goes back to the user."""

    def is_private(node: Any) -> bool:
        return isinstance(node, _WithKnownZ)

    def public(node: Any) -> Any:
        return node._as_kind(RandomEffects) if is_private(node) else node

    return jax.tree.map(public, covariance, is_leaf=is_private)
