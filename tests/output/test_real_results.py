"""The outputs on what an analysis really returns."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import deficithawk as dh
from deficithawk import plots
from deficithawk.inference.cuts import Cut, _cut_in_words
from deficithawk.inference.projections import projections
from deficithawk.model.space import Axis, Space
from deficithawk.model.spread import Spread
from deficithawk.model.yields import Yields
from deficithawk.output.plots.lettering import Lettering
from deficithawk.output.report import page as report_page


def assumptions(result):
    return report_page(result, []).partition("<h2>Assumptions")[2].partition("<h2>")[0]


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
    assert page.count("<img") == 4
    assert dh.load_result(tmp_path / "report" / "result.json") == result


def test_the_drawn_curves_cross_at_the_limit(analysis):
    result = analysis.upper_limit()
    observed, threshold = plots.hawk_curve(result).axes[0].lines[:2]
    excluded = observed.get_ydata() < threshold.get_ydata() - 1e-9
    assert np.array_equal(excluded, observed.get_xdata() > result.upper_limit)


def three_bins(counts, signal, background, regions):
    return dh.Analysis(
        {
            "observables": {"x": {"bins": 3, "range": [0, 3]}},
            "data": {"values": counts},
            "signal": {"values": signal},
            "backgrounds": {"known": {"values": background}},
            "regions": regions,
        }
    )


def test_the_summary_shows_the_one_bin_that_has_the_signal():
    analysis = three_bins([12, 3, 0], [0.1, 0.1, 4], [7, 4, 2], "full")
    result = analysis.hypotest(1, toys=200, workers=1)
    (key,) = result.region.key_bins
    # The weighted signal is s^2 / (s + b).
    assert key.sensitivity == pytest.approx((16 / 6) / (16 / 6 + 0.01 / 7.1 + 0.01 / 4.1))
    text = " ".join(repr(result).split())
    assert "bin 2 (2 <= x < 3) 99.9% 0 4 2 the rest of the region 0.144% 15 0.2 11" in text


def test_the_excess_that_the_hawk_avoids_is_named_beside_a_weaker_pyhf_limit():
    analysis = three_bins([2, 3, 30], [1, 1, 1], [2, 2, 2], {"x": "below"})
    result = analysis.upper_limit(toys=400, workers=1)
    text = " ".join(repr(replace(result, pyhf_limit=3 * result.upper_limit)).split())
    assert "excess in bin 2 (2 <= x < 3) (30 observed, 2 known background). pyhf must" in text


def with_control_channel():
    def sample(name, yields, factor):
        modifier = {"name": factor, "type": "normfactor", "data": None}
        return {"name": name, "data": yields, "modifiers": [modifier]}

    return {
        "version": "1.0.0",
        "channels": [
            {"name": "CR", "samples": [sample("top", [100], "k")]},
            {"name": "SR", "samples": [sample("top", [2, 2], "k"), sample("new", [3, 3], "mu")]},
        ],
        "observations": [{"name": "CR", "data": [110]}, {"name": "SR", "data": [1, 30]}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }


@pytest.mark.parametrize(
    ("observables", "cut_away"), [(None, (2, 3)), ({"SR": {"x": {"edges": [0, 5, 10]}}}, (5, 10))]
)
def test_a_control_channel_is_not_drawn_as_cut_away(observables, cut_away):
    keys = {"control": ["CR"], "observables": observables, "toys": 200, "workers": 1}
    result = dh.hypotest(1, None, with_control_channel(), regions={"bin": "below"}, **keys)
    shaded = {
        (patch.get_label(), (patch.get_x(), patch.get_x() + patch.get_width()))
        for axes in result.plot().axes
        for patch in axes.patches
        if patch.get_label() in ("Control channel", "Cut away")
    }
    assert shaded == {("Control channel", (0, 1)), ("Cut away", cut_away)}


@pytest.mark.parametrize("control", [["CR"], None])
def test_a_report_says_that_control_channels_must_be_clean(control):
    analysis = dh.Analysis(
        {"workspace": {"path": with_control_channel()}, "regions": {"channel": ["SR"]}, "toys": 200}
    ).replace(control=control)
    same = [{"op": "replace", "path": "/measurements/0/name", "value": "n"}]
    scan = analysis.scan(scan={"signals": [{"patch": same}]}, workers=1)
    for result in (analysis.hypotest(1, workers=1), scan):
        said = "control channels hold no unknown" in assumptions(result)
        assert said == bool(control)


def test_captions_typeset_cuts_and_leave_no_word_alone():
    caption = Lettering().caption(
        "Winning region: -2 <= x < 30 cm. It is the one that is drawn.", 56, None
    )
    assert caption == "Winning region: -2 ≤ x < 30 cm.\nIt is the one that is drawn."


def test_an_inspection_draws_the_model_without_the_data(analysis):
    result = analysis.inspect()
    (axes,) = result.plot().axes
    assert axes.get_legend_handles_labels()[1] == ["Signal"]
    assert [view.observed for view in result.blind_projections] == [[]]


@pytest.mark.parametrize("shape", [(4, 3), (100,)])
def test_the_error_of_a_displayed_bin_keeps_the_correlations_of_its_cells(shape):
    axes = tuple(Axis(name, np.arange(size + 1.0)) for name, size in zip("xy", shape, strict=False))
    ones = np.ones(np.prod(shape))
    spread = Spread(shared=np.array([0.3 * ones]), own=0.25 * ones)
    yields = SimpleNamespace(
        space=Space.grid(axes),
        backgrounds={"a": ones, "b": 2 * ones},
        background=3 * ones,
        background_spread=spread,
    )
    view = projections(yields, None, ones, ones, {})[-1]
    cells = np.array(view.backgrounds["a"])
    assert cells.min() > 1 and view.backgrounds["b"] == pytest.approx(2 * cells)
    assert view.background_error == pytest.approx(np.sqrt((0.3 * cells) ** 2 + 0.25 * cells))


def test_labels_name_the_cuts_and_the_drawn_bins():
    axis, ones = Axis("flavour", np.arange(4.0), labels=("ee", "mumu", "")), np.ones(3)
    assert _cut_in_words("flavour", axis, Cut(0, 2)) == "flavour = ee + mumu"
    assert _cut_in_words("flavour", axis, Cut(1, 3)) == "1 <= flavour < 3"
    (view,) = projections(Yields(Space.grid((axis,)), ones), None, ones, ones, {})
    assert view.axes[0].labels == ["ee", "mumu", ""]
