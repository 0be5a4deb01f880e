"""The README's figure: loss of orthogonality against the condition of X, in single precision."""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import jax_bqr as bqr
from benchmarks import baselines, problems

work, conds = problems.workload("stencil", (2000, 16), single=True), np.logspace(0, 10, 21)


def loss(factor):
    """NaN where the method breaks down."""
    found = [work.errors(X, *map(np.asarray, factor(X)))[0] for X in map(work.matrix, conds)]
    return np.where(np.isfinite(found), found, np.nan)


def jitted(factor):
    program = work.jit(factor)
    return lambda X: program(X, work.parameter)


def gram_schmidt(modified):
    B = work.host_matrix().astype(np.float32)
    return lambda X: baselines.gram_schmidt(X, lambda v: B @ v, modified=modified, passes=1)


jax.config.update("jax_enable_x64", False)
shortcuts = {
    "Cholesky QR": jitted(baselines.gram_pass),
    "Cholesky QR, twice": jitted(baselines.cholqr2),
    "shifted Cholesky QR, thrice": jitted(baselines.shifted_cholqr3),
    "classical Gram–Schmidt": gram_schmidt(modified=False),
    "modified Gram–Schmidt": gram_schmidt(modified=True),
}
figure, axis = plt.subplots(figsize=(8.5, 3.6), layout="tight")
axis.loglog(conds, loss(jitted(bqr.qr)), "k", linewidth=3, label="jax_bqr.qr")
for name, factor in shortcuts.items():
    errors = loss(factor)
    (line,) = axis.loglog(conds, errors, label=name)
    if np.isnan(errors).any():
        last = np.isnan(errors).argmax() - 1
        axis.plot(conds[last], errors[last], "X", color=line.get_color(), markersize=10)
axis.plot([], [], "X", color="0.5", label="NaN from here")
axis.set(xlabel="cond(X)", ylabel="‖QᵀBQ − I‖₂", title="float32, X of 2000×16, B a mass matrix")
axis.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
figure.savefig(sys.argv[1], dpi=90)
