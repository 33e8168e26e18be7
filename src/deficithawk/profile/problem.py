"""The part of a HistFactory model that some cells' likelihood needs."""

from dataclasses import dataclass

import numpy as np

from deficithawk.jit.simd import WIDTH, whole_blocks
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory
from deficithawk.profile.kernels.layout import Problem
from deficithawk.profile.kernels.minima import Curves, tabulate
from deficithawk.profile.kernels.packing import pack

# Fits start this many sigmas beside each datum, and from at least this many auxiliary events.
_NUDGE, _LEAST_EVENTS = 0.01, 0.5
# A factor above this, or below its inverse, has run off.
_EXTREME_FACTOR = 1e4


@dataclass(frozen=True, eq=False)
class Reduced:
    """A `Problem`, and how it maps onto the model that it was cut from.

    Attributes
    ----------
    cells, parameters
        The model's cells and parameters that the problem has.
    place
        Where each of the model's parameters is in the problem's vectors, or -1.
    poi
        The same for the POI.
    poisson, gaussian
        The auxiliary data in use, by kind.
    centred
        The place of the parameter that each Gaussian datum measures.
    unit
        The problem's POI is the model's times this: a number of events, where it is linear.
    inits
        Where the parameters without a constraint start.
    lower, upper
        Factors and the POI are not negative. The model's own bounds play no part.
    kinked
        The parameters in which the likelihood has a corner at 0.
    bare
        The cells that have no yield at POI = 0.
    interpolated, curves
        The places of the normsys and histosys parameters, and their curves for `other_minima`.
    """

    problem: Problem
    cells: Ints
    parameters: Ints
    place: Ints
    poi: int
    poisson: Ints
    gaussian: Ints
    centred: Ints
    unit: float
    inits: Floats
    lower: Floats
    upper: Floats
    kinked: Mask
    bare: Mask
    interpolated: Ints
    curves: Curves

    @property
    def seconds(self) -> float:
        """Roughly what a fit takes, from the problem's size alone."""
        p, m = self.problem, self.problem.model
        blocks = len(m.histosys_block) + 4 * len(m.normsys_block)
        products = p.cells * p.shared * min(p.cells, p.shared)
        return 1.5e-6 + 2e-7 * (p.cells + len(self.parameters)) + 1e-7 * blocks + 4e-9 * products

    def datasets(self, counts: Floats, auxdata: Floats) -> Floats:
        """Rows of all the model's counts and auxiliary data, as the kernels take them."""
        p = self.problem
        datasets = np.zeros((len(counts), p.terms + p.size))
        datasets[:, : p.cells] = counts[:, self.cells]
        datasets[:, p.cells : p.terms] = auxdata[:, self.poisson]
        datasets[:, p.terms + self.centred] = auxdata[:, self.gaussian]
        return datasets

    def starts(self, datasets: Floats) -> Floats:
        """Where fits begin: close to what each constraint alone says.

        Not exactly there, since that can be a saddle point: the middle of a symmetric
        interpolation, or a factor of 0 that hides the others of its product.
        """
        p = self.problem
        constrained = p.precision > 0
        nudge = _NUDGE / np.sqrt(np.where(constrained, p.precision, np.inf))
        starts = np.maximum(datasets[:, p.terms :], self.lower)
        starts += np.where(constrained, nudge, self.inits)
        measured = np.maximum(datasets[:, p.cells : p.terms], _LEAST_EVENTS) / p.rates
        starts[:, p.link_parameter[p.locals :]] = measured
        return starts

    def extreme(self, points: Floats) -> Mask:
        """The rows in which a factor has run off, or a shared one has switched its samples off."""
        places = np.flatnonzero(self.problem.is_factor)
        places = places[places != self.poi]
        factors = points[:, places]
        vanishing = (factors < 1 / _EXTREME_FACTOR) & (
            (factors > 0) | (places < self.problem.padded)
        )
        return (vanishing | (factors > _EXTREME_FACTOR)).any(axis=1)

    def fill(self, parameters: Floats, points: Floats) -> Floats:
        """The model's `parameters` with the fitted ones taken from `points`, by row if several."""
        filled = np.array(parameters)
        filled[..., self.parameters] = points[..., self.place[self.parameters]]
        return filled


