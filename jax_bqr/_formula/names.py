"""Puts safe aliases in place of the column names and the text in a formula, before it is parsed.

A name may be a keyword, or hold any symbol. Behind its alias it is never read as code.
"""

import ast
import re
import types
from collections.abc import Collection, Mapping
from typing import Any

_TEXT = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_PIECE = re.compile(
    rf"""`(?P<ticked>[^`]*)`
    |(?<![\w.])Q\(\s*(?P<quoted>{_TEXT})\s*\)
    |(?P<text>(?:(?<![\w.])[rR])?{_TEXT})
    |%in%
    |(?<![\w.])(?P<word>(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*)(?P<after>\s*(?:\(|=(?!=)))?""",
    re.VERBOSE,
)
_ALIAS = re.compile(r"_column\d+_")


class Aliases:
    def __init__(self, names: Collection[str], scope: Mapping[str, Any]):
        """`names` are the table's, and `scope` holds whatever else a word could mean."""
        self._names, self._scope = set(names), scope
        self.columns: dict[str, str] = {}  # by alias
        self._spellings: dict[str, str] = {}
        self._texts: list[str] = []

    def hide(self, formula: str) -> str:
        return _PIECE.sub(self._hidden, formula)

    def with_texts(self, code: str) -> str:
        return re.sub(r"_text(\d+)_", lambda found: self._texts[int(found[1])], code)

    def label(self, code: str) -> str:
        """As the user wrote it. A name that stands alone needs no backticks."""
        if code in self.columns and self._spellings[code].startswith("`"):
            return self.columns[code]
        return _ALIAS.sub(lambda found: self._spellings.get(found[0], found[0]), code)

    def of(self, name: str, spelling: str | None = None) -> str:
        known = (alias for alias, column in self.columns.items() if column == name)
        alias = next(known, f"_column{len(self.columns)}_")
        self.columns[alias] = name
        self._spellings.setdefault(alias, spelling or f"`{name}`")
        return alias

    def _hidden(self, found: re.Match[str]) -> str:
        if found["ticked"] is not None:
            return self.of(found["ticked"])
        if found["quoted"]:
            name = ast.literal_eval(found["quoted"])
            return self.of(name, f"Q({name!r})")
        if found["text"]:
            self._texts.append(found["text"])
            return f"_text{len(self._texts) - 1}_"
        # After a bracket, a dot begins an attribute.
        is_attribute = found[0][0] == "." and found.string[found.start() - 1] in ")]`"
        if not found["word"] or is_attribute:
            return found[0]
        # R's names may hold dots, and so do Python's methods. The last word before a bracket is a
        # function, and before an equals sign an option, so neither is a column.
        words = found["word"].split(".")
        for count in range(len(words) - bool(found["after"]), 0, -1):
            name = ".".join(words[:count])
            if name in self._names and not self._is_namespace(name, words[count:]):
                return self.of(name, name) + found[0][len(name) :]
        return found[0]

    def _is_namespace(self, name: str, attributes: list[str]) -> bool:
        """As in `np.log(x)`, beside a column that is named np."""
        value = self._scope.get(name)
        if not attributes or not isinstance(value, types.ModuleType | type):
            return False
        return hasattr(value, attributes[0])
