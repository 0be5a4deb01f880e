"""`eigsh` against LAPACK on small pencils, and against SciPy on finite-element meshes."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import skfem
from helpers import assert_close, chain, definite, normal, run_python, scalar_loss, with_eigenvalues
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import sparse
from skfem.models.poisson import laplace, mass

import jax_bqr as bqr
from jax_bqr._backend import callback
from jax_bqr._eigen.eigsh import superlu

N, K = 125, 8
MASS = np.eye(N) - chain(N) / 6
FREE = chain(N) - np.diag(np.isin(np.arange(N), [0, N - 1]) * 1.0)


def cube(edge):
    I = np.eye(len(edge))  # noqa: E741
    return (
        np.kron(np.kron(edge, I), I) + np.kron(np.kron(I, edge), I) + np.kron(np.kron(I, I), edge)
    )


def selected(values, k, sigma=None, which="LM"):
    keys = values if sigma is None else 1 / (values - sigma + 1e-300)
    order = np.argsort(abs(keys) if which[1] == "M" else keys)
    ends = {"L": order[-k:], "S": order[:k], "B": np.r_[order[: k // 2], order[k // 2 - k :]]}
    return np.sort(values[ends[which[0]]])


def assert_solved(out, A, B, expected, tol=1e-10):
    """Every row of Ax = λBx holds, beside the size of its terms."""
    assert out.converged
    values, V = (np.asarray(part, np.result_type(part.dtype, float)) for part in out)
    assert_close(values, expected, tol)
    assert abs(V.conj().T @ B @ V - np.eye(len(values))).max() < tol
    rows = np.linalg.norm(V, axis=1, keepdims=True)
    terms = abs(A) @ rows + abs(B) @ rows * abs(values).max()
    floor = abs(B.diagonal())[:, None] ** 0.5 * abs(values).max() / 100
    assert (abs(A @ V - B @ V * values) <= 100 * tol * (terms + floor)).all()


def hard_pencils(rng):
    """A, B, σ and all finite eigenvalues."""
    identity, row = np.eye(N), np.arange(N)
    exact = scipy.linalg.eigvalsh(chain(N), MASS)
    yield "lowest", chain(N), MASS, 0.0, exact
    yield "interior", chain(N), MASS, 3.0, exact
    yield "a shift on an eigenvalue", chain(N), MASS, exact[40], exact
    yield "a far shift", chain(N), MASS, 20.0, exact
    modes = np.linalg.eigvalsh(cube(chain(5)))
    yield "sixfold modes", cube(chain(5)), identity, modes[11] + 1e-2, modes
    yield "a shift on threefold modes", cube(chain(5)), identity, modes[1], modes
    yield "a free body", FREE, MASS, 0.0, scipy.linalg.eigvalsh(FREE, MASS)
    bodies = np.kron(np.eye(5), chain(25) - np.diag(np.isin(np.arange(25), [0, 24]) * 1.0))
    yield "five free bodies", bodies, MASS, 0.0, scipy.linalg.eigvalsh(bodies, MASS)
    yield "zero rows", np.diag(1.0 * (row // 3)), identity, 0.0, row // 3
    yield "one eigenvalue", 2 * MASS, MASS, 0.0, np.full(N, 2.0)
    for rank in (K, 20, 62):
        B = np.diag(1.0 * (rng.permutation(N) < rank))
        yield f"{rank} masses", chain(N), B, 0.0, 1 / scipy.linalg.eigvalsh(B, chain(N))[-rank:]
    pairs = np.kron(np.eye(N // 5), np.ones((5, 5)))
    yield "masses on sums", chain(N), pairs, 0.0, 1 / scipy.linalg.eigvalsh(pairs, chain(N))[-25:]
    free = np.ix_(row % 62 > 0, row % 62 > 0)
    held = chain(N) + np.diag(1e20 * (row % 62 == 0))
    yield "supports by penalty", held, MASS, 0.0, scipy.linalg.eigvalsh(chain(N)[free], MASS[free])
    units = np.outer(*[2.0 ** rng.integers(-20, 20, N)] * 2)
    yield "mixed units", chain(N) * units, MASS * units, 0.5, exact
    yield "a large A and a small B", chain(N) * 2.0**40, MASS / 2.0**40, 0.0, exact * 2.0**80


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 2e-4), (np.float64, 1e-10)])
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_hard_pencils(rng, form, dtype, tol, subtests):
    solve = jax.jit(lambda A, B, sigma: bqr.eigsh(A, K, B, sigma=sigma))
    for name, A, B, sigma, values in hard_pencils(rng):
        A, B = A.astype(dtype), B.astype(dtype)
        given = [M if form == "dense" else as_bcoo(M) for M in (A, B)]
        with subtests.test(name):
            assert_solved(solve(*given, dtype(sigma)), A, B, selected(values, K, sigma), tol)


def as_bcoo(M):
    """Padded, so that all matrices share one program."""
    indices = np.full((7 * N, 2), N)
    indices[: np.count_nonzero(M)] = np.argwhere(M)
    return sparse.BCOO(
        (np.pad(M[M != 0], (0, 7 * N - np.count_nonzero(M))), indices), shape=M.shape
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("which", "sigma"),
    [("LM", None), ("SM", None), ("SA", None), ("BE", None), ("LA", 0.3), ("SA", 0.3), ("BE", 0.3)],
)
@given(seed=st.integers(0, 2**31), copies=st.sampled_from([1, 1, 2, 3]))
def test_seeded_pencils(which, sigma, seed, copies):
    rng, n = np.random.default_rng(seed), 60
    values = np.repeat(rng.uniform(-5, 5, n // copies), copies)
    B = definite(rng, n, 100, complex)
    upper = scipy.linalg.cholesky(B)
    A = upper.conj().T @ with_eigenvalues(rng, values, complex) @ upper
    out = bqr.eigsh(A, 5, B, sigma=sigma, which=which)
    assert_solved(out, A, B, selected(values, 5, sigma, which))


@pytest.mark.parametrize(("n", "k", "sigma"), [(1, 1, None), (20, 19, 0.0), (20, 20, None)])
def test_k_close_to_n(n, k, sigma):
    A = np.kron(np.eye(2), chain(n // 2)) if n > 1 else chain(1)
    expected = selected(np.linalg.eigvalsh(A), k, sigma)
    assert_solved(bqr.eigsh(A, k, sigma=sigma), A, np.eye(n), expected)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 3])
def test_meshes_against_scipy(dimension):
    if dimension == 2:
        basis = skfem.Basis(skfem.MeshTri.init_sqsymmetric().refined(5), skfem.ElementTriP1())
    else:
        basis = skfem.Basis(skfem.MeshHex().refined(3), skfem.ElementHex1())
    free = basis.complement_dofs(basis.get_dofs())
    A, B = (form.assemble(basis)[free][:, free] for form in (laplace, mass))
    # SciPy needs room to find every copy.
    expected = np.sort(
        scipy.sparse.linalg.eigsh(A, 60, B, sigma=0, v0=np.cos(np.arange(len(free))))[0]
    )
    out = bqr.eigsh(A, 17, B, sigma=0)
    assert_solved(out, A, B, expected[:17])
    assert_close(bqr.eigsh(A, 17, B, sigma=0), out, 0)
    assert not superlu._held


@pytest.mark.slow
def test_functions_need_only_products_or_a_solve(single_precision):
    A, inverse = cube(chain(5)), np.linalg.inv(chain(N) - MASS)
    out = bqr.eigsh(lambda v: A @ v, 7, which="SA", v0=np.zeros(N))
    assert_solved(out, A, np.eye(N), np.linalg.eigvalsh(A)[:7], 1e-4)

    def interior(sigma, **solve):
        return bqr.eigsh(lambda v: chain(N) @ v, 4, MASS, sigma=sigma, **solve)

    with pytest.raises(ValueError, match="Pass solve"):
        interior(1.0)
    expected = selected(scipy.linalg.eigvalsh(chain(N), MASS), 4, 1.0)
    assert_solved(interior(1.0, solve=lambda v: inverse @ v), chain(N), MASS, expected, 1e-4)
    assert np.isnan(interior(1.2, solve=lambda v: inverse @ v).eigenvalues).all()


def test_a_warm_start_saves_time_and_hides_no_mode():
    stiff = scipy.linalg.block_diag(chain(100), chain(25) + np.eye(25))
    crossed = stiff - np.diag(0.0 + (np.arange(N) >= 100)) * 1.01
    solve = jax.jit(lambda A, v0: bqr.eigsh(A, 6, sigma=-0.5, v0=v0))
    cold = solve(stiff, np.full((N, 6), np.nan))
    assert solve(stiff, cold.eigenvectors).iterations < cold.iterations
    out = solve(crossed, cold.eigenvectors)
    assert_solved(out, crossed, np.eye(N), np.linalg.eigvalsh(crossed)[:6])
    assert abs(out.eigenvectors[100:]).max() > 0.1


@pytest.mark.slow
def test_failures_are_nan_in_their_member_alone():
    link = np.eye(N)[30] - np.eye(N)[31]
    bad_A = [np.triu(chain(N)), np.nan * MASS, chain(N) + 1e15 * np.outer(link, link)]
    bad_B = [-MASS, np.diag(1.0 * (np.arange(N) < 3))]
    A, B = np.array([chain(N), *bad_A, chain(N), chain(N)]), np.array([MASS] * 4 + bad_B)
    out = bqr.eigsh(A, 4, B, sigma=0.0)
    assert out.converged.tolist() == [True] + [False] * 5
    assert np.isfinite(out.eigenvalues).sum(axis=1).tolist() == [4, 0, 0, 0, 0, 3]
    assert_close(out.eigenvalues[0], scipy.linalg.eigvalsh(chain(N), MASS)[:4])
    hurried = bqr.eigsh(chain(N), 4, max_iter=2)
    assert hurried.iterations == 2 and not hurried.converged and np.isnan(hurried.eigenvalues).all()


def by_lapack(A, B, sigma, k):
    """By way of the inverse, which takes a semidefinite B."""
    reciprocals, V = scipy.linalg.eigh(B, A)
    finite = reciprocals > 1e-9
    values, V = 1 / reciprocals[finite], V[:, finite] / np.sqrt(reciprocals[finite])
    nearest = np.argsort(abs(values - sigma))[:k]
    return values[nearest := nearest[np.argsort(values[nearest])]], V[:, nearest]


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "sparse", "function"])
def test_interior_derivatives_in_both_modes(rng, form, monkeypatch):
    """Every third node has no mass."""
    sigma, has_mass = 0.7, np.arange(N) % 3 > 0
    springs, masses = normal(rng, (2, N)) / 10
    pattern, calls, splu = as_bcoo(chain(N)), [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k)
    )

    def matrices(t):
        return chain(N) + t * np.diag(springs), has_mass * (1 + t * masses)

    def loss(values, V):
        return scalar_loss(values, V**2)

    def ours(t):
        (A, B), options = matrices(t), {}
        if form == "sparse":
            A = sparse.BCOO((A[*pattern.indices.T], pattern.indices), shape=A.shape)
        if form == "function":
            A, options = A.__matmul__, {"solve": jnp.linalg.inv(A - sigma * jnp.diag(B))}
        return loss(*bqr.eigsh(A, 4, B, sigma=sigma, **options))

    behind, ahead = (
        loss(*by_lapack(A, np.diag(B), sigma, 4)) for A, B in map(matrices, (-1e-5, 1e-5))
    )
    found = jax.jit(jax.grad(ours))(0.0)
    assert len(calls) == (form == "sparse")
    assert_close(found, (ahead - behind) / 2e-5, 1e-6)
    assert_close(jax.jit(jax.jacfwd(ours))(0.0), found, 1e-8)


@pytest.mark.slow
def test_a_batch_of_sparse_gradients_frees_its_factors():
    def lowest(scale):
        return bqr.eigsh(scale * as_bcoo(chain(N)), 2, as_bcoo(MASS), sigma=0).eigenvalues[0]

    slopes = jax.jit(jax.vmap(jax.grad(lowest)))(np.array([1.0, 2, 3]))
    assert_close(slopes, np.full(3, scipy.linalg.eigvalsh(chain(N), MASS)[0]), 1e-9)
    deadline = time.monotonic() + 60  # against a hang
    while superlu._held and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not superlu._held


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: bqr.eigsh(MASS, 0), "at least 1"),
        (lambda: bqr.eigsh(MASS, N + 1), "at most n"),
        (lambda: bqr.eigsh(MASS, which="largest"), "LM, SM"),
        (lambda: bqr.eigsh(MASS, sigma=1j), "real scalar"),
        (lambda: bqr.eigsh(MASS, v0=np.ones(3)), "v0 must"),
        (lambda: bqr.eigsh(lambda v: v[::-1]), r"v0=jnp.zeros\(n\)"),
        (lambda: bqr.eigsh(MASS, 3, lambda v: MASS @ v), "B⁻¹"),
        (lambda: bqr.eigsh(MASS, solve=MASS), "Pass the sigma"),
    ],
)
def test_refusals(call, advice):
    with pytest.raises(ValueError, match=advice):
        call()


ON_ONE_CORE = """
import faulthandler, os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
faulthandler.dump_traceback_later(300, exit=True)
import jax, numpy as np, scipy.sparse.linalg, jax_bqr as bqr
beside = np.full(50_000, 0.1)
A = scipy.sparse.diags_array([beside, np.arange(1.0, 50_002), beside], offsets=[-1, 0, 1])
solve = scipy.sparse.linalg.LinearOperator(A.shape, scipy.sparse.linalg.splu(A.tocsc()).solve)
for given in None, solve:
    print(jax.jit(lambda v0: bqr.eigsh(A, 1, sigma=0, solve=given, v0=v0))(A.diagonal())[0][0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sets the affinity")
def test_large_callbacks_need_no_second_core():
    lowest = scipy.linalg.eigvalsh_tridiagonal(np.arange(1.0, 50), np.full(48, 0.1))[0]
    assert_close(np.array(run_python("-c", ON_ONE_CORE).split(), float), np.full(2, lowest), 1e-5)


@pytest.fixture
def double_precision_in_this_thread_alone():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["on the CPU", pytest.param("elsewhere", marks=pytest.mark.slow)])
def each_callback(request, monkeypatch):
    if request.param == "on the CPU":
        yield
        return
    monkeypatch.setattr(callback, "_on_cpu", callback._copying)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.usefixtures("each_callback", "double_precision_in_this_thread_alone")
@pytest.mark.parametrize("host", ["our factor", "a SciPy operator"])
def test_the_host_keeps_double_precision(host):
    """XLA runs a program this large, and so its callbacks, on threads of its own."""
    diagonal, beside = np.arange(1.0, 5001), np.full(4999, 0.1)
    A = scipy.sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1]).tocsc()
    solve = scipy.sparse.linalg.LinearOperator(A.shape, scipy.sparse.linalg.splu(A).solve)
    found = bqr.eigsh(A, 2, sigma=0, solve=None if host == "our factor" else solve)
    exact = scipy.linalg.eigvalsh_tridiagonal(diagonal[:50], beside[:49])[:2]
    assert found.converged.all()
    assert_close(found.eigenvalues, exact, 1e-12)


@pytest.mark.slow
def test_sparse_factors_for_a_grid_of_masses_and_shifts(rng):
    A, masses, shifts = chain(N), rng.uniform(1, 2, (2, N)), np.array([0.0, 0.7, 1.3])

    def nearest(m, sigma):
        return bqr.eigsh(scipy.sparse.csr_array(A), 1, m, sigma=sigma).eigenvalues[0]

    found = jax.vmap(jax.vmap(nearest, (None, 0)), (0, None))(masses, shifts)
    for m, row in zip(masses, found, strict=True):
        exact = scipy.linalg.eigvalsh(A, np.diag(m))
        assert_close(row, exact[abs(exact - shifts[:, None]).argmin(axis=1)])
