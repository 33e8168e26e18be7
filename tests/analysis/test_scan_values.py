"""Scans over the values of a parameter, and commands on one point of a scan."""

import json
import math
import warnings

import numpy as np
import pytest
from click.testing import CliRunner
from workspace_specs import sample, signal, workspace

import deficithawk as dh
from deficithawk.adapters.expressions.parameter import Parameter
from deficithawk.analysis import points
from deficithawk.analysis.inputs import Inputs
from deficithawk.cli.verbs import deficithawk

NO_EVENT = math.log(10)
MASSES = {"parameter": {"name": "mass", "unit": "GeV"}, "values": [1, 2.5]}
EMPTY = {"observables": {"x": {"edges": [0, 1]}}, "data": [0], "regions": "full", "scan": MASSES}
EXPECTED = pytest.approx([NO_EVENT, NO_EVENT / 2.5], rel=1e-3)


def limits(spec, base=".", **keys):
    found = dh.Analysis(spec, base).scan(workers=1, **keys).points
    assert [point.error for point in found] == [None] * len(found)
    return [point.upper_limit for point in found]


def write_workspaces(folder):
    for mass in MASSES["values"]:
        document = workspace({"SR": [signal([mass]), sample("b", [0.0])]}, {"SR": [0]})
        (folder / f"w{mass}.json").write_text(json.dumps(document))


@pytest.mark.parametrize(
    "source",
    [
        {"pdf": "2 * x * mass"},
        lambda x, mass: 2 * x * mass,
        {"pdf": lambda x, *, mass=7: 2 * x * mass},
        {"path": "m{mass}.csv", "column": "y"},
        {"path": "wide.csv", "column": "m{mass:.1f}"},
        {"events": {"x": [0.5, 0.5], "m": [1, 2.5]}, "where": "m == mass", "weight": "m"},
        {"events": {"x": [0.5, 0.5], "mass": [1, 2.5]}, "weight": "{mass} * (`mass` == {mass})"},
        [{"pdf": "mass / 2"}, lambda x, mass: x * mass],
    ],
)
def test_every_kind_of_source_can_name_the_parameter(source, tmp_path):
    (tmp_path / "wide.csv").write_text("m1.0,m2.5\n1,2.5\n")
    for mass in MASSES["values"]:
        (tmp_path / f"m{mass}.csv").write_text(f"y\n{mass}\n")
    assert limits({**EMPTY, "signal": source}, tmp_path) == EXPECTED


def test_only_the_variable_is_replaced():
    text = "gamma(gamma) + gamma2 + a.gamma + `gamma` - gamma**2 + (t == 'gamma')"
    varied = {"pdf": {"up": "gamma.csv"}, "resolution": {"up": "gamma.csv"}}
    found = Parameter("gamma", -2).applied({"pdf": text, "path": "gamma", "uncertainties": varied})
    assert found["pdf"] == "gamma((-2)) + gamma2 + a.gamma + `gamma` - (-2)**2 + (t == 'gamma')"
    assert found["path"] == "gamma"
    assert found["uncertainties"] is varied


def test_data_backgrounds_and_regions_may_follow_the_parameter():
    def spec(mass):
        return {
            "observables": {"x": {"bins": 4, "range": [0, 4]}},
            "signal": {"pdf": "1"},
            "backgrounds": {"b": {"pdf": f"0.1 * {mass}"}},
            "data": {"events": {"x": [0.5, 1.2, 1.5, 2.2]}, "where": f"x > {mass}"},
            "regions": {"where": f"x < 1 + {mass}"},
        }

    alone = [dh.upper_limit(spec(mass)).upper_limit for mass in (1, 2.5)]
    scanned = {**spec("mass"), "scan": MASSES}
    assert limits(scanned) == alone
    assert dh.upper_limit(scanned, patch=2.5).upper_limit == alone[1]


@pytest.mark.slow
def test_the_parameter_reaches_workspaces_and_the_parts_of_a_combination(tmp_path):
    write_workspaces(tmp_path)
    lone = {"workspace": {"path": "w{mass}.json"}, "regions": "full", "scan": MASSES}
    assert limits(lone, tmp_path) == EXPECTED
    (tmp_path / "part.yaml").write_text(json.dumps({**EMPTY, "signal": {"pdf": "mass"}}))
    both = {"combine": {"a": lone, "b": "part.yaml"}, "poi": {"name": "mu"}}
    found = limits(both, tmp_path)
    # A combination takes toys, with an error of 1%.
    assert found == pytest.approx([NO_EVENT / 2, NO_EVENT / 5], rel=0.03)
    assert dh.Analysis(both, tmp_path).upper_limit(patch=2.5).upper_limit == found[1]


def test_the_parameter_names_a_patch(tmp_path):
    for mass in MASSES["values"]:
        patch = [{"op": "add", "path": "/channels/0/samples/0", "value": signal([mass])}]
        (tmp_path / f"p{mass}.json").write_text(json.dumps(patch))
    block = {"path": workspace({"SR": [sample("b", [0.0])]}, {"SR": [0]}), "patch": "p{mass}.json"}
    analysis = {"workspace": block, "regions": "full", "scan": MASSES}
    assert limits(analysis, tmp_path) == EXPECTED
    assert limits(analysis, tmp_path, patch="2.5") == pytest.approx([NO_EVENT / 2.5], rel=1e-3)


