"""Limit curves and workspaces, beside the fastest other programs.

Each figure is the processor time of a process of its own on one core, from reading the files to
the answer, without imports or compiling. The files are in the folder that DEFICITHAWK_DATA names.

A peer is never a dependency. Install each in an environment of its own, and name that folder in a
variable. Without it, its rows are skipped.

    DARKLIM_ENV    darklim==0.1.3, which needs Python 3.9, NumPy below 1.24 and gfortran
    NEXTSTAT_ENV   nextstat (AGPL)

LARGE_WORKSPACE may name a file to take in place of the invented one; its control channels are CR*.
Arguments choose the rows that start with them, such as `cresst` or `sbottom`.
"""

import functools
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

sys.path.append(str(Path(__file__).parent / "validation"))
sys.path.append(str(Path(__file__).parents[1] / "examples" / "cpd"))

import exclusion_curve as cpd_example
import numpy as np
from systematics_cases import invented_signal_keys, one_lepton_keys, sbottom_keys
from whole_answer import patched

import deficithawk as dh

CRESST_EVENTS, CRESST_RANGE = "cresst3/C3P1_DetA_AR.dat", (0.03, 16)
SLOPES = np.geomspace(0.01, 5, 50).tolist()
ALONE = {"workers": 1, "cache": False}
CLS = {"cl": 0.95, "cls": True, **ALONE}
# Work that takes under this many seconds is run three times, and the quickest counts.
BRIEF = 1.0


def data() -> Path:
    return Path(os.environ["DEFICITHAWK_DATA"]).resolve()


def run_json(command: list, given: dict | None = None) -> dict:
    def once() -> dict:
        text = subprocess.check_output(command, input=json.dumps(given), text=True)
        return json.loads(text.splitlines()[-1])

    runs = [once()]
    runs += [once() for _ in range(2 if runs[0]["seconds"] < BRIEF else 0)]
    return min(runs, key=lambda run: run["seconds"])


def run_peer(name: str, given: dict) -> dict:
    python = Path(os.environ[f"{name.upper()}_ENV"], "bin", "python")
    return run_json([python, "-I", Path(__file__).with_name(f"peer_{name}.py")], given)


def darklim() -> dict:
    low, high = CRESST_RANGE
    path = str(data() / CRESST_EVENTS)
    return run_peer("darklim", {"path": path, "low": low, "high": high, "slopes": SLOPES})


def nextstat(keys: Callable, highest: float) -> dict:
    workspace = json.dumps(patched(keys(data())["workspace"]))
    pois = np.linspace(highest / 12, highest, 12).tolist()
    return run_peer("nextstat", {"workspace": workspace, "pois": pois, "alpha": 0.05})


def limits_of(scan: dh.Scan) -> list[float]:
    if failed := [f"{point.name}: {point.error}" for point in scan.points if point.error]:
        sys.exit("\n".join(failed))
    return [point.poi_limit for point in scan.points]


def cresst(statistic: str, regions: str, slopes: list[float] = SLOPES) -> list[float]:
    keys = {
        "observables": {"energy": {"range": list(CRESST_RANGE)}},
        "data": {"path": str(data() / CRESST_EVENTS)},
        "signal": {"pdf": "exp(-energy / slope)", "total": 1},
        "scan": {"parameter": {"name": "slope"}, "values": slopes},
    }
    analysis = dh.Analysis(keys | {"statistic": statistic, "regions": {"energy": regions}})
    return limits_of(analysis.scan(**ALONE))


def cpd(statistic: str) -> list[float]:
    """Each spectrum is at about its published limit, so these should be near 1."""
    spectra = sorted((data() / "cpd").glob("oi_drde_mass_*.txt"))
    analysis = cpd_example.search(data() / "cpd", spectra, statistic)
    return limits_of(analysis.scan(**ALONE))


def with_band(keys: dict) -> list[float]:
    return [dh.Analysis(keys).upper_limit(band=True, **CLS).upper_limit]


