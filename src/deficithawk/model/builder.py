"""Putting samples and their modifiers together, one at a time."""

from collections.abc import Sequence

import numpy as np

from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.histfactory import HistFactory, Terms

POI_NAME = "mu"


class SampleBuilder:
    """The modifiers have pyhf's meaning, defaults and interpolation. One name is one parameter."""

    def __init__(self, names: Sequence[str], yields: Sequence[Floats]) -> None:
        self.names, self.nominal = tuple(names), np.array(yields, dtype=float)
        self._terms: dict[str, list[Terms]] = {"histosys": [], "normsys": [], "factors": []}
        self._groups = {POI_NAME: slice(0, 1)}
        self._kinds = {POI_NAME: "the POI"}
        # Per parameter after the POI: its Poisson constraint's mean, or 0 for a unit Gaussian.
        self._rates: list[float] = []

    def make_signal(self, sample: int) -> None:
        self._add("factors", sample, np.arange(self.nominal.shape[1]), 0, -1.0, 1.0)

    def add_normsys(self, sample: int, name: str, low: float, high: float) -> None:
        cells = np.arange(self.nominal.shape[1])
        self._add("normsys", sample, cells, self._parameter(name, "an uncertainty", [0]), low, high)

    def add_histosys(self, sample: int, name: str, low: Floats, high: Floats) -> None:
        low, high = low - self.nominal[sample], high - self.nominal[sample]
        cells = np.flatnonzero((low != 0) | (high != 0))
        parameter = self._parameter(name, "an uncertainty", [0])
        self._add("histosys", sample, cells, parameter, low[cells], high[cells])

    def add_shapesys(self, sample: int, name: str, variances: Floats, bins: Ints) -> Ints:
        """Adds a Poisson-constrained factor for each of the `bins` that the cells lie in.

        Returns the parameter that scales each bin, or -1 where none does.
        """
        total, variance = (np.bincount(bins, each) for each in (self.nominal[sample], variances))
        uncertain = (total > 0) & (variance > 0)
        # A bin without uncertainty keeps its place, as in pyhf, and acts on nothing.
        rates = np.where(uncertain, total**2 / np.where(uncertain, variance, 1), 1.0)
        first = self._parameter(name, f"the statistics of sample {sample}", rates.tolist())
        cells = np.flatnonzero(uncertain[bins])
        self._add("factors", sample, cells, first + bins[cells], -1.0, 1.0)
        return np.where(uncertain, first + np.arange(len(rates)), -1)

    def build(self) -> HistFactory:
        rates = np.array(self._rates, dtype=float)
        poisson = rates > 0
        inits = np.append(1.0, poisson)
        bounds = np.where(poisson[:, None], [1e-10, 10.0], [-5.0, 5.0])
        histosys, normsys, factors = map(joined_terms, self._terms.values())
        return HistFactory(
            samples=self.names,
            nominal=self.nominal,
            histosys=histosys,
            normsys=normsys,
            factors=factors,
            histosys_code="code4p",
            normsys_code="code4",
            groups=self._groups,
            inits=inits,
            bounds=np.vstack([[0, np.inf], bounds]),
            fixed=np.zeros(len(inits), dtype=bool),
            poi=0,
            constrained=np.arange(1, len(inits)),
            widths=(~poisson).astype(float),
            rates=rates,
            auxdata=rates,
            true_parameters=inits,
        )

    def _parameter(self, name: str, kind: str, rates: list[float]) -> int:
        if self._kinds.setdefault(name, kind) != kind:
            raise InputError(f"uncertainties: the name {name!r} is taken. Choose another.")
        if name not in self._groups:
            first = len(self._rates) + 1
            self._groups[name] = slice(first, first + len(rates))
            self._rates += rates
        return int(self._groups[name].start)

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
