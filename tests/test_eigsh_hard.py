"""Kinds of input on which `eigsh` has been wrong, or slow. The sweeps draw many more of them."""

import functools
import threading
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from helpers import assert_close, chain, definite, with_eigenvalues
from jax.experimental import sparse
from sweeps import pencils
from sweeps.eigen import Setting
from sweeps.outcomes import FLAGGED, RIGHT
from sweeps.spectra import Spectrum

import jax_bqr as bqr
from jax_bqr._eigen.eigsh import superlu

pytestmark = pytest.mark.slow


def test_gradient_of_low_modes_far_below_the_norm(single_precision):
    """A beam on supports. Its lowest eigenvalues are 1e-7 of its largest, but far apart."""
    A, slopes = chain(110) @ chain(110), np.linspace(0, 1, 110)

    def exact(t):
        v = scipy.linalg.eigh(np.diag(1 + t * slopes), A)[1][:, -1]
        return v[20] / v[80]

    def ours(t):
        v = bqr.eigsh(scipy.sparse.csr_array(A), 3, 1 + t * slopes, sigma=0.0).eigenvectors[:, 0]
        return v[20] / v[80]

    assert_close(jax.jit(jax.grad(ours))(0.0), (exact(1e-3) - exact(-1e-3)) / 2e-3, 0.02)


def test_a_null_space_an_offset_and_a_singular_graph(single_precision):
    lowest = np.linalg.eigvalsh(chain(60))
    A = scipy.sparse.csr_array(np.kron(chain(60), np.ones((2, 2))))  # half its values are zero
    assert_close(bqr.eigsh(A, 4, sigma=1e-4, which="LA").eigenvalues, 2 * lowest[:4], 1e-4)

    well = chain(60) + np.diag(np.arange(60) / 8)
    ground = bqr.eigsh(well + 2048 * np.eye(60), 1, which="SA")
    assert ground.converged and abs(np.linalg.eigh(well)[1][:, 0] @ ground[1][:, 0]) > 0.99

    path = chain(120) - np.diag(np.arange(120) % 119 == 0)
    found = bqr.eigsh(scipy.sparse.csr_array(path), 4, which="SM").eigenvalues
    assert_close(found, np.linalg.eigvalsh(path)[:4], 1e-3)


@pytest.mark.parametrize(("form", "most_flagged"), [("dense", 0), ("matvec", 20)])
def test_the_modes_above_a_shift_that_is_near_a_null_space(rng, form, most_flagged):
    """Each solve magnifies a vector's errors along the rigid motions, by up to 1e5.

    The shift of a user's solve cannot be moved, so about a tenth of those are flagged.
    """
    setting, zeros = Setting("eigsh", "float64", form, "LA", True), np.zeros(pencils.N)
    solve = jax.jit(lambda A, B, sigma: setting.solve(A, B, sigma, zeros, zeros)[:2])
    eps, verdicts = np.finfo(float).eps, []
    for _ in range(80):
        A, B = pencils.draw(pencils.free_bodies, rng, "float64")
        exact = Spectrum(A, B)
        lowest = exact.values[exact.values > 1e-12 * exact.width][0]
        sigma, tol = lowest * 10 ** rng.uniform(-5, -2.5), eps ** (2 / 3)
        bounds = exact.bounds(eps, tol, sigma, eps)
        verdicts.append(exact.judge(*jax.device_get(solve(A, B, sigma)), "LA", sigma, bounds, tol))
    assert set(verdicts) <= {RIGHT, FLAGGED} and verdicts.count(FLAGGED) <= most_flagged


@pytest.mark.parametrize(("which", "side"), [("SA", -1), ("LA", 1)])
def test_a_shift_with_no_eigenvalue_on_the_wanted_side(rng, which, side):
    """The wanted ones are then the farthest from σ, and the shift has no reason to move."""
    values = -side * np.linspace(1, 9, 128)
    A = with_eigenvalues(rng, values)
    for sigma in side * np.array([-0.999, -0.9, 0, 20]):
        found = bqr.eigsh(A, 4, sigma=sigma, which=which).eigenvalues
        assert_close(found, np.sort(values[-4:]), 1e-9)


