"""H, its threshold and its p-value against the strength, for plots."""

import math

from deficithawk.calibration.protocol import Calibration
from deficithawk.inference.inversion import (
    FAR_OCTAVES,
    FEWEST_EVENTS,
    lattice_above,
    lattice_below,
    lattice_step,
)
from deficithawk.inference.level import SATURATED, Level
from deficithawk.inference.run import Run
from deficithawk.inference.trials import BAND_QUANTILES, as_band, draw_trials, quantiles_of
from deficithawk.model.arrays import Floats
from deficithawk.model.datasets import Datasets
from deficithawk.results.parts import CurvePoint
from deficithawk.statistic.hawk import Hawk

# So many toys in the tail draw a curve to 10% in p, and so many trials its band to 0.1 sigma.
# A quarter of the limit's toys also do: they place the crossing to twice its error.
_IN_TAIL, _TRIALS = 100, 400
# A curve of CLs starts where the median experiment has this much, and has at most so many points.
_HIGHEST_CLS, _MOST_POINTS = 0.8, 40


def curve(
    hawk: Hawk, observed: Datasets, level: Level, limit: float, calibration: Calibration, run: Run
) -> list[CurvePoint]:
    """Around the limit, from a modest number of toys. With CLs, it spans the expected band too."""
    count = min(run.trials_for_floor(hawk), _TRIALS)
    quiet = draw_trials(hawk, hawk.yields.quiet, count, run.toys.seed)

    def quantiles(strength: float) -> Floats:
        return quantiles_of(hawk.at(strength).values(quiet), BAND_QUANTILES)

    def point(strength: float) -> CurvePoint:
        value, expected = hawk.at(strength).values(observed)[0], quantiles(strength)
        run.toys.engine.progress.step()
        # Near the limit the toys must resolve the data too, or the curve of a deep deficit would
        # cross alpha well above it.
        deepest = min(value, expected[0]) if limit / 2 < strength < 2 * limit else expected[0]
        for toys in stages:
            if (distribution := calibration.at(strength, toys)).resolves(deepest):
                break
        alpha = level.roughly(strength)
        threshold = distribution.threshold(alpha)[0] if alpha > SATURATED else -math.inf
        return CurvePoint(
            poi=strength / hawk.events_per_poi,
            statistic=finite(hawk.reported(value)),
            threshold=finite(hawk.reported(threshold)),
            p_value=distribution.p_value(value),
            alpha=max(alpha, 0.0),
            expected=as_band(hawk.reported(expected)),
            expected_p=as_band(distribution.p_values(expected)),
        )

    stages = calibration.stages(min(_IN_TAIL / run.alpha, calibration.count / 4))
    reach = 3 / hawk.sharpness(limit)
    low, high = max(limit - 2 * reach, limit / 8, FEWEST_EVENTS), limit + min(reach, limit)
    step = lattice_step(math.log2(high / low) / 10)
    strengths = [lattice_above(low, step)]
    while strengths[-1] < high:
        # Far below the limit, every other point will do.
        strengths.append(lattice_above(strengths[-1], step * (1 + (strengths[-1] < limit / 2))))
    run.toys.engine.progress.plan("curve", len(strengths) * (stages[0] + 1))
    points = list(map(point, strengths))

    def expected_p(index: int) -> list[float]:
        return list(vars(points[index].expected_p).values())

    while run.cls and expected_p(-1)[-1] > run.alpha and len(points) < _MOST_POINTS:
        strengths.append(lattice_above(strengths[-1], FAR_OCTAVES))
        points.append(point(strengths[-1]))
    while run.cls and expected_p(0)[2] < _HIGHEST_CLS and len(points) < _MOST_POINTS:
        # Below the band, whole octaves will do.
        step = FAR_OCTAVES if expected_p(0)[0] < run.alpha else 1
        strengths.insert(0, lattice_below(strengths[0], step))
        points.insert(0, point(strengths[0]))
    run.toys.engine.progress.plan()
    return points


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
