"""A scan as a HEPData submission."""

import dataclasses
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ruamel.yaml import YAML

from deficithawk.errors import ComputationError, InputError
from deficithawk.files import write_output
from deficithawk.output.columns import Columns
from deficithawk.output.contours import Plane
from deficithawk.results.points import (
    has_limit,
    is_blind,
    parameter_names,
    point_status,
    sorted_points,
)
from deficithawk.results.summary.common import DIFFERS_BY_SIGNAL
from deficithawk.results.summary.content import summarise
from deficithawk.results.summary.excess import looking_elsewhere
from deficithawk.results.summary.limits import at_level
from deficithawk.results.summary.reference import band_caution
from deficithawk.results.summary.words import listed, percent, printable, region_title, uses_cls
from deficithawk.results.types import Scan

_INDEX = "submission.yaml"
_NO_VALUE = "-"
_METHOD = (
    "The limits come from a deficit hawk (arXiv:2204.03264), which tests several regions chosen in"
    " advance, uses the one with the strongest deficit, and allows for that choice. They stay"
    " valid under unknown backgrounds."
)
# By the sigmas of the band: the table's name, and which limit it follows.
_CONTOURS = {
    None: ("observed", "observed"),
    0: ("expected", "median expected"),
    -1: ("expected minus 1 sigma", "-1 sigma (stronger) expected"),
    1: ("expected plus 1 sigma", "+1 sigma (weaker) expected"),
}
_OUR_TABLES = {
    "upper_limits.yaml",
    "winning_regions.yaml",
    *(f"contour_{name.replace(' ', '_')}.yaml" for name, _ in _CONTOURS.values()),
}
_EXPECTED_COLUMNS = {
    "Expected": "median",
    "Expected -2 sigma": "minus_2_sigma",
    "Expected -1 sigma": "minus_1_sigma",
    "Expected +1 sigma": "plus_1_sigma",
    "Expected +2 sigma": "plus_2_sigma",
}
_REGION_COLUMNS = {
    "Signal fraction": "signal_fraction",
    "Observed events": "observed",
    "Expected signal events at the limit": "expected_signal",
    "Expected known background events": "expected_background",
}
_NUMERIC_RANGE = re.compile(r"[\d.eE+-]*\d\.?\s*-\s*[\d.eE+-]+")


def write_hepdata(scan: Scan, directory: str | os.PathLike[str]) -> Path:
    """Write a scan's limits, winning regions and contours for HEPData; return `submission.yaml`.

    The submission is built and validated elsewhere first, and other files in `directory` are
    left alone. Needs the extra `hepdata`.

    Examples
    --------
    >>> import tempfile
    >>> import deficithawk as dh
    >>> signals = [{"value": 10, "signal": [1]}, {"value": 20, "signal": [2]}]
    >>> scan = dh.scan([0], scan={"signals": signals}, regions="full", workers=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     index = dh.write_hepdata(scan, folder)
    ...     sorted(path.name for path in index.parent.iterdir())
    ['submission.yaml', 'upper_limits.yaml', 'winning_regions.yaml']
    """
    try:
        import hepdata_lib
    except ImportError as error:
        raise InputError(
            "HEPData export needs hepdata_lib. Install it with: pip install 'deficithawk[hepdata]'"
        ) from error
    _require_publishable(scan)
    index = Path(directory) / _INDEX
    earlier = _earlier_tables(index)
    scan = dataclasses.replace(scan, points=sorted_points(scan))
    tables = [_limit_table(hepdata_lib, scan), *_contour_tables(hepdata_lib, scan)]
    if not is_blind(scan):
        tables.append(_region_table(hepdata_lib, scan))

    with tempfile.TemporaryDirectory() as draft:
        # Not Submission.create_files, which drops an archive into the working directory.
        YAML().dump({"comment": _comment(scan)}, Path(draft, _INDEX))
        for table in tables:
            table.write_yaml(draft)
        _validate(draft)
        written = _listed_tables(Path(draft, _INDEX))
        # The index goes last, so that it never lists a table that is not there.
        for name in (*written, _INDEX):
            write_output(index.with_name(name), Path(draft, name).read_bytes())
    # HEPData refuses a submission with a table that its index does not list.
    for name in set(earlier) - set(written):
        index.with_name(name).unlink(missing_ok=True)
    return index


