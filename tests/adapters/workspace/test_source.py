"""Reading workspaces, patches and data, and refusing bad ones."""

import copy
import gzip
import json
import pickle

import numpy as np
import pyhf
import pytest
import uproot
from numpy.testing import assert_allclose
from workspace_specs import histosys, load, modifier, normsys, sample, signal, workspace

import deficithawk as dh
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.workspace.patches import unpacked
from deficithawk.adapters.workspace.source import open_workspace
from deficithawk.errors import InputError

BACKGROUND = sample("b", [10, 20], normsys("rate", 0.9, 1.1))
BACKGROUND_ONLY = workspace({"SR": [BACKGROUND], "CR": [sample("b", [50])]}, {"SR": [9, 22]})
FULL = workspace({"SR": [BACKGROUND, signal([1, 2])], "CR": [sample("b", [50])]}, {"SR": [9, 22]})


def adding(item):
    return [{"op": "add", "path": "/channels/0/samples/1", "value": item}]


PATCHSET = {
    "version": "1.0.0",
    "metadata": {
        "description": "",
        "references": {"hepdata": "ins1234567"},
        "digests": {"sha256": pyhf.utils.digest(BACKGROUND_ONLY)},
        "labels": ["mass"],
    },
    "patches": [
        {"metadata": {"name": f"mass_{m}", "values": [m]}, "patch": adding(signal([m, 2 * m]))}
        for m in (1, 3)
    ],
}


@pytest.fixture
def folder(tmp_path):
    documents = {
        "bkg.json": BACKGROUND_ONLY,
        "signal.json": adding(signal([1, 2])),
        "double.json": [{"op": "replace", "path": "/channels/0/samples/1/data/0", "value": 2}],
        "set.json": PATCHSET,
        "wrapped.json": [PATCHSET],
    }
    for name, document in documents.items():
        (tmp_path / name).write_text(json.dumps(document))
    (tmp_path / "full.json.gz").write_bytes(gzip.compress(json.dumps(FULL).encode()))
    return tmp_path


@pytest.mark.parametrize(
    "block",
    [
        {"path": "full.json.gz"},
        {"path": FULL},
        {"path": pyhf.Workspace(FULL)},
        {"path": pyhf.Workspace(FULL).model(), "data": [0, 9, 22]},
        {"path": pyhf.Workspace(FULL).model(batch_size=2), "data": np.array([0, 9, 22, 0])},
        {"path": "bkg.json", "patch": "signal.json"},
        {"path": "bkg.json", "patchset": "set.json", "patch": "mass_1"},
        {"path": "bkg.json", "patchset": "wrapped.json", "patch": "mass_1"},
        {"path": BACKGROUND_ONLY, "patchset": pyhf.PatchSet(PATCHSET), "patch": "mass_1"},
        {"path": BACKGROUND_ONLY, "patch": pyhf.PatchSet(PATCHSET)["mass_1"]},
    ],
)
def test_every_form_gives_the_same_model(folder, block):
    loaded = load(base=folder, **block)
    assert loaded.yields.space.channel_names == ["CR", "SR"]
    assert_allclose(loaded.yields.signal, [0, 1, 2])
    assert_allclose(loaded.yields.backgrounds["b"], [50, 9, 18])
    assert list(loaded.yields.backgrounds) == ["b"]
    assert_allclose(loaded.data.counts, [0, 9, 22])
    assert_allclose(loaded.data.auxdata, [0])


def test_patches_apply_in_order_and_are_recorded(folder):
    ledger = Ledger(base=folder)
    loaded = load("bkg.json", base=folder, ledger=ledger, patch=["signal.json", "double.json"])
    assert_allclose(loaded.yields.signal, [0, 2, 2])
    assert set(ledger.inputs) == {"bkg.json", "signal.json", "double.json"}


