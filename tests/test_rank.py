"""Pivoting, derivatives at deficient rank, and degenerate shapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import (
    METHODS,
    assert_close,
    assert_contract,
    definite,
    normal,
    scalar_loss,
    whitened_qr,
    with_singular_values,
)

import jax_bqr as bqr
from jax_bqr._algebra import tolerances
from jax_bqr._operators.operator import Identity
from jax_bqr._qr.rank import independent_columns

N, K = 30, 6


@pytest.mark.parametrize("k", [K, N + 3])
@pytest.mark.parametrize("dtype", [float, complex])
def test_pivoting_matches_lapack(rng, dtype, k):
    X, B = normal(rng, (N, k), dtype), definite(rng, N, 10, dtype)
    Q, R, P = bqr.qr(X, B, pivoting=True)
    _, lapack_R, lapack_P = scipy.linalg.qr(scipy.linalg.cholesky(B) @ X, pivoting=True)
    m = min(N, k)
    np.testing.assert_array_equal(P[:m], lapack_P[:m])
    assert_close(R.diagonal().real, abs(lapack_R.diagonal()))
    assert_contract(X[:, P], B, Q, R)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_pivoting_reveals_rank_in_a_batch(rng, method):
    B = definite(rng, N)
    batch = np.stack([with_singular_values(rng, N, 1.0 * (np.arange(K) < r)) for r in range(K + 1)])
    for rank, (Q, R, P) in enumerate(
        zip(*bqr.qr(batch, B, pivoting=True, method=method), strict=True)
    ):
        assert (np.diff(R.diagonal()) <= 0).all()
        assert (R.diagonal() > 1e-13).sum() == rank
        assert_contract(batch[rank][:, P], B, Q, R)


def test_pivoting_with_extreme_column_scales(rng):
    X, B = normal(rng, (N, K)) * [1, 1e-170, 1e170, 0, 1e9, 1e-9], definite(rng, N)
    Q, R, P = bqr.qr(X, B, pivoting=True)
    assert P.tolist() == [2, 4, 0, 5, 1, 3]
    assert_contract(X[:, P], B, Q, R)


@pytest.mark.parametrize("method", METHODS)
def test_dependent_columns_leave_gradients_exact_and_ordinary(rng, method, subtests):
    X, B = normal(rng, (N, K)), definite(rng, N)

    @jax.jit
    def gradients(X, B, columns):
        def loss(X, B):
            Q, R = bqr.qr(X, B, method=method)
            return scalar_loss(Q * columns, R * columns)

        return jax.grad(loss, (0, 1))(X, B)

    def reference(X, B):
        Q, R = whitened_qr(X[:, :3], B)
        return scalar_loss(jnp.pad(Q, ((0, 0), (0, 3))), jnp.pad(R, (0, 3)))

    expected, leading = jax.grad(reference, (0, 1))(X, B), np.arange(K) < 3
    for name, mixing in {
        "padded": np.diag(leading),
        "zero in the middle": np.diag(np.arange(K) != 3),
        "repeated": np.eye(K)[:, [0, 1, 2, 1, 4, 4]],
        "combination": np.c_[np.eye(K, 3), [1e3, -1e3, 1, 0, 0, 0], np.eye(K)[:, 4:]],
    }.items():
        with subtests.test(name):
            assert_close(gradients(X @ mixing, B, leading), expected)
            size = max(abs(g).max() for g in gradients(X @ mixing, B, np.ones(K, bool)))
            assert size < 100 * abs(mixing).max()
    assert abs(gradients(0 * X, B, np.ones(K, bool))[0]).max() < 100


def test_reconstruction_has_the_right_derivative_at_constant_rank(rng):
    left, right, B = normal(rng, (N, 3)), normal(rng, (3, K)), definite(rng, N)

    def rebuilt(left, right, scale):
        Q, R = bqr.qr(left @ right, scale * B + np.eye(N))
        return Q @ R

    d_left, d_right = normal(rng, left.shape), normal(rng, right.shape)
    tangent = jax.jvp(rebuilt, (left, right, 1.0), (d_left, d_right, 1.0))[1]
    assert_close(tangent, d_left @ right + left @ d_right)


@pytest.mark.parametrize(
    "mixing",
    [
        np.diag([1, 1e-100, 1e100, 1, 1e-20, 1]),
        np.eye(K) * 1e-8 + np.outer(np.eye(K)[0], np.ones(K)),
    ],
    ids=["scaled", "nearly dependent"],
)
def test_independent_columns_are_not_mistaken_for_dependent(rng, mixing):
    X, B = normal(rng, (N, K)), definite(rng, N)
    # Q is the same for X and for X times a triangular matrix with a positive diagonal.
    ours = jax.grad(lambda X: scalar_loss(bqr.qr(X @ mixing, B).Q))(X)
    assert_close(ours, jax.grad(lambda X: scalar_loss(whitened_qr(X, B)[0]))(X), 1e-6)


@pytest.mark.parametrize("k", [K, 24])
def test_dependent_columns_are_those_that_a_test_in_order_finds(rng, k):
    tolerance, counts = tolerances.dependence(float, N, k), set()
    for decades in rng.uniform(10, 40, 40):
        X = with_singular_values(rng, N, np.logspace(0, -decades, k))
        X = X[:, rng.integers(0, k, k)] * (rng.random(k) > 0.1) if rng.random() < 0.5 else X
        Q, R = np.linalg.qr(X)
        signs = np.where(R.diagonal() < 0, -1, 1)
        Q, R = Q * signs, signs[:, None] * R
        scaled, expected = R / np.linalg.norm(R, axis=0).clip(1e-300), []
        for j in range(k):
            multiples = scipy.linalg.solve_triangular(scaled[:j, :j], scaled[:j, j])
            expected.append(scaled[j, j] > tolerance * np.hypot(1, np.linalg.norm(multiples)))
            scaled[:, j] = scaled[:, j] if expected[-1] else np.arange(k) == j
        np.testing.assert_array_equal(independent_columns(X, Identity(), Q, R), expected)
        counts.add(sum(expected))
    assert len(counts) > 3


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5, 0), (0, 3), (0, 0), (5, 1), (1, 1), (1, 4), (3, 7), (4, 4)])
@pytest.mark.parametrize("method", METHODS)
def test_shapes_follow_numpy(rng, method, shape):
    X, weights = normal(rng, shape), rng.uniform(1, 2, shape[0])
    Q, R = bqr.qr(X, weights, method=method)
    expected_Q, expected_R = np.linalg.qr(weights[:, None] ** 0.5 * X)
    signs = np.sign(expected_R.diagonal())
    assert_close(
        (weights[:, None] ** 0.5 * Q, R), (expected_Q * signs, signs[:, None] * expected_R)
    )


def test_empty_matrix_has_a_permutation_and_a_gradient():
    assert bqr.qr(np.zeros((0, 3)), pivoting=True).P.tolist() == [0, 1, 2]
    assert jax.grad(lambda X: bqr.qr(X).Q.sum())(np.zeros((3, 0))).shape == (3, 0)
