"""Tables of Yellin's C_n(x, mu), simulated for whichever mu is asked.

C_n(x, mu) is the chance that, with mu events expected in all, every interval with at most n
events expects less than x (S. Yellin, Phys. Rev. D 66, 032005). The table only ranks intervals:
the hawk is calibrated with the same table, so its noise cannot spoil coverage.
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
    rows = int(min(total + 6 * math.sqrt(total) + 12, most_events + 2))
    # Workers that need the same table wait for the first, instead of repeating it.
    with _building:
        return _cached_table(float(f"{total:.12g}"), rows)


@functools.lru_cache(maxsize=16)
def _cached_table(total: float, rows: int) -> Floats:
    experiments = int(np.clip(5e6 / total, 10_000, 200_000))
    # Same numbers at every total, so that C_n moves smoothly with the POI.
    generator = np.random.default_rng(_SEED)
    histogram = np.zeros((rows, _COLUMNS + 1), dtype=np.int32)
    block = 2_000
    length = int(total + 7 * math.sqrt(total) + 20)
    for _ in range(experiments // block):
        gaps = generator.spawn(1)[0].standard_exponential((length, block), dtype=np.float32)
        _tally(np.ascontiguousarray(gaps.T), total, histogram)
    return np.cumsum(histogram, axis=1) / (experiments // block * block)


@kernel
def _tally(gaps: np.ndarray, total: float, histogram: np.ndarray) -> None:
    """Count, for each experiment and n, the column just past its widest interval with n events."""
    rows, columns = histogram.shape[0], histogram.shape[1] - 1
    ends = np.zeros(gaps.shape[1] + 2, dtype=np.float32)
    widest = np.empty(rows, dtype=np.float32)
    for experiment in range(len(gaps)):
        events, at = 0, 0.0
        while events < gaps.shape[1] and at + gaps[experiment, events] < total:
            at += gaps[experiment, events]
            events += 1
            ends[events] = at / total
        ends[events + 1] = 1
        # With n >= events the widest interval is the whole range, which is not less than any x.
        tallied = min(events, rows)
        widest[:] = 0
        for left in range(events + 1):
            start, later = ends[left], ends[left + 1 :]
            for n in range(min(tallied, events + 1 - left)):
                width = later[n] - start
                widest[n] = width if width > widest[n] else widest[n]
        for n in range(tallied):
            histogram[n, min(int(math.sqrt(widest[n]) * columns) + 1, columns)] += 1
