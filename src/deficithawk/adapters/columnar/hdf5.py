"""The datasets of an HDF5 file as arrays, with the data frames of pandas taken apart."""

import importlib
import math
import operator
import pickletools
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.columnar.arrays import (
    UNREADABLE,
    Arrays,
    Column,
    as_text,
    attribute,
    converted,
    fields_of,
    original,
    refused,
    shared,
)
from deficithawk.adapters.paths import File
from deficithawk.errors import InputError

# Room for a compressed chunk that is larger than the slices read from it.
_CACHE_BYTES = 32_000_000
_NO_VALUE = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset", *_NO_VALUE)
_ODD_NAMES = "the frame's columns need names of plain text. Rename them."


@contextmanager
def open_arrays(file: File, label: str) -> Iterator[Arrays]:
    import h5py

    with h5py.File(file.path, "r", rdcc_nbytes=_CACHE_BYTES) as top:
        yield arrays_in(top, label)


def arrays_in(group: Any, label: str, above: tuple[Any, ...] = ()) -> dict[str, Any]:
    """The datasets in and below a group by their path, but for single numbers."""
    import h5py

    kind = attribute(group, "pandas_type")
    if kind in ("frame", "series", "frame_table", "series_table"):
        try:
            return (_table_frame if kind.endswith("table") else _fixed_frame)(group, label)
        except InputError as error:  # The file's other tables may still be read.
            return {UNREADABLE: refused(str(error))}
    arrays: dict[str, Any] = {}
    above = (*above, group)  # Links can run in a circle.
    for name, member in group.items():
        if isinstance(member, h5py.Dataset) and member.shape:
            arrays[name] = checked(member, label)
        elif isinstance(member, h5py.Group) and member not in above:
            inner = arrays_in(member, label, above)
            if {"cumulative_length", "flattened_data"} <= set(inner):
                arrays[name] = _lists(inner["cumulative_length"], inner["flattened_data"], label)
            arrays |= {f"{name}/{path}": array for path, array in inner.items()}
        elif member is None:
            arrays[name] = refused(f"{label}: {name!r} links to a file or dataset that is missing.")
    return arrays


def _lists(all_ends: Any, entries: Any, label: str) -> Column:
    """LEGEND's list per event: all entries end to end, and where those of each event end."""

    def read(span: slice) -> Any:
        import awkward as ak

        start, stop, _ = span.indices(len(all_ends))
        ends = all_ends[max(start - 1, 0) : stop].astype(np.int64)
        ends = ends if start else np.append(0, ends)
        if np.any(np.diff(ends) < 0) or ends[-1] > len(entries):
            raise InputError(f"{label}: a `cumulative_length` does not fit its entries.")
        return ak.unflatten(entries[int(ends[0]) : int(ends[-1])], np.diff(ends))

    return Column(read, all_ends.shape)


def dimension_scales(array: Any) -> list[tuple[str, Any]]:
    """The name and the coordinates of each of a dataset's dimensions, if all have some."""
    scales: list[Any] = [own[0] if own else None for own in getattr(original(array), "dims", [])]
    # netCDF gives a dimension without coordinates a scale of zeros.
    if any(own is None or "not a netCDF variable" in attribute(own, "NAME") for own in scales):
        return []
    return [(own.name, checked(own, own.file.filename)) for own in scales]


def checked(dataset: Any, label: str) -> Any:
    """The dataset as its writer meant it, or a stand-in that says, once read, why it cannot be."""
    import h5py

    label, like = f"{label}: {dataset.name!r}", (dataset.shape, dataset.dtype)
    if dataset.is_virtual and (gap := _virtual_gap(dataset)):
        return refused(f"{label} takes rows from {gap}.", *like)
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")  # It registers its filters with HDF5.
        if not h5py.h5z.filter_avail(code):
            return refused(
                f"{label} is compressed with {as_text(name) or code}, which h5py lacks. "
                "Install hdf5plugin, or write the file with gzip or zlib.",
                *like,
            )
    # PyTables stores true and false as bit fields, and LEGEND as bytes. h5py reads numbers.
    is_bits = dataset.id.get_type().get_class() == h5py.h5t.BITFIELD and dataset.dtype.itemsize == 1
    if is_bits or attribute(dataset, "datatype").endswith("{bool}"):
        return converted(dataset, lambda rows: rows != 0, dataset.shape)
    if dataset.dtype.kind in "iuf" and any(key in dataset.attrs for key in _PACKING):
        return converted(dataset, partial(_unpacked, dataset.attrs), dataset.shape)
    return dataset


def _unpacked(attributes: Any, stored: np.ndarray) -> np.ndarray:
    """By netCDF's conventions."""
    is_missing = np.isin(stored, np.hstack([attributes.get(key, []) for key in _NO_VALUE]))
    if as_text(attributes.get("_Unsigned")) == "true":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    return np.where(is_missing, np.nan, stored.astype(np.float64) * scale + offset)


