"""Changes to a float32 problem that must not change its answer."""

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close, assert_same_fit, chain, lapack_fit, normal
from hypothesis import given
from hypothesis import strategies as st

import jax_bqr as bqr

N, K = 72, 4
seeded = given(st.integers(0, 2**32 - 1).map(np.random.default_rng))


@pytest.fixture(autouse=True, scope="module")
def in_float32():
    with jax.enable_x64(False):
        yield


def single(*arrays):
    return [array.astype(np.float32) for array in arrays]


def regression(rng, n=N):
    X = np.column_stack([np.ones(n), 3 + normal(rng, (n, K - 1))])
    return single(X, X @ normal(rng, K) + normal(rng, n), rng.uniform(0.1, 1, n))


@seeded
def test_qr_in_other_units_and_another_row_order(rng):
    (X, _, _), B = regression(rng), chain(N) + np.eye(N)
    rows, columns = 10 ** rng.uniform(-4, 4, (N, 1)), 10 ** rng.uniform(-8, 8, K)
    order = rng.permutation(N)
    expected = np.linalg.cholesky(X.T @ B @ X, upper=True)
    changed = (X * rows * columns)[order], (B / rows / rows.T)[order][:, order]
    Q, R = bqr.qr(*single(*changed))
    assert_close(
        (Q / rows[order], R / columns), (X[order] @ np.linalg.inv(expected), expected), 2e-5
    )


@seeded
def test_fit_in_other_units_and_another_row_order(rng):
    X, y, weights = regression(rng)
    coef, stderr = lapack_fit(X, y, np.diag(1 / weights))
    rows, columns = 10 ** rng.uniform(-4, 4, N), 10 ** rng.uniform(-8, 8, K)
    order = rng.permutation(N)
    X, y, weights = single(X * rows[:, None] * columns, y * rows, weights / rows**2)
    fit = bqr.gls(X[order], y[order], weights=weights[order])
    assert_same_fit(fit, coef / columns, stderr / columns)


@seeded
def test_correlated_fit_in_another_row_order(rng):
    (X, y, _), rho = regression(rng), rng.uniform(-0.9, 0.9)
    times, groups, order = np.arange(N) % 12, np.arange(N) // 12, rng.permutation(N)
    sigma = rho ** abs(times[:, None] - times) * (groups[:, None] == groups)
    model = bqr.AR1(rho, times=times[order], groups=groups[order])
    assert_same_fit(bqr.gls(X[order], y[order], covariance=model), *lapack_fit(X, y, sigma))


@pytest.mark.slow
@pytest.mark.parametrize("own_weights", [False, True])
@seeded
def test_batch_with_shifted_responses(own_weights, rng):
    X, y, weights = regression(rng)
    (Y,) = single(y + np.geomspace(1, 1e5, 500)[:, None])
    fits = bqr.gls(X, Y, weights=np.tile(weights, (500, 1)) if own_weights else weights)
    for i in rng.integers(0, 500, 5):
        fit = jax.tree.map(lambda field, i=i: np.asarray(field)[i], fits)
        assert_same_fit(fit, *lapack_fit(X, Y[i], np.diag(1 / weights)))


@seeded
def test_eigenvalues_in_other_units(rng):
    A, B = chain(N) + 0.01 * np.eye(N), np.eye(N) - chain(N) / 6
    units = np.outer(*[10 ** rng.uniform(-4, 4, N)] * 2)
    out = bqr.lobpcg(*single(A * units, normal(rng, (N, 3)), B * units))
    errors = abs(out.eigenvalues - scipy.linalg.eigvalsh(A, B)[:3])
    assert out.converged
    assert (errors <= out.error_estimates).all() and (errors < 2e-4 * out.eigenvalues).all()


@pytest.mark.slow
@pytest.mark.parametrize("copies", [100, 15_001])
def test_fit_of_repeated_rows(rng, copies):
    X, y, _ = regression(rng)
    y += 2000
    coef, stderr = lapack_fit(X, y)
    fit = bqr.gls(np.tile(X, (copies, 1)), np.tile(y, copies))
    assert_same_fit(fit, coef, stderr * np.sqrt((N - K) / (copies * N - K)))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "right", "left", "blocked"])
def test_errors_do_not_grow_with_the_rows(method):
    n = 1_500_007
    X, weights = single(np.vander(np.linspace(0, 1, n), 3)[:, ::-1], np.full(n, 1 / n))
    factors = bqr.qr(X, weights, method=method)
    Q, R = (np.asarray(factor, float) for factor in factors)
    loss = np.linalg.norm(Q.T * weights @ Q - np.eye(3), 2)
    assert loss < 3e-6
    assert (np.linalg.norm(X - Q @ R, axis=0) / np.linalg.norm(X, axis=0)).max() < 3e-6
    assert abs(bqr.diagnose(X, weights, *factors).orthogonality - loss) < 1e-6
