"""The same model on another grid, or at another exposure."""

import heapq
from dataclasses import replace

import numpy as np

from deficithawk.jit import kernel
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory, Terms
from deficithawk.model.model import Model
from deficithawk.model.space import Space

_ALIKE = 0.002
_SMALL_SIGNAL = 10


def with_edges(model: Model, name: str, values: Floats) -> Model:
    """Make each value an edge of an unbinned axis's grid. Densities do not change."""
    number = [axis.name for axis in model.space.axes].index(name)
    old = model.space.axes[number].edges
    values = np.unique(values[(values > old[0]) & (values < old[-1])])
    if not len(values):
        return model
    # An edge that differs from a cut only by rounding gives way to it: no sliver cells.
    above = np.searchsorted(old, values)
    slack = 1e-9 * (old[above] - old[above - 1])
    near = [side[np.abs(old[side] - values) <= slack] for side in (above - 1, above)]
    new = np.union1d(np.delete(old, np.concatenate(near)), [*values, old[0], old[-1]])
    step = model.space.axes[number].index((new[:-1] + new[1:]) / 2)
    through = np.diff(new) / np.bincount(step, np.diff(new))[step]

    grid = np.arange(model.space.size).reshape(model.space.channels[0].shape)
    parent = grid.take(step, axis=number).ravel()
    axes = list(model.space.axes)
    axes[number] = replace(axes[number], edges=new)
    space, templates = Space.grid(tuple(axes)), []
    share = through[np.unravel_index(np.arange(space.size), space.channels[0].shape)[number]]
    for each in model.templates:
        kept = {key: getattr(each, key)[parent] for key in ("simulated", "source_bins", "bins")}
        templates.append(
            replace(each, axes=space.axes, variances=each.variances[parent] * share, **kept)
        )
    samples = model.samples.gathered(parent, share)
    return replace(model, space=space, samples=samples, templates=tuple(templates))


@kernel
def rebinned(rows: Floats, edges: Floats, new_edges: Floats) -> Floats:
    """The sums between `new_edges` of rows that are each spread evenly between their `edges`."""
    sums, old, new = np.zeros((len(new_edges) - 1, rows.shape[1])), 0, 0
    while old < len(rows) and new < len(sums):
        overlap = min(edges[old + 1], new_edges[new + 1]) - max(edges[old], new_edges[new])
        if overlap > 0:
            share = overlap / (edges[old + 1] - edges[old])
            for column in range(rows.shape[1]):
                sums[new, column] += rows[old, column] * share
        if edges[old + 1] < new_edges[new + 1]:
            old += 1
        else:
            new += 1
    return sums


def with_exposure(model: Model, factor: float) -> Model:
    """Every yield times `factor`."""
    templates = tuple(replace(t, variances=t.variances * factor**2) for t in model.templates)
    return replace(model, samples=model.samples.scaled(factor), templates=templates)


def merged(samples: HistFactory, column: Ints) -> HistFactory:
    """The samples with the cells of each `column` added up, as `alike_cells` groups them."""
    size = int(column.max()) + 1

    def joined(terms: Terms, in_events: bool) -> Terms:
        terms = terms.where(samples.live.flat[terms.entry])
        sample, cell = np.divmod(terms.entry, samples.size)
        entry = sample * size + column[cell]
        key = entry * len(samples.inits) + terms.parameter
        _, first, which = np.unique(key, return_index=True, return_inverse=True)
        low, high = (
            np.bincount(which, side, len(first)).astype(float) if in_events else side[first]
            for side in (terms.low, terms.high)
        )
        return Terms(entry[first], terms.parameter[first], low, high)

    return samples.remade(
        np.array([np.bincount(column, row, size) for row in samples.nominal]), joined
    )


