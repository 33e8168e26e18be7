"""False exclusions stay within alpha. benchmarks/validation/measured_coverage.py goes further."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import deficithawk as dh

sys.path.append(str(Path(__file__).parents[1] / "benchmarks" / "validation"))

import coverage_cases as cases
from enumeration import Construction, Problem, package_intervals
from real_calls import both_routes
from references import UNIT_LINE

SIGMAS = 3.5
CL = cases.CL
REACH = 5
SMALL = Problem(signal=(0.5, 0.5), background=(0.25, 0.75), most=(8, 5))


def binomial_error(count):
    return math.sqrt(CL * (1 - CL) / count)


TRIALS = TOYS = 10_000
# 1.5 points. The result's own error will not do: at a jump of the threshold it reaches 5 points.
MARGIN = SIGMAS * math.hypot(binomial_error(TRIALS), binomial_error(TOYS))


def covered_fractions(spec, pois, unknown, seed):
    result = dh.coverage(
        pois, spec, unknown=unknown, trials=TRIALS, toys=TOYS, seed=seed, workers=1
    )
    return np.array([point.fraction for point in result.coverage])


@pytest.mark.parametrize("name", cases.plain_cases())
def test_plain_limits_cover(name):
    spec, unknown, pois = cases.plain_cases()[name]
    clean = covered_fractions(spec, pois[1::2], {}, seed=1)
    dirty = covered_fractions(spec, pois[1::2], unknown, seed=1)
    assert min(*clean, *dirty) > CL - MARGIN
    # Limits that are simply too weak would cover too. Discrete counts overcover a little.
    assert min(clean) < CL + 0.03
    assert np.mean(dirty) > np.mean(clean)


def test_limits_that_cover_three_points_too_little_would_fail():
    spec, _, pois = cases.plain_cases()["unbinned, S_4"]
    assert min(covered_fractions({**spec, "cl": CL - 0.03}, pois, {}, seed=1)) < CL - MARGIN


def test_coverage_of_one_region_is_a_poisson_tail_on_both_sides_of_each_jump():
    jumps = np.array(cases.poisson_jumps(1, range(1, 4)))
    pois = np.concatenate([jumps, jumps * (1 - 2 * cases.NUDGE)])
    exact = stats.poisson.sf([1, 2, 3, 0, 1, 2], pois)
    result = dh.coverage(pois, UNIT_LINE, regions="full", trials=TRIALS, workers=1)
    for point, fraction in zip(result.coverage, exact, strict=True):
        assert abs(point.fraction - fraction) < SIGMAS * math.sqrt(
            fraction * (1 - fraction) / TRIALS
        )


@pytest.mark.parametrize("method", ["feldman-cousins", "profile"])
@pytest.mark.parametrize("polluted", [False, True])
def test_discovery_intervals_cover_on_the_teeth(method, polluted):
    spec, unknown, _ = cases.discovery_cases()[f"{method} core"]
    pois = [0, *cases.teeth(0, range(2, 5)), 15]
    assert min(covered_fractions(spec, pois, unknown if polluted else {}, seed=2)) > CL - MARGIN


def test_the_profile_core_covers_off_nominal_when_redone_on_each_trial():
    # Each trial has toys of its own, so their noise is part of the binomial error.
    trials, fractions = 300, []
    for seed, truth in enumerate(["yields 1 sigma high", "yields 2 sigma low"], start=3):
        spec = cases.nuisance_case(cases.TRUTHS[truth]).spec
        result = dh.coverage([0, 12], spec, trials=trials, toys=199, seed=seed, workers=1)
        fractions += [point.fraction for point in result.coverage]
    # These fail below 84% at any one point, and below 87% on average.
    assert min(fractions) > CL - SIGMAS * binomial_error(trials)
    assert np.mean(fractions) > CL - SIGMAS * binomial_error(len(fractions) * trials)


def test_real_limits_of_every_outcome_cover_and_match_an_exact_construction(tmp_path):
    # Limits rise with counts, so it is safe to let few counts stand for all higher ones.
    toys, few = 4096, SMALL._replace(most=(2, 3))
    intervals = package_intervals(few, None, toys=toys, cache=tmp_path)
    for unknown in (0.0, (0.0, 2.0), (1.0, 0.0)):
        assert intervals.worst(REACH, unknown)[0] > CL - SIGMAS * binomial_error(toys)

    step = 0.004
    roomy = SMALL._replace(most=(24, 24))
    exact = Construction(roomy).limits(np.arange(step, 12, step), 1 - CL)
    exact = exact[(roomy.outcomes <= few.most).all(axis=1)]
    offsets, errors = (intervals.upper - exact)[exact < 9], intervals.upper_error[exact < 9]
    assert len(offsets) > 5
    assert np.all(np.abs(offsets) < SIGMAS * errors + step)


def test_exact_discovery_intervals_of_every_outcome_never_undercover():
    # A background in proportion to the signal needs no toys, so there is no error to allow for.
    intervals = package_intervals(SMALL._replace(background=(0.25, 0.25)), "feldman-cousins")
    assert intervals.toys == 0
    assert intervals.worst(REACH)[0] == pytest.approx(CL, abs=1e-6)
    assert intervals.worst(REACH, (0.0, 2.0))[0] > CL - 1e-6


@pytest.mark.parametrize("core", [None, {"core": {"x": [0, cases.CORE_EDGE]}}])
def test_shared_thresholds_give_the_intervals_of_real_calls(core):
    spec = {**UNIT_LINE, "regions": {"x": "below"}} | ({"discovery": core} if core else {})
    shared, real = both_routes(spec, poi=8.0, trials=5, seed=5)
    # Studies interpolate between lattice points, to well within the default precision of 1%.
    np.testing.assert_allclose(shared, real, rtol=0.005)
