"""Branches answer to the names that TTree::Draw knows them by."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

from deficithawk.errors import InputError

FILES = Path(__file__).parents[1] / "files"
OBJECTS, SPLIT = "root/uproot-HZZ-objects.root", "root/uproot-small-evnt-tree-fullsplit.root"


def values(desk, expression, path=None, **keys):
    source = keys if path is None else {"path": str(path), **keys}
    return desk.data({"o": {"range": [-1e9, 1e9], "expr": expression}}, source).ravel().tolist()


def test_a_column_named_like_a_constant_wins(desk):
    for where in ("pi > 1.5", "inf == 0"):
        assert len(values(desk, "x", FILES / "histograms.root", where=where)) == 2
    desk.write("a.csv", "x,pi\n1,5\n")
    assert values(desk, "pi + (x < inf)", "a.csv") == [6]
    assert values(desk, "pi", events={"pi": [5]}) == [5]
    assert values(desk, "x * pi", events={"x": [1]}) == [np.pi]
    assert values(desk, "pi", FILES / "formula.root") == [np.pi] * 5
    source = {"events": [1, 2], "where": "pi > 1.5"}
    assert desk.data({"pi": {"edges": [0, 4]}}, source).tolist() == [1]


def test_entries_are_counted_through_all_files(desk):
    desk.write("a.csv", "x\n1\n2\n3\n")
    desk.write("b.csv", "x\n4\n5\n")
    assert values(desk, "x", "*.csv", where="Entry$ % 2 == 1") == [2, 4]
    assert values(desk, "Entry$", FILES / "formula.root") == [0, 1, 2, 3, 4]


def test_aliases(desk):
    path = FILES / "by_root/histograms.root"
    assert values(desk, "Sum$(twice)", path) == [0, 2, 6, 12]
    assert values(desk, "both", path) == [5, 5]
    assert desk.warned("2 event(s) lack a list entry")
    assert desk.warned("weight of 0.5")
    with pytest.raises(InputError, match="defined by itself"):
        values(desk, "o", path)
    with pytest.raises(InputError, match="mean 'twice'"):
        values(desk, "twise", path)


def test_leaves_by_their_own_names(desk):
    assert values(desk, "p + q + z - one", FILES / "formula.root") == [0.5, 2.5, 4.5, 6.5, 12.5]


def test_members_of_unsplit_classes(public_desk):
    # The same events are in the other file as plain numbers.
    for member, plain in [
        ("MET.fX", "MET_px"),
        ("muonp4[1].fP.fY", "Muon_Py[1]"),
        ("Sum$(jetp4.fE)", "Sum$(Jet_E)"),
    ]:
        expected = values(public_desk, plain, "root/uproot-HZZ.root")
        np.testing.assert_allclose(values(public_desk, member, OBJECTS), expected)


@pytest.mark.parametrize(
    "name",
    ["evt.P3.Py", "P3.Py", "evt.P3.P3.Py", "ArrayF64[9]", "evt.ArrayF64[0]", "`ArrayF64[10]`[1]"],
)
def test_members_of_split_classes(public_desk, name):
    assert values(public_desk, name, SPLIT) == list(range(100))


@pytest.mark.parametrize(
    ("path", "name", "message"),
    [
        (OBJECTS, "MET", "'MET.fX'"),
        (OBJECTS, "MET.X", "no member 'X'.*'fX'"),
        (OBJECTS, "muonp4.fP[0]", "'muonp4.fP.fX'"),
        (OBJECTS, "muonp4[0].Pt()", "hypot"),
        (OBJECTS, "MET.Mod()", "members that are stored"),
        (SPLIT, "evt.P3", "'evt.P3.Px'"),
        (SPLIT, "ArrayF64[10]", "10 entries in every event.*Count from 0"),
        (SPLIT, "evt.P3.Pw", "mean 'evt.P3.P"),
    ],
)
def test_advice_names_what_works(public_desk, path, name, message):
    with pytest.raises(InputError, match=message):
        values(public_desk, name, path)


def test_rntuple_fields(desk):
    jets = ak.Array([[{"pt": 1.0, "eta": 2.0}], []])
    with uproot.recreate(desk.folder / "a.root") as file:
        file["t"] = {"x": np.arange(2.0), "jets": jets, "met": ak.Array([{"eta": 3}, {"eta": 4}])}
    assert values(desk, "Sum$(pt)", "a.root") == [1, 0]
    with pytest.raises(InputError, match=r"'jets\.eta', 'met\.eta'"):
        values(desk, "eta", "a.root")
    assert values(desk, "x + met.eta + Sum$(jets.pt)", "a.root") == [4, 5]


def test_a_branch_with_too_few_entries(desk):
    from deficithawk.adapters.root.trees import Tree

    with uproot.open(FILES / "formula.root") as file:
        reader = Tree(file, "t", "data", desk.ledger).key("x")
        with pytest.raises(InputError, match="an entry for every event"):
            reader(0, 6)
