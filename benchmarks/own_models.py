"""`Kronecker`, `Inexact` and `polar`, each beside the best code that one could write by hand."""

import jax
import jax.numpy as jnp
import numpy as np

import jax_bqr as bqr
from benchmarks import problems, regressions, timing


def matern(points, length):
    lags = np.abs(points[:, None] - points) / length
    return (1 + lags) * jnp.exp(-lags)


def on_grid(side):
    """REML and its gradient in two lengths and a nugget, with a plane as the trend."""
    points, rng = np.linspace(0, 1, side), np.random.default_rng(0)
    X = np.c_[np.ones(side**2), np.repeat(points, side), np.tile(points, side)]

    def ours(t, X, y):
        covariance = bqr.Kronecker(matern(points, t[0]), matern(points, t[1]), nugget=t[2])
        return bqr.gls(X, y, covariance=covariance).reml_loglik

    def by_hand(t, X, y):
        (a, U), (b, V) = (jnp.linalg.eigh(matern(points, length)) for length in t[:2])
        variances, grids = a[:, None] * b + t[2], jnp.c_[X, y].T.reshape(-1, side, side)
        whitened = (U.T @ grids @ V / jnp.sqrt(variances)).reshape(len(grids), -1).T
        pivots = jnp.linalg.qr(whitened, mode="r").diagonal()
        return regressions.reml(pivots[-1] ** 2, pivots[:-1], len(y), jnp.log(variances).sum())

    data = np.array([0.03, 0.05, 0.1]), X, X.sum(axis=1) + rng.standard_normal(len(X))
    return (
        f"REML and its gradient, {side}×{side} grid",
        *map(jax.value_and_grad, (ours, by_hand)),
        data,
    )


def by_conjugate_gradients(n=2000, rtol=1e-3):
    rng = np.random.default_rng(0)
    sites = rng.random((n, 2))
    sigma = np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / 0.05) + 0.3 * np.eye(n)
    X = np.c_[np.ones(n), sites, sites**2, sites.prod(axis=1)]

    def solver(sigma):
        return lambda v: jax.scipy.sparse.linalg.cg(sigma, v, tol=rtol)[0]

    def ours(X, y, sigma):
        return bqr.gls(X, y, precision=bqr.Inexact(solver(sigma), rtol))[:2]

    def by_hand(X, y, sigma):
        both = jnp.c_[X, y]
        R = jnp.linalg.cholesky(both.T @ jax.vmap(solver(sigma), 1, 1)(both), upper=True)
        return regressions.read_off(R, n, 0)[:2]

    y = X.sum(axis=1) + np.linalg.cholesky(sigma) @ rng.standard_normal(n)
    return f"`gls` by conjugate gradients, {n}×6", ours, by_hand, (X, y, sigma)


def retraction(shape=(2000, 30)):
    def by_hand(X, B):
        values, V = jnp.linalg.eigh(X.T @ B(X))
        return X @ (V / jnp.sqrt(values) @ V.T)

    def step(factor):
        def loss(X, diagonal):
            U = factor(X, lambda v: problems.stencil(diagonal, v))
            return (U * problems.stencil(diagonal**2, U)).sum()

        return lambda X, diagonal: X - 0.01 * jax.grad(loss)(X, diagonal)

    work = problems.workload("stencil", shape)
    programs = step(lambda X, B: bqr.polar(X, B).U), step(by_hand)
    return "A gradient step through `polar`, 2000×30", *programs, (work.matrix(1.5), work.parameter)


def main():
    options = timing.parse(__doc__, [])
    columns = "Workload", "ms", "/ by hand", "Compilation, s", "By hand, s", "Scratch, MB"
    timing.print_header("Own noise models and metrics", *columns)
    for name, *functions, data in (
        on_grid(128),
        on_grid(256),
        by_conjugate_gradients(),
        retraction(),
    ):
        data = jax.device_put(data)
        compiled = [
            timing.once(lambda f=f, data=data: jax.jit(f).lower(*data).compile()) for f in functions
        ]
        programs, waits = zip(*compiled, strict=True)
        ours, theirs = timing.milliseconds(
            dict(enumerate(programs)), data, options.rounds, 5
        ).values()
        scratch = programs[0].memory_analysis().temp_size_in_bytes / 1e6
        cells = (f"{x:.3g}" for x in (ours, ours / theirs, waits[0] / 1e3, waits[1] / 1e3, scratch))
        timing.print_row(name, *cells)


if __name__ == "__main__":
    main()
