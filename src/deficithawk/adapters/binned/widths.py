"""Values that a file gives per GeV or the like, as events per bin."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from deficithawk.adapters.binned.histogram import Bins, Histogram
from deficithawk.adapters.tables.headers import conversion, divisors, is_energy
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats


def per_bin(
    histogram: Histogram, header: str, is_normalised: bool, label: str, warn: Callable[[str], None]
) -> Histogram:
    """Multiplied by the widths that the `header` of the values says they were divided by.

    `is_normalised` says that the user's own factor can make up for widths that are not given.
    """
    unused = {k: bins for k, bins in enumerate(histogram.axes) if bins.are_ranges}
    terms = divisors(header)
    factor: Floats = np.ones(1)
    for size, unit in terms:
        fitting = [k for k, bins in unused.items() if conversion(bins.unit, unit)]
        if not fitting and (power := re.fullmatch(r"(.+)\^(\d)", unit)):
            terms += [(None, power[1])] * int(power[2])
            continue
        # Other units, such as per kilogram and day, are those of an exposure.
        is_width = not unit or is_energy(unit)
        if not fitting and is_width:
            fitting = [k for k, bins in unused.items() if not (unit and bins.unit)]
        # Of two energies, the one in the very unit is meant.
        fitting = [k for k in fitting if conversion(unused[k].unit, unit) == 1] or fitting
        if len(fitting) > sum(conversion(own, unit) is not None for _, own in terms):
            raise InputError(
                f"{label}: it is unclear by which axis's widths {header!r} is divided. "
                "Convert it to events per bin."
            )
        if fitting:
            bins = histogram.bins_of(np.arange(histogram.values.size), fitting[0])
            factor = factor * _widths(unused.pop(fitting[0]), size, unit)[bins]
        elif is_width and not size and not is_normalised:
            raise InputError(
                f"{label}: {header!r} is a density, but the widths of its bins are not given. "
                "Add the columns `low` and `high`, or read it as a `spectrum`."
            )
        elif not size and (
            is_width or (unit != "bin" and not all(b.unit for b in unused.values()))
        ):
            warn(f"{header!r} is per {unit or 'unit'}, but was not multiplied by any widths.")
    if np.all(factor == 1):
        return histogram
    warn(f"{header!r} is a density, and was multiplied by the widths of its bins.")
    factor = factor.reshape(histogram.values.shape)
    variances = None if histogram.variances is None else histogram.variances * factor**2
    return replace(histogram, values=histogram.values * factor, variances=variances)


def _widths(bins: Bins, size: float | None, unit: str) -> Floats:
    """In steps of `size` `unit`. An open bin has none, unless `size` just states the others'."""
    low, high = np.asarray(bins.ends)
    widths = (high - low) * (conversion(bins.unit, unit) or 1) / (size or 1)
    is_closed = np.isfinite(widths) & (widths > 0)
    if size and np.allclose(widths[is_closed], 1, rtol=1e-3):
        return np.ones(bins.size)
    return np.where(is_closed, widths, np.nan)
