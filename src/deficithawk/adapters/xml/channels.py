"""A <Channel> as a pyhf channel with the likelihood that ROOT's hist2workspace gives it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deficithawk.adapters.binned.histogram import Histogram
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.xml.elements import Element, Reference
from deficithawk.adapters.xml.parameters import Parameters
from deficithawk.model.arrays import Floats

_DEFAULT_THRESHOLD = 0.05


@dataclass
class _Gammas:
    """A constrained factor in each bin, on the samples whose modifiers and yields are `members`."""

    is_poisson: bool
    members: list[tuple[dict[str, Any], Floats]] = field(default_factory=list)

    @property
    def total(self) -> Floats:
        return np.sum([nominal for _, nominal in self.members], axis=0)


class ChannelReader:
    def __init__(
        self,
        channel: Element,
        histograms: Mapping[Reference, Histogram],
        parameters: Parameters,
        ledger: Ledger,
    ) -> None:
        self._channel, self._histograms = channel, histograms
        self._parameters, self._ledger = parameters, ledger
        self.name = channel.string("Name")
        if not channel.all("Sample"):
            raise channel.fault("it has no <Sample>. Add one.")
        self._first = histograms[channel.all("Sample")[0].reference()]
        self._config = next(reversed(channel.all("StatErrorConfig")), None)
        self._statistics = _Gammas(self._config is None or self._config.is_poisson(default=True))
        self._shapes: dict[str, tuple[Element, _Gammas]] = {}

    def observation(self) -> dict[str, Any]:
        data = next(iter(self._channel.all("Data")), None)
        if data is None or not data.has("HistoName"):
            raise self._channel.fault(
                "it names no <Data>. Add one; for expected limits alone, any histogram with the "
                "channel's bins will do."
            )
        values = self._values(data)
        if flow := self._histograms[data.reference()].flow:
            self._ledger.warn(f"{data.label}: {flow:g} event(s) in flow bins are left out.")
        return {"name": self.name, "data": values.tolist()}

    def channel(self) -> dict[str, Any]:
        samples = [self._sample(sample) for sample in self._channel.all("Sample")]
        if self._statistics.members:
            self._finish_statistics()
        for name, (first, gammas) in self._shapes.items():
            # ROOT constrains a shared ShapeSys once, by its first histogram.
            errors = [np.zeros_like(gammas.total)] * len(gammas.members)
            errors[0] = np.abs(self._values(first) * gammas.total)
            self._finish(gammas, errors, name, first.label)
        return {"name": self.name, "samples": samples}

    def _values(self, element: Element, side: str = "") -> Floats:
        """The contents of an element's histogram, the last axis fastest."""
        reference = element.reference(side)
        histogram, first = self._histograms[reference], self._first
        if histogram.is_auto_ranged:
            raise element.fault(f"{reference.name!r} is auto-ranged. Give it a range.")
        if histogram.values.shape != first.values.shape:
            given, needed = (" x ".join(map(str, h.values.shape)) for h in (histogram, first))
            raise element.fault(
                f"{reference.name!r} has {given} bins, but the channel's first sample has "
                f"{needed}. Rebin them alike."
            )
        labels = ([bins.labels for bins in own.axes] for own in (histogram, first))
        if any(a and b and a != b for a, b in zip(*labels, strict=True)):
            raise element.fault(
                f"the bins of {reference.name!r} are labelled otherwise than those of the first "
                "sample, and HistFactory goes by their position. Put them in one order."
            )
        return histogram.values.ravel()

    def _sample(self, sample: Element) -> dict[str, Any]:
        nominal = self._values(sample)
        for (tag, name), count in Counter(
            (child.tag, child.string("Name", "")) for child in sample.children
        ).items():
            if count > 1:
                raise sample.fault(f"it has the <{tag}> {name} {count} times. Keep one.")
        modifiers = self._parameters.luminosity(sample)
        for element in sample.children:
            if element.tag != "StatError" or element.flag("Activate"):
                modifiers.append(self._modifier(element, sample, nominal))
        return {"name": sample.string("Name"), "data": nominal.tolist(), "modifiers": modifiers}

    def _modifier(self, element: Element, sample: Element, nominal: Floats) -> dict[str, Any]:
        if element.tag == "StatError":
            if element.has("HistoName"):
                errors = np.abs(self._values(element) * nominal)
            else:
                errors = np.sqrt(np.asarray(self._histograms[sample.reference()].variances).ravel())
            modifier: dict[str, Any] = {"name": f"staterror_{self.name}", "data": errors}
            self._statistics.members.append((modifier, nominal))
            return modifier
        modifier = {"name": self._parameters.name_of(element), "data": None}
        match element.tag:
            case "OverallSys":
                data = {"lo": element.number("Low"), "hi": element.number("High")}
                modifier |= {"type": "normsys", "data": data}
            case "HistoSys":
                low, high = (self._values(element, side).tolist() for side in ("Low", "High"))
                modifier |= {"type": "histosys", "data": {"lo_data": low, "hi_data": high}}
            case "NormFactor":
                self._parameters.add_factor(element)
                modifier["type"] = "normfactor"
            case "ShapeFactor":
                start = self._values(element) if element.has("HistoName") else None
                self._parameters.add_shape(element, start, self._first.values.shape)
                modifier["type"] = "shapefactor"
            case _:
                self._parameters.claim(element, self.name)
                fresh = element, _Gammas(element.is_poisson(default=False))
                _, gammas = self._shapes.setdefault(element.string("Name"), fresh)
                gammas.members.append((modifier, nominal))
        return modifier

    def _finish_statistics(self) -> None:
        gammas, config = self._statistics, self._config
        errors = [modifier["data"] for modifier, _ in gammas.members]
        threshold = _DEFAULT_THRESHOLD
        threshold = config.number("RelErrorThreshold", threshold) if config else threshold
        combined = np.linalg.norm(errors, axis=0)
        is_small = (combined > 0) & (combined < threshold * gammas.total)
        if is_small.any() and not (config and config.has("RelErrorThreshold")):
            self._ledger.warn(
                f"{self._channel.label}: as in ROOT, statistical errors below {threshold:.0%} are "
                f'left out, here in {is_small.sum()} bin(s). <StatErrorConfig RelErrorThreshold="0"'
                "/> keeps them."
            )
        errors = [np.where(is_small, 0, own) for own in errors]
        self._finish(gammas, errors, f"stat_{self.name}", f"{self._channel.label}, <StatError>")

    def _finish(self, gammas: _Gammas, errors: list[Floats], name: str, label: str) -> None:
        """pyhf's `shapesys` is Poisson and acts on one sample; `staterror` is Gaussian."""
        is_constant = self._parameters.constant_bins(name, self._first.values.shape)
        errors = [np.where(is_constant, 0, own) for own in errors]
        is_poisson = gammas.is_poisson and len(gammas.members) == 1
        for (modifier, _), own in zip(gammas.members, errors, strict=True):
            modifier |= {"type": "shapesys" if is_poisson else "staterror", "data": own.tolist()}
        relative = np.linalg.norm(errors, axis=0)[gammas.total > 0] / gammas.total[gammas.total > 0]
        if gammas.is_poisson and not is_poisson and relative.any():
            self._ledger.warn(
                f"{label}: ROOT constrains this by a Poisson term. A pyhf workspace cannot share "
                "one between samples, so it is a Gaussian of the same width here. They differ for "
                f"large errors, and the largest is {relative.max():.0%}."
            )
