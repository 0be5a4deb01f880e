"""NumPy and pandas data with x64 off: the right answer, or a message that names the cause."""

import re

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import assert_close, assert_same_fit, lapack_fit

import jax_bqr as bqr

pytestmark = pytest.mark.usefixtures("single_precision")

N = 48
_rng = np.random.default_rng(3)
STEPS, GROUPS = np.arange(N), np.arange(N) // 6
X = np.column_stack([np.ones(N), _rng.standard_normal(N)])
Y = X @ [3, -1] + _rng.standard_normal(N)
TABLE = pd.DataFrame(X, columns=["one", "dose"])
REVERSED = pd.Series(np.linspace(1, 2, N), index=STEPS[::-1])
REVERSED_MATRIX = pd.DataFrame(np.eye(N), index=STEPS[::-1], columns=STEPS[::-1])


@pytest.mark.parametrize(
    ("column", "y"),
    [
        (X[:, 1], (7e9 * Y).astype(np.int64)),
        (X[:, 1], (1e17 * (Y + 20)).astype(np.uint64)),
        (X[:, 1], 4e8 + Y),
        (2459000.1 + STEPS / 7, Y),
        (1_700_000_000 + 3 * STEPS, 1e7 + Y),
    ],
    ids=["int64", "uint64", "a far response", "Julian dates", "timestamps"],
)
def test_wide_numbers(column, y):
    design, centre, level = np.column_stack([np.ones(N), column]), column.mean(), y.mean()
    coef, stderr = lapack_fit(design - [0, centre], y - level)
    fit = bqr.gls(design, y)
    assert abs(fit.coef[1] - coef[1]) < stderr[1] / 100
    assert_close(fit.coef[0], level + coef[0] - centre * coef[1], 1e-4)
    assert_close(fit.stderr[1], stderr[1], 1e-4)
    assert_close(fit.predict(design[:1] - [0, column[0] - centre]).stderr[0], stderr[0], 1e-4)
    assert_close(bqr.lstsq(design, y).x[1], coef[1], 1e-4)


@pytest.mark.parametrize(
    ("times", "rho"),
    [
        (2459000.5 + STEPS**1.2 / 40, 0.5),
        (1_700_000_000_000 + 3 * STEPS, 0.8),
        (1.7e9 + STEPS, 0.8),
    ],
)
def test_times_far_from_zero(times, rho):
    fit = bqr.gls(X, Y, covariance=bqr.AR1(rho, times=times))
    assert_same_fit(fit, *lapack_fit(X, Y, rho ** abs(times[:, None] - times)))


@pytest.mark.parametrize(
    ("call", "culprit"),
    [
        (lambda: bqr.AR1(1 - 2e-8), "rho"),
        (lambda: bqr.CompoundSymmetry(1 - 2e-8, groups=GROUPS), "rho"),
        (lambda: bqr.AR1(0.5, times=np.r_[0, 1e7 + STEPS[1:] / 9]), "times"),
        (lambda: bqr.qr(X + np.array([0, 1e7])), "Column 1 of X"),
        (lambda: bqr.gls(TABLE.assign(one=STEPS, dose=1e7 + X[:, 1]), Y), "Column 'dose' of X"),
        (lambda: bqr.gls(X * 1e50, Y), "X has values beyond"),
        (lambda: bqr.gls(X, Y, weights=np.full(N, 1e-50)), "weights has values beyond"),
        (lambda: bqr.gls(np.c_[X[:, 1], X[:, 1] + 1e-7 * Y], Y), "columns of X"),
    ],
)
def test_lost_digits_are_reported(call, culprit):
    with pytest.warns(UserWarning, match=f"{culprit}.*x64"):
        call()


def test_containers_and_byte_orders():
    keep = STEPS != 5
    expected, gap = lapack_fit(X[keep], Y[keep]), np.where(keep, Y, np.nan)
    nullable = TABLE.where(pd.Series(keep), axis=0).convert_dtypes()
    for design, y, mask in [
        (X.astype(">f8"), Y.astype(">f4"), keep),
        (nullable, pd.Series(gap, dtype="Float64"), pd.Series(keep, dtype="boolean")),
        (X.tolist(), [value if kept else pd.NA for value, kept in zip(Y, keep, strict=True)], keep),
        (X, np.ma.masked_invalid(gap), keep.astype(int)),
    ]:
        assert_same_fit(bqr.gls(design, y, mask=mask), *expected)
    assert np.isnan(bqr.gls(nullable, Y).coef).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda: bqr.gls(TABLE, REVERSED),
        lambda: bqr.gls(TABLE, Y, weights=REVERSED),
        lambda: bqr.gls(TABLE, Y, mask=REVERSED > 1.2),
        lambda: bqr.gls(TABLE, Y, precision=REVERSED),
        lambda: bqr.gls(TABLE, Y, covariance=REVERSED_MATRIX),
        lambda: bqr.gls(TABLE, Y, precision=REVERSED_MATRIX.set_axis(STEPS)),
        lambda: bqr.gls(TABLE, Y, covariance=bqr.AR1(0.5, times=REVERSED)),
        lambda: bqr.gls(TABLE, Y, covariance=bqr.RandomIntercept(1.0, groups=REVERSED.round())),
        lambda: bqr.gls(TABLE, Y, precision=bqr.DiagonalPlusLowRank(REVERSED, X).solve),
        lambda: bqr.gls(TABLE, Y, cov_type="cluster", clusters=REVERSED.round()),
        lambda: bqr.fit_covariance(TABLE, Y, bqr.AR1(0.0, variances=REVERSED)),
        lambda: bqr.RandomEffects(np.eye(2), TABLE, groups=REVERSED.round()),
        lambda: bqr.lstsq(TABLE, REVERSED),
        lambda: bqr.qr(TABLE, REVERSED),
        lambda: bqr.svd(TABLE, REVERSED),
        lambda: bqr.extend(TABLE, REVERSED.to_frame()),
        lambda: bqr.lobpcg(REVERSED_MATRIX, TABLE),
    ],
)
def test_rows_in_another_order_are_refused(call):
    with pytest.raises(ValueError, match="index"):
        call()


