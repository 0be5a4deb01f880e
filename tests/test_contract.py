"""The accuracy contract, for every method, on inputs that break the usual shortcuts."""

import chex
import jax
import numpy as np
import pytest
from hard_inputs import K, N, hard_inputs
from helpers import (
    AS_IF_LARGE,
    METHODS,
    assert_close,
    assert_contract,
    column_residual,
    conditioned,
    definite,
    loss_of_orthogonality,
    normal,
    whitened_qr,
)
from hypothesis import given
from hypothesis import strategies as st

import jax_bqr as bqr
from jax_bqr._backend.route import forced

# Three panels, the last of them padded.
VARIANTS = ["auto", "right", "left", bqr.Blocked(block_size=4)]


@pytest.mark.parametrize("dtype", [np.complex64, np.float64])
@pytest.mark.parametrize("method", VARIANTS[1:], ids=METHODS[1:])
def test_hard_inputs(rng, method, dtype, subtests):
    """`test_routes.py` runs them through each route of the default."""
    for name, X, B in hard_inputs(rng, dtype):
        X, B = X.astype(dtype), B.astype(dtype)
        with subtests.test(name):
            Q, R = bqr.qr(X, B, method=method)
            chex.assert_type([Q, R], dtype)
            assert_contract(X, B, Q, R, multiple=4)


@pytest.mark.parametrize("method", VARIANTS, ids=METHODS)
@given(
    seed=st.integers(0, 2**31),
    log_cond_X=st.floats(0, 20),
    log_cond_B=st.floats(0, 10),
    sources=st.lists(st.integers(0, K - 1), min_size=K, max_size=K) | st.just(list(range(K))),
    exponents=st.lists(st.sampled_from([0, 0, 0, 9, -150, 150, -np.inf]), min_size=K, max_size=K),
)
def test_contract_on_random_inputs(method, seed, log_cond_X, log_cond_B, sources, exponents):
    rng = np.random.default_rng(seed)
    X = conditioned(rng, N, K, 10**log_cond_X)[:, sources] * 10.0 ** np.array(exponents)
    B = definite(rng, N, 10**log_cond_B)
    assert_contract(X, B, *bqr.qr(X, B, method=method), multiple=4)


@pytest.mark.parametrize(
    "method",
    [
        *VARIANTS,
        bqr.Blocked(block_size=1),
        bqr.RightLooking(accumulation="full"),
        bqr.LeftLooking(accumulation="full", reorthogonalize=False),
    ],
    ids=str,
)
def test_agrees_with_whitening_at_full_rank(rng, method):
    X, B = normal(rng, (N, K), complex), definite(rng, N, 100, complex)
    assert_close(bqr.qr(X, B, method=method), whitened_qr(X, B), 1e-13)


@pytest.mark.parametrize("method", VARIANTS, ids=METHODS)
def test_light_rows_survive_stiff_weights(rng, method):
    X, weights = normal(rng, (N, K)), np.where(np.arange(N) % 40 == 7, 1e24, 1)
    Q, R = bqr.qr(X, np.diag(weights), method=method)
    assert_close(Q @ R, X, 1e-12)


@pytest.fixture(scope="module")
def table_one():
    rng = np.random.default_rng(1)
    X0 = conditioned(rng, 2000, 10, 1e20, complex)
    return np.hstack([X0, 0 * X0, X0]), definite(rng, 2000, 1e20, complex)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_papers_rank_deficient_problem(table_one, method):
    X, B = table_one
    Q, R = bqr.qr(X, B, method=method)
    assert loss_of_orthogonality(Q, B) <= 2e-14
    assert np.linalg.norm(X - Q @ R, 2) <= 2e-14 * np.linalg.norm(X, 2)


def test_blocked_with_many_panels(rng):
    X, weights = conditioned(rng, 700, 333, 1e18), rng.uniform(0.1, 1, 700)
    Q, R = bqr.qr(X, weights, method=bqr.Blocked(block_size=50))
    assert loss_of_orthogonality(Q, np.diag(weights)) < 1e-13
    assert column_residual(X, np.diag(weights), Q, R) < 1e-13


@pytest.mark.parametrize("method", VARIANTS[1:], ids=METHODS[1:])
def test_hard_inputs_in_tiles_and_stages(rng, method, subtests):
    with forced((AS_IF_LARGE,)):
        for name, X, B in hard_inputs(rng, np.float32):
            X, weights = X.astype(np.float32), B.diagonal().astype(np.float32)
            with subtests.test(name):
                Q, R = bqr.qr(X, weights, method=method)
                assert_contract(X, np.diag(weights), Q, R, multiple=4)


def test_reorthogonalization_is_what_keeps_orthogonality(rng):
    X, B = conditioned(rng, N, K, 1e16), definite(rng, N, 100)

    def loss(**options):
        return loss_of_orthogonality(bqr.qr(X, B, method=bqr.RightLooking(**options)).Q, B)

    assert loss(reorthogonalize=False) > 1e-6
    assert loss(reorthogonalize=False, accumulation="full") < 1e-13


@pytest.mark.parametrize("construction", ["random", "cholesky"])
def test_initial_basis_can_be_reused(rng, construction):
    X, B = normal(rng, (N, K))[:, np.arange(K) % 7], definite(rng, N)
    U = bqr.initial_basis(B, N, K + 2, method=construction)
    assert loss_of_orthogonality(U, B) < 1e-14
    assert (not U[K + 2 :].any()) == (construction == "cholesky")
    assert_contract(X, B, *bqr.qr(X, B, method="left", basis=U))
    # With nothing to reflect, Q is the basis itself.
    assert_close(abs(bqr.qr(0 * X, B, method="left", basis=U).Q), abs(U[:, :K]))


def test_default_basis_survives_a_singular_leading_block():
    mask = (np.arange(N) >= 20).astype(np.float32)
    assert np.isnan(bqr.initial_basis(mask, N, K, method="cholesky")).any()
    U = bqr.initial_basis(mask, N, K)
    assert U.dtype == np.float32
    assert loss_of_orthogonality(U, np.diag(mask)) < 1e-5


@pytest.mark.parametrize("method", ["right", "left"])
def test_scans_make_one_product_per_column(rng, method):
    widths = []

    def on_host(V):
        widths.append(V.shape[1])
        return 2 * V

    B = bqr.BlockMatvec(lambda V: jax.pure_callback(on_host, jax.typeof(V), V))
    U = np.eye(N, K) / np.sqrt(2)
    jax.block_until_ready(bqr.qr(normal(rng, (N, K)), B, method=method, basis=U))
    assert widths == [K] + [1] * K  # BU, then the scan
