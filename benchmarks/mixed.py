"""Mixed models and `screen` beside JAX by hand. With `Rscript` on the path, beside lme4 too."""

import functools
import shutil
import subprocess
import tempfile

import jax
import numpy as np

import jax_bqr as bqr
from benchmarks import many_fits, mixed_by_hand, release, timing
from jax_bqr._formula.type_three import hypotheses

# The loop in R is timed on this many fits, and scaled to the batch.
LOOPED = 40


def design(rng, n):
    return np.c_[np.ones(n), rng.standard_normal((n, 2))]


def relatedness(rng, n):
    """Families of five, from 2000 markers."""
    markers = rng.standard_normal((n // 5, 2000)).repeat(5, axis=0) + rng.standard_normal((n, 2000))
    markers -= markers.mean(axis=0)
    return markers @ markers.T / 4000


def estimates(out):
    return out.fit.coef, out.fit.stderr


def kinship(rng, count):
    K = relatedness(rng, 900)
    Y = rng.standard_normal((count, 900)) @ np.linalg.cholesky(np.eye(900) + K).T

    def ours(X, Y, K):
        return estimates(bqr.fit_covariance(X, Y, bqr.Kinship(0.0, K)))

    return (
        f"{count} traits, a kinship of 900",
        [ours, mixed_by_hand.kinship],
        (design(rng, 900), Y, K),
    )


def intercepts(rng, count):
    groups = np.arange(150) // 6
    Y = rng.standard_normal((count, 150)) + rng.standard_normal((count, 25))[:, groups]

    def ours(X, Y):
        return estimates(bqr.fit_covariance(X, Y, bqr.RandomIntercept(0.0, groups=groups)))

    hand = functools.partial(mixed_by_hand.random_intercept, groups=groups, count=25)
    return f"{count} responses, 25 groups of 6", [ours, hand], (design(rng, 150), Y)


def scan(rng, count):
    def ours(X, y, candidates, sigma):
        found = bqr.screen(X, y, candidates, covariance=sigma)
        return found.coef, found.stderr

    hands = [
        functools.partial(mixed_by_hand.screen, whiten=w) for w in mixed_by_hand.WHITENINGS.values()
    ]
    candidates, sigma = (
        1.0 * rng.integers(0, 3, (900, count), np.int8),
        np.eye(900) + relatedness(rng, 900),
    )
    data = design(rng, 900), rng.standard_normal(900), candidates, sigma
    return f"{count} candidates, n = 900", [ours, *hands], data


WORKLOADS = [(kinship, 1500), (intercepts, 6000), (scan, 20_000)]


def beside_hand(options):
    timing.print_header("coef and stderr", "Workload", "ms", "By hand", "Ratio", "Distance")
    for make, count in WORKLOADS:
        name, functions, data = make(np.random.default_rng(0), count)
        programs = dict(enumerate(map(jax.jit, functions)))
        ours, *hands = timing.milliseconds(programs, data, options.rounds).values()
        apart = abs(programs[0](*data)[1] / programs[1](*data)[1] - 1).max()
        cells = f"{ours:.0f}", f"{min(hands):.0f}", f"{ours / min(hands):.2f}", f"{apart:.0e}"
        timing.print_row(name, *cells)


def scaling(options):
    timing.print_header("Ten times the responses or candidates", "From", "Time")
    for make, count in WORKLOADS:
        runs = {}
        for size in (count, 10 * count):
            name, (ours, *_), data = make(np.random.default_rng(0), size)
            runs[name] = functools.partial(jax.jit(ours), *jax.device_put(data))
        before, after = timing.milliseconds(runs, (), min(options.rounds, 3)).values()
        timing.print_row(next(iter(runs)), f"{after / before:.1f}")


def in_r(table, call):
    """Seconds for `call` on each response y, and the last one's REML value. NaN without R."""
    if not shutil.which("Rscript"):
        return np.nan, np.nan
    with tempfile.NamedTemporaryFile() as file:
        np.savetxt(file.name, table)
        script = f"""suppressMessages(library(lmerTest)); all <- read.table("{file.name}")
            d <- data.frame(x1 = all$V1, x2 = all$V2, a = factor(all$V3), b = factor(all$V4))
            time <- system.time(for (y in all[-(1:4)]) suppressMessages({{d$y <- y; {call}}}))
            cat(time[["elapsed"]], format(logLik(fit)[1], digits = 12))"""
        return map(float, subprocess.check_output(["Rscript", "-e", script]).split())


FORMULA = "y ~ x1 + x2 + (1 | a) + (1 | b)"


def two_terms(a, b, count=None, package=bqr):
    """X, the responses, and the model."""
    rng, shape = np.random.default_rng(1), () if count is None else (count,)
    Y = sum(rng.standard_normal((*shape, g.max() + 1))[..., g] / 2 for g in (a, b))
    model = package.VarianceComponents([package.RandomIntercept(0.0, groups=g) for g in (a, b)])
    return design(rng, len(a)), Y + rng.standard_normal(Y.shape), model


def large_groups(kind, n):
    rng = np.random.default_rng(0)
    if kind == "nested":
        return np.arange(n) // 4, np.arange(n) // 40
    return rng.integers(0, n * 3 // 73, n), rng.integers(0, n * 11 // 730, n)


def one_large_fit(kind, n):
    """In a fresh process: seconds for a first and a second call, the peak in GB, and REML."""
    groups = large_groups(kind, n)
    X, y, _ = two_terms(*groups)

    def fit():
        terms = [bqr.RandomIntercept(0.0, groups=g) for g in groups]
        return bqr.fit_covariance(X, y, bqr.VarianceComponents(terms))

    (out, first), (_, second) = timing.once(fit), timing.once(fit)
    assert out.converged
    return first / 1e3, second / 1e3, timing.peak_gigabytes(), float(out.fit.reml_loglik)


def large(options):
    columns = "First call, s", "Second", "Peak GB", "lme4, s", "Ratios", "REML over lme4's"
    timing.print_header("One model with two random intercepts", "Rows", *columns)
    for kind, n in ("nested", 80_000), ("nested", 800_000), ("crossed", 73_000):
        first, second, peak, reml = timing.in_fresh_process(one_large_fit, kind, n)
        X, y, _ = two_terms(*large_groups(kind, n))
        table = np.c_[X[:, 1:], *large_groups(kind, n), y]
        seconds, theirs = in_r(table, f"fit <- lme4::lmer({FORMULA}, d)")
        cells = (f"{figure:.2f}" for figure in (first, second, peak, seconds))
        ratios = f"{first / seconds:.2f}; {second / seconds:.2f}"
        timing.print_row(f"{n:,} {kind}", *cells, ratios, f"{reml - theirs:.0e}")


def batches(options):
    """With tests, beside an earlier revision and beside a loop over lmerTest."""
    timing.print_header("Batches of fits", "Workload", "ms", options.revision, "Ratio")
    rng, row = np.random.default_rng(0), np.arange(160)
    X, Y, _ = two_terms(row // 4, row // 16, 2000)
    K, sloped = relatedness(rng, 160), Y + X[:, 1] * rng.standard_normal((2000, 10))[:, row // 16]
    workloads = {
        "nested": (Y, lambda p: two_terms(row // 4, row // 16, 1, p)[2]),
        "crossed": (Y[:500], lambda p: two_terms(row // 4, row % 7, 1, p)[2]),
        "slopes": (sloped, lambda p: p.RandomEffects(np.zeros((2, 2)), X[:, :2], groups=row // 16)),
        "intercept": (Y, lambda p: p.RandomIntercept(0.0, groups=row // 4)),
        "kinship": (Y, lambda p: p.Kinship(0.0, K)),
        "AR(1)": (Y, lambda p: p.AR1(0.0)),
    }

    def with_tests(package, model):
        return jax.jit(lambda Y: ((out := package.fit_covariance(X, Y, model)), out.pvalues))

    with tempfile.TemporaryDirectory() as folder:
        packages, times, waits = [bqr, release.load(options.revision, folder)], {}, {}
        for name, (responses, model) in workloads.items():
            programs = {i: with_tests(p, model(p)) for i, p in enumerate(packages)}
            _, waits[name] = timing.once(functools.partial(programs[0], responses))
            times[name], then = timing.milliseconds(programs, (responses,), options.rounds).values()
            cells = f"{times[name]:.0f}", f"{then:.0f}", f"{times[name] / then:.2f}"
            timing.print_row(f"{len(responses)} of 160 rows, {name}", *cells)
    table = np.c_[X[:, 1:], row // 4, row // 16, Y[:LOOPED].T]
    seconds = next(iter(in_r(table, f"summary(fit <- lmer({FORMULA}, d))"))) * len(Y) / LOOPED
    first, later = (ms["nested"] / 1e3 / seconds for ms in (waits, times))
    print(f"\nThe nested batch over a loop in lmerTest: first call {first:.2g}, later {later:.2g}")


def formulas(options):
    """On arrays, the tests are jitted with the fit, as one would for speed."""
    rng, (subject, time) = np.random.default_rng(0), np.indices((36, 5)).reshape(2, -1)
    table = {"subject": subject, "time": time, "dose": np.array(list("abc"))[subject % 3]}
    Y = rng.standard_normal((5000, 36))[:, subject] + rng.standard_normal((5000, 180))
    gappy = np.where(rng.random(Y.shape) < 0.03, np.nan, Y)
    timing.print_header("5000 responses, with tests", "", "ms", "On arrays", "Ratio")

    def by_formula(Y):
        fit = bqr.fit_formula("~ dose * time + (1 | subject)", table, responses=Y)
        return fit.coefficients(), fit.anova(), fit

    fit = by_formula(Y)[2]

    @jax.jit
    def on_arrays(Y, mask):
        out = bqr.fit_covariance(fit.X, Y, bqr.RandomIntercept(0.0, groups=subject), mask=mask)
        tests = [
            out.test(C) for C in hypotheses(fit._design.terms, fit._design.fixed.values).values()
        ]
        return out, out.df, out.pvalues, out.conf_int(), tests

    for name, responses, mask in ("No gaps", Y, None), ("Own gaps", gappy, ~np.isnan(gappy)):
        runs = {
            "formula": functools.partial(by_formula, responses),
            "arrays": functools.partial(on_arrays, responses, mask),
        }
        ours, arrays = timing.milliseconds(runs, (), options.rounds).values()
        timing.print_row(name, f"{ours:.0f}", f"{arrays:.0f}", f"{ours / arrays:.2f}")


def marginal_means(options):
    timing.print_header("`means` and `contrasts`, 5000 responses", "", "ms", "The fit, ms", "Ratio")
    rng, (subject, visit) = np.random.default_rng(0), np.indices((36, 5)).reshape(2, -1)
    table = {"subject": subject, "visit": visit, "arm": np.array(list("abc"))[subject % 3]}
    table["x"] = rng.standard_normal(180)
    Y = rng.standard_normal((5000, 36))[:, subject] + rng.standard_normal((5000, 180))
    for name, share in ("No gaps", 0), ("Own gaps", 0.05):
        responses, formula = (
            np.where(rng.random(Y.shape) < share, np.nan, Y),
            "~ arm * C(visit) + x + (1 | subject)",
        )
        fitting = functools.partial(bqr.fit_formula, formula, table, responses=responses)
        fit = fitting()

        def tables(fit=fit):
            return fit.means("arm", by="visit").size + fit.contrasts("arm", by="visit").size

        ours, fitted = timing.milliseconds(
            {"tables": tables, "fit": fitting}, (), options.rounds
        ).values()
        timing.print_row(name, f"{ours:.0f}", f"{fitted:.0f}", f"{ours / fitted:.2f}")


if __name__ == "__main__":
    tables = [large, batches, formulas, marginal_means, beside_hand, scaling, *many_fits.TABLES]
    chosen = timing.parse(__doc__, tables, revision={"default": "363164c"})
    for table in chosen.tables:
        table(chosen)
