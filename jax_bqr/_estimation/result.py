"""The result of `fit_covariance`."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jax_bqr._algebra.arrays import nan_unless
from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._backend.precision import full_precision
from jax_bqr._estimation import satterthwaite
from jax_bqr._estimation.satterthwaite import Uncertainty
from jax_bqr._inputs.checks import Data
from jax_bqr._operators.program import compiled
from jax_bqr._regression.distributions import f_tail
from jax_bqr._regression.inference import Combinations, HypothesisTest, Sampling
from jax_bqr._regression.result import GLSResult
from jax_bqr._regression.summary import summarize


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CovarianceFit:
    """The result of `fit_covariance`. A batch adds leading axes to every array.

    Its tests allow for the errors in the estimate, by Satterthwaite's method. Those of `fit`
    treat the covariance as known.

    Attributes:
        fit: The `GLSResult` at the estimate.
        covariance: The covariance at the estimate.
        params: The estimate: `rho`, `between`, or a pytree of those or like `start`.
        converged: Whether it is a local maximum, which may be on the boundary.
        iterations: The number of steps tried.
        effects: The predicted random effects of each row, or None if the model has none.
        identified: False if the data cannot tell some parameter.
        singular: True if an estimated variance is zero, or a correlation ±1.
    """

    fit: GLSResult
    covariance: Any
    params: Any
    converged: Array
    iterations: Array
    effects: Any = None
    identified: Any = None
    singular: Any = None
    _uncertainty: Uncertainty | None = dataclasses.field(default=None, repr=False)

    @property
    @full_precision
    def df(self) -> Array:
        """Shape (k,). Each coefficient's degrees of freedom."""
        coef = self.fit._real_coef()
        df = self._df(satterthwaite.of_each_row, np.eye(coef.shape[-1], dtype=coef.dtype))
        return nan_unless(self.fit.estimable, self.fit._df(None)[..., None] if df is None else df)

    @property
    @full_precision
    def pvalues(self) -> Array:
        """Shape (k,). Two-sided, for each coefficient being zero."""
        tails: Array = f_tail(self.fit.tvalues**2, 1, self.df)
        return tails

    @full_precision
    def conf_int(self, level: ArrayLike = 0.95) -> Array:
        """Shape (k, 2): each coefficient's lower and upper limit."""
        return self.fit._intervals(level, self.df)

    @full_precision
    def test(self, C: Data, value: Data = 0) -> HypothesisTest:
        """`GLSResult.test`, on the degrees of freedom of this contrast."""
        is_valid = not jnp.iscomplexobj(self.fit.coef) and np.ndim(C) <= 2 and np.size(C)
        df = self._df(satterthwaite.of_all_rows, C) if is_valid else None
        return self.fit.test(C, value, df=df)

    def summary(self, *, names: Sequence[str] | None = None, level: float = 0.95) -> str:
        """The estimate and the coefficient table of one real fit."""
        return summarize(self.fit, names, level, self)

    def _df(self, method: Callable[..., Array], C: Any) -> Array | None:
        """None for a result that was stored without the estimate's errors."""
        if self._uncertainty is None:
            return None
        parts = self.fit._sampling, self.fit._combinations(C, "C")[0], self._uncertainty
        return _for_each_fit(method, *lax.stop_gradient(parts))

    def _notes(self) -> Iterator[str]:
        for path, value in jax.tree.leaves_with_path(self.params):
            text = np.array2string(np.asarray(value), precision=6).replace("\n", "")
            yield f"params{jax.tree_util.keystr(path)} = {text}"
        if not self.converged:
            yield "The search did not converge."
        elif self.identified is not None:
            yield (
                "The parameters are identified."
                if self.identified
                else "The parameters are not identified: other values fit the data as well."
            )
            if self.singular:
                yield "The estimate is singular: a variance is zero, or a correlation is ±1."


@compiled(0)
def _for_each_fit(
    method: Callable[..., Array], sampling: Sampling, C: Combinations, uncertainty: Uncertainty
) -> Array:
    batch = sampling.x.shape[:-1]
    C = C._replace(rows=C.rows.real)
    return over_leading_axes(method, [batch, C.rows.shape[:-2], batch], sampling, C, uncertainty)
