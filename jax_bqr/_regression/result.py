"""The result of `gls`."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jax_bqr._algebra.arrays import array_namespace, nan_unless, nonzero
from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._backend.precision import full_precision
from jax_bqr._inputs import host
from jax_bqr._inputs.checks import Data, as_array, as_scalar
from jax_bqr._inputs.labels import column_labels
from jax_bqr._inputs.results import WithExtra, host_shortcut, short_repr
from jax_bqr._least_squares.origin import about_origin
from jax_bqr._operators.compiled import compiled
from jax_bqr._regression import inference
from jax_bqr._regression.distributions import f_tail, log_f_tail, t_critical
from jax_bqr._regression.inference import Combinations, HypothesisTest, Prediction, Sampling
from jax_bqr._regression.summary import Table as Table  # named in stored pickles
from jax_bqr._regression.summary import summarize


@jax.tree_util.register_static
class Names(tuple[str, ...]):
    """Column names, which pass through JAX's transforms untouched."""


class _Fields(NamedTuple):
    coef: Array
    stderr: Array
    cov: Array
    residuals: Array
    scale: Array
    rank: Array
    df_resid: Array
    loglik: Array
    reml_loglik: Array
    names: Names


class GLSResult(WithExtra, _Fields):  # type: ignore[misc]
    """A fit of y = X·coef + e, with cov(e) = scale · Σ. A batch adds leading axes.

    Tests use Student's t with `df_resid` degrees of freedom, or with clusters one fewer than
    there are of those. With a known scale they are normal.

    Attributes:
        coef: Shape (k,). The minimum-norm coefficients if X is rank deficient.
        stderr: Shape (k,). The square roots of the diagonal of `cov`.
        cov: Shape (k, k). scale · (XᴴΣ⁻¹X)⁺, or the robust estimate that `cov_type` names.
        residuals: Shape (n,). y − X·coef, and zero on dropped rows.
        scale: eᴴΣ⁻¹e / df_resid, unless it was given.
        rank: The rank of X on the kept rows.
        df_resid: The number of kept rows, less the rank.
        loglik: The Gaussian log-likelihood, maximised over coef and any unknown scale.
        reml_loglik: The restricted log-likelihood, as R's nlme defines it.
        names: The column names, if X was a data frame.
    """

    _extra = "_stored_sampling"
    _stored_sampling: Sampling | None = None

    def _replace(self, **fields: Any) -> Self:
        changed = super()._replace(**fields)
        return (
            changed._with_extra(None)
            if fields.keys() & {"coef", "stderr", "cov", "df_resid"}
            else changed
        )

    @property
    @full_precision
    def _sampling(self) -> Sampling:
        """A result made of its fields alone does not know its null space, so assumes the worst."""
        if self._stored_sampling is not None:
            return self._stored_sampling
        k, sizes = self.coef.shape[-1], nonzero(self.stderr)[..., None]
        identity, full = np.eye(k, dtype=self.cov.dtype), jnp.asarray(self.rank == k)[..., None]
        null, estimable = ~full[..., None] * identity, jnp.broadcast_to(full, self.coef.shape)
        df, core = jnp.asarray(self.df_resid, sizes.dtype), self.cov / sizes / sizes.mT
        return Sampling(self.coef, sizes * identity, core, null, None, estimable, df, "nonrobust")

    @property
    def estimable(self) -> Array:
        """Shape (k,). False where a column is aliased with others, so that its tests are NaN."""
        return self._sampling.estimable

    @property
    def _testable(self) -> Array:
        noise, resolved = self._sampling.noise, self._sampling.resolved
        if resolved is None:
            return (
                self.estimable if noise is None else self.estimable & (noise < inference.EXACT / 2)
            )
        return self.estimable & resolved

    @property
    @full_precision
    @host_shortcut
    def tvalues(self) -> Array:
        """Shape (k,). coef / stderr."""
        return self._tvalues()

    @property
    @full_precision
    @host_shortcut
    def pvalues(self) -> Array:
        """Shape (k,). Two-sided, for each coefficient being zero."""
        return f_tail(self._tvalues() ** 2, 1, self._sampling.df[..., None])

    @property
    @full_precision
    @host_shortcut
    def log_pvalues(self) -> Array:
        """Shape (k,). Their natural logarithms, which do not underflow."""
        return log_f_tail(self._tvalues() ** 2, 1, self._sampling.df[..., None])

    @full_precision
    @host_shortcut
    def conf_int(self, level: ArrayLike = 0.95, *, df: Data | None = None) -> Array:
        """Shape (k, 2): each coefficient's lower and upper limit. `df` is as in `test`."""
        return self._intervals(level, self._df(df)[..., None])

    def __repr__(self) -> str:
        shown = {
            name: getattr(self, name) for name in ("coef", "stderr", "scale", "rank", "df_resid")
        }
        return short_repr("GLSResult", **shown)

    def _tvalues(self) -> Array:
        return nan_unless(self._testable, self._real_coef() / self.stderr)

    def _intervals(self, level: ArrayLike, df: Array) -> Array:
        if isinstance(level, int | float | np.number) and not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
        coef = self._real_coef()
        tails: Any = 1 - (
            np.float64(level) if isinstance(level, float) else as_scalar(level, "level")
        )
        margin = t_critical(tails.astype(coef.dtype), df) * self.stderr
        margin = nan_unless(self._testable, margin)
        return array_namespace(margin).stack([coef - margin, coef + margin], axis=-1)  # type: ignore[no-any-return]

    @full_precision
    def test(self, C: Data, value: Data = 0, *, df: Data | None = None) -> HypothesisTest:
        """Test C·coef = value. What is not estimable gives NaN.

        Args:
            C: Shape (k,) for a t test, or (q, k) for an F test of all its rows at once.
            value: A scalar, or shape (q,).
            df: The degrees of freedom, in place of the fit's; one number, or one for each fit.
        """
        return self._test(C, value, df, None)

    def _test(self, C: Data, value: Data, df: Data | None, uncertainty: Any) -> HypothesisTest:
        self._real_coef()
        combinations, is_vector = self._combinations(C, "C")
        _check_value_labels(C, value, self.names)
        target, count = as_array(value, "value"), combinations.rows.shape[-2]
        if np.ndim(C) > 2 or not count or target.shape not in ((), (count,)):
            raise ValueError(
                f"C must have shape (k,) or (q, k), and value () or (q,); got {np.shape(C)} and "
                f"{target.shape}. Use jax.vmap for a batch of hypotheses."
            )
        if jnp.iscomplexobj(combinations.rows) or jnp.iscomplexobj(target):
            raise TypeError("C and value must be real.")
        arguments = self._sampling, combinations, target, self._df(df), uncertainty
        result: HypothesisTest = _test_each_fit(is_vector, *arguments)
        return result

    @full_precision
    def predict(self, X_new: Data) -> Prediction:
        """The mean response at X_new, (k,) or (..., m, k), and the standard error of that mean."""
        combinations, is_vector = self._combinations(X_new, "X_new")
        return _predict_each_fit(is_vector, self._sampling, combinations)

    def summary(self, *, names: Sequence[str] | None = None, level: float = 0.95) -> str:
        """The coefficient table of one real fit, with tests and `level` confidence intervals."""
        return summarize(self, names, level)

    def _real_coef(self) -> Array:
        if jnp.iscomplexobj(self.coef):
            raise TypeError("Tests need a real fit. Fit the real and imaginary parts as real rows.")
        return self.coef

    def _df(self, df: Data | None) -> Array:
        if isinstance(df, int | float) and not df > 0:
            raise ValueError(f"df must be positive, or np.inf for a normal test; got {df}.")
        array, batch = self._sampling.df if df is None else as_array(df, "df"), self.coef.shape[:-1]
        if array.shape not in ((), batch):
            raise ValueError(
                f"df must be one number, or one for each fit, {batch}; got shape {array.shape}."
            )
        return array.astype(self.stderr.dtype)

    def _combinations(self, C: Any, name: str) -> tuple[Combinations, bool]:
        labels = column_labels(C)
        if self.names and labels is not None and labels != self.names:
            raise ValueError(
                f"{name} must have the index or columns {list(self.names)}, in that order; got "
                f"{list(labels)}."
            )
        array, k = as_array(C, name), self.coef.shape[-1]
        if array.shape[-1:] != (k,):
            raise ValueError(
                f"{name} must have {k} columns, one for each coefficient; got shape {array.shape}."
            )
        rows, constant = about_origin(C, array, self._sampling.origin, name)
        dtype = (
            self.coef.dtype
            if not jnp.iscomplexobj(rows)
            else jnp.promote_types(self.coef.dtype, np.complex64)
        )
        return Combinations(rows.astype(dtype), constant.astype(dtype)), array.ndim == 1


