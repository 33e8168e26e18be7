"""Plots of simulated studies."""

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deficithawk.output.columns import Floats, floats, logarithmic, quantiles, spans
from deficithawk.output.plots import canvas
from deficithawk.output.plots.canvas import NotPlottable
from deficithawk.output.plots.figure_layout import FigureLayout, Target
from deficithawk.results.summary.limits import at_level
from deficithawk.results.summary.words import confidence, counted, physical
from deficithawk.results.types import Comparison, Coverage, Result, Sensitivity, Thresholds

_MARKERS = "osD^vP<>X"


def _against_poi(
    layout: FigureLayout,
    result: Result,
    points: list[tuple[float, float | None, float | None]],
    label: str,
) -> Axes:
    """Values with error bars. No line joins them, since they jump between the POI values."""
    if not points:
        raise NotPlottable(f"This result of `{result.command}` holds no POI values.")
    poi, values, errors = (floats(column) for column in zip(*points, strict=True))
    poi *= result.poi_quantity.scale
    axes = layout.axes(1.05, 1.05)
    bars = np.nan_to_num(errors) if np.nan_to_num(errors).any() else None
    size = (0.5 if len(poi) < 50 else 0.25) * canvas.small_font()
    axes.errorbar(poi, values, bars, fmt="o", color=canvas.ink(), ms=size, lw=1, label=label)
    if logarithmic(poi):
        canvas.use_log(axes.xaxis, poi)
    axes.set_xlabel(layout.poi_label)
    return axes


def _simulated(result: Coverage | Sensitivity) -> str:
    unknown = ", ".join(result.unknown) or "no unknown background"
    return f"{counted(result.trials, 'simulated experiment')} with {unknown}"


@canvas.plot_of(Coverage)
def coverage(
    result: Coverage, *, ax: Target = None, caption: bool | None = None, mathtext: bool = False
) -> Figure:
    """The share of intervals that hold the true POI, beside the confidence level."""
    layout = FigureLayout(result, ax, caption, mathtext)
    points = [(point.poi, point.fraction, point.error) for point in result.coverage]
    axes = _against_poi(layout, result, list(points), "Measured")
    if cl := result.settings.get("cl"):
        axes.axhline(cl, color=canvas.RED, label=confidence(result.settings))
        bottom = min(axes.get_ylim()[0], cl - 0.5 * (1 - cl))
        axes.axhspan(bottom, cl, color=canvas.RED, alpha=0.1, lw=0, label="Undercoverage")
        axes.set_ylim(bottom, 1 + 0.05 * (1 - bottom))
    axes.set_xlabel("True " + axes.get_xlabel())
    axes.set_ylabel("Coverage")
    return layout.finish(f"Each point: {_simulated(result)}.")


@canvas.plot_of(Thresholds)
def thresholds(
    result: Thresholds, *, ax: Target = None, caption: bool | None = None, mathtext: bool = False
) -> Figure:
    """The threshold on H at each POI, with its Monte Carlo error."""
    layout = FigureLayout(result, ax, caption, mathtext)
    if all(point.value is None for point in result.thresholds):
        raise NotPlottable("No POI value in this result has a threshold.")
    points = [(point.poi, point.value, point.error) for point in result.thresholds]
    label = "Exact" if result.method == "exact" else f"From {counted(result.toys, 'toy')}"
    axes = _against_poi(layout, result, points, label)
    axes.set_ylabel("Threshold on H")
    words = f"A signal is excluded{at_level(result)} if the observed H is below its threshold."
    return layout.finish(words)


@canvas.plot_of(Sensitivity)
def sensitivity(
    result: Sensitivity, *, ax: Target = None, caption: bool | None = None, mathtext: bool = False
) -> Figure:
    """The band of expected upper limits, and that of lower limits for a discovery analysis."""
    layout = FigureLayout(result, ax, caption, mathtext)
    scale = result.poi_quantity.scale
    names, bands, means = ["Upper limit"], [result.band], [result.mean]
    if result.lower_band is not None and result.lower_mean is not None:
        names.append("Lower limit")
        bands.append(result.lower_band)
        means.append(result.lower_mean)
    rows = np.arange(len(names), dtype=float)
    axes = layout.axes(1.2, canvas.height_for(3 * len(names) + 2))
    canvas.draw_band_rows(axes, rows, quantiles(bands) * scale, thickness=0.55)
    axes.plot(floats(means) * scale, rows, "D", color=canvas.ink(), clip_on=False, label="Mean")
    words = f"Limits{at_level(result)} in {_simulated(result)}"
    if len(result.points) > 1:
        words = f"For the last true signal only. {words}"
    if result.true_poi:
        axes.axvline(result.true_poi * scale, color=canvas.RED, label="True signal")
        words += f" and a signal of {physical(result.poi_quantity, result.true_poi)}"
    canvas.name_rows(axes, names, layout.lettering)
    axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
    axes.set_xlabel(layout.poi_label)
    return layout.finish(f"{words}. {result.caution}")


@canvas.plot_of(Comparison)
def comparison(
    result: Comparison, *, ax: Target = None, caption: bool | None = None, mathtext: bool = False
) -> Figure:
    """The expected limit of each candidate region set, under each speculated background."""
    layout = FigureLayout(result, ax, caption, mathtext)
    if not result.candidates:
        raise NotPlottable("This comparison holds no candidates.")
    ranked = [item.regions for item in result.ranking] + [c.regions for c in result.candidates]
    sets = list(dict.fromkeys(ranked))
    scenarios = list(dict.fromkeys(item.unknown for item in result.candidates))
    scale = result.poi_quantity.scale
    axes = layout.axes(1.2, canvas.height_for(len(scenarios) * (len(sets) + 1)))
    colours = mpl.rcParams["axes.prop_cycle"].by_key().get("color", [canvas.ink()])
    for index, name in enumerate(sets):
        items = [item for item in result.candidates if item.regions == name]
        rows: Floats = floats(scenarios.index(item.unknown) for item in items)
        rows += (index + 1) / (len(sets) + 1) - 0.5
        band = quantiles(item.band for item in items) * scale
        colour = colours[index % len(colours)]
        axes.hlines(rows, band[1], band[3], color=colour, linewidth=1.5)
        means = floats(item.mean for item in items) * scale
        axes.plot(
            means,
            rows,
            _MARKERS[index % len(_MARKERS)],
            color=colour,
            label=layout.lettering.text(name, 50),
        )
    for border in range(1, len(scenarios)):
        axes.axhline(border - 0.5, color=canvas.GREY, linewidth=0.6)
    all_means = floats(item.mean for item in result.candidates) * scale
    if spans(all_means, 8):
        ends = quantiles(item.band for item in result.candidates)[[1, 3]] * scale
        canvas.use_log(axes.xaxis, np.append(all_means, ends))
    canvas.name_rows(axes, scenarios, layout.lettering)
    axes.set_xlabel("Expected limit on " + layout.poi_label)
    words = (
        f"Mean limit{at_level(result)} and the central 68% of {counted(result.trials, 'trial')},"
        " under each speculated background. The safest region set comes first."
    )
    return layout.finish(words)
