"""The distribution of H from the tables that `benchmarks/make_tables.py` writes.

Without known background, on one unbinned observable, that distribution depends only on the
expected count. H is continuous, but for one atom for each number of events: see `atom_values`. A
table keeps the two parts apart, so that interpolation does not blur the jumps of p.
"""

import functools
import math
from dataclasses import dataclass, fields
from pathlib import Path
from statistics import NormalDist

import numpy as np

from deficithawk.calibration.budget import Budget
from deficithawk.calibration.protocol import Calibration, Distribution
from deficithawk.calibration.sample import binomial_error
from deficithawk.jit import kernel
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.datasets import Datasets
from deficithawk.statistic.hawk import NEARLY_ZERO, Hawk, rounded
from deficithawk.statistic.kernels.counting import YELLIN, counting_value
from deficithawk.statistic.priced_scoring import PricedAt

FOLDER = Path(__file__).with_name("tables")
FORMAT = 1
# The levels of the continuous part's quantiles, and the values of `count_sigmas` of the atoms.
LEVELS = np.array([NormalDist().cdf(z) for z in np.linspace(-4.5, 4.5, 289)])
COUNT_SIGMAS = np.linspace(-6, 6, 97)
# A table serves an alpha if this many of its toys lie in that tail, which they then give to 12%.
_FEWEST_IN_TAIL = 64
# As many toys as a search would start with at the default precision.
_FEWEST_TOYS = 2048
_PROBE_STRENGTHS = (0.7, 3.0, 11.0, 45.0, 170.0, 700.0, 2700.0, 11_000.0)


def count_sigmas(counts: Ints, strength: float) -> Floats:
    """About how many sigmas a Poisson count lies above its mean."""
    return 2 * (np.sqrt(counts + 1.0) - math.sqrt(strength))


def atom_values(hawk: Hawk, counts: Ints, strength: float) -> Floats:
    """For each number of events, the best statistic that does not depend on where they lie.

    It is that of the whole range; with `auto`, perhaps with every event cut out of it.
    """
    tested = hawk.at(strength)
    scale = strength if hawk.kind == YELLIN else 1.0
    values = _counting_values(hawk.kind, counts.astype(float), strength, scale, tested.table)
    if not isinstance(tested, PricedAt):
        return values
    gains = np.maximum(strength - tested.prices.of(2 * counts), 0)
    return np.where(gains > 0, np.minimum(values, -np.sqrt(2 * gains)), values)


@kernel
def _counting_values(kind: int, counts: Floats, mean: float, scale: float, table: Floats) -> Floats:
    values = np.empty(len(counts))
    for k in range(len(counts)):
        values[k] = counting_value(kind, counts[k], mean, scale, table)
    return values


def probe(hawk: Hawk) -> Floats:
    """H of some fixed datasets. A table is stale if these are no longer what they were."""
    values = []
    for strength in _PROBE_STRENGTHS:
        # Scattered positions from whole numbers alone, which are the same on every machine.
        size = int(0.9 * strength)
        scattered = (np.arange(1, 4 * size + 1) + 1000) ** 3 % 1_000_003 * 7919 % 1_000_003
        positions = np.sort(scattered.reshape(4, size) / 1_000_003, axis=1).reshape(1, -1)
        cells = np.zeros(4 * size, dtype=np.int64)
        datasets = Datasets(size * np.arange(5), cells, np.ones(4 * size), positions)
        values.append(hawk.at(strength).values(datasets))
    return np.concatenate(values)


@dataclass(frozen=True, eq=False)
class Table:
    """The toys of one statistic on one set of regions, with a row for each of the `strengths`.

    Attributes
    ----------
    digests, probes
        `Hawk.digest` of each reduced hawk that the table is for, and what `probe` gave.
    toys
        How many were drawn.
    quantiles
        Of H at the `LEVELS`, among the toys that are on no atom.
    atom_shares
        Among the toys with a count of at most each of the `COUNT_SIGMAS`, the share on atoms.
    """

    digests: np.ndarray
    probes: Floats
    strengths: Floats
    toys: Ints
    quantiles: Floats
    atom_shares: Floats

    @classmethod
    def load(cls, path: Path) -> "Table":
        with np.load(path, allow_pickle=False) as stored:
            return cls(*(stored[each.name] for each in fields(cls)))

    def at(self, strength: float) -> tuple[Floats, Floats, float]:
        """The quantiles, the atoms' shares, and how many toys they are worth.

        Rows are interpolated in log s. A search may look a little past the last one: thresholds
        fall ever more slowly with log s, so a straight line errs on the safe side there.
        """
        strength = max(strength, self.strengths[0])
        row = min(int(np.searchsorted(self.strengths, strength, "right")), len(self.toys) - 1) - 1
        low, high = self.strengths[row : row + 2]
        through = math.log(strength / low) / math.log(high / low)
        weights, inside = np.array([1 - through, through]), min(through, 1)
        quantiles = np.maximum.accumulate(weights @ self.quantiles[row : row + 2])
        shares = np.array([1 - inside, inside]) @ self.atom_shares[row : row + 2]
        toys = self.toys[row : row + 2]
        return quantiles, shares, min(toys.min(), 1 / (weights**2 / toys).sum())


