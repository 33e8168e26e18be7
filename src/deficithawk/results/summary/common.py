"""What the summaries of all result types share: the method, the control fit, and any warnings."""

from collections import Counter
from collections.abc import Callable
from typing import Any, Literal

from deficithawk.errors import listed
from deficithawk.results.parts import ControlFit, Prediction
from deficithawk.results.summary import words
from deficithawk.results.summary.render import Fact, Summary, Table, summarise
from deficithawk.results.summary.words import counted, measured, number, physical
from deficithawk.results.types import Discovery, Result, Scan

DIFFERS_BY_SIGNAL = "What differs by signal is in each point's `frozen` in the result."


def summary_of(kind: type[Result]) -> Callable[[Callable[[Any], Summary]], object]:
    """Register a function as the summary of one result type, and add what all types have."""
    return lambda own: summarise.register(kind, lambda result: _completed(own(result), result))


def _completed(own: Summary, result: Result) -> Summary:
    outside = (f"{name} {number(count)}" for name, count in result.outside.items() if count)
    facts = [*_trust_facts(result), ("Analysis", result.name or ""), *own.facts]
    return Summary(
        own.headline,
        [fact for fact in [*facts, ("Outside range", ", ".join(outside))] if fact[1]],
        [table for table in own.tables if table.items],
        [table for table in own.details + _fit_tables(result.control_fit) if table.items],
        [note for note in own.notes if note] + _all_said(result, "notes"),
        _systematics(result),
        _all_said(result, "warnings"),
        len(result.warnings),
    )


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


def at_level(result: Result) -> str:
    level = words.confidence(result.settings)
    return f" at {level}" if level else ""


def method_fact(result: Any) -> Fact:
    """For any result with a `method`, `toys` and `failed_fits`."""
    text = "exact, no toys" if result.method == "exact" else result.method
    if result.method == "toys":
        text = f"{counted(result.toys, 'toy')} per POI value, seed {result.seed}"
    if result.method == "table":
        text = f"a table made from {counted(result.toys, 'toy')} per POI value"
    if (
        isinstance(result, Discovery)
        and result.method == "exact"
        and (result.significance_error or any(point.error for point in result.alpha_lower))
    ):
        text = "exact for the hawk, toys for the core"
    if statistic := result.settings.get("statistic"):
        text += f"; statistic {statistic}"
    if result.failed_fits:
        text += f"; {counted(result.failed_fits, 'failed fit')}"
    return "Method", text


def poi_facts(result: Result, poi: float, errors: dict[str, float]) -> list[Fact]:
    """The bare POI, where the headline gives it in another unit, and Monte Carlo errors by name.

    The last is that of `poi`. In the headline it would pass for the uncertainty of a measurement.
    """
    quantity = result.poi_quantity
    bare = (
        f"{words.rounded(poi, [0.0, *errors.values()][-1])}, where 1 is {physical(quantity, 1.0)}"
    )
    sizes = (
        f"± {words.with_unit(number(error * quantity.scale, 2), quantity)} on {what}"
        for what, error in errors.items()
        if error
    )
    return [("POI", bare * (quantity.scale != 1)), ("Monte Carlo error", ", ".join(sizes))]


def _trust_facts(result: Result) -> list[Fact]:
    """The channels that must hold no unknown background. They come first in a summary."""
    fit = result.control_fit
    if isinstance(result, Scan):
        choices = Counter(listed(p.control) or "none" for p in result.points if p.error is None)
        if set(choices) <= {"none"}:
            return []
        each = [f"{names} ({counted(count, 'signal')})" for names, count in choices.most_common()]
        trusted = listed(each, 4, "; ") if len(each) > 1 else next(iter(choices))
        fit = fit if len(each) == 1 else None
    elif not (trusted := listed((result.frozen or {}).get("control", []))):
        return []
    if result.control_fit and result.control_fit.automatic:
        trusted += ", chosen from the model"
    return [("Trusted to be clean", trusted), ("  their fit", goodness(fit) if fit else "")]


def goodness(fit: ControlFit) -> str:
    if not fit.degrees_of_freedom:
        return "cannot be tested, since the free factors absorb any counts"
    freedom = counted(fit.degrees_of_freedom, "degree")
    text = f"p = {number(fit.p_value, 2)} for {freedom} of freedom"
    if not fit.pulls:
        return text
    name = max(fit.pulls, key=lambda name: abs(fit.pulls[name]))
    return f"{text}; the largest pull is {fit.pulls[name]:+.1f} sigma, on {name}"


def _fit_tables(fit: ControlFit | None) -> list[Table]:
    if fit is None:
        return []

    def total(prediction: Prediction) -> str:
        return measured(sum(prediction.bins), prediction.total_error)

    channels, samples = [], []
    for item in fit.yields:
        observed = number(None if item.observed is None else sum(item.observed))
        role, both = "control" if item.control else "tested", (item.before, item.after)
        channels.append([item.channel, role, observed, *map(total, both)])
        for name in item.before.samples | item.after.samples:
            samples.append([item.channel, name, *(number(p.samples.get(name, 0.0)) for p in both)])
    factors = [[name, measured(k, fit.factor_errors[name])] for name, k in fit.factors.items()]
    pulled = sorted(fit.pulls.items(), key=lambda item: -abs(item[1]))
    pulls = [[name, f"{pull:+.2f}", f"{fit.pull_errors[name]:.2f}"] for name, pull in pulled]
    both_fits = "Backgrounds before and after the control fit"
    by_pull = "Pulls in the control fit, largest first"
    return [
        Table(both_fits, ["channel", "role", "observed", "before", "after"], channels, (0, 1)),
        Table("Backgrounds by sample", ["channel", "sample", "before", "after"], samples, (0, 1)),
        Table("Factors that the control fit measures", ["factor", "value"], factors),
        Table(by_pull, ["parameter", "pull", "error after the fit"], pulls),
    ]
