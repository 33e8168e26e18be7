"""Changes to an experiment's keys: some must leave the limit alone, and some may only raise it."""

import copy

import numpy as np

from referee.event_lists import HIGH, LOW
from referee.workspaces import pick


def with_more_events(rng, keys):
    """A few stray events, or a heap of them, where the hawk tests."""
    keys, few = copy.deepcopy(keys), rng.random() < 0.5
    if "workspace" not in keys:
        low = rng.uniform(LOW, HIGH - 1)
        added = rng.uniform(LOW, HIGH, pick(rng, [1, 2])) if few else rng.uniform(low, low + 1, 40)
        keys["data"]["events"] += added.round(2).tolist() if few else added.tolist()
        return keys
    (tested,) = (item for item in keys["workspace"]["path"]["observations"] if item["name"] == "SR")
    counts = np.array(tested["data"])
    added = 1 if few else rng.poisson(3 * np.sqrt(counts + 1))
    tested["data"] = (counts + added * (rng.random(len(counts)) < 0.5)).tolist()
    return keys


def restated(rng, keys, unit):
    """The same experiment under other names, in another order, with an empty bin more, and with
    the signal at POI = 1 multiplied by `unit`."""
    keys = copy.deepcopy(keys)
    if "workspace" not in keys:
        keys["signal"]["total"] *= unit
        keys["data"]["events"].reverse()
        for source in (keys["signal"], *keys.get("backgrounds", {}).values()):
            if "uncertainties" in source:
                source["uncertainties"] = {k[::-1]: v for k, v in source["uncertainties"].items()}
        return keys
    block, spec = keys["workspace"], keys["workspace"]["path"]
    if not _shares_a_staterror(spec):
        _scale_signal(spec, unit)
    else:
        # Such a staterror's width depends on the unit, so a fixed factor has to carry it.
        _fix_a_factor_on_the_signal(spec, unit)
    empty = {"name": "b", "data": [0.0], "modifiers": []}
    spec["channels"].append({"name": "empty", "samples": [empty]})
    spec["observations"].append({"name": "empty", "data": [0]})
    samples = [item for channel in spec["channels"] for item in channel["samples"]]
    modifiers = [item for each in samples for item in each["modifiers"]]
    settings = spec["measurements"][0]["config"]["parameters"]
    for item in (*spec["channels"], *spec["observations"], *samples, *modifiers, *settings):
        if item["name"] not in ("mu", "lumi"):
            item["name"] = item["name"][::-1]
    for items in (spec["channels"], *(channel["samples"] for channel in spec["channels"])):
        rng.shuffle(items)
    if isinstance(block.get("control"), list):
        block["control"] = [name[::-1] for name in reversed(block["control"])]
    return keys


def _signals(spec):
    return [s for channel in spec["channels"] for s in channel["samples"] if s["name"] == "signal"]


def _shares_a_staterror(spec):
    return any(m["name"].startswith("stat_") for s in _signals(spec) for m in s["modifiers"])


def _scale_signal(spec, unit):
    def scaled(values):
        return (np.array(values) * unit).tolist()

    for item in _signals(spec):
        item["data"] = scaled(item["data"])
        for change in item["modifiers"]:
            if change["type"] == "histosys":
                change["data"] = {side: scaled(values) for side, values in change["data"].items()}
            elif change["type"] in ("shapesys", "staterror"):
                change["data"] = scaled(change["data"])


def _fix_a_factor_on_the_signal(spec, unit):
    for item in _signals(spec):
        item["modifiers"].append({"name": "unit", "type": "normfactor", "data": None})
    held = {"name": "unit", "inits": [unit], "fixed": True, "bounds": [[0, 2 * unit]]}
    spec["measurements"][0]["config"]["parameters"].append(held)
