"""The arrays of npy and npz files, read a slice at a time and never unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from deficithawk.adapters.columnar.arrays import Arrays, Column, refused
from deficithawk.adapters.paths import File
from deficithawk.errors import InputError

_HEADER_READERS = {1: npy.read_array_header_1_0, 2: npy.read_array_header_2_0}
_PICKLED = (
    "holds pickled Python objects, which are never loaded: they can run code. Save plain arrays, "
    "or use Parquet for lists of varying length."
)


@contextmanager
def open_arrays(file: File, label: str) -> Iterator[Arrays]:
    """An npz file's arrays by name, or an npy file's one array under the empty name."""
    with ExitStack() as stack:
        stream = stack.enter_context(file.path.open("rb"))
        if stream.read(2) == b"PK":
            archive = stack.enter_context(zipfile.ZipFile(stream))
            names = [own[:-4] for own in archive.namelist() if own.endswith(".npy")]
            streams = (stack.enter_context(archive.open(f"{name}.npy")) for name in names)
            arrays = {
                n: _stored(own, f"{label}, {n}") for n, own in zip(names, streams, strict=True)
            }
        else:
            arrays = {"": _stored(stream, label)}
            if arrays[""].dtype.hasobject:  # A pickled dictionary would pass for no array at all.
                raise InputError(f"{label} {_PICKLED}")
        yield {name: array for name, array in arrays.items() if array.shape}


def _stored(stream: IO[bytes], label: str) -> Any:
    @cache
    def whole() -> np.ndarray:
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)

    def rows(span: slice) -> np.ndarray:
        start, stop, _ = span.indices(shape[0])
        row_bytes = dtype.itemsize * math.prod(shape[1:])
        # A needless seek would switch off a zip member's checksum.
        if stream.tell() != first + start * row_bytes:
            stream.seek(first + start * row_bytes)
        content = stream.read((stop - start) * row_bytes)
        if len(content) < (stop - start) * row_bytes:
            raise InputError(
                f"{label} is truncated: it ends before its {shape[0]:,} rows do. Copy it again."
            )
        return np.frombuffer(content, dtype).reshape(stop - start, *shape[1:])

    stream.seek(0)
    if (read_header := _HEADER_READERS.get(npy.read_magic(stream)[0])) is None:
        return whole()
    shape, by_column, dtype = read_header(stream)
    first = stream.tell()
    if dtype.hasobject:
        return refused(f"{label} {_PICKLED}", shape, dtype)
    return Column((lambda span: whole()[span]) if by_column else rows, shape, dtype)
