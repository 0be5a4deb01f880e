"""A covariance that the user wrote as a function of its parameters.

`covariance_fit.py` makes a `Family` of it, for the search.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_bqr._covariances import noise
from jax_bqr._covariances.covariance import Whitening
from jax_bqr._estimation.family import Family
from jax_bqr._inputs.checks import as_array, working_dtype
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._operators.program import Program, lifted, sealed
from jax_bqr._regression.model import as_covariance, covariance_dtype


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserFamily(Family):
    """A traced function of θ, which holds the leaves of the user's parameters end to end."""

    start: Array
    operands: tuple[Array, ...]
    program: Program
    derivatives: Program | None  # only to tell custom rules apart in the cache
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[[Array], tuple[Any, Any]], start: Array) -> "UserFamily":
        closed, result = jax.make_jaxpr(lambda theta: function(theta), return_shape=True)(start)
        jaxpr, (theta,) = closed.jaxpr, closed.jaxpr.invars
        # Python numbers become operands too, so that new ones leave the program as it is.
        known = dict(zip(jaxpr.constvars, map(jnp.array, closed.consts), strict=True))
        equations = [eq.replace(invars=lifted(eq.invars, known)) for eq in jaxpr.eqns]
        outputs = lifted(jaxpr.outvars, known)
        opened = jaxpr.replace(
            constvars=[], invars=[*known, theta], eqns=equations, outvars=outputs
        )
        program, operands, derivatives = Program.of(sealed(opened)), tuple(known.values()), None
        if program.rules:
            pushforward = jax.make_jaxpr(
                lambda theta, *rest: jax.jvp(lambda t: program(*rest, t), (theta,), (theta,))
            )
            derivatives = Program.of(sealed(pushforward(start, *operands)))
        return cls(start, operands, program, derivatives, jax.tree.structure(result))

    @property
    def starts(self) -> Array:  # type: ignore[override]
        return self.start[None]

    def whitening(self, theta: Array, keep: Any, dtype: Any) -> Whitening:
        errors = noise.from_covariance(self.estimate(theta)[1], keep, dtype)
        return Whitening(errors.standardize, errors.logdet)

    def estimate(self, theta: Array) -> tuple[Any, Any]:
        leaves = map(jnp.asarray, self.program(*self.operands, theta))  # some may be Python numbers
        result: tuple[Any, Any] = self.structure.unflatten(leaves)
        return result

    def effects(self, theta: Array, residuals: Array, keep: Any) -> Any:
        covariance = self.estimate(theta)[1]
        return None if isinstance(covariance, Array) else covariance._effects(residuals, keep)


def trace_family(
    function: Callable[[Any], Any], start: Any, n: int, dtype: Any, mask: Any, **labelled: Any
) -> tuple[UserFamily, np.dtype[Any]]:
    start = jax.tree.map(lambda leaf: as_array(leaf, "start"), start)
    leaves = jax.tree.leaves(start)
    if not sum(leaf.size for leaf in leaves) or any(map(jnp.iscomplexobj, leaves)):
        raise ValueError("start must be a pytree with at least one number, and all of them real.")
    dtypes = [working_dtype(dtype, *(leaf.dtype for leaf in leaves if not leaf.weak_type))]
    while True:  # ends, since each round widens the type
        real = jnp.finfo(dtypes[-1]).dtype
        theta, unravel = ravel_pytree(
            jax.tree.map(functools.partial(jnp.asarray, dtype=real), start)
        )

        def at(theta: Array, unravel: Any = unravel) -> tuple[Any, Any]:
            given = function(unravel(theta))
            check_aligned(covariance=given, **labelled)
            covariance = as_covariance(given, n, dtypes[-1], mask)
            if len(getattr(covariance, "shape", ())) > 2:
                raise ValueError(
                    "The function must return one covariance. Use jax.vmap for a batch."
                )
            dtypes.append(covariance_dtype(covariance, dtypes[-1]))
            return unravel(theta), covariance

        try:
            family = UserFamily.of(at, theta)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "covariance cannot be traced. Write it with jax.numpy, without NumPy calls or "
                "Python branches on its parameters."
            ) from error
        if jnp.finfo(dtypes[-1]).dtype == real:
            return family, dtypes[-1]
