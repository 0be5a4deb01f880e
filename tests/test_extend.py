import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_close,
    assert_contract,
    conditioned,
    definite,
    normal,
    scalar_loss,
    whitened_qr,
)

import jax_bqr as bqr

N, M, K = 40, 9, 4


def assert_extends(V, X, B, result):
    """[V X] = [V Q]·[[I, C], [0, R]] must meet the contract of `qr`."""
    Q, R, C = map(np.asarray, result)
    live = V.any(axis=0)
    assert not C[~live].any()
    V, m = V[:, live], live.sum()
    whole = np.block([[np.eye(m), C[live]], [np.zeros((len(R), m)), R]]).astype(R.dtype)
    assert_contract(np.c_[V, X], B, np.c_[V, Q], whole)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("form", ["dense", "weights"])
def test_any_block_against_a_basis_from_lapack(rng, dtype, form, subtests):
    eps, wide = np.finfo(dtype).eps, np.result_type(dtype, float)
    B = (
        definite(rng, N, 100, dtype)
        if form == "dense"
        else np.diag(rng.uniform(1, 99, N).astype(dtype).real)
    )
    dense = np.asarray(whitened_qr(normal(rng, (N, M), wide), B.astype(wide))[0]).astype(dtype)
    sparse = np.asarray(whitened_qr(np.eye(N, M, dtype=wide), B.astype(wide))[0]).astype(dtype)
    for basis, V in {
        "dense": dense,
        "sparse": sparse,
        "padded": dense * (np.arange(M) % 2 == 0),
        "empty": 0 * dense,
    }.items():
        X, inside = normal(rng, (N, K), dtype), V @ normal(rng, (M, K), dtype)
        blocks = {
            "random": X,
            "in the span": inside,
            "columns of V": V[:, :K],
            "nearly in the span": inside + 30 * eps * X,
            "ill conditioned": inside + conditioned(rng, N, K, 1 / eps, dtype),
            "zero and repeated": X[:, [0, 1, 0, 1]] * (np.arange(K) != 1),
            "extreme scales": X * np.finfo(dtype).max ** np.array([0.6, -0.6, 0, 0]),
        }
        for name, block in blocks.items():
            with subtests.test(f"{name}, {basis} V"):
                block = block.astype(dtype)
                assert_extends(
                    V, block, B, bqr.extend(V, block, B if form == "dense" else B.diagonal())
                )


@pytest.mark.slow
def test_grows_a_basis_until_it_fills_the_space(rng):
    n, weights = 12, rng.uniform(1, 2, 12)
    blocks = normal(rng, (4, n, 3))
    blocks[3] = blocks[0]

    def grow(V, step):
        Q = bqr.extend(V, step[1], weights).Q
        return jax.lax.dynamic_update_slice_in_dim(V, Q, 3 * step[0], axis=1), None

    V = jax.lax.scan(grow, jnp.zeros((n, n)), (np.arange(4), blocks))[0]
    assert_close(V.T * weights @ V, np.eye(n), 1e-13)
    assert_close(V[:, :9], whitened_qr(np.hstack(blocks[:3]), np.diag(weights))[0])
    assert np.isnan(jax.jit(bqr.extend)(V, blocks[0], weights).Q).all()
    with pytest.raises(ValueError, match="at most 0"):
        bqr.extend(V, blocks[0], weights)


@pytest.mark.slow
def test_a_bad_member_stays_alone(rng):
    V, X = np.linalg.qr(normal(rng, (3, N, M)))[0], normal(rng, (3, N, K))
    V[1, :, 2] *= 1.1
    X[2, 0, 0] = np.nan
    result = bqr.extend(V, X)
    assert_extends(V[0], X[0], np.eye(N), [part[0] for part in result])
    assert all(np.isnan(part[1:]).all() for part in result)
    with pytest.raises(ValueError, match="columns"):
        bqr.extend(V.mT, X)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
def test_derivatives_match_one_factorization_of_both(rng, dtype):
    both, B = normal(rng, (14, 6), dtype), definite(rng, 14, 5, dtype)

    def ours(both, B):
        return bqr.extend(whitened_qr(both[:, :4], B)[0], both[:, 4:], B)

    def theirs(both, B):
        Q, R = whitened_qr(both, B)
        return Q[:, 4:], R[4:, 4:], R[:4, 4:]

    def derivatives(factor):
        gradient = jax.grad(lambda both, B: scalar_loss(*factor(both, B + B.conj().T)), (0, 1))
        return jax.jit(lambda *args: jax.jvp(gradient, args, (both**2, B @ B)))(both, B)

    assert_close(derivatives(ours), derivatives(theirs), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_meeting_nothing_new_again_and_again(rng, dtype):
    """Dropping a column brings back a size of V whose made-up direction is still in it."""
    for weights in rng.uniform(1, 2, (20, N)).astype(np.finfo(dtype).dtype):
        V = np.zeros((N, M), dtype)
        for slot in [*range(M), 0, 1, 2]:
            V[:, slot] = 0
            V[:, slot] = bqr.extend(V, np.zeros((N, 1), dtype), weights).Q[:, 0]
        assert_close(V.conj().T * weights @ V, np.eye(M), M * np.finfo(dtype).eps)
