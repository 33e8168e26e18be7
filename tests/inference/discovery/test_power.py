"""The best fit, the median significance and the power, against exact results."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import deficithawk as dh
from deficithawk.cli.verbs import deficithawk

COUNT = {"signal": [2], "backgrounds": {"known": [10]}, "regions": "full"}


def counting(**block):
    return dh.Analysis(COUNT | {"discovery": {"core": "full", **block}})


def exact_power(poi, sigmas):
    counts = np.arange(200)
    enough = stats.poisson.sf(counts - 1, 10) < stats.norm.sf(sigmas)
    return stats.poisson.pmf(counts, 10 + 2 * poi) @ enough


@pytest.mark.parametrize(
    "method", ["feldman-cousins", pytest.param("profile", marks=pytest.mark.slow)]
)
def test_the_power_and_the_median_significance_of_a_count(method):
    study = counting(method=method).sensitivity(1000, [3, 7], precision=0.05, workers=1)
    assert study.threshold == 3
    for point in study.points:
        assert point.power == pytest.approx(exact_power(point.poi, 3), abs=3 * point.power_error)
        median = stats.poisson.median(10 + 2 * point.poi)
        truth = stats.norm.isf(stats.poisson.sf(median - 1, 10))
        assert point.median_significance == pytest.approx(truth, abs=0.06)
        assert point.discovery_power > point.power
    power, significance = study.plot("power").axes
    assert list(power.lines[0].get_ydata()) == [point.power for point in study.points]
    assert significance.get_xlabel() == "True POI"


def test_the_threshold_is_the_one_asked_for_or_else_that_of_a_claim():
    assert counting(min_significance=2).sensitivity(50, 5).threshold == 2
    study = counting(min_significance=2).sensitivity(2000, 10, threshold=5)
    assert study.power == pytest.approx(exact_power(10, 5), abs=3 * study.power_error)
    assert "about 2 sigma" in str(study)
    assert "about 1.3 sigma" in str(counting().sensitivity(50, 5))


@pytest.mark.parametrize("threshold", [0, -1, "5", True, float("nan")])
def test_a_bad_threshold_is_refused(threshold):
    with pytest.raises(dh.InputError, match="threshold"):
        counting().sensitivity(10, threshold=threshold)


def test_a_threshold_needs_a_core():
    with pytest.raises(dh.InputError, match="needs a core"):
        dh.Analysis(COUNT).sensitivity(10, threshold=3)


def test_the_command_keeps_every_poi(tmp_path):
    path = tmp_path / "analysis.json"
    path.write_text(json.dumps(COUNT | {"version": 1}))
    arguments = ["sensitivity", str(path), "--poi", "1", "--poi", "4", "--trials", "100", "--json"]
    both = json.loads(CliRunner().invoke(deficithawk, arguments).stdout)
    alone = [dh.Analysis(COUNT).sensitivity(100, poi) for poi in (1, 4)]
    assert [point["mean"] for point in both["points"]] == [study.mean for study in alone]
    assert (both["true_poi"], both["mean"]) == (4, alone[1].mean)


@pytest.mark.parametrize(
    ("keys", "best"),
    [
        ({"discovery": {"core": "full"}}, (30 - 14) / 3),
        ({"discovery": {"core": "full"}, "data": [3, 3]}, 0),
        # These counts are the expected ones at POI = 5.
        ({"data": [20, 9]}, 5),
        ({"data": [3, 3]}, 0),
        (
            {
                "data": [20, 9],
                "backgrounds": {"b": {"values": [10, 4], "uncertainties": {"u": 0.2}}},
            },
            5,
        ),
    ],
)
def test_the_best_fit(keys, best):
    model = COUNT | {"signal": [2, 1], "backgrounds": {"b": [10, 4]}, "data": [22, 8]}
    model["discovery"] = {"core": "full", "asymptotic": True}
    found = dh.Analysis(model | keys).discover(toys=200, workers=1)
    assert found.best_fit == pytest.approx(best, abs=1e-3)
    assert "Best fit" in str(found)
