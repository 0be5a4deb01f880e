"""`means`, `contrasts`, `residuals` and `variance_by`, against emmeans, nlme and plain averages."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import r_means
import scipy.stats
from formulas import judge
from helpers import assert_close

import jax_bqr as bqr
from jax_bqr._formula import multiplicity
from jax_bqr._formula.grid import averaged

RECORDS = json.loads((Path(__file__).parent / "data" / "means.json").read_text())
TABLE = pd.DataFrame(RECORDS["split_plot"]["table"])
SLOW = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "x64"),
    [
        ("spline", True),
        ("split_plot", False),
        pytest.param("empty_cell", True, marks=SLOW),
        pytest.param("by_level", True, marks=SLOW),
        pytest.param("beside_an_intercept", False, marks=SLOW),
        pytest.param("beside_a_series", False, marks=SLOW),
    ],
)
def test_agrees_with_R(name, x64):
    with jax.enable_x64(x64):
        found = r_means.distances(RECORDS[name], compares=name == "by_level")
    assert max(found.values()) < (1e-4 if x64 else 2e-3), found


@SLOW
def test_a_contrast_is_a_coefficient_under_ml_and_compiles_nothing(caplog):
    fit = bqr.fit_formula("y ~ arm + I(x + 1e6) + (1 | plot)", TABLE, method="ml")
    with jax.log_compiles():
        found = fit.contrasts("arm", reference="L0", adjust="none")
        fit.means("arm"), fit.residuals()
    assert "Compiling" not in caplog.text
    expected = fit.coefficients().iloc[1:3]
    assert list(found.columns) == list(expected.columns)
    assert_close(list(found.to_numpy().T), list(expected.to_numpy().T), 1e-8)
    for random in True, False:
        left = (TABLE.y - fit.predict(TABLE, random))[fit.mask].to_numpy()
        assert_close(fit.residuals(random)[fit.mask], left, 1e-8)


@pytest.mark.slow
def test_a_response_gets_the_means_that_it_gets_alone(rng):
    Y = rng.standard_normal((3, len(TABLE)))
    Y[1, TABLE.x > 7], Y[2, TABLE.dose == "L1"] = np.nan, np.nan
    terms = "~ arm * I(x^2) + dose + offset(z)"
    many = bqr.fit_formula(terms, TABLE, responses=Y)
    for i, y in enumerate(Y):
        alone = bqr.fit_formula("y " + terms, TABLE.assign(y=y))
        for method in "means", "contrasts":
            found, expected = (getattr(fit, method)("arm") for fit in (many, alone))
            pd.testing.assert_frame_equal(found.loc[i], expected, rtol=1e-8)
    assert many.means("dose").estimate.isna().tolist() == [False] * 6 + [True, False, False]
    assert many.means("arm", by="dose").index.names == ["response", "dose", "arm"]


def test_factors_made_of_numbers_have_equal_weights():
    table = TABLE.assign(k=(TABLE.x // 5).astype(int), high=TABLE.z > 0.5)
    cells = table.groupby(["k", "high"]).y.mean()
    fit = bqr.fit_formula("y ~ C(k) * I(z > 0.5)", table)
    for names, level in (["k", "C(k)"], 0), (["z", "I(z > 0.5)"], 1):
        for name in names:
            assert_close(
                fit.means(name).estimate.to_numpy(), cells.groupby(level=level).mean().to_numpy()
            )
    assert_close(fit.means("k", at={"z": 2}).estimate.to_numpy(), cells[:, True].to_numpy())
    assert_close(fit.means([]).estimate.item(), cells.mean())


@pytest.mark.parametrize(
    "code",
    [
        "gappy.fillna('none')",
        "gappy.isna()",
        "C(day.dt.month)",
        "day.dt.day_of_year",
        "k.map({0: 0.0, 1: 5.0, 3: 6.0})",
        "I(dose == 'L1')",
    ],
)
def test_a_derived_variable_counts_as_its_column_would(code):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(
        np.where(TABLE.x < 5, TABLE.x * 6 // 1, 40), "D"
    )
    table = TABLE.assign(
        gappy=TABLE.dose.mask(TABLE.x > 7), day=days, k=np.array([0, 1, 3])[TABLE.index % 3]
    )
    column = eval(code, {"C": pd.Categorical, "I": np.asarray}, dict(table.items()))

    def rows(formula, table):
        design = judge.read(formula, table).design
        return averaged(design, np.ones((1, design.rows.sum()), bool), ["arm"], {}).rows

    assert_close(
        rows(f"y ~ arm * {code}", table), rows("y ~ arm * column", table.assign(column=column))
    )


@SLOW
def test_a_mean_beside_a_year_that_is_constant_in_its_group(single_precision):
    table = TABLE.assign(year=np.where(TABLE.arm == "L0", 2010, 2005 + TABLE.x // 1))
    means = bqr.fit_formula("y ~ arm * year", table).means(
        "arm", by="year", at={"year": [2010, 2011]}
    )
    assert_close(means.estimate[2010, "L0"], table.y[table.arm == "L0"].mean(), 2e-3)
    assert means.estimate.isna().tolist() == [False] * 3 + [True, False, False]


def test_mistakes_are_named():
    fit = bqr.fit_formula("y ~ dose + x + lag(z)", TABLE)
    for message, call in [
        ("Did you mean 'dose'", lambda: fit.means("Dos")),
        ("Did you mean 'L2'", lambda: fit.contrasts("dose", reference="l2")),
        ("Did you mean 'x'", lambda: fit.means("dose", at={"X": 1})),
        ("holds numbers", lambda: fit.means("x")),
        ("other rows", lambda: fit.means("dose", at={"z": 0})),
        ("named once", lambda: fit.means("dose", by="dose")),
        ("two or more levels", lambda: fit.contrasts("dose", at={"dose": "L1"})),
        ("adjust must", lambda: fit.contrasts("dose", adjust="sidak")),
        ("Did you mean dose", lambda: bqr.fit_formula("y ~ x", TABLE, variance_by="dosis")),
        (
            "'L9' of 'a' exactly",
            lambda: bqr.fit_formula(
                "x ~ a", TABLE.assign(a=["L9", *TABLE.arm[1:]]), variance_by="a"
            ),
        ),
        ("2 to 100 levels", lambda: bqr.fit_formula("y ~ x", TABLE.assign(a=1), variance_by="a")),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@SLOW
def test_tukey_intervals_of_many_responses():
    df = np.linspace(4, 60, 30)[:, None]
    found = multiplicity.critical("tukey", 0.95, df, 6, 4)[[0, 7], 0]
    assert_close(found, scipy.stats.studentized_range.ppf(0.95, 4, df[[0, 7], 0]) / 2**0.5, 1e-8)


@SLOW
def test_variances_by_level_are_welchs(rng, single_precision):
    """Also in a batch, where one response has lost the largest level, and in a stored fit."""
    arm = np.repeat(list("abc"), [20, 9, 12])
    Y = rng.standard_normal((2, 41)) * np.repeat([1, 30, 0.1], [20, 9, 12])
    Y[1, arm == "a"] = np.nan
    fit = pickle.loads(
        pickle.dumps(bqr.fit_formula("~ arm", {"arm": arm}, responses=Y, variance_by="arm"))
    )
    assert fit.result.converged.all() and fit.result.identified.all() and "by: arm" in fit.summary()
    for i, y in enumerate(Y):
        welch, ours = (
            scipy.stats.ttest_ind(y[arm == "c"], y[arm == "b"], equal_var=False),
            fit.contrasts("arm", adjust="none"),
        )
        np.testing.assert_allclose(
            ours.loc[(i, "c - b"), ["t", "df", "p"]],
            [welch.statistic, welch.df, welch.pvalue],
            2e-3,
        )
        np.testing.assert_allclose(
            fit.variances().variance[i], [y[arm == a].var(ddof=1) for a in "abc"], 1e-3
        )
