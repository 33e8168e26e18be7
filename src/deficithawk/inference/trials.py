"""Simulated experiments, and their upper limits from thresholds that they all share."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from deficithawk import ceilings
from deficithawk.calibration.draw import Drawer
from deficithawk.calibration.protocol import Calibration, sigmas_of
from deficithawk.calibration.streams import stream_key
from deficithawk.inference.inversion import (
    FEWEST_EVENTS,
    SHIFTS,
    Test,
    first_accepted,
    lattice_below,
    nearby,
)
from deficithawk.inference.level import Level
from deficithawk.inference.run import Run
from deficithawk.inference.search import climb, planned_work, rough_limit
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.datasets import Datasets
from deficithawk.model.yields import Rates
from deficithawk.results.parts import Band
from deficithawk.statistic.hawk import Hawk

BAND_QUANTILES = tuple((1 + math.erf(sigmas / math.sqrt(2))) / 2 for sigmas in range(-2, 3))
# For the time left: the limits of many trials take about this many strengths.
_USUAL_ROUNDS = 16


class TrialLimits(NamedTuple):
    """A strength per trial; `weaker` and `stronger` have the level moved by the `SHIFTS`."""

    limits: Floats
    weaker: Floats
    stronger: Floats


def shift_error(weaker: float, stronger: float) -> float:
    """The Monte Carlo error of a quantity, from its values with the shifted levels."""
    return float(weaker - stronger) / float(np.ptp(SHIFTS))


def draw_trials(hawk: Hawk, rates: Rates, count: int, seed: int) -> Datasets:
    drawer = Drawer(rates, hawk.regions, hawk.yields.space)
    ceilings.enforce(count, ceilings.TRIALS, "trials", "Ask for fewer.")
    ceilings.enforce(
        count * drawer.entries,
        ceilings.TRIAL_ENTRIES,
        "Trials times events (or bins) per trial",
        "Ask for fewer trials.",
    )
    return drawer.draw(stream_key(seed, "trials"), 0, count)


def limits_down_to(
    quantile: float, hawk: Hawk, trials: Datasets, level: Level, calibration: Calibration, run: Run
) -> TrialLimits:
    """`trial_limits`, with the toys that CLs needs to tell apart those down to this quantile."""

    def at_quantile(strength: float) -> tuple[float, float]:
        return strength, _quantile(hawk.at(strength).values(trials), quantile)

    calibration.deepen(*at_quantile(lattice_below(rough_limit(hawk, trials) / 2, 1)))
    while True:
        found = trial_limits(hawk, trials, level, calibration, run)
        if not (run.cls and (edge := _quantile(found.limits, quantile))):
            return found
        strength, value = at_quantile(nearby(edge))
        if not calibration.deepen(strength, value):
            break
    if not calibration.resolves(strength, value):
        run.note(
            "With this number of `toys`, CLs cannot resolve the deeper deficits of simulated "
            "experiments, so the lowest expected limits are weaker than they need be. Use more "
            "`toys`, or leave their number open."
        )
    return found


def trial_limits(
    hawk: Hawk,
    trials: Datasets,
    level: Level,
    calibration: Calibration,
    run: Run,
    lowest: float = FEWEST_EVENTS,
) -> TrialLimits:
    """Each trial's highest accepted strength; 0 if there is none from `lowest` up."""
    progress, held, subset = run.toys.engine.progress, np.arange(trials.size), trials

    def statistic(strength: float, chosen: Ints) -> Floats:
        nonlocal held, subset
        # The limits spread over about six sigma, which the search crosses at an even pace.
        done = trials.size - len(chosen)
        share = 0.5 + sigmas_of(done / trials.size) / 6
        progress.step(f"{done:,} of {trials.size:,} trials done", share * (share > 0.2))
        # Copying costs about as much as scoring, so finished trials leave in batches.
        if len(chosen) < 0.8 * len(held):
            held, subset = chosen, trials.select(chosen)
        return hawk.at(strength).values(subset)[np.searchsorted(held, chosen)]

    def weakest(strength: float) -> float:
        return float(np.nanmax(hawk.at(strength).values(trials)))

    progress.plan(f"0 of {trials.size:,} trials done", planned_work(calibration, _USUAL_ROUNDS))
    top = climb(hawk, calibration, weakest, level, rough_limit(hawk, trials), trials)
    span = max(top, nearby(lowest)), lowest
    found = first_accepted(statistic, trials.size, calibration, level, span, run.precision, True)
    progress.plan()
    return TrialLimits(*np.nan_to_num(found.strengths))


def limits_reaching(
    hawk: Hawk, trials: Datasets, level: Level, calibration: Calibration, run: Run, truth: float
) -> TrialLimits:
    """Enough of each limit to tell whether it reaches `truth`: it is at least that if so."""
    values = np.nan_to_num(hawk.at(truth).values(trials), nan=math.inf, posinf=math.inf)
    calibration.deepen(truth, _quantile(values, BAND_QUANTILES[0]))
    # The error of p is taken where it decides: at about the threshold.
    edge = np.array([_quantile(values, level.alpha)])
    test = Test.of(calibration.at(truth), edge, level.at(truth), level.error(truth))
    limits = truth * replace(test, values=values).accepted
    rejected = np.flatnonzero(~limits.all(axis=0))
    if len(rejected):
        # A higher strength may still be accepted.
        rest = trial_limits(hawk, trials.select(rejected), level, calibration, run, truth)
        limits[:, rejected] = np.maximum(limits[:, rejected], rest)
    return TrialLimits(*limits)


def band_of(values: Floats, scale: float = 1.0) -> Band:
    return as_band(quantiles_of(values, BAND_QUANTILES) * scale)


def as_band(quantiles: Floats) -> Band:
    low2, low1, median, high1, high2 = (q if math.isfinite(q) else None for q in quantiles.tolist())
    return Band(
        minus_2_sigma=low2,
        minus_1_sigma=low1,
        median=median,
        plus_1_sigma=high1,
        plus_2_sigma=high2,
    )


def quantiles_of(values: Floats, shares: Sequence[float] | float) -> Floats:
    """The lowest values with at least these shares at or below them. Failed fits are left out."""
    ranked = np.sort(values[~np.isnan(values)])
    return ranked[np.ceil(np.multiply(shares, len(ranked))).astype(int) - 1]


def _quantile(values: Floats, share: float) -> float:
    return float(quantiles_of(values, share))