def test_a_scan_point_pickles_without_the_patchset(folder):
    source = open_workspace({"path": "bkg.json", "patchset": "set.json"}, folder, Ledger())
    assert source.patches == [("mass_1", {"mass": 1}), ("mass_3", {"mass": 3})]
    for name, values in source.patches:
        point = pickle.loads(pickle.dumps(source.with_patch(name, Ledger())))
        assert point.patches == []
        assert point.build(Ledger()).model.signal.sum() == 3 * values["mass"]
    assert unpacked(source.content) == BACKGROUND_ONLY


def test_the_digest_is_checked_unless_turned_off():
    other = copy.deepcopy(BACKGROUND_ONLY)
    other["observations"][0]["data"] = [1, 1]
    with pytest.raises(InputError, match="verify: false"):
        load(other, patchset=PATCHSET, patch="mass_3")
    assert load(other, patchset=PATCHSET, patch="mass_3", verify=False).yields.signal.sum() == 9


def test_a_workspace_without_signal_loads_only_for_inspection():
    model = load(BACKGROUND_ONLY, need_signal=False).yields
    assert not model.signal.any()
    assert list(model.backgrounds) == ["b"]
    assert_allclose(model.background, [50, 9, 18])


def test_counts_are_snapped_or_warned_about():
    ledger = Ledger()
    assert load(FULL, data=[1e-8, 9.0000001, -1e-9], ledger=ledger).data.counts.tolist() == [
        0,
        9,
        0,
    ]
    assert not ledger.warnings
    assert load(FULL, data=[1, 9.5, 2], ledger=ledger).data.counts[1] == 9.5
    assert "Asimov" in ledger.warnings[0]
    assert load(pyhf.Workspace(FULL).model()).data is None


def test_a_subset_of_channels():
    for data in (None, [9, 22], [5, 9, 22], [5, 9, 22, 0]):
        loaded = load(FULL, channels=["SR"], data=data)
        assert loaded.yields.space.channel_names == ["SR"]
        assert loaded.data.counts.tolist() == [9, 22]
        assert loaded.histfactory().size == 2


def test_the_measurement_sets_the_parameters():
    spec = copy.deepcopy(FULL)
    held = {"poi": "mu", "parameters": [{"name": "rate", "fixed": True}]}
    spec["measurements"].append({"name": "held", "config": held})
    assert_allclose(load(spec, measurement="held").yields.background, [50, 10, 20])
    ledger = Ledger()
    assert_allclose(load(spec, ledger=ledger).yields.background, [50, 9, 18])
    assert "Set `measurement`" in ledger.warnings[0]


def test_observables_give_bins_their_edges():
    spec = workspace({"A": [signal(range(6))], "B": [signal([1, 2])], "C": [signal([1])]})
    grid = {"x": {"edges": [0, 1, 5]}, "y": {"bins": 3, "range": [0, 3]}}
    space = load(spec, observables={"A": grid, "B": {"x": {"edges": [0, 2, 4]}}}).yields.space
    assert [channel.shape for channel in space.channels] == [(2, 3), (2,), (1,)]
    assert_allclose(space.bounds("x")[1], [1, 1, 1, 5, 5, 5, 2, 4, np.nan])
    shared = load(spec, channels=["A", "B"], observables={"A": grid, "z": {"edges": [0, 1, 2]}})
    assert shared.yields.space.observables == ["channel", "bin", "x", "y", "z"]


def test_another_back_end_is_neither_used_nor_changed():
    before = pyhf.get_backend()
    pyhf.set_backend(pyhf.tensor.numpy_backend(precision="32b"))
    try:
        chosen = pyhf.get_backend()
        spec = workspace({"SR": [signal([1e45]), sample("b", [0.1], normsys("x", 0.9, 1.1))]})
        model = load(spec).yields
        assert pyhf.get_backend() == chosen
    finally:
        pyhf.set_backend(*before)
    assert_allclose([model.signal[0], model.background[0]], [1e45, 0.09], rtol=1e-14)


SHAPESYS, STAT = modifier("shapesys", "own", [1, 1]), modifier("staterror", "stat", [1])
ONE_BIN = sample("b", [1], STAT)