def reduce(whole: HistFactory, cells: Mask) -> Reduced:
    """The likelihood of these cells, in the parameters that float in them."""
    model = whole.only(whole.live & cells).holding(whole.fixed, whole.inits)
    model = model.only(model.live)
    touches = [terms.parameter * model.size + terms.entry % model.size for terms in model.modifiers]
    toucher, touched = np.divmod(np.unique(np.concatenate(touches)), model.size)
    # A cell that no floating parameter reaches adds a constant, or an infinity, to every fit.
    kept = np.unique(touched)
    shared, local = _arrange(model, toucher)
    padded = whole_blocks(len(shared))
    size = padded + whole_blocks(len(local))
    place = np.full(len(model.inits), -1)
    place[shared], place[local] = np.arange(len(shared)), padded + np.arange(len(local))
    in_use = place[model.constrained] >= 0
    poisson = np.flatnonzero(in_use & (model.rates > 0))
    gaussian = np.flatnonzero(in_use & (model.widths > 0))

    inits = typical_parameters(whole)
    signal = model.split(inits)[0].sum(axis=0)[kept]
    unit = 1.0
    if whole.linear and model.poi not in model.constrained and signal.any():
        unit = float(np.abs(signal).sum())
        model = model.scaled(np.where(model.signal_entries, 1 / unit, 1.0))

    row = np.full(model.size, -1)
    row[kept] = np.arange(len(kept))
    tables = pack(model, np.tile(row, len(model.nominal)), len(kept), place)
    factor = tables.factor_parameter
    factor_cell = np.repeat(np.arange(len(kept)), np.diff(tables.factor_start[tables.entry_start]))
    local_cell = np.searchsorted(kept, touched[np.searchsorted(toucher, local)])
    centred = place[model.constrained[gaussian]]
    precision = np.zeros(size)
    precision[centred] = model.widths[gaussian] ** -2.0
    problem = Problem(
        model=tables,
        cells=len(kept),
        terms=len(kept) + len(poisson),
        shared=len(shared),
        padded=padded,
        size=size,
        dual=len(shared) > max(len(kept), WIDTH),
        # The slopes of the local parameters follow those of the last cell.
        factor_slot=np.where(factor < padded, factor_cell, len(kept) - 1) * padded + factor,
        locals=len(local),
        links=len(local) + len(poisson),
        link_term=np.append(local_cell, len(kept) + np.arange(len(poisson))),
        link_parameter=place[np.append(local, model.constrained[poisson])],
        rates=model.rates[poisson].astype(float),
        precision=precision,
        is_factor=np.isin(np.arange(size), factor).astype(float),
    )

    parameters, poi = np.flatnonzero(place >= 0), int(place[model.poi])
    start, lower, upper = np.zeros((3, size))
    start[place[parameters]] = inits[parameters]
    lower[place[parameters]], upper[place[parameters]] = -np.inf, np.inf
    lower[factor] = lower[poi] = 0
    kinked = np.zeros(size, dtype=bool)
    kinked[place[model.histosys.parameter]] |= model.histosys_code == "code0"
    kinked[place[model.normsys.parameter]] |= model.normsys_code == "code1"
    return Reduced(
        problem=problem,
        cells=kept,
        parameters=parameters,
        place=place,
        poi=poi,
        poisson=poisson,
        gaussian=gaussian,
        centred=centred,
        unit=unit,
        inits=start,
        lower=lower,
        upper=upper,
        kinked=kinked & (lower < 0),
        bare=(model.live & whole.background_entries).sum(axis=0)[kept] == 0,
        interpolated=np.sort(place[model.interpolated]),
        curves=tabulate(tables),
    )


def typical_parameters(model: HistFactory) -> Floats:
    """The model's own values, with 1 for a floating factor that would hide its sample."""
    typical = model.implied(model.auxdata)
    hidden = np.unique(model.factors.parameter)
    typical[hidden[(typical[hidden] == 0) & ~model.fixed[hidden]]] = 1
    return typical


def _arrange(model: HistFactory, toucher: Ints) -> tuple[Ints, Ints]:
    """The shared and the local parameters. `toucher` names each once per cell that it acts in."""
    reach, shifting, scaling = (
        np.bincount(named, minlength=len(model.inits))
        for named in (toucher, model.histosys.parameter, model.normsys.parameter)
    )
    # Those of a kind sit together, which fills the blocks: factors, histosys, both, normsys.
    kind = np.where(scaling > 0, 3 - (shifting > 0), shifting > 0)
    is_poi = np.arange(len(reach)) == model.poi
    local = (reach == 1) & (kind == 0) & ~is_poi
    shared = np.flatnonzero((reach > 0) & ~local | is_poi)
    # Parameters of few cells come first, which keeps the elimination sparse.
    order = np.lexsort(((shifting + scaling)[shared], reach[shared], kind[shared]))
    return shared[order], np.flatnonzero(local)
