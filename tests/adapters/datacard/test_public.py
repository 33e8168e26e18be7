"""Cards from Combine's tutorials and tests, against the yields and limits of Combine v10.6.0."""

import json

import numpy as np
import pytest

from deficithawk.adapters.datacard.card import read_card
from deficithawk.adapters.datacard.model import card_model
from deficithawk.adapters.ledger import Ledger
from deficithawk.profile.asymptotic import AsymptoticTest
from deficithawk.profile.likelihood import ProfileLikelihood

# The observed and median expected limits at 95% CLs, and the significance.
COMBINE = {
    "counting": (1.627, 2.328, 0),
    "template": (0.3532, 0.5031, 0),
    "abcd": (4.750, 2.898, 1.481),
    "rate_params": (3.436, 2.305, 1.069),
    "htt_mssm_shape": (1.706, 1.162, 1.029),
    "htt_mssm_shapeN": (1.694, 1.166, 0.995),
    "ttbar_large": (1.130, 0.0322, 40.97),
}


@pytest.mark.parametrize("name", COMBINE)
def test_yields_and_limits(public_data, name):
    reference = json.loads((public_data / f"combine/yields/{name}.json").read_text())
    card = read_card(public_data / "combine" / reference["card"], Ledger())
    converted, data = card_model(card, float(reference["mass"]), {}, Ledger())
    model = converted.model

    # Monte Carlo errors have other parameters here, so with them only the first point compares.
    points = reference["points"][: 1 if card.mc_statistics else None]
    for point, tolerance in zip(points, (1e-7, 1e-4, 1e-4), strict=False):
        given, values = dict(point["parameters"]), model.inits.copy()
        if name == "abcd":
            given["beta/delta"] = given["beta"] / given["delta"]
        for parameter in given.keys() & model.groups.keys():
            values[model.groups[parameter]] = given[parameter]
        expected = np.concatenate([point["yields"][channel] for channel in converted.channels])
        assert model.by_sample(values).sum(axis=0) == pytest.approx(expected, rel=tolerance)

    observed, median, significance = COMBINE[name]
    test = AsymptoticTest(model, data.counts)
    assert test.upper_limit(0.05) == pytest.approx(observed, rel=0.005)
    if name == "ttbar_large":
        # Its fit without signal depends on the ranges, which only Combine's fit keeps to.
        assert test.beyond_bounds()
        return
    assert test.expected_limit(0.05, 0) == pytest.approx(median, rel=0.005)
    likelihood = ProfileLikelihood(model, np.ones(model.size, bool))
    found = likelihood.signed_root(0, data.counts, model.auxdata)
    assert found == pytest.approx(significance, abs=0.02)