def _require_publishable(scan: Scan) -> None:
    if not isinstance(scan, Scan):
        raise InputError("HEPData export takes the result of `scan`.")
    if scan.shard and scan.shard[1] > 1:
        raise InputError(
            "This is shard {}/{} of a scan. Merge all shards, and export that.".format(*scan.shard)
        )
    if all(point_status(point) == "failed" for point in scan.points):
        raise InputError("No point of the scan has a limit, so there is nothing to export.")


def _listed_tables(index: Path) -> list[str]:
    return re.findall(r"data_file:\s*(\S+)", index.read_text(errors="replace"))


def _earlier_tables(index: Path) -> list[str]:
    """The tables of an earlier export to the same place, which this one replaces."""
    try:
        names = _listed_tables(index)
    except OSError:
        return []
    if "upper_limits.yaml" not in names or not set(names) <= _OUR_TABLES:
        raise InputError(
            f"{index} is the index of another submission, and would be lost."
            " Choose another directory."
        )
    return names


def _validate(directory: str) -> None:
    from hepdata_validator.full_submission_validator import FullSubmissionValidator

    validator = FullSubmissionValidator()
    if not validator.validate(directory=directory):
        faults = [item.message for items in validator.get_messages().values() for item in items]
        raise ComputationError(
            "HEPData would reject the tables, so none was written: " + printable(" ".join(faults))
        )


def _comment(scan: Scan) -> str:
    title = f"{scan.name}. " if scan.name else ""
    version = scan.versions.get("deficithawk", "")
    return printable(
        f"{title}Deficit hawk limits (arXiv:2204.03264), which stay valid under unknown"
        f" backgrounds. Computed with deficithawk {version}, seed {scan.seed}."
    )


def _variable(
    library: Any, name: str, values: Iterable[Any], unit: str | None = None, scanned: bool = False
) -> Any:
    variable = library.Variable(
        printable(name),
        is_independent=scanned,
        is_binned=False,
        units=printable(unit or ""),
        values=list(map(_cell, values)),
        zero_uncertainties_warning=False,
    )
    if scanned:
        variable.digits = 12  # the default of 5 could make neighbouring points equal
    return variable


def _cell(value: float | str | None) -> float | str:
    if value is None:
        return _NO_VALUE
    if not isinstance(value, str):
        return float(value)
    # HEPData refuses a name such as 100-200, taking it for a bin.
    return f"'{value}'" if _NUMERIC_RANGE.fullmatch(value) else printable(value)


def _described(library: Any, scan: Scan, name: str, sentences: list[str]) -> Any:
    """An empty table. HEPData shows each on its own, so each names the analysis and the method."""
    table = library.Table(name)
    opening = [f"{scan.name}."] if scan.name else []
    table.description = printable(" ".join([*opening, *sentences, _METHOD]))
    table.location = "Output of deficithawk scan"
    table.keywords = {"phrases": ["Upper Limits"]}
    return table


def _qualify(variable: Any, scan: Scan, kind: str) -> None:
    variable.add_qualifier("Limit", kind)
    if "cl" in scan.settings:
        variable.add_qualifier("CL", percent(scan.settings["cl"], 10))
    if uses_cls(scan.settings):
        variable.add_qualifier("Method", "CLs")
    if "statistic" in scan.settings:
        variable.add_qualifier("Statistic", printable(scan.settings["statistic"]))


def _table(library: Any, scan: Scan, name: str, sentences: list[str]) -> Any:
    """A table with a row for each point."""
    table = _described(library, scan, name, sentences)
    names = parameter_names(scan)
    units = {parameter.name: parameter.unit for parameter in scan.parameters}
    places = {tuple(map(point.parameters.get, names)) for point in scan.points}
    if not names or len(places) < len(scan.points):
        labels = [point.name for point in scan.points]
        table.add_variable(_variable(library, "Signal", labels, scanned=True))
    for key in names:
        values = [point.parameters.get(key) for point in scan.points]
        table.add_variable(_variable(library, key, values, units.get(key), scanned=True))
    return table


