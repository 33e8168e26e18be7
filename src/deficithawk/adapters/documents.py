"""YAML 1.2 and JSON documents, read strictly and within the size limits."""

import gc
import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.foreign import refuse_foreign_document, refuse_foreign_text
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
    try:
        named_json = path.name.lower().removesuffix(".gz").endswith(".json")
        document = _parse(text, label, named_json, several)
    except InputError:
        refuse_foreign_text(text, label)
        raise
    # YAML takes lines without a colon for one long string.
    if isinstance(document, str):
        refuse_foreign_text(text, label)
    refuse_foreign_document(document, label)
    return document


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


def _enforce_values(count: int, label: str) -> None:
    what = f"{label}, number of values"
    ceilings.enforce(count, ceilings.DOCUMENT_VALUES, what, "Split the document.")


def _parse_json(text: str, label: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping = dict(pairs)
        if len(mapping) < len(pairs):
            ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
            raise InputError(f"{label}: the key {key!r} appears twice in one object. Keep one.")
        return mapping

    _check_json_size(text, label)
    # A document has no cycles, and sweeping a large one as it grows doubles the time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return json.loads(text, object_pairs_hook=unique)
    except (json.JSONDecodeError, InputError):
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{label} is not usable JSON: {error}.") from error
    finally:
        if collecting:
            gc.enable()


def _check_json_size(text: str, label: str) -> None:
    """Measure a document from its punctuation, before any of it is built."""
    _enforce_values(text.count(","), label)
    if "\\" in text:
        text = text.replace("\\\\", "").replace('\\"', "")
    marks = np.frombuffer(text.encode().translate(None, _NOT_JSON_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(np.logical_xor.accumulate(quotes) | quotes)]
    _enforce_values(len(brackets) // 2, label)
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


@dataclass
class _Collection:
    """A YAML list or mapping being read; `size` and `height` are with aliases expanded."""

    anchor: str | None = None
    is_mapping: bool = False
    children: int = 0
    size: int = 1
    height: int = 0
    keys: set[str] = field(default_factory=set)


def _check_yaml(stream: Iterable[Any], label: str) -> None:
    """Refuse tags, repeated keys and runaway size from the parser's events alone."""
    from ruamel.yaml import events

    stack = [_Collection()]
    anchored: dict[str | None, _Collection] = {}
    aliases = 0
    for event in stream:
        where = f"{label}, line {event.start_mark.line + 1}"
        # YAML reads `where: ! vetoed` as a tagged "vetoed", which would invert the cut.
        if getattr(event, "tag", None) not in (None, *_PLAIN_TAGS):
            raise InputError(f"{where}: YAML takes a leading '!' for a tag. Quote the value.")
        if isinstance(event, events.CollectionStartEvent):
            anchored.pop(event.anchor, None)
            stack.append(_Collection(event.anchor, isinstance(event, events.MappingStartEvent)))
            _enforce_nesting(len(stack) - 1, label)
            continue
        if isinstance(event, events.CollectionEndEvent):
            node = stack.pop()
            node.height += 1
        elif isinstance(event, events.AliasEvent):
            aliases += 1
            ceilings.enforce(aliases, ceilings.YAML_ALIASES, f"{label}, aliases", "Use fewer.")
            if event.anchor not in anchored:
                raise InputError(
                    f"{where}: *{event.anchor} refers to no finished anchor. "
                    "Quote a value that begins with '*'."
                )
            node = anchored[event.anchor]
        elif isinstance(event, events.ScalarEvent):
            node = _Collection(event.anchor)
            if stack[-1].is_mapping and stack[-1].children % 2 == 0:
                if event.value in stack[-1].keys:
                    raise InputError(f"{where}: the key {event.value!r} appears twice. Keep one.")
                stack[-1].keys.add(event.value)
        else:
            continue
        anchored[node.anchor] = node
        parent = stack[-1]
        parent.children += 1
        parent.size += node.size
        parent.height = max(parent.height, node.height)
        _enforce_nesting(parent.height, label)
        what = f"{label}, values once aliases are expanded"
        ceilings.enforce(parent.size, ceilings.YAML_CHARACTERS, what, "Use fewer aliases.")
