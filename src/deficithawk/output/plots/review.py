"""The plots that a review asks for: of the control fit, and of what the uncertainties cost."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from deficithawk.output.columns import Floats, floats, spans
from deficithawk.output.plots import canvas
from deficithawk.output.plots.canvas import NotPlottable
from deficithawk.output.plots.figure_layout import FigureLayout, Target
from deficithawk.results.parts import ControlFit, FittedChannel
from deficithawk.results.summary.review import goodness
from deficithawk.results.summary.words import listed
from deficithawk.results.types import Result

_MOST_ROWS = 40
_MOST_NAMED_CHANNELS = 60
_MOST_NUMBERED = 15


def _fit_of(result: Result) -> ControlFit:
    if result.control_fit is None:
        raise NotPlottable("This result has no fit of control channels.")
    return result.control_fit


def _draw_pulls(axes: Axes, fit: ControlFit, names: Sequence[str]) -> None:
    """A row for each name. Those that the fit does not pull stay empty."""
    values, errors = (floats(map(each.get, names)) for each in (fit.pulls, fit.pull_errors))
    rows = np.arange(len(names))
    axes.errorbar(values, rows, xerr=errors, fmt="o", color=canvas.ink(), ms=4, label="Pull")
    reach = np.nanmax(np.append(np.abs(values) + errors, 2.7)) + 0.3
    axes.set_xlim(-reach, reach)
    axes.set_xlabel(r"$(\hat\theta - \theta_0) / \Delta\theta$")


@canvas.plot_of(Result)
def pulls(
    result: Result, *, ax: Target = None, caption: bool | None = None, mathtext: bool = False
) -> Figure:
    """How far the control fit moves each constrained parameter, and the error that it leaves."""
    layout, fit = FigureLayout(result, ax, caption, mathtext), _fit_of(result)
    if not fit.pulls:
        raise NotPlottable("The control fit has no constrained parameter to pull.")
    # A parameter that the fit narrows is of as much interest as one that it moves.
    ranked = sorted(fit.pulls, key=lambda name: fit.pull_errors[name] - abs(fit.pulls[name]))
    names = ranked[:_MOST_ROWS]
    axes = layout.axes(1.15, canvas.height_for(len(names) + 2))
    for sigmas, colour in ((2, canvas.TWO_SIGMA), (1, canvas.ONE_SIGMA)):
        axes.axvspan(-sigmas, sigmas, color=colour, lw=0)
    axes.axvline(0, color=canvas.ink(), linestyle=":", linewidth=1)
    _draw_pulls(axes, fit, names)
    canvas.name_rows(axes, names, layout.lettering)
    words = f"The fit of {listed(fit.channels)}: {goodness(fit)}."
    if len(names) < len(ranked):
        words += f" Shown are the {len(names)} of {len(ranked)} that it changes most."
    return layout.finish(words)


@canvas.plot_of(Result)
def correlations(
    result: Result, *, ax: Target = None, caption: bool | None = None, mathtext: bool = False
) -> Figure:
    """The correlations after the control fit, of its factors and its most correlated parameters."""
    layout, fit = FigureLayout(result, ax, caption, mathtext), _fit_of(result)
    if len(fit.correlations) < 2:
        raise NotPlottable("The control fit has fewer than two parameters.")
    names = list(fit.correlations)
    matrix = np.array([[fit.correlations[row][column] for column in names] for row in names])
    height = canvas.height_for(len(names) + max(map(len, names)) // 3 + 2)
    axes = layout.axes(max(height * 0.9, 1.0), height)
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    axes.figure.colorbar(image, ax=axes, pad=0.02, label="Correlation")
    canvas.name_rows(axes, names, layout.lettering)
    labels = [label.get_text() for label in axes.get_yticklabels()]
    _name_columns(axes, np.arange(len(names), dtype=float), labels)
    axes.tick_params(length=0)
    for (row, column), value in np.ndenumerate(matrix if len(names) <= _MOST_NUMBERED else []):
        style = {
            "color": "white" if abs(value) > 0.6 else "black",
            "size": 0.7 * canvas.small_font(),
        }
        axes.text(column, row, f"{round(value, 2) + 0:.2f}", style, ha="center", va="center")
    return layout.finish(f"After the fit of {listed(fit.channels)}.")


def _name_columns(axes: Axes, places: Floats, labels: Sequence[str]) -> None:
    size = canvas.small_font()
    axes.set_xticks(places, labels, fontsize=size, rotation=45, ha="right", rotation_mode="anchor")
    axes.xaxis.set_minor_locator(NullLocator())


@canvas.plot_of(Result)
def ranking(
    result: Result, *, ax: Target = None, caption: bool | None = None, mathtext: bool = False
) -> Figure:
    """The uncertainties by what they cost the limit, with their pulls in the control fit."""
    layout = FigureLayout(result, ax, caption, mathtext)
    if not (impacts := (result.frozen or {}).get("impacts")):
        raise NotPlottable("This result ranks no uncertainties.")
    names = [item["name"] for item in impacts]
    axes = layout.axes(1.15, canvas.height_for(len(names) + 5))
    costs = [item["cost"] for item in impacts]
    axes.barh(range(len(names)), costs, color=canvas.BLUE, alpha=0.6, label="Cost")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("Share by which the limit would fall without it")
    if result.control_fit is not None and set(names) & set(result.control_fit.pulls):
        axes.tick_params(which="both", top=False)
        layout.panels.append(upper := axes.twiny())
        for edge in (-1, 1):
            upper.axvline(edge, color=canvas.GREY, linestyle="--", linewidth=0.8)
        _draw_pulls(upper, result.control_fit, names)
    canvas.name_rows(axes, names, layout.lettering)
    return layout.finish("Costs are estimated from the noise in the winning region.")


@canvas.plot_of(Result)
def fitted_yields(
    result: Result, *, ax: Target = None, caption: bool | None = None, mathtext: bool = False
) -> Figure:
    """The background in each bin before and after the control fit; below, the data's excess.

    `ax` may be a pair of axes; a single one gets the yields alone.
    """
    layout, fit = FigureLayout(result, ax, caption, mathtext, most=2), _fit_of(result)
    channels = fit.yields
    ends = np.cumsum([0, *(len(channel.after.bins) for channel in channels)])
    if not layout.given:
        width = float(np.clip(len(channels) / 18, 1.2, 2.4))
        rows = layout.start(width, 1.6).add_gridspec(2, height_ratios=[2.6, 1])
        layout.add(rows[1], sharex=layout.add(rows[0]))
        layout.panels[0].tick_params(labelbottom=False)
        layout.figure.align_ylabels()
    top, last = layout.panels[0], layout.panels[-1]
    _draw_yields(top, channels)
    if last is not top:
        sigmas = _joined([channel.significance for channel in channels], channels)
        colours = np.where(sigmas > 0, canvas.RED, canvas.BLUE)
        last.bar(np.arange(ends[-1]), sigmas, 1, align="edge", color=colours, lw=0)
        last.axhline(0, color=canvas.ink(), linewidth=0.8)
        known = np.append(sigmas[np.isfinite(sigmas)], [-2.5, 2.5])
        last.set(ylabel=r"Excess [$\sigma$]", ylim=1.1 * np.clip([known.min(), known.max()], -9, 9))
    trusted = ends[sum(channel.control for channel in channels)]
    for axes in layout.panels:
        axes.axvspan(
            0, trusted, color=canvas.ONE_SIGMA, alpha=0.22, lw=0, zorder=0, label="Control"
        )
        for end in ends[1:-1]:
            axes.axvline(end, color=canvas.GREY, linewidth=0.5)
        axes.set_xlim(0, ends[-1])
    if len(channels) <= _MOST_NAMED_CHANNELS:
        names = [layout.lettering.text(channel.channel, 30) for channel in channels]
        _name_columns(last, (ends[:-1] + ends[1:]) / 2, names)
        top.tick_params(axis="x", which="both", length=0)
        last.tick_params(axis="x", which="both", length=0)
    last.set_xlabel("Bins, channel by channel")
    return layout.finish("Only the control channels are fitted, and without signal.")


def _joined(values: Sequence[list[float] | None], channels: list[FittedChannel]) -> Floats:
    pairs = zip(values, channels, strict=True)
    return np.concatenate([own or np.full(len(c.after.bins), np.nan) for own, c in pairs])


def _draw_yields(axes: Axes, channels: list[FittedChannel]) -> None:
    before, after, errors, observed = (
        _joined(values, channels)
        for values in (
            [channel.before.bins for channel in channels],
            [channel.after.bins for channel in channels],
            [channel.after.errors for channel in channels],
            [channel.observed for channel in channels],
        )
    )
    edges = np.arange(len(after) + 1)
    axes.stairs(after, edges, fill=True, color=canvas.BLUE, alpha=0.5, label="After the fit")
    hatched: dict[str, Any] = {
        "facecolor": "none",
        "edgecolor": "0.3",
        "hatch": "////",
        "linewidth": 0,
    }
    axes.stairs(after + errors, edges, baseline=after - errors, label="Its error", **hatched)
    axes.stairs(before, edges, baseline=None, color=canvas.ORANGE, lw=1.6, label="Before the fit")
    axes.errorbar(
        edges[:-1] + 0.5, observed, np.sqrt(observed), fmt="o", c=canvas.ink(), ms=4, label="Data"
    )
    every = np.concatenate([before, after, observed])
    if spans(positive := every[every > 0], 30):
        canvas.use_log(axes.yaxis, positive)
        axes.set_ylim(max(positive.min() / 2, positive.max() / 1e7), 2 * positive.max())
    axes.set_ylabel("Events")
