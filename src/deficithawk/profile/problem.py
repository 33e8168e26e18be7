"""The part of a HistFactory model that some cells' likelihood needs."""

from dataclasses import dataclass, replace

import numpy as np

from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory, Terms
from deficithawk.profile.kernels import layout, packing
from deficithawk.profile.kernels.layout import Problem, whole_blocks
from deficithawk.profile.kernels.minima import Curves, tabulate

SHIFT_CODES = {"code0": layout.CODE0, "code2": layout.CODE2, "code4p": layout.CODE4P}
SCALE_REACHES = {"code1": 0.0, "code4": 1.0}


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
        The places of the normsys and histosys parameters, and their curves for `other_dips`.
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
        nudge = 0.01 / np.sqrt(np.where(constrained, p.precision, np.inf))
        starts = np.maximum(datasets[:, p.terms :], self.lower)
        starts += np.where(constrained, nudge, self.inits)
        measured = np.maximum(datasets[:, p.cells : p.terms], 0.5) / p.rates
        starts[:, p.link_parameter[p.locals :]] = measured
        return starts

    def extreme(self, points: Floats) -> Mask:
        """The rows in which a factor has run off, or a shared one has switched its samples off."""
        places = np.flatnonzero(self.problem.is_factor)
        places = places[places != self.poi]
        factors = points[:, places]
        vanishing = (factors < 1e-4) & ((factors > 0) | (places < self.problem.padded))
        return (vanishing | (factors > 1e4)).any(axis=1)

    def fill(self, parameters: Floats, points: Floats) -> Floats:
        """The model's `parameters` with the fitted ones taken from `points`, by row if several."""
        filled = np.array(parameters)
        filled[..., self.parameters] = points[..., self.place[self.parameters]]
        return filled


def reduce(model: HistFactory, cells: Mask) -> Reduced:
    nominal, constant = _absorb_fixed(model)
    acting = (model.live & cells).ravel() & (constant != 0)
    shifts, scales, factors = (
        terms.where(acting[terms.entry] & ~model.fixed[terms.parameter])
        for terms in (model.shifts, model.scales, model.factors)
    )
    touches = np.unique(
        np.hstack(
            [t.parameter * model.size + t.entry % model.size for t in (shifts, scales, factors)]
        )
    )
    toucher, touched = np.divmod(touches, model.size)
    # A cell that no floating parameter reaches adds a constant, or an infinity, to every fit.
    kept = np.unique(touched)
    shared, local = _arrange(model, shifts, scales, toucher)
    padded = whole_blocks(len(shared))
    size = padded + whole_blocks(len(local))
    place = np.full(len(model.inits), -1)
    place[shared], place[local] = np.arange(len(shared)), padded + np.arange(len(local))
    in_use = place[model.constrained] >= 0
    poisson = np.flatnonzero(in_use & (model.rates > 0))
    gaussian = np.flatnonzero(in_use & (model.widths > 0))

    inits = typical_parameters(model)
    signal = model.split(inits)[0].sum(axis=0)[kept]
    unit = 1.0
    if model.linear and model.poi not in model.constrained and signal.any():
        unit = float(np.abs(signal).sum())
        constant = np.where(model.signal_entries.ravel(), constant / unit, constant)

    by_cell = np.arange(nominal.size).reshape(model.nominal.shape).T[kept]
    entries = by_cell[acting[by_cell]]
    entry_cell = np.searchsorted(kept, entries % model.size)
    position = np.full(nominal.size, -1)
    position[entries] = np.arange(len(entries))
    shifts, scales, factors = (
        replace(terms, entry=position[terms.entry], parameter=place[terms.parameter])
        for terms in (shifts, scales, factors)
    )
    shift_start, shift_block, shift_table = packing.shift_blocks(shifts, len(entries))
    entry_scale, scale_start, scale_block, scale_table = packing.scale_blocks(scales, len(entries))
    order = np.argsort(factors.entry, kind="stable")
    factor = factors.parameter[order]
    slot_row = np.where(factor < padded, entry_cell[factors.entry[order]], len(kept) - 1)
    local_cell = np.searchsorted(kept, touched[np.searchsorted(toucher, local)])
    centred = place[model.constrained[gaussian]]
    precision = np.zeros(size)
    precision[centred] = model.widths[gaussian] ** -2.0
    problem = Problem(
        cells=len(kept),
        terms=len(kept) + len(poisson),
        scales=len(scale_start) - 1,
        shared=len(shared),
        padded=padded,
        size=size,
        dual=len(shared) > max(len(kept), 8),
        shift_code=SHIFT_CODES[model.shift_code],
        scale_reach=SCALE_REACHES[model.scale_code],
        entry_start=packing.starts(entry_cell, len(kept)),
        nominal=nominal[entries].astype(float),
        entry_scale=entry_scale,
        shift_start=shift_start,
        shift_block=shift_block,
        shift_table=shift_table,
        scale_start=scale_start,
        scale_block=scale_block,
        scale_table=scale_table,
        constant=constant[entries],
        factor_start=packing.starts(factors.entry, len(entries)),
        factor_parameter=factor,
        factor_slot=slot_row * padded + factor,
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
    kinked[shifts.parameter] |= model.shift_code == "code0"
    kinked[scales.parameter] |= model.scale_code == "code1"
    is_background = acting.reshape(model.nominal.shape) & ~(model.signal_entries & model.linear)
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
        bare=~is_background.any(axis=0)[kept],
        interpolated=np.union1d(shifts.parameter, scales.parameter),
        curves=tabulate(problem, model.shift_code),
    )


