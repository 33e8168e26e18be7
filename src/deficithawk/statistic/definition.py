"""What defines a hawk, whatever the strength: yields, regions and a method."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from deficithawk.digests import digest
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.yields import Rates, Yields
from deficithawk.regions.boxes import Boxes
from deficithawk.regions.intervals import Intervals
from deficithawk.regions.prices import CutPrices
from deficithawk.regions.sets import RegionSet, boxes_of
from deficithawk.statistic.kernels.counting import KINDS, POISSON, T0, YELLIN
from deficithawk.statistic.method import Constraint, Method
from deficithawk.statistic.noisy_weights import selected_shares, unbiased_shares
from deficithawk.statistic.nonlinear import Likelihood
from deficithawk.statistic.variance import Uncertain, block_edges
from deficithawk.statistic.yellin import CN_VERSION

# Up to these sizes, every region gets weights of its own.
_MOST_FITTED_REGIONS, _MOST_FITTED_NUMBERS = 64, 2e7
# Of an error on the whole signal, t allows for no more than this: see `_left_to_toys`.
_LARGEST_COMMON_ERROR = 0.15
# Values of H that differ by less than these shares are ties. Each is well above the error of a fit.
_COMPILED_TIE, _MINUIT_TIE = 1e-9, 1e-5
# A chance under 1e-9 for one region: on the logarithmic scales of P_n and C_n, and in sigmas.
_OVERWHELMING_LOG, _OVERWHELMING_ROOT = -21.0, -6.5


@dataclass(frozen=True, eq=False)
class HawkDefinition:
    yields: Yields
    regions: RegionSet
    method: Method = field(default_factory=Method)
    _sharpness: dict[float, float] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.regions.combined:
            self.method.require_separable()

    @cached_property
    def events_per_poi(self) -> float:
        return float(self.yields.signal.sum())

    @cached_property
    def shape(self) -> Floats:
        """The signal at strength 1."""
        return self.yields.signal / self.events_per_poi

    @cached_property
    def constraint(self) -> Constraint | None:
        """The external constraint, on the strength."""
        given, unit = self.method.constraint, self.events_per_poi
        return None if given is None else Constraint(given.mean * unit, given.sigma * unit)

    @cached_property
    def toy_background(self) -> Floats:
        """The known background that the calibration counts on."""
        background = self.yields.background * self.regions.cells
        if self.method.known_backgrounds == "ignore":
            return np.zeros_like(background)
        if self.method.statistic == "t" and not self.caps_events:
            return background * (self.shape > 0)
        return background

    @cached_property
    def caps_events(self) -> bool:
        return any(
            isinstance(f, Intervals) and f.max_events < math.inf for f in self.regions.families
        )

    @cached_property
    def kind(self) -> int:
        """The kernels' code for the statistic; t without background or constraint is t0."""
        plain = self.method.constraint is None and self.yields.growth is None and not self.weighted
        if self.method.statistic == "t" and plain and not self.toy_background[self.shape > 0].any():
            return T0
        return KINDS[self.method.statistic]

    @property
    def weighted(self) -> bool:
        """Whether t itself allows for systematic uncertainties. The toys always do."""
        return self.yields.hybrid and self.method.statistic == "t" and self.constraint is None

    @cached_property
    def weights_each_region(self) -> list[bool]:
        """Per family. Each part of a combination decides for itself."""
        groups = self.regions.groups
        return [self._affords_weights(numbers, cells) for numbers, cells in groups for _ in numbers]

    def _affords_weights(self, numbers: range, cells: slice) -> bool:
        families = self.regions.families[numbers.start : numbers.stop]
        variations = self.yields.variations if self.weighted else None
        if variations is None or any(isinstance(family, Intervals) for family in families):
            return False
        count = sum(len(boxes_of(family)) for family in families)
        work = count * (cells.stop - cells.start) * (len(variations.signal.shared) + 3) ** 2
        return count == 1 or (count <= _MOST_FITTED_REGIONS and work <= _MOST_FITTED_NUMBERS)

    @cached_property
    def tested_bins(self) -> float:
        """How many bins with signal the regions hold: infinite if any observable is unbinned."""
        if not self.yields.space.binned:
            return math.inf
        return float(np.count_nonzero(self.shape[self.regions.cells]))

    @property
    def ranks_excesses(self) -> bool:
        """False where H of a dataset without any deficit is slow to find, and of no use."""
        return not self.weighted or all(isinstance(f, Boxes) for f in self.regions.families)

    @cached_property
    def block_edges(self) -> dict[int, Ints]:
        """By the number of each family of `Intervals`: where its variances change."""
        return {
            number: block_edges(family, self.shape_sums[number])
            for number, family in enumerate(self.regions.families)
            if isinstance(family, Intervals)
        }

    @property
    def joint(self) -> bool:
        """Whether a region's expected count includes known background."""
        return self.method.known_backgrounds == "joint" and bool(self.yields.background.any())

    @cached_property
    def nonlinear(self) -> Likelihood | None:
        """What fits t if the kernels cannot. With uncertainties, t only ever scales the signal."""
        if self.yields.growth is None or self.method.statistic != "t" or self.weighted:
            return None
        likelihood = Likelihood(self.yields, self.constraint)
        return None if likelihood.scales else likelihood

    @property
    def compiled(self) -> bool:
        """Whether kernels do all the fits."""
        return self.method.statistic != "t" or (self.method.fitter == "auto" and not self.nonlinear)

    def signal_at(self, strength: float) -> Floats:
        if self.yields.growth is None:
            return strength * self.shape
        signal = self.yields.growth(strength / self.events_per_poi)
        # Near zero it is lost to rounding, but t still needs its shape.
        return signal if signal.any() else strength * self.shape

    def rates_at(self, strength: float) -> Rates:
        """What the calibration draws."""
        signal, variations = self.signal_at(strength), self.yields.toy_variations
        if variations is not None:
            signal = signal / (1 + strength / self.events_per_poi * variations.signal_inflation)
            noise = variations.signal_noise
            noisy = noise.rest.any() and strength > 0
            if noisy and self.method.statistic == "t":
                region = self.regions.cells if any(self.weights_each_region) else None
                signal = signal * unbiased_shares(self.uncertain_at(strength), noise, region)
            elif noisy and not self.joint and not self.regions.single:
                signal = signal * selected_shares(signal, self.toy_background, noise)
        return Rates(signal, self.toy_background, 0.0, variations)

    @cached_property
    def _left_to_toys(self) -> Floats:
        """Per shared source and cell, the relative error on the signal that t does not allow for.

        With a relative error r, t of any empty region levels off at -1 / r. Among many regions, a
        toy's chance gap would then tie with the widest empty region of the data, and no signal
        would be excluded. Nearly all that is gained by allowing for r is gained by a small one.
        """
        assert self.yields.variations is not None
        shared = self.yields.variations.signal.shared
        left = np.zeros((len(shared), self.yields.space.size if self.regions.parts else 1))
        for numbers, cells in self.regions.groups:
            if not self.regions.is_fixed(numbers):
                shape = self.yields.signal[cells] / self.yields.signal[cells].sum()
                common = np.einsum("kc,c->k", shared[:, cells], shape)
                excess = max(1 - _LARGEST_COMMON_ERROR / max(math.hypot(*common), 1e-300), 0)
                left[:, cells] = excess * common[:, None]
        return left

    def uncertain_at(self, strength: float) -> Uncertain:
        """The yields as t sees them."""
        signal, background, spread = self._varied_at(strength)
        shared = spread.shared - self._left_to_toys * signal
        return Uncertain(signal, background, replace(spread, shared=shared))

    def _varied_at(self, strength: float) -> Uncertain:
        variations, signal = self.yields.variations, self.signal_at(strength)
        assert variations is not None
        background = self.yields.background
        return Uncertain(signal, background, variations.spread(signal, background))

    def sharpness(self, strength: float) -> float:
        """One over the resolution on the strength: the root of the information."""
        cells = self.regions.cells & (self.shape > 0)
        if self.yields.hybrid:
            if strength not in self._sharpness:
                uncertain = self._varied_at(strength)
                self._sharpness[strength] = uncertain.resolution(uncertain.best_weights(cells))
            return max(self._sharpness[strength] / strength, 1e-300)
        signal = self.signal_at(strength)[cells]
        rate = np.maximum(signal + self.toy_background[cells], 1e-300)
        return max(math.sqrt(np.sum(signal**2 / rate)) / strength, 1e-300)

    def tie_tolerance(self, value: Any) -> Any:
        """How far above `value` another H may lie and still count as a tie."""
        return (_COMPILED_TIE if self.compiled else _MINUIT_TIE) * np.maximum(np.abs(value), 1)

    @property
    def overwhelming(self) -> float:
        """An H so low that no number of regions makes it likely, at any strength."""
        return _OVERWHELMING_LOG if self.kind in (POISSON, YELLIN) else _OVERWHELMING_ROOT

    def reported(self, value: Any) -> Any:
        """H as users know it. Internally P_n and C_n are on scales that never saturate."""
        if self.kind == YELLIN:
            minus_cn = -np.exp(-np.exp(np.minimum(value, 700)))
            return np.where(np.isfinite(value), minus_cn, value)[()]
        if self.kind != POISSON:
            return value
        return np.where(np.isfinite(value), np.exp(-np.logaddexp(0, -value)), value)[()]

    def family_sums(self, values: Floats) -> list[Floats]:
        """Per family: the sum in each box, or the cumulative sums along each slice."""
        return [
            family.sums(values) if isinstance(family, Boxes) else family.cumulative(values)
            for family in self.regions.families
        ]

    @cached_property
    def shape_sums(self) -> list[Floats]:
        return self.family_sums(self.shape)

    @cached_property
    def background_sums(self) -> list[Floats]:
        return self.family_sums(self.yields.background)

    @cached_property
    def digest(self) -> str:
        """Changes whenever the distribution of H at a given strength could."""
        method, constraint = self.method, self.constraint
        parts: list[Any] = [self.kind, method.statistic == "t", self.joint, self.compiled]
        parts += [CN_VERSION] if self.kind == YELLIN else []
        if constraint is not None:
            parts += [constraint.mean, constraint.sigma]
        arrays = [np.array(parts, dtype=float), self.shape, self.toy_background]
        arrays += [self.yields.background] if self.joint else []
        if self.yields.growth is not None:
            arrays += [self.signal_at(strength) for strength in np.geomspace(1e-3, 1e6, 28)]
        for family in self.regions.families:
            arrays += family.identity()
        for cuts in self.regions.priced:
            arrays.append(np.array([cuts.family, cuts.number, *map(len, cuts.choices)]))
            arrays.append(np.array([CutPrices.among(places) for places in (1, 1e4)]))
            arrays += [a for group in cuts.choices for unions in group for a in unions.identity()]
        if self.regions.combined:
            # Each part is drawn from a stream of its own if any is unbinned.
            arrays.append(np.array([self.yields.space.binned, *self.regions.scanned]))
            for own in self.regions.parts:
                arrays.append(np.array([own.families.stop, own.part.cells.start, own.core is None]))
        if (variations := self.yields.toy_variations) is None:
            return digest(*arrays)
        arrays += [*variations.signal_noise, variations.signal_inflation / self.events_per_poi]
        return digest(variations.draws.digest, *arrays, variations.column, self.yields.background)
