"""The data beside the model, with the winning region."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator, NullLocator

from deficithawk.errors import InputError
from deficithawk.inference.describe import cut_ends
from deficithawk.output.columns import Floats, floats, logarithmic
from deficithawk.output.plots import canvas
from deficithawk.output.plots.canvas import NotPlottable
from deficithawk.output.plots.events import draw_events
from deficithawk.output.plots.figure_layout import FigureLayout, Target
from deficithawk.output.plots.spectrum import Spectrum, draw_ratio, draw_spectrum, sample_colours
from deficithawk.results.parts import Binning, Projection, Region
from deficithawk.results.summary.words import physical, region_title
from deficithawk.results.types import Discovery, Hypotest, Inspection, Limit

_MOST_PANELS = 12
_MOST_NAMES = 60
_MOST_NUMBERED = 36
_LOG_RANGE = 10
_OUTLINE = "#e0249a"
_CORE: dict[str, Any] = {"color": "#008f5d", "linestyle": "--", "zorder": 6, "label": "Core"}
_CUT = {"color": canvas.GREY, "alpha": 0.22, "label": "Cut away"}
_CONTROL = {"color": canvas.ONE_SIGMA, "alpha": 0.22, "label": "Control channel"}

# One projection, or the channels that share a panel.
_Panel = list[Projection]


@canvas.plot_of(Limit, Hypotest, Inspection)
def data_and_model(
    result: Limit | Hypotest | Inspection,
    *,
    panel: int | None = None,
    ratio: bool = True,
    ax: Target = None,
    caption: bool | None = None,
    mathtext: bool = False,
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
    layout = FigureLayout(result, ax, caption, mathtext, most=2)
    region, projections = None, result.projections
    if isinstance(result, Inspection):
        projections = projections or result.blind_projections
    else:
        region = result.region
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

    control = (result.frozen or {}).get("control", [])
    painter, drawn = (
        _Painter(layout, region, core, sample_colours(projections), ratio, control),
        None,
    )
    for group, place in zip(shown, places, strict=True):
        if _is_map(group):
            painter.maps(place, group[0])
        elif len(group) > 1:
            drawn = painter.channels(place, group)
        else:
            drawn = painter.observable(place, group[0])

    if region:
        words += f" Winning region: {region_title(region)}."
        firsts = (group[0] for group in shown)
        if any(set(_ends_in(region, p)) - {axis.name for axis in p.axes} for p in firsts):
            unless = ", or else the core's" * any(p.core and all(p.core) for p in projections)
            words += f" Each panel has the region's cuts on the other observables applied{unless}."
    if panel is None and len(shown) < len(panels):
        words += f" {len(shown)} of {len(panels)} panels are shown."
    return layout.finish(words, above=drawn if len(shown) == 1 else None)


def _own_region(region: Region | None, projection: Projection) -> Region | None:
    """Of a combination's region, the piece in the part that a projection shows."""
    if region is None or not region.parts:
        return region
    return region.parts.get(str(projection.channel).partition("/")[0])


def _ends_in(region: Region | None, projection: Projection) -> dict[str, list[float]]:
    """For each observable that is cut on in a projection's channel, the ends of what is kept."""
    if region is None:
        return {}
    channel = str(projection.channel)
    owners = ("", channel, channel.partition("/")[0])
    split = ((*key.rpartition("/"), ends) for key, ends in cut_ends(region).items())
    return {name: ends for owner, _, name, ends in split if owner in owners}


def _is_map(panel: _Panel) -> bool:
    return len(panel[0].axes) == 2


def _has_no_shape(projection: Projection) -> bool:
    if projection.channel is None or len(projection.axes) != 1:
        return False
    return projection.axes[0].name == "bin" or len(projection.signal) == 1


