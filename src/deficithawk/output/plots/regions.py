"""The statistic of every tested region."""

from typing import Any, Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure

from deficithawk.model.arrays import Floats
from deficithawk.output.arrays import Parameter, floats, logarithmic
from deficithawk.output.plots import canvas
from deficithawk.output.plots.figure_layout import FigureLayout, NotPlottable, Options, plot_of
from deficithawk.results.parts import Region
from deficithawk.results.summary.words import counted, is_known, region_title
from deficithawk.results.types import Hypotest, Limit

_MOST_NAMED = 25
_SPARSEST_MAP = 0.1


@plot_of("The statistic by region", Limit, Hypotest)
def statistic_by_region(result: Limit | Hypotest, **options: Unpack[Options]) -> Figure:
    """The statistic in each region at the limit or the tested POI; the lowest one is H.

    A few regions are listed by name. Many are drawn against the cut that varies, as a map if
    two cuts vary (both ends of an interval, say), and otherwise against their signal fraction.
    """
    layout = FigureLayout(result, **options)
    regions = [region for region in result.regions if is_known(region.statistic)]
    if not regions:
        raise NotPlottable(
            "This result lists no regions with a statistic. Only a finite set of modest size is"
            " listed; `test` lists more of them than `limit`."
        )
    values = floats(region.statistic for region in regions)
    titles, winner = list(map(region_title, regions)), result.region and region_title(result.region)
    best = [titles.index(winner) if winner in titles else int(values.argmin())]
    legend, note = f"Winning region: {titles[best[0]]}", ""
    if winner and result.region and result.region.parts:
        best = [k for k, title in enumerate(titles) if f"; {title}; " in f"; {winner}; "]
        legend, note = "In the winning region", " Each is scored alone; H joins the starred ones."
    label = layout.lettering.text(f"Statistic {result.settings.get('statistic', '')}".strip())

    if len(regions) <= _MOST_NAMED:
        axes = layout.rows(1.2, [region.name or region.description for region in regions])
        x, y = values, floats(range(len(regions)))
        axes.plot(x, y, "o", color=canvas.BLUE)
        axes.grid(axis="y", linestyle=":")
        axes.set_xlabel(label)
    else:
        axes, cuts = layout.axes(1.2, 1.15), _varying_cuts(regions, result)
        layout.label_axes(cuts if len(cuts) <= 2 else [])
        x, y = _draw_many(axes, cuts, regions, values, label)
    star: dict[str, Any] = {"color": canvas.ORANGE, "mec": "black", "ms": 1.6 * canvas.small_font()}
    legend = layout.lettering.text(legend)
    axes.plot(x[best], y[best], "*", clip_on=False, zorder=5, label=legend, **star)
    words = f"{counted(len(regions), 'region')} {canvas.shown_at(result)}."
    return layout.finish(words + " Lower means a stronger deficit." + note)


def _varying_cuts(regions: list[Region], result: Limit | Hypotest) -> list[Parameter]:
    """The cut values that tell the regions apart; none if they do not suffice for that."""
    binnings = {axis.name: axis for projection in result.projections for axis in projection.axes}
    cuts = []
    for name in dict.fromkeys(name for region in regions for name in region.cuts):
        ends = np.array([region.cuts.get(name, [np.nan] * 2) for region in regions], dtype=float)
        binning = binnings.get(name)
        edges = floats(binning.edges) if binning else ends
        ends = np.where(np.isnan(ends), [np.nanmin(edges), np.nanmax(edges)], ends)
        for side, values in zip(("Lower", "Upper"), ends.T, strict=True):
            if np.ptp(values):
                unit = binning.unit if binning else None
                cuts.append(Parameter(f"{side} cut on {name}", unit, values, logarithmic(values)))
    distinct = len(set(zip(*(cut.values.tolist() for cut in cuts), strict=True)))
    if distinct < len(regions):
        return []
    cells = np.prod([float(len(np.unique(cut.values))) for cut in cuts])
    return cuts if len(regions) >= _SPARSEST_MAP * cells else []


def _draw_many(
    axes: Axes, cuts: list[Parameter], regions: list[Region], values: Floats, label: str
) -> tuple[Floats, Floats]:
    """Draw in the form that suits the set, and return where each region went."""
    if len(cuts) == 2:
        _draw_map(axes, cuts, values, label)
        return cuts[0].values, cuts[1].values
    if len(cuts) == 1:
        x = cuts[0].values
        order = x.argsort()
        axes.plot(x[order], values[order], "-", color=canvas.BLUE)
    else:
        x = floats(region.signal_fraction for region in regions)
        dense = len(regions) > 2000
        axes.plot(x, values, "o", color=canvas.BLUE, markersize=1 if dense else 4, rasterized=dense)
        axes.set_xlabel("Share of the signal in the region")
    axes.set_ylabel(label)
    # Large excesses under unknown backgrounds would flatten the deficits, which are what counts.
    if values.max() > 10 * -values.min() > 0:
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(-values.min())), linscale=2)
    return x, values


def _draw_map(axes: Axes, cuts: list[Parameter], values: Floats, label: str) -> None:
    (x, columns), (y, rows) = (np.unique(cut.places, return_inverse=True) for cut in cuts)
    # Cells meet midway between the cuts, and the outer ones are as wide on both sides.
    beyond = (np.pad(own, 1, "reflect", reflect_type="odd") for own in (x, y))
    edges = [cut.at((own[:-1] + own[1:]) / 2) for cut, own in zip(cuts, beyond, strict=True)]
    grid = np.full((len(y), len(x)), np.nan)
    grid[rows, columns] = values
    lowest, highest = values.min(), values.max()
    norm, colours = Normalize(lowest, highest), "viridis"
    if lowest < 0 < highest:
        norm, colours = TwoSlopeNorm(0, lowest, min(highest, -3 * lowest)), "RdBu_r"
    mesh = axes.pcolormesh(*edges, grid, norm=norm, cmap=colours, rasterized=True)
    clipped = norm.vmax is not None and highest > norm.vmax
    bar = axes.figure.colorbar(mesh, ax=axes, label=label, extend="max" if clipped else "neither")
    bar.ax.set_yscale("linear")