def test_a_scan_of_mass_sets_that_of_a_datacard(tmp_path):
    spec = {"workspace": {"path": "card.txt"}, "scan": MASSES}
    items = points.at_each_value(spec, Inputs(spec, tmp_path), ())
    assert [item["keys"]["workspace"]["mass"] for item in items] == [1, 2.5]


def test_identical_signals_get_a_warning():
    late = [{"value": m, "signal": lambda x: m + 0 * x} for m in (1, 2)]  # noqa: B023
    for keys in ({"scan": {"signals": late}}, {"signal": {"pdf": "x"}}):
        with pytest.warns(dh.DeficitHawkWarning, match="2 of the scan's signals are identical"):
            limits(EMPTY | keys)
    scaled = [{"value": m, "signal": [1], "poi_scale": m} for m in (1, 2)]
    with warnings.catch_warnings(action="error"):
        limits(EMPTY | {"scan": {"signals": scaled}})


@pytest.mark.parametrize("choice", [2.5, "2.5", "mass=2.5", "mass = 2.5"])
def test_a_command_picks_a_point(choice):
    signals = [{"value": m, "signal": [m], "poi_scale": 3} for m in (1, 2.5)]
    listed = {**EMPTY, "scan": {"parameter": {"name": "mass"}, "signals": signals}}
    for spec, scale in ((listed, 3), ({**EMPTY, "signal": {"pdf": "mass"}}, 1)):
        analysis = dh.Analysis(spec).replace(patch=1)
        result = analysis.upper_limit(patch=choice)
        assert result.upper_limit == pytest.approx(NO_EVENT / 2.5, rel=1e-3)
        assert (result.settings["point"], result.poi_quantity.scale) == ("mass = 2.5", scale)
        assert [point.name for point in analysis.scan(workers=1).points] == ["mass = 1"]


def test_the_command_line_picks_a_point_and_spares_the_inputs(tmp_path):
    (tmp_path / "m2.5.csv").write_text("y\n2.5\n")
    file = tmp_path / "a.yaml"
    source = {"path": "m{mass}.csv", "column": "y"}
    file.write_text(json.dumps({"version": 1, **EMPTY, "signal": source}))
    run = CliRunner().invoke(deficithawk, ["limit", str(file), "--patch", "2.5", "--json"])
    assert json.loads(run.stdout)["upper_limit"] == pytest.approx(NO_EVENT / 2.5, rel=1e-3)
    run = CliRunner().invoke(deficithawk, ["scan", str(file), "--csv", str(tmp_path / "m2.5.csv")])
    assert "would overwrite" in str(run.exception)


def test_inspect_shows_the_first_value_and_export_takes_one_or_all():
    analysis = dh.Analysis({**EMPTY, "signal": {"pdf": "mass"}})
    shown = analysis.inspect()
    assert shown.settings["point"] == "mass = 1"
    assert "first of the scan" in shown.notes[0]
    assert limits(analysis.export().analysis) == EXPECTED
    one = analysis.export(patch=2.5)
    assert one.patchset is None
    assert dh.upper_limit(one.analysis).upper_limit == pytest.approx(NO_EVENT / 2.5, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "pick one, as with --patch 1"),
        ({"patch": 3}, "3 is not one point of the scan"),
        ({"scan": {**MASSES, "values": [1, 1.0]}}, "mass = 1 is listed twice"),
        ({"scan": {**MASSES, "values": np.array([1, np.nan])}}, "finite numbers"),
        ({"scan": {**MASSES, "signals": [{"signal": [1]}]}}, "Keep one"),
        ({"scan": {"parameter": {"name": "x"}, "values": [1]}}, "is an observable too"),
        ({"scan": {"parameter": {"name": "WIMP mass"}, "values": [1]}}, "Use one word"),
        ({"signal": "m{mass:d}.csv", "patch": 2.5}, "is for whole numbers"),
        (
            {"signal": {"events": {"x": [0.5], "mass": [1]}, "where": "mass > 0"}, "patch": 1},
            "both the scan's parameter and a column",
        ),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(dh.InputError, match=message):
        dh.Analysis({**EMPTY, "signal": {"pdf": "mass"}}).upper_limit(**keys)


def test_inspect_shows_the_first_of_a_list_of_signals_as_patch_would():
    signals = [{"name": "a", "signal": [2], "poi_scale": 5}, {"name": "b", "signal": [3]}]
    analysis = dh.Analysis({"scan": {"signals": signals}, "regions": "full"})
    shown = analysis.inspect()
    assert (shown.yields["signal"], shown.poi_quantity.scale) == (2, 5)
    assert (shown.settings["point"], "first of the scan" in shown.notes[0]) == ("a", True)
    assert analysis.inspect(signal=[7]).yields["signal"] == 7
