"""`gls` and `fit_covariance` beside code written by hand, Lineax, Optimistix and statsmodels."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jax_bqr as bqr
from benchmarks import regressions, timing

# A loop in statsmodels is timed on this many fits, and scaled to the batch.
LOOPED = 100


def distance(ours, theirs):
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    return max(np.abs(a - b).max() / np.abs(b).max() for a, b in pairs)


def beside_hand(options):
    timing.print_header("coef, stderr and REML", "Workload", "ms", "By hand", "Ratio", "Distance")
    for work in regressions.workloads(*((0.8, 1.25, 1) if options.nearby else ())):
        programs = {"ours": jax.jit(work.ours), "hand": jax.jit(work.by_hand)}
        repeats = 200 if work.name.startswith("One fit") else 1
        ours, hand = timing.milliseconds(programs, work.arguments, options.rounds, repeats).values()
        apart = distance(*(program(*work.arguments) for program in programs.values()))
        timing.print_row(
            work.name, f"{ours:.3g}", f"{hand:.3g}", f"{ours / hand:.2f}", f"{apart:.0e}"
        )


def beside_libraries(options):
    import lineax
    from statsmodels.regression.linear_model import WLS

    def by_lineax(X, y, w):
        A = lineax.MatrixLinearOperator(jnp.sqrt(w)[:, None] * X)
        return lineax.linear_solve(A, jnp.sqrt(w) * y, lineax.QR(), throw=False).value

    timing.print_header(
        "Other libraries, ms", "Workload", "gls", "lstsq", "Lineax, coef only", "statsmodels loop"
    )
    for work in list(regressions.workloads())[:3]:
        X, Y, W = work.arguments
        solvers = {"gls": regressions.weighted, "lstsq": bqr.lstsq, "Lineax": by_lineax}
        programs = {
            name: jax.jit(jax.vmap(f, (0 if X.ndim == 3 else None, 0, 0)))
            for name, f in solvers.items()
        }
        members = list(
            zip(np.broadcast_to(X, (len(Y), *X.shape[-2:]))[:LOOPED], Y, W, strict=False)
        )
        programs["loop"] = lambda *_, members=members: [
            WLS(y[w > 0], A[w > 0], w[w > 0]).fit().bse for A, y, w in members
        ]
        ms = timing.milliseconds(programs, work.arguments, options.rounds)
        ms["loop"] *= len(Y) / LOOPED
        timing.print_row(work.name, *(f"{time:.0f}" for time in ms.values()))


def first_call_program(index, name):
    work = list(regressions.workloads())[index]
    return getattr(work, name), work.arguments


def first_calls(options):
    timing.print_header("First call, seconds", "Workload", "Ours", "By hand", "Ratio")
    works = list(regressions.workloads())
    for index in (5, 1, 4):
        ours, hand = (
            timing.first_call("least_squares", index, name, rounds=min(options.rounds, 3))
            for name in ("ours", "by_hand")
        )
        timing.print_row(works[index].name, f"{ours:.2f}", f"{hand:.2f}", f"{ours / hand:.1f}")
    count = timing.kernels(lambda X, y, w: bqr.gls(X, y, weights=w), *works[5].arguments)
    print(f"\nKernels in one weighted fit with every field: {count}")


def growth(works, name, rounds):
    """The time and memory of each later workload over those of the first."""
    runs, memory = {}, []
    for i, work in enumerate(works):
        arguments = jax.device_put(work.arguments)
        program = jax.jit(getattr(work, name)).lower(*arguments).compile()
        runs[i] = functools.partial(program, *arguments)
        usage = program.memory_analysis()
        memory.append(
            usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes
        )
    ms = timing.milliseconds(runs, (), rounds)
    return [f"{ms[i] / ms[0]:.1f}, {memory[i] / memory[0]:.1f}" for i in range(1, len(works))]


def scaling(options):
    columns = "From", "The batch", "The rows", "By hand: the batch", "The rows"
    timing.print_header("Ten times the size: time, memory", *columns)
    sizes = [regressions.workloads(*size) for size in ((0.5, 1), (5, 1), (0.5, 10))]
    for works in list(zip(*sizes, strict=True))[1:5]:
        ours, hand = (growth(works, name, min(options.rounds, 5)) for name in ("ours", "by_hand"))
        timing.print_row(works[0].name, *ours, *hand)


def covariance_fits(options):
    import optimistix
    from statsmodels.regression.linear_model import GLSAR

    X, Y, masks = regressions.gappy_series()

    def one_fit(rho, y, mask):
        return bqr.gls(X, y, covariance=bqr.AR1(rho), mask=mask)

    def by_optimistix(y, mask):
        def loss(theta, _):
            return -one_fit(jnp.tanh(theta), y, mask).reml_loglik / len(y)

        solver = optimistix.BFGS(*[1e-3 if options.float32 else 1e-6] * 2)
        return jnp.tanh(optimistix.minimise(loss, solver, jnp.zeros(()), throw=False).value)

    def by_statsmodels(*_):
        pairs = zip(Y[:: len(Y) // LOOPED], masks[:: len(Y) // LOOPED], strict=True)
        return [GLSAR(y[mask], X[mask], rho=1).iterative_fit(20).bse for y, mask in pairs]

    estimate = jax.jit(lambda Y, masks: bqr.fit_covariance(X, Y, bqr.AR1(0.0), mask=masks))
    programs = {
        "gls, each series with its own ρ": functools.partial(
            jax.jit(jax.vmap(one_fit)), jnp.full(len(Y), 0.3)
        ),
        "gls, one ρ for all": functools.partial(jax.jit(one_fit), 0.3),
        "fit_covariance": estimate,
        "Optimistix's BFGS on gls": jax.jit(jax.vmap(by_optimistix)),
        "statsmodels' GLSAR loop, closing the gaps": by_statsmodels,
    }
    ms = timing.milliseconds(programs, (Y, masks), min(options.rounds, 3))
    ms["statsmodels' GLSAR loop, closing the gaps"] *= len(Y) / LOOPED
    timing.print_header("5000 AR(1) series of 120 points with gaps", "", "ms", "/ gls")
    for name, time in ms.items():
        timing.print_row(name, f"{time:.0f}", f"{time / min(ms.values()):.1f}")
    out = estimate(Y, masks)
    apart = np.median(np.abs(out.params - programs["Optimistix's BFGS on gls"](Y, masks)))
    print(
        f"\n{out.converged.sum()} converged, in {out.iterations.mean():.1f} steps on average; "
        f"median distance from Optimistix {apart:.0e}"
    )


if __name__ == "__main__":
    tables = [beside_hand, beside_libraries, first_calls, scaling, covariance_fits]
    chosen = timing.parse(__doc__, tables, nearby={"action": "store_true"})
    for table in chosen.tables:
        table(chosen)