def cls_limit(keys: dict) -> list[float]:
    return [dh.Analysis(keys).upper_limit(**CLS).upper_limit]


def discover(keys: dict) -> list[float]:
    block = {key: value for key, value in keys["workspace"].items() if key != "control"}
    analysis = dh.Analysis(keys | {"workspace": block, "discovery": {"core": "full"}})
    return [analysis.discover(cl=0.95, **ALONE).upper_limit]


def one_bin(seen: int) -> dict:
    """A background of 100, with an error of 3."""
    signal = {"name": "s", "data": [10.0], "modifiers": [modifier("mu", "normfactor")]}
    known = {"name": "b", "data": [100.0], "modifiers": [modifier("b", "shapesys", [3.0])]}
    return workspace_keys({"SR": ([signal, known], [seen])}, "full")


def invented(channels: int, sources: int, per_sample: int) -> dict:
    """Half of the channels are for control. Each has ten bins, and three of its six backgrounds
    float. A sample has `per_sample` of the `sources`, each as a normsys and a histosys."""
    rng, contents = np.random.default_rng(0), {}
    for number in range(channels):
        in_control = number < channels // 2
        name, samples = f"{'CR' if in_control else 'SR'}{number}", []
        yields = rng.uniform(0.2, 1, (7, 1)) * 0.8 ** np.arange(10) * (800 if in_control else 30)
        yields[0] = np.linspace(0.1, 3, 10) * (0.05 if in_control else 1)
        for k, nominal in enumerate(yields):
            own = [modifier(f"k{k}" if k else "mu", "normfactor")] if k < 4 else []
            own.append(modifier(f"staterror_{name}", "staterror", (0.05 * nominal).tolist()))
            for source in rng.choice(sources, per_sample, replace=False):
                rate, shift = rng.normal(0, 0.01), nominal * rng.normal(0, 0.01, 10)
                ends = {
                    "hi_data": (nominal + shift).tolist(),
                    "lo_data": (nominal - shift).tolist(),
                }
                own.append(modifier(f"np{source}", "normsys", {"hi": 1 + rate, "lo": 1 - rate}))
                own.append(modifier(f"np{source}", "histosys", ends))
            samples.append({"name": f"s{k}", "data": nominal.tolist(), "modifiers": own})
        contents[name] = samples, rng.poisson(yields[1:].sum(axis=0)).tolist()
    return workspace_keys(contents, {"bin": "above"}, control=["CR*"])


def large() -> dict:
    if "LARGE_WORKSPACE" not in os.environ:
        return invented(24, 1000, 200)
    block = {"path": os.environ["LARGE_WORKSPACE"], "control": ["CR*"]}
    return {"workspace": block, "regions": {"bin": "above"}}


def modifier(name: str, kind: str, values: object = None) -> dict:
    return {"name": name, "type": kind, "data": values}


def workspace_keys(channels: dict, regions: object, **options: object) -> dict:
    spec = {
        "channels": [{"name": name, "samples": each[0]} for name, each in channels.items()],
        "observations": [{"name": name, "data": each[1]} for name, each in channels.items()],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }
    return {"workspace": {"path": spec, **options}, "regions": regions}


class Row(NamedTuple):
    """`work` takes what `given` returns, and may cost `target` times the `yardstick`.

    `warm_up` is small work of the same kind, which compiles or loads the kernels.
    """

    work: Callable
    given: Callable
    warm_up: Callable
    yardstick: str
    target: float


def curve_row(work: Callable, statistic: str, regions: str, target: float) -> Row:
    warm_up = functools.partial(cresst, statistic, regions, [30.0])
    return Row(work, lambda: statistic, warm_up, "DarkLim", target)


def workspace_row(work: Callable, keys: Callable, yardstick: str, target: float) -> Row:
    small = discover if work is discover else with_band
    return Row(work, keys, lambda: small(invented(4, 5, 2)), yardstick, target)


def one_lepton() -> dict:
    return one_lepton_keys(data())


