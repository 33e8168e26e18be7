from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from deficithawk.adapters.build import read_data
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.rounding.allowance import least_yields, with_steps
from deficithawk.adapters.rounding.observed import unrounded
from deficithawk.adapters.schema import validate_analysis
from deficithawk.errors import InputError
from deficithawk.model.space import Axis, Space

FLAT, STEEP = stats.uniform(0, 10), stats.truncexpon(20, scale=0.5)
STORES = {
    "rounded": lambda x: np.round(x, 1),
    "truncated": lambda x: np.floor(10 * x) / 10,
    "bin centres": lambda x: np.floor(10 * x) / 10 + 0.05,
    "single precision": lambda x: np.float32(x + 1e6).astype(float) - 1e6,
    "rounded, then single": lambda x: np.float32(np.round(x, 1)).astype(float),
    "two digits": lambda x: np.array([float(f"{value:.2g}") for value in x]),
    "calibrated": lambda x: 0.137 * np.round(x / 0.137),
    "squared": lambda x: (np.floor(20 * np.sqrt(x)) / 20) ** 2,
    "part of the range": lambda x: np.where(x > 2, np.round(x, 1), x),
    "one of two runs": lambda x: np.where(np.arange(len(x)) % 2, np.round(x, 1), x),
}


def treated(stored, truth=FLAT, ends=(0, 10), **declared):
    """The spread events, the share of the signal below each edge, and the edges."""
    axis, ledger = Axis("x", np.linspace(*ends, 4001), binned=False), Ledger()
    space, observables = Space.grid((axis,)), {"x": declared}
    inside = read_data({"events": stored}, space, observables, Path(), Ledger()).events
    events, steps = unrounded(inside, space, observables, ledger)
    least = least_yields(np.diff(truth.cdf(axis.edges)), space, with_steps(observables, steps))
    return events[:, 0], np.append(0, np.cumsum(least)), axis.edges, ledger.warnings


def worst_deficit(events, shares, edges, total):
    """In sigma, over all intervals between 1,000 marks."""
    seen, expected = np.searchsorted(np.sort(events), edges[::4]), total * shares[::4]
    low, high = np.triu_indices(len(seen), 1)
    return 2 * np.max(
        np.sqrt(expected[high] - expected[low] + 1) - np.sqrt(seen[high] - seen[low] + 1)
    )


@pytest.mark.parametrize("truth", [FLAT, STEEP], ids=["flat", "steep"])
@pytest.mark.parametrize("store", STORES)
def test_rounding_leaves_no_deficit(rng, store, truth):
    stored = STORES[store](truth.rvs(20_000, random_state=rng))
    events, shares, edges, warnings = treated(stored, truth)
    assert worst_deficit(stored, truth.cdf(edges), edges, 20_000) > 7
    assert worst_deficit(events, shares, edges, 20_000) < 5.5
    assert shares[-1] > (0.98 if truth is FLAT else 0.8)
    assert "stored to a step of" in warnings[0]


@pytest.mark.parametrize("low", [0.13, 0.7])
@pytest.mark.parametrize("store", ["rounded", "truncated", "rounded, then single"])
def test_events_that_are_rounded_out_of_the_range_are_not_expected(rng, store, low):
    stored = STORES[store](STEEP.rvs(40_000, random_state=rng))
    assert worst_deficit(*treated(stored, STEEP, (low, 10))[:3], 40_000) < 5.5


@pytest.mark.parametrize(
    ("rounding", "store"),
    [("nearest", np.round), ("down", np.floor), ("up", np.ceil), ("toward_zero", np.trunc)],
)
def test_a_stated_rounding_loses_no_signal(rng, rounding, store):
    truth = stats.norm(0.3, 1)
    stored = store(truth.rvs(20_000, random_state=rng))
    events, shares, edges, _ = treated(stored, truth, (-9, 9), step=1, rounding=rounding)
    assert shares[-1] == pytest.approx(1, abs=0.003)
    assert stats.kstest(events, lambda x: np.interp(x, edges, shares)).pvalue > 0.001


