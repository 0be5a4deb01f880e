"""Converts NumPy and pandas data for JAX, with a warning where 32 bits cannot hold it.

`checks.py`, the forms of B, the covariances and the regressions pass their arguments through it.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jax_bqr._algebra import tolerances

_PACKAGE = str(Path(__file__).parent.parent)
X64_ADVICE = 'call jax.config.update("jax_enable_x64", True) first'


def holds_jax_arrays(value: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def is_polars_table(value: Any) -> bool:
    return type(value).__module__.startswith("polars") and hasattr(value, "columns")


def is_missing(values: NDArray[Any]) -> NDArray[np.bool_]:
    """None, NaN, NaT or pandas' NA."""

    def missing(x: Any) -> bool:
        return x is None or x is np.ma.masked or not isinstance(x == x, bool | np.bool_) or x != x

    if values.dtype.kind in "OT":
        return np.array(list(map(missing, values.astype(object).flat)), bool).reshape(values.shape)
    return np.asarray(values != values)


def to_numpy(value: Any) -> NDArray[Any]:
    """Numbers with all their digits, in native byte order. A missing one is NaN."""
    if isinstance(value, np.ma.MaskedArray):
        floats = np.result_type(value, np.float32)
        value = np.ma.filled(value.astype(floats), np.nan) if value.mask.any() else value.data
    if hasattr(value, "tocoo"):
        raise TypeError("it is sparse. Pass its .toarray()")
    if any(kind.is_temporal() for kind in _polars_types(value)):
        raise TypeError("it holds dates or durations. " + _DATES)
    array = np.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
    if array.dtype == object:  # mixed or nullable columns
        if any(isinstance(x, str | bytes) for x in array.flat):
            raise TypeError(_text_advice(value))
        if any(hasattr(x, "days") or hasattr(x, "year") for x in array.flat):
            raise TypeError("it holds dates or durations. " + _DATES)
        numbers = np.where(is_missing(array), np.nan, array)
        kinds = {type(x) for x in numbers.flat}
        is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
        array = numbers.astype(
            bool if kinds and kinds <= {bool, np.bool_} else complex if is_complex else float
        )
    if array.dtype.kind in "SUT":
        raise TypeError(_text_advice(value))
    if array.dtype.kind in "mM":
        raise TypeError("it holds dates or durations. " + _DATES)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


_DATES = (
    "For dates, take t = np.asarray(dates, 'datetime64[us]') and pass numbers in a unit of your "
    "choice: (t - t.min()) / np.timedelta64(1, 'D')"
)


def _text_advice(value: Any) -> str:
    names = getattr(value, "columns", ())
    texts = [name for name in names if any(isinstance(x, str | bytes) for x in value[name])]
    where = f"column {texts[0]!r}" if texts else "it"
    return f'{where} holds text. For a table with factors, use fit_formula("y ~ x + group", table)'


def _polars_types(value: Any) -> list[Any]:
    """Polars turns the dates in a table of mixed types into numbers."""
    return list(value.dtypes) if is_polars_table(value) else []


def as_host_numbers(value: Any, name: str) -> NDArray[Any]:
    """`to_numpy`, in a type that JAX can hold without wrapping."""
    array = to_numpy(value)
    if array.dtype in (np.longdouble, np.clongdouble):
        array = array.astype(complex if array.dtype.kind == "c" else float)
    if not is_narrowed(array) or not array.size:
        return array
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind in "iu":
        fits = np.iinfo(narrow).min <= array.min() and array.max() <= np.iinfo(narrow).max
        return array if fits else array.astype(np.float32)
    with np.errstate(all="ignore"):
        rounded = array.astype(narrow)
        overflows = np.isinf(rounded).any() and (np.isinf(rounded) & np.isfinite(array)).any()
        # An entry may underflow beside larger ones, but not a whole column.
        sizes = np.fmax.reduce(np.abs(np.atleast_1d(array)), axis=max(array.ndim - 2, 0))
    if overflows or ((sizes > 0) & (sizes < np.finfo(narrow).tiny / np.finfo(narrow).eps)).any():
        warn(f"{name} has values beyond the range of float32. Rescale it, or {X64_ADVICE}.")
    return rounded


def is_eager() -> bool:
    """False inside a caller's `jit`, which traces even operations on concrete arrays."""
    return not isinstance(jax.device_put(np.float32(0)), jax.core.Tracer)


