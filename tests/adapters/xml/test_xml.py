"""HistFactory XML gives the likelihood that ROOT builds from it."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pyhf
import pytest
import uproot
from numpy.testing import assert_allclose

from deficithawk.adapters.workspace.source import open_workspace
from deficithawk.adapters.xml.reading import read_xml
from deficithawk.errors import InputError

FILES = Path(__file__).parents[1] / "files"
TRUTH = json.loads((FILES / "by_root/truth.json").read_text())


def load(path, desk):
    workspace = pyhf.Workspace(read_xml(path, desk.folder, desk.ledger))
    return workspace, workspace.model()


def yields(model):
    by_sample = model.main_model.expected_data(model.config.suggested_init(), return_by_sample=True)
    return dict(zip(model.config.samples, by_sample, strict=True))


@pytest.fixture
def edited(desk):
    """One of ROOT's models, with some of its text replaced."""

    def edit(name, *replacements):
        shutil.copytree(FILES / "by_root", desk.folder, dirs_exist_ok=True)
        for old, new in replacements:
            (path,) = (p for p in (desk.folder / name).iterdir() if re.search(old, p.read_text()))
            path.write_text(re.sub(old, new, path.read_text()))
        return load(desk.folder / name / f"{name}.xml", desk)

    return edit


@pytest.mark.parametrize(
    ("path", "signal", "background"),
    [
        ("xml/w_plain/m.xml", 6, 30),
        ("xml/w_lumi_false/m.xml", 3, 15),
        ("xml/w_path/m.xml", 1.5, 8),
        ("xml_2d/top.xml", 4, 40),
    ],
)
def test_yields_are_roots(desk, path, signal, background):
    _, model = load(FILES / path, desk)
    assert_allclose([total.sum() for total in yields(model).values()], [background, signal])
    loaded = open_workspace({"path": path, "nuisances": "nominal"}, FILES, desk.ledger)
    built = loaded.build(desk.ledger).model
    assert_allclose([built.signal.sum(), built.background.sum()], [signal, background])


@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_the_likelihood_is_roots(desk, name):
    workspace, model = load(FILES / f"by_root/{name}/{name}.xml", desk)
    start, data = np.array(model.config.suggested_init()), workspace.data(model)
    assert_allclose(model.expected_actualdata(start), TRUTH[name]["yields"])
    root_names = {"lumi": "Lumi", "x": "alpha_x", "staterror_SR": "gamma_stat_SR"}
    root_names |= {"e": "gamma_e", "f": "gamma_f"}
    changes = {}
    for k in np.flatnonzero(~np.array(model.config.suggested_fixed())):
        group, _, index = model.config.par_names[k].rstrip("]").partition("[")
        moved = start + 0.0625 * (np.arange(len(start)) == k)
        change = model.logpdf(start, data)[0] - model.logpdf(moved, data)[0]
        changes[root_names.get(group, group) + (index and f"_bin_{index}")] = change
    assert changes == pytest.approx(TRUTH[name]["change_of_nll_for_a_step_of_0.0625"], rel=1e-6)
    assert desk.ledger.warnings == []


def test_attributes_are_inherited_and_default_as_in_root(desk, edited):
    expected, _ = edited("gaussian")
    terse, _ = edited(
        "gaussian",
        (r'(InputFile|HistoFile\w+|HistoPath\w*)="[^"]*"', ""),
        ('<Channel Name="SR"', '<Channel Name="SR" InputFile="templates.root" HistoPath="/in"'),
        ('NormalizeByTheory="True"', ""),
        ('Activate="True"', 'Activate="true"'),
        (r'(<ShapeSys[^>]*)ConstraintType="Gaussian"', r"\1"),
    )
    assert terse == expected


def test_each_measurement_has_its_own_luminosity(edited):
    second = '<Measurement Name="half" Lumi="1" LumiRelErr="0.1"><POI>mu</POI></Measurement>'
    workspace, model = edited(
        "poisson", (" gamma_stat_SR_bin_2", ""), ("</Combination>", second + "</Combination>")
    )
    half = workspace.model(measurement_name="half")
    assert_allclose(2 * sum(yields(half).values()), sum(yields(model).values()))


