"""`screen` against statsmodels on [X, candidate]."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_close, normal

import jax_bqr as bqr
from jax_bqr._backend.route import Limits, forced

N, M = 60, 11
_rng = np.random.default_rng(8)
X, Y = np.c_[np.ones(N), _rng.standard_normal(N)], _rng.standard_normal((2, N))
MARKERS, CLUSTERS = _rng.integers(0, 3, (N, M)).astype(np.int8), np.arange(N) // 6
KEEP, WEIGHTS = _rng.random(N) < 0.9, _rng.uniform(0.5, 2, N)
AR1, SAME = 0.5 ** abs(np.arange(N)[:, None] - np.arange(N)), CLUSTERS[:, None] == CLUSTERS
IN_CHUNKS = Limits(screened_entries=4 * N)
# Our options, Σ, and statsmodels' options.
MODELS = {
    "dense": ({"covariance": AR1, "mask": KEEP}, AR1, {}),
    "matvec": ({"precision": lambda v: np.linalg.inv(AR1) @ v}, AR1, {}),
    "HC3": ({"weights": WEIGHTS, "cov_type": "HC3"}, np.diag(1 / WEIGHTS), {"cov_type": "HC3"}),
    "cluster": (
        {"covariance": bqr.Kinship(2.0, SAME), "cov_type": "cluster", "clusters": CLUSTERS},
        np.eye(N) + 2 * SAME,
        {"cov_type": "cluster", "cov_kwds": {"groups": CLUSTERS}},
    ),
    "scale": ({"scale": 2.0}, np.eye(N), {"cov_type": "fixed scale", "cov_kwds": {"scale": 2.0}}),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_candidate_matches_statsmodels(name):
    ours, sigma, theirs = MODELS[name]
    with forced((IN_CHUNKS,)):
        found = bqr.screen(X, Y, MARKERS, **ours)
    keep = ours.get("mask", np.ones(N, bool))
    fields = np.array([found.coef, found.stderr, found.tvalues, found.pvalues])
    for i, j in np.ndindex(2, M):
        model = sm.GLS(Y[i, keep], np.c_[X, MARKERS[:, j]][keep], sigma[keep][:, keep])
        fit = model.fit(use_t=name != "scale", **theirs)
        expected = np.array([fit.params, fit.bse, fit.tvalues, fit.pvalues])[:, -1]
        np.testing.assert_allclose(fields[:, i, j], expected, rtol=1e-8)


@pytest.mark.parametrize("rho", [0.0, 0.99])
def test_untidy_candidates_in_single_precision(rng, rho, single_precision):
    x, y, sigma = X[:, 1], Y[0] + 100, rho ** abs(np.arange(N)[:, None] - np.arange(N))
    sound = [1e3 + normal(rng, N), 1e25 * normal(rng, N), y + 1e-2 * normal(rng, N)]
    explained = [np.full(N, 0.7), 0 * x, 3 - 2 * x, np.where(KEEP, x**2, np.nan)]
    candidates = np.column_stack([*sound, *explained, y]).astype(np.float32)
    found = bqr.screen(X, y, candidates, covariance=bqr.AR1(rho))
    assert np.isnan(found.coef[3:-1]).all() and np.isnan(found.pvalues[3:]).all()
    for j, column in enumerate(candidates.T[:3].astype(float)):
        fit = sm.GLS(y, np.c_[X, column / abs(column).max()], sigma).fit()
        np.testing.assert_allclose(found.tvalues[j], fit.tvalues[-1], rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_gradient_matches_that_of_gls():
    def by_screen(y, markers):
        return bqr.screen(X, y, markers, weights=WEIGHTS).tvalues[0]

    def by_gls(y, markers):
        return bqr.gls(jax.numpy.c_[X, markers[:, 0]], y, weights=WEIGHTS).tvalues[-1]

    found, expected = (
        jax.jit(jax.grad(f, (0, 1)))(Y[0], 1.0 * MARKERS) for f in (by_screen, by_gls)
    )
    assert_close(found, expected, 1e-9)


def test_memory_does_not_grow_with_the_candidates():
    def scratch(m):
        arguments = np.ones((900, 2)), np.ones(900), jax.ShapeDtypeStruct((900, m), np.int8)
        return jax.jit(bqr.screen).lower(*arguments).compile().memory_analysis().temp_size_in_bytes

    assert scratch(200_000) - scratch(20_000) < 180_000 * 8 * 6  # a few copies of the results


def test_refusals():
    with pytest.raises(ValueError, match=r"candidates\.T"):
        bqr.screen(X, Y, MARKERS.T)
    with pytest.raises(ValueError, match="index"):
        bqr.screen(X, pd.Series(Y[0]), pd.DataFrame(MARKERS)[::-1])
    with pytest.raises(TypeError, match="real"):
        bqr.screen(X, 1j * Y, MARKERS)
