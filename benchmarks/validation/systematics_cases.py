"""Workspaces on which the coverage of the hybrid treatment is measured."""

import gzip
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    """`keys` go with the workspace, and `pois` are the true values to try."""

    workspace: dict
    keys: dict
    pois: tuple[float, ...]


def _modifier(kind: str, name: str, data: object = None) -> dict:
    return {"name": name, "type": kind, "data": data}


def _normsys(name: str, high: float, low: float | None = None) -> dict:
    return _modifier("normsys", name, {"lo": low or 1 / high, "hi": high})


def _sample(name: str, yields: object, *modifiers: dict) -> dict:
    return {"name": name, "data": np.ravel(yields).tolist(), "modifiers": list(modifiers)}


def _signal(yields: object, *modifiers: dict) -> dict:
    return _sample("signal", yields, _modifier("normfactor", "mu"), *modifiers)


def _workspace(**channels: list[dict]) -> dict:
    """The observations are the backgrounds, so that the truth is the nominal point."""
    totals = {
        name: np.sum([s["data"] for s in samples if s["name"] != "signal"], axis=0)
        for name, samples in channels.items()
    }
    return {
        "version": "1.0.0",
        "channels": [{"name": name, "samples": samples} for name, samples in channels.items()],
        "observations": [{"name": name, "data": total.tolist()} for name, total in totals.items()],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }


def _measured_one_sided() -> Case:
    """Each raises the tested bin on one side only, and moves one control bin by 1.6 sigma."""
    in_tested, in_control = [], []
    for k, row in enumerate(np.eye(8)):
        sides = {"lo_data": (1000 - 50 * row).tolist(), "hi_data": (1000 + 50 * row).tolist()}
        in_control.append(_modifier("histosys", f"h{k}", sides))
        in_tested.append(_modifier("histosys", f"h{k}", {"lo_data": [100.0], "hi_data": [110.0]}))
    channels = {
        "SR": [_signal(1.0), _sample("b", 100.0, *in_tested)],
        "CR": [_sample("b", [1000.0] * 8, *in_control)],
    }
    return Case(_workspace(**channels), {"regions": "full", "control": ["CR"]}, (40.0,))


def simple_cases() -> dict[str, Case]:
    full, free = {"regions": "full"}, _modifier("normfactor", "k")
    per_bin = _modifier("shapesys", "errors", [100.0] * 10)
    one_sided = _modifier("histosys", "h", {"lo_data": [100.0], "hi_data": [130.0]})
    skewed = [_sample(f"b{k}", 1000.0, _normsys(f"r{k}", 2.0)) for k in range(10)]
    spread = (3.0, 10.0, 30.0, 100.0, 300.0)

    def one_bin(background: float, *modifiers: dict, on_signal: tuple = ()) -> dict:
        return _workspace(SR=[_signal(1.0, *on_signal), _sample("b", background, *modifiers)])

    def on_off(tau: float) -> Case:
        regions = {
            "SR": [_signal(1.0), _sample("b", 3.0, free)],
            "CR": [_sample("b", 3 * tau, free)],
        }
        return Case(_workspace(**regions), {**full, "control": ["CR"]}, (1.0, 3.0, 10.0))

    return {
        "10 bins of 1,000 +- 10%, all intervals": Case(
            _workspace(SR=[_signal([100.0] * 10), _sample("b", [1000.0] * 10, per_bin)]),
            {"regions": {"bin": "all"}},
            (1.0,),
        ),
        "1,000 with a 10% normsys": Case(
            one_bin(1000.0, _normsys("r", 1.1, 0.9)), full, spread[2:]
        ),
        "signal with a 30% normsys": Case(
            one_bin(0.0, on_signal=(_normsys("e", 1.3, 0.7),)), full, spread
        ),
        "50 with a factor-2 normsys": Case(one_bin(50.0, _normsys("r", 2.0)), full, spread[1:]),
        "5 with a factor-2 normsys": Case(one_bin(5.0, _normsys("r", 2.0)), full, spread[:3]),
        "100 with a one-sided histosys": Case(one_bin(100.0, one_sided), full, (10.0, 40.0)),
        "10 samples with factor-2 normsys": Case(
            _workspace(SR=[_signal(1.0), *skewed]), full, (3000.0,)
        ),
        "8 one-sided, measured in control": _measured_one_sided(),
        "on/off, b = 3, tau = 1": on_off(1.0),
        "on/off, b = 3, tau = 0.3": on_off(0.3),
    }


def sbottom_keys(folder: Path, signal: str = "1300_205_60") -> dict:
    base = folder / "workspaces" / "sbottom_a"
    block = {"path": str(base / "BkgOnly.json"), "control": ["CRtt_meff"]}
    patch = str(base / f"patch.sbottom_{signal}.json")
    return {"workspace": {**block, "patch": patch}, "regions": "full"}


def one_lepton_keys(folder: Path, simplified: bool = False) -> dict:
    base = folder / "workspaces"
    names = ["1lbb/workspace_v1.json.gz", "1lbb/patchsets_v1.json.gz"]
    if simplified:
        names = ["1lbb_simplified/1Lbb_BkgOnly.json", "1lbb_simplified/1Lbb_patchset.json"]
    block = {
        "path": str(base / names[0]),
        "patchset": str(base / names[1]),
        "verify": not simplified,
        "patch": "C1N2_Wh_hbb_700_200",
        "control": ["WREM_cuts", "STCREM_cuts", "TRHMEM_cuts", "TRMMEM_cuts", "TRLMEM_cuts"],
    }
    return {"workspace": block, "regions": "full"}


def invented_signal_keys(folder: Path, name: str) -> dict:
    """For `sleptons` and `stau`, whose control channels have CR in their names."""
    base = folder / "workspaces" / name
    channels = json.loads(gzip.decompress((base / "bkgonly.json.gz").read_bytes()))["channels"]
    block = {
        "path": str(base / "bkgonly.json.gz"),
        "patch": str(base / "invented_signal.json"),
        "control": [channel["name"] for channel in channels if "CR" in channel["name"]],
    }
    return {"workspace": block, "regions": "full"}
