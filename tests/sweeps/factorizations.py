"""`qr`, `svd`, `polar`, `extend`, `GrowingQR`, `lstsq` and `gls`, with their gradients.

The reference whitens, in float64. The peer is Cholesky QR with our matvec, in our precision.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jax_bqr as bqr
from sweeps import columns, metrics
from sweeps.columns import K
from sweeps.outcomes import FLAGGED, RIGHT, Outcome, distance, draws, first_failure, held_to_peer
from sweeps.pencils import decades

# Beyond this loss of orthogonality a Q means nothing, however ill-conditioned B is.
WORST_LOSS = 0.02
# So many long members take the routes of a large batch.
MEMBERS = 8
# The peer takes Bv as B(cv)/c for each c, which changes only its rounding errors. Its worst run
# counts: one run can be ten times better than the next by luck, and the peer would fail itself.
ROUNDINGS = 1, 3, 7


class Problem(NamedTuple):
    """B is the metric between two factors `scales`, which are ones, and carry B's derivative."""

    X: np.ndarray
    scales: np.ndarray
    metric: tuple
    y: np.ndarray
    used: np.ndarray  # False for a dependent last column, which the reference and the peer replace
    rounding: np.ndarray = np.float32(1)

    def multiply(self, v):
        return self.scales * self.metric.multiply(self.scales * v)

    def whiten(self, V):
        return self.metric.whiten(self.scales[:, None] * V)

    def astype(self, dtype):
        real = np.finfo(dtype).dtype
        scales, metric = jax.tree.map(lambda x: x.astype(real), (self.scales, self.metric))
        return Problem(self.X.astype(dtype), scales, metric, self.y.astype(dtype), *self[4:])

    def independent(self):
        rough = np.cos(np.arange(len(self.X)) ** 2.0)[:, None].astype(self.X.dtype)
        return jnp.where(self.used, self.X, rough)


def by_whitening(problem):
    """Q, R, and a function that gives the inner products of two blocks."""
    X = problem.independent()
    R = jnp.linalg.qr(problem.whiten(X), mode="r")
    R *= jnp.sign(R.diagonal().real)[:, None]
    return divide(X, R), R, lambda U, V: problem.whiten(U).conj().T @ problem.whiten(V)


def by_cholesky_qr(problem, X=None):
    def inner(U, V):
        c = problem.rounding
        return U.conj().T @ jax.vmap(problem.multiply, 1, 1)(c * V) / c

    X = problem.independent() if X is None else X
    R = jnp.linalg.cholesky(inner(X, X), upper=True)
    return divide(X, R), R, inner


def by_two_blocks(problem):
    """The peer of `extend`, which likewise knows the first two columns only by their rounded Q."""
    X = problem.independent()
    V, first, inner = by_cholesky_qr(problem, X[:, :2])
    C = inner(V, X[:, 2:])
    Q, R, _ = by_cholesky_qr(problem, X[:, 2:] - V @ C)
    return jnp.c_[V, Q], jnp.block([[first, C], [jnp.zeros_like(C.T), R]]), inner


def divide(X, R):
    return jax.lax.linalg.triangular_solve(R, X)


