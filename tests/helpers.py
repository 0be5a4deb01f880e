"""Test matrices, and references that share no code with the package."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_bqr as bqr
from jax_bqr._backend.route import Limits

ROOT = Path(__file__).parent.parent
METHODS = ["auto", "right", "left", "blocked"]
# Forced, these give a small problem the tiles, stages, loops and chunks of a large one.
AS_IF_LARGE = Limits(
    reduction=20,
    dot=14,
    block_product=4,
    staged_rows=1,
    matvec_entries=0,
    unsplit_reduction=4,
    unrolled_columns=0,
    constant_entries=0,
    gathered_entries=4000,
    cached_bytes=8000,
    inline_work=4000,
    unthreaded_columns=2,
    unthreaded_entries=140,
)


def public_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data file {name} is not beside the checkout")
    return path


def normal(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def with_singular_values(rng, n, values, dtype=float):
    wide = np.result_type(dtype, float)
    k = len(values)
    left, right = (np.linalg.qr(normal(rng, (rows, k), wide))[0] for rows in (n, k))
    return (left * values @ right).astype(dtype)


def conditioned(rng, n, k, cond, dtype=float):
    return with_singular_values(rng, n, np.geomspace(1, 1 / cond, k), dtype)


def with_eigenvalues(rng, values, dtype=float):
    V = np.linalg.qr(normal(rng, (len(values),) * 2, np.result_type(dtype, float)))[0]
    A = V * values @ V.conj().T
    return ((A + A.conj().T) / 2).astype(dtype)


def definite(rng, n, cond=10, dtype=float):
    return with_eigenvalues(rng, np.geomspace(1, 1 / cond, n), dtype)


def loss_of_orthogonality(Q, B):
    Q = np.asarray(Q, complex)
    return np.linalg.norm(Q.conj().T @ B @ Q - np.eye(Q.shape[1]), 2)


def column_residual(X, B, Q, R):
    """The largest relative residual of a column, in the B norm."""
    X, Q, R = (np.asarray(M, complex) for M in (X, Q, R))
    largest = np.abs(X).max(axis=0)
    largest[largest == 0] = 1
    X, R = X / largest, R / largest
    error, size = (np.abs((M.conj() * (B @ M)).sum(axis=0)) ** 0.5 for M in (X - Q @ R, X))
    return (error / np.where(size == 0, 1, size)).max()


def assert_contract(X, B, Q, R, multiple=20):
    """The errors are at most `multiple` times k·u·‖|Q|ᴴ|B||Q|‖, and R has its promised form."""
    Q, R = np.asarray(Q), np.asarray(R)
    m = min(X.shape)
    assert Q.shape == (len(X), m) and R.shape == (m, X.shape[1])
    assert np.isfinite(Q).all() and np.isfinite(R).all()
    assert not np.tril(R, -1).any()
    assert not R.diagonal().imag.any() and (R.diagonal().real >= 0).all()
    magnitude = np.abs(Q).astype(float)
    size = np.linalg.norm(magnitude.T @ np.abs(B) @ magnitude, 2)
    bound = multiple * m * np.finfo(Q.dtype).eps / 2 * size
    assert loss_of_orthogonality(Q, B) <= bound
    assert column_residual(X, B, Q, R) <= bound


def whitened_qr(X, B):
    """Cholesky whitening, then LAPACK's QR. Differentiable by JAX's own rules."""
    upper = jnp.linalg.cholesky(B).conj().T
    Q, R = jnp.linalg.qr(upper @ X)
    phases = R.diagonal() / jnp.abs(R.diagonal())
    return jax.scipy.linalg.solve_triangular(upper, Q * phases), phases.conj()[:, None] * R


def scalar_loss(*outputs):
    """A real function that depends on every entry, in a way that no symmetry cancels."""
    total = 0.0
    for output in outputs:
        pattern = np.cos(1.0 + np.arange(output.size)).reshape(output.shape)
        pattern = pattern.astype(output.real.dtype)
        total += (pattern * jnp.sin(output.real + 2 * output.imag)).sum()
    return total


def assert_close(found, expected, tol=1e-11):
    """Each leaf agrees to `tol` times the expected leaf's largest entry. NaN never agrees."""
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.shape(ours) == np.shape(theirs)
        atol = tol * np.abs(theirs).max(initial=0)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=atol, equal_nan=False)


