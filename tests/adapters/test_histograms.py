"""Histograms mean what their own library means by them."""

import json
from dataclasses import replace
from pathlib import Path

import hist
import pytest
import uproot
from numpy.testing import assert_allclose

import deficithawk as dh
from deficithawk.adapters.binned.alignment import align
from deficithawk.adapters.binned.objects import from_object
from deficithawk.adapters.build import read_axes, read_data
from deficithawk.adapters.sources.contents import follows_model, labelled_axes
from deficithawk.adapters.sources.source import Source
from deficithawk.errors import InputError
from deficithawk.model.space import Space

FILES = Path(__file__).parent / "files"
TRUTH = json.loads((FILES / "by_root/truth.json").read_text())["histograms"]
X = {"x": {"edges": [0, 1, 2]}}


def stored(name, file="by_root/histograms.root"):
    return {"path": str(FILES / file), "histogram": name}


def counted(contents, **options):
    """A category histogram with these counts, in this order."""
    kind = hist.axis.StrCategory if isinstance(next(iter(contents)), str) else hist.axis.IntCategory
    histogram = hist.Hist(kind(list(contents), name="x", **options))
    return histogram.fill([key for key, count in contents.items() for _ in range(count)])


def on_signal(desk, signal, data, observables=None):
    """The labels that a signal gives its axis, and the counts of the data along it."""
    source = Source.parse(signal, "signal", True, desk.folder, desk.ledger)
    declared = observables or {"x": {"edges": range(source.histogram().axes[0].size + 1)}}
    axes = labelled_axes(read_axes(declared, "observables"), [source], declared=bool(observables))
    counts = read_data(data, Space.grid(axes), declared, desk.folder, desk.ledger).counts
    return axes[0].labels, counts.tolist()


@pytest.mark.parametrize("observables", [{}, {"observables": X}])
def test_the_limit_does_not_depend_on_the_order_of_labels(observables):
    def limit(signal, data, background):
        spec = {"signal": signal, "data": data, "backgrounds": {"b": background}, **observables}
        analysis = dh.Analysis({**spec, "regions": {"x": "below"}, "toys": 200})
        return analysis.upper_limit(workers=1).upper_limit

    signal = stored("ls", "histograms.root")
    expected = limit(signal, {"values": [20, 1]}, {"values": [2, 0]})
    assert limit(signal, stored("ld", "histograms.root"), counted({"mm": 0, "ee": 2})) == expected


@pytest.mark.parametrize(
    ("signal", "data", "labels", "counts"),
    [
        (stored("ls", "histograms.root"), stored("ld", "histograms.root"), ("ee", "mm"), [20, 1]),
        (stored("shuffled"), stored("grown"), ("em", "mm", "ee"), [1, 1, 2]),
        (stored("grown"), stored("shuffled"), ("mm", "ee", "em", ""), [7, 5, 6, 0]),
        (stored("shuffled"), counted({"ee": 1, "em": 2, "mm": 3}), ("em", "mm", "ee"), [2, 3, 1]),
        (counted({13: 1, 11: 1}), counted({11: 4, 13: 5}), ("13", "11"), [5, 4]),
        (counted({1: 1, 0: 1}), counted({0: 4, 1: 5}), ("1", "0"), [5, 4]),
        (counted({"a": 1, "b": 1}), {"values": [4, 5]}, ("a", "b"), [4, 5]),
    ],
)
def test_labels_are_matched_by_name(desk, signal, data, labels, counts):
    assert on_signal(desk, signal, data) == (labels, counts)
    assert desk.ledger.warnings == []


def test_missing_and_extra_labels(desk):
    signal = counted({"ee": 1, "mm": 1})
    assert on_signal(desk, signal, counted({"mm": 3}, growth=True))[1] == [0, 3]
    assert desk.warned("lacks the label(s) 'ee'")
    assert on_signal(desk, signal, counted({"em": 7, "mm": 3, "ee": 2}))[1] == [2, 3]
    assert desk.ledger.outside == {"data": 7}
    with pytest.raises(InputError, match=r"lacks the label.*'ee'.*under 'EE'"):
        on_signal(desk, signal, counted({"EE": 2, "mm": 3}))
    with pytest.raises(InputError, match="flow bins"):
        on_signal(desk, signal, counted({"mm": 3}).fill(["ee"]))


def test_merged_bins_keep_their_labels(desk):
    signal, data = counted({"a": 1, "b": 1, "c": 1}), counted({"c": 1, "b": 2, "a": 4})
    labels, counts = on_signal(desk, signal, data, {"x": {"edges": [0, 2, 3]}})
    assert (labels, counts) == (("a \N{UNION} b", "c"), [6, 1])


def test_integer_categories_are_numbers_on_a_declared_axis(desk):
    data = counted({2: 5, 0: 3, 7: 1})
    assert desk.data({"x": {"edges": [0, 1, 2, 3]}}, data).tolist() == [3, 0, 5]
    assert desk.ledger.outside == {"data": 1}
    assert on_signal(desk, counted({1: 1, 0: 1}), {"events": [0, 0, 1]}, X) == (None, [2, 1])
    for numbers in ({"events": [1, 1]}, hist.Hist.new.Integer(0, 2).Double().fill([1])):
        with pytest.raises(InputError, match="could mean either"):
            on_signal(desk, counted({1: 1, 0: 1}), numbers)


