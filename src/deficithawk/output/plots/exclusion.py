"""The limits of a scan: a curve, contours or a list, as its parameters allow."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from deficithawk.errors import InputError
from deficithawk.output.columns import Columns, Floats, logarithmic, spans
from deficithawk.output.plots import canvas
from deficithawk.output.plots.canvas import NotPlottable
from deficithawk.output.plots.figure_layout import FigureLayout, Target
from deficithawk.output.plots.marks import mark
from deficithawk.output.plots.plane import draw_plane
from deficithawk.results.summary.excess import looking_elsewhere
from deficithawk.results.summary.reference import band_caution
from deficithawk.results.summary.words import confidence
from deficithawk.results.types import Scan

Curve = tuple[ArrayLike, ArrayLike]

_MOST_NAMED = 150
_LOG_RANGE = 10
_LOWER = "Lower limit (local)"
_PUBLISHED_COLOURS = ("#1f5fd0", canvas.PURPLE, canvas.ORANGE, canvas.GREY, canvas.RED)


@canvas.plot_of(Scan)
def exclusion_curve(
    scan: Scan,
    published: Curve | Mapping[str, Curve] | None = None,
    *,
    theory_uncertainty: ArrayLike | Mapping[str, float] | None = None,
    colour_map: bool | str | None = None,
    ax: Target = None,
    caption: bool | None = None,
    mathtext: bool = False,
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
    layout, columns = FigureLayout(scan, ax, caption, mathtext), Columns.of(scan)
    if all(columns.status == "failed"):
        raise NotPlottable("No point of this scan has a limit.")
    curves, parameters = _published_curves(published), columns.parameters
    theory = _theory_errors(theory_uncertainty, scan, columns.names)
    if curves and not parameters:
        raise NotPlottable(
            "A published curve needs a scan whose points differ in one or two numeric parameters."
        )
    if colour_map and len(parameters) < 2:
        raise NotPlottable("A colour map needs a scan over two numeric parameters.")
    rows = min(len(scan.points), _MOST_NAMED)
    axes = layout.axes(1.15, 1.2 if parameters else canvas.height_for(rows + 2))
    words, drawn = "", None
    if len(parameters) == 2:
        words, drawn = draw_plane(layout, scan, columns, theory, colour_map)
    elif parameters:
        drawn = _draw_curve(layout, scan, columns, theory)
    else:
        _draw_list(layout, scan, columns, theory)

    for index, (label, (x, y)) in enumerate(curves.items()):
        colour = _PUBLISHED_COLOURS[index % len(_PUBLISHED_COLOURS)]
        name = layout.lettering.text(label, 50)
        # Only the part beside the scan may stretch the axes; published curves go much further.
        axes.add_artist(Line2D(x, y, linestyle="-.", color=colour, linewidth=1.8, label=name))
        beside = (parameters[0].values.min() <= x) & (x <= parameters[0].values.max())
        axes.update_datalim(part := np.column_stack([x, y])[beside])
        drawn = None if drawn is None else np.concatenate([drawn, part])
    words += f" {looking_elsewhere(scan)}".rstrip()
    if np.isfinite(columns.band).any():
        words += f" {band_caution(scan)}"
    if (columns.band[1 if len(parameters) == 2 else 0] == 0).any():
        words += " Its strong side is left out where the expected intervals are empty."
    return layout.finish(words.strip(), above=drawn)


def _published_curves(published: Curve | Mapping[str, Curve] | None) -> dict[str, Floats]:
    if published is None:
        return {}
    given = published if isinstance(published, Mapping) else {"Published": published}
    curves = {}
    for label, curve in given.items():
        fault = InputError(
            f"The curve {label!r} must be a pair (x, y) of equally long lists of numbers."
            " For a table with two columns, pass its transpose."
        )
        try:
            curves[label] = np.array(curve, dtype=float)
        except (TypeError, ValueError) as error:
            raise fault from error
        if curves[label].ndim != 2 or len(curves[label]) != 2:
            raise fault
    return curves


def _theory_errors(given: Any, scan: Scan, names: list[str]) -> Floats | None:
    """One relative uncertainty for each of the points `names`."""
    if given is None:
        return None
    fault = InputError(
        "theory_uncertainty must be a fraction from 0 to below 1, such as 0.1 for 10%: one number,"
        f" one for each of the {len(names):,} points, or a dictionary by the points' names."
    )
    try:
        if not isinstance(given, Mapping):
            each = np.broadcast_to(np.asarray(given, dtype=float), len(names))
            given = dict(zip((point.name for point in scan.points), each, strict=True))
        errors = np.array([float(given[name]) for name in names])
    except KeyError as error:
        raise InputError(f"theory_uncertainty has no value for the point {error}.") from error
    except (TypeError, ValueError) as error:
        raise fault from error
    if not ((errors >= 0) & (errors < 1)).all():
        raise fault
    return errors


def _limit_label(scan: Scan, kind: str) -> str:
    return " ".join(filter(None, [kind, confidence(scan.settings), "upper limit"]))


def _expected_label(scan: Scan, columns: Columns) -> str:
    """Without an observed limit, the band's entry must give the confidence level."""
    return "Expected" if np.isfinite(columns.upper).any() else _limit_label(scan, "Expected")


