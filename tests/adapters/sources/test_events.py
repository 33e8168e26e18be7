import hashlib
import pickle

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

from deficithawk.adapters.sources.contents import cells_of
from deficithawk.errors import InputError
from deficithawk.model.space import Axis, Space
from deficithawk.model.split import Split

X = {"x": {"edges": [0, 1, 2]}}
XY = {**X, "y": {"edges": [0, 5, 10]}}


def write_tree(path, columns, kind="TTree", **options):
    with uproot.recreate(path, **options) as file:
        (file.mktree if kind == "TTree" else file.mkrntuple)("events", columns)


@pytest.mark.parametrize("kind", ["TTree", "RNTuple"])
def test_cuts_weights_and_lists_match_a_plain_loop(desk, rng, kind):
    lists = [rng.exponential(20, n).tolist() for n in rng.poisson(2, 500)]
    x, w = rng.uniform(-0.2, 2.2, 500), rng.random(500)
    write_tree(desk.folder / "a.root", {"x": x, "w": w, "pt": ak.Array(lists)}, kind)
    observables = {**X, "lead": {"edges": [0, 20, 1000], "expr": "pt[0]"}}
    source = {"path": "a.root", "tree": "events", "where": "Sum$(pt > 10) >= 2", "weight": "2*w"}
    model = desk.model(observables, source)

    sums, squares = np.zeros((2, 2, 2))
    outside = 0
    for position, weight, pt in zip(x, 2 * w, lists, strict=True):
        if sum(p > 10 for p in pt) >= 2 and 0 <= position <= 2:
            sums[int(position), int(pt[0] >= 20)] += weight
            squares[int(position), int(pt[0] >= 20)] += weight**2
        elif sum(p > 10 for p in pt) >= 2:
            outside += weight
    np.testing.assert_allclose(model.signal, sums.ravel())
    np.testing.assert_allclose(model.signal_variance, squares.ravel())
    assert desk.ledger.outside["signal"] == pytest.approx(outside)
    digest = hashlib.sha256((desk.folder / "a.root").read_bytes()).hexdigest()
    assert pickle.loads(pickle.dumps(desk.ledger)).inputs == {"a.root": digest}


@pytest.mark.parametrize("kind", ["TTree", "RNTuple"])
def test_many_chunks(desk, rng, kind):
    x = rng.uniform(0, 2, (3, 300_000)).astype(np.float32)
    with uproot.recreate(desk.folder / "a.root", compression=uproot.ZLIB(1)) as file:
        tree = (file.mktree if kind == "TTree" else file.mkrntuple)("events", {"x": x[0]})
        for part in x[1:]:
            tree.extend({"x": part})
    assert desk.data(X, "a.root").tolist() == [(x < 1).sum(), (x >= 1).sum()]


def test_nested_fields_have_dotted_names(desk):
    write_tree(desk.folder / "a.root", {"mu": ak.Array([{"x": 0.5}, {"x": 0.7}])}, "RNTuple")
    assert desk.data(X, {"path": "a.root", "expr": {"x": "mu.x"}}).tolist() == [2, 0]


def test_a_file_matched_twice_counts_once(desk):
    for name, x in (("run[1].root", [0.5]), ("run2.root", [1.5, 1.5])):
        write_tree(desk.folder / name, {"x": np.array(x)})
    assert desk.data(X, {"path": ["run*.root", "./run[1].root"]}).tolist() == [1, 2]
    assert desk.warned("more than once")
    desk.write("run3.root", (desk.folder / "run2.root").read_bytes())
    assert desk.data(X, {"path": "run*.root"}).tolist() == [1, 4]
    assert desk.warned("run3.root is a copy of run2.root")


def test_equal_files_in_different_partitions_are_no_copies(desk):
    pyarrow, parquet = map(pytest.importorskip, ("pyarrow", "pyarrow.parquet"))

    def write(name):
        (desk.folder / name).parent.mkdir(exist_ok=True)
        parquet.write_table(pyarrow.table({"x": [0.5]}), desk.folder / name)

    write("run=1/a.parquet")
    write("run=2/a.parquet")
    assert desk.data(X, {"path": "run=*/*.parquet"}).tolist() == [2, 0]
    assert not desk.warned("copy")
    write("run=2/b.parquet")
    assert desk.data(X, {"path": "run=*/*.parquet"}).tolist() == [3, 0]
    assert desk.warned("run=2/b.parquet is a copy of run=2/a.parquet")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"tree": "evnts"}, "Did you mean 'events'"),
        ({"where": "qality > 0"}, "Did you mean 'quality'"),
        ({"where": "quality > 0"}, "a.root, entry 1"),
        ({"where": "x * (x > 0)"}, "put weights in `weight`"),
        ({"histogram": "events"}, "Name it with `tree`"),
        ({"weight": "x"}, "weighted data"),
        ({"histogram": "h", "where": "x > 0"}, "cannot be combined"),
        ({"path": "b*.root"}, "no file matches"),
        ({"path": "a.rot"}, "Did you mean 'a.root'"),
    ],
)
def test_refusals(desk, source, cause):
    write_tree(desk.folder / "a.root", {"x": np.array([0.5, 1]), "quality": np.array([1, np.nan])})
    with pytest.raises(InputError, match=r"^data") as caught:
        desk.data(X, {"path": "a.root", **source})
    assert cause in str(caught.value)


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.99])
def test_truncated_root_file(desk, rng, share):
    write_tree(desk.folder / "a.root", {"x": rng.random(5000)})
    content = (desk.folder / "a.root").read_bytes()
    desk.write("a.root", content[: int(share * len(content))])
    with pytest.raises(InputError, match=r"a\.root .*truncated"):
        desk.data(X, {"path": "a.root", "tree": "events"})


