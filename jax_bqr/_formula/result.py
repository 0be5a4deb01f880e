"""The result of `fit_formula`. Its methods import what needs pandas when they are called."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jax_bqr._covariances.covariance import Covariance
from jax_bqr._estimation.covariance_fit import fit_each
from jax_bqr._estimation.result import CovarianceFit
from jax_bqr._formula.record import Record, record_of
from jax_bqr._inputs.checks import as_flag
from jax_bqr._regression.gls import gls
from jax_bqr._regression.result import GLSResult


class _Labelled(np.ndarray[Any, Any]):
    """An array with column names, which results and warnings then use."""

    columns: list[str]


def run_fit(
    X: NDArray[Any],
    y: NDArray[Any],
    weights: NDArray[Any] | None,
    covariance: Covariance | None,
    method: Any,
    names: list[str],
) -> CovarianceFit | GLSResult:
    mask: Any = ~np.isnan(y)
    # Responses that drop the same rows then share their factorizations.
    mask = mask[0] if mask.ndim == 2 and (mask == mask[0]).all() else mask
    mask, labelled = None if mask.all() else mask, X.view(_Labelled)
    labelled.columns = names
    if covariance is None:
        return gls(labelled, y, weights=weights, mask=mask)
    is_serial = getattr(covariance, "_serial", None) is not None
    # Weights that all responses share are in the covariance already.
    own = weights if weights is not None and weights.ndim > 1 else None
    return fit_each(labelled, y, covariance, None, method, mask, None, is_serial, own)


class FormulaFit:
    """The result of `fit_formula`. With `responses`, each table's index begins with the response.

    Attributes:
        formula: As it was given.
        method: `"reml"` or `"ml"`.
        responses: Their names or numbers, or None for a formula with a left side.
        result: The `CovarianceFit`, or with nothing to estimate the `GLSResult`.
        X: Shape (n, k), with a row for each row of the table. A dropped row repeats another.
        y: Shape (n,) or (m, n): the response less any offset, with NaN on the dropped rows.
        mask: Like y, and True on the rows that are used.
    """

    def __init__(
        self, formula: str, method: str, result: Any, X: NDArray[Any], model: Any, start: Any
    ):
        self.formula, self.method, self.responses = formula, method, model.responses
        self.result: CovarianceFit | GLSResult = result
        self.X, self.y, self.mask = X, model.y, ~np.isnan(model.observed)
        self._rows, self._weights, self._dropped = model.design.rows, model.weights, model.dropped
        self._start, self._design, self._observed = start, model.design, model.observed

    def coefficients(self, level: float = 0.95) -> Any:
        """By coefficient: `estimate`, `stderr`, `df`, `t`, `p`, `lower` and `upper`.

        A coefficient that is aliased with others, as by an empty cell, has NaN throughout.
        """
        return _tables().coefficients(self._record, level)

    def anova(self) -> Any:
        """Type III tests, by term: `F`, `df_num`, `df_den` and `p`."""
        return _tables().anova(self._record)

    def variances(self) -> Any:
        """A row for each variance: `group`, `term`, `variance`, `sd` and `correlation`.

        The correlation is that with the first effect of the same random term. Those with its
        second and later effects follow as `correlation_2` and so on, if there are any. In the row
        of the residuals it is the estimated `rho`.
        """
        return _tables().variances(self._record)

    def random_effects(self) -> dict[str, Any]:
        """For each grouping, the predicted effects by level, with a column for each term."""
        return _tables().random_effects(self._record)  # type: ignore[no-any-return]

    def predict(self, new_table: Any, random: bool = True) -> NDArray[Any]:
        """The mean of the left side for each new row: shape (rows,), or (m, rows).

        Args:
            new_table: A table with the columns of the right side. A missing value gives NaN.
            random: Add the random effects. A group that was not seen has none.

        Raises:
            ValueError: For a level of a fixed factor that the fit has not seen, and for a term
                whose value depends on the other rows, such as a lag.
        """
        return _tables().prediction(self._record, new_table, as_flag(random, "random"))  # type: ignore[no-any-return]

    def summary(self) -> str:
        """The fit in words and tables. For many responses it gives counts and ranges."""
        from jax_bqr._formula.summary import summarize

        return summarize(self._record)

    def __repr__(self) -> str:
        count = "" if self.responses is None else f", {len(self.responses)} responses"
        return f"FormulaFit({self.formula!r}, {self._rows.sum()} rows{count})"

    def __getstate__(self) -> dict[str, Any]:
        derived = {"_record", "_design"} if "_stored_design" in vars(self) else {"_record"}
        return {name: value for name, value in vars(self).items() if name not in derived}

    # A fit of format 4 lacks these two.

    @cached_property
    def _design(self) -> Any:
        from jax_bqr._formula.version_4.design import StoredDesign

        return StoredDesign(vars(self)["_stored_design"])

    @cached_property
    def _observed(self) -> Any:
        return self.y

    @cached_property
    def _record(self) -> Record:
        return self._record_of(self.result)

    def _record_of(self, result: CovarianceFit | GLSResult) -> Record:
        about = {"formula": self.formula, "responses": self.responses, "dropped": self._dropped}
        about |= {"rows": self._rows, "mask": self.mask, "is_weighted": self._weights is not None}
        return record_of(result, self._design, **about)

    def _by_maximum_likelihood(self) -> Record:
        if self.method == "ml" or self._start is None:
            return self._record
        names = list(self._record.gls.names)
        return self._record_of(run_fit(self.X, self.y, self._weights, self._start, "ml", names))


def _tables() -> Any:
    from jax_bqr._formula import tables

    return tables
