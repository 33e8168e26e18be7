import csv
import gzip
import io
import json
import re
import tarfile
from pathlib import Path

import hepdata_lib
import numpy as np
import pytest
from ruamel.yaml import YAML
from scipy import stats

import deficithawk as dh
from deficithawk.errors import InputError

FILES = Path(__file__).parents[1] / "files"
# As the site writes it: a block for each dependent variable.
BLOCKS = """\
#: table_doi: 10.17182/hepdata.0.v1/t1
#: name: Table 1
#: description: Yields, over
two lines

#: data_file: yields.yaml
#: keyword cmenergies: 13000.0
#: Process,,,Data
M [GeV],M [GeV] LOW,M [GeV] HIGH,Events,stat +,stat -
15.0,10.0,20.0,4,3.2,-1.9
30.0,20.0,40.0,0,1.8,-

#: Process,,,ttbar
M [GeV],M [GeV] LOW,M [GeV] HIGH,Events,stat +,stat -,"sys,jes +","sys,jes -"
15.0,10.0,20.0,4.0,2.0,-2.0,0,0
30.0,20.0,40.0,10.0,3.0,-3.0,-40.0%,10.0%

"""
DOCUMENT = """\
independent_variables:
- header: {name: M, units: GeV}
  values: [{low: 10, high: 20}, {low: 20, high: 40}]
dependent_variables:
- header: {name: Events}
  qualifiers: [{name: Process, value: Data}]
  values:
  - {value: 4, errors: [{label: stat, asymerror: {plus: 3.2, minus: -1.9}}]}
  - {value: 0, errors: [{label: stat, asymerror: {plus: 1.8, minus: ''}}]}
- header: {name: Events}
  qualifiers: [{name: Process, value: ttbar}]
  values:
  - {value: 4.0, errors: [{label: stat, symerror: 2}]}
  - value: '1e1'
    errors: [{label: stat, symerror: 3}, {label: 'sys,jes', asymerror: {plus: -40%, minus: 10%}}]
"""
M = {"m": {"edges": [10, 20, 40]}}


@pytest.mark.parametrize(
    ("name", "text"),
    [("t.csv", BLOCKS), ("t.csv", BLOCKS.replace("\n30.0", "\n \n30.0")), ("t.yaml", DOCUMENT)],
)
def test_values_errors_and_edges(desk, name, text):
    desk.write(name, text)
    ttbar = {"path": name, "column": "ttbar"}
    found = desk.yields(M, ttbar)
    assert (found.values.tolist(), found.variances.tolist()) == ([4, 10], [4, 25])
    assert desk.yields(M, ttbar | {"errors": "stat"}).variances.tolist() == [4, 9]
    assert desk.yields({"m": {"edges": [10, 40]}}, ttbar).variances.tolist() == [29]
    assert desk.data(M, {"path": name, "histogram": "data"}).tolist() == [4, 0]
    (axis,) = desk.model(None, {"path": name, "histogram": "ttbar"}).space.axes
    assert (axis.name, axis.edges.tolist()) == ("M", [10, 20, 40])
    assert not desk.ledger.warnings
    with pytest.raises(InputError, match="edge 1 of 'm' is not an edge"):
        desk.yields({"m": {"edges": [1, 2, 4]}}, ttbar)
    for keys, cause in [
        ({}, "Add `column`"),
        ({"column": "Events"}, "2 columns are called"),
        ({"column": "tbar"}, "ttbar"),
        ({"column": "ttbar", "errors": "lumi"}, "no error 'lumi'"),
    ]:
        with pytest.raises(InputError, match=cause):
            desk.yields(M, {"path": name} | keys)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("t.csv", BLOCKS[: BLOCKS.rindex("30.0")], "truncated"),
        ("t.csv", BLOCKS[:-20], "truncated"),
        ("t.csv", BLOCKS.replace('"sys,jes +"', "sys"), "several columns of values"),
        ("t.csv", BLOCKS.replace("40.0,10.0,", "40.0,-,"), "row 2"),
        ("t.yaml", DOCUMENT.replace("symerror: 2", "symerror: big"), "no number"),
        ("t.yaml", DOCUMENT.replace("header: {name: Events}", "head: 1"), "HEPData's format"),
        ("t.yaml", "comment: a\n---\nname: T\ndata_file: t1.yaml\n", "t1.yaml: no such file"),
        ("t.yaml", "version: 1\n", "not a HEPData table"),
    ],
)
def test_faults_are_named(desk, name, text, cause):
    desk.write(name, text)
    with pytest.raises(InputError, match=cause):
        desk.yields(M, {"path": name, "column": "ttbar"})


