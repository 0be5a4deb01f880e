"""Converts the arguments of public functions, and refuses wrong shapes, types and options."""

import operator
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jax_bqr._inputs import host


class _HasArray(Protocol):
    def __array__(self) -> Any: ...


# Arrays, nested lists and pandas objects.
Data: TypeAlias = ArrayLike | Sequence[Any] | _HasArray


def as_array(value: Any, name: str) -> Array:
    """A JAX array from a JAX or NumPy array, a nested list or a pandas object."""
    if isinstance(value, jax.Ref):
        raise TypeError(f"{name} is a jax.Ref. Pass its value, {name}[...].")
    try:
        # Python scalars stay weakly typed, and a list may hold tracers.
        as_is = isinstance(value, Array | float | complex) or host.holds_jax_arrays(value)
        array = jnp.asarray(value) if as_is else host.to_device(host.as_host_numbers(value, name))
        array = jnp.asarray(value) if type(value) is int and array.dtype.kind == "i" else array
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a dense array of numbers; got {type(value).__name__} ({error})"
        ) from None
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be a dense array of numbers; got dtype {array.dtype}.")
    return array


def require_known_sizes(shape: tuple[int, ...], name: str) -> None:
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise ValueError(
            f"{name} has the symbolic size {shape}. Only batch axes may be symbolic in "
            "jax.export: export one function for each number of rows and columns."
        )


def as_matrices(value: Any, name: str, check_rounding: bool = True) -> Array:
    array = as_array(value, name)
    if array.ndim < 2:
        raise ValueError(
            f"{name} must have shape (..., n, k); got {array.shape}. "
            f"For a single column pass {name}[:, None]."
        )
    require_known_sizes(array.shape[-2:], name)
    if check_rounding and (numbers := host.narrowed_numbers(value)) is not None:
        host.warn_if_rounded_away(numbers, name, getattr(value, "columns", None))
    return array


def as_count(value: Any, name: str, least: int = 0) -> int:
    require_known_sizes((value,), name)
    try:
        if isinstance(value, bool):
            raise TypeError
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer (static under jit); got {value!r}."
        ) from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}; got {count}.")
    return count


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False (static under jit); got {value!r}.")
    return bool(value)


def as_scalar(value: Any, name: str) -> Array:
    array = as_array(value, name)
    if array.ndim or jnp.iscomplexobj(array):
        raise ValueError(
            f"{name} must be a real scalar; got {array.dtype} of shape {array.shape}. "
            "Use jax.vmap for a batch of values."
        )
    return array


def as_tolerance(value: Any, name: str) -> Array | None:
    if value is None:
        return None
    if isinstance(value, int | float | np.number) and not value >= 0:
        raise ValueError(f"{name} must be non-negative, or None for the default; got {value}.")
    return as_scalar(value, name)


def working_dtype(*dtypes: DTypeLike) -> np.dtype[Any]:
    """The common floating type, of single precision at least."""
    floating = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    widened = [np.float32 if jnp.finfo(dtype).bits < 32 else dtype for dtype in floating]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.result_type(*widened or [float])))
