"""What to say about an inspection, a simulated study or a scan."""

from deficithawk.results.parts import (
    Candidate,
    ChannelYields,
    CoveragePoint,
    Observable,
    Region,
    ScanPoint,
    SensitivityPoint,
)
from deficithawk.results.points import (
    has_limit,
    has_significances,
    is_blind,
    point_status,
    sorted_points,
)
from deficithawk.results.summary import excess
from deficithawk.results.summary.common import summary_of
from deficithawk.results.summary.content import Summary, Table
from deficithawk.results.summary.limits import (
    at_level,
    error_facts,
    method_fact,
    poi_facts,
    why_empty,
)
from deficithawk.results.summary.reference import band_caution, band_facts, empty_band_notes
from deficithawk.results.summary.words import (
    MISSING,
    counted,
    labelled,
    listed,
    measured,
    number,
    percent,
    physical,
    region_title,
    rounded,
    span,
)
from deficithawk.results.types import (
    Comparison,
    Coverage,
    Inspection,
    Result,
    Scan,
    Sensitivity,
    Thresholds,
)

_WITH_ERROR = " ± Monte Carlo error"
_SIGNIFICANT_PULL = 3


def _poi_name(result: Result) -> str:
    """The POI as it was asked for is the physical quantity only at scale 1."""
    return result.poi_quantity.name if result.poi_quantity.scale == 1 else "POI"


def _poi_heading(result: Result) -> str:
    quantity = result.poi_quantity
    return labelled(_poi_name(result), quantity.unit if quantity.scale == 1 else None)


def _study_facts(result: Sensitivity | Coverage) -> list[tuple[str, str]]:
    unknown = f"with {listed(result.unknown)}" if result.unknown else "with no unknown background"
    return [("Simulated", f"{counted(result.trials, 'experiment')} {unknown}"), method_fact(result)]


@summary_of(Inspection)
def inspection_summary(result: Inspection) -> Summary:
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
    if result.patches:
        facts.append(("Patches", listed(result.patches, 4)))
    facts += [("" if k else "Regions", sentence) for k, sentence in enumerate(result.auto)]

    def observable_row(item: Observable) -> list[str]:
        name = labelled(item.name, item.unit) + (f" in {item.channel}" if item.channel else "")
        bins = "unbinned" if item.edges is None else f"{len(item.edges) - 1:,}"
        return [name, " to ".join(map(number, item.range)), bins]

    unblinded = any(channel.observed is not None for channel in result.channels)

    def channel_row(item: ChannelYields) -> list[str]:
        bins = f"{item.bins:,}" if item.bins else "unbinned"
        cells = [item.name, bins, number(item.signal), number(item.background)]
        return cells + [number(item.observed)] * unblinded

    def region_row(item: Region) -> list[str]:
        expected = map(number, (item.expected_signal, item.expected_background))
        return [region_title(item), percent(item.signal_fraction), *expected]

    channel_header = ["channel", "bins", "signal", "background"] + ["observed"] * unblinded
    channels = result.channels if len(result.channels) > 1 else []
    # The table of channels already counts the bins that have only an index.
    observables = [o for o in result.observables if not (channels and o.name == "bin")]
    tables = [
        Table("Channels", channel_header, channels, channel_row),
        Table("Observables", ["observable", "range", "bins"], observables, observable_row),
        Table(
            "Regions",
            ["region", "share", "signal", "background"],
            result.regions,
            region_row,
            terminal_rows=10,
        ),
    ]
    headline = f"Model with {counted(len(result.channels) or 1, 'channel')} and {regions}"
    return Summary(headline, facts, tables)


@summary_of(Thresholds)
def thresholds_summary(result: Thresholds) -> Summary:
    table = Table(
        "A POI value is excluded if H is below its threshold",
        [_poi_heading(result), "threshold" + _WITH_ERROR * any(p.error for p in result.thresholds)],
        result.thresholds,
        lambda point: [number(point.poi, 6), measured(point.value, point.error)],
        text_columns=(),
    )
    return Summary(f"Thresholds on H{at_level(result)}", [method_fact(result)], [table])