def _virtual_gap(dataset: Any, depth: int = 0) -> str | None:
    """The source that fails a virtual dataset, for whose rows HDF5 itself would fill in zeros."""
    import h5py

    mapped, own = 0, Path(dataset.file.filename)
    for part in dataset.virtual_sources():
        name = own.name if part.file_name == "." else part.file_name
        path = next((p for p in (own.parent / name, Path(name)) if p.is_file()), None)
        if path is None:
            return f"{name}, which is missing"
        with h5py.File(path, "r") as file:
            source = file.get(part.dset_name)
            if not isinstance(source, h5py.Dataset) or depth > ceilings.DOCUMENT_NESTING:
                return f"{part.dset_name!r} in {name}, which is missing"
            count, last = source.size, ()
            with suppress(RuntimeError):  # An unlimited selection takes as many as there are.
                count = part.vspace.get_select_npoints()
                if count and part.src_space.get_select_type() != h5py.h5s.SEL_ALL:
                    last = part.src_space.get_select_bounds()[1]
            if source.size < count or any(map(operator.ge, last, source.shape)):
                return f"{part.dset_name!r} in {name}, which has too few"
            if source.is_virtual and (gap := _virtual_gap(source, depth + 1)):
                return gap
        mapped += count
    return "nowhere: its sources do not fill it" if mapped < dataset.size else None


def _pickled_names(value: Any) -> list[str]:
    """The items of a list that PyTables pickled, found without running any of it.

    One that is not a plain text or number is called "?".
    """
    steps = [
        (op.name, given) for op, given, _ in pickletools.genops(bytes(value)) if op.name != "PUT"
    ]
    items = (before for before, (name, _) in pairwise(steps) if name == "APPEND")
    return [str(given) if name in ("UNICODE", "STRING", "INT") else "?" for name, given in items]


def _block_columns(
    block: Any, names: list[str], kind: str, rows: int, label: str
) -> dict[str, Any]:
    """pandas keeps the columns of one `kind` side by side."""
    if kind.startswith(("date", "time", "category")) or block.dtype.kind == "O":
        remedy = "Store it as plain numbers, or write the frame with `to_parquet`."
        fault = f"as {kind or 'pickled objects'}. {remedy}"
        return {
            n: refused(f"{label}: pandas stored the column {n!r} {fault}", (rows,)) for n in names
        }
    if len(block.shape) == 1:
        return dict.fromkeys(names, block)
    return {name: converted(block, operator.itemgetter((..., k))) for k, name in enumerate(names)}


def _fixed_frame(group: Any, label: str) -> dict[str, Any]:
    """`to_hdf`'s default: one two-dimensional block for the columns of each type."""
    if "values" in group:
        blocks = [([_name_of(group) or "values"], group["values"])]
    else:
        blocks = []
        for k in range(group.attrs["nblocks"]):
            if (items := group.get(f"block{k}_items")) is None or items.dtype == object:
                raise InputError(f"{label}: {_ODD_NAMES}")
            blocks.append(([*map(as_text, checked(items, label)[:])], group[f"block{k}_values"]))
    index = group.get("index", group.get("axis1"))
    if index is not None and _name_of(index):
        blocks.insert(0, ([_name_of(index)], index))
    # An empty frame has a placeholder row, and its true shape in an attribute.
    if index is not None and "shape" in index.attrs:
        return {name: np.empty(0) for names, _ in blocks for name in names}
    rows = len(index) if index is not None else max(len(block) for _, block in blocks)
    columns: dict[str, Any] = {}
    for names, block in blocks:
        kind = attribute(block, "value_type", "kind")
        columns |= _block_columns(shared(checked(block, label)), names, kind, rows, label)
    for key, level in group.items():
        is_level = re.fullmatch(r"(axis1|index)_level\d+", key) and level.dtype.kind in "iufS"
        if is_level and not attribute(level, "kind").startswith(("date", "time")):
            # A level of the index lists its distinct values. The code of a missing one is -1.
            codes, values = group[key.replace("_level", "_label")], checked(level, label)[:]
            values = np.append(values, b"" if values.dtype.kind == "S" else np.nan)
            columns.setdefault(attribute(level, "name"), converted(codes, values.take))
    return columns


def _name_of(node: Any) -> str:
    """PyTables pickles a name of None, which gives "N."."""
    return "" if (name := attribute(node, "name")) == "N." else name


def _table_frame(group: Any, label: str) -> dict[str, Any]:
    """`format="table"`: records, of which a field is the index, one column or a block of them."""
    table = group["table"]
    columns: dict[str, Any] = {}
    for field, block in fields_of(checked(table, label)).items():
        kind = attribute(table, f"{field}_dtype", f"{field}_kind")
        if attribute(table, f"{field}_meta") == "category":
            kind = "category"
        if field == "index":
            names = re.findall(r"Vindex_name\np\d+\nV(.+)", attribute(group, "info"))[:1]
        elif len(names := _pickled_names(table.attrs[f"{field}_kind"])) != math.prod(
            block.shape[1:]
        ):
            raise InputError(f"{label}: {_ODD_NAMES}")
        if kind == "bool":
            block = converted(block, lambda rows: rows != 0, block.shape)
        columns |= _block_columns(block, names, kind, len(table), label)
    return columns
