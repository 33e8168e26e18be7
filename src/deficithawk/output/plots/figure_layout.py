"""Where a plot goes: a figure of its own or the user's axes, with the legend and the caption."""

import io
import math
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.ticker import ScalarFormatter

from deficithawk.errors import InputError
from deficithawk.output.columns import Floats
from deficithawk.output.plots.canvas import small_font
from deficithawk.output.plots.lettering import Lettering, drawn_length
from deficithawk.results.types import Result

Target = Axes | Sequence[Axes] | np.ndarray | None

_MOST_GROWTH = 3
_LEGEND: dict[str, Any] = {
    "frameon": True,
    "edgecolor": "none",
    "framealpha": 0.8,
    "columnspacing": 1.2,
    "handlelength": 1.8,
    "handletextpad": 0.5,
}


class NotebookFigure(Figure):
    """A Figure that shows in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=100)


def render(figure: Figure, kind: str, dpi: float = 150) -> bytes:
    """The figure as the contents of a file. It holds no date, so a rerun gives the same bytes."""
    content = io.BytesIO()
    metadata = {"CreationDate": None} if kind == "pdf" else None
    figure.savefig(content, format=kind, dpi=dpi, metadata=metadata)
    return content.getvalue()


class FigureLayout:
    """One plot in the making. `given` holds the user's axes, of which a plot may take `most`.

    `handles` overrides what stands for a label in the legend.
    """

    figure: Figure

    def __init__(
        self, result: Result, ax: Target, caption: bool | None, mathtext: bool, most: int = 1
    ) -> None:
        self.given: list[Axes] = [] if ax is None else list(np.ravel(np.array(ax, dtype=object)))
        usable = 0 < len(self.given) <= most and all(isinstance(a, Axes) for a in self.given)
        if ax is not None and not usable:
            raise InputError(f"`ax` must be a matplotlib Axes{', or two of them' * (most > 1)}.")
        if self.given:
            self.figure = self.given[0].figure.figure
        self.panels = list(self.given)
        self.handles: dict[str, Any] = {}
        self.lettering = Lettering(mathtext)
        self.poi_label = self.lettering.quantity(result.poi_quantity)
        self._unit = result.poi_quantity.unit
        self._captioned = not self.given if caption is None else caption

    def start(self, width: float = 1.0, height: float = 1.0) -> Figure:
        """A figure of the style's size, times these factors."""
        style_width, style_height = mpl.rcParams["figure.figsize"]
        size = style_width * width, style_height * height
        self.figure = NotebookFigure(figsize=size, layout="constrained")
        return self.figure

    def add(self, *place: Any, **options: Any) -> Axes:
        """A panel on a figure of our own. Unless the style says otherwise, it has HEP's ticks."""
        axes = self.figure.add_subplot(*place, **options)
        if mpl.rcParams["xtick.direction"] == mpl.rcParamsDefault["xtick.direction"]:
            axes.minorticks_on()
            axes.tick_params(which="both", direction="in", top=True, right=True)
            axes.tick_params(which="major", length=6, pad=5)
            axes.tick_params(which="minor", length=3)
        axes.set_axisbelow(False)
        self.panels.append(axes)
        return axes

    def axes(self, width: float, height: float) -> Axes:
        """The panel of a plot that has only one."""
        if self.given:
            return self.given[0]
        self.start(width, height)
        return self.add()

    def finish(self, caption: str = "", above: Floats | None = None) -> Figure:
        """Add the legend and the caption, where they hide no data.

        With `above`, rows of (x, y) in the first panel, the legend goes into that panel, which
        grows until those points are clear of it. Otherwise it goes below a figure of our own.
        """
        entries: dict[str, Any] = {}
        for axes in self.panels:
            self._settle(axes)
            handles, labels = axes.get_legend_handles_labels()
            for label, handle in zip(labels, handles, strict=True):
                entries.setdefault(label, self.handles.get(label, handle))
        # What was observed comes first, though matplotlib lists error bars last.
        entries = dict(sorted(entries.items(), key=lambda entry: entry[0] != "Data"))
        caption = caption if self._captioned else ""
        if self.given:
            self._caption_under_axes(caption)
        elif above is None or caption:
            self._below(entries if above is None else {}, caption)
        if above is not None and entries:
            self._inside(entries, above)
        elif self.given and entries:
            self.given[0].legend(entries.values(), entries.keys(), fontsize=small_font(), **_LEGEND)
        return self.figure

    def _settle(self, axes: Axes) -> None:
        """Do now what would otherwise be done later, or was done before, under the user's style."""
        axes.autoscale_view()
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
                formatter.set_useMathText(True)
                formatter.set_usetex(False)
        if self.given:
            for text in axes.findobj(Text):
                text.set(usetex=False, parse_math=True)

    def _characters(self, pixels: float) -> int:
        return max(20, int(pixels * 72 / self.figure.dpi / (0.56 * small_font())))

    def _below(self, entries: dict[str, Any], caption: str) -> None:
        characters = self._characters(self.figure.bbox.width)
        columns = characters // (max(map(drawn_length, entries), default=0) + 5)
        rows = max(1, math.ceil(len(entries) / max(1, columns)))
        legend = self.figure.legend(
            list(entries.values()),
            list(entries.keys()),
            loc="outside lower center",
            ncols=max(1, math.ceil(len(entries) / rows)),
            fontsize=small_font(),
            title=self.lettering.caption(caption, characters, self._unit),
            title_fontsize=0.9 * small_font(),
            **_LEGEND,
        )
        legend.get_title().set_multialignment("center")

    def _caption_under_axes(self, caption: str) -> None:
        if caption:
            axes = self.given[-1]
            tick_and_axis_labels: Any = axes.xaxis.get_tightbbox
            axes.annotate(
                self.lettering.caption(caption, self._characters(axes.bbox.width), self._unit),
                (0.5, 0),
                (0, -small_font()),
                xycoords=("axes fraction", tick_and_axis_labels),
                textcoords="offset points",
                ha="center",
                va="top",
                fontsize=0.9 * small_font(),
            )

    def _inside(self, entries: dict[str, Any], points: Floats) -> None:
        axes = self.panels[0]
        if engine := self.figure.get_layout_engine():
            engine.execute(self.figure)

        def placed(corner: Any, columns: int) -> Legend:
            size = 0.95 * small_font()
            handles, labels = list(entries.values()), list(entries.keys())
            return axes.legend(
                handles, labels, loc=corner, ncols=columns, fontsize=size, borderaxespad=0.9,
                **_LEGEND,
            )  # fmt: skip

        to_panel = axes.transData + axes.transAxes.inverted()
        x, y = to_panel.transform(points[np.isfinite(points).all(axis=1)]).T
        growth: dict[tuple[str, int], float] = {}
        for place in [(corner, n) for n in (1, 2, 3) for corner in ("upper right", "upper left")]:
            box = placed(*place).get_window_extent().transformed(axes.transAxes.inverted())
            if growth and box.width > 0.95:
                break
            highest = y[(box.x0 - 0.03 < x) & (x < box.x1 + 0.03)].max(initial=0)
            growth[place] = max(1.0, highest / max(box.y0 - 0.02, 0.01))
        best = min(growth, key=lambda place: growth[place] + 0.04 * place[1])
        placed(*best).set_in_layout(False)
        axes.set_ylim(top=to_panel.inverted().transform((0.5, min(growth[best], _MOST_GROWTH)))[1])
