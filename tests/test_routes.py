"""Every route, forced at a small size: on the hard inputs, against the others, and in a batch."""

import itertools

import jax
import numpy as np
import pytest
from hard_inputs import K, N, hard_inputs
from helpers import (
    AS_IF_LARGE,
    assert_close,
    assert_contract,
    assert_same_fit,
    conditioned,
    lapack_fit,
    normal,
)
from hypothesis import given
from hypothesis import strategies as st

import jax_bqr as bqr
from jax_bqr._algebra.faults import Factors
from jax_bqr._backend.batching import Batch
from jax_bqr._backend.route import forced
from jax_bqr._least_squares import route as fit_route
from jax_bqr._least_squares.route import Factoring
from jax_bqr._operators.operator import Dense, Diagonal
from jax_bqr._qr import batching, measure
from jax_bqr._qr import route as qr_route
from jax_bqr._qr.route import Route

BOTH = pytest.mark.parametrize("dtype", [np.float32, np.float64])
QR_RUNS = [(route, "weights") for route in Route] + [
    (Route.PASSES, "dense"),
    (Route.SKETCH, "dense"),
]
FIT_RUNS = [(route, "weights") for route in fit_route.ROUTES]
FIT_RUNS += [(fit_route.Route(Factoring.QR_THEN_PROJECT, True), "dense")]
FIT_RUNS += [(fit_route.FEWEST_PRODUCTS, "dense")]
seeds = given(st.integers(0, 2**32 - 1).map(np.random.default_rng))


def name_of(value):
    if isinstance(value, fit_route.Route):
        return value.factoring.name + " screened" * value.screened
    return getattr(value, "name", None)


def in_form(form, B, dtype):
    """The argument, and the matrix that it stands for."""
    B = B.astype(dtype)
    return (B, B) if form == "dense" else (B.diagonal(), np.diag(B.diagonal()))


def test_the_suite_runs_every_route():
    sizes = itertools.product([5, 100, 10**4, 10**6], [1, 6, 40], [False, True], [False, True])
    batches = [Batch(members, shared) for members in (1, 50, 10**4) for shared in (False, True)]
    factored, fitted = set(), set()
    for (n, k, local, weighted), batch in itertools.product(sizes, batches):
        factored.add(qr_route.choose(qr_route.Problem(n, k, local, weighted), batch))
        fitted |= {fit_route.choose(fit_route.Problem(n, k, r, weighted), batch) for r in (1, 9)}
    assert factored == {route for route, _ in QR_RUNS}
    assert fitted == {route for route, _ in FIT_RUNS}
    for route, form in QR_RUNS:
        with forced((route,)):
            assert (
                qr_route.choose(qr_route.Problem(N, K, True, form == "weights"), Batch()) == route
            )
    for route, form in FIT_RUNS:
        with forced((route,)):
            assert fit_route.choose(fit_route.Problem(N, K, 1, form == "weights"), Batch()) == route


# qr


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(("route", "form"), QR_RUNS, ids=name_of)
def test_qr_of_hard_inputs(rng, route, form, dtype, subtests):
    jitted = jax.jit(bqr.qr)  # which has the whole program, where a plain call tries the lean one
    with forced((route,)):
        for name, X, B in hard_inputs(rng, dtype):
            X, (B, matrix) = X.astype(dtype), in_form(form, B, dtype)
            with subtests.test(name):
                for factor in bqr.qr, jitted:
                    assert_contract(X, matrix, *factor(X, B), multiple=4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "form", "dtype", "unrolled"),
    [
        (Route.SKETCH, "dense", np.complex64, 0),
        (Route.GRAM_SCHMIDT, "weights", np.complex128, 0),
        (Route.LAPACK, "weights", np.complex64, 0),
        pytest.param(Route.SKETCH, "dense", np.float32, K, marks=pytest.mark.slow),
        pytest.param(Route.SKETCH, "weights", np.complex128, K, marks=pytest.mark.slow),
    ],
    ids=name_of,
)
def test_qr_of_a_hard_batch_with_the_kernels_of_a_large_one(rng, route, form, dtype, unrolled):
    _, Xs, Bs = zip(*hard_inputs(rng, dtype), strict=True)
    Xs, (Bs, matrices) = (
        np.array(Xs, dtype),
        zip(*(in_form(form, B, dtype) for B in Bs), strict=True),
    )
    with forced((route, AS_IF_LARGE._replace(unrolled_columns=unrolled))):
        Qs, Rs = map(np.asarray, jax.vmap(bqr.qr)(Xs, np.array(Bs)))
    for member in zip(Xs, matrices, Qs, Rs, strict=True):
        assert_contract(*member, multiple=4)


