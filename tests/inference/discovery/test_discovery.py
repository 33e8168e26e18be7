import math

import numpy as np
import pyhf
import pytest
from problems import FLAT
from scipy import stats

import deficithawk as dh
from deficithawk.inference.discovery import unified

PAPER = {**FLAT, "regions": {"x": "below"}}
CORE = {"x": [0, 0.3]}
TWO_BINS = {"signal": [1, 2], "backgrounds": {"b": [3, 1]}, "regions": {"bin": "below"}}
FIRST_BIN = {"bin": [0, 1]}


def test_alpha_lower_is_the_chance_of_a_lower_limit_above_the_truth():
    lower = [dh.discover([n, 9], TWO_BINS, core=FIRST_BIN, toys=200).lower_limit for n in range(26)]
    curve = dh.discover([4, 3], TWO_BINS, core=FIRST_BIN).alpha_lower
    for point in curve:
        first = np.searchsorted(lower, point.poi * (1 + 1e-13), side="right")
        assert point.value == pytest.approx(stats.poisson.sf(first - 1, point.poi + 3), rel=1e-9)
    assert max(point.value for point in curve) == pytest.approx(0.1)


@pytest.mark.parametrize("events", [[], [0, 0.5, 0.7], [0.1, 0.2, 0.25, 0.6], [0.9] * 9])
def test_toys_find_the_same_tooth_as_the_exact_search(events):
    exact = dh.discover(events, PAPER, core=CORE)
    toys = dh.discover(events, PAPER, core=CORE, method="toys")
    assert toys.upper_limit == pytest.approx(
        exact.upper_limit, abs=4 * toys.upper_limit_error + 1e-6
    )


def test_the_papers_remedies_lift_the_saturated_limit():
    plain = dh.discover([], PAPER, core=CORE)
    stricter = dh.discover([], PAPER, core=CORE, core_cl=0.99)
    one_sided = dh.discover([], PAPER, core=CORE, one_sided=True)
    assert (plain.saturated, stricter.saturated, one_sided.saturated) == (True, False, False)
    assert math.log(10) < stricter.upper_limit < one_sided.upper_limit < plain.upper_limit
    assert one_sided.core_interval == [0, None]


def test_one_sided_limits_wait_for_their_significance():
    keys = {"core": FIRST_BIN, "one_sided": True, "min_significance": 3, "toys": 2000}
    weak, strong = (dh.discover([n, 25], TWO_BINS, **keys) for n in (9, 11))
    assert weak.significance == pytest.approx(stats.norm.isf(stats.poisson.sf(8, 3)))
    assert (weak.lower_limit, weak.discovery) == (0, False)
    assert strong.lower_limit == pytest.approx(stats.gamma.ppf(0.05, 11) - 3)


def test_all_extensions_withholds_a_claim_that_the_periphery_contradicts():
    model = {**TWO_BINS, "signal": [1, 9], "backgrounds": {"b": [1, 20]}, "toys": 2000}
    claimed = dh.discover([9, 18], model, core=FIRST_BIN, min_significance=3)
    assert claimed.empty
    assert claimed.lower_limit > claimed.upper_limit
    withheld = dh.discover([9, 18], model, core=FIRST_BIN, min_significance=3, all_extensions=True)
    assert (withheld.lower_limit, withheld.empty) == (0, False)
    assert withheld.extension_significance == pytest.approx(
        stats.norm.isf(stats.poisson.sf(26, 21))
    )


def test_a_stronger_core_limit_is_flagged():
    assert dh.discover([0.9] * 20, PAPER, core=CORE).core_stronger is False
    events = np.random.default_rng(0).uniform(*np.repeat([[0, 0.31], [0.3, 0.32]], [6, 90], axis=1))
    assert dh.discover(events, PAPER, core=CORE).core_stronger is True


def test_only_regions_that_contain_the_core_are_tested():
    result = dh.discover([1] * 4, signal=[1] * 4, regions={"bin": "all"}, core={"bin": [1, 3]})
    assert sorted(r.cuts["bin"] for r in result.regions) == [[0, 3], [0, 4], [1, 3], [1, 4]]
    with pytest.raises(dh.InputError, match=r"regions\[1\]: this region does not contain"):
        dh.discover([], FLAT, regions=[{"x": [0, 1]}, {"x": [0.1, 1]}], core=CORE)
    with pytest.raises(dh.InputError, match="one fixed region"):
        dh.discover([], PAPER, core={"x": "below"})
    with pytest.raises(dh.InputError, match="leaves nothing"):
        dh.discover([], PAPER, core=CORE, core_cl=0.8)


