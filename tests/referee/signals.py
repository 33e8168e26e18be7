"""Other signals for the parts of an analysis, to scan over."""

import copy

import numpy as np

from referee.event_lists import HIGH, LOW


def reshaped(parts, seed):
    """An item of `scan.signals`. The same seed gives the same shapes in any experiment."""
    rng = np.random.default_rng(seed)
    own = [_patch(rng, part) if "workspace" in part else _line(rng) for part in parts]
    if len(parts) > 1:
        return {"signal": {f"p{k}": signal for k, signal in enumerate(own)}}
    return {"patch" if "workspace" in parts[0] else "signal": own[0]}


def _line(rng):
    centre, width = rng.uniform(LOW, HIGH), rng.uniform(0.03, 0.2) * (HIGH - LOW)
    return {"pdf": f"exp(-0.5 * ((x - {centre}) / {width})**2)", "total": 1}


def _patch(rng, part):
    """Weights each bin of the tested channel's signal, and of its variations."""
    channels = part["workspace"]["path"]["channels"]
    number, samples = next((k, c["samples"]) for k, c in enumerate(channels) if c["name"] == "SR")
    place = [item["name"] for item in samples].index("signal")
    signal = copy.deepcopy(samples[place])
    weights = 0.01 + rng.random(len(signal["data"])) ** 4
    for item in [signal, *signal["modifiers"]]:
        if isinstance(item["data"], list):
            item["data"] = (weights * item["data"]).tolist()
        elif item["type"] == "histosys":
            item["data"] = {side: (weights * own).tolist() for side, own in item["data"].items()}
    return [{"op": "replace", "path": f"/channels/{number}/samples/{place}", "value": signal}]
