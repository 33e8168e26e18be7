"""A result as one self-contained web page, with its plots and data as files beside it."""

import base64
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from deficithawk.files import write_output
from deficithawk.output.assumptions import assumptions
from deficithawk.output.documents import check_result
from deficithawk.output.glossary import glossary
from deficithawk.output.plots import (
    canvas,
    curves,
    data,
    excess,
    exclusion,
    figure_layout,
    regions,
    review,
    studies,
)
from deficithawk.output.tables import scan_csv
from deficithawk.results import serial
from deficithawk.results.summary.content import summarise
from deficithawk.results.summary.words import printable, shorten
from deficithawk.results.types import Hypotest, Limit, Result, Scan

_MOST_ROWS = 200
# Tables up to this length come before the plots.
_SHORT_ROWS = 8
_LONGEST_SETTING = 2000
_PLOTS: dict[Callable[..., Figure], str] = {
    exclusion.exclusion_curve: "Exclusion",
    excess.significance: "The local significance of each signal",
    excess.power: "The median significance and the power",
    data.data_and_model: "Data and model",
    curves.hawk_curve: "The strongest deficit, H, against the signal",
    curves.cls_curve: "The test against the signal, with its expected band",
    curves.alpha_lower: "The share of alpha that the lower limit spends",
    regions.statistic_by_region: "The statistic by region",
    studies.thresholds: "Thresholds",
    studies.sensitivity: "Expected limits",
    studies.coverage: "Coverage",
    studies.comparison: "Expected limits by region set",
    review.fitted_yields: "The backgrounds, before and after the control fit",
    review.pulls: "Pulls",
    review.correlations: "Correlations",
    review.ranking: "The uncertainties that cost most",
}


@dataclass(frozen=True)
class _Plot:
    name: str
    title: str
    png: bytes
    pdf: bytes

    @property
    def embedded(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


def write_report(
    result: Result, directory: str | os.PathLike[str], *, mathtext: bool = False
) -> Path:
    """Write a report on any result into `directory`, and return the path of its `index.html`.

    Beside the page go `result.json`, each plot as PNG and PDF, and `scan.csv` for a scan. Files
    with these names are replaced, each in one step, and all others are left alone. With `mathtext`,
    the plots typeset formulas between dollar signs in names and units.

    Examples
    --------
    >>> import tempfile
    >>> import deficithawk as dh
    >>> result = dh.thresholds([1, 2, 3], signal=[1], regions="full")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page = dh.write_report(result, folder)
    ...     sorted(path.name for path in page.parent.iterdir())
    ['index.html', 'result.json', 'thresholds.pdf', 'thresholds.png']
    """
    folder = Path(directory)
    check_result(result)
    # The numbers are saved first: they may have taken hours, and must survive a failed plot.
    result.save(folder / "result.json")
    files = ["result.json"]
    if isinstance(result, Scan):
        write_output(folder / "scan.csv", scan_csv(result))
        files.append("scan.csv")
    plots = list(_plots(result, mathtext))
    for plot in plots:
        write_output(folder / f"{plot.name}.png", plot.png)
        write_output(folder / f"{plot.name}.pdf", plot.pdf)
    page = folder / "index.html"
    write_output(page, _page(result, plots, files))
    return page


def _plots(result: Result, mathtext: bool) -> Iterator[_Plot]:
    lone_region = isinstance(result, Limit | Hypotest) and len(result.regions) == 1
    for draw, title in _PLOTS.items():
        if lone_region and draw is regions.statistic_by_region:
            continue
        try:
            figure = draw(result, mathtext=mathtext)
        except canvas.NotPlottable:
            continue
        png = figure_layout.render(figure, "png")
        # The layout is the slow part of drawing, and once is enough.
        figure.set_layout_engine("none")
        yield _Plot(draw.__name__, title, png, figure_layout.render(figure, "pdf"))


def _page(result: Result, plots: list[_Plot], files: list[str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("deficithawk.output"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_without_control_characters,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html").render(
        result=result,
        summary=summarise(result),
        glossary=glossary(result),
        assumptions=assumptions(result),
        settings={
            key: _setting(value) for key, value in result.settings.items() if value is not None
        },
        plots=plots,
        files=files,
        most_rows=_MOST_ROWS,
        short_rows=_SHORT_ROWS,
    )


def _without_control_characters(value: object) -> object:
    return printable(value) if type(value) is str else value


def _setting(value: object) -> str:
    text = value if isinstance(value, str) else json.dumps(serial.encode(value), ensure_ascii=False)
    return shorten(text, _LONGEST_SETTING)
