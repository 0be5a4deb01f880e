"""Every numerical tolerance in the package. `eps` is the spacing of floats at one: 2u."""

import math

import jax.numpy as jnp
from jax.typing import DTypeLike

# Gram passes before Householder takes over. Each divides cond(X) by about eps^(-1/2).
GRAM_PASSES = 6
# Gram passes for the initial basis, which has nothing to fall back on.
BASIS_PASSES = 16
# The basis has no residual to keep small, so it can afford a safer shift.
BASIS_SHIFT = 32.0
# Pseudo-random blocks to try, for directions that a given basis does not hold.
DRAWS = 8
# Rounds of orthonormalising a panel and projecting it, before it is done by columns.
PANEL_ROUNDS = 3
# A vector that shrinks below this fraction of what reorthogonalization removed counts as zero.
SURVIVING_FRACTION = 0.5
# A column lies mostly in a span if its part there is this many times the rest.
MOSTLY_INSIDE = 3.0
# Projections of one column in Gram–Schmidt, before Householder takes over.
PROJECTIONS = 5
# The ratio of weights up to which reflections keep the light rows accurate without pivoting.
MILD_WEIGHTS = 1e3
# By how much the B norm may magnify the errors of preconditioning by a sketch.
NORM_MISMATCH = 16.0
# A loss of orthogonality beyond which Q means nothing.
NO_ACCURACY = 1e-2
# The same for a fit, where cancellation in B explains it. Rounding B moves the fit about as far.
FITTED_LOSS = 0.3
# The loss up to which a fit keeps columns that may be in B's null space. Dropping does more harm.
DOUBTFUL_LOSS = 0.15
# The relative change made to a vector, so that its rounding errors differ between rows.
DITHER = 5e-4
# How far the errors of a sum in one piece may exceed eps.
SUM_ERROR = 8.0
# The errors in the entries of a column that was computed from others, in units of eps.
ENTRY_ERROR = 1.5
# How far the residuals of several columns, which may be alike, can add up beyond their own size.
RESIDUAL_MARGIN = 2.0
# How far one random sample of the columns' errors may fall short of them.
SAMPLE_MARGIN = 8.0
# The most compensated refinement steps in least squares. Each gains a factor of eps·cond(A).
REFINEMENTS = 3
# Conjugate gradient steps allowed in an eigenvector's derivative, per LOBPCG iteration allowed.
ADJOINT_ITERATIONS = 4
# The chance that a Lanczos run from a random start misses a pair at the very edge of those wanted.
MISSED_PAIR = 1e-3
# The growth of the cancellation in vᴴBv at which a Lanczos basis is cleared of B's null space.
NULL_GROWTH = 64.0
# The least growth in a shifted solve that can show an eigenvalue to have a twin.
TIED_GROWTH = 1e3
# ‖M⁻¹‖, for an M with rows of size one, from which it is singular in double precision.
SINGULAR_GROWTH = 1e14
# The backward error up to which a sparse factor with pivots on its diagonal is kept.
STABLE_SOLVE = 2e-12
# The overlap with a search space that one projection removes to working accuracy, and for good.
SMALL_OVERLAP = 0.1
# How many times the wanted Ritz values a further one may be, and still help them converge.
USEFUL_GUARD = 100.0
# The shift moves if an unwanted eigenvalue is this many times nearer to it than any wanted one.
DWARFING_VALUE = 200.0
# The multiple of their typical size that rounding errors in a residual may reach.
ROW_NOISE = 4.0
# The rounding error, relative to an eigenvalue, beyond which it has not converged.
EIGENVALUE_NOISE = 1e-2
# How far the backward error of a stable solve may exceed eps.
SOLVE_ERROR = 64.0
# The error in an eigenvector that the default tolerance aims for, where gaps are small.
EIGENVECTOR_ERROR = 1e-3
# The share of a neighbour that an eigenvector may hold avoidably, over `tol`: 1% in float32.
VISIBLE_MIXING = 400.0
# Least squares keeps the earliest column within this factor of the best pivot.
PIVOT_PREFERENCE = 0.1
# The deviation of an effect, beside that of its group's mean, below which it counts as zero.
ZERO_DEVIATION = 2e-3
# The relative errors that a kinship matrix may have from being written with few digits.
ROUNDED_KINSHIP = 1e-3
# How far from a whole number of steps a lag may be through rounding, as with times in tenths.
WHOLE_STEP = 2e-3
# The error, relative to a column's range or to a gap, at which rounding host data earns a warning.
ROUNDED_AWAY = 3e-4
# Relative singular values that double precision tells from zero, and float32 cannot resolve.
NEARLY_DEPENDENT = (1e-13, 2e-5)


