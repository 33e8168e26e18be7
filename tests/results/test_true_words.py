"""What summaries and reports say must be true of the run that they describe."""

import re

import numpy as np
import pytest

import deficithawk as dh
from deficithawk.output.report import page

QUICK = {"toys": 300, "workers": 1}
FLAT = {"pdf": "1", "total": 1}


def assumptions(result):
    return page(result, []).partition("<h2>Assumptions")[2].partition("<h2>")[0]


def words(result):
    return " ".join(str(result).split())


def passes(description, columns):
    """The events that pass a region's cuts as they are printed."""
    kept = True
    for low, after, name, before, high in re.findall(
        r"(\S+) (<=?) (\w+) (<=?) ([^\s,]+)", description
    ):
        values = columns[name]
        kept &= values > float(low) if after == "<" else values >= float(low)
        kept &= values < float(high) if before == "<" else values <= float(high)
    return kept


def assert_agrees_with_its_count(region, columns, projections):
    assert passes(region.description, columns).sum() == region.observed
    cuts = [(low <= columns[k]) & (columns[k] < high) for k, (low, high) in region.cuts.items()]
    assert np.all(cuts, axis=0).sum() == region.observed
    for view in projections:
        assert set(np.round(view.inside, 9)) <= {0, 1}
        assert np.dot(view.observed, view.inside) == pytest.approx(region.observed)
        assert np.dot(view.signal, view.inside) == pytest.approx(region.expected_signal)


@pytest.mark.parametrize("cuts", ["gaps", "all", "below", "above"])
@pytest.mark.parametrize(("start", "digits"), [(0, 15), (0, 2), (1.7e9, 15)])
def test_a_region_that_ends_at_an_event_agrees_with_its_count(cuts, start, digits):
    rng = np.random.default_rng(digits)
    x = start + np.append(10 * rng.beta(0.3, 0.3, 40), [0, 10]).round(digits)
    if cuts in ("below", "above"):
        x = np.append(x, start + rng.uniform(0, 1, 200) + 9 * (cuts == "below"))
    observables = {"x": {"range": [start, start + 10], "step": 0}}
    result = dh.hypotest(30, x, observables=observables, signal=FLAT, regions={"x": cuts}, **QUICK)
    assert_agrees_with_its_count(result.region, {"x": x}, result.projections)


def test_so_does_one_among_two_observables_or_in_a_combination():
    rng = np.random.default_rng(1)
    columns = {"x": rng.beta(0.3, 0.3, 60), "y": rng.uniform(0, 1, 60)}
    part = {
        "observables": {name: {"range": [0, 1]} for name in columns},
        "data": {"events": columns},
        "signal": FLAT,
        "regions": {"x": "all", "y": [[0, 0.7]]},
    }
    result = dh.Analysis(part).hypotest(60, **QUICK)
    assert_agrees_with_its_count(result.region, columns, result.projections)
    other = {"signal": [0.01], "data": [0], "regions": "full"}
    result = dh.Analysis({"combine": {"a": other, "b": part}}).hypotest(60, **QUICK)
    views = [view for view in result.projections if view.channel == "b"]
    assert_agrees_with_its_count(result.region.parts["b"], columns, views)


def controlled(signal_region, control, seen):
    def sample(name, values, modifier, kind):
        modifiers = [{"name": modifier, "type": kind, "data": None}]
        return {"name": name, "data": values, "modifiers": modifiers}

    channels = [
        {
            "name": name,
            "samples": [sample("s", signal, "mu", "normfactor"), sample("b", b, "k", "normfactor")],
        }
        for name, signal, b in (
            ("SR", [1.0], signal_region),
            ("CR", [0.01] * len(control), control),
        )
    ]
    return {
        "version": "1.0.0",
        "channels": channels,
        "observations": [{"name": name, "data": counts} for name, counts in seen.items()],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }


def test_a_control_bin_is_not_said_to_be_cut_away():
    workspace = controlled([10.0], [100.0, 10.0], {"SR": [5], "CR": [100, 40]})
    result = dh.upper_limit(workspace, control=["CR"], regions="full", with_pyhf=True, **QUICK)
    assert "pyhf's limit is" in words(result) or result.empty
    assert result.region.excess_outside == []
    assert "cuts it away" not in words(result)


def test_a_band_says_which_experiments_it_is_of():
    workspace = controlled([10.0], [2.0], {"SR": [10], "CR": [2]})
    keys = {"control": ["CR"], "regions": "full", "trials": 50, **QUICK}
    for result in dh.sensitivity(workspace, **keys), dh.upper_limit(workspace, band=True, **keys):
        assert "All trials keep the present estimate" in words(result)
    keys = {"regions": "full", "trials": 50, "workers": 1}
    assert "estimate" not in words(dh.sensitivity(signal=[1], backgrounds={"b": [10]}, **keys))
    keys |= {"scan": {"signals": [{"signal": [1]}]}, "unknown": {"wall": [9]}, "band": True}
    assert "assumes no unknown background" in words(dh.scan([3], **keys))
    assert "includes the speculated background wall" in words(
        dh.scan([3], with_unknown=True, **keys)
    )


def test_an_empty_limit_gets_no_advice_that_was_followed():
    keys = {"signal": [1], "backgrounds": {"b": [100]}, "regions": "full", "workers": 1}
    result = dh.upper_limit([86], **keys)
    assert "by chance or because" in words(result)
    assert f"shown at POI = {result.region.expected_signal:.4g}" in words(result)
    assert "`power_constraint: true`" in words(result)
    result = dh.upper_limit([86], power_constraint=True, cl=0.8, **keys)
    assert result.empty
    assert "`power_constraint: true`" not in words(result)


def test_causes_that_do_not_apply_are_not_given():
    keys = {"signal": [1, 1], "backgrounds": {"b": [100, 100]}, "workers": 1, "cls": True}
    result = dh.upper_limit([115, 60], regions={"bin": [[0, 1]]}, with_pyhf=True, **keys)
    assert "known background). The winning region leaves out some of the signal." in words(result)
    assert not re.search("several regions|fit", words(result))


def test_a_limit_ignores_the_core_in_its_assumptions_too():
    spec = {"signal": [1], "backgrounds": {"b": [1]}, "data": [1], "regions": "full"}
    analysis = dh.Analysis({**spec, "discovery": {"core": "full"}})
    assert "core" not in assumptions(analysis.upper_limit())
    assert "core" in assumptions(analysis.sensitivity(20))
