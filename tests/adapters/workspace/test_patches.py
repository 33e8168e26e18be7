"""The quick ways to patch a workspace and to lay out its parameters, against the libraries'."""

import copy
import dataclasses

import jsonpatch
import numpy as np
import pyhf
import pytest
from workspace_specs import random_workspace

from deficithawk.adapters.workspace.convert import convert
from deficithawk.adapters.workspace.patches import Packed, Patch, apply_patches, unpacked
from deficithawk.adapters.workspace.samples import read_samples


def test_patches_agree_with_jsonpatch_and_change_nothing_that_they_are_given():
    document = {"a": [{"x": [1, 2]}, {"x": [3]}, {"x": [4]}], "b/c": {"7": {"y": 0}}}
    operations = [
        {"op": "add", "path": "/a/-", "value": {"x": [5]}},
        {"op": "add", "path": "/a/3/x/0", "value": 6},
        {"op": "replace", "path": "/b~1c/7/y", "value": 1},
        {"op": "copy", "from": "/a/0", "path": "/d"},
        {"op": "remove", "path": "/a/0/x/1"},
        {"op": "move", "from": "/a/0", "path": "/a/1/z"},
        {"op": "test", "path": "/d/x", "value": [1, 2]},
    ]
    before = copy.deepcopy((document, operations))
    expected = jsonpatch.apply_patch(*copy.deepcopy(before))
    assert apply_patches(document, (Patch("p", Packed(operations)),), "") == expected
    assert (document, operations) == before
    packed = document | {"a": list(map(Packed, document["a"]))}
    for count in range(len(operations) + 1):
        patched = apply_patches(packed, (Patch("p", Packed(operations[:count])),), "")
        assert unpacked(patched) == jsonpatch.apply_patch(
            document, copy.deepcopy(operations[:count])
        )


@pytest.mark.parametrize("seed", range(3))
def test_parameters_are_those_of_the_whole_pyhf_model(seed):
    spec = random_workspace(seed)
    config = spec["measurements"][0]["config"]
    given = read_samples(spec["channels"], ""), config["parameters"], config["poi"], ""
    quick, whole = (convert(*given, built) for built in (None, pyhf.Workspace(spec).model()))
    np.testing.assert_equal(dataclasses.asdict(quick), dataclasses.asdict(whole))
