"""A HistFactory model as plain arrays, and the plain way to evaluate it.

An *entry* is one sample in one cell, numbered `sample * cells + cell`. Its yield is
`(nominal + its histosys terms) * its normsys terms * its factors`.
`profile/kernels/yields.py` computes the same, compiled.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from deficithawk.digests import digest
from deficithawk.model.arrays import Floats, Ints, Mask, members

# By interpolation code: a normsys is a polynomial within this distance of 0, and else exponential.
# pyhf has no code for Combine's distance.
POLYNOMIAL_REACH = {"code1": 0.0, "code4": 1.0, "combine": 0.5}
# For `slopes`: the step of its central differences, which average over a corner; and what stands
# in for a factor of 0, so that a product can be divided by it.
_STEP, _ALMOST_ZERO = 1e-4, 1e-100
# From the values, slopes and curvatures at +1 and -1, to the coefficients of these powers.
_POWERS = np.arange(1, 7)
_POLYNOMIALS_FROM_ENDS = np.linalg.inv(
    [
        derivative * side ** (_POWERS - order)
        for order, derivative in enumerate((np.ones(6), _POWERS, _POWERS * (_POWERS - 1)))
        for side in (1.0, -1.0)
    ]
)


@dataclass(frozen=True, eq=False)
class Terms:
    """Modifiers of one kind: a row for each entry that a parameter acts on.

    `low` and `high` are the effect with the parameter at -1 and at +1.
    """

    entry: Ints
    parameter: Ints
    low: Floats
    high: Floats

    def where(self, keep: Mask | Ints) -> "Terms":
        return Terms(self.entry[keep], self.parameter[keep], self.low[keep], self.high[keep])


@dataclass(frozen=True, eq=False)
class HistFactory:
    """Yields, modifiers and constraints, with parameters and auxiliary data in pyhf's order.

    Attributes
    ----------
    nominal
        Unmodified yields, a row per sample.
    histosys, normsys, factors
        The terms that add; those that scale; and those that multiply by the parameter itself
        (normfactor, shapefactor, lumi, staterror, shapesys).
    histosys_code, normsys_code
        pyhf's interpolation codes for histosys and normsys.
    groups
        The parameters that go by each name.
    inits
        Starting values, and the values of `fixed` parameters.
    constrained
        The parameter that each auxiliary datum measures.
    widths, rates
        Per auxiliary datum: a Gaussian's width, or a Poisson's mean at parameter 1. The other is 0.
    true_parameters
        What simulated studies draw from. The POI's value in it has no meaning.
    """

    samples: tuple[str, ...]
    nominal: Floats
    histosys: Terms
    normsys: Terms
    factors: Terms
    histosys_code: str
    normsys_code: str
    groups: dict[str, slice]
    inits: Floats
    bounds: Floats
    fixed: Mask
    poi: int
    constrained: Ints
    widths: Floats
    rates: Floats
    auxdata: Floats
    true_parameters: Floats

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.nominal.shape[1]

    @property
    def modifiers(self) -> tuple[Terms, Terms, Terms]:
        return self.histosys, self.normsys, self.factors

    @cached_property
    def interpolated(self) -> Ints:
        """The histosys and normsys parameters, in rising order."""
        return np.flatnonzero(
            np.bincount(np.append(self.histosys.parameter, self.normsys.parameter))
        )

    @cached_property
    def digest(self) -> str:
        """Of all that the likelihood and its toys depend on. Names and bounds are no part of it."""
        arrays = [self.nominal, self.inits, self.fixed, self.true_parameters]
        arrays += [self.constrained, self.widths, self.rates, self.auxdata]
        arrays += [array for terms in self.modifiers for array in vars(terms).values()]
        return digest(f"{self.histosys_code} {self.normsys_code} {self.poi}", *arrays)

    @cached_property
    def linear(self) -> bool:
        """Whether yields are linear in the POI."""
        return self.poi not in self.interpolated

    @property
    def free(self) -> Mask:
        """The factors that neither a constraint nor a fixed value holds, the POI aside."""
        free = ~self.fixed
        free[self.constrained] = False
        free[self.poi] = False
        return free

    @cached_property
    def live(self) -> Mask:
        """The entries that can differ from zero."""
        live = self.nominal != 0
        live.flat[self.histosys.entry] = True
        return live

    @cached_property
    def acting(self) -> Mask:
        """The parameters that have a term in these cells."""
        acting = np.zeros(len(self.inits), dtype=bool)
        for terms in self.modifiers:
            acting[terms.parameter] = True
        return acting

    @cached_property
    def signal_entries(self) -> Mask:
        """The entries that the POI acts on."""
        touched = np.zeros(self.nominal.shape, dtype=bool)
        for terms in self.modifiers:
            touched.flat[terms.entry[terms.parameter == self.poi]] = True
        return touched

    @property
    def background_entries(self) -> Mask:
        """The entries that can differ from zero at POI = 0."""
        return self.live & ~(self.signal_entries & self.linear)

    def histosys_effects(self, parameters: Floats) -> Floats:
        """What each histosys term adds."""
        terms = self.histosys
        odd, even = (terms.high - terms.low) / 2, (terms.high + terms.low) / 2
        bends = histosys_even(parameters, self.histosys_code)
        return odd * parameters[terms.parameter] + even * bends[terms.parameter]

    def normsys_effects(self, parameters: Floats) -> Floats:
        """What each normsys term multiplies by."""
        terms, polynomials, lengths = self._normsys_runs
        given = terms.low, terms.high, polynomials, POLYNOMIAL_REACH[self.normsys_code]
        return np.repeat(normsys_values(parameters[terms.parameter], *given), lengths)

    @cached_property
    def _normsys_runs(self) -> tuple[Terms, Floats, Ints]:
        """The bins of a sample mostly have equal terms, one after the other. So here is the first
        term of each run, with its polynomial and the run's length."""
        terms, opens = self.normsys, np.ones(len(self.normsys.entry), bool)
        opens[1:] = np.any([k[1:] != k[:-1] for k in (terms.parameter, terms.low, terms.high)], 0)
        first, lengths = terms.where(opens), np.diff(np.flatnonzero(opens), append=len(opens))
        return first, normsys_polynomials(first.low, first.high, self.normsys_code), lengths

    def by_sample(self, parameters: Floats) -> Floats:
        """Expected yields, a row per sample. They can be negative."""
        yields = self.nominal.flatten()
        if len(self.histosys.entry):
            np.add.at(yields, self.histosys.entry, self.histosys_effects(parameters))
        if len(self.normsys.entry):
            np.multiply.at(yields, self.normsys.entry, self.normsys_effects(parameters))
        np.multiply.at(yields, self.factors.entry, parameters[self.factors.parameter])
        return yields.reshape(self.nominal.shape)

    def slopes(self, parameters: Floats) -> Any:
        """The derivative of each cell's yield, a row each, in each parameter: a sparse matrix."""
        from scipy.sparse import csc_array

        bases, products = self.nominal.flatten(), np.ones(self.nominal.size)
        np.add.at(bases, self.histosys.entry, self.histosys_effects(parameters))
        entry = np.append(self.normsys.entry, self.factors.entry)
        values = np.append(self.normsys_effects(parameters), parameters[self.factors.parameter])
        values[values == 0] = _ALMOST_ZERO
        np.multiply.at(products, entry, values)
        histosys, normsys = (
            (curves(parameters + _STEP) - curves(parameters - _STEP)) / (2 * _STEP)
            for curves in (self.histosys_effects, self.normsys_effects)
        )
        rises = np.append(normsys, np.ones(len(self.factors.entry))) * (products[entry] / values)
        rises = np.append(histosys * products[self.histosys.entry], rises * bases[entry])
        parameter = np.concatenate([terms.parameter for terms in self.modifiers])
        cell = np.append(self.histosys.entry, entry) % max(self.size, 1)
        return csc_array((rises, (cell, parameter)), (self.size, len(parameters)))

    def split(self, parameters: Floats, poi: float = 1.0) -> tuple[Floats, Floats]:
        """By sample: the signal, which is what `poi` adds, and the background, at POI = 0."""
        background = self.by_sample(self.with_poi(parameters, 0.0))
        return self.by_sample(self.with_poi(parameters, poi)) - background, background

    def name_of(self, parameter: int) -> str:
        return next(name for name, at in self.groups.items() if at.start <= parameter < at.stop)

    def with_poi(self, parameters: Floats, poi: float) -> Floats:
        changed = parameters.copy()
        changed[self.poi] = poi
        return changed

    def expected_auxdata(self, parameters: Floats) -> Floats:
        return parameters[self.constrained] * np.where(self.rates > 0, self.rates, 1.0)

    def implied(self, auxdata: Floats) -> Floats:
        """Each parameter as its auxiliary datum alone measures it; others at their `inits`.

        Several rows of `auxdata` give as many rows.
        """
        measured = np.tile(self.inits.astype(float), (*auxdata.shape[:-1], 1))
        measured[..., self.constrained] = auxdata / np.where(self.rates > 0, self.rates, 1.0)
        # A Gaussian measurement of a factor can come out negative.
        floors = np.full(len(self.inits), -np.inf)
        floors[self.factors.parameter] = 0
        return np.where(self.fixed, self.inits, np.maximum(measured, floors))

    def uncertainties(self, auxdata: Floats) -> Floats:
        """The width of each nuisance parameter's constraint; 0 if it has none or is fixed."""
        poisson = self.rates > 0
        widths = np.zeros(len(self.inits))
        widths[self.constrained] = self.widths
        widths[self.constrained[poisson]] = np.sqrt(auxdata[poisson]) / self.rates[poisson]
        widths[self.fixed] = 0
        widths[self.poi] = 0
        return widths

    def scaled(self, factor: float | Floats) -> "HistFactory":
        """The model with its yields times `factor`, which may be one for each entry."""
        each = np.broadcast_to(factor, self.nominal.shape).flat[self.histosys.entry]
        histosys = replace(
            self.histosys, low=self.histosys.low * each, high=self.histosys.high * each
        )
        return replace(self, nominal=self.nominal * factor, histosys=histosys.where(each != 0))

    def remade(self, nominal: Floats, change: Callable[[Terms, bool], Terms]) -> "HistFactory":
        """With other yields, and each kind of terms through `change`, told if they are events."""
        histosys, normsys, factors = map(change, self.modifiers, (True, False, False))
        return replace(self, nominal=nominal, histosys=histosys, normsys=normsys, factors=factors)

    def only(self, entries: Mask) -> "HistFactory":
        """The model with every other entry empty."""
        return self.remade(self.nominal * entries, lambda t, _: t.where(entries.flat[t.entry]))

    def holding(self, held: Mask, parameters: Floats) -> "HistFactory":
        """The model with the `held` ones of these `parameters` taken into its nominal yields."""
        added, times = np.zeros(self.nominal.shape), np.ones(self.nominal.shape)
        for terms, values, combine, target in (
            (self.histosys, self.histosys_effects(parameters), np.add, added),
            (self.normsys, self.normsys_effects(parameters), np.multiply, times),
            (self.factors, parameters[self.factors.parameter], np.multiply, times),
        ):
            combine.at(target.ravel(), terms.entry[rows := held[terms.parameter]], values[rows])
        rest = self.remade(
            self.nominal + added, lambda terms, _: terms.where(~held[terms.parameter])
        )
        return rest.scaled(times)

    def select(self, cells: Mask) -> "HistFactory":
        """The model of these cells alone. Parameters and auxiliary data keep their places."""
        return self.gathered(np.flatnonzero(cells))

    def gathered(self, parent: Ints, share: Floats | None = None) -> "HistFactory":
        """The model on new cells, each of which is a `share` of its `parent` cell."""
        if share is None and np.array_equal(parent, np.arange(self.size)):
            return self
        share = np.ones(len(parent)) if share is None else share

        def moved(terms: Terms, in_events: bool) -> Terms:
            sample, cell = np.divmod(terms.entry, self.size)
            rows, child = members(parent, cell, self.size)
            scale = share[child] if in_events else 1.0
            entry = sample[rows] * len(parent) + child
            return Terms(
                entry, terms.parameter[rows], terms.low[rows] * scale, terms.high[rows] * scale
            )

        return self.remade(np.ascontiguousarray(self.nominal[:, parent] * share), moved)

    def signal_alone(self) -> "HistFactory":
        """The model without the entries that the POI does not act on."""
        return self.only(self.signal_entries)

    def without_signal(self, cells: Mask) -> "HistFactory":
        """The model with these cells held at their yields for POI = 0."""
        gone = self.signal_entries & cells
        if self.linear:
            return self.scaled(np.where(gone, 0.0, 1.0))
        histosys, normsys = (
            terms.where(~gone.flat[terms.entry] | (terms.parameter != self.poi))
            for terms in (self.histosys, self.normsys)
        )
        return replace(self, histosys=histosys, normsys=normsys)


