"""How a limit comes about, as a function of the POI."""

from typing import Any, TypeVar, Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from deficithawk.model.arrays import Floats
from deficithawk.output.arrays import floats, quantiles
from deficithawk.output.plots import canvas
from deficithawk.output.plots.figure_layout import FigureLayout, NotPlottable, Options, plot_of
from deficithawk.results.parts import CurvePoint, Estimate
from deficithawk.results.summary.render import summarise
from deficithawk.results.types import Discovery, Limit

_SMALLEST_P_SHOWN = 1e-3
_Point = TypeVar("_Point", CurvePoint, Estimate)


@plot_of("The strongest deficit, H, against the signal", Limit)
def hawk_curve(result: Limit, **options: Unpack[Options]) -> Figure:
    """The observed H against its threshold and its spread without a signal; below, the p-value.

    A POI is excluded where H is below the threshold, that is where p is at most alpha. With
    `cls: true` the lower panel shows CLs. `ax` may be a pair of axes; a single one gets H alone.
    """
    layout = FigureLayout(result, most=2, **options)
    if not result.curve:
        raise NotPlottable("This result holds no curve of H against the POI.")
    axes, (curve, poi) = layout.axes(1.1, 1.35, lower=0.45), _by_poi(result, result.curve)
    observed, threshold = floats(p.statistic for p in curve), floats(p.threshold for p in curve)
    axes.plot(poi, observed, ".-", color=canvas.ink(), zorder=3, label="Observed")
    # Under a sawtooth alpha, a line between the thresholds would invent values.
    style, size = "o" if isinstance(result, Discovery) else "-", 0.4 * canvas.small_font()
    axes.plot(poi, threshold, style, ms=size, color=canvas.RED, label=r"Threshold, $\alpha$")
    canvas.draw_band(axes, poi, quantiles(point.expected for point in curve), "No signal")
    axes.set_ylabel("H")
    for lower in layout.panels[1:]:
        _draw_p_values(lower, result, None)
        _mark_expected_limit(lower, result)
    return _finish(layout, result, poi)


@plot_of("The test against the signal, with its expected band", Limit)
def cls_curve(result: Limit, **options: Unpack[Options]) -> Figure:
    """CLs against the POI, with the band that is expected without signal or unknown background.

    Without `cls: true` it shows the p-value.
    """
    layout = FigureLayout(result, **options)
    if not any(point.expected_p for point in result.curve):
        raise NotPlottable("This result holds no expected p-values.")
    axes, (curve, poi) = layout.axes(1.1, 1.15), _by_poi(result, result.curve)
    _draw_p_values(axes, result, r"$\alpha$")
    canvas.draw_band(axes, poi, quantiles(point.expected_p for point in curve))
    return _finish(layout, result, poi)


def _by_poi(result: Limit, points: list[_Point]) -> tuple[list[_Point], Floats]:
    """The points in order, and their POI in the physical unit."""
    points = sorted(points, key=lambda point: point.poi)
    return points, floats(point.poi for point in points) * result.poi_quantity.scale


def _draw_p_values(axes: Axes, result: Limit, alpha_label: str | None) -> None:
    curve, poi = _by_poi(result, result.curve)
    p_values, alpha = floats(p.p_value for p in curve), floats(p.alpha for p in curve)
    axes.plot(poi, p_values, ".-", color=canvas.ink(), zorder=3, label="Observed")
    axes.set_yscale("log")
    # Every p-value of an empty interval may lie far below alpha.
    axes.set_ylim(min(_SMALLEST_P_SHOWN, alpha.max() / 30 or 1, p_values.max() / 30 or 1), 1.5)
    axes.yaxis.set_major_locator(LogLocator(numticks=5))
    axes.set_ylabel(r"$\mathdefault{CL_s}$" if result.settings.get("cls") else "p-value")
    if isinstance(result, Discovery) and result.alpha_lower and "cl" in result.settings:
        # The hawk's alpha, with every tooth that the result knows of.
        spent, fine = _by_poi(result, result.alpha_lower)
        left = 1 - result.settings["cl"] - floats(point.value for point in spent)
        beyond, within = poi > fine.max(), (poi[0] <= fine) & (fine <= poi[-1])
        poi, alpha = np.append(fine[within], poi[beyond]), np.append(left[within], alpha[beyond])
    axes.plot(poi, alpha, "-", color=canvas.RED, label=alpha_label)


