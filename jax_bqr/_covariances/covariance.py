"""What every structured covariance shares: a whitening map, and a place in JAX's pytrees.

Each public covariance derives from its class, and `noise.py` applies them.
"""

import abc
import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import nan_unless
from jax_bqr._algebra.faults import first_fault
from jax_bqr._backend.explicit import on_auto_axes
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.reductions import any_true
from jax_bqr._backend.sums import sum_rows
from jax_bqr._covariances.causes import Cause
from jax_bqr._inputs import host
from jax_bqr._inputs.checks import Data, as_array, as_count, working_dtype
from jax_bqr._inputs.labels import check_aligned, lack_label, row_indexes

# From a term's number of groups, and whether it is crossed, to the number that is compiled for.
Slots = Callable[[int, bool], int]


class Whitening(NamedTuple):
    """For the kept rows' covariance Σ: a map W on (n, m) blocks with WᴴW = Σ⁻¹, and log det Σ.

    Blocks must be zero on dropped rows. The determinant is finite only if Σ is valid.
    """

    apply: Callable[[Array], Array]
    logdet: Array
    by_row: bool = False  # whether row i of the result is the innovation of row i
    cause: Any = None  # a `Cause` for an invalid Σ, if finding it took the same work

    def times(self, V: Array) -> Array:
        return self.apply(V)

    def solve(self, V: Array) -> Array:
        whitened, transpose = jax.vjp(self.apply, V)
        product: Array = transpose(whitened.conj())[0].conj()
        return product


