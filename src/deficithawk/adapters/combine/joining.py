"""The models of a combination's parts as one.

An uncertainty (a normsys or a histosys) is one parameter in all parts that name it, and so is a
`lumi` with the same constraint. Any other parameter stays its part's own, as PART/NAME: names
such as `staterror_SR` or `mu_bkg` recur in workspaces that have nothing in common.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from deficithawk import ceilings
from deficithawk.errors import InputError, listed
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.builder import joined_terms
from deficithawk.model.histfactory import HistFactory, Terms
from deficithawk.model.model import Control, Model
from deficithawk.model.space import Space
from deficithawk.regions.joint_sets import in_part

_KINDS = ("histosys", "normsys", "factors")


def with_signal_times(model: Model, factor: float) -> Model:
    if factor == 1:
        return model
    samples = _linear(model.samples)
    scale = np.where(samples.signal_entries, factor, 1.0)
    histosys, of_shifts = samples.histosys, scale.flat[samples.histosys.entry]
    histosys = replace(histosys, low=histosys.low * of_shifts, high=histosys.high * of_shifts)
    samples = replace(samples, nominal=samples.nominal * scale, histosys=histosys)
    templates = (
        replace(t, variances=t.variances * scale[t.sample, t.cells] ** 2) for t in model.templates
    )
    return replace(model, samples=samples, templates=tuple(templates))


def enforce_size(models: Mapping[str, Model]) -> None:
    """In the joined model, every sample has a yield in every part's cells."""
    bins = sum(model.samples.size for model in models.values())
    samples = sum(len(model.samples.samples) for model in models.values())
    what = f"combine, with its first {len(models)} parts"
    remedy = "Use coarser bins, bin unbinned observables, or merge parts that are alike."
    ceilings.enforce(bins, ceilings.BINS, f"{what}, number of bins", remedy)
    ceilings.enforce(bins * samples, ceilings.SAMPLE_BINS, f"{what}, bins times samples", remedy)


def joined(models: Mapping[str, Model]) -> Model:
    """The cells of the parts' spaces come first, and then the control channels outside them."""
    space = Space.combining({name: model.space for name, model in models.items()})
    size, outside = sum(model.samples.size for model in models.values()), space.size
    cells: dict[str, Ints] = {}
    for part, model in zip(space.parts, models.values(), strict=True):
        own = np.arange(model.samples.size)
        inside = own < part.space.size
        cells[part.name] = own + np.where(inside, part.cells.start, outside - part.space.size)
        outside += int((~inside).sum())
    control = _control(models, cells, size)
    model, *others = models.values()
    if not others and not model.samples.linear:
        return replace(model, space=space, control=control)

    parameters = _Parameters(models)
    rows = np.cumsum([0, *(len(model.samples.samples) for model in models.values())]).tolist()
    nominal, clipped, templates = np.zeros((rows[-1], size)), np.zeros(space.size, bool), []
    signal_errors = np.zeros(space.size)
    terms: dict[str, list[Terms]] = {kind: [] for kind in _KINDS}
    for first, part, model in zip(rows, space.parts, models.values(), strict=False):
        samples, place = model.samples, parameters.places[part.name]
        nominal[first : first + len(samples.samples), cells[part.name]] = samples.nominal
        clipped[part.cells] = False if model.clipped is None else model.clipped
        signal_errors[part.cells] = 0 if model.signal_errors is None else model.signal_errors
        for each in model.templates:
            links = each.factors if each.factors is None else np.append(place, -1)[each.factors]
            start = part.cells.start + each.start
            templates.append(replace(each, sample=first + each.sample, start=start, factors=links))
        for kind, found in terms.items():
            old = getattr(samples, kind)
            row, cell = np.divmod(old.entry, samples.size)
            entry = (first + row) * size + cells[part.name][cell]
            found.append(Terms(entry, place[old.parameter], old.low, old.high))
    histosys, normsys, factors = map(joined_terms, terms.values())
    inits, fixed, widths, rates, auxdata, constrained, *bounds, truth = parameters.table.T.copy()
    measured = np.flatnonzero(constrained)
    samples = HistFactory(
        samples=tuple(f"{name}/{s}" for name, m in models.items() for s in m.samples.samples),
        nominal=nominal,
        histosys=histosys,
        normsys=normsys,
        factors=factors,
        histosys_code=_code(models, "histosys"),
        normsys_code=_code(models, "normsys"),
        groups=parameters.groups,
        inits=inits,
        bounds=np.column_stack(bounds),
        fixed=fixed > 0,
        poi=0,
        constrained=measured,
        widths=widths[measured],
        rates=rates[measured],
        auxdata=auxdata[measured],
        true_parameters=truth,
    )
    notes = [f"{name}: {note}" for name, model in models.items() for note in model.notes]
    held = frozenset(parameters.names[name, k] for name, m in models.items() for k in m.held)
    return Model(
        space,
        samples,
        tuple(templates),
        control,
        clipped,
        held,
        _truth(models, parameters.names),
        (*parameters.notes, *notes),
        signal_errors,
    )


