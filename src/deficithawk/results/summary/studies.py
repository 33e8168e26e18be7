"""What to say about an inspection or a simulated study."""

from statistics import NormalDist

from deficithawk.errors import listed
from deficithawk.results import types as results
from deficithawk.results.summary import words
from deficithawk.results.summary.common import at_level, method_fact, poi_facts, summary_of
from deficithawk.results.summary.limits import region_table
from deficithawk.results.summary.reference import band_facts, empty_band_note
from deficithawk.results.summary.render import Fact, Summary, Table, facts_under
from deficithawk.results.summary.words import counted, labelled, measured, number, physical
from deficithawk.results.types import Comparison, Coverage, Inspection, Result, Sensitivity

_WITH_ERROR = " ± Monte Carlo error"
_SIGNIFICANT_PULL = 3


def _poi_name(result: Result) -> str:
    """The POI as it was asked for is the physical quantity only at scale 1."""
    return result.poi_quantity.name if result.poi_quantity.scale == 1 else "POI"


def _poi_heading(result: Result) -> str:
    quantity = result.poi_quantity
    return labelled(_poi_name(result), quantity.unit if quantity.scale == 1 else None)


def _study_facts(result: Sensitivity | Coverage) -> list[Fact]:
    unknown = f"with {listed(result.unknown)}" if result.unknown else "with no unknown background"
    return [("Simulated", f"{counted(result.trials, 'experiment')} {unknown}"), method_fact(result)]


@summary_of(Inspection)
def _inspection_summary(result: Inspection) -> Summary:
    regions = "automatic regions" if result.auto else "regions that depend on the events"
    if result.region_count is not None:
        regions = counted(result.region_count, "region") if result.region_count else "no regions"
    facts = [("Signal", f"{number(result.yields.get('signal'))} events at {_poi_name(result)} = 1")]
    for label, key in (("Known background", "backgrounds"), ("Speculated", "unknown")):
        totals = result.yields.get(key) or {}
        if totals:
            parts = listed([f"{name} {number(total)}" for name, total in totals.items()])
            facts.append((label, f"{number(sum(totals.values()))} events: {parts}"))
        elif key == "backgrounds":
            facts.append((label, "none"))
    if result.observed is not None:
        facts.append(("Observed", f"{number(result.observed)} events"))
    facts += [("Patches", listed(result.patches, 4)), *facts_under("Regions", result.auto)]

    channels, observables = [], []
    for channel in result.channels if len(result.channels) > 1 else []:
        events = [channel.signal, channel.background, channel.observed]
        bins = f"{channel.bins:,}" if channel.bins else "unbinned"
        channels.append([channel.name, bins, *(number(n) for n in events if n is not None)])
    # The table of channels already counts the bins that have only an index.
    for item in (item for item in result.observables if not (channels and item.name == "bin")):
        name = labelled(item.name, item.unit) + (f" in {item.channel}" if item.channel else "")
        bins = "unbinned" if item.edges is None else f"{len(item.edges) - 1:,}"
        observables.append([name, " to ".join(map(number, item.range)), bins])
    unblinded = any(channel.observed is not None for channel in result.channels)
    header = ["channel", "bins", "signal", "background"] + ["observed"] * unblinded
    tables = [
        Table("Channels", header, channels),
        Table("Observables", ["observable", "range", "bins"], observables),
        region_table("Regions", result.regions, tested=False),
    ]
    headline = f"Model with {counted(len(result.channels) or 1, 'channel')} and {regions}"
    return Summary(headline, facts, tables)


@summary_of(results.Thresholds)
def _thresholds_summary(result: results.Thresholds) -> Summary:
    points = result.thresholds
    header = [_poi_heading(result), "threshold" + _WITH_ERROR * any(p.error for p in points)]
    rows = [[number(point.poi, 6), measured(point.value, point.error)] for point in points]
    table = Table("A POI value is excluded if H is below its threshold", header, rows, ())
    return Summary(f"Thresholds on H{at_level(result)}", [method_fact(result)], [table])


