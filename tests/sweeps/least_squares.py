"""`lstsq` and `gls` at any rank, judged by their fitted values, against the SVD after whitening."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jax_bqr as bqr
from jax_bqr._backend.route import forced
from jax_bqr._least_squares.route import ROUTES, Route
from sweeps.metrics import draw_matrix, grid
from sweeps.outcomes import FLAGGED, Outcome, draws, first_failure
from sweeps.pencils import N, decades

K, GRID = 16, grid(N)


def graded_singular_values(rng):
    left, right = (np.linalg.qr(rng.standard_normal((n, K)))[0] for n in (N, K))
    return left * np.geomspace(1, decades(rng, -30, -3), K) @ right


def powers(rng):
    return (GRID + rng.choice([-0.5, 0, 1])) ** np.arange(K)


def shifted_powers(rng):
    """Of full rank, where the others seldom are in float32."""
    return np.c_[(GRID + rng.uniform(0, 1)) ** np.arange(5), rng.standard_normal((N, K - 5))]


def overlapping_bumps(rng):
    return np.exp(-(((GRID - np.linspace(0, 1, K)) / decades(rng, -1, 0.3)) ** 2))


def low_rank_products(rng):
    rank = rng.integers(1, K)
    return 1.0 * rng.integers(-9, 10, (N, rank)) @ rng.integers(-9, 10, (rank, K))


def dummies_beside_large_means(rng):
    factors = (np.eye(6)[rng.integers(0, rng.integers(3, 7), N)] for _ in range(2))
    years = np.round(decades(rng, 1, 4, 3) + 3 * rng.standard_normal((N, 3)))
    return np.column_stack([np.ones(N), *factors, years])


def copies_of_similar_columns(rng):
    columns = rng.standard_normal((N, 1)) + decades(rng, -4, 0) * rng.standard_normal((N, K))
    return columns[:, rng.integers(0, K, K)]


FAMILIES = [
    graded_singular_values,
    powers,
    shifted_powers,
    overlapping_bumps,
    low_rank_products,
    dummies_beside_large_means,
    copies_of_similar_columns,
]


class Setting(NamedTuple):
    solver: str
    dtype: str
    form: str
    jitted: bool
    route: Route | None = None

    def run(self, seeds, count):
        with jax.enable_x64(self.dtype == "float64"), forced((self.route,)):
            solve = jax.jit(self._solve) if self.jitted else self._solve
            for family, (seed, i) in itertools.product(FAMILIES, draws(seeds, 3 * count)):
                rng = np.random.default_rng([seed, i, *f"{self[:3]}{family.__name__}".encode()])
                name, case = family.__name__.replace("_", " "), f"{self} seed={seed} draw={i}"
                yield Outcome(
                    f"{self.solver} at any rank", name, case, *self._try(solve, family, rng)
                )

    def _solve(self, X, B, y):
        """The coefficients, the norm of the residual that is reported, and the rank."""
        B = B.diagonal() if self.form == "weights" else B
        if self.solver == "lstsq":
            return bqr.lstsq(X, y, B)
        fit = bqr.gls(X, y, **{"weights" if self.form == "weights" else "precision": B})
        return fit.coef, jnp.sqrt(fit.scale * fit.df_resid), fit.rank

    def _try(self, solve, family, rng):
        X, has_units = family(rng), rng.random() < 0.5
        y = X @ (rng.standard_normal(K) / (abs(X).max(axis=0) + 1e-9))
        y += decades(rng, -6, 0) * rng.standard_normal(N)
        X = X * 2.0 ** rng.integers(-10, 10, K if has_units else 1)
        given = [M.astype(self.dtype) for M in (X, draw_matrix(rng, self.form == "weights"), y)]
        x, reported, rank = jax.device_get(solve(*map(jnp.asarray, given)))

        X, B, y = (M.astype(float) for M in given)
        kept = B.diagonal() > 0
        X, B, y, x = X[kept], B[kept][:, kept], y[kept], x.astype(float)
        upper = scipy.linalg.cholesky(B)
        A, b = upper @ X, upper @ y
        # What the terms of each vᴴBv add up to without signs, which scales its rounding errors.
        sizes, size_of_y = (np.sqrt((abs(V) * (abs(B) @ abs(V))).sum(axis=0)) for V in (X, y))
        U, s, _ = np.linalg.svd(A / np.where(sizes == 0, 1, sizes), full_matrices=False)
        cancellation = (sizes[sizes > 0] / np.linalg.norm(A, axis=0)[sizes > 0]).max()
        unit = np.finfo(self.dtype).eps * cancellation
        if not np.isfinite([*x, reported]).all():
            return FLAGGED, None if unit * cancellation < 1e-3 else ""

        # No fit may be worse than that of the directions that stand well clear of rounding errors.
        clear = s > 1e4 * unit
        along = U[:, clear].T @ b
        best = np.linalg.norm(b - U[:, clear] @ along)
        slack = 200 * unit * (sizes @ abs(x) + np.linalg.norm(along / s[clear]) + size_of_y)
        actual = np.linalg.norm(A @ x - b)
        # Where B cancels, the square of a norm is only so accurate.
        rounding = 20 * np.finfo(self.dtype).eps * abs(X @ x - y) @ abs(B) @ abs(X @ x - y) / actual
        excesses = {
            "residual": (actual - best) / slack,
            "reported": abs(actual - reported) / (slack + rounding),
        }
        if (s[~clear] < unit / 2).all():  # the rank is beyond doubt
            excesses["rank"] = 2 * abs(rank - clear.sum())
            if not has_units:
                left, values, right = np.linalg.svd(A, full_matrices=False)
                left, values, right = left[:, clear], values[clear], right[clear]
                shortest, condition = right.T @ (left.T @ b / values), values[0] / values[-1]
                error = unit * condition * (np.linalg.norm(shortest) + best / values[-1])
                # Pivoting favours early columns, which may be worse conditioned than the best.
                excesses["shortest"] = np.linalg.norm(x - shortest) / (1000 * error)
        return first_failure(**excesses), None


SETTINGS = [
    Setting(*parts)
    for parts in itertools.product(
        ("lstsq", "gls"), ("float32", "float64"), ("weights", "dense"), (True, False)
    )
]
SETTINGS += [
    Setting("lstsq", dtype, "weights", True, route)
    for dtype in ("float32", "float64")
    for route in ROUTES
    if route.screened
]
