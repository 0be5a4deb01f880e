import json

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
import scipy.sparse
import statsmodels.api as sm
from helpers import ReferenceFit, assert_close, definite, normal, public_data

import jax_bqr as bqr

N, K = 25, 3


def assert_matches(fit, reference, tol=1e-10):
    ours = fit.coef, fit.stderr, fit.cov, fit.scale, fit.loglik, fit.df_resid
    names = "params", "bse", "normalized_cov_params", "scale", "llf", "df_resid"
    theirs = [np.asarray(getattr(reference, name)) for name in names]
    theirs[2] = theirs[2] * reference.scale
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=tol, equal_nan=False)


def test_longley_with_autocorrelation_matches_statsmodels():
    data = sm.datasets.longley.load_pandas()
    X, steps = sm.add_constant(data.exog), np.arange(16)
    sigma = (-0.36) ** abs(steps[:, None] - steps)
    reference = sm.GLS(data.endog, X, sigma=sigma).fit()
    for covariance in (sigma, bqr.AR1(-0.36)):
        fit = bqr.gls(X, data.endog, covariance=covariance)
        assert_matches(fit, reference, 1e-7)  # statsmodels' pseudoinverse is the limit
        assert_close(fit.residuals, reference.resid.to_numpy(), 1e-7)


def test_weighted_fit_and_its_summary_match_statsmodels():
    data = sm.datasets.stackloss.load_pandas()
    X, weights = sm.add_constant(data.exog), 1 / data.exog.AIRFLOW
    reference = sm.WLS(data.endog, X, weights=weights).fit()
    fit = bqr.gls(X, data.endog, weights=weights)
    assert_matches(fit, reference)

    rows = [line.split() for line in fit.summary(level=0.9).splitlines()[-4:]]
    assert [row[0] for row in rows] == list(X.columns)
    expected = np.c_[reference.tvalues, reference.pvalues, reference.conf_int(0.1)]
    np.testing.assert_allclose(np.array([row[3:] for row in rows], float), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The design matrix")
def test_ordinary_fit_from_lists_with_dependent_dummies(rng):
    X, y = np.c_[np.ones(N), np.eye(2)[np.arange(N) % 2]], normal(rng, N)
    fit = bqr.gls(X.tolist(), y.tolist())
    assert_matches(fit, sm.OLS(y, X).fit())
    assert fit.rank == 2 and "rank deficient" in fit.summary()
    assert_close(fit.reml_loglik, bqr.gls(X[:, :2], y).reml_loglik)


@pytest.mark.parametrize("model", ["weights", "variances", "covariance", "precision"])
def test_dropped_rows_are_deleted_rows(rng, model):
    X, y, keep = normal(rng, (N, K)), normal(rng, N), rng.random(N) < 0.7
    sigma = definite(rng, N) if model in ("covariance", "precision") else np.diag(1 + rng.random(N))
    options = {
        "weights": {"weights": keep / sigma.diagonal()},
        "variances": {"covariance": np.where(keep, sigma.diagonal(), np.nan), "mask": keep},
        "covariance": {"covariance": np.where(keep, sigma, np.nan), "mask": keep},
        "precision": {"precision": np.linalg.inv(sigma), "mask": keep},
    }[model]

    def loglik(X, y, options):
        fit = bqr.gls(X, y, **options)
        return fit.loglik, fit

    holes = np.where(keep[:, None], X, np.nan), np.where(keep, y, np.nan)
    gradient = jax.jit(jax.grad(loglik, (0, 1, 2), has_aux=True, allow_int=True))
    (dX, dy, d_options), fit = gradient(*holes, options)
    reference = sm.GLS(y[keep], X[keep], sigma=sigma[keep][:, keep]).fit()
    assert_matches(fit, reference)

    score = np.zeros(N)
    score[keep] = (
        np.linalg.solve(sigma[keep][:, keep], reference.resid) * keep.sum() / reference.ssr
    )
    assert_close((dX, dy), (np.outer(score, reference.params), -score))
    assert all(np.isfinite(d).all() for name, d in d_options.items() if name != "mask")
    assert not fit.residuals[~keep].any()


def test_matvec_precision_needs_its_determinant(rng):
    X, y, sigma = normal(rng, (N, K)), normal(rng, N), definite(rng, N)
    precision, reference = np.linalg.inv(sigma), sm.GLS(y, X, sigma=sigma).fit()
    fit = bqr.gls(X, y, precision=lambda v: precision @ v)
    assert_close(fit.stderr, reference.bse)
    assert np.isnan(fit.loglik) and np.isnan(fit.reml_loglik)
    assert "precision_logdet" in fit.summary()

    # A row where the precision is zero is no observation.
    padded = scipy.sparse.csr_array(np.pad(precision, (0, 1)))
    logdet = np.linalg.slogdet(precision)[1]
    fit = bqr.gls(np.r_[X, X[:1]], np.r_[y, np.nan], precision=padded, precision_logdet=logdet)
    assert_matches(fit, reference)


@pytest.mark.slow
def test_failures_stay_in_their_batch_member(rng):
    X, y = normal(rng, (N, K)), normal(rng, (5, N))
    sigma, low_rank = np.stack([definite(rng, N)] * 5), normal(rng, (N, N - 1))
    y[1, 3], sigma[2], sigma[3], sigma[4] = (
        np.nan,
        low_rank @ low_rank.T,
        -sigma[3],
        np.triu(sigma[4]),
    )
    fits = bqr.gls(X, y, covariance=sigma)
    assert_matches(jax.tree.map(lambda x: x[0], fits), sm.GLS(y[0], X, sigma=sigma[0]).fit())
    assert np.isnan(fits.coef[1:]).all() and np.isnan(fits.loglik[1:]).all()
    assert "failed" in jax.tree.map(lambda x: x[1], fits).summary()


@pytest.mark.slow
def test_clean_data_passes_debug_nans(rng):
    X, y, groups = normal(rng, (N, K)), normal(rng, N), np.arange(N) % 5
    with jax.debug_nans(True):
        fit = bqr.gls(X, y, precision=lambda v: 2 * v + 0 * v[::-1])
        assert_close(fit.pvalues, sm.OLS(y, X).fit().pvalues)
        out = bqr.fit_covariance(X, y, bqr.RandomIntercept(0.0, groups=groups))
        assert out.converged and np.isfinite(out.pvalues).all()


def test_fewer_kept_rows_than_columns(rng):
    X, y, mask = normal(rng, (N, K)), normal(rng, N), np.arange(N) < np.array([[2], [0]])
    fits = bqr.gls(X, y, mask=mask)
    assert_close(fits.coef, np.stack([np.linalg.pinv(X[:2]) @ y[:2], np.zeros(K)]))
    assert fits.rank.tolist() == [2, 0] and fits.df_resid.tolist() == [0, 0]
    assert np.isnan(fits.stderr).all()


def test_complex_fit_has_the_circular_likelihood(rng):
    X, y = normal(rng, (N, K), complex), normal(rng, N, complex)
    coef, (squares,), *_ = np.linalg.lstsq(X, y)
    fit = bqr.gls(X, y)
    assert_close((fit.coef, fit.loglik), (coef, -N * (np.log(np.pi * squares / N) + 1)))


@pytest.mark.parametrize(
    ("options", "error", "advice"),
    [
        ({"weights": np.ones(N), "precision": np.ones(N)}, ValueError, "at most one"),
        ({"precision": lambda v: v, "mask": np.ones(N, bool)}, ValueError, "Schur"),
        ({"covariance": lambda v: v}, TypeError, "precision"),
        ({"covariance": np.ones((N, 2))}, ValueError, "shape"),
        ({"weights": np.ones(3)}, ValueError, "one entry per row"),
        ({"mask": np.arange(N)}, TypeError, "boolean"),
        ({"precision_logdet": 0.0}, ValueError, "goes with"),
        ({"weights": pd.Series(np.ones(N), index=np.arange(N)[::-1])}, ValueError, "Align"),
    ],
)
def test_refusals(options, error, advice):
    with pytest.raises(error, match=advice):
        bqr.gls(np.ones((N, K)), pd.Series(np.ones(N)), **options)


@pytest.mark.slow
def test_a_million_autocorrelated_rows(rng):
    n, k = 1_000_000, 3
    X = normal(rng, (n, k))
    y = X.sum(axis=1) + scipy.signal.lfilter([1], [1, -0.7], normal(rng, n))

    def loglik(rho, X, y):
        return bqr.gls(X, y, covariance=bqr.AR1(rho)).loglik

    program = jax.jit(jax.value_and_grad(loglik)).lower(0.7, X, y).compile()
    assert program.memory_analysis().temp_size_in_bytes < 30 * X.nbytes
    (below, rising), (above, falling) = program(0.69, X, y), program(0.71, X, y)
    assert rising > 0 > falling
    np.testing.assert_allclose((above - below) / 0.02, (rising + falling) / 2, atol=0.01 * rising)


@pytest.mark.slow
@pytest.mark.parametrize("index", range(12))
def test_fits_by_R(index):
    records = json.loads(public_data("gls/r_reference.json").read_text())
    case = ReferenceFit(list(records.values())[index])

    def objective(parameters):
        fit = bqr.gls(case.X, case.y, covariance=case.structured(*parameters))
        return -case.likelihood(fit), fit

    evaluate = jax.jit(jax.value_and_grad(objective, has_aux=True))
    dense = bqr.gls(case.X, case.y, covariance=case.dense(*case.parameters))
    for fit in (evaluate(case.parameters)[0][1], dense):
        for found, field, tol in [
            (fit.coef, "coefficients", 1e-10),
            (fit.stderr, "std_errors", 1e-8),
        ]:
            expected = [case.results[field][name] for name in case.names]
            np.testing.assert_allclose(found, expected, rtol=tol)
        np.testing.assert_allclose(case.likelihood(fit), case.results["loglik"], rtol=0, atol=1e-8)

    def value_and_gradient(parameters):
        (value, _), gradient = evaluate(parameters)
        return value, gradient * case.free

    lowest = -0.99 if case.kind == "AR1" else -0.05
    best = scipy.optimize.minimize(
        value_and_gradient, [0, 1], jac=True, bounds=[(lowest, 0.99), (0.1, 10)], tol=1e-14
    )
    np.testing.assert_allclose(best.x, case.parameters, rtol=0, atol=1e-4)
