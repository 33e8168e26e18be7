"""The exclusion contours of a scan over two parameters."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon
from matplotlib.patheffects import withStroke

from deficithawk.errors import InputError
from deficithawk.output.columns import Columns, Floats, logarithmic
from deficithawk.output.contours import Plane
from deficithawk.output.plots import canvas
from deficithawk.output.plots.figure_layout import FigureLayout
from deficithawk.output.plots.marks import MARKS, mark
from deficithawk.results.points import is_blind
from deficithawk.results.summary.limits import at_level
from deficithawk.results.summary.words import confidence
from deficithawk.results.types import Scan

_OBSERVED = "#a3131c"
_ONE_SIGMA = r"$\mathdefault{\pm 1}\sigma$"


def draw_plane(
    layout: FigureLayout,
    scan: Scan,
    columns: Columns,
    theory: Floats | None,
    colour_map: bool | str | None,
) -> tuple[str, Floats]:
    """Draw on the layout's panel; return the caption, and points that the legend must not hide."""
    axes, (first, second) = layout.panels[0], columns.parameters
    x, y, plane = first.values, second.values, Plane(first, second, columns)
    for axis, values in ((axes.xaxis, x), (axes.yaxis, y)):
        if logarithmic(values):
            canvas.use_log(axis, values)
    border = Polygon(plane.border, fill=False, edgecolor=canvas.GREY, linewidth=0.7, zorder=1.2)
    axes.add_patch(border)

    observed = plane.observed()
    contours = {sigmas: plane.contour(surface) for sigmas, surface in plane.expected.items()}
    crosses = bool(plane.contour(observed) or contours.get(0))
    coloured = not crosses if colour_map is None else bool(colour_map)
    if coloured:
        _draw_colours(layout, scan, plane, border, colour_map)
    elif observed is not None:
        _fill(axes, plane, observed, border, colors=[_OBSERVED], alpha=0.08, zorder=0.4)

    def line(pieces: list[Floats], label: str, **style: Any) -> None:
        if coloured:
            style["path_effects"] = [withStroke(linewidth=style["lw"] + 1.5, foreground="white")]
        if pieces:
            gap = np.full((1, 2), np.nan)
            joined = np.concatenate([part for piece in pieces for part in (gap, piece)])[1:]
            axes.plot(*joined.T, label=label, **style)

    # The first entry gives the confidence level, which must outlast a caption that is left out.
    level = at_level(scan)
    line(plane.contour(observed), f"Observed{level}", color=_OBSERVED, lw=2.4, zorder=4)
    if theory is not None:
        varied = [piece for k in (-1, 1) for piece in plane.contour(plane.observed(1 + k * theory))]
        line(varied, f"Observed {_ONE_SIGMA} (theory)", color=_OBSERVED, lw=1.2, ls=":", zorder=4)
    ink = "black" if coloured else canvas.ink()
    level = "" if plane.contour(observed) else level
    dashed: dict[str, Any] = {"color": ink, "lw": 1.5, "ls": "--"}
    edges = contours.get(-1, []) + contours.get(1, [])
    if coloured or not edges:
        line(contours.get(0, []), f"Expected{level}", **dashed)
        line(edges, f"Expected {_ONE_SIGMA}", color=ink, lw=0.8, ls="--")
    else:
        median = plane.expected[0]
        between = np.maximum(plane.expected.get(-1, median), -plane.expected.get(1, median))
        _fill(axes, plane, between, border, colors=[canvas.TWO_SIGMA], zorder=0.5)
        label = f"Expected {_ONE_SIGMA}{level}"
        line(contours[0] or [np.full((1, 2), np.nan)], label, **dashed)
        layout.handles[label] = Patch(color=canvas.TWO_SIGMA), Line2D([], [], **dashed)
    for limits, label, style in columns.pyhf_curves():
        line(plane.contour(plane.surface(limits)), label, color=canvas.PURPLE, lw=1.2, ls=style)

    plain = ~np.isin(columns.status, list(MARKS))
    axes.plot(x[plain], y[plain], ".", color="0.45", markersize=2.5, label="Signal points")
    for status in MARKS:
        mark(axes, status, x[columns.status == status], y[columns.status == status])
    axes.use_sticky_edges = False
    axes.margins(0.02)
    axes.set_xlabel(layout.lettering.label(first.name, first.unit))
    axes.set_ylabel(layout.lettering.label(second.name, second.unit))
    corners = plane.border
    outline = np.linspace(corners, np.roll(corners, 1, axis=0), 30).reshape(-1, 2)
    return _caption(scan, columns, crosses), outline


def _caption(scan: Scan, columns: Columns, crosses: bool) -> str:
    quantity, blind = scan.poi_quantity, is_blind(scan)
    # An expected limit of 0 is an empty interval, and no exclusion either.
    limits = (columns.band[2] if blind else columns.upper) / columns.scale
    excluded = np.count_nonzero((limits > 0) & (limits < 1))
    signal = f"{quantity.name} = 1" if (columns.scale == 1).all() else "The signal at POI = 1"
    return (
        f"{signal} is {'expected to be ' * blind}excluded{at_level(scan)}"
        f" at {excluded:,} of {len(limits):,} points."
        + " Contours are interpolated between the points."
        * crosses
    )


def _fill(axes: Axes, plane: Plane, surface: Floats, border: Polygon, **style: Any) -> None:
    """Colour the scanned area where a surface is negative."""
    if surface.min() < 0:
        area = axes.contourf(plane.x, plane.y, surface, [2 * surface.min(), 0], **style)
        area.set_clip_path(border)


def _draw_colours(
    layout: FigureLayout, scan: Scan, plane: Plane, border: Polygon, choice: bool | str | None
) -> None:
    name = choice if isinstance(choice, str) else "viridis"
    if name not in mpl.colormaps:
        raise InputError(f"colour_map: matplotlib has no colour map {name!r}.")
    axes, columns, blind = layout.panels[0], plane.columns, is_blind(scan)
    values = np.where(columns.band[2] > 0, columns.band[2], np.nan) if blind else columns.upper
    limits = plane.limits(values)
    if limits is None:
        return
    norm = LogNorm(np.nanmin(values), np.nanmax(values))
    mesh = axes.pcolormesh(
        plane.x, plane.y, limits, norm=norm, cmap=name, rasterized=True, zorder=0
    )
    mesh.set_clip_path(border)
    kind = f"{'Expected' if blind else 'Observed'} {confidence(scan.settings)}".strip()
    bar = axes.figure.colorbar(mesh, ax=axes, pad=0.02)
    bar.set_label(f"{kind} upper limit on {layout.poi_label}", fontsize=1.1 * canvas.small_font())
    canvas.use_log(bar.ax.yaxis, values)
