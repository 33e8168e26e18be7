"""A template is flat within its bins along an unbinned axis, though the true density is not."""

import sys
from pathlib import Path

import hist
import numpy as np
import pytest
from scipy import stats

import deficithawk as dh
from deficithawk.inference.discovery.shapes import slopes

sys.path.append(str(Path(__file__).parents[3] / "benchmarks" / "validation"))

from significances import opened

FALLING = stats.truncexpon(6, scale=1 / 6)
PEAK = "exp(-(x - 0.42)**2 / 0.0002)"


def evenly(law, count):
    """Events without any fluctuation."""
    return law.ppf((np.arange(count) + 0.5) / count)


def analysis(law, pdf, added=(), weight=0.1, discovery=None, bins=None, **signal):
    template = hist.Hist.new.Reg(10, 0, 1, name="x").Weight()
    template.fill(evenly(law, round(1000 / weight)), weight=weight)
    return {
        "observables": {"x": {"range": [0, 1]} | ({"bins": bins} if bins else {})},
        "data": {"events": np.append(evenly(law, 1000), added)},
        "signal": {"pdf": pdf, "total": 10, **signal},
        "backgrounds": {"simulated": template},
        "discovery": discovery or {"core": "full", "method": "profile"},
    }


def judged(spec):
    with opened(spec) as (core, data):
        return core.evidence(data), " ".join(core.run.warnings)


@pytest.mark.parametrize("weight", [0.1, 0.002], ids=["thin", "thick"])
@pytest.mark.parametrize("pdf", ["exp(-15 * x)", "exp(-6 * x)", PEAK])
def test_a_slope_within_bins_is_no_excess(pdf, weight):
    assert judged(analysis(FALLING, pdf, weight=weight))[0] < 0.15


def test_a_slope_is_seen_in_a_sum_with_an_exact_source():
    spec = analysis(FALLING, "exp(-15 * x)", evenly(stats.truncexpon(1), 20), weight=0.002)
    spec["backgrounds"]["simulated"] = [
        spec["backgrounds"]["simulated"],
        {"pdf": "exp(-x)", "total": 20},
    ]
    assert judged(spec)[0] < 0.15


def test_a_signal_has_the_significance_of_the_binned_analysis():
    added = evenly(stats.truncexpon(15, scale=1 / 15), 120)
    shape = {"slope": {"up": {"pdf": "exp(-17 * x)"}, "down": {"pdf": "exp(-13 * x)"}}}
    unbinned, binned = (
        judged(analysis(FALLING, "exp(-15 * x)", added, bins=bins, uncertainties=shape))[0]
        for bins in (None, 10)
    )
    assert binned > 3
    assert unbinned == pytest.approx(binned, abs=0.15)


def test_a_narrow_peak_keeps_its_shape_over_a_flat_template_only():
    added = evenly(stats.norm(0.42, 0.01), 30)
    root, warnings = judged(analysis(stats.uniform(), PEAK, added))
    binned = judged(analysis(stats.uniform(), PEAK, added, bins=10))[0]
    assert root > 1.4 * binned
    assert "only counts" not in warnings
    assert "only counts" in judged(analysis(FALLING, PEAK, added))[1]


@pytest.mark.parametrize("method", ["profile", "feldman-cousins"])
def test_a_core_that_ends_inside_a_bin(method):
    # It holds 259 events, of which a flat bin would explain 226.
    spec = analysis(FALLING, "1", discovery={"core": {"x": [0, 0.05]}, "method": method})
    root, warnings = judged(spec)
    assert root < 0.2
    assert "An edge of the core lies inside a bin" in warnings
    spec["discovery"]["core"] = {"x": [0, 0.2]}
    assert "An edge" not in judged(spec)[1]


def test_a_slope_along_the_second_of_two_axes():
    generator = np.random.default_rng(0)

    def events(count):
        return {"x": generator.random(count), "y": evenly(FALLING, count)}

    template = hist.Hist.new.Reg(2, 0, 1, name="x").Reg(5, 0, 1, name="y").Weight()
    spec = {
        "observables": {"x": {"range": [0, 1]}, "y": {"range": [0, 1]}},
        "data": {"events": events(1000)},
        "signal": {"pdf": "exp(-15 * y)", "total": 10},
        "backgrounds": {"simulated": template.fill(**events(10_000), weight=0.1)},
        "discovery": {"core": "full", "method": "profile"},
    }
    assert judged(spec)[0] < 0.15


def test_the_whole_command_claims_nothing_from_a_slope():
    spec = analysis(FALLING, "exp(-15 * x)", weight=0.002)
    result = dh.Analysis({**spec, "regions": "full"}).discover(toys=500, workers=1)
    assert (result.discovery, result.lower_limit) == (False, 0)


def test_many_template_bins_are_fitted_in_few_columns_at_little_loss(monkeypatch):
    spec = analysis(stats.uniform(), PEAK, evenly(stats.norm(0.42, 0.01), 40))
    simulated = np.random.default_rng(0).random(5000)
    template = hist.Hist.new.Reg(60, 0, 1, name="x").Weight().fill(simulated, weight=0.2)
    spec["backgrounds"] = {"simulated": template}
    spec["signal"]["pdf"] = f"{PEAK} + 0.02 * exp(-8 * x)"
    found = []
    for most in (slopes._MANY_BINS, 100):
        monkeypatch.setattr(slopes, "_MANY_BINS", most)
        with opened(spec) as (core, data):
            found.append((len(core.fits.likelihood.cells_in_use), core.evidence(data)))
    (few, root), (many, best) = found
    assert few < many
    assert root == pytest.approx(best, rel=0.03)
    assert best > 3


@pytest.mark.parametrize(("events", "sizes"), [(1000, (7, 10)), (100_000, (19, 20))])
def test_the_slopes_of_two_templates_with_other_edges_are_no_excess(events, sizes):
    spec, simulated = analysis(FALLING, "exp(-15 * x)"), evenly(FALLING, 10 * events)
    spec["data"] = {"events": evenly(FALLING, events)}
    spec["backgrounds"] = {
        f"{size} bins": hist.Hist.new.Reg(size, 0, 1, name="x")
        .Weight()
        .fill(simulated, weight=0.05)
        for size in sizes
    }
    assert judged(spec)[0] < 0.15


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("weight", [0.1, 0.002], ids=["thin", "thick"])
def test_a_template_that_ends_under_the_signal_fakes_no_excess(weight):
    spec = analysis(stats.truncexpon(3, scale=1 / 6), "exp(-6 * x)", weight=weight)
    assert judged(spec)[0] < 0.15