def _panels(projections: list[Projection]) -> list[_Panel]:
    """In reading order: the channels that share a panel, the spectra, the maps."""
    shared = [p for p in projections if _has_no_shape(p)]
    own = [[p] for p in projections if not _has_no_shape(p)]
    return [shared] * bool(shared) + sorted(own, key=_is_map)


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

    def spectrum(cell: SubplotSpec) -> list[Axes]:
        if not ratio:
            return [layout.add(cell)]
        rows = cell.subgridspec(2, 1, height_ratios=[3, 1], hspace=0)
        main = layout.add(rows[0])
        return [main, layout.add(rows[1], sharex=main)]

    def across(row: int, count: int) -> list[SubplotSpec]:
        cells = grid[row].subgridspec(1, count)
        return [cells[k] for k in range(count)]

    places = [spectrum(cell) for row, count in enumerate(counts) for cell in across(row, count)]
    for row in range(len(counts), len(heights)):
        places.append([layout.add(cell) for cell in across(row, 1 if blind else 2)])
    return places


@dataclass(frozen=True)
class _Painter:
    layout: FigureLayout
    region: Region | None
    core: Region | None
    colours: dict[str, str]
    ratio: bool
    control: list[str]

    def channels(self, place: list[Axes], projections: list[Projection]) -> Floats:
        borders = np.cumsum([0, *(len(p.signal) for p in projections)])
        spectrum = Spectrum.joining(projections, np.arange(borders[-1] + 1.0))
        used, drawn = self._spectrum(place, spectrum, np.ones(borders[-1]))
        is_control = np.repeat([p.channel in self.control for p in projections], np.diff(borders))
        self._shade(used, _runs(spectrum, is_control), _CONTROL)
        if self.region:
            self._shade(used, _runs(spectrum, (spectrum.inside == 0) & ~is_control), _CUT)
        if self.core:
            in_core = np.concatenate([p.core or [False] * len(p.signal) for p in projections])
            _mark_core(used, _runs(spectrum, in_core))
        used[0].set_ylabel("Events / bin")
        if len(projections) > _MOST_NAMES:
            used[-1].set_xlabel(f"Bins of {len(projections):,} channels, side by side")
            return drawn
        for border in borders[1:-1] if borders[-1] > len(projections) else []:
            # No higher than the drawing, so that no line runs through the legend.
            top = drawn[np.abs(drawn[:, 0] - border) < 1, 1].max()
            style: dict[str, Any] = {"color": canvas.ink(), "linewidth": 0.7, "linestyle": ":"}
            used[0].plot([border] * 2, [used[0].get_ylim()[0], top], **style)
            for axes in used[1:]:
                axes.axvline(border, **style)
        for axes in used:
            self._name_bins(axes.xaxis, borders, [p.channel or "" for p in projections])
        if len(projections) < borders[-1] <= _MOST_NUMBERED:
            self._number_bins(used[-1].xaxis, projections)
        return drawn

    def observable(self, place: list[Axes], projection: Projection) -> Floats:
        (axis,), lettering = projection.axes, self.layout.lettering
        fine = Spectrum.joining([projection], floats(axis.edges))
        spectrum = fine if axis.labels else fine.coarser()
        for axes in place[: 1 + self.ratio]:
            self._scale(axes.xaxis, axis)
        widths, per = self._measure(axis, spectrum.edges)
        used, drawn = self._spectrum(place, spectrum, widths)
        low, high = fine.edges[[0, -1]]
        if projection.channel in self.control:
            self._shade(used, [(low, high)], _CONTROL)
        elif cuts := self._cuts_within_bins(projection):
            self._shade(used, np.reshape([low, *cuts[0], high], (-1, 2)), _CUT)
        elif self.region:
            self._shade(used, _runs(fine, fine.inside == 0), _CUT)
        only_core = bool(projection.core) and all(projection.core or [])
        if not only_core and (core := self._core_grid(projection)):
            (edges,), held = core
            _mark_core(used, edges[np.flatnonzero(np.diff(np.pad(held, 1)))].reshape(-1, 2))
        used[-1].set_xlabel(lettering.label(axis.name, axis.unit))
        used[0].set_ylabel(f"Events / {per or 'bin'}")
        self._title(used[0], projection.channel, "Events in the core" * only_core)
        return drawn

    def maps(self, place: list[Axes], projection: Projection) -> None:
        x, y = (floats(axis.edges) for axis in projection.axes)
        widths, pers = zip(*map(self._measure, projection.axes, (x, y)), strict=True)
        if any(pers):
            widths, pers = zip(*map(self._density, projection.axes, (x, y)), strict=True)
        areas = np.outer(*widths)
        model = "Signal + background" if any(projection.background) else "Signal"
        layers = {"Data": floats(projection.observed)} if projection.observed else {}
        layers[model] = floats(projection.signal) + floats(projection.background)
        layers = {title: values.reshape(areas.shape) / areas for title, values in layers.items()}
        inside = floats(projection.inside).reshape(areas.shape)
        outline = [] if (inside == 1).all() else _outline(x, y, inside > 0)
        if cuts := self._cuts_within_bins(projection):
            kept = np.outer(*(np.arange(len(ends) - 1) % 2 == 0 for ends in cuts))
            outline = _outline(floats(cuts[0]), floats(cuts[1]), kept)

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
                axis.set_label_text(self.layout.lettering.label(binning.name, binning.unit))
            mesh = None
            if as_points and title != model:
                draw_events(axes, projection)
            else:
                filled = np.ma.masked_equal(values.T, 0)
                mesh = axes.pcolormesh(x, y, filled, norm=norm, cmap="Blues", rasterized=True)
            if outline:
                lines = LineCollection(outline, linewidth=3, capstyle="projecting", zorder=5)
                lines.set(clip_on=False, color=_OUTLINE, label="Winning region")
                axes.add_collection(lines, autolim=False)
            if (core := self._core_grid(projection)) and core[1].any() and not core[1].all():
                lines = LineCollection(
                    _outline(core[0][0], core[0][1], core[1]), linewidth=2, **_CORE
                )
                lines.set(
                    clip_on=False, path_effects=[withStroke(linewidth=3.5, foreground="white")]
                )
                axes.add_collection(lines, autolim=False)
            self._title(axes, projection.channel, title)
        if mesh is not None:
            per = " / ".join(filter(None, pers)) or "bin"
            axes.figure.colorbar(mesh, ax=axes, label=f"Events / {per}")

    def _core_grid(self, projection: Projection) -> tuple[list[Floats], np.ndarray] | None:
        """Edges along each axis, and which of the bins between them the core reaches into."""
        if not projection.core:
            return None
        edges, own = (
            [floats(axis.edges) for axis in projection.axes],
            _own_region(self.core, projection),
        )
        cuts = _ends_in(self.core, projection)
        if own is None or own.where or not cuts:
            return edges, np.reshape(projection.core, [len(each) - 1 for each in edges])
        # A box is drawn at its own cuts, which may fall inside the drawn bins.
        held = np.array(any(projection.core) or own.channels is None)
        for k, axis in enumerate(projection.axes):
            ends = edges[k][[0, -1]]
            low, high = np.clip(cuts.get(axis.name, ends), *ends)
            edges[k] = np.unique([*ends, low, high])
            held = np.logical_and.outer(held, edges[k][:-1] == low)
        return edges, held

    def _spectrum(
        self, place: list[Axes], spectrum: Spectrum, widths: Floats
    ) -> tuple[list[Axes], Floats]:
        """The axes that were used, and the top of the drawing."""
        used = place[: 1 + self.ratio]
        drawn = draw_spectrum(used[0], spectrum, widths, self.colours, self.layout.lettering)
        if len(used) > 1:
            draw_ratio(used[1], spectrum)
            used[0].tick_params(which="both", labelbottom=False)
        return used, drawn

    def _shade(self, place: list[Axes], spans: Iterable[Any], style: dict[str, Any]) -> None:
        for low, high in spans:
            for axes in place if high > low else []:
                axes.axvspan(low, high, lw=0, zorder=0, **style)

    def _cuts_within_bins(self, projection: Projection) -> list[list[float]] | None:
        """The region's own cuts, if they fall inside the drawn bins, as unbinned ones do."""
        region = _own_region(self.region, projection)
        if region is None or region.where or all(share in (0, 1) for share in projection.inside):
            return None
        ends = _ends_in(self.region, projection)
        return [ends.get(a.name, [a.edges[0], a.edges[-1]]) for a in projection.axes]

    def _measure(self, axis: Binning, edges: Floats) -> tuple[Floats, str]:
        """What to divide counts by. In unequal bins they would show the binning's own shape."""
        widths, per = self._density(axis, edges)
        if np.allclose(widths, widths[0], rtol=0.02, atol=0):
            return np.ones_like(widths), ""
        return widths, per

    def _density(self, axis: Binning, edges: Floats) -> tuple[Floats, str]:
        lettering = self.layout.lettering
        if axis.labels:
            return np.ones(len(axis.labels)), ""
        if logarithmic(floats(axis.edges)):
            return np.diff(np.log10(edges)), "decade"
        per = lettering.unit(axis.unit) if axis.unit else f"unit of {lettering.text(axis.name, 30)}"
        return np.diff(edges), per

    def _scale(self, axis: Axis, binning: Binning) -> None:
        edges = floats(binning.edges)
        if binning.labels and len(binning.labels) <= _MOST_NAMES:
            self._name_bins(axis, edges, binning.labels)
        elif logarithmic(edges):
            canvas.use_log(axis, edges)
        elif binning.name == "bin" and len(edges) <= 21 and (np.diff(edges) == 1).all():
            self._name_bins(axis, edges, [f"{edge:g}" for edge in edges[:-1]])
        elif binning.name == "bin":
            axis.set_major_locator(MaxNLocator(integer=True))

    def _name_bins(self, axis: Axis, edges: np.ndarray, names: Sequence[str]) -> None:
        labels = [self.layout.lettering.text(name, 28) for name in names]
        crowded = max(map(len, labels)) * np.ptp(edges) / np.diff(edges).min() > 55
        style: dict[str, Any] = {"fontsize": canvas.small_font() * (0.7 if len(names) > 30 else 1)}
        if crowded and axis is axis.axes.xaxis:
            style |= {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        axis.set_ticks((edges[:-1] + edges[1:]) / 2, labels, **style)
        axis.set_tick_params(which="both", length=0)
        axis.set_minor_locator(NullLocator())

    def _number_bins(self, axis: Axis, channels: list[Projection]) -> None:
        """Each bin's number within its channel, between the axis and the channels' names."""
        sizes, font = [len(p.signal) for p in channels], 0.8 * canvas.small_font()
        numbers = [str(index) if size > 1 else "" for size in sizes for index in range(size)]
        axis.set_remove_overlapping_locs(False)
        axis.set_ticks(np.arange(len(numbers)) + 0.5, numbers, minor=True, fontsize=font)
        axis.set_tick_params(which="minor", pad=4)
        axis.set_tick_params(which="major", pad=6 + 1.2 * font)

    def _title(self, axes: Axes, *parts: str | None) -> None:
        if text := ": ".join(filter(None, parts)):
            title = self.layout.lettering.text(text, 60)
            axes.set_title(title, loc="right", fontsize=canvas.small_font())


def _mark_core(place: list[Axes], spans: Floats) -> None:
    """A bar along the top of the spectrum, with a line down from each end."""
    for low, high in spans:
        across = place[0].get_xaxis_transform()
        bar: dict[str, Any] = {"color": _CORE["color"], "linewidth": 4, "solid_capstyle": "butt"}
        place[0].plot([low, high], [1, 1], transform=across, clip_on=False, zorder=6, **bar)
        for axes in place:
            for end in (low, high):
                axes.axvline(end, linewidth=1.5, **_CORE)


def _runs(spectrum: Spectrum, chosen: np.ndarray) -> Floats:
    """The two ends of each run of chosen bins."""
    return spectrum.edges[np.flatnonzero(np.diff(np.pad(chosen, 1)))].reshape(-1, 2)


def _outline(x: Floats, y: Floats, inside: np.ndarray) -> list[list[tuple[float, float]]]:
    """The bin sides that part the inside from the outside."""
    padded = np.pad(inside, 1)
    upright = np.argwhere(np.diff(padded, axis=0)[:, 1:-1])
    level = np.argwhere(np.diff(padded, axis=1)[1:-1])
    return [[(x[i], y[j]), (x[i], y[j + 1])] for i, j in upright] + [
        [(x[i], y[j]), (x[i + 1], y[j])] for i, j in level
    ]