class Setting(NamedTuple):
    solver: str
    dtype: str
    form: str
    jitted: bool = True
    method: str = "auto"
    batched: bool = False

    @property
    def is_fit(self):
        return self.solver in ("gls", "lstsq")

    @property
    def is_long(self):
        return self.form in metrics.HARD

    @property
    def wide(self):
        return np.result_type(self.dtype, float)

    def run(self, seeds, count):
        ours = self._with_gradient(self._solve) if self.jitted else self._solve
        ours = jax.vmap(ours, (AXES, None)) if self.batched else ours
        programs = jax.jit(ours) if self.jitted else ours, *self._references()
        is_long = self.is_long
        families = columns.LONG if is_long else columns.SHORT
        for family, (seed, i) in itertools.product(
            families, draws(seeds, count if is_long else 3 * count)
        ):
            rng = np.random.default_rng([seed, i, *f"{self}{family.__name__}".encode()])
            verdicts = self._try(programs, self._draw(family, rng), rng)
            name, case = family.__name__.replace("_", " "), f"{self} seed={seed} draw={i}"
            yield Outcome(self.solver + " with a hard B" * is_long, name, case, *verdicts)

    def _references(self):
        # Settings that differ only in how our solver is called share these programs.
        return _references(Setting(self.solver if self.solver in OWN else "qr", *self[1:3]))

    def _draw(self, family, rng):
        n, metric = metrics.rows(self.form), metrics.draw(self.form, rng)
        X = family(rng, n) * decades(rng, -rng.choice([0, 6]), 0, K) * decades(rng, -3, 3)
        noise = rng.standard_normal(n)
        if self.is_long:  # of every roughness, so that the fit may be close
            noise = [noise, noise.cumsum() / n**0.5][rng.integers(2)] * decades(rng, -3, 0)
        if self.wide.kind == "c":
            X = X * np.exp(1j * (rng.uniform(0, 6, K) + rng.uniform(0, 6) * metrics.grid(n)))
        y = X @ (rng.standard_normal(K) / (abs(X).max(axis=0) + 1e-30)) + noise
        used = (np.arange(K) < K - 1) | (family is not columns.a_dependent_last_column)
        return Problem(X, np.ones(n), metric, y, used).astype(self.dtype)

    def _solve(self, problem, weights=None):
        """Q and R with X = QR. Or a fit's coefficients, and its standard errors or residual."""
        X, y, B = problem.X, problem.y, problem.multiply
        if self.form in ("weights", "dense"):
            B = problem.scales[:, None] * problem.metric.B * problem.scales
            B = B.diagonal() if self.form == "weights" else B
        if self.solver == "gls":
            fit = bqr.gls(X, y, **{"weights" if self.form == "weights" else "precision": B})
            return fit.coef, fit.stderr, fit.rank
        if self.solver == "lstsq":
            return tuple(bqr.lstsq(X, y, B))
        if self.solver == "svd":
            U, s, Vh = bqr.svd(X, B)
            return U, s[:, None] * Vh, K
        if self.solver == "polar":
            return *bqr.polar(X, B), K
        if self.solver == "extend":
            V, first = bqr.qr(X[:, :2], B)
            Q, R, C = bqr.extend(V, X[:, 2:], B)
            return jnp.c_[V, Q], jnp.block([[first, C], [jnp.zeros_like(C.T), R]]), K
        if self.solver == "GrowingQR":
            state = bqr.GrowingQR.from_matrix(X[:, :2], B, capacity=K).append(X[:, 2:])[0]
            return state.Q, state.R, K
        return *bqr.qr(X, B, method=self.method), K

    def _from_qr(self, qr, problem):
        """The results of `_solve`, and then Q and R."""
        Q, R, inner = qr(problem)
        if self.solver == "svd":
            U, s, Vh = jnp.linalg.svd(R)
            return Q @ U, s[:, None] * Vh, (Q, R)
        if self.solver == "polar":
            U, _, Vh = jnp.linalg.svd(R, full_matrices=False)
            return Q @ U @ Vh, (U @ Vh).conj().T @ R, (Q, R)
        if not self.is_fit:
            return Q, R, (Q, R)
        Z, y = divide(jnp.diag(problem.used).astype(R.dtype), R) * problem.used, problem.y[:, None]
        x = Z @ inner(Q, y)
        norm = jnp.sqrt(inner(*2 * [y - problem.X @ x]).real[0, 0])
        if self.solver == "lstsq":
            return x[:, 0], norm, (Q, R)
        rows = (problem.metric.magnitudes(jnp.ones_like(y.real)) > 0).sum()
        lengths = jnp.sqrt((Z * Z.conj()).real.sum(axis=1) + ~problem.used)
        return x[:, 0], norm / (rows - problem.used.sum()) ** 0.5 * lengths, (Q, R)

    def _with_gradient(self, solve):
        """Of a loss that does not depend on the phases of singular vectors."""

        def loss(X, scales, problem, weights):
            found = solve(problem._replace(X=X, scales=scales))
            terms = found[:2] if self.is_fit else (part * part.conj() for part in found[:2])
            return sum((w * term).real.sum() for w, term in zip(weights, terms, strict=True)), found

        def both(problem, weights):
            slopes, found = jax.grad(loss, (0, 1), has_aux=True)(*problem[:2], problem, weights)
            return *found, slopes

        return both

    def _weights(self, rng, exact, problem):
        """They give every entry a like share of the loss."""
        first, second, (_, R) = exact[:3]
        norms = np.linalg.norm(R, axis=0)
        if self.is_fit:
            sizes = np.linalg.norm(first * norms) / norms, second
        else:
            rows = problem.metric.magnitudes(np.ones((len(first), 1))) > 0
            sizes = (rows * abs(first) ** 2).sum(axis=0) / (rows + 1e-30), norms**2 + 0 * abs(R)
        weights = [(1 + rng.standard_normal(np.shape(size))) / size for size in sizes]
        if not self.is_fit:  # a dependent column must show in the gradient, but hardly move it
            weights = [np.where(problem.used, w, 1e-15 * w * (w is weights[0])) for w in weights]
        return [np.nan_to_num(w, posinf=0, neginf=0) for w in weights]

    def _call(self, program, problem, weights):
        weights = [np.asarray(w).astype(np.finfo(self.dtype).dtype) for w in weights]
        with jax.enable_x64(self.dtype == self.wide):
            return jax.device_get(program(*jax.device_put((problem, weights))))

    def _try(self, programs, problem, rng):
        ours, by_peer, by_reference = programs
        n, wide = len(problem.X), problem.astype(self.wide)
        shapes = [(K,), (K,) * (self.solver == "gls")] if self.is_fit else [(n, K), (K, K)]
        with jax.enable_x64(), np.errstate(all="ignore"):
            exact = jax.device_get(by_reference(wide, [np.zeros(shape) for shape in shapes]))
            weights = self._weights(rng, exact, wide)
            exact = jax.device_get(by_reference(wide, weights))
            runs = (problem._replace(rounding=np.float32(c)) for c in ROUNDINGS)
            peers = [self._call(by_peer, run, weights) for run in runs]
            if self.batched:  # beside members that need other steps, and one that fails
                others = rng.standard_normal((MEMBERS - 1, n, K)).astype(self.dtype)
                others[0], others[1, :, 1] = np.nan, 0
                problem = problem._replace(X=np.concatenate([others, problem.X[None]]))
            found = self._call(ours, problem, weights)
            found = jax.tree.map(lambda x: x[-1], found) if self.batched else found
            return Judge(self, wide, exact).verdicts(found, peers)


