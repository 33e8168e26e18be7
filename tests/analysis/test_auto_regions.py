"""`regions: auto` through the public commands."""

import math

import boost_histogram as bh
import numpy as np
import pytest
from problems import FLAT
from workspace_specs import sample, signal, workspace

import deficithawk as dh
from deficithawk import plots

QUICK = {"toys": 1000, "workers": 1, "cache": False}
LINES = np.concatenate([np.linspace(0.3, 0.31, 30), np.linspace(0.65, 0.66, 30)])
LINES += np.random.default_rng(0).uniform(0, 1e-3, 60)
BINS = {"signal": [1, 1, 1, 1, 1], "backgrounds": {"b": [2] * 5}, "data": [1, 0, 40, 2, 1]}


def channels(**observed):
    spec = workspace(
        {n: [signal([1] * len(d)), sample("b", [2] * len(d))] for n, d in observed.items()}
    )
    for item in spec["observations"]:
        item["data"] = observed[item["name"]]
    return {"workspace": {"path": spec}}


def shaded(result):
    axes = plots.data_and_model(result).axes[0]
    patches = [patch for patch in axes.patches if patch.get_label() == "Cut away"]
    return [p.get_path().get_extents(p.get_patch_transform()).intervalx.tolist() for p in patches]


@pytest.mark.slow
def test_it_is_the_default_and_cuts_out_lines():
    result = dh.upper_limit(LINES, **FLAT, **QUICK)
    assert result.upper_limit == dh.upper_limit(LINES, **FLAT, **QUICK, regions="auto").upper_limit
    assert (
        result.upper_limit
        < dh.upper_limit(LINES, **FLAT, **QUICK, regions={"x": "all"}).upper_limit
    )
    assert result.settings["regions"] == "auto"
    # At the limit the lines leave too little to pay for four cuts.
    tested = dh.hypotest(30, LINES, **FLAT, **QUICK)
    region, lines = tested.region, [[line.min(), line.max()] for line in np.split(LINES, 2)]
    assert region.cuts == {"x": [0, 1]}
    assert np.array(region.gaps["x"]) == pytest.approx(np.array(lines))
    assert region.observed == 0
    assert region.signal_fraction == pytest.approx(1 - np.ptp(lines, axis=1).sum())
    assert tested.statistic**2 / 2 == pytest.approx(region.expected_signal - region.price)
    assert region.description.count(" or ") == 2
    assert np.array(shaded(tested)) == pytest.approx(np.array(lines), abs=1e-6)


def test_without_any_event_nothing_is_cut_and_the_limit_is_poisson_s():
    result = dh.upper_limit([], **FLAT, workers=1, cache=False)
    assert result.upper_limit == pytest.approx(-math.log(0.1), rel=0.03)
    assert (result.region.description, result.region.price) == ("full", 0)


def test_a_single_bin_leaves_nothing_to_choose():
    result = dh.upper_limit([3], signal=[1])
    assert (result.method, result.upper_limit) == ("exact", pytest.approx(6.6808, abs=1e-4))


@pytest.mark.slow
def test_channels_are_named_with_their_own_cuts():
    keys = channels(A=[1, 2, 40, 1, 0], B=[30], C=[25, 2, 1], D=[1])
    result = dh.hypotest(6, **keys, **QUICK)
    region = result.region
    assert region.description == "A (0 <= bin < 2 or 3 <= bin < 5) + C (1 <= bin < 3) + D"
    assert (region.channels, region.left_out) == (["A", "C", "D"], ["B"])
    assert region.cuts == {"A/bin": [0, 5], "C/bin": [1, 3]}
    assert region.gaps == {"A/bin": [[2, 3]]}
    assert (region.observed, region.expected_background, region.price) == (8, 14, 4.5)
    assert shaded(result) == [[2, 3], [5, 7]]


