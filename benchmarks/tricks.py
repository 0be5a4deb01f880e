"""What each trick for the CPU gains, beside the same program with that trick turned off."""

import functools
import re
from unittest import mock

import jax
import numpy as np

import jax_bqr as bqr
from benchmarks import eigen, mixed, problems, regressions, small, timing
from jax_bqr._backend import route

NEVER = 2**60


def limits(**sizes):
    return lambda: route.forced((route.Limits(**sizes),))


def replaced(name, plain):
    return lambda: mock.patch(f"jax_bqr.{name}", plain)


def factorization(kind, shape, cond=10, **options):
    work = problems.workload(kind, shape, not jax.config.jax_enable_x64)
    factor = work.lift(lambda X, p: bqr.qr(X, lambda v: work.apply(p, v), **options))
    label = " ".join(["`qr`,", *options.values(), work.name])
    return label, factor, (work.matrix(cond), work.parameter)


def gradient_steps(shape):
    steps = small.descent(small.on_stencil(bqr.qr), 200)
    return (
        f"Gradient steps, stencil {shape[0]}×{shape[1]}",
        steps,
        small.arguments("stencil", shape),
    )


def regression(number):
    work = list(regressions.workloads())[number]
    return f"`gls`: {work.name}", work.ours, work.arguments


def one_hard_member():
    label, factor, (X, B) = factorization("dense", (512, 256, 8))
    X[7, :, 3] = X[7, :, 2]
    return label + ", one of them singular", factor, (X, B)


def mass_matrix():
    B, rng = eigen.assembled(*problems.membrane(140))[1], np.random.default_rng(0)
    X = rng.standard_normal((B.shape[0], 20))
    return f"`qr`, a mass matrix, {len(X)}×20", lambda X: bqr.qr(X, B), (X,)


def long_responses():
    work = list(regressions.workloads(batch=0.1, rows=12))[3]
    return "`gls`: 1500 responses of 2160 rows", work.ours, work.arguments


def lowest_modes(name, mesh):
    A, B = eigen.assembled(*mesh)
    X0 = np.random.default_rng(0).standard_normal((A.shape[0], 10))
    solve = functools.partial(bqr.lobpcg, A, B=B, preconditioner=1 / A.diagonal())
    return f"`lobpcg`, a {name} with n = {len(X0)}", solve, (X0,)


def slopes():
    rng, row = np.random.default_rng(0), np.arange(160)
    X, Y, _ = mixed.two_terms(row // 4, row // 16, 500)
    Y = Y + X[:, 1] * rng.standard_normal((500, 10))[:, row // 16]
    model = bqr.RandomEffects(np.zeros((2, 2)), X[:, :2], groups=row // 16)
    return "`fit_covariance`, 500 with slopes", lambda Y: bqr.fit_covariance(X, Y, model).fit, (Y,)


def in_one_piece(function, *arguments, **_):
    return function(*arguments)


def padded_product(*arguments, choose=route.inner_product):
    product = choose(*arguments)
    return product._replace(kind="padded tiles") if product.kind == "tiles" else product


def padded_fold(X, factors, height):
    terms = jax.numpy.pad(factors[:, None] * X, ((0, -len(X) % height), (0, 0)))
    return terms.reshape(-1, height, X.shape[1]).sum(axis=0)


qr = functools.partial(functools.partial, factorization)
fit = functools.partial(functools.partial, regression)
# Each trick, how to turn it off, and the workload that it is meant for.
TRICKS = {
    "A stencil's concatenations as sums": (
        replaced("_backend.cpu.without_concatenation", lambda equation: equation),
        qr("stencil", (90000, 40)),
    ),
    "A sketch in slabs": (
        replaced("_backend.cpu.fold_rows", padded_fold),
        qr("stencil", (20000, 256)),
    ),
    "AR(1) column by column": (
        replaced("_backend.cpu.map_columns", lambda f, V: jax.vmap(f, 1, 1)(V)),
        fit(4),
    ),
    "A narrow product written out": (
        replaced("_backend.cpu.narrow_product", jax.numpy.matmul),
        lambda: factorization("stencil", (1000, 200, 4), cond=1e5),
    ),
    "Loops in place of threaded LAPACK": (
        limits(unthreaded_columns=NEVER),
        lambda: gradient_steps((5000, 40)),
    ),
    "A scan in three stages": (
        limits(staged_rows=NEVER),
        qr("stencil", (20000, 128), method="left"),
    ),
    "A matvec at a named precision": (
        limits(matvec_entries=NEVER),
        qr("dense", (2000, 100), method="left"),
    ),
    "A batch in chunks that fit the cache": (limits(cached_bytes=NEVER), fit(0)),
    "The same for a named method": (
        replaced("_qr.batching.in_cache_sized_chunks", in_one_piece),
        qr("weights", (2048, 128, 8), method="right"),
    ),
    "The same for long responses": (
        replaced("_least_squares.projection.in_cache_sized_chunks", in_one_piece),
        long_responses,
    ),
    "No axes of length one in those chunks": (
        replaced("_backend.batching._without_unit_axes", lambda tree: (tree, lambda tree: tree)),
        fit(3),
    ),
    "The fallback on gathered members": (limits(gathered_entries=NEVER), one_hard_member),
    "Sparse rows padded to one length": (
        replaced("_backend.route.pads_sparse_rows", lambda *_: False),
        mass_matrix,
    ),
    "A barrier before those rows' gathers": (
        replaced("_operators.sparse.cpu", mock.Mock(computed_once=lambda tree: tree)),
        lambda: lowest_modes("box", problems.box(22)),
    ),
    "A long product in slices": (
        replaced("_backend.route.inner_product", padded_product),
        qr("stencil", (300007, 12)),
    ),
    "A search's state in one vector": (
        replaced("_estimation.search.packer", lambda *_: (lambda tree: tree,) * 2),
        slopes,
    ),
    "Reductions in one kernel": (limits(unsplit_reduction=NEVER), qr("stencil", (90000, 40))),
    "Masks as constants": (
        limits(constant_entries=0),
        lambda: lowest_modes("square", problems.membrane(60)),
    ),
}


def compile_afresh(function, arguments):
    jax.clear_caches()
    return timing.once(lambda: jax.jit(lambda *a: function(*a)).lower(*arguments).compile())


def main(description, title, table):
    options = timing.parse(description, [], name={"default": "", "help": "part of a row's name"})
    timing.print_header(title, "", "Workload", "Time", "Compilation", "Scratch", "Kernels")
    for name, (turned_off, workload) in table.items():
        if not re.search(options.name, name):
            continue
        label, function, arguments = workload()
        tuned, tuned_wait = compile_afresh(function, arguments)
        with turned_off():
            plain, plain_wait = compile_afresh(function, arguments)
        ms = timing.milliseconds({"with": tuned, "without": plain}, arguments, options.rounds)
        scratch = [program.memory_analysis().temp_size_in_bytes for program in (tuned, plain)]
        ratios = ms["with"] / ms["without"], tuned_wait / plain_wait, scratch[0] / scratch[1]
        kernels = " / ".join(str(p.as_text().count(" fusion(")) for p in (tuned, plain))
        timing.print_row(name, label, *(f"{ratio:.2f}" for ratio in ratios), kernels)


if __name__ == "__main__":
    main(__doc__, "With / without", TRICKS)
