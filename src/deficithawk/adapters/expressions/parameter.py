"""The parameter of a scan, put into the keys of an analysis at one of its values."""

import functools
import inspect
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from deficithawk.adapters.expressions.syntax import with_number
from deficithawk.errors import InputError

# Keys whose text is an expression, and those that may have one for each observable.
_EXPRESSIONS = frozenset({"pdf", "where", "weight", "expr", "efficiency", "sigma"})
_BY_OBSERVABLE = frozenset({"expr", "resolution"})
# Under these the user chooses the names: an uncertainty may well be called `pdf`.
_BY_NAME = frozenset({"backgrounds", "unknown", "uncertainties", "observables", "friends"})
# A mapping under these holds events or a whole document, and no keys of an analysis.
_CONTENTS = frozenset({"events", "path", "patchset", "scan"})


class Substituted(str):
    """An expression in which a number has taken the place of the name `parameter`."""

    parameter: str


@dataclass(frozen=True)
class Parameter:
    """`name` stands for `value` in expressions, as {name} in any text, and as a function's keyword.

    >>> Parameter("m", 5).applied({"signal": {"path": "m{m}.csv", "weight": "w / m"}})
    {'signal': {'path': 'm5.csv', 'weight': 'w / (5)'}}
    """

    name: str
    value: float

    def applied(self, given: Any, key: str = "") -> Any:
        """`given`, which stands under `key`, at this value. What does not change is not copied."""
        if isinstance(given, str | os.PathLike):
            return self._in_text(given, key)
        if isinstance(given, dict) and key not in _CONTENTS:
            found = {k: self.applied(item, _role(k, key)) for k, item in given.items()}
            return given if all(found[k] is item for k, item in given.items()) else found
        if isinstance(given, list | tuple) and given and not isinstance(given[0], int | float):
            items = [self.applied(item, key) for item in given]
            if all(new is old for new, old in zip(items, given, strict=True)):
                return given
            return getattr(given, "_make", type(given))(items)
        if callable(given) and self.name in _arguments(given):
            return functools.partial(given, **{self.name: self.value})
        return given

    def _in_text(self, given: str | os.PathLike[str], key: str) -> Any:
        placeholder = rf"\{{{self.name}(?::(\+?\d{{0,2}}(?:\.\d\d?)?[defg]))?\}}"
        text = re.sub(placeholder, self._formatted, os.fspath(given))
        if key in _EXPRESSIONS and (numbered := with_number(text, self.name, self.value)) != text:
            text = Substituted(numbered)
            text.parameter = self.name
        return given if text == os.fspath(given) else text

    def _formatted(self, placeholder: re.Match[str]) -> str:
        style = placeholder[1] or ""
        if style.endswith("d") and self.value % 1:
            raise InputError(f"{placeholder[0]} is for whole numbers, and {self.value} is none.")
        return format(int(self.value) if style.endswith("d") else self.value, style)


def _role(key: Any, parent: str) -> str:
    if parent in _BY_OBSERVABLE:
        return "expr"
    return "" if parent in _BY_NAME else str(key)


def _arguments(function: Any) -> Mapping[str, Any]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # Many compiled functions do not tell.
        return {}
