"""Calls NumPy code from a compiled program, for SciPy's operators and sparse factors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

from jax_bqr._backend import cpu, sharding


def on_host(function: Callable[..., Any], kinds: Any, *args: Any, like: Any = ()) -> Any:
    """`jax.pure_callback`, for a function that keeps no view of its arguments.

    One device calls it for all that share its arguments' mesh. Under `vmap` it gets the whole
    batch, and a shared argument has an axis of length one. Inside `shard_map` the results differ
    between the devices on which `like` does.
    """

    @custom_vmap
    def call(*args: Any) -> Any:
        on_cpu, elsewhere = (functools.partial(way, function, kinds) for way in (_on_cpu, _copying))
        return cpu.tuned(on_cpu, elsewhere, *args)

    @call.def_vmap
    def _(size: int, batched: Any, *args: Any) -> Any:
        args = jax.tree.map(lambda x, own: x if own else x[None], args, tuple(batched))
        stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), kinds)
        return on_host(function, stacked, *args), jax.tree.map(lambda _: True, kinds)

    return jax.tree.map(lambda result: sharding.vary_with(result, like), call(*args))


def _on_cpu(function: Callable[..., Any], kinds: Any, *args: Any) -> Any:
    """Works on XLA's own buffers, though every device then calls back.

    `pure_callback` is pinned to one. But before JAX 0.12, with one core or one device for each
    thread, its copy of a large array waits forever behind the program that asked for it.
    """
    mesh = sharding.shared_mesh(args)
    if mesh is None:
        return _in_place(function, kinds, np.int32(0), *args)
    axes = tuple(axis for axis in mesh.axis_names if axis not in mesh.manual_axes)

    def from_first_device(*args: Any) -> Any:
        results = _in_place(function, kinds, lax.axis_index(axes), *args)
        return jax.tree.map(lambda x: lax.psum(x, axes).astype(x.dtype), results)

    whole: dict[str, Any] = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
    options: dict[str, Any] = {"mesh": mesh, "axis_names": frozenset(axes), "check_vma": False}
    try:
        return jax.shard_map(from_first_device, **whole, **options)(*args)
    except ValueError:  # refused for an Explicit axis that `vmap` is splitting
        return _in_place(function, kinds, np.int32(0), *args)


def _in_place(function: Callable[..., Any], kinds: Any, device: Any, *args: Any) -> Any:
    """The function's results where `device` is zero, and zeros elsewhere."""
    # Imported here, so that a change in this experimental module breaks only its users.
    from jax.experimental.buffer_callback import buffer_callback

    def fill(_: Any, buffers: Any, device: Any, *args: Any) -> None:
        if np.asarray(device):
            results = jax.tree.map(lambda kind: np.zeros((), kind.dtype), kinds)
        else:
            results = function(*jax.tree.map(np.asarray, args))
        jax.tree.map(np.copyto, jax.tree.map(np.asarray, buffers), results)

    return buffer_callback(fill, kinds)(device, *args)


def _copying(function: Callable[..., Any], kinds: Any, *args: Any) -> Any:
    """Passes numbers of 64 bits as pairs of 32.

    `pure_callback` copies on XLA's threads, which `with jax.enable_x64()` does not reach, so it
    would round them.
    """
    dtypes = jax.tree.map(jnp.result_type, args)

    def on_words(*words: Any) -> Any:
        results = function(*jax.tree.map(_host_numbers, words, dtypes))
        return jax.tree.map(lambda x, kind: _host_words(np.asarray(x, kind.dtype)), results, kinds)

    word_kinds = jax.eval_shape(functools.partial(jax.tree.map, _words), kinds)
    words = jax.pure_callback(on_words, word_kinds, *jax.tree.map(_words, args))
    return jax.tree.map(lambda x, kind: _numbers(x, kind.dtype), words, kinds)


def _is_wide(dtype: Any) -> bool:
    return bool(np.zeros((), dtype).real.itemsize == 8)


def _words(x: Array) -> Array:
    if not _is_wide(x.dtype):
        return x
    parts = jnp.stack([x.real, x.imag], -1) if jnp.iscomplexobj(x) else x[..., None]
    return lax.collapse(lax.bitcast_convert_type(parts, np.uint32), -2)


def _numbers(words: Array, dtype: Any) -> Array:
    if not _is_wide(dtype):
        return words
    pairs = words.reshape(*words.shape[:-1], words.shape[-1] // 2, 2)
    parts = lax.bitcast_convert_type(pairs, np.zeros((), dtype).real.dtype)
    return lax.complex(parts[..., 0], parts[..., 1]) if dtype.kind == "c" else parts[..., 0]


def _host_words(x: Any) -> Any:
    return np.ascontiguousarray(x[..., None]).view(np.uint32) if _is_wide(x.dtype) else x


def _host_numbers(words: Any, dtype: Any) -> Any:
    return np.ascontiguousarray(words).view(dtype)[..., 0] if _is_wide(dtype) else np.asarray(words)
