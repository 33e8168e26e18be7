"""Counts along one axis: stacked backgrounds, a model's line, the data, and their ratio."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator
from scipy.special import gammaincinv

from deficithawk.model.arrays import Floats, Mask
from deficithawk.output.arrays import spans
from deficithawk.output.plots import canvas
from deficithawk.output.plots.lettering import Lettering

MOST_NAMES = 60
CONTROL = {"color": canvas.ONE_SIGMA, "label": "Control channel"}
_MOST_NUMBERED = 36
_LOG_RANGE = 100
_HIGHEST_LINEAR_RATIO = 4
_ONE_SIGMA_TAIL = 0.158655


@dataclass(frozen=True)
class Spectrum:
    """Events per bin. `observed` is NaN where it is blind.

    `layers` are the label, colour and events of each background, from the top of the stack down.
    `error` is that of their sum. `model` is drawn as a line.
    """

    edges: Floats
    observed: Floats
    layers: list[tuple[str, str, Floats]]
    error: Floats
    model: Floats

    @property
    def background(self) -> Floats:
        return sum((events for _, _, events in self.layers), np.zeros_like(self.model))


def draw_spectrum(
    axes: Axes, spectrum: Spectrum, widths: Floats | float, in_view: Floats, **line: Any
) -> None:
    """Draw the events over `widths`. A log axis reaches down to the data, and to `in_view`."""
    edges, model = spectrum.edges, spectrum.model / widths
    height = background = spectrum.background / widths
    for label, colour, events in spectrum.layers:
        axes.stairs(height, edges, fill=True, color=colour, lw=0, zorder=0.5, label=label)
        height = np.maximum(height - events / widths, 0)
    _hatch(axes, edges, background, spectrum.error / widths)
    axes.stairs(model, edges, baseline=None, lw=1.8, zorder=2, **line)
    high = _draw_counts(axes, spectrum, widths)[spectrum.observed > 0]

    top = np.concatenate([model, background + spectrum.error / widths, high]).max() or 1.0
    relevant = np.where(np.isnan(spectrum.observed), model, spectrum.observed / widths)
    relevant = np.append(relevant[relevant > 0], in_view[in_view > 0])
    if spans(np.append(relevant, top), _LOG_RANGE / 3):
        bulk = np.median(background[background > 0]) if background.any() else top
        lowest = max(min(relevant.min(), bulk), relevant.min() / _LOG_RANGE, top * 1e-7)
        axes.set_yscale("log")
        axes.set_ylim(lowest / 5, top * 2)
    else:
        axes.set_ylim(0, top * 1.1)


def draw_ratio(axes: Axes, spectrum: Spectrum) -> None:
    """The data over the known background; over the whole model where that misses some events."""
    edges, background, total = spectrum.edges, spectrum.background, spectrum.model
    complete = background.any() and background[(spectrum.observed > 0) & (total > 0)].all()
    base = background if complete else total
    base = np.where(base > 0, base, np.nan)
    axes.axhline(1, color=canvas.ink() if complete else canvas.RED, lw=0.8, zorder=1)
    _hatch(axes, edges, np.ones_like(base), spectrum.error / base)
    if complete:
        axes.stairs(total / base, edges, baseline=None, color=canvas.RED, lw=1.4, zorder=2)
    high = _draw_counts(axes, spectrum, base)
    axes.set_ylabel("Data / bkg." if complete else "Data / model", loc="center")

    ratio = spectrum.observed / base
    seen = ratio > 0
    if np.count_nonzero(ratio > _HIGHEST_LINEAR_RATIO) > 0.25 * seen.sum():
        axes.set_yscale("log")
        axes.set_ylim(min(ratio[seen].min(), 1) / 3, 3 * np.quantile(ratio[seen], 0.9))
    else:
        shown = np.concatenate([high[seen], ratio, total / base])
        reach = 1.15 * np.abs(shown[shown >= 0] - 1).max(initial=0) or 1
        axes.set_ylim(max(0, 1 - reach), min(1 + reach, _HIGHEST_LINEAR_RATIO + 0.4))
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    over = _centres(axes, edges)[(ratio > axes.get_ylim()[1])]
    style: dict[str, Any] = {"color": canvas.ink(), "transform": axes.get_xaxis_transform()}
    axes.plot(over, np.full(len(over), 0.93), "^", markersize=0.5 * canvas.small_font(), **style)


def _centres(axes: Axes, edges: Floats) -> Floats:
    if axes.get_xscale() == "log":
        return np.sqrt(edges[:-1] * edges[1:])
    return (edges[:-1] + edges[1:]) / 2


def _hatch(axes: Axes, edges: Floats, values: Floats, errors: Floats) -> None:
    if (errors > 0).any():
        low = np.maximum(values - errors, 0)
        style: dict[str, Any] = {"fill": False, "hatch": "/////", "edgecolor": "0.35", "lw": 0}
        axes.stairs(values + errors, edges, baseline=low, zorder=1, label="Uncertainty", **style)


def _draw_counts(axes: Axes, spectrum: Spectrum, divisor: Floats | float) -> Floats:
    """Draw the observed counts over `divisor`, and return the tops of their error bars."""
    counts, centres = spectrum.observed, _centres(axes, spectrum.edges)
    values = counts / divisor
    # Garwood's central 68% interval on a Poisson mean
    low = np.nan_to_num(gammaincinv(counts, _ONE_SIGMA_TAIL)) / divisor
    high = gammaincinv(counts + 1, 1 - _ONE_SIGMA_TAIL) / divisor
    seen, empty = values > 0, values == 0
    marks: dict[str, Any] = {"color": canvas.ink(), "markersize": 0.45 * canvas.small_font()}
    errors = np.abs([values - low, high - values])[:, seen]
    # Where bins differ in width, a horizontal bar shows each one's extent.
    drawn_widths = np.diff(axes.xaxis.get_transform().transform(spectrum.edges))
    extents = np.array([centres - spectrum.edges[:-1], spectrum.edges[1:] - centres])[:, seen]
    across = extents if spans(drawn_widths, 1.6) else None
    if (seen | empty).any():
        bars: dict[str, Any] = {"lw": 1, "capsize": 0, "zorder": 3, **marks}
        axes.errorbar(centres[seen], values[seen], errors, across, "o", label="Data", **bars)
    # Empty bins make the deficit, so they get a mark on the axis, whatever its scale.
    if empty.any():
        marks |= {"mfc": "none", "transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(centres[empty], values[empty], "o", label="No events", **marks)
    axes.set_xlim(spectrum.edges[0], spectrum.edges[-1])
    return high


def runs(edges: Floats, chosen: Mask) -> Floats:
    """The two ends of each run of chosen bins."""
    return edges[np.flatnonzero(np.diff(np.pad(chosen, 1)))].reshape(-1, 2)


def shade(panels: list[Axes], edges: Floats, chosen: Mask, style: dict[str, Any]) -> None:
    for axes in panels:
        for low, high in runs(edges, chosen):
            axes.axvspan(low, high, lw=0, zorder=0, alpha=0.22, **style)


def name_bins(axis: Axis, edges: Floats, names: Sequence[str], lettering: Lettering) -> None:
    labels = [lettering.text(name, 28) for name in names]
    crowded = max(map(len, labels)) * np.ptp(edges) / np.diff(edges).min() > 55
    canvas.name_ticks(
        axis, (edges[:-1] + edges[1:]) / 2, labels, crowded and axis is axis.axes.xaxis
    )
    font = canvas.small_font() * (0.7 if len(names) > 30 else 1)
    axis.set_tick_params(which="both", length=0, labelsize=font)


def name_channels(
    panels: list[Axes], names: list[str], sizes: list[int], lettering: Lettering
) -> None:
    """Label an axis on which channels lie side by side, with `sizes` bins of width 1."""
    borders, axis = np.cumsum([0.0, *sizes]), panels[-1].xaxis
    panels[0].set_ylabel("Events / bin")
    if len(names) > MOST_NAMES:
        canvas.set_label(axis, f"Bins of {len(names):,} channels, side by side")
        return
    for axes in panels:
        name_bins(axes.xaxis, borders, names, lettering)
        for border in borders[1:-1] if max(sizes) > 1 else []:
            axes.axvline(border, color=canvas.ink(), linewidth=0.7, linestyle=":")
    if len(names) < sum(sizes) <= _MOST_NUMBERED:
        # Each bin's number within its channel, between the axis and the channels' names.
        font = 0.8 * canvas.small_font()
        numbers = [str(index) if size > 1 else "" for size in sizes for index in range(size)]
        axis.set_remove_overlapping_locs(False)
        axis.set_ticks(np.arange(len(numbers)) + 0.5, numbers, minor=True, fontsize=font)
        axis.set_tick_params(which="minor", pad=4)
        axis.set_tick_params(which="major", pad=6 + 1.2 * font)
