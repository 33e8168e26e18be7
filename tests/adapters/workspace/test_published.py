"""Published workspaces, against pyhf."""

import json

import numpy as np
import pyhf
import pytest
from numpy.testing import assert_allclose
from workspace_reference import pyhf_ratio
from workspace_specs import load

from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.workspace.patches import apply_patches, unpacked
from deficithawk.adapters.workspace.source import open_workspace
from deficithawk.errors import InputError
from deficithawk.inference.discovery.toys.truth import distribution_at
from deficithawk.profile.likelihood import ProfileLikelihood

SBOTTOM = {"path": "sbottom_a/BkgOnly.json", "patch": "sbottom_a/patch.sbottom_1300_205_60.json"}


@pytest.fixture
def base(public_data):
    return public_data / "workspaces"


def pyhf_model(source, channels=None):
    spec = unpacked(apply_patches(source.content, source.applied, ""))
    spec["channels"] = [c for c in spec["channels"] if channels is None or c["name"] in channels]
    workspace = pyhf.Workspace(spec, validate=False)
    model = workspace.model(validate=False)
    return model, np.array(workspace.data(model))


@pytest.mark.parametrize(
    "block",
    [
        SBOTTOM,
        {**SBOTTOM, "patch": "sbottom_a/patch.sbottom_1400_950_60.json"},
        {**SBOTTOM, "patch": "sbottom_a/patch.sbottom_1500_850_60.json"},
        {"path": "xml/config/example.xml"},
        {
            "path": "1lbb/workspace_v1.json.gz",
            "patchset": "1lbb/patchsets_v1.json.gz",
            "patch": "C1N2_Wh_hbb_700_200",
        },
    ],
)
def test_yields_are_pyhfs_and_the_frozen_model_lies_below(base, block):
    source = open_workspace(block, base, Ledger())
    loaded = load(base=base, **block)
    model, data = pyhf_model(source)
    assert_allclose(np.append(loaded.data.counts, loaded.data.auxdata), data)

    frozen = loaded.yields
    parameters = np.array(model.config.suggested_init())
    known = parameters.copy()
    for name in set(model.config.par_order) - {model.config.poi_name}:
        if not model.config.param_set(name).constrained:
            known[model.config.par_slice(name)] = 0
    assert_allclose(frozen.true_signal + frozen.true_background, model.expected_actualdata(known))
    assert frozen.signal.any()
    assert (frozen.signal <= frozen.true_signal).all()
    assert (frozen.background <= frozen.true_background).all()
    json.dumps(frozen.frozen, allow_nan=False)

    parameters += np.where(parameters == 0, 1, 0.05) * np.random.default_rng(0).normal(
        size=len(parameters)
    )
    yields = loaded.histfactory().by_sample(parameters).sum(axis=0)
    assert_allclose(yields, model.expected_actualdata(parameters), rtol=1e-10)


def test_every_simplified_signal_builds(base):
    block = {
        "path": "1lbb_simplified/1Lbb_BkgOnly.json",
        "patchset": "1lbb_simplified/1Lbb_patchset.json",
    }
    with pytest.raises(InputError, match="verify: false"):
        open_workspace(block, base, Ledger())
    source = open_workspace({**block, "verify": False}, base, Ledger())
    assert len(source.patches) == 125
    for name, _ in source.patches:
        point = source.with_patch(name, Ledger())
        written = sum(sum(step["value"]["data"]) for step in point.applied[0].operations.unpacked())
        assert point.build(Ledger()).model.signal.sum() == pytest.approx(written)


def test_displaced_leptons_has_no_signal_and_no_events(base):
    path = base / "displaced_leptons_Comb_bkgonly.json"
    assert load(path, need_signal=False).data.counts.tolist() == [0, 0, 0]
    with pytest.raises(InputError, match="no signal"):
        load(path)


@pytest.mark.parametrize("channels", [["CRtt_meff", "SR_meff"], ["SR_meff"]])
def test_the_sbottom_ratio_is_pyhfs(base, channels):
    source = open_workspace(SBOTTOM, base, Ledger())
    loaded = load(base=base, **SBOTTOM)
    _, ratio = pyhf_ratio(*pyhf_model(source, channels), 2.0)
    cells = np.repeat([name in channels for name in loaded.model.space.channel_names], 3)
    for fitter in ("auto", "minuit"):
        core = ProfileLikelihood(loaded.histfactory(), cells, fitter)
        root = core.signed_root(2.0, loaded.data.counts, loaded.data.auxdata)
        assert root**2 == pytest.approx(ratio, abs=1e-3)


def test_sbottom_data_and_toys_choose_the_same_minimum(base):
    arrays = load(base=base, **SBOTTOM).histfactory()
    core = ProfileLikelihood(arrays, np.ones(arrays.size, bool))
    rows = distribution_at(core, core.true_parameters(3.0)).draw(np.uint64(0), np.arange(25))
    counts, auxdata = np.hsplit(rows, [arrays.size])
    singly = [core.signed_root(3.0, *dataset) for dataset in zip(counts, auxdata, strict=True)]
    batched = core.signed_roots(3.0, counts, auxdata)
    assert_allclose(batched**2, np.square(singly), atol=1e-5, equal_nan=False)
