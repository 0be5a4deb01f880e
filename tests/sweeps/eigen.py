"""`eigsh` and `lobpcg` with their gradients, and SciPy's solvers on the same problems."""

import itertools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jax.experimental import sparse

import jax_bqr as bqr
from sweeps import pencils
from sweeps.outcomes import FLAGGED, RIGHT, Outcome, draws, first_failure
from sweeps.pencils import N
from sweeps.spectra import DOUBLE, Spectrum

K = 4


class Setting(NamedTuple):
    """What needs a program of its own."""

    solver: str
    dtype: str
    form: str
    which: str
    shifted: bool

    def run(self, seeds, count):
        with jax.enable_x64(self.dtype == "float64"):
            program = jax.jit(jax.jacrev(self._losses, has_aux=True))
            for family, (seed, i) in itertools.product(pencils.FAMILIES, draws(seeds, count)):
                if self.shifted or family not in pencils.SINGULAR_MASSES:
                    yield self._try(program, family, [seed, i, *"".join(self[:4]).encode()])

    def solve(self, A, B, sigma, dA, dB):
        if self.form == "sparse":
            A, B = (_with_diagonal(*pair) for pair in ((A, dA), (B, dB)))
        else:
            A, B = A + jnp.diag(dA), B + jnp.diag(dB)
        options = {}
        if self.form == "matvec":
            if self.solver == "eigsh":
                options["solve"] = _users_solve(B if sigma is None else A - sigma * B, B)
            A, B = A.__matmul__, B.__matmul__
        start = np.random.default_rng(0).standard_normal((N, K)).astype(self.dtype)
        if self.solver == "lobpcg":
            return bqr.lobpcg(A, start, B, largest=self.which == "LA")
        return bqr.eigsh(A, K, B, sigma=sigma, which=self.which, v0=0 * start, **options)

    def _losses(self, t, A, B, sigma, dA, dB, weights, probe):
        out = self.solve(A, B, sigma, t[0] * dA, t[1] * dB)
        values, V = out[:2]
        weights = weights[::-1] if (self.solver, self.which) == ("lobpcg", "LA") else weights
        return jnp.stack([weights @ values, weights @ (probe @ V) ** 2]), (values, V, out.converged)

    def _try(self, program, family, seed):
        rng = np.random.default_rng([*seed, *family.__name__.encode()])
        A, B = pencils.draw(family, rng, self.dtype)
        exact, eps = Spectrum(A, B), float(np.finfo(self.dtype).eps)
        place, sigma = _draw_shift(rng, exact, self.dtype) if self.shifted else ("", None)
        tol = eps ** (2 / 3 if self.solver == "eigsh" else 1 / 2)
        bounds = peer_bounds = exact.bounds(eps, tol, sigma, eps)
        if self.form == "sparse" and self.shifted and self.which == "LM":  # factored in double
            bounds = exact.bounds(eps, tol, sigma, DOUBLE)

        wanted = exact.select(K, self.which, sigma)
        weights, masses = exact.loss_weights(wanted, bounds, eps, rng), exact.B.diagonal()
        size = abs(exact.values[wanted]).max() + bounds[wanted].max()
        dA, dB, probe = rng.standard_normal((3, N)) * [size * masses, masses, masses**0.5]
        given = [_padded(M) if self.form == "sparse" else M for M in (A, B)]
        rest = (
            x if x is None else np.asarray(x, self.dtype) for x in (sigma, dA, dB, weights, probe)
        )
        slopes, (values, V, converged) = jax.device_get(
            program(np.zeros((2, N), A.dtype), *given, *rest)
        )

        verdict = exact.judge(values, V, self.which, sigma, bounds, tol) if converged else FLAGGED
        is_as_planned = (abs(np.sort(values) - exact.values[wanted]) <= 4 * bounds[wanted]).all()
        if verdict == RIGHT and is_as_planned and weights.any():
            errors = exact.slope_errors(slopes, V, wanted, weights, probe, np.array([dA, dB]))
            verdict = first_failure(value_gradient=errors[0], vector_gradient=errors[1])
            verdict = FLAGGED if np.isnan(slopes).any() else verdict
        *found, has_warned = self._by_scipy(A, B, sigma, exact.values[wanted], exact.width)
        peer = exact.judge(*found, self.which, sigma, peer_bounds, tol)
        peer = FLAGGED if has_warned and peer != RIGHT else peer
        case = f"{self} seed={seed[0]} draw={seed[1]} {place}"
        return Outcome(self.solver, family.__name__.replace("_", " "), case, verdict, peer)

    def _by_scipy(self, A, B, sigma, wanted, width):
        """At its best: on a pencil scaled by powers of two, with a tolerance to suit the answer."""
        masses = np.where(B.diagonal() > 0, B.diagonal(), B.diagonal().max())
        units = np.exp2(-np.round(np.log2(masses) / 2))
        A, B = (units[:, None] * M * units for M in (A, B))
        size = np.exp2(np.round(np.log2(abs(A).max())))
        A, B = scipy.sparse.csc_array(A / size), scipy.sparse.csc_array(B)
        start = np.random.default_rng(0).standard_normal((N, K)).astype(self.dtype)
        eps = float(np.finfo(self.dtype).eps)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            try:
                if self.solver == "eigsh":
                    shift = None if sigma is None else sigma / float(size)
                    options = {"sigma": shift, "which": self.which, "v0": start[:, 0], "ncv": 32}
                    values, V = scipy.sparse.linalg.eigsh(A, K, B, maxiter=200, **options)
                else:
                    tol = max(eps**0.5 * min(abs(wanted).min(), width) / size / 10, 10 * eps)
                    options = {"largest": self.which == "LA", "tol": tol, "maxiter": 500}
                    values, V = scipy.sparse.linalg.lobpcg(A, start, B, **options)
            except (RuntimeError, ValueError, np.linalg.LinAlgError):
                return np.nan, np.nan, True
        return values * size, (units[:, None] * V).astype(self.dtype), bool(seen)