def all_signals(keys: dict) -> list[float]:
    return limits_of(dh.Analysis(keys).scan(band=True, **CLS))


# The variable that each needs, and how to measure it. nextstat scans to about twice its limit.
YARDSTICKS = {
    "DarkLim": ("DARKLIM_ENV", darklim),
    "nextstat, sbottom": ("NEXTSTAT_ENV", lambda: nextstat(sbottom_keys, 5.0)),
    "nextstat, 1Lbb": ("NEXTSTAT_ENV", lambda: nextstat(one_lepton_keys, 2.0)),
    "CLs, ordinary data": ("DEFICITHAWK_DATA", lambda: ours("CLs, ordinary data")),
}
ROWS = {
    "cresst, yellin on all": curve_row(lambda s: cresst(s, "all"), "yellin", "all", 3),
    "cresst, t on all": curve_row(lambda s: cresst(s, "all"), "t", "all", 3),
    "cresst, t on auto": curve_row(lambda s: cresst(s, "auto"), "t", "auto", 3),
    "cpd, yellin": curve_row(cpd, "yellin", "all", 60),
    "cpd, t": curve_row(cpd, "t", "all", 60),
    "sbottom with band": workspace_row(
        with_band, lambda: sbottom_keys(data()), "nextstat, sbottom", 1
    ),
    "1Lbb with band": workspace_row(with_band, one_lepton, "nextstat, 1Lbb", 0.2),
    "125 signals with bands": workspace_row(all_signals, one_lepton, "nextstat, 1Lbb", 4),
    "CLs, 3 sigma under": workspace_row(cls_limit, lambda: one_bin(70), "CLs, ordinary data", 3),
    "CLs, 5 sigma under": workspace_row(cls_limit, lambda: one_bin(50), "CLs, ordinary data", 3),
    "sleptons, discover": workspace_row(
        discover, lambda: invented_signal_keys(data(), "sleptons"), "nextstat, 1Lbb", 2
    ),
    "large workspace": workspace_row(cls_limit, large, "nextstat, 1Lbb", 2),
}
ORDINARY = {"CLs, ordinary data": workspace_row(cls_limit, lambda: one_bin(100), "", 1)}


def ours(name: str) -> dict:
    return run_json([sys.executable, __file__, "--one", name])


def measure_one(name: str) -> dict:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore")
    row = (ROWS | ORDINARY)[name]
    row.warm_up()
    given, start = row.given(), time.process_time()
    limits = row.work(given)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return {"seconds": seconds, "limits": limits, "megabytes": megabytes}


def span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.4g}" for value in (min(values), max(values))))


def report(prefixes: tuple[str, ...] = ("",)) -> None:
    print(f"\n{'beside the peers, one core':28}{'seconds':>8}{'ratio':>7}{'target':>7}{'MB':>5}")
    for name, (variable, measure) in YARDSTICKS.items():
        chosen = [k for k, row in ROWS.items() if row.yardstick == name and k.startswith(prefixes)]
        if chosen and variable not in os.environ:
            print(f"{name}: skipped, since {variable} is not set")
        elif chosen:
            theirs = measure()
            print(f"{name:28}{theirs['seconds']:8.2f}{'':21}limits {span(theirs['limits'])}")
            for key in chosen:
                print(line(key, ours(key), theirs), flush=True)


def line(name: str, found: dict, theirs: dict) -> str:
    ratio, limits = found["seconds"] / theirs["seconds"], f"limits {span(found['limits'])}"
    if name.startswith("cresst"):
        ratios = np.divide(found["limits"], theirs["limits"])
        limits = f"{span(ratios)} of its limits, {np.median(ratios):.4g} at the median"
    cost = f"{found['seconds']:8.2f}{ratio:7.2f}{ROWS[name].target:7}{found['megabytes']:5.0f}"
    return f"  {name:26}{cost}  {limits}"


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure_one(sys.argv[2])))
    else:
        report(tuple(sys.argv[1:]) or ("",))
