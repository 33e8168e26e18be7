from dataclasses import replace
from pathlib import Path

import matplotlib.style
import numpy as np
import pytest
import result_samples as samples
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.figure import Figure

from deficithawk import load_result, plots
from deficithawk.errors import InputError
from deficithawk.output.plots.lettering import Lettering
from deficithawk.results.parts import Binning, Projection, Quantity

TAKES = {
    "alpha_lower": samples.discovery,
    "comparison": samples.comparison,
    "coverage": samples.coverage,
    "data_and_model": samples.limit,
    "exclusion_curve": samples.scan,
    "hawk_curve": samples.discovery,
    "power": samples.power,
    "sensitivity": samples.sensitivity,
    "significance": samples.discovery_scan,
    "statistic_by_region": samples.hypotest,
    "thresholds": samples.thresholds,
} | dict.fromkeys(
    ["cls_curve", "correlations", "fitted_yields", "pulls", "ranking"], samples.reviewed
)


def drawn(axes, label):
    """The first artist whose legend label starts like this."""
    handles, labels = axes.get_legend_handles_labels()
    return next(h for h, text in zip(handles, labels, strict=True) if text.startswith(label))


def only(axes, kind):
    (artist,) = (item for item in axes.collections if isinstance(item, kind))
    return artist


def caption(figure):
    return " ".join(figure.legends[0].get_title().get_text().split())


@pytest.mark.parametrize("name", plots.__all__)
# Early matplotlib 3.10 uses names that pyparsing has since deprecated.
@pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
def test_users_text_cannot_break_a_plot_in_any_style(name):
    mplhep = pytest.importorskip("mplhep")
    styles = ["default", mplhep.style.ATLAS, mplhep.style.CMS, mplhep.style.LHCb2]
    with matplotlib.style.context([styles[plots.__all__.index(name) % 4], {"text.usetex": True}]):
        figure = getattr(plots, name)(TAKES[name](samples.HOSTILE))
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "result", "message"),
    [
        ("alpha_lower", samples.limit(), "needs the result of `discover`, not that of `limit`"),
        ("coverage", {}, "not a dict"),
        ("data_and_model", samples.inspection(), "holds no data"),
        ("hawk_curve", samples.limit(curve=[]), "no curve"),
        ("statistic_by_region", samples.limit(regions=[]), "lists no regions"),
        ("exclusion_curve", replace(samples.scan(), points=[]), "No point"),
    ],
)
def test_a_result_without_what_a_plot_needs_is_refused(name, result, message):
    with pytest.raises(InputError, match=message):
        getattr(plots, name)(result)


def test_data_and_model_show_the_counts_and_the_region():
    axes, _ = plots.data_and_model(samples.limit()).axes
    assert drawn(axes, "Data")[0].get_xydata().tolist() == [[0.5, 1], [2.5, 7], [3.5, 12]]
    assert drawn(axes, "No events").get_xdata().tolist() == [1.5]
    assert drawn(axes, "Signal").get_data().values == pytest.approx([3.475] * 4)
    shade = drawn(axes, "Cut away")
    assert (shade.get_x(), shade.get_width()) == (2, 2)


def test_merged_bins_keep_the_events_and_the_edge_of_the_region():
    edges = np.geomspace(0.03, 16, 1001)
    fine = replace(samples.projection(edges=edges), inside=[1.0] * 137 + [0.0] * 863)
    (axes,) = plots.data_and_model(samples.limit(projections=[fine]), ratio=False).axes
    merged = drawn(axes, "Signal").get_data().edges
    assert len(merged) < 60
    assert edges[137] in merged
    assert (axes.get_xscale(), axes.get_ylabel()) == ("log", "Events / decade")
    events = drawn(axes, "Data")[0].get_ydata() @ np.diff(np.log10(merged))
    assert events == pytest.approx(sum(fine.observed))


