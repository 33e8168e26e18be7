"""The limits and significances of a scan: as a curve, in a plane, or listed by name."""

from collections.abc import Mapping
from typing import Any, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.output.arrays import ScanArrays, floats, quantiles, spans
from deficithawk.output.contours import Plane
from deficithawk.output.plots import canvas
from deficithawk.output.plots.figure_layout import FigureLayout, NotPlottable, Options, plot_of
from deficithawk.results.summary.common import at_level
from deficithawk.results.summary.reference import band_caution
from deficithawk.results.summary.scans import looking_elsewhere
from deficithawk.results.summary.words import confidence, counted, sigmas
from deficithawk.results.types import Scan

Curve = tuple[ArrayLike, ArrayLike]

_MOST_NAMED = 150
_LOG_RANGE = 10
_LOCAL = r"Local significance [$\sigma$]"
_PUBLISHED_COLOURS = ("#1f5fd0", canvas.PURPLE, canvas.ORANGE, canvas.GREY, canvas.RED)
# The field of a `ScanTable`, the label and the line style of each.
_PYHF_LIMITS = [("pyhf_limit", "pyhf, observed", "-"), ("pyhf_band.median", "pyhf, expected", "--")]
_OBSERVED = "#a3131c"
_ONE_SIGMA = r"$\mathdefault{\pm 1}\sigma$"
# For the points that did not end with an ordinary limit, by their status.
_MARKS: dict[str, dict[str, Any]] = {
    "power-constrained": {"marker": "s", "color": canvas.PURPLE, "mfc": "none"},
    "failed": {"marker": "X", "color": canvas.RED},
    "empty": {"marker": "v", "color": canvas.PURPLE, "label": "Empty interval"},
}


@plot_of("Exclusion", Scan)
def exclusion_curve(
    scan: Scan,
    published: Curve | Mapping[str, Curve] | None = None,
    *,
    theory_uncertainty: ArrayLike | Mapping[str, float] | None = None,
    colour_map: bool | str | None = None,
    **options: Unpack[Options],
) -> Figure:
    """The limits of a scan, with the expected band if the scan has one.

    With one numeric parameter this is a curve. With two it shows the contours where the limit on
    the POI is 1. Otherwise the points are listed by name.

    Parameters
    ----------
    published
        A curve `(x, y)` to draw as well, in the plot's units, or several by label.
    theory_uncertainty
        The relative uncertainty of the signal's cross section, such as 0.1: one number, one for
        each of `scan.points`, or a dictionary by the points' names. It adds the observed contours
        of the varied signal, or the prediction (POI = 1) with its band beside a curve or a list.
    colour_map
        For two parameters: True, or the name of a matplotlib colour map, shows the limit in
        colour. By default that is done only where there is no contour to show.
    """
    layout, table = FigureLayout(scan, **options), ScanArrays(scan)
    if set(table.status) <= {"failed"}:
        raise NotPlottable("No point of this scan has a limit.")
    curves, parameters = {} if published is None else _published_curves(published), table.axes
    theory = None if theory_uncertainty is None else _theory_errors(theory_uncertainty, table)
    if curves and not parameters:
        raise NotPlottable(
            "A published curve needs a scan whose points differ in one or two numeric parameters."
        )
    if colour_map and len(parameters) < 2:
        raise NotPlottable("A colour map needs a scan over two numeric parameters.")
    axes, words = _panel(layout, table, 1.2), ""
    if len(parameters) == 2:
        words = _draw_plane(layout, table, theory, colour_map)
    else:
        _draw_limits(layout, table, theory)

    for index, (label, (x, y)) in enumerate(curves.items()):
        colour = _PUBLISHED_COLOURS[index % len(_PUBLISHED_COLOURS)]
        name = layout.lettering.text(label, 50)
        # Only the part beside the scan may stretch the axes; published curves go much further.
        axes.add_artist(Line2D(x, y, linestyle="-.", color=colour, linewidth=1.8, label=name))
        beside = (parameters[0].values.min() <= x) & (x <= parameters[0].values.max())
        axes.update_datalim(np.column_stack([x, y])[beside])
    words += f" {looking_elsewhere(scan)}".rstrip()
    if any(table["band"]):
        words += f" {band_caution(scan)}"
    if 0 in table[f"band.minus_{1 if len(parameters) == 2 else 2}_sigma"]:
        words += " Its strong side is left out where the expected intervals are empty."
    return layout.finish(words.strip(), inside=bool(parameters))


