"""Compiled kernels on disk. This is the one file that relies on numba's internals.

numba's own cache ignores a folder that it cannot write to, as in a container or on CVMFS. It
loads damaged code, two processes that save at once can mix up its index, and every load first
imports the whole compiler. Here each kernel and signature has one file, with a checksum.
"""

import contextlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from deficithawk._version import __version__
from deficithawk.digests import digest
from deficithawk.files import write_atomically

# Raise this once tests/test_jit.py passes with a newer numba.
NEWEST_NUMBA = (0, 68)


def attach(dispatcher: Any, sources: str) -> bool:
    """Give a kernel this cache. False, with nothing changed, for a numba that was not tried."""
    if numba.version_info.short > NEWEST_NUMBA:
        return False
    dispatcher._cache = _Cache(dispatcher.py_func, sources)
    # No kernel takes another library's types, so their numba extensions need not be imported.
    dispatcher._compilation_chain_init_hook = lambda: None
    return True


class _Cache:
    """What a dispatcher asks of its cache. Code that cannot be loaded is compiled again."""

    def __init__(self, function: Callable[..., Any], sources: str) -> None:
        self._function, self._sources = function, sources

    @property
    def cache_path(self) -> Path | None:
        """Where new code is written: the first folder that allows it."""
        return next(filter(_is_writable, self._folders()), None)

    def load_overload(self, signature: Any, context: Any) -> Any:
        name, own = self._file_name(signature, context.codegen()), self.cache_path
        for folder in self._folders():
            # A writable folder that was passed over stays unused: an empty NUMBA_CACHE_DIR
            # gives a fresh start.
            if folder == own or not _is_writable(folder):
                with contextlib.suppress(Exception):
                    return self._load(folder / name, signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        folder = self.cache_path
        # Dynamic globals are addresses, which hold only in this process.
        if folder is None or compiled.library.has_dynamic_globals:
            return
        # A full disk costs only the caching.
        with contextlib.suppress(Exception):
            from numba.core.serialize import dumps

            content = dumps((signature, compiled._reduce()))
            path = folder / self._file_name(signature, compiled.codegen)
            write_atomically(path, self._checksum(content) + b"\n" + content)

    def _load(self, path: Path, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        checksum, _, content = path.read_bytes().partition(b"\n")
        if checksum != self._checksum(content):
            raise ValueError(f"{path} is stale or damaged")
        stored_signature, reduced = pickle.loads(content)
        if stored_signature != signature:
            raise ValueError(f"{path} is for other types of the same names")
        rtsys.initialize(context)
        return CompileResult._rebuild(context, *reduced)

    def _checksum(self, content: bytes) -> bytes:
        return digest(self._sources, content).encode()

    def _file_name(self, signature: Any, codegen: Any) -> str:
        function, processor = self._function, codegen.magic_tuple()
        variant = digest(
            f"{signature} {processor} {numba.__version__} {sys.implementation.cache_tag}"
        )
        return f"{function.__module__}.{function.__qualname__}-{variant[:16]}.kernel"

    def _folders(self) -> list[Path]:
        """NUMBA_CACHE_DIR if it is set, the package's own `__pycache__`, and the user's cache."""
        release = f"deficithawk-{__version__}"
        folders = [Path(self._function.__code__.co_filename).parent / "__pycache__"]
        if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
            folders.insert(0, Path(chosen, release))
        # A batch job may have no home folder.
        with contextlib.suppress(RuntimeError):
            folders.append(
                Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", release)
            )
        return folders


def _is_writable(folder: Path) -> bool:
    """Whether it can be written to, or else created."""
    folder = folder.absolute()
    nearest = next(filter(os.path.exists, [folder, *folder.parents]), folder)
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)
