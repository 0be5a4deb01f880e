"""The printed table of one fit."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np


class Table(str):
    """A string that an interactive prompt shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


def summarize(fit: Any, names: Sequence[str] | None, level: float) -> Table:
    if isinstance(fit.coef, jax.core.Tracer):
        raise TypeError("summary() needs values. Return the fit from jit or vmap first.")
    if fit.coef.ndim != 1 or np.iscomplexobj(fit.coef):
        raise ValueError(
            "summary() describes one real fit. From a batch, pick one with "
            "jax.tree.map(lambda field: field[i], fit)."
        )
    k = fit.coef.size
    labels = list(map(str, (fit.names or [f"x{j}" for j in range(k)]) if names is None else names))
    if len(labels) != k:
        raise ValueError(f"names must have one entry per coefficient, {k}; got {len(labels)}.")
    with jax.debug_nans(False), np.errstate(all="ignore"):
        return Table("\n".join([*_heading(fit, labels), "", *_rows(fit, labels, level)]))


def _heading(fit: Any, labels: list[str]) -> Iterator[str]:
    rank, df, test_df = int(fit.rank), int(fit.df_resid), float(fit._sampling.df)
    yield f"Generalized least squares: {rank + df} rows, rank {rank}, {df} degrees of freedom"
    yield f"scale {fit.scale:.6g}, log-likelihood {fit.loglik:.6g}, REML {fit.reml_loglik:.6g}"
    tests = (
        "known scale, normal tests"
        if np.isinf(test_df)
        else f"t tests on {test_df:.0f} degrees of freedom"
    )
    yield f"cov_type {fit._sampling.cov_type}, {tests}"
    if np.isnan(fit.coef).any():
        yield "The fit failed: NaN in a kept row, or a singular or invalid noise model."
    elif np.isnan(fit.scale):
        yield (
            "The scale is not positive."
            if np.isinf(test_df)
            else "No degrees of freedom are left to estimate the scale."
        )
    elif np.isnan(fit.stderr).any():
        yield "This cov_type is undefined: a row has leverage one, or there is one cluster."
    elif np.isnan(fit.loglik):
        yield "The likelihood needs log det(precision): pass precision_logdet."
    if 0 < rank < fit.coef.size:
        aliased = [
            label for label, ok in zip(labels, np.asarray(fit.estimable), strict=True) if not ok
        ]
        yield "X is rank deficient: these are the coefficients of minimum norm."
        yield f"These are not estimable, so have no test: {', '.join(aliased)}."


def _rows(fit: Any, labels: list[str], level: float) -> list[str]:
    table = np.column_stack([fit.coef, fit.stderr, fit.tvalues, fit.pvalues, fit.conf_int(level)])
    t = "z" if np.isinf(fit._sampling.df) else "t"
    titles = ["coef", "std err", t, f"P>|{t}|", f"[{(1 - level) / 2:g}", f"{(1 + level) / 2:g}]"]
    width = max(map(len, labels), default=0)
    return [" " * width + "".join(f"{title:>13}" for title in titles)] + [
        f"{label:<{width}}" + "".join(f"{value:>13.6g}" for value in row)
        for label, row in zip(labels, table, strict=True)
    ]
