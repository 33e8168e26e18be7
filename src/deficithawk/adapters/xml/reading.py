"""HistFactory XML with its ROOT histograms, as a pyhf workspace.

pyhf has a reader too, but it differs from ROOT in the luminosity, in where histograms are looked
for and in the constraints; docs/xml.md lists how.
"""

import re
from pathlib import Path
from typing import Any

from deficithawk.adapters.binned.histogram import Histogram
from deficithawk.adapters.binned.stored import read_histograms
from deficithawk.adapters.ledger import Ledger, display_name
from deficithawk.adapters.paths import File, find_files
from deficithawk.adapters.xml.channels import ChannelReader
from deficithawk.adapters.xml.elements import Element, Reference, read_element
from deficithawk.adapters.xml.parameters import Parameters
from deficithawk.errors import InputError


def read_xml(path: Path, base: Path, ledger: Ledger) -> dict[str, Any]:
    """The workspace that a top-level XML file describes."""
    top = read_element(path, "Combination")
    inputs = [item.text for item in top.all("Input") if item.text]
    if not inputs:
        raise InputError(f"{path} lists no <Input> channel. Add one.")
    folder, channels = _locate(path, base, inputs)
    for file in [path, *(folder / name for name in inputs)]:
        ledger.record(file)
    histograms = _histograms(channels, folder, f"Cannot read {path}", ledger)
    parameters = Parameters(top, channels, ledger)
    readers = [ChannelReader(channel, histograms, parameters, ledger) for channel in channels]
    return {
        "channels": [reader.channel() for reader in readers],
        "observations": [reader.observation() for reader in readers],
        "measurements": parameters.measurements(),
        "version": "1.0.0",
    }


def _histograms(
    channels: list[Element], folder: Path, label: str, ledger: Ledger
) -> dict[Reference, Histogram]:
    """Every histogram that is named, with each file opened once."""
    by_file: dict[str, list[Reference]] = {}
    for reference in dict.fromkeys(item for channel in channels for item in channel.references()):
        by_file.setdefault(reference.file, []).append(reference)
    histograms: dict[Reference, Histogram] = {}
    for name, references in by_file.items():
        if _is_url(name):
            (file,) = find_files(name, folder, label, ledger)
        else:
            file = File(folder / name, display_name(folder / name, ledger.base))
        found = read_histograms(file, [item.name for item in references], label, ledger)
        histograms |= dict(zip(references, found, strict=True))
    return histograms


def _is_url(name: str) -> bool:
    return bool(re.match(r"\w{2,}://", name))


def _locate(path: Path, base: Path, inputs: list[str]) -> tuple[Path, list[Element]]:
    """The folder that the XML's paths start from, and the channels that it lists.

    HistFactory takes them from its working directory, which is usually a folder above the XML.
    """
    missing = None
    for folder in [*path.resolve().parents, base.resolve(), Path.cwd()]:
        if not all((folder / name).is_file() for name in inputs):
            continue
        channels = [read_element(folder / name, "Channel") for name in inputs]
        names = {reference.file for channel in channels for reference in channel.references()}
        absent = sorted(n for n in names if not (_is_url(n) or (folder / n).is_file()))
        if not absent:
            return folder, channels
        missing = missing or str(folder / absent[0])
    raise InputError(
        f"{path} needs {missing or ' and '.join(inputs)}, which cannot be found. Paths in the XML "
        "must all start from its own folder, one above it, or that of the analysis file."
    )
