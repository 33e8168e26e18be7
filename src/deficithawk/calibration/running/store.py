"""Finished toys on disk.

An entry holds the first n toys of one sampler, strength and seed, so a longer entry always
contains a shorter one: topping up, resuming, merging and racing all come down to keeping the
longest. It is the file `v1/<key[:2]>/<key>.toys`: a line of JSON (`format_version`, `key`, `toys`,
`sha256` of the rest), then that many little-endian doubles.
"""

import json
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from deficithawk.digests import digest
from deficithawk.errors import InputError
from deficithawk.files import write_atomically, write_output
from deficithawk.model.arrays import Floats

FORMAT_VERSION = 1
_FOLDER = f"v{FORMAT_VERSION}"


class ToyStore:
    """Trouble with the disk costs only the caching, and is reported through `warn`."""

    def __init__(self, folder: Path, warn: Callable[[str], None]) -> None:
        self.folder, self.warn = folder, warn
        self._writable = True

    def load(self, key: str) -> Floats:
        try:
            return read_entry(_entry(self.folder, key))
        except ValueError:
            self.warn(
                f"The toy store in {self.folder} had damaged entries. They were recomputed, so the "
                "result is sound. If this recurs, check that disk, or name another `cache` folder."
            )
        except OSError:
            pass
        return np.empty(0)

    def save(self, key: str, values: Floats) -> None:
        path = _entry(self.folder, key)
        if not self._writable or _length(path) >= len(values):
            return
        try:
            write_atomically(path, _content(key, values))
        except OSError as error:
            self._writable = False
            self.warn(
                f"New toys are not being stored in {self.folder}: {error.strerror}. Name a `cache` "
                "folder that is writable, or turn the store off (`--no-cache`, `cache=False`)."
            )


def merge_stores(sources: Iterable[Path], target: Path) -> tuple[int, int]:
    """Bring the longest sound copy of each entry into `target`. Returns (copied, damaged)."""
    copied = damaged = 0
    for source in sources:
        if not source.is_dir():
            raise InputError(f"{source} is not a folder. Give the `--cache` folder of each job.")
        for path in sorted(source.glob(f"{_FOLDER}/*/*.toys")):
            try:
                values = read_entry(path)
            except (OSError, ValueError):
                damaged += 1
                continue
            if len(values) > _length(_entry(target, path.stem)):
                write_output(_entry(target, path.stem), _content(path.stem, values))
                copied += 1
    return copied, damaged


def read_entry(path: Path) -> Floats:
    """Raises ValueError if the entry is damaged."""
    line, _, body = path.read_bytes().partition(b"\n")
    if json.loads(line[:1000]) != _header(path.stem, body):
        raise ValueError(f"{path} does not match its header")
    return np.frombuffer(body, dtype="<f8")


def _entry(folder: Path, key: str) -> Path:
    return folder / _FOLDER / key[:2] / f"{key}.toys"


def _length(path: Path) -> int:
    try:
        return len(read_entry(path))
    except (OSError, ValueError):
        return 0


def _header(key: str, body: bytes) -> dict[str, object]:
    return {
        "format_version": FORMAT_VERSION,
        "key": key,
        "toys": len(body) // 8,
        "sha256": digest(body),
    }


def _content(key: str, values: Floats) -> bytes:
    body = values.astype("<f8").tobytes()
    return json.dumps(_header(key, body)).encode() + b"\n" + body
