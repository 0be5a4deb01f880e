import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse.linalg
import skfem
from helpers import (
    assert_close,
    definite,
    loss_of_orthogonality,
    normal,
    public_data,
    scalar_loss,
    with_eigenvalues,
)
from skfem.models.poisson import laplace, mass

import jax_bqr as bqr

N, K = 50, 4


def pencil(rng, values, dtype=float):
    B = definite(rng, len(values), 10, dtype)
    upper = scipy.linalg.cholesky(B)
    A = upper.conj().T @ with_eigenvalues(rng, values, dtype) @ upper
    return (A + A.conj().T) / 2, B


def assert_solved(out, A, B, expected, tol=1e-11):
    assert out.converged
    assert_close(out.eigenvalues, expected, tol)
    X = np.asarray(out.eigenvectors)
    assert loss_of_orthogonality(X, B) < tol / 10
    residuals = np.linalg.norm(A @ X - B @ X * out.eigenvalues, axis=0)
    np.testing.assert_allclose(out.residual_norms, residuals, atol=tol * abs(A @ X).max() + 1e-300)


def test_hard_pencils_and_starts(rng, subtests):
    values, X0 = np.arange(1.0, N + 1), normal(rng, (N, K))
    A, B = pencil(rng, values)
    exact = scipy.linalg.eigh(A, B)[1][:, :K]
    repeated, rigid = np.repeat(values, 3)[:N], np.maximum(values - 3, 0)
    for name, (A_, B_), start, expected in [
        ("plain", (A, B), X0, values),
        ("converged start", (A, B), exact, values),
        ("repeated start", (A, B), X0[:, [0, 0, 0, 1]], values),
        ("zero start", (A, B), 0 * X0, values),
        ("repeated eigenvalues", pencil(rng, repeated), X0, repeated),
        ("rigid-body modes", pencil(rng, rigid), X0, rigid),
        ("indefinite A", pencil(rng, values - 20), X0, values - 20),
        ("large A, small B", (A * 1e60, B * 1e-40), X0, values * 1e100),
        ("small A, large B", (A * 1e-60, B * 1e40), X0, values * 1e-100),
        ("zero A", (0 * A, B), X0, 0 * values),
    ]:
        with subtests.test(name):
            assert_solved(bqr.lobpcg(A_, start, B_), A_, B_, expected[:K])
    assert bqr.lobpcg(A, exact, B).iterations == 0

    only_rigid = pencil(rng, np.maximum(values - K, 0))
    out = bqr.lobpcg(only_rigid[0], X0, only_rigid[1])
    assert out.converged and abs(out.eigenvalues).max() < 1e-13


@pytest.mark.parametrize(("n", "k"), [(3, 1), (15, 5), (6, 4), (2, 2)])
def test_blocks_that_fill_the_space(rng, n, k):
    values = np.arange(1.0, n + 1)
    A, B = pencil(rng, values)
    assert_solved(bqr.lobpcg(A, normal(rng, (n, k)), B), A, B, values[:k])


@pytest.mark.slow
def test_largest_in_single_precision_under_vmap(rng):
    values = np.arange(1.0, N + 1)
    A, B = (M.astype(np.complex64) for M in pencil(rng, values, complex))
    X0, scales = normal(rng, (N, K), np.float32), np.array([1, np.nan, 3], np.float32)
    out = jax.vmap(lambda s: bqr.lobpcg(lambda v: s * (A @ v), X0, B, largest=True))(scales)
    assert out.converged.tolist() == [True, False, True] and out.eigenvalues.dtype == np.float32
    assert_close(out.eigenvalues[::2], np.outer([1, 3], values[: -K - 1 : -1]), 1e-5)
    assert np.isnan(out.eigenvalues[1]).all()


def test_failure_is_reported(rng):
    (A, B), X0 = pencil(rng, np.arange(1.0, N + 1)), normal(rng, (N, K))
    out = bqr.lobpcg(A, X0, B, max_iter=2)
    assert not out.converged and out.iterations == 2
    for bad_A, bad_B in [(np.triu(A), B), (A, -B)]:
        out = bqr.lobpcg(bad_A, X0, bad_B)
        assert not out.converged and np.isnan(out.eigenvalues).all()
    with pytest.raises(ValueError, match="between 1 and"):
        bqr.lobpcg(A, X0[:, :0])


@pytest.mark.slow
def test_lund_pencil(rng):
    A, B = (scipy.io.mmread(public_data(f"matrices/{m}.mtx")) for m in ("LUNDA", "lund_b"))
    out = bqr.lobpcg(A, normal(rng, (147, 6)), B, preconditioner=1 / A.diagonal())
    expected = scipy.linalg.eigvalsh(A.toarray(), B.toarray())[:6]
    assert out.converged and loss_of_orthogonality(out.eigenvectors, B.toarray()) < 1e-12
    np.testing.assert_allclose(out.eigenvalues, expected, rtol=1e-9)


