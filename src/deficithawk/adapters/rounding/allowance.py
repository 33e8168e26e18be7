"""Allowing for rounding in the yields of an analysis, and in its discovery core."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deficithawk.adapters.rounding.steps import ANY_DIRECTION, MOST_VALUES, UNSTATED, Steps
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Axis, Space
from deficithawk.regions.choices import Condition, Cuts, Product

Observables = Mapping[str, Any]

# The most sigma that the allowance may add to an excess, in the worst core there could be.
_TOLERATED_DOUBT = 0.5

# In steps: a cut this near to the end of a step is on it.
_ON_EDGE = 1e-6


def steps_of(axis: Axis, observables: Observables | None) -> Steps | None:
    """What an observable's `step` says: the user's number, or steps that the data has shown."""
    declared = (observables or {}).get(axis.name, {})
    step = declared.get("step")
    if isinstance(step, Steps):
        return step
    if not step or axis.binned:
        return None
    return stated_steps(axis, declared, 0.0)


def stated_steps(axis: Axis, declared: Observables, offset: float) -> Steps | None:
    low, high, step = axis.edges[0], axis.edges[-1], declared["step"]
    if step > high - low:
        raise InputError(
            f"observables.{axis.name}.step: {step:g} is more than the whole range. Give it in the "
            "observable's unit."
        )
    if (high - low) / step > MOST_VALUES:
        return None  # It can matter only where it leaves ties, and is then recognised.
    steps = Steps.even(step, offset, low, high)
    return replace(steps, directions=directions_of(axis.name, declared))


def directions_of(name: str, declared: Observables, source: Any = None) -> tuple[str, ...]:
    """An expression may fall, and then turns values that were truncated into ones rounded up."""
    if "rounding" in declared:
        return (declared["rounding"],)
    return ANY_DIRECTION if "expr" in declared or _computes(source, name) else UNSTATED


def _computes(source: Any, name: str) -> bool:
    if not isinstance(source, Mapping):
        return False
    return name in source.get("expr", ()) or any(_computes(s, name) for s in source.get("sum", ()))


def with_steps(observables: Observables, found: Mapping[str, Steps]) -> dict[str, Any]:
    """The observables as if the user had stated the steps that were `found`."""
    return {
        name: {**declared, "step": found[name]} if name in found else declared
        for name, declared in observables.items()
    }


def least_yields(
    yields: Floats, space: Space, observables: Observables | None, background: str | None = None
) -> Floats:
    """The least that the spread events have in each cell. A `background` leaves its doubt."""
    grid = yields.reshape(space.channels[0].shape)
    for k, axis in enumerate(space.axes):
        if (steps := steps_of(axis, observables)) is not None:
            least = steps.least(np.moveaxis(grid, k, 0), axis.edges, background)
            grid = np.moveaxis(least, 0, k)
    return grid.ravel()


def refuse_false_excess(found: Mapping[str, Steps]) -> None:
    """The least background is safe for an upper limit, but fakes a discovery."""
    for name, steps in found.items():
        if (doubt := float(np.linalg.norm(list(steps.doubts.values())))) > _TOLERATED_DOUBT:
            remedy = "End its range where the true values behind a stored one end."
            if len(steps.directions) > 1:
                remedy = "Give it `rounding: nearest`, or `rounding: down` if it was truncated."
            raise InputError(
                f"observables.{name}: its values are rounded, and that leaves the known background "
                f"so uncertain that it could fake an excess of {doubt:.1f} sigma. {remedy}"
            )


def in_whole_steps(
    core: Product, stepped: Mapping[str, tuple[Steps, Floats]], warn: Callable[[str], None]
) -> Product:
    """A core with only the steps whose true values all lie inside it.

    An event in any other step may have come from outside, where there can be unknown background.
    `stepped` has the steps and the grid of each rounded observable.
    """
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
