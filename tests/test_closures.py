"""Operators that are code: what is cached, what is differentiated, and what is refused."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import (
    assert_close,
    chain,
    compilations,
    equations,
    normal,
    scalar_loss,
    whitened_qr,
)
from jax.experimental import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import jax_bqr as bqr
from jax_bqr._backend import route

N = 15
X, WEIGHTS = normal(np.random.default_rng(4), (N, 3)), np.linspace(1, 3, N)
MASS = np.eye(N) - chain(N) / 6


def through_relu(w):
    def features(theta):
        return jax.nn.relu(MASS @ (w * theta))

    def product(v):
        forward, backward = jax.jvp(features, (w,), (v,))[1], jax.vjp(features, w)[1]
        return v + backward(forward)[0]

    return product


def with_custom_jvp(w):
    product = jax.custom_jvp(lambda v: w * (MASS @ (w * v)))
    product.defjvp(lambda v, dv: (product(*v), product(*dv)))
    return product


def with_custom_vjp(w):
    product = jax.custom_vjp(lambda v: w * (MASS @ (w * v)))
    product.defvjp(lambda v: (product(v), None), lambda _, g: (product(g),))
    return product


@pytest.mark.parametrize(
    "make",
    [
        through_relu,
        with_custom_jvp,
        with_custom_vjp,
        lambda w: bqr.DiagonalPlusLowRank(w, X).solve,
    ],
)
def test_new_values_reuse_the_program_and_are_seen(make):
    weights = WEIGHTS.copy()
    bqr.qr(X, make(weights))
    weights **= 2
    results = []
    assert not compilations(lambda: results.append(bqr.qr(X, make(weights))))
    assert_close(results[0], whitened_qr(X, jax.jit(jax.vmap(make(weights)))(np.eye(N))))


def test_constant_changed_inside_a_jitted_function():
    weights = WEIGHTS.copy()
    for power in (1, 2):
        weights[:] = WEIGHTS**power
        found = bqr.qr(X, jax.jit(lambda v: weights * v + v.sum()))
        assert_close(found, whitened_qr(X, np.diag(weights) + 1))


def test_rules_with_equal_values_keep_their_own_derivatives():
    def gradient(slope):
        gain = jax.custom_jvp(lambda t: t)
        gain.defjvp(lambda t, dt: (t[0], slope * dt[0]))
        return jax.grad(lambda t: bqr.qr(X, lambda v: gain(t) * WEIGHTS * v).R[0, 0])(1.0)

    plain = np.sqrt(WEIGHTS @ X[:, 0] ** 2) / 2
    assert_close((gradient(1.0), gradient(5.0)), (plain, 5 * plain))


def test_rule_that_closes_over_a_traced_mask():
    def gradient(factor):
        def loss(X, mask):
            product = jax.custom_jvp(lambda v: v + mask * v)
            product.defjvp(lambda v, dv: (product(*v), dv[0] + mask * dv[0]))
            return scalar_loss(*factor(X, product))

        return jax.jit(jax.grad(loss))(X, WEIGHTS > 2)

    assert_close(gradient(bqr.qr), gradient(lambda X, B: whitened_qr(X, jax.vmap(B)(jnp.eye(N)))))


def test_matvec_traced_earlier_gets_full_precision():
    B = jax.linearize(jax.jit(lambda v: MASS @ v), jnp.zeros(N))[1]

    def products():
        program = jax.make_jaxpr(jax.grad(lambda X: bqr.qr(X, B).R.sum()))(X)
        return [e for e in equations(program) if e.primitive.name == "dot_general"]

    with_mass = [e for e in products() if any(v.aval.shape == MASS.shape for v in e.invars)]
    with route.forced((route.Platform.ACCELERATOR,)):
        on_accelerators = products()
    for used in with_mass, on_accelerators:
        assert {e.params["precision"] for e in used} == {(jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.parametrize(
    "form", [lambda M: M, lambda M: lambda v: M @ v], ids=["matrix", "closure"]
)
def test_a_large_matvec_keeps_full_precision_on_every_platform(form, rng):
    factor, block = rng.standard_normal((2, 300, 300))
    M, block = np.eye(300) + factor @ factor.T / 300, block[:, :3]
    program = jax.jit(lambda X, M: bqr.qr(X, form(M), method="left"))
    assert_close(tuple(program(block, M)), tuple(whitened_qr(block, M)))

    def products(platform):
        single = block.astype(np.float32), M.astype(np.float32)
        text = jax.export.export(program, platforms=[platform])(*single).mlir_module()
        return [line for line in text.splitlines() if "stablehlo.dot_general" in line]

    assert all("HIGHEST" in line for line in products("cuda"))
    named = [line for line in products("cpu") if "HIGHEST" not in line]
    assert named
    assert all(line.count("_type = f32") == 3 for line in named)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_long_update_of_rank_one(dtype, rng):
    """XLA has special code for a matrix with one column, and not at every precision."""
    L = rng.standard_normal((70000, 1)) / 100
    x, y = 1 + L**2, 2 + L[:, 0]
    product = x + L @ (L.T @ x)

    @jax.jit
    def fit(x, y, L):
        return bqr.gls(x, y, precision=lambda v: v + L @ (L.T @ v)).coef

    coef = fit(*(part.astype(dtype) for part in (x, y, L)))
    assert_close(coef, product.T @ y / np.vdot(product, x), 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("traced", [False, True])
def test_sparse_indices_that_are_negative_or_padding(traced):
    indices = np.r_[np.argwhere(MASS), [[N, N]]]
    indices[:-1:2] -= N
    B = sparse.BCOO((np.r_[MASS[MASS != 0], 7], indices), shape=MASS.shape)
    assert_close((jax.jit(bqr.qr) if traced else bqr.qr)(X, B), whitened_qr(X, MASS))


def test_residual_of_negative_square_is_nan():
    B, spike = np.diag(np.r_[-0.1, np.ones(N - 1)]), np.eye(N)[0]
    assert np.isnan(bqr.lstsq(X * (1 - spike)[:, None], spike, B).residual_norm)


@pytest.mark.slow
def test_collective_over_a_vmap_axis():
    def gradient(factor):
        def losses(weights):
            return jax.vmap(lambda w: scalar_loss(*factor(w)), axis_name="batch")(weights).sum()

        return jax.jit(jax.value_and_grad(losses))(np.stack([WEIGHTS, WEIGHTS**2]))

    assert_close(
        gradient(lambda w: bqr.qr(X, lambda v: jax.lax.psum(w * v, "batch"))),
        gradient(lambda w: whitened_qr(X, jnp.diag(jax.lax.psum(w, "batch")))),
    )


def test_refs_and_symbolic_rows_are_refused():
    ref = jax.new_ref(jnp.ones(N))
    with pytest.raises(TypeError, match="Read the Ref first"):
        bqr.qr(X, lambda v: ref[...] * v)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 3"), float)
    with pytest.raises(ValueError, match="Only batch axes"):
        jax.export.export(jax.jit(bqr.qr))(shape)


@pytest.mark.slow
def test_symbolic_batch():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"batch, {N}, 3"), float)
    exported = jax.export.export(jax.jit(lambda X: bqr.qr(X, MASS).R))(shape)
    assert_close(exported.call(np.stack([X, 2 * X]))[1], 2 * whitened_qr(X, MASS)[1])


@pytest.mark.slow
def test_linear_operator_compiles_once_and_has_no_derivative():
    matrix = MASS.copy()
    B = LinearOperator(MASS.shape, lambda v: matrix @ v, dtype=float)
    batch = np.stack([X, X**2])
    assert_close(bqr.qr(batch, B), jax.vmap(whitened_qr, (0, None))(batch, MASS))
    matrix *= 4
    results = []
    assert not compilations(lambda: results.append(bqr.qr(batch, B)))
    assert_close(results[0].R[0], 2 * whitened_qr(X, MASS)[1])
    # The rule for X only applies B. A second derivative would have to pass through it.
    slope = jax.grad(lambda X, factor, B: factor(X, B)[1].sum())
    assert_close(slope(X, bqr.qr, B), slope(X, whitened_qr, matrix))
    with pytest.raises(TypeError, match="no derivative"):
        jax.jacfwd(slope)(X, bqr.qr, B)
    with pytest.raises(ValueError, match="shape"):
        bqr.qr(X[1:], B)


def test_linear_operators_in_lobpcg(single_precision):
    stiffness = scipy.sparse.csc_array(chain(N))
    lu = splu(stiffness)
    out = bqr.lobpcg(
        aslinearoperator(stiffness),
        X,
        aslinearoperator(MASS),
        preconditioner=LinearOperator(lu.shape, lu.solve),
    )
    assert out.converged
    assert_close(out.eigenvalues, scipy.linalg.eigvalsh(chain(N), MASS)[:3], 1e-5)


def test_linear_operators_share_a_program_and_are_freed():
    seen, exact = [], whitened_qr(X, MASS)[1]

    def factor(X, scale):
        seen.append(weakref.ref(operator := aslinearoperator(scale**2 * MASS)))
        return bqr.qr(X, operator).R

    factor(X, 1)
    assert not compilations(lambda: factor(X, 2))
    slope = jax.grad(lambda X: factor(X, 3).sum())(X)  # whose pullback outlives the operator's name
    assert_close(slope, jax.grad(lambda X: 3 * whitened_qr(X, MASS)[1].sum())(X))
    gc.collect()
    assert [operator() for operator in seen] == [None] * 3

    program = jax.jit(lambda X: factor(X, 4)).lower(X).compile()
    jax.clear_caches()
    gc.collect()
    assert_close(program(X), 4 * exact)


def test_a_single_precision_operator_in_double_precision():
    narrow = MASS.astype(np.float32)
    with pytest.warns(UserWarning, match="float32.*double-precision numbers"):
        assert_close(bqr.qr(X, aslinearoperator(narrow)), whitened_qr(X, MASS), 1e-5)
    wide = narrow.astype(float)
    assert_close(bqr.qr(X, aslinearoperator(wide)), whitened_qr(X, wide))


def test_advice_on_foreign_code_works():
    def foreign(v):
        return np.dot(MASS, v)

    with pytest.raises(TypeError, match="LinearOperator"):
        bqr.qr(X, foreign)
    assert_close(bqr.qr(X, LinearOperator(MASS.shape, foreign)), whitened_qr(X, MASS))