def _published_curves(published: Any) -> dict[str, Floats]:
    given = published if isinstance(published, Mapping) else {"Published": published}
    curves = {}
    for label, curve in given.items():
        try:
            curves[label] = np.reshape(np.array(curve, dtype=float), (2, np.shape(curve)[-1]))
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"The curve {label!r} must be a pair (x, y) of equally long lists of numbers."
                " For a table with two columns, pass its transpose."
            ) from error
    return curves


def _theory_errors(given: Any, table: ScanArrays) -> Floats:
    """One relative uncertainty for each row."""
    fault = InputError(
        "theory_uncertainty must be a fraction from 0 to below 1, such as 0.1 for 10%: one number,"
        f" one for each of the {len(table.points):,} points, or a dictionary by the points' names."
    )
    try:
        if not isinstance(given, Mapping):
            each = np.broadcast_to(np.asarray(given, dtype=float), len(table.points))
            given = dict(zip((point.name for point in table.scan.points), each, strict=True))
        errors = np.array([float(given[name]) for name in table["name"]])
    except KeyError as error:
        raise InputError(f"theory_uncertainty has no value for the point {error}.") from error
    except (TypeError, ValueError) as error:
        raise fault from error
    if not ((errors >= 0) & (errors < 1)).all():
        raise fault
    return errors


def _panel(layout: FigureLayout, table: ScanArrays, height: float) -> Axes:
    """With an axis for each parameter, or else a row for each point."""
    if table.axes:
        layout.axes(1.15, height)
        layout.label_axes(table.axes)
    elif (count := len(table.points)) <= _MOST_NAMED:
        layout.rows(1.15, table["name"], spare=2)
    else:
        layout.axes(1.15, 3).set(ylim=(count, -1), ylabel="Signals, in the order of the table")
    return layout.panels[0]


def _mark(axes: Axes, table: ScanArrays, status: str, x: Floats, y: Floats, **style: Any) -> None:
    if (chosen := np.equal(table.status, status)).any():
        style |= {"label": status.capitalize(), "ms": 0.8 * canvas.small_font(), **_MARKS[status]}
        axes.plot(x[chosen], y[chosen], linestyle="none", clip_on=False, zorder=6, **style)


def _draw_limits(layout: FigureLayout, table: ScanArrays, theory: Floats | None) -> None:
    """As curves against one parameter. Without any, as markers in rows, with the POI across."""
    axes, in_rows, shown = layout.panels[0], not table.axes, []
    at = floats(range(len(table.points))) if in_rows else table.axes[0].values

    def xy(limits: Floats) -> tuple[Floats, Floats]:
        return (limits, at) if in_rows else (at, limits)

    def draw(field: str, line: str, marker: str, **style: Any) -> None:
        if np.isfinite(limits := table.limits(field)).any():
            axes.plot(*xy(limits), marker if in_rows else line, **style)
            shown.append(limits)

    level = f"{confidence(table.scan.settings)} upper limit".strip()
    draw("upper_limit", ".-", "o", color=canvas.ink(), lw=2, zorder=4, label=f"Observed {level}")
    draw("lower_limit", "^-", ">", color=canvas.BLUE, zorder=4, label="Lower limit (local)")
    # Without an observed limit, the band's entry must give the confidence level.
    band, label = canvas.drawable_band(quantiles(table["band"])), f"Expected {level}"
    canvas.draw_band(axes, at, band, "Expected" if shown else label, 0.7 if in_rows else None)
    for (field, label, line), marker in zip(_PYHF_LIMITS, "x+", strict=True):
        draw(field, line, marker, color=canvas.PURPLE, lw=1.2, zorder=3, label=label)
    if theory is not None:
        shown.append(scale := table.scale)
        red: dict[str, Any] = {"color": canvas.RED, "label": "Prediction"}
        if in_rows:
            axes.errorbar(scale, at, xerr=scale * theory, fmt="|", **red)
        else:
            ends = scale * (1 - theory), scale * (1 + theory)
            area = axes.fill_between(at, *ends, color=canvas.RED, alpha=0.25, lw=0, zorder=1.5)
            layout.handles["Prediction"] = area, *axes.plot(at, scale, lw=1.4, **red)
    _mark(axes, table, "power-constrained", *xy(table.limits("upper_limit")))
    on_axis = axes.get_yaxis_transform() if in_rows else axes.get_xaxis_transform()
    for status in ("failed", "empty"):
        _mark(axes, table, status, *xy(np.zeros(len(at))), transform=on_axis)

    poi_axis, values = axes.xaxis if in_rows else axes.yaxis, np.concatenate([*shown, *band])
    canvas.set_label(poi_axis, layout.poi_label)
    if spans(values, _LOG_RANGE):
        canvas.use_log(poi_axis, values)
    elif in_rows:
        axes.set_xlim(left=0)
    else:
        axes.update_datalim([(at[0], 0)])
    for parameter in table.axes:
        # Points without a limit still belong on the axis.
        margin = 0 if {table.status[0], table.status[-1]} <= {"ok", "blind"} else 0.02
        axes.set_xlim(*parameter.at(np.array([-margin, 1 + margin])))


