import numpy as np
import pytest
from scipy import stats

from deficithawk.calibration.importance import pooled_weights, tilt_at, tilt_log_ratios
from deficithawk.calibration.sample import Sample


def test_pooled_toys_give_a_far_gaussian_tail_within_their_error():
    shifts = np.array([tilt_at(z, lambda d: -np.array([d]), np.linalg.norm) for z in (3, 6)])
    assert shifts[:, 0] == pytest.approx([-3, -6], abs=0.03)
    tilts, source = np.vstack([[0.0], shifts]), np.array([0, 1, 2, 2])
    values = np.random.default_rng(0).normal(tilts[source, 0], size=(4000, 4))
    ratios = tilt_log_ratios(values.reshape(-1, 1), tilts, tilts[:, 0] ** 2 / 2)
    sample = Sample(values, pooled_weights(ratios, np.bincount(source)).reshape(values.shape))
    for z in (1, -2, -4, -6):
        below, exact = values <= z, stats.norm.cdf(z)
        assert abs(sample.mean(below) - exact) < 3 * sample.error(below) < 0.15 * exact
