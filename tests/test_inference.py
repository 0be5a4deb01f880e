"""Tests, intervals and robust covariances against statsmodels and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from helpers import assert_close, compilations, normal

import jax_bqr as bqr
from jax_bqr._regression.distributions import f_tail, t_critical

N, K = 60, 3
_rng = np.random.default_rng(5)
X = np.c_[np.ones(N), _rng.standard_normal((N, K - 1)) + 3]
Y = X @ [1, 0.2, 4] + _rng.standard_normal((2, N)) * X[:, 1]
WEIGHTS, CLUSTERS = _rng.uniform(0.5, 2, N), _rng.integers(0, 9, N)
# The second series loses a whole cluster.
MASKS = (_rng.random((2, N)) < 0.85) & (np.array([[-1], [4]]) != CLUSTERS)
CONTRASTS = np.array([[0, 1.0, -1], [1, 2, 0]])
ESTIMATORS = {
    **{name: ({}, {}) for name in ("nonrobust", "HC0", "HC1", "HC2", "HC3")},
    "cluster": ({"clusters": CLUSTERS.astype(str)}, lambda keep: {"groups": CLUSTERS[keep]}),
    "HAC": ({"lags": 3}, lambda keep: {"maxlags": 3}),
}


def report(fit):
    t, F = fit.test(CONTRASTS[0], 0.5), fit.test(CONTRASTS, [-3.0, 1])
    mean = fit.predict(X[:4] + 1)
    tests = t.estimate, t.stderr, t.statistic, t.pvalue, F.statistic, F.pvalue
    return fit.cov, fit.tvalues, fit.pvalues, fit.conf_int(0.9), *tests, mean.mean, mean.stderr


def expected_report(fit):
    t, F = fit.t_test((CONTRASTS[0], 0.5)), fit.f_test((CONTRASTS, [-3.0, 1]))
    mean = fit.get_prediction(X[:4] + 1, weights=1)
    tests = t.effect, t.sd, t.tvalue, t.pvalue, F.fvalue, F.pvalue
    usual = fit.cov_params(), fit.tvalues, fit.pvalues, fit.conf_int(0.1)
    return *usual, *map(np.squeeze, tests), mean.predicted_mean, mean.se_mean


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cov_type", "model"),
    [(name, "weights") for name in ESTIMATORS] + [(name, "AR1") for name in ("HC3", "HAC")],
)
def test_masked_batch_matches_statsmodels(cov_type, model):
    ours, theirs = ESTIMATORS[cov_type]
    lags = abs(np.arange(N)[:, None] - np.arange(N))
    sigma = np.diag(1 / WEIGHTS) if model == "weights" else 0.4**lags
    noise = {"weights": WEIGHTS} if model == "weights" else {"covariance": bqr.AR1(0.4)}

    @jax.jit
    def reports(Y, masks):
        return report(bqr.gls(X, Y, mask=masks, cov_type=cov_type, **noise, **ours))

    found = reports(np.where(MASKS, Y, np.nan), MASKS)
    for i, keep in enumerate(MASKS):
        options = {"cov_type": cov_type, "cov_kwds": theirs(keep) if theirs else None}
        fit = sm.GLS(Y[i, keep], X[keep], sigma[keep][:, keep]).fit(use_t=True, **options)
        for part, expected in zip(found, expected_report(fit), strict=True):
            np.testing.assert_allclose(part[i], expected, rtol=1e-8)


@pytest.mark.slow
def test_clusters_with_a_covariance_that_mixes_their_rows():
    sigma = np.eye(N) + 2 * (CLUSTERS[:, None] == CLUSTERS)
    expected = sm.GLS(Y[0], X, sigma).fit(cov_type="cluster", cov_kwds={"groups": CLUSTERS})
    model = bqr.RandomIntercept(2.0, groups=CLUSTERS)
    fit = bqr.gls(X, Y[0], covariance=model, cov_type="cluster", clusters=CLUSTERS)
    assert_close(fit.cov, expected.cov_params())
    assert "cov_type cluster, t tests on 8 degrees" in fit.summary()


@pytest.mark.slow
def test_known_scale_makes_tests_normal():
    fit = bqr.gls(X, Y[0], weights=WEIGHTS, scale=4.0)
    expected = sm.WLS(Y[0], X, WEIGHTS).fit(cov_type="fixed scale", cov_kwds={"scale": 4.0})
    assert_close((fit.stderr, fit.conf_int()), (expected.bse, expected.conf_int()))
    np.testing.assert_allclose(fit.pvalues, expected.pvalues, rtol=1e-10)
    assert_close(
        fit.test(CONTRASTS[:, ::-1]).pvalue,
        expected.wald_test(CONTRASTS[:, ::-1], scalar=True).pvalue,
    )
    assert_close(fit.loglik, scipy.stats.norm.logpdf(expected.resid, 0, 2 / WEIGHTS**0.5).sum())
    assert fit.scale == 4 and "normal tests" in fit.summary()
    assert_close(
        fit.test(CONTRASTS[0], df=5).pvalue,
        2 * scipy.stats.t.sf(abs(fit.test(CONTRASTS[0]).statistic), 5),
    )


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-4), (np.float64, 2e-12)])
def test_tails_keep_their_relative_accuracy(dtype, tol):
    t, df = np.meshgrid(np.geomspace(1e-3, 1e3, 41), [1, 2, 3.5, 9, 30, 200, 1e4, 1e7, np.inf])
    for q in (1, 2, 7, 40):
        F = (t**2).astype(dtype)
        expected = scipy.stats.f.sf(F.astype(float), q, df)
        expected[-1] = scipy.stats.chi2.sf(q * F[-1].astype(float), q)
        in_range = expected > max(1e4 * np.finfo(dtype).tiny, 1e-250)  # where SciPy is sound
        found = f_tail(jnp.asarray(F), q, df.astype(dtype))
        # SciPy itself loses digits at the largest finite df.
        error = np.where(in_range, abs(found - expected) / np.maximum(expected, 1e-305), found)
        assert np.delete(error, -2, 0).max() < tol and error.max() < tol + 1e-8
    for tails in (0.9, 0.05, 1e-6):
        found = t_critical(jnp.asarray(dtype(tails)), df[:, 0].astype(dtype))
        np.testing.assert_allclose(found, scipy.stats.t.isf(tails / 2, df[:, 0]), rtol=tol + 1e-9)
    for xp in np, jnp:
        assert f_tail(xp.array([0, np.inf], dtype), 1, dtype(5)).tolist() == [1, 0]


@pytest.mark.parametrize("scale", [None, 1.0])
def test_concrete_results_need_no_compiling_and_agree_with_traced_ones(scale):
    def tables(fit):
        return fit.tvalues, fit.pvalues, fit.log_pvalues, fit.conf_int(0.9)

    fit = bqr.gls(X, Y[0], scale=scale)
    assert not compilations(lambda: (tables(fit), len(fit.summary())))
    assert all(isinstance(part, jax.Array) for part in tables(fit))
    assert_close(tables(fit), jax.jit(tables)(fit))
    C, value = jnp.eye(3)[1:], jnp.arange(2.0)
    assert compilations(lambda: fit.test(C, value).log_pvalue) <= 1
    assert len(repr(fit)) < 200


def test_logarithms_of_p_values_that_underflow():
    fit = bqr.gls(np.ones((4, 1)), np.full(4, 50.0), scale=1.0)
    expected = np.log(2) + scipy.stats.norm.logsf(100)
    assert fit.pvalues[0] == 0
    assert_close((fit.log_pvalues[0], fit.test([1]).log_pvalue), (expected, expected), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_what_is_aliased_has_no_test(x64):
    dummies = np.eye(2)[np.arange(N) % 2]
    design = pd.DataFrame(np.c_[X, dummies], columns=["one", "x", "z", "even", "odd"])
    expected = sm.OLS(Y[0], design.to_numpy()[:, :4]).fit()
    with jax.enable_x64(x64):
        fit = bqr.gls(design, Y[0])
        assert fit.estimable.tolist() == [False, True, True, False, False]
        assert np.isnan(fit.pvalues[::3]).all() and np.isnan(fit.conf_int()[0]).all()
        assert_close(fit.tvalues[1:3], expected.tvalues[1:3], 1e-4)
        assert_close(fit.test([0, 0, 0, 1, -1]).pvalue, expected.pvalues[3], 1e-4)
        assert np.isnan(fit.test([0, 0, 0, 1, 0]).pvalue)
        assert np.isnan(fit.test(np.eye(5)[2:4]).pvalue)
        assert_close(fit.predict(design).mean, expected.fittedvalues, 1e-4)
        assert "not estimable, so have no test: one, even, odd" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"covariance": bqr.AR1(np.float32(0.99))}, {"cov_type": "HC1"}],
    ids=["plain", "AR1", "HC1"],
)
def test_exact_fits_have_no_tests(rng, options, single_precision):
    levels = np.geomspace(1e-3, 1e4, 100)[:, None]
    exact = np.r_[levels * np.ones(N), normal(rng, (100, K)) @ X.T, np.zeros((1, N))]
    noisy = levels * (1 + 2e-4 * normal(rng, (100, N)))
    fits = bqr.gls(X, np.r_[exact, noisy].astype(np.float32), **options)
    for statistic in (
        fits.pvalues,
        fits.conf_int(),
        fits.test(CONTRASTS).pvalue,
        fits.test(X[0]).pvalue,
    ):
        assert np.isnan(statistic[:201]).all() and np.isfinite(statistic[201:]).all()
    assert "exactly" in jax.tree.map(lambda field: np.asarray(field)[50], fits).summary()


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_a_dummy_for_each_cluster_has_no_test(rng, x64):
    dummies = np.eye(9)[CLUSTERS]
    within = X[:, 1] - dummies @ np.linalg.lstsq(dummies, X[:, 1])[0]
    with jax.enable_x64(x64):
        fit = bqr.gls(np.c_[dummies, within], 50 + Y[0], cov_type="cluster", clusters=CLUSTERS)
        assert np.isnan(fit.pvalues[:9]).all() and np.isnan(fit.test(np.eye(10)[7:]).pvalue)
        assert "only rounding errors" in fit.summary()
        peer = sm.OLS(Y[0], np.c_[dummies, within]).fit(
            cov_type="cluster", cov_kwds={"groups": CLUSTERS}
        )
        assert_close(fit.tvalues[9], peer.params[9] / peer.cov_params()[9, 9] ** 0.5, 1e-3)


def test_redundant_restrictions_count_once():
    fit = bqr.gls(X, Y[0])
    tripled = np.r_[CONTRASTS, CONTRASTS.sum(axis=0, keepdims=True)]
    assert_close(fit.test(tripled, [1.0, 2, 3]).statistic, fit.test(CONTRASTS, [1.0, 2]).statistic)
    assert np.isnan(fit.test(tripled, [1.0, 2, 4]).statistic)


def test_prediction_at_dates_in_single_precision(rng):
    design, y = np.c_[np.ones(N), 2460000.3 + 0.2 * np.arange(N)], np.arange(N) + normal(rng, N)
    centre = [0, 2460000]
    expected = sm.OLS(y, design - centre).fit().get_prediction(design[-3:] - centre)
    with jax.enable_x64(False):
        found = bqr.gls(design, y).predict(design[-3:])
    assert_close((found.mean, found.stderr), (expected.predicted_mean, expected.se_mean), 1e-4)


@pytest.mark.slow
def test_results_still_unpack_and_survive_tree_map():
    fits = bqr.gls(X, Y, cov_type="HC1")
    assert len(fits) == 10 and len(fits._asdict()) == 10
    second = jax.tree.map(lambda field: field[1], fits)
    assert_close(second.pvalues, fits.pvalues[1])
    assert "HC1" in second.summary()
    assert_close(bqr.GLSResult(*second).test(CONTRASTS).pvalue, second.test(CONTRASTS).pvalue)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: bqr.gls(X, Y, cov_type="robust"), "HC0, HC1"),
        (lambda: bqr.gls(X, Y, cov_type="cluster"), "clusters goes with"),
        (lambda: bqr.gls(X, Y, lags=2), "lags goes with"),
        (lambda: bqr.gls(X, Y, cov_type="HAC", lags=-1), "at least 0"),
        (lambda: bqr.gls(X, Y, cov_type="HC0", scale=1.0), "not both"),
        (lambda: bqr.gls(X, Y, scale=0.0), "positive"),
        (lambda: bqr.gls(X, Y, cov_type="cluster", clusters=CLUSTERS[1:]), "one entry per row"),
        (lambda: bqr.gls(X, Y, cov_type="HC0", precision=np.eye(N)), "one residual for each row"),
        (lambda: bqr.gls(X, Y).test([1, 0]), "3 columns"),
        (lambda: bqr.gls(X, Y).test(CONTRASTS, [1, 2, 3]), r"\(q,\)"),
        (lambda: bqr.gls(X, Y).test(CONTRASTS, df=0), "positive"),
        (lambda: bqr.gls(X, Y).conf_int(95), "between 0 and 1"),
    ],
)
def test_refusals(call, advice):
    with pytest.raises(ValueError, match=advice):
        call()
