"""One table of methods and transforms, each against whitening with LAPACK."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, assert_close, equations, normal, scalar_loss, whitened_qr
from jax import lax
from jax.experimental import sparse

import jax_bqr as bqr

N, K = 14, 3
COUPLING = 0.2 * (np.eye(N, k=1) + np.eye(N, k=-1))
SPARSE_COUPLING = sparse.BCOO.fromdense(COUPLING)


def metric(params):
    """A closure over a pytree of parameters, a NumPy array and a sparse matrix."""
    return lambda v: params["weights"] * v + params["gain"] * (COUPLING @ v + SPARSE_COUPLING @ v)


def by_whitening(X, B):
    return whitened_qr(X, jax.vmap(B)(jnp.eye(N)))


def in_scan(step, X):
    return lax.scan(lambda X, _: (step(X), None), X, length=2)[0]


def in_while_loop(step, X):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, step(c[1])), (0, X))[1]


def in_cond(step, X):
    return lax.cond(X[0, 0] < 100, step, jnp.sin, X)


def in_checkpoint(step, X):
    return jax.checkpoint(step)(X)


@pytest.fixture
def arguments(rng):
    return normal(rng, (N, K)), {"weights": rng.uniform(1, 2, N), "gain": np.float64(0.5)}


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [in_scan, in_while_loop, in_cond, in_checkpoint])
@pytest.mark.parametrize("method", METHODS)
def test_control_flow(arguments, method, wrap):
    def run(factor):
        def loss(X, params):
            def step(X):
                Q, R = factor(X, metric(params))
                return Q + jnp.cos(Q @ R)

            return scalar_loss(wrap(step, X))

        if wrap is in_while_loop:  # which JAX differentiates in forward mode only
            return jax.jit(lambda *args: jax.jvp(loss, args, args))(*arguments)
        return jax.jit(jax.value_and_grad(loss, (0, 1)))(*arguments)

    assert_close(run(lambda X, B: bqr.qr(X, B, method=method)), run(by_whitening))


@pytest.mark.parametrize("method", METHODS)
def test_strict_modes_raise_no_alarm(rng, method):
    X, weights = normal(rng, (4, N, K), np.complex64), rng.uniform(1, 2, N).astype(np.float32)
    X[1, :, 1], X[2, :, 2], X[3] = 0, X[2, :, 0], 0

    def loss(X, weights):
        Q, R, _ = bqr.qr(X, lambda v: weights.astype(v.dtype) * v, method=method, pivoting=True)
        return (Q @ R).real.sum()

    with (
        warnings.catch_warnings(action="error"),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
        jax.debug_nans(True),
    ):
        value, gradients = jax.value_and_grad(loss, (0, 1))(X, weights)
    np.testing.assert_allclose(value, X.real.sum(), atol=1e-4)
    assert_close(gradients[0][0], np.ones((N, K)), 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_fresh_lambda_reuses_the_program_but_not_the_values(rng, method, caplog):
    X = jnp.asarray(normal(rng, (N, K)))

    def factor(weights, shift):
        return bqr.qr(X, lambda v: weights * v + shift * v, method=method)

    factor(rng.uniform(1, 2, N), 1.0)
    weights = rng.uniform(1, 2, N)
    with jax.log_compiles():
        found = factor(weights, 3.0)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(X)
        assert "Compiling" in caplog.text
    assert_close(found, whitened_qr(X, np.diag(weights + 3)))


def test_same_function_sees_changed_values(rng):
    X, weights = normal(rng, (N, K)), np.ones(N)

    def B(v):
        return weights * v

    before = bqr.qr(X, B).R
    weights = 4 * weights
    assert_close(bqr.qr(X, B).R, 2 * before)


def value_and_gradient(method, pivoting=True):
    def loss(X, B):
        Q, R, *_ = bqr.qr(X, lambda v: B @ v, method=method, pivoting=pivoting)
        return Q.real.sum() + R.real.sum()

    return jax.jit(jax.value_and_grad(loss, (0, 1)))


def program_size(method, k):
    shapes = (jax.ShapeDtypeStruct((8192, columns), float) for columns in (k, 8192))
    return sum(1 for _ in equations(jax.make_jaxpr(value_and_gradient(method))(*shapes)))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_program_size_does_not_grow_with_k(method):
    # At 96 columns, loops already replace LAPACK, and masks are no longer constants.
    small, *large = (program_size(method, k) for k in (96, 256, 512))
    assert max(large) <= 1.02 * small


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("method", METHODS)
def test_exports_with_highest_precision_and_no_callback(method, platform):
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(2, 64, K), (64, 64)])
    with jax.default_matmul_precision("bfloat16"):
        exported = jax.export.export(value_and_gradient(method), platforms=[platform])(*shapes)
    text = exported.mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert len(products) > 10
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert not re.search(r"custom_call @\w*callback", text)
