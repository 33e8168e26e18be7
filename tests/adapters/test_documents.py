import gzip
import hashlib
import json
import math
from pathlib import Path

import awkward as ak
import hist
import jsonschema
import numpy as np
import pyhf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deficithawk.adapters.documents import parse_yaml, read_document
from deficithawk.adapters.schema import load_schema, validate_analysis
from deficithawk.errors import InputError

CONTENT = {"unit": "µs", "scale": 1e-45, "name": "2024-05-01", "list": ["no", '"[[']}
TEXTS = {
    "a.yaml": "unit: µs\nscale: 1e-45\nname: 2024-05-01\nlist:\n  - no\n  - '\"[['\n",
    "a.json": json.dumps(CONTENT, indent="\t", ensure_ascii=False),
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_and_line_end(desk, name, newline, encoding):
    path = desk.write(name, TEXTS[name].replace("\n", newline).encode(encoding))
    assert read_document(path, desk.ledger) == CONTENT
    assert desk.noted("Windows-1252") == (encoding == "cp1252")


def test_gzip_and_digest(desk):
    packed = gzip.compress(TEXTS["a.json"].encode())
    assert read_document(desk.write("a.json.gz", packed), desk.ledger) == CONTENT
    assert desk.ledger.inputs == {"a.json.gz": hashlib.sha256(packed).hexdigest()}


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("twice.yaml", "a: 1\nb: 2\na: 3", "line 3: the key 'a' appears twice"),
        ("merged.yaml", "b: &b {x: 1}\nc: {<<: *b, y: 1, y: 2}", "'y' appears twice"),
        ("twice.json", '{"a": 1, "a": 2}', "'a' appears twice"),
        ("cut.json", '{"a": [1, 2', "truncated"),
        ("cut.json.gz", gzip.compress(b'{"a": 1}')[:-6], "truncated"),
        ("negation.yaml", "where: ! vetoed", "Quote"),
        ("object.yaml", "a: !!python/object/apply:os.getcwd []", "tag"),
        ("deep.yaml", "a: " + "[" * 100, "nesting"),
        ("deep.json", "[" * 100_000, "nesting"),
        ("laughs.yaml", LAUGHS, "aliases are expanded"),
        ("loop.yaml", "a: &a [*a]", "anchor"),
        ("empty.yaml", "\n", "empty"),
        ("binary.json", b"root\0\0\0", "a ROOT file"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_refusals_name_file_and_cause(desk, name, content, cause):
    with pytest.raises(InputError, match=name) as caught:
        read_document(desk.write(name, content), desk.ledger)
    assert cause in str(caught.value)


def test_unpacked_size_is_limited(desk):
    member = gzip.compress(b" " * 10_000_000)
    with pytest.raises(InputError, match="bytes of text"):
        read_document(desk.write("a.json.gz", member * 300), desk.ledger)


def test_missing_file_offers_its_neighbour(desk):
    desk.write("analysis.yaml", "a: 1")
    with pytest.raises(InputError, match=r"Did you mean 'analysis\.yaml'"):
        read_document(desk.folder / "analysis.yml", desk.ledger)


@settings(max_examples=200)
@given(st.lists(st.sampled_from([*"{}[]:,-?&*!|>'\"#%\n a1._=", "<<", "0x", ": ", "!!int "])))
def test_fuzzed_yaml_gives_data_or_our_error(pieces):
    try:
        content = parse_yaml("".join(pieces), "text")
        assert content is None or isinstance(content, dict | list | str | int | float)
    except InputError as error:
        assert str(error).startswith("text")


def test_the_schema_is_a_schema():
    jsonschema.Draft202012Validator.check_schema(load_schema("analysis"))


@pytest.mark.parametrize(
    "spec",
    [
        {
            "observables": {"x": {"edges": np.arange(3)}, "y": {"range": (0, np.float32(1))}},
            "data": {"events": ak.Array([{"x": 1}]), "where": np.array([True])},
            "signal": hist.Hist.new.Reg(2, 0, 1).Double(),
            "backgrounds": {"a": {"pdf": np.exp}, 210: {"path": Path("a.csv")}, "c": [1] * 5000},
            "regions": [np.array([True, False]), {"x": [0, math.inf]}],
            "seed": np.int64(3),
        },
        {"workspace": {"path": pyhf.simplemodels.uncorrelated_background([1], [2], [1])}},
        {"workspace": {"path": "w.json"}, "observables": {"SR": {"x": {"edges": [0, 1]}}}},
        {"workspace": {"path": "w.json"}, "observables": {"x": {"edges": {"path": "e.csv"}}}},
    ],
)
def test_valid_analyses_pass(spec):
    assert validate_analysis({"version": 1, **spec}, "a.yaml") is None


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"version": 2}, "version 2 is not known"),
        ({"singal": [1]}, "unknown key 'singal'. Did you mean 'signal'"),
        ({"observables": {"x": {"egdes": [0, 1]}}}, "observables.x: unknown key 'egdes'"),
        ({"observables": {"x": {"edges": [0, "1"]}}}, "observables.x.edges[1]: must be"),
        ({"cl": 90}, "cl: must be below 1"),
        ({"cl": math.nan}, "finite"),
        ({"cl": np.array([0.9])}, "cl: must be"),
        ({"toys": 10**400}, "whole number"),
        ({"statistic": "yelin"}, "'yellin'"),
        ({"constraint": {"mean": 1}}, "'sigma' is missing"),
        ({"backgrounds": None}, "backgrounds: this is empty"),
        ({"workspace": {"path": "w.json"}, "signal": [1]}, "brings its own signal"),
        ({"scan": {"signals": [{"name": "a"}]}}, "scan.signals[0]: give this point"),
    ],
)
def test_invalid_analyses_name_key_and_remedy(spec, message):
    with pytest.raises(InputError, match=r"^a\.yaml: ") as caught:
        validate_analysis({"version": 1, **spec}, "a.yaml")
    assert message in str(caught.value)
