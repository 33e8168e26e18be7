"""The outputs on what an analysis really returns."""

import numpy as np
import pytest

import deficithawk as dh
from deficithawk import plots


@pytest.fixture
def analysis(tmp_path):
    path = tmp_path / "analysis.yaml"
    path.write_text(
        """
        version: 1
        observables: {x: {bins: 3, range: [0, 3], unit: keV}}
        data: {values: [0, 1, 20]}
        signal: {values: [1, 1, 1]}
        regions: {x: below}
        """
    )
    return dh.Analysis.from_file(path)


def test_a_limit_goes_into_a_report_and_comes_back(analysis, tmp_path):
    result = analysis.upper_limit()
    page = dh.write_report(result, tmp_path / "report").read_text(encoding="utf-8")
    assert repr(result).splitlines()[0].replace("<", "&lt;") in page
    assert page.count("<img") == 3
    assert dh.load_result(tmp_path / "report" / "result.json") == result


def test_the_drawn_curves_cross_at_the_limit(analysis):
    result = analysis.upper_limit()
    observed, threshold = plots.hawk_curve(result).axes[0].lines[:2]
    excluded = observed.get_ydata() < threshold.get_ydata() - 1e-9
    assert np.array_equal(excluded, observed.get_xdata() > result.upper_limit)
