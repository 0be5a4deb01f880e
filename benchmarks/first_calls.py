"""First calls in fresh processes, beside plain JAX and beside an earlier revision."""

import statistics
import subprocess
import sys
import tempfile

import jax

from benchmarks import release, timing

SETUP = """
import time, jax, jax.numpy as jnp, numpy as np, {package} as bqr
jax.config.update("jax_enable_x64", {x64})
rng, (n, k) = np.random.default_rng(0), {shape}
X, Y = np.c_[np.ones(n), rng.standard_normal((n, k - 1))], rng.standard_normal((200, n))
a, b, w = np.arange(n) // 12, rng.integers(0, 9, n), rng.uniform(1, 2, n)
y = Y[0] + Y[1, a] + Y[2, b] + Y[3, a] * X[:, 1]
A, d = jax.device_put((X, w))
jax.block_until_ready(jax.jit(jnp.sin)(d))  # starts the compiler

def stencil(d):
    return lambda v: (2 + d) * v - jnp.roll(v, 1) - jnp.roll(v, -1)

def plain_weights(A, d):
    Q, R = jnp.linalg.qr(jnp.sqrt(d)[:, None] * A)
    return Q / jnp.sqrt(d)[:, None], R

def plain_stencil(A, d):
    Q, first = jnp.linalg.qr(A)
    R = jnp.linalg.cholesky(Q.T @ jax.vmap(stencil(d), 1, 1)(Q)).T
    return jax.lax.linalg.triangular_solve(R, Q), R @ first

def value(f):
    return jax.jit(f)(A, d)

def grad(f):
    return jax.jit(jax.grad(lambda *args: sum(jnp.sin(M).sum() for M in f(*args)), (0, 1)))(A, d)

def vmap(f):
    return jax.jit(jax.vmap(f))(np.stack([X] * 32), np.stack([w] * 32))

def summary(y, covariance):
    out = bqr.fit_covariance(X, y, covariance)
    return (out if y.ndim == 1 else jax.tree.map(lambda x: np.asarray(x)[0], out)).summary()

def intercept(groups):
    return bqr.RandomIntercept(0.0, groups=groups)

start = time.perf_counter()
jax.block_until_ready({call})
print(time.perf_counter() - start)
"""
FORMS = {"weights": "d", "stencil": "stencil(d)"}
FITS = {
    "An intercept": "summary(y, intercept(a))",
    "Slopes": "summary(y, bqr.RandomEffects(np.zeros((2, 2)), X[:, :2], groups=a))",
    "Crossed terms": "summary(y, bqr.VarianceComponents([intercept(a), intercept(b)]))",
    "200 AR(1) series": "summary(Y, bqr.AR1(0.0))",
}


def seconds(options, *calls, folder="."):
    """The median for each call, or pair of a call and a package. They run in turns."""
    setup = {"x64": jax.config.jax_enable_x64, "shape": tuple(options.shape)}

    def once(call, package="jax_bqr"):
        script = SETUP.format(call=call, package=package, **setup)
        script = f"import sys; sys.path.append({folder!r}){script}"
        return float(subprocess.check_output([sys.executable, "-c", script]))

    pairs = [(call,) if isinstance(call, str) else call for call in calls]
    rounds = [[once(*pair) for pair in pairs] for _ in range(options.rounds)]
    return map(statistics.median, zip(*rounds, strict=True))


def print_ratios(rows):
    ratios = []
    for name, ours, theirs in rows:
        ratios.append(ours / theirs)
        timing.print_row(name, f"{ours:.2f}", f"{theirs:.2f}", f"{ratios[-1]:.2f}")
    timing.print_row("Geometric mean", "", "", f"{statistics.geometric_mean(ratios):.2f}")


def without_jit(options):
    """Plain JAX compiles sooner under `jit` than operation by operation, so both are timed."""
    columns = "B", "Seconds", "/ plain JAX under `jit`", "/ plain JAX without"
    timing.print_header("`qr` without `jit`", *columns)
    for name, B in FORMS.items():
        calls = f"bqr.qr(A, {B})", f"value(plain_{name})", f"plain_{name}(A, d)"
        ours, *plain = seconds(options, *calls)
        timing.print_row(name, f"{ours:.2f}", *(f"{ours / theirs:.2f}" for theirs in plain))


def shortcut(options):
    timing.print_header('`method="shortcut"` under `jit`', "", "Seconds", "Plain JAX", "Ratio")
    ours = {name: f"lambda A, d: bqr.qr(A, {B}, method='shortcut')" for name, B in FORMS.items()}
    print_ratios(
        (f"{name}, {how}", *seconds(options, f"{how}({ours[name]})", f"{how}(plain_{name})"))
        for name in FORMS
        for how in ("value", "grad", "vmap")
    )


def beside_revision(options, title, calls):
    timing.print_header(title, "", "Seconds", options.revision, "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        release.load(options.revision, folder)
        print_ratios(
            (name, *seconds(options, call, (call, "earlier"), folder=folder))
            for name, call in calls.items()
        )


def gls(options):
    calls = {"Weights": "bqr.gls(X, y, weights=w).summary()"}
    beside_revision(options, "`gls(...).summary()`", calls)


def fits(options):
    beside_revision(options, "`fit_covariance(...).summary()`", FITS)


if __name__ == "__main__":
    flags = {
        "revision": {"default": "8b11574"},
        "shape": {"nargs": 2, "type": int, "default": (360, 7)},
    }
    chosen = timing.parse(__doc__, [without_jit, shortcut, gls, fits], **flags)
    for table in chosen.tables:
        table(chosen)
