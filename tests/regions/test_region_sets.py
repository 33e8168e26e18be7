import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import FLAT, grid_model, hawk_value, make_hawk

import deficithawk as dh
from deficithawk.model.space import Axis, Space
from deficithawk.model.yields import Yields
from deficithawk.regions.auto import with_priced_cuts
from deficithawk.regions.choices import Product
from deficithawk.regions.prices import channel_price
from deficithawk.regions.resolve import resolve

TEN_BINS = {"observables": {"x": {"bins": 10, "range": [0, 1]}}, "signal": {"pdf": "1"}}


def spans(regions, model=TEN_BINS, **keys):
    return sorted(tuple(r.cuts["x"]) for r in dh.inspect(model, regions=regions, **keys).regions)


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        ([0.2, 0.7], [(0.2, 0.7)]),
        ([None, 0.3], [(0, 0.3)]),
        ([[0, 0.1], [0.5, 1]], [(0, 0.1), (0.5, 1)]),
        ({"below": [0.3, 1]}, [(0, 0.3), (0, 1)]),
        ({"above": [0, 0.9]}, [(0, 1), (0.9, 1)]),
        ({"above": [0.1, 0.6], "below": [0.5, 0.9]}, [(0.1, 0.5), (0.1, 0.9), (0.6, 0.9)]),
        ({"quantiles": 2}, [(0, 0.5), (0, 1), (0.5, 1)]),
        ({"around": 0.2, "symmetric": True}, [(0, 0.4), (0.1, 0.3)]),
        ({"around": 0.15, "symmetric": True}, [(0, 0.3), (0.1, 0.2)]),
        ({"around": 1}, [(k / 10, 1) for k in range(10)]),
        ("below", [(0, k / 10) for k in range(1, 11)]),
    ],
    ids=str,
)
def test_binned_choices(choice, expected):
    assert spans({"x": choice}) == expected


def test_quantiles_follow_the_signal():
    rising = {"pdf": "x"}
    assert len(spans({"x": {"quantiles": 5}})) == 15
    assert spans({"x": {"quantiles": 2}}, signal=rising)[0] == (0, 0.7)
    assert spans({"x": {"quantiles": 2}}, FLAT, signal=rising)[0][1] == pytest.approx(0.5**0.5)


def test_regions_without_enough_signal_are_dropped():
    assert spans({"x": "above"}, signal=[1] * 3 + [0] * 7) == [(0, 1), (0.1, 1), (0.2, 1)]
    assert spans({"x": "below", "min_signal_fraction": 0.9}) == [(0, 0.9), (0, 1)]


def test_long_lists_are_counted_and_spelled_out_alike():
    signal = np.r_[np.zeros(5), np.ones(35)]
    regions = {"bin": "all", "min_signal_fraction": 0.2}
    found = dh.inspect(signal=signal, regions=regions)
    expected = [(a, b) for a in range(40) for b in range(41) if signal[a:b].sum() >= 7]
    assert found.region_count == len(expected)
    assert [tuple(region.cuts["bin"]) for region in found.regions] == expected


def test_the_far_tail_of_a_steep_spectrum_keeps_its_own_signal():
    signal = 10.0 ** -np.arange(0, 60, 10)
    result = dh.hypotest(1, [1] * 6, signal=signal, regions={"bin": "above"})
    found = [region.expected_signal for region in result.regions]
    assert found == pytest.approx(signal, rel=1e-9, abs=0)


def test_events_on_a_cut_belong_above_it_and_the_top_edge_is_inside():
    regions = {"x": [[0, 0.3], [0.3, 1]]}
    result = dh.hypotest(1, [0, 0.3, 0.3, 1], FLAT, regions=regions, toys=100)
    assert [region.observed for region in result.regions] == [1, 3]


def test_the_winning_gap_is_reported_between_its_events():
    region = dh.hypotest(9, [0.2, 0.2, 0.75], FLAT, regions={"x": "gaps"}).region
    assert region.cuts["x"] == pytest.approx([0.2, 0.75])
    assert (region.observed, region.expected_signal) == (0, pytest.approx(9 * 0.55))


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ({"x": [0, 0.25]}, "0.25 is not on a bin edge. The nearest edges are 0.2 and 0.3"),
        ({"x": {"below": [1.5]}}, "nearest edges are 0.9 and 1"),
        ({"X": "below"}, "Did you mean 'x'"),
        ({"x": "belwo"}, "Did you mean 'below'"),
        ({"x": {"quantile": 3}}, "Did you mean 'quantiles'"),
        ({"x": [0.5, 0.1]}, "is empty"),
        ({"x": [0, 0.1, 0.2]}, "has 3 values"),
        ({"where": "y > 1"}, "'y' is not an observable"),
        ({"where": "x > 5"}, "no region holds any signal"),
        ("below", "{x: below}"),
        ([True, False], "10 bins"),
        ({"x": "auto", "min_signal_fraction": 0.1}, "cannot go with `auto`"),
    ],
)
def test_bad_regions_name_their_cause(regions, message):
    with pytest.raises(dh.InputError, match=message):
        dh.thresholds(1, TEN_BINS, regions=regions)


