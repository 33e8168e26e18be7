"""The plots that a review asks for: of the control fit, and of what the uncertainties cost."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deficithawk.errors import listed
from deficithawk.model.arrays import Floats
from deficithawk.output.arrays import floats
from deficithawk.output.plots import canvas, spectrum
from deficithawk.output.plots.figure_layout import FigureLayout, NotPlottable, Options, plot_of
from deficithawk.results.parts import ControlFit
from deficithawk.results.summary.common import goodness
from deficithawk.results.summary.words import percent
from deficithawk.results.types import Result

_MOST_ROWS = 40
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


@plot_of("Pulls", Result)
def pulls(result: Result, **options: Unpack[Options]) -> Figure:
    """How far the control fit moves each constrained parameter, and the error that it leaves."""
    layout, fit = FigureLayout(result, **options), _fit_of(result)
    if not fit.pulls:
        raise NotPlottable("The control fit has no constrained parameter to pull.")
    # A parameter that the fit narrows is of as much interest as one that it moves.
    ranked = sorted(fit.pulls, key=lambda name: fit.pull_errors[name] - abs(fit.pulls[name]))
    names = ranked[:_MOST_ROWS]
    axes = layout.rows(1.15, names, spare=2)
    for sigmas, colour in ((2, canvas.TWO_SIGMA), (1, canvas.ONE_SIGMA)):
        axes.axvspan(-sigmas, sigmas, color=colour, lw=0)
    axes.axvline(0, color=canvas.ink(), linestyle=":", linewidth=1)
    _draw_pulls(axes, fit, names)
    words = f"The fit of {listed(fit.channels)}: {goodness(fit)}."
    if len(names) < len(ranked):
        words += f" Shown are the {len(names)} of {len(ranked)} that it changes most."
    return layout.finish(words)


@plot_of("Correlations", Result)
def correlations(result: Result, **options: Unpack[Options]) -> Figure:
    """The correlations after the control fit, of its factors and its most correlated parameters."""
    layout, fit = FigureLayout(result, **options), _fit_of(result)
    if len(fit.correlations) < 2:
        raise NotPlottable("The control fit has fewer than two parameters.")
    names = list(fit.correlations)
    matrix = np.array([[fit.correlations[row][column] for column in names] for row in names])
    spare = max(map(len, names)) // 3 + 2
    axes = layout.rows(max((len(names) + spare + 8) / 24, 1.0), names, spare)
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    axes.figure.colorbar(image, ax=axes, pad=0.02, label="Correlation")
    labels = [label.get_text() for label in axes.get_yticklabels()]
    canvas.name_ticks(axes.xaxis, range(len(names)), labels, slanted=True)
    axes.tick_params(length=0)
    for (row, column), value in np.ndenumerate(matrix if len(names) <= _MOST_NUMBERED else []):
        style = {"color": "white" if abs(value) > 0.6 else "k", "size": 0.7 * canvas.small_font()}
        axes.text(column, row, f"{round(value, 2) + 0:.2f}", style, ha="center", va="center")
    return layout.finish(f"After the fit of {listed(fit.channels)}.")


@plot_of("The uncertainties that cost most", Result)
def ranking(result: Result, **options: Unpack[Options]) -> Figure:
    """The uncertainties by what they cost the limit, with their pulls in the control fit."""
    layout = FigureLayout(result, **options)
    if not (impacts := (result.frozen or {}).get("impacts")):
        raise NotPlottable("This result ranks no uncertainties.")
    names = [item["name"] for item in impacts]
    axes = layout.rows(1.15, names, spare=5)
    costs = [item["cost"] for item in impacts]
    axes.barh(range(len(names)), costs, color=canvas.BLUE, alpha=0.6, label="Cost")
    axes.xaxis.set_major_formatter(lambda share, _: percent(share))
    axes.set_xlabel("Share by which the limit would fall without it")
    if result.control_fit is not None and set(names) & set(result.control_fit.pulls):
        axes.tick_params(which="both", top=False)
        layout.panels.append(upper := axes.twiny())
        for edge in (-1, 1):
            upper.axvline(edge, color=canvas.GREY, linestyle="--", linewidth=0.8)
        _draw_pulls(upper, result.control_fit, names)
    return layout.finish("Costs are estimated from the noise in the winning region.")


@plot_of("The backgrounds, before and after the control fit", Result)
def fitted_yields(result: Result, **options: Unpack[Options]) -> Figure:
    """The background in each bin before and after the control fit; below, the data's excess.

    `ax` may be a pair of axes; a single one gets the yields alone.
    """
    layout, fit = FigureLayout(result, most=2, **options), _fit_of(result)
    channels, sizes = fit.yields, [len(channel.after.bins) for channel in fit.yields]

    def joined(field: str) -> Floats:
        parts = zip(map(attrgetter(field), channels), sizes, strict=True)
        return np.concatenate([own or np.full(size, np.nan) for own, size in parts])

    top = layout.axes(float(np.clip(len(channels) / 18, 1.2, 2.4)), 1.6, lower=0.4)
    edges, after = np.arange(sum(sizes) + 1.0), joined("after.bins")
    layers = [("After the fit", "#abc7fd", after)]
    drawn = spectrum.Spectrum(
        edges, joined("observed"), layers, joined("after.errors"), joined("before.bins")
    )
    spectrum.draw_spectrum(top, drawn, 1.0, after, color=canvas.ORANGE, label="Before the fit")
    for axes in layout.panels[1:]:
        sigmas = joined("significance")
        colours = np.where(sigmas > 0, canvas.RED, canvas.BLUE)
        axes.bar(edges[:-1], sigmas, 1, align="edge", color=colours, lw=0)
        axes.axhline(0, color=canvas.ink(), linewidth=0.8)
        known = np.append(sigmas[np.isfinite(sigmas)], [-2.5, 2.5])
        axes.set(ylabel=r"Excess [$\sigma$]", ylim=1.1 * np.clip([known.min(), known.max()], -9, 9))
    is_control = np.repeat([channel.control for channel in channels], sizes)
    spectrum.shade(layout.panels, edges, is_control, spectrum.CONTROL)
    layout.panels[-1].set_xlabel("Bins, channel by channel")
    spectrum.name_channels(layout.panels, [c.channel for c in channels], sizes, layout.lettering)
    return layout.finish("Only the control channels are fitted, and without signal.")
