"""Reads a stored formula, which is known to be valid."""

import ast
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import formulaic
from formulaic.parser.algos.tokenize import tokenize

_PLACEHOLDER = "random_term_in_bars_"
_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")


class RandomTerm(NamedTuple):
    terms: list[Any]  # formulaic's, for the columns of Z
    grouping: tuple[str, ...]  # the columns whose combinations are the groups


class Parsed(NamedTuple):
    fixed: list[Any]
    random: list[RandomTerm]


def parse(formula: str) -> Parsed:
    parts = _QUOTED.split(formula)
    formula = "".join(part if i % 2 else part.replace("^", "**") for i, part in enumerate(parts))
    start = next((end for text, _, end in _operators(formula) if text == "~"), 0)
    right, in_bars = _without_bars(formula[start:])
    fixed = [term for term in _terms(right) if str(term) != _PLACEHOLDER]
    return Parsed(fixed, [term for parts in in_bars for term in _random_terms(*parts)])


def _terms(text: str) -> list[Any]:
    return list(formulaic.Formula(text))


def _operators(text: str) -> Iterator[tuple[str, int, int]]:
    """Each parenthesis, bar and tilde outside names and calls, with its start and its end."""
    for token in tokenize(text):
        if token.kind.value in ("context", "operator"):
            span = text[token.source_start : token.source_end + 1]
            for found in re.finditer(r"\|\|?|[()~]", span):
                yield found[0], token.source_start + found.start(), token.source_start + found.end()


def _without_bars(text: str) -> tuple[str, list[tuple[str, str, str]]]:
    """The text with a placeholder for each (columns | grouping), and those three parts of each."""
    depth, opened, bar, done, kept, found = 0, 0, None, 0, "", []
    for symbol, start, end in _operators(text):
        if symbol == "(":
            depth, opened = depth + 1, opened if depth else start
        elif symbol == ")":
            depth -= 1
            if bar and not depth:
                found.append((text[opened + 1 : bar[1]], bar[0], text[bar[2] : start]))
                kept, done, bar = f"{kept}{text[done:opened]} {_PLACEHOLDER} ", end, None
        else:
            bar = symbol, start, end
    return kept + text[done:], found


def _random_terms(columns: str, bar: str, groupings: str) -> Iterator[RandomTerm]:
    terms = _terms(columns)
    for grouping in _terms(f"0 + {groupings}"):
        names = tuple(map(plain_column, grouping.factors))
        for part in [[term] for term in terms] if bar == "||" else [terms]:
            yield RandomTerm(part, tuple(map(str, names)))


def plain_column(factor: Any) -> str | None:
    """The column, if this is only its name, or C(name) or factor(name) with any options."""
    if factor.eval_method.value == "lookup":
        return str(factor.expr)
    found = re.fullmatch(r"(?:C|factor)\(\s*(?:`([^`]*)`|(\w+))\s*(?:,.*)?\)", factor.expr)
    return None if found is None else found[1] or found[2]


def names_in(factors: Iterable[Any]) -> tuple[list[str], list[str]]:
    """The names that must be columns, and those in expressions, which may also be functions."""
    columns, others = [], []
    for factor in factors:
        if factor.eval_method.value == "lookup":
            columns.append(factor.expr)
            continue
        parts = _QUOTED.split(factor.expr)
        columns += [part[1:-1] for part in parts[1::2] if part[0] == "`"]
        code = "".join("None" if part[:1] == "`" else part for part in parts)
        for node in ast.walk(ast.parse(code.strip(), mode="eval")):
            match node:
                case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                    columns.append(name)
                case ast.Name(id=name):
                    others.append(name)
    return list(dict.fromkeys(columns)), list(dict.fromkeys(others))