@summary_of(Sensitivity)
def sensitivity_summary(result: Sensitivity) -> Summary:
    if len(result.points) > 1:
        return _several_signals(result)
    quantity = result.poi_quantity
    facts = [
        *poi_facts(result, result.mean, result.mean_error),
        *error_facts(result, {"the mean": result.mean_error}),
        *band_facts("Median", result.band, quantity),
    ]
    if result.empty_fraction:
        facts.append(("Empty", f"{percent(result.empty_fraction)} of the intervals"))
    if result.true_poi:
        facts.append(("True signal", physical(quantity, result.true_poi)))
    if result.lower_mean is not None:
        facts.append(("Mean lower limit", physical(quantity, result.lower_mean)))
    facts += excess.power_facts(result)
    mean = physical(quantity, result.mean, result.mean_error)
    headline = f"Mean expected limit: {quantity.name} < {mean}{at_level(result)}"
    return Summary(
        headline,
        facts + _study_facts(result),
        notes=[result.caution, *empty_band_notes([result.band])],
    )


def _several_signals(result: Sensitivity) -> Summary:
    quantity, with_core = result.poi_quantity, result.power is not None

    def row(point: SensitivityPoint) -> list[str]:
        limits = point.band.minus_1_sigma, point.band.plus_1_sigma, quantity.scale
        cells = [number(point.poi, 6), number((point.band.median or 0) * quantity.scale, 3)]
        found = excess.sigmas(point.median_significance), measured(point.power, point.power_error)
        return [*cells, span(*limits), *(*found, number(point.discovery_power, 2)) * with_core]

    header = [_poi_heading(result), labelled("median limit", quantity.unit), "1 sigma band"]
    notes = [result.caution, *empty_band_notes([point.band for point in result.points])]
    if with_core:
        header += ["median sigmas", f"power at {number(result.threshold)} sigma", "lower limit"]
        notes.insert(0, f"The last column is the chance of {excess.claim_words(result)}.")
    table = Table("By true signal", header, result.points, row, text_columns=())
    headline = (
        f"Expected results{at_level(result)} for {counted(len(result.points), 'true signal')}"
    )
    return Summary(headline, _study_facts(result), [table], notes=notes)


def undercovers(point: CoveragePoint, result: Coverage) -> bool:
    """Whether the shortfall is too large to be Monte Carlo noise."""
    cl = result.settings.get("cl")
    return isinstance(cl, float) and point.fraction + _SIGNIFICANT_PULL * point.error < cl


@summary_of(Coverage)
def coverage_summary(result: Coverage) -> Summary:
    table = Table(
        "Share of the intervals that hold the true POI",
        [_poi_heading(result), "coverage" + _WITH_ERROR],
        result.coverage,
        lambda point: [number(point.poi, 6), measured(point.fraction, point.error)],
        text_columns=(),
    )
    notes = []
    if low := [number(point.poi, 6) for point in result.coverage if undercovers(point, result)]:
        notes.append(
            f"Coverage is more than {_SIGNIFICANT_PULL} errors below the confidence level"
            f" at {_poi_name(result)} = {listed(low)}."
        )
    return Summary(f"Coverage{at_level(result)}", _study_facts(result), [table], notes=notes)