class Covariance(abc.ABC):
    """A covariance that costs O(n). A subclass is a pytree of the attributes in `_fields`."""

    _fields: ClassVar[tuple[str, ...]]
    _static: Any = None
    _variances_name: ClassVar[str] = "variances"  # the field that holds the residual variances
    _invalid_parameter: ClassVar[Cause]  # at fault if Σ is invalid and `_faults` finds nothing
    _takes_further_rows: ClassVar[bool] = False  # whether `_regression/padding.py` can add some
    # Of the pandas arguments that it was made from. JAX's transforms drop them.
    _indexes: Mapping[str, Any] = {}
    # Its arguments, in place of any field, if some of them name columns for `fit_formula` to read.
    _by_names: tuple[tuple[Any, ...], dict[str, Any]] | None = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        leaves = [(jax.tree_util.GetAttrKey(key), getattr(self, key)) for key in self._fields]
        return leaves, self._static

    @classmethod
    def _unflatten(cls, static: Any, leaves: Any) -> Self:
        covariance = object.__new__(cls)  # leaves may be batched or placeholders: no checks
        vars(covariance).update(zip(cls._fields, leaves, strict=True), _static=static)
        return covariance

    def _waits_for_table(self, *args: Any, **options: Any) -> bool:
        if any(isinstance(option, str) for option in options.values()):
            self._by_names = args, options
        return self._by_names is not None

    if not TYPE_CHECKING:  # or every misspelt attribute would pass

        def __getattr__(self, name: str) -> Any:
            if self._by_names is not None and name in self._fields:
                raise TypeError(f"Only fit_formula reads the columns of {self!r}. Pass arrays.")
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __repr__(self) -> str:
        if self._by_names is not None:
            args, options = self._by_names
            named = (f"{key}={value!r}" for key, value in options.items() if value is not None)
            return f"{type(self).__name__}({', '.join([*map(repr, args), *named])})"
        fields = ", ".join(f"{key}={getattr(self, key)!r}" for key in self._fields if key[0] != "_")
        return f"{type(self).__name__}({fields})"

    def _with(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed

    def _note_indexes(self, **per_row: Any) -> None:
        check_aligned(**per_row)
        self._indexes = row_indexes(**per_row)

    @abc.abstractmethod
    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        """`keep` is a NumPy array only if it keeps all rows."""

    def _labels(self) -> list[Array]:
        leaves = jax.tree.leaves_with_path(self)
        return [leaf for path, leaf in leaves if getattr(path[-1], "name", None) == "groups"]

    @property
    def _variances(self) -> Array:
        return getattr(self, self._variances_name)  # type: ignore[no-any-return]

    def _with_variances(self, variances: Any) -> Self:
        name = self._variances_name
        return self._with(**{name: as_variances(variances, name)})

    def _finite_rows(self, mask: Array | None, n: int) -> Array | None:
        """`mask`, less the rows of infinite variance, which is how a weight of zero arrives."""
        if jnp.shape(self._variances) != (n,):
            return mask
        return self._variances != jnp.inf if mask is None else mask & (self._variances != jnp.inf)

    def _faults(self, keep: Any, real: Any) -> list[tuple[Any, Cause]]:
        """Flags for what is wrong with its data, whatever its parameters."""
        variances = per_row(self._variances, self._variances_name, keep, real)
        is_bad = ~((variances > 0) & (variances < jnp.inf))
        faults = [
            (any_true(is_bad) if jnp.ndim(self._variances) else is_bad[:1].any(), Cause.VARIANCES)
        ]
        return faults + [(lack_label(labels, keep), Cause.GROUPS) for labels in self._labels()]

    def _cause(self, keep: Any, real: Any) -> Array:
        """What is at fault, if Σ is not valid."""
        return first_fault(*self._faults(keep, real), (True, self._invalid_parameter))

    def _checked_whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        whitening, faults = self._whitening(keep, dtype), self._faults(keep, jnp.finfo(dtype).dtype)
        return whitening._replace(logdet=nan_unless(first_fault(*faults) == 0, whitening.logdet))

    def _effects(self, residuals: Array, keep: Any) -> Any:
        """The predicted random effects of each row, if it has any."""
        return None

    def _workspace(self, own_mask: bool) -> int:
        """The numbers in the dense matrices that each member of a batch needs."""
        return 0

    def _as_argument(self, slots: Slots | None = None) -> Self:
        """The form in which it enters a compiled function. A search passes `slots`."""
        return self

    def _for_data(self, n: int, dtype: Any, mask: Any = None, data: Any = None) -> Self:
        """With what it must know of the data while tracing. `data` holds what it will whiten."""
        return self

    def _as_result(self, estimate: Self) -> Self:
        """An estimate, with what this covariance lost on its way there."""
        return estimate._with(_indexes=self._indexes)

    def _row_count(self) -> int | None:
        return next((len(leaf) for leaf in jax.tree.leaves(self) if jnp.ndim(leaf)), None)

    def _dtype(self, *others: Any) -> np.dtype[Any]:
        """The working type. Python scalars adapt to the data."""
        leaves = [leaf for leaf in jax.tree.leaves(self) if not jax.typeof(leaf).weak_type]
        return working_dtype(*others, *(leaf.dtype for leaf in leaves))

    @full_precision
    def solve(self, v: Data) -> Array:
        """Σ⁻¹v, for v of shape (n,) or (n, m). Pass `covariance.solve` as B."""
        return self._applied(Whitening.solve, v)

    @full_precision
    def whiten(self, v: Data, *, mask: Data | None = None) -> Array:
        """Wv, where WᴴW = Σ⁻¹, for v of shape (n,) or (n, p). It may have more rows than v.

        With a `mask` of shape (n,), Σ is that of the rows where it is True, as in `gls`.
        """
        return self._applied(Whitening.times, v, mask)

    def _applied(
        self, function: Callable[[Whitening, Array], Array], v: Data, mask: Data | None = None
    ) -> Array:
        check_aligned(v=v, mask=mask, covariance=self)
        v = as_array(v, "v")
        if v.ndim not in (1, 2):
            raise ValueError(f"v must have shape (n,) or (n, m); got {v.shape}.")
        rows = None if mask is None else as_array(mask, "mask")
        if rows is not None and (rows.dtype != bool or rows.shape != v.shape[:1]):
            raise ValueError(
                f"mask must be boolean, of shape ({len(v)},); got {rows.dtype} {rows.shape}."
            )

        def apply(V: Array, covariance: Covariance, rows: Array | None) -> Array:
            keep: Any = covariance._finite_rows(rows, len(V))
            keep = np.ones(len(V), bool) if keep is None else keep
            whitening = covariance._checked_whitening(keep, V.dtype)
            kept = whitening._replace(apply=lambda V: whitening.apply(on_kept(keep, V)))
            return nan_unless(jnp.isfinite(whitening.logdet), function(kept, V))

        ready = self._for_data(len(v), self._dtype(v.dtype), mask, v)
        V = (v[:, None] if v.ndim == 1 else v).astype(ready._dtype(v.dtype))
        result = on_auto_axes(apply, V, ready, rows)
        return result[:, 0] if v.ndim == 1 else result

    @full_precision
    def logdet(self, n: int | None = None) -> Array:
        """log det Σ. The number of rows, n, is needed only if no field has one entry per row."""
        n = self._row_count() if n is None else as_count(n, "n")
        if n is None:
            raise ValueError("This covariance fits any number of rows. Pass logdet(n).")

        def of(covariance: Covariance) -> Array:
            logdet = covariance._checked_whitening(np.ones(n, bool), covariance._dtype()).logdet
            return nan_unless(jnp.isfinite(logdet), logdet)

        return on_auto_axes(of, self._for_data(n, self._dtype()))


def keeps_all(keep: Any) -> bool:
    return isinstance(keep, np.ndarray)


def on_kept(keep: Any, V: Array, other: float = 0) -> Array:
    """V, with `other` on the dropped rows."""
    return V if keeps_all(keep) else jnp.where(keep if V.ndim == 1 else keep[:, None], V, other)


def per_row(values: Array, name: str, keep: Any, dtype: Any = None) -> Array:
    """A real scalar or vector as one value per row, with ones on dropped rows."""
    if jnp.shape(values) not in ((), keep.shape) or jnp.iscomplexobj(values):
        raise ValueError(
            f"{name} must be real, of shape () or {keep.shape}; got shape {jnp.shape(values)}. "
            "Use jax.vmap for a batch."
        )
    values = on_kept(keep, jnp.broadcast_to(values, keep.shape), 1)
    return values if dtype is None else values.astype(jnp.finfo(dtype).dtype)


def by_variances(values: Array, name: str, keep: Any, dtype: Any) -> Whitening:
    variances = per_row(values, name, keep, dtype)
    return Whitening(lambda V: V / jnp.sqrt(variances)[:, None], sum_of_logs(variances))


def sum_of_logs(values: Array) -> Array:
    """Finite only if all values are positive and finite."""
    return sum_rows(jnp.log(values))


def as_variances(value: Any, name: str) -> Array:
    if value is None:
        raise TypeError(f"{name} must be a variance, or one for each row. Leave it out for ones.")
    return as_array(value, name)


def as_known_variances(value: Any, name: str) -> Array:
    """A Python number stays known under `jit`, so that it can be checked."""
    if isinstance(value, int | float) and jax.sharding.get_abstract_mesh().empty:
        with jax.ensure_compile_time_eval():
            return as_variances(value, name)
    return as_variances(value, name)


def as_correlation(rho: Any) -> Array:
    array, given = as_array(rho, "rho"), None if host.holds_jax_arrays(rho) else host.to_numpy(rho)
    if given is not None and given.dtype.kind == "f" and host.is_narrowed(given):
        margin = np.abs(1 - np.abs(given))
        if (host.rounding_errors(given) > tolerances.ROUNDED_AWAY * margin).any():
            host.warn(
                "rho is too near ±1 for float32 to hold. Measure any times in a longer unit, "
                f"or {host.X64_ADVICE}."
            )
    return array
