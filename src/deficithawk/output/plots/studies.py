"""Plots of simulated studies."""

from collections.abc import Sequence
from typing import Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deficithawk.model.arrays import Floats
from deficithawk.output.arrays import floats, quantiles, spans
from deficithawk.output.plots import canvas
from deficithawk.output.plots.figure_layout import FigureLayout, NotPlottable, Options, plot_of
from deficithawk.results.summary.common import at_level
from deficithawk.results.summary.words import confidence, counted, number, physical
from deficithawk.results.types import Comparison, Coverage, Result, Sensitivity, Thresholds

_MARKERS = "osD^vP<>X"


def _against_poi(
    layout: FigureLayout, result: Result, points: Sequence[tuple[float | None, ...]], label: str
) -> Axes:
    """Values with error bars. No line joins them, since they jump between the POI values."""
    if all(value is None for _, value, _ in points):
        raise NotPlottable(f"This result of `{result.command}` holds no value at any POI.")
    poi, values, errors = (floats(column) for column in zip(*points, strict=True))
    poi *= result.poi_quantity.scale
    axes = layout.axes(1.05, 1.05)
    bars = np.nan_to_num(errors) if np.nan_to_num(errors).any() else None
    size = (0.5 if len(poi) < 50 else 0.25) * canvas.small_font()
    axes.errorbar(poi, values, bars, fmt="o", color=canvas.ink(), ms=size, lw=1, label=label)
    canvas.log_if_even(axes.xaxis, poi)
    axes.set_xlabel(layout.poi_label)
    return axes


def _simulated(result: Coverage | Sensitivity) -> str:
    unknown = ", ".join(result.unknown) or "no unknown background"
    return f"{counted(result.trials, 'simulated experiment')} with {unknown}"


@plot_of("Coverage", Coverage)
def coverage(result: Coverage, **options: Unpack[Options]) -> Figure:
    """The share of intervals that hold the true POI, beside the confidence level."""
    layout = FigureLayout(result, **options)
    points = [(point.poi, point.fraction, point.error) for point in result.coverage]
    axes = _against_poi(layout, result, points, "Measured")
    if cl := result.settings.get("cl"):
        axes.axhline(cl, color=canvas.RED, label=confidence(result.settings))
        bottom = min(axes.get_ylim()[0], cl - 0.5 * (1 - cl))
        axes.axhspan(bottom, cl, color=canvas.RED, alpha=0.1, lw=0, label="Undercoverage")
        axes.set_ylim(bottom, 1 + 0.05 * (1 - bottom))
    axes.set_xlabel("True " + axes.get_xlabel())
    axes.set_ylabel("Coverage")
    return layout.finish(f"Each point: {_simulated(result)}.")


@plot_of("Thresholds", Thresholds)
def thresholds(result: Thresholds, **options: Unpack[Options]) -> Figure:
    """The threshold on H at each POI, with its Monte Carlo error."""
    layout = FigureLayout(result, **options)
    points = [(point.poi, point.value, point.error) for point in result.thresholds]
    label = "Exact" if result.method == "exact" else f"From {counted(result.toys, 'toy')}"
    axes = _against_poi(layout, result, points, label)
    axes.set_ylabel("Threshold on H")
    words = f"A signal is excluded{at_level(result)} if the observed H is below its threshold."
    return layout.finish(words)


@plot_of("Expected limits", Sensitivity)
def sensitivity(result: Sensitivity, **options: Unpack[Options]) -> Figure:
    """The band of expected upper limits, and that of lower limits for a discovery analysis."""
    layout = FigureLayout(result, **options)
    scale = result.poi_quantity.scale
    names, bands, means = ["Upper limit"], [result.band], [result.mean]
    if result.lower_band is not None and result.lower_mean is not None:
        names.append("Lower limit")
        bands.append(result.lower_band)
        means.append(result.lower_mean)
    rows = np.arange(len(names), dtype=float)
    axes = layout.rows(1.2, names, spare=2 * len(names) + 2)
    canvas.draw_band(axes, rows, quantiles(bands) * scale, thickness=0.55)
    axes.plot(floats(means) * scale, rows, "D", color=canvas.ink(), clip_on=False, label="Mean")
    words = f"Limits{at_level(result)} in {_simulated(result)}"
    if len(result.points) > 1:
        words = f"For the last true signal only. {words}"
    if result.true_poi:
        axes.axvline(result.true_poi * scale, color=canvas.RED, label="True signal")
        words += f" and a signal of {physical(result.poi_quantity, result.true_poi)}"
    axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
    axes.set_xlabel(layout.poi_label)
    return layout.finish(f"{words}. {result.caution}")


