"""How a limit comes about, as a function of the POI."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from deficithawk.output.columns import Floats, floats, logarithmic, quantiles
from deficithawk.output.plots import canvas
from deficithawk.output.plots.canvas import NotPlottable
from deficithawk.output.plots.figure_layout import FigureLayout, Target
from deficithawk.results.parts import CurvePoint
from deficithawk.results.summary.content import summarise
from deficithawk.results.summary.words import uses_cls
from deficithawk.results.types import Discovery, Limit

_SMALLEST_P_SHOWN = 1e-3


@canvas.plot_of(Limit)
def hawk_curve(
    result: Limit, *, ax: Target = None, caption: bool | None = None, mathtext: bool = False
) -> Figure:
    """The observed H against its threshold and its spread without a signal; below, the p-value.

    A POI is excluded where H is below the threshold, that is where p is at most alpha. With
    `cls: true` the lower panel shows CLs. `ax` may be a pair of axes; a single one gets H alone.
    """
    layout = FigureLayout(result, ax, caption, mathtext, most=2)
    if not result.curve:
        raise NotPlottable("This result holds no curve of H against the POI.")
    curve = sorted(result.curve, key=lambda point: point.poi)
    poi = floats(point.poi for point in curve) * result.poi_quantity.scale
    if not layout.given:
        rows = layout.start(1.1, 1.35).add_gridspec(2, height_ratios=[2.2, 1])
        layout.add(rows[1], sharex=layout.add(rows[0]))
        layout.panels[0].tick_params(labelbottom=False)
        layout.figure.align_ylabels()
    top, last = layout.panels[0], layout.panels[-1]

    observed = floats(point.statistic for point in curve)
    threshold = floats(point.threshold for point in curve)
    top.plot(poi, observed, ".-", color=canvas.ink(), zorder=3, label="Observed")
    # Under a sawtooth alpha, a line between the thresholds would invent values.
    style = "o" if isinstance(result, Discovery) else "-"
    top.plot(
        poi,
        threshold,
        style,
        markersize=0.4 * canvas.small_font(),
        color=canvas.RED,
        label=r"Threshold, $\alpha$",
    )
    canvas.draw_band(top, poi, quantiles(point.expected for point in curve), "No signal")
    top.set_ylabel("H")

    if last is not top:
        _draw_p_values(last, result, poi, curve)
    last.set_xlabel(layout.poi_label)
    for axes in layout.panels:
        _mark_limits(axes, result)
        _scale_poi_axis(axes, poi)
    return layout.finish(_caption(result))


@canvas.plot_of(Limit)
def cls_curve(
    result: Limit, *, ax: Target = None, caption: bool | None = None, mathtext: bool = False
) -> Figure:
    """CLs against the POI, with the band that is expected without signal or unknown background.

    Without `cls: true` it shows the p-value.
    """
    layout = FigureLayout(result, ax, caption, mathtext)
    if not any(point.expected_p for point in result.curve):
        raise NotPlottable("This result holds no expected p-values.")
    curve = sorted(result.curve, key=lambda point: point.poi)
    poi = floats(point.poi for point in curve) * result.poi_quantity.scale
    axes, alpha = layout.axes(1.1, 1.15), floats(point.alpha for point in curve)
    observed = floats(point.p_value for point in curve)
    axes.plot(poi, observed, ".-", color=canvas.ink(), zorder=3, label="Observed")
    canvas.draw_band(axes, poi, quantiles(point.expected_p for point in curve))
    axes.plot(*_alpha_left(result, poi, alpha), "-", color=canvas.RED, label=r"$\alpha$")
    _label_p_axis(axes, result, alpha)
    _mark_limits(axes, result)
    _scale_poi_axis(axes, poi)
    axes.set_xlabel(layout.poi_label)
    return layout.finish(_caption(result))


def _caption(result: Limit) -> str:
    """The headline, and why the curve does not cross alpha at the limit, if it does not."""
    beyond = [point for point in result.curve if point.poi > result.upper_limit > 0][:2]
    words = summarise(result).headline
    if (result.frozen or {}).get("control") and beyond and all(p.p_value > p.alpha for p in beyond):
        words += ". Higher signals would put more events in a control channel than it has."
    return words


def _draw_p_values(axes: Axes, result: Limit, poi: Floats, curve: list[CurvePoint]) -> None:
    p_values, alpha = floats(p.p_value for p in curve), floats(p.alpha for p in curve)
    axes.plot(poi, p_values, ".-", color=canvas.ink())
    axes.plot(*_alpha_left(result, poi, alpha), "-", color=canvas.RED)
    _label_p_axis(axes, result, alpha)
    band = canvas.drawable_band(quantiles([result.band]) * result.poi_quantity.scale)[:, 0]
    if np.isfinite(band[2]):
        axes.errorbar(
            band[2],
            0.12,
            xerr=np.nan_to_num([[band[2] - band[1]], [band[3] - band[2]]]),
            fmt="D",
            color=canvas.BLUE,
            transform=axes.get_xaxis_transform(),
            label=r"Expected limit $\mathdefault{\pm 1}\sigma$",
        )


def _label_p_axis(axes: Axes, result: Limit, alpha: Floats) -> None:
    axes.set_yscale("log")
    axes.set_ylim(min(_SMALLEST_P_SHOWN, alpha.max() / 30 or 1), 1.5)
    axes.yaxis.set_major_locator(LogLocator(numticks=5))
    axes.set_ylabel(r"$\mathdefault{CL_s}$" if uses_cls(result.settings) else "p-value")


def _alpha_left(result: Limit, poi: Floats, alpha: Floats) -> tuple[Floats, Floats]:
    """The hawk's alpha over the range of `poi`, with every tooth that the result knows of."""
    if not (isinstance(result, Discovery) and result.alpha_lower and "cl" in result.settings):
        return poi, alpha
    fine = floats(point.poi for point in result.alpha_lower) * result.poi_quantity.scale
    left = 1 - result.settings["cl"] - floats(point.value for point in result.alpha_lower)
    beyond, within = poi > fine.max(), (poi[0] <= fine) & (fine <= poi[-1])
    return np.append(fine[within], poi[beyond]), np.append(left[within], alpha[beyond])


