"""An observable that is computed from several rounded columns, and so has no step of its own."""

from collections.abc import Mapping

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.expressions.expression import Expression
from deficithawk.adapters.rounding.places import shares_of_step
from deficithawk.adapters.rounding.recognition import find_steps
from deficithawk.adapters.sources.events import Selection
from deficithawk.adapters.sources.source import Source
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.model.split import Split

# A column with fewer values is a flag or a count, which is exact.
_FEWEST_VALUES = 6


def from_spread_columns(
    source: Source,
    definitions: Mapping[str, str | None],
    name: str,
    split: Split | None,
    events: int,
) -> Floats | None:
    """The observable `name` of all selected `events`, after spreading each column over its step.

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