AXES = Problem(0, None, None, None, None, None)
OWN = "svd", "polar", "extend", "gls", "lstsq"


@functools.cache
def _references(setting):
    peer = by_two_blocks if setting.solver == "extend" else by_cholesky_qr
    solvers = (functools.partial(setting._from_qr, qr) for qr in (peer, by_whitening))
    return [jax.jit(setting._with_gradient(solve)) for solve in solvers]


def worst_of(runs):
    return {name: np.max([run.get(name, np.nan) for run in runs]) for name in runs[-1]}


class Judge:
    def __init__(self, setting, problem, exact):
        self.setting, self.problem, self.exact = setting, problem, exact
        self.eps, used = float(np.finfo(setting.dtype).eps), problem.used
        Q, R = exact[2][0][:, used], exact[2][1][used][:, used]
        self.norms = np.linalg.norm(exact[2][1], axis=0)
        is_regular = np.isfinite(Q).all()
        self.condition = np.linalg.cond(R / self.norms[used]) if is_regular else np.inf
        self.cancellation = self._cancellation(Q) if self.condition < 1e15 else np.nan
        if setting.solver == "svd" and is_regular:
            s = np.linalg.svdvals(R)
            self.condition = s[0] / abs(np.diff(np.r_[s, 0])).min()
        if setting.solver == "polar" and is_regular:
            self.condition = np.linalg.cond(R)
        self.error = self.eps * self.condition * self.cancellation

    def _cancellation(self, Q):
        """The factor by which xᴴBx cancels on the span of Q."""
        return np.linalg.norm(abs(Q).T @ self.problem.metric.magnitudes(abs(Q)), 2)

    def verdicts(self, found, peers):
        """Ours, and the peer's if it is right, or None if only the bounds say that we must be."""
        setting, is_whole = self.setting, self.problem.used.all()
        peer_errors = worst_of([self._errors(peer, self.problem.independent()) for peer in peers])
        is_solved = max(np.nan_to_num(list(peer_errors.values()), nan=1)) < WORST_LOSS / 4
        peer_verdict = (RIGHT if is_solved else FLAGGED) if is_whole else ""
        if not all(np.isfinite(part).all() for part in jax.tree.leaves(found)) or (
            setting.is_fit and is_whole and found[2] < K and not is_solved
        ):
            needs_more = setting.is_fit or setting.method == "shortcut"
            error = self.error if needs_more else self.eps * np.nan_to_num(self.cancellation)
            if setting.method == "shortcut" and not is_whole:
                return FLAGGED, ""
            return FLAGGED, RIGHT if is_solved else None if error < 1e-3 else peer_verdict
        if setting.is_fit and found[2] != self.problem.used.sum():
            is_clear = is_solved or found[2] == K
            return f"rank {found[2]}" if is_clear else FLAGGED, peer_verdict
        if setting.is_fit and not self.condition < 1e15:
            return "full rank claimed for dependent columns", peer_verdict

        errors, bounds = self._errors(found, self.problem.X), self._bounds(found)
        has_slope = setting.jitted and (is_whole or setting.solver in ("qr", "extend"))
        # Singular values that rounding the largest could merge are a tie, which has a convention.
        has_slope &= setting.solver not in ("svd", "polar") or self.condition * self.eps < 0.1
        if has_slope and (is_solved or self.error < 2e-4):
            errors |= self._slope_errors(found[3])
        if is_solved:
            bounds |= held_to_peer(bounds, peer_errors, 3 * self.eps**0.5)
        # JAX differentiates the reflections of a GrowingQR, and B magnifies their rounding errors.
        if is_solved and has_slope and (setting.solver, setting.is_long) != ("GrowingQR", True):
            peer_errors = worst_of([self._slope_errors(peer[3]) for peer in peers])
            bounds |= held_to_peer(bounds, peer_errors, 20 * self.eps**0.5)
        excesses = {name: error / bounds[name] for name, error in errors.items()}
        if has_slope and not is_whole and found[3][0][:, -1].any():
            excesses["dependent_column"] = np.inf
        return first_failure(**excesses), peer_verdict

    def _errors(self, found, X):
        first, second = (np.asarray(part, self.setting.wide) for part in found[:2])
        whiten, is_whole = self.problem.whiten, self.problem.used.all()
        if self.setting.is_fit:
            # In tenths of a standard error, beyond what rounding the coefficients does.
            x, X = self.exact[0], self.problem.X
            residual = np.linalg.norm(whiten((self.problem.y - X @ x)[:, None]))
            rounding = 4 * self.eps * self.norms @ (abs(x) + abs(first))
            change = np.linalg.norm(whiten(X @ (first - x)[:, None]))
            errors = {"fit": max(change - rounding, 0) / (10 * residual / len(X) ** 0.5)}
            if is_whole or self.setting.solver == "lstsq":
                errors["spread"] = abs(second / self.exact[1] - 1).max()
            return errors
        if not np.isfinite(first).all():
            return {"orthogonality": np.nan}
        WQ = np.asarray(whiten(first))
        errors, sizes = (np.linalg.norm(whiten(M), axis=0) for M in (X - first @ second, X))
        sizes = sizes.max() if self.setting.solver == "svd" else sizes  # accurate in the norm
        return {
            "orthogonality": np.linalg.norm(WQ.conj().T @ WQ - np.eye(K), 2),
            "residual": (errors / (sizes + 1e-290)).max(),
        }

    def _slope_errors(self, slopes):
        """In X, with columns in like units, and in B, whose terms may cancel."""
        (X_bar, B_bar), units = self.exact[3], self.norms * self.problem.used
        terms = np.linalg.norm(abs(X_bar * self.problem.X).sum(axis=1))
        return {
            "gradient": distance(slopes[0] * units, X_bar * units),
            "gradient_in_B": np.linalg.norm(slopes[1] - B_bar) / terms,
        }

    def _bounds(self, found):
        slopes = dict.fromkeys(["gradient", "gradient_in_B"], 1e-3 + 100 * self.error)
        if self.setting.is_fit:
            return slopes | {"fit": 0.005 + 5 * self.error, "spread": 1e-3 + 20 * self.error}
        contract = 20 * K * self.eps * self._cancellation(found[0].astype(self.setting.wide))
        # A named method returns what its algorithm computes.
        worst = WORST_LOSS if self.setting.method in ("auto", "shortcut") else np.inf
        return slopes | {"orthogonality": min(contract, worst), "residual": contract}


