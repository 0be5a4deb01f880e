"""`Kronecker` and `CustomCovariance` against the dense matrices that define them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, definite, normal

import jax_bqr as bqr

Q, P = 4, 6
N = Q * P
_rng = np.random.default_rng(3)
OUTER, INNER = definite(_rng, Q, dtype=complex), definite(_rng, P)
LAGS = abs(np.arange(P)[:, None] - np.arange(P))
MASKS = np.array([np.arange(N) % 5 != 0, np.arange(N) > 1, np.ones(N, bool)])


def repeated(t):
    """At t = 0 one factor is the identity, and the other has rank one."""
    outer, inner = (
        np.eye(Q) + t[0] * OUTER,
        np.ones((P, P)) + t[1] ** 2 * INNER + t[1] * np.eye(P) / 9,
    )
    nugget = 0.3 + t[0] * t[1] + t[1]
    return bqr.Kronecker(outer, inner, nugget=nugget), jnp.kron(outer, inner) + nugget * np.eye(N)


def structured(t):
    variances, rho = jnp.exp(t[0] * np.arange(Q)), 0.5 + t[1]
    return bqr.Kronecker(variances, bqr.AR1(rho)), jnp.kron(jnp.diag(variances), rho**LAGS)


def three_axes(t):
    groups, pair = np.arange(P) // 2, OUTER[:2, :2] + t[0] * np.eye(2)
    inner = bqr.RandomIntercept(1 + t[1], groups=groups)
    dense = jnp.kron(jnp.kron(pair, pair), np.eye(P) + (1 + t[1]) * (groups[:, None] == groups))
    return bqr.Kronecker(bqr.Kronecker(pair, pair), inner), dense


def penalty(t):
    def whiten(v):
        return jnp.concatenate([jnp.exp(t[0]) * v, (2 + t[1]) * jnp.diff(v)])

    W = jax.vmap(whiten, 1, 1)(np.eye(N))
    return bqr.CustomCovariance(whiten, -jnp.linalg.slogdet(W.T @ W)[1]), jnp.linalg.inv(W.T @ W)


SLOW = pytest.mark.slow
MODELS = [repeated, penalty, *(pytest.param(m, marks=SLOW) for m in (structured, three_axes))]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_whitening_to_second_order(rng, model):
    v = normal(rng, N, complex)

    def ours(t):
        covariance = model(t)[0]
        whitened = covariance.whiten(v * (1 + t[0]))
        return (
            jnp.vdot(whitened, whitened).real + covariance.logdet(N) + covariance.solve(v)[3].imag
        )

    def dense(t):
        solution = jnp.linalg.solve(model(t)[1], v)
        square = jnp.vdot(v, solution).real * (1 + t[0]) ** 2
        return square + jnp.linalg.slogdet(model(t)[1])[1] + solution[3].imag

    def derivatives(f):
        return jax.jit(lambda t: [g(t) for g in (f, jax.grad(f), jax.jacfwd(f), jax.hessian(f))])

    assert_close(derivatives(ours)(np.zeros(2)), derivatives(dense)(np.zeros(2)), 1e-10)


@SLOW
def test_other_orders_of_modes_and_a_third_derivative(rng):
    v = normal(rng, N)

    def ours(t):
        return (abs(repeated(t)[0].whiten(v)) ** 2).sum() + repeated(t)[0].logdet()

    t = np.array([0.1, 0.2])
    expected = jax.jit(jax.hessian(ours))(t)
    for outer, inner in (jax.jacrev, jax.jacrev), (jax.jacrev, jax.jacfwd):
        assert_close(jax.jit(outer(inner(ours)))(t), expected)
    assert np.isnan(jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(ours))))(t)).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS[:3])
def test_a_batch_of_known_masks_is_exact(rng, model):
    X, y, t = normal(rng, (N, 2), complex), normal(rng, N, complex), np.array([0.1, 0.2])

    def ours(t):
        fit = bqr.gls(X, np.where(MASKS, y, np.nan), covariance=model(t)[0], mask=MASKS)
        return fit.coef, fit.stderr, fit.reml_loglik

    def dense(t):
        fit = bqr.gls(X, y, covariance=model(t)[1], mask=MASKS)
        return fit.coef, fit.stderr, fit.reml_loglik

    assert_close(*(jax.jit(lambda t, f=f: jax.jvp(f, (t,), (t,)))(t) for f in (ours, dense)), 1e-9)
    fit = bqr.gls(X, y, covariance=model(t)[1], mask=MASKS[0])
    whitened = jax.jit(lambda r: model(t)[0].whiten(r, mask=MASKS[0]))(fit.residuals)
    assert_close(np.vdot(whitened, whitened).real, fit.scale * fit.df_resid)
    with pytest.raises(ValueError, match="known while tracing"):
        jax.jit(lambda mask: bqr.gls(X, y, covariance=model(t)[0], mask=mask))(MASKS[0])


def kernels(t):
    outer, inner = jnp.exp(-LAGS[:Q, :Q] / 2), jnp.exp(-(LAGS**2) * jnp.exp(t[0]))
    nugget = jnp.exp(t[1])
    return bqr.Kronecker(outer, inner, nugget=nugget), jnp.kron(outer, inner) + nugget * np.eye(N)


@SLOW
@pytest.mark.parametrize(
    "model", [kernels, lambda t: penalty(jnp.r_[t[0], 0])], ids=["grid", "own"]
)
def test_estimates_and_screens(rng, model):
    start = np.array([-1.5, -2.0]) if model is kernels else np.zeros(1)
    X, Y = np.ones((N, 1)), normal(rng, (4, N)) @ np.linalg.cholesky(model(start)[1]).T
    ours, dense = (
        bqr.fit_covariance(X, Y, lambda t, i=i: model(t)[i], start, mask=MASKS[1]) for i in (0, 1)
    )
    assert ours.converged.all()
    assert_close(ours.fit.reml_loglik, dense.fit.reml_loglik, 1e-8)
    first = [jax.tree.map(lambda x: x[0], out.covariance) for out in (ours, dense)]
    assert_close(*(bqr.screen(X, Y[0], Y[1:].T, covariance=c, mask=MASKS[0]) for c in first), 1e-4)


@pytest.mark.slow
def test_invalid_factors_are_named(rng):
    X, y, outer = np.ones((N, 1)), normal(rng, N), OUTER.real
    for name, arguments, nugget in [
        ("outer", (-outer, INNER), 9.0),
        ("inner", (outer, np.triu(INNER)), 1.0),
        ("nugget", (outer, np.ones((P, P))), 1e-20),
        ("nugget", (outer, INNER), np.nan),
        ("inner", (outer, np.ones((P, P))), 0),
    ]:
        fit = bqr.gls(X, y, covariance=bqr.Kronecker(*arguments, nugget=nugget))
        assert np.isnan(fit.coef).all() and f"failed: {name} is" in fit.summary()
    assert (
        "whiten gives NaN"
        in bqr.gls(X, y, covariance=bqr.CustomCovariance(lambda v: v * np.nan, 0.0)).summary()
    )


def test_a_whitening_that_is_not_linear_gives_nan():
    whiten = jax.jit(
        lambda first: bqr.CustomCovariance(lambda v: jnp.diff(v, prepend=first), 0).whiten(
            np.ones(N)
        )
    )
    assert np.isnan(whiten(1.0)).all() and np.isfinite(whiten(0.0)).all()


def test_outputs_in_different_units(rng, single_precision):
    @jax.jit
    def ours(outer, v):
        covariance = bqr.Kronecker(outer, INNER, nugget=0.01)
        return (covariance.whiten(v) ** 2).sum(), covariance.logdet()

    for rank in [7] * 6 + [6]:
        loadings = normal(rng, (7, rank)) * rng.permutation(np.geomspace(1e-3, 1e4, 7))[:, None]
        outer = np.float32(loadings @ loadings.T)
        L = np.linalg.cholesky(np.kron(outer, INNER) + 0.01 * np.eye(7 * P))
        v = np.float32(L @ normal(rng, 7 * P))
        expected = (np.linalg.solve(L, v) ** 2).sum(), 2 * np.log(L.diagonal()).sum()
        assert_close(ours(outer, v), expected, 1e-3)


def test_wrong_shapes_and_types():
    X, y = np.ones((N, 1)), np.ones(N)
    for error, message, make in [
        (ValueError, "sizes 4 and 4", lambda: bqr.Kronecker(OUTER, OUTER)),
        (ValueError, "square matrix", lambda: bqr.Kronecker(np.ones((Q, P)), INNER)),
        (ValueError, "tells its size", lambda: bqr.Kronecker(bqr.AR1(0.1), bqr.AR1(0.1))),
        (TypeError, "must be matrices", lambda: bqr.Kronecker(np.ones(Q), INNER, nugget=1.0)),
        (ValueError, "or a longer vector", lambda: bqr.CustomCovariance(jnp.diff, 0.0)),
        (TypeError, "real data complex", lambda: bqr.CustomCovariance(jnp.fft.fft, 0.0)),
        (TypeError, "must be a function", lambda: bqr.CustomCovariance(np.eye(N), 0.0)),
    ]:
        with pytest.raises(error, match=message):
            bqr.gls(X, y, covariance=make())
    with pytest.raises(TypeError, match="Pass a function"):
        bqr.fit_covariance(X, y, bqr.Kronecker(OUTER, INNER))
    large, n = bqr.Kronecker(np.ones(2000), np.ones(2000)), 4_000_000
    with pytest.raises(ValueError, match="2,000,000 gaps"):
        bqr.gls(np.ones((n, 1)), np.ones(n), covariance=large, mask=np.arange(n) % 2 == 0)


@pytest.mark.slow
def test_a_kronecker_is_stored():
    stored = pickle.loads(pickle.dumps(bqr.Kronecker(OUTER, INNER, nugget=0.5)))
    assert_close(stored.logdet(), np.linalg.slogdet(np.kron(OUTER, INNER) + 0.5 * np.eye(N))[1])
