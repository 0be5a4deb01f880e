"""P-values and intervals that allow for a family of contrasts, for `means.py`.

A family lies along the last axis. It has `count` contrasts that are not NaN, among `size` means.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, special, stats

ADJUSTMENTS = "holm", "tukey", "none"
# A quantile of the studentized range takes SciPy a tenth of a second, but is smooth in 1/df.
_MOST_QUANTILES = 12


def p_values(adjust: str, t: NDArray[Any], df: NDArray[Any], count: Any, size: Any) -> NDArray[Any]:
    p = np.asarray(2 * special.stdtr(df, -abs(t)))
    if adjust == "holm":
        order = np.argsort(p, axis=-1)
        steps = np.take_along_axis(p, order, -1) * (count - np.arange(p.shape[-1]))
        p = np.take_along_axis(np.maximum.accumulate(steps, -1), np.argsort(order, -1), -1)
    elif adjust == "tukey":
        # SciPy's tail has absolute errors, so a tiny one is left at Bonferroni's bound.
        most = p * size * (size - 1) / 2
        needed = (most > 1e-10) & (size > 2)
        arguments = (x[needed] for x in np.broadcast_arrays(abs(t) * 2**0.5, size, df))
        most[needed] = np.clip(stats.studentized_range.sf(*arguments), p[needed], most[needed])
        p = most
    return np.asarray(np.minimum(p, 1))


def critical(adjust: str, level: float, df: NDArray[Any], count: Any, size: Any) -> NDArray[Any]:
    """An interval's half width over the standard error. Holm's method has Bonferroni's."""
    tails = (1 - level) / (np.maximum(count, 1) if adjust == "holm" else 1)
    found, size = np.asarray(-special.stdtrit(df, tails / 2)), np.broadcast_to(size, df.shape)
    for means in np.unique(size[size > 2]) if adjust == "tukey" else ():
        theirs = (size == means) & np.isfinite(found)
        found[theirs] = _range_quantiles(level, means, df[theirs]) / 2**0.5
    return found


def _range_quantiles(level: float, size: float, df: NDArray[Any]) -> Any:
    distinct, places = np.unique(df, return_inverse=True)
    if len(distinct) <= _MOST_QUANTILES:
        return stats.studentized_range.ppf(level, size, distinct)[places]
    low, high = 1 / distinct[[-1, 0]]
    nodes = low + (high - low) * (1 + np.polynomial.chebyshev.chebpts1(_MOST_QUANTILES)) / 2
    logs = np.log(stats.studentized_range.ppf(level, size, 1 / nodes))
    return np.exp(interpolate.barycentric_interpolate(nodes, logs, 1 / df))
