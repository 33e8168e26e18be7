"""Keeping a discovery core to the steps whose true values all lie inside it.

An event in any other step may have come from outside, where there can be unknown background.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deficithawk.adapters.rounding.steps import Steps
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.regions.choices import Condition, Cuts, Product

# In steps: a cut this near to the end of a step is on it.
_ON_EDGE = 1e-6


def in_whole_steps(
    core: Product, stepped: Mapping[str, tuple[Steps, Floats]], warn: Callable[[str], None]
) -> Product:
    """`stepped` has the steps and the grid of each rounded observable."""
    choices = dict(core.choices)
    for name, (steps, _) in stepped.items():
        if not isinstance(cut := choices.get(name), Cuts) or len(cut.intervals) > 1:
            continue
        low, high = _narrowed(steps, *cut.intervals[0])
        if max(low, steps.low) >= min(high, steps.high):
            raise InputError(
                f"{core.label}.{name}: the values are rounded, and no whole step lies in this cut. "
                "Widen it, or give the observable its `step` and `rounding`. `step: 0` says that "
                "the values are exact."
            )
        if (low, high) != cut.intervals[0]:
            choices[name] = Cuts(((low, high),))
            warn(
                f"The core was narrowed to {max(low, steps.low):g} <= {name} < "
                f"{min(high, steps.high):g}, since rounded events nearer to its edge may have come "
                "from outside it. State the `rounding`, and cut where a step ends, to keep them."
            )
    where = core.where
    if where is not None and (used := {k: v for k, v in stepped.items() if k in where.names}):
        where = _Throughout(where, used)
    return replace(core, choices=choices, where=where)


def _true_ends(steps: Steps) -> tuple[Floats, Floats]:
    """The lowest and the highest true value behind each cell, just inside, within the range."""
    edges = np.clip([steps.edges(way) for way in steps.directions], steps.low, steps.high)
    slack = _ON_EDGE * np.diff(steps.values)
    return edges.min(axis=0)[:-1] + slack, edges.max(axis=0)[1:] - slack


def _narrowed(steps: Steps, low: float, high: float) -> tuple[float, float]:
    (lowest, highest), spread = _true_ends(steps), steps.edges()
    under, over = lowest < low, highest > high
    above, below = spread[1:][under].max(initial=low), spread[:-1][over].min(initial=high)
    slack = _ON_EDGE * np.diff(spread).max()
    return (
        float(above) if above > max(low, steps.low) + slack else low,
        float(below) if below < min(high, steps.high) - slack else high,
    )


@dataclass(frozen=True, eq=False)
class _Throughout:
    """A condition that must hold at both ends of the true values behind a cell of the grid."""

    condition: Condition
    stepped: Mapping[str, tuple[Steps, Floats]]

    @property
    def names(self) -> Any:
        return self.condition.names

    def evaluate(self, columns: Mapping[str, Any]) -> Any:
        places = [_reach(*self.stepped[name], columns[name]) for name in self.stepped]
        passed = np.True_
        for corner in itertools.product(*places):
            moved = {**columns, **dict(zip(self.stepped, corner, strict=True))}
            passed = passed & (np.abs(np.asarray(self.condition.evaluate(moved), float)) > 0)
        return passed


def _reach(steps: Steps, grid: Floats, centres: Floats) -> list[Floats]:
    place = np.clip(np.searchsorted(grid, centres, "right") - 1, 0, len(grid) - 2)
    inner, slack = steps.edges()[1:-1], _ON_EDGE * np.diff(grid)[place]
    cells = np.searchsorted(inner, [grid[place] + slack, grid[place + 1] - slack])
    ends = zip(cells, _true_ends(steps), strict=True)
    return [centres, *(end[cell] for cell, end in ends)]