def test_channels_without_edges_share_a_panel():
    channels = [samples.projection("bin", None, f"SR{index}", (0, 1)) for index in range(9)]
    _, axes = plots.data_and_model(samples.limit(projections=channels)).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == [p.channel for p in channels]


def test_a_map_has_the_first_observable_across_and_outlines_the_region():
    plane = Projection(
        channel=None,
        axes=[
            Binning(name="r", unit="cm", edges=[0.0, 1.0, 2.0]),
            Binning(name="time", unit=None, edges=[0.0, 10.0, 20.0, 30.0]),
        ],
        observed=[1.0, 2.0, 3.0, 4.0, 5.0, 6.0],
        signal=[1.0] * 6,
        background=[0.0] * 6,
        inside=[0.0, 1.0, 1.0, 0.0, 0.0, 0.0],
    )
    axes = plots.data_and_model(samples.limit(projections=[plane])).axes[0]
    assert axes.get_xlabel() == "r [cm]"
    assert only(axes, QuadMesh).get_array().tolist() == [[1, 4], [2, 5], [3, 6]]
    corners = np.concatenate(only(axes, LineCollection).get_segments())
    assert (corners.min(axis=0).tolist(), corners.max(axis=0).tolist()) == ([0, 10], [1, 30])


def test_intervals_become_a_map_of_their_ends():
    axes = plots.statistic_by_region(samples.limit(regions=samples.intervals(30))).axes[0]
    assert axes.get_xlabel() == "Lower cut on energy"
    assert only(axes, QuadMesh).get_array().count() == 465
    assert drawn(axes, "Winning region").get_xydata().tolist() == [[2, 5]]


@pytest.mark.parametrize(
    ("keep", "label"),
    [
        (lambda low, high: low == 0, "Upper cut on energy"),
        (lambda low, high: low == 0 or high == 40, "Share of the signal in the region"),
    ],
)
def test_other_region_sets_are_drawn_against_what_varies(keep, label):
    regions = [region for region in samples.intervals(40) if keep(*region.cuts["energy"])]
    (axes,) = plots.statistic_by_region(samples.limit(regions=regions)).axes
    assert axes.get_xlabel() == label
    assert len(axes.lines[0].get_xdata()) == len(regions)


def test_the_hawk_curve_is_in_the_physical_unit():
    result = samples.limit(poi_quantity=Quantity(name="sigma", unit="cm2", scale=1e-45))
    top, bottom = plots.hawk_curve(result).axes
    assert bottom.get_xlabel() == r"sigma [cm$\mathdefault{^{2}}$]"
    assert drawn(top, "Upper limit").get_xdata()[0] / 1e-45 == pytest.approx(result.upper_limit)
    assert 20e-45 <= bottom.get_xlim()[1] < 25e-45


def test_an_exclusion_curve_marks_the_points_that_have_no_limit():
    scan = samples.scan()
    figure = plots.exclusion_curve(replace(scan, points=scan.points[::-1]), ([2, 9], [5, 6]))
    (axes,) = figure.axes
    masses, limits = drawn(axes, "Observed").get_data()
    assert masses.tolist() == [2, 3, 5, 8, 15, 30, 70]
    assert masses[np.isnan(limits)].tolist() == [5, 15]
    marks = [drawn(axes, label).get_xdata()[0] for label in ("Failed", "Empty", "Power")]
    assert marks == [5, 15, 70]
    assert drawn(axes, "Published").get_ydata().tolist() == [5, 6]
    assert "a limit above it may only mean" in caption(figure)


@pytest.mark.parametrize("curve", [[1, 2, 3], ([1, 2], [1]), ("ab", "cd"), np.ones((5, 2))])
def test_a_malformed_published_curve_is_refused(curve):
    with pytest.raises(InputError, match=r"pair \(x, y\)"):
        plots.exclusion_curve(samples.scan(), curve)


