"""Each format is written by its own library, and must give what NumPy makes of the same rows."""

import gzip
import sys
from importlib.util import find_spec
from pathlib import Path

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

import deficithawk as dh
from deficithawk.adapters.ledger import file_digest
from deficithawk.errors import InputError

FILES = Path(__file__).parents[1] / "files"
E = {"e": {"edges": [0, 1, 2]}}
UNBINNED = {"e": {"range": [0, 2]}}


def records(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns)).view(np.ndarray)


def write_hdf5(path, datasets, **options):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file.create_dataset(name, data=values, **options)


def write_stream(path, columns):
    table = pa.table(columns)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table, max_chunksize=50_000)


WRITERS = {
    "a.parquet": lambda p, c: pq.write_table(pa.table(c), p, row_group_size=50_000),
    "pandas.parquet": lambda p, c: pd.DataFrame(c).set_index("e").to_parquet(p),
    "parquet.dat": lambda p, c: pq.write_table(pa.table(c), p),
    "a.feather": lambda p, c: feather.write_feather(pa.table(c), p),
    "a.arrows": write_stream,
    "compound.h5": lambda p, c: write_hdf5(p, {"run/events": records(c), "run/days": 3.0}),
    "group.h5": lambda p, c: write_hdf5(p, {f"events/{k}": v for k, v in c.items()}, chunks=True),
    "top.hdf5": write_hdf5,
    "a.npy": lambda p, c: np.save(p, records(c)),
    "a.npz": lambda p, c: np.savez(p, **c),
    "records.npz": lambda p, c: np.savez_compressed(p, records(c)),
}
OBJECTS = {
    "frame": pd.DataFrame,
    "nullable frame": lambda c: pd.DataFrame(c).convert_dtypes(),
    "arrow frame": lambda c: pa.table(c).to_pandas(types_mapper=pd.ArrowDtype),
    "indexed frame": lambda c: pd.DataFrame(c).set_index("e"),
    "table": lambda c: pa.Table.from_batches(pa.table(c).to_batches(30_000)),
    "batch": pa.record_batch,
    "arrays": lambda c: {name: pa.array(values) for name, values in c.items()},
}


@pytest.fixture
def columns(rng):
    e, w = rng.uniform(-0.1, 2.1, (2, 70_000))
    return {"e": e.astype(np.float32), "w": w + 1, "ok": rng.random(len(e)) < 0.7}


def check_template(desk, source, columns):
    signal = desk.yields(E, source | {"where": "~ok", "weight": "w"})
    e, w = (columns[name][~columns["ok"]] for name in "ew")
    for found, weights in ((signal.values, w), (signal.variances, w**2)):
        np.testing.assert_allclose(found, np.histogram(e, [0, 1, 2], weights=weights)[0])
    assert desk.ledger.outside["signal"] == pytest.approx(w.sum() - signal.values.sum())


