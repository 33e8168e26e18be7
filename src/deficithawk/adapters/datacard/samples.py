"""A card's columns as samples with named modifiers, and those as the arrays of a model."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from deficithawk.adapters.datacard.card import POI
from deficithawk.adapters.workspace.convert import terms_of
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.histfactory import HistFactory


class Parameter(NamedTuple):
    """A constraint has a `datum`, and a Gaussian's `width` or a Poisson's `rate`."""

    start: float
    bounds: tuple[float, float] = (0.0, math.inf)
    datum: float = 0.0
    width: float = 0.0
    rate: float = 0.0
    fixed: bool = False


UNIT_GAUSSIAN = Parameter(0.0, (-7.0, 7.0), width=1.0)
# By name: a single parameter, or one for each bin of a channel.
Parameters = dict[str, list[Parameter]]


@dataclass
class Sample:
    """One process in one channel.

    Attributes
    ----------
    errors
        The Monte Carlo errors of the `yields`.
    histosys, normsys
        By parameter, what is added to each bin or multiplies it: a row for -1 and one for +1.
    factors
        Parameters that multiply all bins. One may occur twice.
    bin_factors
        Groups with a parameter for each bin, and the bins in which they multiply.
    flat
        By lnU parameter, the least and the most that it can multiply by.
    """

    channel: str
    name: str
    yields: Floats
    errors: Floats
    histosys: dict[str, Floats] = field(default_factory=dict)
    normsys: dict[str, Floats] = field(default_factory=dict)
    factors: list[str] = field(default_factory=list)
    bin_factors: dict[str, Mask] = field(default_factory=dict)
    flat: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def is_signal(self) -> bool:
        return POI in self.factors

    def add_shift(self, name: str, sides: Floats) -> None:
        self.histosys[name] = self.histosys.get(name, 0) + sides

    def add_scale(self, name: str, sides: Floats) -> None:
        """`sides` has a down and an up factor, or a row of them."""
        before = self.normsys.get(name, np.ones((2, len(self.yields))))
        self.normsys[name] = before * sides.reshape(2, -1)

    def times(self, factor: float) -> "Sample":
        histosys = {name: sides * factor for name, sides in self.histosys.items()}
        return replace(
            self, yields=self.yields * factor, errors=self.errors * factor, histosys=histosys
        )


def assemble(samples: list[Sample], sizes: dict[str, int], parameters: Parameters) -> HistFactory:
    """`sizes` has the number of bins in each channel, in the order of their cells."""
    first_cells = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
    rows = {name: row for row, name in enumerate(sorted({sample.name for sample in samples}))}
    nominal = np.zeros((len(rows), sum(sizes.values())))
    groups: dict[str, slice] = {}
    listed: list[Parameter] = []
    for name in sorted(parameters):
        groups[name] = slice(len(listed), len(listed) + len(parameters[name]))
        listed += parameters[name]

    # Each has columns of entry, parameter, low and high.
    histosys, normsys, factors = ([np.zeros((4, 0))] for _ in range(3))
    for sample in samples:
        bins, ones = np.arange(len(sample.yields)), np.ones(len(sample.yields))
        entries = rows[sample.name] * nominal.shape[1] + first_cells[sample.channel] + bins
        nominal.flat[entries] = sample.yields
        for terms, modifiers, neutral in (
            (histosys, sample.histosys, 0),
            (normsys, sample.normsys, 1),
        ):
            for name, sides in modifiers.items():
                acts = (sides != neutral).any(axis=0)
                terms.append(np.vstack([entries, groups[name].start * ones, sides])[:, acts])
        for name in sample.factors:
            factors.append(np.vstack([entries, groups[name].start * ones, -ones, ones]))
        for name, acts in sample.bin_factors.items():
            factors.append(np.vstack([entries, groups[name].start + bins, -ones, ones])[:, acts])

    starts, bounds, data, widths, rates, fixed = map(np.array, zip(*listed, strict=True))
    constrained = np.flatnonzero(widths + rates)
    return HistFactory(
        samples=tuple(rows),
        nominal=nominal,
        histosys=terms_of(np.hstack(histosys).T),
        normsys=terms_of(np.hstack(normsys).T),
        factors=terms_of(np.hstack(factors).T),
        histosys_code="code4p",
        normsys_code="combine",
        groups=groups,
        inits=starts,
        bounds=bounds,
        fixed=fixed,
        poi=groups[POI].start,
        constrained=constrained,
        widths=widths[constrained],
        rates=rates[constrained],
        auxdata=data[constrained],
        true_parameters=starts,
    )
