"""The manual's snippets run, in a folder that holds the files they name."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pyhf
import pytest
from problems import THREE_BINS

import deficithawk as dh
from deficithawk.adapters.documents import parse_yaml
from deficithawk.cli.verbs import deficithawk as command_line

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "examples/README.md"]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
API = ROOT / "docs/api.rst"
# A block right under an HTML comment cannot run here; the comment says why.
BLOCK = re.compile(r"(?<!-->\n)^```(python|yaml|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    make_files = ROOT / "examples/root_quickstart/make_files.py"
    subprocess.run([sys.executable, make_files, folder], check=True, capture_output=True)
    with (folder / "analysis.yaml").open("a") as analysis:
        analysis.write("toys: 300\n")

    model = pyhf.simplemodels.uncorrelated_background([2, 1], [1, 3], [0.1, 0.3])
    (folder / "workspace.json").write_text(json.dumps(pyhf.Workspace.build(model, [1, 9])))
    signals = [{"value": k, "signal": {"values": [k, 1, 1]}} for k in (1, 2, 3)]
    scan = {"version": 1, **THREE_BINS, "toys": 300, "scan": {"signals": signals}}
    (folder / "scan.yaml").write_text(json.dumps(scan))
    for part in (1, 2, 3):
        dh.scan(None, scan, shard=(part, 3)).save(folder / f"shard{part}.json")
    dh.upper_limit(None, scan).save(folder / "report/result.json")
    return folder


def run_yaml(text):
    keys = parse_yaml(text, "snippet")
    if "version" not in keys and "observables" in keys:
        keys = {"workspace": {"path": "workspace.json", **keys}}
    if "version" in keys or "workspace" in keys:
        analysis = dh.Analysis({**keys, "toys": 300})
    else:
        analysis = dh.Analysis.from_file("analysis.yaml", **keys)
    # These name files that only the reader has: passing the schema is all that can be asked.
    if "workspace" in keys or "scan" in keys:
        return
    if "compare" in keys:
        assert analysis.compare(trials=20).ranking
    else:
        assert (
            analysis.discover if "discovery" in keys else analysis.upper_limit
        )().upper_limit > 0


def run_shell(text):
    for words in map(shlex.split, text.splitlines()):
        if words[0] == "deficithawk":
            extra = ["--workers=1"] if words[1] == "scan" else []
            command_line.main([*words[1:], *extra], standalone_mode=False)
        elif words[0] == "make":
            assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
        elif words[0] == "tar":
            subprocess.run(words, check=True)


def name_of(page):
    return str(page.relative_to(ROOT))


def test_the_reference_has_every_public_name():
    documented = re.findall(r"^\.\. auto\w+:: (?:deficithawk\.)?(\w+)", API.read_text(), re.M)
    assert sorted(documented) == sorted(set(dh.__all__) - {"__version__"})


def test_the_manual_has_every_key_of_the_analysis_file():
    schema = (ROOT / "schemas/analysis.schema.json").read_text()
    keys = set()
    json.loads(schema, object_hook=lambda item: keys.update(item.get("properties") or ()) or item)
    manual = "".join(page.read_text() for page in PAGES)
    code = " ".join(re.findall(r"^```.*?^```|`[^`\n]+`", manual, re.MULTILINE | re.DOTALL))
    assert keys - set(re.findall(r"\w+", code)) == set()


@pytest.mark.parametrize("page", [*PAGES, *TUTORIALS, ROOT / "CONTRIBUTING.md"], ids=name_of)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]*))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_snippets(page, files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "reader"))
    names = {}
    for language, block in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
        elif language == "yaml":
            run_yaml(block)
        else:
            run_shell(block)
