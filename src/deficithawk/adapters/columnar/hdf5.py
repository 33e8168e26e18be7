"""The datasets of an HDF5 file as arrays, with the data frames of pandas taken apart."""

import importlib
import math
import operator
import pickletools
import re
from collections.abc import Callable, Iterator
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
    SharedRows,
    as_text,
    attribute,
    original,
)
from deficithawk.errors import InputError

# Room for a compressed chunk that is larger than the slices read from it.
_CACHE_BYTES = 32_000_000
_NO_VALUE = ("_FillValue", "missing_value")
_PANDAS_REMEDY = "Store it as plain numbers, or write the frame with `to_parquet`."


@contextmanager
def open_arrays(path: Path, label: str) -> Iterator[Arrays]:
    import h5py

    with h5py.File(path, "r", rdcc_nbytes=_CACHE_BYTES) as file:
        yield arrays_in(file, label)


def arrays_in(group: Any, label: str, above: tuple[Any, ...] = ()) -> dict[str, Any]:
    """The datasets in and below a group by their path, but for single numbers."""
    import h5py

    kind = attribute(group, "pandas_type")
    if kind in ("frame", "series", "frame_table", "series_table"):
        try:
            return (_table_frame if kind.endswith("table") else _fixed_frame)(group, label)
        except InputError as error:  # The file's other tables may still be read.
            return {UNREADABLE: _refused(str(error))}
    arrays: dict[str, Any] = {}
    above = (*above, group)  # Links can run in a circle.
    for name, member in group.items():
        if isinstance(member, h5py.Dataset) and member.shape:
            arrays[name] = checked(member, label)
        elif isinstance(member, h5py.Group) and member not in above:
            inner = arrays_in(member, label, above)
            if {"cumulative_length", "flattened_data"} <= set(inner):
                arrays[name] = _Lists(inner["cumulative_length"], inner["flattened_data"], label)
            arrays |= {f"{name}/{path}": array for path, array in inner.items()}
        elif member is None:
            arrays[name] = _refused(
                f"{label}: {name!r} links to a file or dataset that is missing."
            )
    return arrays


class _Lists:
    """LEGEND's list per event: all entries end to end, and where those of each event end."""

    def __init__(self, ends: Any, entries: Any, label: str) -> None:
        self._ends, self._entries, self._label = ends, entries, label
        self.shape, self.dtype = ends.shape, np.dtype(float)

    def __getitem__(self, span: slice) -> Any:
        import awkward as ak

        start, stop, _ = span.indices(self.shape[0])
        ends = self._ends[max(start - 1, 0) : stop].astype(np.int64)
        ends = ends if start else np.append(0, ends)
        if np.any(np.diff(ends) < 0) or ends[-1] > self._entries.shape[0]:
            raise InputError(f"{self._label}: a `cumulative_length` does not fit its entries.")
        return ak.unflatten(self._entries[int(ends[0]) : int(ends[-1])], np.diff(ends))


def dimension_scales(array: Any) -> list[tuple[str, Any]]:
    """The name and the coordinates of each of a dataset's dimensions, if all have some."""
    scales: list[Any] = [
        own[0] if len(own) else None for own in getattr(original(array), "dims", [])
    ]
    # netCDF gives a dimension without coordinates a scale of zeros.
    if any(own is None or "not a netCDF variable" in attribute(own, "NAME") for own in scales):
        return []
    return [(own.name, checked(own, own.file.filename)) for own in scales]


def checked(dataset: Any, label: str) -> Any:
    """The dataset as its writer meant it, or a stand-in that says, once read, why it cannot be."""
    import h5py

    label = f"{label}: {dataset.name!r}"
    if dataset.is_virtual and (gap := _virtual_gap(dataset)):
        return _refused(f"{label} takes rows from {gap}.", dataset)
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")  # It registers its filters with HDF5.
        if not h5py.h5z.filter_avail(code):
            return _refused(
                f"{label} is compressed with {as_text(name) or code}, which h5py lacks. "
                "Install hdf5plugin, or write the file with gzip or zlib.",
                dataset,
            )
    # PyTables stores true and false as bit fields, and LEGEND as bytes. h5py reads numbers.
    is_bits = dataset.id.get_type().get_class() == h5py.h5t.BITFIELD and dataset.dtype.itemsize == 1
    if is_bits or attribute(dataset, "datatype").endswith("{bool}"):
        return Column(dataset, dataset.shape, lambda rows: rows != 0)
    if dataset.dtype.kind in "iuf" and {"scale_factor", "add_offset", *_NO_VALUE} & set(
        dataset.attrs
    ):
        return Column(dataset, dataset.shape, partial(_unpacked, dataset.attrs))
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