def test_grids_and_labels_that_hepdata_lib_wrote(desk):
    def write(name, **independent):
        table = hepdata_lib.Table(name)
        for header, values in independent.items():
            variable = hepdata_lib.Variable(header, is_binned=header != "region", values=values)
            table.add_variable(variable)
        events = hepdata_lib.Variable(
            "N", is_independent=False, is_binned=False, values=[1, 2, 3, 4]
        )
        error = hepdata_lib.Uncertainty("stat")
        error.values = [0.1, 0.2, 0.3, 0.4]
        events.add_uncertainty(error)
        table.add_variable(events)
        table.write_yaml(str(desk.folder))

    write("grid", a=[(0, 1), (1, 2)] * 2, b=[(0, 5)] * 2 + [(5, 6)] * 2)
    found = desk.yields({"a": {"edges": [0, 1, 2]}, "b": {"edges": [0, 5, 6]}}, "grid.yaml")
    assert found.values.tolist() == [1, 3, 2, 4]
    np.testing.assert_allclose(found.variances, [0.01, 0.09, 0.04, 0.16])
    write("regions", region=["SRA", "SRB", "SRC", "SRD"])
    assert desk.model(None, "regions.yaml").space.observables == ["bin"]


def test_a_published_table(public_desk):
    def column(name):
        return {"path": str(public_desk.folder / "hepdata_table_9.csv"), "column": name}

    rows = np.loadtxt(column("")["path"], delimiter=",", skiprows=7)
    met = {"met": {"bins": 12, "range": [200, 500]}}
    found = public_desk.yields(met, column("Expected Background"))
    np.testing.assert_allclose(found.variances, np.maximum(rows[:, 5], -rows[:, 6]) ** 2)
    limits = [
        dh.upper_limit(data, signal=signal, backgrounds={"b": known}, regions="full", toys=200)
        for data, known, signal in (map(column, (3, 4, "GGM 900 600 1.5")), rows.T[[3, 4, 8]])
    ]
    assert limits[0].upper_limit == limits[1].upper_limit


def test_a_column_implies_bin_and_a_histogram_its_own_axis(public_data):
    path = str(public_data / "hepdata_table_9.csv")
    rows = np.loadtxt(path, delimiter=",", skiprows=7)
    expected = dh.upper_limit(rows[:, 3], signal=rows[:, 8], regions={"bin": "below"})
    for key, observable in (("column", "bin"), ("histogram", "ETMISS")):
        data, signal = ({"path": path, key: name} for name in ("Data", "GGM 900 600 1.5"))
        found = dh.upper_limit(data, signal=signal, regions={observable: "below"})
        assert found.upper_limit == expected.upper_limit


def resaved(text, mark):
    """As a spreadsheet writes it: with rows of one length, and with decimal commas beside `;`."""
    rows = list(csv.reader(text.splitlines()))
    width, output = max(map(len, rows)), io.StringIO()
    for row in rows:
        cells = [re.sub(r"^(-?\d+)\.", r"\1,", cell) if mark == ";" else cell for cell in row]
        csv.writer(output, delimiter=mark).writerow(cells + [""] * (width - len(row)))
    return output.getvalue().encode("utf-16" if mark == "\t" else "utf-8-sig")


def as_the_site_gives_it(table):
    x, y = table["independent_variables"], table["dependent_variables"]
    headers = [" [".join(own["header"].values()) + "]" * (len(own["header"]) - 1) for own in x + y]
    hidden = {"errors": [{"symerror": 0, "hide": True}]}
    rows = [
        {"x": [own["values"][k] for own in x], "y": [hidden | own["values"][k] for own in y]}
        for k in range(4)
    ]
    spans = [{"colspan": 1, "group": k, **own["qualifiers"][0]} for k, own in enumerate(y)]
    headers = [{"name": name, "colspan": 1} for name in headers]
    return {"headers": headers, "qualifiers": {"Process": spans}, "values": rows, "x_count": 2}