def _check_value_labels(C: Any, value: Any, names: Names) -> None:
    """A labelled value must follow the rows of C."""
    if not host.is_pandas(value):
        return
    labels = column_labels(value)
    if labels is None or len(labels) == 1:
        matches = value.index.is_monotonic_increasing
    elif host.is_pandas(C) and column_labels(C.T) is not None:
        matches = labels == column_labels(C.T)
    elif set(labels) <= set(names):  # each row of C must then pick out the coefficient so named
        rows = host.known_numbers(C)
        picked = [[name == label for name in names] for label in labels]
        matches = rows is not None and np.array_equal(rows != 0, picked)
    else:
        matches = value.index.dtype.kind not in "iu" or value.index.is_monotonic_increasing
    if not matches:
        raise ValueError(
            "The index of value does not follow the rows of C. Give both the same index, in the "
            "same order, or pass value.to_numpy() to match them by position."
        )


@compiled(0, lean=lambda test: test.statistic)
def _test_each_fit(
    is_t: bool, sampling: Sampling, C: Combinations, value: Array, df: Array, uncertainty: Any
) -> HypothesisTest:
    """With the `uncertainty` of an estimated covariance, `df` is Satterthwaite's."""
    value = (value.reshape(()) if is_t else value).astype(sampling.x.dtype)

    def single(
        C: Combinations, sampling: Sampling, df: Array, uncertainty: Any, value: Array
    ) -> HypothesisTest:
        if uncertainty is not None:
            df = lax.stop_gradient(uncertainty).of_all(lax.stop_gradient(C.rows @ sampling.factor))
        return (inference.t_test if is_t else inference.f_test)(sampling, C, value, df)

    batch = sampling.x.shape[:-1]
    shapes = [C.rows.shape[:-2], batch, df.shape, () if uncertainty is None else batch, ()]
    return over_leading_axes(single, shapes, C, sampling, df, uncertainty, value)


@compiled(0)
def _predict_each_fit(is_vector: bool, sampling: Sampling, C: Combinations) -> Prediction:
    shapes = [sampling.x.shape[:-1], C.rows.shape[:-2]]
    each = over_leading_axes(inference.predict, shapes, sampling, C)
    return Prediction(each.mean[..., 0], each.stderr[..., 0]) if is_vector else each
