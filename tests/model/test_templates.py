"""A template's own bins stay on the model."""

from pathlib import Path

import hist
import numpy as np
import pytest

from deficithawk.adapters.build import build_model
from deficithawk.adapters.combine.joining import joined
from deficithawk.adapters.ledger import Ledger
from deficithawk.model.regrid import with_edges, with_exposure

EDGES = [0.1, 0.2, 0.4, 0.5, 0.6, 0.7]
# Equal densities and empty bins lie side by side, so the yields alone do not show the edges.
EVENTS = [0.15, 0.25, 0.35, 0.45]


def model_of(background, names="x"):
    spec = {
        "observables": {name: {"range": [0, 1]} for name in names},
        "signal": {"pdf": "1", "total": 1},
        "backgrounds": {"simulated": background},
    }
    return build_model(spec, Path(), Ledger())


def histogram(**keys):
    return {"histogram": hist.Hist.new.Var(EDGES, name="x").Weight().fill(EVENTS, weight=2)} | keys


def edges_of(template, bins):
    return template.axes[0].edges[1:-1][np.diff(bins) != 0]


def test_bins_outlast_cuts_and_exposure():
    model = with_exposure(with_edges(model_of(histogram()), "x", np.array([0.123456, 0.8765])), 3)
    (template,) = model.templates
    assert edges_of(template, template.bins) == pytest.approx(EDGES)
    assert np.bincount(template.bins, template.variances) == pytest.approx([0, 36, 72, 36, 0, 0, 0])


def test_a_combination_knows_the_factor_of_each_bin():
    part = model_of(histogram(mc_statistics=True))
    model = joined({"a": part, "b": part})
    template, samples = model.templates[1], model.samples
    raised = samples.inits.copy()
    raised[template.factors[2]] = 2
    added = samples.by_sample(raised) - samples.by_sample(samples.inits)
    assert added[template.sample, template.cells[template.bins == 2]].sum() == pytest.approx(4)
    assert added.sum() == pytest.approx(4)
    assert not model.variances


def test_a_sum_tells_its_simulated_part_from_the_exact_one():
    model = model_of([histogram(), {"pdf": "exp(-x)", "total": 5}])
    (template,) = model.templates
    assert edges_of(template, template.source_bins) == pytest.approx(EDGES)
    simulated = np.bincount(template.source_bins, model.background * template.simulated)
    assert simulated == pytest.approx([0, 2, 4, 2, 0, 0, 0])
    assert 500 < template.bins.max() < 1024


def test_each_block_of_simulated_events_is_one_bin():
    x, y = np.random.default_rng(0).random((2, 2000))
    (template,) = model_of({"events": {"x": x**2, "y": y}}, "xy").templates
    events = np.bincount(template.bins, template.variances)
    assert len(events) > 10
    assert events == pytest.approx(np.maximum(np.rint(events), 1))
