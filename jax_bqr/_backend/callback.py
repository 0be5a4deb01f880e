"""Calls NumPy code from a compiled program, for SciPy's operators and sparse factors."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jax_bqr._backend import cpu, sharding


def on_host(function: Callable[..., Any], kinds: Any, *args: Any) -> Any:
    """`jax.pure_callback`, for a function that keeps no view of its arguments.

    Under `vmap` it gets the whole batch, and a shared argument has an axis of length one.

    On the CPU the function works on XLA's own buffers, since the copies of `pure_callback` fail in
    two ways. They are made on XLA's threads, which `with jax.enable_x64()` does not reach, so they
    round float64 to float32. And before JAX 0.12, with one core or one device for each thread, a
    large copy waits forever behind the program that asked for it.
    """
    # Imported here, so that a change in this experimental module breaks only its users.
    from jax.experimental.buffer_callback import buffer_callback

    def copying(*args: Any) -> Any:
        return jax.pure_callback(function, kinds, *args, vmap_method="expand_dims")

    def in_place(_: Any, buffers: Any, *args: Any) -> None:
        results = function(*jax.tree.map(np.asarray, args))
        jax.tree.map(np.copyto, jax.tree.map(np.asarray, buffers), results)

    on_cpu = buffer_callback(in_place, kinds, vmap_method="expand_dims")
    # Results on no mesh would fail under a `vmap` whose batch is sharded.
    return sharding.on_mesh(cpu.tuned(on_cpu, copying, *args))