@pytest.mark.parametrize(
    ("block", "message"), [({"clipp": True}, "mean 'clip'"), ({"clip": 1}, "true or false")]
)
def test_the_keys_of_the_block_are_checked(block, message):
    with pytest.raises(InputError, match=message):
        dh.Analysis({"workspace": {"path": FULL, **block}})


def test_a_fault_is_found_after_a_sound_workspace_of_nearly_the_same_form():
    load(FULL)
    with pytest.raises(InputError, match="at version"):
        load({**FULL, "version": "1.0.1"})


def with_sample(*items):
    return {"path": workspace({"SR": [signal([1, 2]), *items]})}


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({"path": "absent.json"}, "absent.json"),
        ({"path": "signal.json"}, "not a pyhf workspace"),
        ({"path": 3}, "workspace.path must be"),
        ({"path": "bkg.json"}, "no signal.*`patch`"),
        ({"path": "bkg.json", "patchset": "set.json"}, "no signal.*'mass_1'"),
        ({"path": "bkg.json", "patchset": "set.json", "patch": "mass3"}, "mean 'mass_3'"),
        ({"path": "bkg.json", "patchset": "signal.json"}, "not a pyhf patchset"),
        ({"path": "bkg.json", "patch": "wrapped.json"}, "give it as `patchset`"),
        ({"path": "bkg.json", "patch": "double.json"}, "cannot apply double.json"),
        ({"path": "bkg.json", "patch": ["signal.json"] * 2}, "more than one sample named"),
        ({"path": "bkg.json", "patch": adding({"name": "s"})}, r"samples\['s'\].*required"),
        ({"path": pyhf.Workspace(FULL).model(), "patch": "signal.json"}, "cannot be patched"),
        ({"poi": "mu_"}, "mean 'mu'"),
        ({"measurement": "n"}, "no measurement 'n'"),
        ({"channels": ["sr"]}, "mean 'SR'"),
        ({"channels": ["CR"]}, "no signal in CR"),
        ({"control": ["CR1"]}, "mean 'CR'"),
        ({"fix": {"rat": 1}}, "mean 'rate'"),
        ({"fix": {"mu": 1}}, "is the POI"),
        ({"fix": {"rate": "high"}}, "finite number"),
        ({"truth": {"rate": 1e9}}, "overflow"),
        ({"data": [1, 2]}, "2 values.*3 bins"),
        ({"data": [1, -2, 3]}, "-2 in channel 'SR', bin 0"),
        ({"observables": {"x": {"edges": [0, 1, 2]}}}, "channel 'CR' has 1"),
        ({"observables": {"SR": {"x": {"range": [0, 1]}}}}, "is binned"),
        ({"observables": {"Sr": {"x": {"edges": [0, 1, 2]}}}}, "mean 'SR'"),
        (with_sample(sample("b", [1])), "sample 'b' has 1 values"),
        (with_sample(sample("b", [1, float("nan")])), "not finite"),
        (with_sample(sample("b", [1, 2], histosys("h", [1], [2]))), "1 values for h"),
        (with_sample(sample("b", [1, 2], normsys("n", -0.1, 2))), "both positive"),
        (with_sample(sample("b", [1, 2], modifier("normsis", "n"))), "mean 'normsys'"),
        (with_sample(sample("b", [1, 2], modifier("lumi", "lumi"))), "needs a parameter 'lumi'"),
        (with_sample(sample("b", [1, 2], normsys("mu", 0.9, 1.1))), "pyhf cannot build.*mu"),
        (with_sample(sample("b", [1, 2], histosys("h", [1, 2], [1, 10**400]))), "for h.*finite"),
        (with_sample(sample("b", [1, 2], modifier("staterror", "e", [1]))), "1 values for e"),
        (with_sample(*(sample(k, [1, 2], SHAPESYS) for k in "ab")), "'own' is on more than one"),
        ({"path": workspace({"A": [signal([1])]}, None, [{"name": "mu"}] * 2)}, "'mu' twice"),
        (
            {"path": workspace({"A": [signal([1], STAT), ONE_BIN], "B": [ONE_BIN]})},
            "'stat' must cover the same channels",
        ),
        (
            with_sample(sample("b", [1, 2], normsys("good", 1, 2), normsys("bad", "1", 2))),
            r"samples\['b'\].modifiers\['bad'\], a normsys takes",
        ),
    ],
)
def test_bad_input_is_named(folder, block, message):
    with pytest.raises(InputError, match=message):
        load(base=folder, **{"path": FULL, **block})


