"""Which terms of random effects are nested, found from their labels on the host.

`VarianceComponents` finds the layout once, and `factor.py` follows it.
"""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

# The dense matrices of one size that a likelihood and its gradient hold at once.
_DENSE_COPIES = 10


class Layout(NamedTuple):
    """Terms go by their position. It is static under `jit`, and is stored in pickles."""

    nested: tuple[int, ...]  # each lies within the next
    crossed: tuple[int, ...] = ()  # all the others
    pairs: int | None = None  # of rows that share an innermost group, if there are crossed terms


def find_layout(
    labels: Sequence[NDArray[Any] | None], counts: Sequence[int], widths: Sequence[int]
) -> Layout:
    """The chain of nested terms with the most effects. Labels are codes, or None if traced."""
    chains: list[tuple[int, ...]] = []
    for term in sorted(range(len(counts)), key=lambda i: (-counts[i], -widths[i])):
        inside = [chain for chain in chains if _lies_within(labels[chain[-1]], labels[term])]
        inside.sort(key=lambda chain: -sum(counts[i] * widths[i] for i in chain))
        chains.append((*(inside[0] if inside else ()), term))
    nested = max(chains, key=lambda chain: sum(counts[i] * widths[i] for i in chain))
    crossed, inner = tuple(i for i in range(len(counts)) if i not in nested), labels[nested[0]]
    if not crossed or inner is None:
        return Layout(nested, crossed)
    sizes = np.bincount(inner[inner >= 0])
    return Layout(nested, crossed, int((sizes * (sizes - 1) // 2).sum()))


def _lies_within(inner: NDArray[Any] | None, outer: NDArray[Any] | None) -> bool:
    if inner is None or outer is None or inner.shape != outer.shape:
        return False
    both = (inner >= 0) & (outer >= 0)
    parents = np.zeros(inner.max(initial=0) + 1, outer.dtype)
    parents[inner[both]] = outer[both]
    return bool((parents[inner[both]] == outer[both]).all())


def dense_numbers(nested: Sequence[int], crossed: int) -> int:
    """The workspace of so many crossed effects, beside nested terms that have dense tables."""
    return _DENSE_COPIES * crossed**2 + 4 * crossed * sum(nested)


def require_memory(numbers: int, crossed: int, dtype: Any) -> None:
    needed, available = numbers * np.dtype(dtype).itemsize, device_memory()
    if needed > available:
        raise ValueError(
            f"The terms that are not nested in the largest have {crossed:,} effects. Their dense "
            f"factor needs about {needed / 1e9:,.0f} GB, and this device has {available / 1e9:.0f} "
            "GB. Drop or coarsen a crossed term. If terms should be nested, check that no inner "
            "label appears in two outer groups."
        )


def device_memory() -> float:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return float(limit or 64e9)
