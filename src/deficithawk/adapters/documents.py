"""YAML 1.2 and JSON documents, read strictly and within the size limits."""

import gc
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.text import read_text
from deficithawk.errors import InputError

_PLAIN_TAGS = {f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "map", "seq")}
_NOT_JSON_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))


def read_document(
    path: Path, ledger: Ledger, *, name: str | None = None, several: bool = False
) -> Any:
    """The content of a YAML or JSON file, gzipped or not, recorded in the ledger as `name`.

    With `several`, the list of the documents that it holds.
    """
    text = read_text(path, ledger, name=name)
    label = str(path)
    if not text or text.isspace():
        raise InputError(f"{label} is empty. Check that it was saved or copied in full.")
    if re.match(r"\s*(<\?xml|<!--|<!DOCTYPE|<Combination|<Channel)", text):
        raise InputError(f"{label} is XML. If it is HistFactory's, end its name in .xml.")
    named_json = path.name.lower().removesuffix(".gz").endswith(".json")
    document = _parse(text, label, named_json, several)
    if isinstance(document, dict) and "channels" not in document and _is_hs3(document):
        raise InputError(
            f"{label} is in HS3, the HEP Statistics Serialization Standard, and is not a pyhf "
            "workspace. Give the HistFactory XML or pyhf JSON of the same model. Or copy the "
            "`contents` of its data and of each sample into `values`, as `data`, `signal` and "
            "`backgrounds` in an analysis file."
        )
    return document


def _is_hs3(document: dict[str, Any]) -> bool:
    metadata = document.get("metadata")
    return "distributions" in document or (isinstance(metadata, dict) and "hs3_version" in metadata)


def _parse(text: str, label: str, named_json: bool, several: bool) -> Any:
    if named_json or text[:1000].lstrip().startswith(("{", "[")):
        try:
            return [_parse_json(text, label)] if several else _parse_json(text, label)
        except json.JSONDecodeError as error:
            if named_json:
                raise InputError(_json_complaint(error, label)) from error
    return parse_yaml(text, label, several)


def parse_yaml(text: str, label: str, several: bool = False) -> Any:
    """One YAML 1.2 document, or `several`, as plain lists, mappings, strings and numbers."""
    from ruamel.yaml import YAML, YAMLError
    from ruamel.yaml.constructor import SafeConstructor

    class Constructor(SafeConstructor):
        """Leaves a name such as 2024-05-01 a string."""

    Constructor.add_constructor("tag:yaml.org,2002:timestamp", Constructor.construct_yaml_str)
    remedy = "Put long lists in a table, or use JSON."
    ceilings.enforce(len(text), ceilings.YAML_CHARACTERS, f"{label}, characters of YAML", remedy)
    # Text copied from a web page is often indented with no-break spaces.
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    loader = YAML(typ="safe", pure=True)
    loader.Constructor = Constructor
    try:
        _check_yaml(YAML(typ="safe", pure=True).parse(text), label)
        return list(loader.load_all(text)) if several else loader.load(text)
    except InputError:
        raise
    # ruamel lets built-in errors through for malformed numbers, keys and directives.
    except (YAMLError, ValueError, TypeError, LookupError, AssertionError, OverflowError) as error:
        raise InputError(_yaml_complaint(error, label)) from error


def _enforce_nesting(depth: int, label: str) -> None:
    what = f"{label}, levels of nesting"
    ceilings.enforce(depth, ceilings.DOCUMENT_NESTING, what, "Check its brackets and indentation.")


