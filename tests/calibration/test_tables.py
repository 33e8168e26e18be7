"""The shipped tables of H: that they are current, agree with toys, and give way to them."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest
from problems import FLAT

import deficithawk as dh
from deficithawk.analysis.assembly import plain_subject
from deficithawk.analysis.inputs import Inputs
from deficithawk.analysis.resources import Resources
from deficithawk.calibration import tabulated
from deficithawk.calibration.reduce import reduced_with_data
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.regions import prices
from deficithawk.statistic import priced_scoring

sys.path.append(str(Path(__file__).parents[2] / "benchmarks" / "validation"))

from shipped_tables import TABLES, pulls

ALL = {**FLAT, "regions": {"x": "all"}}
STEEP = {**FLAT, "signal": {"pdf": "exp(-3 * x)", "total": 1}}
EVENTS = np.random.default_rng(1).random(25) ** 2
each_table = pytest.mark.parametrize("name", TABLES)


@each_table
def test_each_table_is_current(name):
    for keys in TABLES[name].keys:
        result = dh.thresholds(10, STEEP | keys)
        assert result.method == "table", f"H has changed. Run benchmarks/make_tables.py {name}"


@pytest.mark.slow
@each_table
def test_tables_agree_with_fresh_toys(name):
    for strength, toys in [(2.6, 100_000), (5.3, 50_000), (23.0, 20_000), (300.0, 4000)]:
        assert np.abs(pulls(name, strength, toys)).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t_all", "yellin_all", "t_auto"])
def test_tables_agree_with_fresh_toys_at_high_counts(name):
    assert np.abs(pulls(name, 12_000.0, 1000)).max() < 4


@each_table
@pytest.mark.parametrize("cl", [0.68, 0.9, 0.95, 0.99])
def test_no_events_give_the_poisson_limit(name, cl):
    result = dh.upper_limit({"events": []}, STEEP | TABLES[name].keys[0], cl=cl)
    assert result.method == "table"
    assert result.upper_limit == pytest.approx(-math.log(1 - cl), abs=result.upper_limit_error)
    assert result.upper_limit_error < 0.01 * result.upper_limit


@pytest.mark.parametrize("strength", [0.003, 0.4, 1.7])
def test_one_event_has_the_p_value_of_its_gap(strength):
    # So gentle a gap is matched by an empty run, or by n events that leave 80% of the range free.
    exact = sum(
        math.exp(-strength) * strength**n / math.factorial(n) * (n + 1) * 0.2**n for n in range(9)
    )
    result = dh.hypotest(strength, [0.2], ALL)
    assert result.method == "table"
    assert result.p_value == pytest.approx(exact, abs=4 * result.p_value_error)


@each_table
def test_a_limit_agrees_with_toys_and_has_the_tables_error(name):
    spec = STEEP | TABLES[name].keys[0]
    table, toys = (dh.upper_limit(EVENTS, spec, method=m, workers=1) for m in ("auto", "toys"))
    assert (table.method, toys.method) == ("table", "toys")
    assert 0 < table.upper_limit_error < 0.01 * table.upper_limit
    error = math.hypot(table.upper_limit_error, toys.upper_limit_error)
    assert table.upper_limit == pytest.approx(toys.upper_limit, abs=4 * error)
    assert "table" in str(table)


@each_table
@pytest.mark.parametrize("size", [0, 1, 4, 12, 60, 700])
def test_no_step_that_is_called_clear_hides_an_accepted_strength(name, size):
    spec = FLAT | TABLES[name].keys[0]
    with Resources(workers=1, cache=False).run(spec) as run:
        hawk = plain_subject(spec, Inputs(spec, Path()), run).hawk
        calibration = run.calibration(hawk, 10)
    events = Data(events=np.random.default_rng(size).random((size, 1)) ** 1.3)
    observed = Datasets.observed(events, hawk.yields.space, hawk.regions.scanned)
    simplest, stretched = reduced_with_data(hawk, observed)
    strengths = (size + 2) * 2.0 ** np.linspace(2, -2, 129)
    values = np.array([simplest.at(strength).values(stretched) for strength in strengths])
    p = [calibration.at(s).p_values(own) for s, own in zip(strengths, values, strict=True)]
    levels, cleared = np.array([0.01, 0.03, 0.05, 0.1, 0.2, 0.32]), 0
    for length in (4, 16, 64):
        for outer in range(0, len(strengths) - length, 2):
            ends = [outer, outer + length]
            known = calibration.at(strengths[outer])
            clear = ~calibration.may_exceed(tuple(strengths[ends]), values[ends], known, levels)
            assert np.all(np.max(p[outer : outer + length + 1]) <= levels[clear[:, 0]])
            cleared += clear.sum()
    assert cleared > 100


@pytest.mark.parametrize("regions", ["all", "auto"])
def test_a_scans_points_are_the_lone_limits(regions):
    spec = FLAT | {"signal": {"pdf": "exp(-k * x)"}, "regions": {"x": regions}}
    spec["data"] = {"events": np.round(np.random.default_rng(3).random(300) ** 3, 3)}
    analysis = dh.Analysis(spec | {"scan": {"parameter": {"name": "k"}, "values": [40, 0, 3, 900]}})
    for point in analysis.scan(workers=1).points:
        lone = analysis.upper_limit(patch=point.name)
        assert (point.upper_limit, point.region) == (lone.upper_limit, lone.region)


def test_without_background_cls_is_p():
    plain, cls = (dh.hypotest(20, EVENTS, ALL, cls=cls) for cls in (False, True))
    assert (cls.method, cls.cls, cls.p_background) == ("table", plain.p_value, 1)
    assert cls.cls_error == plain.p_value_error > 0
    toys = dh.hypotest(20, EVENTS, ALL, cls=True, toys=2000, workers=1)
    assert toys.p_background == pytest.approx(1)


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "toys"},
        {"toys": 1000},
        {"precision": 0.0008},
        {"cl": 0.9999},
        {"regions": {"x": "all", "min_signal_fraction": 0.01}},
        {"regions": {"x": {"max_events": 30}}},
        {"regions": {"x": "all", "where": "x < 0.9"}},
        {"statistic": "chi"},
        {"constraint": {"mean": 0, "sigma": 100}},
        {"backgrounds": {"known": {"pdf": "x", "total": 0.01}}},
        {"signal": {"pdf": "1", "total": 1, "uncertainties": {"rate": 0.01}}},
    ],
    ids=str,
)
def test_anything_else_takes_toys(keys):
    spec = ALL | keys
    with Resources(workers=1, cache=False).run(spec) as run:
        hawk = plain_subject(spec, Inputs(spec, Path()), run).hawk
        assert run.calibration(hawk, 10).method == "toys"


@pytest.mark.parametrize(
    ("module", "name", "value"), [(prices, "_FIRST_CUT", 1.01), (priced_scoring, "_LOG_RATIO", 1.7)]
)
def test_a_stale_table_is_not_used(monkeypatch, module, name, value):
    monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(tabulated, "_current", {})
    assert dh.thresholds(3, FLAT, workers=1).method == "toys"


@pytest.mark.parametrize("statistic", ["t", "t0", "yellin"])
@pytest.mark.parametrize(
    "regions",
    [
        "auto",
        {"x": "all"},
        {"x": "gaps"},
        {"x": {"around": 0.4}},
        {"x": {"quantiles": 4}},
        {"x": "all", "where": "x > 0.9"},
    ],
    ids=str,
)
def test_stretching_the_data_leaves_its_statistic(statistic, regions):
    signal = {"pdf": "exp(-25 * x) * (abs(x - 0.1) > 0.02)", "total": 1}
    spec = FLAT | {"signal": signal, "regions": regions, "statistic": statistic}
    with Resources(workers=1, cache=False).run(spec) as run:
        hawk = plain_subject(spec, Inputs(spec, Path()), run).hawk
    events = np.append(EVENTS, [0, 0.1, 0.11, 0.92, 0.95, 1])[:, None]
    observed = Datasets.observed(Data(events=events), hawk.yields.space, hawk.regions.scanned)
    simplest, stretched = reduced_with_data(hawk, observed)
    for strength in np.array([3, 40]) / hawk.shape[hawk.regions.cells].sum() ** 0.9:
        expected = hawk.at(strength).values(observed)
        assert simplest.at(strength).values(stretched) == pytest.approx(expected, rel=1e-9)


def test_yellins_limit_on_many_events_is_near_the_poisson_one():
    events = np.random.default_rng(2).random(20_000)
    result = dh.upper_limit(events, ALL, statistic="yellin")
    assert result.method == "table"
    # The whole range alone gives 1.3 sigma above the count. Trying every interval costs more.
    assert 0 < (result.upper_limit - 20_000) / math.sqrt(20_000) < 3.5