@summary_of(Sensitivity)
def _sensitivity_summary(result: Sensitivity) -> Summary:
    if len(result.points) > 1:
        return _several_signals(result)
    quantity = result.poi_quantity
    facts = poi_facts(result, result.mean, {"the mean": result.mean_error})
    facts += band_facts("Median", result.band, quantity)
    if result.empty_fraction:
        facts.append(("Empty", f"{words.percent(result.empty_fraction)} of the intervals"))
    if result.true_poi:
        facts.append(("True signal", physical(quantity, result.true_poi)))
    if result.lower_mean is not None:
        facts.append(("Mean lower limit", physical(quantity, result.lower_mean)))
    if result.power is not None:
        power = measured(result.power, result.power_error)
        facts.append(("Median significance", f"{words.sigmas(result.median_significance)} sigma"))
        facts.append((f"Power at {number(result.threshold)} sigma", f"{power} (Monte Carlo error)"))
    if result.discovery_power is not None:
        power = measured(result.discovery_power, result.discovery_power_error)
        facts.append(("Discovery power", f"{power}: {_claim_words(result)}"))
    mean = physical(quantity, result.mean, result.mean_error)
    headline = f"Mean expected limit: {quantity.name} < {mean}{at_level(result)}"
    notes = [result.caution, empty_band_note(result.band)]
    return Summary(headline, facts + _study_facts(result), notes=notes)


def _several_signals(result: Sensitivity) -> Summary:
    quantity, with_core, rows = result.poi_quantity, result.power is not None, []
    for point in result.points:
        median = number((point.band.median or 0) * quantity.scale, 3)
        band = words.span(point.band.minus_1_sigma, point.band.plus_1_sigma, quantity.scale)
        core = [words.sigmas(point.median_significance), measured(point.power, point.power_error)]
        core.append(number(point.discovery_power, 2))
        rows.append([number(point.poi, 6), median, band, *core * with_core])
    header = [_poi_heading(result), labelled("median limit", quantity.unit), "1 sigma band"]
    notes = [result.caution, empty_band_note(*(point.band for point in result.points))]
    if with_core:
        header += ["median sigmas", f"power at {number(result.threshold)} sigma", "lower limit"]
        notes.insert(0, f"The last column is the chance of {_claim_words(result)}.")
    table = Table("By true signal", header, rows, text_columns=())
    headline = f"Expected results{at_level(result)} for {counted(len(rows), 'true signal')}"
    return Summary(headline, _study_facts(result), [table], notes=notes)


def _claim_words(result: Sensitivity) -> str:
    """What `discovery_power` is the chance of."""
    block, cl = result.settings.get("discovery", {}), result.settings.get("cl", 0.9)
    level = block.get("core_cl", (1 + cl) / 2 if block.get("one_sided") else cl)
    needed = max(NormalDist().inv_cdf(level), block.get("min_significance", 0))
    return f"a lower limit above 0, which takes about {needed:.2g} sigma"


@summary_of(Coverage)
def _coverage_summary(result: Coverage) -> Summary:
    points, cl = result.coverage, result.settings.get("cl", 0)
    header = [_poi_heading(result), "coverage" + _WITH_ERROR]
    rows = [[number(point.poi, 6), measured(point.fraction, point.error)] for point in points]
    table = Table("Share of the intervals that hold the true POI", header, rows, text_columns=())
    notes = []
    if low := [number(p.poi, 6) for p in points if p.fraction + _SIGNIFICANT_PULL * p.error < cl]:
        notes.append(
            f"Coverage is more than {_SIGNIFICANT_PULL} errors below the confidence level"
            f" at {_poi_name(result)} = {listed(low)}."
        )
    return Summary(f"Coverage{at_level(result)}", _study_facts(result), [table], notes=notes)


@summary_of(Comparison)
def _comparison_summary(result: Comparison) -> Summary:
    quantity, rows = result.poi_quantity, []
    scenarios = list(dict.fromkeys(item.unknown for item in result.candidates))
    for item in sorted(result.candidates, key=lambda c: (scenarios.index(c.unknown), c.rank)):
        mean = measured(item.mean * quantity.scale, item.mean_error * quantity.scale)
        median = number(item.median * quantity.scale, 3)
        rows.append([item.unknown, item.regions, str(item.rank), mean, median])
    title = f"Expected limits on {labelled(quantity.name, quantity.unit)}{at_level(result)}"
    header = ["unknown background", "regions", "rank", "mean" + _WITH_ERROR, "median"]
    ratios = [
        [r.regions, number(r.worst_ratio, 3), number(r.mean_ratio, 3)] for r in result.ranking
    ]
    by_ratio = "Mean limit over the best set's, safest first"
    tables = [
        Table(by_ratio, ["regions", "at worst", "on average"], ratios),
        Table(title, header, rows, text_columns=(0, 1)),
    ]
    safest = result.ranking[0].regions if result.ranking else words.MISSING
    facts = [("Simulated", f"{counted(result.trials, 'experiment')} for each case")]
    return Summary(f"Safest choice of regions: {safest}", facts, tables)