@summary_of(Scan)
def scan_summary(result: Scan) -> Summary:
    quantity, points = result.poi_quantity, sorted_points(result)
    blind = is_blind(result)
    with_lower = any(point.lower_limit for point in points if has_limit(point))
    with_error = any(point.upper_limit_error for point in points if has_limit(point))
    with_band = any(point.band for point in points)
    with_pyhf = any(point.pyhf_limit for point in points)
    with_core = has_significances(result)

    def row(point: ScanPoint) -> list[str]:
        values = (point.parameters.get(parameter.name) for parameter in result.parameters)
        cells = [point.name, *(v if isinstance(v, str) else number(v, 6) for v in values)]
        lower = upper = error = MISSING
        if has_limit(point):
            lower = number(point.lower_limit)
            upper = rounded(point.upper_limit, point.upper_limit_error)
            error = number(point.upper_limit_error, 2)
        cells += [excess.sigmas(point.significance, point.significance_is_bound)] * with_core
        cells += [lower] * with_lower + [upper] * (not blind) + [error] * with_error
        if band := point.band:
            cells += [number(band.median, 3), span(band.minus_1_sigma, band.plus_1_sigma)]
        elif with_band:
            cells += [MISSING, MISSING]
        ordinary = point.pyhf_limit, point.pyhf_band.median if point.pyhf_band else None
        cells += [number(value, 3) for value in ordinary] * with_pyhf
        return [*cells, point_status(point)]

    header = ["point", *(labelled(item.name, item.unit) for item in result.parameters)]
    header += ["local significance"] * with_core
    header += ["lower limit"] * with_lower + [labelled("upper limit", quantity.unit)] * (not blind)
    header += ["MC error"] * with_error
    expected = labelled("expected", quantity.unit if blind else None)
    header += [expected, "1 sigma band"] * with_band
    header += ["pyhf", "pyhf expected"] * with_pyhf + ["status"]
    failed = [point for point in points if point_status(point) == "failed"]
    tables = [
        Table("Limits", header, points, row, text_columns=(0, len(header) - 1)),
        Table(
            "Failed points",
            ["point", "cause"],
            failed,
            lambda point: [point.name, point.error or MISSING],
            text_columns=(0, 1),
        ),
    ]
    notes = [band_caution(result)] * with_band + empty_band_notes([point.band for point in points])
    notes += _empty_notes(result, [point for point in points if point_status(point) == "empty"])
    facts = [("Shard", "{} of {}".format(*result.shard))] if result.shard else []
    facts += excess.scan_facts(result)
    notes.insert(0, excess.looking_elsewhere(result))
    if blind:
        facts.append(("Blind", "the tested events were not used"))
    headline = (
        f"{'Expected limits' if blind else 'Limits'} on {quantity.name}{at_level(result)}"
        f" for {counted(len(points), 'signal')}"
    )
    return Summary(
        headline + (f"; {len(failed):,} failed" if failed else ""), facts, tables, notes=notes
    )


def _empty_notes(result: Scan, points: list[ScanPoint]) -> list[str]:
    causes = {
        why_empty(result): [point.name for point in points if not point.lower_limit],
        "The core's lower limit is above the hawk's upper limit, so no signal fits both.": [
            point.name for point in points if point.lower_limit
        ],
    }
    return [
        f"The interval is empty for {listed(names)}. That is no exclusion. {cause}"
        for cause, names in causes.items()
        if names
    ]


@summary_of(Comparison)
def comparison_summary(result: Comparison) -> Summary:
    quantity = result.poi_quantity

    def row(item: Candidate) -> list[str]:
        mean = measured(item.mean * quantity.scale, item.mean_error * quantity.scale)
        median = number(item.median * quantity.scale, 3)
        return [item.unknown, item.regions, str(item.rank), mean, median]

    scenarios = list(dict.fromkeys(item.unknown for item in result.candidates))
    tables = [
        Table(
            "Mean limit over the best set's, safest first",
            ["regions", "at worst", "on average"],
            result.ranking,
            lambda item: [item.regions, number(item.worst_ratio, 3), number(item.mean_ratio, 3)],
        ),
        Table(
            f"Expected limits on {labelled(quantity.name, quantity.unit)}{at_level(result)}",
            ["unknown background", "regions", "rank", "mean" + _WITH_ERROR, "median"],
            sorted(result.candidates, key=lambda item: (scenarios.index(item.unknown), item.rank)),
            row,
            text_columns=(0, 1),
        ),
    ]
    safest = result.ranking[0].regions if result.ranking else MISSING
    facts = [("Simulated", f"{counted(result.trials, 'experiment')} for each case")]
    return Summary(f"Safest choice of regions: {safest}", facts, tables)
