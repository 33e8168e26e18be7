"""The workspaces of many signals, as one pyhf patchset."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from deficithawk.adapters.export.workspace import Json

# pyhf's schema demands a HEPData record.
NO_RECORD = "ins0000000"


def patchset_of(
    base: Json,
    points: Mapping[str, Mapping[str, float | str]],
    workspaces: Iterable[Json],
    description: str,
) -> Json:
    """The patches that turn `base` into each workspace. `points` has their names and parameters."""
    from pyhf.utils import digest

    names = identifiers(list(points))
    labels = list(dict.fromkeys(label for values in points.values() for label in values))
    rows = [[values.get(label, "") for label in labels] for values in points.values()]
    # pyhf looks a patch up by its values too, so they must tell the patches apart.
    if not labels or len(set(map(tuple, rows))) < len(rows):
        labels.append("signal")
        rows = [[*row, name] for row, name in zip(rows, names, strict=True)]
    patches = [
        {"metadata": {"name": name, "values": row}, "patch": list(_operations("", base, workspace))}
        for name, row, workspace in zip(names, rows, workspaces, strict=True)
    ]
    metadata = {
        "description": description,
        "digests": {"sha256": digest(base, algorithm="sha256")},
        "labels": identifiers(labels),
        "references": {"hepdata": NO_RECORD},
    }
    return {"metadata": metadata, "patches": patches, "version": "1.0.0"}


def identifiers(names: Sequence[str]) -> list[str]:
    """Distinct names of letters, digits and underscores, as pyhf demands: `m = 0.5` is `m_0p5`."""
    # pyhf keeps these two keys of its own among the names of the patches.
    taken = dict.fromkeys(("name", "values"))
    for name in names:
        spelt = re.sub(r"(?<![A-Za-df-z\d])-(?=\d)", "m", re.sub(r"\.(?=\d)", "p", name))
        stem = re.sub(r"\W+", "_", spelt, flags=re.ASCII)
        choices = (stem or "signal", *(f"{stem}_{k}" for k in range(2, len(taken) + 2)))
        taken[next(choice for choice in choices if choice not in taken)] = None
    return list(taken)[2:]


def _operations(path: str, old: Any, new: Any) -> Iterator[Json]:
    """Lists are matched by their items' names, since their order means nothing to pyhf."""
    if old == new:
        return
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        for key in old:
            yield from _operations(f"{path}/{key}", old[key], new[key])
    elif isinstance(old, list) and all(isinstance(item, dict) for item in (*old, *new)):
        wanted = {(item["name"], item.get("type")): item for item in new}
        size = len(old)
        # From the end, so that a removal moves no item that is still to come.
        for number, item in reversed(list(enumerate(old))):
            if (other := wanted.pop((item["name"], item.get("type")), None)) is None:
                size -= 1
                yield {"op": "remove", "path": f"{path}/{number}"}
            else:
                yield from _operations(f"{path}/{number}", item, other)
        for number, item in enumerate(wanted.values(), size):
            yield {"op": "add", "path": f"{path}/{number}", "value": item}
    else:
        yield {"op": "replace", "path": path, "value": new}
