"""A source as expected events per cell: a signal or a background."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.binned.alignment import Contents, align, goes_by_entry, grid_axes
from deficithawk.adapters.binned.histogram import Histogram
from deficithawk.adapters.densities.blocks import in_blocks
from deficithawk.adapters.densities.density import Density, read_density
from deficithawk.adapters.densities.fine_grid import fitted_grid, histogram_marginals
from deficithawk.adapters.detector.detector import Detector, moved
from deficithawk.adapters.detector.response import through_response
from deficithawk.adapters.rounding.allowance import least_yields, steps_of
from deficithawk.adapters.sources import contents
from deficithawk.adapters.sources.simulated import simulated_contents, simulated_shapes
from deficithawk.adapters.sources.source import Source
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Axis, Space
from deficithawk.model.templates import common_bins


@dataclass(frozen=True)
class _Reading:
    """How a source is read. The last two are set for a true spectrum, on its detector's grid.

    Attributes
    ----------
    declared
        The bins that a source without edges of its own is given in.
    keeps_events
        Whether simulated events stay in their cells, without blocks and with negative weights.
    """

    is_signal: bool = False
    declared: Space | None = None
    keeps_events: bool = False


def expected_yields(
    source: Source, space: Space, is_signal: bool = False, is_variation: bool = False
) -> Contents:
    """Finite, non-negative yields, scaled as the source asks, allowing for rounded observables."""
    found = _scaled(source, space, _Reading(is_signal))
    if space.binned:
        return found
    background = None if is_signal or is_variation else source.label
    values = least_yields(found.values, space, source.observables, background)
    if values.sum() < (1 - 1e-4) * found.values.sum():
        lost = 1 - values.sum() / found.values.sum()
        source.report_change(
            lost,
            f"its yield is lowered by {lost:.2%} to allow for "
            "rounded values. It keeps most if the observable states its `rounding`, and its range "
            "ends where a step does.",
        )
    if (variances := found.variances) is not None:
        variances = least_yields(variances, space, source.observables)
    return replace(found, values=values, variances=variances)


def _scaled(source: Source, space: Space, reading: _Reading) -> Contents:
    read = _detected if source.outer_keys else _contents
    found, is_signal = read(source, space, reading), reading.is_signal
    floored = (
        found.values if reading.keeps_events else _floored(found.values, source, space, is_signal)
    )
    with np.errstate(over="ignore", invalid="ignore"):
        # `scale` and `total` were applied to the true spectrum.
        factor = 1.0 if source.outer_keys else source.factor(float(floored.sum()))
        values = floored * factor
        variances = None if found.variances is None else found.variances * factor * factor
        total = float(values.sum())
    if not np.isfinite(total):
        raise InputError(f"{source.label}: its yields overflow. Check the weights and `scale`.")
    # The signal's size at POI = 1 is only a choice of unit.
    if not is_signal:
        what = f"{source.label}, expected events"
        ceilings.enforce(total, ceilings.EXPECTED_EVENTS, what, "Check its normalisation.")
    source.report_outside(found.outside * factor, total)
    return replace(found, values=values, variances=variances, outside=0.0)


def fitted_axis(source: Source, axis: Axis) -> Axis | None:
    """A lone observable with a grid for this source alone. None where that does not pay."""
    if source.outer_keys or source.has_events or source.parts:
        return None
    for density in shapes_of(source, (axis,)):
        if grid := fitted_grid(axis, density, steps_of(axis, source.observables), source.ledger):
            edges, source.derived["integrals"] = grid
            return replace(axis, edges=edges)
    return None


def shapes_of(source: Source, axes: tuple[Axis, ...]) -> list[Density]:
    """What the fine grid must follow for this source."""
    if source.outer_keys == ["response"]:
        return histogram_marginals(_folded(source, axes), axes, source.label)
    if source.outer_keys:
        return _detector(source, axes).shapes()
    if source.parts:
        return [shape for part in source.parts for shape in shapes_of(part, axes)]
    if source.has_events:
        return simulated_shapes(source, axes)
    if source.is_binned:
        return histogram_marginals(contents.histogram_on(source, axes), axes, source.label)
    return [read_density(source, {axis.name: axis.unit for axis in axes})]


def _contents(source: Source, space: Space, reading: _Reading) -> Contents:
    if source.parts:
        return _added([_scaled(part, space, reading) for part in source.parts])
    if source.has_events and not (space.binned or reading.keeps_events):
        return simulated_contents(source, space, reading.is_signal)
    if source.has_events:
        return contents.event_contents(source, space)
    if not source.is_binned:
        return contents.density_contents(source, space)
    histogram = contents.own_histogram(source, space)
    bins = _bins_for(histogram, space, reading)
    # Only the weights of a histogram's events can make a bin negative.
    if histogram.rows is not None or not histogram.has_axes:
        remedy = "Expected events cannot be negative: set it to 0."
        contents.refuse_negative(histogram, source, bins, 0, remedy)
    return _spread(contents.binned_contents(histogram, source, bins), bins, space)


def _bins_for(histogram: Histogram, space: Space, reading: _Reading) -> Space:
    """Where a histogram is matched: on a detector's grid only if it has edges of its own."""
    if (declared := reading.declared) is None:
        return space
    has_edges = all(own.are_ranges or own.labels for own in histogram.axes)
    return space if has_edges and not goes_by_entry(histogram, declared) else declared


