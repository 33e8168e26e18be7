"""Discovery with tiny and huge yields, and with one-sided variations."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import deficithawk as dh
from deficithawk.inference.discovery.toys.truth import least_favourable

sys.path.append(str(Path(__file__).parents[3] / "benchmarks" / "validation"))

from significances import WORKSPACES, opened, significance, significances, tied

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def two_bins(counts, signal, background, kind):
    background = np.array(background, float)
    extra = {
        "exact": {},
        "rate": {"uncertainties": {"rate": 0.3}},
        "simulated": {"errors": 0.3 * background},
        "factors": {"errors": 0.3 * background, "mc_statistics": True},
    }[kind]
    return {
        "data": {"values": counts},
        "signal": {"values": signal},
        "backgrounds": {"known": {"values": background, **extra}},
        "discovery": {"core": "full", "method": "profile"},
        "toys": 300,
    }


def verdict(spec):
    with opened(spec) as (core, data):
        found = core.verdict(data)
        return core.evidence(data), found.lower, found.upper, core.alpha_lower(found.upper)[0]


@pytest.mark.parametrize("kind", ["exact", "rate", "simulated", "factors"])
@pytest.mark.parametrize(("signal", "background"), [(1e-200, 5), (0.1, 1e-160), (1e-60, 1e-60)])
def test_a_far_tail_is_as_good_as_none(kind, signal, background):
    counts = [30, round(background)]
    tiny = verdict(two_bins(counts, [1, signal], [10, background], kind))
    cut = verdict(two_bins(counts, [1, round(signal, 9)], [10, round(background, 9)], kind))
    assert tiny[0] == pytest.approx(cut[0], abs=1e-4)
    assert tiny[1:3] == pytest.approx(cut[1:3], rel=0.15)


@pytest.mark.parametrize("kind", ["exact", "rate"])
def test_an_event_on_a_tiny_background_is_an_answer(kind):
    value, _ = significance(two_bins([10, 1], [1, 1], [10, 1e-50], kind))
    assert 10 < value < stats.norm.isf(1e-50) + 0.2


@pytest.mark.parametrize("signal", [0.1, 1])
@pytest.mark.parametrize("tiny", [1e-9, 1e-12, 1e-30])
def test_an_empty_bin_with_a_tiny_background_does_not_raise_a_significance(signal, tiny):
    spec = two_bins([30, 0, 0], [1, signal, 0.01], [10, tiny, tiny**2], "exact") | {"toys": 2000}
    value, error = significance(spec)
    assert value == pytest.approx(stats.norm.isf(stats.poisson.sf(29, 10)), abs=3.5 * error)
    assert error < 0.05


def test_nor_does_it_beside_an_uncertain_background():
    without, tiny = (
        significance(two_bins([45, 0], [1, 0.1], [10, b], "rate") | {"toys": 2000})
        for b in (0, 1e-12)
    )
    assert tiny[0] == pytest.approx(without[0], abs=3.5 * np.hypot(tiny[1], without[1]))


def test_a_million_events_a_bin_are_asymptotic():
    spec = two_bins([1_004_000, 1_000_000], [1, 0], [1e6, 1e6], "rate") | {"toys": 2000}
    value, error = significance(spec)
    assert value == pytest.approx(4000 / np.sqrt(2.004e6), abs=3.5 * error)


def test_no_bin_is_blamed_for_holding_all_the_signal():
    result = dh.Analysis(two_bins([30, 5], [1, 1e-9], [10, 5], "exact")).discover(regions="full")
    assert result.significance > 4
    assert not any("carries" in warning for warning in result.warnings)


def test_no_bin_is_blamed_over_a_background_that_only_the_core_fits():
    spec = tied(np.array([40, 10]), np.array([100, 100]), 10)
    del spec["workspace"]["control"]
    analysis = dh.Analysis(spec | {"discovery": {"core": "full", "asymptotic": True}})
    result = analysis.discover(regions="full", toys=200, workers=1)
    assert result.significance > 2
    assert not any("background of 0" in warning for warning in result.warnings)


def test_many_downward_variations_fake_no_excess():
    # Toys at the plain fit put 30% of these above 1 sigma.
    found = significances(WORKSPACES["many downward"], 80)
    assert np.count_nonzero(found > 1) < stats.binom.isf(0.02, 80, stats.norm.sf(1))


@pytest.mark.parametrize(
    ("name", "moved"), [("many downward", True), ("one-sided histosys", False)]
)
def test_only_variations_that_fake_an_excess_are_centred(name, moved):
    with opened(WORKSPACES[name](np.random.default_rng(0))) as (core, data):
        counts, auxdata = core.fits.arrays(data)
        centred = least_favourable(core.fits.likelihood, 0.0, counts, auxdata)
    assert auxdata.all()
    assert np.array_equal(centred, 0 * auxdata if moved else auxdata)
