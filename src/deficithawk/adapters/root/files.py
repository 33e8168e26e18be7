"""Opening a ROOT file, local or remote."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryFile
from typing import Any

from deficithawk.adapters import formats
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.paths import File, Url
from deficithawk.adapters.root.remote import connected
from deficithawk.errors import InputError

_HEADER_BYTES = 100
_END_BYTES = 65_536


@contextmanager
def open_root(file: File, label: str, ledger: Ledger) -> Iterator[Any]:
    """The file's top directory."""
    import uproot

    if isinstance(file.path, Url):
        with _remote(file, label, ledger) as directory:
            yield directory
        return
    with file.path.open("rb") as stream:
        _check_header(stream.read(_HEADER_BYTES), file.path.stat().st_size, label)
        with uproot.open(stream, array_cache=None) as directory:
            yield directory


@contextmanager
def _remote(file: File, label: str, ledger: Ledger) -> Iterator[Any]:
    """Only what is needed is transferred, so the file is known by its size and its two ends.

    These hold ROOT's unique identifier of the file, and the dates and sizes of its objects.
    """
    import uproot

    assert isinstance(file.path, Url)
    with TemporaryFile() as copy, connected(file.path.address, copy, label) as (source, size):

        def read(start: int, stop: int) -> bytes:
            return source.chunk(start, stop).raw_data.tobytes()

        is_small = size <= 2 * _END_BYTES
        head = read(0, size if is_small else _END_BYTES)
        digest = hashlib.sha256(head if is_small else head + read(size - _END_BYTES, size))
        _check_header(head[:_HEADER_BYTES], size, label)
        # uproot takes a class of source, and this one hands it the source that is open already.
        opened = type("Opened", (uproot.source.chunk.Source,), {"__new__": lambda *_, **__: source})
        yield uproot.ReadOnlyFile(file.name, handler=opened, array_cache=None).root_directory
        # Parts of two versions of a file would fit together without a fault.
        if read(0, len(head)) != head:
            raise ConnectionError("the file changed while it was read")
    ledger.inputs[file.name] = ("" if is_small else f"{size} bytes, ends ") + digest.hexdigest()


def _check_header(head: bytes, size: int, label: str) -> None:
    """uproot would report any of these as a chunk of the wrong length."""
    formats.binary_format(head, label)
    if not b"root".startswith(head[:4]):
        raise InputError(
            f"{label} is not a ROOT file. Check the path; a text table takes no `tree` or "
            "`histogram`, and a name that does not end in .root."
        )
    # From format version 1,000,000, the offset of the file's end has eight bytes.
    is_large = int.from_bytes(head[4:8]) >= 1_000_000
    full_size = int.from_bytes(head[12 : 20 if is_large else 16])
    if size < max(full_size, _HEADER_BYTES):
        amount = f"{size:,} of its {full_size:,}" if size >= _HEADER_BYTES else f"only {size}"
        raise InputError(f"{label} is truncated: it has {amount} bytes. Copy it again.")
