"""Rounded events through the public commands."""

import numpy as np
import pytest

import deficithawk as dh
from deficithawk.errors import InputError

FLAT = {"pdf": "1", "total": 1}


def limit(events, cuts, signal=FLAT, toys=300, **declared):
    observables = {"x": {"range": [0, 10], **declared}}
    keys = {"observables": observables, "signal": signal, "toys": toys, "workers": 1}
    return dh.upper_limit(events, regions={"x": cuts}, **keys)


@pytest.mark.parametrize(("store", "cuts"), [(np.round, "all"), (np.floor, [[9.96, 10], [0, 10]])])
def test_gaps_between_steps_are_no_deficits(rng, store, cuts):
    stored = store(rng.uniform(0, 100, 2000)) / 10
    assert limit(stored, "gaps", step=0).upper_limit < 1000
    result = limit(stored, cuts)
    assert min(result.upper_limit, limit(stored, "gaps").upper_limit) > 1850
    assert any("step of 0.1" in warning for warning in result.warnings)
    assert any("lowered by 0.5" in note for note in result.notes)


def test_the_step_of_whole_numbers_survives_stray_events(rng):
    stored = np.round(rng.uniform(0.5, 10.5, 300))
    first = limit(stored, "gaps", range=[0.5, 10.5]).upper_limit
    assert first > 300
    for added in ([9.95], [4.1, 5.1]):
        assert limit(np.append(stored, added), "gaps", range=[0.5, 10.5]).upper_limit >= first


@pytest.mark.parametrize("seed", range(6))
def test_added_events_never_lower_the_limit(seed):
    rng = np.random.default_rng(seed)
    step, store = rng.choice([1, 0.37, 0.1]), [np.round, np.floor][seed % 2]
    slope = rng.choice([0.01, 0.3])
    true = rng.exponential(1 / slope, int(rng.choice([5, 25]) * 10 / step)) % 10
    stored, declared = store(true / step) * step, {"step": step} if seed % 3 == 0 else {}
    signal = {"pdf": f"exp(-{slope} * x)", "total": 1}
    additions = [
        rng.uniform(0, 10, 1),
        rng.uniform(0, 10, 3).round(2),
        rng.choice(stored, 5),
        np.repeat(rng.uniform(0, 10), 40),
        rng.normal(rng.uniform(1, 9), 0.01, 100),
        rng.uniform(0, 10, len(stored) // 2),
    ]
    before = limit(stored, "gaps", signal, **declared)
    for added in rng.permutation(len(additions)):
        stored = np.append(stored, additions[added])
        after = limit(stored, "gaps", signal, **declared)
        assert after.upper_limit >= before.upper_limit * (1 - 1e-6) - after.upper_limit_error
        before = after


@pytest.mark.parametrize(
    "keys",
    [
        {"observables": {"x": {"range": [0, 10], "expr": "top + floored * sign"}}},
        {"observables": {"x": {"range": [0, 10]}}, "expr": {"x": "10 - floored"}},
    ],
    ids=["in the observable", "in the source"],
)
def test_an_expression_may_turn_truncated_values_into_ones_rounded_up(rng, keys):
    floored = np.floor(10 - rng.exponential(1, 2000))
    columns = {"floored": floored, "top": np.full(2000, 10), "sign": -np.ones(2000)}
    data = {"events": columns, **({"expr": keys["expr"]} if "expr" in keys else {})}
    signal = {"pdf": "exp(-x)", "total": 1}
    result = dh.upper_limit(
        data, observables=keys["observables"], signal=signal, regions={"x": "gaps"}, workers=1
    )
    assert result.upper_limit > 1900


def test_a_scan_allows_for_a_truncated_steep_spectrum(rng):
    stored = np.floor(rng.exponential(1, 400) * 2) / 2
    signal = {"pdf": "exp(-x)", "total": 1}
    keys = {"observables": {"x": {"range": [0, 10]}}, "regions": {"x": "gaps"}, "workers": 1}
    (point,) = dh.scan(stored, scan={"signals": [{"signal": signal}]}, **keys).points
    assert point.upper_limit == dh.upper_limit(stored, signal=signal, **keys).upper_limit
    assert point.upper_limit > 350


def test_the_allowance_fakes_no_discovery(rng):
    stored = np.round(rng.exponential(2, 2000))
    name = "b.uncertainties.c"  # As the labels of its variations are, which do not count.
    keys = {"signal": FLAT, "backgrounds": {name: {"pdf": "1000 * exp(-x / 2)"}}, "toys": 300}
    keys |= {"regions": "full", "core": {"x": [0.5, 4.5]}, "workers": 1}
    with pytest.raises(InputError, match="rounding: nearest"):
        dh.discover(stored, observables={"x": {"range": [0.5, 9.5]}}, **keys)
    stated = {"x": {"range": [0.5, 9.5], "rounding": "nearest"}}
    assert dh.discover(stored, observables=stated, **keys).significance < 2


DAYS = {"signal": FLAT, "backgrounds": {"b": {"pdf": "0.1"}}, "regions": "full", "toys": 300}


@pytest.mark.parametrize(
    ("store", "stated", "core", "clean"),
    [
        (np.floor, {}, {"x": [0, 90]}, (0, 89)),
        (np.floor, {}, {"where": "x < 90"}, (0, 89)),
        (np.floor, {"rounding": "down"}, {"x": [0, 90]}, (0, 89)),
        (np.floor, {"rounding": "down"}, {"x": [120, 360]}, (120, 360)),
        (np.round, {}, {"x": [120, None]}, (121, 360)),
        (np.round, {"rounding": "nearest"}, {"x": [0, 90]}, (0, 89)),
        (np.round, {"rounding": "nearest"}, {"where": "x < 90 || x > 120"}, None),
    ],
)
def test_rounding_brings_no_unknown_background_into_the_core(rng, store, stated, core, clean):
    """A calibration source was in from day 90 to day 120."""
    known = store(np.append(rng.uniform(1, 359, 36), [89.2, 121.2]))
    stored = np.append(known, store(rng.uniform(90, 120, 6000)))
    observables = {"x": {"range": [0, 360], "step": 1, **stated}}
    result = dh.discover(stored, observables=observables, core=core, **DAYS, workers=1)
    assert result.significance < 2.5
    if clean is None:
        assert result.core.observed == pytest.approx(np.sum(np.abs(known - 105) > 15), abs=1)
    elif "where" not in core:
        assert result.core.observed == np.sum((clean[0] <= known) & (known <= clean[1]))
        narrowed = any("core was narrowed" in warning for warning in result.warnings)
        assert narrowed == (stated.get("rounding") != "down")


def test_a_core_inside_one_step_is_refused():
    observables = {"x": {"range": [0, 360], "step": 1}}
    with pytest.raises(InputError, match="no whole step"):
        dh.discover([3.0, 90.0], observables=observables, core={"x": [2.8, 3.4]}, **DAYS)


@pytest.mark.parametrize("column", ["signal_0.457GeV", "signal_11.39GeV"])
def test_cresst_keeps_its_limits(public_data, column):
    path = str(public_data / "cresst3/binned_model.csv")
    signal = {"path": path, "column": column, "low": "e_lo_kev", "high": "e_hi_kev"}
    events = np.loadtxt(public_data / "cresst3/C3P1_DetA_AR.dat")
    spread, stored = (
        limit(events, "all", signal, range=[0.0301, 16], **declared).upper_limit
        for declared in ({}, {"step": 0})
    )
    assert spread == pytest.approx(stored, rel=0.03)
