"""Designs that cannot fit are refused, and below the limits memory follows the data."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from formulas import judge

import jax_bqr as bqr
from jax_bqr._formula.confounding import is_confounded
from jax_bqr._formula.model import read_model
from jax_bqr._formula.type_three import hypotheses


def factors(rng, rows, **levels):
    table = {name: pd.Categorical(rng.permutation(rows) % count) for name, count in levels.items()}
    return table | {"y": rng.random(rows), "x": rng.random(rows)}


@pytest.mark.parametrize(
    ("formula", "levels", "message"),
    [
        ("y ~ patient", {"patient": 15_000}, "patient alone has 14,999"),
        ("y ~ a * b * c * d * e", dict.fromkeys("abcde", 10), "a:b:c:d:e alone has 59,049"),
        ("y ~ (word | subject)", {"word": 200, "subject": 200}, "40,000 random effects"),
        ("y ~ bs(x, df=12000)", {}, "bs.*limit of 10,000 columns"),
        (
            "y ~ " + "*".join("abcdefghijklmnopqrst"),
            dict.fromkeys("abcdefghijklmnopqrst", 2),
            "4,096 terms",
        ),
    ],
    ids=["an identifier", "an interaction", "random effects", "a spline", "terms"],
)
def test_refusals_name_the_term(rng, formula, levels, message):
    with pytest.raises(ValueError, match=message):
        bqr.fit_formula(formula, factors(rng, 30_000, **levels))


def test_the_hypotheses_of_a_factorial_take_a_few_copies_of_X(rng):
    table = factors(rng, 8000, **dict.fromkeys("abcdef", 2))
    design = judge.read("y ~ a * b * c * d * e * f + x", table).design
    terms, X = design.terms, design.fixed.values
    tracemalloc.start()
    found, peak = hypotheses(terms, X), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found) == 64 and peak < 5 * X.nbytes


@pytest.mark.parametrize(
    ("term", "visits", "weights", "expected"),
    [
        ("x", 1, None, True),
        ("1", 1, None, True),
        ("visit", 2, None, True),
        ("C(visit)", 3, None, True),
        ("0 + x", 1, None, False),
        ("1", 1, "x", False),
        ("x", 2, None, False),
        ("visit", 3, None, False),
    ],
)
def test_a_term_that_can_pass_for_the_residuals(rng, term, visits, weights, expected):
    group, visit = np.divmod(np.arange(6000), visits)
    table = factors(rng, 6000) | {"id": group, "visit": 2000 + visit}
    model = read_model(f"y ~ x + ({term} | id)", table, None, weights, None, {})
    assert is_confounded(model) is expected


@pytest.mark.slow
def test_one_row_in_each_group_is_not_identified(single_precision):
    y, x = np.random.default_rng(0).normal(size=(2, 2000))
    fit = bqr.fit_formula("y ~ x + (x | id)", {"y": y, "x": x, "id": np.arange(2000)})
    assert "not identified" in fit.summary()


def crossed(*labels):
    return bqr.VarianceComponents([bqr.RandomIntercept(1.0, groups=groups) for groups in labels])


def test_pairs_enter_a_program_only_where_they_are_few_and_needed(rng):
    def pairs(*labels):
        return jax.tree.structure(crossed(*labels)._as_argument()), crossed(
            *labels
        )._as_argument()._layout.pairs

    assert pairs(*rng.integers(0, [20, 8], (300, 2)).T) == pairs(
        *rng.integers(0, [20, 8], (300, 2)).T
    )
    rows, items = np.arange(200_000), rng.integers(0, 3000, 200_000)
    assert pairs(rows % 40_000, items)[1] == 400_000
    assert pairs(np.where(rows < 70_000, 0, 1 + rows % 40_000), items)[1] is None
