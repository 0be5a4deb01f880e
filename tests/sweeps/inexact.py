"""`qr` and `gls` with an `Inexact` precision: conjugate gradients on a kernel with a nugget.

The reference whitens, in float64. The peer is the normal equations with the same solve.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jax_bqr as bqr
from sweeps import columns
from sweeps.columns import K
from sweeps.metrics import grid
from sweeps.outcomes import FLAGGED, RIGHT, Outcome, draws, first_failure
from sweeps.pencils import decades

N = 300
FAMILIES = [columns.trends, columns.smooth_modes, columns.bumps, columns.large_means]


class Setting(NamedTuple):
    solver: str
    dtype: str
    rtol: float

    def run(self, seeds, count):
        with jax.enable_x64(self.dtype == "float64"):
            program = jax.jit(self._solve)
            for family, (seed, i) in itertools.product(FAMILIES, draws(seeds, 3 * count)):
                rng = np.random.default_rng([seed, i, *f"{self}{family.__name__}".encode()])
                name, case = family.__name__.replace("_", " "), f"{self} seed={seed} draw={i}"
                yield Outcome(
                    f"inexact {self.solver}", name, case, *self._try(program, family, rng)
                )

    def _solve(self, X, y, sigma):
        def solve(v):
            return jax.scipy.sparse.linalg.cg(sigma, v, tol=self.rtol)[0]

        B, gram = bqr.Inexact(solve, self.rtol), X.T @ jax.vmap(solve, 1, 1)(X)
        found = bqr.qr(X, B) if self.solver == "qr" else bqr.gls(X, y, precision=B)
        return found, jnp.linalg.cholesky(gram, upper=True)

    def _try(self, program, family, rng):
        lags = abs(grid(N) - grid(N).T) / decades(rng, -2.5, -1)
        sigma = (1 + rng.integers(2) * lags) * np.exp(-lags) + decades(rng, -1.5, 0) * np.eye(N)
        X, root = family(rng, N) * decades(rng, -3, 3, K), np.linalg.cholesky(sigma)
        y = X @ (rng.standard_normal(K) / abs(X).max(axis=0)) + root @ rng.standard_normal(N)
        X, y, sigma = (part.astype(self.dtype) for part in (X, y, sigma))
        found, by_peer = jax.device_get(program(X, y, sigma))

        def loss(Q):
            Q = np.linalg.solve(root, Q)
            return np.linalg.norm(Q.T @ Q - np.eye(K), 2) if np.isfinite(Q).all() else np.inf

        R = np.linalg.qr(np.linalg.solve(root, np.c_[X, y]), mode="r")
        allowed, norms = 3 * K * self.rtol, np.linalg.norm(R[:, :K], axis=0)
        peer = RIGHT if loss(X @ np.linalg.inv(by_peer)) < allowed else FLAGGED
        rounding = 20 * np.finfo(self.dtype).eps * np.linalg.cond(R[:K, :K] / norms)
        if np.isnan(found[0]).any():
            return FLAGGED, RIGHT if peer == RIGHT else None
        if self.solver == "qr":
            errors = np.linalg.norm(np.linalg.solve(root, X - found.Q @ found.R), axis=0) / norms
            return first_failure(
                orthogonality=loss(found.Q) / allowed, residual=errors.max() / allowed
            ), peer
        if found.rank < K:
            return FLAGGED if rounding > 0.01 else f"rank {found.rank}", peer
        deviation = abs(R[K, K]) / (N - K) ** 0.5
        stderr = deviation * np.linalg.norm(np.linalg.inv(R[:K, :K]), axis=1)
        change = np.linalg.norm(R[:K, :K] @ found.coef - R[:K, K]) / deviation
        excesses = {"stderr": abs(found.stderr / stderr - 1).max(), "fit": change / N**0.5}
        return first_failure(**{k: e / (allowed + rounding) for k, e in excesses.items()}), peer


SETTINGS = [
    Setting(solver, *rest)
    for solver in ("qr", "gls")
    for rest in [("float32", 1e-2), ("float32", 1e-4), ("float64", 1e-6)]
]
