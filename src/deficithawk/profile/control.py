"""The background-only fit of control cells."""

import numpy as np

from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.histfactory import HistFactory
from deficithawk.profile.fits import first_starts, lowest_minima, newton
from deficithawk.profile.problem import Reduced, reduce


def fit_backgrounds(
    model: HistFactory,
    cells: Mask,
    counts: Floats,
    auxdata: Floats,
    thorough: bool = False,
    reduced: Reduced | None = None,
) -> Floats:
    """The parameters that fit `cells` best at POI = 0: a row per experiment, NaN if its fit fails.

    Factors are not negative, and there is no other bound. Every fit looks for lower minima than
    its first; a `thorough` one, for observed counts, also tries many random starts. `reduced`
    spares the call of `reduced_backgrounds`.
    """
    reduced = reduced or reduced_backgrounds(model, cells)
    datasets = reduced.datasets(counts, auxdata)
    starts = first_starts(reduced, datasets, reduced.starts(datasets))
    fits = lowest_minima(reduced, newton, datasets, starts, 0.0, thorough)
    best = reduced.fill(model.implied(auxdata), fits.points)
    best[np.isnan(fits.values)] = np.nan
    return best


def reduced_backgrounds(model: HistFactory, cells: Mask) -> Reduced:
    # Events in a cell without background say nothing about the backgrounds.
    return reduce(model, cells & model.background_entries.any(axis=0))
