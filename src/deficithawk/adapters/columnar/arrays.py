"""Named arrays as tables, whether they are in an HDF5 file, a NumPy file or memory."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any, NoReturn

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.tables.table import Chunk, Table
from deficithawk.errors import InputError, suggest

# Arrays by their path in a file. Each has a `shape` and a `dtype`, and is read by slicing.
Arrays = Mapping[str, Any]

_CHUNK_ROWS = 65_536
_CHUNK_BYTES = 64_000_000
# The one column of a table whose names cannot be read. Reading it says why.
UNREADABLE = "<unreadable>"
# Names that say nothing of what a lone array holds.
_ANONYMOUS = ("", "arr_0", "data", "events")


class Column:
    """An array that is `read` one slice at a time, from the array that is `stored` in a file.

    Its `dtype` only has to tell its fields. The last slice is kept, so that columns which are cut
    from the same rows read them once.
    """

    def __init__(
        self,
        read: Callable[[slice], Any],
        shape: tuple[int, ...],
        dtype: Any = float,
        stored: Any = None,
    ) -> None:
        self.read, self.shape, self.dtype, self.stored = read, shape, np.dtype(dtype), stored
        self._last: tuple[slice | None, Any] = (None, None)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, span: slice) -> Any:
        if self._last[0] != span:
            self._last = span, self.read(span)
        return self._last[1]


def converted(
    array: Any, convert: Callable[[Any], Any], shape: tuple[int, ...] = (), dtype: Any = float
) -> Column:
    """Each slice of `array` through `convert`, which gives one number a row unless `shape` says."""
    return Column(lambda span: convert(array[span]), shape or (len(array),), dtype, original(array))


def shared(array: Any) -> Column:
    """Rows that several columns are cut from."""
    return converted(array, lambda rows: rows, array.shape, array.dtype)


def refused(message: str, shape: tuple[int, ...] = (1,), dtype: Any = float) -> Column:
    """Stands for an array that cannot be read, and says why only if it is needed."""

    def read(_: slice) -> NoReturn:
        raise InputError(message)

    return Column(read, shape, dtype)


def from_objects(values: Any) -> Any:
    """An array that may hold Python objects as one of numbers, of text, or of lists."""
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "OSU" or values.ndim != 1:
        return values
    first = next((value for value in values if value is not None), None)
    if isinstance(first, str | bytes):
        texts = ["" if value is None else as_text(value) for value in values]
        return np.array(texts, dtype=object)
    if isinstance(first, np.ndarray | list | tuple):
        import awkward as ak

        lists = [np.asarray(() if value is None else value).ravel() for value in values]
        filled = [entries for entries in lists if len(entries)] or [np.empty(0)]
        flat = np.concatenate(filled)
        return ak.unflatten(
            flat.astype(float) if flat.dtype == object else flat, [*map(len, lists)]
        )
    return values


def fields_of(array: Any, prefix: str = "") -> dict[str, Any]:
    """The columns of a record array, nested ones by their dotted names."""
    rows = shared(array)
    columns: dict[str, Any] = {}
    for name in array.dtype.names:
        kind = array.dtype[name]
        column = converted(rows, itemgetter(name), (*array.shape, *kind.shape), kind.base)
        columns |= _named(column, prefix + name)
    return columns


def _named(array: Any, name: str) -> dict[str, Any]:
    return fields_of(array, f"{name}.") if array.dtype.names else {name: array}


def columns_under(arrays: Arrays, group: str) -> dict[str, Any]:
    """Every column in a group and below it, with dots between the levels."""
    prefix = f"{group}/" if group else ""
    columns: dict[str, Any] = {}
    for path in (path for path in arrays if path.startswith(prefix)):
        columns |= _named(arrays[path], path.removeprefix(prefix).replace("/", "."))
    return columns


class ArrayTable(Table):
    """One table among a file's arrays: a group of columns, records, or rows of plain numbers.

    An array that does not name its columns has col0, col1, ...
    """

    def __init__(self, arrays: Arrays, inside: str | None, wanted: Sequence[Any], label: str):
        if "" in arrays or inside is None:
            inside = _only_table(arrays, [name for name in wanted if isinstance(name, str)], label)
        path = inside.strip("/")
        self.label = f"{label}, {path}" if path else label
        self.columns = _columns_at(arrays, path, self.label)
        if not self.columns:
            known = dict.fromkeys([*_tables(arrays), *arrays])
            raise InputError(
                f"{label} has no dataset {inside!r}. {suggest(path, filter(None, known))}"
            )
        if UNREADABLE in self.columns:
            self.columns[UNREADABLE][:]
        self.names = list(self.columns)
        self.is_records = path in arrays and bool(arrays[path].dtype.names)
        self.is_unnamed = path in arrays and not self.is_records
        self.width = len(self.names) if self.is_unnamed and len(arrays[path].shape) == 2 else 1

    def find(self, column: str | int) -> Any:
        dotted = column.strip("/").replace("/", ".") if isinstance(column, str) else column
        return super().find(column) or super().find(dotted)

    def missing(self, column: str | int) -> InputError:
        if self.is_unnamed or len(self.names) > 1:
            return super().missing(column)
        hint = f"To take that array as it is, add `dataset: {self.names[0]}`."
        return InputError(f"{super().missing(column)} {hint}")

    def header(self, column: str | int) -> str:
        name = self.key(column)
        unit = attribute(self.columns[name], "units", "unit")
        return f"{name} [{unit}]" if unit else name

    def chunks(self, keys: Sequence[str]) -> Iterator[Chunk]:
        lengths = {name: self.columns[name].shape[0] for name in keys or self.names[:1]}
        if len(set(lengths.values())) > 1:
            raise InputError(f"{self.label}: its columns differ in length: {lengths}.")
        stored = (original(self.columns[name]) for name in lengths)
        row_bytes = max(math.prod(own.shape[1:]) * own.dtype.itemsize for own in stored)
        _enforce_width(row_bytes / 8, self.label)
        rows, step = max(lengths.values()), min(_CHUNK_ROWS, _CHUNK_BYTES // max(row_bytes, 1))
        for start in range(0, rows, step):
            span = slice(start, min(start + step, rows))
            yield range(start, span.stop), [from_objects(self.columns[key][span]) for key in keys]


def original(column: Any) -> Any:
    """The array in the file that a column is taken from."""
    return column.stored if getattr(column, "stored", None) is not None else column


def attribute(column: Any, *names: str) -> str:
    """The text of the first of these HDF5 attributes that an array has."""
    stored = getattr(original(column), "attrs", {})
    return as_text(next((stored[name] for name in names if name in stored), ""))


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _enforce_width(numbers: float, label: str) -> None:
    remedy = "Each row is one event: transpose the array, or give each column its own."
    ceilings.enforce(numbers, ceilings.ROW_NUMBERS, f"{label}, numbers in a row", remedy)


def _columns_at(arrays: Arrays, path: str, label: str) -> dict[str, Any]:
    if path not in arrays:
        return columns_under(arrays, path)
    array = arrays[path]
    if array.dtype.names:
        return fields_of(array)
    if len(array.shape) != 2:
        own = path.rpartition("/")[2]
        return {"col0": array} | ({own: array, **columns_under(arrays, path)} if own else {})
    _enforce_width(array.shape[1], label)
    rows = shared(array)
    return {f"col{k}": converted(rows, itemgetter((..., k))) for k in range(array.shape[1])}


def _tables(arrays: Arrays) -> list[str]:
    """Each record array, and each group that holds plain ones."""
    paths = (p if array.dtype.names else p.rpartition("/")[0] for p, array in arrays.items())
    # A group that stands for a list per event is a column.
    return [p for p in dict.fromkeys(paths) if p not in arrays or arrays[p].dtype.names or not p]


def _only_table(arrays: Arrays, wanted: Sequence[Any], label: str) -> str:
    """The one table of a file, or the only one that has the `wanted` columns."""
    if not arrays:
        raise InputError(f"{label} holds no array. If there are no events, store an empty one.")
    tables = _tables(arrays)
    wanted = [name.strip("/").replace("/", ".") for name in wanted]
    fitting = [path for path in tables if set(wanted) <= set(_columns_at(arrays, path, label))]
    if len(fitting) == 1:
        return fitting[0]
    if len(arrays) == 1:
        ((path, array),) = arrays.items()
        if path.rpartition("/")[2] in _ANONYMOUS or len(array.shape) == 2:
            return path
    if len(tables) == 1 or (not fitting and set(wanted) <= set(columns_under(arrays, ""))):
        return tables[0] if len(tables) == 1 else ""
    choices = [path or "/" for path in fitting or tables]
    raise InputError(f"{label} holds several tables. Add `dataset`. {suggest('', choices)}")
