"""Every example runs as a user would run it, and gives the numbers that it should."""

import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.optimize import brentq
from scipy.stats import chi2, gamma, poisson

import deficithawk as dh
from deficithawk.cli import main

EXAMPLES = Path(__file__).parents[1] / "examples"


def run_script(script, *arguments):
    command = [sys.executable, EXAMPLES / script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def quickstart(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quickstart")
    run_script("root_quickstart/make_files.py", folder)
    return folder


@pytest.fixture
def command(quickstart, monkeypatch, capsys):
    """Runs a command line beside the quickstart's files, and gives its JSON result."""
    monkeypatch.chdir(quickstart)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["deficithawk", *shlex.split(line), "--json"])
        with pytest.raises(SystemExit) as stop:
            main()
        assert not stop.value.code
        result = json.loads(capsys.readouterr().out)
        assert result["warnings"] == []
        return result

    return run


def test_quickstart_files_hold_the_stated_yields(command):
    found = command("inspect analysis.yaml")
    assert found["yields"]["signal"] == pytest.approx(10)
    assert found["yields"]["backgrounds"] == pytest.approx({"radon": 20})
    assert found["region_count"] == 12 * 10


def test_quickstart_limit_avoids_the_wall_and_the_start(command, quickstart):
    hawk = command("limit analysis.yaml --workers 1 --report report")
    uncut = command("limit analysis.yaml --workers 1 --regions full --toys 1000")
    assert hawk["region"]["cuts"]["r"][1] <= 40
    assert hawk["region"]["cuts"]["time"][0] >= 60
    assert 0 < hawk["upper_limit"] < uncut["upper_limit"] / 5
    assert dh.load_result(quickstart / "report/result.json").upper_limit == hawk["upper_limit"]
    assert "Winning region" in (quickstart / "report/index.html").read_text(encoding="utf-8")


def test_quickstart_regions_are_the_safest_candidate(command):
    found = command("compare analysis.yaml --workers 1 --trials 60 --toys 300")
    assert found["ranking"][0]["regions"] == "any radius and start"


def test_quickstart_split_accounts_for_every_event(command):
    look = "inspect analysis.yaml --data"
    aside, rest = (
        command(f"{look} --set 'split={{fraction: 0.1, seed: 1, use: {part}}}'")
        for part in ("aside", "rest")
    )
    assert 0 < aside["observed"] < rest["observed"]
    assert aside["observed"] + rest["observed"] == command(look)["observed"]
    assert rest["yields"]["signal"] == pytest.approx(9)


def test_nine_rectangles_claim_no_discovery(command):
    found = command("discover discovery.yaml --workers 1 --toys 2000")
    assert len(found["regions"]) == 9
    assert found["core_method"] == "profile"
    assert found["core"]["cuts"] == {"r": [0, 30], "time": [120, 360]}
    assert found["lower_limit"] == 0 < found["upper_limit"]


def test_extending_a_pyhf_analysis_strengthens_its_limit():
    printed = run_script("extend_pyhf.py").stdout
    existing, uncut, hawk = map(float, re.findall(r"mu < ([\d.]+)", printed))
    # Three equal bins are one Poisson test of 6 events, averaged over their summed background.
    backgrounds = gamma(1200, scale=1 / 200).ppf((np.arange(1000) + 0.5) / 1000)
    exact = brentq(lambda mu: poisson.cdf(6, 3 * mu + backgrounds).mean() - 0.1, 0, 5)
    error = float(re.search(r"± ([\d.]+)", printed)[1])
    assert abs(existing - exact) < 4 * error < 0.01 * exact
    assert hawk < existing < uncut


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """The numbers that each figure prints, by the figure's name."""
    done = run_script("paper/reproduce.py", "--quick", "--output", tmp_path_factory.mktemp("paper"))
    assert "Warning" not in done.stderr
    figures = {}
    for line in done.stdout.splitlines():
        if line.startswith(" "):
            label, value = line.strip().split(": ")
            figures[next(reversed(figures))][label] = float(value)
        else:
            assert imread(line).std() > 0.05
            figures[Path(line).stem.removeprefix("figure_")] = {}
    return figures


def by_method(facts, label=""):
    return {key.rsplit(", ", 1)[1]: value for key, value in facts.items() if label in key}


def test_figure_1_has_the_papers_mean_limits(paper):
    means = by_method(paper["1"])
    # Three sigma for the quick run's trials and toys.
    assert means["deficit hawk"] == pytest.approx(6.23, abs=0.4)
    assert means["optimum interval"] == pytest.approx(11.25, abs=1.1)
    assert means["best fixed cut with a random number"] < means["deficit hawk"]
    assert means["deficit hawk"] < means["best fixed cut"]


def test_figure_2_is_a_poisson_limit(paper):
    assert paper["2"]["limit from 23 events"] == pytest.approx(chi2.ppf(0.9, 48) / 2, abs=0.01)


def test_figure_3_rewards_the_right_guess(paper):
    means = by_method(paper["3"])
    assert means["below"] < means["all"] < means["full"]
    assert means["below"] == pytest.approx(means["best"], rel=0.15)


def test_figure_4_has_lower_thresholds_for_more_regions(paper):
    found = by_method(paper["4"])
    assert found["all"] < found["around"] < found["either"] < found["below"] < found["full"]
    assert found["below"] == found["above"] == found["symmetric"]


def test_figure_6_finds_the_statistics_alike(paper):
    means = by_method(paper["6"])
    for statistic in ("poisson", "chi", "yellin"):
        assert means[statistic] == pytest.approx(means["t0"], rel=0.1)
    assert means["t0"] < means["gaps"]


def test_figures_7_and_8_favour_the_likelihood(paper):
    known, mixed = by_method(paper["7"]), by_method(paper["8"])
    assert known["full"] < known["likelihood"] < known["adjusted"] < known["ignore"]
    assert mixed["likelihood"] < mixed["joint"] < mixed["adjusted"] < mixed["ignore"]
    assert mixed["likelihood"] < mixed["full"] / 1.5


def test_figure_9_improves_on_the_core(paper):
    means = by_method(paper["9"], "mean upper limit")
    # Feldman and Cousins give 2.44 for no events, and the core holds 30% of the signal.
    assert means["core"] == pytest.approx(2.44 / 0.3, abs=0.02)
    assert 3.67 < means["hawk"] < 0.65 * means["core"]
    assert paper["9"]["percent of trials at s = 0 in which the hawk beats the core"] > 99


def test_extra_scenarios_match_the_papers_toys(paper):
    half, u_shape = (by_method(paper["extra"], f", {name} of 10") for name in ("Half", "U"))
    # J. Aalbers' stored toys, JelleAalbers/deficithawks.
    assert half["above"] == pytest.approx(4.27, rel=0.05)
    assert half["all"] == pytest.approx(6.88, rel=0.08)
    assert u_shape["all"] < u_shape["above"]


def test_xenon1t_curve(public_data, tmp_path):
    release = public_data / "xenon1t"
    options = ["--quick", "--hepdata", "--output", tmp_path]
    run_script("xenon1t/exclusion_curve.py", release, *options)
    output = tmp_path / "xenon1t"
    points = dh.load_result(output / "scan.json").points

    # From an independent calculation, good to 1%, whose signals differ from these by up to 2%.
    expected = np.array([550, 31.0, 3.45, 0.342]) * 1e-45
    np.testing.assert_allclose([point.upper_limit for point in points], expected, rtol=0.05)
    assert all(point.band.median < point.upper_limit for point in points[:3])
    assert len((output / "scan.csv").read_text(encoding="utf-8").splitlines()) == 1 + 4
    assert imread(output / "exclusion_curve.png").std() > 0.05
    assert (output / "hepdata/submission.yaml").exists()


def test_xenon1t_signals_through_the_response_are_those_derived_from_the_release(
    public_data, monkeypatch
):
    monkeypatch.syspath_prepend(EXAMPLES / "xenon1t")
    release, masses = public_data / "xenon1t", [4, 6, 10, 30]
    analysis = runpy.run_path(EXAMPLES / "xenon1t/exclusion_curve.py")["search"](release, masses)
    table = np.genfromtxt(release / "binned_model.csv", delimiter=",", names=True)
    for mass in masses:
        samples = analysis.export(patch=mass).model().spec["channels"][0]["samples"]
        (found,) = (sample["data"] for sample in samples if sample["name"] == "signal")
        # The table is from wimprates, and this from the example's own formulas.
        expected = table[f"signal_{mass}GeV"]
        np.testing.assert_allclose(found, expected, rtol=0.02, atol=1e-3 * expected.max())


def test_cpd_curve(public_data, tmp_path):
    run_script("cpd/exclusion_curve.py", public_data / "cpd", "--output", tmp_path)
    points = dh.load_result(tmp_path / "cpd/scan.json").points
    # Yellin's program, through DarkLim 0.1.3, on the same events, spectra and range.
    limits = [point.poi_limit for point in points]
    assert limits[::4] == pytest.approx([0.9053, 0.9025, 0.8871, 0.8857], rel=0.01)
    assert imread(tmp_path / "cpd/exclusion_curve.png").std() > 0.05


def test_a_hawk_ignores_what_an_unmodelled_background_does_to_pyhf(public_data, tmp_path):
    folder = public_data / "workspaces" / "1lbb_simplified"
    done = run_script("unmodelled_background.py", folder, "--trials", 10, "--output", tmp_path)
    rows = [line.split() for line in done.stdout.splitlines() if "%" in line]
    usual, hawk = (np.array([float(row[k]) for row in rows]) for k in (1, 3))
    assert usual[0] == pytest.approx(0.57, abs=0.01)
    assert usual.max() > 2 * usual[0] > 3 * usual.min()
    assert hawk.max() < 1.15 * hawk.min()
    assert imread(tmp_path / "unmodelled_background.png").std() > 0.05