def equations(jaxpr):
    """Every equation of a jaxpr, nested ones included."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for nested in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations(nested)


def run_python(*arguments, **environment):
    """The output of a fresh interpreter, which must succeed."""
    result = subprocess.run(
        [sys.executable, *arguments],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=1500,  # against a hang; slow hosts need most of ten minutes
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def compilations(call):
    """How often XLA compiles during `call`."""
    events = []

    def record(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        jax.block_until_ready(call())
    finally:
        jax.monitoring.unregister_event_duration_listener(record)
    return sum(event.endswith("backend_compile_duration") for event in events)


class ReferenceFit:
    """One fit by R's nlme::gls. Parameters are a correlation and a ratio of deviations."""

    def __init__(self, record):
        data, self.results, config = record["data"], record["results"], record["config"]
        self.names = list(self.results["coefficients"])
        self.y, self.groups = np.array(data["y"]), np.array(data["subject"])
        self.X = np.column_stack([data.get(name, np.ones(len(self.y))) for name in self.names])
        self.same = self.groups[:, None] == self.groups
        self.times = np.array(data.get("time", np.tril(self.same, -1).sum(axis=1)))
        self.second = np.array(data.get("group", ["A"] * len(self.y))) == "B"
        self.kind, self.restricted = config["correlation"], config["method"] == "REML"
        self.free = np.array([self.kind != "none", config["variance"] != "none"])
        rho = next(iter((self.results.get("correlation_params") or {"": 0.0}).values()))
        ratio = next(iter((self.results.get("variance_params") or {"": 1.0}).values()))
        self.parameters = np.array([rho, ratio], float)

    def structured(self, rho, ratio):
        variances = jnp.where(self.second, ratio**2, 1)
        if self.kind == "AR1":
            return bqr.AR1(rho, times=self.times, groups=self.groups, variances=variances)
        return bqr.CompoundSymmetry(rho, groups=self.groups, variances=variances)

    def dense(self, rho, ratio):
        lags = (
            abs(self.times[:, None] - self.times) if self.kind == "AR1" else 1 - np.eye(len(self.y))
        )
        deviations = np.where(self.second, ratio, 1)
        return rho**lags * self.same * np.outer(deviations, deviations)

    def likelihood(self, fit):
        return fit.reml_loglik if self.restricted else fit.loglik


def chain(n):
    """The stiffness matrix of n masses on unit springs, held at both ends."""
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def lapack_fit(X, y, sigma=None):
    """Coefficients and standard errors in double precision."""
    data = np.column_stack([X, y]).astype(float)
    if sigma is not None:
        data = np.linalg.solve(np.linalg.cholesky(sigma), data)
    R = np.linalg.qr(data, mode="r")
    inverse, deviation = np.linalg.inv(R[:-1, :-1]), abs(R[-1, -1]) / (len(y) - len(R) + 1) ** 0.5
    return inverse @ R[:-1, -1], deviation * np.linalg.norm(inverse, axis=1)


def assert_same_fit(fit, coef, stderr):
    """To what float32 can hold of a coefficient, or else a small part of its standard error."""
    np.testing.assert_allclose(fit.stderr, stderr, rtol=1e-3, equal_nan=False)
    assert (abs(np.asarray(fit.coef) - coef) <= stderr / 50 + 3e-7 * abs(coef)).all(), fit.coef


def dense_reml(sigma, X, y):
    L = np.linalg.cholesky(sigma)
    pivots = abs(np.linalg.qr(np.linalg.solve(L, np.c_[X, y]), mode="r").diagonal())
    df = len(y) - X.shape[1]
    return -df * np.log(pivots[-1]) - np.log(pivots[:-1]).sum() - np.log(L.diagonal()).sum()
