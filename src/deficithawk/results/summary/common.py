"""What the summaries of all result types share."""

from collections.abc import Callable
from typing import Literal, TypeVar

from deficithawk.results.summary.content import Summary, summarise
from deficithawk.results.summary.review import fit_tables, trust_facts
from deficithawk.results.summary.words import listed, number
from deficithawk.results.types import Result, Scan

DIFFERS_BY_SIGNAL = "What differs by signal is in each point's `frozen` in the result."

_Kind = TypeVar("_Kind", bound=Result)


def summary_of(
    kind: type[_Kind],
) -> Callable[[Callable[[_Kind], Summary]], Callable[[_Kind], Summary]]:
    """Register a function as the summary of one result type, and add what all types have."""

    def register(own: Callable[[_Kind], Summary]) -> Callable[[_Kind], Summary]:
        summarise.register(kind, lambda result: _completed(own(result), result))
        return own

    return register


def _completed(summary: Summary, result: Result) -> Summary:
    if result.name:
        summary.facts.insert(0, ("Analysis", result.name))
    summary.facts[:0] = trust_facts(result)
    summary.details = [table for table in summary.details + fit_tables(result) if table.items]
    if outside := [f"{name} {number(count)}" for name, count in result.outside.items() if count]:
        summary.facts.append(("Outside range", ", ".join(outside)))
    summary.tables = [table for table in summary.tables if table.items]
    summary.notes = [note for note in summary.notes if note] + _all_said(result, "notes")
    summary.systematics = _systematics(result)
    summary.warnings = _all_said(result, "warnings")
    summary.warning_count = len(result.warnings)
    return summary


def _systematics(result: Result) -> list[str]:
    """How nuisance parameters were treated. For a scan, only what holds for all of its points."""
    sentences = list((result.frozen or {}).get("summary", []))
    if isinstance(result, Scan):
        said = [point.frozen for point in result.points if point.frozen]
        shared = [line for line in said[0] if all(line in each for each in said)] if said else []
        sentences += [line for line in shared if line not in sentences]
        if any(each != shared for each in said):
            sentences.append(DIFFERS_BY_SIGNAL)
    return sentences


def _all_said(result: Result, kind: Literal["warnings", "notes"]) -> list[str]:
    """The result's own, then those of a scan's points, each with the points that gave it."""
    points = result.points if isinstance(result, Scan) else []
    givers: dict[str, list[str]] = {}
    for point in points:
        for text in getattr(point, kind):
            givers.setdefault(text, []).append(point.name)
    own: list[str] = getattr(result, kind)
    return own + [
        text if len(names) == len(points) > 1 else f"{listed(names, 3)}: {text}"
        for text, names in givers.items()
        if text not in own
    ]