@canvas.plot_of(Discovery)
def alpha_lower(
    result: Discovery, *, ax: Target = None, caption: bool | None = None, mathtext: bool = False
) -> Figure:
    """alpha_LL(s): the chance that the core's lower limit excludes a true signal.

    The rest of alpha is left for the hawk, which cannot exclude a POI where none is left.
    """
    layout = FigureLayout(result, ax, caption, mathtext)
    if not result.alpha_lower:
        raise NotPlottable("This result holds no curve of alpha_LL against the POI.")
    points = sorted(result.alpha_lower, key=lambda point: point.poi)
    poi = floats(point.poi for point in points) * result.poi_quantity.scale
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
    _mark_limits(axes, result)
    _scale_poi_axis(axes, poi)
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.set_xlabel(layout.poi_label)
    axes.set_ylabel("Chance of a false exclusion")
    return layout.finish(summarise(result).headline)


def _mark_limits(axes: Axes, result: Limit) -> None:
    marks = [(result.upper_limit, "-", "Upper limit")]
    if result.power_constrained:
        marks.append((result.unconstrained_limit, ":", "Without the power constraint"))
    if isinstance(result, Discovery):
        marks.append((result.lower_limit, "-.", "Lower limit"))
    if result.pyhf_limit:
        x = result.pyhf_limit * result.poi_quantity.scale
        axes.axvline(x, color=canvas.GREY, linestyle="-.", linewidth=1.4, label="pyhf's CLs limit")
    for poi, style, label in marks:
        if poi > 0:
            x = poi * result.poi_quantity.scale
            axes.axvline(x, color=canvas.PURPLE, linestyle=style, linewidth=1.4, label=label)


def _scale_poi_axis(axes: Axes, poi: Floats) -> None:
    if logarithmic(poi):
        canvas.use_log(axes.xaxis, poi)
