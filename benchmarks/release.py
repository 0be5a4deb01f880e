"""This checkout beside an earlier revision, in one process: run time and the first call."""

import functools
import importlib
import io
import itertools
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import jax

import jax_bqr
from benchmarks import problems, regressions, small, timing


def load(revision, folder):
    """That revision's package, under another name."""
    archive = subprocess.check_output(["git", "archive", revision, "jax_bqr"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    for path in (Path(folder) / "jax_bqr").rename(Path(folder) / "earlier").rglob("*.py"):
        path.write_text(path.read_text().replace("jax_bqr", "earlier"))
    sys.path.insert(0, folder)
    return importlib.import_module("earlier")


# Each table yields a name, a function from the package to a program, and labelled arguments.


def default_qr(single):
    for work in problems.workloads(single=single):
        conds = (1, 1e7) if single else (1, 1e16)
        inputs = {f"cond {cond:.0e}": (work.matrix(cond), work.parameter) for cond in conds}
        yield work.name, lambda bqr, work=work: work.jit(bqr.qr), inputs


def small_problems(single):
    for kind in ("weights", "stencil"):
        for shape, steps in [((70, 5), 2000), ((600, 14), 200)]:

            def program(bqr, kind=kind, steps=steps):
                return small.descent(
                    bqr.qr if kind == "weights" else small.on_stencil(bqr.qr), steps
                )

            yield f"Gradient steps, {kind} {shape}", program, {"": small.arguments(kind, shape)}
    inputs = {f"cond {c:.0e}": small.arguments("weights", (4000, 90, 6), c) for c in (1, 1e7)}
    yield "4000 of 90×6", lambda bqr: jax.jit(jax.vmap(bqr.qr)), inputs


def named_methods(single):
    works = (problems.workload("stencil", shape, single) for shape in [(200000, 32), (8000, 160)])
    for work, method in itertools.product(works, ("right", "left", "blocked")):

        def program(bqr, work=work, method=method):
            return work.jit(functools.partial(bqr.qr, method=method))

        yield f"{method}, {work.name}", program, {"": (work.matrix(1e6), work.parameter)}


def fits(single):
    for work in list(regressions.workloads())[1:]:
        yield (
            work.name,
            lambda _, work=work: jax.jit(lambda *a: work.ours(*a)),
            {"": work.arguments},
        )
    X, Y, masks = regressions.gappy_series()

    def estimate(bqr):
        return jax.jit(lambda Y, masks: bqr.fit_covariance(X, Y, bqr.AR1(0.0), mask=masks).fit)

    yield "fit_covariance, 5000 AR(1) series", estimate, {"": (Y, masks)}


def main():
    tables = [default_qr, small_problems, named_methods, fits]
    options = timing.parse(__doc__, tables, revision={"default": "HEAD"})
    timing.print_header(f"Over {options.revision}", "Workload", "", "ms", "Ratio", "Compilation")
    ratios, compilations = [], []
    with tempfile.TemporaryDirectory() as folder:
        packages = {"now": jax_bqr, "then": load(options.revision, folder)}
        for name, make, inputs in (row for t in options.tables for row in t(options.float32)):
            programs, waits, first = {}, [], jax.device_put(next(iter(inputs.values())))
            for age, package in packages.items():
                jax.clear_caches()  # or the second would reuse what JAX traced for the first
                with mock.patch.object(regressions, "bqr", package):
                    programs[age], ms = timing.once(lambda: make(package).lower(*first).compile())  # noqa: B023
                waits.append(ms)
            compilations.append(waits[0] / waits[1])
            for label, arguments in inputs.items():
                repeats = 200 if name.startswith("One fit") else 1
                now, then = timing.milliseconds(
                    programs, arguments, options.rounds, repeats
                ).values()
                ratios.append(now / then)
                timing.print_row(
                    name, label, f"{now:.3g}", f"{now / then:.2f}", f"{waits[0] / waits[1]:.2f}"
                )
    for title, found in ("\nRun time", ratios), ("Compilation", compilations):
        mean = statistics.geometric_mean(found)
        print(f"{title}: geometric mean {mean:.2f}, worst {max(found):.2f}")


if __name__ == "__main__":
    main()
