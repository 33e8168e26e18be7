"""What a command may use to get its numbers. None of it changes them."""

import contextlib
import functools
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from deficithawk.calibration.budget import DEFAULT_PRECISION
from deficithawk.calibration.running.cluster import dask_executor
from deficithawk.calibration.running.engine import Engine
from deficithawk.calibration.running.store import ToyStore
from deficithawk.calibration.toys import Toys
from deficithawk.errors import InputError
from deficithawk.inference.run import Run, warn_once

_MOST_WORKERS = 4096


@dataclass(frozen=True)
class Resources:
    """`cache` is a folder, False for none, or None for the folder in DEFICITHAWK_CACHE, if any."""

    workers: int | None = None
    executor: Executor | None = None
    scheduler: str | None = None
    cache: str | os.PathLike[str] | bool | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole_number(self.workers, "workers", _MOST_WORKERS)
        if self.executor is not None and self.scheduler is not None:
            raise InputError("Give `executor` or `scheduler`, not both.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError("executor: give a concurrent.futures executor.")
        if self.cache is not False and not isinstance(self.cache, str | os.PathLike | None):
            raise InputError("cache: give the folder to keep toys in, or False.")

    @property
    def cache_folder(self) -> Path | None:
        folder = os.environ.get("DEFICITHAWK_CACHE") if self.cache is None else self.cache
        return None if isinstance(folder, bool) or not folder else Path(folder).absolute()

    @contextlib.contextmanager
    def run(self, spec: Mapping[str, Any]) -> Iterator[Run]:
        with contextlib.ExitStack() as stack:
            executor, workers = self.executor, self.workers and int(self.workers)
            if self.scheduler is not None:
                executor = stack.enter_context(dask_executor(self.scheduler))
            engine = stack.enter_context(Engine(workers, executor, self.progress))
            run = Run(
                Toys(int(spec.get("seed", 0)), engine),
                cl=float(spec.get("cl", 0.9)),
                method=spec.get("method", "auto"),
                toy_count=int(spec["toys"]) if "toys" in spec else None,
                precision=float(spec.get("precision", DEFAULT_PRECISION)),
                power_constraint=bool(spec.get("power_constraint", False)),
                cls=bool(spec.get("cls", False)),
            )
            # `run.warn` would make a cycle, which keeps the toys in memory after the run.
            engine.warn = functools.partial(warn_once, run.warnings)
            if self.cache_folder is not None:
                run.toys.store = ToyStore(self.cache_folder, engine.warn)
            yield run


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def whole_number(value: Any, name: str, most: float) -> int:
    if not (is_number(value) and 1 <= value <= most and value % 1 == 0):
        raise InputError(f"{name}: {value!r} must be a whole number from 1 to {most:,.0f}.")
    return int(value)
