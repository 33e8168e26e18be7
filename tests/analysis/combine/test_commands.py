"""Combinations through the public commands."""

import itertools
import json
import sys

import numpy as np
import pyhf
import pytest
from card_texts import COUNTING
from scipy.stats import chi2
from workspace_specs import modifier, normsys, sample, signal, workspace

import deficithawk as dh
from deficithawk.cli import main

QUICK = {"toys": 400, "workers": 1}
BINNED = {
    "observables": {"r": {"bins": 3, "range": [0, 3]}},
    "signal": [2, 1, 1],
    "backgrounds": {"radon": [1, 1, 1]},
    "data": [1, 2, 14],
    "regions": {"r": "below"},
}
UNBINNED = {
    "observables": {"energy": {"range": [0, 10], "unit": "keV"}},
    "signal": {"pdf": "exp(-energy / 5)", "total": 3},
    "backgrounds": {"flat": {"pdf": "1", "total": 2}},
    "data": [0.1137, 0.2219, 0.3571, 0.4093, 0.5867, 0.6311, 7.3219],
    "regions": {"energy": "all"},
}


def channel(name, size=1.0, seen=(3, 12)):
    """A signal region and its control region, with a free factor and a shared uncertainty."""
    factor = modifier("normfactor", f"k_{name}")
    samples = {
        f"SR{name}": [
            signal([3 * size, size], normsys("eff", 0.9, 1.1)),
            sample("b", [4, 3], factor, normsys(f"own_{name}", 0.8, 1.2)),
        ],
        f"CR{name}": [sample("b", [40], factor)],
    }
    return samples, {f"SR{name}": list(seen), f"CR{name}": [40 + seen[0]]}


