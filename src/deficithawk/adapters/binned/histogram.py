"""What every binned source becomes: values and errors, on axes that say what their bins are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deficithawk.adapters.tables import headers
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Bins:
    """One axis. With neither `ends` nor `labels`, the source says only how many bins it has.

    Attributes
    ----------
    ends
        A row of low ends and a row of high ends, in rising order. They may be infinite, and may
        leave gaps. Where the two are equal the bin is a point: a category, or a bin's centre.
    labels
        A name for each bin; "" where it has none.
    name, title
        The axis's name, if it can serve an observable, and its caption with any unit.
    """

    size: int
    ends: Floats | None = None
    labels: tuple[str, ...] | None = None
    name: str = ""
    title: str = ""

    def __post_init__(self) -> None:
        if re.fullmatch(r"Axis \d+", self.title):  # What hist calls an axis without a name.
            object.__setattr__(self, "title", "")

    @classmethod
    def between(cls, edges: Floats, name: str = "", title: str = "") -> "Bins":
        return cls(len(edges) - 1, np.array([edges[:-1], edges[1:]]), None, name, title)

    @property
    def unit(self) -> str:
        return headers.split_unit(self.title)[1]

    @property
    def are_points(self) -> bool:
        return self.ends is not None and np.array_equal(*self.ends)

    @property
    def are_ranges(self) -> bool:
        return self.ends is not None and not self.are_points

    @property
    def edges(self) -> Floats | None:
        """None unless the bins are finite ranges that adjoin."""
        if self.ends is None or not np.isfinite(self.ends).all():
            return None
        low, high = self.ends
        adjoin = np.all(low < high) and np.array_equal(low[1:], high[:-1])
        return np.append(low, high[-1]) if adjoin else None

    def describe(self, k: int) -> str:
        if self.labels is not None or self.ends is None:
            return repr(self.labels[k]) if self.labels else f"bin {k}"
        low, high = self.ends[:, k]
        return f"{low:g}" if low == high else f"{low:g} to {high:g}"


@dataclass(frozen=True, eq=False)
class Histogram:
    """Contents on a grid, or in the rows of a table, which need not fill one.

    Attributes
    ----------
    values, variances
        The content of each bin or row, and its squared error if that is known.
    flow
        The content of the underflow and overflow bins together.
    rows
        Of a table, each row's bin on each axis. `values` is then flat, with NaN for no number.
    is_list
        Whether, without observables, it is its entries in order and not its own axes.
    names_bind
        Whether its axes must be told apart by name or edges, where otherwise their order serves.
    stated_errors
        Whether `variances` are errors that someone stated, and not sums of squared weights.
    lost_weights
        Whether it was filled with weights of which it kept no variances.
    """

    axes: tuple[Bins, ...]
    values: Floats
    variances: Floats | None = None
    flow: float = 0.0
    rows: tuple[Ints, ...] | None = None
    is_list: bool = False
    names_bind: bool = False
    stated_errors: bool = False
    lost_weights: bool = False

    @classmethod
    def listing(cls, values: Floats) -> "Histogram":
        """Numbers that say nothing of their bins."""
        return cls(tuple(map(Bins, values.shape)), values, is_list=True)

    @classmethod
    def on_grid(
        cls, axes: Sequence[Bins], values: Floats, variances: Floats | None = None, flow: float = 0
    ) -> "Histogram":
        """Axes that fall are turned around."""
        axes = list(axes)
        for k, bins in enumerate(axes):
            if bins.ends is not None and np.all(bins.ends[0] > bins.ends[1]):
                axes[k], values = replace(bins, ends=np.flip(bins.ends)), np.flip(values, k)
                variances = None if variances is None else np.flip(variances, k)
        return cls(tuple(axes), values, variances, flow)

    @property
    def has_axes(self) -> bool:
        return any(bins.ends is not None or bins.labels or bins.name for bins in self.axes)

    @property
    def is_auto_ranged(self) -> bool:
        """Whether it is a ROOT histogram that keeps its entries, having yet to choose a range."""
        is_root = self.rows is None and not self.names_bind
        return is_root and any(bins.are_points and not bins.labels for bins in self.axes)

    @property
    def is_weighted(self) -> bool:
        if self.variances is None or self.stated_errors or not self.variances.any():
            return self.lost_weights
        # A count that was set rather than filled keeps an error of 0.
        was_set = (self.variances == 0) & (self.values % 1 == 0)
        return not np.all(was_set | np.isclose(self.variances, self.values, rtol=1e-5, atol=0))

    def bins_of(self, entries: Ints, k: int) -> Ints:
        """The bin on axis `k` of each of these places in the flattened `values`."""
        if self.rows is not None:
            return self.rows[k][entries]
        return entries // int(np.prod(self.values.shape[k + 1 :])) % self.axes[k].size

    def projection(self, k: int, weights: Floats) -> Floats:
        """The sum in each bin of axis `k` of `weights`, which are shaped like `values`."""
        entries = np.flatnonzero(weights)
        return sums_by(self.bins_of(entries, k), weights.flat[entries], self.axes[k].size)

    @cached_property
    def grid_order(self) -> Ints:
        """Its entries along its own axes, the last fastest."""
        return np.arange(self.values.size) if self.rows is None else np.lexsort(self.rows[::-1])

    @property
    def order(self) -> Ints:
        """Its entries in the order in which they are taken for a list of bins."""
        is_grid = not self.is_list and sum(bins.size > 1 for bins in self.axes) > 1
        return self.grid_order if is_grid or not self.has_axes else np.arange(self.values.size)

    def describe(self, entry: int) -> str:
        if self.rows is None:
            return "bin " + ", ".join(map(str, np.unravel_index(entry, self.values.shape)))
        bins = (own.describe(row[entry]) for own, row in zip(self.axes, self.rows, strict=True))
        return f"row {entry + 1} ({', '.join(bins)})"

    def plus(self, other: "Histogram", label: str) -> "Histogram":
        """The sum of two grids, in which categories are matched by name, as hadd does."""
        unlike = InputError(f"{label}: the files' histograms differ in their axes. Bin them alike.")
        if len(self.axes) != len(other.axes) or self.rows or other.rows:
            raise unlike
        ours, theirs = (
            [headers.plain_name(b.name or b.title) for b in h.axes] for h in (self, other)
        )
        if len(set(ours)) == len(ours) and set(ours) == set(theirs):
            order = [theirs.index(name) for name in ours]
            other = replace(
                other,
                axes=tuple(other.axes[k] for k in order),
                values=other.values.transpose(order),
                variances=None if other.variances is None else other.variances.transpose(order),
            )
        merged = [_union(*pair, label) for pair in zip(self.axes, other.axes, strict=True)]
        if None in merged:
            raise unlike
        axes, *places = zip(*filter(None, merged), strict=True)
        sums = np.zeros((2, *(bins.size + 1 for bins in axes)))
        for part, place in zip((self, other), places, strict=True):
            np.add.at(sums[0], np.ix_(*place), part.values)
            np.add.at(sums[1], np.ix_(*place), 0 if part.variances is None else part.variances)
        values, variances = sums[:, *(slice(-1) for _ in axes)]
        if np.count_nonzero(sums[0]) > np.count_nonzero(values):
            raise unlabelled(label)
        return replace(
            self,
            axes=axes,
            values=values,
            variances=None if self.variances is None or other.variances is None else variances,
            flow=self.flow + other.flow,
            lost_weights=self.lost_weights or other.lost_weights,
        )


def _union(first: Bins, second: Bins, label: str) -> tuple[Bins, Ints, Ints] | None:
    """The axis of a sum, and the places on it of both parts' bins; -1 for one without a label."""
    if first.unit and second.unit and headers.conversion(first.unit, second.unit) != 1:
        return None
    if first.name and second.name and first.name != second.name:
        return None
    if first.labels and second.labels and first.labels != second.labels:
        labels = tuple(filter(None, dict.fromkeys(first.labels + second.labels)))
        places = places_of(labels, label)
        ends = first.ends if len(labels) == first.size else None
        ends = np.array([labels] * 2, dtype=float) if first.are_points else ends
        ours, theirs = (
            np.array([places.get(name, -1) for name in own])
            for own in (first.labels, second.labels)
        )
        return replace(first, size=len(labels), ends=ends, labels=labels), ours, theirs
    ends, other_ends = np.asarray(first.ends), np.asarray(second.ends)
    if first.are_points and second.are_points and not first.labels:
        points, place = np.unique(np.append(ends[0], other_ends[0]), return_inverse=True)
        merged = replace(first, size=len(points), ends=np.array([points, points]))
        return merged, place[: first.size], place[first.size :]
    same = first.size == second.size and np.array_equal(ends, other_ends)
    return (first, np.arange(first.size), np.arange(first.size)) if same else None


def sums_by(places: Ints, weights: Floats, size: int) -> Floats:
    return np.bincount(places, weights, size).astype(np.float64)


def places_of(labels: Sequence[str], label: str) -> dict[str, int]:
    places = {name: k for k, name in enumerate(labels) if name}
    if len(places) < sum(map(bool, labels)):
        raise InputError(
            f"{label}: the sources' labels differ, and one of them names two bins, so they "
            "cannot be matched. Give each bin a label of its own."
        )
    return places


def unlabelled(label: str) -> InputError:
    return InputError(
        f"{label}: the histograms' labels differ, and some bins with entries have none. "
        "Label every bin, or none."
    )