def test_a_shift_that_moves_away_from_one_of_the_wanted_modes():
    """Three supports put three wanted values near 1e11, and leave the fourth at 2e5."""
    rng = np.random.default_rng([5, 2, *b"eigshfloat64sparseSApenalties"])
    A, B = pencils.draw(pencils.penalties, rng, "float64")
    exact, eps = Spectrum(A, B), np.finfo(float).eps
    found = bqr.eigsh(A, 4, B, sigma=0.0, which="SA", v0=np.zeros((len(A), 4)))
    bounds = exact.bounds(eps, eps ** (2 / 3), 0.0, eps)
    verdict = exact.judge(*jax.device_get(found[:2]), "SA", 0.0, bounds, eps ** (2 / 3))
    assert verdict == (RIGHT if found.converged else FLAGGED)
    # The shift that suits the three does not resolve the fourth, which alone may be NaN.
    values = scipy.linalg.eigvalsh(A, np.diag(B) if B.ndim == 1 else B)[-4:]
    np.testing.assert_allclose(found.eigenvalues[1:], values[1:], rtol=1e-12)
    assert np.isnan(found.eigenvalues[0]) or np.isclose(found.eigenvalues[0], values[0], rtol=1e-8)


def centred_pencil(rng):
    """Two covariances of 32 channels whose mean was taken out, and their 31 eigenvalues."""
    signals = (np.eye(32) - 1 / 32) @ rng.standard_normal((32, 32)) @ rng.random((2, 32, 300))
    (A, other), N = map(np.cov, signals), scipy.linalg.null_space(np.ones((1, 32)))
    return A, A + other, scipy.linalg.eigvalsh(N.T @ A @ N, N.T @ (A + other) @ N)


def test_a_null_space_of_B_that_is_not_along_coordinates(rng):
    for _ in range(10):
        A, B, exact = centred_pencil(rng)
        assert_close(bqr.eigsh(A + A.trace() / 1000, 3, B, sigma=0.0).eigenvalues, exact[:3], 1e-9)


@pytest.mark.parametrize("sigma", [0.0, -2.0, 0.5])
def test_a_multiple_value_beside_such_a_null_space(sigma):
    """Each Krylov space ends after one step. The other value is 25.5."""
    free = chain(50) - np.diag(np.arange(50) % 49 == 0)
    assert_close(bqr.eigsh(chain(50), 4, free, sigma=sigma).eigenvalues, np.ones(4), 1e-9)


def test_a_null_vector_of_both_matrices_gives_no_wrong_value(rng):
    found, exact = np.zeros((2, 30, 3))
    for i in range(30):
        A, B, values = centred_pencil(rng)
        found[i], exact[i] = bqr.eigsh(A, 3, B, sigma=1.0).eigenvalues, values[-3:]
    assert not (abs(found - exact) > 1e-7).any() and np.isfinite(found).any()


@pytest.mark.parametrize("field", ["eigenvalues", "converged", "iterations"])
def test_any_one_result_frees_the_factor(field):
    """XLA removes the solve that frees it, unless a result that is used depends on that."""
    A, before = scipy.sparse.csr_array(chain(50)), set(superlu._held)
    part = jax.jit(lambda w: getattr(bqr.eigsh(A, 2, w, sigma=0.0), field))(np.ones(50))
    assert np.all(part > 0) and set(superlu._held) <= before


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_smallest_magnitude_with_a_shift_and_a_mass(rng, dtype):
    """These are the values farthest from σ."""
    A, B = with_eigenvalues(rng, rng.uniform(-1, 2, 24), dtype), definite(rng, 24, 30, dtype)
    exact = scipy.linalg.eigvalsh(A.astype(complex), B.astype(complex))
    values, V = bqr.eigsh(A, 3, B, sigma=0.5, which="SM")
    tol = 2000 * np.finfo(dtype).eps
    assert_close(values, np.sort(exact[np.argsort(abs(exact - 0.5))[-3:]]), tol)
    assert_close(A @ V, B @ V * values, tol)


