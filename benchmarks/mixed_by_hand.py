"""The best JAX that one could write for each of three problems. Each gives coef and stderr."""

import jax
import jax.numpy as jnp
from jax import lax

NEWTON_STEPS = 6


def by_newton(weighted_sums, logdet, count, df):
    """REML in log λ for each of `count` responses. `weighted_sums` gives XᵀWX, XᵀWy and yᵀWy."""

    def fits(log_ratio):
        gram, along, squares = weighted_sums(jnp.exp(log_ratio)[:, None])
        k, pivots = along.shape[1], []
        identity = jnp.broadcast_to(jnp.eye(k), gram.shape)
        system = jnp.concatenate([gram, along[..., None], identity], axis=2)
        for j in range(k):  # Gauss–Jordan, unrolled
            pivots.append(system[:, j, j])
            row = system[:, j] / pivots[-1][:, None]
            system = (system - system[:, :, j, None] * row[:, None]).at[:, j].set(row)
        coef, inverse = system[:, :, k], system[:, :, k + 1 :]
        rest = squares - (coef * along).sum(axis=1)
        deviance = df * jnp.log(rest) + jnp.log(jnp.stack(pivots)).sum(axis=0)
        stderr = jnp.sqrt(jnp.diagonal(inverse, axis1=1, axis2=2) * rest[:, None] / df)
        return deviance + logdet(jnp.exp(log_ratio)[:, None]), (coef, stderr)

    def step(_, log_ratio):
        def slope(at):
            return jax.jvp(lambda t: fits(t)[0], (at,), (jnp.ones(count),))[1]

        first, second = jax.jvp(slope, (log_ratio,), (jnp.ones(count),))
        return log_ratio - jnp.clip(first / jnp.abs(second), -1.5, 1.5)

    return fits(lax.fori_loop(0, NEWTON_STEPS, step, jnp.zeros(count)))[1]


def on_rows(X, Y, d, constant=(0, 0, 0)):
    """For rows of variance 1 + λd, and `constant` sums from rows of variance one."""
    k, products = X.shape[1], (X[:, :, None] * X[:, None]).reshape(len(X), -1)

    def weighted_sums(ratio):
        w = 1 / (1 + ratio * d)
        sums = (w @ products).reshape(-1, k, k), (w * Y) @ X, (w * Y * Y).sum(axis=1)
        return map(jnp.add, sums, constant)

    return weighted_sums, lambda ratio: jnp.log1p(ratio * d).sum(axis=1)


def kinship(X, Y, K):
    d, U = jnp.linalg.eigh(K, symmetrize_input=False)
    return by_newton(*on_rows(U.T @ X, Y @ U, d), len(Y), len(X) - X.shape[1])


def random_intercept(X, Y, groups, count):
    indicators = jax.nn.one_hot(groups, count)
    sizes = indicators.sum(axis=0)
    means_X, means_Y = indicators.T @ X / sizes[:, None] ** 0.5, Y @ indicators / sizes**0.5
    within = (
        X.T @ X - means_X.T @ means_X,
        Y @ X - means_Y @ means_X,
        (Y * Y).sum(axis=1) - (means_Y * means_Y).sum(axis=1),
    )
    return by_newton(*on_rows(means_X, means_Y, sizes, within), len(Y), len(X) - X.shape[1])


def screen(X, y, candidates, sigma, whiten):
    L = jnp.linalg.cholesky(sigma, symmetrize_input=False)
    Q = jnp.linalg.qr(jax.scipy.linalg.solve_triangular(L, X, lower=True))[0]
    y, C = jax.scipy.linalg.solve_triangular(L, y, lower=True), whiten(L, candidates)
    y, C = y - Q @ (Q.T @ y), C - Q @ (Q.T @ C)
    squares = (C * C).sum(axis=0)
    coef = y @ C / squares
    return coef, jnp.sqrt((y @ y / squares - coef**2) / (len(y) - X.shape[1] - 1))


WHITENINGS = {
    "solve": lambda L, C: jax.scipy.linalg.solve_triangular(L, C, lower=True),
    "inverse": lambda L, C: jax.scipy.linalg.solve_triangular(L, jnp.eye(len(L)), lower=True) @ C,
}
