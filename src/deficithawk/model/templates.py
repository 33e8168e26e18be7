"""Templates: samples that were filled from simulated events, or given in bins with errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.space import Axis

# Each bin can get a nuisance parameter, so along unbinned axes their number is capped. Joining
# neighbours keeps their summed variance, and only coarsens the shapes that it can take.
_MOST_BINS = 1024


@dataclass(frozen=True, eq=False)
class Template:
    """The binning and Monte Carlo errors of a `sample`, in the channel whose first cell is `start`.

    Attributes
    ----------
    variances, simulated
        Per cell: its part of the sum of squared weights, and the share of its yield that this is
        the variance of. That share is below 1 in a sum with exact sources.
    source_bins, bins
        Per cell: the bin that it was filled from, and the one that it fluctuates with.
    factors
        For each of the `bins`: the parameter that `mc_statistics` gave it, or -1.
    """

    sample: int
    start: int
    axes: tuple[Axis, ...]
    variances: Floats
    simulated: Floats
    source_bins: Ints
    bins: Ints
    factors: Ints | None = None

    @property
    def cells(self) -> Ints:
        return self.start + np.arange(len(self.bins))


def independent_bins(source_bins: Ints, simulated: Floats, axes: Sequence[Axis]) -> Ints:
    """The source's bins, unless they are too many, or hold an exact source too: a peak of that
    would pin the factor of a whole bin. The grid is then cut as finely as the cap allows."""
    bins = source_bins if np.all(simulated == 1) else np.arange(len(source_bins))
    if bins.max() < _MOST_BINS * np.prod([axis.size for axis in axes if axis.binned]):
        return bins
    most = int(_MOST_BINS ** (1 / sum(not axis.binned for axis in axes)))
    grid, steps = bins.reshape([axis.size for axis in axes]), []
    for number, axis in enumerate(axes):
        rows = np.moveaxis(grid, number, -1).reshape(-1, axis.size)
        step = np.append(0, np.cumsum(np.diff(rows).any(axis=0)))
        steps.append(step if axis.binned else step // (step[-1] // most + 1))
    return product_bins(steps)


def product_bins(steps: Sequence[Ints]) -> Ints:
    """The bin of each cell of a grid, given the bins, counted from 0, along each of its axes."""
    return np.ravel_multi_index(np.ix_(*steps), [step[-1] + 1 for step in steps]).ravel()


def common_bins(binnings: Sequence[Ints]) -> Ints:
    """Bins that lie within one bin of each of the `binnings`."""
    bins = np.zeros_like(binnings[0])
    for own in binnings:
        bins = np.unique(bins * (own.max() + 1) + own, return_inverse=True)[1]
    return bins