def test_a_scipy_operator_that_takes_only_vectors(rng):
    def stencil(v):
        assert v.ndim == 1
        return np.convolve(v, [-1, 2, -1], "same")

    A, X = scipy.sparse.linalg.LinearOperator((40, 40), stencil, dtype=float), rng.random((40, 2))
    expected = np.linalg.eigvalsh(chain(40))[-2:]
    assert_close(bqr.eigsh(A, 2).eigenvalues, expected, 1e-9)
    assert_close(bqr.lobpcg(A, X, largest=True).eigenvalues, expected[::-1], 1e-9)
    assert_close(bqr.qr(X, A), bqr.qr(X, chain(40)))


@pytest.fixture
def factors():
    """The size of each sparse factor that is made, and the thread that made it."""
    made, splu = [], scipy.sparse.linalg.splu

    def recording(*args, **options):
        factor = splu(*args, **options)
        made.append((factor.nnz, threading.get_ident()))
        return factor

    with mock.patch.object(scipy.sparse.linalg, "splu", recording):
        yield made


@pytest.mark.parametrize(("sides", "sigma", "k"), [((40, 43), 2e-3, 5), ((14, 14), 0.0, 18)])
def test_a_lattice_with_a_zero_diagonal(factors, sides, sigma, k):
    """On the square one, σ is a fourteenfold eigenvalue."""
    hops = [chain(n) - 2 * np.eye(n) for n in sides]
    H = scipy.sparse.kronsum(*map(scipy.sparse.csr_array, hops)).tocsc()
    exact = np.add.outer(*map(np.linalg.eigvalsh, hops)).ravel()
    values = bqr.eigsh(H, k, sigma=sigma).eigenvalues
    assert_close(np.sort(abs(values - sigma)), np.sort(abs(exact - sigma))[:k], 1e-9)
    scipy.sparse.linalg.splu((H - 2e-3 * scipy.sparse.identity(H.shape[0])).tocsc())
    *ours, default = (size for size, _ in factors)
    assert max(ours) < 2 * default


def test_a_jacobian_factors_once_and_on_one_thread(factors):
    """SciPy frees a factor only on the thread that made it."""
    A = sparse.BCOO.fromdense(chain(50))
    rows = jax.jit(jax.jacrev(lambda w: bqr.eigsh(A, 2, w, sigma=0.0).eigenvectors[:9, 0] ** 2))
    for scale in 1, 2, 3:
        assert np.isfinite(rows(jnp.full(50, 1.0 * scale))).all()
    assert 3 <= len(factors) <= 6 and len({thread for _, thread in factors}) == 1
    deadline = time.monotonic() + 60  # against a hang
    while superlu._held and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not superlu._held


def test_a_null_space_that_rounding_spreads_out(rng, single_precision):
    """Its many distinct values fill the basis, and leave room for few of the wanted ones."""
    values = np.r_[np.zeros(60), np.linspace(10, 3000, 100)]
    A = scipy.sparse.csr_array(with_eigenvalues(rng, values).astype(np.float32))
    assert_close(bqr.eigsh(A, 5, sigma=1e-3, which="LA").eigenvalues, values[60:65], 1e-3)


def test_values_far_from_the_shift_keep_their_digits():
    """None lies below σ, so "SA" wants the top of a spectrum that spans six decades."""
    values = np.geomspace(1e-6, 1, 60)
    A = with_eigenvalues(np.random.default_rng(0), values)
    found, V = bqr.eigsh(A, 3, sigma=0.0, which="SA")
    assert_close(found, values[-3:], 1e-12)
    assert_close(A @ V, V * found, 1e-9)