def alike_cells(samples: HistFactory, most: int, marks: Ints | None = None) -> Ints:
    """A column for each cell, shared by cells that the parameters move in the same proportion.

    This is what makes the fine grid of an unbinned observable affordable. Proportions are matched
    to a fifth of a percent, or as well as `most` columns allow. Cells with different modifiers or
    different `marks` never share one.

    Variation within a column is lost. So the column that loses most, counted in events, is cut in
    two again and again. An even grid of proportions would spend them all on the empty tails.
    """
    size = samples.size
    fixed = np.zeros(size, np.uint64) if marks is None else _hashed(marks, 0)
    for kind, terms in enumerate(samples.modifiers, 1):
        terms = terms.where(samples.live.flat[terms.entry])
        sample, cell = np.divmod(terms.entry, size)
        np.add.at(fixed, cell, _hashed(sample, terms.parameter, kind))
    kinds, column = np.unique(fixed, return_inverse=True)
    responses, part, weights = _responses(samples)
    cuts: list[tuple[float, int, Mask]] = []
    members = np.split(np.argsort(column, kind="stable"), np.cumsum(np.bincount(column))[:-1])

    def consider(number: int) -> None:
        cells = members[number]
        own, weight = responses.take(cells, axis=1), weights.take(cells, axis=1)[part]
        middles = np.einsum("rc,rc->r", own, weight) / weight.sum(axis=1)
        own -= middles[:, None]
        losses = np.einsum("rc,rc,rc->r", own, own, weight) * (np.ptp(own, axis=1) > _ALIKE)
        if losses.any():
            worst = own[np.argmax(losses)]
            # One cell may have all the weight, and lie at either end.
            above = worst > np.clip(0, worst.min() + _ALIKE / 2, worst.max() - _ALIKE / 2)
            heapq.heappush(cuts, (-float(losses.sum()), number, above))

    for number in np.flatnonzero(np.bincount(column) > 1).tolist():
        consider(number)
    while cuts and len(members) < max(most, 2 * len(kinds)):
        _, number, above = heapq.heappop(cuts)
        column[members[number][above]] = len(members)
        members.append(members[number][above])
        members[number] = members[number][~above]
        consider(number)
        consider(len(members) - 1)
    return column


def _responses(samples: HistFactory) -> tuple[Floats, Ints, Floats]:
    """Rows of how far, in proportion, one sigma of a parameter moves each cell. Also which part
    each row is of, 0 for the background and 1 for the signal, and how much each part's cells count.
    """
    nominal, size = samples.nominal.ravel(), samples.size
    histosys, normsys, factors = samples.modifiers
    widths = np.where(samples.free, 1.0, samples.uncertainties(samples.auxdata))
    # A sample's factors share a row, since those of its statistics differ from bin to bin.
    moves = [
        (
            factors.entry,
            -1 - factors.entry // size,
            nominal[factors.entry] * widths[factors.parameter],
        ),
        (histosys.entry, 2 * histosys.parameter, histosys.low),
        (histosys.entry, 2 * histosys.parameter + 1, histosys.high),
        (normsys.entry, 2 * normsys.parameter, nominal[normsys.entry] * (normsys.low - 1)),
        (normsys.entry, 2 * normsys.parameter + 1, nominal[normsys.entry] * (normsys.high - 1)),
    ]
    is_signal, first = samples.signal_entries, 2 * len(samples.nominal)
    labels = [first + 2 * label + is_signal.flat[entry] for entry, label, _ in moves]
    used = np.flatnonzero(np.bincount(np.concatenate(labels), minlength=1))
    responses, part = np.zeros((len(used), size)), used % 2
    for (entry, _, amount), label in zip(moves, labels, strict=True):
        np.add.at(responses.ravel(), np.searchsorted(used, label) * size + entry % size, amount)

    reach = np.empty((2, size))
    for number, entries in enumerate((~is_signal, is_signal)):
        # A variation may put events where there are none.
        largest = np.abs(responses[part == number]).max(axis=0, initial=0)
        reach[number] = np.maximum((np.abs(samples.nominal) * entries).sum(axis=0), largest)
    responses /= np.maximum(reach, 1e-300)[part]
    background, signal = _shares(reach[0]), _shares(reach[1])
    # A limit may rest on the few background events among which a small signal would show.
    showing = _shares(background * (signal / (signal + reach[0] / _SMALL_SIGNAL)) ** 2)
    return responses, part, np.array([background + showing, signal])


def _shares(values: Floats) -> Floats:
    return values / max(values.sum(), 1e-300) + 1e-100


def _hashed(*numbers: np.ndarray | int) -> np.ndarray:
    mixed = np.zeros(np.broadcast(*numbers).shape, np.uint64)
    for number in numbers:
        mixed = (mixed + np.asarray(number).astype(np.int64).astype(np.uint64) + 1) * np.uint64(
            0x9E3779B97F4A7C15
        )
        mixed ^= mixed >> np.uint64(29)
    return mixed
