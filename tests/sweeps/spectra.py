"""All eigenpairs of a pencil by LAPACK, and how far from them a computed pair may be."""

import numpy as np
import scipy.linalg

from sweeps.outcomes import FLAGGED, first_failure

DOUBLE = np.finfo(float).eps


class Spectrum:
    """The finite eigenpairs, ascending. B's null space is condensed out."""

    def __init__(self, A, B):
        noise = 50 * np.finfo(A.dtype).eps
        self.A, self.B = A, B = A.astype(float), B.astype(float)
        heavy = B.diagonal() > 0
        basis = np.eye(len(A))[:, heavy] / np.sqrt(B.diagonal()[heavy])
        null, (masses, axes) = np.eye(len(A))[:, ~heavy], np.linalg.eigh(basis.T @ B @ basis)
        if (is_null := masses < noise).any():
            basis, null = basis @ axes[:, ~is_null], np.c_[null, basis @ axes[:, is_null]]
            null = np.linalg.qr(null)[0]
        self.is_regular = not null.size or abs(null.T @ A @ null).max() > noise * abs(A).max()
        # The displacement within that null space which balances a force.
        self.compliance = (
            null @ np.linalg.solve(null.T @ A @ null, null.T) if self.is_regular else 0 * A
        )
        basis -= self.compliance @ A @ basis
        reduced_A, reduced_B = basis.T @ A @ basis, basis.T @ B @ basis
        self.values, vectors = scipy.linalg.eigh(reduced_A, reduced_B)
        self.X = basis @ vectors
        # How far each value moves when A and B change by their own size, in the norm.
        norm_A, norm_B = np.linalg.norm(reduced_A, 2), np.linalg.norm(reduced_B, 2)
        self.condition = (norm_A + abs(self.values) * norm_B) * (vectors**2).sum(axis=0)
        self.width = np.ptp(self.values)
        # And when each entry changes by its own size, at random.
        self.scatter = np.linalg.norm(self.X * (abs(A) @ abs(self.X)), axis=0)

    def select(self, k, which, sigma):
        """The numbers of the wanted pairs, by SciPy's rules."""
        keys = self.values if sigma is None else 1 / (self.values - sigma + 1e-290)
        order = np.argsort(abs(keys) if which[1] == "M" else keys)
        ends = {"L": order[-k:], "S": order[:k], "B": np.r_[order[: k // 2], order[k // 2 - k :]]}
        return np.sort(ends[which[0]])

    def bounds(self, eps, tol, sigma, factor_eps):
        """The errors allowed in each value: rounding of the matrices, and the solver's `tol`."""
        distances = abs(self.values - (sigma or 0))
        rounding = 16 * (factor_eps + 4 * DOUBLE) * self.condition + 16 * eps * abs(self.values)
        return rounding + 16 * eps * distances + 8 * tol * np.minimum(distances, self.width)

    def useless_errors(self, eps, sigma, own):
        """Whatever the condition: a twentieth of a value, or for a zero far less than its gap."""
        distances = abs(self.values[:, None] - self.values)
        reach = 16 * eps * self.scatter + 64 * DOUBLE * self.condition
        gaps = np.where(distances > reach + reach[:, None], distances, np.inf).min(axis=0)
        sizes = np.maximum(abs(self.values), abs(self.values - (sigma or 0)))
        floor = 64 * DOUBLE * self.condition + abs(self.values[own]).max() / 3000
        return np.maximum(np.maximum(sizes / 20, gaps / 100), floor)[own]

    def judge(self, values, V, which, sigma, bounds, tol):
        if not (np.isfinite(values).all() and np.isfinite(V).all()):
            return FLAGGED
        order, dtype = np.argsort(values), V.dtype
        values, V = np.asarray(values, float)[order], np.asarray(V, float)[:, order]
        along = self.X.T @ self.B @ V
        own = (along**2).argmax(axis=0)
        gaps = abs(self.values[:, None] - self.values[own])
        errors, eps = abs(values - self.values[own]), np.finfo(dtype).eps
        return first_failure(
            value=(errors / bounds[own]).max() / 2,
            digits=(errors / self.useless_errors(eps, sigma, own)).max(),
            vector=(abs(along) / (100 * tol + bounds[own] / (gaps + 1e-290))).max(),
            orthogonality=abs(V.T @ self.B @ V - np.eye(len(values))).max() / (100 * tol),
            choice=self._wrong_choice(own, which, sigma, bounds),
        )

    def _wrong_choice(self, own, which, sigma, bounds):
        """Rounding may swap values that are equally wanted, or carry one across the shift."""
        reach = 0 if sigma is None else bounds[abs(self.values - sigma).argmin()]
        shifts = [sigma] if sigma is None else sigma + np.linspace(-2, 2, 41) * reach
        errors = []
        for shift in shifts:
            found, wanted = (self.values[i] for i in (own, self.select(len(own), which, shift)))
            if which[1] == "M":
                found, wanted = abs(found - (shift or 0)), abs(wanted - (shift or 0))
            order = np.argsort(found)
            errors.append((abs(found[order] - np.sort(wanted)) / bounds[own[order]]).max() / 4)
        # Among values that rounding could put on either side of the shift, any choice will do.
        at_shift = abs(self.values - (sigma or 0)) <= 2 * reach
        if sigma is not None and which[1] != "M" and at_shift.any():
            ends = [self.select(len(own), which, sigma + side * 2 * reach) for side in (-1, 1)]
            allowed = self.values[np.r_[*ends, np.flatnonzero(at_shift)]]
            apart = abs(self.values[own] - allowed[:, None]).min(axis=0)
            errors.append((apart / bounds[own]).max() / 4)
        return min(errors)

    def loss_weights(self, wanted, bounds, eps, rng):
        """Equal within a cluster, and zero where part of one is left out, as the manual asks."""
        bounds = np.maximum(bounds, eps * self.scatter)  # rounding A's entries could split a tie
        apart = np.diff(self.values) > 8 * (bounds[1:] + bounds[:-1])
        cluster = np.r_[0, np.cumsum(apart)]
        is_whole = np.bincount(cluster[wanted], minlength=cluster[-1] + 1) == np.bincount(cluster)
        return (rng.uniform(1, 2, len(is_whole)) * is_whole * self.is_regular)[cluster[wanted]]

    def slope_errors(self, found, V, wanted, weights, probe, changes):
        """Of the gradients of Σ weight·λ and Σ weight·(probeᵀx)², as multiples of what is allowed.

        They are taken in a factor on each entry of `changes`, to the diagonals of A and of B.
        """
        X, p, c = self.X[:, wanted], probe @ self.X, np.zeros(len(self.values))
        c[wanted], values = weights, self.values[wanted]
        same, gaps = c[:, None] == weights, values - self.values[:, None]
        over_gaps = np.where(same, 0, 1 / (gaps + 1e-290))
        pulls = self.X @ (p[:, None] * over_gaps) - (self.compliance @ probe)[:, None]
        factors = X * weights * p[wanted]
        of_values = [X**2 @ weights, -(X**2) @ (weights * values)]
        of_vectors = [
            2 * (factors * pulls).sum(axis=1),
            -(factors * (2 * pulls * values + self.X @ (p[:, None] * same))).sum(axis=1),
        ]
        # An error in a vector brings in the terms of its neighbours, which symmetry may not cancel.
        along = self.X.T @ self.B @ V
        strays = along * (c[:, None] != c[(along**2).argmax(axis=0)])
        error = np.linalg.norm(strays, axis=0).max() + 4 * np.finfo(V.dtype).eps
        size = np.linalg.norm(changes[0]) / np.linalg.norm(self.B.diagonal())
        terms = np.sqrt(self.B.diagonal() ** 2 @ self.X**4).max() * size
        leak = 8 * error * terms * np.mean(p**2) * (1 / size + abs(over_gaps).max(axis=0)) @ weights
        # The slope in B is −λx², and where λ is zero, LAPACK's is rounding error alone.
        rounding = 4 * DOUBLE * self.condition[wanted]
        doubt = np.linalg.norm(changes[1] * (X**2 @ (weights * rounding)))
        return [
            np.linalg.norm(ours - changes * exact) / (0.02 * np.linalg.norm(changes * exact) + more)
            for ours, exact, more in zip(found, (of_values, of_vectors), (doubt, leak), strict=True)
        ]
