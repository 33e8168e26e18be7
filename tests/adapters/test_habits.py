"""What people pass by habit or by mistake: it works, or the message says what to do."""

import json

import numpy as np
import pyhf
import pytest
import uproot

import deficithawk as dh
from deficithawk.adapters.documents import read_document

COUNTS = [1, 2, 14]
MODEL = pyhf.simplemodels.uncorrelated_background([2, 1.5, 1], [0.5, 1.5, 3], [0.1, 0.2, 0.3])
WORKSPACE = pyhf.Workspace.build(MODEL, COUNTS)
QUICK = {"regions": {"bin": "below"}, "toys": 200, "workers": 1}
X = {"x": {"edges": [0, 1, 2]}}


def test_a_model_with_its_own_data_stands_alone(desk):
    path = desk.write("w.json", json.dumps(WORKSPACE))
    expected = dh.upper_limit(COUNTS, MODEL, **QUICK).upper_limit
    for model in (WORKSPACE, dict(WORKSPACE), path, str(path), dh.Analysis.from_file(path)):
        assert dh.upper_limit(model, **QUICK).upper_limit == expected
    assert dh.upper_limit(model=WORKSPACE, **QUICK).upper_limit == expected
    tested = dh.hypotest(np.array(1.0), WORKSPACE, **QUICK)
    assert tested.p_value == dh.hypotest(1, COUNTS, MODEL, **QUICK).p_value


@pytest.mark.parametrize(
    ("function", "arguments", "keywords", "message"),
    [
        (dh.upper_limit, (MODEL, COUNTS), {}, r"order is upper_limit\(data, model\)"),
        (dh.upper_limit, (WORKSPACE, MODEL), {}, "data: this is a model"),
        (dh.upper_limit, (COUNTS,), {}, "There is no model"),
        (dh.upper_limit, (MODEL,), {}, "without observed counts"),
        (dh.upper_limit, (COUNTS, MODEL), {"level": 0.05}, "1 - level"),
        (dh.upper_limit, (iter(COUNTS), MODEL), {}, "Give a list"),
        (dh.upper_limit, ({"x": COUNTS}, MODEL), {}, "under `events`"),
        (dh.hypotest, (COUNTS, MODEL), {}, r"hypotest\(poi, data, model\)"),
        (dh.hypotest, ([1, 2], COUNTS, MODEL), {}, "once for each POI"),
        (dh.hypotest, (1, COUNTS), {"pdf": MODEL}, "Call it `model`"),
        (dh.thresholds, (MODEL, [1]), {}, r"thresholds\(pois, model\)"),
        (dh.coverage, (MODEL,), {}, r"coverage\(pois, model\)"),
        (dh.compare, (MODEL, {"a": "full"}), {}, r"compare\(candidates, model\)"),
        (dh.discover, (WORKSPACE,), {"core": "full", "method": "profil"}, "mean 'profile'"),
    ],
)
def test_a_wrong_call_is_explained(function, arguments, keywords, message):
    with pytest.raises(dh.InputError, match=message):
        function(*arguments, **keywords, **QUICK)


def test_numpy_histograms_are_sources(desk):
    x, y, edges = [0.2, 0.7, 1.5, 2.5], [0.5, 1.5, 1.5, 1.5], [0, 0.5, 1, 2, 3]
    assert desk.data(X, np.histogram(x, edges)).tolist() == [2, 1]
    assert desk.ledger.outside == {"data": 1}
    for histogram in (np.histogram2d(x, y, edges), np.histogramdd([x, y], [edges, edges])):
        assert desk.data({**X, "y": X["x"]}, histogram).tolist() == [1, 1, 0, 1]
    rows = (np.array([1, 2]), np.array([3, 4]))
    assert desk.data({**X, "y": X["x"]}, rows).tolist() == [1, 2, 3, 4]


def test_an_open_tree_is_refused(desk):
    with uproot.recreate(desk.folder / "a.root") as file:
        file.mktree("events", {"x": "float64"}).extend({"x": np.ones(3)})
    with uproot.open(desk.folder / "a.root") as file:
        for thing in (file, file["events"], file["events/x"]):
            with pytest.raises(dh.InputError, match="is not a source"):
                desk.data(X, thing)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.root", "", "truncated: it has only 0 bytes"),
        ("a.root", "x\n1\n", "not a ROOT file"),
        ("a.root", "version https://git-lfs.github.com/spec/v1\nsize 3\n", "git lfs pull"),
        ("a.csv", "version https://git-lfs.github.com/spec/v1\nsize 3\n", "git lfs pull"),
        ("a.csv", "\n<!DOCTYPE html>\n<html>", "a web page"),
    ],
)
def test_a_failed_download_is_named(desk, name, content, message):
    desk.write(name, content)
    with pytest.raises(dh.InputError, match=message):
        desk.data(X, name)


@pytest.mark.parametrize(
    ("path", "message"), [("s3://bucket/a.root", "is a URL"), ("a.root:events", "`path: a.root`")]
)
def test_paths_as_uproot_takes_them(desk, path, message):
    with pytest.raises(dh.InputError, match=message):
        desk.data(X, path)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ([{"op": "add", "path": "/channels/0", "value": {}}], "`--patch`"),
        ({"version": "1.0.0", "patches": []}, "`--patchset`"),
        ([{"version": "1.0.0", "patches": []}], "`--patchset`"),
        ({"format_version": 1}, "is a result"),
        ({"version": "1"}, "without quotes"),
    ],
)
def test_other_documents_are_recognised(desk, document, message):
    with pytest.raises(dh.InputError, match=message):
        dh.Analysis.from_file(desk.write("a.json", json.dumps(document)))


def test_two_encodings_in_one_file(desk):
    path = desk.write("a.yaml", "name: côté\n".encode() + "unit: µs\n".encode("cp1252"))
    assert read_document(path, desk.ledger) == {"name": "côté", "unit": "µs"}
    assert desk.noted("Windows-1252")
