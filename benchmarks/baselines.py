"""What people write instead. Each takes X and a function B of a vector or a block."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_bqr._algebra.triangular import cholesky, upper_inverse


def gram_pass(X, B, shift=0.0):
    """CholeskyQR: the floor for time, with a loss of orthogonality of u·cond(X)²."""
    G = X.conj().T @ B(X)
    if shift:
        G = G + shift * jnp.linalg.norm(G) * jnp.eye(len(G), dtype=G.dtype)
    R = jnp.linalg.cholesky(G, upper=True)
    return lax.linalg.triangular_solve(R, X), R


def gram_pass_by_inverse(X, B):
    """The same pass with an explicit inverse: faster, but it can spoil the residual."""
    R = jnp.linalg.cholesky(X.conj().T @ B(X), upper=True)
    return X @ lax.linalg.triangular_solve(R, jnp.eye(len(R), dtype=R.dtype)), R


def _then(first, second, B):
    Q, R = second(first[0], B)
    return Q, R @ first[1]


def cholqr2(X, B):
    return _then(gram_pass(X, B), gram_pass, B)


def cholqr2_by_inverse(X, B):
    """For gradients of a batch, where jaxlib's own concurrent triangular solves can deadlock."""

    def one_pass(X, B):
        R = cholesky(X.conj().T @ B(X))
        return X @ upper_inverse(R), R

    return _then(one_pass(X, B), one_pass, B)


def shifted_cholqr3(X, B):
    """The shift is √n·eps·‖G‖, which reaches further than the worst-case one."""
    return _then(gram_pass(X, B, len(X) ** 0.5 * float(jnp.finfo(X.dtype).eps)), cholqr2, B)


def qr_then_cholqr(X, B):
    return _then(jnp.linalg.qr(X), gram_pass, B)


def cgs2(X, B):
    """Classical Gram–Schmidt, twice, as a scan with one product with B per column."""

    def step(carry, column):
        (Q, BQ), (x, i) = carry, column
        first = (BQ @ x.conj()).conj()
        x = x - first @ Q
        second = (BQ @ x.conj()).conj()
        x = x - second @ Q
        Bx = B(x)
        norm = jnp.sqrt(jnp.vdot(x, Bx).real)
        return (Q.at[i].set(x / norm), BQ.at[i].set(Bx / norm)), (first + second).at[i].set(norm)

    zeros = jnp.zeros_like(X.T)
    (Q, _), R = lax.scan(step, (zeros, zeros), (X.T, jnp.arange(X.shape[1])))
    return Q.T, R.T


def whitening(kind):
    """Factor B = LLᴴ, take the QR of LᴴX, and undo the whitening. Takes X and B's parameter."""

    def dense(X, B):
        upper = jnp.linalg.cholesky(B, upper=True)
        Q, R = jnp.linalg.qr(upper @ X)
        return lax.linalg.triangular_solve(upper, Q, left_side=True), R

    def weights(X, w):
        root = jnp.sqrt(w)[:, None]
        Q, R = jnp.linalg.qr(root * X)
        return Q / root, R

    def stencil(X, diagonal):
        def pivot(previous, entry):
            root = jnp.sqrt(entry - 1 / (6 * previous) ** 2)
            return root, root

        def substitute(below, row):
            q, root = row
            return ((q - below / (6 * root)) / root,) * 2

        roots = lax.scan(pivot, jnp.array(jnp.inf, X.dtype), diagonal)[1][:, None]
        Q, R = jnp.linalg.qr(roots * X + jnp.pad(X[1:], ((0, 1), (0, 0))) / (6 * roots))
        return lax.scan(substitute, jnp.zeros_like(Q[0]), (Q, roots), reverse=True)[1], R

    return {"weights": weights, "stencil": stencil}.get(kind, dense)


def pymor_qr(name, X, B):
    """pyMOR's `gram_schmidt` or `shifted_chol_qr`, for a NumPy or SciPy matrix B."""
    from pymor.algorithms.chol_qr import shifted_chol_qr
    from pymor.algorithms.gram_schmidt import gram_schmidt
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    product = NumpyMatrixOperator(B)
    vectors = product.source.from_numpy(X)
    if name == "gram_schmidt":
        Q, R = gram_schmidt(vectors, product, return_R=True, atol=0, rtol=0, check=False)
    else:
        Q, R = shifted_chol_qr(vectors, product, return_R=True)
    return Q.to_numpy(), R


def gram_schmidt(X, B, *, modified, passes):
    """CGS, MGS, CGS2 or MGS2 in NumPy. As in the paper, a column with qᴴBq ≤ 0 is dropped."""
    k = X.shape[1]
    Q, BQ, R = np.zeros_like(X.T), np.zeros_like(X.T), np.zeros((k, k), X.dtype)
    rank = 0
    for j in range(k):
        x = X[:, j]
        groups = [slice(i, i + 1) for i in range(rank)] if modified else [slice(rank)]
        for group in groups * passes:
            r = BQ[group].conj() @ x
            x = x - r @ Q[group]
            R[group, j] += r
        Bx = B(x)
        square = np.vdot(x, Bx).real
        if square > 0:
            R[rank, j] = norm = np.sqrt(square)
            Q[rank], BQ[rank] = x / norm, Bx / norm
            rank += 1
    return Q[:rank].T, R[:rank]
