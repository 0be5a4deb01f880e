import equinox
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, normal, scalar_loss, whitened_qr
from jax.flatten_util import ravel_pytree

import jax_bqr as bqr


def columns(stack):
    return jax.vmap(lambda vector: ravel_pytree(vector)[0])(stack).T


@pytest.mark.slow
def test_gauss_newton_product_on_a_model(rng):
    model = equinox.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    params, rest = equinox.partition(model, equinox.is_array)
    X, inputs = jax.tree.map(lambda p: normal(rng, (4, *p.shape)), params), normal(rng, (9, 2))
    flat, unravel = ravel_pytree(params)

    def outputs(params, inputs):
        return jax.vmap(equinox.combine(params, rest))(inputs)[:, 0]

    def ours(inputs):
        def metric(v):
            push = jax.linearize(lambda p: outputs(p, inputs), params)[1]
            return jax.tree.map(jnp.add, v, *jax.linear_transpose(push, params)(push(v)))

        Q, R = bqr.tree_qr(X, metric)
        assert jax.tree.structure(Q) == jax.tree.structure(X)
        return scalar_loss(columns(Q), R)

    def theirs(inputs):
        J = jax.jacobian(lambda flat: outputs(unravel(flat), inputs))(flat)
        return scalar_loss(*whitened_qr(columns(X), np.eye(len(flat)) + J.T @ J))

    assert_close(*(jax.jit(jax.value_and_grad(loss))(inputs) for loss in (ours, theirs)))


@pytest.mark.slow
def test_every_form_of_B(rng, subtests):
    X = {"grid": normal(rng, (3, 2, 4)), "scalar": normal(rng, 3)}
    weights = jax.tree.map(lambda x: jnp.asarray(1 + x[0] ** 2), X)
    flat = np.asarray(ravel_pytree(weights)[0])

    def scale(v):
        return jax.tree.map(jnp.multiply, weights, v)

    forms = {
        "pytree": weights,
        "function": scale,
        "block": bqr.BlockMatvec(jax.vmap(scale)),
        "Lineax": lineax.FunctionLinearOperator(scale, jax.eval_shape(lambda: weights)),
        "flat": flat,
        "dense": np.diag(flat),
        "sparse": scipy.sparse.diags_array(flat),
    }
    for name, B in forms.items():
        with subtests.test(name):
            Q, R = bqr.tree_qr(X, B)
            assert_close((columns(Q), R), whitened_qr(columns(X), np.diag(flat)))
    Q, R = bqr.tree_qr(X["grid"], weights["grid"])
    assert_close((columns(Q), R), whitened_qr(columns(X["grid"]), np.diag(flat[:8])))


def test_refusals():
    X = {"a": np.ones((2, 3)), "b": np.ones((2, 4))}
    with pytest.raises(ValueError, match="leading axis"):
        bqr.tree_qr({**X, "c": np.ones(3)})
    with pytest.raises(ValueError, match="structure and shapes"):
        bqr.tree_qr(X, lambda v: {"a": v["b"], "b": v["a"]})
    with pytest.raises(ValueError, match="As weights"):
        bqr.tree_qr(X, {"a": np.ones(3)})


def test_leaves_of_two_precisions(rng):
    X = {"w": normal(rng, (3, 8), np.float32), "b": normal(rng, (3, 2))}
    gradient = jax.grad(lambda p: (p["w"] ** 2).sum() + (p["b"] ** 2).sum())
    at = jax.tree.map(lambda leaf: leaf[0], X)
    Q = bqr.tree_qr(X, lambda v: jax.jvp(gradient, (at,), (v,))[1]).Q
    assert Q["w"].dtype == np.float32 and Q["b"].dtype == np.float64
    assert_close(2 * (Q["w"] @ Q["w"].T + Q["b"] @ Q["b"].T), np.eye(3), 1e-6)
