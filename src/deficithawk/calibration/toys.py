"""Toy statistics on demand: from memory, from the store, or newly drawn on the engine."""

import functools
import itertools
import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from deficithawk.calibration.draw import Drawer
from deficithawk.calibration.running.engine import Engine
from deficithawk.calibration.running.store import ToyStore
from deficithawk.calibration.streams import stream_key
from deficithawk.digests import digest
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats
from deficithawk.model.variations import WeightedTable
from deficithawk.statistic.hawk import Hawk, rounded
from deficithawk.statistic.kernels.counting import YELLIN

# Raising this makes every stored toy useless. A change to how only some are drawn or scored
# belongs in their own digest.
TOY_RECIPE = 1

_TASK_SECONDS = 0.05
_REMEMBERED_NUMBERS = 2**22


class Sampler(Protocol):
    """A recipe for toys, in groups. Group i is the same in whatever range it is asked for."""

    @property
    def shape(self) -> tuple[int, int]:
        """The toys in a group, and the numbers of each: its statistic, and then any weights."""
        ...

    @property
    def digest(self) -> str: ...

    @property
    def compiled(self) -> bool: ...

    def seconds_per_toy(self, strength: float) -> float:
        """A rough figure from the problem's size alone, so that plans never depend on a clock."""
        ...

    def sample(self, strength: float, seed: int, start: int, stop: int) -> Floats:
        """Groups `start` to `stop`, each of this `shape`."""
        ...


@dataclass(frozen=True, eq=False)
class HawkSampler:
    """H under the strength that it tests."""

    hawk: Hawk
    _drawers: Cache[Drawer] = field(default_factory=lambda: Cache(1))

    @property
    def shape(self) -> tuple[int, int]:
        return 1, 1

    @property
    def digest(self) -> str:
        return self.hawk.digest

    @property
    def compiled(self) -> bool:
        return self.hawk.compiled

    def seconds_per_toy(self, strength: float) -> float:
        hawk = self.hawk
        entries = strength + float(hawk.toy_background.sum())
        if not hawk.regions.scanned:
            entries = min(entries, 2 * len(hawk.regions.order))
        else:
            # A binned part has no more entries than bins, however many events it has.
            for part in (own.part for own in hawk.regions.parts if own.part.space.binned):
                events = (strength * hawk.shape[part.cells] + hawk.toy_background[part.cells]).sum()
                entries -= max(float(events) - 2 * part.space.size, 0)
        seconds = 1e-7 + 1e-8 * entries
        if (variations := hawk.yields.toy_variations) is not None:
            seconds = 2 * seconds + variations.draws.seconds
        for sums in hawk.shape_sums:
            per_lane = (1e-7 if hawk.kind == YELLIN else 2e-8) * entries
            seconds += len(sums) * (per_lane if sums.ndim == 2 else 1e-8)
        seconds += 1e-8 * sum(cuts.work(entries) for cuts in hawk.regions.priced)
        return seconds if self.compiled else 1e-3 + 100 * seconds

    def sample(self, strength: float, seed: int, start: int, stop: int) -> Floats:
        hawk = self.hawk
        tested = hawk.at(strength)
        key = stream_key(seed, "calibration")
        drawer = self._drawers.get_or_compute(strength, self._drawer, strength)
        batches = drawer.batches(key, start, stop)
        values = np.concatenate([tested.values(batch) for batch in batches])
        if (variations := hawk.yields.toy_variations) is not None:
            values[variations.draws.failures(key, start, stop)] = np.nan
        return values.reshape(-1, *self.shape)

    def _drawer(self, strength: float) -> Drawer:
        return Drawer(self.hawk.rates_at(strength), self.hawk.regions, self.hawk.yields.space)


class Toys:
    """The toys of one run: one seed, one engine, and perhaps a store."""

    def __init__(self, seed: int, engine: Engine, store: ToyStore | None = None) -> None:
        self.seed, self.engine, self.store = seed, engine, store
        self._memory: Cache[Floats] = Cache(_REMEMBERED_NUMBERS, _room_taken)
        # Aimed draws of the nuisance parameters, which a limit and its band share.
        self.aimed: Cache[WeightedTable] = Cache(1)
        # For each strength's toys: how many fits failed, and of how many.
        self._failures: dict[str, tuple[int, int]] = {}

    @property
    def failed_fits(self) -> int:
        return sum(failed for failed, _ in self._failures.values())

    @property
    def failed_share(self) -> float:
        return self.failed_fits / max(sum(toys for _, toys in self._failures.values()), 1)

    def first(self, sampler: Sampler, strength: float, count: int) -> Floats:
        """The first `count` groups of toys. A statistic is NaN where its fit failed."""
        strength = rounded(strength)
        key = digest(f"{TOY_RECIPE} {sampler.digest} {self.seed} {strength!r}")
        values = self._memory.get_or_compute(key, np.empty, (0, *sampler.shape))
        if len(values) < count and self.store is not None:
            stored, numbers = self.store.load(key), math.prod(sampler.shape)
            stored = stored[: len(stored) // numbers * numbers].reshape(-1, *sampler.shape)
            values = max(values, stored, key=len)
        if len(values) < count:
            values = self._extended(values, sampler, strength, count, key)
        self._memory.put(key, values)
        failed = np.isnan(values[:count, :, 0])
        self._failures[key] = max((int(failed.sum()), failed.size), self._failures.get(key, (0, 0)))
        return values[:count]

    def _extended(
        self, values: Floats, sampler: Sampler, strength: float, count: int, key: str
    ) -> Floats:
        seconds = (count - len(values)) * sampler.shape[0] * sampler.seconds_per_toy(strength)
        width = self.engine.width if seconds > 1e-3 else 1
        pieces = min(width * math.ceil(seconds / _TASK_SECONDS / width), count - len(values))
        bounds = np.linspace(len(values), count, pieces + 1).astype(int).tolist()
        tasks = [
            functools.partial(sampler.sample, strength, self.seed, start, stop)
            for start, stop in itertools.pairwise(bounds)
        ]
        done, waiting, unsaved = [values], {}, 0
        self.engine.progress.begin_round(strength, count - len(values), seconds)
        try:
            for number, piece in self.engine.run(tasks, sampler.compiled):
                self.engine.advance(len(piece))
                waiting[number] = piece
                while len(done) - 1 in waiting:
                    done.append(waiting.pop(len(done) - 1))
                    unsaved += 1
                if self.store is not None and unsaved >= 32 * width:
                    self.store.save(key, np.concatenate(done).ravel())
                    unsaved = 0
        finally:
            # Also on Ctrl-C: what is finished is kept.
            if self.store is not None and unsaved:
                self.store.save(key, np.concatenate(done).ravel())
        return np.concatenate(done)


def _room_taken(toys: Floats) -> int:
    """A search goes back and forth between three strengths, so that many always fit."""
    return min(toys.size, _REMEMBERED_NUMBERS // 3)