def test_too_many_regions_are_refused_before_they_are_listed():
    observables = {name: {"bins": 100, "range": [0, 1]} for name in "xyz"}
    with pytest.raises(dh.InputError, match="past the limit"):
        dh.inspect(
            observables=observables, signal=np.ones(10**6), regions=dict.fromkeys("xyz", "all")
        )


words = st.sampled_from(
    [
        "x",
        "y",
        "z",
        "full",
        "below",
        "above",
        "all",
        "gaps",
        "around",
        "symmetric",
        "quantiles",
        "max_events",
        "where",
        "name",
        "min_signal_fraction",
        "x<2",
        "channel",
    ]
)
leaves = st.none() | st.booleans() | st.integers(-1, 5) | st.floats() | st.integers() | words
trees = st.recursive(
    leaves, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=2)
)
products = st.dictionaries(st.sampled_from(["x", "y", "where", "min_signal_fraction"]), trees)


@settings(max_examples=400)
@given(trees | products | st.lists(products, max_size=2), st.booleans())
def test_any_region_spec_works_or_gets_one_of_our_errors(regions, binned):
    model = grid_model([[1, 2], [0, 0], [3, 1], [1, 0]], np.ones((4, 2)), binned)
    try:
        hawk = make_hawk(model, regions)
    except dh.InputError as error:
        assert str(error).startswith("regions")
    else:
        assert not np.isnan(hawk_value(hawk, 1.0, events=np.array([[0.5, 0.5], [2.0, 1.5]])))


def test_a_cut_finds_an_edge_that_passed_through_single_precision():
    def model(*edges):
        return {"observables": {"x": {"edges": np.float32(edges).tolist()}}, "signal": [1, 1]}

    assert spans({"x": [0, 0.3]}, model(0, 0.3, 1)) == [pytest.approx((0, 0.3))]
    # Far from zero, that much slack would be a tenth of a bin.
    with pytest.raises(dh.InputError, match="not on a bin edge"):
        spans({"x": [1e6, 1e6 + 1.05]}, model(1e6, 1e6 + 1, 1e6 + 2))


def test_a_quantile_halfway_between_edges_takes_the_lower_in_any_unit():
    for unit in np.geomspace(1e-45, 1e6, 40):
        hawk = make_hawk(grid_model(np.full(7, unit), np.zeros(7)), {"x": {"quantiles": 2}})
        assert hawk.regions.families[0].edges[0].tolist() == [0, 3, 7]


def test_a_region_with_exactly_the_least_signal_stays_in_any_unit():
    for unit in np.geomspace(1e-45, 1e6, 40):
        regions = {"x": "all", "min_signal_fraction": 0.3}
        hawk = make_hawk(grid_model(np.full(10, unit), np.zeros(10)), regions)
        assert len(hawk.regions.families[0]) == sum(range(1, 9))


@pytest.mark.parametrize("unit", [1, 0.1, 0.7, 1.1, 1e-9 / 3])
def test_a_tie_between_quantile_edges_does_not_depend_on_rounding(unit):
    model = {"observables": {"x": {"edges": list(range(8))}}, "signal": [unit] * 7}
    assert spans({"x": {"quantiles": 2}}, model) == [(0, 3), (0, 7), (3, 7)]


def test_leaving_out_many_negligible_channels_costs_less_than_one_that_matters():
    assert 30 * channel_price(1e-5) < channel_price(0.1) == channel_price(0.9)
    assert channel_price(0.01) > channel_price(0.9) / 2


@pytest.mark.parametrize("count", [2, 3, 4, 5, 6, 7])
def test_auto_can_halve_any_of_several_observables_at_a_bounded_cost(count):
    bins = 40 if count < 4 else 4
    space = Space.grid(tuple(Axis(f"x{k}", np.linspace(0, 1, bins + 1)) for k in range(count)))
    yields = Yields(space, np.ones(space.size))
    regions = resolve(yields, [Product("regions", auto=tuple(space.observables))])
    (priced,) = with_priced_cuts(regions, yields).priced
    (choices,) = priced.choices
    assert {unions.spans[0].name for unions in choices} == set(space.observables)
    for unions in choices:
        assert np.isclose(unions.spans[0].edges, 0.5).any()
        assert all(len(edges) > 2 for edges in unions.slices.edges)
    # Each observable can also be cut on every edge of its own.
    assert sum(unions.steps == bins for unions in choices) == count
    assert priced.work(0) < 50_000
