"""A scan as a CSV table."""

import csv
import io
from dataclasses import fields
from typing import Any

from deficithawk.results.parts import Band
from deficithawk.results.points import ScanTable
from deficithawk.results.summary.words import printable, region_title
from deficithawk.results.types import Scan

_FORMULA_STARTS = ("=", "+", "-", "@")


def scan_csv(scan: Scan) -> str:
    """One row for each point, sorted by the parameters, with every digit of each number.

    The limits and the band are in the unit that the `unit` column gives. A point that failed, or
    whose interval is empty, has blank limits. A cell of text that a spreadsheet would run as a
    formula gets a leading apostrophe. A discovery scan adds each point's best fit and local
    significance, and the global significance in the row of the largest excess.

    Examples
    --------
    >>> import csv
    >>> import deficithawk as dh
    >>> signals = [{"value": 10, "signal": [1]}, {"value": 20, "signal": [2]}]
    >>> scan = dh.scan([0], scan={"signals": signals}, regions="full", workers=1)
    >>> for row in csv.DictReader(dh.scan_csv(scan).splitlines()):
    ...     print(row["value"], row["status"], row["upper_limit"][:4])
    10.0 ok 2.30
    20.0 ok 1.15
    """
    table = ScanTable(scan)

    def named(*names: str) -> dict[str, list[Any]]:
        return {name.replace(".", "_"): table[name] for name in names}

    def quantiles(prefix: str) -> dict[str, list[Any]]:
        return {f"{prefix}expected_{f.name}": table[f"{prefix}band.{f.name}"] for f in fields(Band)}

    columns = {
        "status": table.status,
        **named("upper_limit", "upper_limit_error", "lower_limit"),
        **quantiles(""),
        "unit": [scan.poi_quantity.unit] * len(scan.points),
        **named("poi_limit", "method"),
        "region": [region and region_title(region) for region in table["region"]],
        **named("region.signal_fraction", "region.observed"),
        **named("region.expected_signal", "region.expected_background"),
        "warnings": list(map(" ".join, table["warnings"])),
        **named("error"),
    }
    if any(table["pyhf_limit"]):
        columns |= named("pyhf_limit") | quantiles("pyhf_")
    if table.has_significances:
        columns |= named("best_fit", "significance", "significance_error")
        for key in ("global_significance", "global_significance_error"):
            columns[key] = [
                getattr(scan, key) if name == scan.largest_excess else None
                for name in table["name"]
            ]
    names = [parameter.name for parameter in table.parameters]
    headings = [f"parameter_{name}" if name in ("name", *columns) else name for name in names]
    rows = zip(table["name"], *table.parameters.values(), *columns.values(), strict=True)
    text = io.StringIO()
    # Quoted text stays in one cell even where a spreadsheet also splits at semicolons.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(map(_harmless, row) for row in [("name", *headings, *columns), *rows])
    return text.getvalue()


def _harmless(cell: str | float | None) -> str | float | None:
    if not isinstance(cell, str):
        return cell if cell is None else float(cell)
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
