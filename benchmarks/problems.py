"""Test matrices, the six workloads, and the two errors by which a result is judged."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse


def orthonormal(rng, shape, complex_=False):
    block = rng.standard_normal(shape)
    return np.linalg.qr(block + 1j * rng.standard_normal(shape) if complex_ else block)[0]


def tall(rng, shape, cond, complex_=False):
    """Matrices of `shape` with singular values graded from 1 to 1/cond."""
    *batch, _, k = shape
    left, right = orthonormal(rng, shape, complex_), orthonormal(rng, (*batch, k, k), complex_)
    return left * np.geomspace(1, 1 / cond, k) @ right


def with_spectrum(V, cond):
    """The Hermitian matrix with eigenvectors V and eigenvalues graded from 1 to 1/cond."""
    B = V * np.geomspace(1, 1 / cond, len(V)) @ V.conj().T
    return (B + B.conj().T) / 2


def errors(X, multiply, Q, R):
    """‖QᴴBQ − I‖₂ and ‖X − QR‖₂/‖X‖₂ in double precision: the worst over any leading axes."""
    X, Q, R = (np.asarray(M, np.result_type(M.dtype, float)) for M in (X, Q, R))
    if not (np.isfinite(Q).all() and np.isfinite(R).all()):
        return np.inf, np.inf

    def norm(M):
        return np.sqrt(np.linalg.eigvalsh(M.conj().mT @ M)[..., -1])

    loss = norm(Q.conj().mT @ multiply(Q) - np.eye(Q.shape[-1]))
    return loss.max(), (norm(X - Q @ R) / norm(X)).max()


def scale_rows(factors, V):
    return factors * V if V.ndim == 1 else factors[:, None] * V


def stencil(diagonal, V):
    """A tridiagonal mass matrix with 1/6 beside its diagonal, for a vector or a block."""
    zero = jnp.zeros_like(V[:1])
    neighbours = jnp.concatenate([zero, V[:-1]]) + jnp.concatenate([V[1:], zero])
    return scale_rows(diagonal, V) + neighbours / 6


@dataclass(frozen=True)
class Workload:
    """B is `apply(parameter, V)`, for a vector or a block V."""

    name: str
    kind: str
    shape: tuple[int, ...]
    parameter: np.ndarray
    apply: Callable

    def matrix(self, cond, seed=0):
        X = tall(np.random.default_rng(seed), self.shape, cond, np.iscomplexobj(self.parameter))
        return X.astype(self.parameter.dtype)

    def lift(self, single):
        """Map `single(X, parameter)` over the batch, if there is one."""
        if len(self.shape) == 2:
            return single
        return jax.vmap(single, (0, 0 if self.kind == "weights" else None))

    def jit(self, factor):
        """`factor(X, matvec)` as a compiled function of X and the parameter."""
        return jax.jit(self.lift(lambda X, p: factor(X, lambda v: self.apply(p, v))))

    def host_matrix(self):
        if self.kind == "stencil":
            beside = np.full(len(self.parameter) - 1, 1 / 6)
            return scipy.sparse.diags_array(
                [beside, self.parameter, beside], offsets=[-1, 0, 1]
            ).tocsr()
        return self.parameter

    def errors(self, X, Q, R):
        if self.kind == "weights":
            return errors(X, lambda V: self.parameter[..., None] * V, Q, R)
        return errors(X, lambda V: self.host_matrix() @ V, Q, R)


def workload(kind, shape, single=False):
    """`kind` is "complex" or "dense" (cond B = 1e5), "stencil" or "weights"."""
    rng, n = np.random.default_rng(1), shape[-2]
    if kind == "stencil":
        parameter, apply = rng.uniform(2 / 3, 1, n), stencil
    elif kind == "weights":
        parameter, apply = rng.uniform(0.1, 1, shape[:-1]), scale_rows
    else:
        parameter, apply = (
            with_spectrum(orthonormal(rng, (n, n), kind == "complex"), 1e5),
            jnp.matmul,
        )
    if single:
        parameter = parameter.astype(np.complex64 if kind == "complex" else np.float32)
    return Workload(f"{kind} {'×'.join(map(str, shape))}", kind, shape, parameter, apply)


KINDS = ["complex", "dense", "stencil", "stencil", "weights", "dense"]
SHAPES = {
    "standard": [
        (2000, 100),
        (2000, 100),
        (200000, 32),
        (20000, 256),
        (2048, 128, 8),
        (512, 256, 8),
    ],
    "neighbours": [
        (1700, 75),
        (2300, 130),
        (150000, 45),
        (25000, 200),
        (1500, 150, 11),
        (700, 200, 6),
    ],
    "tiny": [(60, 6), (60, 6), (300, 4), (100, 9), (5, 20, 3), (4, 40, 3)],
}


def workloads(sizes="standard", single=False):
    for kind, shape in zip(KINDS, SHAPES[sizes], strict=True):
        yield workload(kind, shape, single)


def membrane(points):
    """The finite-element basis and free nodes of a clamped unit square."""
    import skfem

    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, points)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    return basis, basis.complement_dofs(basis.get_dofs())


def box(points):
    """The same for trilinear elements on a box with unequal sides."""
    import skfem

    mesh = skfem.MeshHex.init_tensor(*[np.linspace(0, side, points) for side in (1, 1.1, 1.25)])
    basis = skfem.Basis(mesh, skfem.ElementHex1(), intorder=3)
    return basis, basis.complement_dofs(basis.get_dofs())
