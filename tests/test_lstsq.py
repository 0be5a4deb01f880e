import re
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close, conditioned, definite, normal, public_data, scalar_loss
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import jax_bqr as bqr

N, K = 30, 6


def by_svd(A, b, weights):
    root = np.sqrt(weights)
    x, _, rank, _ = np.linalg.lstsq(root[:, None] * A, root * b, rcond=1e-11)
    return x, np.linalg.norm(root * (A @ x - b)), rank


@pytest.mark.slow
def test_complex_with_many_right_hand_sides(rng):
    A, b, B = normal(rng, (2, N, K), complex), normal(rng, (N, 3)), definite(rng, N, 100, complex)
    A[1, :, 4] = 1j * A[1, :, 0] - A[1, :, 5]
    x, norms, rank = bqr.lstsq(A, b, B)
    upper = scipy.linalg.cholesky(B)
    expected = np.linalg.pinv(upper @ A, rcond=1e-11) @ upper @ b
    assert_close((x, norms), (expected, np.linalg.norm(upper @ (A @ expected - b), axis=1)))
    assert rank.tolist() == [K, K - 1]


@given(seed=st.integers(0, 2**31), rank=st.integers(0, K), kept=st.integers(0, N))
def test_minimum_norm_at_any_rank_of_A_and_B(seed, rank, kept):
    rng = np.random.default_rng(seed)
    A, b = normal(rng, (N, rank)) @ normal(rng, (rank, K)), normal(rng, N)
    weights = rng.uniform(1, 2, N) * (rng.permutation(N) < kept)
    found, expected = bqr.lstsq(A, b, weights), by_svd(A, b, weights)
    assert found.rank == expected[2]
    assert_close(found.x, expected[0], 1e-9)
    np.testing.assert_allclose(found.residual_norm, expected[1], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rank_of_dummies_depends_on_neither_draw_nor_units(rng, dtype):
    draws, n = 300, 400
    levels = rng.choice(4, (draws, n), p=[0.9, 0.05, 0.04, 0.01])
    levels[:, :4] = np.arange(4)
    A = np.concatenate([np.ones((draws, n, 1)), np.eye(4)[levels], normal(rng, (draws, n, 1))], 2)
    units = 10.0 ** rng.integers(-8, 8, (draws, 1, 6))
    b, weights = normal(rng, (draws, n)), rng.uniform(0.1, 1, (draws, n))
    x, _, rank = jax.vmap(bqr.lstsq)(*(M.astype(dtype) for M in (A * units, b, weights)))
    assert (rank == 5).all()
    fitted = [a @ by_svd(a, y, w)[0] for a, y, w in zip(A, b, weights, strict=True)]
    assert_close(np.einsum("dnk,dk->dn", A * units, x), np.array(fitted), 500 * np.finfo(dtype).eps)


def test_minimum_norm_beside_a_column_in_other_units(rng):
    A, b = normal(rng, (N, K)), normal(rng, N)
    A[:, 5] = A[:, 0] + A[:, 1]
    units = np.array([1, 1, 1e-12, 1e12, 1, 1])
    assert_close(bqr.lstsq(A * units, b, np.ones(N)).x * units, by_svd(A, b, np.ones(N))[0])


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.float64])
@pytest.mark.parametrize("rows", [12, 80])
def test_singular_values_that_fade_out_leave_the_fit_intact(rng, dtype, rows):
    eps = np.finfo(dtype).eps
    A = np.stack([conditioned(rng, 80, 20, eps**-3, dtype)[:rows] for _ in range(20)])
    b = A @ normal(rng, (20, 1), dtype)
    x, _, rank = bqr.lstsq(A, b)
    assert (rank < 10).all()
    assert_close(A @ x, b, 2000 * eps)


@pytest.mark.slow
def test_a_nearly_singular_fit_is_the_same_without_jit():
    t = np.linspace(0, 1, 130)[:, None]
    A = np.exp(-(((t - np.linspace(0, 1, 16)) / np.linspace(0.32, 0.4, 9)[:, None, None]) ** 2))
    for design in A:
        b = design @ np.cos(np.arange(16.0) ** 2) + 1e-5 * np.sin(300 * t[:, 0])
        eager, jitted = bqr.lstsq(design, b), jax.jit(bqr.lstsq)(design, b)
        assert eager.rank == jitted.rank
        assert_close(design @ eager.x, design @ jitted.x, 1e-6)


@pytest.mark.slow
def test_column_in_the_null_space_of_a_laplacian(rng):
    difference = np.diff(np.eye(N), axis=0) * rng.uniform(1, 2, (N - 1, 1))
    A, b = np.c_[normal(rng, (N, 2)), np.full(N, 0.7), normal(rng, (N, 3))], normal(rng, N)
    x, norm, rank = bqr.lstsq(A, b, difference.T @ difference)
    assert_close((x, norm, rank), by_svd(difference @ A, difference @ b, np.ones(N - 1)))


