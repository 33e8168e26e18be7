"""What to say about a test, a limit or a discovery on the observed data."""

import math

import numpy as np

from deficithawk.errors import listed
from deficithawk.results.parts import Bins, Excess, Region
from deficithawk.results.summary import words
from deficithawk.results.summary.common import at_level, method_fact, poi_facts, summary_of
from deficithawk.results.summary.reference import reference_facts, reference_notes, why_empty
from deficithawk.results.summary.render import Fact, Summary, Table
from deficithawk.results.summary.words import is_known, measured, number, percent, physical, sigmas
from deficithawk.results.types import Discovery, Hypotest, Limit

# Among the many intervals that are searched, a smaller excess is common by chance.
_NOTABLE_SIGMAS = 3


@summary_of(Hypotest)
def _hypotest_summary(result: Hypotest) -> Summary:
    quantity, p_value = result.poi_quantity, _chance(result.p_value, result.p_value_error)
    chances = [("p-value", p_value)]
    if result.cls is not None:
        chances = [
            ("CLs", _chance(result.cls, result.cls_error)),
            ("  p with signal", p_value),
            ("  p without", number(result.p_background, 3)),
        ]
    facts = [
        *poi_facts(result, result.poi, {}),
        *chances,
        ("H", "no region qualifies" if result.region is None else number(result.statistic)),
        method_fact(result),
        *_region_facts("Winning region", result.region),
        ("Largest excess", _notable_excess(result.excesses)),
    ]
    verdict = "excluded" if result.excluded else "not excluded"
    headline = f"{quantity.name} = {physical(quantity, result.poi)} is {verdict}{at_level(result)}"
    return Summary(headline, facts, [_key_bins(result.region), _regions(result)], _details(result))


@summary_of(Limit)
def _limit_summary(result: Limit) -> Summary:
    """A `Discovery` is a limit too, and adds what its core found."""
    quantity, errors = result.poi_quantity, {"the limit": result.upper_limit_error}
    core_facts, core_notes = [], []
    if isinstance(result, Discovery):
        core_facts, core_notes = _core_facts(result), _core_notes(result)
        errors = {
            "the lower limit": result.lower_limit_error,
            "the upper limit": result.upper_limit_error,
        }
    winner = _region_facts("Winning region", result.region)
    if winner and not result.upper_limit and result.region_poi:
        shown_at = f"{quantity.name} = {physical(quantity, result.region_poi)}"
        winner.insert(1, ("  shown at", shown_at))
    facts = poi_facts(result, result.upper_limit, errors) * bool(result.upper_limit or core_facts)
    facts += [*reference_facts(result), *core_facts, method_fact(result), *winner]
    facts.append(("Largest excess", _notable_excess(result.excesses)))
    notes = [_limit_note(result), *core_notes, *reference_notes(result)]
    tables = [_key_bins(result.region), _distrusted(result)]
    return Summary(_interval(result), facts, tables, _details(result), notes)


def _interval(result: Limit) -> str:
    quantity, level = result.poi_quantity, at_level(result)
    upper = physical(quantity, result.upper_limit, result.upper_limit_error)
    if isinstance(result, Discovery) and result.lower_limit > 0:
        lower = physical(quantity, result.lower_limit, result.lower_limit_error)
        if result.empty:
            order = f"the lower limit, {lower}, is above the upper limit, {upper}"
            return f"Empty interval{level}: {order}"
        return f"{lower} < {quantity.name} < {upper}{level}"
    if not result.upper_limit:
        return f"Empty interval: every {quantity.name} > 0 is excluded{level}"
    return f"{quantity.name} < {upper}{level}" + "; no lower limit" * isinstance(result, Discovery)


def _limit_note(result: Limit) -> str:
    if not result.power_constrained:
        return why_empty(result) if result.empty and not result.upper_limit else ""
    before = "every positive signal would be excluded"
    if result.unconstrained_limit:
        before = f"it would be {physical(result.poi_quantity, result.unconstrained_limit)}"
    return (
        f"The power constraint raised the limit to the -1 sigma expected one; otherwise {before}."
    )


def _core_facts(result: Discovery) -> list[Fact]:
    significance = f"{sigmas(result.significance, result.significance_is_bound)} sigma in the core"
    if result.significance_error and not result.significance_is_bound:
        significance += f" (Monte Carlo error {result.significance_error:.2g})"
    if result.extension_significance is not None:
        significance += f"; {sigmas(result.extension_significance)} sigma in its weakest extension"
    quantity, (low, high) = result.poi_quantity, result.core_interval
    interval = f"above {physical(quantity, low)}"
    if high is not None:
        interval = f"{number(low and low * quantity.scale)} to {physical(quantity, high)}"
    return [
        ("Significance", significance),
        ("Best fit", "" if result.best_fit is None else physical(quantity, result.best_fit)),
        *_region_facts("Core", result.core),
        ("  interval", f"{interval} ({result.core_method})"),
    ]