FACTORING = "qr", "svd", "extend", "GrowingQR"
SETTINGS = [
    *(Setting("polar", "float32", form) for form in ("weights", "dense", "stiffness", "kriging")),
    Setting("polar", "complex64", "dense"),
    Setting("polar", "float64", "matvec", False),
    *(
        Setting(*parts)
        for parts in itertools.product(
            (*FACTORING, "gls"),
            ("float32", "float64"),
            ("weights", "dense", "matvec"),
            (True, False),
        )
    ),
    *(Setting(s, "float32", f) for s in (*FACTORING, "gls", "lstsq") for f in metrics.HARD),
    *(Setting(s, "float32", f, False) for s in ("qr", "gls") for f in ("penalty", "kriging")),
    *(Setting(s, "float64", f) for s in ("qr", "gls") for f in ("assembled", "kriging")),
    *(
        Setting(solver, "complex64", form)
        for solver in ("qr", "svd", "extend", "gls")
        for form in ("dense", "stiffness")
    ),
    *(
        Setting("qr", "float32", form, method=method)
        for form in ("weights", "stiffness", "kriging")
        for method in ("shortcut", "right", "left", "blocked")
    ),
    *(
        Setting(solver, "float32", form, method=method, batched=True)
        for solver, method in [("qr", "auto"), ("qr", "shortcut"), ("gls", "auto")]
        for form in ("stiffness", "penalty")
    ),
]
