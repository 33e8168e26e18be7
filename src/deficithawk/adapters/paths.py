"""From the paths and globs that a user wrote to files, each once."""

import glob
import os
import re
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from deficithawk.adapters import formats
from deficithawk.adapters.ledger import Ledger, display_name
from deficithawk.adapters.tables.cells import parse_number
from deficithawk.adapters.text import require_file
from deficithawk.errors import InputError

_URL = r"\w{2,}://"
_ROOT_SCHEMES = ("root", "roots", "xroot", "xroots", "http", "https")
_NOT_ROOT = re.compile(
    r"\.(csv|tsv|txt|dat|json|ya?ml|xml|gz|parquet|arrow|h5|hdf5?|np[yz])$", re.I
)
_ONLY_ROOT = (
    "is a URL, and only ROOT files are read from one, by root://, https:// or http://. Download "
    "the file, and give its path."
)
_PASSWORD = re.compile(r"(?<=://)([^/@:]*):[^/]*@")
_SECRET_PARAMETER = re.compile(r"([?&][^=&]*(?:auth|token|sig|key|cred|pass)[^=&]*)=[^&]*", re.I)


class File(NamedTuple):
    """`name` is the path as the user would write it, for messages and the ledger.

    A ROOT file on a server has an `address`. Its name and path lack any secret in that.
    """

    path: Path
    name: str
    format: formats.Format = formats.ROOT
    address: str = ""

    @property
    def partition(self) -> dict[str, Any]:
        """The columns that a Parquet or Arrow file has in the names of its folders: run=7/."""
        is_arrow = self.format.library == "pyarrow"
        pairs = (unquote(folder).partition("=") for folder in Path(self.name).parent.parts)
        texts = {key: text for key, equals, text in pairs if equals and is_arrow}
        texts = {key: text.replace("__HIVE_DEFAULT_PARTITION__", "") for key, text in texts.items()}
        numbers = {key: parse_number(text, ".") for key, text in texts.items()}
        return {key: texts[key] if own is None else own for key, own in numbers.items()}


def find_files(written: Any, base: Path, label: str, ledger: Ledger) -> list[File]:
    """The files behind a path, a glob or a list of them. A glob's matches are sorted."""
    files: dict[object, File] = {}
    for pattern in written if isinstance(written, list | tuple) else [written]:
        if not isinstance(pattern, str | os.PathLike) or "\0" in str(pattern):
            raise InputError(f"{label}: {pattern!r:.60} is not a path. Correct `path`.")
        for file in _matches(os.fspath(pattern), base, label):
            identity = file.address or _identity(file.path)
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
    if first.address:
        raise InputError(f"{label}: {first.name} {_ONLY_ROOT}")
    return first


def root_file(name: str, folder: Path, label: str, ledger: Ledger) -> File | None:
    """The ROOT file or URL that a datacard or HistFactory's XML names; None if it is not there."""
    if re.match(_URL, name):
        return find_files(name, folder, label, ledger)[0]
    path = folder / name
    is_there = os.path.isfile(path)  # noqa: PTH113
    return File(path, display_name(path, ledger.base)) if is_there else None


def _identity(path: Path) -> object:
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _without_secrets(address: str) -> str:
    """For messages and results, which are passed around."""
    return _SECRET_PARAMETER.sub(r"\1=...", _PASSWORD.sub(r"\1@", address))


def _remote_file(address: str, label: str) -> File:
    name = _without_secrets(address)
    scheme, _, place = name.partition("?")[0].partition("://")
    if scheme.lower() not in _ROOT_SCHEMES or _NOT_ROOT.search(place.lower()):
        raise InputError(f"{label}: {name} {_ONLY_ROOT}")
    if "*" in place:
        raise InputError(f"{label}: {name} is a URL, which takes no wildcard. List the files.")
    return File(Path(place), name, address=address)


def _matches(pattern: str, base: Path, label: str) -> list[File]:
    # The os.path functions are used because they do not raise on an overlong or odd name.
    expanded = os.path.expanduser(pattern)  # noqa: PTH111
    exists = os.path.exists(base / expanded)  # noqa: PTH110
    inside = re.fullmatch(r"(.*\.root):(.+)", _without_secrets(pattern))
    if not exists and not inside and re.match(_URL, pattern):
        return [_remote_file(pattern, label)]
    if not exists and inside:
        raise InputError(
            f"{label}: give the file alone, as `path: {inside[1]}`, and {inside[2]!r} as its "
            "`tree` or `histogram`."
        )
    if os.path.isdir(base / expanded):  # noqa: PTH112
        names = _parts_of(base / expanded, pattern, label)
    elif exists or not glob.has_magic(pattern):
        names = {pattern: base / expanded}
    else:
        found = sorted(glob.glob(expanded, root_dir=base, recursive=True))  # noqa: PTH207
        names = {name: base / name for name in found if not (base / name).is_dir()}
    if not names:
        raise InputError(f"{label}: no file matches {pattern!r} in {base}. Correct the pattern.")
    try:
        for path in names.values():
            require_file(path)
        return [File(path, name, formats.recognise(path)) for name, path in names.items()]
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def _parts_of(folder: Path, name: str, label: str) -> dict[str, Path]:
    """The files of a Parquet or Arrow dataset. Those named from . or _ are its bookkeeping."""
    found = sorted(glob.glob("**", root_dir=folder, recursive=True))  # noqa: PTH207
    parts = [p for p in map(Path, found) if not any(step[0] == "_" for step in p.parts)]
    names = {
        (name / part).as_posix(): folder / part for part in parts if not (folder / part).is_dir()
    }
    strays = (own for own, path in names.items() if formats.recognise(path).library != "pyarrow")
    if (stray := next(strays, None if names else "it")) is not None:
        raise InputError(
            f"{label}: {name} is a folder, and {stray} is not a Parquet or Arrow file. Give the "
            f"path of a file, or a pattern such as {Path(name, '*.root').as_posix()}."
        )
    return names
