"""Reads a model as `fit_formula` does, stops short of the fit, and compares it with R's."""

import gzip
import json
import warnings

import numpy as np

from formulas import grammar
from jax_bqr._formula.columns import Table
from jax_bqr._formula.grid import averaged
from jax_bqr._formula.model import read_model
from jax_bqr._formula.type_three import hypotheses


def answers():
    return json.loads(gzip.decompress(grammar.ANSWERS.read_bytes()))


def problem(number):
    return grammar.formula(number)[0], grammar.table(number // 7 % 4)


def read(formula, table):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is undefined on")
        return read_model(formula, table, None, None, None, {})


def span(M, rows):
    """Its dimension, and the square of what it holds of a fixed vector. R counts rows from one."""
    U, s, _ = np.linalg.svd(M / (np.linalg.norm(M, axis=0) + 1e-300), full_matrices=False)
    return [(s > 1e-9).sum(), ((np.cos(rows**2.0) @ U[:, s > 1e-9]) ** 2).sum()]


def predictions(model, table):
    """By least squares."""
    design, new = model.design, model.design.on_table(Table(table), False)
    return new.X @ np.linalg.lstsq(design.fixed.values, model.y[design.rows], 1e-11)[0] + new.offset


def means(model):
    """Over all but the factors f and h, by least squares."""
    design, X = model.design, model.design.fixed.values
    codes = [code for block in design.blocks[0] for code, _ in block]
    used = {name for code in codes for name in design.variables[code].expression.columns.values()}
    (rows,), (offset,), _ = averaged(
        design, np.ones((1, len(X)), bool), sorted(used & {"f", "h"}), {}
    )
    inverse = np.linalg.pinv(X, 1e-11)
    is_estimable = np.isclose(rows @ inverse @ X, rows, 1e-6, 1e-6).all(axis=1)
    return np.where(is_estimable, rows @ inverse @ model.y[design.rows] + offset, np.nan)


def description(model, labels):
    """What R's answer holds, for a table whose rows have these numbers."""
    design, X = model.design, model.design.fixed.values
    rows, dual = np.asarray(labels)[design.rows] + 1, np.linalg.pinv(X, 1e-11).T
    Zs = [
        (np.eye(g.codes.max() + 1)[g.codes][:, :, None] * Z.values[:, None]).reshape(len(X), -1)
        for Z, g in design.random
    ]
    return {
        "rows": np.sort(rows),
        "y": model.y[design.rows] @ np.cos(rows),
        "X": span(X, rows),
        "Z": [span(Z, rows) for Z in Zs],
        "hypotheses": [span(dual @ C.T, rows) for C in hypotheses(design.terms, X).values()],
    }


def differences(found, expected):
    """The parts in which they differ. lme4 sorts the random terms by their sizes."""

    def agree(name):
        ours, theirs = (sorted(x[name]) if name == "Z" else x[name] for x in (found, expected))
        ours, theirs = np.array(ours, float), np.array(theirs, float)
        return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-6, 1e-7, equal_nan=True)

    return [name for name in expected if name in found and not agree(name)]


def verdict(number, expected):
    """The word "right" or "refused", or else what is wrong."""
    formula, table = problem(number)
    try:
        model = read(grammar.spelled(formula), table)
    except ValueError as error:
        # R's own matrix then lacks columns, or has one of zeros or ones.
        is_due = "one level" in str(error) or (
            "R would" in str(error) and expected["is_incomplete"]
        )
        return "refused" if is_due else str(error)
    found, first = description(model, table.index), np.flatnonzero(model.design.rows)[:4]
    found["fitted"] = predictions(model, table.iloc[:])[first] if _has_seen_all(model) else None
    if all(variable.is_rowwise for variable in model.design.variables.values()):
        found["fitted"] = found["predictions"] = predictions(model, table.iloc[first])
    found["means"] = means(model) if "means" in expected else None
    found = {name: value for name, value in found.items() if value is not None}
    return ", ".join(differences(found, expected)) or "right"


def _has_seen_all(model):
    factors = (v.column for v in model.design.variables.values() if v.is_factor)
    return all(column.values.min() >= -1 for column in factors)
