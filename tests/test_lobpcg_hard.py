"""Pencils on which `converged` is easy to get wrong, and constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close, chain, definite, normal

import jax_bqr as bqr

N, K = 90, 3
LINK = np.eye(N)[30] - np.eye(N)[31]


def solve(rng, A, B=None, inverse=None):
    """Dense operators throughout, so that every case shares one program."""
    B, inverse = (np.eye(N) if M is None else M for M in (B, inverse))
    return bqr.lobpcg(A, normal(rng, (N, K)), B, preconditioner=inverse)


@pytest.mark.parametrize("stiffness", [1e6, 1e10, 1e13, 1e15])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_stiff_spring_is_solved_or_flagged(rng, stiffness, preconditioned):
    A, tied = chain(N) + stiffness * np.outer(LINK, LINK), scipy.linalg.null_space(LINK[None])
    out = solve(rng, A, inverse=np.linalg.inv(A) if preconditioned else None)
    errors = abs(out.eigenvalues / scipy.linalg.eigvalsh(tied.T @ chain(N) @ tied)[:K] - 1)
    assert np.isfinite(errors).all()
    assert out.converged or not preconditioned or stiffness > 1e10
    assert not out.converged or errors.max() < 1e-2


def test_exact_zero_eigenvalues(rng):
    free = chain(N) - np.diag(np.isin(np.arange(N), [0, N - 1]) * 1.0)
    for A in free, np.diag(np.arange(N) // 2 * 1.0), np.diag(np.sqrt(np.arange(N))):
        out = solve(rng, A)
        assert out.converged
        assert_close(out.eigenvalues, np.linalg.eigvalsh(A)[:K], 1e-9)


@pytest.mark.parametrize("masses", [K, 2 * K - 1, 3 * K - 1])
def test_mass_of_low_rank(rng, masses):
    B = np.diag(1.0 * (rng.permutation(N) < masses))
    out = solve(rng, chain(N), B, np.linalg.inv(chain(N)))
    assert out.converged
    assert_close(out.eigenvalues, 1 / scipy.linalg.eigvalsh(B, chain(N))[::-1][:K], 1e-9)


@pytest.mark.parametrize("spacing", [0.7, 0.6, 0.55, 0.4])
def test_harmonic_oscillator_in_nearly_dependent_gaussians(rng, spacing):
    """The functions are exp(−(x − c)²/2), and the energies are half odd integers."""
    centres = spacing * (np.arange(N) - N / 2)
    apart, middle = centres[:, None] - centres, (centres[:, None] + centres) / 2
    overlap = np.exp(-(apart**2) / 4)
    energy = overlap * (1 - apart**2 / 4 + middle**2) / 2
    out = solve(rng, energy, overlap, np.linalg.inv(energy + overlap))
    # Below 0.6, the preconditioner and then the overlap are singular to working precision.
    assert out.converged or spacing < 0.6
    assert np.isfinite(out.eigenvalues).all() or np.linalg.eigvalsh(overlap)[0] < 0
    assert not out.converged or abs(out.eigenvalues - np.arange(K) - 0.5).max() < 1e-6


def test_close_eigenvalues_are_not_a_cluster_in_float32(rng, single_precision):
    A, (change, probe) = chain(N) + 20 * np.eye(N), normal(rng, (2, N))
    start = normal(rng, (N, K))

    def loss(t):
        return probe @ bqr.lobpcg(A + t * np.diag(change), start).eigenvectors[:, 0] ** 2

    ahead, behind = (
        probe @ np.linalg.eigh(A + t * np.diag(change))[1][:, 0] ** 2 for t in (1e-7, -1e-7)
    )
    assert_close(jax.jit(jax.grad(loss))(0.0), (ahead - behind) / 2e-7, 0.03)


@pytest.mark.slow
def test_constraints_of_any_rank_and_their_gradient(rng):
    A, B = chain(N) + np.diag(np.linspace(0, 3, N)), definite(rng, N)
    Y, start, probe = normal(rng, (N, 2)) * [1e-3, 50], normal(rng, (N, K)), normal(rng, N)

    def ours(A, B, Y):
        out = bqr.lobpcg(A, start, B, constraints=Y @ np.array([[1, 0, 1], [0, 1, 1.0]]), tol=1e-11)
        return out.eigenvalues, out.eigenvectors

    def reduced(A, B, Y):
        BY = B @ Y
        free = np.eye(N)[:, 2:] - BY @ jnp.linalg.solve(BY.T @ BY, BY[2:].T)
        free = jnp.linalg.solve(jnp.linalg.cholesky(free.T @ B @ free), free.T).T
        values, vectors = jnp.linalg.eigh(free.T @ A @ free)
        return values[:K], free @ vectors[:, :K]

    def value_and_gradient(eigenpairs):
        def loss(a, b, Y):
            values, vectors = eigenpairs(A + jnp.diag(a), B + jnp.diag(b), Y)
            return (jnp.sin(values) + probe @ vectors**2).sum()

        return jax.jit(jax.value_and_grad(loss, (0, 1, 2)))(np.zeros(N), np.zeros(N), Y)

    assert_close(value_and_gradient(ours), value_and_gradient(reduced), 1e-6)
    with pytest.raises(ValueError, match="leave room"):
        bqr.lobpcg(A, start, constraints=np.eye(N, N - 2))


@pytest.mark.parametrize("penalty", [1e12, 1e20, 1e30])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_supports_by_penalty(rng, penalty, preconditioned):
    held = np.isin(np.arange(N), [0, 40, N - 1])
    A, B = chain(N) + np.diag(penalty * held), np.eye(N) - chain(N) / 6
    out = solve(rng, A, B, np.linalg.inv(A) if preconditioned else np.diag(1 / A.diagonal()))
    assert out.converged
    free = np.ix_(~held, ~held)
    assert_close(out.eigenvalues, scipy.linalg.eigvalsh(A[free], B[free])[:K], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, 3], ids=["twin left out", "twins in the block"])
def test_second_derivative_of_a_simple_pair_beside_a_tie(rng, k):
    A, change = (
        np.kron(chain(6), np.eye(6)) + np.kron(np.eye(6), chain(6)),
        np.diag(normal(rng, 36)),
    )
    start = normal(rng, (36, k))

    def loss(values, vectors):
        return values[0] + vectors[3, 0] ** 2

    found = jax.hessian(lambda t: loss(*bqr.lobpcg(A + t * change, start, tol=1e-12)[:2]))
    behind, here, ahead = (loss(*np.linalg.eigh(A + t * change)) for t in (-1e-4, 0, 1e-4))
    assert_close(jax.jit(found)(0.0), (ahead - 2 * here + behind) / 1e-8, 1e-5)
