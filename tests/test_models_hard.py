"""Kinds of input on which the mixed models have been wrong. The sweeps draw many more of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import assert_close, dense_reml, lapack_fit, normal

import jax_bqr as bqr
from jax_bqr._backend.route import forced
from jax_bqr._covariances.route import Crossed

N = 60
ROW = np.arange(N)
GROUPS = ROW // 5
SAME = 1.0 * (GROUPS[:, None] == GROUPS)
_rng = np.random.default_rng(11)
X = np.c_[np.ones(N), _rng.standard_normal(N)]
Y = _rng.standard_normal(N) + 1.5 * _rng.standard_normal(12)[GROUPS]


def intercepts(*groups, between=0.0):
    return bqr.VarianceComponents([bqr.RandomIntercept(between, groups=g) for g in groups])


@pytest.mark.slow
def test_an_outer_variance_beside_a_dominant_inner_one(rng, single_precision):
    """The likelihood is level in the outer one until it is as large. The design is balanced."""
    model = intercepts(ROW // 20, GROUPS)
    y = 300 * (normal(rng, (20, 3))[:, ROW // 20] + normal(rng, (20, 12))[:, GROUPS])
    y += normal(rng, (20, N))
    out = bqr.fit_covariance(X[:, :1], y, model)
    means = y.reshape(20, 3, 4, 5).mean(axis=3)
    outer = means.mean(axis=2).var(axis=1, ddof=1) - means.var(axis=2, ddof=1).mean(axis=1) / 4
    assert out.converged.all()
    assert_close(out.params[0] * out.fit.scale, np.maximum(outer, 0), 0.01)


@pytest.mark.slow
def test_a_dominant_term_in_a_balanced_design(rng, single_precision):
    """REML then equals the analysis of variance."""
    y = 500 * normal(rng, 6)[ROW // 10] + 4 * normal(rng, 12)[GROUPS] + normal(rng, N)
    out = bqr.fit_covariance(X[:, :1], y, intercepts(ROW // 10, GROUPS))
    stderr = y.reshape(6, 10).mean(axis=1).std(ddof=1) / 6**0.5
    assert out.converged
    assert_close((out.fit.stderr[0], out.df[0]), (stderr, 5), 0.01)


@pytest.mark.slow
def test_a_ridge_from_any_start():
    def covariance(p):
        return bqr.RandomIntercept(jnp.exp(p[0]), groups=GROUPS, variances=jnp.exp(p[1]))

    for start in [0.0, 0.0], [-3.0, 4.0], [6.0, 0.0]:
        out = bqr.fit_covariance(X, Y, covariance, np.array(start))
        assert out.converged and not out.identified and not out.singular


@pytest.mark.slow
def test_python_numbers_and_infinite_variances():
    expected = bqr.fit_covariance(X[:50], Y[:50], bqr.RandomIntercept(0.0, groups=GROUPS[:50]))
    variances = np.where(ROW < 50, 1, np.inf)
    out = bqr.fit_covariance(X, Y, bqr.RandomIntercept(0.0, groups=GROUPS, variances=variances))
    assert_close((out.params, out.df), (expected.params, expected.df), 1e-6)
    by_function = bqr.fit_covariance(X, Y, lambda p: bqr.Kinship(p * p, SAME), 1.0, mask=ROW < 50)
    assert_close(by_function.params**2, expected.params, 1e-5)

    text, between = expected.summary(), float(expected.params * expected.fit.scale)
    assert "REML" in text and "10 groups" in text and f"{between:.6g}" in text
    assert "Held fixed: the ratios of the residual variances" in out.summary()


def same(groups):
    return groups[:, None] == groups


WITHOUT_FIXED_EFFECTS = {
    "intercept": (bqr.RandomIntercept(0.0, groups=GROUPS), lambda v: np.eye(N) + v * SAME),
    "kinship": (bqr.Kinship(0.0, SAME), lambda v: np.eye(N) + v * SAME),
    "AR1": (bqr.AR1(0.0), lambda rho: rho ** abs(ROW[:, None] - ROW)),
    "crossed": (
        intercepts(GROUPS, ROW % 7),
        lambda v: np.eye(N) + v[0] * SAME + v[1] * same(ROW % 7),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WITHOUT_FIXED_EFFECTS)
def test_a_model_without_fixed_effects(name):
    (model, sigma), nothing, y = WITHOUT_FIXED_EFFECTS[name], X[:, :0], Y + np.sin(ROW % 7)
    out = bqr.fit_covariance(nothing, y, model)
    found = np.array(out.params)

    def loss(p):
        return -dense_reml(sigma(p), nothing, y)

    best = scipy.optimize.minimize(loss, 0.8 * np.atleast_1d(found), method="Nelder-Mead")
    assert out.converged and loss(found) < best.fun + 1e-8
    density = scipy.stats.multivariate_normal(cov=out.fit.scale * sigma(found)).logpdf(y)
    assert_close(
        (out.fit.loglik, bqr.gls(nothing, y, covariance=out.covariance).loglik), (density,) * 2
    )


@pytest.mark.slow
def test_autocorrelation_within_random_effects(rng):
    lags = abs(ROW[:, None] - ROW)
    y = np.linalg.cholesky(SAME * (3 + 0.6**lags)) @ normal(rng, N)
    model = bqr.RandomEffects([[0.0]], X[:, :1], groups=GROUPS, within=bqr.AR1(0.0))
    out = bqr.fit_covariance(X, y, model, estimate_within=True)

    def loss(p):
        return -dense_reml(SAME * (p[0] ** 2 + np.tanh(p[1]) ** lags), X, y)

    best = min(scipy.optimize.minimize(loss, start).fun for start in ([1, 0.5], [0.1, 1]))
    assert loss([out.params["between"][0, 0] ** 0.5, np.arctanh(out.params["rho"])]) < best + 1e-6
    with pytest.raises(ValueError, match="estimate_within"):
        bqr.fit_covariance(X, y, bqr.AR1(0.0), estimate_within=True)


@pytest.mark.slow
def test_an_estimated_rho_in_days_keeps_its_sign_and_its_gradient(rng):
    lags = abs(ROW[:, None] - ROW)
    negative, positive = (np.linalg.cholesky(rho**lags) @ normal(rng, N) for rho in (-0.6, 0.6))
    weeks, days = (bqr.AR1(0.0, times=unit * ROW) for unit in (1.0, 7.0))
    assert_close(
        *(bqr.fit_covariance(X, negative, model).fit.stderr for model in (days, weeks)), 1e-6
    )

    def stderr(covariance):
        return bqr.gls(X, positive, covariance=covariance).stderr[0]

    out = bqr.fit_covariance(X, positive, days)
    ahead, behind = (lapack_fit(X, positive, (out.params + h) ** (7 * lags)) for h in (1e-6, -1e-6))
    slope = jax.jit(jax.grad(stderr, allow_int=True))(out.covariance).rho
    assert_close(slope, (ahead[1][0] - behind[1][0]) / 2e-6, 1e-5)


@pytest.mark.slow
def test_second_derivative_of_a_fit_whose_kinship_is_estimated(rng):
    distances, change = abs(ROW[:, None] - ROW) / 10, normal(rng, N)

    def stderr(t):
        def model(p):
            return bqr.Kinship(2.0, jnp.exp(-jnp.exp(p) * distances))

        return bqr.fit_covariance(X, Y + t * change, model, 0.0).fit.stderr[0]

    run = jax.jit(jax.value_and_grad(jax.grad(stderr)))
    assert_close(run(0.0)[1], (run(1e-4)[0] - run(-1e-4)[0]) / 2e-4, 1e-4)


@pytest.mark.slow
def test_a_kinship_has_three_derivatives_in_k_and_then_nan():
    derivatives = [lambda t: bqr.Kinship(0.5, (1 + t) * SAME[:5, :5]).logdet()]
    for _ in range(4):
        derivatives.append(jax.jacfwd(derivatives[-1]))
    third, fourth = jax.jit(lambda t: (derivatives[3](t), derivatives[4](t)))(0.0)
    assert_close(third, 2 * (2.5 / 3.5) ** 3)
    assert np.isnan(fourth)


@pytest.mark.slow
@pytest.mark.parametrize("route", Crossed, ids=lambda route: route.name)
def test_nested_slopes_beside_crossed_terms(rng, route):
    between, labels = np.array([[2.0, 0.5], [0.5, 1.0]]), [ROW // 2, ROW // 20, ROW % 7, ROW % 3]
    terms = [bqr.RandomIntercept(1.0 + i, groups=g) for i, g in enumerate(labels)]
    model = bqr.VarianceComponents([*terms, bqr.RandomEffects(between, X, groups=ROW // 10)])
    sigma = np.eye(N) + (ROW[:, None] // 10 == ROW // 10) * (X @ between @ X.T)
    sigma += sum((1.0 + i) * (g[:, None] == g) for i, g in enumerate(labels))
    keep = rng.random(N) < 0.85
    with forced((route,)):
        fit, solved = jax.jit(
            lambda: (bqr.gls(X, Y, covariance=model, mask=keep), model.solve(Y))
        )()
    assert_close(fit[:2], lapack_fit(X[keep], Y[keep], sigma[keep][:, keep]), 1e-9)
    assert_close(solved, np.linalg.solve(sigma, Y), 1e-9)


@pytest.mark.slow
def test_nested_groups_take_memory_in_proportion_to_the_rows():
    row = np.arange(60_000)
    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in [(len(row), 2), row.shape])
    model = intercepts(row // 300, row // 3, row // 30)
    program = jax.jit(bqr.fit_covariance).lower(*shapes, model).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1000 * len(row)


def test_crossed_terms_that_cannot_fit_are_refused_with_their_size():
    row = np.arange(2_000_000)
    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in [(len(row), 1), row.shape])
    with pytest.raises(ValueError, match=r"900,001 effects.* GB"):
        jax.eval_shape(bqr.fit_covariance, *shapes, intercepts(row // 2, row % 900_001))


def test_replaced_groups_and_a_terms_variances_are_used_or_nan():
    leaves, structure = jax.tree.flatten(bqr.RandomEffects([[1.0]], X[:, :1], groups=GROUPS))
    regrouped = [ROW // 2 if np.shape(leaf) == (N,) else leaf for leaf in leaves]
    logdet = jax.jit(lambda model: model.logdet())(jax.tree.unflatten(structure, regrouped))
    assert np.isnan(logdet) or np.isclose(logdet, 30 * np.log(3))

    def with_variances(variances):
        term = bqr.RandomIntercept(1.0, groups=GROUPS, variances=variances)
        return bqr.VarianceComponents([term]).logdet()

    assert np.isnan(jax.jit(with_variances)(4.0))
    with pytest.raises(ValueError, match="variances"):
        with_variances(4.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "model", "name"),
    [
        (Y, lambda: bqr.AR1(0.0, times=np.maximum(ROW, 1)), "times"),
        (np.where(ROW == 3, np.nan, Y), lambda: bqr.AR1(0.0, times=ROW), "y has NaN"),
        (Y, lambda: bqr.RandomIntercept(0.0, groups=GROUPS, variances=ROW - 1.0), "variances"),
    ],
)
def test_the_summary_of_a_failed_fit_names_the_argument(y, model, name):
    out = bqr.fit_covariance(X, y, model())
    assert not out.converged and name in out.summary()


def test_a_singular_precision():
    coef = bqr.gls(X[:, 1:], Y, precision=np.eye(N) - 1 / N).coef
    assert_close(coef, np.linalg.lstsq(X, Y)[0][1:])


def test_an_imputed_marker_whose_p_value_underflows(rng, single_precision):
    marker = 1.0 * rng.integers(0, 3, 900)
    y = marker + normal(rng, 900)
    marker[::40] = np.nan
    expected = scipy.stats.linregress(np.nan_to_num(marker, nan=np.nanmean(marker)), y).pvalue
    found = bqr.screen(np.ones((900, 1)), y, marker[:, None], impute=True)
    assert found.pvalues[0] == 0
    assert_close(found.log_pvalues[0], np.log(expected), 1e-4)
