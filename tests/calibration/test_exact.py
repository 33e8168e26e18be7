"""Toy-free results against enumeration, closed forms and toys."""

import itertools
import math

import numpy as np
import plain
import pytest
from problems import FLAT, region_value
from scipy import optimize, stats

import deficithawk as dh
from deficithawk.calibration.exact.crossing import gap_probability

SIGNAL, KNOWN = np.array([0.5, 0.3, 0.2]), np.array([0.2, 1.0, 0.6])


def enumerated_p(poi, observed, **method):
    """Three nested regions, every outcome summed."""

    def hawk(counts):
        counts = np.array(counts, dtype=float)
        return min(
            region_value(poi, counts[:k], SIGNAL[:k], KNOWN[:k], **method) for k in (1, 2, 3)
        )

    rates = poi * SIGNAL + KNOWN * (method["known_backgrounds"] != "ignore")
    chances = [stats.poisson.pmf(range(22), rate) for rate in rates]
    value = hawk(observed) + 1e-10
    return sum(
        chances[0][a] * chances[1][b] * chances[2][c]
        for a, b, c in itertools.product(range(22), repeat=3)
        if hawk((a, b, c)) <= value
    )


@pytest.mark.parametrize(
    ("statistic", "known_backgrounds"),
    [("t0", "adjusted"), ("poisson", "joint"), ("chi", "ignore")],
)
def test_nested_bins_against_enumeration(statistic, known_backgrounds):
    method = {"statistic": statistic, "known_backgrounds": known_backgrounds}
    result = dh.hypotest(
        4.0, [1, 0, 3], signal=SIGNAL, backgrounds={"b": KNOWN}, regions={"bin": "below"}, **method
    )
    assert result.method == "exact"
    assert result.p_value == pytest.approx(enumerated_p(4.0, (1, 0, 3), **method), rel=1e-9)


@pytest.mark.parametrize(("observed", "known"), [(0, 0), (3, 0), (5, 2.5), (1000, 950), (10**7, 0)])
@pytest.mark.parametrize("statistic", ["t", "poisson"])
def test_one_bin_gives_the_poisson_limit(observed, known, statistic):
    result = dh.upper_limit(
        [observed], signal=[1], backgrounds={"b": [known]}, regions="full", statistic=statistic
    )
    assert (result.method, result.upper_limit_error) == ("exact", 0)
    assert result.upper_limit == pytest.approx(stats.gamma.ppf(0.9, observed + 1) - known, rel=1e-7)


@pytest.mark.parametrize(
    ("signal", "observed", "dip"),
    [
        ([1.0, 0.4, 0.2], [3, 5, 2], 0.95),
        ([0.8, 0.3, 0.9], [3, 3, 6], 0.978),
        ([0.1, 1.0, 0.6], [1, 1, 6], 0.948),
    ],
)
def test_the_limit_is_the_highest_accepted_poi_despite_teeth(signal, observed, dip):
    analysis = dh.Analysis({"signal": signal, "data": observed, "regions": {"bin": "below"}})
    limit = analysis.upper_limit().upper_limit
    assert analysis.hypotest(limit * dip).excluded
    assert not analysis.hypotest(limit * (1 - 1e-7)).excluded
    assert all(analysis.hypotest(limit * f).excluded for f in np.linspace(1 + 1e-7, 1.2, 40))
    toys = analysis.upper_limit(method="toys")
    assert toys.upper_limit == pytest.approx(limit, abs=3 * toys.upper_limit_error)


@pytest.mark.parametrize("fitter", ["auto", "minuit"])
def test_a_single_point_where_two_regions_tie_does_not_set_the_limit(fitter):
    keys = {"signal": [0.9, 0.5, 0.6], "data": [2, 3, 2], "regions": {"bin": "below"}}
    analysis = dh.Analysis(keys | {"fitter": fitter})
    swap = optimize.brentq(lambda s: plain.t0(2, 0.9 * s) - plain.t0(7, 2 * s), 5, 8, xtol=1e-13)
    assert [analysis.hypotest(swap * f).excluded for f in (0.9999, 1, 1.0001)] == [
        True,
        False,
        True,
    ]
    limit = analysis.upper_limit().upper_limit
    assert limit < 0.99 * swap
    assert analysis.hypotest(limit).p_value == pytest.approx(0.1, abs=1e-7)


