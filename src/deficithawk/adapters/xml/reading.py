"""HistFactory XML with its ROOT histograms, as a pyhf workspace with ROOT's likelihood.

pyhf has a reader too, but it differs from ROOT in the luminosity, in where histograms are looked
for and in the constraints; docs/xml.md lists how.
"""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deficithawk.adapters.binned.histogram import Histogram
from deficithawk.adapters.binned.objects import from_object
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.opening import open_file
from deficithawk.adapters.paths import File, root_file
from deficithawk.adapters.root.files import get_object
from deficithawk.adapters.xml.elements import Element, Reference, read_element
from deficithawk.adapters.xml.parameters import Parameters
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats

_DEFAULT_THRESHOLD = 0.05


# The samples that share a constrained factor in each bin: their modifiers, and their yields.
Members = list[tuple[dict[str, Any], Floats]]


def read_xml(path: Path, base: Path, ledger: Ledger) -> dict[str, Any]:
    """The workspace that a top-level XML file describes."""
    top = read_element(path, "Combination")
    inputs = [item.text for item in top.all("Input") if item.text]
    if not inputs:
        raise InputError(f"{path} lists no <Input> channel. Add one.")
    label, histograms = f"Cannot read {path}", {}
    folder, channels, files = _locate(path, base, inputs, ledger)
    for xml in [path, *(folder / name for name in inputs)]:
        ledger.record(xml)
    references = dict.fromkeys(item for channel in channels for item in channel.references())
    for name, file in files.items():
        with open_file(file, {}, [], label, ledger) as directory:
            named, kinds = f"{label}: {file.name}", directory.classnames(cycle=False)
            for own in (own for own in references if own.file == name):
                stored = get_object(directory, own.name, "histogram", named, kinds)
                histograms[own] = from_object(stored, f"{named}, {own.name}")
    parameters = Parameters(top, channels, ledger)
    readers = [ChannelReader(channel, histograms, parameters, ledger) for channel in channels]
    return {
        "channels": [reader.channel() for reader in readers],
        "observations": [reader.observation() for reader in readers],
        "measurements": parameters.measurements(),
        "version": "1.0.0",
    }


def _locate(
    path: Path, base: Path, inputs: list[str], ledger: Ledger
) -> tuple[Path, list[Element], dict[str, File]]:
    """The folder that the XML's paths start from, its channels, and their ROOT files by name.

    HistFactory takes them from its working directory, which is usually a folder above the XML.
    """
    missing = None
    for folder in [*path.resolve().parents, base.resolve(), Path.cwd()]:
        if not all((folder / name).is_file() for name in inputs):
            continue
        channels = [read_element(folder / name, "Channel") for name in inputs]
        names = dict.fromkeys(own.file for channel in channels for own in channel.references())
        files = {n: file for n in names if (file := root_file(n, folder, str(path), ledger))}
        if not (absent := sorted(names.keys() - files)):
            return folder, channels, files
        missing = missing or str(folder / absent[0])
    raise InputError(
        f"{path} needs {missing or ' and '.join(inputs)}, which cannot be found. Paths in the XML "
        "must all start from its own folder, one above it, or that of the analysis file."
    )


class ChannelReader:
    """From a <Channel> and its `histograms` to pyhf's channel and observation."""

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
        self._statistics: Members = []
        self._shapes: dict[str, tuple[Element, Members]] = {}

    def observation(self) -> dict[str, Any]:
        data = next(iter(self._channel.all("Data")), None)
        if data is None or not data.has("HistoName"):
            raise self._channel.fault(
                "it names no <Data>. Add one; for expected limits alone, any histogram with the "
                "channel's bins will do."
            )
        values = self._values(data)
        if flow := self._histograms[data.reference()].flow:
            self._ledger.warn(
                f"{data.label}: {flow:g} event(s) in flow bins are left out. To use them, add "
                "those bins to the end ones in every histogram."
            )
        return {"name": self.name, "data": values.tolist()}

    def channel(self) -> dict[str, Any]:
        samples = [self._sample(sample) for sample in self._channel.all("Sample")]
        if self._statistics:
            self._finish_statistics()
        for name, (first, members) in self._shapes.items():
            # ROOT constrains a shared ShapeSys once, by its first histogram.
            errors = np.zeros((len(members), self._first.values.size))
            errors[0] = np.abs(self._values(first) * _total(members))
            self._finish(members, errors, first.is_poisson(default=False), name, first.label)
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
            self._statistics.append((modifier, nominal))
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
                _, members = self._shapes.setdefault(element.string("Name"), (element, []))
                members.append((modifier, nominal))
        return modifier

    def _finish_statistics(self) -> None:
        config = next(reversed(self._channel.all("StatErrorConfig")), None)
        errors = np.array([modifier["data"] for modifier, _ in self._statistics])
        is_stated = config is not None and config.has("RelErrorThreshold")
        threshold = _DEFAULT_THRESHOLD
        if config is not None:
            threshold = config.number("RelErrorThreshold", threshold)
        combined = np.linalg.norm(errors, axis=0)
        is_small = (combined > 0) & (combined < threshold * _total(self._statistics))
        if is_small.any() and not is_stated:
            self._ledger.warn(
                f"{self._channel.label}: as in ROOT, statistical errors below {threshold:.0%} are "
                f'left out, here in {is_small.sum()} bin(s). <StatErrorConfig RelErrorThreshold="0"'
                "/> keeps them."
            )
        errors[:, is_small] = 0
        label = f"{self._channel.label}, <StatError>"
        is_poisson = config is None or config.is_poisson(default=True)
        self._finish(self._statistics, errors, is_poisson, f"stat_{self.name}", label)

    def _finish(
        self, members: Members, errors: Floats, is_poisson: bool, name: str, label: str
    ) -> None:
        """pyhf's `shapesys` is Poisson and acts on one sample; `staterror` is Gaussian."""
        errors[:, self._parameters.constant_bins(name, self._first.values.shape)] = 0
        kind = "shapesys" if is_poisson and len(members) == 1 else "staterror"
        total = _total(members)
        for (modifier, _), own in zip(members, errors, strict=True):
            modifier |= {"type": kind, "data": own.tolist()}
        relative = np.linalg.norm(errors, axis=0)[total > 0] / total[total > 0]
        if is_poisson and kind == "staterror" and relative.any():
            self._ledger.warn(
                f"{label}: ROOT constrains this by a Poisson term. A pyhf workspace cannot share "
                "one between samples, so it is a Gaussian of the same width here. They differ for "
                f"large errors, and the largest is {relative.max():.0%}. To accept that, set "
                '<StatErrorConfig ConstraintType="Gaussian"/>.'
            )


def _total(members: Members) -> Floats:
    return np.sum([nominal for _, nominal in members], axis=0)
