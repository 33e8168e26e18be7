"""A scan as a HEPData submission."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from ruamel.yaml import YAML

from deficithawk.errors import ComputationError, InputError, listed
from deficithawk.files import write_output
from deficithawk.output.arrays import ScanArrays
from deficithawk.output.contours import Plane
from deficithawk.results.summary.common import DIFFERS_BY_SIGNAL, at_level
from deficithawk.results.summary.reference import band_caution
from deficithawk.results.summary.render import summarise
from deficithawk.results.summary.scans import looking_elsewhere
from deficithawk.results.summary.words import percent, printable, region_title
from deficithawk.results.types import Scan

_INDEX = "submission.yaml"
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
    if find_spec("hepdata_lib") is None:
        raise InputError(
            "HEPData export needs hepdata_lib. Install it with: pip install 'deficithawk[hepdata]'"
        )
    if not isinstance(scan, Scan):
        raise InputError("HEPData export takes the result of `scan`.")
    if scan.shard and scan.shard[1] > 1:
        raise InputError(
            "This is shard {}/{} of a scan. Merge all shards, and export that.".format(*scan.shard)
        )
    points, index = ScanArrays(scan), Path(directory) / _INDEX
    if set(points.status) <= {"failed"}:
        raise InputError("No point of the scan has a limit, so there is nothing to export.")
    earlier = _listed_tables(index)
    tables = [_limit_table(scan, points), *_contour_tables(scan, points)]
    if not points.blind:
        tables.append(_region_table(scan, points))

    comment = (f"{scan.name}. " if scan.name else "") + (
        "Deficit hawk limits (arXiv:2204.03264), which stay valid under unknown backgrounds."
        f" Computed with deficithawk {scan.versions.get('deficithawk', '')}, seed {scan.seed}."
    )
    with tempfile.TemporaryDirectory() as draft:
        # Not Submission.create_files, which drops an archive into the working directory.
        YAML().dump({"comment": printable(comment)}, Path(draft, _INDEX))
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


def _listed_tables(index: Path) -> list[str]:
    """The tables of an export. An earlier one to the same place is replaced, but no other index."""
    try:
        names = re.findall(r"data_file:\s*(\S+)", index.read_text(errors="replace"))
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


def _variable(
    name: str, values: Iterable[Any], unit: str | None = None, scanned: bool = False
) -> Any:
    from hepdata_lib import Variable

    variable = Variable(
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
    if not isinstance(value, str):
        return "-" if value is None else float(value)
    # HEPData refuses a name such as 100-200, taking it for a bin.
    return f"'{value}'" if _NUMERIC_RANGE.fullmatch(value) else printable(value)


def _qualified(variable: Any, scan: Scan, kind: str) -> Any:
    variable.add_qualifier("Limit", kind)
    if "cl" in scan.settings:
        variable.add_qualifier("CL", percent(scan.settings["cl"], 10))
    if scan.settings.get("cls"):
        variable.add_qualifier("Method", "CLs")
    if "statistic" in scan.settings:
        variable.add_qualifier("Statistic", printable(scan.settings["statistic"]))
    return variable


def _table(scan: Scan, name: str, sentences: list[str], variables: list[Any]) -> Any:
    """HEPData shows each table on its own, so each names the analysis and the method."""
    from hepdata_lib import Table

    table, title = Table(name), f"{scan.name}." if scan.name else ""
    table.description = printable(" ".join(filter(None, [title, *sentences, _METHOD])))
    table.location = "Output of deficithawk scan"
    table.keywords = {"phrases": ["Upper Limits"]}
    for variable in variables:
        table.add_variable(variable)
    return table


def _scanned(points: ScanArrays) -> list[Any]:
    """The parameters, after the points' names if those are needed to tell the rows apart."""
    found = [_variable(p.name, each, p.unit, scanned=True) for p, each in points.parameters.items()]
    if len(set(zip(*points.parameters.values(), strict=True))) < len(points.status):
        found.insert(0, _variable("Signal", points["name"], scanned=True))
    return found


def _limit_table(scan: Scan, points: ScanArrays) -> Any:
    from hepdata_lib import Uncertainty

    def limits(kind: str, values: Iterable[float | None]) -> Any:
        return _qualified(_variable(quantity.name, values, quantity.unit), scan, kind)

    quantity, bands, variables = scan.poi_quantity, points["band"], _scanned(points)
    if not points.blind:
        variables.append(limits("Observed", points["upper_limit"]))
        error = Uncertainty("Monte Carlo")
        error.values = [size or 0.0 for size in points["upper_limit_error"]]
        variables[-1].add_uncertainty(error)
    if any(points["lower_limit"]):
        variables.append(limits("Observed lower", points["lower_limit"]))
    # Columns of their own, since HEPData would add two error bars in quadrature.
    for kind, field in _EXPECTED_COLUMNS.items() if any(bands) else ():
        variables.append(limits(kind, (limit or None for limit in points[f"band.{field}"])))
    if not set(points.status) <= {"ok", "blind"}:
        variables.append(_variable("Status", points.status))

    kinds = "Expected" if points.blind else "Observed and expected" if any(bands) else "Observed"
    against = listed([parameter.name for parameter in points.parameters]) or "the signal"
    sentences = [f"{kinds} upper limits on {quantity.name}{at_level(scan)}, against {against}."]
    if any(points["upper_limit_error"]):
        sentences.append("The Monte Carlo error is numerical, from the finite number of toys.")
    sentences += [band_caution(scan) * any(bands), looking_elsewhere(scan)]
    if {"failed", "empty"} & set(points.status) or 0 in points["band.minus_2_sigma"]:
        sentences.append(
            "A dash marks a failed point or an empty interval; neither is an exclusion."
        )
    if systematics := [line for line in summarise(scan).systematics if line != DIFFERS_BY_SIGNAL]:
        sentences += ["Systematics:", *systematics]
    return _table(scan, "Upper limits", sentences, variables)


def _contour_tables(scan: Scan, points: ScanArrays) -> Iterator[Any]:
    """The lines that `exclusion_curve` draws for two parameters."""
    if len(points.axes) != 2:
        return
    plane, (first, second) = Plane(points), points.axes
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
            band_caution(scan) * (sigmas is not None),
        ]
        x, y = ([float(f"{value:.5g}") for value in row] for row in np.concatenate(pieces).T)
        variables = [
            _variable(first.name, x, first.unit, scanned=True),
            _qualified(_variable(second.name, y, second.unit), scan, name.capitalize()),
        ]
        if len(pieces) > 1:
            numbers = np.repeat(np.arange(len(pieces)) + 1, list(map(len, pieces)))
            variables.append(_variable("Piece", numbers))
        yield _table(scan, f"Contour {name}", sentences, variables)


def _region_table(scan: Scan, points: ScanArrays) -> Any:
    sentence = (
        "For each signal, the region with the strongest deficit at its upper limit on"
        f" {scan.poi_quantity.name}{at_level(scan)}: its cuts, its share of the signal, and its"
        " observed and expected events."
    )
    regions = [
        r if has else None for r, has in zip(points["region"], points.has_limit, strict=True)
    ]
    variables = [*_scanned(points), _variable("Region", (r and region_title(r) for r in regions))]
    for heading, field in _REGION_COLUMNS.items():
        variables.append(_variable(heading, (getattr(region, field, None) for region in regions)))
    return _table(scan, "Winning regions", [sentence], variables)
