"""The gradients of `svd` and `polar` at close singular values: every gap from eps to 1, and zero.

The losses are smooth at a tie. The reference reaches them by Newton's iteration for the polar
factor, which has no singular vectors. The peer whitens, and calls JAX's own SVD in our precision.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jax_bqr as bqr
from sweeps.outcomes import FLAGGED, RIGHT, Outcome, distance, draws, first_failure
from sweeps.pencils import decades

N, K = 60, 5


def a_close_pair(rng, gap):
    return np.array([2, 1 + gap, 1, 0.7, 0.5])


def a_cluster(rng, gap):
    return 1 + gap * np.arange(K)[::-1] * rng.uniform(0.5, 1)


def two_pairs(rng, gap):
    return np.array([3, 3 / (1 + gap), 1, 0.2 * (1 + gap * rng.random()), 0.2])


FAMILIES = [a_close_pair, a_cluster, two_pairs]


def by_newton(A):
    """The polar factor. It iterates on R, since AᴴA would square the reference's own errors."""
    Q, R = jnp.linalg.qr(A)
    return Q @ jax.lax.fori_loop(0, 12, lambda _, R: (R + jnp.linalg.inv(R).conj().T) / 2, R)


class Setting(NamedTuple):
    solver: str
    dtype: str
    form: str

    def run(self, seeds, count):
        solvers = self._ours, self._by_jax, self._by_newton
        slopes = [jax.jit(jax.grad(self._loss(solver), (0, 1))) for solver in solvers]
        for family, (seed, i) in itertools.product(FAMILIES, draws(seeds, 8 * count)):
            rng = np.random.default_rng([seed, i, *f"{self}{family.__name__}".encode()])
            name, case = family.__name__.replace("_", " "), f"{self} seed={seed} draw={i}"
            yield Outcome(f"{self.solver} near a tie", name, case, *self._try(slopes, family, rng))

    def _whiten(self, weights, V):
        """A stencil's factor: differences of neighbours, below the weighted rows."""
        rows = jnp.sqrt(weights)[:, None] * V
        return rows if self.form == "weights" else jnp.concatenate([rows, jnp.diff(V, axis=0)])

    def _ours(self, X, weights):
        """The polar factor, and a U with the same projector."""

        def stencil(v):
            return weights * v - jnp.diff(jnp.pad(jnp.diff(v), 1))

        B = weights if self.form == "weights" else stencil
        if self.solver == "polar":
            return 2 * [bqr.polar(X, B).U]
        U, _, Vh = bqr.svd(X, B)
        return U @ Vh, U

    def _by_jax(self, X, weights):
        U, _, Vh = jnp.linalg.svd(self._whiten(weights, X), full_matrices=False)
        U = U[:N] / jnp.sqrt(weights)[:, None]
        return U @ Vh, U

    def _by_newton(self, X, weights):
        """Through X, since undoing the whitening would cancel in the gradient for the weights."""
        R = jnp.linalg.qr(self._whiten(weights, X), mode="r")
        return 2 * [X @ jnp.linalg.solve(R, by_newton(R))]

    def _loss(self, solver):
        def loss(X, weights, targets):
            polar, U = solver(X, weights)
            return (targets[0] * polar + targets[1] * (U @ (U.conj().T @ targets[2]))).real.sum()

        return loss

    def _try(self, slopes, family, rng):
        eps, wide = np.finfo(self.dtype).eps, np.result_type(self.dtype, float)
        gap = decades(rng, np.log10(eps), 0) * (rng.random() < 0.9)
        s, weights = family(rng, gap), decades(rng, -1, 1, N).astype(eps.dtype)
        block = rng.standard_normal((5, N, K, 2)) @ [1, 1j * (wide.kind == "c")]
        block = block if wide.kind == "c" else block.real
        with jax.enable_x64():
            R = np.linalg.qr(self._whiten(weights.astype(float), block[0]), mode="r")
            X = block[0] @ np.linalg.inv(R) * s @ np.linalg.qr(block[1, :K])[0]
            given = X.astype(self.dtype), weights, block[2:].astype(self.dtype)
            exact = jax.device_get(slopes[2](*(x.astype(np.result_type(x, float)) for x in given)))
        with jax.enable_x64(self.dtype == wide):
            found = [jax.device_get(slope(*given)) for slope in slopes[:2]]
        ours, peer = (max(map(distance, slope, exact)) for slope in found)
        peer_verdict = RIGHT if peer < 0.01 else FLAGGED if np.isnan(peer) else "wrong"
        if np.isnan(ours):
            return FLAGGED, RIGHT
        # Rounding errors in the loss are divided by the gap, for any rule on the factors.
        gaps = (abs(np.diff(s)) if self.solver == "svd" else s) / s.max()
        allowed = 100 * eps + min(4 * eps / gaps[gaps > 0].min(initial=np.inf), 0.5)
        return first_failure(gradient=ours / allowed), peer_verdict


SETTINGS = [
    Setting(*parts)
    for parts in itertools.product(
        ("svd", "polar"), ("float32", "float64", "complex64"), ("weights", "stencil")
    )
]
