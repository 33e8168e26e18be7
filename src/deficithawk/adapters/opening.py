"""The one place where a source's file is opened: it goes on record, and its faults get a cause."""

import importlib
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from deficithawk.adapters import formats
from deficithawk.adapters.columnar import arrow, hdf5, numpy_files
from deficithawk.adapters.columnar.arrays import ArrayTable
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.paths import File
from deficithawk.adapters.root.files import open_local
from deficithawk.adapters.root.remote import open_remote
from deficithawk.adapters.root.trees import Tree
from deficithawk.adapters.tables.delimited import OPTIONS as TEXT_OPTIONS
from deficithawk.adapters.tables.delimited import TextTable
from deficithawk.adapters.tables.hepdata import read_hepdata
from deficithawk.adapters.tables.table import Table
from deficithawk.errors import InputError

_OPENERS: dict[str, Any] = {
    "uproot": open_local,
    "pyarrow": arrow.open_table,
    "h5py": hdf5.open_arrays,
    "numpy": numpy_files.open_arrays,
}
# What uproot raises for a valid branch of a class that it cannot unpack.
_UNKNOWN_TYPE = ("UnknownInterpretation", "CannotBeAwkward")


@contextmanager
def open_file(
    file: File, options: Mapping[str, Any], wanted: Sequence[Any], label: str, ledger: Ledger
) -> Iterator[Any]:
    """A ROOT directory, the arrays of an HDF5 or NumPy file, or else the file's one table.

    `options` are the source's keys, and `wanted` the columns that it needs.
    """
    label, kind, inside = f"{label}: {file.name}", file.format, options.get("tree")
    text_options = sorted(TEXT_OPTIONS & set(options))
    if kind in formats.BINARY and text_options:
        raise InputError(f"{label}: `{text_options[0]}` is for text tables. Remove it.")
    if kind is formats.TEXT and inside is not None:
        raise InputError(f"{label} is not a ROOT file, but text. Remove `tree` or `dataset`.")
    if kind is formats.TEXT or text_options:
        yield TextTable(file, wanted, options, label, ledger)
        return
    if kind in formats.HEPDATA:
        yield read_hepdata(file, inside, label, ledger)
        return
    if file.address:
        with _explained(kind, label), open_remote(file, label, ledger) as directory:
            yield directory
        return
    if kind.library == "pyarrow" and inside is not None:
        ledger.warn(f"{label} holds one table, without a name. {inside!r} is not used.")
    with (
        _explained(kind, label),
        _recorded(file, ledger),
        _OPENERS[kind.library](file, label) as content,
    ):
        yield content


@contextmanager
def open_table(
    file: File, options: Mapping[str, Any], wanted: Sequence[Any], label: str, ledger: Ledger
) -> Iterator[Table]:
    """The table that `options` name as `tree`, or the file's only one with the `wanted` columns."""
    with open_file(file, options, wanted, label, ledger) as content:
        label, inside = f"{label}: {file.name}", options.get("tree")
        if file.format is formats.ROOT:
            yield Tree(content, inside, label, ledger)
        elif file.format in formats.OF_ARRAYS:
            yield ArrayTable(content, inside, wanted, label)
        else:
            yield content


@contextmanager
def _recorded(file: File, ledger: Ledger) -> Iterator[None]:
    """Takes the file's digest while the caller reads."""

    def take_digest() -> None:
        with suppress(InputError):  # The second call below raises it in the caller's thread.
            ledger.record(file.path, name=file.name)

    digest = threading.Thread(target=take_digest, daemon=True)
    digest.start()
    yield
    digest.join()
    ledger.record(file.path, name=file.name)


@contextmanager
def _explained(kind: formats.Format, label: str) -> Iterator[None]:
    """Turns the faults of a format's library into InputErrors."""
    try:
        importlib.import_module(kind.library)
    except ImportError as error:
        raise InputError(
            f"{label}: reading {kind.name} needs {kind.library}, which the extra `{kind.extra}` "
            f"brings: pip install 'deficithawk[{kind.extra}]'."
        ) from error
    try:
        yield
    except InputError:
        raise
    # A damaged file can raise nearly anything in a reader and its decompressors.
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:150]
        remedy = "If it is truncated or damaged, copy it again."
        if isinstance(error, MemoryError):
            remedy = "It needs more memory than there is: write it in smaller chunks or files."
        elif isinstance(error, NotImplementedError) or type(error).__name__ in _UNKNOWN_TYPE:
            remedy = f"{kind.library} does not know a type in it. Store plain numbers."
        raise InputError(f"{label} cannot be read as {kind.name} ({cause}). {remedy}") from error
