"""Where a plot goes: a figure of its own or the user's axes, with the legend and the caption."""

import functools
import inspect
import io
import math
from collections.abc import Callable, Sequence
from typing import Any, TypedDict, TypeVar, cast

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.ticker import ScalarFormatter

from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.output.arrays import Parameter
from deficithawk.output.plots.canvas import name_ticks, set_label, small_font, use_log
from deficithawk.output.plots.lettering import Lettering, drawn_length
from deficithawk.results.types import Result

_Plot = TypeVar("_Plot", bound=Callable[..., Figure])
Target = Axes | Sequence[Axes] | np.ndarray | None

# Each plot's heading in the report, by the name of its function.
TITLES: dict[str, str] = {}
_MOST_GROWTH = 3
# Whatever the style says: users' text never reaches LaTeX, and no point hides in the frame.
_OVERRIDES: Any = {
    "text.usetex": False,
    "text.parse_math": True,
    "axes.autolimit_mode": "data",
    "axes.xmargin": 0.04,
    "axes.ymargin": 0.05,
}
_SHARED_PARAMETERS = """
ax
    Matplotlib axes to draw on. By default the plot makes a figure of its own.
caption
    Whether to write a caption below the plot. By default only a figure of its own gets one.
mathtext
    Typeset formulas between dollar signs in names and units, which are otherwise drawn as typed.
"""


class Options(TypedDict, total=False):
    """The keywords of every plot."""

    ax: Target
    caption: bool | None
    mathtext: bool


class NotPlottable(InputError):
    """The result lacks what a plot needs."""


def plot_of(title: str, *kinds: type[Result]) -> Callable[[_Plot], _Plot]:
    """Mark a plot function as taking these result types. Spell out its `Options`, with help."""

    def decorate(draw: _Plot) -> _Plot:
        @functools.wraps(draw)
        def checked(*args: Any, **kwargs: Any) -> Figure:
            result = args[0] if args else kwargs.get("result", kwargs.get("scan"))
            if not isinstance(result, kinds):
                wanted = " or ".join(f"`{kind.command}`" for kind in kinds)
                given = f"a {type(result).__name__}"
                if isinstance(result, Result):
                    given = f"that of `{result.command}`"
                raise NotPlottable(f"{draw.__name__} needs the result of {wanted}, not {given}.")
            with mpl.rc_context(_OVERRIDES | _larger_labels()):
                return draw(*args, **kwargs)

        TITLES[draw.__name__] = title
        own = inspect.cleandoc(draw.__doc__ or "")
        heading = "" if "\nParameters\n" in own else "\n\nParameters\n----------"
        checked.__doc__ = own + heading + _SHARED_PARAMETERS
        signature = inspect.signature(draw)
        shared = list(inspect.signature(FigureLayout).parameters.values())[2:]
        parameters = [*signature.parameters.values()][:-1] + shared
        checked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return cast(_Plot, checked)

    return decorate


