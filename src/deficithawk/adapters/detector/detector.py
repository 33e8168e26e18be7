"""A source's `resolution` and `efficiency` together, and the grids that they are worked out on."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from deficithawk.adapters.axes import even_edges
from deficithawk.adapters.binned.alignment import Contents, only_counts
from deficithawk.adapters.densities.density import Density, read_density, read_function
from deficithawk.adapters.densities.fine_grid import fine_axes
from deficithawk.adapters.densities.integrals import cell_integrals, merge_edges, narrowest
from deficithawk.adapters.detector.resolution import Resolution, read_resolutions
from deficithawk.adapters.detector.smearing import smeared
from deficithawk.adapters.sources.source import Source
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats
from deficithawk.model.regrid import rebinned
from deficithawk.model.space import Axis, Space, marginal

Axes = tuple[Axis, ...]

# Events that share their value get the narrowest cells, and enough to pass for a line.
_AT_A_LINE = np.arange(16)
# A list of events with no more distinct places than this is taken for lines, and left as it is.
_MOST_LINES = 10
# A background that smears more than this share out of a range has events to smear into it too.
_NEGLIGIBLE_ESCAPE = 1e-6


class Detector:
    """What lies between a true spectrum and its yields in the observables `axes`.

    `true_shapes` gives, for any axes, what their fine grid must follow of that spectrum.
    """

    def __init__(
        self, source: Source, axes: Axes, true_shapes: Callable[[Axes], list[Density]]
    ) -> None:
        self.source, self.true_shapes = source, true_shapes
        self.axes = tuple(a if a.binned else replace(a, edges=a.edges[[0, -1]]) for a in axes)
        self.efficiency = _efficiency(source, axes) if "efficiency" in source.spec else None
        given, label = source.spec.get("resolution", {}), f"{source.label}.resolution"
        self.resolutions = read_resolutions(given, axes, label)

    def shapes(self) -> list[Density]:
        """What the fine grid of the measured observables must follow."""
        if not self.resolutions:
            return [_times(shape, self.efficiency) for shape in self.true_shapes(self.axes)]
        needed = {
            t.name: self._needed_edges(t, a)
            for t, a in zip(self._true_grid, self.axes, strict=True)
        }
        return [_times(_flat(*each, self.source.label), self.efficiency) for each in needed.items()]

    def true_axes(self, measured: Axes) -> Axes:
        """The grid to read the true spectrum on, given the model's."""
        names = {*self.resolutions, *self._bins_to_cut}
        if any(axis.binned and axis.name in names for axis in self.axes):
            return self._true_grid
        return tuple(self._true_grid[k] if a.name in names else a for k, a in enumerate(measured))

    def measured(self, found: Contents, true: Axes, axes: Axes) -> Contents:
        """Contents on the `true` axes, as they are measured in `axes`.

        Variances become those of simulated events that were each smeared once. For any sum of
        cells that is at least the variance of the smeared template, whose cells are correlated.
        """
        cut = tuple(map(self._cut_finely, true, axes)) if self._bins_to_cut else axes
        kept = 1.0 if self.efficiency is None else self._mean_efficiency(self.efficiency, cut)

        def through(values: Floats, power: int = 1) -> Floats:
            return moved(moved(values, true, cut, self.resolutions) * kept**power, cut, axes)

        values = through(found.values)
        if found.variances is None:
            return Contents(values)
        share: Floats | float = 1.0
        bins = None
        if np.any(found.simulated != 1):
            simulated = through(found.values * found.simulated)
            share = np.divide(simulated, values, out=np.ones(len(values)), where=values > 0)
        if found.source_bins is not None and not all(axis.binned for axis in axes):
            grid = found.source_bins.reshape([axis.size for axis in true])
            at = [
                t.index(a.edges[:-1].clip(*t.edges[[0, -1]]))
                for t, a in zip(true, axes, strict=True)
            ]
            bins = np.unique(grid[np.ix_(*at)].ravel(), return_inverse=True)[1]
        return Contents(values, through(found.variances, 2), 0.0, bins, share)

    def escaping(self, values: Floats, true: Axes) -> str | None:
        """An observable without a `true_range` that events are smeared out of, if there is one."""
        for k, axis in enumerate(true):
            if (own := self.resolutions.get(axis.name)) and own.true_range is None:
                events, ends = _marginal(np.abs(values), true, k), axis.edges[[0, -1]]
                inside = smeared(events[:, None], axis.edges, ends, own.in_cells(axis.edges))
                if inside.sum() < (1 - _NEGLIGIBLE_ESCAPE) * events.sum():
                    return axis.name
        return None

    def leaves_noise(self, found: Contents, true: Axes) -> bool:
        """Whether simulated events, once smeared, still fluctuate more than in sqrt(N) blocks."""
        squares, places = np.asarray(found.variances), 1
        for k, axis in enumerate(true):
            if not self.axes[k].binned:
                widths, own = np.diff(axis.edges), self.resolutions.get(axis.name)
                sigmas = np.maximum(own.in_cells(axis.edges), widths) if own else widths
                position = np.rint(np.cumsum(widths / sigmas))
                places *= len(np.unique(position[_marginal(squares, true, k) > 0]))
        return places > _MOST_LINES and places * math.sqrt(squares.sum()) > found.values.sum()

    @cached_property
    def _bins_to_cut(self) -> set[str]:
        """Binned observables that the efficiency varies along. Categories have no inside."""
        names = () if self.efficiency is None or only_counts(self.axes) else self.efficiency.names
        return {a.name for a in self.axes if a.binned and a.name in names and not a.labels}

    @cached_property
    def _true_grid(self) -> Axes:
        ranges, weight = [], None if self.resolutions else self.efficiency
        for axis in self.axes:
            own, ends = self.resolutions.get(axis.name), axis.edges[[0, -1]]
            if own is not None and own.true_range is not None:
                ends, weight = own.true_range, _times(own.acceptance(axis), weight)
            is_fine = own is not None or axis.name in self._bins_to_cut or not axis.binned
            ranges.append(replace(axis, edges=ends, binned=False) if is_fine else axis)
        # The grid follows the events that are kept, which may be a far tail of all.
        shapes = [_times(shape, weight) for shape in self.true_shapes(tuple(ranges))]
        grid = []
        for axis, fine in zip(
            self.axes, fine_axes(ranges, shapes, self.source.ledger), strict=True
        ):
            edges, own = fine.edges, self.resolutions.get(axis.name)
            if own is not None:
                edges = merge_edges(edges, own.sigma.knots.get(axis.name, np.empty(0)))
            if own is not None and self.source.has_events:
                knots = np.concatenate([[], *(s.knots.get(axis.name, []) for s in shapes)])
                if len(knots) <= _MOST_LINES + 2:
                    width = 2 * narrowest(edges[0], edges[-1])
                    edges = merge_edges(edges, np.add.outer(knots, width * _AT_A_LINE).ravel())
            if axis.binned:
                edges = merge_edges(
                    np.union1d(edges[[0, -1]], axis.edges.clip(*edges[[0, -1]])), edges
                )
            grid.append(replace(fine, edges=edges))
        return tuple(grid)

    def _needed_edges(self, true: Axis, measured: Axis) -> Floats:
        if own := self.resolutions.get(true.name):
            return own.measured_edges(true.edges, measured.edges[[0, -1]])
        # The cells that were split: narrower than the even ones by more than rounding.
        narrow = np.diff(true.edges) < 0.99 * np.diff(true.edges).max()
        return np.union1d(true.edges[:-1][narrow], true.edges[1:][narrow])

    def _cut_finely(self, true: Axis, axis: Axis) -> Axis:
        """A measured axis with cells small enough to weight by their mean efficiency."""
        if true.name not in self.resolutions:
            return true
        if axis.binned and axis.name not in self._bins_to_cut:
            return axis
        edges = axis.edges if axis.binned else axis.edges[[0, -1]]
        knots = (self.efficiency.knots if self.efficiency else {}).get(axis.name, np.empty(0))
        for extra in (
            knots,
            self._needed_edges(true, axis),
            even_edges(edges[0], edges[-1], true.size),
        ):
            edges = merge_edges(edges, extra)
        return replace(axis, edges=edges, binned=False)

    def _mean_efficiency(self, efficiency: Density, axes: Axes) -> Floats:
        volumes = reduce(np.multiply.outer, [np.diff(axis.edges) for axis in axes]).ravel()
        return cell_integrals(efficiency, Space.grid(axes), self.source.ledger) / volumes


