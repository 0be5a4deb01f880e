"""Families of Hermitian pencils (A, B) of one size. Each draws its scales over many decades."""

import numpy as np
import scipy.linalg

N = 128
MOST_ENTRIES = 16 * N
IDENTITY = np.eye(N)


def decades(rng, low, high, size=None):
    return 10.0 ** rng.uniform(low, high, size)


def path(n, periodic=False):
    """The adjacency matrix."""
    step = np.roll(np.eye(n), 1, axis=1) if periodic else np.eye(n, k=1)
    return step + step.T


def laplacian(adjacency):
    return np.diag(adjacency.sum(axis=1)) - adjacency


def fixed_chain(n):
    return 2 * np.eye(n) - path(n)


def kronecker_sum(first, *others):
    for M in others:
        first = np.kron(first, np.eye(len(M))) + np.kron(np.eye(len(first)), M)
    return first


def some_mass(rng):
    """The identity, lumped masses, or a consistent mass matrix."""
    return [IDENTITY, np.diag(decades(rng, -1, 1, N)), (4 * IDENTITY + path(N)) / 6][
        rng.integers(3)
    ]


def _beam(elements, rigidities):
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    K, M = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for e in range(elements):
        K[2 * e : 2 * e + 4, 2 * e : 2 * e + 4] += rigidities[e] * bending
        M[2 * e : 2 * e + 4, 2 * e : 2 * e + 4] += inertia
    return K, M