def _larger_labels() -> Any:
    """Matplotlib's own sizes are too small for a figure that is shrunk to a column."""
    sizes: Any = {"axes.labelsize": "large", "xtick.labelsize": 11, "ytick.labelsize": 11}
    keys: Any = ("font.size", *sizes)
    untouched = all(mpl.rcParams[key] == mpl.rcParamsDefault[key] for key in keys)
    return sizes if untouched else {}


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
        self,
        result: Result,
        most: int = 1,
        *,
        ax: Target = None,
        caption: bool | None = None,
        mathtext: bool = False,
    ) -> None:
        self.given: list[Axes] = [] if ax is None else list(np.ravel(np.array(ax, dtype=object)))
        usable = 0 < len(self.given) <= most and all(isinstance(a, Axes) for a in self.given)
        if ax is not None and not usable:
            raise InputError(f"`ax` must be a matplotlib Axes{', or two of them' * (most > 1)}.")
        if self.given:
            self.figure = self.given[0].figure.figure
        self.panels = list(self.given)
        self.handles: dict[str, Any] = {}
        self.lettering, self._unit = Lettering(mathtext), result.poi_quantity.unit
        self.poi_label = self.lettering.label(result.poi_quantity.name, self._unit)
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

    def add_pair(self, cell: SubplotSpec, lower: float, **spacing: Any) -> list[Axes]:
        """Two panels that share their x axis. The second is `lower` times as high as the first."""
        rows = cell.subgridspec(2, 1, height_ratios=[1, lower], **spacing)
        main = self.add(rows[0])
        main.tick_params(which="both", labelbottom=False)
        return [main, self.add(rows[1], sharex=main)]

    def axes(self, width: float, height: float, lower: float | None = None) -> Axes:
        """The main panel of a plot. On a figure of our own, `lower` adds one as `add_pair` does."""
        if not self.given:
            cell = self.start(width, height).add_gridspec()[0]
            self.panels = self.add_pair(cell, lower) if lower else [self.add(cell)]
            self.figure.align_ylabels()
        return self.panels[0]

    def rows(self, width: float, names: Sequence[str], spare: int = 0) -> Axes:
        """The panel of a plot with named rows 0, 1, ... from the top, and room for `spare` more."""
        inches = (1.6 * (len(names) + spare) + 13) * small_font() / 72
        axes = self.axes(width, max(0.6, inches / mpl.rcParams["figure.figsize"][1]))
        name_ticks(axes.yaxis, range(len(names)), [self.lettering.text(name, 44) for name in names])
        axes.set_ylim(len(names) - 0.5, -0.5)
        return axes

    def label_axes(self, parameters: Sequence[Parameter]) -> None:
        """Give the x axis of the first panel, and then its y axis, a parameter's name and scale."""
        axes = self.panels[0]
        for axis, parameter in zip((axes.xaxis, axes.yaxis), parameters, strict=False):
            set_label(axis, self.lettering.label(parameter.name, parameter.unit))
            if parameter.log:
                use_log(axis, parameter.values)

    def finish(self, caption: str = "", inside: bool = False) -> Figure:
        """Add the legend and the caption, where they hide no data.

        A legend `inside` the first panel makes its range grow until the drawing is clear of it.
        Any other goes below a figure of our own.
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
        elif caption or not inside:
            self._below({} if inside else entries, caption)
        if inside and entries:
            self._inside(entries)
        elif self.given and entries:
            _legend(self.given[0], entries)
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
        columns = max(1, math.ceil(len(entries) / rows))
        legend = _legend(self.figure, entries, loc="outside lower center", ncols=columns)
        legend.set_title(self.lettering.caption(caption, characters, self._unit))
        legend.get_title().set(fontsize=0.9 * small_font(), multialignment="center")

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

    def _inside(self, entries: dict[str, Any]) -> None:
        axes = self.panels[0]
        if engine := self.figure.get_layout_engine():
            engine.execute(self.figure)

        def placed(corner: Any, columns: int) -> Legend:
            return _legend(axes, entries, 0.95, loc=corner, ncols=columns, borderaxespad=0.9)

        to_panel = axes.transData + axes.transAxes.inverted()
        x, y = _drawn_points(axes).T
        growth: dict[tuple[str, int], float] = {}
        for place in [(corner, n) for n in (1, 2, 3) for corner in ("upper right", "upper left")]:
            box = placed(*place).get_window_extent().transformed(axes.transAxes.inverted())
            if growth and box.width > 0.95:
                break
            highest = y[(box.x0 - 0.03 < x) & (x < box.x1 + 0.03)].max(initial=0)
            growth[place] = max(1.0, highest / max(box.y0 - 0.03, 0.01))
        best = min(growth, key=lambda place: growth[place] + 0.04 * place[1])
        placed(*best).set_in_layout(False)
        axes.set_ylim(top=to_panel.inverted().transform((0.5, min(growth[best], _MOST_GROWTH)))[1])


def _legend(owner: Axes | Figure, entries: dict[str, Any], size: float = 1, **place: Any) -> Legend:
    place |= {"frameon": True, "edgecolor": "none", "framealpha": 0.8}
    place |= {"columnspacing": 1.2, "handlelength": 1.8, "handletextpad": 0.5}
    return owner.legend([*entries.values()], [*entries], fontsize=size * small_font(), **place)


def _drawn_points(axes: Axes) -> Floats:
    """Points along all that shows at data's coordinates, as rows of (x, y) from 0 to 1."""
    single: list[Any] = [*axes.lines, *axes.patches]
    outlines = [(each, each.get_path()) for each in single]
    for each in axes.collections:
        if isinstance(each, LineCollection | PolyCollection):
            outlines += [(each, path) for path in each.get_paths()]
    found = [np.empty((0, 2))]
    for artist, path in outlines:
        if (transform := artist.get_transform()).contains_branch(axes.transData):
            ends = axes.transAxes.inverted().transform(transform.transform(path.vertices))
            found += [ends, *np.linspace(ends[:-1], ends[1:], 30)]
    points = np.concatenate(found)
    return points[(np.abs(points - 0.5) < 0.501).all(axis=1)]
