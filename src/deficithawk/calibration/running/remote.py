"""Tasks on an executor that is not ours, whose workers may differ from us, die or be absent."""

import contextlib
import functools
import pickle
import queue
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from deficithawk import _version
from deficithawk.calibration.running import cluster
from deficithawk.digests import digest
from deficithawk.errors import ComputationError, DeficitHawkError, InputError

Outcome = TypeVar("Outcome")

_LIBRARIES = ("numpy", "scipy", "numba", "iminuit", "pyhf", "uproot", "awkward")
_SECONDS_BETWEEN_LOOKS = 2
_SAME_VERSION = "Install the same version of deficithawk on every worker."


class Build(NamedTuple):
    """`source` tells apart two copies of the package that claim one version."""

    version: str
    source: str

    @classmethod
    def here(cls) -> "Build":
        return cls(_version.__version__, _source_digest())


class Remote:
    def __init__(self, executor: Executor, warn: Callable[[str], None]) -> None:
        self.executor, self.warn = executor, warn
        self.dask = cluster.Cluster.behind(executor)

    def run(
        self, tasks: Sequence[Callable[[], Outcome]], if_killed: Callable[[int], Outcome]
    ) -> Iterator[tuple[int, Outcome]]:
        futures: dict[Future[Any], int] = {}
        finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        try:
            for number, task in enumerate(tasks):
                with self._explained():
                    future = self._submit(task)
                futures[future] = number
                future.add_done_callback(finished.put)
            while futures:
                future = self._next(finished)
                number = futures.pop(future)
                if not future.cancelled() and cluster.is_killed(future.exception()):
                    yield number, if_killed(number)
                    continue
                with self._explained():
                    outcome, libraries = future.result()
                self._compare(libraries)
                yield number, outcome
        finally:
            for future in futures:
                future.cancel()

    def _submit(self, task: Callable[[], Any]) -> Future[Any]:
        if self.dask is None:
            return self.executor.submit(_checked, Build.here(), task)
        import cloudpickle

        # A scheduler opens whatever it passes on, but bytes. This way it needs no deficithawk.
        call = _Call(_checked, Build.here(), cloudpickle.dumps(task))
        return self.dask.executor.submit(pickle.loads, pickle.dumps(call))

    def _next(self, finished: "queue.SimpleQueue[Future[Any]]") -> Future[Any]:
        while True:
            try:
                return finished.get(timeout=_SECONDS_BETWEEN_LOOKS)
            except queue.Empty:
                if self.dask is not None:
                    self.dask.look()

    def _compare(self, libraries: dict[str, str]) -> None:
        for name, ours in _libraries().items():
            if libraries[name] != ours:
                self.warn(
                    f"A worker has {name} {libraries[name]}, and the {ours} recorded here is this "
                    "machine's. A rerun may differ within the Monte Carlo error. For the same "
                    "numbers, install the same versions on all machines."
                )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (DeficitHawkError, MemoryError):
            raise
        except Exception as error:
            if self.dask is not None and not self.dask.connected:
                raise self.dask.lost() from error
            if isinstance(error, pickle.PicklingError | TypeError) and "pickle" in str(error):
                raise InputError(
                    f"The analysis holds something that cannot be sent to workers ({error}). "
                    "Give an open file as its `path`, or read it into an array."
                ) from error
            if isinstance(error, CancelledError):
                problem = "The work was cancelled by a restart, or the cluster's scheduler is lost."
            elif isinstance(error, ImportError):
                problem = f"A worker cannot run the work ({error}). {_SAME_VERSION}"
            else:
                reason = f"{type(error).__name__}: {str(error)[:300].rstrip('.')}"
                problem = f"The executor failed ({reason}). Check its workers and their memory."
            raise ComputationError(f"{problem} With `--cache`, finished toys are kept.") from error


class _Call:
    """Unpickling it makes the call."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


def _checked(wanted: Build, task: Callable[[], Any] | bytes) -> tuple[Any, dict[str, str]]:
    """Each task checks for itself, since workers come and go."""
    if (found := Build.here()) != wanted:
        which = f"deficithawk {found.version}, and this is {wanted.version}"
        if found.version == wanted.version:
            which = f"a deficithawk {found.version} whose code differs from this one's"
        raise ComputationError(f"A worker has {which}. {_SAME_VERSION}")
    return (pickle.loads(task) if isinstance(task, bytes) else task)(), _libraries()


@functools.cache
def _source_digest() -> str:
    paths = sorted(Path(_version.__file__).parent.rglob("[!.]*.py"), key=Path.as_posix)
    return digest(*(path.read_bytes().replace(b"\r\n", b"\n") for path in paths))


@functools.cache
def _libraries() -> dict[str, str]:
    found = {"Python": "{}.{}".format(*sys.version_info)}
    for name in _LIBRARIES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "in no version"
    return found
