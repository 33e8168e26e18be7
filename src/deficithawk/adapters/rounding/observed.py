"""Spreading observed events over their steps, or refusing values that no step explains."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.expressions.expression import Expression
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.rounding.allowance import Observables, directions_of, stated_steps
from deficithawk.adapters.rounding.recognition import (
    FEWEST_TIES,
    MANY_EVENTS,
    STANDS_OUT,
    WELL_FILLED,
    comb_spacing,
    distinct,
    find_steps,
)
from deficithawk.adapters.rounding.steps import (
    ANY_DIRECTION,
    SLACK,
    Steps,
    generator_for,
    shares_of_step,
)
from deficithawk.adapters.sources.events import Selection
from deficithawk.adapters.sources.source import Source
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Axis, Space
from deficithawk.model.split import Split

# A column with fewer values is a flag or a count, which is exact.
_FEWEST_VALUES = 6


def unrounded(
    events: Floats, space: Space, observables: Observables, ledger: Ledger, source: Any = None
) -> tuple[Floats, dict[str, Steps]]:
    """Observed events spread over their steps, and the steps of each observable that has any."""
    low, high = np.array([axis.edges[[0, -1]] for axis in space.axes]).T
    # As shares of the range, so that the observables' units do not change the places.
    rows = np.rint((events - low) / (high - low) * 2**32)
    spread, found = events.copy(), {}
    for k, axis in enumerate(space.axes):
        declared, stored = observables.get(axis.name, {}), events[:, k]
        if axis.binned or declared.get("step") == 0:
            continue
        if (steps := _steps(stored, axis, declared)) is not None:
            steps = replace(steps, directions=directions_of(axis.name, declared, source))
            steps, stored = _with_values_between(
                steps, stored, shares_of_step(-rows, k + 1), axis, "step" in declared
            )
            spread[:, k], found[axis.name] = steps.spread(stored, shares_of_step(rows, k)), steps
            _report(stored, axis.name, steps, ledger, "step" in declared)
            # The places of equal events are periodic, and would pass for a comb.
            stored = np.sort(stored)
            stored = steps.spread(stored, generator_for(stored).random(len(stored)))
        _check_no_comb_is_left(stored, axis, ledger)
    return spread[np.lexsort(spread.T)] if found else events, found


def _steps(stored: Floats, axis: Axis, declared: Mapping[str, Any]) -> Steps | None:
    seen, step = find_steps(stored, axis.edges[0], axis.edges[-1]), declared.get("step")
    if not step:
        return seen
    # The user gives the size of the step. Only the data can show where its multiples lie.
    if seen is not None and np.allclose(np.diff(seen.values), step, rtol=SLACK, atol=0):
        return seen
    is_halfway = np.cos(2 * np.pi * stored / step).sum() < -2 * len(stored) ** 0.5
    return stated_steps(axis, declared, step / 2 * is_halfway) or seen


def _with_values_between(
    steps: Steps, stored: Floats, shares: Floats, axis: Axis, is_stated: bool
) -> tuple[Steps, Floats]:
    """Allow for values between the steps, if they are too many to pass for a fluctuation."""
    position = steps.position(stored)
    is_off = np.abs(position - np.rint(position)) > SLACK / 10
    if np.count_nonzero(is_off) ** 2 <= len(stored):
        return steps, stored
    off = position[is_off]
    is_tied = np.count_nonzero(np.unique(off, return_counts=True)[1] >= WELL_FILLED) > FEWEST_TIES
    is_near = np.cos(2 * np.pi * off).sum() > STANDS_OUT * len(off) ** 0.5
    is_bunched = is_near and comb_spacing(off, 0, len(steps.values)) is not None
    if is_bunched and not is_stated:
        raise _unexplained(axis, "bunch at values that no single step explains")
    if not (is_tied or is_bunched):
        # They are exact, which is as if rounded to the nearest.
        directions = tuple(dict.fromkeys(["nearest", *steps.directions]))
        return replace(steps, directions=directions), stored
    # They were rounded otherwise, or corrected. Where they drift against the steps, going to the
    # nearest would skip one. So each goes to either neighbour, more often to the nearer.
    chosen = steps.values[np.floor(position + shares).astype(np.int64)]
    is_moved = is_off & (chosen >= steps.low) & (chosen <= steps.high)
    return replace(steps, directions=ANY_DIRECTION), np.where(is_moved, chosen, stored)


def _report(stored: Floats, name: str, steps: Steps, ledger: Ledger, is_stated: bool) -> None:
    if len(sizes := np.diff(steps.values)[steps.cells_of(stored)]):
        ends = (f"{size:.3g}" for size in np.quantile(sizes, [0.1, 0.9], method="nearest"))
        said = (
            f"data: values of {name!r} are stored to a step of {' to '.join(dict.fromkeys(ends))}. "
            "Each event was moved to a random place within its step, so that the gaps between "
            "steps are not taken for deficits. Cuts and counts refer to the moved events."
        )
        if is_stated:
            ledger.note(said)
        else:
            ledger.warn(f"{said} That step is a guess from the data: state the true `step`.")


def _check_no_comb_is_left(events: Floats, axis: Axis, ledger: Ledger) -> None:
    low, high = axis.edges[0], axis.edges[-1]
    if (spacing := comb_spacing(events, low, high)) is not None:
        raise _unexplained(axis, f"bunch at values about {spacing:.2g} apart")
    counts = distinct(events, high - low)[1]
    if np.count_nonzero(counts >= WELL_FILLED) >= FEWEST_TIES:
        raise _unexplained(axis, "share values that no single step explains")
    is_mostly_tied = len(events) - len(counts) >= max(4, len(events) / 4)
    if is_mostly_tied and (len(counts) > 1 or len(events) >= MANY_EVENTS):
        ledger.warn(str(_unexplained(axis, "share their values, but too few to show a step")))


def _unexplained(axis: Axis, finding: str) -> InputError:
    return InputError(
        f"observables.{axis.name}: the observed events {finding}. If they were rounded, the gaps "
        "between them would give too strong a limit: state the `step` to which they were. "
        "`step: 0` says that they are exact."
    )


def from_spread_columns(
    source: Source,
    definitions: Mapping[str, str | None],
    name: str,
    split: Split | None,
    events: int,
) -> Floats | None:
    """The observable `name` of all selected `events`, after spreading each column over its step.

    One that is computed from several rounded columns has no step of its own.
    None with fewer than two columns with a varying number per event, or none that is rounded.
    """
    text = source.spec.get("expr", {}).get(name) or definitions[name]
    expression = Expression(text or "0", f"{source.label}, {name}")
    if len(expression.names) < 2:
        return None
    raw = {f"<{column}>": f"`{column}`" for column in expression.names}
    try:
        blocks = Selection(source, {**definitions, **raw}).blocks(split)
        table = np.concatenate([np.column_stack(coordinates) for coordinates, _ in blocks])
    except InputError:  # The columns hold lists or text, or the events do not name them.
        return None
    what = f"{source.label}, rounded events"
    ceilings.enforce(len(table), 5 * ceilings.UNBINNED_EVENTS, what, "Cut more with `where`.")
    if len(table) != events:  # Some lack a column that the expression can do without.
        return None
    columns = dict(zip(expression.names, table[:, len(definitions) :].T, strict=True))
    if sum(np.any(stored != stored[0]) for stored in columns.values()) < 2:
        return None
    rounded = []
    for k, (column, stored) in enumerate(columns.items()):
        if np.isfinite(stored).all() and len(values := np.unique(stored)) >= _FEWEST_VALUES:
            margin = np.diff(values).max()
            if (steps := find_steps(stored, values[0] - margin, values[-1] + margin)) is not None:
                columns[column] = steps.spread(stored, shares_of_step(table, k))
                rounded.append(column)
    if not rounded:
        return None
    source.warn(
        f"{name!r} comes from rounded columns ({', '.join(rounded)}). Each was moved to a random "
        "place within half a step. If they were truncated instead, add half a step in `expr`."
    )
    spread, unspread = expression.evaluate(columns), table[:, list(definitions).index(name)]
    return np.where(np.isnan(spread), unspread, spread)
