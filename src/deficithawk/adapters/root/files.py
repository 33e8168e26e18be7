"""Opening a local ROOT file, and finding any file's trees and histograms by name."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from deficithawk.adapters import formats
from deficithawk.adapters.formats import WORKSPACE_COMPLAINT, root_class_remedy
from deficithawk.adapters.paths import File
from deficithawk.errors import InputError, suggest

_TREES = ("TTree", "TNtuple", "ROOT::RNTuple", "ROOT::Experimental::RNTuple")
_HEADER_BYTES = 100


@contextmanager
def open_local(file: File, label: str) -> Iterator[Any]:
    """The file's top directory."""
    import uproot

    with file.path.open("rb") as stream:
        check_header(stream.read(_HEADER_BYTES), file.path.stat().st_size, label)
        with uproot.open(stream, array_cache=None) as directory:
            yield directory


def check_header(head: bytes, size: int, label: str) -> None:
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


def key_for(kind: str) -> str | None:
    """The key of a source that names an object of this class."""
    if re.fullmatch("TH[123][CSILFD]", kind):
        return "histogram"
    return "tree" if kind.startswith(_TREES) else None


def get_object(
    directory: Any, name: str | None, key: str, label: str, kinds: Mapping[str, str] = {}
) -> Any:
    """The `tree` or `histogram`, as `key` says, of this name; or the file's only one.

    Passing the directory's class names as `kinds` saves listing them for each of many objects.
    """
    kinds, bare = kinds or directory.classnames(cycle=False), str(name).strip("/").partition(";")[0]
    if name is not None and key_for(kinds.get(bare, "")) == key and name in directory:
        return directory[name]
    fitting = [found for found, kind in kinds.items() if key_for(kind) == key]
    if name is None and len(fitting) == 1:
        return directory[fitting[0]]
    if name is not None and bare in kinds and bare not in fitting:
        right = key_for(kinds[bare])
        remedy = f"Name it with `{right}`." if right else root_class_remedy(kinds[bare])
        remedy = remedy or suggest(bare, fitting)
        raise InputError(f"{label}: {bare!r} is a {kinds[bare]}, not a {key}. {remedy}")
    if "RooWorkspace" in kinds.values() and not any(map(key_for, kinds.values())):
        raise InputError(f"{label} {WORKSPACE_COMPLAINT}")
    if name is not None:
        raise InputError(f"{label} has no {key} {name!r}. {suggest(bare, fitting)}")
    if fitting:
        raise InputError(f"{label} holds several trees. Add `tree`. {suggest('', fitting)}")
    if histograms := [found for found, kind in kinds.items() if key_for(kind)]:
        raise InputError(f"{label} holds no tree. Add `histogram`. {suggest('', histograms)}")
    others = (f"{found!r} is a {kind}. {root_class_remedy(kind)}" for found, kind in kinds.items())
    raise InputError(f"{label} holds neither a tree nor a histogram. {next(others, '')}".strip())