def _core_notes(result: Discovery) -> list[str]:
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
    return [note for note, applies in flags.items() if applies]


def _chance(value: float | None, error: float | None) -> str:
    return measured(value, error) + (" (Monte Carlo error)" if error else "")


def _region_facts(label: str, region: Region | None) -> list[Fact]:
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
        return [(label, f"{words.region_title(region)} ({share})"), ("  events", counts)]
    used = sum(part is not None for part in region.parts.values())
    facts = [(label, f"in {used} of {words.counted(len(region.parts), 'part')} ({share})")]
    facts.append(("  events", counts))
    for name, part in region.parts.items():
        own = _region_facts(f"  in {name}", part) or [(f"  in {name}", "none: left out")]
        facts += [own[0], *((f"  {key}", text) for key, text in own[1:])]
    return facts


def _events(item: Region | Bins) -> list[float]:
    return [item.observed or 0.0, item.expected_signal, item.expected_background]


def _key_bins(region: Region | None) -> Table:
    """With a last row for whatever else the region holds."""
    rows = []
    if region and region.observed is not None and region.key_bins:
        rows = [(bins.description, [bins.sensitivity, *_events(bins)]) for bins in region.key_bins]
        whole = np.array([1, *_events(region)])
        rest = whole - np.sum([numbers for _, numbers in rows], axis=0)
        rest[rest <= 1e-9 * whole] = 0  # only rounding
        rows += [("the rest of the region", list(rest))] * bool(rest[1:].any())
    cells = [[name, percent(share), *map(number, events)] for name, (share, *events) in rows]
    header = ["bin", "share of sensitivity", "observed", "signal", "background"]
    return Table("Bins that carry the result", header, cells)


def _regions(result: Hypotest) -> Table:
    regions = result.regions if len(result.regions) > 1 else []
    ordered = sorted(regions, key=lambda r: r.statistic if is_known(r.statistic) else math.inf)
    kind = "Each part's regions alone" if result.region and result.region.parts else "Regions"
    return region_table(f"{kind}, strongest deficit first", ordered, tested=True)


def region_table(title: str, regions: list[Region], tested: bool) -> Table:
    """Only `tested` regions have observed events and a statistic."""
    shown = slice(None) if tested else slice(1, 3)

    def row(region: Region) -> list[str]:
        numbers = map(number, [*_events(region), region.statistic][shown])
        return [words.region_title(region), percent(region.signal_fraction), *numbers]

    header = ["region", "share", *["observed", "signal", "background", "statistic"][shown]]
    return Table(title, header, regions, row=row, terminal_rows=10)


def _notable_excess(excesses: list[Excess]) -> str:
    if not excesses or (excesses[0].significance or math.inf) < _NOTABLE_SIGMAS:
        return ""
    place, observed, expected, local = _excess_row(excesses[0])
    size = "" if excesses[0].significance is None else f" ({local} sigma, local)"
    return f"{place}: {observed} observed, {expected} expected{size}"


def _excess_row(item: Excess) -> list[str]:
    expected = measured(item.expected, item.expected_error)
    return [item.description, number(item.observed), expected, number(item.significance, 2)]


def _distrusted(result: Limit) -> Table:
    rows = []
    for item in result.distrusted:
        limit = physical(result.poi_quantity, item.upper_limit, item.upper_limit_error)
        found = limit if item.upper_limit else "empty", listed(item.control) or "none"
        failed = "none", item.error or ""
        rows.append([item.channel, *(failed if item.upper_limit is None else found)])
    title = "The limit without trust in one control channel"
    return Table(title, ["distrusted", "limit", "still trusted"], rows, text_columns=(0, 2))


def _details(result: Limit | Hypotest) -> list[Table]:
    header = ["where", "observed", "known background", "local sigmas"]
    excesses = list(map(_excess_row, result.excesses))
    impacts = (result.frozen or {}).get("impacts", [])
    costs = [[item["name"], percent(item["cost"], 2)] for item in impacts]
    return [
        Table("Where the data exceed the known background", header, excesses),
        Table("Uncertainties, by what they cost the limit", ["uncertainty", "cost"], costs),
    ]
