"""What `fit_formula` makes of expressions, batches, labels and comparisons of models."""

import concurrent.futures
import datetime
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import ROOT, assert_close

import jax_bqr as bqr
from jax_bqr._formula import nesting
from jax_bqr._formula.correlations import to_estimate
from jax_bqr._formula.model import read_model

N = 96
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "x": _rng.uniform(1, 10, N),
        "z": _rng.normal(size=N),
        "f": _rng.choice(list("abc"), N),
        "h": _rng.random(N) < 0.5,
        "g": np.arange(N) // 8,
        "week": np.arange(N) % 8,
    }
)
TABLE["y"] = (
    TABLE.x + _rng.normal(size=(12, 8)).cumsum(axis=1).ravel() + _rng.normal(0, 3, 12)[TABLE.g]
)
GAPPY = TABLE.assign(y=TABLE.y.mask(_rng.random(N) < 0.2))


def numbers(table):
    return table.select_dtypes("number").to_numpy(float)


def assert_same(found, expected, tol=1e-6):
    np.testing.assert_allclose(numbers(found), numbers(expected), tol, tol)


def least_squares(y, *columns, weights=1.0):
    data = np.column_stack([np.ones(len(y)), *columns, y]) * np.sqrt(weights).reshape(-1, 1)
    data = data[~np.isnan(data).any(axis=1)]
    return np.linalg.lstsq(data[:, :-1], data[:, -1])[0]


def test_a_change_from_baseline_with_an_offset():
    fit = bqr.fit_formula("y - z ~ x + offset(2 * week)", GAPPY)
    expected = least_squares(GAPPY.y - GAPPY.z - 2 * GAPPY.week, GAPPY.x)
    assert_close(fit.coefficients().estimate.to_numpy(), expected)
    assert_close(fit.predict({"x": [0.0], "week": [3]}), expected[:1] + 6)
    larger = bqr.fit_formula("y - z ~ x + week", GAPPY)
    assert bqr.compare(fit, larger).p.iloc[1] < 1e-3


def test_functions_of_the_callers_keep_a_gap_a_gap():
    def high(x):
        return x > 5

    def before(x):
        return x.shift(1)

    table, C = TABLE.assign(x=TABLE.x.mask(TABLE.index == 7), I=1.0), np.eye(2)  # noqa: F841
    for term, dropped in {"high(x)": [7], "before(x)": [0, 8], "C(h) + I(x.isna())": []}.items():
        assert np.flatnonzero(~bqr.fit_formula(f"y ~ {term}", table).mask).tolist() == dropped
    with pytest.warns(UserWarning, match=r"'np.log\(z\)' is undefined on"):
        assert bqr.fit_formula("y ~ np.log(z)", TABLE).mask.sum() == (TABLE.z > 0).sum()


def test_a_term_that_depends_on_other_rows_predicts_only_its_own_table():
    d = TABLE.sort_values("x")
    fit = bqr.fit_formula("y ~ I(x - TABLE.groupby('g').x.transform('mean'))", d)
    within = d.x - d.groupby("g").x.transform("mean")
    assert_close(fit.predict(d), np.polyval(least_squares(d.y, within)[::-1], within.to_numpy()))
    assert b"pandas" not in pickle.dumps(fit)
    with pytest.raises(ValueError, match=r"transform\('mean'\).* depends on the other rows"):
        fit.predict(d[:5])


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ 2 * x", "not a term"),
        ("y ~ x + y", "both sides"),
        ("y ~ I(x > 1 & h)", "parentheses"),
        ("y ~ I(f * 2)", "needs numbers"),
        ("y ~ x - offset(z)", r"offset\(z\) can only be added"),
        ("y ~ x - (1 | g)", "can only be added"),
        ("y ~ x:z + x:f", "x:f as if x were in the model"),
        ("y ~ x^z", "whole number"),
        ("y ~ I(x.mean())", "a value for each row"),
        ("y ~ dose", "'dose' has the levels 'a' and 'a '"),
    ],
)
def test_what_has_not_Rs_meaning_is_refused(formula, advice):
    with pytest.raises(ValueError, match=advice):
        bqr.fit_formula(formula, TABLE.assign(dose=TABLE.f.mask(TABLE.index == 0, "a ")))


