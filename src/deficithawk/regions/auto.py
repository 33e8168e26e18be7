"""What `auto` stands for on one model: the cuts that it may add to a region, at a price."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from deficithawk import ceilings
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.space import Axis, Channel, Space
from deficithawk.model.yields import Yields
from deficithawk.regions import prices
from deficithawk.regions.boxes import Boxes
from deficithawk.regions.choices import Product, Sweep
from deficithawk.regions.cut_edges import CutAxis, row_of
from deficithawk.regions.sets import RegionSet
from deficithawk.regions.unions import NO_CORE, PricedCuts, Span, Unions

# With several observables, cuts fall on quantiles of the signal, which bounds the cost of a toy.
# By the number of observables: the quantiles of the one with a union of intervals, and those of
# each other one. With more observables, or where only one is cut on, `_QUANTILES_ALONE` holds.
_QUANTILES = {2: (32, 10), 3: (16, 5), 4: (8, 3), 5: (8, 2), 6: (8, 2)}
_QUANTILES_ALONE = 512
# Each has a search of its own in every toy.
_MOST_FIXED_CUTS = 1000


class _Tested(NamedTuple):
    """Channel `number`: its `cells` in the region, those in the `core`, and the axes to cut on.

    Each axis comes with the bin that each of those cells has on it.
    """

    number: int
    cells: Ints
    core: Mask
    axes: list[tuple[Axis, Ints]]
    price: float


def with_priced_cuts(regions: RegionSet, yields: Yields, core: Mask | None = None) -> RegionSet:
    """With the cuts of `auto`, for each region that asks for them. None cuts into the `core`."""
    core = np.zeros(yields.space.size, dtype=bool) if core is None else core
    scanned, priced = list(regions.scanned), []
    for number, family in enumerate(regions.families):
        product = family.product
        if not product.auto:
            continue
        if not isinstance(family, Boxes):
            raise InputError(
                f"{product.label}: beside `auto`, {family.cut_axis.name!r} needs fixed cut values, "
                "such as {below: [...]} or {quantiles: 5}. Or make it `auto` too."
            )
        ceilings.enforce(
            len(family),
            min(_MOST_FIXED_CUTS, 20 * ceilings.BINS // yields.space.size),
            f"{product.label}: combinations of fixed cuts beside `auto`",
            "Use fewer cut values, or `auto` for those observables too.",
        )
        for box in range(len(family)):
            channels = list(_tested_channels(product, family.holds(box), core, yields))
            if regions.combined or len(channels) > 1 or channels[0].axes:
                choices = _choices(product, channels, yields, scanned)
                priced.append(PricedCuts(number, box, choices))
    return dataclasses.replace(regions, priced=tuple(priced), scanned=tuple(scanned))


def as_all_intervals(product: Product, space: Space, reason: str) -> Product:
    """`auto` as `all` along its one observable. `reason` is the setting that rules out prices."""
    if not product.auto:
        return product
    names = list(product.auto)
    if len(space.channels) == 1 and len(space.axes) == 1:
        names = names[-1:]
    if len(names) > 1:
        raise InputError(
            f"{product.label}: with {reason}, `auto` (the default) stands for all intervals of one "
            f"observable, but there are {len(names)}. Choose the regions, such as "
            f"{{{names[-1]}: all}}, or use plain `statistic: t`."
        )
    return dataclasses.replace(product, choices={**product.choices, names[0]: Sweep()}, auto=())


def _tested_channels(
    product: Product, inside: Mask, core: Mask, yields: Yields
) -> Iterator[_Tested]:
    space, signal, core = yields.space, yields.signal * inside, core & inside
    total = signal.sum()
    for number, (channel, span) in enumerate(zip(space.channels, space.slices, strict=True)):
        if not signal[span].any() and not core[span].any():
            continue
        own = np.flatnonzero(inside[span])
        axes = [(axis, bins[own]) for axis, bins in _axes(channel, product.auto)]
        axes = [(axis, bins) for axis, bins in axes if not axis.binned or np.ptp(bins)]
        droppable = "channel" in product.auto and not core[span].any()
        price = prices.channel_price(signal[span].sum() / total) if droppable else math.inf
        yield _Tested(number, span.start + own, core[span][own], axes, price)


def _axes(channel: Channel, names: Sequence[str]) -> list[tuple[Axis, Ints]]:
    """A workspace's `bin` counts only in a channel that has none of the other observables."""
    bins = np.indices(channel.shape).reshape(len(channel.axes), -1)
    named = [(axis, bins[k]) for k, axis in enumerate(channel.axes) if axis.name in names]
    if named or "bin" not in names:
        return named
    return [(Axis("bin", np.arange(channel.size + 1.0)), np.arange(channel.size))]


