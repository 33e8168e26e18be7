"""The histograms that a card's `shapes` lines point to."""

import re
from pathlib import Path
from typing import NamedTuple

from deficithawk.adapters.binned.histogram import Histogram
from deficithawk.adapters.binned.objects import from_object
from deficithawk.adapters.datacard.card import Card
from deficithawk.adapters.datacard.table import Line
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.opening import open_file
from deficithawk.adapters.paths import File, root_file
from deficithawk.errors import suggest

DATA = "data_obs"


class Address(NamedTuple):
    line: Line
    file: str
    name: str


class Templates:
    """All are read at once, so that each file is opened once. One is missed only when asked for."""

    def __init__(self, card: Card, mass: float | None, ledger: Ledger) -> None:
        self._card, self._mass, self._ledger = card, mass, ledger
        wanted = [self._address(channel, DATA) for channel in card.table.channels]
        used = dict.fromkeys(card.used_columns)
        wanted += [self._address(column.channel, column.process) for column in used]
        wanted += [
            self._address(column.channel, column.process, nuisance.name + side)
            for nuisance in card.nuisances
            for column in nuisance.entries
            for side in ("Down", "Up")
            if nuisance.kind.startswith("shape") and column in used
        ]
        by_file: dict[str, list[Address]] = {}
        for address in filter(None, wanted):
            by_file.setdefault(address.file, []).append(address)
        self._names: dict[str, list[str]] = {}
        self._found: dict[Address, Histogram] = {}
        for addresses in by_file.values():
            if file := self._locate(addresses[0]):
                self._read(file, addresses)

    def has(self, channel: str, process: str, variation: str = "") -> bool:
        return self._address(channel, process, variation) in self._found

    def get(self, channel: str, process: str, variation: str = "") -> Histogram | None:
        """None if the card gives no place for it, as in a counting channel."""
        if (address := self._address(channel, process, variation)) is None:
            return None
        line, file, name = address
        if file not in self._names:
            raise line.error(
                f"{file} is neither in the working folder nor beside the card. Check the path."
            )
        if address not in self._found:
            raise line.error(f"{file} has no {name!r}. {suggest(name, self._names[file])}")
        return self._found[address]

    def _address(self, channel: str, process: str, variation: str = "") -> Address | None:
        table = self._card.table
        keys = [(c, p) for c in (channel, "*") for p in (process, "*") if (c, p) in table.shapes]
        if table.shapes and not keys and process != DATA:
            raise table.lines["rate"].error(
                f"no `shapes` line covers {process!r} in {channel!r}. Add one, with FAKE as its "
                "file if this is a counting channel."
            )
        if not keys or (line := table.shapes[keys[0]]).words[3] == "FAKE":
            return None
        nominal = line.word(4, "shapes PROCESS CHANNEL FILE NOMINAL [VARIED]")
        if ":" in nominal:
            raise line.error(
                f"{nominal} names a RooFit object or a table. Only histograms in ROOT files are "
                "supported: save each process as a TH1."
            )
        if variation and not (
            len(line.words) > 5 and "$SYSTEMATIC" in line.words[3] + line.words[5]
        ):
            return None
        # Neither of the two can hold a space.
        text = f"{line.words[3]} {line.words[5] if variation else nominal}"
        text = text.replace("$PROCESS", process).replace("$CHANNEL", channel)
        text = text.replace("$SYSTEMATIC", variation)
        if "$MASS" in text:
            if self._mass is None:
                raise line.error("$MASS needs a value. Give `mass`, as in `--set mass=125`.")
            text = text.replace("$MASS", f"{self._mass:.12g}")
        if unknown := re.search(r"\$\w*", text):
            raise line.error(
                f"{unknown[0]} is none of $PROCESS, $CHANNEL, $SYSTEMATIC and $MASS. Write out "
                "its value."
            )
        return Address(line, *text.split(" "))

    def _locate(self, address: Address) -> File | None:
        """Combine looks in the working folder first."""
        folders, place = (Path.cwd(), self._card.path.parent), address.line.place
        here, beside = (root_file(address.file, own, place, self._ledger) for own in folders)
        if here and beside and here.path != beside.path and not here.path.samefile(beside.path):
            self._ledger.warn(
                f"{place}: {address.file} is read from the working folder, as in Combine. To use "
                "the one beside the card, run from the card's folder."
            )
        return here or beside

    def _read(self, file: File, addresses: list[Address]) -> None:
        with open_file(file, {}, [], addresses[0].line.place, self._ledger) as directory:
            cycles: dict[str, list[int]] = {}
            for key in directory.iterkeys():
                name, _, number = re.sub(r";\d+/", "/", key).rpartition(";")
                cycles.setdefault(name, []).append(int(number))
            self._names[addresses[0].file] = list(cycles)
            for address in addresses:
                if (name := address.name.strip("/")) not in cycles:
                    continue
                # ROOT takes the first that the file lists, where uproot would take the latest.
                if (cycle := cycles[name][0]) != max(cycles[name]):
                    self._ledger.warn(
                        f"{file.name} holds some histograms twice. As in Combine, the older "
                        "version is used. If the newer is meant, write the file anew."
                    )
                label = f"{address.line.place}: {file.name}, {name}"
                self._found[address] = from_object(directory[f"{name};{cycle}"], label)
                if len(self._found[address].axes) != 1:
                    raise address.line.error(f"{name!r} has several axes. Unroll it into a TH1.")
