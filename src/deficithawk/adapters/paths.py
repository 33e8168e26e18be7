"""From the paths and globs that a user wrote to files, each once."""

import glob
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.text import require_file
from deficithawk.errors import InputError


class File(NamedTuple):
    """`name` is the path as the user would write it, for messages and the ledger."""

    path: Path
    name: str


def find_files(written: Any, base: Path, label: str, ledger: Ledger) -> list[File]:
    """The files behind a path, a glob or a list of them. A glob's matches are sorted."""
    files: dict[tuple[int, int] | Path, File] = {}
    for pattern in written if isinstance(written, list | tuple) else [written]:
        if not isinstance(pattern, str | os.PathLike) or "\0" in str(pattern):
            raise InputError(f"{label}: {pattern!r:.60} is not a path. Correct `path`.")
        for file in _matches(os.fspath(pattern), base, label):
            status = file.path.stat()
            identity = (status.st_dev, status.st_ino) if status.st_ino else file.path.resolve()
            if identity in files:
                ledger.warn(f"{label}: {file.name} is listed more than once. It is read once.")
            files.setdefault(identity, file)
    if not files:
        raise InputError(f"{label}: `path` lists no file. Add one.")
    return list(files.values())


def find_file(written: Any, base: Path, label: str, ledger: Ledger) -> File:
    first, *others = find_files(written, base, label, ledger)
    if others:
        raise InputError(f"{label}: `path` gives {len(others) + 1} files. Name just one here.")
    return first


def is_root_file(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return stream.read(5) == b"root\0" or path.suffix.lower() == ".root"
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def _matches(pattern: str, base: Path, label: str) -> list[File]:
    # The os.path functions are used because they do not raise on an overlong or odd name.
    expanded = os.path.expanduser(pattern)  # noqa: PTH111
    exists = os.path.exists(base / expanded)  # noqa: PTH110
    if not exists and re.match(r"\w{2,}://", pattern):
        raise InputError(f"{label}: {pattern} is a URL. Download the file, and give its path.")
    if not exists and (inside := re.fullmatch(r"(.*\.root):(.+)", pattern)):
        raise InputError(
            f"{label}: give the file alone, as `path: {inside[1]}`, and {inside[2]!r} as its "
            "`tree` or `histogram`."
        )
    if exists or not glob.has_magic(pattern):
        files = [File(base / expanded, pattern)]
    else:
        names = sorted(glob.glob(expanded, root_dir=base, recursive=True))  # noqa: PTH207
        files = [File(base / name, name) for name in names if not (base / name).is_dir()]
    if not files:
        raise InputError(f"{label}: no file matches {pattern!r} in {base}. Correct the pattern.")
    try:
        for file in files:
            require_file(file.path)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    return files
