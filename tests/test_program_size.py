"""Budgets on the compiled program, whose size is what a first call waits for."""

import json

import pytest
from helpers import run_python

MEASURE = """
import json, scipy.sparse
import jax, jax.numpy as jnp, numpy as np, jax_bqr as bqr

def size(function, *shapes):
    arguments = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    program = jax.jit(function).lower(*arguments).compile()
    scratch = program.memory_analysis().temp_size_in_bytes / (4 * arguments[0].size)
    return program.as_text().count("fusion("), scratch

def qr(n, k, method="auto", periodic=True):
    def factor(X, diagonal):
        def stencil(v):
            if periodic:
                return diagonal * v - jnp.roll(v, 1) - jnp.roll(v, -1)
            return diagonal * v - jnp.pad(v[1:], (0, 1)) - jnp.pad(v[:-1], (1, 0))
        return bqr.qr(X, stencil, method=method)
    return size(factor, (n, k), (n,))

def modes(n, k):
    offsets = range(-9, 10)
    A, B = (scipy.sparse.diags([c] * len(offsets), offsets, (n, n)) for c in (1.0, 2.0))
    return size(lambda X, d: bqr.lobpcg(A, X, B, preconditioner=d), (n, k), (n,))

def fit(covariance):
    return size(lambda X, y: bqr.fit_covariance(X, y, covariance), (360, 4), (360,))

row = np.arange(360)
inner, outer, crossed = (bqr.RandomIntercept(0.0, groups=g) for g in (row // 4, row // 12, row % 7))

print(json.dumps({
    "small": qr(440, 9),
    "large": qr(90000, 40, periodic=jax.__version_info__ < (0, 11)),
    "long": qr(1_500_000, 12),
    "shortcut": qr(440, 9, "shortcut"),
    "intercept": fit(outer),
    "slopes": fit(bqr.RandomEffects(np.eye(2), np.c_[row > -1, row % 12], groups=row // 12)),
    "nested": fit(bqr.VarianceComponents([inner, outer])),
    "crossed": fit(bqr.VarianceComponents([outer, crossed])),
    "AR1": fit(bqr.AR1(0.0)),
    "left": qr(440, 9, "left"),
    "right": qr(440, 9, "right"),
    "lobpcg": modes(14000, 10),
    "gls": size(lambda X, y, w: bqr.gls(X, y, weights=w), (110, 5), (110,), (110,)),
}))
"""


@pytest.mark.slow
def test_kernels_and_scratch_memory():
    # With XLA's own settings, as users have them.
    sizes = json.loads(run_python("-c", MEASURE, XLA_FLAGS=""))
    # The counts differ by a tenth between processors, and these allow for the higher ones.
    budgets = {"small": 135, "large": 215, "left": 100, "right": 100, "gls": 148, "lobpcg": 205}
    budgets |= {"shortcut": 42, "intercept": 360, "slopes": 390, "nested": 380, "crossed": 355}
    budgets |= {"AR1": 305}
    assert all(10 < sizes[name][0] <= budget for name, budget in budgets.items()), sizes
    assert sizes["large"][1] <= 5 and sizes["long"][1] <= 6
