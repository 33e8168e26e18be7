"""The histogram that a source names in a file of any format."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters import formats
from deficithawk.adapters.binned.histogram import Bins, Histogram
from deficithawk.adapters.binned.objects import bins_between, from_object
from deficithawk.adapters.binned.rows import axis_columns, from_rows
from deficithawk.adapters.columnar.arrays import Arrays, ArrayTable, attribute, from_objects
from deficithawk.adapters.columnar.hdf5 import dimension_scales
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.opening import open_file, open_table
from deficithawk.adapters.paths import File
from deficithawk.adapters.root.trees import get_object
from deficithawk.adapters.tables.headers import split_unit
from deficithawk.adapters.tables.hepdata import HepTable, in_quadrature
from deficithawk.adapters.tables.table import Table
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats

_VALUES = ("values", "counts", "contents", "hist", "sumw")
_VARIANCES = ("variances", "sumw2")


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
            if found := _from_arrays(arrays, column, spec, observables, named):
                return found
    wanted += [own for own in (column, errors) if isinstance(own, str | int)]
    with open_table(file, spec, wanted, label, ledger) as table:
        return _from_table(table, column, spec, observables)


def read_histograms(
    file: File, names: Sequence[str], label: str, ledger: Ledger
) -> list[Histogram]:
    """Several from one ROOT file, which is opened once."""
    with open_file(file._replace(format=formats.ROOT), {}, [], label, ledger) as directory:
        named = f"{label}: {file.name}"
        found = (get_object(directory, name, "histogram", named) for name in names)
        return [from_object(own, f"{named}, {n}") for own, n in zip(found, names, strict=True)]


def _from_root(directory: Any, name: str, errors: Any, label: str) -> tuple[Histogram, str]:
    stored = get_object(directory, name, "histogram", label)
    histogram = from_object(stored, f"{label}, {name}")
    if not re.fullmatch(r"Hist\dD_y\d+", stored.name):
        return histogram, ""
    # HEPData's export keeps each error in histograms of its own, and their names on the next axis.
    axis = f"f{'XYZZ'[len(histogram.axes)]}axis"
    shifts: dict[str, tuple[str, list[Floats]]] = {}
    for key in directory.keys(cycle=False):
        if side := re.fullmatch(rf"{re.escape(name.strip('/'))}_e(\d+)(plus|minus)?", key):
            title = re.sub("_(plus|minus)$", "", directory[key].member(axis).member("fTitle"))
            shift = directory[key].values()
            shifts.setdefault(side[1], (title, []))[1].extend(
                [shift] if side[2] else [shift, -shift]
            )
    variances = in_quadrature(list(shifts.values()), errors, f"{label}, {name}")
    found = replace(histogram, variances=variances, stated_errors=True, names_bind=True)
    return found, stored.member(axis).member("fTitle")


def _from_table(
    table: Table, column: Any, spec: Mapping[str, Any], observables: Sequence[str]
) -> tuple[Histogram, str]:
    errors = spec.get("errors")
    if isinstance(table, HepTable):
        column, axes = table.yields(column)
        values = np.array(column.numbers, dtype=np.float64)
        variances = table.variances(column, errors if isinstance(errors, str) else None)
        variances = table.numbers([errors])[0] ** 2 if isinstance(errors, int) else variances
    elif column is None:
        raise InputError(f"{table.label} is a table, and holds no histogram. Name its `column`.")
    else:
        columns = [column, errors] if isinstance(errors, str | int) else [column]
        values, *stated = table.numbers(columns)
        variances, taken = stated[0] ** 2 if stated else None, [*map(table.key, columns)]
        names = [name for name, count in Counter(table.names).items() if name and count == 1]
        names = [name for name in names if table.find(name) not in taken]
        if isinstance(table, ArrayTable):
            names = [name for name in names if table.columns[name].shape == values.shape]
        # The datasets of a group are in no order.
        is_ordered = not isinstance(table, ArrayTable) or table.is_records
        axes = axis_columns(table, names, observables, is_ordered) if values.ndim == 1 else []
        axes = axes if len(axes) >= len(observables) else []
    if "low" in spec:
        unit = split_unit(table.header(spec["low"]).removesuffix(" LOW"))[1]
        axes = [(f"`low` [{unit}]", [spec["low"], spec["high"]])]
    histogram = replace(from_rows(table, axes, values), variances=variances, stated_errors=True)
    is_list = histogram.is_list or ("column" in spec and "low" not in spec)
    return replace(histogram, is_list=is_list), table.header(column)


def _from_arrays(
    arrays: Arrays, name: Any, spec: Mapping[str, Any], observables: Sequence[str], label: str
) -> tuple[Histogram, str] | None:
    """An array of an HDF5 or NumPy file. None for a `column` that is to be read from a table."""
    own = name.strip("/") if isinstance(name, str) and "" not in arrays else ""
    own = f"{spec.get('tree', '')}/{own}".strip("/")
    choices = [own, *(f"{own}/{each}".lstrip("/") for each in _VALUES), f"templates/{own}"]
    if not own and name is None:
        only = [path for path in arrays if not path.startswith("bins/")]
        choices += only if len(only) == 1 else []
    path = next((c for c in choices if c in arrays and not arrays[c].dtype.names), None)
    if "column" in spec and (path is None or not isinstance(name, str)):
        return None
    if path is None:
        raise InputError(f"{label} has no histogram {name!r}. {suggest(own, arrays)}")

    def read(path: str) -> Floats:
        what, remedy = f"{label}, bins of {path or 'its array'}", "Use coarser bins."
        ceilings.enforce(math.prod(arrays[path].shape), ceilings.STORED_BINS, what, remedy)
        if (numbers := arrays[path][:]).dtype.kind not in "biuf":
            raise InputError(f"{label}, {path}: this must hold plain numbers.")
        return numbers.astype(np.float64)

    values, (group, slash, last) = read(path), path.rpartition("/")
    axes = _array_axes(arrays, path, observables, "column" in spec, label)
    if axes is None and "column" in spec and values.ndim == 1:
        return None
    beside = [f"{path}_{each}" for each in _VARIANCES]
    beside += [group + slash + each for each in _VARIANCES if last in _VALUES]
    variances = next((read(each) for each in beside if each in arrays), None)
    if isinstance(errors := spec.get("errors"), str):
        stated = next((p for p in (group + slash + errors, errors.strip("/")) if p in arrays), None)
        if stated is None:
            raise InputError(f"{label} has no errors {errors!r}. {suggest(errors, arrays)}")
        variances = read(stated) ** 2
    if variances is not None and not (variances.shape == values.shape and np.all(variances >= 0)):
        raise InputError(f"{label}: give {path!r} one variance for each bin, 0 or more.")
    histogram = Histogram.on_grid(axes or [*map(Bins, values.shape)], values, variances)
    is_list = values.ndim == 1 and "column" in spec
    is_list |= any(bins.edges is None for bins in histogram.axes)
    return (
        replace(histogram, is_list=is_list, names_bind=True, stated_errors=errors is not None),
        f"{last} [{attribute(arrays[path], 'units', 'unit')}]",
    )


def _array_axes(
    arrays: Arrays, path: str, observables: Sequence[str], optional: bool, label: str
) -> list[Bins] | None:
    """The axes that the file gives an array. `optional` edges are passed over if they misfit."""
    shape, (group, slash, _) = arrays[path].shape, path.rpartition("/")
    above = "".join(group.rpartition("/")[:2])
    if any(p.startswith((f"{above}ref_axes/", f"{group}/binning/")) for p in arrays) or (
        "isdensity" in attribute(getattr(arrays[path], "parent", None), "datatype")
    ):
        raise InputError(
            f"{label}: {path!r} belongs to a histogram of UHI or LEGEND, whose axes are not read "
            "from the file. Load it with its own library, and give it as a hist.Hist."
        )
    stored = dimension_scales(arrays[path])
    # The edges of `radon` are `radon_edges`, those of its group, or the `bins/0` of XENON.
    families = [["edges"], ["bin_edges"], ["bins"], ["xedges", "yedges", "zedges"]]
    families += [[f"{stem}{k}" for k in range(len(shape))] for stem in ("bins/", "edges_", "edges")]
    for pattern in ("{}_edges", "edges_{}", "{}_bins", "{}"):
        families += [[*map(pattern.format, names)] for names in permutations(observables[:4])]
    choices = [
        paths
        for prefix in (f"{path}_", group + slash, above)
        for names in families
        if len(paths := [prefix + name for name in names[: len(shape)]]) == len(shape)
        if set(paths) <= set(arrays) - {path}
    ]
    sizes = [(size + 1,) for size in shape]
    fitting = [paths for paths in choices if [arrays[p].shape for p in paths] == sizes]
    if fitting:
        stored = [(p, arrays[p]) for p in fitting[0]]
    elif (
        choices
        and not stored
        and not optional
        and choices[0][0].rpartition("/")[2] not in observables
    ):
        raise InputError(
            f"{label}: {', '.join(choices[0])} must have one edge more than {path!r} has bins. "
            "To take its numbers without edges, name it as `column`."
        )
    axes = []
    for size, (own, array) in zip(shape, stored, strict=False):
        name = attribute(array, "name", "NAME")
        stem = re.sub(r"_?(bin_)?edges_?\d*|_?bins|^\d+$", "", own.rpartition("/")[2])
        stem = "" if own.startswith(f"{path}_") and len(shape) == 1 else stem
        unit = attribute(array, "units", "unit")
        title = f"{name or stem or ' '} [{unit}]" if unit else name or stem
        name, numbers = name if name.isidentifier() else "", from_objects(array[:])
        if numbers.dtype == object:
            axes.append(Bins(size, None, tuple(numbers), name, title))
        elif len(numbers) == size:
            axes.append(Bins(size, np.array([numbers] * 2, dtype=float), None, name, title))
        else:
            axes.append(bins_between(numbers.astype(np.float64), label, name, title))
    return axes or None
