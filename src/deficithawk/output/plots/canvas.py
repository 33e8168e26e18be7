"""What all plots draw with: colours, scales, named ticks and the expected band."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.font_manager import FontProperties
from numpy.typing import ArrayLike

from deficithawk.model.arrays import Floats
from deficithawk.output.arrays import logarithmic, spans
from deficithawk.results.summary.words import physical
from deficithawk.results.types import Hypotest, Inspection, Limit

# Petroff's colours (arXiv:2107.02270) and the Brazil band in their spirit: all stay apart for
# colour-blind readers.
BLUE, ORANGE, RED, PURPLE, GREY = "#5790fc", "#f89c20", "#e42536", "#7a21dd", "#9c9ca1"
ONE_SIGMA, TWO_SIGMA = "#6fbf73", "#f5d75b"


def ink() -> str:
    """The style's colour for text, which data are drawn in."""
    return mpl.rcParams["text.color"]


def small_font() -> float:
    """A size for legends and names that suits the figure, however large the style's fonts are."""
    legend = FontProperties(size=mpl.rcParams["legend.fontsize"]).get_size_in_points()
    return min(legend, 1.6 * mpl.rcParams["figure.figsize"][0])


def shown_at(result: Limit | Hypotest | Inspection) -> str:
    """Words for the POI at which a result holds its regions and projections."""
    quantity = result.poi_quantity
    if not isinstance(result, Limit):
        poi = result.poi if isinstance(result, Hypotest) else 1.0
        return f"at {quantity.name} = {physical(quantity, poi)}"
    if not result.upper_limit:
        return "at the limit of an experiment without events, since the interval is empty"
    return f"at the upper limit, {quantity.name} = {physical(quantity, result.upper_limit)}"


def set_label(axis: Axis, text: str) -> None:
    """Through the axes, since only they put a label where the style wants it."""
    axis.axes.set(**{f"{axis.axis_name}label": text})  # type: ignore[attr-defined]


def use_log(axis: Axis, values: Floats) -> None:
    """Make an axis logarithmic. Over a short range, ticks read 2, 5, 10 and not powers of ten."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    positive = values[values > 0]
    axis.set_minor_formatter(ticker.NullFormatter())
    if positive.size and 1e-3 < positive.min() < 1e3 and not spans(positive, 1000):
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    elif not spans(positive, 40):
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(ticker.LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))


def log_if_even(axis: Axis, grid: Floats) -> None:
    """Make an axis logarithmic if that spreads these points more evenly."""
    if logarithmic(grid):
        use_log(axis, grid)


def name_ticks(axis: Axis, places: ArrayLike, labels: Sequence[str], slanted: bool = False) -> None:
    """Names in place of numbers."""
    style: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(places, labels, fontsize=small_font(), **(style if slanted else {}))
    axis.set_minor_locator(ticker.NullLocator())


def drawable_band(band: Floats) -> Floats:
    """The band without its quantiles of 0, which stand for empty intervals and are no limits.

    An edge that is 0 at most points is left out altogether, since its remains would be ragged.
    """
    known = np.isfinite(band).sum(axis=1, keepdims=True)
    mostly = 2 * (band == 0).sum(axis=1, keepdims=True) > known
    return np.where((band == 0) | mostly, np.nan, band)


def draw_band(
    axes: Axes, at: Floats, band: Floats, label: str = "Expected", thickness: float | None = None
) -> None:
    """The Brazil band along x. With a `thickness`, a horizontal bar in each of the rows `at`."""
    if np.isnan(band).all():
        return
    median: dict[str, Any] = {"color": ink(), "ls": "--", "lw": 1.2, "label": f"{label} (median)"}
    if thickness:
        axes.vlines(band[2], at - thickness / 2, at + thickness / 2, **median)
        axes.use_sticky_edges = False
    else:
        axes.plot(at, band[2], **median)
    low = high = band[2]
    for sigmas, color in ((1, ONE_SIGMA), (2, TWO_SIGMA)):
        # A missing edge falls back on the next one. Without known background, there is no width.
        low, high = np.fmin(band[2 - sigmas], low), np.fmax(band[2 + sigmas], high)
        if not (high > low).any():
            continue
        sign = r"\pm" if np.isfinite(band[2 - sigmas]).any() else "+"
        style: dict[str, Any] = {"color": color, "zorder": 1 - sigmas / 4}
        style["label"] = rf"$\mathdefault{{{sign}{sigmas}}}\sigma$"
        if thickness:
            axes.barh(at, high - low, thickness, left=low, linewidth=0, **style)
            continue
        axes.fill_between(at, low, high, linewidth=0, **style)
        # A filled area needs two neighbours, so a point with none gets a bar.
        known = np.pad(np.isfinite(low), 1)
        if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
            axes.vlines(at[alone], low[alone], high[alone], linewidth=8, **style)