class _Refused:
    def __init__(self, message: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._message, self.shape, self.dtype = message, shape, dtype

    def __getitem__(self, span: slice) -> Any:
        raise InputError(self._message)


def _refused(message: str, like: Any = None) -> _Refused:
    like = np.empty(1) if like is None else like
    return _Refused(message, like.shape, like.dtype)


def _pickled_names(value: Any) -> list[str]:
    """The items of a list that PyTables pickled, found without running any of it.

    One that is not a plain text or number is called "?".
    """
    steps = [
        (op.name, given) for op, given, _ in pickletools.genops(bytes(value)) if op.name != "PUT"
    ]
    items = (before for before, (name, _) in pairwise(steps) if name == "APPEND")
    return [str(given) if name in ("UNICODE", "STRING", "INT") else "?" for name, given in items]


def _unusable(name: str, kind: str, rows: int, label: str) -> _Refused:
    message = f"{label}: pandas stored the column {name!r} as {kind}. {_PANDAS_REMEDY}"
    return _Refused(message, (rows,), np.dtype(float))


def _fixed_frame(group: Any, label: str) -> dict[str, Any]:
    """`to_hdf`'s default: one two-dimensional block for the columns of each type."""
    if "values" in group:
        name = as_text(group.attrs.get("name", "N."))
        blocks = [(["values" if name == "N." else name], group["values"])]
    else:
        items = [f"block{k}_items" for k in range(group.attrs["nblocks"])]
        if not all(item in group and group[item].dtype != object for item in items):
            raise InputError(f"{label}: the frame's columns need names of plain text. Rename them.")
        blocks = [
            (
                [*map(as_text, checked(group[item], label)[:])],
                group[item.replace("items", "values")],
            )
            for item in items
        ]
    index = group.get("index", group.get("axis1"))
    if index is not None and as_text(index.attrs.get("name", "N.")) != "N.":
        blocks.insert(0, ([as_text(index.attrs["name"])], index))
    # An empty frame has a placeholder row, and its true shape in an attribute.
    is_empty = index is not None and "shape" in index.attrs
    rows = len(index) if index is not None else max(len(block) for _, block in blocks)
    columns: dict[str, Any] = {}
    for names, block in blocks:
        kind = as_text(block.attrs.get("value_type", block.attrs.get("kind", "")))
        shared = SharedRows(checked(block, label))
        for k, name in enumerate(names):
            if is_empty:
                columns[name] = np.empty(0)
            elif block.dtype.kind == "O" or kind.startswith(("date", "time")):
                columns[name] = _unusable(name, kind or "pickled objects", rows, label)
            else:
                columns[name] = Column(shared, block.shape[:1], partial(_entry, k))
    for level in (
        own for key, own in group.items() if re.fullmatch(r"(axis1|index)_level\d+", key)
    ):
        if level.dtype.kind in "iufS" and not attribute(level, "kind").startswith(("date", "time")):
            # A level of the index lists its distinct values. The code of a missing one is -1.
            codes, values = group[level.name.replace("_level", "_label")], checked(level, label)[:]
            values = np.append(values, b"" if values.dtype.kind == "S" else np.nan)
            columns.setdefault(attribute(level, "name"), Column(codes, codes.shape, values.take))
    return columns


def _table_frame(group: Any, label: str) -> dict[str, Any]:
    """`format="table"`: records, of which a field is the index, one column or a block of them."""
    table = group["table"]
    shared = SharedRows(checked(table, label))
    columns: dict[str, Any] = {}
    for field in table.dtype.names:
        kind = attribute(table, f"{field}_dtype", f"{field}_kind")
        if attribute(table, f"{field}_meta") == "category":
            kind = "category"
        if field == "index":
            names = re.findall(r"Vindex_name\np\d+\nV(.+)", attribute(group, "info"))[:1]
        elif len(names := _pickled_names(table.attrs[f"{field}_kind"])) != math.prod(
            table.dtype[field].shape
        ):
            raise InputError(f"{label}: the frame's columns need names of plain text. Rename them.")
        for k, name in enumerate(names):
            if kind.startswith(("date", "time", "category")):
                columns[name] = _unusable(name, kind, len(table), label)
            else:
                columns[name] = Column(shared, table.shape, _field_entry(field, k, kind == "bool"))
    return columns


def _entry(k: int, block: np.ndarray) -> np.ndarray:
    return block if block.ndim == 1 else block[:, k]


def _field_entry(field: str, k: int, is_bool: bool) -> Callable[[np.ndarray], np.ndarray]:
    return lambda rows: _entry(k, rows[field]) != 0 if is_bool else _entry(k, rows[field])
