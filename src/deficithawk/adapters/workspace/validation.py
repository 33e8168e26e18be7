"""Checks on a workspace document, with messages in the user's terms."""

from typing import Any

from deficithawk.adapters.workspace.patches import Packed
from deficithawk.errors import InputError, suggest
from deficithawk.memory import Cache

MODIFIER_DATA = {
    "histosys": "{lo_data: [...], hi_data: [...]}",
    "normsys": "{lo: number, hi: number}",
    "shapesys": "a list of numbers",
    "staterror": "a list of numbers",
    "normfactor": "null",
    "shapefactor": "null",
    "lumi": "null, and the name 'lumi'",
}
_PLAIN = {float, int, str, type(None)}
# The forms that have passed. The signals of a scan have few.
_valid_forms: Cache[bool] = Cache(64)


def check_schema(workspace: Any, label: str) -> None:
    """Refuse a document that pyhf's workspace schema refuses. `Packed` samples have passed it."""
    import pyhf

    if not isinstance(workspace, dict) or "channels" not in workspace:
        raise InputError(
            f"{label} is not a pyhf workspace: it has no `channels`. A JSON patch belongs under "
            "`patch`, and a set of patches under `patchset`."
        )
    outline = _outline(workspace)
    try:
        if not _valid_forms.get(form := _form(outline)):
            pyhf.schema.validate(outline, "workspace.json")
            _valid_forms.put(form, True)
    except pyhf.exceptions.InvalidSpecification as error:
        raise InputError(
            f"{label} is not a valid pyhf workspace: {_describe(outline, error.parent)}"
        ) from error


def _outline(workspace: dict[str, Any]) -> dict[str, Any]:
    """The workspace with one modifier of each form, and so as valid as the whole.

    The schema takes a millisecond per modifier, and published workspaces have ten thousand.
    """
    seen: dict[Any, Any] = {}

    def is_new(modifier: Any) -> bool:
        return seen.setdefault(_form(modifier), modifier) is modifier

    def thinned(node: Any, keys: tuple[str, ...]) -> Any:
        if isinstance(node, Packed):
            return {"name": "", "data": [0], "modifiers": []}
        if not isinstance(node, dict) or not isinstance(items := node.get(keys[0]), list):
            return node
        if len(keys) == 1:
            return {**node, keys[0]: list(filter(is_new, items))}
        return {**node, keys[0]: [thinned(item, keys[1:]) for item in items]}

    return thinned(workspace, ("channels", "samples", "modifiers"))


def _form(value: Any) -> Any:
    """All that the schema asks of a value: its keys, its types, and three constants."""
    if type(value) in _PLAIN:
        return type(value)
    if isinstance(value, dict):
        constants = str(value.get("type")), str(value.get("version")), value.get("name") == "lumi"
        return constants, *value, *map(_form, value.values())
    if isinstance(value, list):
        types = frozenset(map(type, value))
        return types if types <= _PLAIN else frozenset(map(_form, value))
    return type(value), str(getattr(value, "dtype", "")), str(getattr(value, "shape", ""))


def _describe(document: Any, error: Any) -> str:
    """A schema error, with list items called by their names."""
    path, node = "", document
    for step in error.absolute_path:
        node = node[step]
        if isinstance(step, str):
            path += f".{step}"
        else:
            path += f"[{node.get('name', step) if isinstance(node, dict) else step!r}]"
    problem = error.message if len(error.message) < 200 else "..." + error.message[-200:]
    if list(error.absolute_path)[-2:-1] == ["modifiers"] and isinstance(node, dict):
        kind = str(node.get("type"))
        if kind not in MODIFIER_DATA:
            return f"at {path[1:]}, the type {kind!r} is unknown. {suggest(kind, MODIFIER_DATA)}"
        problem = f"a {kind} takes just `name`, `type` and `data`, with data {MODIFIER_DATA[kind]}"
    return f"at {path[1:] or 'the top level'}, {problem}. Correct it there."