@pytest.mark.parametrize(
    ("setting", "family", "seed"),
    [
        (Setting("eigsh", "float32", "matvec", "BE", False), pencils.free_bodies, 41),
        (Setting("eigsh", "float64", "matvec", "BE", True), pencils.penalties, 101),
    ],
    ids=["the low end beside the high one", "far from the shift"],
)
def test_a_small_pair_is_not_returned_mixed_with_its_neighbours(setting, family, seed):
    with mock.patch.object(pencils, "FAMILIES", [family]):
        (outcome,) = setting.run(seed, 1)
    assert outcome.ours in (RIGHT, FLAGGED)


def test_a_null_space_of_the_mass_does_not_pass_for_a_tie_in_a_gradient():
    """The system for a far pair is then indefinite. A tie would give its vector a zero slope."""
    setting = Setting("eigsh", "float32", "matvec", "SM", True)
    with mock.patch.object(pencils, "FAMILIES", [pencils.rotated_null_spaces]):
        verdicts = [outcome.ours for outcome in setting.run(511, 100)]
    assert set(verdicts) <= {RIGHT, FLAGGED}
    assert verdicts.count(RIGHT) >= 35


def test_massless_rows_of_the_highest_modes(rng):
    A, masses = chain(80), rng.uniform(0.1, 10, 80) * (np.arange(80) % 3 > 0)
    values, V = bqr.eigsh(A, 3, masses, sigma=0.0, which="SM")
    exact = np.sort(1 / scipy.linalg.eigvalsh(np.diag(masses), A)[27:])
    assert_close(values, exact[-3:], 1e-10)
    assert_close(A @ V, masses[:, None] * V * values, 1e-9)


@pytest.mark.parametrize(("which", "wanted"), [("SA", slice(7, 10)), ("SM", slice(-3, None))])
def test_gradient_with_an_unwanted_value_on_the_shift(which, wanted):
    A, slopes = chain(40), np.diag(np.linspace(0, 1, 40))
    sigma = np.linalg.eigvalsh(A)[10] - 1e-14
    solve = functools.partial(
        jax.scipy.linalg.lu_solve, jax.scipy.linalg.lu_factor(A - sigma * np.eye(40))
    )

    def exact(t):
        return (np.linalg.eigh(A + t * slopes)[1][3, wanted] ** 2).sum()

    def ours(t):
        return (
            bqr.eigsh(A + t * slopes, 3, sigma=sigma, which=which, solve=solve)[1][3] ** 2
        ).sum()

    assert_close(jax.jit(jax.grad(ours))(0.0), (exact(1e-6) - exact(-1e-6)) / 2e-6, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["sparse", "dense", "lobpcg"])
def test_gradient_of_a_null_space_alone(rng, solver, single_precision):
    """No wanted value then says how large the pencil is. The slope is −2 pᵀA⁺ dA XXᵀp."""
    piece = np.triu(rng.integers(0, 3, (12, 12)), 1)
    A = np.kron(np.eye(3), np.diag((piece + piece.T).sum(axis=0)) - piece - piece.T)
    masses, probe = rng.uniform(1, 50, 36), rng.standard_normal(36)
    stored, start = sparse.BCOO.fromdense(jnp.float32(A)), rng.standard_normal((36, 3))

    def loss(entries):
        M = sparse.BCOO((entries, stored.indices), shape=A.shape)
        if solver == "lobpcg":
            found = bqr.lobpcg(M, jnp.float32(start), jnp.float32(masses))
        else:
            M = M if solver == "sparse" else M.todense()
            found = bqr.eigsh(M, 3, jnp.float32(masses), which="SM")
        return ((jnp.float32(probe) @ found.eigenvectors) ** 2).sum()

    values, X = scipy.linalg.eigh(A, np.diag(masses))
    along = probe @ X
    exact = -2 * (X[:, 3:] @ (along[3:] / values[3:])) * (X[:, :3] @ along[:3])
    rows, columns = np.asarray(stored.indices).T
    assert_close(jax.grad(loss)(stored.data)[rows == columns], exact, 1e-3)
