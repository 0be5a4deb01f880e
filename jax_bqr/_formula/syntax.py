"""A formula's terms, by R's rules. Formulaic parses it, with R's table of operators.

A *variable* is a column or an expression, known here by its code, in which `names.py` has put
aliases for the columns. A *term* is a product of variables, and the empty one is the intercept.
"""

import ast
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.algos.tokens_to_ast import tokens_to_ast
from formulaic.parser.types import ASTNode, Operator, OperatorResolver, Token

from jax_bqr._formula.names import Aliases

Term = tuple[str, ...]

_PRECEDENCE = {"|": 1, "||": 1, "+": 2, "-": 2, "*": 3, "/": 3, "in": 4, ":": 5, "^": 7, "**": 7}
_OF_A_SIGN = 6
_MOST_TERMS = 4096


class RandomTerm(NamedTuple):
    terms: list[Term]  # for the columns of Z
    grouping: Term  # the variables whose combinations are the groups


class Parsed(NamedTuple):
    response: str | None
    fixed: list[Term]
    offsets: list[str]
    random: list[RandomTerm]
    variables: list[str]  # on the right side. As in R, one that is subtracted still drops rows.


class _Operators(OperatorResolver):  # type: ignore[misc]
    @property
    def operators(self) -> list[Any]:
        signs = [Operator(s, arity=1, precedence=_OF_A_SIGN, fixity="prefix") for s in "+-"]
        return signs + [
            Operator(symbol, arity=2, precedence=rank, associativity="left")
            for symbol, rank in _PRECEDENCE.items()
        ]

    def resolve(self, token: Any) -> Iterator[Any]:
        """Formulaic makes one token of a run such as `+-`. All but its first are signs."""
        for i, symbol in enumerate(re.findall(r"\w+|\*\*|\|\||.", token.token)):
            operators = self._resolve(token, symbol)[1]
            yield token, [o for arity in (2, 1)[i > 0 :] for o in operators if o.arity == arity]


def parse(formula: str, aliases: Aliases, others: Sequence[str]) -> Parsed:
    """A dot stands for those of the columns `others` that the left side does not use."""
    *left, right = aliases.hide(formula).split("~", 1)
    try:
        response = _code(left[0], aliases) if left and left[0].strip() else None
        on_left = {name for alias, name in aliases.columns.items() if alias in (response or "")}
        reader = _Reader(aliases, [name for name in others if name not in on_left])
        terms = reader.model(_tree(right))
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(getattr(error, "msg", error)).splitlines()[0])
        reason = aliases.with_texts(aliases.label(reason)).rstrip(".")
        raise ValueError(
            f"The formula {formula!r} cannot be read: {reason}. Put a comparison in I(), and a "
            "name with spaces or symbols in backticks."
        ) from None
    if response in reader.variables:
        raise ValueError(f"{aliases.label(response)!r} is on both sides of the formula.")
    return Parsed(response, terms, reader.offsets, reader.random, list(reader.variables))


def _tree(text: str) -> Any:
    tokens, depth = _with_chains(tokenize(text)), 0
    for token in tokens:
        depth += (token.token == "(") - (token.token == ")")
        if token.kind is Token.Kind.OPERATOR and "~" in token.token:
            raise ValueError("A formula has at most one ~.")
        if token.kind is Token.Kind.OPERATOR and "|" in token.token and not depth:
            raise ValueError("Write each random term in its own parentheses, as in (1 | g).")
    if not tokens:
        raise ValueError("The formula has no right side. For an intercept alone, write y ~ 1.")
    return tokens_to_ast(tokens, _Operators())


def _with_chains(tokens: Iterable[Any]) -> list[Any]:
    """Formulaic ends a token at a closing bracket, even in `x.groupby(g).shift(1)`."""
    joined: list[Any] = []
    for token in tokens:
        if joined and joined[-1].kind is Token.Kind.PYTHON and re.match(r"\.\w", token.token):
            joined[-1].token += token.token
        else:
            joined.append(token)
    return joined


def _code(text: str, aliases: Aliases) -> str:
    """In one spelling. R's power is Python's exclusive or, and would bind too weakly there."""
    text = text.replace("^", "**").replace("%/%", "//").replace("%%", "%")
    tree = ast.parse(aliases.with_texts(f"({text})"), mode="eval").body
    in_braces = isinstance(tree, ast.Set) and len(tree.elts) == 1  # Formulaic's way to write I()
    return ast.unparse(tree.elts[0] if in_braces else tree)  # type: ignore[attr-defined]