def test_a_label_axis_among_others(desk):
    def filled(*axes):
        return hist.Hist(*axes).fill(x=["a", "b", "b"], y=[0.5, 1.5, 1.5])

    y = hist.axis.Regular(2, 0, 2, name="y")
    signal = filled(hist.axis.StrCategory(["a", "b"], name="x"), y)
    data = filled(y, hist.axis.StrCategory(["b", "a"], name="x"))
    assert on_signal(desk, signal, data, {**X, "y": X["x"]})[1] == [1, 0, 0, 2]


def test_files_are_added_by_label(desk):
    for name, contents in (("a", {"ee": 1, "mm": 2}), ("b", {"mm": 4, "em": 8, "ee": 16})):
        with uproot.recreate(desk.folder / f"{name}.root") as file:
            file["h"] = counted(contents)
    signal = counted({"em": 1, "ee": 1, "mm": 1})
    assert on_signal(desk, signal, {"path": "*.root", "histogram": "h"})[1] == [8, 17, 6]


def test_a_list_of_sources_is_added_by_label(desk):
    parts = [counted({"b": 1, "a": 2}), counted({"a": 4, "b": 8})]
    assert on_signal(desk, parts, parts, X) == (("b", "a"), [9, 6])
    for given, expected in ((parts, True), (stored("seen"), False), ([1, 2], False)):
        source = Source.parse(given, "data", True, desk.folder, desk.ledger)
        assert follows_model(source, read_axes(X, "observables")) == expected


def test_a_repeated_label_cannot_be_matched(desk):
    (axis,) = read_axes(X, "observables")
    with pytest.raises(InputError, match="names two bins"):
        space = Space.grid((replace(axis, labels=("a", "a")),))
        align(from_object(counted({"a": 1, "b": 1}), ""), space, "", print)


@pytest.mark.parametrize("name", TRUTH)
def test_buffered_entries_are_counted_as_root_counts_them(name):
    with uproot.open(FILES / "by_root/histograms.root") as file:
        histogram = from_object(file[name], name)
    assert_allclose(histogram.values.ravel(), TRUTH[name]["values"])
    assert_allclose(histogram.variances.ravel(), TRUTH[name]["variances"])
    assert histogram.flow == (3 if name == "buffered_2d" else 0)


@pytest.mark.parametrize("name", ["buf", "au"])
def test_buffered_and_auto_ranged_data(desk, name):
    assert desk.data(X, stored(name, "histograms.root")).tolist() == [10, 10]
    assert desk.data({"x": {"edges": [0, 1]}}, stored(name, "histograms.root")).tolist() == [10]
    assert desk.ledger.outside == {"data": 10}


def test_an_auto_ranged_signal_needs_bins(desk):
    signal = stored("au", "histograms.root")
    with pytest.raises(InputError, match="auto-ranged"):
        on_signal(desk, signal, {"values": [1, 1]})
    with pytest.raises(InputError, match="auto-ranged"):
        desk.model({"x": {"range": [0, 2]}}, signal)


def test_weights_are_noticed_without_variances(desk):
    histogram = hist.Hist.new.Regular(2, 0, 2).Double().fill([0.5, 0.5], weight=[0.5, 1.5])
    with pytest.raises(InputError, match="weighted"):
        desk.data(X, histogram)
    assert desk.model(X, histogram).signal.tolist() == [2, 0]


def test_counts_that_were_set_are_counts(desk):
    histogram = hist.Hist.new.Regular(2, 0, 2).Weight()
    histogram[...] = [[22, 0], [14, 14]]
    assert desk.data(X, histogram).tolist() == [22, 14]
    histogram[...] = [[22, 0], [14, 7]]
    with pytest.raises(InputError, match="weighted"):
        desk.data(X, histogram)


def test_combines_tutorial_data(public_desk):
    source = {"path": "root/simple-shapes-TH1_input.root", "histogram": "data_obs"}
    assert public_desk.data({"x": {"bins": 2, "range": [0, 10]}}, source).tolist() == [70, 15]


def test_a_descending_axis(desk):
    histogram = hist.Hist.new.Regular(2, 2, 0).Double().fill([0.5, 1.5, 1.5, 1.5])
    assert desk.data(X, histogram).tolist() == [1, 3]
    model = desk.model({"x": {"range": [0, 2]}}, histogram)
    assert model.signal[model.space.centres("x") < 1].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (hist.Hist(hist.axis.Regular(2, 0, 2), storage=hist.storage.MultiCell(2)), "MultiCell"),
        (hist.Hist.new.Regular(2, 0, 2).Mean(), "profile of means"),
        (hist.Hist(hist.axis.StrCategory([], growth=True)), "no bins"),
        (stored("p", "histograms.root"), "is a TH2Poly.*GetBinContent"),
        (stored("profile"), "is a TProfile.*means"),
        (stored("efficiency"), "GetPassedHistogram"),
        (stored("graph"), "`spectrum`"),
        (stored("stack"), "GetHists"),
        (stored("canvas"), "GetPrimitive"),
        (stored("workspace"), "is a RooWorkspace.*PrintXML"),
        (stored("saturated"), "stopped counting at 127"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_what_is_not_counts_is_named(desk, source, message):
    with pytest.raises(InputError, match=message):
        desk.data(X, source)


def test_an_open_profile_is_named(desk):
    with uproot.open(FILES / "by_root/histograms.root") as file:
        profile = file["profile"]
    with pytest.raises(InputError, match="TProfile"):
        desk.data(X, profile)
