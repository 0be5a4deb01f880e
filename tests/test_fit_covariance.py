"""`fit_covariance` against R, statsmodels, and SciPy's optimiser on the dense likelihood."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import statsmodels.api as sm
from helpers import ReferenceFit, assert_close, compilations, dense_reml, normal, public_data

import jax_bqr as bqr

N = 80
X = np.vander(np.linspace(0, 1, N), 3)
GROUPS = np.arange(N) // 8


def best(sigma_at, X, y, bounds):
    return scipy.optimize.minimize_scalar(
        lambda p: -dense_reml(sigma_at(p), X, y), bounds=bounds, options={"xatol": 1e-10}
    ).x


def ar1(rng, rho):
    return scipy.signal.lfilter([1], [1, -rho], normal(rng, N))


@pytest.mark.slow
@pytest.mark.parametrize("index", range(12))
def test_parameters_found_by_R(index):
    records = json.loads(public_data("gls/r_reference.json").read_text())
    case = ReferenceFit(list(records.values())[index])
    if not case.free.any():
        pytest.skip("this fit has no covariance parameters")
    options = {"method": "reml" if case.restricted else "ml"}
    if case.free[1]:
        out = bqr.fit_covariance(
            case.X,
            case.y,
            lambda p: case.structured(case.free[0] * jnp.tanh(p[0]), jnp.exp(p[1])),
            (0.0, 0.0),
            **options,
        )
        found = np.tanh(out.params[0]), np.exp(out.params[1])
    else:
        out = bqr.fit_covariance(case.X, case.y, case.structured(0.0, 1.0), **options)
        found = out.params, 1
    assert out.converged
    np.testing.assert_allclose(found, case.parameters, rtol=0, atol=1e-5)
    np.testing.assert_allclose(case.likelihood(out.fit), case.results["loglik"], rtol=0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "tol"), [(False, 1e-3), (True, 1e-6)])
def test_masked_batch_with_bad_members(rng, x64, tol):
    rhos = [-0.9, -0.3, 0, 0.5, 0.9, 0.97, 1, 1]
    Y = 1000 + np.array([ar1(rng, rho) for rho in rhos + [0] * 2])
    masks = rng.random(Y.shape) < 0.85
    Y[-1, masks[-1].argmax()], masks[-2, 2:] = np.nan, False
    with jax.enable_x64(x64):
        out = jax.jit(lambda Y, m: bqr.fit_covariance(X, Y, bqr.AR1(0.0), mask=m))(Y, masks)
    assert out.converged.tolist() == [True] * 8 + [False] * 2
    assert np.isnan(out.params[-2:]).all() and out.iterations[-2:].max() <= 1
    for y, keep, found in zip(Y[:8], masks, out.params, strict=False):
        lags = abs(np.flatnonzero(keep)[:, None] - np.flatnonzero(keep))
        expected = best(lambda p, lags=lags: p**lags, X[keep], y[keep] - 1000, (-0.999, 1 - 1e-7))
        assert abs(found - expected) < (tol if expected < 0.999 else 2e-3)


@pytest.mark.parametrize("unit", [1.0, 0.3, 1e3])
def test_irregular_times_from_a_start_of_zero(rng, unit):
    times = np.cumsum(rng.uniform(0.2, 3, N))
    lags = abs(times[:, None] - times)
    y = np.linalg.cholesky(0.7**lags) @ normal(rng, N)
    out = bqr.fit_covariance(X, y, bqr.AR1(0.0, times=unit * times))
    assert out.converged
    assert_close(out.params**unit, best(lambda p: p**lags, X, y, (0, 0.99)), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_groups_in_the_interior_and_on_the_boundary(rng, x64):
    same, e = GROUPS[:, None] == GROUPS, normal(rng, N)
    Y = np.stack([e + 3 * normal(rng, 10)[GROUPS], e - 0.8 * same @ e / 8])
    with jax.enable_x64(x64):
        intercept = bqr.fit_covariance(X, Y, bqr.RandomIntercept(0.0, groups=GROUPS))
        symmetry = bqr.fit_covariance(X, Y, bqr.CompoundSymmetry(0.0, groups=GROUPS))
    assert intercept.converged.all() and symmetry.converged.all()
    tol = 1e-6 if x64 else 1e-3
    assert_close(intercept.params[0], best(lambda p: np.eye(N) + p * same, X, Y[0], (0, 99)), tol)
    assert 0 <= intercept.params[1] < tol**2
    expected = [
        best(lambda p: (1 - p) * np.eye(N) + p * same, X, y, (-1 / 7 + 1e-6, 0.99)) for y in Y
    ]
    assert_close(symmetry.params, np.array(expected), tol)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(("method", "x64"), [("reml", True), ("ml", True), ("reml", False)])
def test_random_slopes_match_mixedlm(rng, method, x64):
    groups = rng.permutation(np.repeat(np.arange(30), rng.integers(1, 10, 30)))
    Z = np.c_[np.ones(len(groups)), rng.uniform(8, 14, len(groups))]
    effects = normal(rng, (30, 2)) @ [[2, 0], [-10, 1]]
    y = (Z * (effects[groups] + 1)).sum(axis=1) + normal(rng, len(Z))
    keep = rng.random(len(Z)) < 0.9
    model = sm.MixedLM(y[keep], Z[keep], groups[keep], Z[keep])
    expected = model.fit(reml=method == "reml", method="bfgs", gtol=1e-9)
    with jax.enable_x64(x64):
        start = bqr.RandomEffects(np.zeros((2, 2)), Z, groups=groups)
        out = bqr.fit_covariance(Z, y, start, method=method, mask=keep)
    assert out.converged
    scale = out.fit.scale * (1 if method == "reml" else out.fit.df_resid / keep.sum())
    found = out.fit.coef, out.params * scale, scale
    assert_close(
        found, (expected.fe_params, expected.cov_re, expected.scale), 1e-4 if x64 else 2e-3
    )
    assert_close(
        out.fit.reml_loglik if method == "reml" else out.fit.loglik,
        expected.llf,
        1e-8 if x64 else 1e-5,
    )


@pytest.mark.slow
def test_dense_kernel_of_a_pytree_compiles_once(rng):
    lags = abs(np.arange(N)[:, None] - np.arange(N))
    y = 2 * ar1(rng, 0.6) + normal(rng, N)

    def fit(lags):
        def kernel(p):
            return jnp.exp(-lags / jax.nn.softplus(p["length"])) + jnp.exp(
                p["log nugget"]
            ) * np.eye(N)

        return bqr.fit_covariance(X, y, kernel, {"length": 1, "log nugget": 0.0})

    out = fit(lags)
    expected = scipy.optimize.minimize(
        lambda p: -dense_reml(np.exp(-lags / p[0]) + p[1] * np.eye(N), X, y),
        [5, 0.5],
        method="Nelder-Mead",
        tol=1e-10,
    ).x
    assert out.converged
    assert_close(
        np.array([np.logaddexp(0, out.params["length"]), np.exp(out.params["log nugget"])]),
        expected,
        1e-5,
    )
    assert not compilations(lambda: fit(2 * lags))


@pytest.mark.slow
def test_gradient_passes_through_the_estimate(rng):
    y, direction = ar1(rng, 0.5), normal(rng, (N, 5))

    def outputs(t):
        model = bqr.AR1(0.0, variances=1 + t * direction[:, 4])
        out = bqr.fit_covariance(X + t * direction[:, :3], y + t * direction[:, 3], model)
        return out.params + out.fit.stderr.sum()

    run = jax.jit(jax.value_and_grad(outputs))
    assert_close(run(0.0)[1], (run(1e-6)[0] - run(-1e-6)[0]) / 2e-6, 1e-6)


@pytest.mark.slow
def test_times_in_any_unit_and_from_any_origin(rng, single_precision):
    times = np.cumsum(rng.uniform(0.1, 3, N))
    Y = np.array(
        [
            np.linalg.cholesky(r ** abs(times[:, None] - times)) @ normal(rng, N)
            for r in (0, 0, 0.6, 0.9)
        ]
    )
    fits = [bqr.fit_covariance(X, Y, bqr.AR1(0.0, times=u * (times + 1e4))) for u in (1, 1e-4, 1e9)]
    for out in fits:
        assert out.converged.all()
        assert_close(out.fit.stderr / fits[0].fit.stderr, np.ones((4, 3)), 3e-3)
        # The estimate serves again, though float32 cannot hold the correlation for one unit.
        again = jax.vmap(lambda y, c: bqr.gls(X, y, covariance=c))(Y, out.covariance)
        assert_close(again.stderr / out.fit.stderr, np.ones((4, 3)), 1e-3)


@pytest.mark.slow
def test_the_highest_of_several_maxima_in_rho(rng):
    times = np.cumsum(np.where(np.arange(N) % 10 == 0, 1, 2))
    lags, grid = abs(times[:, None] - times), np.linspace(-0.95, 0.95, 77)
    Y = np.concatenate([normal(rng, (20, N)) @ np.linalg.cholesky(r**lags).T for r in (-0.7, 0.4)])
    out = bqr.fit_covariance(X, Y, bqr.AR1(0.5, times=times))
    for y, rho in zip(Y, np.asarray(out.params), strict=True):
        assert dense_reml(rho**lags, X, y) > max(dense_reml(r**lags, X, y) for r in grid) - 1e-6


@pytest.mark.slow
def test_random_slopes_reach_the_highest_maximum(rng):
    """Against a grid over all of `between`, on small data where maxima compete."""
    groups, Z = np.arange(24) // 4, np.c_[np.ones(24), normal(rng, 24)]
    same = groups[:, None] == groups
    Y = normal(rng, (300, 24)) @ np.linalg.cholesky(np.eye(24) + same * (Z @ Z.T) / 2).T
    out = bqr.fit_covariance(Z, Y, bqr.RandomEffects(np.zeros((2, 2)), Z, groups=groups))
    assert out.converged.all()
    sizes, highest = np.sinh(np.linspace(0, 3, 13)), np.full(len(Y), -np.inf)
    for a, b, c in itertools.product(sizes, np.r_[sizes, -sizes[1:]], sizes):
        root = Z @ [[a, 0], [b, c]]
        L = np.linalg.cholesky(np.eye(24) + same * (root @ root.T))
        whitened = np.linalg.solve(L, np.c_[Z, Y.T])
        Q, R = np.linalg.qr(whitened[:, :2])
        norms = np.linalg.norm(whitened[:, 2:] - Q @ (Q.T @ whitened[:, 2:]), axis=0)
        highest = np.maximum(
            highest, -22 * np.log(norms) - np.log(abs(R.diagonal().prod() * L.diagonal().prod()))
        )
    found = [
        dense_reml(np.eye(24) + same * (Z @ p @ Z.T), Z, y)
        for p, y in zip(np.asarray(out.params), Y, strict=True)
    ]
    assert (found > highest - 1e-6).all()


@pytest.mark.slow
def test_slopes_in_any_unit_and_from_any_origin(rng, single_precision):
    visit = np.arange(N) % 8.0
    y = normal(rng, 10)[GROUPS] + visit * normal(rng, 10)[GROUPS] + normal(rng, N)

    def fit(origin, unit):
        Z = np.c_[np.ones(N), unit * (origin + visit)]
        out = bqr.fit_covariance(X, y, bqr.RandomEffects(np.zeros((2, 2)), Z, groups=GROUPS))
        assert out.converged and out.identified and not out.singular
        assert_close(bqr.gls(X, y, covariance=out.covariance).stderr, out.fit.stderr, 2e-3)
        return out.fit.stderr, out.df, unit * out.effects[:, 1], unit**2 * out.params[1, 1]

    for origin, unit in (2015, 1), (0, 525_600.0), (-300, 1e-6):
        assert_close(fit(origin, unit), fit(0, 1), 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_parameters_that_the_data_cannot_tell(rng, x64):
    Y, twice = normal(rng, (20, N)) + normal(rng, (20, 10))[:, GROUPS], [GROUPS, 9 - GROUPS]
    with jax.enable_x64(x64):
        for design, model in [
            (X, bqr.RandomIntercept(1.0, groups=np.arange(N))),
            (np.eye(10)[GROUPS], bqr.RandomIntercept(1.0, groups=GROUPS)),
            (X, bqr.VarianceComponents([bqr.RandomIntercept(1.0, groups=g) for g in twice])),
        ]:
            out = bqr.fit_covariance(design, Y, model)
            assert out.converged.all() and not out.identified.any()
        assert "not identified" in jax.tree.map(lambda field: field[0], out).summary()


@pytest.mark.slow
def test_a_constant_response_has_no_tests(single_precision):
    Y = np.linspace(0, 900, 50)[:, None] * np.ones(N)
    out = bqr.fit_covariance(X, Y, bqr.AR1(0.0))
    assert np.isnan(out.pvalues).all() and np.isnan(out.fit.pvalues).all()
    assert not out.converged.any()
    assert_close(out.fit.coef[:, -1], Y[:, 0], 1e-5)


@pytest.mark.parametrize(
    ("arguments", "error", "advice"),
    [
        ((bqr.AR1(0.0), 0.5), ValueError, "only then"),
        ((lambda p: bqr.AR1(p),), ValueError, "Pass start"),
        ((np.eye(N),), TypeError, "structured covariance"),
        ((bqr.DiagonalPlusLowRank(1.0, X),), TypeError, "Pass a function"),
        ((lambda p: np.exp(p) * np.ones(N), 0.0), TypeError, "cannot be traced"),
        ((lambda p: p * jnp.ones(3), 1.0), ValueError, "shape"),
        ((lambda p: bqr.AR1(0.5), {}), ValueError, "at least one number"),
    ],
)
def test_refusals(arguments, error, advice):
    with pytest.raises(error, match=advice):
        bqr.fit_covariance(X, X[:, 0] ** 2, *arguments)