def _draw_plane(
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
    for field, label, style in _PYHF_LIMITS:
        line(plane.contour(plane.surface(field)), label, color=canvas.PURPLE, lw=1.2, ls=style)
    x, y = (parameter.values for parameter in table.axes)
    plain = ~np.isin(table.status, list(_MARKS))
    axes.plot(x[plain], y[plain], ".", color="0.45", markersize=2.5, label="Signal points")
    for status in _MARKS:
        _mark(axes, table, status, x, y)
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


@plot_of("The local significance of each signal", Scan)
def significance(scan: Scan, **options: Unpack[Options]) -> Figure:
    """The local significance of each signal of a discovery scan, with the global one.

    With one numeric parameter this is a curve, and with two a map. Otherwise the points are
    listed by name.
    """
    layout, table = FigureLayout(scan, **options), ScanArrays(scan)
    if not table.has_significances:
        raise NotPlottable("Only a scan of the data with a `discovery` block has significances.")
    local, parameters = floats(table["significance"]), table.axes
    axes, top = _panel(layout, table, 1.0), max(1.1 * np.nanmax(local), 3.2)
    if len(parameters) == 2:
        x, y = (parameter.values for parameter in parameters)
        dots = axes.scatter(x, y, 70, local, cmap="Blues", vmin=0, vmax=top, edgecolors="0.4")
        axes.figure.colorbar(dots, ax=axes, pad=0.02, label=_LOCAL)
    elif parameters:
        x, y = parameters[0].values, local
        axes.plot(x, y, ".-", color=canvas.ink(), lw=1.8, clip_on=False, label="Observed")
        axes.set(ylim=(0, top), ylabel=_LOCAL)
        axes.margins(x=0)
        axes.grid(axis="y", linestyle=":")
    else:
        x, y = local, floats(range(len(local)))
        axes.plot(x, y, "o", color=canvas.ink(), clip_on=False, label="Observed")
        axes.set(xlim=(0, top), xlabel=_LOCAL)

    words = "Each significance is for its own signal, and does not allow for looking elsewhere."
    if scan.global_significance is not None and scan.largest_excess in table["name"]:
        at = table["name"].index(scan.largest_excess)
        value = sigmas(scan.global_significance, scan.global_significance_is_bound)
        label = rf"Global significance: {value}$\sigma$"
        ring: dict[str, Any] = {"color": canvas.RED, "mfc": "none", "ms": 13, "mew": 1.8}
        axes.plot(x[at], y[at], "o", clip_on=False, label=label, **ring)
        words = f"The global significance allows for the search over {counted(len(x), 'signal')}."
    return layout.finish(words, inside=len(parameters) == 1)
