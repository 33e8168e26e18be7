"""Inputs that once gave a wrong limit or a false message, from the call to the number."""

import cProfile
from pathlib import Path

import numpy as np
import pytest
import uproot
from problems import THREE_BINS
from scipy import stats
from workspace_specs import sample, signal, workspace

import deficithawk as dh
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.root.trees import Tree
from deficithawk.calibration.exact import calibrations

HISTOGRAMS = str(Path(__file__).parent / "adapters/files/histograms.root")
FLAT = {"observables": {"x": {"range": [0, 10]}}, "signal": {"pdf": "1", "total": 1}}


def poisson_limit(count):
    return stats.gamma.ppf(0.9, count + 1)


@pytest.mark.parametrize(
    ("data", "signal", "expected"),
    [("ld", "ls", 2.859), ("buf", "sig", 14.12), ("au", "sig", 14.12)],
)
def test_labelled_and_buffered_histograms(data, signal, expected):
    data, signal = ({"path": HISTOGRAMS, "histogram": name} for name in (data, signal))
    found = dh.upper_limit(data, signal=signal, regions={"x": "below"})
    assert found.upper_limit == pytest.approx(expected, rel=2e-4)


def test_a_region_names_only_the_channels_that_it_holds():
    channels = {name: [signal([1, 1]), sample("b", [1, 1])] for name in "AB"}
    block = {
        "path": workspace(channels, {"A": [0, 9], "B": [5, 5]}),
        "observables": {"A": {"r": {"edges": [0, 1, 2]}}},
    }
    regions = {"channel": ["A", "B"], "r": "below"}
    region = dh.upper_limit(None, {"workspace": block}, regions=regions).region
    assert (region.description, region.channels, region.observed) == ("A, 0 <= r < 1", ["A"], 0)


@pytest.mark.parametrize("name", ["pi", "inf"])
def test_an_observable_named_like_a_constant_is_meant_in_a_pdf(name):
    found = dh.upper_limit(
        [1], observables={name: {"edges": [0, 1]}}, signal={"pdf": name}, regions="full"
    )
    assert found.upper_limit == pytest.approx(poisson_limit(1) / 0.5)


@pytest.mark.parametrize("sigma", [1e-6, 1e-200])
def test_a_constraint_that_swamps_the_data_is_named(sigma):
    with pytest.raises(dh.InputError, match=r"constraint: a `sigma` of .* is so narrow"):
        dh.upper_limit(None, THREE_BINS, constraint={"mean": 0, "sigma": sigma})


def test_an_exact_limit_at_the_size_bound_is_not_refused_afterwards(monkeypatch):
    monkeypatch.setattr(calibrations, "_MOST_WORK", calibrations._work(51, 50))
    keys = {**FLAT, "regions": {"x": "below"}, "statistic": "poisson", "method": "exact"}
    events = np.linspace(0.01, 9.99, 51) ** 1.01 / 1.03
    # The limit, around which the result's curve is drawn, lies past the bound.
    assert dh.upper_limit(events[:50], **keys).upper_limit > 51
    with pytest.raises(dh.InputError, match="moderate number of events"):
        dh.upper_limit(events, **keys)


def test_one_field_of_a_wide_rntuple_takes_about_the_work_that_uproot_does(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file["t"] = {f"f{k}": np.array([k, 0.5]) for k in range(300)}

    def calls(read):
        with cProfile.Profile() as profile, uproot.open(tmp_path / "a.root") as file:
            assert read(file).tolist() == [150, 0.5]
        return sum(entry.callcount for entry in profile.getstats())

    theirs = min(calls(lambda file: file["t"]["f150"].array()) for _ in range(2))
    assert calls(lambda file: Tree(file, "t", "data", Ledger()).key("f150")(0, 2)) < 1.5 * theirs
