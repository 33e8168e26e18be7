"""Which channels are trusted: by name, by pattern, or chosen from the model."""

import json

import pytest
from click.testing import CliRunner

import deficithawk as dh
from deficithawk.cli.verbs import deficithawk as command_line


def sample(name, yields, *factors):
    modifiers = [{"name": factor, "type": "normfactor", "data": None} for factor in factors]
    return {"name": name, "data": yields, "modifiers": modifiers}


def workspace(channels, **counts):
    """Each channel is its signal and its backgrounds by factor. It sees what they add up to."""
    described, observations = [], []
    for name, (signal, backgrounds) in channels.items():
        samples = [sample(k, [v], *k.split("*")) for k, v in backgrounds.items()]
        described.append({"name": name, "samples": [sample("signal", [signal], "mu"), *samples]})
        observations.append({"name": name, "data": [counts.get(name, sum(backgrounds.values()))]})
    measurement = {"name": "m", "config": {"poi": "mu", "parameters": []}}
    return {
        "version": "1.0.0",
        "channels": described,
        "observations": observations,
        "measurements": [measurement],
    }


def trusted(document, **keys):
    keys = {"control": "auto", "regions": "full", **keys}
    return dh.inspect(workspace={"path": document}, **keys).frozen["control"]


TWO_FACTORS = {
    "SR": (10, {"top": 20, "w": 20}),
    "CR_top": (0, {"top": 900, "w": 50}),
    "CR_top_small": (0, {"top": 200, "w": 10}),
    "CR_w": (0.1, {"top": 50, "w": 700}),
    "CR_other": (0, {"z": 5000}),
}


@pytest.mark.parametrize(
    ("channels", "chosen"),
    [
        (TWO_FACTORS, ["CR_top", "CR_w"]),
        # The larger channel has too much signal.
        ({"SR": (10, {"k": 50}), "big": (80, {"k": 1000}), "clean": (0, {"k": 500})}, ["clean"]),
        # A little signal is better than no measurement.
        ({"SR": (10, {"k": 100}), "CR": (10, {"k": 600})}, ["CR"]),
        # Neither of two small channels is enough alone.
        ({"SR": (10, {"k": 100}), "a": (0, {"k": 20}), "b": (0, {"k": 20})}, ["a", "b"]),
        # ABCD, with nominal yields that mean nothing.
        (
            {
                "A": (5, {"n*x*y": 1}),
                "B": (0, {"n*x": 1}),
                "C": (0, {"n*y": 1}),
                "D": (0, {"n": 1}),
            },
            ["B", "C", "D"],
        ),
    ],
)
def test_the_fewest_channels_with_little_signal(channels, chosen):
    assert trusted(workspace(channels)) == chosen


@pytest.mark.parametrize("other", [(30, {"k": 60}), (8, {"k": 60})])
def test_a_weaker_signal_region_is_not_trusted(other):
    document = workspace({"SR1": (10, {"k": 20}), "SR2": other})
    with pytest.warns(dh.DeficitHawkWarning, match="little enough signal to measure k"):
        assert trusted(document) == []
    assert not dh.inspect(workspace={"path": document}, control=[]).warnings


def test_a_discovery_prefers_the_channels_of_its_core():
    document = workspace({"SR": (10, {"k": 20}), "CR": (0, {"k": 200}), "VR": (0, {"k": 900})})
    keys = {"workspace": {"path": document}, "toys": 200, "asymptotic": True}
    assert dh.discover(core={"channel": ["SR", "CR"]}, **keys).control_fit.channels == ["CR"]
    assert dh.discover(core={"channel": ["SR"]}, **keys).control_fit.channels == ["VR"]


def test_the_choice_does_not_follow_the_counts():
    for counts in ({"SR": 4000}, {"CR_top": 0}, {"CR_top_small": 9000, "CR_w": 3}):
        assert trusted(workspace(TWO_FACTORS, **counts)) == ["CR_top", "CR_w"]


@pytest.mark.parametrize("unit", [1e-45, 1e6])
def test_nor_the_unit_of_the_poi(unit):
    scaled = {name: (signal * unit, rest) for name, (signal, rest) in TWO_FACTORS.items()}
    assert trusted(workspace(scaled)) == ["CR_top", "CR_w"]


