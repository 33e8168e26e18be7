"""Every table and template is matched by its own axes."""

import gzip
import json
from pathlib import Path

import h5py
import hist
import numpy as np
import pandas as pd
import pytest
import uproot
from numpy.testing import assert_allclose
from scipy import stats
from workspace_specs import sample, signal, workspace

import deficithawk as dh
from deficithawk.adapters.build import read_axes, read_data
from deficithawk.errors import InputError
from deficithawk.model.space import Channel, Space

FILES = Path(__file__).parents[1] / "files"
PLANE = {"met": {"edges": [200, 400, 1000]}, "ht": {"edges": [0, 1, 2, 3]}}
M = {"m": {"edges": [0, 1, 2]}}


def kept(name, **keys):
    return {"path": str(FILES / "readers" / name), **keys}


def limit(data, signal, regions="full", **keys):
    return dh.upper_limit(data, signal=signal, regions=regions, toys=200, **keys).upper_limit


def table(desk, axes, values, header="N", name="t.json"):
    """A HEPData table. A bin is (low, high), or a value."""

    def cell(given):
        return {"low": given[0], "high": given[1]} if isinstance(given, tuple) else {"value": given}

    document = {
        "independent_variables": [
            {"header": {"name": title}, "values": [*map(cell, bins)]}
            for title, bins in axes.items()
        ],
        "dependent_variables": [{"header": {"name": header}, "values": [*map(cell, values)]}],
    }
    return {"path": str(desk.write(name, json.dumps(document))), "column": 0}


class Shuffled:
    """One histogram, with its axes in a random order and some of them falling."""

    def __init__(self, edges, values, errors, rng):
        order, flips = rng.permutation(len(edges)), rng.choice([1, -1], len(edges))
        self.names = [list(edges)[k] for k in order]
        self.edges = [np.array(edges[name], float) for name in self.names]
        self.values, self.errors = values.transpose(order), errors.transpose(order)
        self.flips = tuple(slice(None, None, int(step)) for step in flips)
        cells = np.unravel_index(rng.permutation(values.size), self.values.shape)
        self.rows = {"n": self.values[cells], "dn": self.errors[cells]}
        for name, own, index in zip(self.names, self.edges, cells, strict=True):
            self.rows |= {f"{name}_low": own[index], f"{name}_high": own[index + 1]}

    def hist(self, path):
        axes = map(lambda own, name: hist.axis.Variable(own, name=name), self.edges, self.names)
        histogram = hist.Hist(*axes, storage=hist.storage.Weight())
        histogram[...] = np.stack([self.values, self.errors**2], axis=-1)
        return {"histogram": histogram}

    def root(self, path):
        with uproot.recreate(path) as file:
            file["h"] = self.hist(path)["histogram"]
        return {"path": str(path), "histogram": "h"}

    def alea(self, path):
        with h5py.File(path, "w") as file:
            for k, (name, own) in enumerate(zip(self.names, self.edges, strict=True)):
                file[f"bins/{k}"] = own[self.flips[k]].astype(np.float32)
                file[f"bins/{k}"].attrs["name"] = name.upper()
            file["templates/t"] = self.values[self.flips]
            file["templates/t_sumw2"] = self.errors[self.flips] ** 2
        return {"path": str(path), "histogram": "t"}

    def npz(self, path):
        edges = {
            f"{n}_edges": own[f]
            for n, own, f in zip(self.names, self.edges, self.flips, strict=True)
        }
        with path.open("wb") as stream:
            np.savez(stream, n=self.values[self.flips], dn=self.errors[self.flips], **edges)
        return {"path": str(path), "column": "n", "errors": "dn"}

    def csv(self, path):
        pd.DataFrame(self.rows).to_csv(path, index=False)
        return {"path": str(path), "column": "n", "errors": "dn"}

    def parquet(self, path):
        centres = {n: (self.rows[f"{n}_low"] + self.rows[f"{n}_high"]) / 2 for n in self.names}
        pd.DataFrame(centres | {key: self.rows[key] for key in ("n", "dn")}).to_parquet(path)
        return {"path": str(path), "column": "n", "errors": "dn"}

    def hdf5_columns(self, path):
        with h5py.File(path, "w") as file:
            file.update(self.rows)
        return {"path": str(path), "column": "n", "errors": "dn"}

    def _cells(self):
        ends = [zip(self.rows[f"{n}_low"], self.rows[f"{n}_high"], strict=True) for n in self.names]
        x = [[{"low": low * 1000, "high": high * 1000} for low, high in own] for own in ends]
        pairs = zip(self.rows["n"], self.rows["dn"], strict=True)
        return x, [{"value": n, "errors": [{"symerror": dn}]} for n, dn in pairs]

    def hepdata(self, path):
        x, y = self._cells()
        independent = [
            {"header": {"name": f"${name}$", "units": "MEV"}, "values": own}
            for name, own in zip(self.names, x, strict=True)
        ]
        dependent = [{"header": {"name": "N"}, "values": y}]
        path = path.with_suffix(".yaml")
        path.write_text(
            json.dumps({"independent_variables": independent, "dependent_variables": dependent})
        )
        return {"path": str(path), "histogram": "N"}

    def hepdata_json(self, path):
        x, y = self._cells()
        headers = [{"name": f"{name} [MeV]", "colspan": 1} for name in self.names] + [{"name": "N"}]
        rows = [{"x": bins, "y": [cell]} for *bins, cell in zip(*x, y, strict=True)]
        path = path.with_suffix(".json")
        path.write_text(json.dumps({"headers": headers, "values": rows, "x_count": len(x)}))
        return {"path": str(path), "column": "N"}

    def hepdata_csv(self, path):
        columns = {}
        for name in self.names:
            low, high = self.rows[f"{name}_low"], self.rows[f"{name}_high"]
            title = f"{name} [GeV]"
            columns |= {title: (low + high) / 2, f"{title} LOW": low, f"{title} HIGH": high}
        columns |= {"N": self.rows["n"], "stat +": self.rows["dn"], "stat -": -self.rows["dn"]}
        path.write_text("#: name: T\n" + pd.DataFrame(columns).to_csv(index=False))
        return {"path": str(path), "column": "N"}


