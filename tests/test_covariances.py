"""Structured covariances against the dense matrices that define them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, normal, whitened_qr
from statsmodels.regression.linear_model import GLS

import jax_bqr as bqr

N = 20
_rng = np.random.default_rng(2)
GROUPS = _rng.choice([-7, 3, 40], N)
TIMES = _rng.permutation(2 * N)[:N]
VARIANCES = _rng.uniform(0.5, 2, N)
FACTOR = _rng.standard_normal((N, 3)) * [1, 1, 0]
SAME, EYE = GROUPS[:, None] == GROUPS, np.eye(N)
SCALES = np.sqrt(np.outer(VARIANCES, VARIANCES))
Z, SLOPES = np.column_stack([np.ones(N), TIMES / N]), np.array([[2, -0.5], [-0.5, 1]])
WITHIN = np.tril(SAME, -1).sum(axis=1)


def powers(rho, times):
    lags = abs(times[:, None] - times)
    return jnp.stack([rho**lag for lag in range(lags.max() + 1)])[lags]


def arma_correlations(rho, ma):
    """From the response to one shock."""
    decay = jnp.cumprod(jnp.where(np.arange(200) > 0, rho, 1))
    response = jnp.convolve(decay, np.r_[1, ma])
    covariances = jnp.correlate(response, response, "full")[len(response) - 1 :]
    return covariances / covariances[0]


# Each model gives the structured and the dense covariance at a parameter.
MODELS = {
    "AR1": lambda p: (bqr.AR1(p), powers(p, np.arange(N))),
    "AR1 by group": lambda p: (bqr.AR1(p, groups=GROUPS.astype(str)), powers(p, WITHIN) * SAME),
    "AR1 with gaps": lambda p: (
        bqr.AR1(p, times=TIMES, groups=GROUPS, variances=VARIANCES),
        powers(p, TIMES) * SAME * SCALES,
    ),
    "compound symmetry": lambda p: (
        bqr.CompoundSymmetry(p, groups=jnp.asarray(GROUPS), variances=VARIANCES),
        (p * SAME + (1 - p) * EYE) * SCALES,
    ),
    "random intercept": lambda p: (
        bqr.RandomIntercept(p, groups=GROUPS, variances=VARIANCES),
        np.diag(VARIANCES) + p * SAME,
    ),
    "random slopes": lambda p: (
        bqr.RandomEffects(SLOPES + p * np.eye(2), Z, groups=GROUPS, within=VARIANCES),
        np.diag(VARIANCES) + Z @ (SLOPES + p * np.eye(2)) @ Z.T * SAME,
    ),
    "singular random slopes over AR1": lambda p: (
        bqr.RandomEffects(p**2 * np.ones((2, 2)), Z, groups=GROUPS, within=bqr.AR1(p, times=TIMES)),
        (powers(p, TIMES) + p**2 * Z @ np.ones((2, 2)) @ Z.T) * SAME,
    ),
    "kinship": lambda p: (
        bqr.Kinship(p, FACTOR @ FACTOR.T / 9, within=VARIANCES),
        np.diag(VARIANCES) + p * FACTOR @ FACTOR.T / 9,
    ),
    "crossed terms": lambda p: (
        bqr.VarianceComponents(
            [
                bqr.RandomIntercept(p + 0.05, groups=TIMES % 4),
                bqr.RandomEffects(SLOPES + p * np.eye(2), Z, groups=TIMES % 5),
                bqr.RandomEffects(np.ones((2, 2)) + (p + 0.05) * np.eye(2), Z, groups=GROUPS),
            ],
            within=VARIANCES,
        ),
        np.diag(VARIANCES)
        + (p + 0.05) * (TIMES[:, None] % 4 == TIMES % 4)
        + Z @ (SLOPES + p * np.eye(2)) @ Z.T * (TIMES[:, None] % 5 == TIMES % 5)
        + Z @ (np.ones((2, 2)) + (p + 0.05) * np.eye(2)) @ Z.T * SAME,
    ),
    "ARMA": lambda p: (
        bqr.ARMA([p], [0.4, -0.3], groups=GROUPS, variances=VARIANCES),
        arma_correlations(p, [0.4, -0.3])[abs(WITHIN[:, None] - WITHIN)] * SAME * SCALES,
    ),
    "low rank": lambda p: (
        bqr.DiagonalPlusLowRank(VARIANCES, p * FACTOR),
        np.diag(VARIANCES) + p**2 * FACTOR @ FACTOR.T,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_inverse_and_determinant_with_their_derivatives(rng, name):
    V = normal(rng, (N, 2), complex)

    def both(p):
        structured, dense = MODELS[name](p)
        whitened, solution = structured.whiten(V), jnp.linalg.solve(dense, V)
        ours = structured.solve(V), structured.logdet(N), whitened.conj().T @ whitened
        return ours, (solution, jnp.linalg.slogdet(dense)[1], V.conj().T @ solution)

    with_tangents = jax.jit(jax.vmap(lambda p: jax.jvp(both, (p,), (1.0,))))
    values, tangents = with_tangents(jnp.array([0.6, 0.0, -0.05]))
    assert_close(*values)
    assert_close(*tangents)


@pytest.mark.parametrize("name", MODELS)
def test_masked_fit_is_the_fit_with_rows_deleted(rng, name):
    X, y, keep = normal(rng, (N, 3)), normal(rng, N), np.arange(N) % 4 != 0
    structured, dense = MODELS[name](0.6)
    expected = GLS(y[keep], X[keep], sigma=np.asarray(dense)[keep][:, keep]).fit()
    fit = bqr.gls(X, np.where(keep, y, np.nan), covariance=structured, mask=keep)
    assert_close((fit.coef, fit.stderr, fit.loglik), (expected.params, expected.bse, expected.llf))


def test_inverse_serves_as_B(rng):
    X, (structured, dense) = normal(rng, (N, 3)), MODELS["AR1 with gaps"](0.8)
    assert_close(bqr.qr(X, structured.solve), whitened_qr(X, np.linalg.inv(dense)))


def test_covariances_batch_as_pytrees():
    batch = jax.vmap(lambda rho: bqr.AR1(rho, times=TIMES / 4))(jnp.array([0.2, 0.9]))
    expected = [np.linalg.slogdet(r ** abs((TIMES[:, None] - TIMES) / 4))[1] for r in (0.2, 0.9)]
    assert_close(jax.vmap(lambda covariance: covariance.logdet())(batch), np.array(expected))


@pytest.mark.parametrize(
    "covariance",
    [
        bqr.AR1(1.0),
        bqr.AR1(0.5, times=np.arange(N) // 2),
        bqr.AR1(-0.5, times=np.arange(N) / 2),
        bqr.AR1(0.5, variances=VARIANCES - 1),
        bqr.CompoundSymmetry(-0.5, groups=GROUPS),
        bqr.CompoundSymmetry(1.0, groups=GROUPS),
        bqr.DiagonalPlusLowRank(0.0, FACTOR),
        bqr.RandomEffects(-SLOPES, Z, groups=GROUPS),
        bqr.ARMA([0.7, 0.4]),
        bqr.Kinship(1.0, np.triu(SAME)),
    ],
    ids=lambda covariance: type(covariance).__name__,
)
def test_invalid_parameters_give_nan(covariance):
    assert np.isnan(jax.jit(lambda c: c.logdet(N))(covariance))


def test_wrong_shapes_raise():
    with pytest.raises(ValueError, match="times must"):
        bqr.AR1(0.5, times=TIMES).solve(np.ones(N + 1))
    with pytest.raises(ValueError, match="vmap"):
        bqr.AR1([0.5, 0.6]).solve(np.ones(N))
    with pytest.raises(ValueError, match=r"logdet\(n\)"):
        bqr.AR1(0.5).logdet()