def workspace_part(name, size=1.0, seen=(3, 12)):
    block = {"path": workspace(*channel(name, size, seen)), "control": [f"CR{name}"]}
    return {"workspace": block | {"channels": [f"SR{name}"]}, "regions": {"bin": "below"}}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line on all.json: a binned, an unbinned and a workspace part, in files."""
    (tmp_path / "runs").mkdir()
    rows = "\n".join(map(str, ["energy", *UNBINNED["data"]]))
    (tmp_path / "runs/events.csv").write_text(rows)
    (tmp_path / "runs/w.json").write_text(json.dumps(workspace(*channel("1"))))
    crystal = UNBINNED | {"data": {"path": "events.csv"}}
    crystal["unknown"] = {"noise": {"pdf": "energy < 1", "total": 6}}
    crystal["discovery"] = {"core": {"energy": [2, 10]}}
    collider = workspace_part("1")
    collider["workspace"]["path"] = "w.json"
    for name, keys in (("crystal", crystal), ("collider", collider)):
        (tmp_path / f"runs/{name}.json").write_text(json.dumps({"version": 1, **keys}))
    parts = {"tank": BINNED, "crystal": "runs/crystal.json", "collider": "runs/collider.json"}
    candidates = {"inner": {"tank": {"r": [0, 1]}}}
    whole = {"version": 1, "combine": parts, "toys": 100, "compare": {"regions": candidates}}
    (tmp_path / "all.json").write_text(json.dumps(whole))
    monkeypatch.chdir(tmp_path)

    def run_line(line, *more):
        monkeypatch.setattr(sys, "argv", ["deficithawk", *line.split(), *more])
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code or 0, *capsys.readouterr())

    return run_line


def test_a_limit_names_the_region_in_each_part(run, tmp_path):
    status, printed, errors = run("limit all.json --output out.json --report report --workers 1")
    assert status == 0, errors
    result = dh.load_result(tmp_path / "out.json")
    parts = result.region.parts
    assert list(parts) == ["tank", "crystal", "collider"]
    assert parts["tank"].cuts["r"][1] <= 2 and parts["crystal"].cuts["energy"][0] > 0.5
    assert result.region.observed == sum(part.observed for part in parts.values() if part)
    files = {"crystal.json", "collider.json", "events.csv", "w.json"}
    assert set(result.inputs) == {"all.json", *(f"runs/{name}" for name in files)}
    assert "in crystal" in printed
    assert "in crystal" in (tmp_path / "report/index.html").read_text(encoding="utf-8")
    assert "would overwrite the input" in run("limit all.json --output runs/events.csv")[2]
    assert "would overwrite the input" in run("limit all.json --output runs/crystal.json")[2]


@pytest.mark.parametrize(
    ("line", "holds"),
    [
        ("test --poi 3 --cls", lambda found: found.excluded),
        ("thresholds --poi 1", lambda found: found.thresholds[0].value < -1.28),
        ("inspect --data", lambda found: found.observed == 17 + 7 + 15),
        ("inspect", lambda found: found.yields["unknown"] == {"noise": pytest.approx(6)}),
        ("inspect --set unknown=null", lambda found: found.yields["unknown"] == {}),
        ("sensitivity --trials 4", lambda found: 0.1 < found.median < 2),
        ("coverage --poi 1 --trials 5", lambda found: found.coverage[0].fraction > 0.5),
        ("compare --trials 4 --set nuisances=nominal", lambda found: len(found.candidates) == 2),
        (
            "discover --set nuisances=nominal",
            lambda found: found.core.parts["crystal"].observed == 1,
        ),
    ],
)
def test_every_command(run, tmp_path, line, holds):
    status, _, errors = run(f"{line} all.json --output out.json --workers 1")
    assert status == 0, errors
    assert holds(dh.load_result(tmp_path / "out.json"))


def test_empty_parts_add_their_exposures():
    parts = {
        name: {"signal": [k], "data": [0], "regions": "full"}
        for name, k in zip("ab", (1, 3), strict=True)
    }
    result = dh.upper_limit(combine=parts, toys=10_000, workers=1)
    assert result.upper_limit == pytest.approx(chi2.ppf(0.9, 2) / 2 / 4, rel=0.04)


def test_a_dirty_part_does_not_spoil_a_clean_one():
    dirty = UNBINNED | {"data": np.random.default_rng(0).uniform(0, 10, 500), "regions": "full"}
    keys = {"toys": 2000, "workers": 1}
    both = dh.upper_limit(combine={"clean": BINNED, "dirty": dirty}, **keys)
    assert both.region.parts["dirty"] is None
    assert both.upper_limit < 1.35 * dh.upper_limit(model=BINNED, **keys).upper_limit


def test_coverage_holds_with_a_dirty_part():
    parts = {"a": BINNED, "b": BINNED | {"signal": [1, 2, 3], "unknown": {"dirt": [0, 3, 30]}}}
    analysis = dh.Analysis({"combine": parts, "toys": 5000})
    clean, dirty = (
        [point.fraction for point in analysis.coverage([1, 4], 3000, workers=1, **keys).coverage]
        for keys in ({"unknown": None}, {})
    )
    assert clean == pytest.approx([0.9, 0.9], abs=0.02)
    assert min(dirty) > 0.92


def test_parts_equal_the_single_workspace():
    (first, seen), (second, also) = channel("1"), channel("2", 0.5, (5, 2))
    single = workspace(first | second, seen | also)
    block = {"path": single, "channels": ["SR1", "SR2"], "control": ["CR1", "CR2"]}
    choices = itertools.product([[0, 0], [1, 0], [1, 1]], repeat=2)
    masks = [np.array(a + b, bool) for a, b in choices][1:]
    parts = {"one": workspace_part("1"), "two": workspace_part("2", 0.5, (5, 2))}
    alone, combined = map(dh.Analysis, ({"workspace": block, "regions": masks}, {"combine": parts}))

    nominal = [each.hypotest(1.0, nuisances="nominal", **QUICK) for each in (alone, combined)]
    assert nominal[0].statistic == pytest.approx(nominal[1].statistic, rel=1e-7)
    assert nominal[0].p_value == nominal[1].p_value
    expected, found = (
        each.upper_limit(with_pyhf=True, cls=True, workers=1, toys=2000)
        for each in (alone, combined)
    )
    assert found.pyhf_limit == pytest.approx(expected.pyhf_limit, rel=1e-4)
    assert found.upper_limit == pytest.approx(expected.upper_limit, rel=0.08)
    expected, found = (
        each.discover(core={"bin": [0, 1]}, regions="full", asymptotic=True, **QUICK)
        for each in (alone, combined)
    )
    assert found.core_interval == pytest.approx(expected.core_interval, rel=1e-3)

    exported = combined.export()
    shared = {"mu", "eff", "own_1", "own_2", "one/k_1", "two/k_2"}
    assert set(exported.model().config.parameters) == shared
    likelihoods = [
        pyhf.infer.mle.fixed_poi_fit(1.0, w.data(w.model()), w.model(), return_fitted_val=True)[1]
        for w in (exported, pyhf.Workspace(single))
    ]
    assert likelihoods[0] == pytest.approx(likelihoods[1], abs=1e-3)


def test_a_counting_core_adds_up_the_parts():
    parts = {"a": BINNED | {"data": [6, 2, 14]}, "b": UNBINNED}
    found = dh.discover(combine=parts, core={"a": {"r": [0, 1]}, "b": "full"}, **QUICK)
    lone = dh.discover(
        [6 + 7], signal=[2 + 3], backgrounds={"b": [1 + 2]}, regions="full", core="full", **QUICK
    )
    assert found.core_method == "feldman-cousins"
    assert found.significance == pytest.approx(lone.significance)
    assert found.lower_limit == pytest.approx(lone.lower_limit)


def test_workers_and_the_toy_store_do_not_change_the_digits(tmp_path):
    uncertain = UNBINNED | {"signal": UNBINNED["signal"] | {"uncertainties": {"eff": 0.2}}}
    parts = {"a": BINNED, "b": uncertain}

    def threshold(parts, **keys):
        return dh.thresholds(1.0, combine=parts, toys=3000, **keys).thresholds[0].value

    expected = threshold(parts, workers=1, cache=False)
    assert [threshold(parts, workers=k, cache=tmp_path) for k in (2, 1)] == [expected] * 2
    changes = [
        {"a": BINNED | {"regions": {"r": "above"}}},
        {"a": BINNED | {"signal": {"values": [2, 1, 1], "uncertainties": {"eff": 0.2}}}},
        {"b": uncertain | {"backgrounds": {}}},
        {"b": uncertain | {"regions": {"energy": "below"}}},
    ]
    for change in changes:
        stored, fresh = (threshold(parts | change, cache=cache) for cache in (tmp_path, False))
        assert stored == fresh != expected


def scanned(part, signals, scale):
    items = [{"value": mass, "signal": each} for mass, each in signals.items()]
    keys = {"scan": {"parameter": {"name": "mass"}, "signals": items}}
    return {**part, **keys, "poi": {"unit": "cm2", "scale": scale}}


def test_a_scan_matches_the_parts_signals_and_scales():
    parts = {
        "a": scanned(BINNED, {10: [4, 1, 1], 20: [2, 1, 1]}, 1e-45),
        "b": scanned(UNBINNED, {5: UNBINNED["signal"], 20: {"pdf": "1", "total": 300}}, 1e-43),
    }
    analysis = dh.Analysis({"combine": parts, "toys": 400})
    points = analysis.scan(workers=1).points
    assert [point.parameters["mass"] for point in points] == [5, 10, 20]
    plain = [
        {"b": UNBINNED | {"signal": UNBINNED["signal"] | {"total": 0.03}}},
        {"a": BINNED | {"signal": [4, 1, 1]}},
        {"a": BINNED, "b": UNBINNED | {"signal": {"pdf": "1", "total": 3}}},
    ]
    expected = [1e-45 * dh.upper_limit(combine=each, **QUICK).upper_limit for each in plain]
    np.testing.assert_allclose([point.upper_limit for point in points], expected, rtol=1e-3)

    unread = {name: part | {"data": {"path": "missing.csv"}} for name, part in parts.items()}
    blind = dh.scan(combine=unread, blind=True, trials=10, **QUICK).points
    assert all(point.upper_limit is None and 1e-47 < point.band.median < 1e-42 for point in blind)


def test_a_split_deals_each_part_on_its_own_and_by_name():
    events = np.random.default_rng(1).uniform(0, 10, (2, 400))
    parts = {name: UNBINNED | {"data": own} for name, own in zip("ab", events, strict=True)}

    def counts(parts, use):
        found = dh.inspect(combine=parts, show_data=True, split={"fraction": 0.5, "use": use})
        assert found.yields["signal"] == pytest.approx(1.5 * len(parts))
        return {each.name: each.observed for each in found.channels}

    rest, aside = counts(parts, "rest"), counts(parts, "aside")
    assert rest["a"] + aside["a"] == rest["b"] + aside["b"] == 400
    assert rest["a"] != rest["b"] == counts({"b": parts["b"]}, "rest")["b"]


def test_rounded_events_in_a_part_are_allowed_for():
    stored = np.round(np.random.default_rng(2).uniform(0, 10, 1000), 1)
    rounded = {**UNBINNED, "data": stored, "signal": {"pdf": "1", "total": 1}, "backgrounds": {}}
    parts = {"a": {"signal": [1e-6], "data": [0], "regions": "full"}, "b": rounded}
    result = dh.upper_limit(combine=parts, regions={"b": {"energy": "gaps"}}, toys=100, workers=1)
    assert result.upper_limit > 900
    assert any(each.startswith("b: ") and "step of 0.1" in each for each in result.warnings)
    rounded["backgrounds"] = {"steep": {"pdf": "exp(-5 * energy)", "total": 2000}}
    with pytest.raises(dh.InputError, match="energy of b"):
        dh.discover(combine=parts, core={"b": {"energy": [0, 5]}}, **QUICK)


def test_the_whole_settles_what_its_parts_disagree_on():
    parts = {"a": BINNED | {"cl": 0.95, "statistic": "t0"}, "b": UNBINNED | {"statistic": "t0"}}
    result = dh.hypotest(1.0, combine=parts, cl=0.8, **QUICK)
    assert (result.settings["cl"], result.settings["statistic"]) == (0.8, "t0")
    assert "The combination overrides the `cl` of a." in result.notes


def other_poi():
    keys = workspace_part("2")
    keys["workspace"]["path"] = json.loads(
        json.dumps(keys["workspace"]["path"]).replace('"mu"', '"xs"')
    )
    return keys


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (BINNED, "nowhere.yaml", r"combine\.b: .*nowhere\.yaml"),
        (BINNED, "circle.json", "cannot have a `combine` of its own"),
        (BINNED, BINNED | {"signl": [1]}, r"combine\.b: .*signl"),
        (BINNED, {"signal": [1], "regions": "full"}, r"combine\.b: .*Add `data`"),
        (BINNED, UNBINNED | {"cl": 0.95}, "`cl` is 0.9 for a, and 0.95 for b"),
        (BINNED, UNBINNED | {"poi": {"scale": 1e-45}}, "a has none"),
        (BINNED | {"poi": {"unit": "pb"}}, UNBINNED | {"poi": {"unit": "fb"}}, "not converted"),
        (BINNED | {"poi": {"name": "g"}}, UNBINNED | {"poi": {"name": "rate"}}, "one quantity"),
        (workspace_part("1"), other_poi(), "'mu' for a, and 'xs' for b"),
        (*(p | {"statistic": "yellin"} for p in (BINNED, UNBINNED)), "Use `t`, `t0` or `chi`"),
        (*(p | {"split": {"fraction": 0.1}} for p in (BINNED, UNBINNED)), "same `split.seed`"),
        (UNBINNED, UNBINNED, "events in common"),
        (
            *(
                p | {"data": {"path": "e.csv"}}
                for p in (
                    UNBINNED,
                    UNBINNED | {"observables": {"energy": {"range": [0, 10], "bins": 2}}},
                )
            ),
            "same events from the same file",
        ),
        (
            *[{"signal": [1] * 6, "data": [30, 41, 25, 9, 17, 22], "regions": "full"}] * 2,
            "same count",
        ),
        ("w.json", "w.json", "same workspace"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, first, second, message):
    (tmp_path / "circle.json").write_text('{"version": 1, "combine": {"me": "circle.json"}}')
    (tmp_path / "e.csv").write_text("energy\n1.234\n")
    (tmp_path / "w.json").write_text(json.dumps(workspace({"SR": [signal([1])]}, {"SR": [2]})))
    regions = {"regions": "full"} if first == "w.json" else {}
    with pytest.raises(dh.InputError, match=message):
        dh.Analysis({"combine": {"a": first, "b": second}, **regions}, tmp_path).hypotest(
            1, **QUICK
        )


@pytest.mark.parametrize("key", ["regions", "core"])
def test_a_mistyped_part_is_not_taken_for_an_observable(key):
    keys = {"core": "full", key: {"tnak": {"r": [0, 1]}}}
    with pytest.raises(dh.InputError, match=r"'tnak' is neither .* Did you mean 'tank'"):
        dh.discover(combine={"tank": BINNED, "crystal": UNBINNED}, **keys, **QUICK)


def test_a_number_and_its_text_do_not_hide_a_part():
    with pytest.raises(dh.InputError, match="same name"):
        dh.inspect(combine={1: BINNED, "1": UNBINNED})


def test_a_scan_does_not_match_values_in_other_units():
    parts = {name: scanned(BINNED, {1: [1, 1, 1]}, 1) for name in ("GeV", "MeV")}
    for unit, part in parts.items():
        part["scan"]["parameter"]["unit"] = unit
    with pytest.raises(dh.InputError, match=r"scan\.parameter\.unit.*not converted"):
        dh.scan(combine=parts, scan={"parameter": {"name": "mass"}}, blind=True, **QUICK)


def test_a_scan_refuses_data_that_is_used_twice(tmp_path):
    (tmp_path / "e.csv").write_text("energy\n1.234\n")
    part = scanned(UNBINNED | {"data": {"path": "e.csv"}}, {1: UNBINNED["signal"]}, 1)
    with pytest.raises(dh.InputError, match="same events from the same file"):
        dh.Analysis({"combine": {"a": part, "b": part}}, tmp_path).scan(**QUICK)


def test_parts_may_be_objects():
    spec = workspace(*channel("1"))
    plain = {"a": {"workspace": {"path": spec}}, "b": BINNED}
    objects = {"a": pyhf.Workspace(spec), "b": dh.Analysis(BINNED)}
    first, second = (
        dh.hypotest(1, combine=parts, regions={"a": "full"}, **QUICK) for parts in (plain, objects)
    )
    assert (first.statistic, first.p_value) == (second.statistic, second.p_value)


def test_one_file_may_serve_parts_that_select_other_events(tmp_path):
    (tmp_path / "e.csv").write_text("energy,run\n1.234,1\n6.789,2\n7.531,2\n")
    by_cut = [UNBINNED | {"data": {"path": "e.csv", "where": f"run == {k}"}} for k in (1, 2)]
    by_range = [
        UNBINNED | {"data": {"path": "e.csv"}, "observables": {"energy": {"range": ends}}}
        for ends in ([0, 5], [5, 10])
    ]
    for parts in (by_cut, by_range):
        analysis = dh.Analysis({"combine": dict(zip("ab", parts, strict=True))}, tmp_path)
        assert [each.observed for each in analysis.inspect(True).channels] == [1, 2]


@pytest.mark.filterwarnings("ignore::deficithawk.DeficitHawkWarning")
def test_a_signal_that_the_whole_gives_allows_for_a_parts_rounding():
    stored = np.round(np.random.default_rng(2).uniform(0, 10, 1000), 1)
    part, given = {**UNBINNED, "data": stored}, UNBINNED["signal"]
    own = dh.inspect(combine={"a": part}, show_data=True)
    del part["signal"]
    whole = dh.inspect(combine={"a": part}, signal={"a": given}, show_data=True)
    assert whole.yields == own.yields
    assert 0.98 * given["total"] < whole.yields["signal"] < 0.999 * given["total"]


def test_a_part_keeps_the_point_that_was_picked_of_its_scan():
    signals = [{"name": "light", "signal": [2]}, {"name": "heavy", "signal": [0.5]}]
    keys = {"signal": [1], "data": [0], "regions": "full", "scan": {"signals": signals}}
    part = dh.Analysis(keys).replace(patch="heavy")
    result = dh.upper_limit(combine={"a": part}, workers=1)
    assert result.upper_limit == pytest.approx(np.log(10) / 0.5, rel=1e-3)


@pytest.mark.filterwarnings("ignore::deficithawk.DeficitHawkWarning")
def test_a_regions_cuts_follow_its_own_events_when_an_earlier_part_has_no_region():
    idle = UNBINNED | {"data": [3.1], "regions": {"where": "energy > 20"}}
    region = dh.hypotest(2, combine={"a": idle, "b": UNBINNED}, **QUICK).region.parts["b"]
    alone = dh.hypotest(2, combine={"b": UNBINNED}, **QUICK).region.parts["b"]
    (low, high), events = region.cuts["energy"], np.array(UNBINNED["data"])
    assert ((low <= events) & (events < high)).sum() == region.observed
    assert region.description == alone.description


def test_an_export_discloses_how_a_parts_datacard_was_approximated(tmp_path):
    (tmp_path / "card.txt").write_text(COUNTING)
    with pytest.warns(dh.DeficitHawkWarning, match="a: card.txt has asymmetric lnN"):
        dh.export(combine={"a": tmp_path / "card.txt", "b": BINNED})