def test_a_label_matches_across_types():
    days = [datetime.date(2024, 1, 1 + i) for i in range(3)]
    moments = pd.to_datetime(days)
    dates = [days, moments, list(map(str, days)), list(map(str, moments)), moments.to_numpy()]
    for spellings in dates, [[7, 8, 10], [7.0, 8.0, 10.0], ["7", "8", "10"]]:
        means = TABLE.y.groupby(TABLE.g % 3).mean().to_numpy()
        for old in spellings:
            fit = bqr.fit_formula("y ~ C(day)", TABLE.assign(day=[old[g % 3] for g in TABLE.g]))
            for new in spellings:
                assert_close(fit.predict({"day": new}), means)


@pytest.mark.slow
@pytest.mark.parametrize(
    "right",
    [
        "f * h + scale(x)",
        pytest.param("f * h + (1 | g)", marks=pytest.mark.slow),
        pytest.param("f + (1 | g)", marks=pytest.mark.slow),
    ],
)
def test_a_response_in_a_batch_gets_what_it_gets_alone(rng, right):
    """Its gaps empty nothing, a cell, or the reference level."""
    gaps = {"few": TABLE.x > 8, "cell": (TABLE.f == "c") & TABLE.h, "level": TABLE.f == "a"}
    table = TABLE.assign(**{name: TABLE.y.mask(gap) for name, gap in gaps.items()})
    weights = rng.uniform(0.5, 2, (3, N)) * (rng.random((3, N)) < 0.95)
    many = bqr.fit_formula(f"~ {right}", table, responses=list(gaps), weights=weights)
    new = TABLE[TABLE.f == "b"]
    for i, name in enumerate(gaps):
        one = bqr.fit_formula(f"{name} ~ {right}", table, weights=weights[i])
        assert_same(many.anova().loc[name], one.anova(), 1e-5)
        assert_same(many.variances().loc[name], one.variances(), 1e-5)
        assert_close(many.predict(new)[i], one.predict(new), 1e-6)
        if name != "level":
            assert_same(many.coefficients().loc[name], one.coefficients(), 1e-5)


def test_genes_by_samples_with_weights_of_their_own(rng):
    table, names = TABLE.rename(index="sample {}".format), ["TP53", "EGFR", "MYC"]
    genes, W = (pd.DataFrame(v, names, table.index) for v in rng.uniform(1, 9, (2, 3, N)))
    fit, before = bqr.fit_formula("~ x", table, responses=genes, weights=W), genes.copy()
    genes.iloc[:] = 0
    assert_close(fit.y, before.to_numpy())
    for name in names:
        expected = least_squares(before.loc[name], table.x, weights=W.loc[name].to_numpy())
        assert_close(fit.coefficients().estimate[name].to_numpy(), expected)
    for options in {"responses": before.iloc[:, ::-1]}, {"responses": before, "weights": W[::-1]}:
        with pytest.raises(ValueError, match=r"another index|their names"):
            bqr.fit_formula("~ x", table, **options)


@pytest.mark.slow
def test_gaps_in_a_table_sorted_by_visit():
    by_name = bqr.AR1(0.0, times="week", groups="g")
    tables = GAPPY, GAPPY.sort_values(["week", "g"])
    runs = [(t, bqr.AR1(0.0)) for t in tables] + [(GAPPY.sample(frac=1, random_state=0), by_name)]
    fits = [bqr.fit_formula("y ~ x + (1 | g)", t, correlation=serial) for t, serial in runs]
    for fit in fits[1:]:
        assert_same(fit.coefficients(), fits[0].coefficients(), 1e-5)
    with pytest.raises(TypeError, match=r"Only fit_formula .* times='week'"):
        bqr.gls(fits[0].X, TABLE.y, covariance=by_name)


