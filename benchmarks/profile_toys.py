"""The cost of one profile likelihood toy on one core."""

import os
import time
from pathlib import Path

import numpy as np
import pyhf

from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.workspace.source import open_workspace
from deficithawk.inference.discovery.toys.truth import distribution_at, roots
from deficithawk.profile.likelihood import ProfileLikelihood

TOYS = {"auto": 20_000, "minuit": 300, "pyhf": 40}
PUBLISHED = {
    "ATLAS sbottom": {
        "path": "sbottom_a/BkgOnly.json",
        "patch": "sbottom_a/patch.sbottom_1300_205_60.json",
    },
    "ATLAS 1Lbb": {
        "path": "1lbb/workspace_v1.json.gz",
        "patchset": "1lbb/patchsets_v1.json.gz",
        "patch": "C1N2_Wh_hbb_700_200",
    },
}


def build_model() -> pyhf.Model:
    """A peak on a falling background."""
    x = np.linspace(0, 1, 20)
    signal, background = 4 * np.exp(-0.5 * ((x - 0.6) / 0.1) ** 2), 30 * np.exp(-2 * x)
    tilt = 0.2 * (x - 0.5) * background
    shape = {"lo_data": list(background - tilt), "hi_data": list(background + tilt)}
    samples = [
        {
            "name": "signal",
            "data": list(signal),
            "modifiers": [
                {"name": "mu", "type": "normfactor", "data": None},
                {"name": "efficiency", "type": "normsys", "data": {"lo": 0.9, "hi": 1.1}},
            ],
        },
        {
            "name": "background",
            "data": list(background),
            "modifiers": [
                {"name": "rate", "type": "normsys", "data": {"lo": 0.85, "hi": 1.15}},
                {"name": "tilt", "type": "histosys", "data": shape},
            ],
        },
    ]
    return pyhf.Model({"channels": [{"name": "SR", "samples": samples}]})


def thin_template(bins: int) -> pyhf.Model:
    """A peak on a flat background of one Monte Carlo event a bin."""
    peak = np.exp(-0.5 * (np.linspace(-5, 5, bins)) ** 2) * 40 / bins
    factor = {"name": "mu", "type": "normfactor", "data": None}
    errors = {"name": "mc", "type": "shapesys", "data": [0.6] * bins}
    samples = [
        {"name": "signal", "data": list(peak), "modifiers": [factor]},
        {"name": "background", "data": [0.6] * bins, "modifiers": [errors]},
    ]
    return pyhf.Model({"channels": [{"name": "SR", "samples": samples}]})


def likelihood_of(block: dict, fitter: str = "auto", base: Path = Path()) -> ProfileLikelihood:
    ledger = Ledger()
    arrays = open_workspace(block, base, ledger).build(ledger).model.samples
    return ProfileLikelihood(arrays, np.ones(arrays.size, dtype=bool), fitter)


def seconds_per_toy(likelihood: ProfileLikelihood, toys: int) -> float:
    """Processor seconds at the nominal yields, drawing included and compilation not."""
    distribution = distribution_at(likelihood, likelihood.model.with_poi(likelihood.model.inits, 1))
    roots(likelihood, 1.0, distribution.draw(np.uint64(0), np.arange(2)))
    began = time.process_time()
    failed = np.isnan(roots(likelihood, 1.0, distribution.draw(np.uint64(1), np.arange(toys))))
    if failed.any():
        raise RuntimeError(f"{failed.sum()} fits failed with {likelihood.fitter!r}.")
    return (time.process_time() - began) / toys


def measure() -> dict[str, float]:
    """Seconds per toy on 20 bins with three nuisance parameters, by who fits it."""
    model = build_model()
    seconds = {
        fitter: seconds_per_toy(likelihood_of({"path": model}, fitter), TOYS[fitter])
        for fitter in ("auto", "minuit")
    }
    data = model.expected_data(model.config.suggested_init())
    calculator = pyhf.infer.calculators.ToyCalculator(
        data, model, ntoys=TOYS["pyhf"], track_progress=False
    )
    began = time.process_time()
    calculator.distributions(1.0)
    # pyhf fits that many toys under each of two hypotheses.
    seconds["pyhf"] = (time.process_time() - began) / (2 * TOYS["pyhf"])
    return seconds


if __name__ == "__main__":
    costs = measure()
    for name, cost in costs.items():
        print(f"{name:8}{1e6 * cost:10.1f} us a toy{costs['pyhf'] / cost:10.1f} times pyhf's rate")
    larger = {f"thin, {n} bins": likelihood_of({"path": thin_template(n)}) for n in (150, 1500)}
    if folder := os.environ.get("DEFICITHAWK_DATA"):
        base = Path(folder) / "workspaces"
        larger |= {name: likelihood_of(block, base=base) for name, block in PUBLISHED.items()}
    for name, core in larger.items():
        cost = seconds_per_toy(core, 200_000 // core.floating)
        print(f"{name:16}{1e6 * cost:10.1f} us a toy{core.floating:6} nuisance parameters")