FORMATS = [name for name in vars(Shuffled) if not name.startswith("_")]


@pytest.mark.parametrize("seed", range(2))
def test_a_shuffled_histogram_gives_the_same_limit_in_every_format(tmp_path, seed):
    rng = np.random.default_rng(seed)
    edges = {"a": [0, 1, 2.5, 4], "b": [0, 1, 2.5], "c": [0, 2, 3, 5, 9]}
    observables = {name: {"edges": own, "unit": "GeV"} for name, own in edges.items()}
    counts, (shape, known) = rng.poisson(2, (3, 2, 4)) * 1.0, rng.uniform(0.2, 1, (2, 3, 2, 4))
    contents = [(counts, counts**0.5), (shape, shape / 5), (known, known**2 / 2)]

    def limit_of(data, signal, background):
        keys = {
            "observables": observables,
            "backgrounds": {"b": background | {"mc_statistics": True}},
        }
        return limit(data, signal, {"a": "below", "c": "above"}, workers=1, **keys)

    expected = limit_of(*({"values": v.tolist(), "errors": e.tolist()} for v, e in contents))
    for kind in FORMATS:
        sources = [
            getattr(Shuffled(edges, *own, rng), kind)(tmp_path / f"{kind}{k}")
            for k, own in enumerate(contents)
        ]
        assert limit_of(*sources) == pytest.approx(expected, rel=1e-9), kind


@pytest.mark.parametrize("key", ["column", "histogram"])
def test_regions_are_matched_by_label(key):
    data, shape = kept("regions_data.yaml", **{key: "Data"}), kept("regions_signal.yaml")
    expected = limit([0, 5, 30], [9, 2, 1], {"bin": "all"})
    assert expected == pytest.approx(0.256, abs=0.03)
    assert limit(data, shape, {"bin": "all"}) == expected
    assert (
        limit(data, shape, {"r": "all"}, observables={"r": {"bins": 3, "range": [5, 8]}})
        == expected
    )


