"""The tables of `mixed.py` on what many different fits cost, each in a fresh process."""

import itertools
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jax_bqr as bqr
from benchmarks import release, timing

CROSSED = "y ~ x + (1 | subject) + (1 | item)"
RESAMPLES = 500


def trial(n, subjects=20):
    rng = np.random.default_rng(n)
    d = pd.DataFrame({"subject": rng.integers(0, subjects, n), "item": rng.integers(0, 8, n)})
    d["x"], d["z"], d["arm"] = *rng.standard_normal((2, n)), rng.choice(list("abc"), n)
    effects = rng.standard_normal(subjects)[d.subject] + rng.standard_normal(8)[d.item]
    return d.assign(y=d.x + effects + rng.standard_normal(n))


def seconds(function):
    return timing.once(function)[1] / 1e3


def six_formulas():
    d, fits = trial(240), []

    def trying(terms):
        fits.append(bqr.fit_formula(f"y ~ {terms} + (1 | subject)", d))
        fits[-1].anova()
        return len(fits) > 1 and bqr.compare(*fits[-2:]).size

    terms = "x", "x + z", "x + z + arm", "x * z + arm", "x * (z + arm)", "x * z * arm"
    times = [seconds(lambda each=each: trying(each)) for each in terms]
    return sum(times), times[0]


def bootstrap():
    d = trial(300)
    samples = (d.sample(frac=1, replace=True, random_state=seed) for seed in range(RESAMPLES))
    return seconds(lambda: [bqr.fit_formula(CROSSED, each).result.fit.coef for each in samples])


def bootstrap_in_r():
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.NamedTemporaryFile() as file:
        trial(300).to_csv(file.name)
        script = f"""suppressMessages(library(lme4)); d <- read.csv("{file.name}")
            cat(system.time(for (i in 1:{RESAMPLES}) suppressMessages(
                fixef(lmer({CROSSED}, d[sample(nrow(d), replace = TRUE), ]))))[["elapsed"]])"""
        return float(subprocess.check_output(["Rscript", "-e", script]))


def many_tables():
    rng = np.random.default_rng(0)

    def fit_all():
        for n in rng.choice(np.arange(50, 5001), 300, replace=False):
            table = trial(n, n // rng.integers(4, 16))
            assert bqr.fit_formula("y ~ x + arm + (1 | subject)", table).anova().F.notna().all()

    return (
        seconds(fit_all),
        timing.peak_gigabytes(),
        Path("/proc/self/maps").read_text().count("\n"),
    )


def shared_programs(_):
    timing.print_header("In a fresh process", "Workload", "Seconds", "Against", "Ratio")
    ours, first = timing.in_fresh_process(six_formulas)
    cells = f"{ours:.1f}", "The first of them", f"{ours / first:.2f}"
    timing.print_row("Six formulas with `anova()`, and five `compare`", *cells)
    runs = [(timing.in_fresh_process(bootstrap), bootstrap_in_r()) for _ in range(3)]
    ours, theirs = np.median(runs, axis=0)
    cells = f"{ours:.1f}", "lme4", f"{ours / theirs:.2f}"
    timing.print_row(f"{RESAMPLES} resamples of a crossed model of 300 rows", *cells)
    ours, peak, mappings = timing.in_fresh_process(many_tables)
    cells = f"{ours:.1f}", f"Peak {peak:.1f} GB", f"{mappings} mappings"
    timing.print_row("300 tables of 50 to 5000 rows", *cells)


def first_and_later(revision, workload):
    """Seconds for a first call, and the median of later ones."""
    options, formula = {}, "y ~ x + arm + (1 | subject)"
    if workload == "nested":
        rows, formula = np.arange(800_000), "y ~ x + z + (1 | subject) + (1 | item)"
        d = trial(len(rows)).assign(subject=rows // 4, item=rows // 40)
        d["y"] += sum(np.random.default_rng(0).standard_normal(len(d))[rows // c] for c in (4, 40))
    else:
        d = trial(180, 36)
    if workload == "batch":
        noise = np.random.default_rng(0).standard_normal((5000, len(d)))
        options, formula = {"responses": d.y.to_numpy() + noise}, formula[1:]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="error"):
        package = bqr if revision is None else release.load(revision, folder)
        times = [
            seconds(lambda: package.fit_formula(formula, d, **options).coefficients().size)
            for _ in range(6)
        ]
    return times[0], np.median(times[1:])


def cost_of_padding(options):
    columns = "First call, s", "Later", f"First over {options.revision}", "Later"
    timing.print_header("`fit_formula` and `coefficients()`", "Workload", *columns)
    names = {"small": "180 rows", "batch": "5000 responses", "nested": "800,000 nested rows"}
    for workload, name in names.items():
        runs = itertools.product(range(min(options.rounds, 5)), (None, options.revision))
        times = [timing.in_fresh_process(first_and_later, age, workload) for _, age in runs]
        now, then = np.median(np.reshape(times, (-1, 2, 2)), axis=0)
        timing.print_row(name, *(f"{figure:.3g}" for figure in (*now, *(now / then))))


TABLES = [shared_programs, cost_of_padding]
