"""The names under which old pickles find today's classes.

Public classes are pickled as members of `jax_bqr`. The private ones inside a result or a
`GrowingQR` go by their own modules, so moving one needs a line in `_MOVED`.
"""

import importlib
import sys
from collections.abc import Iterable
from typing import Any

# Modules named in stored pickles, and those that hold their classes: "" for the package itself.
_MOVED = {
    "_eigen.pairs": "_eigen.eigsh",
    "_householder.growing": "",
    "_operators.autoregressive": "",
    "_operators.low_rank": "",
    "_least_squares.fit": "_regression.result",
    "_least_squares.inference": "_regression.inference",
    "_least_squares.summary": "_regression.summary",
}


def adopt(public: Iterable[Any]) -> None:
    """Call once the package is imported."""
    for value in public:
        if isinstance(value, type):
            value.__module__ = "jax_bqr"
    for old, new in _MOVED.items():
        sys.modules[f"jax_bqr.{old}"] = importlib.import_module(f"jax_bqr.{new}".rstrip("."))
