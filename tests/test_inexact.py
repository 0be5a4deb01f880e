"""`Inexact`, with a precision that is a loose solve by conjugate gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from helpers import assert_close, lapack_fit, loss_of_orthogonality, normal

import jax_bqr as bqr

N = 200
T = np.linspace(0, 1, N)
SIGMA = np.exp(-abs(T[:, None] - T) / 0.05) + 0.3 * np.eye(N)
PRECISION = np.linalg.inv(SIGMA)
TREND = np.vander(T, 5, increasing=True)


def by_cg(tol, nugget=0.0):
    def solve(v):
        return jax.scipy.sparse.linalg.cg(lambda u: np.float32(SIGMA) @ u + nugget * u, v, tol=tol)[
            0
        ]

    return solve


def response(rng):
    return TREND.sum(axis=1) + np.linalg.cholesky(SIGMA) @ normal(rng, N)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-2, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_a_fit_and_its_gradient_have_that_accuracy(rng, rtol, single_precision):
    y = response(rng)

    def loss(nugget, X):
        fit = bqr.gls(X, y, precision=bqr.Inexact(by_cg(rtol, nugget), rtol))
        return jnp.log(fit.scale), fit

    def exact(nugget):
        r = np.linalg.cholesky(np.linalg.inv(SIGMA + nugget * np.eye(N))).T
        return np.log(np.linalg.lstsq(r @ TREND, r @ y)[1][0])

    slope, fit = jax.jit(jax.grad(loss, has_aux=True))(0.0, np.float32(TREND))
    coef, stderr = lapack_fit(TREND, y, SIGMA)[:2]
    assert (abs(fit.coef - coef) < 10 * rtol * stderr).all() and np.isfinite(fit.pvalues).all()
    assert_close((fit.stderr, slope), (stderr, (exact(1e-6) - exact(-1e-6)) / 2e-6), 10 * rtol)


@pytest.mark.slow
def test_factorizations_of_any_rank(rng, single_precision):
    B, X = bqr.Inexact(by_cg(1e-2), 1e-2), np.float32(np.c_[TREND, TREND[:, 1], 0 * T])
    Q, R = bqr.qr(X, B)
    U, s, Vh = bqr.svd(X, B)
    more = bqr.extend(Q[:, :3], X[:, 2:], B)
    pairs = [(Q, R), bqr.polar(X, B), (U, s[:, None] * Vh), bqr.qr(X, B, method="left")]
    for basis, coordinates in pairs:
        assert loss_of_orthogonality(basis, PRECISION) < 0.1
        assert_close(basis @ coordinates, X, 0.05)
    assert loss_of_orthogonality(np.c_[Q[:, :3], more.Q], PRECISION) < 0.1
    assert_close(Q[:, :3] @ more.C + more.Q @ more.R, X[:, 2:], 0.05)
    assert bqr.diagnose(X, B, Q, R).ok and bqr.lstsq(X, response(rng), B).rank == 5


@pytest.mark.slow
def test_a_fit_takes_one_product_with_a_block(rng):
    widths = []

    def matmat(V):
        widths.append(V.shape[1])
        return PRECISION @ V * (1 + 1e-3 * rng.standard_normal(V.shape))

    B = scipy.sparse.linalg.LinearOperator((N, N), None, matmat=matmat, dtype=float)
    X, Y = normal(rng, (N, 4), complex), normal(rng, (3, N), complex)
    fit = bqr.gls(X.real, Y[0].real, precision=bqr.Inexact(B, 1e-3))
    assert widths == [5] and fit.rank == 4
    fits = bqr.gls(X, Y, precision=bqr.Inexact(B, 1e-3))
    assert sorted(widths[1:]) == [3, 3, 4, 4]  # real and imaginary parts
    weighted = X.conj().T @ PRECISION
    assert_close(fits.coef, np.linalg.solve(weighted @ X, weighted @ Y.T).T, 1e-2)


@pytest.mark.slow
def test_messages_recommend_it_and_name_its_faults(rng, single_precision):
    X, y, loose = np.float32(TREND), response(rng), by_cg(3e-2)
    assert "Inexact(precision, rtol)" in bqr.gls(X, y, precision=loose).summary()
    assert "Inexact(B, rtol)" in bqr.diagnose(X, loose, *bqr.qr(X, loose)).cause
    for B in np.triu(SIGMA), -PRECISION, np.diag(T > 0.1):
        assert "the Inexact precision" in bqr.gls(X, y, precision=bqr.Inexact(B, 1e-3)).summary()


def test_wrong_arguments():
    for rtol, error in (0, ValueError), (np.nan, ValueError), (jnp.ones(()), TypeError):
        with pytest.raises(error, match="rtol"):
            bqr.Inexact(SIGMA, rtol)
    with pytest.raises(TypeError, match="cannot be Inexact"):
        bqr.lobpcg(SIGMA, TREND, bqr.Inexact(SIGMA, 0.01))
