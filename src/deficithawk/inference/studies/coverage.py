"""How often an interval holds the true POI, where all trials can share one model."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from deficithawk.calibration.sample import binomial_error
from deficithawk.inference.discovery.core import Core
from deficithawk.inference.level import Level
from deficithawk.inference.run import Run
from deficithawk.inference.studies.intervals import intervals
from deficithawk.inference.trials import shift_error
from deficithawk.model.arrays import Floats
from deficithawk.results.parts import CoveragePoint
from deficithawk.results.types import Coverage
from deficithawk.statistic.hawk import Hawk


def coverage(
    hawk: Hawk,
    level: Level,
    unknown: Mapping[str, Floats],
    pois: Sequence[float],
    count: int,
    run: Run,
) -> Coverage:
    points = []
    for poi in pois:
        lower, upper, calibration = intervals(hawk, level, unknown, poi, count, run, True)
        truth = poi * hawk.events_per_poi
        fraction, weaker, stronger = (
            float(np.mean((lower <= truth) & (truth <= limits))) for limits in upper
        )
        error = math.hypot(fraction_error(fraction, count), shift_error(weaker, stronger))
        if isinstance(level, Core) and poi:
            error = math.hypot(error, level.error(truth))
        points.append(CoveragePoint(poi=poi, fraction=fraction, error=error))
    return Coverage(coverage=points, trials=count, unknown=list(unknown), **run.tally(calibration))


def fraction_error(fraction: float, count: int) -> float:
    # The +1 keeps the error above zero when every trial is covered.
    return binomial_error((fraction * count + 1) / (count + 2), count)
