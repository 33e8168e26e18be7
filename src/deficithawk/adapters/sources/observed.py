"""A source as observed data: counts per bin, or events."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.binned.alignment import Contents, goes_by_entry
from deficithawk.adapters.rounding.observed import from_spread_columns
from deficithawk.adapters.rounding.recognition import has_ties, is_comb
from deficithawk.adapters.sources import contents
from deficithawk.adapters.sources.source import Source
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.model.data import WHOLE_TOLERANCE, Data, without_noise
from deficithawk.model.space import Space, marginal
from deficithawk.model.split import Split


def observed_data(source: Source, space: Space, split: Split | None) -> Data:
    if source.outer_keys:
        raise InputError(
            f"{source.label}: `{source.outer_keys[0]}` belongs on the signal and the backgrounds. "
            "The data is what was measured."
        )
    if source.parts:
        return _joined(source, space, split)
    if "weight" in source.spec:
        raise InputError(
            f"{source.label}: weighted data is not Poisson distributed. Remove `weight`, "
            "and put efficiencies and prescales into the signal and backgrounds."
        )
    if not space.binned:
        return Data(events=_events(source, space, split))
    found = _contents(source, space, split)
    source.report_outside(found.outside, float(found.values.sum()))
    # Bins that are negative only by rounding may have been merged.
    counts = np.maximum(found.values, 0)
    if source.has_events:
        _warn_of_combs(counts, source, space)
    if source.is_rescaled and source.form not in ("pdf", "spectrum"):
        source.warn(
            "`scale` or `total` changes the observed counts, which are then no longer Poisson "
            "distributed. The result is a projection, not a valid limit. To get one, remove "
            "that key, and scale the signal and the backgrounds instead."
        )
    counts = counts * source.factor(float(counts.sum()))
    _enforce_total(counts, source)
    counts = without_noise(counts)
    if split is not None and not (source.has_events or _has_own_grid(source, space)):
        return Data(counts=split.thin(counts))
    if fractional := np.count_nonzero(counts % 1):
        source.warn(
            f"{fractional} bin(s) have non-integer counts. That suits an "
            "expected (Asimov) data set, but the result is not an observed limit. To get one, "
            "give the raw counts."
        )
    return Data(counts=counts)


def _joined(source: Source, space: Space, split: Split | None) -> Data:
    if source.is_rescaled:
        raise InputError(f"{source.label}: observed events cannot be rescaled as a `sum`.")
    if space.binned and len(space.channels) == 1:
        # The parts must agree with each other even if the model gives its bins no names.
        tables = [p for p in source.parts if p.is_binned and not _has_codes(p, space)]
        axes = contents.labelled_axes(space.axes, tables, declared=True)
        space = Space((replace(space.channels[0], axes=axes),))
    parts = [
        observed_data(part, space, split and split.of_part(k))
        for k, part in enumerate(source.parts)
    ]
    if space.binned:
        counts = np.sum([part.cell_counts(space) for part in parts], axis=0)
        _enforce_total(counts, source)
        return Data(counts=counts)
    events = np.concatenate([part.events for part in parts if part.events is not None])
    _enforce_events(len(events), source)
    return Data(events=events)


def _has_codes(source: Source, space: Space) -> bool:
    return any(own.are_points and own.labels for own in contents.own_histogram(source, space).axes)


def _warn_of_combs(counts: Floats, source: Source, space: Space) -> None:
    grid = counts.reshape(space.channels[0].shape)
    for k, axis in enumerate(space.axes):
        if is_comb(marginal(grid, k)):
            source.warn(
                f"the filled bins of {axis.name!r} have empty ones between them. If its values are "
                "rounded, those are false deficits: use one bin for each step, or no bins."
            )


def _enforce_events(count: int, source: Source) -> None:
    what = f"{source.label}, unbinned events"
    ceilings.enforce(count, ceilings.UNBINNED_EVENTS, what, "Give the observables bins.")


def _enforce_total(counts: Floats, source: Source) -> None:
    what = f"{source.label}, number of events"
    ceilings.enforce(float(counts.sum()), ceilings.EXPECTED_EVENTS, what, "Check the source.")


def _contents(source: Source, space: Space, split: Split | None) -> Contents:
    if source.has_events:
        return contents.event_contents(source, space, split)
    if not source.is_binned:
        return contents.density_contents(source, space)
    histogram = contents.own_histogram(source, space)
    remedy = "Counts cannot be negative: give the data without subtracting a background."
    contents.refuse_negative(histogram, source, space, WHOLE_TOLERANCE, remedy)
    if histogram.is_weighted:
        raise InputError(
            f"{source.label}: the histogram is weighted or scaled (its variances are not its "
            "counts), and such data is not Poisson distributed. Give the raw counts, or give an "
            "Asimov data set as `values`."
        )
    if split is not None and _has_own_grid(source, space):
        order, values = histogram.grid_order, histogram.values.copy()
        counts = np.append(np.nan_to_num(values.flat[order]), max(histogram.flow, 0))
        _enforce_total(counts, source)
        *thinned, flow = split.thin(counts)
        values.flat[order] = thinned + 0 * values.flat[order]  # A missing number stays missing.
        histogram = replace(histogram, values=values, variances=None, flow=float(flow))
    return contents.binned_contents(histogram, source, space)


def _has_own_grid(source: Source, space: Space) -> bool:
    """A split deals such counts out on their own bins, which outlast a change of observables."""
    if not source.is_binned:
        return False
    histogram = contents.own_histogram(source, space)
    return not (histogram.is_list and goes_by_entry(histogram, space))


def _events(source: Source, space: Space, split: Split | None) -> Floats:
    if not source.has_events:
        raise InputError(
            f"{source.label}: an unbinned observable needs the events themselves, not "
            f"`{source.form}`. Give `events` or a file of them, or give the observable bins."
        )
    if source.is_rescaled:
        raise InputError(
            f"{source.label}: unbinned events cannot be rescaled. Bin the observables."
        )
    events, outside = _inside(contents.select_events(source, space).blocks(split), source, space)
    declared = {axis.name: source.observables.get(axis.name, {}) for axis in space.axes}
    definitions = {name: own.get("expr") for name, own in declared.items()}
    spread: dict[int, Floats] = {}
    for k, axis in enumerate(space.axes):
        is_open = not axis.binned and "step" not in declared[axis.name]
        if is_open and has_ties(events[:, k]):
            values = from_spread_columns(
                source, definitions, axis.name, split, len(events) + outside
            )
            spread |= {} if values is None else {k: values}
    if spread:
        blocks = contents.select_events(source, space).blocks(split)
        stored = np.concatenate([coordinates for coordinates, _ in blocks], axis=1)
        coordinates = [spread.get(k, values) for k, values in enumerate(stored)]
        events, outside = _inside([(coordinates, None)], source, space)
    source.report_outside(float(outside), len(events))
    return events


def _inside(
    blocks: Iterable[tuple[list[Floats], object]], source: Source, space: Space
) -> tuple[Floats, int]:
    """The events in range, and the number of the others."""
    low, high = np.array([axis.edges[[0, -1]] for axis in space.axes]).T
    # An end of the range may be stored just outside it, as 0.7 is in single precision.
    slack = np.clip(2.0**-23 * np.abs([low, high]), 1e-12 * (high - low), 1e-5 * (high - low))
    parts = [np.empty((0, len(space.axes)))]
    kept = outside = 0
    for coordinates, _ in blocks:
        events = np.column_stack(coordinates)
        inside = ((events >= low - slack[0]) & (events <= high + slack[1])).all(axis=1)
        parts.append(np.clip(events[inside], low, high))
        kept, outside = kept + len(parts[-1]), outside + len(events) - len(parts[-1])
        _enforce_events(kept, source)
    return np.concatenate(parts), outside
