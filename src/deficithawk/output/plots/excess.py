"""Plots of significances: those that a scan found, and those that a study expects."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deficithawk.output.columns import Columns, Floats, floats, logarithmic
from deficithawk.output.plots import canvas
from deficithawk.output.plots.canvas import NotPlottable
from deficithawk.output.plots.figure_layout import FigureLayout, Target
from deficithawk.results.points import has_significances, sorted_points
from deficithawk.results.summary.excess import sigmas
from deficithawk.results.summary.words import counted, number
from deficithawk.results.types import Scan, Sensitivity

_MOST_NAMED = 150
_LOCAL = r"Local significance [$\sigma$]"


@canvas.plot_of(Scan)
def significance(
    scan: Scan, *, ax: Target = None, caption: bool | None = None, mathtext: bool = False
) -> Figure:
    """The local significance of each signal of a discovery scan, with the global one.

    With one numeric parameter this is a curve, and with two a map. Otherwise the points are
    listed by name.
    """
    layout, columns = FigureLayout(scan, ax, caption, mathtext), Columns.of(scan)
    if not has_significances(scan):
        raise NotPlottable("Only a scan of the data with a `discovery` block has significances.")
    local = floats(point.significance for point in sorted_points(scan))
    parameters, rows = columns.parameters, np.arange(len(local), dtype=float)
    height = 1.0 if parameters else canvas.height_for(min(len(rows), _MOST_NAMED) + 2)
    axes, top, drawn = layout.axes(1.15, height), max(1.1 * np.nanmax(local), 3.2), None
    if len(parameters) == 2:
        x, y = (parameter.values for parameter in parameters)
        dots = axes.scatter(x, y, 70, local, cmap="Blues", vmin=0, vmax=top, edgecolors="0.4")
        axes.figure.colorbar(dots, ax=axes, pad=0.02, label=_LOCAL)
    elif parameters:
        x, y = parameters[0].values, local
        axes.plot(x, y, ".-", color=canvas.ink(), lw=1.8, clip_on=False, label="Observed")
        axes.set(ylim=(0, top), ylabel=_LOCAL)
        axes.margins(x=0)
        axes.grid(axis="y", linestyle=":")
        drawn = np.column_stack([x, y + 0.05 * top])
    else:
        x, y = local, rows
        axes.plot(x, y, "o", color=canvas.ink(), clip_on=False, label="Observed")
        if len(rows) <= _MOST_NAMED:
            canvas.name_rows(axes, columns.names, layout.lettering)
        else:
            axes.set(ylim=(len(rows), -1), ylabel="Signals, in the order of the table")
        axes.set(xlim=(0, top), xlabel=_LOCAL)
    for axis, parameter in zip((axes.xaxis, axes.yaxis), parameters, strict=False):
        if logarithmic(parameter.values, ratio=5):
            canvas.use_log(axis, parameter.values)
        axis.set_label_text(layout.lettering.label(parameter.name, parameter.unit))

    words = "Each significance is for its own signal, and does not allow for looking elsewhere."
    if scan.global_significance is not None and scan.largest_excess in columns.names:
        at = columns.names.index(scan.largest_excess)
        value = sigmas(scan.global_significance, scan.global_significance_is_bound)
        label = rf"Global significance: {value}$\sigma$"
        axes.plot(
            x[at],
            y[at],
            "o",
            color=canvas.RED,
            mfc="none",
            ms=13,
            mew=1.8,
            clip_on=False,
            label=label,
        )
        words = f"The global significance allows for the search over {counted(len(x), 'signal')}."
    return layout.finish(words, above=drawn)


@canvas.plot_of(Sensitivity)
def power(
    result: Sensitivity, *, ax: Target = None, caption: bool | None = None, mathtext: bool = False
) -> Figure:
    """The chance that the core reaches the threshold, against the true signal.

    The median significance goes in a second panel, or in a second axes in `ax`.
    """
    layout = FigureLayout(result, ax, caption, mathtext, most=2)
    points = sorted(result.points, key=lambda point: point.poi)
    if result.threshold is None or not points:
        raise NotPlottable("Only a study with a `discovery` block has a power.")
    if not layout.given:
        rows = layout.start(1.1, 1.35).add_gridspec(2, 1, height_ratios=[3, 2])
        layout.add(rows[1], sharex=layout.add(rows[0]))
        layout.panels[0].tick_params(labelbottom=False)
    x = floats(point.poi for point in points) * result.poi_quantity.scale
    chances, errors = floats(p.power for p in points), floats(p.power_error for p in points)
    axes, level = layout.panels[0], rf"{number(result.threshold)}$\sigma$"
    axes.errorbar(x, chances, errors, fmt="o-", color=canvas.BLUE, clip_on=False, label="Power")
    axes.set(ylim=(0, 1), ylabel=f"Power at {level}")
    axes.grid(axis="y", linestyle=":")
    for axes in layout.panels[1:]:
        medians = floats(point.median_significance for point in points)
        _draw_medians(axes, x, medians, result.threshold, level)
    for axes in layout.panels if logarithmic(x) else []:
        canvas.use_log(axes.xaxis, x)
    layout.panels[-1].set_xlabel(f"True {layout.poi_label}")
    return layout.finish(
        f"The power is the share of {counted(result.trials, 'simulated experiment')} whose core "
        f"has a local significance above {number(result.threshold)} sigma."
    )


def _draw_medians(axes: Axes, x: Floats, medians: Floats, threshold: float, label: str) -> None:
    axes.plot(x, medians, "o-", color=canvas.ink(), clip_on=False, label="Median significance")
    axes.axhline(threshold, color=canvas.RED, linestyle="--", linewidth=1.2, label=label)
    top = 1.2 * max(medians.max(), threshold)
    axes.set(ylim=(0, top), ylabel=r"Significance [$\sigma$]")
