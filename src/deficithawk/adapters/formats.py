"""The one place where formats are recognised, with a way to convert each that is not read."""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from deficithawk.errors import InputError

HEAD_BYTES = 2048


class Format(NamedTuple):
    """`library` reads it, and the package's `extra` installs that. Text needs neither."""

    name: str
    signatures: tuple[bytes, ...] = ()
    suffixes: tuple[str, ...] = ()
    library: str = ""
    extra: str = ""


_ARROW_SIGNATURES = (b"ARROW1", b"FEA1", b"\xff\xff\xff\xff")
ROOT = Format("a ROOT file", (b"root\0",), (".root",), "uproot")
PARQUET = Format("Parquet", (b"PAR1\x15",), (".parquet", ".parq", ".pq"), "pyarrow", "parquet")
ARROW = Format("Arrow", _ARROW_SIGNATURES, (".arrow", ".feather", ".arrows"), "pyarrow", "parquet")
HDF5 = Format("HDF5", (b"\x89HDF",), (".h5", ".hdf5", ".hdf", ".lh5"), "h5py", "hdf5")
NUMPY = Format("NumPy", (b"\x93NUMPY",), (".npy", ".npz"), "numpy")
HEPDATA_CSV = Format("HEPData's CSV")
DOCUMENT = Format("YAML or JSON", suffixes=(".yaml", ".yml", ".json"))
TEXT = Format("a text table")

BINARY = (ROOT, PARQUET, ARROW, HDF5, NUMPY)
# These hold any number of arrays by name.
OF_ARRAYS = (HDF5, NUMPY)
HEPDATA = (HEPDATA_CSV, DOCUMENT)

_HEPDATA_NOTE = re.compile(rb'^\W{0,3}"?#: (?:table_doi|name|description|data_file):', re.MULTILINE)
# What is never read, by a pattern at the start of its unpacked bytes.
_UNUSABLE = {
    rb"version https://git-lfs\.": "only a Git LFS pointer. Fetch the file with `git lfs pull`.",
    rb"(?i)\s*<(!doctype )?html": "a web page. Download the raw file instead.",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a zip archive or a spreadsheet. Unpack or export it.",
    rb"(?s).{257}ustar": "a tar archive. Unpack it, and give the path of a file in it.",
    rb"(?:#.*\n|\s)*(# )?BEGIN YODA_": "in YODA's format. From HEPData, download the YAML instead.",
    rb"CDF[\x01\x02\x05]": "in netCDF's classic format. Convert it with `nccopy -k nc4`.",
}
_FROM_WORKSPACE = (
    "If HistFactory made it, give its top-level XML file as the workspace: the file that holds "
    "the RooWorkspace usually holds a Measurement too, whose PrintXML() writes one. Otherwise "
    "save each sample with createHistogram(), and name these as `signal` and `backgrounds`."
)
WORKSPACE_COMPLAINT = f"holds a RooWorkspace, which only ROOT can read. {_FROM_WORKSPACE}"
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
    "THn": "Project it onto a TH1, TH2 or TH3 with Projection(), and save that.",
    "TF": "Write its formula as a `pdf`, or save its GetHistogram().",
    "TCanvas": "Take the histogram from it with GetPrimitive(), and save that.",
    "TChain": "List the chain's files under `path`.",
    "RooWorkspace": _FROM_WORKSPACE,
    "RooStats::HistFactory::Measurement": "Its PrintXML() writes XML, which is a workspace here.",
    "RooDataSet": "Save its GetClonedTree(), and name that with `tree`.",
    "Roo": "Save its createHistogram(), and name that with `histogram`.",
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def recognise(path: Path) -> Format:
    """By the file's content, or else by its name, so that a damaged file is not taken for text."""
    with reading(path), path.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
    if (kind := binary_format(head, str(path))) is not None:
        return kind
    # Without its zeros, UTF-16 looks like ASCII.
    text, name = _unpacked(head).replace(b"\0", b"").replace(b"\r", b"\n"), path.name.lower()
    if _HEPDATA_NOTE.search(text):
        return HEPDATA_CSV
    if name.removesuffix(".gz").endswith(DOCUMENT.suffixes):
        # A plain table of numbers stays one, whatever its file is called.
        return DOCUMENT if b":" in text or text.lstrip().startswith(b"#") else TEXT
    return next((kind for kind in BINARY if name.endswith(kind.suffixes)), TEXT)


def binary_format(head: bytes, label: str) -> Format | None:
    """The format that a file's first bytes announce. One that is never read is refused."""
    if head.startswith(b"PK\x03\x04") and b".npy" in head:
        return NUMPY
    kind = next((kind for kind in BINARY if head.startswith(kind.signatures)), None)
    for pattern, complaint in _UNUSABLE.items():
        if kind is None and re.match(pattern, _unpacked(head)):
            raise InputError(f"{label} is {complaint}")
    return kind


def _unpacked(head: bytes) -> bytes:
    with suppress(zlib.error):  # It is not gzipped.
        return zlib.decompressobj(wbits=31).decompress(head, HEAD_BYTES)
    return head


def root_class_remedy(kind: str) -> str:
    """How to get counts out of an object of this ROOT class; empty if there is no known way."""
    return next((text for start, text in _ROOT_CLASSES.items() if kind.startswith(start)), "")
