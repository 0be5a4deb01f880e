"""`fit_formula` against R and statsmodels, and on untidy tables."""

import json
import pickle
import sys

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import r_formulas
import statsmodels.formula.api as smf
from helpers import ROOT, assert_close
from statsmodels.stats.anova import anova_lm

import jax_bqr as bqr

RECORDS = json.loads((ROOT / "tests/data/formulas.json").read_text())
N, MODEL = 72, "y ~ dose * sex + x + (1 | school/room)"
_rng = np.random.default_rng(5)
TABLE = pd.DataFrame(
    {
        "school": np.repeat(list("abcdef"), 12),
        "room": np.tile(np.repeat([1, 2, 3], 4), 6),
        "dose": _rng.choice(["high", "low", "none"], N),
        "sex": _rng.choice([False, True], N),
        "x": _rng.uniform(1, 3, N),
    }
)
TABLE["y"] = (
    TABLE.x
    + (TABLE.dose == "low")
    + _rng.normal(9, 2, 6).repeat(12)
    + _rng.normal(size=18).repeat(4)
    + _rng.normal(size=N)
)


def numbers(table):
    return table.select_dtypes("number").to_numpy(float)


@pytest.fixture(scope="module")
def clean():
    return bqr.fit_formula(MODEL, TABLE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "x64"),
    [
        pytest.param(name, x64, marks=pytest.mark.slow if x64 or name != "slopes" else ())
        for name in RECORDS
        for x64 in (False, True)
    ],
)
def test_tables_by_R(name, x64):
    with jax.enable_x64(x64):
        found = r_formulas.distances(RECORDS[name])
    assert max(found.values()) < (1e-4 if x64 else 2e-3), found


def test_least_squares_against_statsmodels(rng):
    table = TABLE.assign(w=rng.uniform(0, 2, N).round())
    fit = bqr.fit_formula("np.log(y) ~ dose * C(room) + center(x)", table, weights="w")
    used = table[table.w > 0]
    expected = smf.wls("np.log(y) ~ C(dose, Sum) * C(room, Sum) + x", used, weights=used.w).fit()
    tests = anova_lm(expected, typ=3).iloc[[1, 2, 4, 3]]
    assert isinstance(fit.result, bqr.GLSResult) and fit.random_effects() == {}
    assert list(fit.anova().index) == ["dose", "C(room)", "center(x)", "dose:C(room)"]
    assert_close(numbers(fit.anova()[["F", "df_num", "p"]]), numbers(tests[["F", "df", "PR(>F)"]]))
    assert_close(fit.predict(table[:5]), expected.predict(table[:5]).to_numpy())
    assert_close(fit.variances().variance[0], expected.scale)
    assert f"{(table.w == 0).sum()} dropped for a weight of zero" in fit.summary()
    smaller = smf.wls("np.log(y) ~ x", used, weights=used.w).fit()
    compared = bqr.compare(fit, bqr.fit_formula("np.log(y) ~ x", table, weights=table.w))
    assert_close(numbers(compared)[1, 3:], np.array(expected.compare_lr_test(smaller))[[0, 2, 1]])