def test_only_the_channels_can_be_left_to_auto():
    keys = channels(A=[1, 40], B=[2, 1], C=[0, 1])
    region = dh.hypotest(4, **keys, regions={"channel": "auto"}, **QUICK).region
    assert (region.description, region.cuts, region.left_out) == ("B + C", {}, ["A"])


def test_categories_are_named():
    def histogram(values):
        filled = bh.Histogram(bh.axis.StrCategory(list("abcdefg")))
        filled[...] = values
        return filled

    data, flat = histogram([0, 30, 0, 0, 0, 30, 0]), histogram([1] * 7)
    region = dh.hypotest(2, data, signal=flat, **QUICK).region
    assert region.description.endswith("= all but b + f")


def test_a_combination_cuts_each_part_and_drops_a_dirty_one():
    parts = {"lines": FLAT | {"data": LINES}, "bins": BINS, "dirty": {"signal": [1], "data": [90]}}
    region = dh.hypotest(30, combine=parts, **QUICK).region
    assert region.parts["dirty"] is None
    assert set(region.gaps) == {"lines/x", "bins/bin"}
    assert region.price == region.parts["lines"].price + region.parts["bins"].price


def test_the_regions_of_a_discovery_hold_its_core():
    result = dh.discover(**BINS, core={"bin": [2, 3]}, **QUICK)
    assert result.lower_limit > 0
    assert result.region.observed >= 40
    with pytest.raises(dh.InputError, match="cannot be `auto`"):
        dh.discover(**BINS, core="auto")


@pytest.mark.parametrize(
    "keys",
    [{"statistic": "yellin"}, {"statistic": "poisson"}, {"constraint": {"mean": 0, "sigma": 9}}],
)
def test_other_statistics_get_every_interval(keys):
    keys = FLAT | keys | QUICK
    default, named = (dh.hypotest(9, LINES, **keys, regions=r) for r in (None, {"x": "all"}))
    assert (default.statistic, default.p_value) == (named.statistic, named.p_value)


def test_other_statistics_need_regions_in_several_observables():
    plane = {name: {"bins": 2, "range": [0, 1]} for name in "xy"}
    analysis = dh.Analysis({"observables": plane, "signal": [1] * 4, "statistic": "yellin"})
    with pytest.raises(dh.InputError, match="Choose the regions"):
        analysis.thresholds(1)
    with pytest.warns(dh.DeficitHawkWarning, match="Choose the regions"):
        assert analysis.inspect().yields["signal"] == 4


def test_beside_auto_other_cuts_must_be_fixed():
    keys = {"observables": {name: {"range": [0, 1]} for name in "xy"}, "signal": {"pdf": "1"}}
    with pytest.raises(dh.InputError, match="'y' needs fixed cut values"):
        dh.thresholds(1, keys, regions={"x": "auto", "y": "below"})


def test_inspect_says_what_it_stands_for():
    text = " ".join(str(dh.Analysis(channels(A=[0, 0], B=[0])).inspect()).split())
    assert "Any union of intervals of bin in A." in text
    assert "Any of A, B may be left out" in text


def test_an_export_gives_the_same_test(recwarn):
    exported = dh.Analysis(BINS).export()
    first, second = (
        dh.hypotest(3, **k, **QUICK) for k in (BINS, {"workspace": {"path": exported}})
    )
    assert first.statistic == pytest.approx(second.statistic)
    assert [w.message for w in recwarn if w.category is dh.DeficitHawkWarning] == []


@pytest.mark.parametrize("unknown", [{}, {"line": {"pdf": "(x > 0.4) & (x < 0.5)", "total": 50}}])
def test_it_covers(unknown):
    keys = FLAT | {"backgrounds": {"b": {"pdf": "x", "total": 5}}, "unknown": unknown}
    (point,) = dh.coverage([20], keys, trials=3000, toys=4000, workers=1, cache=False).coverage
    assert point.fraction > 0.9 - 2.5 * point.error
    assert unknown or point.fraction < 0.9 + 2.5 * point.error