def beams(rng):
    rigidities = np.ones(N) if rng.random() < 0.5 else decades(rng, -0.5, 0.5, N)
    return [M[2:, 2:] for M in _beam(N // 2, rigidities)]


def plates(rng):
    membrane = kronecker_sum(fixed_chain(8), rng.choice([1, rng.uniform(0.2, 2)]) * fixed_chain(16))
    return membrane @ membrane, some_mass(rng)


def free_bodies(rng):
    count = rng.choice([1, 2, 4])
    if rng.random() < 0.5:
        parts = [
            _beam(N // count // 2 - 1, np.full(N, 1 + i * rng.integers(2))) for i in range(count)
        ]
        return [scipy.linalg.block_diag(*matrices) for matrices in zip(*parts, strict=True)]
    body = laplacian(kronecker_sum(path(4), rng.uniform(0.5, 2) * path(N // 4 // count)))
    return np.kron(np.eye(count), body), some_mass(rng)


def graphs_in_pieces(rng):
    piece = np.sort(rng.integers(0, rng.choice([1, 2, 3, 6, 20, 50]), N))
    links = np.triu(path(N) + (rng.random((N, N)) < rng.choice([0, 0.04])), 1) * (
        piece[:, None] == piece
    )
    links = links * (1 if rng.random() < 0.5 else decades(rng, -1, 1, (N, N)))
    L = laplacian(links + links.T)
    return L, IDENTITY if rng.random() < 0.6 else np.diag(np.maximum(L.diagonal(), 0.1))


def zero_diagonal_lattices(rng):
    periodic = rng.random() < 0.5
    rungs = np.kron(path(8), np.eye(16))
    if rng.random() < 0.5:  # a honeycomb has every other rung
        lower = np.minimum.outer(np.arange(N), np.arange(N))
        rungs *= (lower // 16 + lower) % 2
    H = np.kron(np.eye(8), path(16, periodic)) + rng.choice([1, rng.uniform(0.3, 1)]) * rungs
    return -H, IDENTITY


def saddle_points(rng):
    count = rng.choice([4, 16, 48])
    C = np.eye(count, N - count) - rng.uniform(0.3, 1) * np.eye(count, N - count, 3)
    C *= decades(rng, -1, 1)
    return np.block([[fixed_chain(N - count), C.T], [C, np.zeros((count, count))]]), IDENTITY


def large_null_spaces(rng):
    """As in Maxwell's equations: A = CᵀC, with C wide."""
    rank = rng.choice([16, 64, 100])
    C = np.eye(rank, N) - np.eye(rank, N, N - rank) + np.eye(rank, N, 1)
    return C.T @ (rng.integers(1, 9, (rank, 1)) * C), some_mass(rng)


def offsets(rng):
    """A chain of seven spins, or of springs, far from zero."""
    offset = rng.choice([-1, 1]) * 2.0 ** rng.integers(3, 13)
    if rng.random() < 0.4:
        return fixed_chain(N) + np.diag(rng.random(N) + offset), IDENTITY
    states = np.arange(N)
    spins = 1 - 2 * ((states[:, None] >> np.arange(7)) & 1)
    H, field = np.diag(offset - (spins[:, 1:] * spins[:, :-1]).sum(axis=1)), rng.uniform(0.4, 1.2)
    for spin in range(7):
        H[states, states ^ (1 << spin)] = -field
    return H, IDENTITY


def near_ties(rng):
    copies = rng.choice([2, 4])
    split = 1 + decades(rng, -12, -1) * np.arange(copies)
    part = fixed_chain(N // copies) + np.diag(rng.random(N // copies))
    return np.kron(np.diag(split), part), IDENTITY


def symmetric_grids(rng):
    sides = [(8, 16), (4, 4, 8), (2, 8, 8)][rng.integers(3)]
    edge = [fixed_chain, lambda n: laplacian(path(n, periodic=True))][rng.integers(2)]
    return kronecker_sum(*map(edge, sides)), IDENTITY


def mixed_units(rng):
    units = (
        decades(rng, -4, 4, N) if rng.random() < 0.5 else np.tile(decades(rng, -4, 4, 2), N // 2)
    )
    A, B = kronecker_sum(fixed_chain(8), 0.7 * fixed_chain(16)), some_mass(rng)
    return A * np.outer(units, units), B * np.outer(units, units)


def few_distinct_values(rng):
    """Projectors and multiples of the identity, on which a Krylov space ends early."""
    values = rng.choice(rng.integers(-2, 4, rng.integers(1, 5)), N) * 1.0
    values[0] += not values.any()
    turn = np.kron(np.eye(N // 2), [[0.6, 0.8], [-0.8, 0.6]]) if rng.random() < 0.5 else IDENTITY
    return turn * values @ turn.T, IDENTITY


def graded_spectra(rng):
    """Kernel matrices and Hessians: a few large values, and a long tail."""
    values = np.geomspace(1, decades(rng, -6, -1), N) * rng.choice([1, rng.choice([-1, 1])], N)
    turn = np.kron(np.eye(N // 4), np.linalg.qr(rng.standard_normal((4, 4)))[0])
    return turn * rng.permutation(values) @ turn.T, IDENTITY


def penalties(rng):
    supports = decades(rng, 2, 8) * (rng.permutation(N) < rng.integers(1, 9))
    return kronecker_sum(fixed_chain(8), 0.7 * fixed_chain(16)) + np.diag(supports), some_mass(rng)


def massless_nodes(rng):
    masses = decades(rng, -1, 1, N) * (rng.permutation(N) < rng.choice([12, 64, 120]))
    return fixed_chain(N), np.diag(masses)


def _centred_covariances(rng, count):
    """Of signals whose mean over each few channels was taken out. Half have exact entries."""
    size, is_exact = rng.choice([4, 8]), rng.random() < 0.5
    centring, shape = np.eye(size) - 1 / size, (count, N // size, size, 3 * size)
    signals = rng.integers(-3, 4, shape) if is_exact else rng.standard_normal(shape)
    return [scipy.linalg.block_diag(*(S @ S.mT)) for S in centring @ signals]


def rotated_null_spaces(rng):
    """B is singular, though no row of it is zero."""
    if rng.random() < 0.3:  # a few constraints of a mesh, or all but a few
        turn = np.kron(np.eye(N // 4), np.linalg.qr(rng.standard_normal((4, 4)))[0])
        A, B = massless_nodes(rng)
        return turn @ A @ turn.T, turn @ B @ turn.T
    if rng.random() < 0.2:  # all values but one are equal, or they crowd at one end
        return fixed_chain(N) + rng.choice([0, 1]) * IDENTITY, laplacian(path(N))
    A, other = _centred_covariances(rng, 2)
    return A + A.trace() / N * (decades(rng, -2, 0) * IDENTITY + fixed_chain(N) / 16), A + other


def shared_null_spaces(rng):
    """A − σB is singular for every σ."""
    A, other = _centred_covariances(rng, 2)
    return A, A + other


SINGULAR_MASSES = [massless_nodes, rotated_null_spaces, shared_null_spaces]
FAMILIES = [
    beams,
    plates,
    free_bodies,
    graphs_in_pieces,
    zero_diagonal_lattices,
    saddle_points,
    large_null_spaces,
    offsets,
    near_ties,
    symmetric_grids,
    mixed_units,
    few_distinct_values,
    graded_spectra,
    penalties,
    *SINGULAR_MASSES,
]


def draw(family, rng, dtype):
    """Half are scaled by powers of two, which keeps exact entries exact."""
    A, B = family(rng)
    scales = 2.0 ** rng.integers(-20, 20, 2) if rng.random() < 0.5 else decades(rng, -6, 6, 2)
    scales[1] = 1 if B is IDENTITY else scales[1]
    return [((M + M.T) / 2 * scale).astype(dtype) for M, scale in zip((A, B), scales, strict=True)]