@pytest.mark.parametrize(
    "source",
    [
        {"events": [[0, 5], [2, 10], [1, 0]]},
        {"events": {"y": [5, 10, 0], "x": (0, 2, 1)}},
        {"events": [{"x": 0, "y": 5}, {"x": 2, "y": 10}, {"x": 1, "y": 0}]},
        {"events": [[0, 5], [2, 10], [1, 0], [1, 1]], "where": np.arange(4) < 3},
        {"events": [[0, 5], [2, 10], [1, 0], [1, None]], "drop_invalid": True},
        {"events": ak.Array({"x": [0, 2, 1, 1], "y": [5, 10, 0, None]}), "drop_invalid": True},
        {"events": {"x": [0, 2, 1, 1], "v": [[5], [10, 1], [0], []]}, "expr": {"y": "v[0]"}},
        ak.Array({"x": [0, 2, 1], "y": [5, 10, 0]}),
        np.array([(0, 5), (2, 10), (1, 0)], dtype=[("x", "f4"), ("y", "i4")]),
        np.array([[0, 1], [1, 1]]),
        [0, 1 + 1e-8, 1, 1],
    ],
)
def test_inline_forms(desk, source):
    assert desk.data(XY, source).tolist() == [0, 1, 1, 1]


def test_unbinned_data_keeps_positions_ties_and_both_ends(desk):
    events = desk.data({"x": {"range": [0, 1]}}, [1, 0.3, 0.3, 0, 1.01])
    assert events.ravel().tolist() == [1, 0.3, 0.3, 0]
    assert desk.ledger.outside == {"data": 1}
    assert desk.data({"x": {"range": [0, 1]}}, {"events": []}).shape == (0, 1)


def test_an_event_on_a_decimal_edge_goes_up(desk):
    tenths = {"events": [k / 10 for k in range(10)]}
    assert desk.data({"x": {"bins": 10, "range": [0, 1]}}, tenths).tolist() == [1] * 10
    decades = {"x": {"bins": 6, "range": [3e-3, 3e3], "log": True}}
    assert desk.data(decades, {"events": [3e-3, 3e-2, 0.3, 3, 30, 300]}).tolist() == [1] * 6


@given(st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=8, unique=True).map(sorted))
def test_fast_binning_is_numpys(edges):
    edges = np.array(edges)
    near = [edges, np.nextafter(edges, np.inf), np.nextafter(edges, -np.inf), [np.inf, -np.inf]]
    x = np.concatenate([*near, np.linspace(edges[0] - 1, edges[-1] + 1, 3000)])
    counts = np.bincount(1 + cells_of([x], Space.grid((Axis("x", edges),))), minlength=len(edges))
    assert counts[1:].tolist() == np.histogram(x, edges)[0].tolist()


def test_split_follows_rows_across_files_and_ignores_cuts(desk):
    x = np.arange(200.0)
    write_tree(desk.folder / "a.root", {"x": x[:70]})
    desk.write("b.csv", "x\n" + "\n".join(map(str, x[70:])))
    source = {"path": ["a.root", "b.csv"], "where": "x % 2 == 1"}
    aside = Split(0.3, 5, True).rows(0, 200)
    assert 40 < aside.sum() < 80
    for use, chosen in ((True, aside), (False, ~aside)):
        events = desk.data({"x": {"range": [0, 200]}}, source, Split(0.3, 5, use))
        assert events.ravel().tolist() == x[chosen & (x % 2 == 1)].tolist()


def test_negative_weights(desk):
    source = {"events": {"x": [0.5, 0.5, 1.5], "w": [5, -1, -1]}, "weight": "w"}
    model = desk.model(X, source, known=source)
    assert model.signal.tolist() == [3, 0]
    assert model.background.tolist() == [4, 0]
    assert desk.noted("2 event(s) have negative weights")
    assert desk.warned("bin 1 (1 <= x < 2)")
