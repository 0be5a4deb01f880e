import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    AS_IF_LARGE,
    METHODS,
    assert_close,
    assert_contract,
    conditioned,
    definite,
    equations,
    normal,
    scalar_loss,
    whitened_qr,
)

import jax_bqr as bqr
from jax_bqr._backend.route import Limits, forced
from jax_bqr._qr.route import Route

N, K = 16, 3


def reference(X, weights):
    return whitened_qr(X, jnp.diag(weights))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_nested_vmap_on_either_side_of_grad(rng, method):
    X, weights = normal(rng, (2, N, K)), rng.uniform(1, 2, (3, N))

    def transformed(factor):
        def loss(X, w):
            return scalar_loss(*factor(X, w))

        inside = jax.vmap(jax.grad(loss, (0, 1)), (0, None))
        both = jax.vmap(inside, (None, 0))
        outside = jax.grad(lambda X, w: jax.vmap(loss)(X, w[:2]).sum(), (0, 1))
        return jax.jit(lambda X, w: (both(X, w), outside(X, w)))(X, weights)

    ours = transformed(lambda X, w: bqr.qr(X, lambda v: w * v, method=method))
    assert_close(ours, transformed(reference))


@pytest.mark.slow
def test_leading_axes_broadcast(rng):
    X, B = normal(rng, (2, 1, N, K)), np.stack([definite(rng, N) for _ in range(3)])
    expected = jnp.vectorize(whitened_qr, signature="(n,k),(n,n)->(n,k),(k,k)")(X, B)
    assert_close(bqr.qr(X, B), expected)
    assert_close(bqr.qr(X, B, method="right", basis=bqr.initial_basis(B, N, K)), expected)
    assert bqr.qr(X[:0, 0], B[0]).Q.shape == (0, N, K)


@pytest.mark.parametrize("method", METHODS)
def test_bad_members_leave_the_others_alone(rng, method):
    X, weights = normal(rng, (5, N, K)), rng.uniform(1, 2, (5, N))
    X[1, 2, 1], X[2, :, 1], weights[3] = np.nan, X[2, :, 0], -1

    def values_and_gradients(factor):
        def total(X, w):
            Q, R = jax.vmap(factor)(X, w)
            return jax.vmap(scalar_loss)(Q, R).sum(), (Q, R)

        return jax.tree.leaves(jax.jit(jax.grad(total, (0, 1), has_aux=True))(X, weights))

    ours = values_and_gradients(lambda X, w: bqr.qr(X, w, method=method))
    for found, expected in zip(ours, values_and_gradients(reference), strict=True):
        assert_close(found[::4], expected[::4])
        assert np.isnan(found[1]).all() and np.isnan(found[3]).all()
        assert abs(found[2]).max() < 1e3


@pytest.mark.slow
def test_nested_batch_whose_hard_members_are_gathered(rng):
    X, weights = normal(rng, (2, 40, 64, 4)), rng.uniform(1, 2, (2, 40, 64))
    X[0, ::2] = conditioned(rng, 64, 4, 1e16)
    X[1, 5] = np.eye(64)[:, np.arange(4) % 2]
    X[1, ::3, :, 3] *= 1e-170
    X[:, 39, :, 2] = 0
    with forced((AS_IF_LARGE, Route.PASSES)):
        Q, R = map(np.asarray, jax.vmap(jax.vmap(bqr.qr))(X, weights))
    for index in np.ndindex(2, 40):
        assert_contract(X[index], np.diag(weights[index]), Q[index], R[index])


@pytest.mark.parametrize("method", ["auto", "right", "blocked"])
def test_batch_in_chunks(rng, method):
    X, weights = normal(rng, (211, N, K)), rng.uniform(1, 2, (211, N))
    X[-1, :, 1], X[7, 0, 0], X[200] = 0, np.nan, conditioned(rng, N, K, 1e16)
    X[-2, :, 2] *= 1e-170
    with forced((Limits(cached_bytes=8000, gathered_entries=4000),)):
        Q, R = map(np.asarray, jax.vmap(lambda X, w: bqr.qr(X, w, method=method))(X, weights))
    assert np.isnan(Q[7]).all()
    X, weights, Q, R = (np.delete(batch, 7, axis=0) for batch in (X, weights, Q, R))
    assert_close(Q @ R, X, 1e-14)
    assert abs(Q.mT * weights[:, None] @ Q - np.eye(K)).max() < 1e-14


