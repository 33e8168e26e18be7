"""Results against numbers from elsewhere; benchmarks/validation/reference gives their credit."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest

import deficithawk as dh
from deficithawk.inference.discovery import unified

sys.path.append(str(Path(__file__).parents[1] / "benchmarks" / "validation"))

import public_analyses
import pulls
from enumeration import Construction, Problem
from references import REGIONS, UNIT_LINE, read_table

SIGMAS = 3.5
BELOW = {**UNIT_LINE, "regions": {"x": "below"}}
THREE_BINS = Problem(signal=(2, 1.5, 1), background=(0.5, 1.5, 3), most=(20, 20, 22))
THREE_BIN_DATA = {"values": [1, 2, 14]}
FELDMAN_COUSINS = read_table("feldman_cousins")


def assert_agrees(value, error, written):
    """To the digits written, plus the Monte Carlo error if there is one."""
    half_a_digit = 0.5 * 10.0 ** -len(written.partition(".")[2])
    assert abs(value - float(written)) <= half_a_digit + SIGMAS * error


def assert_limit(result, written):
    assert result.method != "exact" or result.upper_limit_error == 0
    assert_agrees(result.upper_limit, result.upper_limit_error, written)


@pytest.mark.parametrize("regions", REGIONS)
def test_no_events_give_the_poisson_limit_for_every_region_set(regions):
    result = dh.upper_limit({"events": []}, UNIT_LINE, regions=REGIONS[regions], workers=1)
    assert_limit(result, "2.302585")


@pytest.mark.parametrize(("count", "written"), [(3, "6.68078"), (23, "30.4533")])
def test_the_full_space_gives_poisson_limits(count, written):
    result = dh.upper_limit(np.linspace(0, 1, count), UNIT_LINE, regions="full")
    assert result.method == "exact"
    assert_limit(result, written)


@pytest.mark.parametrize("method", ["exact", "toys"])
def test_thresholds_of_upper_cuts(method):
    result = dh.thresholds([3, 10, 100], BELOW, method=method, workers=1)
    for point, written in zip(result.thresholds, ["-2.14597", "-2.28826", "-2.51967"], strict=True):
        assert_agrees(point.value, point.error, written)


@pytest.mark.parametrize("method", ["exact", "toys"])
def test_upper_cuts_on_three_events(method):
    assert_limit(dh.upper_limit([0, 0.5, 0.7], BELOW, method=method, workers=1), "8.8704")


def test_three_bins():
    tested = dh.hypotest(2, THREE_BIN_DATA, THREE_BINS.spec, workers=1)
    by_size = sorted(tested.regions, key=lambda region: region.signal_fraction)
    for region, written in zip(by_size, ["-1.997960", "-2.396227", "-0.564108"], strict=True):
        assert_agrees(region.statistic, 0, written)
    assert_agrees(tested.p_value, tested.p_value_error, "0.023013")
    assert_limit(dh.upper_limit(THREE_BIN_DATA, THREE_BINS.spec, workers=1), "1.325")


def test_the_enumerated_construction_gives_the_three_bin_p_value():
    (observed,) = np.flatnonzero((THREE_BINS.outcomes == THREE_BIN_DATA["values"]).all(axis=1))
    assert_agrees(Construction(THREE_BINS).p_values(2)[observed], 0, "0.023013")


@pytest.mark.parametrize(
    ("events", "lower", "upper", "empty"),
    [
        ([0, 0.5, 0.7], "0.351", "9.298", False),
        ([], "0.00", "3.67", False),
        ([0.1] * 13, "24.75", "23.36", True),
    ],
)
def test_discovery_with_a_counting_core(events, lower, upper, empty):
    result = dh.discover({"events": events}, BELOW, core={"x": [0, 0.3]}, workers=1)
    assert (result.method, result.empty) == ("exact", empty)
    assert_agrees(result.lower_limit, 0, lower)
    assert_limit(result, upper)


def counting_experiment(row):
    return int(row["n"]), float(row["background"]), round(1 - float(row["cl"]), 9)


def test_feldman_cousins_tables():
    for row in FELDMAN_COUSINS:
        given = counting_experiment(row)
        ends = {
            "lower": unified.lower_end(*given),
            "upper": unified.upper_end(*given),
            "upper_plain": unified.plain_upper_end(*given),
        }
        written = {key: float(row[key]) for key in ends if row[key]}
        assert {key: ends[key] for key in written} == pytest.approx(written, abs=0.01), row


@pytest.mark.parametrize("row", FELDMAN_COUSINS[::8], ids=lambda row: "-".join(row.values()))
def test_the_core_interval_is_feldman_and_cousins(row):
    count, background, _ = counting_experiment(row)
    result = dh.discover(
        {"values": [count, 30]},
        signal={"values": [1, 1]},
        backgrounds={"known": {"values": [background, background]}},
        regions={"bin": "below"},
        core={"bin": [0, 1]},
        cl=float(row["cl"]),
        workers=1,
    )
    lower, upper = result.core_interval
    assert upper == pytest.approx(float(row["upper"]), abs=0.01)
    assert not row["lower"] or lower == pytest.approx(float(row["lower"]), abs=0.01)


@pytest.mark.parametrize(
    ("regions", "statistic", "published"), [("below", "t", 6.23), ("all", "yellin", 11.25)]
)
def test_mean_limits_of_the_papers_first_figure(regions, statistic, published):
    result = dh.sensitivity(
        UNIT_LINE,
        regions={"x": regions},
        statistic=statistic,
        unknown={"edge": {"pdf": "x**3", "total": 20}},
        trials=1000,
        toys=2048,
        workers=1,
    )
    # The paper's means come from 1,000 trials too.
    their_error = (result.band.plus_1_sigma - result.band.minus_1_sigma) / 2 / math.sqrt(1000)
    assert abs(result.mean - published) < SIGMAS * math.hypot(result.mean_error, their_error)


def test_the_hawk_beats_the_core_in_the_papers_ninth_figure():
    generator, analysis = np.random.default_rng(9), dh.Analysis(BELOW)
    for _ in range(3):
        events = 0.3 + 0.7 * generator.power(4, generator.poisson(20))
        result = dh.discover(events, analysis, core={"x": [0, 0.3]}, workers=1)
        assert result.upper_limit < result.core_interval[1] == pytest.approx(2.44 / 0.3, abs=0.03)


@pytest.mark.parametrize("events", [1, 5])
def test_the_mean_poisson_limit_is_a_sum_over_counts(events):
    unknown = {"flat": {"pdf": "1", "total": events}}
    result = dh.sensitivity(UNIT_LINE, regions="full", unknown=unknown, trials=20_000, workers=1)
    assert abs(result.mean - pulls.mean_poisson_limit(events)) < SIGMAS * result.mean_error


@pytest.mark.parametrize("table", pulls.TABLES)
def test_pulls_look_like_noise(table):
    rows = pulls.quick_rows(table)[:: 2 if table == "mean_limits" else 1]
    found = [pull for row in rows for pull in pulls.TABLES[table](row)]
    sizes = np.array([pull.pull for pull in found if pull.pull is not None])
    assert [pull for pull in found if abs(pull.pull or 0) > SIGMAS] == []
    assert np.sqrt(np.mean(sizes**2)) < 1 + SIGMAS / math.sqrt(len(sizes))


@pytest.mark.parametrize(("experiment", "mass"), public_analyses.KNOWN_LIMITS)
def test_limits_on_public_data(public_data, experiment, mass):
    spec = public_analyses.binned_spec(public_data, experiment, mass)
    known = public_analyses.KNOWN_LIMITS[experiment, mass]
    result = dh.Analysis(spec).upper_limit(workers=1)
    assert result.upper_limit == pytest.approx(known, rel=public_analyses.TOLERANCE)
