"""JSON patches and patchsets."""

import contextlib
import copy
import os
import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deficithawk.adapters.documents import read_document
from deficithawk.adapters.ledger import Ledger
from deficithawk.errors import InputError, suggest


class Packed:
    """A copy of a JSON document, in a tenth of the memory that Python's objects take.

    `content` is for its reader, to keep what it made of the document.
    """

    content: Any = None

    def __init__(self, document: Any) -> None:
        try:
            self._pickled = pickle.dumps(document)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise InputError(f"workspace: give only what JSON can hold, but {error}.") from error

    def unpacked(self) -> Any:
        return pickle.loads(self._pickled)


@dataclass(frozen=True, eq=False)
class Patch:
    name: str
    operations: Packed


@dataclass(frozen=True, eq=False)
class PatchSet:
    """Named patches, each with its place in the signal grid."""

    label: str
    patches: dict[str, Patch]
    points: dict[str, dict[str, Any]]
    digests: dict[str, str]

    def verify(self, workspace: dict[str, Any], label: str) -> None:
        from pyhf.utils import digest

        for algorithm, expected in self.digests.items():
            try:
                matches = digest(workspace, algorithm=algorithm) == str(expected).lower()
            except (TypeError, ValueError):
                matches = False
            if not matches:
                raise InputError(
                    f"{self.label} was made for another workspace than {label}: the {algorithm} "
                    "digest differs. If its patches do fit this one, set `verify: false`."
                )


def read_patchset(given: Any, base: Path, ledger: Ledger) -> PatchSet:
    import pyhf

    label = "the patchset"
    if isinstance(given, str | os.PathLike):
        label, given = str(base / given), read_document(base / given, ledger)
    if isinstance(given, list) and len(given) == 1:
        (given,) = given
    if isinstance(given, pyhf.PatchSet):
        items = [{"metadata": patch.metadata, "patch": patch.patch} for patch in given]
        given = {"metadata": given.metadata, "patches": items}

    # Checked by hand: pyhf's schema takes seconds on a published set, and operations are
    # checked when they are applied.
    patches: dict[str, Patch] = {}
    points = {}
    try:
        labels, digests = given["metadata"]["labels"], dict(given["metadata"]["digests"])
        for item in given["patches"]:
            name = str(item["metadata"]["name"])
            if name in patches:
                raise ValueError(f"two patches are named {name!r}")
            if len(item["metadata"]["values"]) != len(labels):
                raise ValueError(f"patch {name!r} does not have one value for each of {labels}")
            patches[name] = Patch(name, Packed(item["patch"]))
            points[name] = dict(zip(labels, item["metadata"]["values"], strict=True))
    except (KeyError, TypeError, ValueError) as error:
        problems = {KeyError: f"it lacks {error}", ValueError: str(error)}
        raise InputError(
            f"workspace.patchset: {label} is not a pyhf patchset: "
            f"{problems.get(type(error), 'it is not laid out as one')}. It needs `metadata` and "
            "`patches`; a single JSON patch belongs under `patch`."
        ) from error
    return PatchSet(label, patches, points, digests)


def find_patches(
    given: Any, patchset: PatchSet | None, base: Path, ledger: Ledger
) -> tuple[Patch, ...]:
    """The patches that `patch` stands for: names, files, or operations given in Python."""
    import jsonpatch

    if isinstance(given, jsonpatch.JsonPatch):
        return (Patch(getattr(given, "name", "the patch"), Packed(list(given.patch))),)
    if isinstance(given, list | tuple):
        if given and all(isinstance(item, Mapping) for item in given):
            return (Patch("the patch", Packed(list(given))),)
        return tuple(p for item in given for p in find_patches(item, patchset, base, ledger))
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"workspace.patch must be a file, a list of files or a name in the patchset, "
            f"not {str(given)[:80]}."
        )
    if patchset is not None:
        if given in patchset.patches:
            return (patchset.patches[str(given)],)
        if not os.path.lexists(base / given):
            raise InputError(
                f"workspace.patch: {patchset.label} has no patch {str(given)!r}. "
                f"{suggest(given, patchset.patches)}"
            )
    operations = read_document(base / given, ledger)
    if not isinstance(operations, list) or any(
        isinstance(item, dict) and "patches" in item for item in operations
    ):
        raise InputError(
            f"workspace.patch: {base / given} is not a JSON patch, which is a list of operations. "
            "If it is a patchset, give it as `patchset`, and one of its names as `patch`."
        )
    return (Patch(os.fspath(given), Packed(operations)),)


def apply_patches(workspace: dict[str, Any], patches: tuple[Patch, ...], label: str) -> Any:
    """The result shares with `workspace` all that the operations leave alone, `Packed` or not."""
    import jsonpatch

    patched = workspace
    for patch in patches:
        try:
            operations = jsonpatch.JsonPatch(patch.operations.unpacked()).patch
            # The others read the document, and not only along their path.
            if any(each["op"] not in ("add", "remove", "replace") for each in operations):
                patched = unpacked(patched)
            for operation in operations:
                patched = _applied(patched, operation)
        except Exception as error:
            text = str(error)
            # jsonpointer quotes the whole document after this phrase.
            reason = text.partition(" in {")[0][:200] or type(error).__name__
            raise InputError(
                f"workspace.patch: cannot apply {patch.name} to {label}: {reason}. Check that the "
                "patch was made for this workspace."
            ) from error
    return patched


def _applied(document: Any, operation: Any) -> Any:
    import jsonpatch

    if operation["op"] == "move":
        # In two steps, since taking the value out can shift the path that it goes to.
        value = jsonpatch.JsonPointer(operation["from"]).resolve(document)
        document = _applied(document, {"op": "remove", "path": operation["from"]})
        operation = {"op": "add", "path": operation["path"], "value": value}
    if isinstance(operation.get("value"), dict):
        operation = operation | {"value": _Uncopied(operation["value"])}
    document = _copied_along(document, jsonpatch.JsonPointer(operation["path"]).parts[:-1])
    return jsonpatch.JsonPatch([operation]).apply(document, in_place=True)


def unpacked(node: Any) -> Any:
    """A copy without `Packed` parts."""
    if isinstance(node, dict):
        return {key: unpacked(item) for key, item in node.items()}
    if isinstance(node, list):
        return [unpacked(item) for item in node]
    return node.unpacked() if isinstance(node, Packed) else node


class _Uncopied(dict[str, Any]):
    """jsonpatch would take longer to copy a sample than it takes to convert it."""

    def __deepcopy__(self, memo: Any) -> Any:
        return dict(self)


def _copied_along(node: Any, steps: list[str]) -> Any:
    """A path that leads nowhere is left for jsonpatch to complain of."""
    node = node.unpacked() if isinstance(node, Packed) else copy.copy(node)
    if steps:
        with contextlib.suppress(LookupError, TypeError, ValueError):
            step: Any = steps[0] if isinstance(node, Mapping) else int(steps[0])
            node[step] = _copied_along(node[step], steps[1:])
    return node