def test_labelled_tables_agree_where_the_signal_is_a_list(desk):
    one, other = kept("regions_data.yaml"), kept("regions_signal.yaml")
    assert desk.data({"bin": {"bins": 3, "range": [0, 3]}}, [one, other]).tolist() == [31, 7, 9]
    keys = {
        "signal": [1, 2, 3],
        "regions": {"bin": "all"},
        "observables": {"bin": {"edges": [0, 1, 2, 3]}},
    }
    assert limit(one, backgrounds={"b": other}, **keys) == limit(
        [0, 5, 30], backgrounds={"b": [9, 2, 1]}, **keys
    )


def test_labels_name_the_channels_of_a_workspace():
    channels = {
        f"SR{k}": [signal([s]), sample("b", [1])] for k, s in zip("ABC", (1, 2, 9), strict=True)
    }
    spec = {"workspace": {"path": workspace(channels, {name: [0] for name in channels})}}
    found = [
        dh.upper_limit(data, spec, regions="full", toys=200).upper_limit
        for data in (kept("regions_signal.yaml"), [1, 2, 9])
    ]
    assert found[0] == found[1]


def test_each_channel_is_matched_by_its_own_observables(desk):
    space = Space(tuple(Channel(name, read_axes(M, "")) for name in "AB"))
    axes = {"m": [(1, 2), (0, 1)] * 3, "Region": [*"BBCCAA"]}
    source = table(desk, axes, [4, 3, 9, 9, 2, 1])
    assert read_data(source, space, M, desk.folder, desk.ledger).counts.tolist() == [1, 2, 3, 4]
    assert desk.ledger.outside == {"data": 18}
    source = table(desk, {"m": [(1, 2), (0, 1)], "Region": [*"BB"]}, [4, 3])
    with pytest.raises(InputError, match="data, A"):
        read_data(source, space, M, desk.folder, desk.ledger)


def test_a_table_must_have_every_label(desk):
    shape = kept("regions_signal.yaml")
    with pytest.raises(InputError, match=r"SRC.* is not covered"):
        limit(table(desk, {"Region": ["SRA", "SRB"]}, [1, 2]), shape)
    with pytest.raises(InputError, match="lacks the label"):
        limit(table(desk, {"Region": ["SRA", "SRB", "SRD"]}, [1, 2, 3]), shape)


def test_open_ended_bins(desk):
    assert desk.data(PLANE, kept("overflow.yaml", column="Data")).tolist() == [
        11,
        12,
        13,
        21,
        22,
        23,
    ]
    assert desk.warned("open-ended")
    shorter = PLANE | {"met": {"edges": [200, 400]}}
    assert desk.data(shorter, kept("overflow.yaml", column="Data")).tolist() == [11, 12, 13]
    assert desk.ledger.outside == {"data": 66}
    with pytest.raises(InputError, match="edge 600 of 'met'"):
        desk.data(PLANE | {"met": {"edges": [200, 400, 600, 900]}}, kept("overflow.yaml", column=0))


@pytest.mark.parametrize(
    ("bins", "values"),
    [
        ([(1, 2), (0, 1)], [4, 3]),
        ([(2, 1), (1, 0)], [4, 3]),
        ([1.5, 0.5], [4, 3]),
        ([1, 0], [4, 3]),
        (["1 - 2", "0-1"], [4, 3]),
        (["$\\geq 1$", "< 1"], [4, 3]),
        ([">1", (0, 1)], [4, 3]),
        ([(1, 2), (0, 0.5), (0.5, 1.0001)], [4, 1, 2]),
        ([(0, 1), (1, 2), (2, 5)], [3, 4, "-"]),
        ([(0, 1), (1, 2), (2, "inf"), (-5, -4)], [3, 4, 9, 9]),
        ([">= 1", 0], [4, 3]),
        ([(0, 1), (1, 2), "overflow"], [3, 4, 9]),
    ],
)
def test_rows_go_where_they_say(desk, bins, values):
    assert desk.data(M, table(desk, {"M": bins}, values)).tolist() == [3, 4]


