import numpy as np
import pytest
import uproot


@pytest.mark.parametrize(
    ("folder", "low", "high", "events", "column"),
    [
        ("xenon1t", "s2_lo_pe", "s2_hi_pe", "events_after_cuts.csv", "s2_area_pe"),
        ("cresst3", "e_lo_kev", "e_hi_kev", "C3P1_DetA_AR.dat", "energy"),
    ],
)
def test_event_lists_give_the_binned_counts(public_desk, folder, low, high, events, column):
    table = f"{folder}/binned_model.csv"
    observables = {column: {"edges": {"path": table, "low": low, "high": high}}}
    expected = np.loadtxt(public_desk.folder / table, delimiter=",", skiprows=1)[:, 2].tolist()
    assert public_desk.data(observables, {"path": table, "column": "observed"}).tolist() == expected
    assert public_desk.data(observables, f"{folder}/{events}").tolist() == expected


@pytest.mark.parametrize(
    ("name", "tree", "branch"),
    [
        ("uproot-HZZ.root", "events", "Muon_E"),
        ("Run2012BC_DoubleMuParked_Muons_1000evts_rntuple_v1-0-0-0.root", "Events", "Muon_pt"),
    ],
)
def test_jagged_trees(public_desk, name, tree, branch):
    with uproot.open(public_desk.folder / "root" / name) as file:
        lists = file[tree][branch].array().tolist()
    source = {"path": f"root/{name}", "tree": tree, "where": f"{branch}[1] > 20"}
    events = public_desk.data({"x": {"range": [0, 1e5], "expr": f"Max$({branch})"}}, source)
    assert events.ravel().tolist() == [max(x) for x in lists if len(x) > 1 and x[1] > 20]


def test_flat_tree_with_text(public_desk):
    with uproot.open(public_desk.folder / "root/uproot-Zmumu.root") as file:
        mass, kind = file["events"].arrays(["M", "Type"], library="np", how=tuple)
    source = {"path": "root/uproot-Zmumu.root", "where": 'Type == "GT"'}
    counts = public_desk.data({"M": {"bins": 6, "range": [60, 120]}}, source)
    assert counts.tolist() == np.histogram(mass[kind == "GT"], 6, (60, 120))[0].tolist()


@pytest.mark.parametrize(
    ("name", "key"),
    [("uproot-issue-707.root", "lar_M1_enrAll"), ("th3d_parseTH_test.root", "th3d")],
)
def test_histograms(public_desk, name, key):
    with uproot.open(public_desk.folder / "root" / name) as file:
        expected = file[key].values().ravel()
    model = public_desk.model(None, {"path": f"root/{name}", "histogram": key})
    np.testing.assert_allclose(model.signal, expected)
