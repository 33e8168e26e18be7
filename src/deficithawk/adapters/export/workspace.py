"""A binned model as a pyhf workspace."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from deficithawk.adapters.workspace.convert import convert
from deficithawk.adapters.workspace.samples import read_samples
from deficithawk.errors import InputError, listed
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.histfactory import HistFactory, Terms

Json = dict[str, Any]

# Channels by name, each with its cells.
Layout = Mapping[str, slice]


def workspace_of(
    model: HistFactory, layout: Layout, counts: Floats, with_signal: bool, with_inert: bool
) -> Json:
    """The workspace, checked to have the model's yields and constraints.

    `with_inert` keeps the uncertainties that change no yield, so that no parameter name is lost.
    """
    if model.normsys_code == "combine":
        # The nearest that pyhf has. The card's reader has put the difference on record.
        model = replace(model, normsys_code="code4")
    for terms, code, default in (
        (model.histosys, model.histosys_code, "code4p"),
        (model.normsys, model.normsys_code, "code4"),
    ):
        if len(terms.entry) and code != default:
            raise InputError(
                f"The model interpolates with {code}, which a workspace cannot record: pyhf would "
                f"read it with {default}. Build the model without `modifier_settings`."
            )
    if reasons := list(_beyond_pyhf(model, layout)):
        raise InputError(
            f"A pyhf workspace cannot hold this model: {'; '.join(reasons)}. Analyse it as it is, "
            "or restate those parameters."
        )
    writer = _Writer(model, with_signal or not model.linear)
    # pyhf lays out the parameters of a shared staterror in this order.
    spans = sorted(layout.items())
    channels: list[Json] = [
        {"name": name, "samples": writer.samples(cells)} for name, cells in spans
    ]
    if with_inert:
        channels[0]["samples"][0]["modifiers"] += writer.inert_modifiers()
    config = {"poi": model.name_of(model.poi), "parameters": writer.parameters(counts)}
    workspace = {
        "channels": channels,
        "observations": [{"name": name, "data": counts[cells].tolist()} for name, cells in spans],
        "measurements": [{"name": "measurement", "config": config}],
        "version": "1.0.0",
    }
    if with_signal:
        cells = np.concatenate([np.arange(span.start, span.stop) for _, span in spans])
        _confirm(workspace, model.gathered(cells), writer.members)
    return workspace


def _beyond_pyhf(model: HistFactory, layout: Layout) -> Iterator[str]:
    """What the model's parameters do that none of pyhf's modifiers can."""

    def repeated(*rows: Any) -> Ints:
        """The parameters, which are the first row, of the columns that occur more than once."""
        columns, counts = np.unique(np.array(rows), axis=1, return_counts=True)
        return columns[0, counts > 1].astype(np.int64)

    normsys, factors = model.normsys, model.factors
    row, cell = np.divmod(normsys.entry, model.size)
    channel = np.searchsorted(sorted(span.start for span in layout.values()), cell, side="right")
    effects = np.unique([normsys.parameter, row, channel, normsys.low, normsys.high], axis=1)
    reached = np.unique([factors.parameter, factors.entry % model.size], axis=1)[0]
    poisson, gaussian = model.constrained[model.rates > 0], model.constrained[model.rates == 0]
    if "lumi" in model.groups:
        gaussian = gaussian[gaussian != model.groups["lumi"].start]
    findings = {
        "a log-normal factor that differs from bin to bin": repeated(*effects[:3]),
        "a factor that is raised to a power": repeated(factors.parameter, factors.entry),
        "a Poisson constraint on several yields": np.intersect1d(
            repeated(factors.parameter), poisson
        ),
        "a Gaussian constraint on a factor of several bins": np.intersect1d(
            repeated(reached), gaussian
        ),
    }
    for what, parameters in findings.items():
        if names := sorted({model.name_of(k) for k in np.unique(parameters)}):
            yield f"pyhf has no modifier for {what} ({listed(names, 4)})"


class _Writer:
    """`members` gathers the model's parameters that each modifier's name comes to stand for."""

    def __init__(self, model: HistFactory, with_signal: bool) -> None:
        self.model, self.with_signal = model, with_signal
        self.members: dict[str, list[int]] = {}
        self._names = {
            k: name for name, at in model.groups.items() for k in range(at.start, at.stop)
        }
        self._widths, self._rates, self._auxdata = np.zeros((3, len(model.inits)))
        self._widths[model.constrained] = model.widths
        self._rates[model.constrained] = model.rates
        self._auxdata[model.constrained] = model.auxdata
        # pyhf fixes the factor of a bin without an error, and gives it a constraint of 1.
        self._idle = model.fixed & ((self._widths == 1) | (self._rates == 1))

    def samples(self, cells: slice) -> list[Json]:
        model, samples = self.model, []
        sharing: dict[str, list[tuple[Json, Floats]]] = {}
        for row, name in enumerate(model.samples):
            if model.signal_entries[row, cells].any() and not self.with_signal:
                continue
            modifiers = list(self._modifiers(row, cells))
            if modifiers or model.nominal[row, cells].any():
                yields = model.nominal[row, cells]
                samples.append({"name": name, "data": yields.tolist(), "modifiers": modifiers})
                for modifier in modifiers:
                    if modifier["type"] == "staterror":
                        sharing.setdefault(modifier["name"], []).append((modifier, yields))
        for users in sharing.values():
            _share_out(users)
        nothing = [0.0] * (cells.stop - cells.start)
        return samples or [{"name": "no background", "data": nothing, "modifiers": []}]

    def inert_modifiers(self) -> list[Json]:
        model = self.model
        inert = ~model.acting & (self._widths == 1) & (model.bounds[:, 0] < 0)
        return [
            self._modifier(self._names[k], "normsys", {"lo": 1.0, "hi": 1.0}, np.array([k]))
            for k in np.flatnonzero(inert).tolist()
        ]

    def parameters(self, counts: Floats) -> list[Json]:
        """The measurement's settings, by name."""
        model, settings = self.model, []
        for name, members in sorted(self.members.items()):
            inits, bounds = model.inits[members], model.bounds[members]
            if members == [model.poi]:
                inits, bounds = _poi_range(model, counts)
            low, high = np.clip(bounds, -1e300, 1e300).T
            bounds = np.column_stack([np.minimum(low, inits), np.maximum(high, inits)])
            setting: Json = {"name": name, "inits": inits.tolist(), "bounds": bounds.tolist()}
            if members[0] in model.constrained:
                setting["auxdata"] = self._auxdata[members].tolist()
            if name == "lumi" and members[0] in model.factors.parameter and "auxdata" in setting:
                setting["sigmas"] = self._widths[members].tolist()
            if model.fixed[members].all():
                setting["fixed"] = True
            settings.append(setting)
        return settings

    def _modifiers(self, row: int, cells: slice) -> Iterator[Json]:
        model, yields = self.model, self.model.nominal[row, cells]
        for name, terms, bins in self._by_name(model.histosys, row, cells):
            low, high = yields.copy(), yields.copy()
            low[bins] += terms.low
            high[bins] += terms.high
            data = {"lo_data": low.tolist(), "hi_data": high.tolist()}
            yield self._modifier(name, "histosys", data, terms.parameter[:1])
        for name, terms, _ in self._by_name(model.normsys, row, cells):
            data = {"lo": terms.low[0].item(), "hi": terms.high[0].item()}
            yield self._modifier(name, "normsys", data, terms.parameter[:1])
        for name, terms, bins in self._by_name(model.factors, row, cells):
            first, group = int(terms.parameter[0]), model.groups[name]
            per_bin = first - bins[0] + np.arange(len(yields))
            if self._rates[first]:
                errors = np.zeros(len(yields))
                errors[bins] = np.abs(yields[bins]) / np.sqrt(self._rates[terms.parameter])
                errors[self._idle[per_bin]] = 0
                yield self._modifier(name, "shapesys", errors.tolist(), per_bin)
            elif first in model.constrained and name == "lumi":
                yield self._modifier(name, "lumi", None, terms.parameter[:1])
            elif first in model.constrained:
                relative = np.zeros(len(yields))
                relative[bins] = (self._widths * ~self._idle)[terms.parameter]
                # pyhf cuts a staterror's name at a slash, which a combination's names have.
                yield self._modifier(name.replace("/", ":"), "staterror", relative, per_bin)
            elif group.stop - group.start > 1:
                yield self._modifier(name, "shapefactor", None, np.arange(group.start, group.stop))
            else:
                yield self._modifier(name, "normfactor", None, terms.parameter[:1])

    def _by_name(self, terms: Terms, row: int, cells: slice) -> Iterator[tuple[str, Terms, Ints]]:
        """Each modifier's terms on one sample of one channel, and the bins that they act on."""
        start, stop = (row * self.model.size + end for end in (cells.start, cells.stop))
        terms = terms.where((terms.entry >= start) & (terms.entry < stop))
        rows: dict[str, list[int]] = {}
        for number, parameter in enumerate(terms.parameter.tolist()):
            rows.setdefault(self._names[parameter], []).append(number)
        for name, numbers in sorted(rows.items()):
            own = terms.where(np.array(numbers))
            yield name, own, own.entry - start

    def _modifier(self, name: str, kind: str, data: Any, members: Ints) -> Json:
        self.members[name] = list(dict.fromkeys([*self.members.get(name, []), *members.tolist()]))
        return {"name": name, "type": kind, "data": data}