@pytest.mark.parametrize(
    "labels",
    [
        ["a", None],
        ["a", np.nan],
        [1, pd.NA],
        [1.0, np.nan],
        pd.Series([1, None], dtype="Int64"),
        pd.Series(["a", None], dtype="string"),
        pd.Categorical(["a", None]),
        np.array(["2021-03-01", "NaT"], "datetime64[D]"),
        pd.to_timedelta([1, None], "D"),
        np.ma.array([1, 2], mask=[False, True]),
    ],
)
def test_missing_labels_are_refused(labels):
    with pytest.warns(UserWarning, match="missing"):
        model = bqr.RandomIntercept(1.0, groups=labels)
    with pytest.raises(ValueError, match="missing"):
        bqr.gls(X[:2], Y[:2], covariance=model)
    with pytest.raises(ValueError, match="missing"):
        bqr.gls(X[:2], Y[:2], cov_type="cluster", clusters=labels, mask=[False, True])


@pytest.mark.slow
def test_a_masked_row_needs_no_label():
    keep = STEPS % 9 > 0
    labels, same = np.where(keep, GROUPS, np.nan), (GROUPS[:, None] == GROUPS)[keep][:, keep]
    with pytest.warns(UserWarning, match="by mask"):
        model = bqr.RandomEffects([[2.0]], X[:, :1], groups=labels)

    @jax.jit
    def fits(masks):
        return bqr.gls(X, Y, covariance=model, mask=masks), bqr.gls(X, Y, weights=masks, **options)

    options = {"cov_type": "cluster", "clusters": labels}
    mixed, robust = fits(np.stack([keep, STEPS > 0]))
    expected = lapack_fit(X[keep], Y[keep], np.eye(keep.sum()) + 2 * same)
    assert_same_fit(jax.tree.map(lambda field: field[0], mixed), *expected)
    peer = sm.OLS(Y[keep], X[keep]).fit(cov_type="cluster", cov_kwds={"groups": GROUPS[keep]})
    assert_close(robust.stderr[0], peer.bse, 1e-4)
    assert np.isnan(mixed.coef[1]).all() and np.isnan(robust.stderr[1]).all()


def test_labels_beyond_32_bits_stay_distinct():
    fit = bqr.gls(X, Y, covariance=bqr.RandomIntercept(2.0, groups=GROUPS * 2**32))
    assert_same_fit(fit, *lapack_fit(X, Y, np.eye(N) + 2 * (GROUPS[:, None] == GROUPS)))


DATES = np.datetime64("2021-03-01") + 2 * STEPS


@pytest.mark.parametrize("library", [pd, pl])
def test_advice_on_dates_works(library):
    table = library.DataFrame({"one": np.ones(N), "day": DATES})
    with pytest.raises(TypeError, match="timedelta64") as refusal:
        bqr.gls(table, Y)
    first, second = re.search(r"take (t = .*?) and pass .*: (.*)\)$", str(refusal.value)).groups()
    names = {"np": np, "dates": table["day"]}
    exec(first, names)
    assert_close(eval(second, names), 2.0 * STEPS)
    with pytest.raises(TypeError, match="timedelta64"):
        bqr.AR1(0.5, times=table["day"])


def test_advice_on_columns_of_series_works():
    both = np.column_stack([Y, 2 * Y])
    with pytest.raises(ValueError, match=r"pass y\.T"):
        bqr.gls(X, both)
    assert_close(bqr.gls(X, both.T).coef[1], lapack_fit(X, 2 * Y)[0], 1e-5)
    clusters = np.column_stack([GROUPS, STEPS % 5])
    with pytest.raises(ValueError, match=r"Two-way.*clusters\[:, 0\]"):
        bqr.gls(X, Y, cov_type="cluster", clusters=clusters)
    peer = sm.OLS(Y, X).fit(cov_type="cluster", cov_kwds={"groups": GROUPS})
    assert_close(bqr.gls(X, Y, cov_type="cluster", clusters=clusters[:, 0]).stderr, peer.bse, 1e-4)


@pytest.mark.parametrize("library", [pd, pl])
def test_columns_in_another_order_are_refused(library):
    table = library.DataFrame({"one": X[:, 0], "dose": X[:, 1]})
    fit = bqr.gls(table, Y)
    assert_close(fit.predict(table).mean, X @ lapack_fit(X, Y)[0], 1e-5)
    for method in fit.predict, fit.test:
        with pytest.raises(ValueError, match="columns"):
            method(table[["dose", "one"]])


def test_labelled_values_must_follow_their_hypotheses():
    fit, value = bqr.gls(TABLE, Y), pd.Series({"one": 3.0, "dose": -1.0})
    expected = sm.OLS(Y, X).fit().f_test((np.eye(2), [3, -1])).pvalue
    for C in np.eye(2), pd.DataFrame(np.eye(2), index=value.index, columns=value.index):
        assert_close(fit.test(C, value).pvalue, expected, 1e-4)
        for shuffled in value[::-1], value.reset_index(drop=True)[::-1]:
            with pytest.raises(ValueError, match="index"):
                fit.test(C, shuffled)