def test_the_contour_of_two_parameters_lies_where_the_limit_is_one():
    figure = plots.exclusion_curve(samples.plane_scan())
    assert drawn(figure.axes[0], "Observed at 90% CL").get_xdata() == pytest.approx(650)
    assert "at 15 of 45 points" in caption(figure)


def test_two_parameters_along_one_line_give_a_curve():
    scan = samples.plane_scan()
    line = [p for p in scan.points if p.parameters["m1"] - p.parameters["m2"] == 200]
    (axes,) = plots.exclusion_curve(replace(scan, points=line)).axes
    assert len(drawn(axes, "Observed").get_xdata()) == len(line)


def test_points_without_a_numeric_parameter_are_listed_by_name():
    points = [samples.point(name, 2.0, model=name) for name in ("scalar", "vector")]
    (axes,) = plots.exclusion_curve(replace(samples.scan(), points=points)).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["scalar", "vector"]


def test_the_map_is_of_the_poi_when_each_point_has_its_own_scale():
    scan = samples.plane_scan()
    points = [
        replace(p, upper_limit=p.upper_limit / p.parameters["m1"], scale=1 / p.parameters["m1"])
        for p in scan.points
    ]
    assert "at 15 of 45 points" in caption(plots.exclusion_curve(replace(scan, points=points)))


def test_a_region_without_a_statistic_is_left_out():
    regions = [samples.region("a", statistic=np.nan), samples.region("b", statistic=-1.0)]
    (axes,) = plots.statistic_by_region(samples.limit(regions=regions)).axes
    assert drawn(axes, "Winning region: b").get_xdata().tolist() == [-1]


def labels(axes):
    return axes.get_legend_handles_labels()[1]


@pytest.mark.parametrize("name", plots.__all__)
def test_every_plot_draws_on_given_axes_and_keeps_latex_from_users_text(name):
    with matplotlib.style.context({"text.usetex": True}):
        figure = Figure()
        other, axes = figure.subplots(2)
        assert TAKES[name](samples.HOSTILE).plot(name, ax=axes) is figure
    assert axes.has_data()
    assert not (other.has_data() or figure.legends or axes.xaxis.label.get_usetex())
    if name == "correlations":
        # A matrix has a colour bar and named columns, and its numbers are its only text.
        assert [text.get_text() for text in axes.texts] == ["1.00", "-0.30", "-0.30", "1.00"]
    else:
        assert axes.get_legend() and axes.get_xlabel() and not axes.texts


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("stored/v1/*.json")), ids=lambda path: path.stem
)
def test_every_stored_result_plots_itself(path):
    result = load_result(path)
    if result.command == "inspect" and not result.projections:
        with pytest.raises(InputError, match="holds no data"):
            result.plot()
    else:
        assert result.plot().axes[0].has_data()


@pytest.mark.parametrize(
    ("result", "options", "message"),
    [
        (samples.limit(), {"kind": "coverage"}, "Choose from: data_and_model, hawk_curve"),
        (samples.limit(), {"ax": "left"}, "must be a matplotlib Axes"),
        (samples.limit(), {"panel": 1}, "from 0 to 0"),
        (samples.coverage(r"$\nosuch$"), {"mathtext": True}, "not valid mathtext"),
        (samples.scan(), {"colour_map": True}, "two numeric parameters"),
        (samples.plane_scan(), {"colour_map": "nosuch"}, "no colour map"),
        (samples.scan(), {"theory_uncertainty": 10}, "0.1 for 10%"),
        (samples.scan(), {"theory_uncertainty": [0.1, 0.2]}, "each of the 7 points"),
        (samples.scan(), {"theory_uncertainty": {"mu 2": 0.1}}, "no value for the point 'mu 3'"),
    ],
)
def test_a_bad_option_is_refused(result, options, message):
    with pytest.raises(InputError, match=message):
        result.plot(**options)