def test_rcond_sets_the_rank(rng):
    A, b = normal(rng, (N, K)), normal(rng, N)
    A[:, 3] = A[:, 1] + 1e-7 * normal(rng, N)
    assert bqr.lstsq(A, b, np.ones(N)).rank == K
    x, _, rank = bqr.lstsq(A, b, rcond=1e-5)
    assert rank == K - 1
    assert_close(x, np.linalg.lstsq(A, b, rcond=1e-5)[0], 1e-5)


@pytest.mark.parametrize("shape", [(3, 5), (4, 0), (0, 2)])
def test_wide_and_empty(rng, shape):
    A, b = normal(rng, shape), normal(rng, shape[0])
    found, expected = bqr.lstsq(A, b), by_svd(A, b, np.ones(shape[0]))
    assert_close((found.x, found.rank), (expected[0], expected[2]))
    np.testing.assert_allclose(found.residual_norm, expected[1], atol=1e-14)


def test_the_rank_without_a_right_hand_side():
    assert bqr.lstsq(np.ones((5, 2)), np.zeros((5, 0))).rank == 1


def test_ill_conditioned_fit_against_exact_arithmetic(rng):
    A, b = conditioned(rng, N, K, 1e10), normal(rng, N)
    exact = np.vectorize(Fraction)(np.c_[A, b])
    system = exact[:, :K].T @ exact
    for i in range(K):
        system[i] /= system[i, i]
        system -= np.outer(system[:, i] - np.eye(K, dtype=int)[i], system[i])
    assert_close(bqr.lstsq(A, b, np.ones(N)).x, system[:, K].astype(float), 1e-9)


@pytest.mark.slow
def test_large_batch_of_easy_and_hard_fits(rng):
    """Large enough to be solved in chunks, the last of which overlaps."""
    A, b, weights = (
        normal(rng, (2001, 100, K)),
        normal(rng, (2001, 100)),
        1 + rng.random((2001, 100)),
    )
    A[::50, :, 1], A[7] = A[::50, :, 0], conditioned(rng, 100, K, 1e4)
    expected = [by_svd(*member) for member in zip(A, b, weights, strict=True)]
    assert_close(
        jax.vmap(bqr.lstsq)(A, b, weights), list(map(np.array, zip(*expected, strict=True)))
    )


def test_bad_values_give_nan(rng):
    A, b = normal(rng, (N, K)), normal(rng, N)
    assert np.isnan(bqr.lstsq(jnp.asarray(A).at[2, 3].set(np.nan), b, np.ones(N)).x).all()
    assert np.isnan(bqr.lstsq(A, b, np.linspace(-0.01, 1, N)).x).all()


def test_bad_shapes_raise():
    with pytest.raises(ValueError, match=r"b\[\.\.\., None\]"):
        bqr.lstsq(np.ones((2, N, K)), np.ones((2, N)))
    with pytest.raises(ValueError, match="non-negative"):
        bqr.lstsq(np.ones((N, K)), np.ones(N), rcond=-1)


@pytest.mark.slow
def test_second_order_at_constant_deficient_rank(rng):
    @jax.jit
    def solution(left, right, b, weights):
        return bqr.lstsq(left @ right, b, weights.real)[:2]

    shapes = [(9, 2), (2, 4), 9]
    arguments = (*(normal(rng, shape, complex) for shape in shapes), rng.uniform(1, 2, 9))
    check_grads(solution, arguments, order=2, eps=1e-6)


@pytest.mark.slow
def test_hessian_at_equal_singular_values(rng):
    A, b = np.linalg.qr(normal(rng, (8, 3)))[0], normal(rng, 8)

    def normal_equations(A, b, w):
        return jnp.linalg.solve(A.T * w @ A, A.T * w @ b)

    def hessian(solve):
        return jax.jit(jax.hessian(lambda *args: scalar_loss(solve(*args)), (0, 1, 2)))

    ours = hessian(lambda *args: bqr.lstsq(*args).x)(A, b, np.ones(8))
    assert_close(ours, hessian(normal_equations)(A, b, np.ones(8)))


NIST = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"]


@pytest.mark.parametrize("name", NIST + [f"Wampler{i}" for i in range(1, 6)])
def test_nist_certified_values(name):
    lines = public_data(f"nist/{name}.dat").read_text().splitlines()
    matches = filter(None, (re.match(r"\s*B(\d+)\s+(\S+)", line) for line in lines[30:60]))
    powers, certified = np.array([match.groups() for match in matches], float).T
    data = np.loadtxt(lines[60:])
    y, x = data[:, 0], data[:, 1:]
    A = np.c_[np.ones(len(y)), x] if name == "Longley" else x**powers

    def digits(coefficients):
        return -np.log10(max(abs(coefficients / certified - 1).max(), 1e-15))

    Q, R = np.linalg.qr(A)
    fit = bqr.lstsq(A, y)
    assert fit.rank == len(certified)
    assert digits(fit.x) >= max(7, digits(scipy.linalg.solve_triangular(R, Q.T @ y)) - 1)
