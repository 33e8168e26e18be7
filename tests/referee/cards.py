"""A random workspace, written as a Combine datacard."""

import copy

import numpy as np
import uproot

_IN_CARDS = ("normsys", "histosys", "normfactor", "lumi")


def within_cards(spec):
    """The workspace without what a card cannot state: per-bin factors, and auxiliary data."""
    spec = copy.deepcopy(spec)
    for channel in spec["channels"]:
        for item in channel["samples"]:
            item["modifiers"] = [m for m in item["modifiers"] if m["type"] in _IN_CARDS]
    config = spec["measurements"][0]["config"]
    lumi = {"auxdata": [1.0], "inits": [1.0]}
    config["parameters"] = [item | lumi for item in config["parameters"] if item["name"] == "lumi"]
    return spec


def write_card(spec, folder):
    """In hist-mode 2, a `shape` is a histosys."""
    columns = [(c["name"], item) for c in spec["channels"] for item in c["samples"]]
    histograms = {f"{item['name']}/data_obs": item["data"] for item in spec["observations"]}
    rows, others = {}, ["* autoMCStats -1 0 2"]
    for number, (channel, item) in enumerate(columns):
        path = f"{channel}/{item['name']}"
        histograms[path] = item["data"]
        for change in item["modifiers"]:
            name, data = change["name"], change["data"]
            if change["type"] == "normsys":
                rows.setdefault(f"{name} lnN", {})[number] = f"{data['lo']}/{data['hi']}"
            elif change["type"] == "histosys":
                rows.setdefault(f"{name} shape", {})[number] = 1
                histograms[f"{path}_{name}Down"] = data["lo_data"]
                histograms[f"{path}_{name}Up"] = data["hi_data"]
            elif name != "mu":
                others.append(f"{name} rateParam {channel} {item['name']} 1")
    for lumi in spec["measurements"][0]["config"]["parameters"]:
        others.append(f"lumi param 1 {lumi['sigmas'][0]}")
    with uproot.recreate(folder / "shapes.root") as file:
        for path, values in histograms.items():
            file[path] = np.array(values, dtype=float), np.arange(len(values) + 1.0)
    lines = [
        ["shapes * * shapes.root $CHANNEL/$PROCESS $CHANNEL/$PROCESS_$SYSTEMATIC"],
        ["bin", *(channel for channel, _ in columns)],
        ["process", *(item["name"] for _, item in columns)],
        ["process", *(int(item["name"] != "signal") for _, item in columns)],
        ["rate", *[-1] * len(columns)],
        *([start, *(row.get(k, "-") for k in range(len(columns)))] for start, row in rows.items()),
        *([line] for line in others),
    ]
    (folder / "card.txt").write_text("\n".join(" ".join(map(str, line)) for line in lines))
    return folder / "card.txt"
