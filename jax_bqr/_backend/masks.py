"""Masks of a matrix's entries. A small one is a NumPy constant, which costs no kernel.

`_algebra/arrays.py` takes diagonals and triangles with them, and the algorithms their identities.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jax_bqr._backend import route


def _offsets(m: int, k: int) -> Any:
    arange: Any = np.arange if route.embeds_mask(m * k) else jnp.arange
    return arange(k, dtype=np.int32) - arange(m, dtype=np.int32)[:, None]


def diagonal(m: int, k: int) -> Any:
    return _offsets(m, k) == 0


def upper(m: int, k: int, *, offset: int = 0) -> Any:
    return _offsets(m, k) >= offset


def identity(k: int, dtype: Any) -> Any:
    return diagonal(k, k).astype(dtype)
