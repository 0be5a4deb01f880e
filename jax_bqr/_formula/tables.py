"""The pandas tables and the predictions of a fit, from its `Record`."""

import collections
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jax_bqr._covariances.kinship import Kinship
from jax_bqr._estimation.notes import level_ratios
from jax_bqr._formula import type_three
from jax_bqr._formula.columns import Table, as_text
from jax_bqr._formula.combinations import Combinations
from jax_bqr._formula.record import Record
from jax_bqr._regression.distributions import f_tail


class Block(NamedTuple):
    """One term of random effects, at the estimate."""

    grouping: str
    names: list[str]
    between: NDArray[Any]  # (..., r, r), in the units of y


def by_response(fit: Record, index: pd.Index, **columns: Any) -> pd.DataFrame:
    """Each column broadcasts to (responses, index)."""
    shape = (*fit.batch, len(index))
    flat = {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
    flat = {name: v.astype(float) if v.dtype.kind == "f" else v for name, v in flat.items()}
    if fit.responses is not None:
        responses = pd.Index(fit.responses, name="response")
        outer, inner = np.indices(shape).reshape(2, -1)
        parts = [index.get_level_values(i)[inner] for i in range(index.nlevels)]
        index = pd.MultiIndex.from_arrays([responses[outer], *parts])
    return pd.DataFrame(flat, index=index)


def coefficients(fit: Record, level: float = 0.95) -> pd.DataFrame:
    coef, stderr = np.asarray(fit.gls.coef, float), np.asarray(fit.stderr, float)
    lower, upper = np.moveaxis(np.asarray(fit.tests.conf_int(level)), -1, 0)
    with np.errstate(all="ignore"):
        t = np.where(np.isnan(fit.gls.tvalues), np.nan, coef / stderr)
        p = f_tail(t**2, 1, np.asarray(fit.df, float))  # which underflows later than in float32
    columns = {"estimate": coef, "stderr": stderr, "df": fit.df, "t": t, "p": p}
    columns |= {"lower": lower, "upper": upper}
    columns = {name: np.where(fit.gls.estimable, x, np.nan) for name, x in columns.items()}
    return by_response(fit, pd.Index(list(fit.gls.names), name="coefficient"), **columns)


def anova(fit: Record) -> pd.DataFrame:
    terms, X = fit.design.terms, fit.design.fixed.values
    shared = type_three.hypotheses(terms, X)
    found = np.full((4, *fit.batch, len(shared)), np.nan)
    for i, C in enumerate(shared.values()):
        found[..., i] = _f_test(fit, C[None], slice(None))[:, slice(None) if fit.batch else 0]

    # A response whose gaps change its hypotheses gets those that it would get alone.
    jobs: dict[int, list[tuple[int, int, NDArray[Any]]]] = collections.defaultdict(list)
    for members, rows in _with_own_hypotheses(fit, shared):
        for i, C in enumerate(type_three.hypotheses(terms, X, rows).values()):
            jobs[len(C)] += [(member, i, C) for member in members]
    for members, places, Cs in (zip(*job, strict=True) for job in jobs.values()):
        found[:, members, places] = _f_test(fit, np.stack(Cs), np.array(members))
    F, df_num, df_den, p = found
    index = pd.Index(list(shared), name="term")
    return by_response(fit, index, F=F, df_num=df_num.astype(int), df_den=df_den, p=p)


def _f_test(fit: Record, C: NDArray[Any], members: Any) -> NDArray[Any]:
    """F, its two degrees of freedom, and p. C stacks one matrix, or one for each member."""
    count = C.shape[1]
    if not count:  # the term adds nothing to those before it
        return np.array([[np.nan], [0], [np.nan], [np.nan]])
    F, df, p = Combinations(fit, C, members=members).all_zero()
    return np.array(np.broadcast_arrays(F, count, df, p))


def _with_own_hypotheses(fit: Record, shared: Any) -> Iterator[tuple[Any, NDArray[np.bool_]]]:
    """The responses that have lost rank, or weigh their term otherwise, by the rows they use."""
    if not fit.batch or not shared:
        return
    masks, ranks = fit.mask[:, fit.rows], np.asarray(fit.gls.rank)
    is_weighed = type_three.is_sequential(fit.design.terms) and fit.estimated is not None
    is_own = (ranks < fit.design.fixed.values.shape[1]) | (
        is_weighed and max(map(len, shared.values())) > 1
    )
    members = np.flatnonzero(is_own & masks.any(axis=1) & ~masks.all(axis=1))
    patterns, numbers = np.unique(masks[members], axis=0, return_inverse=True)
    for number, rows in enumerate(patterns):
        yield members[numbers == number], rows


def blocks(fit: Record) -> Iterator[Block]:
    if fit.design.random:
        parts = fit.covariance._parts  # type: ignore[union-attr]
        for (Z, grouping), part in zip(fit.design.random, parts, strict=True):
            between = np.asarray(part.between, float).reshape(*fit.batch, *[len(Z.names)] * 2)
            yield Block(grouping.name, Z.names, between * fit.scale[..., None, None])


def variances(fit: Record) -> pd.DataFrame:
    batch, covariance = fit.batch, fit.covariance
    rows: list[tuple[str, str, Any, list[Any]]] = []
    for grouping, names, between in blocks(fit):
        sd = np.sqrt(np.diagonal(between, axis1=-2, axis2=-1))
        with np.errstate(all="ignore"):
            correlations = np.clip(between / sd[..., None] / sd[..., None, :], -1, 1)
        for i, name in enumerate(names):
            earlier = [correlations[..., i, j] for j in range(i)]
            rows.append((grouping, name, between[..., i, i], earlier))
    if isinstance(covariance, Kinship):
        rows.append(("Kinship", "", fit.scale * np.asarray(covariance.between), []))
    rho = getattr(getattr(covariance, "within", covariance), "rho", None)
    for term, variance in _residual_variances(fit):
        rows.append(
            ("Residual", term, fit.scale * variance, [] if rho is None else [np.asarray(rho)])
        )

    groups, terms, values, earlier = zip(*rows, strict=True)
    columns = {"variance": np.stack(values, axis=-1), "sd": np.sqrt(np.stack(values, axis=-1))}
    for j in range(max(1, *map(len, earlier))):
        found = [own[j] if j < len(own) else np.full(batch, np.nan) for own in earlier]
        columns["correlation" + f"_{j + 1}" * (j > 0)] = np.stack(found, axis=-1)
    return by_response(
        fit, pd.RangeIndex(len(rows)), group=np.array(groups), term=np.array(terms), **columns
    )


def _residual_variances(fit: Record) -> Iterator[tuple[str, Any]]:
    """Over the scale. Variances that were given for each row are relative to these."""
    if fit.variance_by is None:
        own = np.asarray(1 if fit.covariance is None else fit.covariance._variances)
        yield "", 1 if own.ndim > len(fit.batch) else own
    else:
        ratios = np.moveaxis(level_ratios(fit.estimated), -1, 0) * fit.variance_by.given
        yield from zip(map(as_text, fit.variance_by.levels), ratios, strict=True)


def residuals(fit: Record, random: bool) -> NDArray[Any]:
    found = np.array(fit.gls.residuals, float)
    for (Z, grouping), effects in zip(
        fit.design.random * random, _effects_by_level(fit), strict=random
    ):
        found[..., fit.rows] -= (effects[..., grouping.codes, :] * Z.values).sum(axis=-1)
    return np.where(fit.mask, found, np.nan)


def _effects_by_level(fit: Record) -> Iterator[NDArray[Any]]:
    """For each random term, shape (..., levels, r)."""
    if fit.design.random:
        by_row = jax.tree.leaves(fit.estimated.effects)  # type: ignore[union-attr]
        for (_, grouping), effects in zip(fit.design.random, by_row, strict=True):
            firsts = np.unique(grouping.codes, return_index=True)[1]
            rows = np.asarray(effects).reshape(*fit.mask.shape, -1)
            yield rows[..., np.flatnonzero(fit.rows)[firsts], :].astype(float)


def random_effects(fit: Record) -> dict[str, pd.DataFrame]:
    parts: dict[str, list[pd.DataFrame]] = {}
    for (Z, grouping), effects in zip(fit.design.random, _effects_by_level(fit), strict=True):
        labels = [
            ":".join(map(as_text, own)) if len(own) > 1 else own[0] for own in grouping.levels
        ]
        columns = {f"column {j}": effects[..., j] for j in range(len(Z.names))}
        table = by_response(fit, pd.Index(labels, name=grouping.name), **columns)
        parts.setdefault(grouping.name, []).append(table.set_axis(Z.names, axis=1))
    return {name: pd.concat(tables, axis=1) for name, tables in parts.items()}


def prediction(fit: Record, new_table: Any, random: bool) -> NDArray[Any]:
    new = fit.design.on_table(Table(new_table), random)
    mean = Combinations(fit, new.X[None], new.offset).values.reshape(*fit.batch, len(new.X))
    for (Z, codes), effects in zip(new.random, _effects_by_level(fit), strict=random):
        mean += (effects[..., codes, :] * Z).sum(axis=-1) * (codes >= 0)
    return np.asarray(mean)


class Criteria(NamedTuple):
    loglik: NDArray[Any]
    parameters: NDArray[Any]
    aic: NDArray[Any]
    bic: NDArray[Any]


def criteria(fit: Record) -> Criteria:
    estimated, count = fit.estimated, 1
    is_restricted = estimated is not None and estimated.method == "reml"
    loglik = np.asarray(fit.gls.reml_loglik if is_restricted else fit.gls.loglik, float)
    if estimated is not None:
        loglik = np.where(estimated.converged, loglik, np.nan)
        count += estimated._uncertainty.changes.shape[-1]  # type: ignore[union-attr]
    parameters = np.asarray(fit.gls.rank) + count
    if fit.variance_by is not None:  # a response may have lost a level
        parameters = parameters - np.isnan(level_ratios(estimated)).sum(axis=-1)
    with np.errstate(all="ignore"):
        penalties = 2 * parameters, np.log(fit.mask.sum(axis=-1)) * parameters
    return Criteria(loglik, parameters, *(penalty - 2 * loglik for penalty in penalties))


def comparison(fits: Sequence[Record], is_nested: Callable[[int, int], bool]) -> pd.DataFrame:
    """For fits by maximum likelihood. `is_nested` takes the numbers of a smaller and a larger."""
    found = list(map(criteria, fits))
    order = sorted(range(len(fits)), key=lambda i: found[i].parameters.max())
    loglik, parameters, aic, bic = (
        np.stack(parts, axis=-1) for parts in zip(*(found[i] for i in order), strict=True)
    )
    gain, df = np.diff(loglik, prepend=np.nan), np.diff(parameters, prepend=np.nan)
    # Near zero p moves as √χ², so a gain that is only rounding errors would show in it.
    noise = 4 * np.spacing(abs(loglik).astype(fits[0].gls.loglik.dtype))
    chi2 = np.where(gain <= noise, 0, 2 * gain)
    has_test = np.array([False, *itertools.starmap(is_nested, itertools.pairwise(order))])
    with np.errstate(all="ignore"):
        p = np.where(has_test & (df > 0), f_tail(chi2 / df, df, np.inf), np.nan)
    formulas = [fit.formula for fit in fits]
    labels = [f if formulas.count(f) == 1 else f"{f} [{i}]" for i, f in enumerate(formulas)]
    index = pd.Index([labels[i] for i in order], name="fit")
    return by_response(fits[0], index, aic=aic, bic=bic, loglik=loglik, chi2=chi2, df=df, p=p)
