"""Friend trees, and packed numbers, against files that ROOT wrote."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

import deficithawk as dh
from deficithawk.errors import InputError

FILES = Path(__file__).parents[1] / "files"
X = {"x": {"edges": [0, 1, 2]}}
EVENTS = {"path": str(FILES / "by_root/trees.root"), "tree": "events"}


def write(path, name, columns, baskets=1):
    with uproot.recreate(path) as file:
        tree = file.mktree(name, dict.fromkeys(columns, "float64"))
        for part in np.array_split(np.arange(len(next(iter(columns.values())))), baskets):
            tree.extend({key: np.array(values, float)[part] for key, values in columns.items()})


@pytest.mark.parametrize(
    "keys",
    [
        {"where": "scores.bdt > 0.5"},
        {"where": "s.bdt > 0.5", "friends": {"s": {"tree": "scores"}}},
        {"where": "bdt > 0.5", "friends": {"s": {"path": str(FILES / "by_root/far.root")}}},
    ],
)
def test_a_cut_on_a_friend(keys):
    data = {"path": str(FILES / "readers/friend.root"), "tree": "events", **keys}
    assert dh.upper_limit(data, observables=X, signal=[1, 1], regions="full").region.observed == 2


def test_stored_friends(desk):
    packed = {"path": str(FILES / "readers/packed.root"), "tree": "t", "expr": {"x": "h / 5"}}
    assert desk.data(X, packed | {"where": "bdt > 2"}).tolist() == [2, 5]
    assert desk.data(X, EVENTS | {"where": "net.bdt > 0.5"}).tolist() == [1, 1]
    assert any(name.endswith("far.root") for name in desk.ledger.inputs)
    for where, cause in [
        ("few.weight > 0", "2 entries for 3 events"),
        ("rank > 10", "has an index"),
        ("evnt > 0", "no branch 'evnt'. Did you mean 'event'"),
    ]:
        with pytest.raises(InputError, match=cause):
            desk.data(X, EVENTS | {"where": where})
    moved = EVENTS | {"path": shutil.copy(EVENTS["path"], desk.folder), "where": "net.bdt > 0"}
    with pytest.raises(InputError, match=r"far\.root, which is not beside it"):
        desk.data(X, moved)
    assert (
        desk.data(X, moved | {"friends": {"net": {"path": FILES / "by_root/far.root"}}}).sum() == 2
    )


def test_friends_of_a_chain_in_any_format(desk, rng):
    x, score = rng.uniform(0, 2, (2, 150_000))
    for k, part in enumerate((slice(100_000), slice(100_000, None))):
        write(desk.folder / f"run{k}.root", "t", {"x": x[part]}, baskets=3)
        write(
            desk.folder / f"bdt{k}.root", "s", {"score": score[part], "x": score[part]}, baskets=7
        )
    pq.write_table(pa.table({"score": score}), desk.folder / "all.parquet")

    def counts(where="score > x", **friends):
        friends = {alias: {"path": path} for alias, path in friends.items()}
        return desk.data(X, {"path": "run*.root", "where": where, "friends": friends}).tolist()

    expected = np.histogram(x[score > x], [0, 1, 2])[0].tolist()
    assert counts(s="bdt*.root") == counts(s="all.parquet") == expected
    assert counts("s.x > x", s="bdt*.root", other="all.parquet") == expected
    for friends, cause in [
        ({"s": "bdt0.root"}, "100,000 entries for 150,000 events"),
        ({"s": ["bdt1.root", "bdt0.root"]}, "50,000 entries for 100,000 events"),
        ({"s": ["bdt*.root", "all.parquet"]}, "300,000 entries for 150,000 events"),
        ({"s": "bdt*.root", "t": "all.parquet"}, "Write s.score or t.score"),
    ]:
        with pytest.raises(InputError, match=cause):
            counts(**friends)


def test_packed_numbers_are_those_of_root(desk):
    wide, source = {"x": {"range": [-20, 20], "step": 0}}, EVENTS | {"tree": "packed"}
    for name, expected in json.loads((FILES / "by_root/packed.json").read_text()).items():
        found = desk.data(wide, source | {"expr": {"x": name}})
        np.testing.assert_allclose(found.ravel(), expected, rtol=1e-6, err_msg=name)
    for name in ("h16", "d32"):
        source = {"path": str(FILES / "readers/packed.root"), "tree": "t", "expr": {"x": name}}
        assert desk.data({"x": {"edges": [0, 4.5]}}, source).tolist() == [5]
