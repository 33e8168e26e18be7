"""A source as expected events per cell: a signal or a background."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.binned.alignment import Contents
from deficithawk.adapters.densities.density import Density, read_density
from deficithawk.adapters.densities.fine_grid import histogram_marginals
from deficithawk.adapters.rounding.allowance import least_yields
from deficithawk.adapters.sources import contents
from deficithawk.adapters.sources.simulated import simulated_contents, simulated_shapes
from deficithawk.adapters.sources.source import Source, Sum
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Axis, Space
from deficithawk.model.templates import common_bins


def expected_yields(
    source: Source,
    space: Space,
    observables: Mapping[str, Any] | None,
    is_signal: bool = False,
    is_variation: bool = False,
) -> Contents:
    """Finite, non-negative yields, scaled as the source asks, allowing for rounded observables."""
    found = _scaled(source, space, observables, is_signal)
    if space.binned:
        return found
    background = None if is_signal or is_variation else source.label
    values = least_yields(found.values, space, observables, background)
    if values.sum() < (1 - 1e-4) * found.values.sum():
        lost = 1 - values.sum() / found.values.sum()
        source.report_change(
            lost,
            f"its yield is lowered by {lost:.2%} to allow for "
            "rounded values. It keeps most if the observable states its `rounding`, and its range "
            "ends where a step does.",
        )
    variances = (
        None if found.variances is None else least_yields(found.variances, space, observables)
    )
    return replace(found, values=values, variances=variances)


def _scaled(
    source: Source, space: Space, observables: Mapping[str, Any] | None, is_signal: bool
) -> Contents:
    found = _contents(source, space, observables, is_signal)
    floored = _floored(found.values, source, space, is_signal)
    with np.errstate(over="ignore", invalid="ignore"):
        factor = source.factor(float(floored.sum()))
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


def shapes_of(
    source: Source, axes: tuple[Axis, ...], observables: Mapping[str, Any] | None = None
) -> list[Density]:
    """What the fine grid must follow for this source. Events need `observables` to be read."""
    if isinstance(source, Sum):
        return [shape for part in source.parts for shape in shapes_of(part, axes, observables)]
    if source.has_events and observables is not None:
        return simulated_shapes(source, axes, observables)
    if source.is_binned:
        return histogram_marginals(contents.histogram_on(source, axes), axes, source.label)
    if source.form in ("pdf", "spectrum"):
        return [read_density(source, {axis.name: axis.unit for axis in axes})]
    return []


def _contents(
    source: Source, space: Space, observables: Mapping[str, Any] | None, is_signal: bool
) -> Contents:
    if isinstance(source, Sum):
        return _added([_scaled(part, space, observables, is_signal) for part in source.parts])
    if source.has_events and not space.binned:
        return simulated_contents(source, space, observables, is_signal)
    if source.has_events:
        return contents.event_contents(source, space, observables)
    if not source.is_binned:
        return contents.density_contents(source, space)
    histogram = contents.own_histogram(source, space)
    # Only the weights of a histogram's events can make a bin negative.
    is_stated = histogram.rows is not None or not histogram.has_axes
    remedy = "Expected events cannot be negative: set it to 0."
    if is_stated and histogram.has_axes:
        contents.refuse_negative(histogram, 0, source, remedy)
    found = contents.binned_contents(histogram, source, space)
    contents.refuse_cells(is_stated & (found.values < 0), found.values, source, space, remedy)
    return found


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
