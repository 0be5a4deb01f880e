import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, assert_close, definite, normal, scalar_loss, whitened_qr
from jax.test_util import check_grads

import jax_bqr as bqr
from jax_bqr._qr import derivative

N, K = 12, 4


def hermitian(A):
    return (A + A.conj().T) / 2


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("k", "pivoting"), [(K, False), (K, True), (N + 2, False)])
def test_second_order_in_both_modes(rng, dtype, k, pivoting):
    X, B = normal(rng, (N, k), dtype), definite(rng, N, 3, dtype)

    @jax.jit
    def factors(X, A):
        return bqr.qr(X, lambda v: hermitian(A) @ v, pivoting=pivoting, method="left")[:2]

    check_grads(factors, (X, B), order=2, modes=("fwd", "rev"), eps=1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("method", METHODS)
def test_gradient_matches_whitening(rng, method, dtype):
    X, B = normal(rng, (N, K), dtype), definite(rng, N, 100, dtype)
    ours = jax.grad(lambda X, B: scalar_loss(*bqr.qr(X, B, method=method)), (0, 1))
    reference = jax.grad(lambda X, B: scalar_loss(*whitened_qr(X, B)), (0, 1))
    assert_close(jax.jit(ours)(X, B), jax.jit(reference)(X, B))


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.hessian])
def test_jacobian_and_hessian(rng, transform):
    X, weights = normal(rng, (N, K)), rng.uniform(1, 2, N)
    ours = transform(lambda w: scalar_loss(*bqr.qr(X * w[:K], w)))
    reference = transform(lambda w: scalar_loss(*whitened_qr(X * w[:K], jnp.diag(w))))
    assert_close(jax.jit(ours)(weights), jax.jit(reference)(weights))


def test_reverse_mode_is_the_closed_form_pullback(rng):
    X, B = normal(rng, (N, K)), definite(rng, N)
    (Q, R), pullback = jax.vjp(lambda X, B: tuple(bqr.qr(X, B, method="left")), X, B)
    Q_bar, R_bar = normal(rng, (N, K)), np.triu(normal(rng, (K, K)))
    upper = np.triu(R_bar @ R.T - Q.T @ Q_bar)
    symmetric = upper + np.triu(upper, 1).T
    expected = (Q_bar + B @ Q @ symmetric) @ np.linalg.inv(R).T, Q @ symmetric @ Q.T / 2
    assert_close(pullback((Q_bar, R_bar)), expected)


@pytest.mark.slow
def test_grad_runs_the_pullback_and_jvp_the_pushforward(rng, monkeypatch):
    X, weights = normal(rng, (N, K)), rng.uniform(1, 2, N)

    def derivatives():
        def loss(t):
            return scalar_loss(*bqr.qr(X + t * X**2, weights + t))

        jax.clear_caches()
        return np.array([jax.grad(loss)(0.0), jax.jvp(loss, (0.0,), (1.0,))[1]])

    before, pullback = derivatives(), derivative.pullback
    monkeypatch.setattr(
        derivative, "pullback", lambda *args: jax.tree.map(lambda x: 2 * x, pullback(*args))
    )
    try:
        assert_close(derivatives(), before * [2, 1])
    finally:
        jax.clear_caches()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("columns", [[0, 0, 1, 2], [0, 1, 1, 1], [3, 0, 1, 0]])
def test_gradient_of_the_gram_matrix_at_deficient_rank(rng, columns, dtype):
    X = (normal(rng, (N, K), dtype) * [1, 1, 1, 0])[:, columns]
    B = definite(rng, N, 10, dtype)

    def ours(X, B):
        R = bqr.qr(X, hermitian(B)).R
        return scalar_loss(R.conj().T @ R)

    expected = jax.grad(lambda X, B: scalar_loss(X.conj().T @ hermitian(B) @ X), (0, 1))
    assert_close(jax.jit(jax.grad(ours, (0, 1)))(X, B), expected(X, B))


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_closure_over_traced_integers_and_masks(rng, outer):
    X, weights = normal(rng, (N, K)), rng.uniform(1, 2, (2, N))
    order, mask = np.stack([rng.permutation(N)] * 2), rng.random((2, N)) < 0.5

    def loss(factor, weights):
        def member(w, order, mask):
            return scalar_loss(*factor(lambda v: jnp.where(mask, w[order] * v, v)))

        return jax.vmap(outer(member))(weights, order, mask).sum()

    ours = jax.grad(loss, 1)(lambda B: bqr.qr(X, B), weights)
    reference = jax.grad(loss, 1)(lambda B: whitened_qr(X, jax.vmap(B)(jnp.eye(N))), weights)
    assert_close(ours, reference)


@pytest.mark.slow
def test_matvec_with_only_a_custom_vjp(rng):
    X, weights = normal(rng, (N, K)), rng.uniform(1, 2, N)
    multiply = jax.custom_vjp(lambda w, v: w * v)
    multiply.defvjp(lambda w, v: (w * v, (w, v)), lambda saved, g: (g * saved[1], g * saved[0]))
    ours = jax.grad(lambda w: scalar_loss(*bqr.qr(X, lambda v: multiply(w, v))))
    reference = jax.grad(lambda w: scalar_loss(*whitened_qr(X, jnp.diag(w))))
    assert_close(ours(weights), reference(weights))


def test_initial_basis_stays_orthonormal_as_B_moves(rng):
    def gram(weights):
        U = bqr.initial_basis(weights, N, K)
        return U.T @ (weights[:, None] * U)

    assert abs(jax.jvp(gram, (rng.uniform(1, 2, N),), (normal(rng, N),))[1]).max() < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("k", [8, 200])
@pytest.mark.parametrize("method", METHODS)
def test_gradient_needs_at_most_twelve_arrays(method, k):
    X, weights = jnp.zeros((8000, k)), jnp.zeros(8000)

    def loss(X, w):
        return scalar_loss(*bqr.qr(X, lambda v: w * v, method=method))

    memory = jax.jit(jax.grad(loss, (0, 1))).lower(X, weights).compile().memory_analysis()
    assert memory.temp_size_in_bytes <= 12 * X.nbytes