@pytest.mark.parametrize(
    ("bins", "values", "cause"),
    [
        ([(0, 2), (1, 2)], [4, 3], "overlap"),
        ([(0, 1), (1, 2), (0, 1)], [4, 3, 2], "overlap"),
        (["> 0", "> 1"], [4, 3], "overlap"),
        ([(0, 0.5), (0.7, 1), (1, 2)], [1, 2, 3], "not covered"),
        ([(0, 10), (10, 20)], [3, 4], "binnings do not match"),
        ([250, 400], [3, 4], "not covered"),
        ([0.2, 0.6, 1.4], [3, 4, 5], "several values in one bin"),
        ([(0, 1), (1, 2)], [3, "-"], "row 2"),
        ([(0, 1), "rest"], [3, 4], "'rest' is no range"),
        ([(0, 0.5), (0.5, 1), (1, 2)], [-1, 3, 4], "negative"),
    ],
)
def test_rows_that_do_not_give_each_bin_once(desk, bins, values, cause):
    for read in (desk.data, desk.yields):
        with pytest.raises(InputError, match=cause):
            read(M, table(desk, {"M": bins}, values))


def test_inclusive_rows_are_refused_without_observables_too():
    with pytest.raises(InputError, match=r"row 1 \(200 to 7000\) and row 2 .* overlap"):
        limit(kept("inclusive.yaml", column="Data"), kept("inclusive.yaml", column="Signal"))


def test_rows_on_no_grid_and_variables_that_repeat_a_cut(desk):
    axes = {
        "SR": ["a", "b", "c"],
        "SQRT(S)": [13000] * 3,
        "HT": [(0, 3), (0, 1), (1, 3)],
        "MET": [(400, 1000), (200, 400), (200, 400)],
    }
    source = table(desk, axes, [4, 1, 2])
    assert desk.data(PLANE | {"ht": {"edges": [0, 3]}}, source).tolist() == [3, 4]
    with pytest.raises(InputError, match="more than one row"):
        desk.data({"met": PLANE["met"]}, source)
    with pytest.raises(InputError, match="edge 1 of 'ht'"):
        desk.data(PLANE, source)


def test_a_list_of_bins_has_one_order(desk):
    shape, regions = kept("plane.yaml", column="Signal"), {"bin": "all"}
    expected = limit([20, 0, 12, 0, 6, 0], [0.1, 0.2, 3, 0.1, 0.3, 0.1], regions)
    grid = hist.Hist.new.Reg(3, 0, 3, name="HT").Var([200, 400, 1000], name="met").Double()
    grid[...] = [[20, 0], [12, 0], [6, 0]]
    unnamed = (
        np.array([[20, 12, 6], [0, 0, 0]]),
        *(np.array(own["edges"]) for own in PLANE.values()),
    )
    for data in (
        *(kept("plane.yaml", **{key: "Data"}) for key in ("column", "histogram")),
        grid,
        unnamed,
    ):
        assert limit(data, shape, regions) == expected
    falling = table(desk, {"m [GeV]": [(1, 2), (0, 1)]}, [1, 5])
    for title, bins in (("m [MeV]", [(0, 1000), (1000, 2000)]), ("m", [0.5, 1.5])):
        data = table(desk, {title: bins}, [0, 9], name="data.json")
        assert limit(data, falling, regions) == limit([9, 0], [1, 5], regions)
    with pytest.raises(InputError, match="lacks the label"):
        limit(table(desk, {"m": [(3, 5), (5, 6)]}, [0, 9], name="data.json"), falling)


def test_axes_are_told_apart_or_refused(desk):
    both = {"x": M["m"], "y": M["m"]}
    first, second = [(0, 1), (0, 1), (1, 2), (1, 2)], [(0, 1), (1, 2)] * 2
    for y, x in (("Y", "X"), ("$y$ [cm]", "other"), ("other", "x (GeV)")):
        assert desk.data(both, table(desk, {y: first, x: second}, [1, 2, 3, 4])).tolist() == [
            1,
            3,
            2,
            4,
        ]
    source = table(desk, {"B": first, "A": second}, [1, 2, 3, 4])
    with pytest.raises(InputError, match="unclear which of the axes 'B', 'A' are x, y"):
        desk.data(both, source)
    assert desk.data(both, source | {"expr": {"x": "A"}}).tolist() == [1, 3, 2, 4]
    wide = table(desk, {"B": [(0, 5), (0, 5), (5, 6), (5, 6)], "A": second}, [1, 2, 3, 4])
    assert desk.data(both | {"y": {"edges": [0, 5, 6]}}, wide).tolist() == [1, 3, 2, 4]