def test_the_least_yield_is_the_lower_of_both_integrals():
    _, shares, edges, _ = treated(np.empty(0), STEEP, step=1)
    whole = np.arange(1, 5)
    expected = STEEP.cdf(whole + 1) - STEEP.cdf(whole)
    found = np.interp(whole + 0.5, edges, shares) - np.interp(whole - 0.5, edges, shares)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert np.interp(0.5, edges, shares) == pytest.approx(STEEP.cdf(0.5))


def test_values_that_show_no_step_stay_as_they_are(rng):
    smooth = rng.uniform(0, 10, 5000)
    few = [[], [0, 0.5, 0.7], [0.1] * 13, [1, 1, 2, 5, 5, 7]]
    few.append([*smooth, *smooth[:15]])
    for stored in (
        *few,
        np.arange(0, 10, 0.1),
        smooth,
        np.float32(smooth),
        [0] * 90 + [*smooth],
    ):
        events, shares, _, warnings = treated(np.array(stored, dtype=float))
        assert (events.tolist(), warnings) == (list(stored), [])
        assert shares[-1] == pytest.approx(1)
    assert treated(np.round(smooth), step=0)[0].tolist() == np.round(smooth).tolist()


def test_an_empty_stretch_stays_empty_whatever_the_order_of_rows(rng):
    stored = np.round(rng.uniform(0, 2, 600) + 8 * rng.integers(2, size=600), 1)
    events = treated(stored)[0]
    assert not np.any((events > 2.05) & (events < 7.95))
    assert events.tolist() == treated(stored[::-1])[0].tolist()


@pytest.mark.parametrize("store", ["rounded", "two digits", "calibrated", "single precision"])
def test_added_events_move_no_others(rng, store):
    stored = STORES[store](rng.uniform(0, 10, 1000))
    before = treated(stored)[0]
    for added in ([9.95], [4.13, 4.13, 5.13, 5.13], stored[:50], rng.uniform(0, 10, 300)):
        after = treated(np.append(stored, added))[0]
        assert np.abs(before[:, None] - after).min(axis=1).max() < 1e-9


@pytest.mark.parametrize("count", [300, 2000])
def test_significant_digits_are_never_refused(rng, count):
    for _ in range(15):
        assert "a step of" in treated(STORES["two digits"](rng.uniform(0, 10, count)))[3][0]


def test_the_unit_does_not_change_the_places(rng):
    stored = np.round(rng.uniform(0, 10, 500), 1)
    np.testing.assert_allclose(treated(stored * 1e3, ends=(0, 1e4))[0], treated(stored)[0] * 1e3)


def corrected(rng, stored):
    return stored * rng.normal(1, 0.003, len(stored))


def whole(rng, count, high=10):
    return np.round(rng.uniform(0.5, high + 0.5, count))


COMBS = {
    "two gains": lambda rng: whole(rng, 200) * rng.choice([1, 1.005], 200),
    "twenty gains": lambda rng: whole(rng, 200) * rng.choice(rng.normal(1, 0.003, 20), 200),
    "corrected": lambda rng: corrected(rng, whole(rng, 200)),
    "few events": lambda rng: corrected(rng, whole(rng, 60)),
    "steep": lambda rng: corrected(rng, np.ceil(rng.exponential(1, 200))),
    "tenths": lambda rng: corrected(rng, whole(rng, 1000, 100)) / 10,
    "rounded again": lambda rng: corrected(rng, whole(rng, 200)).round(3),
    "logarithms": lambda rng: 0.5 + 5 * np.log10(corrected(rng, whole(rng, 1500, 100))),
    "uneven ties": lambda rng: np.repeat([1.234, np.e, np.pi, 7.77, 8.0123], 40),
}


@pytest.mark.parametrize("comb", COMBS)
def test_a_comb_that_no_step_explains_is_refused(rng, comb):
    with pytest.raises(InputError, match="state the `step`"):
        treated(np.append(COMBS[comb](rng), 9.95), ends=(0.5, 10.5))