def test_it_is_the_default_only_with_automatic_regions():
    document = workspace(TWO_FACTORS)
    assert trusted(document, control=None) == []
    assert trusted(document, control=None, regions="auto") == ["CR_top", "CR_w"]
    assert trusted(document, control=None, regions=None) == ["CR_top", "CR_w"]
    assert trusted(document, control=[], regions=None) == []


def test_the_limit_is_that_with_the_channels_named_and_says_so_first():
    analysis = dh.Analysis({"workspace": {"path": workspace(TWO_FACTORS)}, "regions": "full"})
    auto, named = (analysis.upper_limit(control=c, toys=500) for c in ("auto", ["CR_top", "CR_w"]))
    assert auto.upper_limit == named.upper_limit
    assert (auto.control_fit.automatic, named.control_fit.automatic) == (True, False)
    assert "Trusted to be clean  CR_top, CR_w, chosen" in repr(auto).splitlines()[1]


def test_patterns():
    document = workspace(TWO_FACTORS)
    assert trusted(document, control="CR_top*") == ["CR_top", "CR_top_small"]
    assert trusted(document, control=["CR_?", "CR_top"]) == ["CR_top", "CR_w"]
    with pytest.raises(dh.InputError, match=r"there is no channel 'VR\*'"):
        trusted(document, control=["VR*"])
    odd = workspace({"SR": (10, {"k": 20}), "CR[0]": (0, {"k": 90}), "CR0": (0, {"k": 90})})
    assert trusted(odd, control=["CR[0]"]) == ["CR[0]"]


@pytest.mark.parametrize(
    ("flags", "chosen"),
    [
        (["auto"], ["CR_top", "CR_w"]),
        (["[]"], []),
        (["CR_t*"], ["CR_top", "CR_top_small"]),
        (["[CR_w, 'CR_top']"], ["CR_top", "CR_w"]),
        (["CR_w", "CR_top"], ["CR_top", "CR_w"]),
    ],
)
def test_the_flag(flags, chosen, tmp_path):
    path = tmp_path / "workspace.json"
    path.write_text(json.dumps(workspace(TWO_FACTORS)))
    arguments = [word for flag in flags for word in ("--control", flag)]
    run = CliRunner().invoke(command_line, ["inspect", str(path), "--json", *arguments])
    assert json.loads(run.stdout)["frozen"]["control"] == chosen


@pytest.mark.parametrize("control", ["auto", []])
def test_an_export_keeps_the_setting(control):
    exported = dh.export(workspace={"path": workspace(TWO_FACTORS)}, control=control)
    assert exported.analysis["workspace"]["control"] == control


@pytest.mark.filterwarnings("ignore::deficithawk.DeficitHawkWarning")
class TestADirtyChannel:
    CHANNELS = (("SR", (10, {"k": 50})), ("a", (0, {"k": 1000})), ("b", (0, {"k": 900})))

    def limit(self, **keys):
        document = workspace(dict(self.CHANNELS), a=1300)
        return dh.upper_limit(
            workspace={"path": document}, regions="full", cls=True, toys=1000, **keys
        )

    def test_spoils_the_fit_and_is_found_by_distrusting_each(self):
        result = self.limit(control=["a", "b"], distrust=True)
        assert result.control_fit.p_value < 1e-6
        assert any("disagree" in text and "--distrust" in text for text in result.warnings)
        for item, other in zip(result.distrusted, "ba", strict=True):
            assert item.control == [other]
            assert item.upper_limit == self.limit(control=[other]).upper_limit
        assert result.distrusted[0].upper_limit > 1.1 * result.upper_limit

    def test_overpredicts_a_tested_channel_where_the_fit_has_no_freedom(self):
        result = self.limit(control="auto", distrust=True)
        assert (result.control_fit.channels, result.control_fit.p_value) == (["a"], 1)
        assert any("predicts 1170 +- 32 events in 'b', which has 900" in w for w in result.warnings)
        assert [item.control for item in result.distrusted] == [["b"]]

    def test_in_one_part_of_a_combination(self):
        documents = {"x": workspace(dict(self.CHANNELS), a=1300), "y": workspace(TWO_FACTORS)}
        parts = {
            name: {"workspace": {"path": each, "control": "auto"}, "regions": "full"}
            for name, each in documents.items()
        }
        result = dh.upper_limit(combine=parts, toys=300, distrust=True)
        assert result.control_fit.channels == ["x/a", "y/CR_top", "y/CR_w"]
        assert result.distrusted[0].control == ["x/b", "y/CR_top", "y/CR_w"]