@pytest.mark.slow
def test_concurrent_batches_do_not_deadlock(rng):
    """Plain batched LAPACK calls would each block a thread of the pool that they wait for."""
    X = normal(rng, (4, 2048, 24, 8))
    factors = jax.jit(lambda X: [bqr.qr(batch) for batch in X])
    for _ in range(5):
        assert_close(np.array([Q @ R for Q, R in factors(X)]), X)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "chunks"), [(50, 1), (200, 2)])
def test_easy_batch_pays_for_one_pass_and_no_fallback(rng, size, chunks):
    shapes = []

    def on_host(v):
        shapes.append(v.shape)
        return 2 * v

    def B(v):
        return jax.pure_callback(on_host, jax.typeof(v), v, vmap_method="expand_dims")

    jax.block_until_ready(jax.vmap(lambda X: bqr.qr(X, B))(normal(rng, (size, 200, K))))
    assert shapes == [(size // chunks, K, 200)] * chunks + [(size, 200)]  # and a spot check


@pytest.mark.parametrize("method", METHODS)
def test_shared_B_is_never_copied_for_each_member(method):
    X, B = jnp.zeros((7, 50, K)), jnp.zeros((50, 50))
    program = jax.make_jaxpr(jax.vmap(lambda X: bqr.qr(X, B, method=method)))(X)
    assert max(v.aval.size for e in equations(program) for v in e.outvars) <= B.size


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_many_small_problems_with_untidy_columns_and_weights(rng, dtype):
    n, k, real = 40, 5, np.finfo(dtype)
    X, weights = normal(rng, (12, 8, n, k), dtype), rng.uniform(1, 2, (12, 8, n)).astype(real.dtype)
    X[1], X[2] = conditioned(rng, n, k, 1 / real.eps, dtype), X[2][..., [0, 1, 0, 1, 0]]
    X[3], X[4], X[5] = X[3] * [0, 1, 0, 0, 1], np.eye(n)[:, [0, 0, 9, 9, 0]], 1
    X[6, ..., 2], X[7, ..., 2] = X[6, ..., 2] * real.tiny**0.6, X[7, ..., 2] * real.max**0.6
    X[8, :, 1:, 3], X[9, :, 0], X[10] = 0, 1e9, np.vander(np.linspace(1, 2, n), k)
    weights[:, 1:4, :9] = 0
    weights[:, 3:5, 20:23] *= 1e-20
    weights[:, 5], weights[:, 6] = weights[:, 5] * 1e-25, weights[:, 6] * 1e25
    weights[:, 7] *= np.geomspace(1, 1e6, n)
    X[6, 5] = X[7, 6] = X[0, 6]  # their norms would be out of range
    Q, R = map(np.asarray, jax.vmap(jax.vmap(bqr.qr))(X, weights))
    for index in np.ndindex(12, 8):
        assert_contract(X[index], np.diag(weights[index].astype(float)), Q[index], R[index], 4)
    assert_close(Q[0] @ R[0], X[0], 1e3 * real.eps)  # on masked rows too


@pytest.mark.parametrize(("shape", "dtype"), [((1100,), np.float64), ((3, 200), np.complex128)])
def test_long_responses_that_share_a_design(rng, shape, dtype):
    X, Y = normal(rng, (1031, K), dtype), normal(rng, (*shape, 1031), dtype)
    roots = rng.uniform(1, 2, 1031)
    solve = jax.jit(lambda Y: bqr.lstsq(X, Y[..., None], roots**2)).lower(Y).compile()
    x, squares, *_ = np.linalg.lstsq(roots[:, None] * X, (roots * Y).reshape(-1, 1031).T)
    assert_close(solve(Y).x.reshape(-1, K), x.T)
    assert_close(solve(Y).residual_norm.ravel(), np.sqrt(squares))
    if len(shape) == 1:  # of several axes, only the innermost is taken in chunks
        assert solve.memory_analysis().temp_size_in_bytes < 1.5 * Y.nbytes
