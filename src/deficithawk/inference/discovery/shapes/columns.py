"""The bins that a core's likelihood is fitted in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from deficithawk.inference.discovery.shapes.templates import with_factors
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.builder import SampleBuilder
from deficithawk.model.datasets import Datasets
from deficithawk.model.histfactory import HistFactory
from deficithawk.model.model import Model
from deficithawk.model.regrid import alike_cells, merged
from deficithawk.profile.problem import typical_parameters

# No experiment sees an event where fewer than this are expected. Fits resolve yields to 1e-40.
NEGLIGIBLE = 1e-30
# Cells are told apart by at most so many shapes. Without nuisance parameters, as many bins stay.
_MOST_SHAPES = 200
# Joining cells whose signal over background differs by this much loses 0.1% of a significance.
# Without nuisance parameters fits are cheap, and the second step moves t by only about 0.02.
_RATIO_STEP, _FINE_STEP = 0.15, 0.075
# The logarithm of that ratio over the core's own: below the first nothing matters, and from about
# the second on the steps widen.
_LOWEST_RATIO, _WIDENING = -5.0, 6.0


@dataclass(frozen=True, eq=False)
class Columns:
    """`samples` has a cell for each column.

    Attributes
    ----------
    column
        For each of the model's cells, its column or -1.
    inside
        The columns that the likelihood has.
    untested
        Those of them that a hawk's trials leave out.
    """

    samples: HistFactory
    column: Ints
    inside: Mask
    untested: Mask

    @classmethod
    def of_core(cls, model: Model, samples: HistFactory, cells: Mask, untested: Mask) -> "Columns":
        """The fine grid of an unbinned observable has far too many cells to fit, so alike ones are
        joined. Bins stay as they are, unless there are many and nothing floats."""
        samples, cells = _without_far_tails(samples, cells)
        exact = samples.linear and not replace(model, samples=samples).has_nuisances
        if model.space.binned and not exact:
            return cls(samples, np.arange(samples.size), cells, untested)
        samples, column = samples.select(cells), np.full(samples.size, -1)
        # A bin of another channel, such as a control region, keeps a column of its own.
        fine = np.full(len(cells), exact and samples.size > _MOST_SHAPES)
        for channel, span in zip(model.space.channels, model.space.slices, strict=True):
            fine[span] |= not all(axis.binned for axis in channel.axes)
        step = _FINE_STEP if exact else _RATIO_STEP
        marks = np.where(fine[cells], _ratio_levels(samples, step), 10_000 + np.flatnonzero(cells))
        column[cells] = alike_cells(samples, _MOST_SHAPES, 2 * marks + untested[cells])
        left_out = np.bincount(column[cells], untested[cells]) > 0
        return cls(merged(samples, column[cells]), column, np.ones(len(left_out), bool), left_out)

    @classmethod
    def of_count(
        cls, cells: Mask, signal: float, background: float, thin: Sequence[tuple[float, float]]
    ) -> "Columns":
        """One column for all cells. `thin` has each uncertain template's total and event weight."""
        totals, weights = np.reshape(thin, (-1, 2)).T
        exact = background - totals.sum()
        yields = [signal, exact * (exact > 1e-9 * background), *np.where(totals, totals, weights)]
        builder = SampleBuilder(list(map(str, range(len(yields)))), list(np.array(yields)[:, None]))
        builder.make_signal(0)
        each, events = np.arange(len(thin)), totals / weights
        rates = np.where(totals, events, 1.0)
        samples = with_factors(builder.build(), "templates", 2 + each, each, rates, events)
        return cls(samples, np.where(cells, 0, -1), np.ones(1, bool), np.zeros(1, bool))

    def of_counts(self, counts: Floats) -> Floats:
        return np.bincount(self.column + 1, counts, self.samples.size + 1)[1:].astype(float)

    def of_trials(self, trials: Datasets) -> Floats:
        """A row of counts for each."""
        columns = self.column[trials.cells[: trials.offsets[-1]]] + 1
        return trials._replace(cells=columns).dense(self.samples.size + 1)[:, 1:]


def _without_far_tails(samples: HistFactory, cells: Mask) -> tuple[HistFactory, Mask]:
    """Cells with a negligible yield are left out. Under a signal, a negligible background is
    raised to what a fit can resolve, which can only lower a significance."""
    signal, background = (np.abs(part) for part in samples.split(typical_parameters(samples)))
    share, total = signal.sum(axis=0) / max(signal.sum(), 1e-300), background.sum(axis=0)
    faint = (share < NEGLIGIBLE) & (total < NEGLIGIBLE) & (share + total > 0)
    raised = np.flatnonzero(cells & ~faint & (total > 0) & (total < NEGLIGIBLE))
    nominal = samples.nominal.copy()
    nominal[background[:, raised].argmax(axis=0), raised] = NEGLIGIBLE
    return replace(samples, nominal=nominal), cells & ~faint


def _ratio_levels(samples: HistFactory, step: float) -> Ints:
    parts = samples.split(typical_parameters(samples))
    signal, background = (np.maximum(part.sum(axis=0), 1e-300) for part in parts)
    ratios = np.log(signal / signal.sum()) - np.log(background / background.sum())
    levels = _WIDENING * np.arcsinh(np.maximum(ratios, _LOWEST_RATIO) / _WIDENING) / step
    return np.where(background > 1e-300, np.rint(levels), 9_999).astype(np.int64)