def _mark_expected_limit(axes: Axes, result: Limit) -> None:
    band = canvas.drawable_band(quantiles([result.band]) * result.poi_quantity.scale)[:, 0]
    if np.isfinite(band[2]):
        errors = np.nan_to_num(np.diff(band[1:4]))[:, None]
        label = r"Expected limit $\mathdefault{\pm 1}\sigma$"
        style: Any = {"color": canvas.BLUE, "transform": axes.get_xaxis_transform(), "label": label}
        axes.errorbar(band[2], 0.12, xerr=errors, fmt="D", **style)


@plot_of("The share of alpha that the lower limit spends", Discovery)
def alpha_lower(result: Discovery, **options: Unpack[Options]) -> Figure:
    """alpha_LL(s): the chance that the core's lower limit excludes a true signal.

    The rest of alpha is left for the hawk, which cannot exclude a POI where none is left.
    """
    layout = FigureLayout(result, **options)
    if not result.alpha_lower:
        raise NotPlottable("This result holds no curve of alpha_LL against the POI.")
    points, poi = _by_poi(result, result.alpha_lower)
    spent = floats(point.value for point in points)
    errors = floats(point.error or 0 for point in points)
    axes = layout.axes(1.1, 1.1)
    axes.plot(poi, spent, "-", color=canvas.ink(), lw=1.3, label=r"$\alpha_\mathrm{LL}$")
    if errors.any():
        ends = spent - errors, spent + errors
        axes.fill_between(
            poi, *ends, color=canvas.GREY, lw=0, zorder=1.5, label="Monte Carlo error"
        )
    if "cl" in result.settings:
        alpha = 1 - result.settings["cl"]
        axes.axhline(alpha, color=canvas.RED, label=rf"$\alpha$ = {alpha:.3g}")
        left = np.minimum(spent, alpha), alpha
        axes.fill_between(
            poi, *left, color=canvas.BLUE, alpha=0.25, lw=0, label="Left for the hawk"
        )
    axes.set(ylim=(0, 1.05 * axes.get_ylim()[1]), ylabel="Chance of a false exclusion")
    return _finish(layout, result, poi)


def _finish(layout: FigureLayout, result: Limit, poi: Floats) -> Figure:
    """Mark the limits in every panel, and label the POI axis."""
    unconstrained = result.unconstrained_limit * result.power_constrained
    marks = [
        (result.pyhf_limit, canvas.GREY, "-.", "pyhf's CLs limit"),
        (result.upper_limit, canvas.PURPLE, "-", "Upper limit"),
        (unconstrained, canvas.PURPLE, ":", "Without the power constraint"),
        (getattr(result, "lower_limit", None), canvas.PURPLE, "-.", "Lower limit"),
    ]
    for axes in layout.panels:
        for limit, colour, style, label in marks:
            if limit:
                x = limit * result.poi_quantity.scale
                axes.axvline(x, color=colour, linestyle=style, linewidth=1.4, label=label)
        canvas.log_if_even(axes.xaxis, poi)
    layout.panels[-1].set_xlabel(layout.poi_label)
    # The caption says why the curve does not cross alpha at the limit, if it does not.
    beyond = [point for point in result.curve if point.poi > result.upper_limit > 0][:2]
    words = summarise(result).headline
    if (result.frozen or {}).get("control") and beyond and all(p.p_value > p.alpha for p in beyond):
        words += ". Higher signals would put more events in a control channel than it has."
    return layout.finish(words)
