"""What the summary of a `CovarianceFit` says about its estimate. All of it runs on the host."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jax_bqr._covariances.autoregressive import AR1
from jax_bqr._covariances.covariance import Covariance
from jax_bqr._covariances.grouped import Grouped
from jax_bqr._covariances.kinship import Kinship
from jax_bqr._estimation.level_family import RATIOS

METHODS = {"reml": "restricted maximum likelihood (REML)", "ml": "maximum likelihood (ML)"}


def notes(out: Any) -> Iterator[str]:
    if out.method is not None:  # which older releases did not store
        yield f"Estimated by {METHODS[out.method]}"
    for path, value in jax.tree.leaves_with_path(out.params):
        yield f"params{jax.tree_util.keystr(path)} = {_text(value)}"
    if isinstance(out.covariance, Covariance):
        yield from _variances(out)
        yield from _held_fixed(out)
    yield from flags(out)


def flags(out: Any) -> Iterator[str]:
    if not out.converged:
        yield "The search did not converge."
    elif out.identified is not None:
        yield (
            "The parameters are identified."
            if out.identified
            else "The parameters are not identified: other values fit the data as well."
        )
        if out.singular:
            yield "The estimate is singular: a variance is zero, or a correlation is ±1."


def estimated_scale(out: Any) -> Any:
    """`fit.scale` divides by the degrees of freedom. The ML estimate divides by the rows."""
    scale, df, rank = (np.asarray(x) for x in (out.fit.scale, out.fit.df_resid, out.fit.rank))
    if out.method != "ml":
        return scale
    return np.where(np.isinf(np.asarray(out.fit._sampling.df)), scale, scale * df / (df + rank))


def level_ratios(out: Any) -> Any:
    """Each level's residual variance over the scale, if `fit_formula` had a `variance_by`."""
    is_own = out is not None and not out._by_function and isinstance(out.params, dict)
    return np.asarray(out.params[RATIOS], float) if is_own and RATIOS in out.params else None


def _text(value: Any) -> str:
    return np.array2string(np.asarray(value), precision=6).replace("\n", "")


def _variances(out: Any) -> Iterator[str]:
    covariance, scale = out.covariance, estimated_scale(out)
    if not isinstance(covariance, Grouped | Kinship):
        return
    yield "Variances, in the units of y squared:"
    if isinstance(covariance, Kinship):
        yield f"  kinship: {_text(scale * np.asarray(covariance.between))}"
    else:
        terms = getattr(covariance, "terms", None)
        for path, part in jax.tree.leaves_with_path(
            terms or covariance, is_leaf=lambda node: isinstance(node, Covariance)
        ):
            labels = np.asarray(part.groups)
            count = len(np.unique(labels if out._kept is None else labels[np.asarray(out._kept)]))
            name = f"terms{jax.tree_util.keystr(path)}" if terms else "between"
            yield f"  {name}, {count} groups: {_text(scale * np.asarray(part.between))}"
    own = np.asarray(covariance._variances)
    given = f"{_text(scale)} times the given variances" if own.ndim else _text(scale * own)
    yield f"  residual: {given}"


def _held_fixed(out: Any) -> Iterator[str]:
    covariance, held = out.covariance, []
    serial = covariance if isinstance(covariance, AR1) else getattr(covariance, "within", None)
    if np.isinf(out.fit._sampling.df):
        held.append(f"the scale, at {_text(out.fit.scale)}")
    if out._by_function:
        held.append("all that the function does not take from its parameters")
    else:
        if np.ndim(covariance._variances) and level_ratios(out) is None:
            held.append("the ratios of the residual variances")
        if (
            isinstance(serial, AR1)
            and serial is not covariance
            and not isinstance(out.params, dict)
        ):
            held.append(f"rho in within, at {_text(serial.rho)} (see estimate_within)")
    if held:
        yield f"Held fixed: {'; '.join(held)}."
    yield from sign_changes(covariance)


def sign_changes(covariance: Covariance) -> Iterator[str]:
    serial = getattr(covariance, "within", covariance)
    if isinstance(serial, AR1) and serial._step is not None and np.asarray(serial._step) != 1:
        yield (
            f"The correlation changes sign with each step of {_text(serial._step)} in times. Pass "
            "this fit's covariance on, since rho alone does not say so."
        )
