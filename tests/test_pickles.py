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


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((ROOT / "tests/data/version_1.pickle").read_bytes())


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
    assert stored["lobpcg"].error_estimates is None and stored["diagnosis"].ok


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
