import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_close,
    assert_contract,
    chain,
    definite,
    loss_of_orthogonality,
    normal,
    scalar_loss,
    whitened_qr,
)
from jax import lax

import jax_bqr as bqr

N, K = 20, 5


def by_appending(X, B, capacity=K):
    def step(state, x):
        state, q, r = state.append(x)
        return state, (q, r)

    empty = bqr.GrowingQR.empty(N, capacity, lambda v: B @ v, dtype=X.dtype)
    state, (q, r) = lax.scan(step, empty, X.T)
    return state, q.T, r.T


@pytest.mark.slow
def test_scan_under_vmap_and_grad_equals_qr_of_the_whole(rng):
    X, B = normal(rng, (2, N, K), complex), definite(rng, N, 10, complex)

    def run(factor):
        def loss(X, B):
            Q, R = factor(X, (B + B.conj().T) / 2)
            return scalar_loss(Q, R), (Q, R)

        return jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True), (0, None)))(X, B)

    assert_close(run(lambda X, B: by_appending(X, B)[1:]), run(whitened_qr))


@pytest.mark.slow
def test_blocks_and_implicit_products(rng):
    X, B, V = normal(rng, (N, K), complex), definite(rng, N, 10, complex), normal(rng, (N, 2))
    Q, R = whitened_qr(X, B)
    state, q, r = bqr.GrowingQR.from_matrix(X[:, :2], B, capacity=K + 1).append(X[:, 2:])
    assert state.count == K and state.ok
    assert_close((q, r[:K]), (Q[:, 2:], R[:, 2:]))
    assert_close((state.Q, state.R), (np.pad(Q, ((0, 0), (0, 1))), np.pad(R, (0, 1))))

    assert_close(state.apply_q(np.arange(K + 1)), Q @ np.arange(K))
    assert_close(state.apply_qhb(V), np.r_[Q.conj().T @ B @ V, np.zeros((1, 2))])
    H = state.apply_h(np.eye(N))
    assert_close(H.conj().T @ B @ H, B)
    assert_close(state.apply_h_inverse(V[:, 0]), np.linalg.solve(H, V[:, 0]))


def test_while_loop_stops_at_a_dependent_column(rng):
    X, B = jnp.asarray(normal(rng, (N, K))[:, [0, 1, 2, 0, 4]]), definite(rng, N)

    def grow(carry):
        state, _, r = carry[0].append(X[:, carry[0].count])
        return state, r[state.count - 1]

    state, _ = lax.while_loop(lambda c: c[1] > 1e-12, grow, (bqr.GrowingQR.empty(N, K, B), 1.0))
    assert state.count == 4
    assert_contract(np.asarray(X[:, :4]), B, state.Q[:, :4], state.R[:4, :4])


def test_appending_past_capacity_fails_visibly(rng):
    X, B = normal(rng, (N, K)), definite(rng, N)
    state, q, _ = jax.jit(by_appending, static_argnums=2)(X, B, K - 1)
    assert np.isfinite(q[:, :-1]).all() and np.isnan(q[:, -1]).all()
    assert not state.ok and np.isnan(state.R).all() and np.isnan(state.apply_h(X)).all()
    with pytest.raises(ValueError, match="capacity"):
        state.append(X[:, 0])


def test_bad_arguments_raise():
    state = bqr.GrowingQR.empty(N, K)
    with pytest.raises(TypeError, match="dtype=complex128"):
        state.append(np.ones(N) * 1j)
    with pytest.raises(ValueError, match="shape"):
        state.apply_q(np.ones(N))
    with pytest.raises(ValueError, match="at most n"):
        bqr.GrowingQR.empty(N, N + 1)


def test_ok_is_false_where_b_is_too_ill_conditioned(single_precision):
    t, verdicts = np.linspace(0, 1, 152)[1:-1, None], []
    X = np.sin(np.pi * t * np.arange(1, 4)).astype(np.float32)
    for B in chain(150), chain(150) @ chain(150), np.linalg.matrix_power(chain(150), 3):
        state = bqr.GrowingQR.from_matrix(X, B)
        assert not state.ok or loss_of_orthogonality(state.Q, B) <= 1e-2
        verdicts.append(bool(state.ok))
    assert verdicts[0] and not verdicts[-1]