def test_a_sample_can_escape_the_uncertainty_of_the_luminosity(desk, edited):
    _, model = edited("poisson", (">Lumi ", ">"))
    moved = model.config.suggested_init()
    moved[model.config.par_slice("lumi")] = [3.0]
    assert_allclose(model.expected_actualdata(moved)[0], 3 * (1 + 1.5 * 10) + 2 * 2 * 6)
    assert desk.warned("without its uncertainty")


def test_constant_parameters_keep_their_values(edited):
    setting = '<ParamSetting Const="True" Val="1">\n alpha_x</ParamSetting>'
    _, model = edited(
        "poisson",
        ("</Measurement>", setting + "</Measurement>"),
        ('<ShapeFactor Name="f"', '<ShapeFactor Const="True" Name="f"'),
    )
    assert_allclose(yields(model)["a"], np.array([12, 41, 4]) * 1.1 * 1.5 * 2)
    assert_allclose(yields(model)["b"], np.array([6, 20, 2]) * [2, 0.5, 1] * 2)
    assert all(model.config.param_set(name).suggested_fixed_as_bool for name in "xf")


@pytest.mark.parametrize(
    ("old", "new", "phrase"),
    [
        ("</POI>", '</POI><ConstraintTerm Type="Gamma">x</ConstraintTerm>', "Gamma <Constraint"),
        ("</POI>", '</POI><ParamSetting Const="True">x</ParamSetting>', "'alpha_x'"),
        ("</POI>", " k</POI>", "several POIs"),
        ("<StatErrorConfig.*", "", "below 5% are left out, here in 1 bin"),
        ("<StatErrorConfig.*", "", "Gaussian of the same width"),
        ('Name="k"', 'Name="k" Const="True"', "Const has no effect"),
    ],
)
def test_what_differs_from_the_text_is_said(desk, edited, old, new, phrase):
    edited("gaussian", (old, new))
    assert desk.warned(phrase)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<Input>", '<Function Name="k" Expression="2*mu" Dependents="mu"/><Input>', "<Function>"),
        ("HistoPathLow", "HistopathLow", "mean 'HistoPathLow'"),
        ("<OverallSys", "<OverAllSys", "mean 'OverallSys'"),
        ("(<OverallSys.*)", r"\1\1", "2 times"),
        ('High="1.1"', 'High="big"', "finite number"),
        ('High="1.1"', "", "lacks the attribute 'High'"),
        ('<OverallSys Name="x"', "<OverallSys", "lacks the attribute 'Name'"),
        ('Theory="True"', 'Theory="TRUE"', "Choose from 'True'"),
        ('HistoPathLow="in/"', 'HistoPathLow=""', "no histogram 'a_down'.*'in/a_down'"),
        ("<Data.*", "", "no <Data>"),
        ("<POI>.*", "", "no <POI>"),
        ("<Data .*?/> ", '<Data HistoName="seen" InputFile="histograms.root"/>', "has 2 bins"),
    ],
)
def test_refusals_name_the_cause(edited, old, new, message):
    with pytest.raises(InputError, match=message):
        edited("gaussian", (old, new))


def test_what_pyhf_writes_is_read_back(desk):
    from pyhf import writexml

    model = pyhf.simplemodels.uncorrelated_background([2, 1], [10, 30], [3, 1])
    original = pyhf.Workspace.build(model, [9, 33])
    top = desk.write("top.xml", writexml.writexml(original, desk.folder, desk.folder, "out"))
    workspace, found = load(top, desk)
    point = [1.5, 0.9, 1.05]
    expected = model.logpdf(point, original.data(model))
    assert_allclose(found.logpdf(point, workspace.data(found)), expected)


def test_a_shape_factor_has_roots_range(edited):
    _, model = edited("poisson")
    assert model.config.param_set("f").suggested_bounds == [[0, 1000]] * 3


def test_a_file_is_listed_once_for_all_its_histograms(edited, monkeypatch):
    listings, classnames = [], uproot.ReadOnlyDirectory.classnames

    def counted(directory, **options):
        listings.append(directory)
        return classnames(directory, **options)

    monkeypatch.setattr(uproot.ReadOnlyDirectory, "classnames", counted)
    edited("poisson")
    assert len(listings) == 1
