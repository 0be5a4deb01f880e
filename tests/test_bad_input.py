"""Errors while tracing, NaN for bad values, and `diagnose`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import METHODS, conditioned, definite, loss_of_orthogonality, normal, with_eigenvalues

import jax_bqr as bqr

N, K = 40, 5
X0 = np.ones((N, K))


@pytest.mark.parametrize(
    ("call", "error", "advice"),
    [
        (lambda: bqr.qr(np.ones(N)), ValueError, r"X\[:, None\]"),
        (lambda: bqr.qr("text"), TypeError, "array of numbers"),
        (lambda: bqr.qr(scipy.sparse.eye(N)), TypeError, "dense array"),
        (lambda: bqr.qr(X0, np.ones(N + 1)), ValueError, r"shape \(40,\)"),
        (lambda: bqr.qr(X0, 2.0), ValueError, r"shape \(40,\)"),
        (lambda: bqr.qr(X0, "identity"), TypeError, "weights of shape"),
        (lambda: bqr.qr(X0, scipy.sparse.eye(3)), ValueError, r"shape \(40, 40\)"),
        (lambda: bqr.qr(X0, lambda v: v[1:]), ValueError, "input's shape"),
        (lambda: bqr.qr(X0, lambda v: (v, v)), ValueError, "one array"),
        (lambda: bqr.qr(X0, lambda v: np.asarray(v)), TypeError, "cannot be traced"),
        (lambda: bqr.qr(X0, lambda v: v if v[0] else -v), TypeError, "cannot be traced"),
        (lambda: bqr.qr(X0, lambda v: v.astype(np.float32)), TypeError, "loses accuracy"),
        (lambda: bqr.qr(X0, lambda V: V[:, :]), ValueError, "BlockMatvec"),
        (lambda: bqr.qr(X0, bqr.AR1(0.5)), TypeError, "covariance.solve"),
        (lambda: bqr.qr(X0, method="fast"), ValueError, '"blocked"'),
        (lambda: bqr.qr(X0, method=bqr.Blocked), TypeError, "instance"),
        (lambda: bqr.qr(X0, pivoting="yes"), TypeError, "True or False"),
        (lambda: bqr.qr(X0, basis=np.ones((N, 2))), ValueError, "initial_basis"),
        (lambda: bqr.qr(X0, basis=X0 * 1j), TypeError, "real basis"),
        (lambda: bqr.qr(np.ones((2, N, K)), np.ones((3, N, N))), ValueError, "broadcast"),
        (lambda: bqr.Kinship(1.0, np.eye(N), within=None), TypeError, "Leave it out"),
        (lambda: bqr.AR1(0.5, variances=None), TypeError, "Leave it out"),
        (lambda: bqr.Blocked(block_size=0), ValueError, "at least 1"),
        (lambda: bqr.LeftLooking(accumulation="some"), ValueError, '"half" or "full"'),
        (lambda: bqr.BlockMatvec(X0), TypeError, "function"),
        (lambda: bqr.initial_basis(None, 3, 4), ValueError, "at most n"),
        (lambda: bqr.initial_basis(None, 3.0, 2), TypeError, "integer"),
        (lambda: bqr.diagnose(X0, None, X0.T, X0), ValueError, "order"),
    ],
)
def test_errors_say_what_to_pass(call, error, advice):
    with pytest.raises(error, match=advice):
        call()


def bad_values(rng):
    X, B = normal(rng, (N, K)), definite(rng, N)
    yield "X contains NaN", jnp.asarray(X).at[3, 4].set(np.nan), B
    yield "X contains NaN or infinity", jnp.asarray(X).at[0, 0].set(np.inf), B
    yield "product with B gives NaN", X, jnp.asarray(B).at[5, 6].set(np.nan)
    yield "not Hermitian", X, B + np.triu(B, 1)
    yield "indefinite", X, -B
    yield "indefinite", X, with_eigenvalues(rng, np.linspace(-1, 1, N))
    yield "rank of B", X, np.diag(1.0 * (np.arange(N) < K - 1))
    yield "rank of B", X, with_eigenvalues(rng, 1.0 * (np.arange(N) < 2))
    yield "rank of B", X, 0 * B


@pytest.mark.parametrize("method", METHODS)
def test_bad_values_give_nan_with_a_cause(rng, method, subtests):
    for cause, X, B in bad_values(rng):
        with subtests.test(cause):
            Q, R = bqr.qr(X, B, method=method)
            assert np.isnan(Q).all() and np.isnan(R).all()
            report = bqr.diagnose(X, B, Q, R)
            assert not report.ok
            assert cause in report.cause and cause in str(report)


def test_one_negative_weight_is_seen(rng):
    X, weights = normal(rng, (N, K)), np.where(np.arange(N) == 9, -1e-3, 1)
    Q, R = bqr.qr(X, weights)
    assert np.isnan(Q).all()
    assert "indefinite" in bqr.diagnose(X, weights, Q, R).cause


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, K])
def test_hopeless_B_gives_nan_by_default_and_garbage_by_name(rng, k):
    """The paper's Table 2: X spans eigenvectors whose eigenvalues are below rounding errors."""
    n = 200
    V = np.linalg.qr(normal(rng, (n, n), complex))[0]
    B = V * np.geomspace(1, 1e-20, n) @ V.conj().T
    X, B = V[:, -k:], (B + B.conj().T) / 2
    Q, R = bqr.qr(X, B)
    assert np.isnan(Q).all()
    assert "ill-conditioned" in bqr.diagnose(X, B, Q, R).cause
    Q, R = bqr.qr(X, B, method="right")
    assert 1e-2 < loss_of_orthogonality(Q, B) < np.inf
    assert "ill-conditioned" in bqr.diagnose(X, B, Q, R).cause


def test_diagnose_measures_what_numpy_does(rng):
    X, B = conditioned(rng, N, K, 1e14) * [1, 1e170, 1, 0, 1e-170], definite(rng, N)
    Q, R = bqr.qr(X, B)
    assert bqr.diagnose(X, B, Q, R).ok

    reports = jax.jit(bqr.diagnose)(X, B, jnp.stack([Q, Q * (1 + 1e-9)]), R)
    assert reports.ok.tolist() == [True, False]
    assert "not their factors" in reports.cause[1]
    expected = loss_of_orthogonality(Q * (1 + 1e-9), B)
    np.testing.assert_allclose(reports.orthogonality[1], expected, rtol=1e-4)
    np.testing.assert_allclose(reports.residual[1], 1e-9, rtol=1e-4)
