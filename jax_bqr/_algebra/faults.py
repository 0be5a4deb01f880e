"""`Factors`, which every QR algorithm returns, and the faults that `diagnose` puts into words."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra.arrays import nan_unless


class Fault(enum.IntEnum):
    NONE = 0
    X_NOT_FINITE = 1
    B_NOT_FINITE = 2
    NOT_HERMITIAN = 3
    INDEFINITE = 4
    RANK_DEFICIENT = 5
    ILL_CONDITIONED = 6
    WRONG_FACTORS = 7


CAUSES = {
    Fault.NONE: "The factorization meets the accuracy contract.",
    Fault.X_NOT_FINITE: "X contains NaN or infinity, or a column's B norm overflows.",
    Fault.B_NOT_FINITE: "A product with B gives NaN or infinity. Check B's entries.",
    Fault.NOT_HERMITIAN: (
        "B is not Hermitian. Pass (B + Bᴴ)/2, or check the matvec. If that is an iterative solve, "
        "pass Inexact(B, rtol) with its tolerance."
    ),
    Fault.INDEFINITE: "B is indefinite: xᴴBx < 0 for some x. Check its signs and weights.",
    Fault.RANK_DEFICIENT: (
        "The numerical rank of B is below the number of columns, so no B-orthonormal Q "
        "exists. Use fewer columns, mask fewer rows, or add a multiple of the identity to B."
    ),
    Fault.ILL_CONDITIONED: (
        "B is too ill-conditioned on the span of X, or its matvec is inexact: errors swamp "
        "xᴴBx. Use higher precision, project B's null space out of X, or add a multiple of the "
        "identity to B. For an iterative solve, pass Inexact(B, rtol) with its tolerance."
    ),
    Fault.WRONG_FACTORS: (
        "X and B are sound, but Q and R are not their factors to working accuracy. If "
        'method="shortcut" gave NaN, use "auto". Else check for a bad basis, '
        "reorthogonalize=False, or pivoting (pass X[:, P])."
    ),
}


def first_fault(*checks: tuple[Any, int | Array]) -> Array:
    """The fault of the first check whose flag is set."""
    fault: Any = np.int32(Fault.NONE)
    for seen, code in reversed(checks):
        fault = jnp.where(seen, np.int32(code) if isinstance(code, int) else code, fault)
    return jnp.asarray(fault)


class Factors(NamedTuple):
    """X = QR, unless there is a fault. Against an earlier basis V, X = [V Q]R."""

    Q: Array
    R: Array
    fault: Any = np.int32(Fault.NONE)

    @property
    def ok(self) -> Any:
        return self.fault == np.int32(Fault.NONE)

    def require(self, holds: Any, fault: Fault | Array = Fault.WRONG_FACTORS) -> "Factors":
        """With `fault`, if it has none yet and a check does not hold."""
        failed = jnp.logical_not(holds)
        return self._replace(fault=first_fault((self.ok & failed, fault), (True, self.fault)))

    def or_nan(self) -> tuple[Array, Array]:
        return nan_unless(self.ok, (self.Q, self.R))