def measured_parameters(model: HistFactory, auxdata: Floats) -> Floats:
    """`model.implied` without the model's bounds, for one row of auxiliary data or several."""
    measured = np.tile(model.inits.astype(float), (*auxdata.shape[:-1], 1))
    measured[..., model.constrained] = auxdata / np.where(model.rates > 0, model.rates, 1.0)
    is_factor = np.bincount(model.factors.parameter, minlength=len(model.inits)) > 0
    return np.where(model.fixed, model.inits, np.maximum(measured, np.where(is_factor, 0, -np.inf)))


def typical_parameters(model: HistFactory) -> Floats:
    """The model's own values, with 1 for a floating factor that would hide its sample."""
    typical = measured_parameters(model, model.auxdata)
    hidden = np.unique(model.factors.parameter)
    typical[hidden[(typical[hidden] == 0) & ~model.fixed[hidden]]] = 1
    return typical


def _arrange(model: HistFactory, shifts: Terms, scales: Terms, toucher: Ints) -> tuple[Ints, Ints]:
    """The shared and the local parameters. `toucher` names each once per cell that it acts in."""
    reach, shifting, scaling = (
        np.bincount(named, minlength=len(model.inits))
        for named in (toucher, shifts.parameter, scales.parameter)
    )
    # Those of a kind sit together, which fills the blocks: factors, histosys, both, normsys.
    kind = np.where(scaling > 0, 3 - (shifting > 0), shifting > 0)
    is_poi = np.arange(len(reach)) == model.poi
    local = (reach == 1) & (kind == 0) & ~is_poi
    shared = np.flatnonzero((reach > 0) & ~local | is_poi)
    # Parameters of few cells come first, which keeps the elimination sparse.
    order = np.lexsort(((shifting + scaling)[shared], reach[shared], kind[shared]))
    return shared[order], np.flatnonzero(local)


def _absorb_fixed(model: HistFactory) -> tuple[Floats, Floats]:
    """Each entry's yield with the shifts of fixed parameters, and the product of their factors."""
    nominal, constant = model.nominal.flatten(), np.ones(model.nominal.size)
    for terms, values, combine, target in (
        (model.shifts, model.shift_values(model.inits), np.add, nominal),
        (model.scales, model.scale_values(model.inits), np.multiply, constant),
        (model.factors, model.inits[model.factors.parameter], np.multiply, constant),
    ):
        held = model.fixed[terms.parameter]
        combine.at(target, terms.entry[held], values[held])
    return nominal, constant
