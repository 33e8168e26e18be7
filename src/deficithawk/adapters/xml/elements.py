"""The elements of HistFactory XML, checked as ROOT's parser checks them."""

import math
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from deficithawk.adapters.formats import reading
from deficithawk.errors import InputError, suggest

_PLACE = "InputFile HistoPath HistoName"
_SIDES = " ".join(f"Histo{p}{side}" for p in ("File", "Path", "Name") for side in ("Low", "High"))
# Each element's attributes, and its children.
_GRAMMAR = {
    "Combination": ("OutputFilePrefix Mode", "Input Measurement Function"),
    "Input": ("", ""),
    "Function": ("Name Expression Dependents", ""),
    "Measurement": (
        "Name Lumi LumiRelErr BinLow BinHigh Mode ExportOnly",
        "POI ParamSetting ConstraintTerm Asimov",
    ),
    "POI": ("", ""),
    "ParamSetting": ("Val Const", ""),
    "ConstraintTerm": ("Type RelativeUncertainty", ""),
    "Asimov": ("Name FixParams", ""),
    "Channel": (f"Name {_PLACE}", "Data StatErrorConfig Sample"),
    "Data": (f"Name {_PLACE}", ""),
    "StatErrorConfig": ("RelErrorThreshold ConstraintType", ""),
    "Sample": (
        f"Name NormalizeByTheory {_PLACE}",
        "StatError HistoSys OverallSys ShapeSys NormFactor ShapeFactor",
    ),
    "StatError": (f"Activate HistoFile {_PLACE}", ""),
    "HistoSys": (f"Name InputFile {_SIDES}", ""),
    "OverallSys": ("Name Low High", ""),
    "ShapeSys": (f"Name ConstraintType {_PLACE}", ""),
    "NormFactor": ("Name Val Low High Const", ""),
    "ShapeFactor": (f"Name Const {_PLACE}", ""),
}


class Reference(NamedTuple):
    """A histogram: its file as the XML names it, and its path inside."""

    file: str
    name: str


class Element:
    """An element that knows its file, and the InputFile and HistoPath that it inherits."""

    def __init__(self, node: ElementTree.Element, path: Path, parent: "Element | None") -> None:
        self.tag, self._attributes = node.tag, node.attrib
        self.words = (node.text or "").replace("\\", " ").split()
        self.text = (node.text or "").strip()
        name = f" Name={node.get('Name')!r}" if node.get("Name") else ""
        self.label = f"{path}, <{node.tag}{name}>"
        self.file: str = node.get("InputFile") or node.get("HistoFile") or ""
        self.folder: str = node.get("HistoPath", parent.folder if parent else "")
        if parent:
            self.file = self.file or parent.file
            # Only here does an empty path mean the sample's, and not the top of the file.
            if node.tag == "StatError":
                self.folder = self.folder or parent.folder
        attributes, children = (names.split() for names in _GRAMMAR[node.tag])
        for what, given, known in (
            ("attribute", node.attrib, attributes),
            ("element", [child.tag for child in node], children),
        ):
            if stray := next((item for item in given if item not in known), None):
                raise self.fault(f"it takes no {what} {stray!r}. {suggest(stray, known)}")
        self.children = [Element(child, path, self) for child in node]

    def all(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]

    def fault(self, message: str) -> InputError:
        return InputError(f"{self.label}: {message}")

    def has(self, key: str) -> bool:
        return bool(self._attributes.get(key))

    def string(self, key: str, default: str | None = None) -> str:
        if (value := self._attributes.get(key) or default) is None:
            raise self.fault(f"it lacks the attribute {key!r}. Add it.")
        return value

    def number(self, key: str, default: float | None = None) -> float:
        text = self.string(key, None if default is None else repr(default))
        with suppress(ValueError):
            if math.isfinite(number := float(text)):
                return number
        raise self.fault(f"{key} is {text!r}. Give a finite number.")

    def _choice(self, key: str, meanings: dict[str, bool], default: bool) -> bool:
        if (word := self.string(key, "")) and word not in meanings:
            raise self.fault(f"{key} is {word!r}. {suggest('', meanings)}")
        return meanings.get(word, default)

    def flag(self, key: str, default: bool = False) -> bool:
        meanings = {"True": True, "true": True, "False": False, "false": False}
        return self._choice(key, meanings, default)

    def is_poisson(self, default: bool) -> bool:
        meanings = {"Poisson": True, "Pois": True, "Gaussian": False, "Gauss": False}
        return self._choice("ConstraintType", meanings, default)

    def reference(self, side: str = "") -> Reference:
        """The histogram that this names; for a HistoSys, that of the `side` Low or High."""
        file = self.string(f"HistoFile{side}" if side else "InputFile", self.file or None)
        folder = self._attributes.get(f"HistoPath{side}", self.folder) if side else self.folder
        parts = f"{folder}/{self.string(f'HistoName{side}')}".split("/")
        return Reference(file, "/".join(filter(None, parts)))

    def references(self) -> list[Reference]:
        """All histograms that this element and those inside it need."""
        if self.tag == "HistoSys":
            return [self.reference("Low"), self.reference("High")]
        is_idle = self.tag == "Channel" or (self.tag == "StatError" and not self.flag("Activate"))
        own = [self.reference()] if self.has("HistoName") and not is_idle else []
        # Further <Data> are alternative data sets.
        spare = self.all("Data")[1:]
        used = [child for child in self.children if child not in spare]
        return own + [reference for child in used for reference in child.references()]


def read_element(path: Path, tag: str) -> Element:
    with reading(path):
        content = path.read_bytes()
    try:
        node = ElementTree.fromstring(content)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path} is not well-formed XML: {error}. Correct it there.") from error
    if node.tag != tag:
        wanted = "the top-level file" if tag == "Combination" else "a channel's file"
        raise InputError(f"{path} holds a <{node.tag}>. Give {wanted}, with <{tag}>.")
    return Element(node, path, None)