UNTIDY = {
    "Polars": lambda t: pl.DataFrame(t.to_dict("list")),
    "Polars categories": lambda t: pl.DataFrame(t.to_dict("list")).cast(
        {"dose": pl.Categorical, "school": pl.Enum(list("zfedcba"))}
    ),
    "a dict": lambda t: {name: np.array(values) for name, values in t.to_dict("list").items()},
    "unused, reordered categories": lambda t: t.assign(
        dose=pd.Categorical(t.dose, ["none", "huge", "low", "high"], ordered=True)
    ),
    "nullable types": lambda t: t.convert_dtypes(),
    "objects": lambda t: t.astype(object),
    "labels as text": lambda t: t.assign(room=t.room.astype(str)),
    "labels as long integers": lambda t: t.assign(room=2**62 + t.room),
    "labels as dates": lambda t: t.assign(room=pd.to_datetime(t.room, unit="D")),
    "distinct inner labels": lambda t: t.assign(room=np.arange(N) // 4),
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "a repeated index": lambda t: t.set_axis(np.zeros(N, int)),
    "gaps in other columns": lambda t: t.assign(note=None, age=np.nan),
}


@pytest.mark.parametrize("name", UNTIDY)
def test_untidy_tables_give_the_same_fit(clean, name):
    table = UNTIDY[name](TABLE)
    fit = bqr.fit_formula(MODEL, table)
    assert_close(numbers(fit.anova()), numbers(clean.anova()), 1e-5)
    assert_close(fit.variances().variance.to_numpy(), clean.variances().variance.to_numpy(), 1e-5)
    assert_close(np.sort(fit.predict(table)), np.sort(clean.predict(TABLE)), 1e-6)


def test_codings_and_names_do_not_change_the_tests(clean):
    renamed = TABLE.rename(columns={"dose": "dose (mg) | day", "y": "__import__('os')"})
    formula = (
        "`__import__('os')` ~ C(`dose (mg) | day`, contr.helmert) * sex + x + (1 | school/room)"
    )
    assert_close(numbers(bqr.fit_formula(formula, renamed).anova()), numbers(clean.anova()), 1e-5)


@pytest.mark.slow
def test_each_response_drops_its_own_rows(rng):
    table = TABLE.assign(x=TABLE.x.mask(TABLE.index == 3), z=TABLE.y**2, constant=1.0)
    table.loc[[5, 20], "y"], table.loc[:11, "z"] = np.nan, np.nan
    with pytest.warns(UserWarning, match="1 of 3 responses"):
        many = bqr.fit_formula("x + dose + (1 | school)", table, responses=["y", "z", "constant"])
    assert many.mask.sum(axis=1).tolist() == [N - 3, N - 12, N - 1]
    assert "2 converged, 0 singular" in many.summary() and "1 dropped" in many.summary()
    for name in "yz":
        one = bqr.fit_formula(f"{name} ~ x + dose + (1 | school)", table.dropna(subset=["x", name]))
        for method in "coefficients", "anova":
            ours, theirs = getattr(many, method)().loc[name], getattr(one, method)()
            assert_close(numbers(ours), numbers(theirs), 1e-6)
        assert_close(
            numbers(many.variances().loc[name])[:, :2], numbers(one.variances())[:, :2], 1e-6
        )
        effects = one.random_effects()["school"]
        assert_close(
            numbers(many.random_effects()["school"].loc[name].loc[effects.index]),
            numbers(effects),
            1e-6,
        )
        assert_close(many.predict(TABLE)["yz".index(name)], one.predict(TABLE), 1e-6)
    fits = [bqr.fit_formula(f, table, responses=many.y[:2]) for f in ("~ x", "~ x + (1 | school)")]
    assert bqr.compare(*fits).loc[(1, "~ x + (1 | school)"), "p"] < 1e-3


def test_predictions_for_new_rows(clean):
    new = TABLE[:4].assign(school=["a", "new", None, "a"], room=["1", "1", "1", "9"])
    effects, mean = clean.random_effects(), clean.predict(new, random=False)
    school, room = effects["school"].Intercept["a"], effects["school:room"].Intercept["a:1"]
    assert_close(clean.predict(new) - mean, np.array([school + room, 0, 0, school]))
    assert_close(clean.predict(new[["dose", "sex", "x"]], random=False), mean)
    assert np.isnan(clean.predict(new.assign(dose=["low", None] * 2))).tolist() == [False, True] * 2
    with pytest.raises(ValueError, match="'dose' has the level 'huge'"):
        clean.predict(new.assign(dose="huge"))
    with pytest.raises(ValueError, match="not seen"):
        bqr.fit_formula("y ~ C(room)", TABLE).predict({"room": [4]})


@pytest.mark.slow
def test_the_result_leads_back_into_jax(clean):
    def stderr(y):
        return bqr.gls(clean.X, y, covariance=clean.result.covariance, mask=clean.mask).stderr[1]

    value, slope = jax.jit(jax.value_and_grad(stderr))(clean.y)
    assert_close((value, slope @ clean.y), (clean.coefficients().stderr.iloc[1],) * 2, 1e-8)


def test_summary_and_repr(clean):
    text = clean.summary()
    for part in MODEL, "REML", "72 used", "school 6, school:room 18", "AIC", "BIC", "Residual":
        assert part in text
    assert max(len(repr(x)) for x in (clean, clean.result, clean.result.fit)) < 400
    no_cell = bqr.fit_formula("y ~ dose * sex", TABLE[(TABLE.dose != "low") | ~TABLE.sex])
    assert "aliased" in no_cell.summary() and no_cell.anova().df_num.tolist() == [2, 1, 1]
    assert no_cell.coefficients().estimate.isna().tolist() == [False] * 4 + [True, False]


def test_a_stored_fit_still_predicts(clean):
    stored = pickle.loads((ROOT / "tests/data/version_4.pickle").read_bytes())["formula"]
    assert b"formulaic" not in pickle.dumps(clean) and b"pandas" not in pickle.dumps(clean)
    for fit in stored, pickle.loads(pickle.dumps(clean)):
        assert_close(fit.predict(TABLE), clean.predict(TABLE), 1e-6)
        assert_close(numbers(fit.anova()), numbers(clean.anova()), 1e-5)
        assert "school:room 18" in fit.summary()


def test_the_callers_functions_and_constants():
    knot, hinge = 2.0, np.maximum  # noqa: F841
    fit = bqr.fit_formula("y ~ hinge(x, knot) + I(room^2)", TABLE)
    assert_close(fit.X, np.c_[np.ones(N), np.maximum(TABLE.x, 2), TABLE.room**2])


@pytest.mark.parametrize(
    ("formula", "change", "options", "advice"),
    [
        ("y ~ Dosse", {}, {}, "Did you mean dose"),
        ("y ~ np.log(xx)", {}, {}, "Did you mean x"),
        ("y ~ (1 | schol)", {}, {}, "Did you mean school"),
        ("y ~ body mass", {"body mass": 1.0}, {}, "backticks"),
        ("y ~ x", {"x": TABLE.x.astype(str)}, {}, "'x' holds numbers as text"),
        ("y ~ x", {"x": ["n/a", *TABLE.x[1:].astype(str)]}, {}, "'x' holds numbers as text"),
        ("y ~ np.log(x)", {"x": TABLE.x.astype(str)}, {}, "'x' are not numbers"),
        ("y ~ x", {"y": TABLE.y.astype(str)}, {}, "'y' must hold numbers"),
        ("y ~ x", {"x": pd.to_datetime(TABLE.room, unit="D")}, {}, "'x' holds dates"),
        ("y ~ np.log(room - 1)", {}, {}, r"room - 1\)' is infinite or undefined on 24"),
        ("y ~ x", {"x": np.nan}, {}, "'x' has none"),
        ("y ~ dose", {"dose": "low"}, {}, "'dose' has only one level"),
        ("y ~ (1 | room)", {"room": 1}, {}, "'room' has only one level"),
        ("y ~ x | room", {}, {}, "own parentheses"),
        ("y ~ x * (1 | room)", {}, {}, "only be added"),
        ("poly(y, 2) ~ dose", {}, {}, "one column"),
        ("~ x", {}, {}, "pass responses"),
        ("~ x", {}, {"responses": np.ones((N, 3))}, "transpose"),
        ("y ~ x", {"w": -1.0}, {"weights": "w"}, "'w', the weights"),
        ("y ~ x", {}, {"weights": TABLE.x[::-1]}, "another index"),
        ("y ~ x", {}, {"correlation": bqr.AR1(0.0, groups=[1, 1])}, "whole table"),
        ("y ~ (1 | room)", {}, {"correlation": bqr.ARMA([0.0])}, "must be an AR1"),
    ],
)
def test_refusals(formula, change, options, advice):
    with pytest.raises(ValueError, match=advice):
        bqr.fit_formula(formula, TABLE.assign(**change), **options)


def test_compare_refuses_other_rows_and_responses():
    table = TABLE.assign(z=TABLE.x.mask(TABLE.index == 0))
    whole = bqr.fit_formula("y ~ x", table)
    for formula, advice in ("y ~ z", "different rows"), ("np.log(y) ~ x", "different responses"):
        with pytest.raises(ValueError, match=advice):
            bqr.compare(whole, bqr.fit_formula(formula, table))


def test_other_entries_point_here(monkeypatch):
    with pytest.raises(TypeError, match=r"'dose' holds text.*fit_formula"):
        bqr.gls(TABLE[["x", "dose"]], TABLE.y)
    monkeypatch.setitem(sys.modules, "formulaic", None)
    with pytest.raises(ImportError, match=r"pip install \"jax-bqr\[formula\]\""):
        bqr.fit_formula("y ~ x", TABLE)