def _share_out(users: list[tuple[Json, Floats]]) -> None:
    """Turn a staterror's relative error into one for each sample, with variances as the yields.

    The likelihood depends only on their sum in quadrature, which is all that a model keeps.
    """
    total = np.abs(sum(yields for _, yields in users))
    whole = sum(np.abs(yields) for _, yields in users)
    for modifier, yields in users:
        share = np.abs(yields) / np.where(whole > 0, whole, 1)
        modifier["data"] = (modifier["data"] * total * np.sqrt(share)).tolist()


def _poi_range(model: HistFactory, counts: Floats) -> tuple[Floats, Floats]:
    """pyhf needs a start and finite bounds. These reach well past any limit, in any unit."""
    if not model.linear:
        return np.maximum(model.inits[[model.poi]], 0), np.array([[0.0, 10.0]])
    signal, background = (
        np.maximum(part.sum(axis=0), 0) for part in model.split(model.implied(model.auxdata))
    )
    has_signal = signal > 0
    if not has_signal.any():
        return np.ones(1), np.array([[0.0, 10.0]])
    # No more signal fits than the most telling bin, or all bins together, have room for.
    room = np.maximum(counts, background)[has_signal]
    with np.errstate(over="ignore"):
        most = min(((room + 5) / signal[has_signal]).min(), (room.sum() + 5) / signal.sum())
    high = 10.0 ** math.ceil(math.log10(5 * min(most, 1e299)))
    if 0.1 <= high <= 1e4:
        return np.ones(1), np.array([[0.0, max(high, 10.0)]])
    return np.array([high / 100]), np.array([[0.0, high]])


