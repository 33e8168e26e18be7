"""The data beside the model, with the winning region."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Unpack

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from deficithawk.errors import InputError
from deficithawk.inference.describe import cut_ends
from deficithawk.inference.projections import readable_starts
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.output.arrays import floats, logarithmic
from deficithawk.output.plots import canvas, spectrum
from deficithawk.output.plots.figure_layout import FigureLayout, NotPlottable, Options, plot_of
from deficithawk.results.parts import Binning, Projection, Region
from deficithawk.results.summary.words import physical, region_title
from deficithawk.results.types import Discovery, Hypotest, Inspection, Limit

_MOST_PANELS = 12
_LOG_RANGE = 10
# Petroff's ten, less the red of the signal and the greys of the cuts.
_SAMPLE_COLOURS = ("#3f90da", "#ffa90e", "#92dadd", "#832db6", "#b9ac70", "#a96b59", "#e76300")
_CUT = {"color": canvas.GREY, "label": "Cut away"}
_WINNER: dict[str, Any] = {"color": "#e0249a", "lw": 3, "zorder": 5, "label": "Winning region"}
_CORE: dict[str, Any] = {"color": "#008f5d", "linestyle": "--", "zorder": 6, "label": "Core"}
# The share of the signal within each contour, and its line.
_CONTOURS = {0.95: ":", 0.68: "-"}

# One projection, or the channels that share a panel.
_Panel = list[Projection]


@plot_of("Data and model", Limit, Hypotest, Inspection)
def data_and_model(
    result: Limit | Hypotest | Inspection,
    *,
    panel: int | None = None,
    ratio: bool = True,
    **options: Unpack[Options],
) -> Figure:
    """The observed events and the expected ones, with the winning region marked.

    The signal is drawn at the limit, or at the tested POI. A discovery shows its core, and with a
    lower limit its best fit. Each projection has the winning region's cuts on the other observables
    applied. Channels without bin edges share one panel, and very fine bins are merged. Events in
    two unbinned observables are points. Data above the model are no fault: that is unknown
    background.

    Parameters
    ----------
    panel
        Draw only this panel, counting from 0 in reading order. With `ax` the default is 0. A
        second axes in `ax` gets the ratio, or for a map the model.
    ratio
        Whether to draw the ratio of data and model below each spectrum.
    """
    layout = FigureLayout(result, most=2, **options)
    region = None if isinstance(result, Inspection) else result.region
    projections = result.projections or getattr(result, "blind_projections", [])
    if not projections:
        raise NotPlottable("This result holds no data or model to draw.")
    core, words = None, f"Signal {canvas.shown_at(result)}."
    if isinstance(result, Discovery):
        core, quantity = result.core, result.poi_quantity
        if projections[0].best_fit is not None:
            projections = [replace(p, signal=p.best_fit or p.signal) for p in projections]
            words = (
                f"Signal at the best fit, {quantity.name} = {physical(quantity, result.best_fit)}."
            )
        words += f" Core: {region_title(core)}."
    panels = _panels(projections)
    shown = _chosen(panels, 0 if panel is None and layout.given else panel)
    ratio = ratio and bool(projections[0].observed)
    places = [layout.given] if layout.given else _lay_out(layout, shown, ratio)

    totals: Counter[str] = Counter()
    for projection in projections:
        totals.update({name: sum(events) for name, events in _samples(projection).items()})
    colours = dict(zip(dict(totals.most_common()), _SAMPLE_COLOURS, strict=False))
    painter = _Painter(layout, region, core, colours, (result.frozen or {}).get("control", []))
    for group, place in zip(shown, places, strict=True):
        if _is_map(group):
            painter.maps(place, group[0])
        elif len(group) > 1:
            painter.channels(place[: 1 + ratio], group)
        else:
            painter.observable(place[: 1 + ratio], group[0])

    if region:
        words += f" Winning region: {region_title(region)}."
        firsts = (group[0] for group in shown)
        if any(set(_ends_in(region, p)) - {axis.name for axis in p.axes} for p in firsts):
            unless = ", or else the core's" * any(p.core and all(p.core) for p in projections)
            words += f" Each panel has the region's cuts on the other observables applied{unless}."
    if panel is None and len(shown) < len(panels):
        words += f" {len(shown)} of {len(panels)} panels are shown."
    return layout.finish(words, inside=len(shown) == 1 and not _is_map(shown[0]))


def _samples(projection: Projection) -> Mapping[str, list[float]]:
    """Older results hold only the sum of the backgrounds."""
    whole = {"Known background": projection.background} if any(projection.background) else {}
    return projection.backgrounds or whole


def _ends_in(region: Region, projection: Projection) -> dict[str, list[float]]:
    """For each observable that is cut on in a projection's channel, the ends of what is kept."""
    channel = str(projection.channel)
    owners = ("", channel, channel.partition("/")[0])
    split = ((*key.rpartition("/"), ends) for key, ends in cut_ends(region).items())
    return {name: ends for owner, _, name, ends in split if owner in owners}


