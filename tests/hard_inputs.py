"""Inputs of one shape that break the usual shortcuts, so that one program runs them all."""

import numpy as np
from helpers import conditioned, definite, normal

N, K = 96, 10


def hard_inputs(rng, dtype):
    eps, reach = float(np.finfo(dtype).eps), float(np.finfo(dtype).max) ** 0.6
    X, B = normal(rng, (N, K), dtype), definite(rng, N, 100, dtype)
    column, row = np.arange(K), np.arange(N)
    for power in (0, 0.3, 0.6, 1, 1.3):
        yield f"cond X eps^-{power}", conditioned(rng, N, K, eps**-power, dtype), B
    yield (
        "ill-conditioned B",
        conditioned(rng, N, K, 1 / eps, dtype),
        definite(rng, N, 1 / eps, dtype),
    )
    yield "zero columns", X * (column % 3 != 1), B
    yield "zero first column", X * (column > 0), B
    yield "zero matrix", 0 * X, B
    yield "repeated columns", X[:, column % 4], B
    yield "constant", np.ones((N, K)), B
    yield "repeated unit vectors", np.eye(N)[:, column % 3], np.diag(1.0 + row)
    yield "extreme column scales", X * reach ** np.cos(column), B
    yield "huge B", X, B * reach
    yield "tiny B", X, B / reach
    kahan = 0.5 ** column[:, None] * (np.eye(K) - np.triu(np.ones((K, K)), 1))
    yield "Kahan matrix", np.linalg.qr(X)[0] @ kahan, B
    mask = row >= 30
    yield "mask", X, np.diag(mask)
    yield "mask of rank k", X, np.diag(row >= N - K)
    yield "Dirichlet rows", X[:, column % 7], B * mask * mask[:, None]
    yield "column on masked rows", np.where(column == 2, ~mask[:, None], X), np.diag(mask)
    yield "dependent on kept rows", np.where(mask[:, None], X[:, column % 6], X), np.diag(mask)
    yield "graded weights", X, np.diag(np.geomspace(eps**2, 1, N))
    yield "stiff weights", X, np.diag(np.where(row % 40 == 7, eps**-1.5, 1))
    t = np.linspace(-1, 1, N)
    yield "monomials", np.vander(t, K, increasing=True), np.diag(np.exp(-40 * t**2))
    yield "Gaussian kernel", np.cos(t[:, None] * column * 3), np.exp(-200 * (t[:, None] - t) ** 2)
    stiffness = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
    yield "smooth columns, stiffness", np.vander(t, K) * (1 - t[:, None] ** 2), stiffness
    yield from structured_inputs(rng, dtype)


def structured_inputs(rng, dtype):
    """Their rounding errors are alike in every row, or shrink until they underflow."""
    tiny, column, row = float(np.finfo(dtype).tiny), np.arange(K), np.arange(N)
    X, t = normal(rng, (N, K), dtype), np.linspace(0, 1, N)[:, None]
    weights = np.diag(rng.uniform(1, 2, N))
    mass = (4 * np.eye(N) + np.roll(np.eye(N), 1, 0) + np.roll(np.eye(N), -1, 0)) / 6
    for name, B in ("weights", weights), ("identity", np.eye(N)), ("stencil", mass):
        yield f"equal columns, {name}", np.full((N, K), 0.7), B
        yield f"dummies, {name}", np.c_[np.ones(N), np.eye(K - 1)[row % 7]], B
        yield f"large means, {name}", np.where(column > 0, 1e3 + X, 1), B
        yield f"columns that underflow, {name}", X * (1e9 * tiny) ** (column / (K - 1)), B
        yield f"Vandermonde, {name}", (1 + t) ** column, B
        for width in 0.03, 0.1:
            bumps = np.exp(-(((t - np.linspace(0, 2, K)) / width) ** 2) / 2)
            # A column so small that its R would be subnormal has no accurate residual.
            yield f"bumps of {width}, {name}", bumps * (bumps.max(axis=0) > 1e9 * tiny), B
