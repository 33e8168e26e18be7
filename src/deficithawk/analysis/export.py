"""The `export` command: a workspace, a scan's patchset, and an analysis that reads them back."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from deficithawk.adapters.binned.alignment import only_counts
from deficithawk.adapters.export.document import Export, file_names, write_files
from deficithawk.adapters.export.patchset import identifiers, patchset_of
from deficithawk.adapters.export.workspace import Json, workspace_of
from deficithawk.adapters.workspace.validation import check_schema
from deficithawk.analysis.assembly import settings_of
from deficithawk.analysis.call import Call, issue_warnings, naming, overridden
from deficithawk.analysis.combination_inputs import open_inputs
from deficithawk.analysis.cores import core_method
from deficithawk.analysis.inputs import Inputs
from deficithawk.analysis.points import list_hypotheses
from deficithawk.analysis.provenance import refuse_overwriting
from deficithawk.errors import InputError
from deficithawk.model.model import Model
from deficithawk.model.space import Axis, Channel, Space
from deficithawk.results import serial

# The channel of an analysis that has only one, and no name for it.
_ONLY_CHANNEL = "events"
# These name sources, which are no part of a workspace.
_KEYS_WITH_SOURCES = ("unknown", "compare", "combine", "point")
# The observables that every workspace has.
_BUILT_IN = {"bin", "channel"}
_POINT_KEYS = ("name", "value", "poi_scale")


def export(call: Call, output: Any) -> Export:
    if output is not None and not (isinstance(output, str | os.PathLike) and os.fspath(output)):
        raise InputError("output: give the name of the file to write, such as 'workspace.json'.")
    is_scan = _is_scan(call)
    files = {} if output is None else file_names(output, is_scan)
    refuse_overwriting(files.values(), call.spec, call.inputs.base, call.disclosed)

    patchset = None
    if is_scan:
        inputs, workspace, patchset = _with_patchset(call)
    else:
        inputs = call.inputs
        workspace = _workspace(call, inputs, _outside_the_space(inputs.model))
    check_schema(workspace, "The exported workspace")
    exported = Export(workspace, validate=False)
    exported.patchset = patchset
    exported.analysis = _analysis(call, inputs, workspace, patchset)
    noted = [text for own in call.disclosed for text in own.warnings + own.approximations]
    exported.warnings = list(dict.fromkeys(noted + call.run.warnings))
    if files:
        # By now, globs and the files that other files name are known too.
        refuse_overwriting(files.values(), {}, call.inputs.base, call.disclosed)
        write_files(exported, files)
    issue_warnings(exported.warnings)
    return exported


def _is_scan(call: Call) -> bool:
    if "point" in call.spec:
        return False
    if "signals" in call.spec.get("scan", {}):
        return True
    return bool(call.inputs.origin.named_signals) and "patch" not in call.spec.get("workspace", {})


def _with_patchset(call: Call) -> tuple[Inputs, Json, Json]:
    """The inputs of the first signal, the background-only workspace, and the patchset."""
    hypotheses = list_hypotheses(call.spec, call.inputs)[0]
    data = call.inputs.common_data
    first = hypotheses[0].inputs(call.inputs, data)
    with naming(f"the signal {hypotheses[0].name!r}"):
        outside = _outside_the_space(first.model)
    base = _workspace(call, _unpatched(call) or first, outside, with_signal=False)

    def workspaces() -> Iterator[Json]:
        for number, hypothesis in enumerate(hypotheses):
            with naming(f"the signal {hypothesis.name!r}"):
                inputs = hypothesis.inputs(call.inputs, data) if number else first
                workspace = _workspace(call, inputs, outside)
            call.ledgers += [inputs.ledger, inputs.data_ledger]
            call.run.toys.engine.advance(1, "signals", len(hypotheses))
            yield workspace

    points = {hypothesis.name: hypothesis.parameters for hypothesis in hypotheses}
    description = call.spec.get("name", "Signals exported by deficithawk")
    return first, base, patchset_of(base, points, workspaces(), description)


def _unpatched(call: Call) -> Inputs | None:
    """A workspace without any patch, since a signal can add to the errors that samples share."""
    try:
        spec = overridden(call.spec, {"patch": None})
        inputs = open_inputs(spec, call.inputs.base, need_signal=False)
        return inputs if inputs.model.samples.linear else None
    except InputError:
        return None


def _workspace(
    call: Call, inputs: Inputs, outside: Mapping[str, int], with_signal: bool = True
) -> Json:
    model, samples = inputs.model, inputs.model.samples
    if not model.space.binned:
        raise InputError(
            "A pyhf workspace is binned, and this analysis is not. Give each observable `edges`, "
            "or `bins` with its `range`."
        )
    counts = inputs.counts(model)
    if not inputs.has_data:
        call.run.warn("There is no data, so the workspace's observations are its known background.")
    sizes = {_name(channel): channel.size for channel in model.space.channels} | dict(outside)
    stops = np.cumsum(list(sizes.values())).tolist()
    if stops[-1] != samples.size:
        raise InputError("To export `control` channels here, list them under `channels` too.")
    layout = {name: slice(end - sizes[name], end) for name, end in zip(sizes, stops, strict=True)}
    specs = [call.spec, *(part.spec for part in call.spec.get("combine", {}).values())]
    whole = not any("channels" in spec.get("workspace", {}) for spec in specs)
    return workspace_of(samples, layout, counts, with_signal, with_inert=whole)


def _outside_the_space(model: Model) -> dict[str, int]:
    """The sizes of the control channels that `channels` leaves out, in the order of their cells."""
    if model.control is None:
        return {}
    return Counter(model.control.names[k] for k in model.control.channel[model.space.size :])


def _analysis(call: Call, inputs: Inputs, workspace: Json, patchset: Json | None) -> Json:
    """The keys with which the workspace is analysed as the original is."""
    model = inputs.model
    block: Json = {}
    if model.control is not None:
        block["control"] = model.control.names
    elif inputs.origin.control is not None:
        block["control"] = inputs.origin.control
    if model.samples.size > model.space.size:
        block["channels"] = model.space.channel_names
    if model.truth:
        block["truth"] = model.truth
    grids = {_name(c): c.axes for c in model.space.channels if not only_counts(c.axes)}
    kept = {name: axes for name, axes in grids.items() if not {a.name for a in axes} & _BUILT_IN}
    if kept:
        block["observables"] = {
            name: {axis.name: _edges(axis) for axis in axes} for name, axes in kept.items()
        }
    keys = {k: v for k, v in settings_of(call.spec).items() if k not in _KEYS_WITH_SOURCES}
    if "discovery" in keys:
        method = core_method(keys["discovery"], inputs.origin)
        keys["discovery"] = {**keys["discovery"], "method": method}
    has_cuts = str(keys.get("regions", "auto")) != "auto"
    if (has_cuts or "discovery" in keys) and (
        len(kept) < len(grids) or _cuts_would_change(call.spec, model.space)
    ):
        keys = {key: value for key, value in keys.items() if key not in ("regions", "discovery")}
        call.run.warn(
            "The regions cannot be carried over to the workspace. To set a hawk's limit on it, "
            "give them anew, by `channel` and `bin` or by the observables that it kept."
        )
    if patchset is not None:
        keys |= _scan_of_patches(call.spec, patchset)
    documents = {"path": workspace} | ({} if patchset is None else {"patchset": patchset})
    return {"version": 1, "workspace": documents | serial.encode(block), **serial.encode(keys)}


def _scan_of_patches(spec: Mapping[str, Any], patchset: Json) -> Json:
    block = {key: value for key, value in spec.get("scan", {}).items() if key != "patches"}
    names = [patch["metadata"]["name"] for patch in patchset["patches"]]
    if "signals" in block:
        described = (
            {k: v for k, v in item.items() if k in _POINT_KEYS} for item in block.pop("signals")
        )
        block["signals"] = [{**i, "patch": n} for i, n in zip(described, names, strict=False)]
        if further := names[len(block["signals"]) :]:
            block["patches"] = further
    elif described_labels := block.pop("parameters", None):
        # The patchset's labels are now the names that these gave, in pyhf's spelling.
        block["parameters"] = {
            identifiers([item.get("name", label)])[0]: item
            for label, item in described_labels.items()
        }
    return {"scan": block} if block else {}


def _cuts_would_change(spec: Mapping[str, Any], space: Space) -> bool:
    """A workspace has no labelled bins, no parts, and `bin` is an index where it was a centre."""
    if "combine" in spec:
        return True
    cuts = str(serial.encode([spec.get("regions"), spec.get("discovery")]))
    if not space.channel_names and space.axis("bin") and "'where'" in cuts:
        return True
    labels = (label for c in space.channels for axis in c.axes for label in axis.labels or ())
    return any(repr(label) in cuts for label in labels if label)


def _name(channel: Channel) -> str:
    return _ONLY_CHANNEL if channel.name is None else channel.name


def _edges(axis: Axis) -> Json:
    return {"edges": axis.edges} | ({} if axis.unit is None else {"unit": axis.unit})