@pytest.mark.parametrize("name", WRITERS)
def test_files(desk, columns, name):
    WRITERS[name](desk.folder / name, columns)
    check_template(desk, {"path": name}, columns)
    assert desk.ledger.inputs == {name: file_digest(desk.folder / name)}
    with pytest.raises(InputError, match=r"has no column 'ww'.*'w'"):
        desk.yields(E, {"path": name, "weight": "ww"})


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_never_fewer_events(desk, columns, name):
    WRITERS[name](path := desk.folder / name, columns)
    content = path.read_bytes()
    for size in (len(content) - 8, len(content) // 2, 10):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match="truncated"):
            desk.data(E, name)


@pytest.mark.parametrize("name", WRITERS)
def test_nan_is_refused_by_row_and_an_empty_file_is_reported(desk, columns, name):
    columns["e"][69_000] = np.nan
    WRITERS[name](desk.folder / name, columns)
    with pytest.raises(InputError, match="row 69000"):
        desk.data(E, name)
    if name != "group.h5":  # HDF5 cannot cut an empty dataset into chunks.
        WRITERS[name](desk.folder / name, {k: v[:0] for k, v in columns.items()})
        assert desk.data(E, name).tolist() == [0, 0]
        assert desk.warned("has no rows")


@pytest.mark.parametrize("kind", OBJECTS)
def test_objects(desk, columns, kind):
    check_template(desk, {"events": OBJECTS[kind](columns)}, columns)


def test_open_files_are_sources(desk, columns):
    few = {name: values[:50] for name, values in columns.items()}
    write_hdf5(desk.folder / "a.h5", {"rows": records(few), "bins": [3.0, 4.0], "g/e": few["e"]})
    np.savez(desk.folder / "a.npz", **few)
    keys = {"observables": UNBINNED, "signal": {"pdf": 1}, "regions": {"e": "gaps"}}
    limit = dh.upper_limit(few["e"], **keys).upper_limit
    with h5py.File(desk.folder / "a.h5") as file, np.load(desk.folder / "a.npz") as npz:
        dataset = file["rows"]
        sources = dataset, file["g"], file["g/e"], {"events": {"e": file["g/e"]}}, npz
        for source in (*sources, pa.table(few), pa.array(few["e"]), pd.Series(few["e"])):
            assert dh.upper_limit(source, **keys).upper_limit == limit
        assert desk.yields(E, file["bins"]).values.tolist() == [3, 4]
    with pytest.raises(InputError, match="closed"):
        desk.data(E, dataset)


NESTED = {
    "pt": [[0.5, 9.0], [], [1.5], None],
    "mu": [[{"pt": 1.5, "q": 1}], [{"pt": 0.5, "q": -1}], [], [{"pt": 1.5, "q": 1}]],
    "met": [{"x": 0.5}, {"x": 1.5}, {"x": 1.5}, {"x": 1.5}],
    "run": pa.array(["a", "b", None, "a"]).dictionary_encode(),
    "n": [0, None, 1, 1],
    "ok": [True, True, False, None],
}


@pytest.mark.parametrize("kind", ["a.parquet", "a.feather", "table", "awkward"])
def test_lists_structs_text_and_nulls(desk, kind):
    source = {"events": pa.table(NESTED)} if kind == "table" else {"path": kind}
    if kind == "awkward":
        ak.to_parquet(ak.from_arrow(pa.table(NESTED | {"run": [*"ab?a"]})), desk.folder / kind)
    elif kind != "table":
        WRITERS[kind](desk.folder / kind, NESTED)

    def counts(expr, **keys):
        return desk.data(E, source | {"expr": {"e": expr}} | keys).tolist()

    assert counts("pt[0]") == [1, 1]
    assert desk.warned("2 event(s) lack a list entry")
    assert counts("Sum$(mu.pt)", where="Sum$(mu.q) > 0") == [0, 2]
    assert counts("met.x", where="run == 'a'") == [1, 1]
    assert counts("n", drop_invalid=True) == [1, 2]
    for keys in ({"expr": "n"}, {"expr": "met.x", "where": "ok"}):
        with pytest.raises(InputError, match="drop_invalid"):
            counts(**keys)


def test_lists_text_and_missing_values_in_pandas_and_hdf5(desk):
    lists = [np.array([0.5, 9.0]), np.array([]), np.array([1.5])]
    with h5py.File(desk.folder / "a.h5", "w") as file:
        file.create_dataset("pt", (3,), h5py.vlen_dtype(float))[:] = lists
        file["run"] = ["é", "b", "é"]
    frame = pd.DataFrame({"pt": lists, "run": pd.Categorical(["é", None, "é"])})
    for source in ({"path": "a.h5"}, {"events": frame}):
        keys = {"expr": {"e": "pt[0]"}, "where": "run == 'é'"}
        assert desk.data(E, source | keys).tolist() == [1, 1]
    frame = pd.DataFrame({"e": [0.5, 1.5], "ok": pd.array([True, None], dtype="boolean")})
    with pytest.raises(InputError, match="event 1"):
        desk.data(E, {"events": frame, "where": "ok"})


def test_frames_that_pandas_wrote_to_hdf5(desk):
    """The file has one frame in each of `to_hdf`'s layouts, from pandas 3.1 and PyTables."""
    packed = Path(__file__).parent / "files/pandas.h5.gz"
    desk.write("a.h5", gzip.decompress(packed.read_bytes()))
    for key in ("fixed", "table", "indexed"):
        source = {"path": "a.h5", "dataset": key, "where": "~ok || n == 1", "weight": "w"}
        assert desk.yields(E, source).values.tolist() == [1, 2]
    assert desk.data(E, {"path": "a.h5", "tree": "series"}).tolist() == [1, 2]
    assert desk.data(E, {"path": "a.h5", "tree": "empty"}).tolist() == [0, 0]
    assert desk.data(E, {"path": "a.h5", "tree": "table", "where": "run == 'a'"}).sum() == 2
    for keys, cause in [
        ({}, "several tables. Add `dataset`"),
        ({"tree": "fixd"}, "Did you mean 'fixed'"),
        ({"tree": "fixed", "where": "run == 'a'"}, "to_parquet"),
        ({"tree": "table", "where": "when > 0"}, "datetime"),
    ]:
        with pytest.raises(InputError, match=cause):
            desk.data(E, {"path": "a.h5"} | keys)


def test_arrays_without_names(desk):
    rows = np.array([[0.5, 7], [1.5, 8], [1.5, 9]])
    for array in (rows, np.asfortranarray(rows), rows.astype(">f4")):
        np.save(desk.folder / "a.npy", array)
        assert desk.data(UNBINNED | {"t": {"range": [0, 9]}}, "a.npy").tolist() == rows.tolist()
    assert desk.warned("read as e, t")
    assert desk.data(E, {"path": "a.npy", "expr": {"e": "col0"}, "where": "col1 > 7"})[1] == 2
    np.savez(desk.folder / "a.npz", time=rows[:, 0])
    with pytest.raises(InputError, match="dataset: time"):
        desk.data(E, "a.npz")
    assert desk.data(E, {"path": "a.npz", "dataset": "time"}).tolist() == [1, 2]


def test_bins_are_not_mistaken_for_events(desk):
    np.save(desk.folder / "a.npy", [1.5, 1.25])
    with pytest.raises(InputError, match="histogram: true"):
        desk.yields(E, "a.npy")
    for keys in ({"histogram": True}, {"column": 0}):
        assert desk.yields(E, {"path": "a.npy"} | keys).values.tolist() == [1.5, 1.25]
    assert desk.data(E, {"path": "a.npy", "where": True}).tolist() == [0, 2]


@pytest.mark.parametrize("name", WRITERS)
def test_columns_of_bins(desk, name):
    WRITERS[name](desk.folder / name, {"e": [0, 1.0], "hi": [1, 2], "n": [3, 4], "dn": [1, 0.5]})
    for keys in ({}, {"low": "e", "high": "hi"}):
        found = desk.yields(E, {"path": name, "column": "n", "errors": "dn", "scale": 2} | keys)
        assert (found.values.tolist(), found.variances.tolist()) == ([6, 8], [4, 1])


@pytest.mark.parametrize("name", ["a.h5", "a.npz"])
def test_histograms_as_arrays(desk, name):
    arrays = {"h/values": [1, 2, 3], "h/edges": [0, 0.5, 1, 2], "h/sumw2": [4, 5, 6], "n": [7, 8]}
    arrays |= {"grid/map": [[1, 2], [3, 4]], "grid/xedges": [0, 1, 2], "grid/yedges": [0, 1, 5]}
    write_hdf5(desk.folder / "a.h5", arrays)
    np.savez(desk.folder / "a.npz", **arrays)
    found = desk.yields(E, {"path": name, "histogram": "h"})
    assert (found.values.tolist(), found.variances.tolist()) == ([3, 3], [9, 6])
    assert desk.data(E, {"path": name, "histogram": "n"}).tolist() == [7, 8]
    both = E | {"y": {"edges": [0, 1, 5]}}
    for keys in ({"histogram": "grid/map"}, {"column": "grid/map"}):
        assert desk.data(both, {"path": name} | keys).tolist() == [1, 2, 3, 4]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


def test_pickles_are_never_loaded(desk):
    np.save(desk.folder / "a.npy", {"e": Trap()})
    np.savez(desk.folder / "a.npz", e=[Trap()], x=[0.5])
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="pickled"):
            desk.data(E, name)
    assert desk.data(E, {"path": "a.npz", "expr": {"e": "x"}}).tolist() == [1, 0]