def _limit_table(library: Any, scan: Scan) -> Any:
    quantity, points, blind = scan.poi_quantity, scan.points, is_blind(scan)
    bands = [point.band for point in points]
    statuses = list(map(point_status, points))
    kinds = "Expected" if blind else "Observed and expected" if any(bands) else "Observed"
    against = listed(parameter_names(scan)) or "the signal"
    sentences = [f"{kinds} upper limits on {quantity.name}{at_level(scan)}, against {against}."]
    if any(point.upper_limit_error for point in points):
        sentences.append("The Monte Carlo error is numerical, from the finite number of toys.")
    sentences += [band_caution(scan)] * any(bands)
    sentences += filter(None, [looking_elsewhere(scan)])
    if {"failed", "empty"} & set(statuses) or any(0 in vars(b).values() for b in bands if b):
        sentences.append(
            "A dash marks a failed point or an empty interval; neither is an exclusion."
        )
    if systematics := [line for line in summarise(scan).systematics if line != DIFFERS_BY_SIGNAL]:
        sentences += ["Systematics:", *systematics]
    table = _table(library, scan, "Upper limits", sentences)

    def add_limits(kind: str, values: list[float | None], errors: dict[str, list[Any]]) -> None:
        variable = _variable(library, quantity.name, values, quantity.unit)
        _qualify(variable, scan, kind)
        for label, amounts in errors.items():
            uncertainty = library.Uncertainty(label)
            uncertainty.values = amounts
            variable.add_uncertainty(uncertainty)
        table.add_variable(variable)

    if not blind:
        observed = [point.upper_limit if has_limit(point) else None for point in points]
        errors = [(point.upper_limit_error or 0.0) * has_limit(point) for point in points]
        add_limits("Observed", observed, {"Monte Carlo": errors})
    lower = [point.lower_limit if has_limit(point) else None for point in points]
    if any(lower):
        add_limits("Observed lower", lower, {})
    # Columns of their own, since HEPData would add two error bars in quadrature.
    for kind, field in _EXPECTED_COLUMNS.items() if any(bands) else ():
        add_limits(kind, [getattr(band, field, None) or None for band in bands], {})
    if not set(statuses) <= {"ok", "blind"}:
        table.add_variable(_variable(library, "Status", statuses))
    return table


def _contour_tables(library: Any, scan: Scan) -> Iterator[Any]:
    """The lines that `exclusion_curve` draws for two parameters."""
    columns = Columns.of(scan)
    if len(columns.parameters) != 2:
        return
    first, second = columns.parameters
    plane = Plane(first, second, columns)
    for sigmas, (name, limit) in _CONTOURS.items():
        pieces = plane.contour(plane.observed() if sigmas is None else plane.expected.get(sigmas))
        if not pieces:
            continue
        sentences = [
            f"The {limit} exclusion contour{at_level(scan)} in the plane of {first.name} and"
            f" {second.name}: the line on which the {limit} upper limit on"
            f" {scan.poi_quantity.name} equals the nominal signal (a signal strength of 1).",
            f"It is interpolated between {len(scan.points):,} signal points, and ends where they"
            " do. Rows follow the line; its separate pieces, if any, are numbered.",
        ]
        sentences += [band_caution(scan)] * (sigmas is not None)
        table = _described(library, scan, f"Contour {name}", sentences)
        x, y = ([float(f"{value:.5g}") for value in row] for row in np.concatenate(pieces).T)
        table.add_variable(_variable(library, first.name, x, first.unit, scanned=True))
        variable = _variable(library, second.name, y, second.unit)
        _qualify(variable, scan, name.capitalize())
        table.add_variable(variable)
        if len(pieces) > 1:
            numbers = np.repeat(np.arange(len(pieces)) + 1, list(map(len, pieces)))
            table.add_variable(_variable(library, "Piece", numbers))
        yield table


def _region_table(library: Any, scan: Scan) -> Any:
    sentence = (
        "For each signal, the region with the strongest deficit at its upper limit on"
        f" {scan.poi_quantity.name}{at_level(scan)}: its cuts, its share of the signal, and its"
        " observed and expected events."
    )
    table = _table(library, scan, "Winning regions", [sentence])
    regions = [point.region if has_limit(point) else None for point in scan.points]
    titles = [region and region_title(region) for region in regions]
    table.add_variable(_variable(library, "Region", titles))
    for heading, field in _REGION_COLUMNS.items():
        values = [getattr(region, field, None) for region in regions]
        table.add_variable(_variable(library, heading, values))
    return table
