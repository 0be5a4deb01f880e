"""`fit_formula` and `compare`."""

import collections
import dataclasses
import importlib
import sys
from typing import Any, Literal

import numpy as np

from jax_bqr._covariances.covariance import Covariance
from jax_bqr._formula.result import FormulaFit, run_fit
from jax_bqr._inputs import host
from jax_bqr._regression.result import GLSResult


def fit_formula(
    formula: str,
    table: Any,
    *,
    responses: Any = None,
    weights: Any = None,
    correlation: Covariance | None = None,
    method: Literal["reml", "ml"] = "reml",
    variance_by: str | None = None,
) -> FormulaFit:
    """Fit a linear or linear mixed model, written as in lme4, to a table.

    A formula can call functions, so it is code. Never take one from a stranger.

    Args:
        formula: Such as `"y ~ dose * sex + (time | subject)"`.
        table: A pandas or Polars table, or a dict of arrays, with n rows. Strings, categories and
            booleans are factors. Each variable is evaluated on all rows, and then a row where one
            is missing is dropped.
        responses: For a formula with no left side: m column names, an array (m, n), or a table
            with a row or a column for each. Each is fitted on its own, and drops only its own
            missing rows.
        weights: A column's name, or inverse variances (n,) or (m, n). A zero drops its row.
        correlation: A covariance for the residuals of all n rows, which is estimated. It may name
            columns, as in `AR1(0.0, times="week", groups="subject")`. Beside a random term it must
            be an `AR1`.
        method: `"reml"` or `"ml"`.
        variance_by: The name of a factor. Each of its levels gets its own residual variance.

    Returns:
        A `FormulaFit`. A search that did not converge gives a warning.

    Raises:
        ImportError: Without the extra `formula`.
        ValueError: For a column that is misspelt or cannot be used. The message names it.

    Examples:
        >>> table = {"y": [1.0, 3.0, 6.0, 8.0], "dose": ["high", "high", "low", "low"]}
        >>> print(bqr.fit_formula("y ~ dose", table).anova().round(3))
                 F  df_num  df_den      p
        term
        dose  12.5       1     2.0  0.072
    """
    if not isinstance(formula, str):
        raise TypeError(f'formula must be a string such as "y ~ x"; got {type(formula).__name__}.')
    if method not in ("reml", "ml"):
        raise ValueError(f'method must be "reml" or "ml"; got {method!r}.')
    if correlation is not None and not isinstance(correlation, Covariance):
        raise TypeError(
            "correlation must be a covariance such as AR1(0.0, groups=...); got "
            f"{type(correlation).__name__}."
        )
    if not isinstance(variance_by, str | None):
        raise TypeError(f"variance_by must be a column's name; got {type(variance_by).__name__}.")
    _require_extra()
    from jax_bqr._formula.confounding import is_confounded
    from jax_bqr._formula.correlations import to_estimate
    from jax_bqr._formula.model import read_model

    caller = sys._getframe(1)
    scope = collections.ChainMap(dict(caller.f_locals), caller.f_globals)
    model = read_model(formula, table, responses, weights, correlation, scope, variance_by)
    X, covariance = model.in_place(model.design.fixed.values), to_estimate(model)
    errors = model.weights, covariance, model.variance_by
    result = run_fit(X, model.y, *errors, method, model.design.fixed.names)
    if not isinstance(result, GLSResult) and is_confounded(model):
        result = dataclasses.replace(result, identified=host.zeros_like(result.identified))
    fit = FormulaFit(formula, method, result, X, model, covariance)
    converged = np.asarray(
        np.isfinite(result.coef).all(axis=-1) if isinstance(result, GLSResult) else result.converged
    )
    if not converged.all():
        which = f" for {(~converged).sum()} of {converged.size} responses" * converged.ndim
        host.warn(f"The fit failed or did not converge{which}. See summary().")
    elif variance_by is not None and not np.all(getattr(result, "identified", True)):
        host.warn(
            f"Not every variance is identified, as when a level of {variance_by!r} has too few "
            "rows. The tests that involve it then mean nothing. See summary()."
        )
    return fit


def compare(*fits: FormulaFit) -> Any:
    """Compare fits of the same response on the same rows, as lme4's `anova` does.

    Each is fitted again by maximum likelihood, since restricted likelihoods cannot be compared
    between different fixed terms.

    Args:
        *fits: Two or more results of `fit_formula`.

    Returns:
        A pandas table by formula, from the fewest parameters to the most, with the columns `aic`,
        `bic`, `loglik`, `chi2`, `df` and `p`. The last three test each fit against the one above
        it, and `p` is NaN unless that is a special case of it. A fit that did not converge has NaN.

    Raises:
        ValueError: If the fits differ in their rows or their responses.

    Examples:
        >>> table = {"y": [1.0, 3.0, 6.0, 8.0], "x": [0, 0, 1, 1]}
        >>> fits = [bqr.fit_formula(formula, table) for formula in ("y ~ 1", "y ~ x")]
        >>> print(bqr.compare(*fits).chi2.to_numpy())
        [  nan 7.924]
    """
    if len(fits) < 2 or not all(isinstance(fit, FormulaFit) for fit in fits):
        raise TypeError("Pass two or more results of fit_formula, as in compare(small, large).")
    first = fits[0]
    for fit in fits[1:]:
        same_table = fit.mask.shape == first.mask.shape
        if (same_table and (fit.mask != first.mask).any()) or fit.mask.sum() != first.mask.sum():
            raise ValueError(
                f"{first.formula!r} and {fit.formula!r} use different rows. Drop the rows with a "
                "missing value in either model's columns, and fit both again."
            )
        if (
            not np.array_equal(fit._observed[fit.mask], first._observed[first.mask])
            or fit.responses != first.responses
        ):
            raise ValueError(
                f"{first.formula!r} and {fit.formula!r} have different responses, or different "
                "rows, so their likelihoods cannot be compared."
            )
    from jax_bqr._formula import nesting, tables

    models = [
        nesting.Candidate(f.X, f.y, f._weights, f._start, f._rows, f._variance_by) for f in fits
    ]
    return tables.comparison(
        [fit._by_maximum_likelihood() for fit in fits],
        lambda small, large: nesting.is_special_case(models[small], models[large]),
    )


def _require_extra() -> None:
    try:
        for name in "pandas", "formulaic":
            importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            'fit_formula needs pandas and formulaic. Run pip install "jax-bqr[formula]", or in a '
            'checkout pip install ".[formula]".'
        ) from error