def _confirm(workspace: Json, model: HistFactory, members: Mapping[str, list[int]]) -> None:
    """Read the workspace back, and compare its yields and constraints with the model's."""
    config, label = workspace["measurements"][0]["config"], "the exported workspace"
    samples = read_samples(workspace["channels"], label)
    copy = convert(samples, config["parameters"], config["poi"], label).model
    source = np.array([k for name in copy.groups for k in members[name]])
    if len(source) == len(copy.inits):
        point = model.inits + 0.3 * np.cos(np.arange(len(model.inits)))
        point = np.where(model.fixed, model.inits, point)
        point[source[copy.fixed]] = model.inits[source[copy.fixed]]
        ours, theirs = model.by_sample(point), copy.by_sample(point[source])
        noise = 1e-12 * np.abs(ours).max()
        same_yields = np.allclose(ours.sum(axis=0), theirs.sum(axis=0), rtol=1e-9, atol=noise)
        widths = model.uncertainties(model.auxdata)[source] * ~copy.fixed
        if same_yields and np.allclose(widths, copy.uncertainties(copy.auxdata), atol=0):
            return
    raise InputError(
        "A pyhf workspace cannot hold this model: its modifiers are shared between bins or "
        "channels in a way that pyhf has no modifier for. Export each part on its own."
    )
