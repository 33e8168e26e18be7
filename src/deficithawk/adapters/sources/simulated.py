"""A list of Monte Carlo events as a yield, where some observable is unbinned."""

from collections.abc import Iterator

import numpy as np

from deficithawk.adapters.binned.alignment import Contents
from deficithawk.adapters.densities.blocks import in_blocks
from deficithawk.adapters.densities.density import Density
from deficithawk.adapters.densities.fine_grid import step_density
from deficithawk.adapters.rounding.recognition import find_steps
from deficithawk.adapters.rounding.steps import generator_for
from deficithawk.adapters.sources.contents import cells_of, select_events, summed
from deficithawk.adapters.sources.source import Source
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Axis, Space

_SAMPLE_EVENTS = 500_000
_GUIDING_BINS = 24


def simulated_shapes(source: Source, axes: tuple[Axis, ...]) -> list[Density]:
    """Rough projections on the unbinned axes, which tell the fine grid where to be dense."""
    events, weights = _sample(source, Space.grid(axes))
    shapes = []
    for axis, values in zip(axes, events.T, strict=True):
        if not axis.binned and weights.any():
            shares = np.linspace(0, 1, _GUIDING_BINS + 1)
            inner = np.quantile(values, shares, weights=weights, method="inverted_cdf")
            edges = np.union1d(inner, axis.edges)
            contents = np.histogram(values, edges, weights=weights)[0]
            shapes.append(step_density(axis.name, edges, np.maximum(contents, 0), source.label))
    return shapes


def simulated_contents(source: Source, space: Space, is_signal: bool) -> Contents:
    """A background keeps some yield wherever its events may just have been too few to reach."""
    sample, _ = _sample(source, space)
    # Rounded events would give a comb, whose teeth the data does not have.
    rounded = {
        k: steps
        for k, axis in enumerate(space.axes)
        if not axis.binned and (steps := find_steps(sample[:, k], *axis.edges[[0, -1]]))
    }
    rng = generator_for(sample)

    def spread() -> Iterator[tuple[list[Floats], Floats | None]]:
        for stored, weights in select_events(source, space).blocks():
            coordinates = list(stored)
            for k, steps in rounded.items():
                inside, coordinates[k] = cells_of(stored, space) >= 0, stored[k].copy()
                coordinates[k][inside] = steps.spread(stored[k][inside], rng.random(inside.sum()))
            yield coordinates, weights

    sums = summed(spread(), source, space)
    for name in (space.axes[k].name for k in rounded):
        source.note(f"its values of {name!r} are rounded. Each was spread over its step.")
    with np.errstate(over="ignore", invalid="ignore"):
        return in_blocks(sums, space.axes, is_signal, source.mc_statistics)


def _sample(source: Source, space: Space) -> tuple[Floats, Floats]:
    """Events from all parts of the source that are in range, and the sizes of their weights."""
    parts, stride = [np.empty((0, len(space.axes) + 1))], 1
    for coordinates, weights in select_events(source, space).blocks():
        sizes = np.ones(len(coordinates[0])) if weights is None else np.abs(weights)
        inside = cells_of(coordinates, space) >= 0
        parts.append(np.column_stack([*coordinates, sizes])[inside][::stride])
        if sum(map(len, parts)) > _SAMPLE_EVENTS:
            parts, stride = [np.concatenate(parts)[::2].copy()], 2 * stride
    table = np.concatenate(parts)
    return table[:, :-1], table[:, -1]