class _Reader:
    """Collects what a right side holds beside its fixed terms."""

    def __init__(self, aliases: Aliases, dot: Sequence[str]):
        self.aliases, self.dot = aliases, dot
        self.variables: dict[str, None] = {}
        self.offsets: list[str] = []
        self.random: list[RandomTerm] = []
        self.has_intercept = True

    def model(self, tree: Any, is_whole: bool = True) -> list[Term]:
        """By degree, as R sorts them. The last 0 or 1 decides the intercept, wherever it stands."""
        outer, self.has_intercept = self.has_intercept, True
        terms = sorted(self._terms(tree, True, is_whole), key=len)
        own, self.has_intercept = self.has_intercept, outer
        return [()] * own + terms

    def _terms(self, node: Any, is_added: bool, is_alone: bool) -> list[Term]:
        """`is_alone` says that only sums lead here, from the top of the formula."""
        if not isinstance(node, ASTNode):
            return self._leaf(node, is_added, is_alone)
        symbol, (*first, last) = node.operator.symbol, node.args
        if symbol in ("|", "||"):
            if not is_alone:
                raise ValueError("A random term such as (1 | g) can only be added, with +.")
            self.random += self._random_terms(first[0], symbol, last)
            return []
        is_sum = symbol in "+-"
        left = self._terms(first[0], is_added, is_alone and is_sum) if first else []
        if symbol == "+":
            return _distinct(left + self._terms(last, is_added, is_alone))
        if symbol == "-":
            removed = list(map(set, self._terms(last, not is_added, False)))
            return [term for term in left if set(term) not in removed]
        if symbol in ("^", "**"):
            return self._power(left, last)

        right = self._terms(last, is_added, False)
        if not (left and right):
            raise ValueError(
                f"The operator {'%in%' if symbol == 'in' else symbol} needs a term on each side, "
                "and not only a 0, a 1 or one that is subtracted."
            )
        if symbol == "/":
            return _distinct(left + _products([sum(left, ())], right))
        if symbol == "in":
            return _products(left, [sum(right, ())])
        return self._few(_distinct((left + right) * (symbol == "*") + _products(left, right)))

    def _few(self, terms: list[Term]) -> list[Term]:
        if len(terms) > _MOST_TERMS:
            longest = max(terms, key=len)
            raise ValueError(
                f"The formula has more than {_MOST_TERMS:,} terms, such as "
                f"{':'.join(map(self.aliases.label, longest))}. For all pairs write (a + b)^2."
            )
        return terms

    def _leaf(self, token: Any, is_added: bool, is_alone: bool) -> list[Term]:
        if token.token == ".":
            codes = list(map(self.aliases.of, self.dot))
        elif token.token in ("0", "1"):
            self.has_intercept = (token.token == "1") == is_added
            return []
        else:
            codes = [_code(token.token, self.aliases)]
        for code in codes:
            if isinstance(ast.parse(code, mode="eval").body, ast.Constant):
                raise ValueError(
                    f"{code} is not a term. Put arithmetic in I(), as in I(2 * x), and a column's "
                    "name in backticks."
                )
        self.variables |= dict.fromkeys(codes)
        if not codes or not codes[0].startswith("offset("):
            return [(code,) for code in codes]
        if not is_alone:
            raise ValueError(f"{self.aliases.label(codes[0])} can only be added, with +.")
        self.offsets += [code for code in codes if code not in self.offsets]
        return []

    def _power(self, terms: list[Term], exponent: Any) -> list[Term]:
        text = getattr(exponent, "token", "")
        if not text.isdecimal() or not int(text):
            raise ValueError("^ crosses terms, and takes a whole number. For a power write I(x^2).")
        found = terms
        for _ in range(min(int(text), len(terms)) - 1):
            found = self._few(_products(terms, found))
        return found

    def _random_terms(self, columns: Any, bar: str, groupings: Any) -> Iterator[RandomTerm]:
        terms, groups = self.model(columns, False), self.model(groupings, False)
        if not terms or not any(groups):
            raise ValueError("A random term needs a column and a grouping, as in (1 | g).")
        for grouping in filter(None, groups):
            for part in [[term] for term in terms] if bar == "||" else [terms]:
                yield RandomTerm(part, grouping)


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return list(found.values())
