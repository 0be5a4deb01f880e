"""The printed table of one fit.

The summaries of `gls`, `fit_covariance` and `fit_formula` are built on it.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jax_bqr._covariances.causes import ADVICE, Cause
from jax_bqr._regression.inference import EXACT


class Table(str):
    """A string that an interactive prompt shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


def summarize(fit: Any, names: Sequence[str] | None, level: float, estimated: Any = None) -> Table:
    """`estimated` is the `CovarianceFit` that holds `fit`, if there is one."""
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
    fit, estimated = jax.tree.map(np.asarray, (fit, estimated))
    with jax.debug_nans(False), np.errstate(all="ignore"):
        notes = () if estimated is None else estimated._notes()
        heading = _heading(fit, labels, estimated is not None)
        return Table("\n".join([*heading, *notes, "", *_rows(fit, labels, level, estimated)]))


def _heading(fit: Any, labels: list[str], is_estimated: bool) -> Iterator[str]:
    rank, df, test_df = int(fit.rank), int(fit.df_resid), float(fit._sampling.df)
    yield f"Generalized least squares: {rank + df} rows, rank {rank}, {df} degrees of freedom"
    yield f"scale {fit.scale:.6g}, log-likelihood {fit.loglik:.6g}, REML {fit.reml_loglik:.6g}"
    tests = (
        "known scale, normal tests"
        if np.isinf(test_df)
        else f"t tests on {test_df:.0f} degrees of freedom"
    )
    tests = "t tests on Satterthwaite's degrees of freedom" if is_estimated else tests
    yield f"cov_type {fit._sampling.cov_type}, {tests}"
    yield from problems(fit, labels)
    if 0 < rank < fit.coef.size:
        aliased = np.array(labels)[~fit.estimable]
        yield "X is rank deficient: these are the coefficients of minimum norm."
        yield f"These are not estimable, so have no test: {', '.join(aliased)}."


def problems(fit: Any, labels: list[str]) -> Iterator[str]:
    """Why anything in a concrete fit is NaN."""
    if np.isnan(fit.coef).any():
        yield f"The fit failed: {failure(fit._sampling.cause)}"
    elif np.isnan(fit.scale):
        yield (
            "The scale is not positive."
            if np.isinf(fit._sampling.df)
            else "No degrees of freedom are left to estimate the scale."
        )
    elif np.isnan(fit.stderr).any():
        yield "This cov_type is undefined: one cluster, or a row with leverage one or no label."
    elif np.isnan(fit.loglik):
        yield "The likelihood needs log det(precision): pass precision_logdet, if it is finite."
    if np.isfinite(fit.stderr).all():
        yield from _undecided(fit, labels)


def failure(cause: Any) -> str:
    unknown = "a kept row has NaN or no label, or Σ is singular or invalid."
    return unknown if cause is None else ADVICE.get(Cause(int(cause)), unknown)


def _undecided(fit: Any, labels: list[str]) -> Iterator[str]:
    lost = np.asarray(fit.estimable & ~fit._testable)
    if lost.any() and fit._sampling.noise.min() >= EXACT / 2:
        yield "X fits y exactly, as it does a constant y. Rounding errors would decide every test."
    elif lost.any():
        yield (
            "These have no test, since their robust variance is only rounding errors, as with a "
            f"dummy for each cluster: {', '.join(np.array(labels)[lost])}."
        )


def _rows(fit: Any, labels: list[str], level: float, estimated: Any) -> list[str]:
    tests = estimated or fit
    table = np.column_stack(
        [fit.coef, fit.stderr, fit.tvalues, tests.pvalues, tests.conf_int(level)]
    )
    t = "z" if np.isinf(fit._sampling.df) and not estimated else "t"
    titles = ["coef", "std err", t, f"P>|{t}|", f"[{(1 - level) / 2:g}", f"{(1 + level) / 2:g}]"]
    if estimated:
        table, titles = np.insert(table, 2, estimated.df, axis=1), [*titles[:2], "df", *titles[2:]]
    width = max(map(len, labels), default=0)
    return [" " * width + "".join(f"{title:>13}" for title in titles)] + [
        f"{label:<{width}}" + "".join(f"{value:>13.6g}" for value in row)
        for label, row in zip(labels, table, strict=True)
    ]
