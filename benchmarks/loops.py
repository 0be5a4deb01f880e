"""What each second loop gains, beside the same program with the first one in its place."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jax_bqr as bqr
from benchmarks import mixed, problems, regressions, tricks
from benchmarks.tricks import fit, qr, replaced
from jax_bqr._algebra import indexing
from jax_bqr._algebra.arrays import column_norms, scrambled
from jax_bqr._algebra.triangular import cholesky, upper_inverse
from jax_bqr._backend import lapack, loops, sums
from jax_bqr._backend.powers import power_of_two
from jax_bqr._covariances import nested
from jax_bqr._gram.passes import gram_passes
from jax_bqr._gram.schmidt import orthogonalize
from jax_bqr._least_squares import solution
from jax_bqr._least_squares.route import Factoring
from jax_bqr._least_squares.sweep import Swept, sweep
from jax_bqr._least_squares.triangle import Triangle
from jax_bqr._operators.operator import Identity


def sweep_by_orthogonalize(V, k):
    position = np.arange(V.shape[1], dtype=np.int32)

    def step(A, i):
        new = orthogonalize(indexing.vector(A, i), A, position < i, Identity())
        norm = jnp.sqrt(new.square)
        return indexing.with_vector(A, i, new.x / norm), jnp.where(position == i, norm, new.along)

    Q, columns = loops.scan(step, V.T, position)
    return Swept(Triangle(columns.T[:k, :k], columns.T[:k, k:], columns.diagonal()[k:]), Q[:k])


def triangle_of_one_group(b, design):
    k, rows = design.A.shape[1], design.whitened(jnp.c_[design.A, b])
    group = mock.Mock(sums=lambda V: sums.sum_rows(V)[None], spread=lambda values: values)
    (R,), rest = nested._qr_by_group(rows, k, group)
    return Triangle(R[:, :k], R[:, k:], column_norms(rest))


def inverse_root_by_sweep(R, between, otherwise=nested.inverse_root):
    if between.rest is not None:
        return otherwise(R, between)
    r = R.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(r, dtype=R.dtype), R.shape)
    rows = jnp.concatenate([identity, nested.per_group(R, between.root)], axis=-1)
    triangle, Q = jax.vmap(lambda M: sweep(M.T, r, rescale=False))(rows)
    return Q[..., :r], [jnp.diagonal(triangle.R, 0, 1, 2).ravel() ** 2]


def search_space_by_gram_passes(W, against, _, seed):
    noise = scrambled(W, W.shape[1], 5, seed.astype(jnp.uint32) * np.uint32(len(W)))
    W = W / power_of_two(jnp.abs(W).max()) + np.finfo(W.dtype).eps / len(W) ** 0.5 * noise
    return gram_passes(W, Identity(), V=against).Q


def tiny_by_lapack(G, F, _):
    R = jax.vmap(cholesky)(G)
    return R, jax.vmap(upper_inverse)(R).mT @ F, list(jnp.diagonal(R, 0, 1, 2).T ** 2)


def wider_fits():
    work = regressions.own_designs("", 2000, 110, 12, 0)
    return "`gls`, 2000 of 110×12", work.ours, work.arguments


def many_groups():
    rng, groups = np.random.default_rng(0), np.arange(100_000) // 5
    X = mixed.design(rng, len(groups))

    def reml(between, X, y):
        model = bqr.RandomEffects(between, X[:, :2], groups=groups)
        return bqr.gls(X, y, covariance=model).reml_loglik

    data = np.eye(2), X, rng.standard_normal(len(X))
    return "The gradient of REML, 20,000 groups with slopes", jax.grad(reml), data


def lowest_modes():
    return tricks.lowest_modes("square", problems.membrane(60))


# Each loop, how to put its sibling in its place, and the workload that it is meant for.
LOOPS = {
    "`sweep` / `orthogonalize`": (
        replaced("_least_squares.solution.sweep", sweep_by_orthogonalize),
        wider_fits,
    ),
    "`unrolled_sweep` / `_qr_by_group`": (
        lambda: mock.patch.dict(
            solution._BY_SWEEP, {Factoring.UNROLLED_SWEEP: triangle_of_one_group}
        ),
        fit(0),
    ),
    "`inverse_root` / `sweep`": (
        replaced("_covariances.nested.inverse_root", inverse_root_by_sweep),
        tricks.slopes,
    ),
    "`_r_by_panels` / LAPACK": (
        replaced("_backend.lapack.r_of_qr", functools.partial(lapack.r_of_qr, avoid_threads=False)),
        qr("stencil", (20000, 256)),
    ),
    "`lobpcg`'s `orthonormalize` / `gram_passes`": (
        replaced("_eigen.lobpcg.iteration.orthonormalize", search_space_by_gram_passes),
        lowest_modes,
    ),
    "`tiny_cholesky` / LAPACK": (
        replaced("_covariances.nested.tiny_cholesky", tiny_by_lapack),
        many_groups,
    ),
    "`Rows.coefficients` / `inner`": (
        replaced(
            "_algebra.rows.Rows.coefficients",
            lambda rows, block, x: rows.inner(rows.columns(block), rows.vector(x)),
        ),
        qr("stencil", (90000, 20), method="right"),
    ),
    "`sum_tiles` / `sum_rows`": (
        replaced("_backend.sums.sum_tiles", sums.sum_rows),
        qr("stencil", (90000, 20), method="right"),
    ),
}

if __name__ == "__main__":
    tricks.main(__doc__, "Loop / the one in its place", LOOPS)
