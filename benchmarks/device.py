"""Checks the package on the device that JAX finds, and then times it beside plain JAX.

It needs only the package's own dependencies. It exits with an error if a check fails.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jax_bqr as bqr
from benchmarks import baselines, problems, regressions, small, timing

# In units of eps. The contract allows a small multiple of the number of columns.
MOST_ERROR = 100
PLAIN_JAX = (
    "Plain JAX is whitening and jnp.linalg.qr for weights, and jnp.linalg.qr followed by one "
    "Cholesky QR for a stencil."
)


def hard_batch(rng, n, k, eps):
    """Members that take the shortcut once, take it several times, and need the paper's scan."""
    X = np.stack([problems.tall(rng, (n, k), cond) for cond in (1, eps**-0.5, 1 / eps, 1, 1)])
    X[3, :, 1], X[3, :, 3] = 0, X[3, :, 2]
    X[4] *= eps ** (2.5 * np.cos(np.arange(k)))
    return X


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def checks(dtype, quick):
    """Each one's name, and its error in units of eps, against NumPy in double precision."""
    (n, k), rng, eps = (
        (300, 6) if quick else (5000, 12),
        np.random.default_rng(0),
        np.finfo(dtype).eps,
    )
    X, d = hard_batch(rng, n, k, float(eps)).astype(dtype), rng.uniform(2 / 3, 1, n).astype(dtype)
    B = scipy.sparse.diags_array([1 / 6, d.astype(float), 1 / 6], offsets=[-1, 0, 1], shape=(n, n))

    def contract(X, Q, R):
        Q, R = np.asarray(Q, float), np.asarray(R, float)
        residuals = np.linalg.norm(X - Q @ R, axis=0) / (
            np.linalg.norm(X.astype(float), axis=0) + 1e-300
        )
        return np.max([np.linalg.norm(Q.T @ (B @ Q) - np.eye(k)), residuals.max()]) / eps

    for method in ["auto"] if quick else ["auto", "right", "left", "blocked"]:
        factor = small.on_stencil(lambda X, B, method=method: bqr.qr(X, B, method=method))
        found = jax.device_get(jax.jit(jax.vmap(factor, (0, None)))(X, d))
        yield (
            f"QᴴBQ = I and X = QR on hard inputs, {method=}",
            np.max(list(map(contract, X, *found))),
        )

    # The sum of the logarithms of R's diagonal is half the log det of XᵀBX.
    def volume(X, d):
        return jnp.log(small.on_stencil(bqr.qr)(X, d).R.diagonal()).sum()

    slopes, A = jax.device_get(jax.jit(jax.grad(volume, (0, 1)))(X[0], d)), X[0].astype(float)
    dual = A @ np.linalg.inv(A.T @ (B @ A))
    yield "The gradient in X", distance(slopes[0], B @ dual) / eps
    yield "The gradient in B", distance(slopes[1], (dual * A).sum(axis=1) / 2) / eps

    designs, Y, weights = (
        x.astype(dtype) for x in regressions.own_designs("", 200, 40, 3, 0).arguments
    )
    coef, roots = (
        jax.jit(jax.vmap(regressions.weighted))(designs, Y, weights)[0],
        weights.astype(float) ** 0.5,
    )
    exact = np.linalg.pinv(roots[..., None] * designs) @ (roots * Y)[..., None]
    yield "A batch of `gls` fits", distance(np.asarray(coef), exact[..., 0]) / eps


def workloads(quick):
    """Each one's name, our program, plain JAX's, and their arguments."""
    shape, count, steps = ((2000, 16), 200, 5) if quick else ((200_000, 64), 10_000, 100)
    stencil, weights = small.contenders("stencil"), small.contenders("weights")
    name = f"`qr` of {shape[0]}×{shape[1]}, a stencil"
    yield name, stencil["ours"], stencil["plain"], small.arguments("stencil", shape)
    programs = (jax.vmap(weights[who]) for who in ("ours", "plain"))
    yield (
        f"`qr` of {count} matrices of 64×6, weights",
        *programs,
        small.arguments("weights", (count, 64, 6)),
    )
    programs = (
        small.descent(small.on_stencil(qr), steps) for qr in (bqr.qr, baselines.qr_then_cholqr)
    )
    yield f"{steps} training steps, 2000×16", *programs, small.arguments("stencil", (2000, 16))
    fits = regressions.own_designs("weights", count, 110, 5, 10)
    yield f"`gls`, {fits.name}", *fits[1:]


def main():
    options = timing.parse(__doc__, [], quick={"action": "store_true", "help": "small sizes"})
    device, failed = jax.devices()[0], False
    name = ", ".join(dict.fromkeys([device.device_kind, device.platform]))
    columns = "Check", "Type", "Error / eps", f"Below {MOST_ERROR}"
    timing.print_header(f"Checks on {name}", *columns)
    for dtype in np.float32, np.float64:
        with jax.enable_x64(dtype is np.float64):
            for check, error in checks(dtype, options.quick):
                failed |= not error < MOST_ERROR
                timing.print_row(check, dtype.__name__, f"{error:.1f}", error < MOST_ERROR)

    later = "Ours, ms", "Plain JAX, ms", "Ours / plain"
    first = "Our first call, s", "Plain first call, s"
    timing.print_header(f"Times on {name}, in float32", "Workload", *later, *first)
    # Plain JAX gets full precision too, since a GPU would otherwise round its products.
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        for label, *functions, data in workloads(options.quick):
            programs, data = dict(enumerate(map(jax.jit, functions))), jax.device_put(data)
            waits = [
                timing.once(lambda p=p, data=data: p(*data))[1] / 1e3 for p in programs.values()
            ]
            ours, plain = timing.milliseconds(programs, data, options.rounds).values()
            timing.print_row(label, *(f"{x:.3g}" for x in (ours, plain, ours / plain, *waits)))
    print(f"\n{PLAIN_JAX}")
    if options.quick:
        print("At the sizes of --quick, the times show fixed costs and little else.")
    print("A check FAILED." if failed else "All checks passed.")
    return failed


if __name__ == "__main__":
    sys.exit(main())
