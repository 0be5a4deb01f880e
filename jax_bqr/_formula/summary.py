"""The text of `FormulaFit.summary()`, laid out as lmer's is."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from jax_bqr._estimation import notes
from jax_bqr._formula import tables
from jax_bqr._formula.record import Record
from jax_bqr._regression.summary import Table, problems

_MOST_NAMED = 5


def summarize(fit: Record) -> Table:
    body = _one_response(fit) if fit.responses is None else _many_responses(fit)
    return Table("\n".join([*_heading(fit), *body]))


def _heading(fit: Record) -> Iterator[str]:
    design = fit.design
    if fit.estimated is not None:
        kind = "Linear mixed model" if design.random else "Generalized least squares"
        yield f"{kind}, fitted by {notes.METHODS[str(fit.estimated.method)]}"
    else:
        yield f"Linear model, fitted by {'weighted ' * fit.is_weighted}least squares"
    yield f"Formula: {fit.formula}"
    dropped = [f"{count} dropped for {reason}" for reason, count in fit.dropped.items() if count]
    yield f"Rows: {', '.join([f'{fit.rows.sum()} used', *dropped])}"
    if fit.variance_by is not None:
        yield f"Residual variances by: {fit.variance_by.name}"
    if design.random:
        groups = dict.fromkeys(f"{g.name} {g.codes.max() + 1}" for _, g in design.random)
        yield f"Groups: {', '.join(groups)}"


def _one_response(fit: Record) -> Iterator[str]:
    result, found = fit.estimated, tables.criteria(fit)
    name = "REML log-likelihood" if result and result.method == "reml" else "log-likelihood"
    yield f"AIC {found.aic:.2f}, BIC {found.bic:.2f}, {name} {found.loglik:.2f}"
    yield f"\nVariances:\n{_text(tables.variances(fit), index=False)}"
    if result is not None and isinstance(result.params, dict) and "ar" in result.params:
        yield ", ".join(
            f"{key} {np.round(np.asarray(v), 4)}"
            for key, v in result.params.items()
            if key in ("ar", "ma")
        )
    tests = ", with Satterthwaite's degrees of freedom" * (result is not None)
    yield f"\nCoefficients{tests}:\n{_text(tables.coefficients(fit).rename_axis(None))}\n"

    gls = jax.tree.map(np.asarray, fit.gls)
    yield from problems(gls, list(gls.names))
    if result is not None:
        yield from notes.flags(result)
        yield from notes.sign_changes(result.covariance)
    yield from _aliased(gls)


def _many_responses(fit: Record) -> Iterator[str]:
    names, gls = np.array(fit.responses, object), jax.tree.map(np.asarray, fit.gls)
    lost = fit.rows.sum() - fit.mask.sum(axis=1)
    yield f"Responses: {len(names)}"
    if lost.any():
        yield f"  {(lost > 0).sum()} drop up to {lost.max()} more rows for their own gaps"
    flags = {
        "failed": np.isnan(gls.coef).any(axis=1),
        "with aliased coefficients": ~gls.estimable.all(axis=1),
    }
    if fit.estimated is not None:
        converged = np.asarray(fit.estimated.converged)
        yield f"  {converged.sum()} converged, {np.asarray(fit.estimated.singular).sum()} singular"
        flags["did not converge"] = ~converged & ~flags["failed"]
        flags["not identified"] = converged & ~np.asarray(fit.estimated.identified)
    for what, which in flags.items():
        if which.any():
            some = ", ".join(map(str, names[which][:_MOST_NAMED]))
            yield f"  {which.sum()} {what}: {some}{', ...' * int(which.sum() > _MOST_NAMED)}"

    variances = tables.variances(fit).set_index(["group", "term"], append=True)["variance"]
    by_row = variances.groupby(level=[1, 2, 3], sort=False)
    yield f"\nVariances over the responses:\n{_text(_quartiles(by_row).droplevel(0))}"
    by_name = tables.coefficients(fit).groupby(level="coefficient", sort=False)
    table = _quartiles(by_name["estimate"]).assign(
        **{"p < 0.05": by_name["p"].agg(lambda p: (p < 0.05).sum())}
    )
    yield f"\nCoefficients over the responses:\n{_text(table.rename_axis(None))}"


def _aliased(gls: Any) -> Iterator[str]:
    if np.isfinite(gls.coef).all() and not gls.estimable.all():
        yield (
            "These coefficients are aliased, as by an empty cell of an interaction, so they have "
            f"no estimate: {', '.join(np.array(gls.names)[~gls.estimable])}."
        )


def _quartiles(grouped: Any) -> pd.DataFrame:
    shares = {"25%": 0.25, "median": 0.5, "75%": 0.75}
    return pd.DataFrame({name: grouped.quantile(share) for name, share in shares.items()})


def _text(table: pd.DataFrame, **options: Any) -> str:
    return str(table.to_string(float_format="{:.5g}".format, na_rep="", **options))
