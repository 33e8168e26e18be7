"""What to say about a test, a limit or a discovery on the observed data."""

import math

from deficithawk.results.parts import Bins, Region
from deficithawk.results.summary.common import summary_of
from deficithawk.results.summary.content import Summary, Table
from deficithawk.results.summary.reference import reference_facts, reference_notes
from deficithawk.results.summary.review import distrust_tables, excess_facts, result_details
from deficithawk.results.summary.words import (
    confidence,
    counted,
    is_known,
    measured,
    number,
    percent,
    physical,
    region_title,
    rounded,
    uses_cls,
)
from deficithawk.results.types import (
    Coverage,
    Discovery,
    Hypotest,
    Limit,
    Result,
    Sensitivity,
    Thresholds,
)


def at_level(result: Result) -> str:
    level = confidence(result.settings)
    return f" at {level}" if level else ""


def method_fact(result: Hypotest | Limit | Thresholds | Sensitivity | Coverage) -> tuple[str, str]:
    words = "exact, no toys" if result.method == "exact" else result.method
    if result.method == "toys":
        words = f"{counted(result.toys, 'toy')} per POI value, seed {result.seed}"
    if result.method == "table":
        words = f"a table made from {counted(result.toys, 'toy')} per POI value"
    if isinstance(result, Discovery) and result.method == "exact" and _core_has_toys(result):
        words = "exact for the hawk, toys for the core"
    if statistic := result.settings.get("statistic"):
        words += f"; statistic {statistic}"
    if result.failed_fits:
        words += f"; {counted(result.failed_fits, 'failed fit')}"
    return "Method", words


def _core_has_toys(result: Discovery) -> bool:
    errors = [result.significance_error, *(point.error for point in result.alpha_lower)]
    return any(errors)


def poi_facts(result: Result, poi: float, error: float | None = None) -> list[tuple[str, str]]:
    """The bare POI, where the headline gives it in another unit."""
    quantity = result.poi_quantity
    if quantity.scale == 1:
        return []
    return [("POI", f"{rounded(poi, error)}, where 1 is {physical(quantity, 1.0)}")]


def error_facts(result: Result, errors: dict[str, float]) -> list[tuple[str, str]]:
    """Kept apart from the headline, where it would pass for the uncertainty of a measurement."""
    quantity = result.poi_quantity
    unit = f" {quantity.unit}" if quantity.unit else ""
    parts = [
        f"± {number(error * quantity.scale, 2)}{unit} on {what}"
        for what, error in errors.items()
        if error
    ]
    return [("Monte Carlo error", ", ".join(parts))] if parts else []


def _chance(value: float | None, error: float | None) -> str:
    return measured(value, error) + (" (Monte Carlo error)" if error else "")


def _region_facts(label: str, region: Region | None) -> list[tuple[str, str]]:
    if region is None:
        return []
    counts = (
        f"{number(region.observed)} observed; {number(region.expected_signal)} signal"
        f" + {number(region.expected_background)} known background expected"
    )
    share = f"{percent(region.signal_fraction)} of the signal"
    if region.price:
        share += f", at a price of {number(region.price, 2)}"
    if not region.parts:
        return [(label, f"{region_title(region)} ({share})"), ("  events", counts)]
    used = sum(part is not None for part in region.parts.values())
    facts = [(label, f"in {used} of {counted(len(region.parts), 'part')} ({share})")]
    facts.append(("  events", counts))
    for name, part in region.parts.items():
        own = _region_facts(f"  in {name}", part) or [(f"  in {name}", "none: left out")]
        facts += [own[0], *((f"  {key}", text) for key, text in own[1:])]
    return facts


