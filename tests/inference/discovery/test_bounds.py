"""The bounds on alpha_LL that let a search pass over strengths, against looking at them all."""

import sys
from pathlib import Path

import numpy as np
import pytest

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


@pytest.mark.parametrize("background", [0, 3, 100])
@pytest.mark.parametrize("low", [20, 150])
def test_a_sample_of_the_teeth_bounds_them_all(background, low):
    counts = range(background + 500)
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