def to_device(array: NDArray[Any]) -> jax.Array:
    """A copy. Outside `jit`, `jnp.asarray` would compile a program for each new shape."""
    if not jax.sharding.get_abstract_mesh().empty or not is_eager():
        return jax.numpy.asarray(array)
    return _copied(array)


def _copied(array: NDArray[Any]) -> jax.Array:
    copy: jax.Array = jax.device_put(np.array(array, jax.dtypes.canonicalize_dtype(array.dtype)))
    return copy


def as_constant(array: NDArray[Any]) -> Any:
    """An array whose values stay known under `jit`."""
    if not jax.sharding.get_abstract_mesh().empty:
        return array
    with jax.ensure_compile_time_eval():
        return _copied(array)


def zeros_like(array: jax.Array) -> Any:
    """Without compiling a program to make them."""
    return (
        as_constant(np.zeros(array.shape, array.dtype))
        if not jax.typeof(array).weak_type
        else 0 * array
    )


def is_narrowed(array: NDArray[Any]) -> bool:
    return array.dtype.kind in "iufc" and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype


def warn(message: str) -> None:
    """A warning that points at the user's own line."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def known_numbers(value: Any) -> NDArray[Any] | None:
    """`to_numpy`, or None for a tracer, a distributed array, or what `as_array` will refuse."""
    if any(isinstance(leaf, jax.core.Tracer | jax.Ref) for leaf in jax.tree.leaves(value)):
        return None
    if not getattr(value, "is_fully_addressable", True):
        return None
    try:
        array = to_numpy(value)
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in "biufc" else None


def narrowed_numbers(value: Any) -> NDArray[Any] | None:
    """The numbers in `value`, if they are about to lose digits."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64 or holds_jax_arrays(value):
        return None
    array = known_numbers(value)
    if array is None or not array.size or not array.ndim:
        return None
    return array if is_narrowed(array) or array.dtype.kind in "iu" else None


def is_constant(low: NDArray[Any], high: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether a range is no more than the rounding errors of double precision."""
    return np.asarray(high - low <= 64 * np.finfo(float).eps * np.abs(high))


def rounding_errors(array: NDArray[Any]) -> NDArray[Any]:
    with np.errstate(all="ignore"):
        return np.asarray(
            np.abs(array - array.astype(np.complex64 if array.dtype.kind == "c" else np.float32))
        )


def warn_if_rounded_away(V: NDArray[Any], name: str, labels: Any = None) -> bool:
    """Warn if float32 cannot hold the variation within a column of V (..., n, k)."""
    low, high = (f.reduce(V.real, axis=-2).astype(float) for f in (np.fmin, np.fmax))
    with np.errstate(all="ignore"):
        allowed = tolerances.ROUNDED_AWAY * (high - low)
        lost = (np.abs(high) * np.finfo(np.float32).eps > allowed) & ~is_constant(low, high)
        if lost.any():
            errors = np.fmax.reduce(rounding_errors(V.real), axis=-2)
            lost &= (errors > allowed) & np.isfinite(errors)
    if lost.any():
        column = int(np.argwhere(lost)[0, -1])
        where = (
            name
            if V.shape[-1] == 1
            else f"Column {column if labels is None else labels[column]!r} of {name}"
        )
        warn(
            f"{where} varies too little beside its size for float32 to hold. Subtract its mean, "
            f"or {X64_ADVICE}."
        )
    return bool(lost.any())


def warn_if_nearly_dependent(X: NDArray[Any], name: str) -> None:
    """Warn if columns that are independent as given are too close for float32 to fit them."""
    sample = X.reshape(-1, *X.shape[-2:])[:8, :: max(X.shape[-2] // max(4096, 8 * X.shape[-1]), 1)]
    sample = np.where(np.isfinite(sample).all(axis=-1, keepdims=True), sample, 0)
    sizes = np.abs(sample).max(axis=-2, keepdims=True)
    values = np.linalg.svdvals(sample / np.where(sizes == 0, 1, sizes))
    low, high = tolerances.NEARLY_DEPENDENT
    if ((values > low * values[:, :1]) & (values < high * values[:, :1])).any():
        warn(
            f"The columns of {name} are too nearly dependent for float32 to fit them. "
            f"Centre them, use orthogonal polynomials, or {X64_ADVICE}."
        )
