"""A TH1, TH2 or TH3 as ROOT shows it, where that is more than the bins that uproot returns."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from deficithawk.adapters.axes import enforce_bins
from deficithawk.adapters.binned.histogram import Bins, Histogram
from deficithawk.adapters.formats import root_class_remedy
from deficithawk.adapters.root.files import key_for
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats

# The content at which a bin stops counting, by the last letter of the class.
_FULL = {"C": 2**7 - 1, "S": 2**15 - 1, "I": 2**31 - 1, "F": 2**24}


def read(histogram: Any, label: str) -> Histogram:
    kind = histogram.classname
    if key_for(kind) != "histogram":
        raise InputError(f"{label}: this is a {kind}, not a histogram. {root_class_remedy(kind)}")
    values = np.array(histogram.values(flow=True), dtype=np.float64)
    # Without stored errors, ROOT takes the size of a negative content for its variance.
    variances = np.abs(histogram.variances(flow=True) if histogram.weighted else values)
    variances = variances.astype(np.float64)
    if np.any(values == _FULL.get(kind[-1])) and histogram.member("fEntries") > values.sum():
        raise InputError(
            f"{label}: a bin of this {kind} stopped counting at {_FULL[kind[-1]]:,}, the most "
            f"that it can hold. Fill a {kind[:-1]}D instead."
        )
    axes, bins = [], []
    weights, *coordinates = _buffered_entries(histogram).T
    for axis, x in zip(histogram.axes, coordinates, strict=True):
        # ROOT calls the axes of every histogram xaxis, yaxis and zaxis.
        name, title = re.sub("^[xyz]axis$", "", axis.member("fName")), axis.member("fTitle")
        if axis.member("fXmax") > axis.member("fXmin"):
            edges = np.array(axis.edges(), dtype=np.float64)
            axes.append(replace(Bins.between(edges, name, title), labels=_labels(axis)))
            bins.append(np.searchsorted(edges, x, side="right"))
            continue
        # ROOT would choose a range on first use. The entries fit any, so they are kept apart.
        points, inverse = np.unique(x, return_inverse=True)
        points = points if len(points) else np.zeros(1)
        axes.append(Bins(len(points), np.array([points, points]), None, name, title))
        bins.append(inverse + 1)
    if any(own.are_points for own in axes):
        enforce_bins(math.prod(own.size for own in axes), f"{label}, auto-ranged")
        values, variances = np.zeros((2, *(own.size + 2 for own in axes)))
    np.add.at(values, tuple(bins), weights)
    np.add.at(variances, tuple(bins), weights**2)
    inside = (slice(1, -1),) * values.ndim
    outside = values.copy()
    outside[inside] = 0
    return Histogram(tuple(axes), values[inside], variances[inside], float(np.nansum(outside)))


def _labels(axis: Any) -> tuple[str, ...] | None:
    """Each label carries the number of its bin; the list is in the order of their making."""
    listed = list(axis.member("fLabels", none_if_missing=True) or ())
    numbers = [int(item.member("@fUniqueID", none_if_missing=True) or 0) for item in listed]
    by_bin = dict(zip(numbers if any(numbers) else range(1, len(listed) + 1), listed, strict=True))
    labels = tuple(str(by_bin.get(k + 1, "")) for k in range(axis.member("fNbins")))
    return labels if any(labels) else None


def _buffered_entries(histogram: Any) -> Floats:
    """A row of weight and coordinates for each entry that has not reached the bins yet."""
    buffer = histogram.member("fBuffer", none_if_missing=True)
    buffer = np.asarray([] if buffer is None else buffer, dtype=np.float64)
    # The first number counts the entries, and is negative once they are in the bins too.
    count = max(int(buffer[0]), 0) if len(buffer) else 0
    width = len(histogram.axes) + 1
    return buffer[1 : 1 + count * width].reshape(count, width)
