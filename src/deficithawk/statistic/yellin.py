"""Tables of Yellin's C_n(x, mu), for whichever mu is asked.

C_n(x, mu) is the chance that, with mu events expected in all, every interval with at most n
events expects less than x (S. Yellin, Phys. Rev. D 66, 032005). Given the number of events, the
widest intervals as shares of the range do not depend on mu. So experiments are simulated once
for each number of events, and a table is their Poisson mixture.

The table only ranks intervals. The hawk is calibrated with the same table, so its noise cannot
spoil coverage.
"""

import functools
import math
import threading

import numpy as np

from deficithawk import ceilings
from deficithawk.jit import kernel
from deficithawk.model.arrays import Floats

_COLUMNS = 1024
_SEED = 32005
_building = threading.Lock()


def cn_table(total: float, most_events: float = math.inf) -> Floats:
    """Row n, column k holds C_n(total * (k / columns)**2, total)."""
    ceilings.enforce(
        total,
        ceilings.YELLIN_EVENTS,
        "Expected events with `statistic: yellin`",
        "Use `statistic: poisson`, which C_n approaches at large counts.",
    )
    # Workers that need the same table wait for the first, instead of repeating it.
    with _building:
        return _mixture(float(f"{total:.12g}"), most_events + 2)


@functools.lru_cache(maxsize=4)
def _mixture(total: float, most_rows: float) -> Floats:
    reach = 5 * math.sqrt(total)
    counts = range(max(int(total - reach), 1), int(total + reach) + 8)
    histogram = np.zeros((int(min(counts.stop, most_rows)), _COLUMNS + 1))
    for events in counts:
        chance = math.exp(events * math.log(total) - total - math.lgamma(events + 1))
        _add(_widest_columns(events, int(min(events, most_rows))), chance, histogram)
    # Rounding must not let a higher n rank as the deeper deficit.
    return np.minimum.accumulate(np.cumsum(histogram, axis=1), axis=0)


@functools.lru_cache(maxsize=800)
def _widest_columns(events: int, rows: int) -> np.ndarray:
    """For each n (row) and experiment, the column just past its widest interval with n events.

    With n >= `events` that is the whole range, which is not less than any x: there is no row.
    """
    # A table mixes about 3.5 sqrt(events) such sets, for 10,000 to 200,000 experiments in all.
    experiments = int(np.clip(5e6 / events, 1e4, 2e5) / (3.5 * math.sqrt(events)))
    ends = np.random.default_rng([_SEED, events]).random((experiments, events + 2), np.float32)
    ends[:, 0], ends[:, -1] = 0, 1
    ends.sort(axis=1)
    widest = np.zeros((experiments, rows), dtype=np.float32)
    _measure(ends, widest)
    return np.minimum(np.sqrt(widest.T) * _COLUMNS + 1, _COLUMNS).astype(np.uint16, order="C")


@kernel
def _measure(ends: np.ndarray, widest: np.ndarray) -> None:
    for experiment in range(len(ends)):
        row = widest[experiment]
        for left in range(ends.shape[1] - 1):
            start, later = ends[experiment, left], ends[experiment, left + 1 :]
            for n in range(min(len(row), len(later))):
                # Unlike max, np.maximum is vectorised.
                row[n] = np.maximum(row[n], later[n] - start)


@kernel
def _add(columns: np.ndarray, chance: float, histogram: Floats) -> None:
    weight = chance / columns.shape[1]
    for n in range(len(columns)):
        row = histogram[n]
        for column in columns[n]:
            row[column] += weight
