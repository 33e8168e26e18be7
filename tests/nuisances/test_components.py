"""A covariance as a few components, against the whole of it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from deficithawk.nuisances.components import leading_components


@pytest.mark.parametrize("columns", [30, 200], ids=["exact", "by probes"])
def test_the_components_keep_a_covariance_of_twenty_sources(columns):
    rng = np.random.default_rng(0)
    effects = np.geomspace(1, 0.1, 20)[:, None] * rng.normal(size=(20, columns))
    deviations = rng.normal(size=(500, 20)) @ effects
    shared, own = leading_components(deviations)
    covariance = deviations.T @ deviations / 500
    assert_allclose(shared.T @ shared + np.diag(own), covariance, atol=1e-3 * covariance.max())
