"""Formats of other tools that cannot be read: recognised by name, with a way to convert each."""

import re
from typing import Any

from deficithawk.errors import InputError

_FROM_WORKSPACE = (
    "If HistFactory made it, give its top-level XML file as the workspace: the file that holds "
    "the RooWorkspace usually holds a Measurement too, whose PrintXML() writes one. Otherwise "
    "save each sample with createHistogram(), and name these as `signal` and `backgrounds`."
)
_FLAT = "Project it onto a TH1, TH2 or TH3 with Projection(), and save that."
# By the start of the class name; the first match counts.
_ROOT_CLASSES = {
    "TH2Poly": (
        "Its bins are polygons, which lie on no grid. Copy GetBinContent(i), for i from 1 to "
        "GetNumberOfBins(), into a TH1 or into `values`, in the order that regions should follow."
    ),
    "TProfile": (
        'A profile holds means, not counts. ProjectionX("counts", "B") gives the entries of a '
        "TProfile as a TH1."
    ),
    "TEfficiency": "It holds ratios, not counts. Save its GetPassedHistogram().",
    "TGraph": "Give its points as a `spectrum`, or as `values` if it has one for each bin.",
    "THStack": "Save each of its GetHists(), and give each as a background.",
    "THn": _FLAT,
    "TF": "Write its formula as a `pdf`, or save its GetHistogram().",
    "TCanvas": "Take the histogram from it with GetPrimitive(), and save that.",
    "TChain": "List the chain's files under `path`.",
    "RooWorkspace": _FROM_WORKSPACE,
    "RooStats::HistFactory::Measurement": "Its PrintXML() writes XML, which is a workspace here.",
    "RooDataSet": "Save its GetClonedTree(), and name that with `tree`.",
    "Roo": "Save its createHistogram(), and name that with `histogram`.",
}


def root_class_remedy(kind: str) -> str:
    """How to get counts out of an object of this ROOT class; empty if there is no known way."""
    return next((text for start, text in _ROOT_CLASSES.items() if kind.startswith(start)), "")


def refuse_foreign_text(text: str, label: str) -> None:
    """Refuse text that is neither YAML nor JSON, but a model in another tool's format."""
    head = text[:1_000_000]
    if re.match(r"\s*(<\?xml|<!--|<!DOCTYPE|<Combination|<Channel)", head):
        raise InputError(f"{label} is XML. If it is HistFactory's, end its name in .xml.")


def refuse_foreign_document(document: Any, label: str) -> None:
    if not isinstance(document, dict) or "channels" in document:
        return
    metadata = document.get("metadata")
    if "distributions" in document or (isinstance(metadata, dict) and "hs3_version" in metadata):
        raise InputError(
            f"{label} is in HS3, the HEP Statistics Serialization Standard, and is not a pyhf "
            "workspace. Give the HistFactory XML or pyhf JSON of the same model. Or copy the "
            "`contents` of its data and of each sample into `values`, as `data`, `signal` and "
            "`backgrounds` in an analysis file."
        )


def workspace_complaint(label: str) -> str:
    return f"{label} holds a RooWorkspace, which only ROOT can read. {_FROM_WORKSPACE}"
