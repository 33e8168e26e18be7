"""`pyhf_limit`, against pyhf's own CLs."""

import pyhf
import pytest
from problems import FLAT
from workspace_specs import modifier, normsys, sample, signal, workspace

import deficithawk as dh

QUICK = {"regions": "full", "with_pyhf": True, "toys": 200}


def channels(scale=1.0):
    top = modifier("normfactor", "k"), normsys("jes", 0.9, 1.15)
    return {
        "SR": [
            signal([4 * scale, scale], normsys("efficiency", 0.8, 1.2)),
            sample("top", [6, 11], *top, modifier("shapesys", "mc", [1, 2])),
        ],
        "CR": [sample("top", [40], top[0])],
    }


def pyhf_cls(poi, document):
    document = pyhf.Workspace(document)
    model = document.model()
    bounds = model.config.suggested_bounds()
    bounds[model.config.poi_index] = (0, 3 * poi)
    starts = model.config.suggested_init()
    starts[model.config.poi_index] = poi / 2
    return float(pyhf.infer.hypotest(poi, document.data(model), model, starts, bounds))


@pytest.mark.parametrize(
    ("counts", "cl"), [([7, 12], 0.95), ([0, 4], 0.9), ([60, 30], 0.95)], ids=str
)
def test_pyhf_finds_alpha_at_the_limit(counts, cl):
    document = workspace(channels(), {"SR": counts, "CR": [50]})
    limits = [
        dh.upper_limit(document, cl=cl, **keys, **QUICK).pyhf_limit
        for keys in ({}, {"control": ["CR"]}, {"channels": ["SR"], "control": ["CR"]})
    ]
    assert limits == pytest.approx([limits[0]] * 3, rel=1e-5)
    assert pyhf_cls(limits[0], document) == pytest.approx(1 - cl, rel=2e-3)


def test_the_unit_of_the_poi_plays_no_part():
    observed = {"SR": [7, 12], "CR": [50]}
    limits = [
        scale * dh.upper_limit(workspace(channels(scale), observed), **QUICK).pyhf_limit
        for scale in (1, 1e-6, 1e45)
    ]
    assert limits == pytest.approx([limits[0]] * 3, rel=1e-5)


@pytest.mark.parametrize("background", [{"values": [3, 5], "uncertainties": {"a": 0.2}}, [3, 5]])
def test_binned_files(background):
    keys = {"signal": [2, 1], "backgrounds": {"b": background}, "data": [4, 3]}
    limit = dh.upper_limit(**keys, **QUICK).pyhf_limit
    assert pyhf_cls(limit, dh.export(**keys)) == pytest.approx(0.1, rel=2e-3)


def test_no_events_and_no_background():
    # q = 2 s for the data and for the Asimov data alike, so CLs = 2 Phi(-sqrt(2 s)).
    limit = dh.upper_limit([0], signal=[1], cl=0.95, **QUICK).pyhf_limit
    assert limit == pytest.approx(1.959964**2 / 2, rel=1e-5)


def test_a_fit_beyond_the_bounds_is_reported():
    result = dh.upper_limit(workspace(channels(), {"SR": [120, 220], "CR": [800]}), **QUICK)
    assert any("k fitted beyond the model's bounds" in note for note in result.notes)


def test_an_unbinned_analysis_is_refused():
    with pytest.raises(dh.InputError, match="needs a binned analysis"):
        dh.upper_limit([0.5], FLAT, **QUICK)
