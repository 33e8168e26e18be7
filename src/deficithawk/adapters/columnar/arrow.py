"""Parquet and Arrow files, and Arrow's arrays as those of NumPy or awkward."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from deficithawk.adapters import formats
from deficithawk.adapters.paths import File
from deficithawk.adapters.tables.table import Chunk, Table, prefetched
from deficithawk.errors import InputError

_BATCH_ROWS = 262_144
_BUFFER_BYTES = 1 << 20
_LIST_LEVELS = re.compile(r"\.list\.(?:element|item)")
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


def leaf_names(fields: Any) -> dict[str, tuple[str, ...]]:
    """The dotted name of each column of a schema, with the steps that lead to it."""
    import pyarrow as pa

    names: dict[str, tuple[str, ...]] = {}
    for field in fields:
        kind = getattr(field.type, "storage_type", field.type)  # awkward writes extension types.
        while _is_list(kind):
            kind = getattr(kind.value_type, "storage_type", kind.value_type)
        if pa.types.is_struct(kind):
            inner = leaf_names(kind).items()
            names |= {f"{field.name}.{name}": (field.name, *steps) for name, steps in inner}
        else:
            names[field.name] = (field.name,)
    return names


def _is_list(kind: Any) -> bool:
    return str(kind).startswith(("list<", "large_list<", "fixed_size_list<"))


def from_arrow(array: Any, members: Sequence[str] = ()) -> Any:
    """An array, or one of its nested `members`. A null is NaN, empty text or an empty list."""
    import pyarrow as pa

    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if pa.types.is_dictionary(array.type):
        # pyarrow cannot pick from the string views that polars writes.
        words = array.dictionary
        words = words.cast(pa.large_string()) if words.type == pa.string_view() else words
        array = words.take(array.indices)
    kind = array.type
    if _is_list(kind):
        import awkward as ak

        entries = from_arrow(array.flatten(), members)
        entries = entries.tolist() if getattr(entries, "dtype", None) == "O" else entries
        return ak.unflatten(entries, array.value_lengths().fill_null(0).to_numpy())
    if members:
        return from_arrow(array.flatten()[kind.get_field_index(members[0])], members[1:])
    if kind in (pa.string(), pa.large_string(), pa.string_view()):
        array = array.cast(pa.large_string()).fill_null("")
    elif pa.types.is_decimal(kind):
        array = array.cast(pa.string()).cast(pa.float64())  # The direct cast misses 0.3 by a bit.
    elif pa.types.is_null(kind) or (pa.types.is_boolean(kind) and array.null_count):
        array = array.cast(pa.float64())
    return array.to_numpy(zero_copy_only=False)


@contextmanager
def open_table(file: File, label: str) -> Iterator[Table]:
    import pyarrow as pa

    with pa.OSFile(str(file.path)) as stream:
        yield ArrowTable(stream, file.format is formats.PARQUET, label)


class ArrowTable(Table):
    """A Parquet, Arrow or Feather file, which is one table."""

    def __init__(self, stream: Any, is_parquet: bool, label: str) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        self.label, self._stream, self._parquet = label, stream, None
        self._head = stream.read(6)
        stream.seek(0)
        if is_parquet:
            self._parquet = pq.ParquetFile(
                stream, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
            )
            self._schema = self._parquet.schema_arrow
        elif self._head.startswith(b"FEA1"):
            raise InputError(f"{label} is in Feather's first format. Write it again with pyarrow.")
        elif self._head == b"ARROW1":
            self._schema = pa.ipc.open_file(stream).schema
        else:
            self._schema = pa.ipc.open_stream(stream).schema
            # Arrow itself takes a stream that stops between two batches for a shorter table.
            if stream.read_at(8, stream.size() - 8) != _END_OF_STREAM:
                raise InputError(f"{label} is truncated, or its writer was not closed.")
        self._steps = leaf_names(self._schema)
        # pandas stores an index of evenly spaced integers as no more than its start and step.
        indices = (self._schema.pandas_metadata or {}).get("index_columns", [])
        self._ranges = {
            own["name"]: own for own in indices if isinstance(own, dict) and own["name"]
        }
        self.names = list(dict.fromkeys([*self._steps, *self._ranges]))

    def chunks(self, keys: Sequence[str]) -> Iterator[Chunk]:
        stored = [name for name in keys if name in self._steps] or self.names[:1]
        steps = {name: self._steps[name] for name in stored}
        for first, *_ in steps.values():
            if self._schema.names.count(first) > 1:
                raise InputError(f"{self.label}: several columns are called {first!r}. Rename one.")

        def column(name: str, batch: Any, rows: range) -> Any:
            if name in steps:
                return from_arrow(batch[steps[name][0]], steps[name][1:])
            index = self._ranges[name]
            return index["start"] + index["step"] * np.arange(rows.start, rows.stop)

        def read() -> Iterator[Chunk]:
            rows = range(0)
            for batch in (self._parquet_batches if self._parquet else self._arrow_batches)(steps):
                rows = range(rows.stop, rows.stop + batch.num_rows)
                yield rows, [column(key, batch, rows) for key in keys]

        return prefetched(read())

    def _parquet_batches(self, steps: dict[str, tuple[str, ...]]) -> Iterator[Any]:
        assert self._parquet is not None
        schema, expected = self._parquet.schema, self._parquet.metadata.num_rows
        stored = (schema.column(k).path for k in range(len(schema)))
        leaves = {_LIST_LEVELS.sub("", path): path for path in stored}
        columns = list(dict.fromkeys(leaves.get(name, own[0]) for name, own in steps.items()))
        rows = 0
        if expected:
            for batch in self._parquet.iter_batches(_BATCH_ROWS, None, columns, use_threads=False):
                rows += batch.num_rows
                yield batch
        if rows != expected:
            raise InputError(f"{self.label} is damaged: it gave {rows:,} of {expected:,} rows.")

    def _arrow_batches(self, steps: dict[str, tuple[str, ...]]) -> Iterator[Any]:
        import pyarrow as pa

        fields = sorted({self._schema.get_field_index(own[0]) for own in steps.values()})
        options = pa.ipc.IpcReadOptions(included_fields=fields)
        self._stream.seek(0)
        if self._head != b"ARROW1":
            return iter(pa.ipc.open_stream(self._stream, options=options))
        reader = pa.ipc.open_file(self._stream, options=options)
        return map(reader.get_batch, range(reader.num_record_batches))
