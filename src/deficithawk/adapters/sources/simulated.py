"""A list of Monte Carlo events as a yield, where some observable is unbinned."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from deficithawk.adapters.binned.alignment import Contents
from deficithawk.adapters.densities.blocks import flat_in_blocks
from deficithawk.adapters.densities.density import Density
from deficithawk.adapters.densities.fine_grid import step_density
from deficithawk.adapters.rounding.places import generator_for
from deficithawk.adapters.rounding.recognition import find_steps
from deficithawk.adapters.sources.binning import Binner
from deficithawk.adapters.sources.contents import select_events
from deficithawk.adapters.sources.source import Source
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.space import Axis, Space

_SAMPLE_EVENTS = 500_000
_GUIDING_BINS = 24


def simulated_shapes(
    source: Source, axes: tuple[Axis, ...], observables: Mapping[str, Any]
) -> list[Density]:
    """Rough projections on the unbinned axes, which tell the fine grid where to be dense."""
    events, weights = _sample(source, Space.grid(axes), observables)
    shapes = []
    for axis, values in zip(axes, events.T, strict=True):
        if not axis.binned and weights.any():
            shares = np.linspace(0, 1, _GUIDING_BINS + 1)
            inner = np.quantile(values, shares, weights=weights, method="inverted_cdf")
            edges = np.union1d(inner, axis.edges)
            contents = np.histogram(values, edges, weights=weights)[0]
            shapes.append(step_density(axis.name, edges, np.maximum(contents, 0), source.label))
    return shapes


def simulated_contents(
    source: Source, space: Space, observables: Mapping[str, Any] | None, is_signal: bool
) -> Contents:
    """A background keeps some yield wherever its events may just have been too few to reach."""
    sample, _ = _sample(source, space, observables)
    # Rounded events would give a comb, whose teeth the data does not have.
    rounded = {
        k: steps
        for k, axis in enumerate(space.axes)
        if not axis.binned and (steps := find_steps(sample[:, k], *axis.edges[[0, -1]]))
    }
    rng, binner = generator_for(sample), Binner(space.axes)
    sums, squares = np.zeros((2, space.size))
    outside, negative = 0.0, 0
    for coordinates, given in select_events(source, space, observables).blocks():
        weights = np.ones(len(coordinates[0])) if given is None else given
        inside = _in_range(coordinates, space)
        outside += float(weights[~inside].sum())
        negative += int(np.count_nonzero(weights < 0))
        coordinates = [values[inside] for values in coordinates]
        for k, steps in rounded.items():
            coordinates[k] = steps.spread(coordinates[k], rng.random(inside.sum()))
        cells = binner.cells(coordinates)
        np.add.at(sums, cells, weights[inside])
        with np.errstate(over="ignore"):
            np.add.at(squares, cells, weights[inside] ** 2)
    if negative:
        source.note(f"{negative:,} event(s) have negative weights, which are summed as given.")
    for name in (space.axes[k].name for k in rounded):
        source.note(f"its values of {name!r} are rounded. Each was spread over its step.")
    with np.errstate(over="ignore", invalid="ignore"):
        found = flat_in_blocks(sums, squares, space.axes, is_signal, source.mc_statistics)
    return Contents(*found[:2], outside, found[2])


def _in_range(coordinates: list[Floats], space: Space) -> Mask:
    pairs = zip(coordinates, space.axes, strict=True)
    return np.all([(x >= axis.edges[0]) & (x <= axis.edges[-1]) for x, axis in pairs], axis=0)


def _sample(
    source: Source, space: Space, observables: Mapping[str, Any] | None
) -> tuple[Floats, Floats]:
    """Events from all parts of the source that are in range, and the sizes of their weights."""
    parts, stride = [np.empty((0, len(space.axes) + 1))], 1
    for coordinates, weights in select_events(source, space, observables).blocks():
        sizes = np.ones(len(coordinates[0])) if weights is None else np.abs(weights)
        parts.append(
            np.column_stack([*coordinates, sizes])[_in_range(coordinates, space)][::stride]
        )
        if sum(map(len, parts)) > _SAMPLE_EVENTS:
            parts, stride = [np.concatenate(parts)[::2].copy()], 2 * stride
    table = np.concatenate(parts)
    return table[:, :-1], table[:, -1]
