"""Why a regression is NaN: the argument at fault, which `summary()` names."""

import enum


class Cause(enum.IntEnum):
    """Results store these numbers, so they never change."""

    NONE = 0
    X = 1
    Y = 2
    WEIGHTS = 3
    VARIANCES = 4
    MATRIX = 5
    PRECISION = 6
    GROUPS = 7
    TIMES = 8
    RHO = 9
    AR = 10
    BETWEEN = 11
    Z = 12
    K = 13
    FACTOR = 14
    TERM_VARIANCES = 15
    CROSSED = 16
    ROWS = 17
    PRODUCTS = 18
    OUTER = 19
    INNER = 20
    NUGGET = 21
    CUSTOM = 22
    INEXACT = 23


ADVICE = {
    Cause.X: "X has NaN or infinity in a kept row. Drop the row with mask.",
    Cause.Y: "y has NaN or infinity in a kept row. Pass mask=np.isfinite(y).",
    Cause.WEIGHTS: "weights has an entry that is negative, infinite or NaN.",
    Cause.VARIANCES: "variances (or within, or diagonal) has an entry that is not positive.",
    Cause.MATRIX: "covariance is singular, indefinite, not symmetric or not finite.",
    Cause.PRECISION: "precision is indefinite, not symmetric, not finite, or singular with a mask.",
    Cause.PRODUCTS: (
        "precision is indefinite, not symmetric or not finite, or errors swamp its products. If it "
        "is an iterative solve, pass Inexact(precision, rtol) with its tolerance. If it is very "
        "ill conditioned, pass covariance or use double precision."
    ),
    Cause.INEXACT: (
        "the Inexact precision is not finite, symmetric and definite, or its errors exceed rtol. "
        "Tighten its solve or raise rtol. It may have no rows of zeros."
    ),
    Cause.OUTER: "outer is not finite, symmetric and definite. With a nugget it may be singular.",
    Cause.INNER: "inner is not finite, symmetric and definite. With a nugget it may be singular.",
    Cause.NUGGET: (
        "nugget is negative or not finite, or is lost in the rounding errors of the factors. Raise "
        "it, or use double precision."
    ),
    Cause.CUSTOM: "logdet is not finite, or whiten gives NaN, is singular, or is not linear.",
    Cause.GROUPS: (
        "groups has no label for a kept row, or no longer fits the covariance that holds it. "
        "After changing groups, build the covariance again."
    ),
    Cause.TIMES: "times repeats within a group, or is not finite. Average or drop such rows.",
    Cause.RHO: "rho is out of range, or is negative where times are not whole numbers apart.",
    Cause.AR: "ar is not stationary, or ar or ma is not finite.",
    Cause.BETWEEN: "between is too negative, not symmetric or not finite.",
    Cause.Z: "Z has NaN or infinity in a kept row.",
    Cause.K: "K is indefinite, so that Σ is too, or K is not symmetric or not finite.",
    Cause.FACTOR: "factor has NaN or infinity in a kept row.",
    Cause.TERM_VARIANCES: "a term has variances. Pass them to VarianceComponents as within.",
    Cause.ROWS: "X has as many independent columns as there are kept rows.",
    Cause.CROSSED: (
        "between is invalid, or is so large in crossed terms that their factor has no digits "
        "left. If it is large, use double precision."
    ),
}
