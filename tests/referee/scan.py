"""The likelihood of a small workspace, minimised by brute force on pyhf's yields."""

import itertools

import numpy as np
import pyhf
from scipy import ndimage, special

_REACH, _POINTS, _ZOOMS, _CANDIDATES = 6.0, 49, 5, 3


class Scan:
    """For one channel whose signal is unvaried, with one or two interpolated parameters."""

    def __init__(self, background, counts, auxdata):
        self.names = [item["name"] for item in background["modifiers"]]
        self.counts, self.auxdata = np.array(counts), np.array(auxdata)
        spec = {"channels": [{"name": "c", "samples": [background]}]}
        size = _POINTS ** len(self.names)
        self._model = pyhf.Model(spec, poi_name=None, batch_size=size, validate=False)

    def at(self, point):
        """Minus the log likelihood without signal, up to a constant."""
        return self._values(np.tile(point, (self._model.batch_size, 1)), None)[0]

    def minimum(self, signal=None):
        """The least of `at`. With a `signal`, any positive amount of it may be added."""
        points, values = self._grid(np.zeros(len(self.names)), _REACH, signal)
        cube = values.reshape([_POINTS] * len(self.names))
        dips = np.flatnonzero(cube == ndimage.minimum_filter(cube, 3))
        lowest = np.inf
        for centre in points[dips[np.argsort(values[dips])][:_CANDIDATES]]:
            for zoom in range(1, _ZOOMS):
                near, found = self._grid(centre, _REACH / 5**zoom, signal)
                centre, lowest = near[np.argmin(found)], min(lowest, found.min())
        return lowest

    def _grid(self, centre, reach, signal):
        steps = np.linspace(-reach, reach, _POINTS)
        points = centre + np.array(list(itertools.product(steps, repeat=len(centre))))
        return points, self._values(points, signal)

    def _values(self, points, signal):
        order = [self.names.index(name) for name in self._model.config.par_order]
        yields = self._model.expected_actualdata(points[:, order])
        if signal is not None:
            # As in pyhf, a negative background is not clipped, and the signal must make up for it.
            low = np.maximum(-yields / signal, 0).max(axis=1)
            high = low + self.counts.sum() / sum(signal)
            for _ in range(40):
                middle = (low + high) / 2
                slope = (self.counts / (yields + np.outer(middle, signal)) - 1) @ signal
                low, high = np.where(slope > 0, middle, low), np.where(slope > 0, high, middle)
            yields = yields + np.outer(low, signal)
        yields = np.maximum(yields, 1e-9)
        pulls = ((points - self.auxdata) ** 2).sum(axis=1)
        return special.kl_div(self.counts, yields).sum(axis=1) + pulls / 2
