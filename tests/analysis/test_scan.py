"""What a scan's points hold."""

import gc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import h5py
import pytest
from problems import THREE_BINS
from workspace_specs import modifier, normsys, sample, signal, workspace

import deficithawk as dh
from deficithawk.adapters.sources import rows
from deficithawk.analysis import scan
from deficithawk.analysis.inputs import Inputs
from deficithawk.analysis.resources import Resources
from deficithawk.calibration.toys import Toys
from deficithawk.memory import Cache
from deficithawk.nuisances import refits
from deficithawk.nuisances.draws import YieldDraws

SIGNALS = [{"value": k, "signal": {"values": [2, k, 1]}} for k in (1, 3)]
UNKNOWN = {"wall": {"values": [3, 0, 9]}}


def points(spec, base, **keywords):
    with Resources(workers=1, cache=False).run(spec) as run:
        asked = scan.Asked(200, **keywords)
        return scan.scan(spec, Inputs(spec, base), run, None, None, asked)[0].points


def plane(**block):
    background = sample("b", [5.0, 3.0], normsys("rate", 0.9, 1.1))
    patches = [
        {
            "metadata": {"name": f"p{m1}", "values": [m1, 10]},
            "patch": [{"op": "add", "path": "/channels/0/samples/0", "value": signal([m1, 2.0])}],
        }
        for m1 in (1.0, 4.0)
    ]
    patchset = {"metadata": {"labels": ["m1", "tau"], "digests": {}}, "patches": patches}
    model = {"path": workspace({"SR": [background]}, {"SR": [4, 3]}), "patchset": patchset}
    return {"workspace": model, "regions": "full", "toys": 500, "scan": block}


def test_a_blind_scan_has_the_same_bands_and_never_opens_the_data(tmp_path):
    spec = {**THREE_BINS, "scan": {"signals": SIGNALS}, "toys": 500}
    seen = points(spec, tmp_path)
    blind = points({**spec, "data": {"path": "not_yet.csv"}}, tmp_path, blind=True)
    assert [point.band for point in blind] == [point.band for point in seen]
    assert {(p.upper_limit, p.poi_limit, p.region, p.error) for p in blind} == {(None,) * 4}


def test_unknown_backgrounds_enter_the_band_only_on_request(tmp_path):
    common = {**THREE_BINS, "unknown": UNKNOWN, "toys": 500}
    spec, single = (
        {**common, "scan": {"signals": SIGNALS}},
        common | {"signal": {"values": [2, 3, 1]}},
    )
    without, including = (points(spec, tmp_path, with_unknown=flag)[1] for flag in (False, True))
    assert without.band == dh.sensitivity(single, trials=200, unknown=None, workers=1).band
    assert including.band == dh.sensitivity(single, trials=200, workers=1).band
    assert including.band.median > without.band.median


def test_each_parameter_of_a_patchset_has_its_own_name_and_unit():
    described = {"m1": {"name": "chargino mass", "unit": "GeV"}, "tau": {"unit": "ns"}}
    result = dh.Analysis(plane(parameters=described)).scan(workers=1)
    assert [(q.name, q.unit) for q in result.parameters] == [
        ("chargino mass", "GeV"),
        ("tau", "ns"),
    ]
    assert result.points[1].parameters == {"chargino mass": 4.0, "tau": 10}
    assert "chargino mass [GeV]" in [axes.get_xlabel() for axes in result.plot().axes]


@pytest.mark.parametrize(
    ("described", "message"), [({"m": {}}, "'m1'"), ({"m1": {"name": "tau"}}, "same `name`")]
)
def test_parameters_that_cannot_be_labelled_are_refused(described, message):
    with pytest.raises(dh.InputError, match=message):
        dh.Analysis(plane(parameters=described)).scan(workers=1)


def with_control(*errors):
    """Signals that share the backgrounds' staterror, with these errors in the control channel."""
    k, rate = modifier("normfactor", "k"), normsys("rate", 0.9, 1.1)
    channels = {
        name: [sample("b", [events], k, rate, modifier("staterror", name, [error]))]
        for name, events, error in (("CR", 100.0, 2.1), ("SR", 5.0, 0.1))
    }
    # With these numbers, pyhf's width of the staterror differs from ours in the last bit.
    channels["CR"].append(sample("c", [7.0], modifier("staterror", "CR", [0.9])))
    patches = []
    for number, error in enumerate(errors):
        own = normsys(f"a{number}", 0.95, 1.05)
        samples = (
            signal([0.5], own, *[modifier("staterror", "CR", [error])] * (error > 0)),
            signal([2.0 + number], own),
        )
        adds = [
            {"op": "add", "path": f"/channels/{channel}/samples/0", "value": added}
            for channel, added in enumerate(samples)
        ]
        patches.append({"metadata": {"name": f"p{number}", "values": [number]}, "patch": adds})
    patchset = {"metadata": {"labels": ["m"], "digests": {}}, "patches": patches}
    model = workspace(channels, {"CR": [110], "SR": [4]})
    block = {"path": model, "patchset": patchset, "control": ["CR"]}
    return {"workspace": block, "regions": "full", "toys": 1000, "cls": True}


