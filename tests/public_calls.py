"""A call of every public function, on a matrix X, a response y and weights w."""

import jax.numpy as jnp
import numpy as np

import jax_bqr as bqr


def coupled(w):
    return lambda v: w * v + v.mean()


def groups(y):
    return np.arange(len(y)) % 5


def inference(X, y, w):
    fit = bqr.gls(X, y, weights=w, cov_type="cluster", clusters=groups(y))
    return (
        fit.pvalues,
        fit.conf_int(),
        fit.test(np.eye(2, X.shape[1])),
        fit.predict(np.ones(X.shape[1])),
    )


def grown(X, y, w):
    state = bqr.GrowingQR.from_matrix(X, w, capacity=X.shape[1] + 1).append(y)[0]
    return state.Q, state.R


def estimated(X, y, w):
    out = bqr.fit_covariance(X, y, bqr.AR1(0.0), mask=w > 1.1)
    return out.params, out.fit.coef


def crossed(X, y, w):
    terms = [bqr.RandomIntercept(w[count], groups=np.arange(len(y)) % count) for count in (3, 5)]
    return bqr.VarianceComponents(terms, within=w).solve(y)


def modes(X, y, w):
    return bqr.lobpcg(coupled(w**8), X[:, :2], w, constraints=y[:, None], tol=1e-12)[:2]


CALLS = {
    "qr": lambda X, y, w: bqr.qr(X, coupled(w), pivoting=True)[:2],
    "qr with weights": lambda X, y, w: bqr.qr(X, w),
    "blocked": lambda X, y, w: bqr.qr(X, coupled(w), method=bqr.Blocked(block_size=2)),
    "diagnose": lambda X, y, w: bqr.diagnose(X, w, X, jnp.eye(X.shape[1])).orthogonality,
    "initial_basis": lambda X, y, w: bqr.initial_basis(w, *X.shape),
    "GrowingQR": grown,
    "extend": lambda X, y, w: bqr.extend(bqr.qr(X, w).Q, y[:, None], w),
    "svd": lambda X, y, w: bqr.svd(X, w),
    "polar": lambda X, y, w: bqr.polar(X, w),
    "Inexact": lambda X, y, w: bqr.lstsq(X, y, bqr.Inexact(coupled(w), 1e-3))[:2],
    "Kronecker": lambda X, y, w: bqr.Kronecker(
        jnp.diag(w[:2]), X[: len(X) // 2] @ X[: len(X) // 2].T, nugget=w[3]
    ).solve(y),
    "CustomCovariance": lambda X, y, w: bqr.gls(
        X, y, covariance=bqr.CustomCovariance(coupled(w), w[0])
    )[:2],
    "tree_qr": lambda X, y, w: bqr.tree_qr({"a": X.T}, lambda v: {"a": w * v["a"]}),
    "lstsq": lambda X, y, w: bqr.lstsq(X, y, coupled(w))[:2],
    "gls": lambda X, y, w: bqr.gls(X, y, weights=w)[:5],
    "AR1": lambda X, y, w: bqr.gls(X, y, covariance=bqr.AR1(w.mean() / 2), mask=w > 1.1)[:5],
    "RandomEffects": lambda X, y, w: bqr.gls(
        X, y, covariance=bqr.RandomEffects(np.eye(2), X[:, :2], groups=groups(y), within=w)
    )[:5],
    "solve": lambda X, y, w: bqr.AR1(0.5, groups=groups(y), variances=w).solve(y),
    "inference": inference,
    "fit_covariance": estimated,
    "lanczos": lambda X, y, w: bqr.lanczos(w**2, y, 3, w),
    "lobpcg": modes,
    "eigsh": lambda X, y, w: bqr.eigsh(jnp.diag(y) + X @ X.T, 2, w, sigma=0.2)[:],
    "screen": lambda X, y, w: bqr.screen(X[:, :1], y, X[:, 1:], weights=w),
    "Kinship": lambda X, y, w: bqr.gls(X[:, :1], y, covariance=bqr.Kinship(w[0], X @ X.T))[:2],
    "ARMA": lambda X, y, w: bqr.ARMA([w[0] / 3], [0.3], groups=groups(y), variances=w).solve(y),
    "VarianceComponents": crossed,
}
