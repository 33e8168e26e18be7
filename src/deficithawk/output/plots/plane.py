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
from deficithawk.model.arrays import Floats
from deficithawk.output.arrays import ScanArrays
from deficithawk.output.contours import Plane
from deficithawk.output.plots import canvas
from deficithawk.output.plots.figure_layout import FigureLayout
from deficithawk.results.summary.common import at_level
from deficithawk.results.summary.words import confidence

# The field of a `ScanTable`, the label and the line style of each.
PYHF_LIMITS = [("pyhf_limit", "pyhf, observed", "-"), ("pyhf_band.median", "pyhf, expected", "--")]
_OBSERVED = "#a3131c"
_ONE_SIGMA = r"$\mathdefault{\pm 1}\sigma$"


def draw_plane(
    layout: FigureLayout, table: ScanArrays, theory: Floats | None, colour_map: bool | str | None
) -> str:
    """Draw on the layout's panel, and return the caption."""
    axes, plane, scan = layout.panels[0], Plane(table), table.scan
    axes.add_patch(Polygon(plane.border, fill=False, edgecolor=canvas.GREY, lw=0.7, zorder=1.2))
    limits = table.limits("band.median" if table.blind else "upper_limit")

    observed = plane.observed()
    contours = {sigmas: plane.contour(surface) for sigmas, surface in plane.expected.items()}
    crosses = bool(plane.contour(observed) or contours.get(0))
    coloured = not crosses if colour_map is None else bool(colour_map)
    if coloured:
        kind = f"{'Expected' if table.blind else 'Observed'} {confidence(scan.settings)}".strip()
        _draw_colours(layout, plane, limits, kind, colour_map)
    elif observed is not None:
        _fill(axes, plane, observed, colors=[_OBSERVED], alpha=0.08, zorder=0.4)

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
        _fill(axes, plane, between, colors=[canvas.TWO_SIGMA], zorder=0.5)
        label = f"Expected {_ONE_SIGMA}{level}"
        line(contours[0] or [np.full((1, 2), np.nan)], label, **dashed)
        layout.handles[label] = Patch(color=canvas.TWO_SIGMA), Line2D([], [], **dashed)
    for field, label, style in PYHF_LIMITS:
        line(plane.contour(plane.surface(field)), label, color=canvas.PURPLE, lw=1.2, ls=style)
    axes.use_sticky_edges = False
    axes.margins(0.02)

    signal = f"{scan.poi_quantity.name} = 1" if all(table.scale == 1) else "The signal at POI = 1"
    caption = (
        f"{signal} is {'expected to be ' * table.blind}excluded{at_level(scan)}"
        f" at {np.count_nonzero(limits < table.scale):,} of {len(limits):,} points."
    )
    return caption + " Contours are interpolated between the points." * crosses


def _fill(axes: Axes, plane: Plane, surface: Floats, **style: Any) -> None:
    """Colour the scanned area where a surface is negative."""
    if surface.min() < 0:
        axes.contourf(plane.x, plane.y, surface, [2 * surface.min(), 0], **style)


def _draw_colours(
    layout: FigureLayout, plane: Plane, values: Floats, kind: str, choice: bool | str | None
) -> None:
    name = choice if isinstance(choice, str) else "viridis"
    if name not in mpl.colormaps:
        raise InputError(f"colour_map: matplotlib has no colour map {name!r}.")
    if (limits := plane.limits(values)) is None:
        return
    axes, norm = layout.panels[0], LogNorm(np.nanmin(values), np.nanmax(values))
    cells = plane.x, plane.y, limits[:-1, :-1]
    mesh = axes.pcolormesh(*cells, norm=norm, cmap=name, rasterized=True, zorder=0)
    bar = axes.figure.colorbar(mesh, ax=axes, pad=0.02)
    bar.set_label(f"{kind} upper limit on {layout.poi_label}", fontsize=1.1 * canvas.small_font())
    canvas.use_log(bar.ax.yaxis, values)
