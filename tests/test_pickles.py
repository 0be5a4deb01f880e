"""What users stored with an earlier release still opens, and works."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import ROOT, assert_close, whitened_qr

import jax_bqr as bqr

# The inputs from which the stored objects were made.
T = np.arange(8.0)
X, Y, WEIGHTS = np.c_[np.ones(8), T, np.cos(T)], np.sin(T), 1 + T / 8


def load(version):
    return pickle.loads((ROOT / f"tests/data/version_{version}.pickle").read_bytes())


@pytest.fixture(scope="module", params=[1, 2, 3])
def stored(request):
    return load(request.param)


def test_results(stored):
    assert_close(stored["qr"], whitened_qr(X, np.diag(WEIGHTS)))
    expected, fit = sm.WLS(Y, X, WEIGHTS).fit(), stored["gls"]
    assert_close(
        (fit.coef, fit.pvalues, stored["lstsq"].x),
        (expected.params, expected.pvalues, expected.params),
    )
    assert_close(fit.test(np.eye(3)[1:]).pvalue, expected.f_pvalue)
    assert fit.names == ("a", "b", "c") and "nonrobust" in fit.summary()
    kinds = {"pivoted": bqr.PivotedQRResult, "krylov": bqr.KrylovResult, "lobpcg": bqr.LobpcgResult}
    for name, kind in kinds.items():
        assert type(jax.jit(lambda result: result)(stored[name])) is kind
    assert stored["diagnosis"].ok


def test_what_only_one_version_has():
    assert load(1)["lobpcg"].error_estimates is None
    stored, groups = load(2), np.arange(8) // 2
    assert (stored["lobpcg"].error_estimates < 1e-6).all()
    assert stored["summary"] == stored["gls"].summary()
    robust = sm.OLS(Y, X).fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    assert_close(stored["robust"].pvalues, robust.pvalues)
    dates = X + np.array([0, 2460000.3, 0])
    assert_close(stored["shifted"].predict(dates).mean, sm.OLS(Y, X).fit().fittedvalues, 1e-4)
    assert_close(stored["prediction"].mean, X @ stored["gls"].coef)
    assert_close(stored["test"].pvalue, sm.WLS(Y, X, WEIGHTS).fit().f_pvalue)
    assert_close(stored["svd"].U * stored["svd"].s @ stored["svd"].Vh, X)
    assert_close(stored["extend"].Q, stored["qr"].Q[:, 2:])

    sigma = (0.3 ** abs(T[:, None] - T) + X[:, :2] @ X[:, :2].T) * (T[:, None] // 4 == T // 4)
    assert_close(jax.jit(stored["effects"].solve)(Y), np.linalg.solve(sigma, Y))
    out = jax.jit(lambda out: out)(stored["estimated"])
    assert out.converged and out.covariance.rho == out.params
    assert_close(bqr.gls(X, np.sin(T * T), covariance=out.covariance).pvalues, out.fit.pvalues)


@pytest.mark.slow
def test_mixed_models_of_version_3():
    stored, row = load(3), np.arange(36)
    a, design = row // 6, np.c_[np.ones(36), np.cos(row)]
    y = np.sin(row**2) + np.sin(3 * a) + np.cos(2 * (row % 4)) + design[:, 1] * np.cos(a * a)
    for name, out in stored["fits"].items():
        assert "params" in out.summary() and out.method is None
        assert_close(jax.jit(lambda out: out.df)(out), stored["df"][name])
        assert_close(bqr.gls(design, y, covariance=out.covariance)[:9], out.fit[:9], 1e-9)
    again = bqr.fit_covariance(design, y, stored["fits"]["components"].covariance)
    assert_close(again.effects, stored["fits"]["components"].effects, 1e-5)
    first = jax.tree.map(lambda field: field[0], stored["batch"])
    assert_close(first.covariance.solve(y), stored["fits"]["kinship"].covariance.solve(y), 1e-8)
    assert stored["eigsh"].converged and stored["test"].log_pvalue is None
    assert_close(stored["screen"].log_pvalues, np.log(sm.OLS(Y, X).fit().pvalues[2:]))


@pytest.mark.slow
def test_mixed_models_of_version_4():
    stored, row = load(4), np.arange(36)
    a, design = row // 6, np.c_[np.ones(36), np.cos(row)]
    y = np.sin(row**2) + np.sin(3 * a) + np.cos(2 * (row % 4)) + design[:, 1] * np.cos(a * a)
    assert [out.method for out in stored["fits"].values()] == ["reml", "ml"]
    for name, out in stored["fits"].items():
        assert out.summary() == stored["summaries"][name]
        assert_close(bqr.gls(design, y, covariance=out.covariance)[:9], out.fit[:9], 1e-9)


@pytest.mark.slow
def test_methods_and_covariances(stored):
    for method in stored["methods"]:
        assert_close(bqr.qr(X, WEIGHTS, method=method), stored["qr"])
    for name in ("ar1", "symmetry", "intercept", "low_rank"):
        precision = stored[name].solve(np.eye(8))
        assert_close(stored[name].logdet(8), -np.linalg.slogdet(precision)[1])
        expected = sm.GLS(Y, X, np.linalg.inv(precision)).fit().params
        assert_close(bqr.gls(X, Y, covariance=stored[name]).coef, expected)


def test_growing_factorizations_go_on_growing(stored):
    for state in stored["growing"].values():
        grown = state.append(X[:, 2])[0]
        assert_close((grown.Q, grown.R), whitened_qr(X, state._B(jnp.eye(8))))


def test_new_results_keep_their_attributes():
    fit = bqr.gls(X, Y, cov_type="HC1")
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
    modes = bqr.lobpcg(WEIGHTS, X)
    assert_close(pickle.loads(pickle.dumps(modes)).error_estimates, modes.error_estimates)


def test_public_classes_belong_to_the_package():
    classes = [value for name in bqr.__all__ if isinstance(value := getattr(bqr, name), type)]
    assert {kind.__module__ for kind in classes} == {"jax_bqr"}
    assert bqr.__version__[0].isdigit()
