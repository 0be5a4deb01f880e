"""A small seeded share of the sweeps, and checks that their judges can fail."""

import dataclasses
import re
from unittest import mock

import jax
import jax.numpy as jnp
import pytest
from sweeps import (
    covariances,
    eigen,
    factorizations,
    inexact,
    least_squares,
    models,
    outcomes,
    ties,
)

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
HARD_METRICS = [
    factorizations.Setting("qr", "float32", "assembled", batched=True),
    factorizations.Setting("gls", "float32", "kriging"),
    factorizations.Setting("svd", "complex64", "stiffness"),
    factorizations.Setting("lstsq", "float32", "penalty"),
]
GRADIENTS = [
    ties.Setting("svd", "float32", "stencil"),
    covariances.Setting("gls", "float32", "inner slopes"),
    covariances.Setting("fit_covariance", "float32", "one slope"),
    inexact.Setting("gls", "float32", 1e-3),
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
    "settings",
    [PENCILS, MATRICES, HARD_METRICS, GRADIENTS, RANKS, MODELS],
    ids=["pencils", "matrices", "hard metrics", "gradients", "ranks", "models"],
)
def test_none_is_wrong_and_few_are_missed(settings):
    found = [outcome for setting in settings for outcome in setting.run(SEED, 2)]
    assert not outcomes.failures(found), outcomes.table(found)
    assert sum(outcome.ours == outcomes.RIGHT for outcome in found) > 0.7 * len(found)


def tilted(Q):
    return Q + 0.05 * jnp.roll(Q, 1, axis=1)


def larger(x):
    return 1.05 * x


@jax.custom_jvp
def steeper(x):
    """The same value, with a derivative that is 5% too large."""
    return x


steeper.defjvp(lambda primals, tangents: (primals[0], 1.05 * tangents[0]))


def spoiled(out, names, spoil):
    if isinstance(out, bqr.CovarianceFit):
        return dataclasses.replace(out, fit=spoiled(out.fit, names, spoil))
    return out._replace(**{name: spoil(getattr(out, name)) for name in names.split()})


# The judge, the fields that get an error of 5%, how, and the words with which it must object.
PLANTED = [
    (PENCILS[3], "eigenvalues", larger, "value|digits"),
    (PENCILS[3], "eigenvectors", tilted, "vector|orthogonality"),
    (PENCILS[3], "eigenvalues", steeper, "value_gradient"),
    (PENCILS[3], "eigenvectors", steeper, "vector_gradient"),
    (MATRICES[1], "Q", tilted, "orthogonality"),
    (MATRICES[1], "R", larger, "residual"),
    (HARD_METRICS[0], "Q", tilted, "orthogonality"),
    (HARD_METRICS[0], "Q R", steeper, "gradient"),
    (HARD_METRICS[1], "coef", larger, "fit"),
    (HARD_METRICS[1], "stderr", larger, "spread"),
    (HARD_METRICS[1], "coef stderr", steeper, "gradient"),
    (GRADIENTS[0], "U Vh", steeper, "gradient"),
    (GRADIENTS[1], "coef reml_loglik", steeper, "X|y|z"),
    (GRADIENTS[2], "coef", steeper, "X|y|z"),
    (GRADIENTS[3], "stderr", larger, "stderr"),
    (RANKS[1], "x", larger, "residual|reported|shortest"),
    (RANKS[1], "residual_norm", larger, "reported"),
    (MODELS[0], "stderr", larger, "stderr"),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "names", "spoil", "complaint"),
    PLANTED,
    ids=[f"{s.solver} {s[2]}: {names} {spoil.__name__}" for s, names, spoil, _ in PLANTED],
)
def test_a_planted_error_is_caught(setting, names, spoil, complaint):
    """In most of the problems that a plain peer solves too, or that have no peer."""
    solver = getattr(bqr, setting.solver)

    def with_error(*args, **options):
        return spoiled(solver(*args, **options), names, spoil)

    with mock.patch.object(bqr, setting.solver, with_error):
        found = list(setting.run(SEED, 2))
    found = [
        o.ours for o in found if o.peer in (outcomes.RIGHT, None) and o.ours != outcomes.FLAGGED
    ]
    caught = [verdict for verdict in found if re.match(complaint, verdict)]
    assert len(caught) > len(found) / 2, found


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
