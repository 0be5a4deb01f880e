import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_close,
    definite,
    loss_of_orthogonality,
    normal,
    scalar_loss,
    with_singular_values,
)
from jax.test_util import check_grads

import jax_bqr as bqr

N, K = 30, 6


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_singular_values_down_to_rounding_errors(rng, dtype):
    eps, B = np.finfo(dtype).eps, definite(rng, N, 4, dtype)
    values = np.geomspace(1, 300 * eps, K)
    upper = np.linalg.cholesky(B.astype(np.result_type(dtype, float)), upper=True)
    X = np.linalg.solve(upper, with_singular_values(rng, N, values, dtype)).astype(dtype)
    U, s, Vh = bqr.svd(np.stack([X, 0 * X, np.nan * X]), B)
    assert_close(
        (s[0], U[0] * s[0] @ Vh[0], Vh[0] @ Vh[0].conj().T), (values, X, np.eye(K)), 20 * eps
    )
    assert max(loss_of_orthogonality(basis, B) for basis in U[:2]) < 40 * eps
    assert not s[1].any() and np.isnan(s[2]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "dtype"), [((8, 3), complex), ((3, 5), float)])
def test_second_order_in_both_modes(rng, shape, dtype):
    X, B = normal(rng, shape, dtype), definite(rng, shape[0], 3, dtype)
    check_grads(jax.jit(lambda X, B: bqr.svd(X, B + B.conj().T)), (X, B), order=2, eps=1e-6)


def test_gradient_of_simple_triplets_beside_repeated_and_zero_columns(rng):
    X, weights = (normal(rng, (N, 4)) * [1, 1, 1, 0])[:, [0, 0, 3, 1, 2, 1]], rng.uniform(1, 2, N)
    dX, dw = normal(rng, X.shape), normal(rng, N)

    def loss(U, s, Vh):
        return scalar_loss(U[:, :3] * Vh[:3, 0], s[:3], Vh[:3] * Vh[:3, :1])

    def by_lapack(t):
        root = np.sqrt(weights + t * dw)[:, None]
        U, s, Vh = np.linalg.svd(root * (X + t * dX), full_matrices=False)
        return loss(U / root, s, Vh)

    found = jax.jit(jax.grad(lambda t: loss(*bqr.svd(X + t * dX, weights + t * dw))))(0.0)
    assert_close(found, (by_lapack(1e-6) - by_lapack(-1e-6)) / 2e-6, 1e-7)


def test_gradient_of_the_polar_factor_at_equal_singular_values(rng):
    Q, bar = np.linalg.qr(normal(rng, (N, K)))[0], normal(rng, (N, K))
    found = jax.grad(lambda X: jnp.vdot(bar, jnp.matmul(*bqr.svd(X)[::2])))(Q)
    assert_close(found, bar - Q @ (Q.T @ bar + bar.T @ Q) / 2)


@pytest.mark.parametrize("shape", [(N, K), (K, N)], ids=["tall", "wide"])
def test_leading_triplets_beside_ties_and_zeros(rng, shape):
    X = with_singular_values(rng, N, np.array([3.0, 2, 1, 1, 0, 0]))
    X, change = X if shape == X.shape else X.T, normal(rng, shape)

    def loss(U, s, Vh):
        return scalar_loss(U[:, :2] * s[:2] @ Vh[:2])

    def ours(t):
        U, s, Vh = bqr.svd(X + t * change, rank=2)
        assert (U.shape, s.shape, Vh.shape) == ((shape[0], 2), (2,), (2, shape[1]))
        return loss(U, s, Vh)

    behind, here, ahead = (loss(*np.linalg.svd(X + t * change)) for t in (-1e-4, 0, 1e-4))
    expected = (here, (ahead - behind) / 2e-4), (ahead - 2 * here + behind) / 1e-8
    found = jax.jit(lambda t: jax.jvp(jax.value_and_grad(ours), (t,), (1.0,)))(0.0)
    assert_close((found[0], found[1][1]), expected, 1e-5)


def test_leading_triplets_need_only_that_rank_of_B(rng):
    X, weights = normal(rng, (K, N)), 1.0 * (np.arange(K) < 3)
    assert_close(bqr.svd(X, weights, rank=3).s, np.linalg.svdvals(X[:3]))
    assert np.isnan(bqr.svd(X, weights, rank=4).s).all()
    with pytest.raises(ValueError, match="at most"):
        bqr.svd(X, rank=K + 1)


def test_gradient_near_a_tie_is_as_good_as_the_gap_allows(rng, single_precision):
    """The loss is linear in X, so its gradient is the target."""
    target = normal(rng, (N, 4), "f4")

    @jax.jit
    @jax.grad
    def slope(X):
        U = bqr.svd(X).U
        return (U @ (U.T @ X) * target).sum()

    for gap in 1e-5, 1e-4, 1e-3, 1e-2:
        X = with_singular_values(rng, N, np.array([2, 1 + gap, 1, 0.5]), np.float32)
        assert_close(slope(X), target, 1e-6 / gap)


def test_small_columns_keep_the_gradient_of_their_small_values(rng, single_precision):
    """Beside the largest value these are zero, but the working precision tells them apart."""
    X = (normal(rng, (N, 3)) * [1, 1e-7, 1e-9]).astype("f4")
    U, _, Vh = np.linalg.svd(X.astype(float), full_matrices=False)
    assert_close(jax.grad(lambda X: bqr.svd(X).s.sum())(X), U @ Vh, 1e-4)