def normsys_values(
    alpha: Floats, low: Floats, high: Floats, polynomials: Floats, reach: float
) -> Floats:
    """What normsys terms multiply by. The last axis of `alpha` runs over the terms."""
    inside = np.zeros(np.broadcast_shapes(alpha.shape, low.shape))
    for coefficient in polynomials.T[::-1]:
        inside += coefficient
        inside *= alpha
    inside += 1
    size = np.abs(alpha)
    return np.power(np.where(alpha > 0, high, low), size, out=inside, where=size >= reach)


def normsys_polynomials(low: Floats, high: Floats, code: str = "code4") -> Floats:
    """The coefficients of alpha^1..6 that join the two exponentials smoothly, at +-1 for code 4."""
    if 0 < (reach := POLYNOMIAL_REACH[code]) < 1:
        return normsys_polynomials(low**reach, high**reach) / reach**_POWERS
    up, down = np.log(high), np.log(low)
    targets = [high - 1, low - 1, high * up, -low * down, high * up**2, low * down**2]
    return np.einsum("ij,jk->ik", _POLYNOMIALS_FROM_ENDS, np.array(targets)).T


def histosys_even(alpha: Floats, code: str) -> Floats:
    """The even part of a histosys interpolation: 0 at alpha = 0 and 1 at +-1."""
    size = np.abs(alpha)
    if code == "code0":
        return size
    square = np.minimum(size, 1) ** 2
    if code == "code2":
        return np.where(size < 1, square, 2 * size - 1)
    return np.where(size < 1, square * (15 + square * (3 * square - 10)) / 8, size)