def test_a_signal_brings_axes_that_others_are_matched_to(desk):
    first, second = [(0, 1), (0, 1), (1, 2), (1, 2)], [(0, 1), (1, 2)] * 2
    shape = table(desk, {"$H_T$ [GeV]": first, "$E_T$": second}, [1, 2, 3, 4])["path"]
    scaled = [(1000 * low, 1000 * high) for low, high in second]
    other = table(desk, {"$E_T$": first, "$H_T$ [MeV]": scaled}, [1, 3, 2, 4], name="b.json")
    model = desk.model(None, shape, b=other)
    assert model.space.observables == ["x", "y"]
    assert model.signal.tolist() == model.background.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("N [Events / GeV]", [20, 60]),
        ("Events/GeV", [20, 60]),
        ("N [1/MeV]", [20_000, 60_000]),
        ("$dN/dm$ [GeV$^{-1}$]", [20, 60]),
        ("dN/dm", [20, 60]),
        ("Events / 10 GeV", [2, 6]),
        ("Events per 10 GeV/$c^2$", [2, 6]),
        ("Rate [counts/(GeV kg day)]", [20, 60]),
        ("Rate [(kg day GeV)^-1]", [20, 60]),
        ("Events / bin", [2, 3]),
        ("Events [GeV]", [2, 3]),
        ("GGM 700/200 GeV", [2, 3]),
        ("W/Z+jets", [2, 3]),
        ("HVT W/Z (m = 1 TeV)", [2, 3]),
        ("Z'/W' 2 TeV", [2, 3]),
        ("ALP, g = 0.1 TeV$^{-1}$", [2, 3]),
        ("Signal [700/200 GeV]", [2, 3]),
        ("Events / 10 GeV (m = 500 GeV)", [2, 6]),
        ("Events / 10", [2, 6]),
        ("Rate (counts/MeV/kg/day)", [20_000, 60_000]),
        ("$(1/N) dN/dm$", [20, 60]),
        ("Events / s", [2, 3]),
    ],
)
def test_densities_become_events_per_bin(desk, header, expected):
    source = table(desk, {"m [GeV]": [(0, 10), (10, 30)]}, [2, 3], header)
    assert_allclose(desk.yields({"m": {"edges": [0, 10, 30]}}, source).values, expected)


def test_densities_whose_widths_are_not_known(desk):
    tenths = {"m": {"edges": [0, 0.1, 0.2]}}
    for name in ("density.yaml", "single.yaml"):
        assert_allclose(desk.yields(tenths, kept(name)).values, [5, 5])
    assert (
        desk.data(M, table(desk, {"m": [(0, 1), (1, "inf")]}, [3, 4], "Events / 1 GeV")).sum() == 7
    )
    plane = {"m [GeV]": [(0, 1), (1, 2)], "n [GeV]": [(0, 2), (2, 4)]}
    for axes, cause in [
        ({"m": [0.5, 1.5]}, "widths of its bins are not given"),
        ({"m": [(0, 1), (1, "inf")]}, "row 2"),
        (plane, "by which axis's widths"),
    ]:
        with pytest.raises(InputError, match=cause):
            desk.yields(M, table(desk, axes, [3, 4], "Events / GeV"))
    assert desk.model(None, table(desk, plane, [3, 4], "N [1/GeV^2]")).signal.tolist() == [6, 8]