def _cells(region: Region, projection: Projection, bins: Any) -> tuple[list[Floats], Mask]:
    """Edges along each axis, and which cells between them a region holds.

    These are the drawn `bins` that it reaches into, unless its cuts fall inside them.
    """
    edges, cuts = [floats(axis.edges) for axis in projection.axes], _ends_in(region, projection)
    held = np.reshape(bins, [len(own) - 1 for own in edges]) > 0
    ends = [cuts.get(axis.name, [axis.edges[0], axis.edges[-1]]) for axis in projection.axes]
    part = region.parts.get(str(projection.channel).partition("/")[0]) if region.parts else region
    on_edges = all(np.isin(*pair).all() for pair in zip(ends, edges, strict=True))
    if on_edges or part is None or part.where:
        return edges, held
    held = np.array(held.any() or part.channels is None)
    for k, own in enumerate(ends):
        edges[k] = np.union1d(edges[k][[0, -1]], np.clip(own, *edges[k][[0, -1]]))
        held = np.logical_and.outer(held, np.searchsorted(own, edges[k][:-1], side="right") % 2)
    return edges, held


def _is_map(panel: _Panel) -> bool:
    return len(panel[0].axes) == 2


def _panels(projections: list[Projection]) -> list[_Panel]:
    """In reading order: the channels that share a panel, the spectra, the maps."""
    shared: _Panel = []
    own: _Panel = []
    for p in projections:
        has_shape = len(p.axes) > 1 or (p.axes[0].name != "bin" and len(p.signal) > 1)
        (own if has_shape or p.channel is None else shared).append(p)
    return [shared] * bool(shared) + sorted(([p] for p in own), key=_is_map)


def _chosen(panels: list[_Panel], number: int | None) -> list[_Panel]:
    if number is None:
        winners_first = sorted(panels, key=lambda group: not any(any(p.inside) for p in group))
        kept = set(map(id, winners_first[:_MOST_PANELS]))
        return [group for group in panels if id(group) in kept]
    if not isinstance(number, int | np.integer) or not 0 <= number < len(panels):
        raise InputError(f"panel: choose a number from 0 to {len(panels) - 1}, not {number!r}.")
    return [panels[number]]


