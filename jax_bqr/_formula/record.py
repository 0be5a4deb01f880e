"""`Record`: all that the tables and the summary of a fit are built from."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jax_bqr._covariances.covariance import Covariance
from jax_bqr._estimation.notes import estimated_scale
from jax_bqr._estimation.result import CovarianceFit
from jax_bqr._regression.result import GLSResult


class VarianceBy(NamedTuple):
    """The factor whose levels have residual variances of their own. It is stored in pickles."""

    name: str
    levels: list[Any]
    codes: NDArray[np.int32]  # for each row of the table
    given: float  # the variance that a `correlation` came with, if it has one for all rows


class Record(NamedTuple):
    formula: str
    design: Any
    responses: list[Any] | None
    rows: NDArray[np.bool_]  # those of the design
    mask: NDArray[np.bool_]  # those of each response
    dropped: dict[str, int]
    is_weighted: bool
    variance_by: "VarianceBy | None"
    gls: GLSResult
    estimated: CovarianceFit | None  # which holds `gls`, if the model has a covariance
    tests: Any  # either of them: what has the standard errors and the tests to report
    df: Any  # of each coefficient
    scale: NDArray[Any]

    @property
    def batch(self) -> tuple[int, ...]:
        return self.mask.shape[:-1]

    @property
    def covariance(self) -> Covariance | None:
        return None if self.estimated is None else self.estimated.covariance

    @property
    def stderr(self) -> Any:
        return (self.tests if self.estimated is None else self.tests.fit).stderr


def record_of(result: CovarianceFit | GLSResult, design: Any, **about: Any) -> Record:
    if isinstance(result, GLSResult):
        df, scale = np.asarray(result.df_resid, float)[..., None], np.asarray(result.scale, float)
        return Record(
            design=design, gls=result, estimated=None, tests=result, df=df, scale=scale, **about
        )
    tests = _as_lme4_by_ml(result) if result.method == "ml" and design.random else result
    scale = np.asarray(estimated_scale(result), float)
    return Record(
        design=design,
        gls=result.fit,
        estimated=result,
        tests=tests,
        df=tests.df,
        scale=scale,
        **about,
    )


def _as_lme4_by_ml(result: CovarianceFit) -> CovarianceFit:
    """With the standard errors of lme4, whose ML scale divides by the rows."""
    fit = jax.tree.map(np.asarray, result.fit)
    shrinkage = np.sqrt(fit.df_resid / (fit.df_resid + fit.rank)).astype(fit.stderr.dtype)
    factor = fit._sampling.factor * shrinkage[..., None, None]
    sampling = dataclasses.replace(fit._sampling, factor=factor)
    fit = fit._replace(stderr=fit.stderr * shrinkage[..., None])._with_extra(sampling)
    return dataclasses.replace(result, fit=fit)