@contextmanager
def without_collection() -> Iterator[None]:
    """A document has no cycles, and sweeping a large one as it grows doubles the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@without_collection()
def _parse_json(text: str, label: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping = dict(pairs)
        if len(mapping) < len(pairs):
            ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
            raise InputError(f"{label}: the key {key!r} appears twice in one object. Keep one.")
        return mapping

    _check_json_size(text, label)
    try:
        return json.loads(text, object_pairs_hook=unique)
    except (json.JSONDecodeError, InputError):
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{label} is not usable JSON: {error}.") from error


def _check_json_size(text: str, label: str) -> None:
    """Measure a document from its punctuation, before any of it is built."""
    what, remedy = f"{label}, number of values", "Split the document."
    ceilings.enforce(text.count(","), ceilings.DOCUMENT_VALUES, what, remedy)
    if "\\" in text:
        text = text.replace("\\\\", "").replace('\\"', "")
    marks = np.frombuffer(text.encode().translate(None, _NOT_JSON_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(np.logical_xor.accumulate(quotes) | quotes)]
    ceilings.enforce(len(brackets) // 2, ceilings.DOCUMENT_VALUES, what, remedy)
    opening = (brackets == ord("[")) | (brackets == ord("{"))
    depth = np.cumsum(opening.astype(np.int8) * 2 - 1, dtype=np.int32)
    _enforce_nesting(int(depth.max(initial=0)), label)


def _json_complaint(error: json.JSONDecodeError, label: str) -> str:
    where = f"{label}, line {error.lineno}, column {error.colno}"
    text = error.doc.strip()
    if text.startswith(("{", "[")) and (not text.endswith(("}", "]")) or error.pos >= len(text)):
        return f"{where}: invalid JSON ({error.msg}). The file looks truncated: copy it again."
    return (
        f"{where}: invalid JSON ({error.msg}). JSON takes double quotes, "
        "and neither comments nor trailing commas."
    )


def _yaml_complaint(error: Exception, label: str) -> str:
    mark = getattr(error, "problem_mark", None)
    where = f"{label}, line {mark.line + 1}, column {mark.column + 1}" if mark else label
    problem = " ".join(str(getattr(error, "problem", None) or error).split())[:200]
    if "\\t" in problem:
        return f"{where}: YAML does not allow a tab here. Use spaces."
    return (
        f"{where}: invalid YAML ({problem}). Check the indentation and brackets, "
        "and put expressions in quotes."
    )


def _check_yaml(stream: Iterator[Any], label: str) -> None:
    """Refuse tags, repeated keys and runaway size from the parser's events alone."""
    from ruamel.yaml import events

    anchored: dict[str | None, tuple[int, int]] = {}
    aliases = count(1)

    def fault(event: Any, complaint: str) -> InputError:
        return InputError(f"{label}, line {event.start_mark.line + 1}: {complaint}")

    def measure(event: Any, depth: int) -> tuple[int, int]:
        """The values and the levels of the node that starts here, with aliases expanded."""
        if isinstance(event, events.AliasEvent):
            ceilings.enforce(
                next(aliases), ceilings.YAML_ALIASES, f"{label}, aliases", "Use fewer."
            )
            if event.anchor not in anchored:
                remedy = "Quote a value that begins with '*'."
                raise fault(event, f"*{event.anchor} refers to no finished anchor. {remedy}")
            return anchored[event.anchor]
        # YAML reads `where: ! vetoed` as a tagged "vetoed", which would invert the cut.
        if event.tag not in (None, *_PLAIN_TAGS):
            raise fault(event, "YAML takes a leading '!' for a tag. Quote the value.")
        anchored.pop(event.anchor, None)
        size, height, keys = 1, 0, set()
        if isinstance(event, events.CollectionStartEvent):
            _enforce_nesting(depth + 1, label)
            children = takewhile(lambda own: not isinstance(own, events.CollectionEndEvent), stream)
            for k, child in enumerate(children):
                is_key = isinstance(event, events.MappingStartEvent) and k % 2 == 0
                if is_key and isinstance(child, events.ScalarEvent):
                    if child.value in keys:
                        raise fault(child, f"the key {child.value!r} appears twice. Keep one.")
                    keys.add(child.value)
                values, levels = measure(child, depth + 1)
                size, height = size + values, max(height, levels + 1)
        _enforce_nesting(height, label)
        what = f"{label}, values once aliases are expanded"
        ceilings.enforce(size, ceilings.YAML_CHARACTERS, what, "Use fewer aliases.")
        anchored[event.anchor] = size, height
        return size, height

    for event in stream:
        if isinstance(event, events.NodeEvent):
            measure(event, 0)
