"""The result of `fit_formula`. Its methods import what needs pandas when they are called."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from jax_bqr._covariances.covariance import Covariance
from jax_bqr._covariances.groups import Groups
from jax_bqr._estimation.covariance_fit import fit_each
from jax_bqr._estimation.result import CovarianceFit
from jax_bqr._formula.record import Record, VarianceBy, record_of
from jax_bqr._inputs.checks import as_flag
from jax_bqr._regression.gls import padded_gls
from jax_bqr._regression.result import GLSResult


class _Labelled(np.ndarray[Any, Any]):
    """An array with column names, which results and warnings then use."""

    columns: list[str]


def run_fit(
    X: NDArray[Any],
    y: NDArray[Any],
    weights: NDArray[Any] | None,
    covariance: Covariance | None,
    variance_by: VarianceBy | None,
    method: Any,
    names: list[str],
) -> CovarianceFit | GLSResult:
    mask: Any = ~np.isnan(y)
    # Responses that drop the same rows then share their factorizations.
    mask = mask[0] if mask.ndim == 2 and (mask == mask[0]).all() else mask
    mask, labelled = None if mask.all() else mask, X.view(_Labelled)
    labelled.columns = names
    if covariance is None and variance_by is None:
        return padded_gls(labelled, y, weights, mask)
    is_serial = getattr(covariance, "_serial", None) is not None
    # Weights that all responses share are in the covariance already.
    own = weights if covariance is None or np.ndim(weights) > 1 else None  # type: ignore[arg-type]
    levels = variance_by and Groups(variance_by.codes, len(variance_by.levels))  # type: ignore[arg-type]
    return fit_each(
        labelled,
        y,
        covariance,
        None,
        method,
        mask,
        None,
        is_serial,
        own,
        levels or None,
        padded=True,
    )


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

    _variance_by: VarianceBy | None = None  # which a stored fit may lack

    def __init__(
        self, formula: str, method: str, result: Any, X: NDArray[Any], model: Any, start: Any
    ):
        self.formula, self.method, self.responses = formula, method, model.responses
        self.result: CovarianceFit | GLSResult = result
        self.X, self.y, self.mask = X, model.y, ~np.isnan(model.observed)
        self._rows, self._weights, self._dropped = model.design.rows, model.weights, model.dropped
        self._start, self._design, self._observed = start, model.design, model.observed
        self._variance_by = model.variance_by

    def coefficients(self, level: float = 0.95) -> Any:
        """By coefficient: `estimate`, `stderr`, `df`, `t`, `p`, `lower` and `upper`.

        A coefficient that is aliased with others, as by an empty cell, has NaN throughout.
        """
        return _tables().coefficients(self._record, level)

    def anova(self) -> Any:
        """Type III tests, by term: `F`, `df_num`, `df_den` and `p`."""
        return _tables().anova(self._record)

    def means(
        self,
        factors: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> Any:
        """Estimated marginal means, by level: `estimate`, `stderr`, `df`, `lower` and `upper`.

        Other factors are averaged with equal weights, and numbers are held at their means. A mean
        that an empty cell makes inestimable is NaN.

        Args:
            factors: One or more columns of the fixed terms. One of numbers needs `at`.
            by: More of them, which come first in the index.
            at: For any column, the values or levels to use in place of its own.
            level: That of the intervals, which are not adjusted.
        """
        from jax_bqr._formula.means import means

        return means(self._record, factors, by, at, level)

    def contrasts(
        self,
        factor: str,
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        reference: Any = None,
        adjust: Literal["holm", "tukey", "none"] = "holm",
        level: float = 0.95,
    ) -> Any:
        """Differences of `means`, named "later - earlier", with the columns of `coefficients`.

        Args:
            factor: The column whose levels are compared.
            by: Columns within each of whose levels the contrasts are a family.
            at: As in `means`.
            reference: The level to compare each other with. By default all pairs are compared.
            adjust: How p-values and intervals allow for the family. Holm's intervals are
                Bonferroni's.
            level: That of the intervals.
        """
        from jax_bqr._formula.means import contrasts

        return contrasts(self._record, factor, by, at, reference, adjust, level)

    def residuals(self, random: bool = True) -> NDArray[Any]:
        """The response less `predict` with the same `random`: like y, and NaN on dropped rows."""
        return _tables().residuals(self._record, as_flag(random, "random"))  # type: ignore[no-any-return]

    def variances(self) -> Any:
        """A row for each variance: `group`, `term`, `variance`, `sd` and `correlation`.

        The correlation is that with the first effect of the same random term. Those with its
        second and later effects follow as `correlation_2` and so on, if there are any. In the row
        of the residuals it is the estimated `rho`. With `variance_by` each level has such a row.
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
        return record_of(result, self._design, variance_by=self._variance_by, **about)

    def _by_maximum_likelihood(self) -> Record:
        if self.method == "ml" or isinstance(self.result, GLSResult):
            return self._record
        names = list(self._record.gls.names)
        errors = self._weights, self._start, self._variance_by
        return self._record_of(run_fit(self.X, self.y, *errors, "ml", names))


def _tables() -> Any:
    from jax_bqr._formula import tables

    return tables