def moved(
    values: Floats, old: Axes, new: Axes, resolutions: Mapping[str, Resolution] = {}
) -> Floats:
    """Values per cell of the `old` grid in the `new` one, smeared by any `resolutions`."""
    grid = values.reshape([axis.size for axis in old])
    for k, (before, after) in enumerate(zip(old, new, strict=True)):
        rows = np.moveaxis(grid, k, 0)
        flat = rows.reshape(before.size, -1)
        if own := resolutions.get(before.name):
            flat = smeared(flat, before.edges, after.edges, own.in_cells(before.edges))
        elif before.edges is not after.edges:
            flat = rebinned(np.ascontiguousarray(flat, float), before.edges, after.edges)
        grid = np.moveaxis(flat.reshape(after.size, *rows.shape[1:]), 0, k)
    return grid.ravel()


def _marginal(values: Floats, axes: Sequence[Axis], k: int) -> Floats:
    return marginal(values.reshape([axis.size for axis in axes]), k)


def _flat(name: str, knots: Floats, label: str) -> Density:
    return Density(lambda at: np.ones(len(at[name])), (name,), {name: knots}, label)


def _times(first: Density, second: Density | None) -> Density:
    if second is None:
        return first
    names = tuple(dict.fromkeys(first.names + second.names))
    knots = {n: np.append(first.knots.get(n, []), second.knots.get(n, [])) for n in names}

    def product(points: Mapping[str, Floats]) -> Floats:
        # It only guides a grid. A fault of `second` is reported where that is used.
        return first.function(points) * np.nan_to_num(second.function(points))

    return Density(product, names, knots, first.label)


