"""The test of one POI, thresholds, and the upper limit."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from deficithawk.calibration.sample import binomial_error
from deficithawk.inference import cautions
from deficithawk.inference.control_bound import with_control_bound
from deficithawk.inference.curve import curve, finite
from deficithawk.inference.describe import cut_ends, describe_all, describe_region, region_cautions
from deficithawk.inference.impacts import with_impacts
from deficithawk.inference.inversion import nearby
from deficithawk.inference.level import Level
from deficithawk.inference.projections import projections
from deficithawk.inference.residuals import excesses, overpredicted
from deficithawk.inference.run import Run
from deficithawk.inference.search import easiest_to_search, find_limit, observed_winner, rough_limit
from deficithawk.inference.trials import BAND_QUANTILES, draw_trials, limits_down_to, shift_error
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.results.parts import Estimate
from deficithawk.results.types import Hypotest, Limit, Thresholds
from deficithawk.statistic.hawk import Hawk

# A command that tests one strength can afford more toys for it than a search can.
_SINGLE_POINT_EFFORT = 8
_MOST_REGIONS_IN_A_TEST = 50_000
_MOST_REGIONS_IN_A_LIMIT = 2_000


def hypotest(hawk: Hawk, data: Data, poi: float, run: Run) -> Hypotest:
    strength = poi * hawk.events_per_poi
    observed = Datasets.observed(data, hawk.yields.space, hawk.regions.scanned)
    value, details = _winner(hawk, data, observed, strength, run, _MOST_REGIONS_IN_A_TEST)
    calibration = run.calibration(hawk, strength, _SINGLE_POINT_EFFORT)
    calibration.deepen(strength, value)
    distribution = calibration.at(strength)
    judged, (p, p_background) = distribution.p_value(value), distribution.tails(value)
    error = binomial_error(judged, distribution.size(value))
    if run.cls:
        details |= {"p_background": p_background, "cls": judged, "cls_error": error}
        cautions.about_depth(calibration, strength, value, run)
    level = with_control_bound(hawk, Level(run.alpha))
    cautions.about_control_bound(level, strength, run)
    return Hypotest(
        poi=poi,
        statistic=finite(hawk.reported(value)),
        p_value=p,
        p_value_error=binomial_error(p, calibration.count) if run.cls else error,
        excluded=judged <= level.at(strength) or strength > level.ceiling,
        **details,
        **run.tally(calibration),
    )


def thresholds(hawk: Hawk, pois: Sequence[float], run: Run) -> Thresholds:
    calibration = run.calibration(hawk, max(pois) * hawk.events_per_poi, _SINGLE_POINT_EFFORT)
    points = []
    for poi in pois:
        value, error = calibration.at(poi * hawk.events_per_poi).threshold(run.alpha)
        if math.isfinite(value):
            error = (hawk.reported(value + error) - hawk.reported(value - error)) / 2
        points.append(Estimate(poi=poi, value=finite(hawk.reported(value)), error=finite(error)))
    return Thresholds(thresholds=points, **run.tally(calibration))


def upper_limit(hawk: Hawk, data: Data, level: Level, run: Run, pictures: bool = True) -> Limit:
    """Without `pictures`, what only plots need is left out."""
    observed = Datasets.observed(data, hawk.yields.space, hawk.regions.scanned)
    level = with_control_bound(hawk, level)
    searched = easiest_to_search(hawk)
    found = find_limit(searched, observed, level, run)
    cautions.about_control_bound(level, found.strength, run)
    strength, error = found.strength, found.error
    if run.power_constraint:
        floor, floor_error = power_floor(hawk, level, run)
        if floor > strength:
            strength, error = floor, floor_error
            if error > run.precision * strength:
                run.warn(
                    f"The power constraint sets this limit, with a Monte Carlo error of "
                    f"{error / strength:.1%}. A finer `--precision` draws more trials for it."
                )
    if not strength:
        run.warn(
            "Every positive POI is excluded: the data lies below the known background. "
            + (
                "Check that background."
                if run.power_constraint
                else "Set `cls: true`, or `power_constraint: true`."
            )
        )

    # With nothing accepted, the regions are shown at the limit of an experiment without events.
    shown = strength or -math.log(run.alpha)
    most_listed = _MOST_REGIONS_IN_A_LIMIT if pictures else None
    _, details = _winner(hawk, data, observed, shown, run, most_listed)
    if run.cls:
        value = observed_winner(searched, observed, near := nearby(shown))[0]
        cautions.about_depth(found.calibration, near, value, run)
    if strength and not (run.cls or run.power_constraint):
        cautions.about_luck(searched, found.calibration, level, strength, observed, run)
    # Before the curve, whose failed fits do not bear on the limit.
    details |= run.tally(found.calibration)
    calibration = found.calibration if searched is hawk else run.calibration(hawk, shown)
    return Limit(
        upper_limit=strength / hawk.events_per_poi,
        upper_limit_error=error / hawk.events_per_poi,
        empty=not strength,
        power_constrained=strength > found.strength,
        unconstrained_limit=found.strength / hawk.events_per_poi,
        region_poi=shown / hawk.events_per_poi,
        curve=curve(hawk, observed, level, shown, calibration, run) if pictures else [],
        **details,
    )


def power_floor(hawk: Hawk, level: Level, run: Run) -> tuple[float, float]:
    """The -1 sigma limit expected without signal or unknown background, and its error."""
    scale = rough_limit(hawk, draw_trials(hawk, hawk.yields.quiet, 1, run.toys.seed))
    calibration = run.calibration(hawk, scale)
    trials = draw_trials(hawk, hawk.yields.quiet, run.trials_for_floor(hawk), run.toys.seed)
    share = BAND_QUANTILES[1]
    found = limits_down_to(share, hawk, trials, level, calibration, run)
    blur = binomial_error(share, trials.size)
    low, floor, high = np.quantile(
        found.limits, [share - blur, share, share + blur], method="inverted_cdf"
    )
    shift = shift_error(np.quantile(found.weaker, share), np.quantile(found.stronger, share))
    return float(floor), math.hypot((high - low) / 2, shift)


def _winner(
    hawk: Hawk, data: Data, observed: Datasets, strength: float, run: Run, most_listed: int | None
) -> tuple[float, dict[str, Any]]:
    """H, and the result's fields that describe the regions."""
    value, place = observed_winner(hawk, observed, strength)
    region, share, cut = None, np.zeros(hawk.yields.space.size), {}
    if place is not None:
        region = describe_region(
            hawk, place, strength, data, finite(hawk.reported(value)), observed
        )
        share, cut = hawk.regions.share(place), cut_ends(region)
        for caution in region_cautions(hawk, share):
            run.warn(caution)
        cautions.about_monte_carlo(hawk, place, strength, run)
    if warning := overpredicted(hawk.yields, data):
        run.warn(warning)
    details: dict[str, Any] = {"region": region, "regions": [], "projections": []}
    if most_listed is not None:
        if place is not None and hawk.yields.hybrid:
            details["frozen"] = with_impacts(hawk, place, strength)
        details["regions"] = describe_all(hawk, strength, data, most_listed)
        details["excesses"] = excesses(hawk.yields, data)
        details["projections"] = projections(
            hawk.yields, data, hawk.signal_at(strength), share, cut
        )
    return value, details