@plot_of("Expected limits by region set", Comparison)
def comparison(result: Comparison, **options: Unpack[Options]) -> Figure:
    """The expected limit of each candidate region set, under each speculated background."""
    layout = FigureLayout(result, **options)
    if not result.candidates:
        raise NotPlottable("This comparison holds no candidates.")
    ranked = [item.regions for item in result.ranking] + [c.regions for c in result.candidates]
    sets = list(dict.fromkeys(ranked))
    scenarios = list(dict.fromkeys(item.unknown for item in result.candidates))
    scale = result.poi_quantity.scale
    axes = layout.rows(1.2, scenarios, spare=len(scenarios) * len(sets))
    colours = mpl.rcParams["axes.prop_cycle"].by_key().get("color", [canvas.ink()])
    for index, name in enumerate(sets):
        items = [item for item in result.candidates if item.regions == name]
        rows: Floats = floats(scenarios.index(item.unknown) for item in items)
        rows += (index + 1) / (len(sets) + 1) - 0.5
        band = quantiles(item.band for item in items) * scale
        colour, marker = colours[index % len(colours)], _MARKERS[index % len(_MARKERS)]
        axes.hlines(rows, band[1], band[3], color=colour, linewidth=1.5)
        means = floats(item.mean for item in items) * scale
        axes.plot(means, rows, marker, color=colour, label=layout.lettering.text(name, 50))
    for border in range(1, len(scenarios)):
        axes.axhline(border - 0.5, color=canvas.GREY, linewidth=0.6)
    all_means = floats(item.mean for item in result.candidates) * scale
    if spans(all_means, 8):
        ends = quantiles(item.band for item in result.candidates)[[1, 3]] * scale
        canvas.use_log(axes.xaxis, np.append(all_means, ends))
    axes.set_xlabel("Expected limit on " + layout.poi_label)
    words = (
        f"Mean limit{at_level(result)} and the central 68% of {counted(result.trials, 'trial')},"
        " under each speculated background. The safest region set comes first."
    )
    return layout.finish(words)


@plot_of("The median significance and the power", Sensitivity)
def power(result: Sensitivity, **options: Unpack[Options]) -> Figure:
    """The chance that the core reaches the threshold, against the true signal.

    The median significance goes in a second panel, or in a second axes in `ax`.
    """
    layout = FigureLayout(result, most=2, **options)
    points = sorted(result.points, key=lambda point: point.poi)
    if result.threshold is None or not points:
        raise NotPlottable("Only a study with a `discovery` block has a power.")
    axes, level = layout.axes(1.1, 1.35, lower=0.67), rf"{number(result.threshold)}$\sigma$"
    x = floats(point.poi for point in points) * result.poi_quantity.scale
    chances, errors = floats(p.power for p in points), floats(p.power_error for p in points)
    axes.errorbar(x, chances, errors, fmt="o-", color=canvas.BLUE, clip_on=False, label="Power")
    axes.set(ylim=(0, 1), ylabel=f"Power at {level}")
    axes.grid(axis="y", linestyle=":")
    for axes in layout.panels[1:]:
        medians = floats(point.median_significance for point in points)
        axes.plot(x, medians, "o-", color=canvas.ink(), clip_on=False, label="Median significance")
        axes.axhline(result.threshold, color=canvas.RED, linestyle="--", linewidth=1.2, label=level)
        top = 1.2 * max(medians.max(), result.threshold)
        axes.set(ylim=(0, top), ylabel=r"Significance [$\sigma$]")
    for axes in layout.panels:
        canvas.log_if_even(axes.xaxis, x)
    layout.panels[-1].set_xlabel(f"True {layout.poi_label}")
    return layout.finish(
        f"The power is the share of {counted(result.trials, 'simulated experiment')} whose core "
        f"has a local significance above {number(result.threshold)} sigma."
    )
