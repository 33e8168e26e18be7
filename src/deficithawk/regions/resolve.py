"""From products of choices to the cells of one model."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from deficithawk import ceilings
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.model import Model
from deficithawk.model.regrid import with_edges
from deficithawk.model.space import Space
from deficithawk.model.yields import Yields
from deficithawk.regions.boxes import Boxes, enforce_count
from deficithawk.regions.choices import Choice, Cuts, Product, Quantiles, Sweep, Symmetric
from deficithawk.regions.core import extensions
from deficithawk.regions.cut_edges import CutAxis, row_of
from deficithawk.regions.intervals import Intervals, SymmetricIntervals
from deficithawk.regions.sets import Family, RegionSet

# Past this many intervals on one observable, searching between events beats listing them.
_LONGEST_LIST = 300


def without_quantiles(products: Sequence[Product], space: Space, signal: Floats) -> list[Product]:
    """With the signal's quantiles turned into cuts."""
    return [_without_quantiles(product, space, signal) for product in products]


def aligned(model: Model, products: Sequence[Product]) -> Model:
    """With each cut value of an unbinned observable on its grid."""
    for axis in model.space.channels[0].axes:
        if not axis.binned:
            model = with_edges(model, axis.name, _cut_values(products, axis.name))
    return model


def _cut_values(products: Sequence[Product], name: str) -> Floats:
    """Every value of one observable that the products mention."""
    values: list[float] = []
    for product in products:
        choice = product.choices.get(name)
        if isinstance(choice, Cuts):
            values += itertools.chain.from_iterable(choice.intervals)
        elif isinstance(choice, Sweep | Symmetric) and choice.around is not None:
            values.append(choice.around)
    return np.unique(np.array(values, dtype=float))


def resolve(
    yields: Yields, products: Sequence[Product], core: RegionSet | None = None
) -> RegionSet:
    """The regions with signal, for aligned products. With a `core`, those that extend it."""
    scanned: list[int] = []
    families = [f for product in products for f in families_of(product, yields, scanned)]
    if not families:
        raise InputError(
            f"{products[0].label.split('[')[0]}: no region holds any signal, or as much as "
            "`min_signal_fraction` asks. Widen the cuts, or check the signal. No region can test "
            "a `control` channel, and no signal is left where one would mistake it all for "
            "background."
        )
    ceilings.enforce(
        len(families) * yields.space.size,
        50 * ceilings.BINS,
        "regions: list items times bins",
        "Write the cuts as one mapping, such as {x: {below: [...]}}.",
    )
    if core is not None:
        families = extensions(families, core.families[0])
        scanned = scanned if any(isinstance(f, Intervals) for f in families) else []
    return RegionSet(tuple(families), tuple(scanned))


def single_region(yields: Yields, products: Sequence[Product]) -> RegionSet:
    """The one fixed region that the products describe."""
    regions = resolve(yields, products)
    if not regions.single:
        raise InputError(
            f"{products[0].label.split('[')[0]}: this must be one fixed region. Give each "
            "observable a single [low, high] cut, and `channel` a list of names."
        )
    return regions


