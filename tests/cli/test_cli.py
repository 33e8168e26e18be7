import json
import subprocess
import sys
import zipfile
from pathlib import Path

import jsonschema
import pyhf
import pytest
from problems import THREE_BINS

import deficithawk as dh
from deficithawk.cli import main

ROOT = Path(__file__).parents[2]
FILE = {
    "version": 1,
    **THREE_BINS,
    "toys": 1000,
    "unknown": {"wall": {"values": [0, 0, 9]}},
    "discovery": {"core": {"bin": [0, 1]}},
    "compare": {"regions": {"inner": {"bin": "below"}, "everything": "full"}},
    "scan": {"signals": [{"value": k, "signal": {"values": [k, 1, 1]}} for k in (1, 2, 3)]},
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds a.json. Gives (status, stdout, stderr)."""
    (tmp_path / "a.json").write_text(json.dumps(FILE))
    monkeypatch.chdir(tmp_path)

    def run_line(line, *more):
        monkeypatch.setattr(sys, "argv", ["deficithawk", *line.split(), *more])
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code or 0, *capsys.readouterr())

    return run_line


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        ("inspect", "channels observables yields regions"),
        ("test --poi 2", "statistic p_value region regions"),
        ("test --poi 0", "statistic p_value region regions"),
        ("limit", "upper_limit upper_limit_error empty method region"),
        ("limit --cls --with-pyhf --trials 50", "upper_limit band pyhf_limit"),
        ("thresholds --poi 1 --poi 2", "thresholds"),
        ("sensitivity --trials 50", "mean mean_error median band"),
        ("coverage --poi 0 --poi 2 --trials 50", "coverage"),
        ("discover", "lower_limit upper_limit empty core_interval significance alpha_lower"),
        ("scan --workers 1", "points"),
        ("compare --trials 50", "candidates ranking"),
    ],
)
def test_every_command_prints_one_valid_document(run, line, keys):
    status, out, _ = run(line, "a.json", "--json", "--output", "saved.json")
    document = strict(out)
    assert status == 0
    assert {*keys.split(), "settings", "seed", "versions", "inputs", "warnings"} <= set(document)
    jsonschema.validate(document, json.loads((ROOT / "schemas/result.schema.json").read_text()))
    assert dh.load_result("saved.json").to_dict() == document
    assert list(document["inputs"]) == ["a.json"]
    assert run(line, "a.json")[1] == f"{dh.load_result('saved.json')!r}\n"


def test_inspect_stays_blind_unless_asked(run):
    blind, seen = (strict(run(f"inspect a.json --json {flag}")[1]) for flag in ("", "--data"))
    assert blind["observed"] is None
    assert all(region["observed"] is None for region in blind["regions"])
    assert not blind["projections"]
    assert seen["observed"] == 17


def test_options_override_the_file(run):
    line = "limit a.json --json --cl 0.95 --seed 7 --toys 400 --set statistic=chi --regions full"
    document = strict(run(line)[1])
    expected = dh.upper_limit(None, THREE_BINS, cl=0.95, statistic="chi", regions="full")
    assert document["upper_limit"] == expected.upper_limit
    assert (document["seed"], document["settings"]["toys"]) == (7, 400)


@pytest.mark.parametrize(
    ("flags", "cls"), [("", False), ("--cls", True), ("--set cls=true", True), ("--no-cls", False)]
)
def test_the_cls_flag(run, flags, cls):
    document = strict(run(f"test a.json --poi 2 --json {flags}")[1])
    assert document["settings"]["cls"] is cls
    assert document["cls"] == dh.hypotest(2, None, FILE, cls=cls).cls


def test_no_cls_overrides_the_file_and_no_flag_does_not(run):
    Path("b.json").write_text(json.dumps({**FILE, "cls": True}))
    found = [strict(run(f"inspect b.json --json {flag}")[1]) for flag in ("", "--no-cls")]
    assert [document["settings"]["cls"] for document in found] == [True, False]


@pytest.mark.parametrize("verb", ["limit", "discover"])
def test_a_band_is_that_of_the_known_backgrounds_and_leaves_the_limit_alone(run, verb):
    plain, banded = (strict(run(f"{verb} a.json --json {flag}")[1]) for flag in ("", "--trials 60"))
    core = "--set discovery=null" if verb == "limit" else ""
    study = strict(run(f"sensitivity a.json --json --trials 60 --no-unknown {core}")[1])
    assert plain["band"] is None
    assert banded == {**plain, "band": study["band"]}


def test_a_blind_scan_reads_no_data(run):
    Path("b.json").write_text(json.dumps({**FILE, "data": {"path": "not-yet.csv"}}))
    line = "scan b.json --json --workers 1 --blind --trials 50 --set discovery=null --regions full"
    known, dirty = (strict(run(f"{line} {flag}")[1])["points"] for flag in ("", "--with-unknown"))
    assert [point["upper_limit"] for point in known] == [None] * 3
    assert all(a["band"]["median"] < b["band"]["median"] for a, b in zip(known, dirty, strict=True))


def test_an_export_is_analysed_like_its_original(run):
    status, out, err = run("export a.json --output out/w.json")
    assert (status, out) == (0, "")
    assert "out/w.json, out/w.patchset.json, out/w.analysis.yaml" in err
    before, after = (
        strict(run(f"scan {file} --json --workers 1")[1])["points"]
        for file in ("a.json", "out/w.analysis.yaml")
    )
    for key in ("name", "parameters", "lower_limit", "upper_limit"):
        assert [point[key] for point in after] == [point[key] for point in before]


@pytest.mark.parametrize("verb", ["limit", "export"])
def test_a_file_that_the_analysis_names_is_not_overwritten(run, verb):
    Path("counts.txt").write_text("1\n2\n14\n")
    Path("link.json").symlink_to("counts.txt")
    Path("b.json").write_text(json.dumps({**FILE, "data": {"path": "counts.txt", "column": 0}}))
    status, _, err = run(f"{verb} b.json --output link.json")
    assert (status, Path("counts.txt").read_text()) == (2, "1\n2\n14\n")
    assert "would overwrite the input" in err


def test_a_report_does_not_overwrite_an_input(run):
    Path("scan.csv").write_text("1\n2\n14\n")
    Path("b.json").write_text(json.dumps({**FILE, "data": {"path": "scan.csv", "column": 0}}))
    Path("result.json").write_text(json.dumps(FILE))
    for line in ("scan b.json --workers 1", "inspect result.json"):
        status, _, err = run(f"{line} --report .")
        assert status == 2
        assert "would overwrite the input" in err
    assert run("inspect b.json --report .")[0] == 0
    assert Path("scan.csv").read_text() == "1\n2\n14\n"


def test_a_bare_workspace(run):
    model = pyhf.simplemodels.uncorrelated_background([2, 1.5, 1], [0.5, 1.5, 3], [0.1, 0.2, 0.3])
    workspace = pyhf.Workspace.build(model, [1, 2, 14])
    Path("w.json").write_text(json.dumps(workspace))
    out = run("limit w.json --json --set nuisances=nominal --regions", "{bin: below}")[1]
    assert strict(out)["upper_limit"] == dh.upper_limit(None, THREE_BINS).upper_limit


def test_sharded_scans_merge_into_tables_and_a_report(run):
    for part in (1, 2):
        assert run(f"scan a.json --workers 1 --shard {part}/2 --output {part}.json")[0] == 0
    merged = run("merge-scans 1.json 2.json --json --csv s.csv --hepdata hep --report page")[1]
    assert strict(merged) == strict(run("scan a.json --workers 1 --json")[1])
    assert len(Path("s.csv").read_text().splitlines()) == 4
    assert Path("hep/submission.yaml").is_file()
    assert dh.load_result("page/result.json").to_dict() == strict(merged)


def test_the_cache_options(run, monkeypatch):
    monkeypatch.setenv("DEFICITHAWK_CACHE", "default")
    run("test a.json --poi 1 --no-cache")
    assert not Path("default").exists()
    run("test a.json --poi 1")
    run("test a.json --poi 2 --cache other")
    assert "Copied 2 entries" in run("merge-toys default other --cache both")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("limit missing.yaml", "missing.yaml"),
        ("limit a.json --cl 90", "cl: must be below 1"),
        ("limit a.json --toys 5", "Use at least 100"),
        ("limit a.json --workers 0", "workers"),
        ("limit a.json --set statistc=t0", "Did you mean 'statistic'"),
        ("limit a.json --set known_backgrounds=joint", "a.json: known_backgrounds"),
        ("limit a.json --patch x", "not one point of the scan"),
        ("limit a.json --regions [", "--regions"),
        ("limit a.json --regions {bin:below}", "a colon needs a space"),
        ("limit a.json --patch b.json", "error: b.json: no such file. Did you mean 'a.json'"),
        ("limit a.json --set data.where=1", "replaced as a whole"),
        ("limit a.json --output ./a.json", "would overwrite the input"),
        ("scan a.json --csv a.json", "would overwrite the input"),
        ("export a.json --output a.json", "would overwrite the input"),
        ("export a.json", "--output"),
        ("export a.json --output .", "Cannot write"),
        ("limit a.json --set path=b.json", "give the workspace as FILE"),
        ("limit a.json --trials 0", "trials"),
        ("test a.json --poi -1", "0 or more"),
        ("test a.json --poi nan", "finite"),
        ("test a.json --poi 1e30", "past the limit"),
        ("test a.json", "--poi"),
        ("sensitivity a.json --trials 0", "trials"),
        ("scan a.json --shard 4/3", "I from 1 to N"),
        ("scan a.json --shard 1/2 --hepdata hep", "Give it to merge-scans"),
        ("merge-scans a.json --mathtext", "Add --report"),
        ("limt a.json", "limt"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err
    assert len(err.splitlines()) == 1


def test_a_result_is_printed_even_if_it_cannot_be_saved(run):
    status, out, err = run("limit a.json --output a.json/result.json")
    assert status == 2
    assert "POI <" in out
    assert "Cannot write" in err


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "deficithawk", "limit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "numba", "scipy", "pyhf"}


def test_the_wheel_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    (tmp_path / "site/a.json").write_text(json.dumps(FILE))
    code = "import deficithawk as dh, deficithawk.cli; print(dh.__file__); deficithawk.cli.main()"
    command = [sys.executable, "-c", code, "inspect", "a.json", "--report", "page"]
    out = subprocess.check_output(command, cwd=tmp_path / "site", text=True)
    assert out.startswith(str(tmp_path))
    assert (tmp_path / "site/page/index.html").is_file()
