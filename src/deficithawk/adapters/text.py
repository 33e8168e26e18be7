"""The one place where a file's bytes become text: gzip, encodings and line ends."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from deficithawk import ceilings
from deficithawk.adapters import formats
from deficithawk.adapters.ledger import Ledger
from deficithawk.errors import InputError, suggest

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ROOT_REMEDY = (
    "Name it in an analysis file, as {path: ..., tree: ...} or {path: ..., histogram: ...}."
)
_URL_REMEDY = "Only ROOT files are read from a URL: download this one, and give its path."
# From the stand-ins for bytes that are not UTF-8 to what those bytes are in Windows-1252.
_LEGACY_LETTERS = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def require_file(path: Path) -> None:
    """Refuse a path that is not a regular file, offering its neighbours."""
    with formats.reading(path):
        if path.is_file():
            return
        if path.exists():
            raise InputError(f"{path} is not a regular file. Give the path of a file.")
        if path.parent.is_dir():
            hint = suggest(path.name, sorted(entry.name for entry in path.parent.iterdir()), 6)
        else:
            is_url = re.search(r"(^|/)(https?|roots?):/", path.as_posix())
            hint = _URL_REMEDY if is_url else "Paths are relative to the analysis file."
    raise InputError(f"{path}: no such file. {hint}")


def read_text(
    path: Path, ledger: Ledger, *, name: str | None = None, encoding: str | None = None
) -> str:
    """A file's text with plain newlines. Its digest goes into the ledger under `name`."""
    require_file(path)
    with formats.reading(path):
        _enforce_size(path.stat().st_size, path)
        content = path.read_bytes()
    if (kind := formats.binary_format(content[: formats.HEAD_BYTES], str(path))) is not None:
        # Class names stand uncompressed in a ROOT file's keys, after their length.
        if kind is formats.ROOT and b"\x0cRooWorkspace" in content:
            raise InputError(f"{path} {formats.WORKSPACE_COMPLAINT}")
        remedy = _ROOT_REMEDY if kind is formats.ROOT else "Export it as text."
        raise InputError(f"{path} is {kind.name}, but plain text is needed here. {remedy}")
    ledger.record(path, content, name=name)
    if content.startswith(b"\x1f\x8b"):
        content = _gunzip(content, path)
    text = _decode(content, encoding, path, ledger)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # DOS tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return text


def _enforce_size(size: int, path: Path) -> None:
    remedy = "Split the file, or keep events in a ROOT file."
    ceilings.enforce(size, ceilings.UNPACKED_BYTES, f"{path}, bytes of text", remedy)


def _gunzip(content: bytes, path: Path) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            unpacked = stream.read(ceilings.UNPACKED_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{path}: the gzip data is truncated or damaged ({error}). Copy the file again."
        ) from error
    _enforce_size(len(unpacked), path)
    return unpacked


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Mostly-ASCII text in UTF-16 has a zero in every other byte.
    head = content[:400]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) / 4 else None


def _decode(content: bytes, declared: str | None, path: Path, ledger: Ledger) -> str:
    encoding = declared or _marked_encoding(content)
    if encoding is not None:
        try:
            return content.decode(encoding)
        except (ValueError, LookupError) as error:
            raise InputError(
                f"{path} cannot be read as {encoding} ({error}). Save it as UTF-8."
            ) from error
    try:
        return content.decode()
    except UnicodeDecodeError:
        ledger.note(
            f"{path.name} is not UTF-8 and was read as Windows-1252. Numbers are not affected; "
            "if a name or unit looks wrong, save the file as UTF-8."
        )
        # A file edited in two programs can hold both encodings.
        text = content.decode(errors="surrogateescape")
        return re.sub("[\udc80-\udcff]+", lambda run: run[0].translate(_LEGACY_LETTERS), text)
