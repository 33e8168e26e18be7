"""A card wherever a workspace may stand."""

import json
import re
import shlex
from pathlib import Path

import pyhf
import pytest
from card_texts import COUNTING, SHAPES, write_shapes

import deficithawk as dh
from deficithawk.cli.verbs import deficithawk as command_line

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parents[3] / "docs/datacards.md").read_text()
CARD, COMMAND = re.findall(r"```(?:text|sh)\n(.*?)```", PAGE, re.DOTALL)
QUICK = {"regions": "full", "toys": 500, "workers": 1, "cache": False}


@pytest.fixture(autouse=True)
def in_folder(desk, monkeypatch):
    monkeypatch.chdir(desk.folder)
    write_shapes("shapes.root")


def test_the_manuals_card_has_the_limit_that_pyhf_finds_for_its_export(desk, capsys):
    desk.write("card.txt", CARD)
    extra = ["--json", "--workers=1"]
    command_line.main([*shlex.split(COMMAND)[1:], *extra], standalone_mode=False)
    result = json.loads(capsys.readouterr().out)
    assert f"r < {result['pyhf_limit']:.2f}" in PAGE
    assert f"r < {result['upper_limit']:.1f}." in PAGE
    assert result["frozen"]["control"] == ["B", "C", "D"]

    with pytest.warns(dh.DeficitHawkWarning, match="has asymmetric lnN, for which"):
        workspace = dh.export("card.txt")
    model = workspace.model()
    cls = pyhf.infer.hypotest(result["pyhf_limit"], workspace.data(model), model)
    assert cls == pytest.approx(0.05, rel=0.01)


def test_a_scan_over_mass_and_its_export(desk):
    desk.write("datacard", SHAPES + "jes shape - 1 -\n* autoMCStats 10")
    keys = {"scan": {"parameter": {"name": "mass"}, "values": [125, 250.5]}, **QUICK}
    limits = [point.upper_limit for point in dh.scan("datacard", **keys).points]
    assert limits == [dh.upper_limit("datacard", mass=m, **QUICK).upper_limit for m in (125, 250.5)]
    assert limits[1] > 1.5 * limits[0]

    with pytest.warns(dh.DeficitHawkWarning, match="autoMCStats, shape"):
        exported = dh.export("datacard", **keys)
    again = dh.scan(exported.analysis, workers=1)
    assert [point.upper_limit for point in again.points] == pytest.approx(limits, rel=0.05)
    with pytest.raises(dh.InputError, match=r"line 2: \$MASS needs a value"):
        dh.upper_limit("datacard", **QUICK)


def test_cards_combine_with_each_other_and_with_workspaces(desk):
    desk.write("a.txt", SHAPES.replace("$MASS", "125") + "lumi lnN 1.1 - -\n* autoMCStats 0")
    desk.write("b.txt", COUNTING)
    dh.export("b.txt", output="b.json")
    result = dh.upper_limit(combine={"a": "a.txt", "b": "b.txt", "c": "b.json"}, **QUICK)
    assert {"lumi", "a/prop_binSR"} <= set(result.frozen["varied"])
    assert (
        "a:prop_binSR" in dh.export(combine={"a": "a.txt", "b": "b.txt"}).model().config.par_order
    )


def test_discovery(desk):
    desk.write("card.txt", CARD.replace("observation  9 ", "observation  40"))
    result = dh.discover("card.txt", core="full", asymptotic=True, **QUICK)
    assert result.lower_limit < (40 - 12) / 4 < result.upper_limit
    assert 4 < result.significance < (2 * (40 * 1.204 - 28)) ** 0.5  # With 12 known exactly.


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SHAPES + "jes shapeN - 1 -", r"differs from bin to bin \(jes\)"),
        (COUNTING + "side gmN 4 - 2 - 25", r"Poisson constraint on several yields \(side\)"),
        (COUNTING + "k rateParam * tt 1\nk param 1 0.1", r"factor of several bins \(k\)"),
        (COUNTING + "f rateParam * tt @0^2 k\nk extArg 1", r"raised to a power \(k\)"),
    ],
    ids=["shapeN", "gmN", "param", "power"],
)
def test_an_export_names_what_pyhf_cannot_hold(desk, text, cause):
    with pytest.raises(dh.InputError, match=cause):
        dh.export(desk.write("card.txt", text), mass=125)


@pytest.mark.parametrize("keys", [{"patch": "p.json"}, {"poi": "lumi"}, {"measurement": "m"}])
def test_keys_that_a_card_has_no_use_for(desk, keys):
    with pytest.raises(dh.InputError, match="a datacard"):
        dh.upper_limit(desk.write("card.txt", COUNTING), **keys, **QUICK)
