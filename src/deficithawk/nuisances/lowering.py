"""Yields lowered by some sigmas of their uncertainty, for `nuisances: conservative`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deficithawk.model.arrays import Floats
from deficithawk.model.histfactory import HistFactory
from deficithawk.nuisances.control import ControlFit

# Where the uncertainty of a signal that is not linear is judged; the worst fraction holds for all.
JUDGED_POIS = (0.1, 0.5, 1.0, 2.0, 5.0)


@dataclass(frozen=True, eq=False)
class Lowering:
    """Lowers yields from their values at `centre` by `sigmas` of what the parameters move them."""

    samples: HistFactory
    centre: Floats
    control: ControlFit | None
    sigmas: float

    def signal(self, poi: float = 1.0) -> Floats:
        alone = self.samples.signal_alone()
        return self._lowered(
            lambda parameters: alone.split(parameters, poi)[0].sum(axis=0),
            lambda control: control.slopes(alone, poi) - control.slopes(alone, 0.0),
        )

    def signal_share(self) -> Floats:
        """What is left of a signal that is not linear in the POI."""
        shares = []
        for poi in JUDGED_POIS:
            central = self.samples.split(self.centre, poi)[0].sum(axis=0)
            shares.append(self.signal(poi) / np.where(central > 0, central, 1.0))
        return np.min(shares, axis=0)

    def background(self) -> Floats:
        samples = self.samples
        return self._lowered(
            lambda parameters: samples.by_sample(samples.with_poi(parameters, 0.0)).sum(axis=0),
            lambda control: control.slopes(samples, 0.0),
        )

    def _lowered(
        self, total: Callable[[Floats], Floats], slopes: Callable[[ControlFit], Floats]
    ) -> Floats:
        central = total(self.centre)
        uncertainty = np.zeros_like(central)
        widths = self.samples.uncertainties(self.samples.auxdata)
        if self.control is not None:
            widths[self.control.linked] = 0
            uncertainty = np.sqrt(self.control.variances(slopes(self.control)))
        # The parameters of one name act on different cells, so they can move together.
        for group in self.samples.groups.values():
            if not widths[group].any():
                continue
            step = np.zeros_like(widths)
            step[group] = widths[group]
            lowest = np.minimum(total(self.centre + step), total(self.centre - step))
            uncertainty = np.hypot(uncertainty, np.maximum(central - lowest, 0))
        return np.maximum(central - self.sigmas * uncertainty, 0)