def test_rows_that_hdf5_lacks_are_refused(desk):
    layout = h5py.VirtualLayout((3,), float)
    layout[:] = h5py.VirtualSource("gone.h5", "e", (3,))
    with h5py.File(desk.folder / "a.h5", "w") as file:
        file.create_virtual_dataset("virtual/e", layout)
        file["uneven/e"], file["uneven/ok"] = [0.5, 1.5], [True]
    with pytest.raises(InputError, match=r"gone\.h5, which is missing"):
        desk.data(E, {"path": "a.h5", "dataset": "virtual"})
    with pytest.raises(InputError, match="differ in length"):
        desk.data(E, {"path": "a.h5", "dataset": "uneven", "where": "ok"})


@pytest.mark.parametrize(
    ("name", "library", "extra"),
    [("a.parquet", "pyarrow", "parquet"), ("top.hdf5", "h5py", "hdf5")],
)
def test_a_missing_extra_is_named(desk, monkeypatch, name, library, extra):
    WRITERS[name](desk.folder / name, {"e": [0.5]})
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf"deficithawk\[{extra}\]"):
        desk.data(E, name)


def by_others(desk, name):
    desk.write(name, gzip.decompress((FILES / f"by_others/{name}.gz").read_bytes()))
    return {"path": name}


@pytest.mark.parametrize("key", ["number", "blank", "numpy", "pair", "index", "levels"])
def test_pandas_columns_beside_odd_names_and_in_the_index(desk, key):
    assert desk.data(E, by_others(desk, "frames.h5") | {"dataset": key}).tolist() == [1, 2]


