"""Histograms of any library that follows UHI, and moving their contents onto other edges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deficithawk.adapters.axes import as_numbers
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Axis


@dataclass(frozen=True)
class Histogram:
    """`flow` is the content of the underflow and overflow bins together."""

    names: tuple[str, ...]
    edges: tuple[Floats, ...]
    values: Floats
    variances: Floats | None
    flow: float

    @property
    def is_weighted(self) -> bool:
        if self.variances is None or not self.variances.any():
            return False
        return not np.allclose(self.variances, self.values, rtol=1e-5, atol=0)

    def plus(self, other: "Histogram", label: str) -> "Histogram":
        if self.values.shape != other.values.shape or not all(
            map(np.array_equal, self.edges, other.edges)
        ):
            raise InputError(f"{label}: the files' histograms differ in binning. Rebin them alike.")
        variances = None
        if self.variances is not None and other.variances is not None:
            variances = self.variances + other.variances
        values, flow = self.values + other.values, self.flow + other.flow
        return replace(self, values=values, variances=variances, flow=flow)

    def ordered_like(self, axes: Sequence[Axis], label: str) -> "Histogram":
        """With its axes in the observables' order: by name if the names agree, else as it is."""
        wanted = [axis.name for axis in axes]
        if len(wanted) != len(self.names):
            raise InputError(
                f"{label}: the histogram has {len(self.names)} axes, but the observables are "
                f"{', '.join(wanted)}. Project it, or declare one observable for each axis."
            )
        if sorted(self.names) != sorted(wanted):
            return self
        order = [self.names.index(name) for name in wanted]
        return Histogram(
            tuple(wanted),
            tuple(self.edges[k] for k in order),
            self.values.transpose(order),
            None if self.variances is None else self.variances.transpose(order),
            self.flow,
        )

    def rebinned(self, axes: Sequence[Axis], label: str) -> "Histogram":
        """On the cells of `axes`, with what falls outside them added to `flow`.

        Binned axes must share their edges. On an unbinned one, each bin is spread evenly.
        """
        ordered = self.ordered_like(axes, label)
        values, variances, flow = ordered.values, ordered.variances, self.flow
        for k, (axis, own) in enumerate(zip(axes, ordered.edges, strict=True)):
            target = _shared_edges(axis, own, label) if axis.binned else axis.edges
            if not axis.binned:
                own = _with_range_ends(own, target)
            values, outside = _redistribute(values, k, own, target)
            flow += outside
            if variances is not None:
                variances, _ = _redistribute(variances, k, own, target)
        return Histogram(ordered.names, tuple(a.edges for a in axes), values, variances, flow)


def is_histogram(thing: object) -> bool:
    # Looked up on the type: awkward and pandas offer their columns as attributes.
    return callable(getattr(type(thing), "variances", None)) and hasattr(thing, "axes")


def is_numpy_histogram(thing: object) -> bool:
    """Whether this is (values, edges, ...), as `numpy.histogram` and `to_numpy` give it."""
    if not (isinstance(thing, tuple) and len(thing) > 1 and isinstance(thing[0], np.ndarray)):
        return False
    shapes = [getattr(edges, "shape", None) for edges in _numpy_edges(thing)]
    return shapes == [(size + 1,) for size in thing[0].shape]


def from_numpy(histogram: tuple[Any, ...], label: str) -> Histogram:
    edges = tuple(as_numbers(own, label) for own in _numpy_edges(histogram))
    if not all(np.all(np.diff(own) > 0) for own in edges):
        raise InputError(f"{label}: the histogram's edges must rise. Give (values, edges).")
    return Histogram(("",) * len(edges), edges, _finite(histogram[0], label), None, 0.0)


def _numpy_edges(histogram: tuple[Any, ...]) -> Sequence[Any]:
    # histogramdd gathers the edges of all axes in one list.
    return histogram[1] if isinstance(histogram[1], list | tuple) else histogram[1:]


def _finite(contents: Any, label: str) -> Floats:
    values = as_numbers(contents, label)
    if not np.isfinite(values).all():
        where = ", ".join(map(str, np.argwhere(~np.isfinite(values))[0]))
        raise InputError(f"{label}: bin {where} of the histogram is not finite. Refill it.")
    return values