def _efficiency(source: Source, axes: Sequence[Axis]) -> Density:
    """A function of the observables, which refuses values that are no probabilities."""
    given, label = source.spec["efficiency"], f"{source.label}.efficiency"
    if isinstance(given, Mapping):
        efficiency = _curve(given, source, axes, label)
    else:
        efficiency = read_function(given, [axis.name for axis in axes], label)

    def checked(points: Mapping[str, Floats]) -> Floats:
        values = efficiency.function(points)
        if len(bad := np.flatnonzero((values < -1e-9) | (values > 1 + 1e-9))):
            at = "".join(f" at {name} = {points[name][bad[0]]:.6g}" for name in efficiency.names)
            raise InputError(
                f"{label}: it is {values[bad[0]]:.6g}{at}. Give a fraction from 0 to 1, and put "
                "any other factor in `scale`."
            )
        return np.maximum(values, 0)

    return replace(efficiency, function=checked)


def _curve(given: Mapping[str, Any], source: Source, axes: Sequence[Axis], label: str) -> Density:
    keys, by_name = dict(given), {axis.name: axis for axis in axes}
    if (name := keys.pop("observable", axes[0].name if len(axes) == 1 else None)) not in by_name:
        raise InputError(f"{label}: name the curve's `observable`. {suggest(name, by_name)}")
    keys.setdefault("spectrum", {key: keys.pop(key) for key in "xy" if key in keys})
    table = Source.parse(keys, label, False, source.base, source.ledger)
    curve = read_density(table, {name: by_name[name].unit})
    ends, (low, high) = curve.knots[name][[0, -1]], by_name[name].edges[[0, -1]]
    # Zero beyond its points could fake a discovery, and any other guess a limit.
    stops_short = np.array([ends[0] - low, high - ends[1]]) > 1e-9 * (high - low)
    if np.any(stops_short & (curve.function({name: ends}) > 0)):
        raise InputError(
            f"{label}: the curve runs from {ends[0]:g} to {ends[1]:g}, and {name!r} from {low:g} "
            f"to {high:g}. Extend the curve, end it at 0, or narrow the range."
        )
    return curve