def test_a_caption_can_be_left_out_or_put_under_given_axes():
    assert not samples.scan().plot(caption=False).legends
    assert caption(samples.coverage().plot(caption=False)) == ""
    axes = Figure().add_subplot()
    samples.coverage().plot(ax=axes, caption=True).draw_without_rendering()
    (text,) = axes.texts
    assert text.get_text().startswith("Each point")
    assert text.get_window_extent().y1 < axes.xaxis.label.get_window_extent().y0


def test_formulas_are_typeset_only_on_request():
    result = samples.thresholds(r"$\mu$")
    assert result.plot().axes[0].get_xlabel() == r"\$\mu\$ [\$\mu\$]"
    assert result.plot(mathtext=True).axes[0].get_xlabel() == r"$\mu$ [$\mu$]"


@pytest.mark.parametrize(
    ("unit", "typeset"),
    [
        ("fb^-1", "fb$^{-1}$"),
        ("GeV/c2", "GeV/c$^{2}$"),
        ("1e-45 cm**2", "$10^{-45}$ cm$^{2}$"),
        ("cS2", "cS2"),
    ],
)
def test_units_get_their_powers_raised(unit, typeset):
    assert Lettering().unit(unit).replace(r"\mathdefault{", "").replace("}}", "}") == typeset


def test_samples_are_stacked_with_their_uncertainty_and_the_ratio_below():
    view = replace(
        samples.projection(),
        background=[2.0] * 4,
        backgrounds={"small": [0.5] * 4, "large": [1.5] * 4},
        background_error=[0.5] * 4,
        inside=[1.0] * 4,
    )
    main, ratio = samples.limit(projections=[view]).plot().axes
    assert [drawn(main, name).get_data().values[0] for name in ("small", "large")] == [0.5, 2]
    for axes, ends in ((main, (1.5, 1)), (ratio, (0.75, 0.5))):
        high, _, low = drawn(axes, "Uncertainty").get_data()
        assert (low[0], high[0] - low[0]) == ends
    assert drawn(ratio, "Data")[0].get_ydata().tolist() == [0.5, 3.5, 6]
    assert "Cut away" not in labels(main)


def test_named_bins_show_their_names():
    axis = Binning(name="flavour", unit=None, edges=[0.0, 1, 2, 3, 4], labels=[*"abcd"])
    _, ratio = samples.limit(projections=[replace(samples.projection(), axes=[axis])]).plot().axes
    assert [label.get_text() for label in ratio.get_xticklabels()] == [*"abcd"]


def test_a_flat_density_on_unequal_bins_has_one_colour():
    axes = [Binning(name=name, unit="cm", edges=[0.0, 1.0, 3.0]) for name in "xy"]
    flat = [5.0, 10.0, 10.0, 20.0]
    view = Projection(
        channel=None, axes=axes, observed=flat, signal=flat, background=[0.0] * 4, inside=[1.0] * 4
    )
    data, _, bar = samples.limit(projections=[view]).plot().axes
    assert only(data, QuadMesh).get_array().tolist() == [[5, 5], [5, 5]]
    assert bar.get_ylabel() == "Events / cm / cm"
    assert "Winning region" not in labels(data)


def test_a_band_with_empty_intervals_does_not_flood_to_the_axis():
    scan = samples.scan()
    points = [replace(p, band=p.band and replace(p.band, minus_2_sigma=0.0)) for p in scan.points]
    (axes,) = replace(scan, points=points).plot().axes
    corners = np.concatenate([p.vertices for p in drawn(axes, r"$\mathdefault{+2}").get_paths()])
    assert corners[:, 1].min() == min(p.band.minus_1_sigma for p in points if p.band)


def test_theory_lines_lie_where_the_varied_signal_is_just_excluded():
    (axes,) = samples.plane_scan().plot(theory_uncertainty=0.2).axes
    masses = drawn(axes, "Observed $").get_xdata()
    assert [np.nanmin(masses), np.nanmax(masses)] == pytest.approx(650 + 200 * np.log([0.8, 1.2]))


