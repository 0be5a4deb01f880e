"""Formulas from a grammar: against R, and with changes to the table that must change nothing."""

import collections
import pickle

import numpy as np
import polars as pl
import pytest
from formulas import grammar, judge

ANSWERS = judge.answers()


@pytest.mark.slow
@pytest.mark.parametrize("part", [0, *(pytest.param(i, marks=pytest.mark.slow) for i in (1, 2, 3))])
def test_none_differs_from_R(part):
    verdicts = {i: judge.verdict(i, ANSWERS[i]) for i in range(100 * part, 100 * part + 100)}
    wrong = {i: v for i, v in verdicts.items() if v not in ("right", "refused")}
    assert not wrong, {judge.problem(i)[0]: verdict for i, verdict in wrong.items()}
    assert collections.Counter(verdicts.values())["right"] > 90


@pytest.mark.parametrize("name", ["y", "X", "Z", "hypotheses", "predictions", "means"])
def test_a_planted_error_is_caught(name):
    number = next(i for i, answer in enumerate(ANSWERS) if answer.get(name))
    spoiled = ANSWERS[number] | {name: (1.05 * np.array(ANSWERS[number][name], float)).tolist()}
    assert judge.verdict(number, spoiled) == name


def readable(numbers):
    """Each formula with its table and its model, unless it is refused."""
    for number in numbers:
        formula, table = judge.problem(number)
        try:
            yield formula, table, judge.read(grammar.spelled(formula), table)
        except ValueError:
            continue


def as_lists(table):
    return {name: [None if x != x else x for x in column] for name, column in table.items()}


CHANGES = {
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "odd names": lambda t: t.rename(columns=grammar.ODD_NAMES),
    "odd levels": lambda t: t.assign(**{n: t[n].replace(grammar.ODD_LEVELS) for n in "fh"}),
    "nullable": lambda t: t.convert_dtypes(),
    "Polars": lambda t: pl.DataFrame(as_lists(t)),
    "a dict": as_lists,
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_form_of_a_table_changes_nothing(change):
    names = grammar.ODD_NAMES if change == "odd names" else None
    for formula, table, model in readable(range(list(CHANGES).index(change), grammar.COUNT, 11)):
        if change == "shuffled" and ("shift" in formula or "lag" in formula):
            continue
        changed = CHANGES[change](table)
        other = judge.read(grammar.spelled(formula, names), changed)
        found = judge.description(other, getattr(changed, "index", table.index))
        assert not judge.differences(found, judge.description(model, table.index)), formula


def test_a_prediction_is_the_rows_own_or_is_refused():
    refused = 0
    for formula, table, model in readable(range(0, grammar.COUNT, 9)):
        used = np.flatnonzero(model.design.rows)
        model = model._replace(design=pickle.loads(pickle.dumps(model.design)))
        X, y = model.design.fixed.values, model.y[used]
        fitted = X @ np.linalg.lstsq(X, y, 1e-11)[0] + model.design.offset
        try:
            for part in [0], [5, 3, 3], slice(None, None, -2):
                found = judge.predictions(model, table.iloc[used[part]])
                np.testing.assert_allclose(found, fitted[part], 1e-7, 1e-9, err_msg=formula)
        except ValueError as error:
            assert "other rows" in str(error)
            assert any(word in formula for word in ("shift", "lag", "mean")), formula
            refused += 1
    assert 0 < refused < 15
