"""What to say about a scan."""

from deficithawk.errors import listed
from deficithawk.results.parts import ScanPoint
from deficithawk.results.points import ScanTable
from deficithawk.results.summary import words
from deficithawk.results.summary.common import at_level, summary_of
from deficithawk.results.summary.reference import band_caution, empty_band_note, why_empty
from deficithawk.results.summary.render import Fact, Summary, Table
from deficithawk.results.summary.words import MISSING, counted, labelled, number, sigmas
from deficithawk.results.types import Scan


@summary_of(Scan)
def _scan_summary(scan: Scan) -> Summary:
    table = ScanTable(scan)
    failed = [[point.name, point.error or MISSING] for point in table.having("failed")]
    headline = (
        f"{'Expected limits' if table.blind else 'Limits'} on {scan.poi_quantity.name}"
        f"{at_level(scan)} for {counted(len(scan.points), 'signal')}"
    )
    facts = [
        ("Shard", "{} of {}".format(*scan.shard) if scan.shard else ""),
        *_significance_facts(scan, table),
        ("Blind", "the tested events were not used" * table.blind),
    ]
    failures = Table("Failed points", ["point", "cause"], failed, text_columns=(0, 1))
    notes = [looking_elsewhere(scan), band_caution(scan) * any(table["band"])]
    notes += [empty_band_note(*table["band"]), *_empty_notes(scan, table.having("empty"))]
    headline += f"; {len(failed):,} failed" if failed else ""
    return Summary(headline, facts, [_limits(scan, table), failures], notes=notes)


def _limits(scan: Scan, table: ScanTable) -> Table:
    """With only the columns that some point has."""

    def numbers(field: str, digits: int) -> list[str]:
        return [number(value, digits) for value in table[field]]

    unit, columns = scan.poi_quantity.unit, [("point", table["name"])]
    for parameter, values in table.parameters.items():
        cells = [value if isinstance(value, str) else number(value, 6) for value in values]
        columns.append((labelled(parameter.name, parameter.unit), cells))
    if table.has_significances:
        local = map(sigmas, table["significance"], table["significance_is_bound"])
        columns.append(("local significance", list(local)))
    if any(table["lower_limit"]):
        columns.append(("lower limit", numbers("lower_limit", 4)))
    if not table.blind:
        upper = map(words.rounded, table["upper_limit"], table["upper_limit_error"])
        columns.append((labelled("upper limit", unit), list(upper)))
    if any(table["upper_limit_error"]):
        columns.append(("MC error", numbers("upper_limit_error", 2)))
    if any(bands := table["band"]):
        spans = [words.span(b.minus_1_sigma, b.plus_1_sigma) if b else MISSING for b in bands]
        expected = labelled("expected", unit if table.blind else None)
        columns += [(expected, numbers("band.median", 3)), ("1 sigma band", spans)]
    if any(table["pyhf_limit"]):
        columns.append(("pyhf", numbers("pyhf_limit", 3)))
        columns.append(("pyhf expected", numbers("pyhf_band.median", 3)))
    header, contents = zip(*columns, ("status", table.status), strict=True)
    rows = list(zip(*contents, strict=True))
    return Table("Limits", list(header), rows, text_columns=(0, len(columns)))


def _significance_facts(scan: Scan, table: ScanTable) -> list[Fact]:
    # A shard may not hold the point that the scan names.
    named = (point for point in scan.points if scan.largest_excess in (None, point.name))
    top = max(named, key=lambda point: point.significance or 0, default=None)
    local = overall = ""
    if top and top.significance:
        local = f"{sigmas(top.significance, top.significance_is_bound)} sigma (local) at {top.name}"
    if scan.global_significance is not None:
        overall = f"{sigmas(scan.global_significance, scan.global_significance_is_bound)} sigma"
        if not scan.global_significance:
            overall = "0 sigma: most experiments without signal have a larger excess"
        elif scan.global_significance_error:
            overall += f" (Monte Carlo error {scan.global_significance_error:.2g})"
        overall += ", over all shards" * bool(scan.shard)
    elif scan.shard and scan.shard[0] > 1 and table.has_significances:
        overall = "in shard 1, and in the merged scan"
    return [("Largest excess", local), ("Global significance", overall)]


def looking_elsewhere(scan: Scan) -> str:
    """A caution about the scan's lower limits, if it has any."""
    claims = sum(bool(point.lower_limit) for point in scan.points)
    if not claims or (len(scan.points) == 1 and not scan.shard):
        return ""
    remedy = "None of them is a discovery unless it allows for that."
    if scan.global_significance is not None:
        value = sigmas(scan.global_significance, scan.global_significance_is_bound)
        remedy = f"The global significance allows for that, and is {value} sigma."
    return (
        f"Lower limits are local, and {claims:,} of {counted(len(scan.points), 'signal')} "
        f"{'has' if claims == 1 else 'have'} one. Among many signals some arise by chance "
        f"(the look-elsewhere effect). {remedy}"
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
