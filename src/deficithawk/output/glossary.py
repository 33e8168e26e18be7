"""The terms that a report uses, for a reader who is new to hawks."""

from deficithawk.results.summary.limits import has_core
from deficithawk.results.summary.words import uses_cls
from deficithawk.results.types import Result

_STATISTICS = {
    "t": "The signed likelihood ratio of one region: roughly, by how many standard deviations its"
    " events lie above (positive) or below (negative) the tested signal plus the known background."
    " Events count for more where the signal is large beside the background.",
    "t0": "The signed likelihood ratio of one region's event count: roughly, by how many standard"
    " deviations it lies above (positive) or below (negative) what is expected.",
}
_COUNTING = "Compares one region's event count with what is expected. Lower means fewer events."


def glossary(result: Result) -> list[tuple[str, str]]:
    statistic = str(result.settings.get("statistic", "t"))
    terms = [
        ("POI", "The parameter of interest, which sets the size of the signal."),
        (
            "Region",
            "One set of cuts. Which ones may be tried is decided before looking at the data.",
        ),
        (statistic, _STATISTICS.get(statistic, _COUNTING)),
        (
            "H",
            f"The lowest {statistic} of all regions, that is the strongest deficit. The region that"
            " gives it is the winning region. An unknown background adds events, so it can only"
            " raise H and weaken the limit.",
        ),
        (
            "p-value",
            "The chance of an H this low if the tested signal were real. It allows for the choice"
            " among regions. A signal is excluded if p is at most alpha = 1 - CL; the H at which"
            " that happens is the threshold.",
        ),
    ]
    if "auto" in str(result.settings.get("regions")):
        meaning = (
            "With `regions: auto` any cut is allowed, but each is charged against the region's"
            " deficit, in units of log likelihood. A cut is made only where the data call for it."
        )
        terms.append(("Price", meaning))
    if uses_cls(result.settings):
        meaning = (
            "The p-value over the same chance without any signal. Here CLs takes the p-value's"
            " place, so that a downward fluctuation cannot exclude a signal too small to be seen."
        )
        terms.append(("CLs", meaning))
    if has_core(result):
        meaning = (
            "The region trusted to hold no unknown background. It alone gives a lower limit. That"
            " spends some of alpha, and the p-value is compared with the rest."
        )
        terms.append(("Core", meaning))
    meaning = (
        "The numerical error from a finite number of simulated experiments (toys). It shrinks with"
        " more toys, and is no statistical or systematic uncertainty of the experiment."
    )
    return [*terms, ("Monte Carlo (MC) error", meaning)]
