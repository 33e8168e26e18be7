"""Yields that do not exceed the truth: the nuisance parameters frozen on the safe side."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.histfactory import HistFactory

# Where a POI that enters through an interpolation is checked for yields that fall.
CHECKED_POIS = np.concatenate([np.linspace(0.02, 1, 50), np.geomspace(1.1, 100, 30)])
# Where the uncertainty of such a signal is judged; the worst fraction holds for all.
JUDGED_POIS = (0.1, 0.5, 1.0, 2.0, 5.0)


@dataclass(frozen=True, eq=False)
class Growth:
    """A signal that is not linear in the POI: a fixed `share` of each cell's central value."""

    model: HistFactory
    centre: Floats
    share: Floats

    def __call__(self, poi: float) -> Floats:
        # A search may try a POI at which an exponential overflows.
        with np.errstate(over="ignore", invalid="ignore"):
            signal = self.model.split(self.centre, poi)[0].sum(axis=0)
        return self.share * np.clip(np.nan_to_num(signal, nan=np.inf), 0, 1e100)


@dataclass(frozen=True, eq=False)
class Freezer:
    """Lowers yields from their values at `centre` by `sigmas` of what `widths` propagate to."""

    model: HistFactory
    centre: Floats
    widths: Floats
    sigmas: float

    def signal(self) -> tuple[Floats, Growth | None]:
        """The signal at POI = 1, and as a function of the POI unless it is linear."""
        if self.model.linear:
            return self._signal_at(1.0), None
        shares = []
        for poi in JUDGED_POIS:
            central = self.model.split(self.centre, poi)[0].sum(axis=0)
            shares.append(self._signal_at(poi) / np.where(central > 0, central, 1.0))
        growth = Growth(self.model, self.centre, np.min(shares, axis=0))
        return growth(1.0), growth

    def backgrounds(self, floors: Floats, roofs: Floats) -> Floats:
        """By sample, with each free factor at whichever of its two limits gives less.

        A bin's total is what is lowered. Its positive samples then share that total in
        proportion, which nets the negative ones against them.
        """
        model = self.model
        centre = model.with_poi(np.where(model.free, 1.0, self.centre), 0.0)
        central = model.by_sample(centre)
        terms = model.factors.where(model.free[model.factors.parameter])
        negative = central.flat[terms.entry] < 0
        limits = np.where(negative, roofs[terms.parameter], floors[terms.parameter])
        weights: Floats = np.ones(central.size)
        np.multiply.at(weights, terms.entry, limits)
        weights = weights.reshape(central.shape)

        total = replace(self, centre=centre)._lowered(
            lambda parameters: (weights * model.by_sample(parameters)).sum(axis=0)
        )
        positive = np.maximum(weights * central, 0)
        shared = positive.sum(axis=0)
        return positive * (total / np.where(shared > 0, shared, 1.0))

    def _signal_at(self, poi: float) -> Floats:
        model = self.model
        # Leaving out the backgrounds' terms makes the many evaluations quick.
        signal = model.signal_entries
        alone = replace(
            model,
            shifts=model.shifts.where(signal.flat[model.shifts.entry]),
            scales=model.scales.where(signal.flat[model.scales.entry]),
        )
        return self._lowered(lambda parameters: alone.split(parameters, poi)[0].sum(axis=0))

    def _lowered(self, total: Callable[[Floats], Floats]) -> Floats:
        central = total(self.centre)
        uncertainty = np.zeros_like(central)
        # The parameters of one name act on different cells, so they can move together.
        for group in self.model.groups.values():
            if self.sigmas == 0 or not self.widths[group].any():
                continue
            step = np.zeros_like(self.widths)
            step[group] = self.widths[group]
            lowest = np.minimum(total(self.centre + step), total(self.centre - step))
            uncertainty = np.hypot(uncertainty, np.maximum(central - lowest, 0))
        return np.maximum(central - self.sigmas * uncertainty, 0)


def falling_entries(model: HistFactory, centre: Floats) -> Mask:
    """The entries that fall as the POI grows, in cells whose total falls with them."""
    falling = np.zeros(model.nominal.shape, dtype=bool)
    previous = np.zeros(model.nominal.shape)
    for poi in [1.0] if model.linear else CHECKED_POIS:
        with np.errstate(over="ignore", invalid="ignore"):
            signal, background = model.split(centre, poi)
            change = signal - previous
            size = np.abs(signal) + np.abs(background) * model.signal_entries
            falling |= (change < 0) & (change.sum(axis=0) < -1e-12 * size.sum(axis=0))
        previous = signal
    return falling
