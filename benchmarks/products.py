"""How many vectors B is applied to. Where B is a solve, they are all of the time."""

import jax
import jax.numpy as jnp
import numpy as np

import jax_bqr as bqr
from benchmarks import timing

N, K = 1024, 6


def counted(seen):
    """A solve with a Matérn kernel and a nugget, which notes how many vectors it gets."""
    lag = abs(np.arange(32)[:, None] - np.arange(32)) / 4
    K1 = (1 + lag) * np.exp(-lag)
    sigma = np.kron(K1, K1) + 3e-4 * np.eye(N)
    inverse = np.linalg.inv(sigma)

    def on_host(V):
        seen.append(V.size // N)
        return (V @ inverse).astype(V.dtype)

    def solve(_, v):
        return jax.pure_callback(on_host, jax.typeof(v), v, vmap_method="expand_dims")

    def precision(nugget):
        def multiply(v):
            return sigma.astype("f4") @ v + nugget * v

        return lambda v: jax.lax.custom_linear_solve(multiply, v, solve, symmetric=True)

    return precision, np.linalg.cholesky(sigma)


def products(_):
    rng, seen = np.random.default_rng(0), []
    (precision, root), (a, b) = counted(seen), np.divmod(np.arange(N), 32)
    trend = np.c_[a**0, a, b, a * a, a * b, b * b]
    designs = {"Random": rng.standard_normal((N, K)), "A quadratic trend": trend}
    y = jnp.asarray(root @ rng.standard_normal(N))

    def by_qr(X, nugget):
        return jnp.sin(bqr.qr(X, precision(nugget)).Q).sum()

    def by_gls(X, nugget):
        fit = bqr.gls(X, y, precision=precision(nugget), precision_logdet=0.0)
        return fit.reml_loglik + fit.coef.sum()

    timing.print_header(f"Products with B, k = {K}", "Call", *designs)
    for name, loss in {"`qr`": by_qr, "`gls`": by_gls}.items():
        calls = {"": loss, ", gradient in X": jax.grad(loss), ", gradient in B": jax.grad(loss, 1)}
        for label, call in calls.items():
            program, counts = jax.jit(call), []
            for X in designs.values():
                seen.clear()
                assert np.isfinite(program(jnp.asarray(X, float), 0.0)).all()
                counts.append(sum(seen))
            timing.print_row(name + label, *counts)


if __name__ == "__main__":
    options = timing.parse(__doc__, [products])
    for table in options.tables:
        table(options)