def _spread(found: Contents, bins: Space, space: Space) -> Contents:
    if bins is space:
        return found
    variances = None if found.variances is None else moved(found.variances, bins.axes, space.axes)
    return Contents(moved(found.values, bins.axes, space.axes), variances, found.outside)


def _detected(source: Source, space: Space, reading: _Reading) -> Contents:
    """The contents of a source whose `outer_keys` act on a true spectrum."""
    axes = grid_axes(space, source.label)
    if source.outer_keys == ["response"]:
        folded = _folded(source, axes)
        bins = _bins_for(folded, space, reading)
        found = align(folded, bins, f"{source.label}.response", source.warn)
        return _spread(replace(found, outside=0.0), bins, space)
    detector = _detector(source, axes)
    true_axes = detector.true_axes(axes)
    smears_events = bool(detector.resolutions) and source.has_events
    keeps_events = reading.keeps_events or space.binned or smears_events
    inner = replace(reading, declared=reading.declared or space, keeps_events=keeps_events)
    true = _scaled(source.true, Space.grid(true_axes), inner)
    if not reading.is_signal and (name := detector.escaping(true.values, true_axes)):
        source.ledger.understated[source.label] = name
    found = detector.measured(true, true_axes, axes)
    if not smears_events or reading.keeps_events or space.binned:
        return found
    flat = in_blocks(found, axes, reading.is_signal, source.mc_statistics)
    if detector.leaves_noise(true, true_axes):
        return flat
    # A smooth yield keeps its shape, but still fluctuates in blocks and not cell by cell.
    return replace(flat, values=found.values, variances=found.variances)


def _detector(source: Source, axes: tuple[Axis, ...]) -> Detector:
    if "detector" not in source.derived:
        source.derived["detector"] = Detector(source, axes, partial(shapes_of, source.true))
    return source.derived["detector"]


def _folded(source: Source, axes: tuple[Axis, ...]) -> Histogram:
    """A source through its `response`, in the matrix's own measured bins."""

    def true_contents(true: Axis) -> Contents:
        # Any size will do for the true spectrum, as for a signal.
        reading = _Reading(True, Space.grid((true,)), keeps_events=True)
        return _scaled(source.true, Space.grid((replace(true, binned=False),)), reading)

    if "folded" not in source.derived:
        source.derived["folded"] = through_response(source, axes, true_contents)
    return source.derived["folded"]


def _added(parts: list[Contents]) -> Contents:
    total = np.sum([part.values for part in parts], axis=0)
    if not (templates := [part for part in parts if part.variances is not None]):
        return Contents(total)
    variances = np.sum([np.asarray(part.variances) for part in templates], axis=0)
    simulated = np.sum([part.values * part.simulated for part in templates], axis=0)
    share = np.divide(simulated, total, out=np.ones(len(total)), where=total > 0)
    binnings = [part.source_bins for part in templates if part.source_bins is not None]
    return Contents(total, variances, 0, common_bins(binnings) if binnings else None, share)


def _floored(values: Floats, source: Source, space: Space, is_signal: bool) -> Floats:
    """Without the negative sums that Monte Carlo weights of both signs can leave."""
    negative = np.flatnonzero(values < 0)
    if not len(negative):
        return values
    floored = np.maximum(values, 0)
    net, gross = values.sum(), floored.sum()
    if is_signal and net <= 0:
        raise InputError(f"{source.label}: its weights sum to {net:g}. A signal must add events.")
    # Flooring alone adds signal that the simulation does not have, which strengthens the limit.
    effect = (
        f"the others are lowered by {1 - net / gross:.2%} to keep the total"
        if is_signal
        else f"this raises the total from {net:.4g} to {gross:.4g}"
    )
    # At high counts, even a small rise of a background strengthens a limit.
    source.report_change(
        1 - net / gross if is_signal else 1.0,
        f"{len(negative)} bin(s) with a negative sum of weights are set to 0, the first being "
        f"{space.describe_cell(int(negative[0]))}; {effect}. Use wider bins or more Monte Carlo.",
    )
    return floored * (net / gross) if is_signal else floored