@pytest.mark.parametrize(
    "form", ["record", "submission", "json", "yields.csv", "packed.csv", "root", "gzip", *",;\t"]
)
def test_each_form_of_one_table(desk, form):
    """The CSV and ROOT files come from HEPData's own converter."""
    record, exported = FILES / "readers/yields.yaml", (FILES / "by_root/yields.csv").read_text()
    _, table, _ = YAML(typ="safe").load_all(record)
    names, keys = ["Data", "m = (600, 300)"], {"path": "t.csv"}
    if form == "record":
        keys = {"path": str(record), "dataset": "Plane"}
    elif form == "submission":
        desk.write("plane.yaml", json.dumps(table))
        keys = {"path": desk.write("submission.yaml", "comment: a\n---\ndata_file: plane.yaml\n")}
    elif form == "json":
        keys = {"path": desk.write("t.json", json.dumps(as_the_site_gives_it(table)))}
    elif form == "root":
        names, keys = (
            ["Plane/Hist2D_y1", "Plane/Hist2D_y2"],
            {"path": FILES / "by_root/yields.root"},
        )
    elif form.endswith(".csv"):
        keys = {"path": FILES / "by_root" / form}
    else:
        desk.write(
            "t.csv", gzip.compress(exported.encode()) if form == "gzip" else resaved(exported, form)
        )
    observables = {"met": {"edges": [200, 400, 800]}, "ht": {"edges": [0, 1e3, 2e3], "unit": "GeV"}}
    data, rate = (keys | {"histogram": name} for name in names)
    assert desk.data(observables, data).tolist() == [1, 2, 3, 4]
    found = desk.yields(observables, rate)
    assert (found.values.tolist(), found.variances.tolist()) == ([1, 2, 3, 4], [0.25, 25, 1, 4])
    assert desk.yields(observables, rate | {"errors": "stat"}).variances[1] == 16


def test_only_a_hash_and_a_colon_start_a_note(desk):
    data, signal = (
        {"path": str(FILES / "readers/eta.csv"), "column": n} for n in ("Data", "Signal")
    )
    found = dh.upper_limit(data, signal=signal, regions="full")
    assert found.upper_limit == pytest.approx(stats.gamma.ppf(0.9, 12) / 2.2)
    desk.write("t.csv", "#: name: T\nChannel,N\nee,1\n#mu#mu,2\n")
    assert desk.model(None, {"path": "t.csv", "column": "N"}).signal.tolist() == [1, 2]


def test_qualifiers_with_commas_and_positions(desk):
    met, source = {"met": {"edges": [200, 300, 500]}}, {"path": FILES / "readers/qualifier.csv"}
    for column in ("m = (600, 100)", 4):
        assert desk.data(met, source | {"column": column}).tolist() == [3, 4]
    with pytest.raises(InputError, match="'MET LOW', which holds bins"):
        desk.data(met, source | {"column": 1})


@pytest.mark.parametrize(
    "rows",
    ["Data\n3\n4\n\nSignal,e +,e -\n1,1,-1\n2,1,-1\n", "Data\n3\n4\n", "Data,Signal\n3,1\n4,2\n"],
)
def test_csv_without_an_independent_variable(desk, rows):
    desk.write("t.csv", "#: name: T\n#: data_file: t.yaml\n" + rows)
    assert desk.data(M, {"path": "t.csv", "column": "Data"}).tolist() == [3, 4]


def test_what_is_not_one_table_is_named(desk):
    with pytest.raises(InputError, match=r"`dataset`.*'Plane', 'Regions'"):
        desk.data(M, str(FILES / "readers/yields.yaml"))
    desk.write("t.yoda", "BEGIN YODA_ESTIMATE1D_V3 /REF/d01-x01-y01\n")
    with tarfile.open(desk.folder / "t.tar.gz", "w:gz") as archive:
        archive.add(desk.folder / "t.yoda", "t.yoda")
    for name, cause in (("t.yoda", "download the YAML"), ("t.tar.gz", "Unpack it")):
        with pytest.raises(InputError, match=cause):
            desk.data(M, name)


def test_a_position_counts_the_columns_that_a_csv_file_has(desk):
    desk.write("t.csv", "#: name: T\nM LOW,M HIGH,A,B\n10,20,1,3\n20,40,2,4\n")
    assert desk.data(M, {"path": "t.csv", "column": 3}).tolist() == [3, 4]


def test_a_comma_is_a_decimal_mark_only_where_the_table_shows_it(desk):
    def values(rows):
        desk.write("t.csv", "#: name: T\nM,N\n" + rows)
        return desk.yields(M, {"path": "t.csv", "column": "N"}).values.tolist()

    assert values('15,"1,234"\n30,"2,5"\n') == [1.234, 2.5]
    assert values('"10,20",1.5\n"20,40",2\n') == [1.5, 2]
    for other in ("2", "2.5"):
        with pytest.raises(InputError, match="row 1"):
            values(f'15,"1,234"\n30,{other}\n')
