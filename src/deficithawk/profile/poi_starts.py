"""Where the fit with the POI free begins."""

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.model.histfactory import HistFactory
from deficithawk.profile.problem import Reduced, typical_parameters

# The signal's shape is tried with each of its histosys at these values.
_PULLS = (-1.5, 1.5)
# Tests for two shapes that are better correlated than this find the same excesses.
_ALIKE = 0.9


class PoiGuess:
    """The least-squares POI of datasets, with the nuisance parameters at `typical` values."""

    def __init__(self, model: HistFactory, reduced: Reduced, typical: Floats) -> None:
        cells, unit = reduced.cells, reduced.unit
        signal, background = (np.maximum(y.sum(axis=0)[cells], 0) for y in model.split(typical))
        self.weights = np.zeros(len(cells))
        if not signal.any():
            return
        share = signal / signal.sum()
        weights = share / np.where(share > 0, background + share, 1.0)
        # The weighted counts, less this offset, are a number of signal events.
        self.weights = weights / (weights * share).sum()
        self._offset = (self.weights * background).sum()
        # Events by POI are looked up in a table, which for a linear POI is one long line.
        self._pois, self._events = np.array([0, 1e30 * unit / signal.sum()]), np.array([0, 1e30])
        if not model.linear:
            self._pois = np.append(0, np.geomspace(0.1, 1000, 100))
            with np.errstate(all="ignore"):
                added = [model.split(typical, poi)[0].sum(axis=0)[cells] for poi in self._pois]
                events = np.nan_to_num((self.weights * added).sum(axis=1), posinf=0.0)
            self._events, rising = np.unique(np.maximum.accumulate(events), return_index=True)
            self._pois = self._pois[rising]

    def __call__(self, datasets: Floats) -> Floats:
        excess = (datasets[:, : len(self.weights)] * self.weights).sum(axis=1) - self._offset
        # A start keeps clear of POI = 0, where cells may have no yield.
        return np.interp(np.maximum(excess, 0) + 0.25, self._events, self._pois)


def other_signals(model: HistFactory, reduced: Reduced) -> list[tuple[int, float, PoiGuess]]:
    """Where a histosys gives the signal quite another shape: the parameter's place and value, and
    the guess for that shape."""
    typical, cells, histosys = typical_parameters(model), reduced.cells, model.histosys
    signal, background = (np.maximum(y.sum(axis=0)[cells], 0) for y in model.split(typical))
    noise, found = np.sqrt(background + signal / signal.sum()), []

    def direction(yields: Floats) -> Floats:
        scaled = np.divide(yields / yields.sum(), noise, out=np.zeros(len(cells)), where=noise > 0)
        return scaled / max(np.linalg.norm(scaled), 1e-300)

    for parameter in np.unique(histosys.parameter[model.signal_entries.flat[histosys.entry]]):
        if reduced.place[parameter] < 0 or not model.linear:
            continue
        for pull in _PULLS:
            pulled = typical.copy()
            pulled[parameter] = pull
            other = np.maximum(model.split(pulled)[0].sum(axis=0)[cells], 0)
            if other.any() and direction(other) @ direction(signal) < _ALIKE:
                found.append((reduced.place[parameter], pull, PoiGuess(model, reduced, pulled)))
    return found
