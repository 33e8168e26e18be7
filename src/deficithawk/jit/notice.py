"""While kernels compile, tell the user why the run is slow."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from typing import Any

from numba.core import event

_COMPILING = "Compiling for this machine, which takes some seconds."
_STORED = "Later runs reuse the result."
_NOT_STORED = "Every run will do so, unless NUMBA_CACHE_DIR names a writable folder."


class _Listener(event.Listener):
    """numba calls it around each compilation, of which only one runs at a time."""

    def __init__(self) -> None:
        self.kernels: set[Any] = set()
        self.announcing = 0
        self._logged = self._printed = False

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if dispatcher not in self.kernels:
            return
        message = f"{_COMPILING} {_STORED if dispatcher.stats.cache_path else _NOT_STORED}"
        if not self._logged:
            self._logged = True
            logging.getLogger("deficithawk").info(message)
        if self.announcing and not self._printed:
            self._printed = True
            print(message, file=sys.stderr, flush=True)

    def on_end(self, compilation: Any) -> None:
        pass


_listener = _Listener()
event.register("numba:compile", _listener)


def watch(dispatcher: Any) -> None:
    _listener.kernels.add(dispatcher)


@contextlib.contextmanager
def announced() -> Iterator[None]:
    """Meanwhile, the notice also goes to stderr."""
    _listener.announcing += 1
    try:
        yield
    finally:
        _listener.announcing -= 1
