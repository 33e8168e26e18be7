"""Formats of other tools are named, with a way to convert them."""

import json
from pathlib import Path

import pytest

import deficithawk as dh

HS3 = {"metadata": {"hs3_version": "0.2"}, "distributions": [], "data": []}
WITH_WORKSPACE = (Path(__file__).parent / "files/by_root/histograms.root").read_bytes()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("model.json", json.dumps(HS3), "HS3.*pyhf JSON"),
        ("workspace.root", WITH_WORKSPACE, "RooWorkspace.*PrintXML"),
        ("top.txt", "<!-- a: b -->\n<Combination/>", r"end its name in \.xml"),
    ],
    ids=lambda value: str(value)[:10],
)
def test_as_an_analysis_and_as_a_workspace(desk, name, content, message):
    path = desk.write(name, content)
    with pytest.raises(dh.InputError, match=message):
        dh.Analysis.from_file(path)
    with pytest.raises(dh.InputError, match=message):
        dh.Analysis({"workspace": {"path": str(path)}, "regions": "full"}).upper_limit()
