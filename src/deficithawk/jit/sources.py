"""Which source files a kernel's machine code depends on.

numba watches only a kernel's own file, though the machine code also holds the kernels and
constants of the files that it imports. Here a change to any of those makes stored code stale.
"""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from deficithawk.digests import digest

_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)|^import ([\w.]+)", re.MULTILINE)


def source_digest(function: Callable[..., Any]) -> str:
    """Of the function's file, and all in its package that this imports, however indirectly.

    Raises OSError if there is no source file.
    """
    return _with_imports(Path(function.__code__.co_filename), function.__module__)


@functools.cache
def _with_imports(path: Path, module: str) -> str:
    root = path.parents[module.count(".") + (path.stem == "__init__")]
    package, seen, waiting = module.partition(".")[0], {path}, [path]
    while waiting:
        fresh = _read(waiting.pop(), root, package)[1] - seen
        seen |= fresh
        waiting += fresh
    return digest(*sorted(_read(each, root, package)[0] for each in seen))


@functools.cache
def _read(path: Path, root: Path, package: str) -> tuple[str, frozenset[Path]]:
    """A file's digest, and the files of the package that it imports at its top level."""
    text = path.read_text(encoding="utf-8")
    found = set()
    for source, names, whole in _IMPORT.findall(text):
        parts = (source or whole).split(".")
        if parts[0] == package:
            home = root.joinpath(*parts)
            if home.is_dir():
                found |= {home / f"{name}.py" for name in ["__init__", *re.findall(r"\w+", names)]}
            found.add(home.with_suffix(".py"))
    # The package's own first file only gathers the public names.
    found.discard(root / package / "__init__.py")
    return digest(text), frozenset(filter(Path.is_file, found))