@pytest.mark.parametrize("comb", [name for name in COMBS if name != "logarithms"])
def test_unknown_background_does_not_hide_such_a_comb(rng, comb):
    stored, flat = COMBS[comb](rng), stats.uniform(0.5, 10)
    for added in (flat.rvs(100, random_state=rng), rng.normal(4.4, 0.01, 5000)):
        try:
            events, shares, edges, warnings = treated(np.append(stored, added), flat, (0.5, 10.5))
        except InputError as error:
            assert "state the `step`" in str(error)
        else:
            assert "a step of 1." in warnings[0]
            assert worst_deficit(events, shares, edges, len(stored)) < 4.5


@pytest.mark.parametrize("gains", [[1, 1.005], [0.99, 1.01], 1 + np.linspace(-3e-3, 3e-3, 9999)])
@pytest.mark.parametrize(("rounding", "store"), [("nearest", np.round), ("down", np.floor)])
def test_a_stated_step_leaves_no_deficit_in_corrected_values(rng, gains, rounding, store):
    """At the top of the range, the gains differ by half a step or more."""
    stored = store(rng.uniform(0, 110, 44_000)) / 10 * rng.choice(gains, 44_000)
    events, shares, edges, _ = treated(stored, step=0.1, rounding=rounding)
    assert worst_deficit(events, shares, edges, 40_000) < 5.5
    assert shares[-1] > 0.97


@pytest.mark.parametrize("width", [0.001, 0.05])
@pytest.mark.parametrize("lines", [[1, 3, 5, 7, 9], [2, 4, 6, 8], [1.3, 2.9, 4.4, 6.1, 8.7], None])
def test_narrow_lines_in_exact_data_stay(rng, lines, width):
    lines = lines or rng.uniform(1, 9, 30)
    stored = np.append(rng.normal(rng.choice(lines, 600), width), rng.uniform(0, 10, 5))
    events, _, _, warnings = treated(stored)
    assert (events.tolist(), warnings) == (stored.tolist(), [])


def test_doubtful_steps_are_named(rng):
    assert "too few to show a step" in treated(np.ones(50))[3][0]
    with pytest.raises(InputError, match="bunch at values about 1 apart"):
        treated(np.round(rng.uniform(0, 10, 200)), step=0.1)
    with pytest.raises(InputError, match="more than the whole range"):
        treated(np.ones(3), step=20)


def test_an_observable_of_several_rounded_columns(desk, rng):
    x, y = np.round(rng.uniform(-12, 12, (2, 20_000)))
    r = {"r": {"range": [0, 10], "expr": "sqrt(x**2 + y**2)"}}
    events = desk.data(r, {"events": {"x": x, "y": y}}).ravel()
    assert stats.kstest(events, lambda r: r**2 / 100).pvalue > 0.001
    assert len(events) == pytest.approx(20_000 * np.pi * 100 / 24**2, rel=0.02)
    assert desk.warned("rounded columns (x, y)")


def test_a_count_among_rounded_columns_is_not_spread(desk, rng):
    columns = {"x": rng.integers(1, 10, 3000), "detector": rng.integers(0, 4, 3000)}
    events = desk.data({"r": {"range": [0, 80], "expr": "x + 20 * detector"}}, {"events": columns})
    assert stats.kstest(events.ravel() % 20, stats.uniform(0.5, 9).cdf).pvalue > 0.001
    assert desk.warned("rounded columns (x)")


def test_a_million_steps_are_spread_and_far_more_are_no_steps(rng):
    stored = np.sort(rng.uniform(0, 10, 100).round(5))
    assert 4e-6 < np.abs(treated(stored, step=1e-5)[0] - stored).max() <= 5e-6
    assert treated(stored, step=1e-12)[0].tolist() == stored.tolist()


def test_bins_finer_than_the_step_are_pointed_out(desk, rng):
    events = {"events": rng.uniform(0, 10, 2000).round(1)}
    desk.data({"x": {"bins": 100, "range": [0, 10]}}, events)
    assert not desk.ledger.warnings
    fine = {"bins": 1000, "range": [0, 10]}
    desk.data({"x": fine}, events)
    assert desk.warned("false deficits")
    with pytest.raises(InputError, match="for an unbinned observable"):
        validate_analysis({"version": 1, "observables": {"x": fine | {"step": 0.1}}}, "a")