def _key_bin_tables(region: Region | None) -> list[Table]:
    def row(item: Bins) -> list[str]:
        counts = (item.observed, item.expected_signal, item.expected_background)
        return [item.description, percent(item.sensitivity), *map(number, counts)]

    if region is None or region.observed is None or not region.key_bins:
        return []
    items = list(region.key_bins)
    rest = Bins(
        description="the rest of the region",
        observed=_left(region.observed, [item.observed for item in items]),
        expected_signal=_left(region.expected_signal, [item.expected_signal for item in items]),
        expected_background=_left(
            region.expected_background, [item.expected_background for item in items]
        ),
        sensitivity=_left(1, [item.sensitivity for item in items]),
    )
    if rest.observed or rest.expected_signal or rest.expected_background:
        items.append(rest)
    header = ["bin", "share of sensitivity", "observed", "signal", "background"]
    return [Table("Bins that carry the result", header, items, row)]


def _left(total: float, parts: list[float]) -> float:
    rest = total - sum(parts)
    return rest if rest > 1e-9 * total else 0.0


def _region_tables(result: Hypotest | Limit) -> list[Table]:
    if len(result.regions) < 2:
        return []

    def row(region: Region) -> list[str]:
        counts = (region.observed, region.expected_signal, region.expected_background)
        return [
            region_title(region),
            percent(region.signal_fraction),
            *map(number, counts),
            number(region.statistic),
        ]

    ordered = sorted(
        result.regions, key=lambda r: r.statistic if is_known(r.statistic) else math.inf
    )
    header = ["region", "share", "observed", "signal", "background", "statistic"]
    kind = "Each part's regions alone" if result.region and result.region.parts else "Regions"
    return [Table(f"{kind}, strongest deficit first", header, ordered, row, terminal_rows=10)]


def _chance_facts(result: Hypotest) -> list[tuple[str, str]]:
    p_value = _chance(result.p_value, result.p_value_error)
    if result.cls is None:
        return [("p-value", p_value)]
    return [
        ("CLs", _chance(result.cls, result.cls_error)),
        ("  p with signal", p_value),
        ("  p without", number(result.p_background, 3)),
    ]


@summary_of(Hypotest)
def hypotest_summary(result: Hypotest) -> Summary:
    quantity = result.poi_quantity
    verdict = "excluded" if result.excluded else "not excluded"
    facts = [
        *poi_facts(result, result.poi),
        *_chance_facts(result),
        ("H", "no region qualifies" if result.region is None else number(result.statistic)),
        method_fact(result),
        *_region_facts("Winning region", result.region),
        *excess_facts(result),
    ]
    headline = f"{quantity.name} = {physical(quantity, result.poi)} is {verdict}{at_level(result)}"
    tables = _key_bin_tables(result.region) + _region_tables(result)
    return Summary(headline, facts, tables, result_details(result))


def _upper_limit(result: Limit) -> str:
    return physical(result.poi_quantity, result.upper_limit, result.upper_limit_error)


def _all_excluded(result: Limit) -> str:
    return f"Empty interval: every {result.poi_quantity.name} > 0 is excluded{at_level(result)}"


def _limit_notes(result: Limit) -> list[str]:
    if result.power_constrained:
        before = (
            f"it would be {physical(result.poi_quantity, result.unconstrained_limit)}"
            if result.unconstrained_limit
            else "every positive signal would be excluded"
        )
        return [
            "The power constraint raised the limit to the -1 sigma expected one;"
            f" otherwise {before}."
        ]
    return [why_empty(result)] if result.empty and not result.upper_limit else []


def why_empty(result: Result) -> str:
    """For an interval from which every positive signal is excluded."""
    words = "The data lie below the known background, by chance or because that is overestimated."
    if result.settings.get("constraint"):
        words = "The data and the external `constraint` together exclude every signal."
    if not uses_cls(result.settings):
        words += " `cls: true` always gives a limit."
    if result.settings.get("power_constraint"):
        return f"{words} The power constraint cannot help: the -1 sigma expected limit is 0 too."
    return f"{words} `power_constraint: true` raises a limit to the -1 sigma expected one."


def has_core(result: Result) -> bool:
    """These commands ignore a `discovery` block."""
    ignores = type(result) in (Limit, Hypotest, Thresholds)
    return isinstance(result, Discovery) or (bool(result.settings.get("discovery")) and not ignores)


