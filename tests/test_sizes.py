"""Sizes at which XLA changes its kernels: round and prime, with narrow and unit axes."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import statsmodels.api as sm
from helpers import assert_close, normal

import jax_bqr as bqr
from jax_bqr._backend.sums import inner, sum_rows

SIZES = pytest.mark.parametrize("n", [2**14, 20011])


@pytest.mark.slow
@pytest.mark.parametrize("n", [1000, 2**12, 2**16, 100003])
def test_sums_of_like_terms(n):
    rows = np.float32(0.7) + np.float32(0.1) * (np.arange(n) % 3 == 0)[:, None]

    def sums(X):
        return sum_rows(X * X), sum_rows(X.T * X.T, 1), inner(X, X).diagonal()

    blocks = [rows * np.linspace(1, 2, k, dtype=np.float32) for k in (1, 3, 10)]
    for X, results in zip(blocks, jax.jit(lambda Xs: list(map(sums, Xs)))(blocks), strict=True):
        exact, allowed = (X.astype(float) ** 2).sum(axis=0), 16 * (X.shape[1] + 1) * 6e-8
        assert_close(results, (exact,) * 3, allowed)


@pytest.mark.slow
@SIZES
def test_factorizations(rng, n):
    X, B = normal(rng, (n, 10)), scipy.sparse.diags([1.0, 4, 1], [-1, 0, 1], (n, n))
    expected = np.linalg.cholesky(X.T @ (B @ X), upper=True)
    for method in ("auto", "left"):
        Q, R = bqr.qr(X, B, method=method)
        assert_close((Q @ R, R), (X, expected))
    assert bqr.diagnose(X, B, Q, R).ok
    assert_close(bqr.extend(Q[:, :7], X[:, 7:], B).R, expected[7:, 7:])


@pytest.mark.slow
@SIZES
def test_robust_fit(rng, n):
    X, y, weights = normal(rng, (n, 4)), normal(rng, n), rng.uniform(1, 2, n)
    expected = sm.WLS(y, X, weights).fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    fit = bqr.gls(X, y, weights=weights, cov_type="HAC", lags=3)
    assert_close((fit.coef, fit.stderr, fit.loglik), (expected.params, expected.bse, expected.llf))


@pytest.mark.slow
@SIZES
def test_eigenvalues(rng, n):
    diagonal, coupling = 3 + np.arange(n) ** 1.5, np.ones(n - 1)
    A = scipy.sparse.diags([coupling, diagonal, coupling], [-1, 0, 1])
    out = bqr.lobpcg(A, normal(rng, (n, 5)), preconditioner=1 / diagonal, max_iter=100)
    expected = scipy.linalg.eigvalsh_tridiagonal(diagonal[:200], coupling[:199])[:5]
    assert out.converged
    assert_close(out.eigenvalues, expected, 1e-10)