def test_units_are_converted_or_refused(desk):
    source = table(desk, {"E [eV]": [(0, 1000), (1000, 2000)]}, [3, 4])
    assert desk.data({"m": M["m"] | {"unit": "keVee"}}, source).tolist() == [3, 4]
    model = desk.model({"m": {"range": [0, 2], "unit": "keV"}}, source)
    assert model.signal[model.space.centres("m") < 1].sum() == pytest.approx(3)
    with pytest.raises(InputError, match="is in eV, and its observable in cm"):
        desk.data({"m": {"edges": [0, 1000, 2000], "unit": "cm"}}, source)
    desk.write("a.csv", "m [eV],rate\n500,1\n1500,1\n")
    in_kev = {"m": M["m"] | {"unit": "keV"}}
    for source in ("a.csv", {"path": "a.csv", "spectrum": {"x": "m", "y": "rate"}}):
        with pytest.raises(InputError, match="is in eV, and its observable in keV"):
            desk.data(in_kev, source)
    assert desk.data(in_kev, {"path": "a.csv", "expr": {"m": "m / 1000"}}).tolist() == [1, 1]


@pytest.mark.parametrize(
    "text",
    [
        "low,high,n\n1,2,4\n0,1,3\n",
        "e_min,e_max,n,n_low,n_high\n1,2,4,0,9\n0,1,3,0,9\n",
        "n,M [GeV]\n4,1.5\n3,0.5\n",
        "n,mhigh,mlow\n4,2,1\n3,1,0\n",
        "name,m_lo,m_hi,n\nb,1,inf,4\na,0,1,3\n",
        "bin,n\n2,4\n1,3\n",
        "channel,n\nee,3\nee,4\n",
        "range,n\n1-2,4\n0-1,3\n",
        "b,b_low,b_high,n\n9,8,10,3\n5,4,6,4\n",
    ],
)
def test_plain_tables_say_which_bin_a_row_is(desk, text):
    desk.write("a.csv", text)
    assert desk.data(M, {"path": "a.csv", "column": "n"}).tolist() == [3, 4]


def test_plain_tables_with_labels(desk):
    desk.write("s.csv", "region,n\nSRC,9\nSRB,2\nSRA,1\n")
    desk.write("b.csv", "region,n\nSRA,10\nSRB,20\nSRC,90\n")
    model = desk.model(None, {"path": "s.csv", "column": "n"}, b={"path": "b.csv", "column": "n"})
    assert model.background.tolist() == [90, 20, 10]


@pytest.mark.parametrize(
    "keys", [{"histogram": "templates/t"}, {"column": "templates/t"}, {"histogram": True}]
)
def test_named_edges_in_hdf5(keys):
    def found(a):
        observables = {"b": {"edges": [0, 1, 2]}, "a": {"edges": a}}
        return limit([0] * 4, kept("axes.h5", **keys), {"a": a[1:]}, observables=observables)

    assert found([0, 1, 2]) == pytest.approx(stats.gamma.ppf(0.9, 1) / 0.1)
    with pytest.raises(InputError, match="edge 3 of 'a'"):
        found([0, 1, 3])


def test_xenons_templates(public_desk):
    with h5py.File(public_desk.folder / "alea/er.ii.h5") as file:
        stored = file["templates/er_template"][:].astype(float)
    source = {"path": "alea/er.ii.h5", "histogram": "er_template"}
    observables = {
        "cs2": {"bins": 50, "range": [100, 1e5], "log": True},
        "cs1": {"bins": 25, "range": [0, 100]},
    }
    expected = stored.reshape(25, 2, 50).sum(axis=1).T.ravel()
    assert_allclose(public_desk.yields(observables, source).values, expected)
    assert public_desk.model(None, source).space.observables == ["cs1", "cs2"]


def test_coordinates_of_netcdf_and_histograms_that_are_not_read(desk):
    for name in ("xarray.nc", "legend.lh5"):
        desk.write(name, gzip.decompress((FILES / f"by_others/{name}.gz").read_bytes()))
    observables = {"a": {"edges": [0, 1, 2], "unit": "keV"}, "b": {"edges": [0, 1, 2, 3]}}
    assert desk.data(observables, {"path": "xarray.nc", "histogram": "t"}).tolist() == [
        *range(1, 7)
    ]
    with pytest.raises(InputError, match="LEGEND"):
        desk.data(M, {"path": "legend.lh5", "histogram": "h/weights"})


