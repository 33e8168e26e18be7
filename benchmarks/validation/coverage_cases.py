"""Analyses whose coverage is measured, and the true signals at which it is most at risk."""

from typing import NamedTuple

import numpy as np
import pyhf
from references import UNIT_LINE
from scipy import stats

from deficithawk.inference.discovery import unified

CL = 0.9
CORE_EDGE = 0.3
# Just past a jump: far beyond rounding, yet too near to move any probability.
NUDGE = 1e-6


class Case(NamedTuple):
    spec: dict
    unknown: dict
    pois: list[float]


def poisson_jumps(share: float, counts: range) -> list[float]:
    """Where a count in a region with this share of the signal has just become excluded."""
    return [stats.gamma.ppf(CL, n + 1) / share * (1 + NUDGE) for n in counts]


def teeth(core_background: float, counts: range) -> list[float]:
    """Both sides of the Feldman-Cousins lower limits, where alpha_LL peaks and then drops."""
    lowers = [unified.lower_end(n, core_background, 1 - CL) / CORE_EDGE for n in counts]
    return [lower * (1 + side * NUDGE) for lower in lowers if lower for side in (-1, 1)]


def plain_cases() -> dict[str, Case]:
    edge = {"edge": {"pdf": "x**3", "total": 5}}
    spread = [1.0, 2.0, 3.0, 5.0, 8.0, 13.0, 30.0]
    known = {"backgrounds": {"known": {"pdf": "x", "total": 20}}}
    binned = {**UNIT_LINE, **known, "observables": {"x": {"bins": 10, "range": [0, 1]}}}
    jumps = poisson_jumps(1, range(5))
    return {
        "one region": Case({**UNIT_LINE, "regions": "full"}, edge, spread + jumps),
        "unbinned, below": Case({**UNIT_LINE, "regions": {"x": "below"}}, edge, spread + jumps),
        "unbinned, all": Case({**UNIT_LINE, "regions": {"x": "all"}}, edge, spread + jumps),
        "unbinned, S_4": Case(
            {**UNIT_LINE, "regions": {"x": {"quantiles": 4}}},
            edge,
            spread + jumps + poisson_jumps(0.75, range(2)),
        ),
        "unbinned t, known background, below": Case(
            {**UNIT_LINE, **known, "regions": {"x": "below"}}, edge, spread
        ),
        "binned t, known background, all": Case({**binned, "regions": {"x": "all"}}, edge, spread),
    }


def discovery_cases() -> dict[str, Case]:
    """The paper's figure 9, and the same with a known background."""
    periphery = {"periphery": {"pdf": f"max(x - {CORE_EDGE}, 0)**3", "total": 20}}
    cases = {}
    for label, known, counts in (("", 0, range(1, 7)), (", known background", 10, range(3, 7))):
        backgrounds = {"known": {"pdf": "x", "total": known}} if known else {}
        spec = {**UNIT_LINE, "backgrounds": backgrounds, "regions": {"x": "below"}}
        core = {"core": {"x": [0, CORE_EDGE]}}
        pois = [0.0, 2.5, 9.0, 15.0, 30.0, *teeth(known * CORE_EDGE**2, counts)]
        for method in ("feldman-cousins", "profile"):
            discovery = {**core, "method": method}
            cases[f"{method} core{label}"] = Case({**spec, "discovery": discovery}, periphery, pois)
    return cases


def nuisance_model() -> pyhf.Model:
    """Four bins, with 10% on the signal, and 20% and a tilt on the background."""
    background = np.array([3.0, 4.0, 6.0, 8.0])
    tilt = np.array([0.15, 0.05, -0.05, -0.15]) * background
    shape = {"lo_data": (background - tilt).tolist(), "hi_data": (background + tilt).tolist()}
    signal_modifiers = [
        {"name": "mu", "type": "normfactor", "data": None},
        {"name": "efficiency", "type": "normsys", "data": {"lo": 0.9, "hi": 1.1}},
    ]
    background_modifiers = [
        {"name": "rate", "type": "normsys", "data": {"lo": 0.8, "hi": 1.2}},
        {"name": "tilt", "type": "histosys", "data": shape},
    ]
    samples = [
        {"name": "signal", "data": [0.25] * 4, "modifiers": signal_modifiers},
        {"name": "background", "data": background.tolist(), "modifiers": background_modifiers},
    ]
    return pyhf.Model({"channels": [{"name": "SR", "samples": samples}]})


# True nuisance parameters, in sigmas.
TRUTHS = {
    "nominal": {},
    "yields 1 sigma high": {"efficiency": 1.0, "rate": 1.0, "tilt": 1.0},
    "yields 1 sigma low": {"efficiency": -1.0, "rate": -1.0},
    "yields 2 sigma low": {"efficiency": -2.0, "rate": -2.0},
}


def nuisance_case(truth: dict[str, float]) -> Case:
    spec = {
        "workspace": {"path": nuisance_model(), "truth": truth},
        "regions": {"bin": "below"},
        "discovery": {"core": {"bin": [0, 2]}, "method": "profile"},
    }
    return Case(spec, {"periphery": {"values": [0, 0, 2, 10]}}, [0.0, 4.0, 12.0, 30.0])