def test_frames_that_cannot_be_read_leave_the_others_alone(desk):
    source = by_others(desk, "frames.h5")
    assert desk.data(E, source | {"dataset": "levels", "where": "run == 'a'"}).tolist() == [1, 1]
    with pytest.raises(InputError, match="names of plain text"):
        desk.data(E, source | {"dataset": "mixed"})


def test_blosc_is_read_or_its_plugin_named(desk):
    source = by_others(desk, "frames.h5") | {"dataset": "blosc"}
    if find_spec("hdf5plugin"):
        assert desk.data(E, source).tolist() == [1, 2]
    else:
        with pytest.raises(InputError, match="Install hdf5plugin"):
            desk.data(E, source)


def test_packed_netcdf(desk):
    source = by_others(desk, "xarray.nc")
    assert desk.data(UNBINNED, source | {"drop_invalid": True}).ravel().tolist() == [0.5, 1.5]
    with pytest.raises(InputError, match="row 2"):
        desk.data(E, source)


def test_legends_lists(desk, rng):
    source = {"path": FILES / "readers/lists.lh5", "where": "n == 1", "expr": {"e": "energy[0]"}}
    assert desk.data({"e": {"range": [0, 9]}}, source).ravel().tolist() == [5, 8]
    source = by_others(desk, "legend.lh5")
    assert desk.data(E, source | {"where": "~ok"}).tolist() == [0, 1]
    assert desk.data(E, source | {"expr": {"e": "deep[1][1]"}}).tolist() == [1, 1]
    lists = ak.unflatten(rng.random(90_000), np.bincount(rng.integers(70_000, size=90_000)))
    ends = np.cumsum(ak.num(lists).to_numpy()).astype(np.uint32)
    write_hdf5(
        desk.folder / "a.h5", {"p/cumulative_length": ends, "p/flattened_data": ak.ravel(lists)}
    )
    expected = np.histogram(ak.sum(lists, axis=1), [0, 1, 2])[0].tolist()
    assert desk.data(E, {"path": "a.h5", "expr": {"e": "Sum$(p)"}}).tolist() == expected


