"""One line on stderr that says how far the work is, and how long the rest will take."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class _Count:
    """Work of a known size. Its pace is measured from the first finished piece, which may have
    waited for compilation or for a worker."""

    unit: str
    total: int
    done: int = 0
    first: tuple[float, int] | None = None

    def add(self, amount: int, now: float) -> None:
        self.done += amount
        self.first = self.first or (now, self.done)

    def __str__(self) -> str:
        return f"{self.done:,} of {self.total:,} {self.unit}"

    def left(self, now: float) -> str:
        if self.first is None or self.done in (self.first[1], self.total):
            return ""
        pace = (now - self.first[0]) / (self.done - self.first[1])
        return f", about {_duration(pace * (self.total - self.done))} left"


class Progress:
    """Toys come in rounds, one for each signal strength that is tested.

    A search does not know how many rounds it will need, so it gives a plan, and revises that as it
    goes. Without a plan, the time left is that of the round.
    """

    def __init__(self, shown: bool, clock: Callable[[], float] = time.monotonic) -> None:
        self.shown, self._clock = shown, clock
        self._start = clock()
        # A log file gets a plain line now and then, and no carriage returns.
        self._live = shown and sys.stderr.isatty()
        self._due = self._start + (1 if self._live else 15)
        self._count: _Count | None = None
        self._place, self._width = "", 0
        self._plan: _Count | None = None
        # A plan for several searches, in estimated microseconds; and those of one toy of the round.
        self._whole: _Count | None = None
        self._microseconds = 0

    def __bool__(self) -> bool:
        return self.shown

    def begin(self, unit: str, total: int) -> None:
        """For large pieces: a terminal should not stay blank until the first one is finished."""
        if self._live:
            self._write(str(_Count(unit, total)))

    def plan(self, name: str = "", work: int = 0) -> None:
        """Begin a search of about so much work, in toys and tested strengths; or end it."""
        self._plan = _Count(name, work) if work else None

    @contextmanager
    def whole(self, name: str, seconds: float) -> Iterator[None]:
        """Several searches, whose toys together have about this estimated cost, if any is given.
        The time left is then that of them all."""
        self._whole = _Count(name, round(1e6 * seconds)) if seconds else None
        try:
            yield
        finally:
            self._whole = None

    def step(self, name: str = "", share: float = 0.0) -> None:
        """Count a tested strength. The search may now have another name, or know the `share` of
        its work that is done."""
        if self.shown and (plan := self._plan) is not None:
            plan.unit = name or plan.unit
            plan.total = int(plan.done / share) if share else plan.total
            self._count_in(1, None)

    def begin_round(self, strength: float, toys: int, seconds: float = 0.0) -> None:
        """`seconds` is their estimated cost."""
        self._count, self._place = _Count("toys", toys), f"at {strength:.4g} signal events: "
        self._microseconds = round(1e6 * seconds / toys)

    def advance(self, amount: int, unit: str, total: int | None) -> None:
        count = self._count
        if total is not None and (count is None or (count.unit, count.total) != (unit, total)):
            self._place, self._plan, count = "", None, _Count(unit, total)
        if self.shown and count is not None:
            self._count_in(amount, count)
            self._count = count if count.done < count.total else None

    def _count_in(self, amount: int, count: _Count | None) -> None:
        now, plan, cost = self._clock(), self._whole or self._plan, 1
        if self._whole:
            cost = self._microseconds if count and count.unit == "toys" else 0
        if count:
            count.add(amount, now)
        line = f"{self._place}{count}" if count else ""
        if plan is not None:
            plan.add(cost * amount, now)
            certain = plan.done + (cost * (count.total - count.done) if count else 0)
            # A search that outruns its plan is taken to be two thirds through.
            if certain >= plan.total:
                plan.total = 3 * certain // 2 + 1
            line = f"{plan.unit}{plan.left(now)}" + (line and f"; {line}")
        elif count is not None and (left := count.left(now)):
            line += left + " in this round" * (count.unit == "toys")
        if now >= self._due:
            self._due = now + (0.2 if self._live else 15)
            self._write(f"[{_duration(now - self._start)}] {line}")

    def close(self) -> None:
        if self._width:
            self._write("")

    def _write(self, line: str) -> None:
        if self._live:
            # The cursor goes back to the start, so that any other message replaces the line.
            room = shutil.get_terminal_size().columns - 1
            line = line if len(line) <= room else line.replace(self._place, "")[:room]
            print(line.ljust(self._width), end="\r", file=sys.stderr, flush=True)
            self._width = len(line)
        else:
            print(line, file=sys.stderr, flush=True)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
