"""The bounds on alpha_LL that let a search pass over strengths, against looking at them all."""

import itertools
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import deficithawk as dh
from deficithawk.inference.control_bound import ControlBound
from deficithawk.inference.discovery import unified
from deficithawk.inference.level import just_below

sys.path.append(str(Path(__file__).parents[3] / "benchmarks" / "validation"))
from significances import opened


def counting(background, **discovery):
    keys = {"signal": [1], "backgrounds": {"known": [background]}, "data": [0]}
    return opened(keys | {"discovery": {"core": "full", **discovery}})


def lowest_at_teeth(core, low, counts):
    teeth = [tooth for tooth in map(core.lower_limit, counts) if tooth > low]
    return min(core.at(just_below(tooth)) for tooth in teeth)


@pytest.mark.parametrize(
    ("background", "low"), [*itertools.product([0, 3, 100, 1000], [3, 20, 150]), (10_000, 400)]
)
def test_a_sample_of_the_teeth_bounds_them_all(background, low):
    counts = range(background, background + 500 + background // 10)
    with counting(background) as (core, _):
        bound = core.lowest(low, core.lower_limit(counts[-1]))
        assert bound <= lowest_at_teeth(core, low, counts) + 1e-9


@pytest.mark.parametrize(("background", "sigmas"), [(0, 0), (3, 0), (100, 0), (3, 5), (100, 3)])
def test_no_later_tooth_is_much_deeper_than_those_looked_at(background, sigmas):
    with counting(background, min_significance=sigmas) as (core, _):
        for low in (0.1, 10, 60):
            assert core.lowest_above(low) <= lowest_at_teeth(core, low, range(400)) + 0.01


@pytest.mark.parametrize("sigmas", [0, 3])
@pytest.mark.parametrize("background", [3, 1000])
def test_a_profile_core_leaves_the_level_that_it_promises(background, sigmas):
    keys = {"method": "profile", "min_significance": sigmas}
    with counting(background, **keys) as (core, _):
        strengths = core._settled * np.geomspace(1, 2, 9)
        assert min(map(core.at, strengths)) >= core.lowest_above(strengths[0]) > 0


def test_lengthening_stops_where_it_no_longer_matters():
    ends = [end(9900, 10_000, 0.1) for end in (unified.upper_end, unified.plain_upper_end)]
    assert ends[0] == pytest.approx(ends[1], rel=0.01)


def profiled(backgrounds, error=None, **discovery):
    known = {"values": backgrounds} | ({"uncertainties": {"rate": error}} if error else {})
    keys = {"signal": [1] * len(backgrounds), "data": np.round(backgrounds)}
    discovery = {"core": "full", "method": "profile", **discovery}
    return opened(keys | {"backgrounds": {"known": known}, "discovery": discovery})


@pytest.mark.parametrize(
    ("backgrounds", "error"), [([3], None), ([3], 0.001), ([3 / 160] * 160, None)]
)
def test_a_profile_core_bounds_the_teeth_of_a_count_however_it_is_binned(backgrounds, error):
    with counting(3) as (exact, _), profiled(backgrounds, error) as (core, _):
        for tooth in (just_below(exact.lower_limit(n)) for n in (7, 8, 9, 10)):
            assert core.at(tooth) < exact.at(tooth) + 0.002


@pytest.mark.parametrize(
    ("background", "error", "smooth", "monotonic"),
    [(100, None, False, False), (1e4, None, True, False), (3, 0.3, True, True)],
)
def test_steps_are_told_from_a_smooth_statistic(background, error, smooth, monotonic):
    with profiled([background], error) as (core, _):
        assert core.criticals.smooth(2 * core.fits.resolution) == smooth
        assert core.criticals.monotonic == monotonic


@pytest.mark.parametrize("sigmas", [0, 3])
def test_interpolated_alpha_lower_against_the_gaussian_one(sigmas):
    with (
        profiled([1e4], 0.01, min_significance=sigmas) as (core, _),
        profiled([1e4], 0.01, min_significance=sigmas, asymptotic=True) as (formula, _),
    ):
        for strength in 141 * np.array([0.3, 0.9, 1.3, 1.7, 2.5, 5, 11]):
            bound, error = core.alpha_lower(strength)
            truth = formula.alpha_lower(strength)[0]
            assert error < 0.006
            assert bound - error == pytest.approx(truth, abs=3.5 * error + 1e-4)
    assert truth == pytest.approx(stats.norm.sf(1.645), abs=1e-4)


def test_refinement_brings_the_bound_down_to_the_teeth():
    with counting(3) as (exact, _), profiled([3]) as (core, _):
        strength = 0.995 * exact.lower_limit(12)
        first = exact.at(strength) - core.at(strength)
        while core.refine(strength):
            pass
        assert 0 < exact.at(strength) - core.at(strength) < min(first / 2, 0.003)


def test_the_level_of_a_count_lies_between_its_bounds_with_a_control_channel_too():
    with counting(3) as (exact, _), profiled([3]) as (core, _):
        cautious, hopeful = ControlBound(core, 0, 100, "control").bounds()
        for strength in np.geomspace(0.5, 16, 30):
            truth = exact.at(strength) / 2
            assert cautious.at(strength) - 0.001 < truth < hopeful.at(strength) + 0.001
            assert cautious.error(strength) == 0 < core.error(strength)


def exact_and_from_toys(count, background, seed=0):
    keys = {"signal": [1], "backgrounds": {"known": [background]}, "regions": "full"}
    keys |= {"core": "full", "seed": seed, "workers": 1}
    return dh.discover([count], **keys).upper_limit, dh.discover([count], method="profile", **keys)


@pytest.mark.parametrize(("count", "seed"), [(0, 0), (1, 0), (2, 10540), (3, 1), (6, 2), (10, 0)])
def test_the_limit_of_a_count_ends_on_the_right_tooth_without_a_warning(count, seed):
    exact, toys = exact_and_from_toys(count, 3, seed)
    assert 0 <= toys.upper_limit - exact < 2.5 * toys.upper_limit_error
    assert toys.upper_limit_error < 0.02 * toys.upper_limit
    assert not any("Monte Carlo error" in warning for warning in toys.warnings)


@pytest.mark.parametrize(("count", "background"), [(11, 3), (0, 30)])
def test_a_limit_on_a_tooth_that_no_toys_can_decide_states_the_way_down(count, background):
    """There p and alpha_LL add up to all of alpha, or all but a trace of it."""
    exact, toys = exact_and_from_toys(count, background, 10540)
    assert toys.upper_limit_error < toys.upper_limit - exact < 2.5 * toys.upper_limit_error
    assert any("Monte Carlo error" in warning for warning in toys.warnings)
