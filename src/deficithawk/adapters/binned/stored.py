"""The histogram that a source names in a file of any format."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deficithawk.adapters import formats
from deficithawk.adapters.binned.arrays import from_arrays
from deficithawk.adapters.binned.histogram import Histogram
from deficithawk.adapters.binned.objects import from_object
from deficithawk.adapters.binned.rows import Layout, find_layout, from_rows
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.opening import open_file, open_table
from deficithawk.adapters.paths import File
from deficithawk.adapters.root.files import get_object
from deficithawk.adapters.tables.headers import split_unit
from deficithawk.adapters.tables.hepdata import Error, HepTable, in_quadrature
from deficithawk.adapters.tables.table import Table
from deficithawk.errors import InputError


def stored_histogram(
    file: File, spec: Mapping[str, Any], observables: Sequence[str], label: str, ledger: Ledger
) -> tuple[Histogram, str]:
    """The histogram, and the header of its values. `observables` may name some of its columns."""
    column, errors = spec.get("column", spec.get("histogram")), spec.get("errors")
    column = column if "column" in spec or isinstance(column, str) else None
    named = f"{label}: {file.name}"
    if file.format is formats.ROOT and "column" not in spec:
        with open_file(file, spec, [], label, ledger) as directory:
            return _from_root(directory, spec["histogram"], errors, named)
    wanted = [spec[key] for key in ("low", "high") if key in spec]
    if file.format in formats.OF_ARRAYS and not wanted:
        with open_file(file, spec, [], label, ledger) as arrays:
            if found := from_arrays(arrays, column, spec, observables, named):
                return found
    wanted += [own for own in (column, errors) if isinstance(own, str | int)]
    with open_table(file, spec, wanted, label, ledger) as table:
        return _from_table(table, column, spec, observables)


def _from_root(directory: Any, name: str, errors: Any, label: str) -> tuple[Histogram, str]:
    stored = get_object(directory, name, "histogram", label)
    histogram = from_object(stored, f"{label}, {name}")
    if not re.fullmatch(r"Hist\dD_y\d+", stored.name):
        return histogram, ""
    # HEPData's export keeps each error in histograms of its own, and their names on the next axis.
    axis = f"f{'XYZZ'[len(histogram.axes)]}axis"
    found: dict[str, Error] = {}
    for key in directory.keys(cycle=False):
        if side := re.fullmatch(rf"{re.escape(name.strip('/'))}_e(\d+)(plus|minus)?", key):
            title = re.sub("_(plus|minus)$", "", directory[key].member(axis).member("fTitle"))
            sides, shift = (
                found.setdefault(side[1], Error(title, ..., [])).sides,
                directory[key].values(),
            )
            sides += [shift] if side[2] else [shift, -shift]
    variances = in_quadrature([*found.values()], histogram.values.shape, errors, f"{label}, {name}")
    histogram = replace(histogram, variances=variances, stated_errors=True, names_bind=True)
    return histogram, stored.member(axis).member("fTitle")


def _from_table(
    table: Table, column: Any, spec: Mapping[str, Any], observables: Sequence[str]
) -> tuple[Histogram, str]:
    errors, layout = spec.get("errors"), None
    if "low" in spec:
        unit = split_unit(table.header(spec["low"]).removesuffix(" LOW"))[1]
        layout = Layout([(f"`low` [{unit}]", [spec["low"], spec["high"]])])
    if isinstance(table, HepTable):
        column, axes = table.yields(column)
        values, layout = np.array(column.numbers, dtype=np.float64), layout or Layout(axes)
        variances = table.variances(column, errors if isinstance(errors, str) else None)
        variances = table.numbers([errors])[0] ** 2 if isinstance(errors, int) else variances
    elif column is None:
        raise InputError(f"{table.label} is a table, and holds no histogram. Name its `column`.")
    else:
        columns = [column, errors] if isinstance(errors, str | int) else [column]
        values, *stated = table.numbers(columns)
        variances = stated[0] ** 2 if stated else None
        layout = layout or find_layout(table, columns, values.shape, observables)
    found = from_rows(table, layout, values)
    is_list = found.is_list or ("column" in spec and "low" not in spec)
    found = replace(found, variances=variances, stated_errors=True, is_list=is_list)
    return found, table.header(column)