@pytest.mark.parametrize("route", Route, ids=name_of)
def test_shortcuts_need_no_fallback_on_ordinary_inputs(rng, route):
    """Otherwise the tests above would test the scan alone."""
    B = Diagonal(rng.uniform(1, 2, N).astype(np.float32))
    with forced((route,)):
        attempt = jax.jit(lambda X: measure.probed(batching.shortcut(X, B), B).ok)
        assert all(attempt(conditioned(rng, N, K, cond, np.float32)) for cond in (1, 1e3, 1e6))


def test_the_probe_sees_a_loss_in_any_pair_of_columns(rng):
    Q, B = np.linalg.qr(normal(rng, (N, K)))[0], Dense(np.eye(N))
    passes = jax.jit(lambda Q: measure.probed(Factors(Q, np.eye(K)), B).ok)
    assert passes(Q)
    for i, j in itertools.combinations_with_replacement(range(K), 2):
        assert not passes(Q + 3e-14 * np.outer(Q[:, i], np.eye(K)[j]))


@BOTH
@seeds
def test_qr_routes_agree(dtype, rng):
    X = conditioned(rng, N, K, 100, dtype) * (10 ** rng.uniform(-6, 6, K)).astype(dtype)
    weights = rng.uniform(0.1, 1, N) * (rng.random(N) > rng.choice([0, 0.3]))
    sizes = np.linalg.norm(X, axis=0)
    expected = np.linalg.qr(np.sqrt(weights)[:, None] * X / sizes, mode="r")
    expected *= np.sign(expected.diagonal())[:, None]
    for route, form in QR_RUNS:
        with forced((route,)):
            R = np.asarray(bqr.qr(X, in_form(form, np.diag(weights), dtype)[0]).R)
        assert_close(R / sizes, expected, 500 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_an_inexact_matvec_gives_nan_with_a_cause(rng):
    def rounded(v):
        return jax.lax.reduce_precision(3 * v + v[::-1], 11, 20)

    X = normal(rng, (N, K))
    Q, R = bqr.qr(X, rounded)
    assert np.isnan(Q).all() and "inexact" in bqr.diagnose(X, rounded, Q, R).cause


# Least squares


def hard_fits(rng, dtype):
    """A, b, weights and the rank."""
    eps, reach = float(np.finfo(dtype).eps), float(np.finfo(dtype).max) ** 0.6
    column, row, t = np.arange(K), np.arange(N), np.linspace(0, 1, N)[:, None]
    X, b, weights = normal(rng, (N, K)), normal(rng, N), rng.uniform(1, 2, N)
    kept = row % 4 > 0
    yield "plain", X, b, weights, K
    yield "ill conditioned", conditioned(rng, N, K, eps**-0.5), b, weights, K
    yield "large means", np.where(column > 0, 100 + X, 1), 1e4 + b, weights, K
    yield "nearly exact", X, X.sum(axis=1) + 1e3 * eps * b, weights, K
    yield "extreme column scales", X * reach ** np.cos(column), b, weights, K
    yield "huge response", X, b * reach, weights, K
    yield "tiny response", X, b / reach, weights, K
    yield "equal columns", np.full((N, K), 0.7), b, weights, 1
    yield "dummies", np.c_[np.ones(N), np.eye(K - 1)[row % 7]], b, np.ones(N), 7
    yield "zero and repeated columns", X[:, column % 4] * (column > 0), b, weights, 4
    yield "zero matrix", 0 * X, b, weights, 0
    yield "Vandermonde", (2 * t - 1) ** column, b, weights, K
    kahan = 0.8 ** column[:, None] * (np.eye(K) - 0.6 * np.triu(np.ones((K, K)), 1))
    yield "Kahan matrix", np.linalg.qr(X)[0] @ kahan, b, weights, K
    yield "fill values", np.where(kept[:, None], X, -1e30), np.where(kept, b, 1e30), kept * 1.0, K
    yield "dependent on kept rows", np.where(kept[:, None], X[:, column % 6], X), b, kept * 1.0, 6
    yield "graded weights", X, b, np.geomspace(1e-8, 1, N), K


def assert_solves(A, b, weights, rank, found):
    """The fitted values are within a twentieth of a standard error of LAPACK's."""
    assert found.rank == rank
    roots = np.sqrt(weights.astype(float))
    A, b, x = roots[:, None] * A, roots * b, np.asarray(found.x, float)
    sizes, unit = np.maximum(abs(A).max(axis=0), 1e-300), abs(b).max()
    U = np.linalg.svd(A / sizes, full_matrices=False)[0][:, :rank]
    fitted = U @ (U.T @ (b / unit))
    norm = np.linalg.norm(b / unit - fitted)
    np.testing.assert_allclose(found.residual_norm / unit, norm, rtol=2e-3)
    storage = 4 * np.finfo(found.x.dtype).eps * np.linalg.norm(abs(A) @ abs(x) / unit)
    assert np.linalg.norm(A @ x / unit - fitted) <= norm / N**0.5 / 20 + storage


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(("route", "form"), FIT_RUNS, ids=name_of)
def test_fit_of_hard_inputs(rng, route, form, dtype, subtests):
    jitted = jax.jit(bqr.lstsq)
    with forced((route,)):
        for name, *data, rank in hard_fits(rng, dtype):
            A, b, weights = (part.astype(dtype) for part in data)
            with subtests.test(name):
                for solve in bqr.lstsq, jitted:
                    found = solve(A, b, in_form(form, np.diag(weights), dtype)[0])
                    assert_solves(A, b, weights, rank, found)


@BOTH
@seeds
def test_fit_routes_agree(dtype, rng):
    rank = rng.integers(1, K + 1)
    A = np.c_[np.ones(N), rng.integers(0, 2, (N, K - 1))][:, :rank] @ rng.integers(-9, 9, (rank, K))
    rank, b = np.linalg.matrix_rank(A), 10 ** rng.uniform(0, 4) * A[:, 0] + normal(rng, N)
    A, b, weights = (part.astype(dtype) for part in (A, b, rng.uniform(0.1, 1, N)))
    if np.linalg.svdvals(A)[rank - 1] < 1e-3 * np.linalg.norm(A):
        return  # the rank itself is then in doubt
    for route, form in FIT_RUNS:
        with forced((route,)):
            found = bqr.lstsq(A, b, in_form(form, np.diag(weights), dtype)[0])
        assert_solves(A, b, weights, rank, found)


@pytest.mark.slow
def test_hard_fits_in_a_batch_with_the_kernels_of_a_large_one(rng):
    _, *data, ranks = zip(*hard_fits(rng, np.float32), strict=True)
    data = [np.array(part, np.float32) for part in data]
    with forced((AS_IF_LARGE, fit_route.Route(Factoring.SWEEP, True))):
        found = jax.tree.map(np.asarray, jax.vmap(bqr.lstsq)(*data))
    for *member, x, norm, rank in zip(*data, ranks, *found, strict=True):
        assert_solves(*member, bqr.LstsqResult(x, norm, rank))


@pytest.mark.slow
@BOTH
@seeds
def test_rank_of_long_dummies_is_that_of_a_member_alone(dtype, rng):
    n = 3000
    treated = np.arange(n) < rng.integers(1, n)
    A = (np.c_[np.ones(n), treated, ~treated] * 10 ** rng.uniform(-2, 2, 3)).astype(dtype)
    b = normal(rng, (n, 12), dtype)
    assert bqr.lstsq(A, b[:, 0]).rank == bqr.lstsq(A, b).rank == 2
    assert bqr.lstsq(A, b[:, 0], lambda v: 3 * v + v[::-1]).rank == 2


@pytest.mark.parametrize("rho", [0.5, 0.99, 0.999])
def test_a_large_batch_is_refined_where_B_cancels(rng, rho, single_precision):
    precision = np.linalg.inv(rho ** abs(np.arange(N)[:, None] - np.arange(N))).astype(np.float32)
    sigma, X = np.linalg.inv(precision.astype(float)), np.c_[np.ones(N), normal(rng, (N, 2))]
    Y = np.geomspace(1, 1e4, 400)[:, None] + normal(rng, (400, N)) @ np.linalg.cholesky(sigma).T
    X, Y = X.astype(np.float32), Y.astype(np.float32)
    fits = jax.tree.map(np.asarray, bqr.gls(X, Y, precision=lambda v: precision @ v))
    for i in range(0, 400, 7):
        assert_same_fit(
            jax.tree.map(lambda field, i=i: field[i], fits), *lapack_fit(X, Y[i], sigma)
        )
