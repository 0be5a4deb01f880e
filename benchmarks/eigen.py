"""`lobpcg` beside SciPy's, from the same start and to the same residual, and beside `eigsh`."""

import functools

import jax
import numpy as np
import scipy.io
import scipy.sparse.linalg
from skfem.models.poisson import laplace, mass

import jax_bqr as bqr
from benchmarks import problems, timing

K, MAX_ITER = 10, 3000


def assembled(basis, free):
    return tuple(form.assemble(basis)[free][:, free] for form in (laplace, mass))


def jacobi(A):
    return 1 / A.diagonal(), scipy.sparse.diags_array(1 / A.diagonal())


def sparse_lu(A):
    solve = scipy.sparse.linalg.splu(A.tocsc()).solve
    return (scipy.sparse.linalg.LinearOperator(A.shape, solve, matmat=solve),) * 2


def compare(name, A, B, preconditioner, rounds):
    X0 = np.random.default_rng(0).standard_normal((A.shape[0], K))
    ours, theirs = preconditioner(A)

    def by_us(X0):
        return bqr.lobpcg(A, X0, B, preconditioner=ours, tol=1e-6, max_iter=MAX_ITER)

    solve = jax.jit(by_us).lower(X0).compile()
    out = solve(X0)
    # SciPy's tolerance is absolute: it gets the largest residual that we leave.
    options = {
        "M": theirs,
        "tol": float(out.residual_norms.max()),
        "maxiter": MAX_ITER,
        "largest": False,
    }

    def by_scipy():
        return scipy.sparse.linalg.lobpcg(A, X0.copy(), B, **options, retResidualNormsHistory=True)

    values, _, history = by_scipy()
    runs = {"ours": functools.partial(solve, X0), "SciPy": by_scipy}
    runs["eigsh"] = lambda: scipy.sparse.linalg.eigsh(A, K, B, sigma=0, tol=1e-6)
    ms = timing.milliseconds(runs, (), rounds)
    timing.print_row(
        f"{name}, n = {len(X0)}",
        preconditioner.__name__,
        f"{out.iterations} / {len(history) - 2}",
        f"{ms['ours']:.0f} / {ms['SciPy']:.0f}",
        f"{ms['ours'] / ms['SciPy']:.2f}",
        f"{ms['eigsh']:.0f}",
        solve.as_text().count(" fusion("),
        f"{abs(out.eigenvalues / values - 1).max():.0e}" if out.converged else "not converged",
    )


def modes(options):
    pencils = [
        ("Square", *assembled(*problems.membrane(100))),
        ("Box", *assembled(*problems.box(26))),
    ]
    if options.pencil:
        pencils.append(("Given", *(scipy.io.mmread(f).tocsr() for f in options.pencil)))
    columns = (
        "Pencil",
        "Preconditioner",
        "Iterations",
        "ms",
        "Ratio",
        "eigsh, ms",
        "Kernels",
        "Eigenvalues differ",
    )
    timing.print_header(f"The {K} lowest modes, ours / SciPy's", *columns)
    for pencil in pencils:
        for preconditioner in (jacobi, sparse_lu):
            compare(*pencil, preconditioner, min(options.rounds, 3))


if __name__ == "__main__":
    modes(timing.parse(__doc__, [modes], pencil={"nargs": 2, "metavar": ("A.mtx", "B.mtx")}))
