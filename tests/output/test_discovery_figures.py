"""The core, the best fit and single events in the figure of data and model, and LaTeX labels."""

import json
from dataclasses import replace

import numpy as np
import pytest
import result_samples as samples
from click.testing import CliRunner

import deficithawk as dh
from deficithawk.cli.verbs import deficithawk
from deficithawk.output.plots import figure_layout


def labelled(axes, label):
    return [artist for artist in axes.get_children() if artist.get_label() == label]


@pytest.fixture(scope="module")
def found():
    counts = np.full((2, 2, 3), 5)
    counts[1, 0, 1], counts[0, :, 0] = 25, 40
    observables = {"time": {"edges": [0, 1, 2]}, "r": {"edges": [0, 4, 5]}}
    return dh.discover(
        counts,
        observables=observables | {"energy": {"edges": [0, 1, 2, 3]}},
        signal=np.ones((2, 2, 1)) * [0, 1, 0],
        backgrounds={"flat": np.full((2, 2, 3), 5)},
        regions={"time": "above"},
        core={"time": [1, 2], "r": [0, 4]},
        toys=200,
        workers=1,
    )


def test_the_core_is_marked_along_each_of_its_cuts(found):
    for panel, ends in enumerate([[1, 2], [0, 4], []]):
        axes = found.plot(panel=panel).axes[0]
        assert [line.get_xdata()[0] for line in labelled(axes, "Core")] == ends
    (outline,) = labelled(found.plot(panel=3).axes[0], "Core")
    corners = {tuple(corner) for side in outline.get_segments() for corner in side}
    assert corners == {(1, 0), (2, 0), (1, 4), (2, 4)}


def test_the_spectrum_has_the_events_of_the_core_and_its_best_fit(found):
    assert found.projections[-1].observed == [5, 25, 5]
    (model,) = labelled(found.plot(panel=2).axes[0], "Signal + background")
    assert model.get_data().values == pytest.approx([5, 25, 5])


def test_three_spectra_leave_no_place_empty(found):
    figure = found.plot()
    figure.draw_without_rendering()
    boxes = [axes.get_position() for axes in figure.axes]
    for box in boxes:
        row = [other for other in boxes if other.y0 < (box.y0 + box.y1) / 2 < other.y1]
        assert sum(other.width for other in row) > 0.65


def test_a_core_that_is_no_box_is_marked_by_its_bins():
    keys = {"signal": [1] * 4, "backgrounds": {"b": [3] * 4}, "regions": "full", "toys": 200}
    result = dh.discover([3] * 4, core={"where": "(bin < 1) | (bin > 3)"}, workers=1, **keys)
    assert [line.get_xdata()[0] for line in labelled(result.plot().axes[0], "Core")] == [0, 1, 3, 4]


def test_unbinned_events_in_two_observables_are_points():
    events = {"s1": [5.0, 20.0, 61.0], "s2": [300.0, 900.0, 4000.0]}
    analysis = dh.Analysis(
        {
            "observables": {"s1": {"range": [3, 70]}, "s2": {"range": [200, 8000]}},
            "data": {"events": events},
            "signal": {"pdf": "exp(-0.5 * (log(s2 / 1000) / 0.4)**2) / s2"},
            "regions": "full",
        }
    )
    axes = analysis.inspect(show_data=True).plot(panel=2).axes[0]
    (points,) = labelled(axes, "Data")
    assert points.get_xydata().T.tolist() == list(events.values())
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "log")
    assert (*axes.get_xlim(), *axes.get_ylim()) == (3, 70, 200, 8000)
    assert all(view.events is None for view in analysis.inspect().blind_projections)


@pytest.mark.parametrize("columns", [0, 2])
def test_significances_by_name_and_in_a_plane(columns):
    scan = samples.discovery_scan()
    places = ({"a": float(k % 3), "b": float(k // 3)} if columns else {} for k in range(7))
    points = [replace(p, parameters=own) for p, own in zip(scan.points, places, strict=True)]
    axes = replace(scan, points=points, parameters=[]).plot("significance").axes[0]
    assert axes.lines[-1].get_xydata().tolist() == [[0, 2] if columns else [3, 6]]


def test_the_command_line_typesets_formulas_on_request(tmp_path, monkeypatch):
    path, labels, name = tmp_path / "analysis.json", [], r"$\sigma_\mathrm{SI}$"
    path.write_text(
        json.dumps({"version": 1, "signal": [1], "regions": "full", "poi": {"name": name}})
    )
    render = figure_layout.render

    def watched(figure, kind):
        labels.append(figure.axes[0].get_xlabel())
        return render(figure, kind)

    monkeypatch.setattr(figure_layout, "render", watched)
    command = ["thresholds", str(path), "--poi", "3", "--mathtext"]
    assert "--report" in str(CliRunner().invoke(deficithawk, command).exception)
    for arguments in (command, command[:-1]):
        CliRunner().invoke(deficithawk, [*arguments, "--report", str(tmp_path)])
    assert labels[::2] == [name, name.replace("$", r"\$")]
