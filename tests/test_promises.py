"""What a release promises: its programs keep working, and what it stored still opens.

Names and parameters may be added below. None may be removed, and no stored sample may change.
"""

import inspect
import json
import math
import shutil
from pathlib import Path

import click
import numpy as np
import pytest

import deficithawk as dh
from deficithawk.calibration.running.store import read_entry
from deficithawk.cli.verbs import deficithawk as command_line

STORED = Path(__file__).parent / "stored"
SECOND_RELEASE = STORED / "6c1a5f4"
# The parameters that may be given by position, in their order; and after the star, by name only.
KEYS = (
    "backgrounds channels cl clip cls combine compare constraint control data discovery fitter "
    "fix known_backgrounds mass measurement method name nuisances observables patch patchset poi "
    "power_constraint precision regions scan seed sigmas signal split statistic toys truth "
    "unknown verify workspace"
)
OPTIONS = f"{KEYS} workers executor scheduler cache progress"
CORE = "core core_cl one_sided min_significance all_extensions asymptotic"
FUNCTIONS = {
    "compare": f"candidates model * trials {OPTIONS}",
    "coverage": f"pois model * trials {OPTIONS}",
    "discover": f"data model * band trials {CORE} {OPTIONS}",
    "export": f"model output * {OPTIONS}",
    "hypotest": f"poi data model * {OPTIONS}",
    "inspect": f"model * show_data {OPTIONS}",
    "load_result": "path",
    "merge_scans": "scans",
    "merge_toys": "sources target",
    "scan": f"data model * band trials shard blind with_unknown with_pyhf {OPTIONS}",
    "scan_csv": "scan",
    "sensitivity": f"model * trials threshold {OPTIONS}",
    "thresholds": f"pois model * {OPTIONS}",
    "upper_limit": f"data model * band trials with_pyhf distrust {OPTIONS}",
    "write_hepdata": "scan directory",
    "write_report": "result directory * mathtext",
}
OTHER_NAMES = (
    "Analysis ComputationError DeficitHawkError DeficitHawkWarning InputError Export Result "
    "Comparison Coverage Discovery Hypotest Inspection Limit Scan Sensitivity Thresholds "
    "Band Binning Bins Candidate ChannelYields CoveragePoint CurvePoint Estimate Observable "
    "Projection Quantity Ranking Region ScanPoint ControlFit Distrusted Excess FittedChannel "
    "Prediction SensitivityPoint plots __version__"
)
METHODS = {
    "compare": f"self trials * {OPTIONS}",
    "coverage": f"self pois trials * {OPTIONS}",
    "discover": f"self * band trials {CORE} {OPTIONS}",
    "export": f"self output * {OPTIONS}",
    "from_file": f"path * {KEYS}",
    "hypotest": f"self poi * {OPTIONS}",
    "inspect": f"self show_data * {OPTIONS}",
    "replace": f"self * {KEYS}",
    "scan": f"self band trials shard * blind with_unknown with_pyhf {OPTIONS}",
    "sensitivity": f"self trials poi * threshold {OPTIONS}",
    "thresholds": f"self pois * {OPTIONS}",
    "upper_limit": f"self * band trials with_pyhf distrust {OPTIONS}",
}
PLOTS = (
    "alpha_lower cls_curve comparison correlations coverage data_and_model exclusion_curve "
    "fitted_yields hawk_curve power pulls ranking sensitivity significance statistic_by_region "
    "thresholds"
)
OUTPUT = "json output report mathtext"
OVERRIDES = "regions control cl cls seed toys precision patch patchset no-verify set quiet"
COMMON = f"{OUTPUT} {OVERRIDES} workers scheduler cache no-cache"
FLAGS = {
    "compare": f"{COMMON} trials",
    "coverage": f"{COMMON} poi trials no-unknown",
    "discover": f"{COMMON} band trials",
    "export": f"{OVERRIDES} output",
    "inspect": f"{COMMON} data",
    "limit": f"{COMMON} band trials with-pyhf distrust",
    "merge-scans": f"{OUTPUT} csv hepdata",
    "merge-toys": "cache",
    "scan": f"{COMMON} band trials blind with-unknown with-pyhf shard csv hepdata",
    "sensitivity": f"{COMMON} poi threshold trials no-unknown",
    "test": f"{COMMON} poi",
    "thresholds": f"{COMMON} poi",
}


def parameters(owner, names):
    """Of each function: the names that go by position, and the set of all."""
    found = {}
    for name in names:
        every = inspect.signature(getattr(owner, name)).parameters
        found[name] = [key for key, p in every.items() if p.kind != p.KEYWORD_ONLY], set(every)
    return found


def promised(table):
    return {
        name: (text.partition("*")[0].split(), set(text.split()) - {"*"})
        for name, text in table.items()
    }


def test_the_python_names():
    assert set(dh.__all__) == {*FUNCTIONS, *OTHER_NAMES.split()}
    assert all(getattr(dh, name) is not None for name in dh.__all__)
    assert parameters(dh, FUNCTIONS) == promised(FUNCTIONS)
    public = [name for name in vars(dh.Analysis) if not name.startswith("_")]
    assert parameters(dh.Analysis, public) == promised(METHODS)
    assert sorted(dh.plots.__all__) == PLOTS.split()
    assert issubclass(dh.InputError, dh.DeficitHawkError)
    assert issubclass(dh.ComputationError, dh.DeficitHawkError)


