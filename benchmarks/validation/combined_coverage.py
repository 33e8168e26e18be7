"""False exclusions by a combination of a binned, an unbinned and a workspace part.

The analysis is redone for each of many estimates of an efficiency and a background rate, which
scatter around the truth, and with a new control count. Each time it tests events that NumPy draws
at the truth. It counts as a false exclusion if the true POI is itself excluded, which a limit does
no more often. Exits with 1 if a case falls short.
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from deficithawk.analysis import assembly
from deficithawk.analysis.combination_inputs import open_inputs
from deficithawk.analysis.resources import Resources
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets

ALPHA, TOYS, DATASETS, ALARM = 0.1, 499, 100, 3.5
SHAPE = np.array([0.4, 0.3, 0.2, 0.1])


class Case(NamedTuple):
    """The true events in each part, and the relative error of their common estimate."""

    signal: float
    known: float
    signal_error: float = 0
    known_error: float = 0
    dirt: float = 0
    one_name: bool = True


CASES = {
    "3 signal and 2 known events, each with a shared 20% error": Case(3, 2, 0.2, 0.2),
    "the same, and 30 unknown events in one of the parts": Case(3, 2, 0.2, 0.2, dirt=30),
    "30 signal with a shared 20% error, 2 known": Case(30, 2, 0.2),
    "10 signal, 40 known with a shared 20% error": Case(10, 40, 0, 0.2),
    "30 signal and 40 known with shared errors, wrongly named apart": Case(
        30, 40, 0.2, 0.2, one_name=False
    ),
}


def parts_of(case, pulls, rng):
    """The parts' keys. The estimates are off by the same factor in all of them."""
    errors = {"efficiency": case.signal_error, "rate": case.known_error}
    signal = case.signal * (1 + case.signal_error) ** pulls[0]
    known = case.known * (1 + case.known_error) ** pulls[1]

    def uncertain(name, part):
        return {name if case.one_name else f"{name}_{part}": errors[name]} if errors[name] else {}

    def source(keys, name, part):
        return keys | ({"uncertainties": found} if (found := uncertain(name, part)) else {})

    def normsys(name):
        return [
            {"name": key, "type": "normsys", "data": {"hi": 1 + error, "lo": 1 / (1 + error)}}
            for key, error in uncertain(name, "collider").items()
        ]

    def factor(name):
        return {"name": name, "type": "normfactor", "data": None}

    def sample(name, values, *modifiers):
        return {"name": name, "data": list(values), "modifiers": list(modifiers)}

    tank = {
        "signal": source({"values": signal * SHAPE}, "efficiency", "tank"),
        "backgrounds": {"known": source({"values": [known / 4] * 4}, "rate", "tank")},
        "regions": {"bin": "all"},
    }
    crystal = {
        "observables": {"x": {"range": [0, 1]}},
        "signal": source({"pdf": "x", "total": signal}, "efficiency", "crystal"),
        "backgrounds": {"known": source({"pdf": "1", "total": known}, "rate", "crystal")},
        "regions": {"x": "above"},
    }
    # The error is that of the transfer from a control channel with ten times the background.
    samples = {
        "SR": [
            sample("signal", signal * SHAPE, factor("mu"), *normsys("efficiency")),
            sample("known", [known / 4] * 4, factor("k"), *normsys("rate")),
        ],
        "CR": [sample("known", [10 * case.known], factor("k"))],
    }
    counts = {"SR": np.zeros(4), "CR": rng.poisson([10 * case.known])}
    workspace = {
        "version": "1.0.0",
        "channels": [{"name": name, "samples": each} for name, each in samples.items()],
        "observations": [{"name": name, "data": each.tolist()} for name, each in counts.items()],
        "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
    }
    block = {"path": workspace, "channels": ["SR"], "control": ["CR"]}
    collider = {"workspace": block, "regions": {"bin": "below"}}
    return {"tank": tank, "crystal": crystal, "collider": collider}


def observed(case, rng):
    means = case.signal * SHAPE + case.known / 4
    events = rng.random(rng.poisson(case.signal)) ** 0.5, rng.random(rng.poisson(case.known))
    tank, collider = (Data(counts=rng.poisson(m) * 1.0) for m in (means + case.dirt / 4, means))
    return Data.combining([tank, Data(events=np.concatenate(events)[:, None]), collider])


def false_exclusions(case, pulls, seed, rng):
    spec = {"combine": parts_of(case, pulls, rng), "toys": TOYS, "seed": seed}
    with Resources(workers=1, cache=False).run(spec) as run:
        hawk = assembly.study_subject(spec, open_inputs(spec, Path()), run).hawk
        space, scanned, strength = hawk.yields.space, hawk.regions.scanned, hawk.events_per_poi
        datasets = [Datasets.observed(observed(case, rng), space, scanned) for _ in range(DATASETS)]
        values = hawk.at(strength).values(Datasets.joined(datasets))
        return np.mean(run.calibration(hawk, strength).at(strength).p_values(values) <= ALPHA)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimates", type=int, default=100)
    count, sound = parser.parse_args().estimates, True
    print(f"{count} estimates with {DATASETS} datasets each; nominal {ALPHA:.0%}")
    print("| in each part | false exclusions |\n| --- | --- |")
    for number, (name, case) in enumerate(CASES.items()):
        rng = np.random.default_rng(number)
        # One estimate from each slice of equal probability is far more precise than random ones.
        slices = np.array([rng.permutation(count), rng.permutation(count)]).T
        pulls = ndtri((slices + rng.random(slices.shape)) / count)
        rates = np.array([false_exclusions(case, each, k, rng) for k, each in enumerate(pulls)])
        # Neighbouring slices differ by little more than their noise.
        error = min(np.diff(rates[order]).std() for order in slices.argsort(axis=0).T)
        error /= np.sqrt(2 * count)
        sound &= not case.one_name or rates.mean() < ALPHA + ALARM * error
        print(f"| {name} | {rates.mean():.1%} ± {error:.1%} |", flush=True)
    sys.exit(not sound)


if __name__ == "__main__":
    main()
