"""The loops and sums that stand in for LAPACK and for matrix products at some sizes."""

import jax
import numpy as np
import pytest
from helpers import (
    assert_close,
    assert_contract,
    conditioned,
    definite,
    normal,
    scalar_loss,
    whitened_qr,
)

import jax_bqr as bqr
from jax_bqr._backend import lapack

# Wide enough for the loops, and for several panels of which the last is padded.
K = 61
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


@pytest.mark.parametrize("dtype", DTYPES)
def test_cholesky_and_inverse(rng, dtype):
    G, tol = definite(rng, K, 10, dtype), 50 * np.finfo(dtype).eps
    cholesky, R = (
        jax.jit(lambda G: lapack.cholesky_and_inverse(G)[0]),
        np.linalg.cholesky(G, upper=True),
    )
    assert_close(cholesky(G), R, tol)
    assert_close(jax.jit(lapack.inverse)(R), np.linalg.inv(R), tol)
    G[-1, -1] = 0
    assert np.isnan(cholesky(G)).all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_r_has_the_singular_values_of_the_matrix(rng, dtype):
    eps, column = np.finfo(dtype).eps, np.arange(K)
    r_of_qr, A = jax.jit(lapack.r_of_qr), conditioned(rng, 3 * K, K, 1 / eps, dtype)
    for matrix in A, A[:, column % 7], A * (column % 3 > 0):
        R = np.asarray(r_of_qr(matrix))
        assert not np.tril(R, -1).any()
        assert_close(R.conj().T @ R, matrix.conj().T @ matrix, 50 * eps)
        assert_close(np.linalg.svdvals(R), np.linalg.svdvals(matrix), 50 * eps)


def test_contract_through_the_loops(rng):
    X, B = conditioned(rng, 400, K, 1e16), definite(rng, 400, 1e4)
    for matrix in X, X[:, np.arange(K) % 7], X * (np.arange(K) % 3 > 0):
        assert_contract(matrix, B, *bqr.qr(matrix, B), multiple=4)
    assert np.isnan(bqr.qr(X, B - 0.1 * np.eye(400)).Q).all()


@pytest.mark.slow
def test_gradient_through_the_loops(rng):
    X, B = normal(rng, (80, 24)), definite(rng, 80)

    def gradient(factor):
        return jax.jit(jax.grad(lambda X, B: scalar_loss(*factor(X, B + B.T)), (0, 1)))(X, B)

    assert_close(gradient(bqr.qr), gradient(whitened_qr))
