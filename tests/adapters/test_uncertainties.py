"""`uncertainties` and `mc_statistics` on sources."""

import numpy as np
import pytest
import uproot
from problems import FLAT
from scipy import integrate, optimize, stats
from workspace_specs import histosys, modifier, normsys, sample, signal, workspace

import deficithawk as dh
from deficithawk.adapters.build import build_model

SIMULATED = np.repeat([0.5, 1.5, 2.5], [8, 20, 30])
FILES = {
    "observables": {"x": {"edges": [0, 1, 2, 3]}},
    "data": {"values": [3, 9, 30]},
    "signal": {"values": [2, 1.5, 1], "uncertainties": {"efficiency": 0.2}},
    "backgrounds": {
        "radon": {
            "events": {"x": SIMULATED},
            "scale": 0.25,
            "mc_statistics": True,
            "uncertainties": {
                "efficiency": {"up": 1.1, "down": 0.95},
                "shape": {"up": {"values": [10, 20, 28]}, "down": {"scale": 0.2}},
            },
        }
    },
    "regions": {"x": "below"},
}


def test_files_and_the_equal_workspace_give_the_same_limit():
    radon = sample(
        "radon",
        [2, 5, 7.5],
        normsys("efficiency", 0.95, 1.1),
        histosys("shape", [1.6, 4, 6], [2.5, 5, 7]),
        modifier("shapesys", "radon_mc_statistics", 0.25 * np.sqrt([8, 20, 30])),
    )
    radon["modifiers"][2]["data"] = radon["modifiers"][2]["data"].tolist()
    samples = [signal([2, 1.5, 1], normsys("efficiency", 1 / 1.2, 1.2)), radon]
    equal = workspace({"SR": samples}, {"SR": [3, 9, 30]})
    first = dh.upper_limit(None, FILES, toys=2000, workers=1)
    second = dh.upper_limit(None, equal, regions={"bin": "below"}, toys=2000, workers=1)
    assert first.upper_limit == pytest.approx(second.upper_limit, rel=1e-9)
    assert first.frozen["varied"] == ["efficiency", "shape", "radon_mc_statistics"]


def test_an_unbinned_signal_with_an_uncertain_rate():
    spec = {**FLAT, "signal": {**FLAT["signal"], "uncertainties": {"efficiency": 0.5}}}
    law = stats.lognorm(np.log(1.5), scale=np.exp(-(np.log(1.5) ** 2) / 2))
    expected = optimize.brentq(
        lambda s: integrate.quad(lambda e: np.exp(-s * e) * law.pdf(e), 0, 20)[0] - 0.1, 1, 9
    )
    result = dh.upper_limit([], spec, regions={"x": "all"}, workers=1)
    assert result.upper_limit == pytest.approx(expected, abs=4 * result.upper_limit_error)


def test_unbinned_shapes_vary_as_their_binned_equals_do():
    tilt = {"up": {"pdf": "0.5 + x"}, "down": {"pdf": "1.5 - x"}}
    spec = {
        **FLAT,
        "backgrounds": {"b": {"pdf": "1", "total": 200, "uncertainties": {"tilt": tilt}}},
        "regions": {"x": [0, 0.25]},
        "data": {"events": np.linspace(0.001, 0.999, 200)},
    }
    unbinned = dh.upper_limit(None, spec, statistic="t0", workers=1)
    # A quarter of the signal, over 50 +- 18.75 events.
    counts = np.arange(51)
    means = np.maximum(50 + 18.75 * stats.norm.ppf(np.linspace(0.0005, 0.9995, 1000)), 0)
    expected = optimize.brentq(
        lambda s: stats.poisson.cdf(counts[-1], means + s / 4).mean() - 0.1, 1, 500
    )
    assert unbinned.upper_limit == pytest.approx(expected, abs=4 * unbinned.upper_limit_error)


def test_monte_carlo_statistics_warn_until_they_are_switched_on():
    thin = {"events": {"x": SIMULATED}}

    def warnings(background):
        return dh.upper_limit(None, FILES, backgrounds={"b": background}, toys=500).warnings

    assert any("mc_statistics: true" in warning for warning in warnings(thin))
    for background in ({**thin, "mc_statistics": True}, {**thin, "scale": 0.01}):
        assert not any("mc_statistics" in warning for warning in warnings(background))


def test_uncertainties_make_the_default_core_a_profile():
    result = dh.discover(None, FILES, core={"x": [0, 1]}, toys=500, workers=1)
    assert result.core_method == result.settings["discovery"]["method"] == "profile"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"uncertainties": {"e": -0.2}}, "uncertainties.e"),
        ({"uncertainties": {"e": {"up": 1.2}}}, "down"),
        ({"uncertainties": {"e": {"up": 1.2, "down": 0}}}, "e.down: 0 is not a factor"),
        ({"uncertainties": {"e": {"up": {"values": [1]}, "down": 0.9}}}, "uncertainties.e.up"),
        ({"uncertainties": {"mu": 0.2}}, "'mu' is taken"),
        ({"mc_statistics": True}, "needs Monte Carlo events"),
    ],
)
def test_bad_uncertainties_are_named(keys, message):
    with pytest.raises(dh.InputError, match=message):
        dh.upper_limit(None, FILES, signal={"values": [2, 1.5, 1], **keys})


TWO_BINS = {"m": {"edges": [0, 1, 2]}}


def in_two_bins(*values):
    return np.array(values, float), np.array([0.0, 1.0, 2.0])


def stored(desk, name, *values):
    with uproot.recreate(desk.folder / name) as file:
        file["h"] = in_two_bins(*values)
    return {"path": name, "histogram": "h"}


def test_listed_errors_are_those_of_the_sum_of_all_files(desk):
    for name in ("run1.root", "run2.root", "run3.root"):
        stored(desk, name, 1, 2)
    found = desk.yields(TWO_BINS, {"path": "run*.root", "histogram": "h", "errors": [0.3, 0.4]})
    assert found.values.tolist() == [3, 6]
    assert found.variances == pytest.approx([0.09, 0.16])


@pytest.mark.parametrize("central", ["root", "table", "spectrum"])
@pytest.mark.parametrize("varied", ["root", "table", "object"])
def test_a_variation_may_have_another_form_and_keeps_the_scale(desk, central, varied):
    def source(form, name, value):
        desk.write(f"{name}.csv", f"m_low,m_high,n\n0,1,{value}\n1,2,{value}\n")
        return {
            "root": stored(desk, f"{name}.root", value, value),
            "table": {"path": f"{name}.csv", "column": "n"},
            "spectrum": {"spectrum": {"x": [0, 2], "y": [value, value]}},
            "object": in_two_bins(value, value),
        }[form]

    sides = {"down": source(varied, "down", 3), "up": source(varied, "up", 7)}
    given = source(central, "central", 4) | {"scale": 10, "uncertainties": {"a": sides}}
    samples = build_model(
        {"observables": TWO_BINS, "signal": given}, desk.folder, desk.ledger
    ).samples
    assert samples.histosys.low == pytest.approx([-10, -10])
    assert samples.histosys.high == pytest.approx([30, 30])


def test_an_infinite_error_is_refused_and_frees_no_factor(desk):
    np.savez(desk.folder / "b.npz", values=[1, 2], edges=[0, 1, 2], variances=[np.inf, 1])
    with pytest.raises(dh.InputError, match="radon_mc_statistics: an error is infinite"):
        desk.model(
            TWO_BINS, [1, 1], radon={"path": "b.npz", "histogram": True, "mc_statistics": True}
        )