def _draw_shift(rng, exact, dtype):
    place = rng.choice(["zero", "at", "near", "between", "below"])
    i = rng.integers(6) if rng.random() < 0.5 else rng.integers(len(exact.values) - 1)
    value, width = exact.values[i], exact.width + 1e-3 * abs(exact.values).max()
    above = exact.values[exact.values > value + 1e-9 * width]
    gap = above[0] - value if len(above) else width
    sigma = {
        "zero": 0.0,
        "at": value,
        "near": value + rng.choice([-1, 1]) * gap * pencils.decades(rng, -8, -1),
        "between": value + rng.uniform(0.1, 0.9) * gap,
        "below": exact.values[0] - gap * pencils.decades(rng, -2, 1),
    }[place]
    return str(place), float(np.asarray(sigma, dtype))


def _padded(M):
    at = np.full((pencils.MOST_ENTRIES, 2), N, np.int32)
    at[: np.count_nonzero(M)] = np.argwhere(M)
    return np.pad(M[M != 0], (0, len(at) - np.count_nonzero(M))), at


def _with_diagonal(padded, diagonal):
    at = jnp.concatenate([padded[1], np.arange(N, dtype=np.int32)[:, None] * np.int32([1, 1])])
    return sparse.BCOO((jnp.concatenate([padded[0], diagonal]), at), shape=(N, N))


def _users_solve(M, B):
    """LU in the working precision, with the rows in like units."""
    M, masses = jax.lax.stop_gradient((M, B.diagonal()))
    scales = jax.lax.rsqrt(jnp.where(masses > 0, masses, masses.max()))
    M = scales[:, None] * M * scales
    LU, order = jax.scipy.linalg.lu_factor(M)
    # A pivot of exactly zero would make this no solve at all.
    LU += jnp.diag((LU.diagonal() == 0) * jnp.finfo(M.dtype).eps * abs(M).max())
    return lambda v: scales * jax.scipy.linalg.lu_solve((LU, order), scales * v)


DTYPES, FORMS = ("float32", "float64"), ("dense", "sparse", "matvec")
SETTINGS = [
    Setting("eigsh", *rest)
    for rest in itertools.product(DTYPES, FORMS, ("LM", "SM", "LA", "SA", "BE"), (False, True))
] + [Setting("lobpcg", *rest, False) for rest in itertools.product(DTYPES, FORMS, ("SA", "LA"))]