def from_uhi(histogram: Any, label: str) -> Histogram:
    if not is_histogram(histogram):
        raise InputError(
            f"{label}: a {type(histogram).__name__} is not a histogram. Give a hist, "
            "boost-histogram or uproot histogram, or a `path` with the histogram's name."
        )
    if getattr(histogram, "kind", "COUNT") != "COUNT":
        raise InputError(f"{label}: this is a profile of means. Give a histogram of counts.")
    values = _finite(histogram.values(), label)
    variances = histogram.variances()
    return Histogram(
        tuple(_axis_name(axis) for axis in histogram.axes),
        tuple(_axis_edges(axis) for axis in histogram.axes),
        values,
        None if variances is None else as_numbers(variances, label),
        _flow(histogram, values),
    )


def _axis_name(axis: Any) -> str:
    name = getattr(axis, "name", "") or getattr(axis, "metadata", "")
    # ROOT calls the axes of every histogram xaxis, yaxis and zaxis.
    return name if isinstance(name, str) and name not in ("xaxis", "yaxis", "zaxis") else ""


def _axis_edges(axis: Any) -> Floats:
    edges = getattr(axis, "edges", None)
    if edges is not None:
        return np.array(edges() if callable(edges) else edges, dtype=np.float64)
    if axis.traits.discrete:
        return np.arange(len(axis) + 1.0)
    return np.array([axis[0][0], *(axis[i][1] for i in range(len(axis)))], dtype=np.float64)


def _flow(histogram: Any, values: Floats) -> float:
    try:
        everything = np.asarray(histogram.values(flow=True), dtype=np.float64)
    except TypeError:  # UHI does not require flow bins.
        return 0.0
    if np.count_nonzero(everything) == np.count_nonzero(values):
        return 0.0
    return float(np.nansum(everything) - values.sum())


def _shared_edges(axis: Axis, own: Floats, label: str) -> Floats:
    """The histogram's edges that are the observable's, up to single-precision rounding."""
    above = np.clip(np.searchsorted(own, axis.edges), 1, len(own) - 1)
    lower, upper = own[above - 1], own[above]
    nearest = np.where(axis.edges - lower < upper - axis.edges, lower, upper)
    width = np.minimum(upper - lower, np.diff(axis.edges).min())
    slack = np.clip(1e-6 * np.abs(axis.edges), 1e-6 * width, 1e-2 * width)
    off = np.flatnonzero(~(np.abs(nearest - axis.edges) <= slack))
    if len(off):
        k = off[0]
        raise InputError(
            f"{label}: the binnings do not match. The edge {axis.edges[k]:.10g} of {axis.name!r} "
            f"is not an edge of the histogram, whose nearest are {lower[k]:.10g} and "
            f"{upper[k]:.10g}. Give the observable a subset of the histogram's edges."
        )
    return nearest


def _with_range_ends(own: Floats, target: Floats) -> Floats:
    """Edges that miss an end of the range only by rounding are moved onto it."""
    slack = 1e-6 * np.diff(own).min()
    for end in target[[0, -1]]:
        own = np.where(np.abs(own - end) <= slack, end, own)
    return own


def _redistribute(values: Floats, k: int, own: Floats, target: Floats) -> tuple[Floats, float]:
    """Contents moved along axis `k` from the edges `own` to `target`, and the sum left outside."""
    cuts = np.union1d(own, target[(target > own[0]) & (target < own[-1])])
    source = np.searchsorted(own, cuts[:-1], side="right") - 1
    with np.errstate(invalid="ignore"):
        share = np.nan_to_num(np.diff(cuts) / np.diff(own)[source], nan=1.0)
    pieces = np.moveaxis(np.moveaxis(values, k, -1)[..., source] * share, -1, 0)
    # Rows 0 and -1 collect what lies below and above the target.
    moved = np.zeros((len(target) + 1, *pieces.shape[1:]))
    np.add.at(moved, np.searchsorted(target, cuts[:-1], side="right"), pieces)
    return np.moveaxis(moved[1:-1], 0, k), float(moved[0].sum() + moved[-1].sum())