def test_signals_share_the_control_fits_and_equal_their_single_limits(monkeypatch):
    fits = []

    def counted(*arguments, fit=refits.fit_backgrounds):
        fits.append(len(arguments[2]))
        return fit(*arguments)

    monkeypatch.setattr(refits, "fit_backgrounds", counted)
    spec, singles = with_control(0.1, 0, 0.2), []
    for name in ("p0", "p1", "p2"):
        monkeypatch.setattr(refits, "_cached", Cache(1))
        singles.append(dh.upper_limit(None, spec, patch=name, workers=1).upper_limit)
    alone = sum(fits) / 3
    monkeypatch.setattr(refits, "_cached", Cache(1))
    fits.clear()
    assert [point.upper_limit for point in dh.scan(None, spec, workers=1).points] == singles
    assert 0 < sum(fits) <= alone


def test_a_signals_large_monte_carlo_error_in_a_control_channel_still_counts():
    small, large = (
        dh.upper_limit(None, with_control(e), patch="p0", toys=8000, cls=False) for e in (0.1, 60)
    )
    assert large.upper_limit > 1.15 * small.upper_limit


def test_an_open_file_is_scanned_though_it_cannot_go_to_workers(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["b"] = [0.5, 1.5, 3]
        spec = {
            **THREE_BINS,
            "backgrounds": {"b": file["b"]},
            "scan": {"signals": SIGNALS},
            "toys": 200,
        }
        assert dh.scan(None, spec, workers=2).points == dh.scan(None, spec, workers=1).points
        with (
            ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool,
            pytest.raises(dh.InputError, match="open file"),
        ):
            dh.scan(None, spec, executor=pool)


@pytest.mark.parametrize("keys", [{}, {"cls": True}, {"discovery": {"core": {"bin": [0, 1]}}}])
def test_the_toys_of_finished_signals_do_not_pile_up(monkeypatch, tmp_path, keys):
    """They must go without the garbage collector, which does not look at an array's size."""
    held = []

    def watched(*arguments, findings=scan._findings):
        held.append(sum(type(each) in (Toys, YieldDraws) for each in gc.get_objects()))
        return findings(*arguments)

    monkeypatch.setattr(scan, "_findings", watched)
    known = {"values": [3, 2, 1], "uncertainties": {"rate": 0.1}}
    spec = {**THREE_BINS, **keys, "backgrounds": {"known": known}, "scan": {"signals": SIGNALS}}
    gc.collect()
    gc.disable()
    try:
        dh.scan(None, spec, toys=500, workers=1, cache=tmp_path)
    finally:
        gc.enable()
    assert held[0] == held[1]


def test_simulated_backgrounds_are_read_once_and_anew_by_the_next_analysis(tmp_path, monkeypatch):
    opened = []

    def watched(file, *arguments, open_table=rows.open_table):
        opened.append(file.name)
        return open_table(file, *arguments)

    monkeypatch.setattr(rows, "open_table", watched)
    events = tmp_path / "mc.csv"
    known = {"path": "mc.csv", "weight": "w"}
    spec = {
        "observables": {"x": {"edges": [0, 1, 2, 3]}},
        "data": [3, 1, 9],
        "backgrounds": {
            "mc": known | {"uncertainties": {"w": {"up": {"weight": "1.1 * w"}, "down": 0.9}}},
            "sum": [known | {"where": "x > 2"}, known | {"scale": 0.1}],
        },
        "scan": {"signals": SIGNALS},
        "toys": 200,
    }
    for weight in (1, 2):
        events.write_text(f"x,w\n0.5,{weight}\n1.5,2\n1.6,-0.5\n2.5,3\n7,1\n")
        opened.clear()
        found = dh.Analysis(spec, tmp_path).scan(workers=1)
        assert len(opened) == 4
        for point in found.points:
            alone = dh.Analysis(spec, tmp_path).upper_limit(patch=point.name)
            assert point.upper_limit == alone.upper_limit
            assert (point.notes, found.inputs) == (alone.notes, alone.inputs)
            assert any("negative weights" in note for note in point.notes)