def families_of(product: Product, yields: Yields, scanned: list[int]) -> list[Family]:
    """One product's regions. Unbinned axes that it scans are added to `scanned`."""
    space, signal = yields.space, yields.signal
    cells = _allowed_cells(product, space)
    if not cells.any():
        return []
    cut_axes = {name: _cut_axis(product, name, space, cells) for name in product.choices}
    for cut_axis in cut_axes.values():
        cells = cells & (cut_axis.step >= 0)
    if product.within is not None:
        cells = cells & product.within
    product = _naming_its_channels(product, space, cells)
    searched = _searched_observable(product, cut_axes)
    fixed = {name: choice for name, choice in product.choices.items() if name != searched}
    enforce_count(math.prod(cut_axes[name].count(fixed[name]) for name in fixed), product)
    factors = [(cut_axes[name], cut_axes[name].intervals(fixed[name], signal)) for name in fixed]
    if any(len(intervals) == 0 for _, intervals in factors):
        return []
    boxes = Boxes.crossing(product, cells, factors).with_signal(signal)
    if not len(boxes):
        return []
    if searched is None:
        return [boxes]

    cut_axis, choice = cut_axes[searched], product.choices[searched]
    enforce_count(max(len(boxes), math.prod(boxes.shape)) * cut_axis.steps // 8, product)
    row = -1 if cut_axis.binned else row_of(searched, space.channels[0], scanned)
    return _interval_families(boxes, cut_axis, row, choice, signal)


def _allowed_cells(product: Product, space: Space) -> Mask:
    """The cells that pass a product's mask, channels and `where`."""
    cells = np.ones(space.size, dtype=bool) if product.mask is None else product.mask.copy()
    if product.channels is not None:
        for channel, span in zip(space.channels, space.slices, strict=True):
            cells[span] &= channel.name in product.channels
    if product.where is not None:
        for name in product.where.names:
            if name not in space.observables:
                near = suggest(name, space.observables)
                raise InputError(f"{product.label}.where: {name!r} is not an observable. {near}")
        columns = {name: space.centres(name) for name in product.where.names}
        passed = np.asarray(product.where.evaluate(columns), dtype=float)
        cells &= (passed != 0) & ~np.isnan(passed)
        for column in columns.values():
            cells &= ~np.isnan(column)
    return cells


def _naming_its_channels(product: Product, space: Space, cells: Mask) -> Product:
    """A region's label must not name a channel that none of its cells lie in."""
    spans = zip(space.channel_names, space.slices, strict=False)
    present = [name for name, span in spans if cells[span].any()]
    named = product.channels or space.channel_names
    if product.mask is not None or set(named) <= set(present):
        return product
    return dataclasses.replace(product, channels=tuple(name for name in named if name in present))


def _cut_axis(product: Product, name: str, space: Space, cells: Mask) -> CutAxis:
    return CutAxis.along(name, space, cells, f"{product.label}.{name}")


def _without_quantiles(product: Product, space: Space, signal: Floats) -> Product:
    choices = dict(product.choices)
    for name, choice in product.choices.items():
        if isinstance(choice, Quantiles):
            cells = _allowed_cells(product, space)
            if not signal[cells].any():
                choices[name] = Cuts(((-math.inf, math.inf),))
                continue
            cut_axis = _cut_axis(product, name, space, cells)
            values = cut_axis.quantile_values(choice.count, signal).tolist()
            choices[name] = Cuts(tuple(itertools.combinations(values, 2)))
    return dataclasses.replace(product, choices=choices)


def _searched_observable(product: Product, cut_axes: dict[str, CutAxis]) -> str | None:
    """The one observable whose intervals are searched instead of listed, if any."""
    following = [
        name
        for name, choice in product.choices.items()
        if (not cut_axes[name].binned and not isinstance(choice, Cuts))
        or (isinstance(choice, Sweep) and choice.max_events is not None)
    ]
    if len(following) > 1:
        raise InputError(
            f"{product.label}: the cuts on both {following[0]!r} and {following[1]!r} follow the "
            "events, and only one observable's may. Give the other fixed cut values, such as "
            "{below: [...]} or {quantiles: 10}, or bin it."
        )
    if following:
        return following[0]
    counts = {
        name: cut_axes[name].count(choice)
        for name, choice in product.choices.items()
        if isinstance(choice, Sweep) and choice.free_low and choice.free_high
    }
    longest = max(counts, key=counts.__getitem__, default=None)
    return longest if longest is not None and counts[longest] > _LONGEST_LIST else None


def _interval_families(
    slices: Boxes, cut_axis: CutAxis, row: int, choice: Choice, signal: Floats
) -> list[Family]:
    if isinstance(choice, Symmetric):
        cut_axis.require_in_range(choice.around)
        centre = cut_axis.edge_at(choice.around)
        folded = [
            SymmetricIntervals.about(
                centre, slices.keeping(np.array([slice_number])), cut_axis, row, signal
            )
            for slice_number in range(len(slices))
        ]
        return [family for family in folded if family.steps > 0]
    assert isinstance(choice, Sweep)
    last_low = float(cut_axis.steps) if choice.free_low else 0.0
    first_high = 0.0 if choice.free_high else float(cut_axis.steps)
    if choice.around is not None and cut_axis.binned:
        last_low = float(cut_axis.step_holding(choice.around))
        first_high = last_low + 1
    elif choice.around is not None:
        cut_axis.require_in_range(choice.around)
        # An event exactly at the centre is inside every interval.
        last_low = min(float(cut_axis.edge_at(choice.around)), math.nextafter(cut_axis.steps, 0))
        first_high = math.nextafter(last_low, math.inf)
    most = math.inf if choice.max_events is None else float(choice.max_events)
    return [Intervals(slices, cut_axis, row, last_low, first_high, most)]