@pytest.mark.slow
def test_a_random_term_alone():
    """In a balanced design the variances follow from the mean squares."""
    fit, by_group = bqr.fit_formula("y ~ 0 + (1 | g)", TABLE), TABLE.y.groupby(TABLE.g)
    within = by_group.var().mean()
    between = (by_group.mean() ** 2).mean() - within / 8
    assert_close(fit.variances().variance.to_numpy(), np.array([between, within]), 1e-6)
    shrunk = by_group.transform("mean").to_numpy() * between / (between + within / 8)
    assert_close(fit.predict(TABLE), shrunk, 1e-6)
    assert fit.anova().empty and fit.coefficients().empty and "g 12" in fit.summary()


SERIES = bqr.AR1(0.0, groups="g")


@pytest.mark.parametrize(
    ("small", "large", "is_nested"),
    [
        ("z", "x + f", False),
        ("x", "poly(x, 2)", True),
        ("x + offset(z)", "x + f", False),
        ("x + (1 | g)", "x + (x || g)", True),
        ("(x || g)", "(x | g)", True),
        ("(x | g)", "f + (x || g)", False),
        ("(1 | g)", "x + (1 | g:h)", False),
        ("(1 | g/h)", "(0 + h | g)", True),
        ("(1 | g)", "x * f", False),
        (("1", SERIES), ("(1 | g)", bqr.AR1(0.0)), True),
        (("1", SERIES), ("1", bqr.ARMA([0.0], [0.0], groups="g")), True),
        (("1", SERIES), ("x", bqr.AR1(0.0, groups="f")), False),
        (("1", SERIES), "(x | g)", False),
        (("1", None, "x"), "f", False),
    ],
    ids=str,
)
def test_which_models_are_nested(small, large, is_nested):
    def candidate(right, correlation=None, weights=None):
        model = read_model(f"y ~ {right}", GAPPY, None, weights, correlation, {})
        X = model.in_place(model.design.fixed.values)
        rows = model.design.rows
        return nesting.Candidate(X, model.y, model.weights, to_estimate(model), rows, None)

    models = (candidate(m) if isinstance(m, str) else candidate(*m) for m in (small, large))
    assert nesting.is_special_case(*models) == is_nested


def test_fits_that_are_not_nested_have_no_p_value():
    compared = bqr.compare(*(bqr.fit_formula(f, GAPPY) for f in ("y ~ z", "y ~ x + f")))
    assert compared.p.isna().all() and compared.aic.notna().all()


def test_a_p_value_below_the_range_of_float32(single_precision):
    row = bqr.fit_formula("y ~ x", TABLE.assign(y=TABLE.x + TABLE.z / 4)).coefficients().loc["x"]
    assert 0 < row.p < 1e-60
    assert_close(np.log(row.p), np.log(2 * scipy.stats.t.sf(row.t, N - 2)), 1e-4)


@pytest.mark.slow
def test_degrees_of_freedom_beside_a_small_variance_in_float32():
    """Against float64, which agrees with lmerTest. A fifth of the batches' variances are zero."""
    rng, batch = np.random.default_rng(1), np.random.default_rng(2).integers(0, 6, N)
    Y = rng.normal(size=(300, N)) + rng.normal(size=(300, 12))[:, TABLE.g]
    Y += rng.uniform(0, 0.4, (300, 1)) * rng.normal(size=(300, 6))[:, batch]
    arguments = "~ x + (1 | g) + (1 | batch)", TABLE.assign(batch=batch)
    expected = bqr.fit_formula(*arguments, responses=Y)
    with jax.enable_x64(False):
        found = bqr.fit_formula(*arguments, responses=Y)
        df = found.coefficients().df
    np.testing.assert_allclose(df, expected.coefficients().df, rtol=3e-3)
    assert np.all(found.result.identified) and np.mean(expected.result.singular) > 0.1
    np.testing.assert_array_equal(found.result.singular, expected.result.singular)


@pytest.mark.slow
def test_threads_leave_no_warning_filter_behind():
    def fit(i):
        return bqr.fit_formula(f"y ~ C(g) * I(x > {3 + i / 10}) + center(z)", TABLE).anova()

    fit(0)
    before = list(warnings.filters)
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        assert all(len(table) == 4 for table in pool.map(fit, range(32)))
    assert warnings.filters == before


