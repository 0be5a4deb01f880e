"""Finds a random term that can pass for the residuals, as `(x | id)` can with a row for each id.

The search judges that by the likelihood's curvature, which single precision blurs in a long table.
"""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

# The mean square, by row, of what the term cannot imitate.
_EXACT = 1e-12


def is_confounded(model: Any) -> bool:
    """For a `Model`: whether some between gives Z·between·Zᵀ = I in every group of a term."""
    if model.correlation is not None or np.ndim(model.weights) > 1:
        return False
    design = model.design
    roots = 1 if model.weights is None else np.sqrt(model.weights[design.rows, None])
    return any(_imitates_identity(roots * Z.values, group.codes) for Z, group in design.random)


def _imitates_identity(Z: NDArray[Any], codes: NDArray[Any]) -> bool:
    """By least squares in the entries of between, from each group's ZᵀZ."""
    if np.bincount(codes).max() > Z.shape[1]:
        return False
    Z = scipy.linalg.orth(Z / (np.linalg.norm(Z, axis=0) + (Z == 0).all(axis=0)))
    n, r = Z.shape
    grams = np.zeros((codes.max() + 1, r, r))
    np.add.at(grams, codes, Z[:, :, None] * Z[:, None])
    normal = np.einsum("gik,gjl->ijkl", grams, grams, optimize=True).reshape(r * r, r * r)
    target = grams.sum(axis=0).ravel()
    return bool(n - target @ np.linalg.lstsq(normal, target)[0] < _EXACT * n)
