"""The package's exceptions and its warning category, and how their messages list names."""

from collections.abc import Iterable
from difflib import get_close_matches


class DeficitHawkError(Exception):
    """Base of every error that deficithawk raises on purpose."""


class InputError(DeficitHawkError, ValueError):
    """The input cannot be used as given. The message names the cause and the remedy."""


class ComputationError(DeficitHawkError, RuntimeError):
    """The input was understood, but no trustworthy number came out."""


class DeficitHawkWarning(UserWarning):
    """Something the analyst should know before trusting a result."""


def listed(names: list[str], most: int = 8, separator: str = ", ") -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return separator.join(names[:most]) + rest


def suggest(name: object, known: Iterable[object], most: int = 12) -> str:
    """A sentence offering the names nearest to a mistyped one, or else the choices."""
    names = [str(item) for item in known]
    by_folded = {item.casefold(): item for item in names}
    typed = str(name)[:200].casefold()
    holding = [item for item in by_folded if len(typed) > 2 and typed in item]
    near = get_close_matches(typed, by_folded, n=3) or holding[:3]
    if near:
        return "Did you mean " + " or ".join(repr(by_folded[item]) for item in near) + "?"
    if not names:
        return "There are none to choose from."
    return f"Choose from {listed(list(map(repr, names)), most)}."