def eps(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def smallest_square(dtype: DTypeLike, n: int) -> float:
    """The smallest sum of n products that underflow cannot have spoiled."""
    return n * float(jnp.finfo(dtype).tiny) / eps(dtype)


def gram_range(dtype: DTypeLike, n: int) -> tuple[float, float]:
    """The squared norms whose ratios, which arise in R⁻¹, underflow cannot spoil."""
    return smallest_square(dtype, n), 1 / smallest_square(dtype, 1)


def gram_excess(k: int) -> float:
    """The largest trace(G⁻¹) − k, G having a unit diagonal, at which one pass suffices.

    Each eigenvalue adds λ + 1/λ − 2 ≥ 0 to it, so it bounds ‖G⁻¹‖ − 2, the factor by which
    the pass magnifies the rounding errors in G. The contract allows a multiple of k.
    """
    return 2 * k + 4.0


def inverse_growth(k: int) -> float:
    """The largest residual, in units of u, accepted from a product with R⁻¹."""
    return k + 24.0


def gram_shift(dtype: DTypeLike) -> float:
    """The shift, per unit of norm, that lifts a Gram matrix above its rounding errors."""
    return 4 * eps(dtype)


def small_remainder(dtype: DTypeLike) -> float:
    """The fraction of a column below which what two projections leave needs a third."""
    return math.sqrt(eps(dtype))


def asymmetry(dtype: DTypeLike, rtol: float = 0, k: int = 0) -> float:
    """The skew part, in a Gram matrix with a unit diagonal, that shows B is not Hermitian."""
    return max(float(eps(dtype) ** (1 / 3)), min(rtol * (2 * k + 16), 2 * FITTED_LOSS))


def useless_loss(rtol: float) -> float:
    """The loss of orthogonality beyond which Q means nothing, for products with this error."""
    return min(max(NO_ACCURACY, 100 * rtol), FITTED_LOSS)


def indefinite(dtype: DTypeLike) -> float:
    """How far below zero, relative to |x|ᴴ|B||x|, xᴴBx shows that B is indefinite."""
    return math.sqrt(eps(dtype))


def rounded_weight(dtype: DTypeLike) -> float:
    """How far below zero, relative to the largest, a computed weight may be and count as zero."""
    return 8 * eps(dtype)


def masked_entry(dtype: DTypeLike) -> float:
    """The size, relative to its pivot, above which Q's entry on a row of weight zero is dropped."""
    return 1 / (64 * eps(dtype))


def negligible_row(dtype: DTypeLike) -> float:
    """Rows of B^(1/2) this much smaller than the largest do not add to its rank."""
    return eps(dtype) ** 3


def shortcut(dtype: DTypeLike, k: int) -> float:
    """The loss of orthogonality, per unit of cancellation in B, allowed to a shortcut."""
    return eps(dtype) * (2 * k + 16)


def dependence(dtype: DTypeLike, n: int, k: int) -> float:
    """The relative change in the columns below which a column counts as dependent."""
    return eps(dtype) * (16 + 4 * math.sqrt(k) + math.sqrt(min(n, 1024)) / 4)


def most_column_error(dtype: DTypeLike) -> float:
    """The relative error, in the B norm, that a column may have while its Q is still accurate."""
    return 32 * float(eps(dtype) ** (1 / 3))


def visible_error(dtype: DTypeLike) -> float:
    """The rounding error, in standard errors, above which a fit in a large batch is refined."""
    return float(eps(dtype) ** 0.25)


def settled_fit(dtype: DTypeLike, is_diagonal: bool) -> float:
    """The correction to a fit, relative to its residual, after which no other is tried.

    The next would be eps·cond(A) times smaller. With weights it is cheap, and wins the last digits.
    """
    return math.sqrt(eps(dtype)) if is_diagonal else NO_ACCURACY


def data_noise(dtype: DTypeLike) -> float:
    """The relative size of residuals that rounding the data and the fit could explain."""
    return 4 * eps(dtype)


def vanishing_sandwich(dtype: DTypeLike) -> float:
    """The ratio of a robust standard error to the usual one below which it is rounding errors."""
    return float(eps(dtype) ** (2 / 3))


def same_value(dtype: DTypeLike) -> float:
    """The relative difference below which two results of a solve are taken to be equal."""
    return math.sqrt(eps(dtype))


def likelihood_gain(dtype: DTypeLike) -> float:
    """The squared distance to a maximum, in standard errors, at which a search has converged."""
    return float(eps(dtype) ** (2 / 3))


def blocked_gain(dtype: DTypeLike) -> float:
    """The gain in a log-likelihood that a search may forgo if rounding errors block its steps."""
    return 3 * math.sqrt(eps(dtype))


def likelihood_noise(dtype: DTypeLike, n: int) -> float:
    """The rounding errors in a log-likelihood of n rows, and in its derivatives."""
    return 8 * eps(dtype) * n


def flat_likelihood(dtype: DTypeLike, n: int) -> float:
    """The slope and curvature, over a long step, below which a log-likelihood is flat."""
    return min(likelihood_noise(dtype, n), 0.005 + eps(dtype) * n / 4) + likelihood_gain(dtype)


def small_gain(dtype: DTypeLike) -> float:
    """The gain in a log-likelihood below which its slopes tell more than its values."""
    return float(eps(dtype) ** (1 / 3))


def difference_step(dtype: DTypeLike) -> float:
    """For a Hessian from gradients: central differences in single precision, else one-sided."""
    return 1e-2 if jnp.finfo(dtype).bits < 64 else 5e-7


def difference_error(dtype: DTypeLike) -> float:
    """The error of that Hessian, relative to its diagonal."""
    return 1e-3 if jnp.finfo(dtype).bits < 64 else 1e-5


def summed_likelihood(dtype: DTypeLike) -> float:
    """How far sums of squares may cancel in a likelihood."""
    return float(eps(dtype) ** (-1 / 3))


def singular_value_noise(dtype: DTypeLike, k: int) -> float:
    """The distance, relative to the largest, within which singular values count as equal."""
    return eps(dtype) * (4 + 2 * math.sqrt(k))


def contract(dtype: DTypeLike, n: int, k: int) -> float:
    """The errors that `diagnose` accepts, per unit of ‖|Q|ᴴ|B||Q|‖."""
    return eps(dtype) * (16 * (k + 4) + math.sqrt(min(n, 4096)))


def singular(dtype: DTypeLike) -> float:
    """The λ_min / ‖Σ‖, with Σ scaled to a unit diagonal, at which Σ counts as singular."""
    return 2 * eps(dtype)


def eigenpair(dtype: DTypeLike) -> float:
    """The default relative residual of an eigenpair. Its square bounds the eigenvalue's error."""
    return math.sqrt(eps(dtype))


def ritz_pair(dtype: DTypeLike) -> float:
    """The default relative residual of a pair in the Lanczos iteration."""
    return float(eps(dtype) ** (2 / 3))


def nudge(dtype: DTypeLike) -> float:
    """How far, relative to a typical Aᵢᵢ/Bᵢᵢ, to move a shift that makes A − σB singular.

    A vector that is orthogonal to the null space up to eps gets errors of eps²/nudge in a solve.
    """
    return max(eps(dtype) ** 2 / ritz_pair(dtype) / 4, 1e-13)


def search_space(dtype: DTypeLike, k: int) -> float:
    """The largest trace(G⁻¹) at which a shifted pass makes new directions orthonormal enough."""
    return max(k + gram_excess(k), float(eps(dtype) ** -0.25))


def penalty(dtype: DTypeLike) -> float:
    """The ratio of a typical row's Aᵢᵢ/Bᵢᵢ to one that only holds its unknown in place."""
    return math.sqrt(eps(dtype))


def adjoint_solve(dtype: DTypeLike) -> float:
    """The relative residual of the linear solves in an eigenvector's derivative."""
    return eigenpair(dtype) / 64
