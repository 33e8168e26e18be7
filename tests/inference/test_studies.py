import math

import numpy as np
import pyhf
import pytest
from problems import FLAT, THREE_BINS
from scipy import stats

import deficithawk as dh

COUNTING = {"signal": [1], "backgrounds": {"b": [6]}, "unknown": {"u": [3]}, "regions": "full"}


@pytest.mark.parametrize("method", ["exact", "toys"])
def test_expected_counting_limits_against_the_poisson_sum(method):
    counts = np.arange(60)
    limits = np.maximum(stats.gamma.ppf(0.9, counts + 1) - 6, 0)
    study = dh.sensitivity(COUNTING, trials=4000, method=method)
    assert study.mean == pytest.approx(
        limits @ stats.poisson.pmf(counts, 9), abs=3 * study.mean_error
    )
    tolerance = 1e-3 if method == "exact" else 0.03
    assert study.median == pytest.approx(limits[int(stats.poisson.median(9))], rel=tolerance)
    assert study.band.plus_1_sigma == pytest.approx(limits[12], rel=tolerance)
    assert study.unknown == ["u"]
    assert dh.sensitivity(COUNTING, unknown=None, method=method).mean < study.band.minus_1_sigma + 2


def test_without_background_every_trial_has_the_same_limit():
    study = dh.sensitivity(FLAT, regions={"x": "below"})
    assert [study.mean, study.band.plus_2_sigma] == pytest.approx([math.log(10)] * 2, rel=1e-3)


def test_counting_coverage_against_the_poisson_sum():
    pois = [1.0, 3.3, 8.0]
    study = dh.coverage(pois, COUNTING, unknown=None, trials=20_000)
    for point, poi in zip(study.coverage, pois, strict=True):
        expected = stats.poisson.sf(stats.poisson.ppf(0.1, poi + 6) - 1, poi + 6)
        assert point.fraction == pytest.approx(expected, abs=3.5 * point.error)


@pytest.mark.slow
def test_trials_with_few_toys_of_their_own_give_the_poisson_sum():
    known = {"values": [100], "uncertainties": {"rate": 0.001}}
    spec = {"signal": [1], "backgrounds": {"b": known}, "regions": "full"}
    study = dh.coverage([30], spec, trials=600, workers=1)
    (point,), expected = study.coverage, stats.poisson.sf(stats.poisson.ppf(0.1, 130) - 1, 130)
    assert point.fraction == pytest.approx(expected, abs=3 * point.error)
    assert 500 < study.toys <= 4096


def test_compare_prefers_the_set_that_suits_the_background():
    result = dh.compare(
        {"inner": {"x": "below"}, "outer": {"x": "above"}, "all of it": "full"},
        FLAT,
        unknown={"wall": {"pdf": "x**3", "total": 20}},
        trials=300,
    )
    ranks = {row.regions: row.rank for row in result.candidates if row.unknown == "wall"}
    assert ranks == {"inner": 1, "all of it": 2, "outer": 3}
    assert result.ranking[0].regions == "inner"
    assert {row.unknown for row in result.candidates} == {"none", "wall"}


def test_a_split_divides_the_events_and_rescales_the_model():
    events = np.random.default_rng(0).random(400)
    whole = dh.Analysis({**FLAT, "data": events, "backgrounds": {"b": {"pdf": "10"}}})
    aside, rest = (
        whole.inspect(True, split={"fraction": 0.25, "seed": 3, "use": use})
        for use in ("aside", "rest")
    )
    assert aside.observed + rest.observed == 400
    assert aside.observed == pytest.approx(100, abs=4 * math.sqrt(75))
    assert (rest.yields["signal"], rest.yields["backgrounds"]["b"]) == pytest.approx((0.75, 7.5))
    assert aside.yields["signal"] == pytest.approx(0.25)


def test_blind_commands_do_not_read_the_data():
    analysis = dh.Analysis({**THREE_BINS, "data": {"path": "not-unblinded-yet.root"}})
    assert analysis.inspect().observed is None
    assert analysis.sensitivity(trials=20, toys=200).mean > 0
    with pytest.raises(dh.InputError, match="not-unblinded-yet"):
        analysis.upper_limit()


def test_a_scan_converts_units_and_survives_a_bad_point():
    signals = [
        {"value": 10, "signal": [2]},
        {"value": 20, "signal": [0]},
        {"value": 30, "signal": [4], "poi_scale": 3.0},
    ]
    result = dh.scan(
        [3], scan={"parameter": {"name": "mass", "unit": "GeV"}, "signals": signals},
        regions="full", poi={"unit": "cm2", "scale": 1e-45}, band=True, trials=50, workers=1,
    )  # fmt: skip
    first, failed, last = result.points
    events = stats.gamma.ppf(0.9, 4)
    assert first.upper_limit == pytest.approx(events / 2 * 1e-45, rel=1e-7, abs=0)
    assert first.band.median == pytest.approx(math.log(10) / 2 * 1e-45, rel=1e-3, abs=0)
    assert (failed.upper_limit, failed.parameters) == (None, {"mass": 20})
    assert "no signal" in failed.error
    assert (last.upper_limit, last.poi_limit) == pytest.approx((3 * events / 4, events / 4))


def test_a_workspaces_split_does_not_depend_on_the_other_channels():
    poi = [{"name": "mu", "type": "normfactor", "data": None}]
    samples = [{"name": "signal", "data": [1, 1], "modifiers": poi}]
    channels = [{"name": name, "samples": samples} for name in ("A", "SR")]
    model = pyhf.Model({"channels": channels}, poi_name="mu")
    keys = {"data": [70, 90, 200, 120], "split": {"fraction": 0.3, "seed": 3}, "show_data": True}
    both, alone = (dh.inspect(model, channels=names, **keys) for names in (["A", "SR"], ["SR"]))
    assert both.channels[1].observed == alone.channels[0].observed < 320