def _choices(
    product: Product, channels: list[_Tested], yields: Yields, scanned: list[int]
) -> tuple[tuple[Unions, ...], ...]:
    choices = [_boxes(product, each, yields.signal) for each in channels if len(each.axes) > 1]
    if simple := [each for each in channels if len(each.axes) <= 1]:
        choices.append((_end_to_end(simple, yields, scanned),))
    return tuple(choices)


def _end_to_end(channels: list[_Tested], yields: Yields, scanned: list[int]) -> Unions:
    """Channels with one observable to cut on, or none. One pass over the events serves them all."""
    step, row = np.full(yields.space.size, -1), -1
    spans: list[Span] = []
    for tested in channels:
        whole = Axis("bin", np.arange(2.0)), np.zeros(len(tested.cells), dtype=np.int64)
        axis, bins = tested.axes[0] if tested.axes else whole
        first = spans[-1].stop if spans else 0
        step[tested.cells] = first + bins
        span = _span(tested, axis.name, axis.edges, step, first)
        if axis.labels:
            signal = np.bincount(bins, yields.signal[tested.cells], axis.size)
            each = np.array([prices.channel_price(share) for share in signal / signal.sum()])
            each[bins[tested.core]] = math.inf
            span = span._replace(category_prices=tuple(each.tolist()))
        spans.append(span)
        if not axis.binned:
            row = row_of(axis.name, yields.space.channels[tested.number], scanned)
    return Unions(tuple(spans), step, row)


def _span(tested: _Tested, name: str, edges: Floats, step: Ints, first: int) -> Span:
    held = step[tested.cells[tested.core]]
    core = (float(held.min()), held.max() + 1.0) if len(held) else NO_CORE
    return Span(tested.number, name, edges, first, tested.price, core)


def _boxes(product: Product, tested: _Tested, signal: Floats) -> tuple[Unions, ...]:
    """Each observable in turn has the union of intervals, with one interval in each other."""
    inside, core = np.zeros((2, len(signal)), dtype=bool)
    inside[tested.cells], core[tested.cells] = True, tested.core
    fine = []
    for axis, bins in tested.axes:
        step = np.full(len(signal), -1)
        step[tested.cells] = bins
        fine.append(CutAxis(axis.name, product.label, axis.edges, step, True))

    def unions(along: CutAxis, others: list[CutAxis]) -> Unions:
        factors = [(each, each.intervals(Sweep(), signal)) for each in others]
        slices = Boxes.crossing(product, inside, factors).containing(core)
        span = _span(tested, along.name, along.edges, along.step, 0)
        return Unions((span,), along.step, slices=slices)

    found, counts = [], _QUANTILES.get(len(fine))
    for along in fine:
        if counts is not None:
            others = [_coarser(each, counts[1], signal) for each in fine if each is not along]
            found.append(unions(_coarser(along, counts[0], signal), others))
        if counts is None or along.steps > counts[0]:
            found.append(unions(_coarser(along, _QUANTILES_ALONE, signal), []))
    return tuple(found)


def _coarser(axis: CutAxis, count: int, signal: Floats) -> CutAxis:
    """With only the edges that are nearest to the signal's quantiles, if there are more."""
    if axis.steps <= count:
        return axis
    edges = axis.quantile_values(count, signal)
    merged = np.searchsorted(edges, axis.edges[axis.step], side="right") - 1
    return dataclasses.replace(axis, edges=edges, step=np.where(axis.step < 0, -1, merged))
