"""The named methods, gradients, mixed batches and scaling, each as a ratio."""

import functools

import jax
import jax.numpy as jnp

import jax_bqr as bqr
from benchmarks import baselines, problems, timing


def by_name(method):
    return functools.partial(bqr.qr, method=method)


def named_methods(works, rounds):
    pairs = [("blocked", "shifted CholQR3"), ("right", "CGS2"), ("left", "CGS2")]
    factors = {name: by_name(name) for name, _ in pairs}
    factors |= {"shifted CholQR3": baselines.shifted_cholqr3, "CGS2": baselines.cgs2}
    timing.print_header("Named methods, cond(X) = 1e6", "Workload", *map(" / ".join, pairs))
    for work in works:
        programs = {name: work.jit(factor) for name, factor in factors.items()}
        ms = timing.milliseconds(programs, (work.matrix(1e6), work.parameter), rounds)
        cells = (f"{ms[a]:.0f} / {ms[b]:.0f} = {ms[a] / ms[b]:.2f}" for a, b in pairs)
        timing.print_row(work.name, *cells)


def gradients(works, rounds):
    columns = (
        "Workload",
        "Value, ms",
        "With gradient / value",
        "/ autodiff of CholQR2",
        "Memory / X",
    )
    timing.print_header("Gradients for X and a diagonal added to B, cond(X) = 1", *columns)
    for work in works:

        def loss(factor, X, shift, parameter, work=work):
            def single(X, p):
                return factor(X, lambda v: work.apply(p, v) + problems.scale_rows(shift, v))

            Q, R = work.lift(single)(X, parameter)
            return jnp.vdot(Q, Q).real + R.real.sum()

        peer = baselines.cholqr2 if len(work.shape) == 2 else baselines.cholqr2_by_inverse
        ours, theirs = (functools.partial(loss, factor) for factor in (bqr.qr, peer))
        X = work.matrix(1)
        arguments = X, jnp.zeros(X.shape[-2], X.real.dtype), work.parameter
        gradient = jax.jit(jax.value_and_grad(ours, (0, 1))).lower(*arguments).compile()
        programs = {"value": jax.jit(ours), "gradient": gradient}
        programs["autodiff"] = jax.jit(jax.value_and_grad(theirs, (0, 1)))
        ms = timing.milliseconds(programs, arguments, rounds)
        memory = gradient.memory_analysis().temp_size_in_bytes / X.nbytes
        ratios = ms["gradient"] / ms["value"], ms["gradient"] / ms["autodiff"], memory
        timing.print_row(work.name, f"{ms['value']:.1f}", *(f"{ratio:.2f}" for ratio in ratios))


def mixed_batches(works, rounds):
    columns = "Workload", "All easy, ms", "1% at cond 1e16", "1% that need Householder"
    timing.print_header("A few hard members, against none", *columns)
    for work in (work for work in works if len(work.shape) == 3):
        easy, program, p = (
            jnp.asarray(work.matrix(1)),
            work.jit(bqr.qr),
            jnp.asarray(work.parameter),
        )
        # Columns whose squares overflow are beyond a Gram pass.
        overflowing = jnp.finfo(easy.dtype).max ** 0.6
        batches = {
            "easy": easy,
            "hard": easy.at[::100].set(work.matrix(1e16)[::100]),
            "fallback": easy.at[::100].multiply(overflowing),
        }
        programs = {name: functools.partial(program, X) for name, X in batches.items()}
        ms = timing.milliseconds(programs, (p,), rounds)
        ratios = (f"{ms[name] / ms['easy']:.2f}" for name in ("hard", "fallback"))
        timing.print_row(work.name, f"{ms['easy']:.1f}", *ratios)


def scaling(works, rounds):
    timing.print_header("Ten times the rows or the batch", "From", "To", "Time", "Memory")
    for small in (works[2], works[4]):
        single = small.parameter.dtype == jnp.float32
        large = problems.workload(small.kind, (10 * small.shape[0], *small.shape[1:]), single)
        runs, memory = {}, []
        for work in (small, large):
            arguments = jax.device_put((work.matrix(1), work.parameter))
            program = work.jit(bqr.qr).lower(*arguments).compile()
            runs[work.name] = functools.partial(program, *arguments)
            memory.append(program.memory_analysis().temp_size_in_bytes)
        before, after = timing.milliseconds(runs, (), rounds).values()
        timing.print_row(*runs, f"{after / before:.1f}", f"{memory[1] / memory[0]:.1f}")


def thousand_columns(works, rounds):
    shape = (works[3].shape[0] // 2, min(1000, 4 * works[3].shape[1]))
    work = problems.workload("stencil", shape, works[3].parameter.dtype == jnp.float32)
    timing.print_header(f"{work.name}, cond(X) = 1e6", "Method", "ms", "Error")
    factors = {"auto": bqr.qr, "blocked": by_name("blocked")}
    factors |= {
        "shifted CholQR3": baselines.shifted_cholqr3,
        "QR then CholQR": baselines.qr_then_cholqr,
    }
    programs, X = {name: work.jit(factor) for name, factor in factors.items()}, work.matrix(1e6)
    for name, ms in timing.milliseconds(programs, (X, work.parameter), min(rounds, 3)).items():
        error = max(work.errors(X, *programs[name](X, work.parameter)))
        timing.print_row(name, f"{ms:.0f}", f"{error:.0e}")


if __name__ == "__main__":
    tables = [named_methods, gradients, mixed_batches, scaling, thousand_columns]
    options = timing.parse(
        __doc__, tables, sizes={"choices": problems.SHAPES, "default": "standard"}
    )
    workloads = list(problems.workloads(options.sizes, options.float32))
    for table in options.tables:
        table(workloads, options.rounds)