def test_the_commands_and_their_flags():
    found = {
        name: {p.opts[0][2:] for p in command.params if isinstance(p, click.Option)}
        for name, command in command_line.commands.items()
    }
    assert found == {name: set(flags.split()) for name, flags in FLAGS.items()}


def holds(document, part):
    """Whether every key and value of `part` is in `document`, which may have more keys."""
    if isinstance(part, dict):
        return all(key in document and holds(document[key], part[key]) for key in part)
    if isinstance(part, list):
        return len(document) == len(part) and all(map(holds, document, part))
    return document == part


@pytest.mark.parametrize("command", sorted(set(FLAGS) - {"export", "merge-scans", "merge-toys"}))
def test_version_1_results_open_whole(command):
    path = STORED / "v1" / f"{command}.json"
    stored = json.loads(path.read_text())
    assert stored.pop("format_version") == 1
    assert holds(dh.load_result(path).to_dict(), stored)


def test_a_version_1_analysis_file_gives_its_stored_limit():
    stored = dh.load_result(STORED / "v1/limit.json")
    result = dh.Analysis.from_file(STORED / "v1/analysis.yaml").upper_limit()
    assert result.upper_limit == pytest.approx(stored.upper_limit, abs=4 * stored.upper_limit_error)


def test_a_version_1_toy_store_opens_and_holds_the_toys_of_today(tmp_path):
    assert dh.merge_toys([STORED / "v1/toys"], tmp_path / "copy") == {"copied": 1, "damaged": 0}
    dh.Analysis.from_file(STORED / "v1/analysis.yaml").thresholds(
        2, toys=64, cache=tmp_path / "new"
    )
    (old,), (new,) = ((tmp_path / name).rglob("*.toys") for name in ("copy", "new"))
    # Under another key they would be lost, and with other values stale toys would be reused.
    assert old.name == new.name
    assert read_entry(new) == pytest.approx(read_entry(old), abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["cls_test", "cls_limit_with_band", "scan_with_bands", "combination_limit"]
)
def test_results_of_the_second_release_open_whole_and_give_reports(name, tmp_path):
    path = SECOND_RELEASE / f"{name}.json"
    result = dh.load_result(path)
    assert holds(result.to_dict(), json.loads(path.read_text()))
    assert result.name in repr(result)
    dh.write_report(result, tmp_path)
    assert result.name in (tmp_path / "index.html").read_text()
    assert list(tmp_path.glob("*.png"))


def test_a_combination_of_the_second_release_gives_its_stored_limit():
    stored = dh.load_result(SECOND_RELEASE / "combination_limit.json")
    result = dh.Analysis.from_file(SECOND_RELEASE / "combination.yaml").upper_limit()
    assert result.upper_limit == pytest.approx(stored.upper_limit, abs=4 * stored.upper_limit_error)


# Each folder in `toys/`, with the analysis file and the keys of the test that filled it.
STORES = {
    "hybrid": ("hybrid.yaml", {"cls": False}),
    "hybrid_cls": ("hybrid.yaml", {}),
    "plain_cls": ("hybrid.yaml", {"nuisances": "nominal"}),
    "combination": ("combination.yaml", {}),
}


def run_with_store(kind, store):
    file, keys = STORES[kind]
    analysis = dh.Analysis.from_file(SECOND_RELEASE / file)
    return analysis.hypotest(2, toys=64, method="toys", cache=store, workers=1, **keys)


def entries(store):
    return {path.name: path for path in store.rglob("*.toys")}


@pytest.mark.parametrize("kind", STORES)
def test_a_toy_store_of_the_second_release_opens_stays_intact_and_does_no_harm(kind, tmp_path):
    sample = SECOND_RELEASE / "toys" / kind
    assert dh.merge_toys([sample], tmp_path / "merged") == {"copied": 1, "damaged": 0}
    used, fresh = shutil.copytree(sample, tmp_path / "used"), tmp_path / "fresh"
    with_old, without = run_with_store(kind, used), run_with_store(kind, fresh)
    assert with_old.warnings == without.warnings
    assert (with_old.p_value, with_old.cls) == pytest.approx((without.p_value, without.cls))
    for name, path in entries(sample).items():
        assert entries(used)[name].read_bytes() == path.read_bytes()
        # Toys that are drawn differently today must have another key.
        if name in entries(fresh):
            assert read_entry(entries(fresh)[name]) == pytest.approx(read_entry(path), abs=1e-10)


@pytest.mark.parametrize("kind", ["plain_cls", "combination"])
def test_toys_without_nuisance_parameters_are_still_reused(kind, tmp_path):
    # A key holds every bit of the signal, and with AVX-512 NumPy rounds its formula differently.
    places = np.linspace(-2, 0, 1000)
    if kind == "combination" and np.exp(places).tolist() != list(map(math.exp, places)):
        pytest.skip("exp is rounded differently here than where the sample was written")
    sample = SECOND_RELEASE / "toys" / kind
    used = shutil.copytree(sample, tmp_path / "used")
    run_with_store(kind, used)
    assert entries(used).keys() == entries(sample).keys()