def _positive(columns: Columns, theory: Floats | None) -> Floats:
    """Every value that the POI axis shows."""
    values = [columns.upper, columns.lower, columns.pyhf, *canvas.drawable_band(columns.band)]
    joined = np.concatenate(values + [columns.scale] * (theory is not None))
    return joined[joined > 0]


def _draw_curve(
    layout: FigureLayout, scan: Scan, columns: Columns, theory: Floats | None
) -> Floats:
    """Return the top of what was drawn, as rows of (x, y)."""
    axes, (parameter,) = layout.panels[0], columns.parameters
    x, band = parameter.values, canvas.drawable_band(columns.band)
    tops = [columns.upper, *band]
    if np.isfinite(columns.upper).any():
        label = _limit_label(scan, "Observed")
        axes.plot(x, columns.upper, ".-", color=canvas.ink(), lw=2, zorder=4, label=label)
    if np.isfinite(columns.lower).any():
        axes.plot(x, columns.lower, "^-", color=canvas.BLUE, zorder=4, label=_LOWER)
    canvas.draw_band(axes, x, band, _expected_label(scan, columns))
    for limits, label, style in columns.pyhf_curves():
        axes.plot(x, limits, style, color=canvas.PURPLE, lw=1.2, zorder=3, label=label)
        tops.append(limits)
    if theory is not None:
        low, high = columns.scale * (1 - theory), columns.scale * (1 + theory)
        (line,) = axes.plot(x, columns.scale, color=canvas.RED, lw=1.4, label="Prediction")
        area = axes.fill_between(x, low, high, color=canvas.RED, alpha=0.25, lw=0, zorder=1.5)
        layout.handles["Prediction"] = area, line
        tops.append(high)
    capped = columns.status == "power-constrained"
    mark(axes, "power-constrained", x[capped], columns.upper[capped])
    for status in ("failed", "empty"):
        at = x[columns.status == status]
        mark(axes, status, at, np.zeros(len(at)), transform=axes.get_xaxis_transform())

    if logarithmic(x, ratio=5):
        canvas.use_log(axes.xaxis, x)
    if spans(positive := _positive(columns, theory), _LOG_RANGE):
        canvas.use_log(axes.yaxis, positive)
    else:
        axes.update_datalim([(x[0], 0)])
    # Points without a limit still belong on the axis.
    scale = axes.xaxis.get_transform()
    places = scale.transform(x)
    margin = 0 if all(np.isin(columns.status[[0, -1]], ("ok", "blind"))) else 0.02 * np.ptp(places)
    axes.set_xlim(*scale.inverted().transform(places[[0, -1]] + np.array([-margin, margin])))
    axes.set_xlabel(layout.lettering.label(parameter.name, parameter.unit))
    axes.set_ylabel(layout.poi_label)
    fine = np.linspace(places[0], places[-1], 100)
    return np.column_stack(
        [scale.inverted().transform(fine), np.interp(fine, places, np.fmax.reduce(tops))]
    )


def _draw_list(layout: FigureLayout, scan: Scan, columns: Columns, theory: Floats | None) -> None:
    axes, rows = layout.panels[0], np.arange(len(columns.names), dtype=float)
    if np.isfinite(columns.upper).any():
        label = _limit_label(scan, "Observed")
        axes.plot(columns.upper, rows, "o", color=canvas.ink(), zorder=4, label=label)
    if np.isfinite(columns.lower).any():
        axes.plot(columns.lower, rows, ">", color=canvas.BLUE, zorder=4, label=_LOWER)
    band = canvas.drawable_band(columns.band)
    canvas.draw_band_rows(axes, rows, band, label=_expected_label(scan, columns))
    for (limits, label, _), marker in zip(columns.pyhf_curves(), "x+", strict=False):
        axes.plot(limits, rows, marker, color=canvas.PURPLE, zorder=3, label=label)
    if theory is not None:
        errors = columns.scale * theory
        axes.errorbar(columns.scale, rows, xerr=errors, fmt="|", c=canvas.RED, label="Prediction")
    capped = columns.status == "power-constrained"
    mark(axes, "power-constrained", columns.upper[capped], rows[capped])
    for status in ("failed", "empty"):
        at = rows[columns.status == status]
        mark(axes, status, np.zeros(len(at)), at, transform=axes.get_yaxis_transform())
    if len(rows) <= _MOST_NAMED:
        canvas.name_rows(axes, columns.names, layout.lettering)
    else:
        axes.set_ylim(len(rows), -1)
        axes.set_ylabel("Signals, in the order of the table")
    if spans(positive := _positive(columns, theory), _LOG_RANGE):
        canvas.use_log(axes.xaxis, positive)
    else:
        axes.set_xlim(left=0)
    axes.set_xlabel(layout.poi_label)
