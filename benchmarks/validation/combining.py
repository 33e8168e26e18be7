"""Mean limits of four simulated detectors, combined in several ways.

`combine`, with three region sets, is set against two methods after S. Yellin, arXiv:1105.2928.
These use the optimum interval: on the merged events, or on each detector at a raised level,
keeping the best limit. Each detector has a quarter of a flat signal, so a limit is in signal
events in all of them.
"""

import argparse
from pathlib import Path

import numpy as np

from deficithawk.analysis import assembly
from deficithawk.analysis.combination_inputs import open_inputs
from deficithawk.analysis.resources import Resources
from deficithawk.inference.studies.intervals import intervals

DETECTORS, CL = 4, 0.9
SETS = [{"x": "all"}, {"x": "above"}, "full"]
# Per detector, its unknown background: a density on [0, 1], and the events that it holds.
SCENARIOS = {
    "none": [None] * 4,
    "2 flat events in each": [("1", 2)] * 4,
    "20 at low energy in each, alike": [("exp(-x / 0.1)", 20)] * 4,
    "20 at low energy in each, reaching from 0.02 to 0.3": [
        (f"exp(-x / {reach})", 20) for reach in (0.02, 0.05, 0.1, 0.3)
    ],
    "20 in each, in a different quarter of the range": [
        (f"(x >= {k / 4}) & (x < {(k + 1) / 4})", 20) for k in range(4)
    ],
    "40 flat events in one, none in the others": [("1", 40), None, None, None],
    "40 flat events in three, none in the other": [("1", 40)] * 3 + [None],
}


def detector(share, backgrounds):
    return {
        "observables": {"x": {"range": [0, 1]}},
        "signal": {"pdf": "1", "total": share},
        "regions": {"x": "all"},
        "unknown": {
            str(k): {"pdf": each[0], "total": each[1]} for k, each in enumerate(backgrounds) if each
        },
    }


def limits(keys, trials, resources):
    """The upper limit of each simulated experiment without signal."""
    inputs = open_inputs(keys, Path())
    spec = inputs.completed(keys, (), inputs.ledger)
    with resources.run(spec) as run:
        hawk, level = assembly.study_subject(spec, inputs, run)[:2]
        unknown = inputs.yields(
            spec.get("unknown", {}), "unknown", hawk.yields.space, inputs.ledger
        )
        upper = intervals(hawk, level, unknown, 0.0, trials, run, only_truth=False)[1]
    return upper.limits / hawk.events_per_poi


def methods(backgrounds, trials, toys, resources):
    parts = {f"d{k}": detector(1 / DETECTORS, [each]) for k, each in enumerate(backgrounds)}
    common, yellin = {"toys": toys, "cl": CL}, {"toys": toys, "statistic": "yellin"}
    # All of the independent limits hold at once with the probability CL.
    raised = yellin | {"cl": CL ** (1 / DETECTORS), "toys": DETECTORS * toys}
    singles = [
        limits(part | raised | {"seed": seed}, trials, resources)
        for seed, part in enumerate(parts.values())
    ]
    return [
        *(limits({"combine": parts, "regions": each} | common, trials, resources) for each in SETS),
        limits(detector(1, backgrounds) | common | yellin, trials, resources),
        np.min(singles, axis=0),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--toys", type=int, default=3000)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--cache", type=Path, help="a toy store, which the scenarios then share")
    args = parser.parse_args()
    resources = Resources(workers=args.workers, cache=args.cache or False)
    print("| unknown background | `all` | `above` | `full` | merged events | best single limit |")
    print("| --- " * 6 + "|")
    for name, backgrounds in SCENARIOS.items():
        found = methods(backgrounds, args.trials, args.toys, resources)
        cells = (f"{each.mean():.1f}" for each in found)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
