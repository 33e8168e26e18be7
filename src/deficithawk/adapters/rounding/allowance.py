"""Allowing for rounding in the yields of an analysis."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from deficithawk.adapters.rounding.steps import ANY_DIRECTION, MOST_VALUES, UNSTATED, Steps
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Axis, Space

Observables = Mapping[str, Any]

# The most sigma that the allowance may add to an excess, in the worst core there could be.
_TOLERATED_DOUBT = 0.5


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