def write_xml(folder, signal_yield=3.0, histogram="signal"):
    for name in ("config", "data"):
        (folder / name).mkdir(exist_ok=True)
    with uproot.recreate(folder / "data/h.root") as file:
        for name, value in (("signal", signal_yield), ("background", 10.0), ("data", 12.0)):
            file[name] = np.array([value]), np.array([0.0, 1.0])
    (folder / "config/top.xml").write_text(
        """<Combination><Input>./config/sr.xml</Input>
        <Measurement Name="m" Lumi="1" LumiRelErr="0.1"><POI>mu</POI></Measurement></Combination>"""
    )
    (folder / "config/sr.xml").write_text(
        f"""<Channel Name="SR" InputFile="./data/h.root"><Data HistoName="data"/>
        <Sample Name="s" HistoName="{histogram}" NormalizeByTheory="False">
        <NormFactor Name="mu" Val="1" Low="0" High="3"/>
        </Sample><Sample Name="b" HistoName="background" NormalizeByTheory="True"/></Channel>"""
    )
    return folder / "config/top.xml"


def test_xml_is_found_from_any_working_directory_and_read_afresh(tmp_path):
    for signal_yield in (3.0, 4.0):
        ledger = Ledger()
        loaded = load(write_xml(tmp_path, signal_yield), ledger=ledger)
        assert_allclose([loaded.yields.signal, loaded.yields.background], [[signal_yield], [9]])
        assert len(ledger.inputs) == 3


def test_xml_failures_are_named(tmp_path):
    top = write_xml(tmp_path, histogram="signl")
    with pytest.raises(InputError, match=r"no histogram 'signl'.*mean 'signal'"):
        load(top)
    (tmp_path / "data/h.root").write_text("not a ROOT file")
    with pytest.raises(InputError, match=r"Cannot read .*top\.xml"):
        load(top)
    (tmp_path / "data/h.root").unlink()
    with pytest.raises(InputError, match=r"h\.root, which cannot be found"):
        load(top)
    with pytest.raises(InputError, match="top-level file"):
        load(tmp_path / "config/sr.xml")
    top.write_text("<Combination>")
    with pytest.raises(InputError, match="not well-formed"):
        load(top)


def test_a_shapesys_twice_on_one_sample_is_refused_as_in_pyhf(tmp_path):
    errors = [modifier("shapesys", "e", [size]) for size in (30, 1)]
    spec = workspace({"SR": [signal([1]), sample("b", [100], *errors)]}, {"SR": [100]})
    with pytest.raises(pyhf.exceptions.InvalidModel):
        pyhf.Workspace(spec).model()
    with pytest.raises(InputError, match="sample 'b' has the shapesys 'e' twice"):
        open_workspace({"path": spec}, tmp_path, Ledger()).build(Ledger())


@pytest.mark.parametrize("as_model", [False, True])
@pytest.mark.parametrize(("first", "warns"), [(0.7, True), (0.99, False)])
def test_another_modifier_twice_warns_if_that_drops_anything(first, warns, as_model, tmp_path):
    rates = normsys("rate", first, 1.01), normsys("rate", 0.99, 1.01)
    spec, ledger = (
        workspace({"SR": [signal([1]), sample("b", [100], *rates)]}, {"SR": [9]}),
        Ledger(),
    )
    given = pyhf.Workspace(spec).model() if as_model else spec
    open_workspace({"path": given}, tmp_path, ledger).build(ledger)
    assert any("'b' has the normsys 'rate' twice" in text for text in ledger.warnings) == warns
