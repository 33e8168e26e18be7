"""A scan as a CSV table."""

import csv
import io
from collections.abc import Sequence
from dataclasses import astuple, fields

from deficithawk.results.parts import Band, ScanPoint
from deficithawk.results.points import (
    has_limit,
    has_significances,
    parameter_names,
    point_status,
    sorted_points,
)
from deficithawk.results.summary.words import printable, region_title
from deficithawk.results.types import Scan

Cell = str | float | None

_LIMITS = ("upper_limit", "upper_limit_error", "lower_limit")
_BAND = tuple(f"expected_{field.name}" for field in fields(Band))
_PYHF = ("pyhf_limit", *(f"pyhf_{name}" for name in _BAND))
_DISCOVERY = ("best_fit", "significance", "significance_error")
_GLOBAL = ("global_significance", "global_significance_error")
_REGION_COUNTS = ("signal_fraction", "observed", "expected_signal", "expected_background")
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
    after = ["status", *_LIMITS, *_BAND, "unit", "poi_limit", "method", "region"]
    after += [*(f"region_{name}" for name in _REGION_COUNTS), "warnings", "error"]
    after += _PYHF * _with_pyhf(scan) + (_DISCOVERY + _GLOBAL) * has_significances(scan)
    parameters = parameter_names(scan)
    headings = [f"parameter_{name}" if name in ("name", *after) else name for name in parameters]
    rows: list[Sequence[Cell]] = [
        ["name", *headings, *after],
        *(_row(scan, point, parameters) for point in sorted_points(scan)),
    ]
    text = io.StringIO()
    # Quoted text stays in one cell even where a spreadsheet also splits at semicolons.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_harmless(cell) for cell in row] for row in rows)
    return text.getvalue()


def _row(scan: Scan, point: ScanPoint, parameters: list[str]) -> list[Cell]:
    region, quoted = point.region, has_limit(point)
    overall = [
        getattr(scan, name) if point.name == scan.largest_excess else None for name in _GLOBAL
    ]
    return [
        point.name,
        *map(point.parameters.get, parameters),
        point_status(point),
        *(getattr(point, name) if quoted else None for name in _LIMITS),
        *_quantiles(point.band),
        scan.poi_quantity.unit,
        point.poi_limit if quoted else None,
        point.method,
        region_title(region) if region else None,
        *(getattr(region, name, None) for name in _REGION_COUNTS),
        " ".join(point.warnings),
        point.error,
        *[point.pyhf_limit, *_quantiles(point.pyhf_band)] * _with_pyhf(scan),
        *[*(getattr(point, name) for name in _DISCOVERY), *overall] * has_significances(scan),
    ]


def _quantiles(band: Band | None) -> Sequence[Cell]:
    return astuple(band) if band else [None] * len(_BAND)


def _with_pyhf(scan: Scan) -> bool:
    return any(point.pyhf_limit for point in scan.points)


def _harmless(cell: Cell) -> Cell:
    if not isinstance(cell, str):
        return cell if cell is None else float(cell)
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
