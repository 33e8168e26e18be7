"""A card's columns as samples with named modifiers, and those as the arrays of a model."""

from dataclasses import dataclass, field, replace

import numpy as np

from deficithawk.adapters.datacard.card import POI
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.builder import Parameter, Parameters, SampleBuilder
from deficithawk.model.histfactory import HistFactory

UNIT_GAUSSIAN = Parameter(0.0, (-7.0, 7.0), width=1.0)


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
    names = sorted({sample.name for sample in samples})
    nominal = np.zeros((len(names), sum(sizes.values())))
    builder = SampleBuilder(names, nominal, dict(sorted(parameters.items())))
    for sample in samples:
        row, bins = names.index(sample.name), np.arange(len(sample.yields))
        cells = first_cells[sample.channel] + bins
        builder.nominal[row, cells] = sample.yields
        for kind, own in (("histosys", sample.histosys), ("normsys", sample.normsys)):
            sides = np.reshape(list(own.values()), (len(own), 2, len(bins)))
            builder.add_variations(kind, row, cells, own, (sides[:, 0], sides[:, 1]))
        for name in sample.factors:
            builder.add_factors(row, cells, builder.groups[name].start)
        for name, acts in sample.bin_factors.items():
            builder.add_factors(row, cells[acts], builder.groups[name].start + bins[acts])
    return builder.build(POI, normsys_code="combine")