@pytest.mark.slow
def test_membrane_with_twenty_thousand_unknowns(rng):
    basis = skfem.Basis(
        skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 144)] * 2), skfem.ElementTriP1()
    )
    free = basis.complement_dofs(basis.get_dofs())
    A, B = (form.assemble(basis)[free][:, free] for form in (laplace, mass))
    solver = scipy.sparse.linalg.splu(A.tocsc())
    inverse = bqr.BlockMatvec(
        lambda V: jax.pure_callback(lambda V: solver.solve(np.asarray(V)), jax.typeof(V), V)
    )
    out = bqr.lobpcg(A, normal(rng, (len(free), 6)), B, preconditioner=inverse)
    assert len(free) > 20_000 and out.converged
    expected = np.sort(scipy.sparse.linalg.eigsh(A, 6, B, sigma=0)[0])
    np.testing.assert_allclose(out.eigenvalues, expected, rtol=1e-8)


def dense_solve(A, B):
    inverse = jnp.linalg.inv(jnp.linalg.cholesky(B))
    values, vectors = jnp.linalg.eigh(inverse @ A @ inverse.conj().T)
    return values, inverse.conj().T @ vectors


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "largest"), [(float, False), (complex, True)])
def test_gradients_match_a_dense_solve(rng, dtype, largest):
    A, B = pencil(rng, np.arange(1.0, N + 1), dtype)
    X0, wanted = normal(rng, (N, K)), slice(-1, -K - 1, -1) if largest else slice(K)

    def gradient(solve):
        def loss(A, B):
            values, X = solve((A + A.conj().T) / 2, (B + B.conj().T) / 2)
            return scalar_loss(values, X * X[:1].conj())  # free of the phases

        return jax.jit(jax.grad(loss, (0, 1)))(A, B)

    ours = gradient(lambda A, B: bqr.lobpcg(A, X0, B, largest=largest)[:2])
    theirs = gradient(lambda A, B: [part[..., wanted] for part in dense_solve(A, B)])
    assert_close(ours, theirs, 1e-6)


@pytest.mark.slow
def test_gradient_through_a_matvec_that_jax_cannot_transpose(rng):
    A, B = pencil(rng, np.arange(1.0, N + 1))
    X0, order = normal(rng, (N, K)), rng.permutation(N)

    def scattering(masses):
        return lambda v: B @ v + masses * jnp.zeros_like(v).at[order].set(v[order])

    def gradient(solve):
        def loss(masses):
            values, X = solve(masses)
            return scalar_loss(values[:K], X[:, :K] ** 2)

        return jax.jit(jax.grad(loss))(np.linspace(0, 0.01, N))

    ours = gradient(lambda masses: bqr.lobpcg(A, X0, scattering(masses))[:2])
    assert_close(ours, gradient(lambda masses: dense_solve(A, B + jnp.diag(masses))), 1e-6)


@pytest.mark.slow
def test_second_derivatives_and_phases_against_finite_differences(rng):
    A, B = pencil(rng, np.arange(1.0, N + 1), complex)
    X0, direction = normal(rng, (N, K)), definite(rng, N, 10, complex)

    def pairs(t):
        return bqr.lobpcg(A + t * direction, X0, B + t * np.eye(N) / 20, tol=1e-13)[:2]

    def first(t):
        return jax.jvp(pairs, (t,), (1.0,))

    run = jax.jit(lambda t: jax.jvp(first, (t,), (1.0,)))
    differences = jax.tree.map(lambda a, b: (a - b) / 2e-4, run(1e-4)[0], run(-1e-4)[0])
    assert_close(run(0.0)[1], differences, 1e-5)


@pytest.mark.slow
def test_repeated_eigenvalues_leave_gradients_finite(rng):
    """The last wanted eigenvalue is even repeated outside the block."""
    A, B = pencil(rng, np.r_[1.0, 2, 2, 3, 3, np.arange(4, N - 1)])
    X0, X = normal(rng, (N, K)), scipy.linalg.eigh(A, B)[1]

    def outputs(A):
        values, vectors, *_ = bqr.lobpcg((A + A.T) / 2, X0, B)
        return jnp.stack([values[0], values[1] + values[2], vectors[0, 0] ** 2])

    simple, cluster, vector = jax.jit(jax.jacrev(outputs))(A)
    assert_close((simple, cluster), (np.outer(X[:, 0], X[:, 0]), X[:, 1:3] @ X[:, 1:3].T), 1e-6)
    gaps = 1 - scipy.linalg.eigvalsh(A, B)[1:]
    expected = np.outer(X[:, 1:] @ (X[0, 1:] / gaps), X[:, 0]) * X[0, 0]
    assert_close(vector, expected + expected.T, 1e-6)