class TabulatedDistribution(Distribution):
    """p is linear between knots. It rises across each atom just below it, so that ties count."""

    def __init__(self, table: Table, hawk: Hawk, strength: float) -> None:
        quantiles, shares, self._size = table.at(strength)
        ends = np.maximum(math.sqrt(strength) + COUNT_SIGMAS[[0, -1]] / 2, 0) ** 2
        counts = np.arange(int(ends[0]), int(ends[1]) + 1)
        logs = np.append(0, np.cumsum(np.log(strength / counts[1:])))
        poisson = np.cumsum(np.exp(logs - logs.max()))
        share = np.interp(count_sigmas(counts, strength), COUNT_SIGMAS, shares)
        # A toy without events is always on its atom.
        masses = np.maximum.accumulate(np.where(counts, share, 1) * poisson / poisson[-1])
        self._atoms = atom_values(hawk, counts, strength)
        self._jumps, self._ties = np.diff(masses, prepend=0), hawk.tie_tolerance(self._atoms)
        if counts[0] == 0:
            quantiles = np.maximum(quantiles, self._atoms[0])
        self._tops = tops = self._atoms - self._ties
        self._next_jumps = np.append(self._jumps, 0)
        self._knots = np.unique(np.concatenate([quantiles, tops, tops - self._ties]))
        continuous = np.interp(self._knots, quantiles, LEVELS, 0, 1) * (1 - masses[-1])
        chances = continuous + np.append(0, masses)[np.searchsorted(tops, self._knots, "right")]
        # As with toys, no p is lower than their number can show.
        self._chances = np.maximum(chances, 1 / (self._size + 1))

    def p_values(self, values: Floats) -> Floats:
        return np.fmin(np.interp(values, self._knots, self._chances, right=1), 1)

    def with_next_atom(self, values: Floats) -> Floats:
        """Their p-values, if the next atom above each had already passed it."""
        return self.p_values(values) + self._next_jumps[self._tops.searchsorted(values, "right")]

    def size(self, value: float) -> float:
        return self._size

    def threshold(self, alpha: float) -> tuple[float, float]:
        if alpha < self._chances[0]:
            return -math.inf, 0.0
        # Two sigma on the wider side, so that a nearby atom shows in the error.
        levels = alpha + np.array([-2, 0, 2]) * binomial_error(alpha, self._size)
        low, value, high = np.interp(levels, self._chances, self._knots).tolist()
        return value, max(value - low, high - value) / 2

    def largest_jump(self, value: float, reach: float, level: float) -> float:
        distances = np.abs(self._atoms - value)
        return float(
            self._jumps.max(where=(distances <= reach) & (distances > self._ties), initial=0)
        )


class TabulatedCalibration(Calibration):
    """It serves CLs too: without background, every H is at least that of a run without signal."""

    method = "table"

    def __init__(self, table: Table, hawk: Hawk, count: int) -> None:
        self.table, self.hawk, self.count = table, hawk, count

    def at(self, strength: float, count: int | None = None) -> TabulatedDistribution:
        key = self.table, max(rounded(strength), NEARLY_ZERO)
        return _distributions.get_or_compute(key, TabulatedDistribution, key[0], self.hawk, key[1])

    def sigmas(self, low: float, high: float) -> float:
        return (high - low) / math.sqrt(low)

    def may_exceed(
        self, strengths: tuple[float, float], values: Floats, known: Distribution, levels: Floats
    ) -> Mask:
        """The p-value of a fixed H changes slowly and steadily with the strength, but for a tooth
        at each atom. So the two ends bound it, and far more tightly than for toys in general."""
        highest, limits = values.max(axis=0), levels[:, None]
        doubtful = self.at(strengths[0]).with_next_atom(highest) > limits
        if not doubtful.all():
            doubtful |= self.at(strengths[1]).with_next_atom(highest) > limits
        if not doubtful.any():
            return doubtful
        return doubtful & super().may_exceed(strengths, values, known, levels)


# The signals of a scan meet the same strengths.
_distributions: Cache[TabulatedDistribution] = Cache(2**19, lambda each: len(each._knots))
_current: dict[Table, bool] = {}


def tabulated_calibration(
    hawk: Hawk, budget: Budget, alpha: float, events: float
) -> TabulatedCalibration | None:
    """For a `reduced` hawk, or None where toys are needed. `events` is about the tested count."""
    if budget.fixed or hawk.yields.space.size > 1 or hawk.yields.hybrid:
        return None
    table = shipped_tables().get(hawk.digest)
    if table is None or events > table.strengths[-1]:
        return None
    toys = int(table.toys[np.searchsorted(table.strengths, events)])
    if toys < max(_FEWEST_IN_TAIL / min(alpha, 1 - alpha), _FEWEST_TOYS * budget.fineness):
        return None
    if table not in _current:
        _current[table] = np.allclose(probe(hawk), table.probes, rtol=1e-7, atol=0)
    return TabulatedCalibration(table, hawk, toys) if _current[table] else None


@functools.cache
def shipped_tables() -> dict[str, Table]:
    tables = map(Table.load, sorted(FOLDER.glob(f"*.v{FORMAT}.npz")))
    return {str(digest): table for table in tables for digest in table.digests}
