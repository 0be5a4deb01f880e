"""One problem for each solver, with XLA's optimisations on. `.ci/run` sets XLA_FLAGS to nothing."""

import os

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close, assert_same_fit, chain, lapack_fit, normal

import jax_bqr as bqr

pytestmark = [
    pytest.mark.skipif(os.environ.get("XLA_FLAGS") != "", reason="needs XLA_FLAGS="),
    pytest.mark.slow,
    pytest.mark.usefixtures("single_precision"),
]
N = 300
B = (2 * np.eye(N) + chain(N)).astype("f4")
UPPER = scipy.linalg.cholesky(B.astype(float))


def test_factorizations(rng):
    X = normal(rng, (N, 6), "f4")
    R, polar = scipy.linalg.cholesky(X.T @ UPPER.T @ UPPER @ X), scipy.linalg.polar(UPPER @ X)[1]
    for method in "auto", "right", "left", "blocked":
        assert_close(bqr.qr(X, B, method=method).R, R, 1e-5)
    assert_close(bqr.extend(X[:, :2] @ np.linalg.inv(R[:2, :2]), X[:, 2:], B).R, R[2:, 2:], 1e-5)
    assert_close((bqr.svd(X, B).s, bqr.polar(X, B).H), (np.linalg.svdvals(R), polar), 1e-5)
    slope = jax.jit(jax.grad(lambda X: (bqr.qr(X, B).R ** 2).sum()))(X)
    assert_close(slope, 2 * B @ X, 1e-5)


def test_fits(rng):
    X, groups = normal(rng, (N, 3), "f4"), np.arange(N) // 10
    y = normal(rng, N, "f4") + normal(rng, 30, "f4")[groups]
    coef, stderr = lapack_fit(UPPER @ X, UPPER @ y)
    assert_same_fit(bqr.gls(X, y, precision=B), coef, stderr)
    assert_close(
        (bqr.lstsq(X, y, B).x, bqr.screen(X[:, :2], y, X[:, 2:], precision=B).coef),
        (coef, coef[2:]),
        1e-4,
    )
    out = bqr.fit_covariance(X, y, bqr.RandomIntercept(0.0, groups=groups))
    assert out.converged and 0.3 < out.params < 3
    assert_same_fit(
        out.fit, *lapack_fit(X, y, np.eye(N) + float(out.params) * (groups[:, None] == groups))
    )


def test_eigensolvers(rng):
    A, start = np.diag(np.arange(1.0, N + 1, dtype="f4")), normal(rng, (N, 3), "f4")
    lowest = scipy.linalg.eigvalsh(A.astype(float), B.astype(float))[:3]
    assert_close(
        (bqr.eigsh(A, 3, B, sigma=0.0)[0], bqr.lobpcg(A, start, B)[0]), (lowest, lowest), 1e-4
    )
    V, H = bqr.lanczos(A, start[:, 0], 5)
    assert_close(V @ H, A @ V[:, :5], 1e-5)
