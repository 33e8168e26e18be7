"""Expected limits, and a ranking of region sets by them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from deficithawk.calibration.sample import binomial_error
from deficithawk.inference.discovery.core import Core
from deficithawk.inference.level import Level
from deficithawk.inference.run import Run
from deficithawk.inference.studies.intervals import intervals
from deficithawk.inference.trials import band_of, shift_error
from deficithawk.model.arrays import Floats
from deficithawk.results.parts import Candidate, Ranking
from deficithawk.results.summary.reference import ONE_ESTIMATE
from deficithawk.results.types import Comparison, Sensitivity
from deficithawk.statistic.hawk import Hawk

CAUTION = (
    "A limit above the band may only mean that there is unknown background. "
    "It is no evidence of a signal."
)


def sensitivity(
    hawk: Hawk, level: Level, unknown: Mapping[str, Floats], poi: float, count: int, run: Run
) -> Sensitivity:
    lower, upper, calibration = intervals(hawk, level, unknown, poi, count, run, only_truth=False)
    varied, control = hawk.yields.variations is not None, hawk.yields.control_cells
    if control is not None and any((extra * control).any() for extra in unknown.values()):
        run.warn(
            "An `unknown` background reaches into the control channels, which must have none. The "
            "expected limits leave that part out. Run `coverage` to see the harm that it does, or "
            "test those channels instead."
        )
    limits, per_poi = upper.limits, hawk.events_per_poi
    from_thresholds = shift_error(upper.weaker.mean(), upper.stronger.mean())
    band = band_of(limits, 1 / per_poi)
    discovery: dict[str, Any] = {}
    if isinstance(level, Core):
        power = float(np.mean(lower > 0))
        discovery = {
            "lower_mean": float(lower.mean()) / per_poi,
            "lower_band": band_of(lower, 1 / per_poi),
            "discovery_power": power,
            "discovery_power_error": binomial_error(power, count),
        }
    return Sensitivity(
        mean=float(limits.mean()) / per_poi,
        mean_error=math.hypot(limits.std() / math.sqrt(count), from_thresholds) / per_poi,
        median=band.median or 0.0,
        band=band,
        trials=count,
        true_poi=poi,
        unknown=list(unknown),
        # With variations, the two ends come from different trials.
        empty_fraction=float(np.mean((limits == 0) | ((lower > limits) & (not varied)))),
        caution=CAUTION + (f" {ONE_ESTIMATE}" if varied else ""),
        **discovery,
        **run.tally(calibration),
    )


def comparison(studies: Mapping[tuple[str, str], Sensitivity]) -> Comparison:
    """Ranks sensitivities that are keyed by (region set, speculated background)."""
    candidates, ratios = [], dict[str, list[float]]()
    for (regions, unknown), study in studies.items():
        rivals = [other.mean for key, other in studies.items() if key[1] == unknown]
        ratios.setdefault(regions, []).append(study.mean / min(rivals) if min(rivals) else 1.0)
        candidate = Candidate(
            regions=regions,
            unknown=unknown,
            rank=1 + sum(mean < study.mean for mean in rivals),
            mean=study.mean,
            mean_error=study.mean_error,
            median=study.median,
            band=study.band,
        )
        candidates.append(candidate)
    ranking = [
        Ranking(regions=name, worst_ratio=max(each), mean_ratio=float(np.exp(np.log(each).mean())))
        for name, each in ratios.items()
    ]
    ranking.sort(key=lambda row: (row.worst_ratio, row.mean_ratio))
    return Comparison(candidates=candidates, ranking=ranking, trials=study.trials)