class _Parameters:
    """`places` has the new number of each part's parameters, and `names` their new names."""

    def __init__(self, models: Mapping[str, Model]) -> None:
        first = next(iter(models.values())).samples
        self.groups = {first.name_of(first.poi): slice(0, 1)}
        self.places: dict[str, Ints] = {}
        self.names: dict[tuple[str, str], str] = {}
        rows = [np.array([[1.0, 0, 0, 0, 0, 0, 0, np.inf, 1]])]
        owners: dict[str, tuple[str, Floats]] = {}
        for part, model in models.items():
            with in_part(part):
                samples = _linear(model.samples)
            table = _table(samples)
            self.places[part] = np.zeros(len(table), dtype=np.int64)
            for name, group in samples.groups.items():
                if group.start == samples.poi:
                    continue
                own = table[group]
                inits, fixed, _, rates = own.T[:4]
                # The factor of an empty bin has no term, but still has its Poisson rate.
                is_uncertainty = group.start not in samples.factors.parameter and not rates[0]
                new, is_taken = f"{part}/{name}", name in self.groups and name not in owners
                if (is_uncertainty or name == "lumi") and not is_taken:
                    # Where it starts is of no account, unless it is fixed there.
                    settings = np.append(inits * fixed, own[:, 1:6])
                    owner, theirs = owners.setdefault(name, (part, settings))
                    if np.array_equal(settings, theirs):
                        new = name
                    elif name != "lumi":
                        raise InputError(
                            f"combine: {owner} and {part} share the uncertainty {name!r}, but fix "
                            "or measure it differently. Treat it alike, or rename it in one."
                        )
                if new not in self.groups:
                    start = next(reversed(self.groups.values())).stop
                    self.groups[new] = slice(start, start + len(own))
                    rows.append(own)
                self.names[part, name] = new
                self.places[part][group] = self.groups[new].start + np.arange(len(own))
        self.table = np.concatenate(rows)

    @property
    def notes(self) -> list[str]:
        versions: dict[str, list[str]] = {}
        for (_, name), new in self.names.items():
            versions.setdefault(name, []).append(new)
        shared = [name for name, news in versions.items() if len(set(news)) < len(news)]
        apart = [name for name, news in versions.items() if len(set(news)) > 1]
        sentences = {"Parts share {}.": shared, "Each part keeps its own {}.": apart}
        return [text.format(listed(names)) for text, names in sentences.items() if names]


def _table(samples: HistFactory) -> Floats:
    """A row per parameter: its start, whether it is fixed, its constraint's width, rate and datum,
    whether it has one, its two bounds, and its true value."""
    constraints = np.zeros((len(samples.inits), 4))
    columns = samples.widths, samples.rates, samples.auxdata, np.ones(len(samples.rates))
    constraints[samples.constrained] = np.column_stack(columns)
    return np.column_stack(
        [samples.inits, samples.fixed, constraints, samples.bounds, samples.true_parameters]
    )


def _linear(samples: HistFactory) -> HistFactory:
    if not samples.linear:
        raise InputError(
            f"the POI {samples.name_of(samples.poi)!r} is not a plain factor on the signal, which "
            "`combine` needs. Choose a normfactor as `poi`."
        )
    return samples


def _code(models: Mapping[str, Model], kind: str) -> str:
    every, field = [model.samples for model in models.values()], f"{kind}_code"
    codes = {getattr(samples, field) for samples in every if len(getattr(samples, kind).entry)}
    if "code4" in codes:
        # The two differ little, and only within one sigma.
        codes.discard("combine")
    if len(codes) > 1:
        raise InputError(
            f"combine: the parts interpolate with {' and '.join(sorted(codes))}. Build their "
            "models with the same `modifier_settings`."
        )
    return codes.pop() if codes else getattr(every[0], field)


def _control(models: Mapping[str, Model], cells: Mapping[str, Ints], size: int) -> Control | None:
    names: list[str] = []
    channel, counts = np.full(size, -1), np.zeros(size)
    for part, model in models.items():
        if (own := model.control) is not None:
            channel[cells[part]] = np.where(own.cells, own.channel + len(names), -1)
            counts[cells[part]] = own.counts
            names += [f"{part}/{name}" for name in own.names]
    automatic = any(model.control and model.control.automatic for model in models.values())
    return Control(tuple(names), channel, counts, automatic) if names else None


def _truth(models: Mapping[str, Model], names: Mapping[tuple[str, str], str]) -> dict[str, Floats]:
    truth: dict[str, Floats] = {}
    for part, model in models.items():
        for name, values in model.truth.items():
            if not np.array_equal(truth.setdefault(names[part, name], values), values):
                raise InputError(f"combine: the parts give {name!r} different values of `truth`.")
    return truth
