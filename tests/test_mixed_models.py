"""Kinships, variance components and ARMA errors: estimates, their tests, and predicted effects."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import r_models
import scipy.optimize
import scipy.stats
from helpers import ROOT, assert_close, dense_reml, lapack_fit, normal

import jax_bqr as bqr

N = 48
_rng = np.random.default_rng(7)
GROUPS, CROSSED = np.arange(N) // 8, _rng.integers(0, 5, N)
X = np.c_[np.ones(N), GROUPS % 2, _rng.standard_normal(N)]
SAME = 1.0 * (GROUPS[:, None] == GROUPS)
# Singular, with repeated eigenvalues.
KINSHIP = SAME + (np.arange(N)[:, None] // 2 == np.arange(N) // 2)
RECORDS = json.loads((ROOT / "tests/data/mixed_models.json").read_text())


def draw(rng, sigma, *batch):
    return normal(rng, (*batch, N)) @ np.linalg.cholesky(sigma).T


def member(batch, i):
    return jax.tree.map(lambda field: np.asarray(field)[i], batch)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "x64"), [(name, True) for name in RECORDS] + [("three_terms", False), ("arma", False)]
)
def test_fits_by_R(name, x64):
    with jax.enable_x64(x64):
        found = r_models.distances(RECORDS[name])
    assert found.pop("likelihood") < (1e-7 if x64 else 2e-4)
    assert max(found.values()) < (1e-4 if x64 else 5e-3), found


@pytest.mark.slow
def test_level_with_six_groups(rng, single_precision):
    Y = draw(rng, np.eye(N) + 0.5 * SAME, 8000)
    out = bqr.fit_covariance(X, Y, bqr.RandomIntercept(0.0, groups=GROUPS))
    assert out.converged.all() and out.df.shape == (8000, 3)
    rates = np.mean(np.asarray(out.pvalues) < 0.05, axis=0)
    assert (abs(rates - 0.05) < 0.01).all() and np.mean(out.fit.pvalues[:, 1] < 0.05) > 0.08
    limits, estimates = np.asarray(out.conf_int(0.9)), np.asarray(out.fit.coef)
    margins = scipy.stats.t.isf(0.05, out.df) * out.fit.stderr
    assert_close(limits, np.stack([estimates - margins, estimates + margins], -1), 1e-4)
    assert_close(out.test([0, 1, 0]).pvalue, out.pvalues[:, 1], 1e-4)

    assert out.identified.all() and ((out.params < 5e-7) == out.singular).all()
    text = member(out, np.argmax(out.singular)).summary()
    assert "singular" in text and "are identified" in text and "Satterthwaite" in text


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_kinship_against_the_dense_likelihood(rng, x64):
    """Each trait has its own gaps, and the first has no heritability."""
    within = rng.uniform(0.5, 2, N)
    Y = 100 + np.array([draw(rng, np.diag(within) + h * KINSHIP) for h in (1, 1, 30)])
    Y[0] -= np.linalg.pinv(KINSHIP) @ KINSHIP @ (Y[0] - 100) * 0.9
    masks = rng.random(Y.shape) < 0.9
    with jax.enable_x64(x64):
        model = bqr.Kinship(1.0, KINSHIP, within=within)
        out = bqr.fit_covariance(X, np.where(masks, Y, np.nan), model, mask=masks)
    assert out.converged.all() and out.singular.tolist() == [True, False, False]
    assert max(leaf.size for leaf in jax.tree.leaves(out)) < KINSHIP.size
    for i, (y, keep) in enumerate(zip(Y, masks, strict=True)):
        one, K = member(out, i), KINSHIP[keep][:, keep]

        def sigma(between, K=K, keep=keep):
            return np.diag(within[keep]) + between * K

        best = scipy.optimize.minimize_scalar(
            lambda p, keep=keep, y=y: -dense_reml(sigma(p**2), X[keep], y[keep]),
            (0.1, 1),
            tol=1e-10,
        )
        np.testing.assert_allclose(one.params, best.x**2, rtol=1e-5 if x64 else 2e-3, atol=1e-8)
        weighted = np.linalg.solve(sigma(one.params), (y - X @ one.fit.coef)[keep])
        assert abs(one.effects - one.params * KINSHIP[:, keep] @ weighted).max() < 1e-3
    restored = pickle.loads(pickle.dumps(one.covariance))
    assert_close(bqr.gls(X, y, covariance=restored, mask=keep).stderr, one.fit.stderr, 1e-4)


@pytest.mark.slow
def test_an_indefinite_kinship_is_used_or_named(rng):
    K, y = KINSHIP - 0.2 * np.eye(N), normal(rng, N)
    result = bqr.gls(X, y, covariance=bqr.Kinship(6.0, K))
    assert np.isnan(result.pvalues).all() and "K is indefinite" in result.summary()
    fit = bqr.gls(X, y, covariance=bqr.Kinship(4.0, K))  # where Σ is still definite
    assert_close((fit.coef, fit.stderr), lapack_fit(X, y, np.eye(N) + 4 * K))
    rounded = np.round(KINSHIP * rng.uniform(1 - 1e-9, 1, N) / 7 + np.outer(y, y) / 7, 5)
    assert np.isfinite(bqr.gls(X, y, covariance=bqr.Kinship(0.1, rounded)).coef).all()


@pytest.mark.slow
def test_second_derivatives_in_a_kinship_with_repeated_eigenvalues(rng):
    y, change = normal(rng, N), np.cov(normal(rng, (N, N)))

    def hessian(covariance):
        def loss(p):
            fit = bqr.gls(X, y, covariance=covariance(p[0], KINSHIP + p[1] * change, p[2]))
            return fit.reml_loglik + fit.coef.sum()

        return jax.jit(jax.hessian(loss))(np.array([0.7, 0.0, 1.3]))

    ours = hessian(lambda between, K, within: bqr.Kinship(between, K, within=within))
    assert_close(ours, hessian(lambda between, K, within: within * np.eye(N) + between * K), 1e-9)


def components(Z=X[:, ::2], within=1.0):
    slopes = bqr.RandomEffects(np.zeros((2, 2)), Z, groups=GROUPS)
    terms = {"subject": slopes, "item": bqr.RandomIntercept(0.0, groups=CROSSED.astype(str))}
    return bqr.VarianceComponents(terms, within=within)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        lambda t, change: bqr.Kinship(0.0, KINSHIP + t**2 * np.eye(N) + t * SAME),
        lambda t, change: components(X[:, ::2] + t * change[:, :2], 1 + t * change[:, 2]),
        lambda t, change: bqr.ARMA([0.0], [0.0], variances=1 + t * change[:, 0]),
    ],
    ids=["Kinship", "VarianceComponents", "ARMA"],
)
def test_gradients_pass_through_the_estimates(rng, model):
    sigma = (
        np.eye(N) + KINSHIP + 2 * (CROSSED[:, None] == CROSSED) + SAME * np.outer(*[X[:, 2]] * 2)
    )
    y, change = draw(rng, sigma), normal(rng, (N, 4))

    def outputs(t):
        out = bqr.fit_covariance(X, y + t * change[:, 3], model(t, change))
        parts = jax.tree.leaves((out.params, out.fit.stderr, out.effects))
        return sum(jnp.sin(part).sum() for part in parts)

    run = jax.jit(jax.value_and_grad(outputs))
    assert_close(run(0.0)[1], (run(1e-5)[0] - run(-1e-5)[0]) / 2e-5, 1e-5)


@pytest.mark.slow
def test_terms_keep_their_structure_in_a_masked_batch(rng):
    Y = draw(rng, np.eye(N) + SAME + 2 * (CROSSED[:, None] == CROSSED), 3)
    masks = rng.random(Y.shape) < 0.9
    Y[2, masks[2].argmax()] = np.nan
    out = bqr.fit_covariance(X, Y, components(), mask=masks)
    assert out.converged.tolist() == [True, True, False] and np.isnan(out.pvalues[2]).all()
    shapes = jax.tree.map(np.shape, (out.params, out.effects))
    assert shapes == ({"subject": (3, 2, 2), "item": (3,)}, {"subject": (3, N, 2), "item": (3, N)})

    one, keep, Z = pickle.loads(pickle.dumps(member(out, 1))), masks[1], X[:, ::2]
    item = one.params["item"] * (CROSSED[:, None] == CROSSED)
    sigma = np.eye(N) + item + SAME * (Z @ one.params["subject"] @ Z.T)
    weighted = np.linalg.solve(sigma[keep][:, keep], one.fit.residuals[keep])
    assert_close(one.effects["item"], item[:, keep] @ weighted, 1e-8)
    assert_close(bqr.gls(X, Y[1], covariance=one.covariance, mask=keep)[:9], one.fit[:9], 1e-8)


@pytest.mark.slow
def test_crossed_terms_need_no_large_matrix():
    n = 73_000
    terms = [bqr.RandomIntercept(1.0, groups=np.arange(n) % count) for count in (3000, 1100)]
    model, shapes = bqr.VarianceComponents(terms), [(n, 2), (n,)]
    arguments = (jax.ShapeDtypeStruct(shape, float) for shape in shapes)
    program = jax.jit(bqr.fit_covariance).lower(*arguments, model).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e9


@pytest.mark.slow
def test_meta_analysis_with_known_variances(rng):
    variances = rng.uniform(0.1, 2, N)
    y = draw(rng, np.diag(variances + 0.8))
    model = bqr.RandomIntercept(0.0, groups=np.arange(N), variances=variances)
    out = bqr.fit_covariance(X, y, model, scale=1.0)

    def deviance(between):
        roots = (variances + between) ** -0.5
        R = np.linalg.qr(roots[:, None] * np.c_[X, y], mode="r").diagonal()
        return R[-1] ** 2 + 2 * np.log(abs(R[:-1])).sum() - 2 * np.log(roots).sum()

    best = scipy.optimize.minimize_scalar(deviance, (0.1, 1), tol=1e-10).x
    assert out.identified and out.fit.scale == 1
    assert_close(out.params, best, 1e-6)

    def variance(between):
        return np.linalg.inv(X.T / (variances + between) @ X).diagonal()

    slope = (variance(best + 1e-5) - variance(best - 1e-5)) / 2e-5
    curvature = (deviance(best + 1e-3) - 2 * deviance(best) + deviance(best - 1e-3)) / 2e-6
    assert_close(out.df, 2 * variance(best) ** 2 * curvature / slope**2, 1e-4)


@pytest.mark.slow
def test_arma_estimates_are_stationary_and_invertible(rng, single_precision):
    """Differenced noise has a unit root in its average, and summed noise one in its regression."""
    noise = normal(rng, (40, N + 1))
    Y = np.r_[np.diff(noise[:20]), np.cumsum(noise[20:, 1:], axis=1)]
    out = bqr.fit_covariance(X, Y, bqr.ARMA([0.0], [0.0]))
    assert out.converged.all() and out.singular.any()
    assert abs(out.covariance.ar).max() < 1 and abs(out.covariance.ma).max() < 1


@pytest.mark.parametrize(
    ("call", "error", "advice"),
    [
        (lambda: bqr.Kinship(1.0, X), ValueError, r"\(n, n\)"),
        (lambda: bqr.Kinship(1.0, np.eye(3)).solve(X), ValueError, "one row for each"),
        (lambda: bqr.ARMA(np.zeros((2, 2))).solve(X), ValueError, "vmap"),
        (lambda: bqr.fit_covariance(X, X[:, 2], bqr.ARMA([])), ValueError, "nothing to estimate"),
        (lambda: bqr.VarianceComponents([]), TypeError, "dict or list"),
        (lambda: bqr.VarianceComponents([bqr.AR1(0.5)]), TypeError, "RandomIntercept or"),
        (
            lambda: bqr.VarianceComponents([bqr.RandomIntercept(1.0, groups=GROUPS, variances=2)]),
            ValueError,
            "as within",
        ),
        (
            lambda: jax.jit(lambda g: bqr.VarianceComponents([bqr.RandomIntercept(1.0, groups=g)]))(
                GROUPS
            ),
            ValueError,
            "known while tracing",
        ),
        (
            lambda: bqr.gls(
                pd.DataFrame(X),
                X[:, 2],
                covariance=bqr.Kinship(1.0, pd.DataFrame(KINSHIP).iloc[::-1, ::-1]),
            ),
            ValueError,
            "index",
        ),
        (
            lambda: bqr.gls(
                pd.DataFrame(X), X[:, 2], covariance=components(pd.DataFrame(X[:, ::2])[::-1])
            ),
            ValueError,
            "index",
        ),
    ],
)
def test_refusals(call, error, advice):
    with pytest.raises(error, match=advice):
        call()
