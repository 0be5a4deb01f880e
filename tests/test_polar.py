"""`polar` against SciPy's after whitening, and its derivative against Newton's iteration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hard_inputs import hard_inputs
from helpers import (
    assert_close,
    column_residual,
    definite,
    loss_of_orthogonality,
    normal,
    scalar_loss,
    with_singular_values,
)
from sweeps.ties import by_newton

import jax_bqr as bqr

N, K = 24, 5


def assert_polar(X, B, U, H):
    U, H = np.asarray(U), np.asarray(H)
    size, eps = np.linalg.norm(abs(U).T.astype(float) @ abs(B) @ abs(U), 2), np.finfo(U.dtype).eps
    assert loss_of_orthogonality(U, B) <= 4 * len(H) * eps * size
    assert column_residual(X, B, U, H) <= 4 * len(H) * eps * size
    values = np.linalg.eigvalsh(H.astype(complex))
    assert np.array_equal(H, H.conj().T) and values[0] >= -4 * len(H) * eps * values[-1]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.complex128, marks=pytest.mark.slow)])
def test_the_contract_on_hard_inputs(rng, dtype, subtests):
    factor = jax.jit(bqr.polar)
    for name, X, B in hard_inputs(rng, dtype):
        with subtests.test(name):
            X, B = X.astype(dtype), B.astype(dtype)
            assert_polar(X, B, *factor(X, B))


@pytest.mark.slow
def test_small_columns_stay_accurate_in_a_wide_batch(rng):
    """From 26 columns on, LAPACK's SVD divides and conquers, and loses small columns."""
    X = (normal(rng, (6, 60, 31)) * 10 ** rng.uniform(-8, 8, (6, 1, 31))).astype(np.float32)
    X[0, :, 3], X[1, :, 5], X[5] = 0, X[1, :, 9], np.nan
    U, H = bqr.polar(X)
    for member in range(5):
        assert_polar(X[member], np.eye(60), U[member], H[member])
    assert np.isnan(U[5]).all() and np.isnan(H[5]).all()


def test_it_is_the_nearest_block(rng):
    X, B = normal(rng, (N, K), complex), definite(rng, N, dtype=complex)
    upper = scipy.linalg.cholesky(B)
    U, H = scipy.linalg.polar(upper @ X)
    assert_close(tuple(bqr.polar(X, B)), (np.linalg.solve(upper, U), H))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, pytest.param(complex, marks=pytest.mark.slow)])
def test_derivatives_where_singular_values_tie(rng, dtype):
    B, shift = definite(rng, N, dtype=dtype), rng.uniform(0, 1, N)

    def reference(X, B):
        upper = jnp.linalg.cholesky(B).conj().T
        P = by_newton(upper @ X)
        return jnp.linalg.solve(upper, P), P.conj().T @ upper @ X

    def derivatives(factor):
        def loss(t, X):
            return scalar_loss(*factor(X + t[0] * jnp.cos(7 * X), B + t[1] * np.diag(shift)))

        transforms = jax.jacfwd(loss), jax.grad(loss), jax.jacrev(jax.grad(loss)), jax.hessian(loss)
        return jax.jit(lambda X: [each(np.zeros(2), X) for each in transforms])

    ours, expected = derivatives(bqr.polar), derivatives(reference)
    for values in np.ones(K), [2, 2, 1 + 1e-12, 1, 0.1]:
        X = np.linalg.solve(scipy.linalg.cholesky(B), with_singular_values(rng, N, values, dtype))
        assert_close(ours(X), expected(X), 1e-10)


@pytest.mark.slow
def test_a_second_derivative_with_scaled_columns(rng):
    X, D, G = normal(rng, (3, N, 4), "f4")

    @jax.jit
    def slope(t, units):
        return jax.grad(lambda t: (bqr.polar((X + t * D) * units).U * G).sum())(t)

    second = jax.jit(jax.jacfwd(slope))
    for units in [1e4, 1, 1, 1e-4], [1, 1e-5, 1e5, 1e-5]:
        expected = (slope(1e-4, np.array(units)) - slope(-1e-4, np.array(units))) / 2e-4
        assert_close(second(np.float32(0), np.float32(units)), expected, 0.03)


def test_wide_and_empty_blocks():
    with pytest.raises(ValueError, match="no more columns than rows"):
        bqr.polar(np.ones((2, 3)))
    assert [part.shape for part in bqr.polar(np.ones((4, 0)))] == [(4, 0), (0, 0)]