@pytest.mark.parametrize(
    "keys",
    [
        {"regions": {"x": "above"}, "signal": {"pdf": "exp(-4*x)", "total": 1}},
        {"regions": {"x": "below", "min_signal_fraction": 0.4}, "statistic": "poisson"},
        {"regions": {"x": "below"}, "statistic": "t0", "backgrounds": {"b": {"pdf": "9*x"}}},
        {"regions": {"x": "below"}, "backgrounds": {"b": {"pdf": "4"}}},
        {"regions": {"x": "above"}, "statistic": "yellin"},
        {"regions": {"x": {"around": 0.4, "symmetric": True}}, "statistic": "chi"},
        {"regions": {"x": "gaps"}},
        {"regions": {"x": "gaps", "min_signal_fraction": 0.6}},
        {"regions": {"x": "gaps"}, "statistic": "t0", "backgrounds": {"b": {"pdf": "3"}}},
        {
            "regions": {"x": "gaps"},
            "statistic": "t0",
            "known_backgrounds": "joint",
            "backgrounds": {"b": {"pdf": "9*x"}},
        },
        {
            "regions": {"x": "below"},
            "signal": {"pdf": "(x > 0.2) * (x < 0.8)", "total": 1},
            "statistic": "chi",
            "known_backgrounds": "joint",
            "backgrounds": {"b": {"pdf": "5"}},
        },
    ],
    ids=str,
)
def test_exact_p_values_match_toys(keys):
    analysis = dh.Analysis({**FLAT, "data": [0.1, 0.15, 0.8, 0.93], **keys})
    exact, toys = analysis.hypotest(6.0), analysis.hypotest(6.0, method="toys", toys=100_000)
    assert (exact.method, toys.method) == ("exact", "toys")
    assert 1e-3 < exact.p_value < 0.9
    assert toys.p_value == pytest.approx(exact.p_value, abs=4 * toys.p_value_error)


def test_gap_probability_solves_its_delay_equation_where_the_series_cancels():
    # Lengthening the range by d loses C_0 when a new gap just fits: dC/dmu = -exp(-x) C(mu - x).
    gap, total, step = 4.0, 1000.0, 1e-2

    def c0(mu):
        return 1 - gap_probability(gap, mu)

    slope = (c0(total + step) - c0(total - step)) / (2 * step)
    assert 0 < c0(total) < 1e-7
    assert slope == pytest.approx(-math.exp(-gap) * c0(total - gap), rel=1e-3)


def test_asking_for_an_exact_result_where_there_is_none():
    with pytest.raises(dh.InputError, match="no exact result"):
        dh.upper_limit([0.5], FLAT, regions={"x": "all"}, method="exact")


@pytest.mark.parametrize(("choice", "method"), [("gaps", "exact"), ("below", "toys")])
def test_yellins_statistic_on_a_joint_model_ends_where_p_crosses_alpha(choice, method):
    keys = {"statistic": "yellin", "known_backgrounds": "joint", "regions": {"x": choice}}
    keys |= {"backgrounds": {"b": {"pdf": "12 * (1 - x)"}}, "data": [0.1, 0.3, 0.35, 0.6, 0.8, 0.9]}
    analysis = dh.Analysis({**FLAT, **keys, "toys": 4000})
    limit = analysis.upper_limit()
    assert limit.method == method
    at_limit = analysis.hypotest(limit.upper_limit)
    assert at_limit.p_value == pytest.approx(0.1, abs=at_limit.p_value_error + 1e-7)
