import math
from dataclasses import replace

import numpy as np
import pytest
import result_samples as samples
from scipy.interpolate import NearestNDInterpolator

from deficithawk.output.arrays import ScanArrays
from deficithawk.output.contours import Plane


def plane_of(scan):
    return Plane(ScanArrays(scan))


def scan_of(limit, xs, ys):
    points = [samples.point(f"{x}_{y}", limit(x, y), m1=x, m2=y) for x in xs for y in ys]
    return replace(samples.plane_scan(), points=points)


def excluded_at(plane, *places):
    nodes = plane.x.ravel(), plane.y.ravel()
    return (NearestNDInterpolator(nodes, plane.observed().ravel())(list(places)) < 0).tolist()


def test_a_coarse_grid_gives_back_a_round_contour():
    grid = range(-4, 5)
    plane = plane_of(scan_of(lambda x, y: math.exp((x**2 + y**2) / 6.25 - 1), grid, grid))
    (line,) = plane.contour(plane.observed())
    # Straight lines between the points would be off by up to 0.1.
    assert np.hypot(*line.T) == pytest.approx(2.5, abs=0.01)


def test_a_contour_ends_on_the_diagonal_and_the_band_encloses_the_median():
    plane = plane_of(samples.plane_scan())
    (line,) = plane.contour(plane.observed())
    assert sorted(line[[0, -1], 1]) == pytest.approx([0, 450], abs=1e-4)
    for sigmas, factor in ((-1, 0.7), (0, 1.0), (1, 1.4)):
        (line,) = plane.contour(plane.expected[sigmas])
        assert line[:, 0] == pytest.approx(650 - 200 * math.log(0.8 * factor))


def test_logarithmic_parameters_are_interpolated_in_their_logarithm():
    plane = plane_of(scan_of(lambda x, y: x * y / 3e-4, [1, 10, 100, 1e3], [1e-7, 1e-6, 1e-5]))
    (line,) = plane.contour(plane.observed())
    assert line.prod(axis=1) == pytest.approx(3e-4)


@pytest.mark.parametrize("changes", [{"lower_limit": 0.9}, {"upper_limit": 0.0, "empty": True}])
def test_the_contour_goes_around_an_empty_interval(changes):
    scan = samples.with_points(samples.plane_scan(), ["500_100"], **changes)
    plane = plane_of(scan)
    assert excluded_at(plane, (500, 100), (400, 100), (600, 100)) == [False, True, True]
    assert np.isnan(plane.limits(ScanArrays(scan).limits("upper_limit"))).any()


def test_a_steep_rise_makes_no_exclusion_among_allowed_points():
    plane = plane_of(scan_of(lambda x, y: 1e6 if x > 3 else 1.05, range(7), range(4)))
    assert not plane.contour(plane.observed())


def test_nothing_is_excluded_beyond_the_points_that_have_a_limit():
    failed = ["200_0", "300_0", "300_100"]
    plane = plane_of(samples.with_points(samples.plane_scan(), failed, error="No."))
    assert plane.border[:, 0].min() == pytest.approx(400)


@pytest.mark.parametrize("digits", [2, 4, 6])
@pytest.mark.parametrize("reach", [math.inf, 200])
def test_rounded_parameters_make_no_contour_along_a_slanted_border(digits, reach):
    """Signals within `reach` of m1 = 500 are excluded, so contours can only lie at that reach."""
    places = [(x, round(x / 3 - gap, digits)) for x in range(50, 1000, 100) for gap in (5, 50, 150)]
    points = [
        samples.point(f"{x}_{y}", math.exp(((x - 500) / reach) ** 2 - 1), m1=x, m2=y)
        for x, y in places
    ]
    plane = plane_of(replace(samples.plane_scan(), points=points))
    pieces = plane.contour(plane.observed())
    assert len(pieces) == (0 if reach == math.inf else 2)
    for piece in pieces:
        assert np.abs(piece[:, 0] - 500) == pytest.approx(reach, abs=10)
