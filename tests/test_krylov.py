import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import (
    assert_close,
    definite,
    loss_of_orthogonality,
    normal,
    scalar_loss,
    whitened_qr,
    with_eigenvalues,
)

import jax_bqr as bqr

N, STEPS = 60, 40


def assert_krylov(op, B, V, H):
    assert loss_of_orthogonality(V, B) < 1e-13
    assert_close(V @ H, op @ V[:, : H.shape[1]], 1e-13)


@pytest.mark.parametrize("p", [None, 3])
def test_arnoldi_relation(rng, p):
    op, B = normal(rng, (N, N), complex), definite(rng, N, 100, complex)
    v0 = normal(rng, (N, p) if p else N)
    V, H = bqr.arnoldi(op, v0, 8, B)
    p = p or 1
    assert V.shape == (N, 9 * p) and H.shape == (9 * p, 8 * p) and not np.tril(H, -p - 1).any()
    assert_krylov(op, B, V, H)
    assert_close(V[:, :p], whitened_qr(v0.reshape(N, p), B)[0])


def test_breakdown_and_ghosts(rng, subtests):
    B = definite(rng, N, 10)
    upper = scipy.linalg.cholesky(B)

    def self_adjoint(values):
        return np.linalg.solve(upper, with_eigenvalues(rng, values) @ upper)

    for name, op, v0 in [
        ("two eigenvalues", self_adjoint(1.0 + np.arange(N) % 2), normal(rng, N)),
        ("identity", np.eye(N), np.eye(N)[0]),
        ("zero", np.zeros((N, N)), np.zeros(N)),
    ]:
        with subtests.test(name):
            assert_krylov(op, B, *bqr.lanczos(op, v0, STEPS, B))

    # An outlier converges at once, and plain Lanczos would then find it again and again.
    op = self_adjoint(np.r_[1e3, np.linspace(0, 1, N - 1)])
    T = bqr.lanczos(op, normal(rng, N), STEPS, B).H[:STEPS]
    assert (T == T.T).all() and not np.triu(T, 2).any()
    assert (np.linalg.eigvalsh(T) > 1.001).sum() == 1


def test_shift_and_invert_and_the_product_problem(rng):
    A, B, v0 = with_eigenvalues(rng, np.arange(1.0, N + 1) ** 2), definite(rng, N), normal(rng, N)

    def ritz_values(op):
        return np.linalg.eigvalsh(bqr.lanczos(op, v0, STEPS, B).H[:STEPS])

    assert_close(1 / ritz_values(np.linalg.solve(A, B))[:-4:-1], scipy.linalg.eigvalsh(A, B)[:3])
    assert_close(ritz_values(A @ B)[-2:], scipy.linalg.eigvalsh(A, B, type=2)[-2:])
    assert np.isnan(bqr.lanczos(A, v0, STEPS, B).H).all()  # not self-adjoint in B


def gram_schmidt_arnoldi(op, start, steps, B):
    columns, p = start, start.shape[1]
    for _ in range(steps):
        columns = jnp.concatenate([columns, op @ whitened_qr(columns, B)[0][:, -p:]], axis=1)
    V, R = whitened_qr(columns, B)
    return V, R[:, p:]


@pytest.mark.slow
@pytest.mark.parametrize(("process", "p"), [(bqr.arnoldi, 2), (bqr.lanczos, 1)])
def test_gradients_under_vmap(rng, process, p):
    n = 12
    arguments = [definite(rng, n, 10, complex) for _ in "AB"] + [normal(rng, (2, n, p), complex)]

    def gradients(run):
        def loss(A, B, start):
            A, B = A + A.conj().T, B + B.conj().T
            return scalar_loss(*run(A @ B, start, 3, B))

        return jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2)), (None, None, 0)))(*arguments)

    assert_close(gradients(process), gradients(gram_schmidt_arnoldi), 1e-10)


def test_too_many_steps():
    with pytest.raises(ValueError, match="steps <= 4"):
        bqr.arnoldi(None, np.ones(5), 5)
