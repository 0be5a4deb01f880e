"""The default `qr` beside its peers: time and accuracy on six workloads at three conditions."""

import argparse
import functools
import importlib.util
import statistics
import time

import jax
import numpy as np

import jax_bqr as bqr
from benchmarks import baselines, problems, timing

OURS, FLOOR = "jax_bqr", "one Gram pass"
PEERS = {
    "CholQR2": baselines.cholqr2,
    "shifted CholQR3": baselines.shifted_cholqr3,
    "QR then CholQR": baselines.qr_then_cholqr,
    "CGS2": baselines.cgs2,
}
# A pyMOR routine this much slower than ours on its first run is not timed again.
HOPELESS = 2
# Seconds after which pyMOR's loop over a batch is given up.
PATIENCE = 20


def compiled(work):
    programs = {OURS: bqr.qr, FLOOR: baselines.gram_pass_by_inverse, **PEERS}
    whitening = jax.jit(work.lift(baselines.whitening(work.kind)))
    return {name: work.jit(factor) for name, factor in programs.items()} | {"whitening": whitening}


def with_pymor(work, name, X):
    if X.ndim == 2:
        return baselines.pymor_qr(name, X, work.host_matrix())
    matrices = map(np.diag, work.parameter) if work.kind == "weights" else [work.parameter] * len(X)
    factors, deadline = [], time.monotonic() + PATIENCE
    for x, B in zip(X, matrices, strict=True):
        if time.monotonic() > deadline:
            raise TimeoutError
        factors.append(baselines.pymor_qr(name, x, B))
    return tuple(map(np.stack, zip(*factors, strict=True)))


def measure(work, programs, cond, rounds, pymor):
    """The timing and the larger error of every contender."""
    X = work.matrix(cond)
    arguments = jax.device_put((X, work.parameter))
    runs = {name: functools.partial(program, *arguments) for name, program in programs.items()}
    errors = {name: max(work.errors(X, *run())) for name, run in runs.items()}
    times, ours = {}, timing.once(runs[OURS])[1]
    for name in ("gram_schmidt", "shifted_chol_qr") if pymor else ():
        run, label = functools.partial(with_pymor, work, name, X), f"pyMOR {name}"
        try:
            (Q, R), ms = timing.once(run)
        except (ArithmeticError, ValueError, AssertionError, TimeoutError):
            continue
        errors[label] = max(work.errors(X, Q, R)) if Q.shape == X.shape else np.inf
        if ms > HOPELESS * ours:
            times[label] = timing.Timing(ms, 0)
        else:
            runs[label] = run
    return times | timing.in_turns(runs, rounds), errors


def plot(cells, path):
    """Each accurate contender's time over the fastest one's, in every cell."""
    import matplotlib.pyplot as plt

    names = [OURS, *PEERS, "whitening"]
    ms = np.array(
        [[times[name].median if ok[name] else np.nan for name in names] for _, times, ok in cells]
    )
    ratios = ms / np.nanmin(ms, axis=1, keepdims=True)
    figure, axis = plt.subplots(figsize=(9, 7), layout="tight")
    axis.imshow(np.log(ratios), cmap="Blues_r", vmin=-0.5, vmax=np.log(4), aspect="auto")
    for (row, column), ratio in np.ndenumerate(ratios):
        style = (
            {"color": "white", "weight": "bold"}
            if ratio == 1
            else {"color": "0.6" if np.isnan(ratio) else "black"}
        )
        label = "inaccurate" if np.isnan(ratio) else "fastest" if ratio == 1 else f"{ratio:.2f}"
        axis.text(column, row, label, ha="center", va="center", **style)
    axis.set_xticks(range(len(names)), [name.replace(" Chol", "\nChol") for name in names])
    axis.set_yticks(range(len(cells)), [label for label, _, _ in cells])
    axis.xaxis.tick_top()
    axis.set_title("Time over that of the fastest accurate method")
    figure.savefig(path, dpi=90)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", choices=problems.SHAPES, default="standard")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--no-pymor", action="store_true")
    parser.add_argument("--plot", help="a file for the plot of who wins each workload")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", not options.float32)
    # The same multiples of the unit roundoff in either precision.
    conds, accurate = ([1, 1e3, 1e7], 5e-5) if options.float32 else ([1, 1e6, 1e16], 1e-13)
    pymor = not (options.no_pymor or options.float32) and importlib.util.find_spec("pymor")

    cells, summary = [], []
    timing.print_header(
        "Every contender", "Workload", "cond(X)", "Method", "ms", "/ floor", "Error"
    )
    for work in problems.workloads(options.sizes, options.float32):
        programs = compiled(work)
        for cond in conds:
            times, errors = measure(work, programs, cond, options.rounds, pymor)
            ok = {name: error < accurate for name, error in errors.items()}
            cells.append((f"{work.name}, cond {cond:.0e}", times, ok))
            over_floor = {name: ms.median / times[FLOOR].median for name, ms in times.items()}
            for name, error in errors.items():
                figures = times[name], f"{over_floor[name]:.2f}", f"{error:.0e}"
                timing.print_row(work.name, f"{cond:.0e}", name, *figures)
            peers = [name for name in times if name not in (OURS, FLOOR) and ok[name]]
            best = min(peers, key=over_floor.get)
            ours = times[OURS], f"{errors[OURS]:.0e}", f"{over_floor[OURS]:.1f}"
            ratio = over_floor[OURS] / over_floor[best]
            summary.append((cond, ratio, (work.name, f"{cond:.0e}", *ours, best, times[best])))

    columns = (
        "Workload",
        "cond(X)",
        "ms",
        "Error",
        "/ floor",
        "Fastest accurate peer",
        "ms",
        "Ratio",
    )
    timing.print_header("The default against the fastest accurate peer", *columns)
    for _, ratio, row in summary:
        timing.print_row(*row, f"{ratio:.2f}")
    for label, chosen in [("cond(X) = 1", conds[:1]), ("All cells", conds)]:
        ratios = [ratio for cond, ratio, _ in summary if cond in chosen]
        mean = statistics.geometric_mean(ratios)
        print(f"\n{label}: geometric mean {mean:.2f}, worst {max(ratios):.2f}")
    if options.plot:
        plot(cells, options.plot)


if __name__ == "__main__":
    main()
