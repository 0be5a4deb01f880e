"""`fit_covariance` for every covariance, against a dense likelihood maximised from many starts."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.optimize

import jax_bqr as bqr
from jax_bqr._backend.route import forced
from jax_bqr._covariances.groups import Groups
from jax_bqr._covariances.route import Crossed
from jax_bqr._estimation.covariance_fit import fit_each
from jax_bqr._estimation.route import Rotated
from sweeps.outcomes import FLAGGED, Outcome, draws, first_failure
from sweeps.pencils import decades

N = 60
ROW, ONES = np.arange(N), np.ones((N, 1))
# A fit may fall short of the highest log-likelihood by this: about a fifth of a standard error.
SHORTFALL = 0.02


class Model(NamedTuple):
    """`sigma` maps a vector to the dense covariance, and `vector` maps our `params` to one."""

    covariance: object
    sigma: Callable
    vector: Callable
    truth: np.ndarray
    starts: list
    levels: object = None  # that have residual variances of their own, as with `variance_by`


def labels(rng, n, count):
    """Every group is used. Half the time they are unbalanced, with singletons."""
    shares = np.full(count, 1 / count) if rng.random() < 0.5 else rng.dirichlet(np.full(count, 0.6))
    return rng.permutation(np.r_[np.arange(count), rng.choice(count, n - count, p=shares)])


def as_given(variances):
    """Most users pass none, which leads to another search."""
    return 1.0 if (variances == 1).all() else variances


def with_terms(rng, variances, terms, make, within=None):
    """The vector holds each term's triangular root, through sinh."""
    unit = np.median(variances) ** 0.5
    within = np.diag(variances) if within is None else within
    widths = [Z.shape[1] for Z, _ in terms]
    cuts = np.cumsum([r * (r + 1) // 2 for r in widths])[:-1]

    def sigma(vector):
        total = within
        for (Z, groups), part in zip(terms, np.split(vector, cuts), strict=True):
            root = np.zeros((Z.shape[1],) * 2)
            root[np.tril_indices(len(root))] = unit * np.sinh(part)
            total = total + (Z @ root) @ (Z @ root).T * (groups[:, None] == groups)
        return total

    def vector(params):
        parts = []
        for between in map(np.atleast_2d, jax.tree.leaves(params)):
            between = between.astype(float)
            root = np.zeros_like(between)  # by hand, since `between` is often singular
            root[:, 0] = between[0] / np.sqrt(between[0, 0] + 1e-300)
            root[1:, 1:] = np.sqrt(np.maximum(between[1:, 1:] - root[1:, 0] ** 2, 0))
            parts.append(np.arcsinh(root[np.tril_indices(len(root))] / unit))
        return np.concatenate(parts)

    truth = []
    for r in widths:
        root = np.tril(rng.standard_normal((r, r)), -1) + np.diag(decades(rng, -1, 0, r))
        truth += list(np.arcsinh(decades(rng, -1.5, 3) * root[np.tril_indices(r)]))
    starts = [np.full(len(truth), start) for start in (0.01, 0.7, 3.0)]
    starts += [rng.uniform(-5, 5, len(truth)) for _ in range(2)]
    return Model(make(as_given(variances)), sigma, vector, np.array(truth), starts)


def intercept(rng, variances, count=12):
    groups = labels(rng, N, count)
    # Built with its count, which a model that is passed through jit would otherwise lack.
    model = lambda v: bqr.VarianceComponents([bqr.RandomIntercept(0.0, groups=groups)], within=v)  # noqa: E731
    return with_terms(rng, variances, [(ONES, groups)], model)


def meta_analysis(rng, variances):
    model = lambda v: bqr.RandomIntercept(0.0, groups=ROW, variances=v)  # noqa: E731
    return with_terms(rng, variances, [(ONES, ROW)], model)


def slope_columns(rng):
    return np.c_[ONES, rng.standard_normal(N) + rng.choice([0, 3])]


def slopes(rng, variances):
    Z, groups = slope_columns(rng), labels(rng, N, 10)
    model = lambda v: bqr.RandomEffects(np.zeros((2, 2)), Z, groups=groups, within=v)  # noqa: E731
    return with_terms(rng, variances, [(Z, groups)], model)


def components(rng, variances, terms):
    parts = [
        bqr.RandomEffects(np.zeros((2, 2)), Z, groups=g)
        if Z.shape[1] > 1
        else bqr.RandomIntercept(0.0, groups=g)
        for Z, g in terms
    ]
    return with_terms(rng, variances, terms, lambda v: bqr.VarianceComponents(parts, within=v))


def nested(rng, variances):
    inner = labels(rng, N, 24)
    middle = labels(rng, 24, 10)[inner]
    terms = [(ONES, labels(rng, 10, 4)[middle]), (ONES, inner), (ONES, middle)]
    return components(rng, variances, terms)


def nested_slopes(rng, variances):
    inner = labels(rng, N, 18)
    terms = [(slope_columns(rng), labels(rng, 18, 6)[inner]), (ONES, inner)]
    return components(rng, variances, terms)


def _even(rng, count):
    """Equal sizes keep the number of pairs, and with it the program, the same."""
    return rng.permutation(ROW % count)


def crossed(rng, variances):
    return components(rng, variances, [(ONES, _even(rng, 10)), (ONES, labels(rng, N, 6))])


def nested_and_crossed(rng, variances):
    inner = _even(rng, 20)
    terms = [(ONES, inner), (ONES, labels(rng, 20, 7)[inner]), (ONES, labels(rng, N, 4))]
    return components(rng, variances, terms)


def kinship(rng, variances):
    markers = rng.standard_normal((N, rng.choice([20, 200])))
    markers += rng.choice([0, 1]) * rng.standard_normal((N, markers.shape[1]))[labels(rng, N, 15)]
    markers -= rng.choice([0, 1]) * markers.mean(axis=0)
    K, unit = markers @ markers.T / markers.shape[1], np.median(variances)
    return Model(
        bqr.Kinship(0.0, K, within=as_given(variances)),
        lambda p: np.diag(variances) + unit * np.sinh(p[0]) ** 2 * K,
        lambda between: np.arcsinh(np.sqrt([between / unit])),
        np.arcsinh([decades(rng, -1.5, 3)]),
        [np.array([start]) for start in (0.01, 0.7, 2.0, 4.0)],
    )


def with_correlations(rng, variances, covariance, correlations, vector, count=1):
    scales, starts = np.sqrt(np.outer(variances, variances)), (-1.5, -0.4, 0.4, 1.5)
    return Model(
        covariance,
        lambda p: scales * correlations(*np.tanh(p)),
        lambda params: np.arctanh(np.clip(vector(params), -1 + 1e-9, 1 - 1e-9)),
        rng.uniform(-2, 2, count),
        list(map(np.array, itertools.product(starts[:: 2 * count - 1], repeat=count))),
    )


def ar1_with_gaps(rng, variances):
    steps, groups = np.cumsum(np.r_[1, 1, rng.choice([1, 1, 2, 3], N - 2)]), ROW // 20
    lags, same = abs(steps[:, None] - steps), groups[:, None] == groups
    model = bqr.AR1(0.0, times=1.0 * steps, groups=groups, variances=variances)
    return with_correlations(rng, variances, model, lambda r: r**lags * same, lambda rho: [rho])


def symmetry(rng, variances):
    groups = labels(rng, N, 12)
    same, lowest = groups[:, None] == groups, -1 / (np.bincount(groups).max() - 1)

    def correlations(t):
        return np.where(np.eye(N), 1, same * (lowest + (1 - lowest) * (1 + t) / 2))

    model = bqr.CompoundSymmetry(0.0, groups=groups, variances=variances)
    vector = lambda rho: [2 * (float(rho) - lowest) / (1 - lowest) - 1]  # noqa: E731
    return with_correlations(rng, variances, model, correlations, vector)


def arma(rng, variances):
    lags = abs(ROW[:, None] - ROW)

    def correlations(ar, ma):
        first = (1 + ar * ma) * (ar + ma) / (1 + 2 * ar * ma + ma**2)
        return np.where(lags, first * ar ** np.maximum(lags - 1, 0), 1)

    model, vector = bqr.ARMA([0.0], [0.0], variances=variances), lambda p: np.r_[p["ar"], p["ma"]]
    return with_correlations(rng, variances, model, correlations, vector, 2)


def intercept_over_ar1(rng, variances):
    groups, lags = ROW // 6, abs(ROW[:, None] - ROW)
    serial = np.sqrt(np.outer(variances, variances)) * (groups[:, None] == groups)
    within = bqr.AR1(0.0, variances=variances)
    model = bqr.RandomEffects(np.zeros((1, 1)), ONES, groups=groups, within=within)
    base = with_terms(rng, variances, [(ONES, groups)], lambda _: model, np.zeros((N, N)))
    return Model(
        model,
        lambda p: base.sigma(p[:1]) + serial * np.tanh(p[1]) ** lags,
        lambda p: np.r_[base.vector(p["between"]), np.arctanh(float(p["rho"]))],
        np.r_[base.truth, rng.uniform(-1.5, 1.5)],
        [np.r_[start, rho] for start in base.starts[:3] for rho in (-0.5, 1.5)],
    )


def with_levels(rng, base, sigma):
    """`sigma` takes the base model's vector, and a deviation for each row."""
    shares = rng.dirichlet(np.ones(3))
    codes, count = (
        rng.permutation(np.r_[ROW[:18] % 3, rng.choice(3, N - 18, p=shares)]),
        len(base.truth),
    )

    def vector(params):
        own = base.vector(params.get("between", params.get("rho")))
        logs = np.log(np.asarray(params["variance_ratios"], float)) / 2
        return np.r_[own, logs]

    # The sum of the logarithms is free, since the scale takes it up.
    return Model(
        base.covariance,
        lambda p: sigma(p[:count], np.exp(p[count:])[codes]),
        vector,
        np.r_[base.truth, rng.uniform(-2, 2, 3)],
        [np.r_[start, 0, 0, 0] for start in base.starts[:3]],
        Groups(codes.astype(np.int32), 3),
    )


def levels_beside_an_intercept(rng, variances):
    base = intercept(rng, variances)
    return with_levels(rng, base, lambda p, D: base.sigma(p) + np.diag(variances * (D**2 - 1)))


def levels_of_a_series(rng, variances):
    base = ar1_with_gaps(rng, variances)
    return with_levels(rng, base, lambda p, D: base.sigma(p) * np.outer(D, D))


FAMILIES = {
    family.__name__: family
    for family in (
        intercept,
        meta_analysis,
        slopes,
        nested,
        nested_slopes,
        crossed,
        nested_and_crossed,
        kinship,
        ar1_with_gaps,
        symmetry,
        arma,
        intercept_over_ar1,
        levels_beside_an_intercept,
        levels_of_a_series,
    )
}


def dense_fit(sigma, X, y, restricted, scale):
    """The log-likelihood, the coefficients and their standard errors."""
    L = scipy.linalg.cholesky(sigma, lower=True, check_finite=False)
    R = np.linalg.qr(scipy.linalg.solve_triangular(L, np.c_[X, y], lower=True), mode="r")
    free, square = len(y) - restricted * X.shape[1], R[-1, -1] ** 2
    own = scale or square / free
    loglik = -(free * np.log(2 * np.pi * own) + square / own) / 2 - np.log(L.diagonal()).sum()
    loglik -= restricted * np.log(abs(R.diagonal()[:-1])).sum()
    inverse, deviation = (
        np.linalg.inv(R[:-1, :-1]),
        (scale or square / (len(y) - X.shape[1])) ** 0.5,
    )
    return loglik, inverse @ R[:-1, -1], deviation * np.linalg.norm(inverse, axis=1)


def highest(loglik, starts):
    """Of the finite maxima. A likelihood that is still rising at the bounds has run away."""

    def loss(vector):
        try:
            return -loglik(vector)
        except (np.linalg.LinAlgError, ValueError):
            return 1e10

    bounds, found = [(-11, 11)] * len(starts[0]), [-np.inf]
    for start in starts:
        options = {"eps": 1e-5, "maxiter": 60, "ftol": 1e-7}
        end = scipy.optimize.minimize(loss, np.clip(start, -11, 11), bounds=bounds, options=options)
        if abs(end.x).max() < 9 or loss(0.9 * end.x) - end.fun < 0.05:
            found.append(-end.fun)
    return max(found)


class Setting(NamedTuple):
    solver: str
    dtype: str
    family: str
    method: str
    route: object = None  # forced

    def run(self, seeds, count):
        scale = 1.0 if self.family == "meta_analysis" else None
        options = {"estimate_within": True} if self.family == "intercept_over_ar1" else {}

        @jax.jit
        def fit(X, y, covariance, mask, levels):
            if levels is not None:
                return fit_each(
                    X, y, covariance, None, self.method, mask, None, False, None, levels
                )
            options.update(method=self.method, mask=mask, scale=scale)
            return bqr.fit_covariance(X, y, covariance, **options)

        with jax.enable_x64(self.dtype == "float64"), forced((self.route,)):
            for seed, i in draws(seeds, 4 * count):
                rng = np.random.default_rng([seed, i, *"".join(self[:4]).encode()])
                name, case = self.family.replace("_", " "), f"{self} seed={seed} draw={i}"
                yield Outcome(self.solver, name, case, *self._try(fit, scale, rng))

    def _try(self, fit, scale, rng):
        spread = rng.choice([-1, 0, 1, 7])
        variances = decades(rng, -max(spread, 0), 0, N) * decades(rng, -3, 3) ** (spread >= 0)
        variances = variances.astype(self.dtype).astype(float)
        model = FAMILIES[self.family](rng, variances)
        X = np.c_[ONES, rng.standard_normal(N)].astype(self.dtype).astype(float)
        y = np.linalg.cholesky(model.sigma(model.truth)) @ rng.standard_normal(N)
        y = (y * (scale or decades(rng, -3, 3))).astype(self.dtype).astype(float)
        keep = (ROW < 2) | (
            rng.random(N) < (1 if self.family == "symmetry" else rng.choice([0.85, 1]))
        )
        if model.levels is not None:  # or the likelihood may have no maximum
            keep |= np.bincount(model.levels.codes)[model.levels.codes] < 8
        out = jax.device_get(
            fit(X, np.where(keep, y, np.nan), model.covariance, keep, model.levels)
        )

        def exact(vector):
            sigma = model.sigma(vector)[keep][:, keep]
            return dense_fit(sigma, X[keep], y[keep], self.method == "reml", scale)

        ours = [model.vector(out.params)] if out.converged else []
        best = highest(lambda vector: exact(vector)[0], [*ours, model.truth, *model.starts])
        if not out.converged:
            return FLAGGED, None if best > -np.inf else ""
        claimed = out.fit.reml_loglik if self.method == "reml" else out.fit.loglik
        # Rounding a kinship matrix moves the likelihood by eps times its variance ratio.
        ratio = np.sinh(ours[0][0]) ** 2 * (self.family == "kinship")
        allowed = SHORTFALL + np.finfo(self.dtype).eps * min(ratio, 1e6)
        errors = {"shortfall": (best - claimed) / allowed}
        # Past this the rounding of `params` shows, or a dense Cholesky factor has too few digits.
        if abs(ours[0]).max() < (
            4 if self.family in ("slopes", "nested_slopes", "symmetry") else 9
        ):
            loglik, coef, stderr = exact(ours[0])
            errors["likelihood"] = abs(claimed - loglik) / allowed
            errors["coef"] = abs((out.fit.coef - coef) / stderr).max() * 20
            errors["stderr"] = abs(out.fit.stderr / stderr - 1).max() * 50
        return first_failure(**errors), None


DTYPES = "float32", "float64"
SETTINGS = [
    *(Setting("fit_covariance", *s) for s in itertools.product(DTYPES, FAMILIES, ("reml", "ml"))),
    *(
        Setting("fit_covariance", dtype, family, "reml", Rotated.BY_SUMS)
        for dtype in DTYPES
        for family in ("intercept", "meta_analysis", "kinship")
    ),
    *(
        Setting("fit_covariance", "float64", family, "reml", route)
        for family in ("crossed", "nested_and_crossed")
        for route in (Crossed.GRAM_BY_PAIRS, Crossed.GRAM_BY_TABLE)
    ),
]
