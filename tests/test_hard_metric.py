"""The paper's own case, in float32: an ill-conditioned B that is known only as a matvec."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, assert_same_fit, lapack_fit, loss_of_orthogonality, normal
from jax.scipy.sparse.linalg import cg
from sweeps import columns, factorizations, metrics, ties
from sweeps.outcomes import RIGHT, distance

import jax_bqr as bqr

pytestmark = pytest.mark.usefixtures("single_precision")

N = 3000
T = metrics.grid(N)
POLYNOMIALS = (T * (1 - T) * (2 * T - 1) ** np.arange(6)).astype("f4")


def stiffness(v):
    return -jnp.diff(jnp.pad(v, 1), 2)


def differences(V):
    return jnp.diff(jnp.pad(V, ((1, 1), (0, 0))), axis=0)


def kriging(rng, nugget, side=32):
    lag = abs(metrics.grid(side) - metrics.grid(side).T) / 0.12
    sigma = np.kron(*2 * [(1 + lag) * np.exp(-lag)]) + nugget * np.eye(side**2)
    X = columns.trends(rng, side**2).astype("f4")
    y = X.sum(axis=1) + np.linalg.cholesky(sigma) @ normal(rng, side**2)
    return X, y.astype("f4"), sigma


def solve_with(sigma):
    L = np.linalg.cholesky(sigma).astype("f4")
    return lambda v: jax.scipy.linalg.cho_solve((L, True), v)


@pytest.mark.parametrize("method", ["shortcut", pytest.param("right", marks=pytest.mark.slow)])
def test_gradient_in_an_energy_norm(rng, method):
    """Cholesky QR has it to 0.2%."""
    target = normal(rng, (N, 6), "f4")

    def by_whitening(X):
        R = jnp.linalg.qr(differences(X), mode="r")
        return (X @ jnp.linalg.inv(R) * jnp.sign(R.diagonal()) * target).sum()

    with jax.enable_x64():
        expected = np.asarray(jax.jit(jax.grad(by_whitening))(POLYNOMIALS.astype(float)))
    slope = jax.jit(jax.grad(lambda X: (bqr.qr(X, stiffness, method=method).Q * target).sum()))
    assert distance(slope(POLYNOMIALS), expected) < 1e-3


def test_kriging_keeps_its_rank_as_the_nugget_moves(rng):
    for nugget in 1e-2, 3e-4, 3e-5:
        X, y, sigma = kriging(rng, nugget)
        fit = bqr.gls(X, y, precision=solve_with(sigma))
        assert fit.rank == 6
        assert_same_fit(fit, *lapack_fit(X, y, sigma))


@pytest.mark.slow
def test_dependent_columns_are_still_found(rng):
    y = (POLYNOMIALS.sum(axis=1) + np.sin(9 * np.pi * T[:, 0])).astype("f4")
    expected = POLYNOMIALS @ np.linalg.lstsq(differences(POLYNOMIALS), differences(y[:, None]))[0]
    for multiples in np.eye(6)[2], np.zeros(6), *normal(rng, (6, 6)):
        X = np.insert(POLYNOMIALS, rng.integers(7), POLYNOMIALS @ multiples.astype("f4"), axis=1)
        found = bqr.lstsq(X, y, stiffness)
        assert found.rank == 6
        assert_close(X @ found.x, expected[:, 0], 1e-2)
    assert bqr.lstsq(POLYNOMIALS, y, stiffness, rcond=1e-3).rank == 6


@pytest.mark.slow
def test_an_intercept_whose_products_have_the_same_error_in_every_row(rng):
    X = np.vander(np.linspace(-1, 1, N), 5, increasing=True).astype("f4")
    for rho in np.float32([0.999, 1 - 2**-10, 0.9995]):
        B = scipy.sparse.diags_array([-rho, 1 + rho * rho, -rho], offsets=[-1, 0, 1], shape=(N, N))
        Q, R = bqr.qr(X, B)
        assert loss_of_orthogonality(Q, B.astype(float)) < 2e-3 and bqr.diagnose(X, B, Q, R).ok
        copies = np.c_[2 * X[:, 0], X[:, 1], X[:, 3]]
        found = bqr.screen(X[:, :3], normal(rng, N, "f4"), copies, precision=B)
        assert np.isnan(found.coef).tolist() == [True, True, False]


@pytest.mark.slow
def test_a_trend_under_a_penalty_whose_condition_is_past_the_precision(rng):
    D = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(N - 2, N))
    B = scipy.sparse.eye_array(N) + 2**20 * D.T @ D
    X = np.c_[T**0, T, normal(rng, N)].astype("f4")
    y = (X @ [5, -3, 1]).astype("f4") + np.sin(20 * T[:, 0], dtype="f4")
    fit, gram = bqr.gls(X, y, precision=B), X.T @ (B @ X.astype(float))
    assert fit.rank == 3
    assert_close(fit.coef, np.linalg.solve(gram, X.T @ (B @ y.astype(float))), 1e-2)


def inexact_solve(sigma, nugget, tol=0.2):
    return lambda v: cg(lambda u: sigma.astype("f4") @ u + nugget * u, v, tol=tol)[0]


@pytest.mark.slow
def test_a_fit_by_a_loose_solve_is_nan_or_about_as_accurate_as_the_solve(rng):
    X, y, sigma = kriging(rng, 1e-9, 16)
    P = np.linalg.inv(sigma + 0.02 * np.eye(len(y)))
    inverse = np.linalg.inv(X.T @ P @ X)
    coef = inverse @ (X.T @ P @ y)
    stderr = np.sqrt(inverse.diagonal() * ((y - X @ coef) @ P @ (y - X @ coef)) / (len(y) - 6))
    fit = jax.jit(lambda tol: bqr.gls(X, y, precision=inexact_solve(sigma, 0.02, tol)))
    assert np.isfinite(fit(1e-3).coef).all()
    for tol in 1e-3, 1e-2, 3e-2, 0.1:
        found = fit(tol)
        if not np.isnan(found.coef).all():
            assert abs(found.stderr / stderr - 1).max() < tol
            assert (abs(found.coef - coef) / stderr).max() < 10 * tol


@pytest.mark.slow
def test_what_is_nan_has_a_nan_gradient(rng):
    """Conjugate gradients stop at once on NaN, and return zero."""
    X, y, sigma = kriging(rng, 1e-9, 16)

    def losses(X, nugget):
        B = inexact_solve(sigma, nugget)
        fit = bqr.gls(X, y, precision=B, precision_logdet=jnp.log(nugget))
        return jnp.stack([fit.reml_loglik, fit.coef[1], bqr.qr(X, B).R[0, 0], bqr.svd(X, B).s[0]])

    for i in range(4):
        value, slopes = jax.value_and_grad(lambda *a, i=i: losses(*a)[i], (0, 1))(X, 0.02)
        assert np.isnan(value) and np.isnan(slopes[0]).any() and np.isnan(slopes[1])
    summary = bqr.gls(X, y, precision=inexact_solve(sigma, 0.02)).summary()
    assert "precision" in summary and "tolerance" in summary and "kept row" not in summary
    assert "precision is indefinite" in bqr.gls(X, y, precision=lambda v: -v).summary()


@pytest.mark.slow
@pytest.mark.parametrize("as_block", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_fit_takes_few_products(rng, as_block):
    """With one Gram pass and with two, and whether or not B cancels."""
    smooth, y, sigma = kriging(rng, 3e-4)
    solve, seen = solve_with(sigma), []

    def record(V):
        seen.append(V.size // len(y))
        return np.zeros_like(V)

    def precision(V):
        return solve(V) + jax.pure_callback(record, jax.typeof(V), V, vmap_method="expand_dims")

    B = bqr.BlockMatvec(precision) if as_block else precision
    fit = jax.jit(lambda X: bqr.gls(X, y, precision=B))
    for X in normal(rng, smooth.shape, "f4"), smooth:
        seen.clear()
        assert jax.block_until_ready(fit(X)).rank == 6
        assert 7 <= sum(seen) <= 2 * (6 + 2), seen


@pytest.mark.slow
def test_the_gradient_of_svd_beside_a_large_rough_column():
    with mock.patch.object(columns, "LONG", [columns.smooth_beside_rough]):
        assert next(factorizations.Setting("svd", "float32", "stiffness").run(211, 1)).ours == RIGHT


@pytest.mark.slow
def test_the_gradient_of_a_complex_vector_that_its_probe_nearly_misses():
    with mock.patch.object(ties, "FAMILIES", [ties.a_cluster]):
        assert {o.ours for o in ties.Setting("svd", "complex64", "weights").run(211, 1)} == {RIGHT}


def test_the_fallback_keeps_a_small_residual_where_products_with_B_have_few_digits():
    """A fresh product for BW would make it 2e-3, where Cholesky QR has 2e-5."""
    setting = factorizations.Setting("polar", "complex64", "dense")
    rng = np.random.default_rng([311, 1, *f"{setting}smooth_modes".encode()])
    problem = setting._draw(columns.smooth_modes, rng)
    Q, R = (np.asarray(M, complex) for M in bqr.qr(problem.X, problem.metric.B))
    with jax.enable_x64():
        whiten = problem.astype(complex).whiten
        errors, sizes = (np.linalg.norm(whiten(M), axis=0) for M in (problem.X - Q @ R, problem.X))
    assert (errors < 5e-4 * sizes).all()


@pytest.mark.slow
def test_the_gradient_of_extend_for_columns_that_lie_mostly_in_the_basis():
    """With a solve for B, the products with X and with V cancel, and leave the solve's errors."""
    found = factorizations.Setting("extend", "float32", "kriging").run([411, 412], 1)
    assert {outcome.ours for outcome in found} == {RIGHT}