@pytest.mark.parametrize(
    ("n", "interval"), [(2, (0, 3.04)), (8, (1.51, 10.99)), (12, (4.01, 16.0))]
)
def test_a_profile_core_without_nuisances_gives_feldman_and_cousins(n, interval):
    # Their table IV, for a background of 3.
    poi = {"name": "mu", "type": "normfactor", "data": None}
    samples = [
        {"name": "signal", "data": [1, 2], "modifiers": [poi]},
        {"name": "known", "data": [3, 1], "modifiers": []},
    ]
    model = pyhf.Model({"channels": [{"name": "SR", "samples": samples}]}, poi_name="mu")
    for subject in (model, TWO_BINS):
        result = dh.discover([n, 30], subject, regions="full", core=FIRST_BIN, method="profile")
        assert result.core_interval == pytest.approx(
            interval, rel=0.03, abs=4 * result.lower_limit_error
        )


def test_a_few_toys_reach_a_high_significance():
    result = dh.discover([40, 90], TWO_BINS, core=FIRST_BIN, method="profile", toys=999)
    assert not result.significance_is_bound
    assert result.significance_error < 0.05
    exact = stats.norm.isf(stats.poisson.sf(39, 3))
    assert result.significance == pytest.approx(exact, abs=3.5 * result.significance_error)


def test_the_asymptotic_core_agrees_with_pyhf_and_with_toys():
    model = pyhf.simplemodels.uncorrelated_background([10, 20], [100, 80], [6, 5])
    data = [131, 150, *model.config.auxdata]
    keys = {"regions": {"bin": "below"}, "core": FIRST_BIN}
    approximate = dh.discover(data, model, asymptotic=True, **keys)
    core = pyhf.simplemodels.uncorrelated_background([10], [100], [6])
    p = pyhf.infer.hypotest(0, [131, *core.config.auxdata], core, test_stat="q0")
    assert approximate.approximate
    assert approximate.significance == pytest.approx(stats.norm.isf(float(p)), abs=1e-3)
    toys = dh.discover(data, model, **keys)
    assert toys.lower_limit == pytest.approx(
        approximate.lower_limit, abs=4 * toys.lower_limit_error
    )
    assert toys.upper_limit >= approximate.upper_limit - 4 * toys.upper_limit_error


def test_discovery_power_against_the_poisson_tail():
    study = dh.sensitivity(TWO_BINS, discovery={"core": FIRST_BIN}, poi=4, trials=4000, toys=1000)
    # Feldman and Cousins' lower limit leaves zero at 6 events over a background of 3.
    expected = stats.poisson.sf(5, 7)
    assert study.discovery_power == pytest.approx(expected, abs=3.5 * study.discovery_power_error)


def test_a_counting_core_on_a_workspace_does_not_use_the_lowered_background():
    model = pyhf.simplemodels.uncorrelated_background([1, 2], [3, 1], [2, 0.5])
    result = dh.discover([5, 3], model, regions="full", core=FIRST_BIN, method="feldman-cousins")
    assert result.lower_limit == 0
    assert any("nominal background" in warning for warning in result.warnings)


@pytest.mark.parametrize("bins", [20, 30], ids=["listed", "searched"])
def test_the_core_is_tested_even_if_it_is_below_the_least_signal_fraction(bins):
    keys = {
        "signal": [0.8] * 5 + [6 / (bins - 5)] * (bins - 5),
        "core": {"bin": [0, 5]},
        "toys": 500,
    }
    regions = {"bin": "all", "min_signal_fraction": 0.6}
    result = dh.discover([0] * 5 + [5] * (bins - 5), regions=regions, **keys)
    assert result.region.cuts == {"bin": [0, 5]}


@pytest.mark.parametrize(
    ("n", "background"), [(300, 0), (114, 100), (1042, 1000), (3100, 3000), (20_500, 20_000)]
)
def test_lower_limits_at_high_counts_against_ranking_every_count(n, background):
    def accepts(signal):
        counts = np.arange(2 * n)
        chances = stats.poisson.pmf(counts, signal + background)
        rank = stats.poisson.logpmf(counts, signal + background)
        rank -= stats.poisson.logpmf(counts, np.maximum(counts, background))
        return chances[rank > rank[n]].sum() < 0.9

    lower = unified.lower_end(n, background, 0.1)
    assert accepts(lower + 1e-4)
    assert not any(map(accepts, lower - np.linspace(1e-4, min(3, lower / 2), 60)))


@pytest.mark.parametrize("background", [3, 100, 1000, 1e5])
@pytest.mark.parametrize("alpha", [0.32, 0.1, 0.003])
def test_no_lower_limit_spends_more_than_alpha(background, alpha):
    first = int(stats.poisson.isf(alpha, background)) + 1
    for n in range(first, first + 20):
        lower = unified.lower_end(n, background, alpha)
        assert stats.poisson.sf(n - 1, background + lower) <= alpha * (1 + 1e-9) or not lower


def test_a_sliver_of_signal_without_background_is_no_notable_shape():
    keys = {"backgrounds": {"known": [100, 0]}, "regions": "full", "core": "full"}
    sliver, half = (dh.discover([100, 0], signal=[1, s], **keys) for s in (0.001, 1))
    assert not any("only counts" in warning for warning in sliver.warnings)
    assert any("only counts" in warning for warning in half.warnings)
