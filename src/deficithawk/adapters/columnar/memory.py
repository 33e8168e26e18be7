"""The columns of Python objects: mappings, NumPy, awkward, pandas, Arrow and h5py."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from deficithawk.adapters.columnar import hdf5
from deficithawk.adapters.columnar.arrays import columns_under, converted, fields_of, from_objects
from deficithawk.adapters.columnar.arrow import from_arrow, leaf_names
from deficithawk.errors import InputError, suggest


def library_of(thing: object) -> str:
    return type(thing).__module__.partition(".")[0]


def is_group(thing: object) -> bool:
    """Whether this is an open HDF5 group or npz file: a mapping, but of columns and not keys."""
    return isinstance(thing, Mapping) and library_of(thing) in ("h5py", "numpy")


def as_table(events: Any, label: str) -> Any:
    """Arrow and h5py objects as mappings of columns that are read in slices; others as they are."""
    library = library_of(events)
    if library == "h5py":
        if not events.id.valid:
            raise InputError(f"{label}: its HDF5 file is closed. Keep it open, or give its `path`.")
        if is_group(events):
            return columns_under(hdf5.arrays_in(events, label), "")
        array = hdf5.checked(events, label)
        return fields_of(array) if events.dtype.names else array
    if library == "pyarrow" and hasattr(events, "schema"):
        if not hasattr(events, "column_names"):
            raise InputError(
                f"{label}: a {type(events).__name__} is not a source. Give the file's `path`, "
                "or a pyarrow Table."
            )
        return {
            name: converted(events[first], partial(from_arrow, members=members))
            for name, (first, *members) in leaf_names(events.schema).items()
            if events.column_names.count(first) == 1
        }
    return events


def in_full(array: Any, label: str) -> Any:
    """An array that may still be on disk, read at once."""
    if library_of(array) != "h5py" or is_group(array):
        return array
    stored = as_table(array, label)
    return stored[:] if array.shape and not array.dtype.names else array[()]


def column_names(table: Any) -> list[Any]:
    """Empty unless this names its columns. Arrow and h5py objects go through `as_table` first."""
    if isinstance(table, Mapping):
        return list(table)
    if isinstance(table, np.ndarray) or library_of(table) == "h5py":
        return list(table.dtype.names or ())
    if not hasattr(table, "__len__"):
        return []
    return list(getattr(table, "fields" if hasattr(type(table), "fields") else "columns", ()))


def member(table: Any, name: str, label: str) -> Any:
    """A column, perhaps by a dotted name, as something with a length that can be sliced."""
    known = column_names(table)
    if name in known:
        return _sliceable(table[name], f"{label}.{name}")
    if library_of(table) == "pandas" and name in table.index.names:
        return _sliceable(table.index.get_level_values(name), f"{label}.{name}")
    parent, _, rest = name.partition(".")
    if rest and parent in known:
        return member(table[parent], rest, label)
    raise InputError(f"{label} has no column {name!r}. {suggest(name, known)}")


def _sliceable(column: Any, label: str) -> Any:
    library = library_of(column)
    if library == "pyarrow" and hasattr(column, "__len__"):
        return converted(column, from_arrow)
    if library in ("h5py", "deficithawk"):
        column = as_table(column, label)
        if getattr(column, "shape", None):
            return converted(column, from_objects, column.shape)
        raise InputError(f"{label}: give a dataset with one entry per event.")
    if library != "awkward" and not isinstance(column, np.ndarray):
        try:
            array = np.asarray(column)
        except ValueError:  # Lists of unequal length.
            import awkward as ak

            return ak.Array(column)
        if library == "pandas" and array.dtype == object:
            array = np.where(np.asarray(column.isna()), None, array)  # type: ignore[call-overload]
        column = array
    if not column.ndim:
        raise InputError(f"{label}: give a list with one entry per event.")
    is_plain = library == "awkward" or column.dtype != object
    return column if is_plain else converted(column, from_objects, column.shape)