def test_what_polars_awkward_and_pandas_write_as_arrow(desk):
    assert desk.data(E, {"path": FILES / "by_others/polars.arrow", "where": "run == 'b'"})[1] == 1
    ak.to_feather(
        ak.Array({name: NESTED[name] for name in ("mu", "met")}), desk.folder / "a.feather"
    )
    source = {"path": "a.feather", "expr": {"e": "met.x"}, "where": "Sum$(mu.q) > 0"}
    assert desk.data(E, source).tolist() == [1, 1]
    pd.DataFrame({"w": [2, 3]}).rename_axis("e").to_parquet(desk.folder / "a.parquet")
    assert desk.yields(E, {"path": "a.parquet", "weight": "w"}).values.tolist() == [2, 3]


def test_a_folder_of_parquet_files(desk):
    table = pa.table(
        {"e": [0.5, 1.5, 1.5, 1.5], "run": [7, 7, 8, 10], "mode": ["a b", "c", "a b", "c"]}
    )
    pq.write_to_dataset(table, desk.folder / "events", partition_cols=["run", "mode"])
    desk.write("events/_SUCCESS", "")
    for path in ("events", "events/**/*.parquet"):
        assert desk.data(E, {"path": path, "where": "run < 9 && mode == 'a b'"}).tolist() == [1, 1]
    assert desk.data({"run": {"edges": [7, 8, 11]}}, "events").tolist() == [2, 2]
    desk.write("events/more.csv", "e\n1\n")
    with pytest.raises(InputError, match=r"more\.csv is not a Parquet"):
        desk.data(E, "events")


@pytest.mark.parametrize(
    ("stored", "rows", "cause"),
    [
        ({"x": [1.0] * 3}, 3, "'e' in b.h5, which is missing"),
        ({"e": [1.0]}, 3, "too few"),
        ({"e": [1.0] * 3}, 5, "do not fill"),
    ],
)
def test_a_virtual_dataset_is_never_filled_up_with_zeros(desk, stored, rows, cause):
    write_hdf5(desk.folder / "b.h5", stored | {"whole": [0.5, 1.5, 1.5]})
    with h5py.File(desk.folder / "a.h5", "w") as file:
        for name, size in (("e", rows), ("whole", 3)):
            layout = h5py.VirtualLayout((size,), float)
            layout[:3] = h5py.VirtualSource("b.h5", name, (3,))
            file.create_virtual_dataset(name, layout)
    assert desk.data(E, {"path": "a.h5", "expr": {"e": "whole"}}).tolist() == [1, 2]
    with pytest.raises(InputError, match=cause):
        desk.data(E, "a.h5")


def test_a_virtual_dataset_that_grows_with_its_source(desk):
    write_hdf5(desk.folder / "b.h5", {"e": [0.5, 1.5, 1.5]}, maxshape=(None,))
    layout, rows = h5py.VirtualLayout((1,), float, maxshape=(None,)), slice(h5py.h5s.UNLIMITED)
    layout[rows] = h5py.VirtualSource("b.h5", "e", (1,), maxshape=(None,))[rows]
    with h5py.File(desk.folder / "a.h5", "w") as file:
        file.create_virtual_dataset("e", layout)
    assert desk.data(E, "a.h5").tolist() == [1, 2]


def test_arrays_past_the_limits_are_refused_unread(desk):
    np.lib.format.open_memmap(desk.folder / "a.npy", "w+", np.uint8, (2, 20_000_000))
    with h5py.File(desk.folder / "a.h5", "w") as file:
        file.create_dataset("wide/e", (70_000, 5_000_000), float, chunks=(1, 1000))
        file.create_dataset("h", (100_000, 100_000), float, chunks=(100, 100))
    for source, cause in [
        ("a.npy", "numbers in a row: 20,000,000 is past"),
        ({"path": "a.h5", "dataset": "wide", "expr": {"e": "e[0]"}}, "row: 5,000,000 is past"),
        ({"path": "a.h5", "histogram": "h"}, "10,000,000,000 is past"),
    ]:
        with pytest.raises(InputError, match=cause):
            desk.data(E, source)