def test_fits_of_version_4_keep_their_coding():
    """Among them are dropped rows, `center(x)`, and terms that are now read otherwise."""
    stored = pickle.loads((ROOT / "tests/data/version_4_formulas.pickle").read_bytes())
    for then in stored["fits"].values():
        fit = pickle.loads(pickle.dumps(then["fit"]))
        np.testing.assert_allclose(fit.predict(stored["new"]), then["predictions"], 1e-9)
        np.testing.assert_allclose(numbers(fit.coefficients()), then["coefficients"], 1e-6)
        np.testing.assert_allclose(numbers(fit.anova()), then["anova"], 1e-6)
        assert list(fit.anova().index) == then["terms"] and fit.summary() == then["summary"]


HOLES = TABLE.assign(
    x=TABLE.x.mask(np.arange(N) % 17 == 3), f=pd.Categorical(TABLE.f.mask(np.arange(N) % 19 == 5))
)


def was_large(v):
    return v.shift(1) > 5


def or_zero(v):
    return v.fillna(0)


def capped(v):
    return v.clip(upper=v.mean() + 3 * v.std())


_lagged = HOLES.x.shift(1)


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("x.groupby(g).shift(1)", _lagged.mask(HOLES.week == 0)),
        (
            "I(x - x.groupby(g).transform('mean'))",
            HOLES.x - np.nanmean(HOLES.x.to_numpy().reshape(12, 8), axis=1)[HOLES.g],
        ),
        ("x.rolling(2).mean()", (HOLES.x + _lagged) / 2),
        ("f.cat.codes", HOLES.f.astype(object).map({"a": 0, "b": 1, "c": 2})),
        ("pd.cut(x, [2, 5, 8]).cat.codes", (1.0 * (HOLES.x > 5)).where(HOLES.x.between(2, 8))),
        (
            "pd.get_dummies(f == 'b', drop_first=True)",
            (1.0 * (HOLES.f == "b")).mask(HOLES.f.isna()),
        ),
        ("f.isin(['a', 'b'])", (HOLES.f == "a") | (HOLES.f == "b")),
        ("was_large(x)", (1.0 * (_lagged > 5)).mask(_lagged.isna())),
        ("was_large(week)", np.r_[np.nan, HOLES.week[:-1] > 5]),
        ("or_zero(x)", np.nan_to_num(HOLES.x)),
        ("np.nanmean([x, z], axis=0)", ((HOLES.x + HOLES.z) / 2).fillna(HOLES.z)),
        ("log(x, 2)", np.log2(HOLES.x)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is undefined on 34 rows")
def test_a_term_with_gaps_is_the_column_made_by_hand(term, by_hand):
    column = np.asarray(by_hand, float)
    used = ~np.isnan(column)
    fit = bqr.fit_formula(f"y ~ {term}", HOLES)
    assert_close(fit.result.coef[::-1], np.polyfit(column[used], HOLES.y[used], 1), 1e-9)


@pytest.mark.parametrize(
    ("term", "new"),
    [
        ("x.fillna(x.mean())", [1, np.nan, 3]),
        ("x.ffill()", [1, np.nan]),
        ("capped(x)", [1] * 20 + [9]),
    ],
)
def test_dependence_on_other_rows_that_only_the_new_table_shows(term, new):
    fit = bqr.fit_formula(f"y ~ {term}", TABLE)
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit.predict({"x": new})


def test_a_column_that_is_named_like_an_interaction():
    found = bqr.fit_formula("y ~ `f:h` + f * h", TABLE.assign(**{"f:h": TABLE.x})).anova()
    assert_close(numbers(found), numbers(bqr.fit_formula("y ~ x + f * h", TABLE).anova()), 1e-9)


@pytest.mark.slow
def test_the_weights_of_each_response_by_name():
    table = TABLE.assign(w=1 + TABLE.week)
    both = bqr.fit_formula("~ f", table, responses=["y", "z"], weights=["x", "w"])
    assert_close(
        both.result.coef[1], bqr.fit_formula("z ~ f", table, weights="w").result.coef, 1e-9
    )
