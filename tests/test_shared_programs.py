"""Fits of nearly one size share a program, no result shows it, and a long run does not grow."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import compilations, normal

import jax_bqr as bqr
from jax_bqr._backend import route
from jax_bqr._operators.compiled import compiled


def trial(rng, n=100, subjects=12):
    d = pd.DataFrame({"subject": np.arange(n) % subjects, "item": rng.integers(0, 5, n)})
    d["x"], d["year"], d["arm"] = normal(rng, n), 2000 + normal(rng, n), rng.choice(list("abc"), n)
    d["week"], d["w"] = np.arange(n) // subjects, rng.uniform(1, 2, n)
    slopes = 1 + normal(rng, subjects)[d.subject]
    effects = normal(rng, subjects)[d.subject] + normal(rng, 5)[d.item]
    return d.assign(y=slopes * d.x + effects + normal(rng, n))


@pytest.mark.slow
def test_formulas_tables_and_resamples_share_one_program(rng, single_precision):
    d = trial(rng)

    def analysis(terms, table):
        small, large = (bqr.fit_formula(f"y ~ {t} + (1 | subject)", table) for t in ("1", terms))
        large.summary(), large.anova(), large.predict(table), large.random_effects()
        return bqr.compare(small, large).size

    analysis("x", d)
    others = [
        ("x * arm + year", d),
        ("x", d[d.subject > 2]),
        ("arm", d.assign(y=d.y.where(d.x > -1) + 1000)),
        ("x", d.sample(frac=1, replace=True, random_state=0)),
    ]
    assert [compilations(lambda other=other: analysis(*other)) for other in others] == [0] * 4


@pytest.mark.slow
def test_series_of_other_lengths_share_one_program(rng, single_precision):
    d, series = trial(rng), bqr.AR1(0.0, times="week", groups="subject")
    fits = [
        lambda n=n: bqr.fit_formula("y ~ x", d[:n], correlation=series).result for n in (99, 70)
    ]
    assert compilations(fits[0]) and not compilations(fits[1])


@pytest.mark.slow
def test_arrays_share_a_program_between_labels_methods_and_numbers(rng):
    X, y = normal(rng, (60, 2)), normal(rng, 60)

    def crossed(counts, method):
        terms = [bqr.RandomIntercept(0.0, groups=rng.integers(0, count, 60)) for count in counts]
        out = bqr.fit_covariance(X, y, bqr.VarianceComponents(terms), method=method)
        assert out.covariance.terms[0]._static <= counts[0]
        return out.params

    def by_function(floor):
        return bqr.fit_covariance(X, y, lambda p: floor + jnp.exp(p * X[:, 0]), 0.0)

    crossed((12, 5), "reml"), by_function(0.5)
    assert compilations(lambda: crossed((9, 7), "ml")) == 0
    assert compilations(lambda: by_function(3.0)) == 0
    out = by_function(3.0)
    np.testing.assert_allclose(out.covariance, 3 + np.exp(out.params * X[:, 0]))


MODELS = {
    "least squares": ("x * arm + year", {"weights": "w"}),
    "aliased": ("x + I(2 * x) + arm + (1 | subject)", {}),
    "crossed": ("arm + (x | subject) + (1 | item)", {"method": "ml", "weights": "w"}),
    "serial": ("x + (1 | subject)", {"correlation": bqr.AR1(0.0, times="week", groups="subject")}),
    "ARMA": ("x", {"correlation": bqr.ARMA([0.0], [0.0], groups="subject")}),
    "by level": ("x", {"variance_by": "arm"}),
    "kinship": ("x", {"correlation": bqr.Kinship(0.0, np.tile(np.eye(12), (9, 9))[:100, :100])}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_padding_shows_in_no_result(rng, name):
    d, (terms, options) = trial(rng), MODELS[name]
    if name in ("least squares", "crossed", "by level"):
        Y = d.y.to_numpy() + normal(rng, (3, len(d)))
        options = options | {"responses": np.where(rng.random(Y.shape) < 0.05, np.nan, Y)}
    formula = f"{'' if 'responses' in options else 'y'} ~ {terms}"
    padded = pickle.loads(pickle.dumps(bqr.fit_formula(formula, d, **options)))
    with route.forced((route.Sharing.EXACT,)):
        exact = bqr.fit_formula(formula, d, **options)

    def results(fit):
        """Steps, and the signs and order of the axes of uncertainty, are no part of the answer."""
        found = jax.tree.leaves_with_path(fit.result)
        skipped = {"iterations", "changes", "_root"}
        return [leaf for path, leaf in found if getattr(path[-1], "name", None) not in skipped]

    assert jax.tree.structure(padded.result) == jax.tree.structure(exact.result)
    for ours, theirs in zip(results(padded), results(exact), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6, strict=True)
    for table in "coefficients", "anova", "variances":
        pd.testing.assert_frame_equal(*(getattr(f, table)() for f in (padded, exact)), rtol=1e-4)


def test_only_the_latest_programs_are_kept():
    class Marker:
        def __call__(self, x):
            return x

    markers = []

    @compiled(kept=3)
    def marked(x):
        """A marker lives as long as the program that calls it."""
        markers.append(weakref.ref(marker := Marker()))
        return jax.pure_callback(marker, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    theirs = jax.jit(lambda x: marked(x))
    theirs(np.ones(100))
    for n in range(1, 11):
        marked(np.ones(n)), marked(np.ones(50))
    jax.effects_barrier(), gc.collect()
    assert len(markers) == 12 and sum(marker() is not None for marker in markers) <= 5
    assert compilations(lambda: theirs(np.ones(100))) == 0
