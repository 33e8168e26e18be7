"""Putting samples and their modifiers together, for every format that they come in."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.histfactory import HistFactory, Terms

POI_NAME = "mu"


class Parameter(NamedTuple):
    """A constraint has a `datum`, and a Gaussian's `width` or a Poisson's `rate`.

    In pyhf, a bin without an error `keeps_datum` all the same.
    """

    start: float
    bounds: tuple[float, float] = (0.0, math.inf)
    datum: float = 0.0
    width: float = 0.0
    rate: float = 0.0
    fixed: bool = False
    keeps_datum: bool = False


# By name: a single parameter, or one for each bin of a channel.
Parameters = dict[str, list[Parameter]]
# pyhf's defaults for a histosys or normsys, and for a shapesys.
_UNIT_GAUSSIAN, _SHAPESYS_BOUNDS = Parameter(0.0, (-5.0, 5.0), width=1.0), (1e-10, 10.0)


class SampleBuilder:
    """Samples with a row of `yields` each. The modifiers have pyhf's meaning.

    A format that defines its own `parameters` gives them in their order, and then uses
    `add_variations` and `add_factors`. The other methods add parameters with pyhf's defaults.
    """

    def __init__(
        self,
        names: Sequence[str],
        yields: Sequence[Floats] | Floats,
        parameters: Parameters | None = None,
    ) -> None:
        self.names, self.nominal = tuple(names), np.array(yields, dtype=float)
        self.groups: dict[str, slice] = {}
        self._parameters: list[Parameter] = []
        self._kinds: dict[str, str] = {}
        self._terms: dict[str, list[Terms]] = {"histosys": [], "normsys": [], "factors": []}
        self._cells = np.arange(self.nominal.shape[1])
        for name, own in (parameters or {POI_NAME: [Parameter(1.0)]}).items():
            self._declare(name, "given", own)

    def add_variations(
        self,
        kind: str,
        sample: int,
        cells: Ints,
        names: Iterable[str],
        sides: tuple[Floats, Floats],
    ) -> None:
        """`kind` is histosys or normsys. The `sides` are what is added or multiplies at -1 and
        at +1, with a row for each name."""
        (low, high), neutral = sides, int(kind == "normsys")
        row, cell = acting = np.nonzero((low != neutral) | (high != neutral))
        parameters = np.array([self.groups[name].start for name in names], dtype=np.int64)
        self._add(kind, sample, cells[cell], parameters[row], low[acting], high[acting])

    def add_factors(self, sample: int, cells: Ints, parameters: Ints | int) -> None:
        self._add("factors", sample, cells, parameters, -1.0, 1.0)

    def make_signal(self, sample: int) -> None:
        self.add_factors(sample, self._cells, self.groups[POI_NAME].start)

    def add_normsys(self, sample: int, name: str, low: float, high: float) -> None:
        parameter = self._declare(name, "an uncertainty", [_UNIT_GAUSSIAN])
        self._add("normsys", sample, self._cells, parameter, low, high)

    def add_histosys(self, sample: int, name: str, low: Floats, high: Floats) -> None:
        self._declare(name, "an uncertainty", [_UNIT_GAUSSIAN])
        sides = low[None] - self.nominal[sample], high[None] - self.nominal[sample]
        self.add_variations("histosys", sample, self._cells, [name], sides)

    def add_shapesys(self, sample: int, name: str, variances: Floats, bins: Ints) -> Ints:
        """Adds a Poisson-constrained factor for each of the `bins` that the cells lie in.

        Returns the parameter that scales each bin, or -1 where none does.
        """
        if not np.isfinite(variances).all():
            raise InputError(f"{name}: an error is infinite. Check the errors and the weights.")
        total, variance = (np.bincount(bins, each) for each in (self.nominal[sample], variances))
        uncertain = (total > 0) & (variance > 0)
        # A bin without uncertainty keeps its place, as in pyhf, and acts on nothing.
        rates = np.where(uncertain, total**2 / np.where(uncertain, variance, 1), 1.0)
        factors = [Parameter(1.0, _SHAPESYS_BOUNDS, datum=n, rate=n) for n in rates.tolist()]
        first = self._declare(name, f"the statistics of sample {sample}", factors)
        cells = np.flatnonzero(uncertain[bins])
        self.add_factors(sample, cells, first + bins[cells])
        return np.where(uncertain, first + np.arange(len(rates)), -1)

    def build(
        self, poi: str = POI_NAME, histosys_code: str = "code4p", normsys_code: str = "code4"
    ) -> HistFactory:
        starts, bounds, data, widths, rates, fixed, kept = (
            np.array(column, dtype=float) for column in zip(*self._parameters, strict=True)
        )
        constrained = np.flatnonzero(widths + rates + kept)
        histosys, normsys, factors = map(joined_terms, self._terms.values())
        return HistFactory(
            samples=self.names,
            nominal=self.nominal,
            histosys=histosys,
            normsys=normsys,
            factors=factors,
            histosys_code=histosys_code,
            normsys_code=normsys_code,
            groups=self.groups,
            inits=starts,
            bounds=bounds,
            fixed=fixed > 0,
            poi=self.groups[poi].start,
            constrained=constrained,
            widths=widths[constrained],
            rates=rates[constrained],
            auxdata=data[constrained],
            true_parameters=starts,
        )

    def _declare(self, name: str, kind: str, parameters: list[Parameter]) -> int:
        """The first parameter of this name. A name that recurs is the same parameter."""
        if self._kinds.setdefault(name, kind) != kind:
            raise InputError(f"uncertainties: the name {name!r} is taken. Choose another.")
        if name not in self.groups:
            first = len(self._parameters)
            self.groups[name] = slice(first, first + len(parameters))
            self._parameters += parameters
        return int(self.groups[name].start)

    def _add(
        self,
        kind: str,
        sample: int,
        cells: Ints,
        parameter: Ints | int,
        low: Floats | float,
        high: Floats | float,
    ) -> None:
        entries = sample * self.nominal.shape[1] + cells
        self._terms[kind].append(Terms(*np.broadcast_arrays(entries, parameter, low, high)))


def joined_terms(parts: Sequence[Terms]) -> Terms:
    nothing = Terms(*np.zeros((2, 0), dtype=np.int64), *np.zeros((2, 0)))
    columns = [(part.entry, part.parameter, part.low, part.high) for part in (nothing, *parts)]
    return Terms(*map(np.concatenate, zip(*columns, strict=True)))