def _winner_facts(result: Limit) -> list[tuple[str, str]]:
    facts = _region_facts("Winning region", result.region)
    if facts and not result.upper_limit and result.region_poi:
        poi = physical(result.poi_quantity, result.region_poi)
        facts.insert(1, ("  shown at", f"{result.poi_quantity.name} = {poi}"))
    return facts + excess_facts(result)


@summary_of(Limit)
def limit_summary(result: Limit) -> Summary:
    headline, facts = _all_excluded(result), []
    if result.upper_limit:
        headline = f"{result.poi_quantity.name} < {_upper_limit(result)}{at_level(result)}"
        facts += poi_facts(result, result.upper_limit, result.upper_limit_error)
        facts += error_facts(result, {"the limit": result.upper_limit_error})
    facts += [
        *reference_facts(result),
        method_fact(result),
        *_winner_facts(result),
    ]
    notes = _limit_notes(result) + reference_notes(result)
    tables = _key_bin_tables(result.region) + distrust_tables(result)
    return Summary(headline, facts, tables, result_details(result), notes)


def _discovery_notes(result: Discovery) -> list[str]:
    flags = {
        "The core has many events and its extensions few, so no signal fits both."
        " `all_extensions` claims a discovery only if every extension supports it.": (
            result.empty and result.upper_limit > 0
        ),
        "The significance is too high for the method to resolve, and given as a bound.": (
            result.significance_is_bound
        ),
        "Saturated: the upper limit is held up where the core spends all or most of alpha."
        " A higher `core_cl`, or `one_sided` with `min_significance`, leaves more for the hawk.": (
            result.saturated
        ),
        "The core's own upper limit is stronger than the hawk's. Quoting whichever is lower"
        " would undercover.": result.core_stronger,
        "Approximate: the core used asymptotic formulas, so coverage is not guaranteed.": (
            result.approximate
        ),
    }
    return _limit_notes(result) + [note for note, applies in flags.items() if applies]


@summary_of(Discovery)
def discovery_summary(result: Discovery) -> Summary:
    quantity = result.poi_quantity
    lower = physical(quantity, result.lower_limit, result.lower_limit_error)
    if result.empty and result.lower_limit > 0:
        headline = (
            f"Empty interval{at_level(result)}: the lower limit, {lower},"
            f" is above the upper limit, {_upper_limit(result)}"
        )
    elif not result.upper_limit:
        headline = _all_excluded(result)
    elif result.lower_limit > 0:
        headline = f"{lower} < {quantity.name} < {_upper_limit(result)}{at_level(result)}"
    else:
        headline = f"{quantity.name} < {_upper_limit(result)}{at_level(result)}; no lower limit"

    significance = f"{result.significance:.2f} sigma in the core"
    if result.significance_error:
        significance += f" (Monte Carlo error {result.significance_error:.2g})"
    if result.significance_is_bound:
        significance = f"at least {math.floor(10 * result.significance) / 10:g} sigma in the core"
    if result.extension_significance is not None:
        significance += f"; {result.extension_significance:.2f} sigma in its weakest extension"
    errors = {
        "the lower limit": result.lower_limit_error,
        "the upper limit": result.upper_limit_error,
    }
    low, high = result.core_interval
    interval = f"above {physical(quantity, low)}"
    if high is not None:
        interval = f"{number(low and low * quantity.scale)} to {physical(quantity, high)}"
    facts = [
        *poi_facts(result, result.upper_limit, result.upper_limit_error),
        *error_facts(result, errors),
        *reference_facts(result),
        ("Significance", significance),
        *[("Best fit", physical(quantity, result.best_fit))] * (result.best_fit is not None),
        *_region_facts("Core", result.core),
        ("  interval", f"{interval} ({result.core_method})"),
        method_fact(result),
        *_winner_facts(result),
    ]
    notes = _discovery_notes(result) + reference_notes(result)
    return Summary(headline, facts, _key_bin_tables(result.region), result_details(result), notes)