def _lay_out(layout: FigureLayout, panels: list[_Panel], ratio: bool) -> list[list[Axes]]:
    """The axes of each panel. Channels side by side and maps take a whole row."""
    blind = not panels[0][0].observed
    narrow = [group for group in panels if len(group) == 1 and not _is_map(group)]
    maps = sum(map(_is_map, panels))
    # Spectra go two to a row. An odd one joins the first pair, so that no place stays empty.
    counts = [2] * (len(narrow) // 2)
    if len(narrow) % 2:
        counts = [3, *counts[1:]] if counts else [1]
    counts = [1] * (len(panels[0]) > 1) + counts
    heights = [1.0 if ratio else 0.8] * len(counts) + [0.8] * maps
    wide = len(narrow) > 1 or (maps and not blind) or len(panels[0]) > 12
    figure = layout.start(2.0 if 3 in counts else 1.7 if wide else 1.1, 0.3 + sum(heights))
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    places = []
    for row, count in enumerate(counts + [1 if blind else 2] * maps):
        across = grid[row].subgridspec(1, count)
        cells = [across[k] for k in range(count)]
        if row >= len(counts):
            places.append(list(map(layout.add, cells)))
        else:
            places += [
                layout.add_pair(c, 1 / 3, hspace=0) if ratio else [layout.add(c)] for c in cells
            ]
    return places


@dataclass(frozen=True)
class _Painter:
    """Draws each kind of panel. Only the largest samples have `colours`, the largest first."""

    layout: FigureLayout
    region: Region | None
    core: Region | None
    colours: dict[str, str]
    control: list[str]

    def channels(self, place: list[Axes], projections: list[Projection]) -> None:
        names, sizes = [str(p.channel) for p in projections], [len(p.signal) for p in projections]
        edges = np.arange(sum(sizes) + 1.0)
        self._spectrum(place, projections, edges, np.arange(sum(sizes)), 1.0)
        spectrum.name_channels(place, names, sizes, self.layout.lettering)
        is_control = np.repeat(np.isin(names, self.control), sizes)
        spectrum.shade(place, edges, is_control, spectrum.CONTROL)
        if self.region:
            inside = np.concatenate([p.inside for p in projections])
            spectrum.shade(place, edges, (inside == 0) & ~is_control, _CUT)
        in_core = np.concatenate([p.core or [False] * len(p.signal) for p in projections])
        _mark_core(place, edges, in_core)

    def observable(self, place: list[Axes], projection: Projection) -> None:
        (axis,), starts = projection.axes, np.arange(len(projection.signal))
        # Bins with errors were merged where their correlations were known.
        if not (axis.labels or any(projection.background_error or [])):
            starts = readable_starts(floats(projection.inside))
        edges = floats(axis.edges)[[*starts, -1]]
        for axes in place:
            self._scale(axes.xaxis, axis)
        widths, per = self._measure([axis], [edges])
        self._spectrum(place, [projection], edges, starts, widths)
        if projection.channel in self.control:
            spectrum.shade(place, edges, starts >= 0, spectrum.CONTROL)
        elif self.region:
            (cuts,), held = _cells(self.region, projection, projection.inside)
            spectrum.shade(place, cuts, ~held, _CUT)
        only_core = all(projection.core or [False])
        if self.core and projection.core and not only_core:
            (cuts,), held = _cells(self.core, projection, projection.core)
            _mark_core(place, cuts, held)
        place[-1].set_xlabel(self.layout.lettering.label(axis.name, axis.unit))
        place[0].set_ylabel(per)
        self._title(place[0], projection.channel, "Events in the core" * only_core)

    def maps(self, place: list[Axes], projection: Projection) -> None:
        x, y = (floats(axis.edges) for axis in projection.axes)
        areas, per = self._measure(projection.axes, [x, y])
        model = "Signal + background" if any(projection.background) else "Signal"
        layers = {"Data": floats(projection.observed)} if projection.observed else {}
        layers[model] = floats(projection.signal) + floats(projection.background)
        layers = {title: values.reshape(areas.shape) / areas for title, values in layers.items()}

        as_points = projection.events is not None
        coloured = [layers[model]] if as_points else layers.values()
        top, typical = max(values.max() for values in coloured) or 1.0, layers[model].mean()
        norm = Normalize(0, top)
        if top > _LOG_RANGE * typical > 0:
            lowest = min(values.min(initial=top, where=values > 0) for values in coloured)
            norm = LogNorm(max(min(typical / 10, 0.5 / areas.max()), lowest / 2), top)
        for axes, (title, values) in zip(place, layers.items(), strict=False):
            for axis, binning in zip((axes.xaxis, axes.yaxis), projection.axes, strict=True):
                self._scale(axis, binning)
                canvas.set_label(axis, self.layout.lettering.label(binning.name, binning.unit))
            mesh = None
            if as_points and title != model:
                _draw_events(axes, projection)
            else:
                filled = np.ma.masked_equal(values.T, 0)
                mesh = axes.pcolormesh(x, y, filled, norm=norm, cmap="Blues", rasterized=True)
            if self.region and projection.channel not in self.control:
                cells = _cells(self.region, projection, projection.inside)
                _outline(axes, *cells, capstyle="projecting", joinstyle="miter", **_WINNER)
            if self.core and projection.core:
                halo = [withStroke(linewidth=3.5, foreground="white")]
                cells = _cells(self.core, projection, projection.core)
                _outline(axes, *cells, lw=2, path_effects=halo, **_CORE)
            self._title(axes, projection.channel, title)
        if mesh is not None:
            axes.figure.colorbar(mesh, ax=axes, label=per)

    def _spectrum(
        self, place: list[Axes], views: list[Projection], edges: Floats, starts: Ints, widths: Any
    ) -> None:
        """Of projections side by side, with the bins from each of the `starts` on merged."""

        def merged(parts: list[Any], missing: float = 0.0) -> Floats:
            filled = [own or [missing] * len(p.signal) for own, p in zip(parts, views, strict=True)]
            return np.add.reduceat(np.concatenate(filled, dtype=float), starts)

        names = dict.fromkeys(name for view in views for name in _samples(view))
        samples = {name: merged([_samples(view).get(name) for view in views]) for name in names}
        model = sum(samples.values(), merged([view.signal for view in views]))
        # The largest goes on top, where a log axis hides none of the smaller ones.
        layers = [
            (self.layout.lettering.text(name, 30), colour, samples.pop(name))
            for name, colour in self.colours.items()
            if name in samples
        ]
        if samples:
            layers.append(("Other backgrounds", "#717581", np.sum([*samples.values()], axis=0)))
        observed = merged([view.observed for view in views], np.nan)
        error = merged([view.background_error for view in views])
        drawn = spectrum.Spectrum(edges, observed, layers, error, model)
        inside = merged([view.inside for view in views]) > 0
        peak = (model / widths)[inside | ~inside.any()].max(keepdims=True)
        label = "Signal + background" if drawn.background.any() else "Signal"
        spectrum.draw_spectrum(place[0], drawn, widths, peak, color=canvas.RED, label=label)
        for axes in place[1:]:
            spectrum.draw_ratio(axes, drawn)
            place[0].tick_params(which="both", labelbottom=False)

    def _measure(self, axes: list[Binning], edges: list[Floats]) -> tuple[Floats, str]:
        """What to divide counts by, and the label. Unequal bins would show their own shape."""
        lettering, widths, pers = self.layout.lettering, [], []
        for axis, own in zip(axes, edges, strict=True):
            if axis.labels:
                widths.append(np.ones(len(axis.labels)))
            elif logarithmic(floats(axis.edges)):
                widths.append(np.diff(np.log10(own)))
                pers.append("decade")
            else:
                widths.append(np.diff(own))
                name = f"unit of {lettering.text(axis.name, 30)}"
                pers.append(lettering.unit(axis.unit) if axis.unit else name)
        sizes = reduce(np.multiply.outer, widths)
        if all(np.allclose(own, own[0], rtol=0.02, atol=0) for own in widths):
            return np.ones_like(sizes), "Events / bin"
        return sizes, " / ".join(["Events", *pers])

    def _scale(self, axis: Axis, binning: Binning) -> None:
        edges, names = floats(binning.edges), binning.labels
        if binning.name == "bin" and len(edges) <= 21 and (np.diff(edges) == 1).all():
            names = names or [f"{edge:g}" for edge in edges[:-1]]
        if names and len(names) <= spectrum.MOST_NAMES:
            spectrum.name_bins(axis, edges, names, self.layout.lettering)
        elif logarithmic(edges):
            canvas.use_log(axis, edges)
        elif binning.name == "bin":
            axis.set_major_locator(MaxNLocator(integer=True))

    def _title(self, axes: Axes, *parts: str | None) -> None:
        if text := ": ".join(filter(None, parts)):
            title = self.layout.lettering.text(text, 60)
            axes.set_title(title, loc="right", fontsize=canvas.small_font())


def _mark_core(place: list[Axes], edges: Floats, held: Mask) -> None:
    """A bar along the top of the spectrum, with a line down from each end."""
    for low, high in spectrum.runs(edges, held):
        across = place[0].get_xaxis_transform()
        bar: dict[str, Any] = {"color": _CORE["color"], "linewidth": 4, "solid_capstyle": "butt"}
        place[0].plot([low, high], [1, 1], transform=across, clip_on=False, zorder=6, **bar)
        for axes in place:
            for end in (low, high):
                axes.axvline(end, linewidth=1.5, **_CORE)


def _outline(axes: Axes, edges: list[Floats], held: Mask, **style: Any) -> None:
    """Draw the sides that part the cells inside from those outside, if there are both."""
    if held.all() or not held.any():
        return
    # With a node on either side of each edge, the contour between them lies on the edge.
    x, y = (np.repeat(own, 2) for own in edges)
    nodes = np.pad(np.kron(held.T, np.ones((2, 2))), 1)
    lines: Any = contour_generator(x, y, nodes, line_type="Separate").lines(0.5)
    axes.add_collection(LineCollection(lines, clip_on=False, **style), autolim=False)


def _draw_events(axes: Axes, projection: Projection) -> None:
    """Points, and contours around the densest part of the signal, by area on the page."""
    x, y = np.reshape(projection.events or [], (-1, 2)).T
    size = canvas.small_font() * np.clip(4 / (len(x) + 1) ** 0.4, 0.15, 0.45)
    axes.plot(x, y, "o", color=canvas.ink(), ms=size, mew=0, zorder=3, label="Data")
    edges = [floats(axis.edges) for axis in projection.axes]
    axes.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    signal = floats(projection.signal)
    scales = axes.xaxis.get_transform(), axes.yaxis.get_transform()
    drawn = [scale.transform(own) for scale, own in zip(scales, edges, strict=True)]
    areas = np.outer(*map(np.diff, drawn))
    density = signal.reshape(areas.shape) / areas
    order = np.argsort(-density, axis=None)
    # The outer bins reach to the frame, so that the contours do too.
    places = [
        scale.inverted().transform(np.concatenate([own[:1], (own[:-1] + own[1:]) / 2, own[-1:]]))
        for scale, own in zip(scales, drawn, strict=True)
    ]
    for share, style in _CONTOURS.items():
        last = np.searchsorted(np.cumsum(signal[order]), share * signal.sum())
        # A signal that is flat at this level has no contour but its own rounding.
        level = 0.99 * density.flat[order[min(last, len(order) - 1)]]
        if level > density.min():
            values = np.pad(density, 1, mode="edge").T
            axes.contour(*places, values, [level], colors=canvas.RED, linestyles=style, zorder=2)
            axes.plot([], [], style, color=canvas.RED, label=f"{share:.0%} of the signal")
