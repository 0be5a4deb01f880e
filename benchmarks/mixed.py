"""Mixed models and `screen` beside JAX by hand. With `Rscript` on the path, beside lme4 too."""

import functools
import resource
import shutil
import subprocess
import tempfile

import jax
import numpy as np

import jax_bqr as bqr
from benchmarks import mixed_by_hand, timing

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


def beside_lme4(options):
    columns = "Workload", "Seconds", "In R", "Ratio", "REML over R's", "Peak GB"
    timing.print_header("Two random intercepts", *columns)
    rng, formula = np.random.default_rng(0), "y ~ x1 + x2 + (1 | a) + (1 | b)"
    crossed = rng.integers(0, 3000, 73_000), rng.integers(0, 1100, 73_000)
    nested = np.arange(160) // 4, np.arange(160) // 16
    for name, (a, b), count, call in [
        ("73,000 crossed rows, with compilation", crossed, 1, f"fit <- lme4::lmer({formula}, d)"),
        ("2000 nested models, with tests", nested, 2000, f"summary(fit <- lmer({formula}, d))"),
    ]:
        X = design(rng, len(a))
        Y = sum(rng.standard_normal((count, g.max() + 1))[:, g] / 2 for g in (a, b))
        Y += rng.standard_normal(Y.shape)
        model = bqr.VarianceComponents([bqr.RandomIntercept(0.0, groups=g) for g in (a, b)])
        if count == 1:
            out, ms = timing.once(functools.partial(bqr.fit_covariance, X, Y[0], model))
        else:
            run = jax.jit(lambda *args: ((out := bqr.fit_covariance(*args)), out.pvalues))
            ms, out = timing.milliseconds({0: run}, (X, Y, model), 3)[0], run(X, Y, model)[0]
        assert out.converged.all()
        seconds, reml = in_r(np.c_[X[:, 1:], a, b, Y[:LOOPED].T], call)
        seconds *= count / len(Y[:LOOPED])
        gain = np.ravel(out.fit.reml_loglik)[:LOOPED][-1] - reml
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        cells = f"{ms / 1e3:.2f}", f"{seconds:.1f}", f"{ms / 1e3 / seconds:.2g}", f"{gain:.0e}"
        timing.print_row(name, *cells, f"{peak:.1f}")


if __name__ == "__main__":
    chosen = timing.parse(__doc__, [beside_lme4, beside_hand, scaling])
    for table in chosen.tables:
        table(chosen)