def test_sources_agree_on_a_unit_that_the_observable_lacks(desk):
    shape = table(desk, {"m [GeV]": [(0, 1), (1, 2)]}, [1, 1])
    data = table(desk, {"m [MeV]": [(1000, 2000), (0, 1000)]}, [9, 0], name="data.json")
    expected = limit([0, 9], [1, 1], {"m": "below"}, observables=M)
    assert limit(data, shape, {"m": "below"}, observables=M) == expected
    with pytest.raises(InputError, match="binnings do not match"):
        limit(
            table(desk, {"m [TeV]": [(0, 1), (1, 2)]}, [0, 9], name="data.json"),
            shape,
            observables=M,
        )


def test_labels_for_each_cell_of_two_observables(desk):
    shape = table(desk, {"SR": [*"abcd"]}, [1, 2, 3, 4])
    other = table(desk, {"SR": [*"dcab"]}, [8, 7, 5, 6], name="b.json")
    assert desk.model({"x": M["m"], "y": M["m"]}, shape, b=other).background.tolist() == [
        5,
        6,
        7,
        8,
    ]
    with pytest.raises(InputError, match="`Total` would count events twice"):
        desk.model(None, table(desk, {"SR": ["a", "b", "Total"]}, [1, 2, 3]))


def test_a_table_that_names_one_of_two_observables(desk):
    desk.write("a.csv", "x,n\n0.5,1\n1.5,3\n0.5,2\n1.5,4\n")
    found = desk.data({"x": M["m"], "y": M["m"]}, {"path": "a.csv", "column": "n"})
    assert found.tolist() == [1, 2, 3, 4]


def test_other_ways_in_which_hdf5_names_axes(desk):
    for name, order in (("a.h5", "xy"), ("b.h5", "yx")):
        with h5py.File(desk.folder / name, "w") as file:
            file["n"] = [[1, 2], [3, 4]]
            file["n"].dims[0].label, file["n"].dims[1].label = order
            file["far/n"], file["far/energy_edges"] = [1, 2], [0, 10, 20]
    both = {"x": M["m"], "y": M["m"]}
    assert desk.data(both, {"path": "b.h5", "histogram": "n"}).tolist() == [1, 3, 2, 4]
    assert desk.data(both, {"path": "?.h5", "histogram": "n"}).tolist() == [2, 5, 5, 8]
    with pytest.raises(InputError, match="binnings do not match"):
        desk.data(M, {"path": "a.h5", "histogram": "far/n"})


def test_edges_are_the_same_as_far_as_they_were_stored(desk):
    def grid(edge):
        return np.array([3, 4]), np.array([0, edge, 2])

    def rows(edge):
        return table(desk, {"m": [(0, edge), (edge, 2)]}, [3, 4])

    for source, near, far in ((grid, 1 + 9e-7, 1 + 2e-6), (rows, 1.004, 1.006)):
        assert desk.data(M, source(near)).tolist() == [3, 4]
        with pytest.raises(InputError, match="binnings do not match"):
            desk.data(M, source(far))


def test_a_histograms_edges_need_agree_only_in_single_precision(desk):
    # Far from zero, single precision misses an edge by 1e-4 of these bins.
    edges, values = 1000 + np.array([0.1, 0.4, 0.7]), np.array([1.0, 2.0])
    observables = {"m": {"edges": edges}}
    stored = edges.astype(np.float32).astype(float)
    assert desk.yields(observables, (values, stored)).values.tolist() == [1, 2]
    with pytest.raises(InputError, match="binnings do not match"):
        desk.yields(observables, (values, edges + np.array([0, 0.002, 0])))


def test_a_tables_edges_need_agree_only_to_three_digits(desk):
    def yields(edge, written, top):
        given = table(desk, {"m": [(0, written), (written, top)]}, [1, 2])
        return desk.yields({"m": {"edges": [0, edge, top]}}, given).values.tolist()

    assert yields(1.0049, 1.0, 2) == [1, 2]
    # An edge that differs in its third digit, and one that misses by 2% of a narrow bin.
    for mismatch in ((1.008, 1.0, 2), (1.002, 1.0, 1.1)):
        with pytest.raises(InputError, match="binnings do not match"):
            yields(*mismatch)
