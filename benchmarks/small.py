"""`qr` inside a model: the first call, gradient steps in a scan, and batches of small problems."""

import statistics

import jax
import jax.numpy as jnp
import numpy as np

import jax_bqr as bqr
from benchmarks import baselines, problems, timing


def contenders(kind):
    """Functions of X and B's parameter. Plain JAX is the best that needs no library."""
    if kind == "weights":
        peer = lambda X, w: baselines.cholqr2(X, lambda V: problems.scale_rows(w, V))  # noqa: E731
        return {"ours": bqr.qr, "plain": baselines.whitening(kind), "CholQR2": peer}
    factors = {"ours": bqr.qr, "plain": baselines.qr_then_cholqr, "CholQR2": baselines.cholqr2}
    return {name: on_stencil(factor) for name, factor in factors.items()}


def on_stencil(factor):
    return lambda X, diagonal: factor(X, lambda v: problems.stencil(diagonal, v))


def arguments(kind, shape, cond=10):
    work = problems.workload(kind, shape, not jax.config.jax_enable_x64)
    return work.matrix(cond), work.parameter


def loss_of(factor):
    def loss(X, parameter):
        Q, R = factor(X, parameter)
        return (jnp.abs(Q) * X).sum() + (R**2).sum()

    return loss


def first_call_program(kind, transform, name):
    factor, (X, parameter) = contenders(kind)[name], arguments(kind, (440, 9))
    if transform == "vmap":
        return jax.vmap(factor), (np.stack([X] * 16), np.stack([parameter] * 16))
    return jax.grad(loss_of(factor), (0, 1)) if transform == "grad" else factor, (X, parameter)


def first_calls(options):
    timing.print_header("First call at 440×9, seconds", "B", "", "Ours", "Plain JAX", "Ratio")
    ratios = []
    for kind in ("weights", "stencil"):
        for transform in ("value", "grad", "vmap"):
            ours, plain = (
                timing.first_call("small", kind, transform, name, rounds=min(options.rounds, 3))
                for name in ("ours", "plain")
            )
            ratios.append(ours / plain)
            timing.print_row(kind, transform, f"{ours:.2f}", f"{plain:.2f}", f"{ratios[-1]:.1f}")
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.1f}")


def descent(factor, steps):
    def step(state, _):
        gradients = jax.grad(loss_of(factor), (0, 1))(*state)
        return jax.tree.map(lambda x, g: x - 1e-6 * g, state, gradients), None

    return jax.jit(lambda *state: jax.lax.scan(step, state, length=steps)[0])


def gradient_steps(options):
    columns = "B", "X", "Ours", "Plain JAX", "CholQR2", "Ours / the faster"
    timing.print_header("One gradient step inside a scan, µs", *columns)
    for kind in ("weights", "stencil"):
        for shape, steps in [((70, 5), 2000), ((600, 14), 200), ((5000, 40), 10)]:
            programs = {name: descent(factor, steps) for name, factor in contenders(kind).items()}
            ours, *peers = timing.milliseconds(
                programs, arguments(kind, shape), options.rounds
            ).values()
            cells = (f"{1e3 * ms / steps:.0f}" for ms in (ours, *peers))
            timing.print_row(kind, "×".join(map(str, shape)), *cells, f"{ours / min(peers):.2f}")


def small_batches(options):
    timing.print_header(
        "4000 problems of 90×6 with their own weights", "cond(X)", "ms", "/ plain JAX"
    )
    programs = {name: jax.jit(jax.vmap(contenders("weights")[name])) for name in ("ours", "plain")}
    for cond in (1, 1e3, 1e7) if options.float32 else (1, 1e6, 1e16):
        data = arguments("weights", (4000, 90, 6), cond)
        ours, plain = timing.milliseconds(programs, data, options.rounds).values()
        timing.print_row(f"{cond:.0e}", f"{ours:.1f}", f"{ours / plain:.2f}")


def program_sizes(options):
    timing.print_header("Programs with a stencil", "X", "Method", "Kernels", "Scratch / X")
    for shape, method in [
        ((440, 9), "auto"),
        ((90000, 40), "auto"),
        ((440, 9), "left"),
        ((440, 9), "right"),
    ]:
        X, diagonal = arguments("stencil", shape)
        factor = on_stencil(lambda X, B, method=method: bqr.qr(X, B, method=method))
        program = jax.jit(factor).lower(X, diagonal).compile()
        scratch = program.memory_analysis().temp_size_in_bytes / X.nbytes
        timing.print_row(
            "×".join(map(str, shape)), method, program.as_text().count(" fusion("), f"{scratch:.2f}"
        )


def extension(options):
    timing.print_header(
        "`extend` by 10 columns, beside `qr` of all 210", "B", "n", "X", "ms", "/ qr"
    )
    for kind, n in [("weights", 20000), ("stencil", 20000), ("dense", 2000)]:
        work = problems.workload(kind, (n, 210), options.float32)
        both = work.matrix(10)
        V = np.asarray(work.jit(bqr.qr)(both, work.parameter).Q[:, :200])
        programs = {
            "extend": jax.jit(
                lambda V, X, _, p, work=work: bqr.extend(V, X, lambda v: work.apply(p, v))
            ),
            "qr": jax.jit(lambda _, __, both, p, work=work: work.jit(bqr.qr)(both, p)),
        }
        for name, X in [("independent", both[:, 200:]), ("in V's span", both[:, :10])]:
            data = V, X, np.hstack([V, X]), work.parameter
            ours, whole = timing.milliseconds(programs, data, options.rounds).values()
            timing.print_row(kind, n, name, f"{ours:.1f}", f"{ours / whole:.2f}")


if __name__ == "__main__":
    chosen = timing.parse(
        __doc__, [program_sizes, first_calls, gradient_steps, small_batches, extension]
    )
    for table in chosen.tables:
        table(chosen)
