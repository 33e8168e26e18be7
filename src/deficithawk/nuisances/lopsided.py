"""Uncertainties whose two sides differ in size, or that move a yield the same way.

Such a variation is curved. Scatter in its auxiliary datum then biases the estimated yield, upward
if the curve opens upward, and a product of many can overshoot by orders of magnitude. So each of
these parameters acts by itself, and may raise a yield by no more than it can lower it. What that
leaves out is unknown background, to which a hawk is immune.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deficithawk.jit import lean
from deficithawk.jit.simd import WIDTH, load, maximum, pointer, store, whole_blocks
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory

# The even part of a variation, over its odd part, from which it counts as lopsided. Just below
# this, one variation biases the estimate by 0.07 of its own size.
_LOPSIDED = 0.1
# A signal's even part below this share of it is the rounding of a published workspace. It would
# keep that signal from sharing the refits of the others.
_ROUNDING = 1e-4
# Where a parameter's effect is tabulated. The smooth interpolation of a one-sided variation has
# its minimum near 0.35.
KNOTS = np.array([-3, -2, -1, -0.35, 0, 0.35, 1, 2, 3])
_ZERO = len(KNOTS) // 2
# So many parameters are tabulated at a time, which bounds the memory.
_BATCH = 100
# The quantile of the draws that is held to a profile's, and its distance in sigmas.
_LOW_TAIL, _LOW_SIGMAS = 0.1, 1.2816


def lopsided_parameters(samples: HistFactory, control: Mask | None = None) -> Mask:
    """Those that move some bin's signal or background symmetrically on neither a linear nor a
    logarithmic scale.

    A monotone normsys that curves downward can be drawn as it is, except in the `control` cells:
    less background there means more elsewhere.
    """
    lopsided = np.zeros(len(samples.inits), bool)
    histosys, normsys = samples.histosys, samples.normsys
    if not len(histosys.entry) and not len(normsys.entry):
        return lopsided
    is_signal, size = samples.signal_entries, samples.size
    nominal = np.abs(samples.nominal)
    totals = np.where(is_signal, *((nominal * own).sum(axis=0) for own in (is_signal, ~is_signal)))
    scaled = nominal.flat[normsys.entry]
    for terms, low, high in (
        (histosys, histosys.low, histosys.high),
        (normsys, scaled * (normsys.low - 1), scaled * (normsys.high - 1)),
    ):
        total = totals.flat[terms.entry]
        concave = low + high < -_LOPSIDED * np.abs(high - low)
        if terms is normsys:
            in_control = False if control is None else control[terms.entry % size]
            concave &= in_control | (np.maximum(low, high) < 0)
        with np.errstate(all="ignore"):
            down, up = np.log1p(low / total), np.log1p(high / total)
            convex = up + down > _LOPSIDED * np.abs(up - down)
        found = concave | convex | ((total == 0) & (low + high > 0))
        found &= ~is_signal.flat[terms.entry] | (np.abs(low + high) / 2 > _ROUNDING * total)
        lopsided[terms.parameter[found]] = True
    lopsided[samples.poi] = False
    return lopsided & ~samples.fixed


class Responses(NamedTuple):
    """The relative change of some `columns` of yields: per parameter, knot and column.

    Changes multiply in the first `signals` columns. In the others they add, as those of different
    backgrounds do; for one background's, that errs on the low side.
    """

    parameters: Ints
    columns: int
    signals: int
    table: Floats

    @classmethod
    def tabulated(
        cls,
        parameters: Ints,
        centre: Floats,
        predict: Callable[[Floats], Floats],
        columns: int,
        signals: int,
    ) -> "Responses":
        """`predict` gives a row of yields for each column of values, such as `centre`. Those of
        the `parameters` are 0 there."""
        table = np.zeros((len(parameters), len(KNOTS), whole_blocks(columns)))
        for first in range(0, len(parameters), _BATCH):
            rows = np.repeat(parameters[first : first + _BATCH], len(KNOTS))
            values = np.tile(centre[:, None], len(rows))
            values[rows, np.arange(len(rows))] = np.resize(KNOTS, len(rows))
            moved = np.nan_to_num(predict(values)).reshape(-1, len(KNOTS), columns)
            central = moved[:, _ZERO, None]
            # Any rise beyond the yield's own size is cut off below.
            changes = np.minimum(moved - central, central) / np.where(central > 0, central, np.inf)
            table[first : first + _BATCH, :, :columns] = _lower_envelope(changes)
        return cls(parameters, columns, signals, table)

    def __call__(self, values: Floats) -> Floats:
        """For each column of `values`, a row with the total changes."""
        changes = np.zeros((values.shape[1], self.table.shape[2]))
        multiplies = np.arange(changes.shape[1]) < self.signals
        rules = np.array([multiplies, np.where(multiplies, -1, -np.inf)], dtype=float)
        _interpolate(self.table, rules, np.ascontiguousarray(values[self.parameters]), changes)
        return changes[:, : self.columns]

    def centring(self, measured: Floats, design: Floats) -> tuple[Floats, Floats]:
        """Per column, the slope and offset that centre the changes on those at the `measured`
        values. `design` has draws of the values, one in each column.

        Many variations that each lower a yield on both sides would otherwise leave none of it.
        But their draws scatter less than a profile does, which takes each one's lower side. So
        the slope keeps the low tail at the quadratic sum of the drops, unless it was above that
        to begin with. A signal's changes multiply, so its yields are centred instead.
        """
        draws, best = self(design), self(measured[:, None])[0]
        centres = np.maximum(draws.mean(axis=0), np.median(draws, axis=0))
        rise = np.maximum(best - centres, 0)
        width = centres - np.quantile(draws, _LOW_TAIL, axis=0)
        moves = np.zeros((len(measured), len(self.parameters)))
        moves[self.parameters, np.arange(len(self.parameters))] = _LOW_SIGMAS
        lower = np.minimum(self(measured[:, None] + moves), self(measured[:, None] - moves))
        drops = np.sqrt((np.maximum(best - lower, 0) ** 2).sum(axis=0))
        wanted = np.clip(drops, width, width + rise)
        slopes = np.divide(wanted, width, out=np.ones(len(width)), where=width > 1e-12)
        rise[: self.signals] = 0
        return slopes, rise + (1 - slopes) * centres


def _lower_envelope(changes: Floats) -> Floats:
    """A rise is no larger than the deepest drop on the other side. A drop lasts as it goes out."""
    drops = np.empty_like(changes)
    drops[:, _ZERO:] = np.minimum.accumulate(changes[:, _ZERO:], axis=1)
    drops[:, _ZERO::-1] = np.minimum.accumulate(changes[:, _ZERO::-1], axis=1)
    return np.minimum(changes, drops - drops[:, ::-1])


@lean
def _interpolate(table: Floats, rules: Floats, values: Floats, sums: Floats) -> None:
    """Linearly, and beyond the last knots along the last segments.

    `rules` has a row of 1 where changes multiply, and a row with the lowest change.
    """
    size = sums.shape[1]
    multiplies, lowest = pointer(rules, 0), pointer(rules, size)
    for parameter in range(len(table)):
        for draw in range(len(sums)):
            value, knot = values[parameter, draw], 0
            if value == 0:
                continue
            for other in range(1, len(KNOTS) - 1):
                knot += value > KNOTS[other]
            share = (value - KNOTS[knot]) / (KNOTS[knot + 1] - KNOTS[knot])
            row, left = (
                pointer(sums, draw * size),
                pointer(table, (parameter * len(KNOTS) + knot) * size),
            )
            for j in range(0, size, WIDTH):
                change, before = (
                    (1 - share) * load(left, j) + share * load(left, size + j),
                    load(row, j),
                )
                change = maximum(change, load(lowest, j))
                store(row, j, before + (1.0 + load(multiplies, j) * before) * change)
