"""The module names under which classes are pickled.

Public classes go by `jax_bqr`. The private ones inside a `GLSResult` or `GrowingQR` go by their
own modules, so moving one needs a line in `_MOVED`.
"""

import sys
from collections.abc import Iterable
from typing import Any

# Modules named in stored pickles, and where their classes are found.
_MOVED = {
    "jax_bqr._householder.growing": "jax_bqr._qr.growing",
    "jax_bqr._operators.autoregressive": "jax_bqr._covariances.autoregressive",
    "jax_bqr._operators.low_rank": "jax_bqr._covariances.low_rank",
}


def adopt(public: Iterable[Any]) -> None:
    """Call once the package is imported."""
    for value in public:
        if isinstance(value, type):
            value.__module__ = "jax_bqr"
    sys.modules.update({old: sys.modules[new] for old, new in _MOVED.items()})
