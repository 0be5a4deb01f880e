"""A small seeded share of the sweeps, and checks that their judges can fail."""

from unittest import mock

import jax.numpy as jnp
import pytest
from sweeps import eigen, factorizations, least_squares, models, outcomes

import jax_bqr as bqr
from jax_bqr._covariances.route import Crossed
from jax_bqr._estimation.route import Rotated

SEED = 1
# Between them these have every solver, form, `which`, model and route, in both precisions.
PENCILS = [
    eigen.Setting("eigsh", "float32", "sparse", "LM", True),
    eigen.Setting("eigsh", "float32", "dense", "LA", True),
    eigen.Setting("eigsh", "float64", "sparse", "SA", True),
    eigen.Setting("eigsh", "float32", "matvec", "SA", False),
    eigen.Setting("eigsh", "float64", "dense", "SM", True),
    eigen.Setting("eigsh", "float64", "sparse", "BE", False),
    eigen.Setting("lobpcg", "float32", "dense", "SA", False),
]
MATRICES = [
    *(
        factorizations.Setting(solver, "float32", form, jitted)
        for solver, form in [("qr", "matvec"), ("svd", "weights"), ("extend", "dense")]
        for jitted in (True, False)
    ),
    factorizations.Setting("gls", "float32", "weights", False),
    factorizations.Setting("gls", "float64", "matvec", True),
    factorizations.Setting("GrowingQR", "float32", "dense", True),
]
RANKS = [
    least_squares.Setting("lstsq", "float32", "weights", True),
    least_squares.Setting("lstsq", "float64", "dense", False),
    least_squares.Setting("gls", "float64", "weights", False),
]
MODELS = [
    *(
        models.Setting("fit_covariance", "float32", family, ("reml", "ml")[i % 2])
        for i, family in enumerate(models.FAMILIES)
    ),
    models.Setting("fit_covariance", "float32", "meta_analysis", "reml", Rotated.BY_SUMS),
    models.Setting("fit_covariance", "float64", "crossed", "reml", Crossed.GRAM_BY_PAIRS),
    models.Setting("fit_covariance", "float64", "crossed", "reml", Crossed.GRAM_BY_TABLE),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [PENCILS, MATRICES, RANKS, MODELS], ids=["pencils", "matrices", "ranks", "models"]
)
def test_none_is_wrong_and_few_are_missed(settings):
    found = [outcome for setting in settings for outcome in setting.run(SEED, 2)]
    assert not outcomes.failures(found), outcomes.table(found)
    assert sum(outcome.ours == outcomes.RIGHT for outcome in found) > 0.7 * len(found)


def tilted(Q):
    return Q + 0.05 * jnp.roll(Q, 1, axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "spoil"),
    [
        (PENCILS[3], lambda out: out._replace(eigenvectors=tilted(out.eigenvectors))),
        (MATRICES[1], lambda out: out._replace(Q=tilted(out.Q))),
        (RANKS[1], lambda out: out._replace(x=1.05 * out.x)),
    ],
    ids=["eigsh", "qr", "lstsq"],
)
def test_a_spoiled_solver_is_caught(setting, spoil):
    solver = getattr(bqr, setting.solver)
    with mock.patch.object(bqr, setting.solver, lambda *a, **k: spoil(solver(*a, **k))):
        found = list(setting.run(SEED, 1))
    assert sum(outcome.is_wrong for outcome in found) > len(found) / 2


@pytest.mark.slow
def test_a_fit_by_the_wrong_likelihood_is_caught():
    fit = bqr.fit_covariance
    with mock.patch.object(bqr, "fit_covariance", lambda *a, **k: fit(*a, **k | {"method": "ml"})):
        assert any(outcome.is_wrong for outcome in MODELS[0].run(SEED, 4))


def test_more_than_one_miss_in_a_hundred_fails():
    right, missed, excused = (
        outcomes.Outcome("", "", "", *verdicts)
        for verdicts in [("right",), ("flagged", "right"), ("flagged", "flagged")]
    )
    assert not outcomes.failures([missed] + 50 * [right, excused])
    assert outcomes.failures([missed] + 40 * [right, excused]) == [missed]
