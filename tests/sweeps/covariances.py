"""Gradients of `gls` with each structured covariance, and of `fit_covariance`.

The reference is JAX's own derivative of a dense Cholesky fit in float64, and at a maximum of its
likelihood, the implicit function theorem. The peer is that fit in our precision.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jax_bqr as bqr
from jax_bqr._backend.route import forced
from jax_bqr._covariances.route import Crossed
from sweeps.outcomes import FLAGGED, RIGHT, Outcome, draws, first_failure
from sweeps.pencils import decades

N = 96
# Narrow types, since JAX remembers how it converted a constant, whether x64 is then on or off.
ROW, ONES = np.arange(N, dtype=np.int32), np.ones((N, 1), np.float32)
INNER, OUTER, ACROSS = ROW // 6, ROW // 24, ROW % 5
LAGS = abs(ROW[:, None] - ROW)


def same(groups):
    return groups[:, None] == groups


def with_slope(data):
    return jnp.c_[ONES, data["z"]].astype(data["z"].dtype)


def triangle(p):
    """The covariance of an intercept and a slope, from its three distinct entries."""
    return jnp.array([[p[0], p[1]], [p[1], p[2]]])


def slopes_term(p, data, groups=INNER, **within):
    return bqr.RandomEffects(triangle(p), with_slope(data), groups=groups, **within)


def dense_slopes(p, data, groups=INNER):
    return with_slope(data) @ triangle(p) @ with_slope(data).T * same(groups)


def scaled(correlations, data):
    return correlations * jnp.sqrt(data["variances"][:, None] * data["variances"])


def powers(rho, lags):
    return jnp.cumprod(jnp.where(ROW, rho, 1))[lags]


def beside_intercept(own, other):
    def structured(p, data):
        terms = [slopes_term(p, data, own), bqr.RandomIntercept(p[3], groups=other)]
        return bqr.VarianceComponents(terms, within=data["variances"])

    def dense(p, data):
        return jnp.diag(data["variances"]) + dense_slopes(p, data, own) + p[3] * same(other)

    return structured, dense, [2, 0.5, 1, 1.5]


def arma_correlations(ar, ma):
    first = (1 + ar * ma) * (ar + ma) / (1 + 2 * ar * ma + ma**2)
    return jnp.where(LAGS, first * powers(ar, np.maximum(LAGS - 1, 0)), 1)


def kinship_matrix(data):
    markers = np.cos(np.outer(INNER + 1.0, np.arange(1, 13)) ** 2) + data["z"][:, None] / 4
    return markers @ markers.T / 12


def grid_factors(p, data):
    """The outer one has repeated eigenvalues. The inner one is singular, and may be graded."""
    loadings = jnp.c_[data["z"][:12], data["z"][12:24]] * data["variances"][:12, None] ** 2
    return jnp.eye(8, dtype=p.dtype) + p[0] * same(ROW[:8] // 4), loadings @ loadings.T


def own_whitening(p, data):
    def whiten(v):
        return jnp.r_[v * data["variances"] ** -0.5, p[0] * data["z"][1:] * jnp.diff(v)]

    W = jax.vmap(whiten, 1, 1)(jnp.eye(N, dtype=p.dtype))
    return whiten, W.T @ W


def own_covariance(p, data):
    whiten, precision = own_whitening(p, data)
    return bqr.CustomCovariance(whiten, -jnp.linalg.slogdet(precision)[1])


# Ours and the dense matrix, as functions of the parameters and the data, and typical parameters.
MODELS = {
    "intercept": (
        lambda p, d: bqr.RandomIntercept(p[0], groups=INNER, variances=d["variances"]),
        lambda p, d: jnp.diag(d["variances"]) + p[0] * same(INNER),
        [2],
    ),
    "one slope": (
        lambda p, d: bqr.RandomEffects(
            p[None], d["z"][:, None], groups=INNER, within=d["variances"]
        ),
        lambda p, d: jnp.diag(d["variances"]) + p[0] * jnp.outer(d["z"], d["z"]) * same(INNER),
        [2],
    ),
    "slopes": (
        lambda p, d: slopes_term(p, d, within=d["variances"]),
        lambda p, d: jnp.diag(d["variances"]) + dense_slopes(p, d),
        [2, 0.5, 1],
    ),
    "inner slopes": beside_intercept(INNER, OUTER),
    "outer slopes": beside_intercept(ROW // 12, ROW // 3),
    "crossed slopes": beside_intercept(INNER, ACROSS),
    "slopes over ar1": (
        lambda p, d: slopes_term(p, d, within=bqr.AR1(p[3], variances=d["variances"])),
        lambda p, d: scaled(powers(p[3], LAGS) * same(INNER), d) + dense_slopes(p, d),
        [2, 0.5, 1, 0.3],
    ),
    "ar1": (
        lambda p, d: bqr.AR1(p[0], groups=OUTER, variances=d["variances"]),
        lambda p, d: scaled(powers(p[0], LAGS) * same(OUTER), d),
        [0.6],
    ),
    "arma": (
        lambda p, d: bqr.ARMA(p[:1], p[1:], variances=d["variances"]),
        lambda p, d: scaled(arma_correlations(*p), d),
        [0.5, 0.3],
    ),
    "symmetry": (
        lambda p, d: bqr.CompoundSymmetry(p[0], groups=INNER, variances=d["variances"]),
        lambda p, d: scaled(jnp.where(LAGS, p[0] * same(INNER), 1), d),
        [0.4],
    ),
    "kinship": (
        lambda p, d: bqr.Kinship(p[0], kinship_matrix(d), within=d["variances"]),
        lambda p, d: jnp.diag(d["variances"]) + p[0] * kinship_matrix(d),
        [2],
    ),
    "low rank": (
        lambda p, d: bqr.DiagonalPlusLowRank(d["variances"], p * with_slope(d)),
        lambda p, d: jnp.diag(d["variances"]) + p**2 * with_slope(d) @ with_slope(d).T,
        [1, 2],
    ),
    "grid": (
        lambda p, d: bqr.Kronecker(*grid_factors(p, d), nugget=p[1]),
        lambda p, d: jnp.kron(*grid_factors(p, d)) + p[1] * same(ROW),
        [1, 0.5],
    ),
    "own": (own_covariance, lambda p, d: jnp.linalg.inv(own_whitening(p, d)[1]), [1]),
}
# These have no parameters of their own to estimate.
GIVEN = "low rank", "grid", "own"


def draw_slope(rng):
    """Some groups have one value, or none but zero, or vary by anything from eps to 1."""
    z, level = rng.standard_normal(N), rng.choice([0, 1, rng.standard_normal()], N)[ROW // 12]
    spread = rng.choice([0, decades(rng, -16, 0), decades(rng, -7, -3)])
    return np.where(rng.choice([0, 24, 48]) > ROW, level + spread * z, z)


def dense_fit(sigma, data):
    """The restricted log-likelihood, up to a constant, and the coefficients."""
    L = jnp.linalg.cholesky(sigma)
    whitened = jax.scipy.linalg.solve_triangular(L, jnp.c_[data["X"], data["y"]], lower=True)
    R = jnp.linalg.qr(whitened, mode="r")
    logs = jnp.log(abs(R.diagonal()))
    loglik = -(N - 2) * logs[-1] - logs[:-1].sum() - jnp.log(L.diagonal()).sum()
    return loglik, jnp.linalg.solve(R[:-1, :-1], R[:-1, -1])


class Setting(NamedTuple):
    solver: str
    dtype: str
    family: str
    route: object = None  # forced

    def run(self, seeds, count):
        slopes = [jax.jit(jax.grad(f, (0, 1), has_aux=True)) for f in (self._ours, self._dense)]
        for seed, i in draws(seeds, 4 * count):
            rng = np.random.default_rng([seed, i, *"".join(self[:3]).encode()])
            case = f"{self} seed={seed} draw={i}"
            yield Outcome(f"{self.solver}'s gradient", self.family, case, *self._try(*slopes, rng))

    def _ours(self, p, data, weights):
        """A loss on the likelihood, the coefficients and the parameters, and those parameters."""
        covariance = MODELS[self.family][0](p, data)
        if self.solver == "gls":
            fit = bqr.gls(data["X"], data["y"], covariance=covariance)
            return weights[:3] @ jnp.r_[fit.reml_loglik, fit.coef], p
        is_serial = self.family == "slopes over ar1"
        out = bqr.fit_covariance(data["X"], data["y"], covariance, estimate_within=is_serial)
        parts = (
            x[np.triu_indices(len(x))] if x.ndim == 2 else x for x in jax.tree.leaves(out.params)
        )
        p = ravel_pytree(list(parts))[0]
        is_interior = out.converged & out.identified & ~out.singular
        loss = weights @ jnp.r_[out.fit.reml_loglik, out.fit.coef, p]
        return loss, jnp.where(is_interior, p, jnp.nan)

    def _dense(self, p, data, weights):
        def fit(p, data):
            return dense_fit(MODELS[self.family][1](p, data), data)

        if self.solver == "gls":
            return weights[:3] @ jnp.r_[*fit(p, data)], p
        # At a maximum, a Newton step has the derivative of that maximum.
        p, slope = jax.lax.stop_gradient(p), jax.grad(lambda *both: fit(*both)[0])
        hessian = jax.jacfwd(slope)(p, jax.lax.stop_gradient(data))
        p -= jnp.linalg.solve(hessian, slope(p, data))
        return weights @ jnp.r_[*fit(p, data), p], p

    def _try(self, ours, dense, rng):
        _, sigma, typical = MODELS[self.family]
        p = np.array(typical) * rng.uniform(0.7, 1.3, len(typical))
        data = {"z": draw_slope(rng), "variances": decades(rng, -rng.random(), 0, N)}
        data["X"] = np.c_[ONES, data["z"] + rng.choice([0, 1]) * rng.standard_normal(N)]
        weights = rng.standard_normal(3 + len(p)) * np.r_[rng.choice([0, 0.1]), 1, 1, 0.3 + 0 * p]
        with jax.enable_x64():
            data["y"] = np.linalg.cholesky(sigma(p, data)) @ rng.standard_normal(N)
        given = jax.tree.map(lambda x: x.astype(self.dtype), (p, data, weights))
        with jax.enable_x64(self.dtype == "float64"), forced((self.route,)):
            found, p = jax.device_get(ours(*given))
            if np.isnan(p).any():  # on the boundary, where the reference does not apply
                return FLAGGED, ""
            peer = jax.device_get(dense(p, *given[1:])[0])
        with jax.enable_x64():
            p, *rest = jax.tree.map(lambda x: x.astype(float), (p, *given[1:]))
            for _ in range(3):
                exact, p = jax.device_get(dense(p, *rest))

        # A likelihood's slope is the difference of two terms of about N / 2p, and may be zero.
        eps = np.finfo(self.dtype).eps
        terms = abs(weights[0]) * N / 2 * np.linalg.norm(1 / p) * (self.solver == "gls")
        rounding = {"parameters": 16 * eps * terms}

        def errors(slopes):
            pairs = {name: (slopes[1][name], exact[1][name]) for name in data}
            pairs["parameters"] = slopes[0], exact[0]
            floor = 1e-3 * np.linalg.norm(ravel_pytree(exact)[0])
            return {
                name: max(np.linalg.norm(x - y) - rounding.get(name, 0), 0)
                / (np.linalg.norm(y) + floor)
                for name, (x, y) in pairs.items()
            }

        peer_verdict = RIGHT if max(errors(peer).values()) < 0.01 else FLAGGED
        if np.isnan(ravel_pytree(found)[0]).any():
            return FLAGGED, peer_verdict
        # A search stops within some eps^⅓ of a standard error of its maximum.
        allowed = 3 * eps**0.5 if self.solver == "gls" else 4 * eps ** (1 / 3)
        excesses = {name: error / allowed for name, error in errors(found).items()}
        return first_failure(**excesses), peer_verdict


SETTINGS = [
    *(Setting("gls", *rest) for rest in itertools.product(("float32", "float64"), MODELS)),
    *(
        Setting("gls", "float64", "crossed slopes", route)
        for route in (Crossed.GRAM_BY_PAIRS, Crossed.GRAM_BY_TABLE)
    ),
    *(Setting("fit_covariance", "float32", name) for name in MODELS if name not in GIVEN),
    Setting("fit_covariance", "float64", "slopes"),
]