def test_a_prediction_follows_its_points_when_they_are_sorted():
    points = [replace(samples.point(f"{m}", 1.0, mu=m), scale=m) for m in (3.0, 1.0)]
    (axes,) = replace(samples.scan(), points=points).plot(theory_uncertainty=[0.5, 0.1]).axes
    corners = {tuple(corner) for corner in axes.collections[-1].get_paths()[0].vertices.tolist()}
    assert corners == {(1, 0.9), (1, 1.1), (3, 1.5), (3, 4.5)}


def test_the_colours_of_the_map_are_those_of_its_bar():
    mesh = only(samples.plane_scan().plot(colour_map=True).axes[0], QuadMesh)
    assert mesh.colorbar.norm is mesh.norm and mesh.get_alpha() is None
    masses = mesh.get_coordinates()[0, :-1, 0].data
    assert mesh.get_array()[0].data == pytest.approx(np.exp((masses - 650) / 200))


def test_an_empty_interval_is_not_counted_as_excluded():
    figure = samples.with_points(samples.plane_scan(), ["500_100"], lower_limit=0.9).plot()
    assert "at 14 of 45 points" in caption(figure)
    assert drawn(figure.axes[0], "Empty").get_xydata().tolist() == [[500, 100]]


@pytest.mark.parametrize("make", [samples.scan, samples.plane_scan])
def test_a_blind_scan_draws_only_what_is_expected(make):
    scan = replace(samples.blind(make()), settings={"cl": 0.95, "cls": True})
    entries = labels(scan.plot().axes[0])
    assert entries[0].startswith("Expected") and "95% CL (CLs)" in entries[0]
    assert not any(entry.startswith("Observed") for entry in entries)


def test_the_hawk_curve_names_cls_and_marks_the_references():
    result = samples.limit(settings={"cls": True}, band=samples.band(10.0), pyhf_limit=15.0)
    _, bottom = result.plot("hawk_curve").axes
    assert "CL_s" in bottom.get_ylabel()
    assert drawn(bottom, "pyhf").get_xdata()[0] == 15
    assert drawn(bottom, "Expected limit")[0].get_xdata()[0] == 10


def test_the_legend_hides_no_published_curve():
    figure = samples.scan().plot(published=([2, 9, 900], [5, 6, 300]))
    figure.draw_without_rendering()
    (axes,) = figure.axes
    line = drawn(axes, "Published")
    path = line.get_transform().transform_path(line.get_path())
    assert not path.intersects_bbox(axes.get_legend().get_window_extent(), filled=False)


def test_fitted_yields_have_poisson_intervals_and_show_empty_bins():
    result = samples.reviewed()
    control, tested = result.control_fit.yields
    fit = replace(result.control_fit, yields=[tested, replace(control, observed=[0.0, 1.0])])
    axes = replace(result, control_fit=fit).plot("fitted_yields").axes[0]
    (bar,) = drawn(axes, "Data")[2][0].get_segments()
    # Garwood's interval for one event
    assert bar[:, 1] == pytest.approx([0.1728, 3.2995], abs=1e-4)
    assert drawn(axes, "No events").get_xdata().tolist() == [2.5]
    assert drawn(axes, "Control").get_x() == 2


@pytest.mark.parametrize("make", [samples.scan, samples.plane_scan, samples.discovery_scan])
def test_axis_labels_go_where_the_style_puts_them(make):
    with matplotlib.style.context({"xaxis.labellocation": "right", "yaxis.labellocation": "top"}):
        axes = make().plot(make().plot_kinds[-1]).axes[0]
    assert (axes.xaxis.label.get_position()[0], axes.yaxis.label.get_position()[1]) == (1, 1)


def test_the_p_values_of_an_empty_interval_are_in_view():
    curve = [replace(point, p_value=1e-5 / point.poi) for point in samples.limit().curve]
    result = samples.limit(upper_limit=0.0, empty=True, curve=curve)
    assert result.plot("hawk_curve").axes[1].get_ylim()[0] < curve[-1].p_value
