"""The intervals of simulated experiments that share one model and its thresholds."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from deficithawk.calibration.protocol import Calibration
from deficithawk.inference.control_bound import with_control_bound
from deficithawk.inference.discovery.core import Core
from deficithawk.inference.discovery.discover import extension_significance
from deficithawk.inference.level import Level
from deficithawk.inference.limit import power_floor
from deficithawk.inference.run import Run
from deficithawk.inference.search import rough_limit
from deficithawk.inference.trials import (
    BAND_QUANTILES,
    TrialLimits,
    draw_trials,
    limits_down_to,
    limits_reaching,
)
from deficithawk.model.arrays import Floats
from deficithawk.statistic.hawk import Hawk

# The thresholds' errors should not outweigh the scatter of the trials. So many trials get the usual
# number of toys, and others get theirs in proportion, between these factors. CLs starts
# without a generous number, and never gets fewer.
_USUAL_TRIALS, _LEAST_EFFORT, _MOST_EFFORT = 2000, 0.5, 4


class Intervals(NamedTuple):
    lower: Floats
    upper: TrialLimits
    calibration: Calibration


def intervals(
    hawk: Hawk,
    level: Level,
    unknown: Mapping[str, Floats],
    poi: float,
    count: int,
    run: Run,
    only_truth: bool,
) -> Intervals:
    """With `only_truth`, a limit only says on which side of the true POI it lies."""
    extra = sum(unknown.values(), np.zeros(1))
    trials = draw_trials(
        hawk, hawk.yields.repeated_at(poi)._replace(steady=extra), count, run.toys.seed
    )
    truth = poi * hawk.events_per_poi
    effort = min(max(count / _USUAL_TRIALS, 1 if run.cls else _LEAST_EFFORT), _MOST_EFFORT)
    calibration = run.calibration(hawk, max(rough_limit(hawk, trials), truth), effort)
    bounded = with_control_bound(hawk, level, poi)
    if not only_truth:
        upper = limits_down_to(BAND_QUANTILES[0], hawk, trials, bounded, calibration, run)
    elif truth:
        upper = limits_reaching(hawk, trials, bounded, calibration, run, truth)
    else:
        upper = TrialLimits(*np.zeros((3, count)))
    if run.power_constraint:
        upper = TrialLimits(*np.maximum(upper, power_floor(hawk, bounded, run)[0]))

    lower = np.zeros(count)
    if isinstance(level, Core):
        if hawk.yields.variations is not None:
            # A core fluctuates the auxiliary data itself, so its trials have the true yields.
            rates = hawk.yields.truth_at(poi)._replace(steady=extra)
            trials = draw_trials(hawk, rates, count, run.toys.seed)
        lower = level.lower_limits(trials, poi, truth if only_truth else math.inf)
        for trial in np.flatnonzero(lower) if level.options.all_extensions else []:
            weakest = extension_significance(hawk, trials.select(np.array([trial])))
            if weakest < level.options.min_significance:
                lower[trial] = 0
    return Intervals(lower, upper, calibration)
