import json
import math
from dataclasses import replace

import pytest
import result_samples as samples
import result_schema
from jsonschema import Draft202012Validator

from deficithawk.adapters.schema import load_schema
from deficithawk.errors import ComputationError, InputError
from deficithawk.output.documents import check_result, load_result
from deficithawk.output.shards import merge_scans
from deficithawk.results.parts import scan_warnings


def test_the_schema_is_in_step_with_the_result_types():
    assert load_schema("result") == result_schema.build(), "Run tests/result_schema.py"
    Draft202012Validator.check_schema(load_schema("result"))
    assert {type(make()) for make in samples.ALL} == set(result_schema.RESULT_TYPES)


def test_members_of_lists_are_constrained_in_shape_only():
    """Validating one member of each shape rests on this."""
    commands = {kind.__name__ for kind in result_schema.RESULT_TYPES}
    parts = [v for name, v in load_schema("result")["$defs"].items() if name not in commands]
    text = json.dumps(parts)
    assert "signal_fraction" in text
    for keyword in ("minimum", "maximum", "enum", "const", "pattern", "minItems", "maxItems"):
        assert f'"{keyword}"' not in text


@pytest.mark.parametrize("make", samples.ALL)
def test_a_saved_result_loads_back_equal(make, tmp_path):
    result = make(samples.HOSTILE)
    check_result(result)
    Draft202012Validator(load_schema("result")).validate(result.to_dict())
    result.save(tmp_path / "result.json")
    assert load_result(tmp_path / "result.json") == result


def test_a_limit_that_is_not_a_number_is_caught():
    with pytest.raises(ComputationError, match=r"\$\.upper_limit"):
        check_result(samples.limit(upper_limit=math.nan))


def test_one_bad_region_among_many_is_found():
    regions = samples.intervals(100)
    regions[4321] = replace(regions[4321], cuts={"energy": [0.0, "2"]})
    with pytest.raises(ComputationError, match=r"regions\[4321\]\.cuts\.energy\[1\]"):
        check_result(replace(samples.hypotest(), regions=regions))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "format_version 2.*Upgrade"),
        ({"format_version": "1"}, r"damaged at \$\.format_version"),
        ({"command": "fit"}, r"damaged at \$\.command"),
        ({"command": "scan"}, "'points' is a required"),
        ({"upper_limit": -1.0}, r"damaged at \$\.upper_limit"),
        ({"upper_limit": math.nan}, "result.json"),
        ({"region": {"description": "x"}}, r"damaged at \$\.region"),
        ({"frozen": {"summary": 3}}, r"damaged at \$\.frozen\.summary"),
    ],
)
def test_a_damaged_or_newer_document_is_refused(changes, message, tmp_path):
    path = tmp_path / "result.json"
    path.write_text(json.dumps(samples.limit().to_dict() | changes))
    with pytest.raises(InputError, match=message):
        load_result(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (samples.limit().to_json()[:500], "truncated"),
        ("[1]", "not a deficithawk result"),
        ("", "empty"),
    ],
    ids=["truncated", "foreign", "empty"],
)
def test_a_file_that_is_no_result_is_refused(text, message, tmp_path):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(InputError, match=message):
        load_result(tmp_path / "result.json")


def shards(total):
    whole = samples.scan()
    return [
        replace(whole, points=whole.points[index::total], shard=[index + 1, total])
        for index in range(total)
    ]


@pytest.mark.parametrize("total", [1, 2, 3, 7, 9])
def test_shards_merge_into_the_whole_scan(total):
    whole = samples.scan()
    said = whole.warnings + scan_warnings(whole.points)
    assert merge_scans(shards(total)[::-1]) == replace(whole, warnings=said)


def test_shards_may_read_files_of_their_own():
    first, second = shards(2)
    second = replace(second, inputs=second.inputs | {"heavy.root": "cd"}, versions={"numpy": "9"})
    merged = merge_scans([first, second])
    assert merged.inputs == {"mu": "ab" * 32, "heavy.root": "cd"}
    assert "different software versions" in merged.warnings[-1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 8}, "1/3 and 3/3 differ in seed: 7 and 8"),
        ({"settings": samples.scan().settings | {"cl": 0.95}}, "setting cl: 0.9 and 0.95"),
        ({"inputs": {"mu": "cd"}}, "different contents from mu"),
        ({"shard": [2, 3]}, "2/3 is given twice"),
        ({"shard": [3, 4]}, "1/3 and 3/4 come from different splits"),
        ({"shard": [0, 3]}, "no shard 0/3"),
        ({"points": []}, "but its share"),
        ({"points": samples.scan().points[:2]}, "'mu 2' occurs 2 times"),
    ],
)
def test_shards_that_do_not_belong_together_are_refused(changes, message):
    *others, last = shards(3)
    with pytest.raises(InputError, match=message):
        merge_scans([*others, replace(last, **changes)])


@pytest.mark.parametrize(
    ("scans", "message"),
    [
        (shards(4)[::2], "Missing shards: 2/4, 4/4"),
        ([], "no scans"),
        ([samples.limit()], "not a scan"),
    ],
    ids=["missing", "none", "limit"],
)
def test_an_incomplete_set_of_shards_is_refused(scans, message):
    with pytest.raises(InputError, match=message):
        merge_scans(scans)
