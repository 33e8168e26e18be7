"""Histograms of any library that follows UHI, and the tuples of NumPy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deficithawk.adapters.axes import as_numbers
from deficithawk.adapters.binned.histogram import Bins, Histogram
from deficithawk.adapters.root import th1
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats


def is_histogram(thing: object) -> bool:
    # Looked up on the type: awkward and pandas offer their columns as attributes.
    return callable(getattr(type(thing), "variances", None)) and hasattr(thing, "axes")


def is_numpy_histogram(thing: object) -> bool:
    """Whether this is (values, edges, ...), as `numpy.histogram` and `to_numpy` give it."""
    if not (isinstance(thing, tuple) and len(thing) > 1 and isinstance(thing[0], np.ndarray)):
        return False
    shapes = [getattr(edges, "shape", None) for edges in _numpy_edges(thing)]
    return shapes == [(size + 1,) for size in thing[0].shape]


def from_object(histogram: Any, label: str) -> Histogram:
    if is_numpy_histogram(histogram):
        axes = [bins_between(as_numbers(own, label), label) for own in _numpy_edges(histogram)]
        found = Histogram.on_grid(axes, as_numbers(histogram[0], label))
    elif is_histogram(histogram):
        found = (th1.read if hasattr(histogram, "classname") else _from_uhi)(histogram, label)
    else:
        raise InputError(
            f"{label}: a {type(histogram).__name__} is not a histogram. Give a hist, "
            "boost-histogram or uproot histogram, or a `path` with the histogram's name."
        )
    if len(bad := np.flatnonzero(~np.isfinite(found.values))):
        where = found.describe(int(bad[0]))
        raise InputError(f"{label}: {where} of the histogram is not finite. Refill it.")
    return found


def bins_between(edges: Floats, label: str, name: str = "", title: str = "") -> Bins:
    if not (np.all(edges[1:] > edges[:-1]) or np.all(edges[1:] < edges[:-1])):
        raise InputError(f"{label}: the histogram's edges must rise, or fall, all the way.")
    return Bins.between(edges, name, title)


def _numpy_edges(histogram: tuple[Any, ...]) -> Sequence[Any]:
    # histogramdd gathers the edges of all axes in one list.
    return histogram[1] if isinstance(histogram[1], list | tuple) else histogram[1:]


def _from_uhi(histogram: Any, label: str) -> Histogram:
    if getattr(histogram, "kind", "COUNT") != "COUNT":
        raise InputError(f"{label}: this is a profile of means. Give a histogram of counts.")
    values = as_numbers(histogram.values(), label)
    if values.ndim != len(histogram.axes):
        raise InputError(
            f"{label}: the histogram holds several numbers in each bin (MultiCell storage). "
            "Give one of them, as (h.values()[0], *edges), or fill a histogram for each."
        )
    if not values.size:
        raise InputError(f"{label}: an axis of the histogram has no bins. Give it its categories.")
    variances = histogram.variances()
    # boost-histogram gives None only after weights; other libraries may never keep variances.
    lost_weights = variances is None and hasattr(histogram, "storage_type")
    variances = None if variances is None else as_numbers(variances, label)
    axes = [_bins(axis) for axis in histogram.axes]
    found = Histogram.on_grid(axes, values, variances, _flow(histogram, values))
    return replace(found, lost_weights=lost_weights)


def _bins(axis: Any) -> Bins:
    texts = getattr(axis, "name", "") or getattr(axis, "metadata", ""), getattr(axis, "label", "")
    name, title = (text if isinstance(text, str) else "" for text in texts)
    traits, edges = getattr(axis, "traits", None), getattr(axis, "edges", None)
    is_discrete = getattr(traits, "discrete", False)
    if is_discrete and not getattr(traits, "ordered", False):
        members = [axis[i] for i in range(len(axis))]
        are_text = any(isinstance(member, str) for member in members)
        ends = None if are_text else np.array([members, members], dtype=np.float64)
        return Bins(len(members), ends, tuple(map(str, members)), name, title)
    if edges is None and is_discrete:
        edges = np.arange(len(axis) + 1)
    elif edges is None:
        edges = [axis[0][0], *(axis[i][1] for i in range(len(axis)))]
    return Bins.between(np.array(edges() if callable(edges) else edges, dtype=float), name, title)


def _flow(histogram: Any, values: Floats) -> float:
    try:
        everything = np.asarray(histogram.values(flow=True), dtype=np.float64)
    except TypeError:  # UHI does not require flow bins.
        return 0.0
    if np.count_nonzero(everything) == np.count_nonzero(values):
        return 0.0
    return float(np.nansum(everything) - values.sum())
