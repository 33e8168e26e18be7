"""A result as one self-contained web page, with its plots and data as files beside it."""

import base64
import json
import os
from pathlib import Path

from deficithawk.files import write_output
from deficithawk.output.documents import check_result
from deficithawk.output.plots import figure_layout
from deficithawk.output.tables import scan_csv
from deficithawk.results import serial
from deficithawk.results.summary.render import summarise, templates
from deficithawk.results.summary.words import shorten
from deficithawk.results.types import Discovery, Hypotest, Limit, Result, Scan, Thresholds

# Tables up to this length come before the plots.
_SHORT_ROWS = 8
_LONGEST_SETTING = 2000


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
    if isinstance(result, Scan):
        write_output(folder / "scan.csv", scan_csv(result))
    write_output(folder / "index.html", page(result, _plots(result, folder, mathtext)))
    return folder / "index.html"


def _plots(result: Result, folder: Path, mathtext: bool) -> list[tuple[str, str, str]]:
    """Write each plot that the result has, and return its name, title and PNG in base64."""
    kinds, plots = list(result.plot_kinds), []
    if isinstance(result, Limit | Hypotest) and len(result.regions) == 1:
        kinds.remove("statistic_by_region")
    for kind in kinds:
        try:
            figure = result.plot(kind, mathtext=mathtext)
        except figure_layout.NotPlottable:
            continue
        write_output(folder / f"{kind}.png", png := figure_layout.render(figure, "png"))
        # The layout is the slow part of drawing, and once is enough.
        figure.set_layout_engine("none")
        write_output(folder / f"{kind}.pdf", figure_layout.render(figure, "pdf"))
        plots.append((kind, figure_layout.TITLES[kind], base64.b64encode(png).decode()))
    return plots


def page(result: Result, plots: list[tuple[str, str, str]]) -> str:
    """The report's HTML. Its terms and assumptions are those that apply to this result."""
    summary, points = summarise(result), result.points if isinstance(result, Scan) else []
    # The points of older results name their control channels only in a sentence.
    controls = (p.control or "control fit" in " ".join(p.frozen) for p in points)
    uses_core = "discovery" in result.settings and type(result) not in (Limit, Hypotest, Thresholds)
    template = templates().get_template("output/report.html")
    return template.render(
        result=result,
        summary=summary,
        plots=plots,
        short_tables=[table for table in summary.tables if len(table.items) <= _SHORT_ROWS],
        long_tables=[table for table in summary.tables if len(table.items) > _SHORT_ROWS],
        has_systematics=result.frozen or any(point.frozen for point in points),
        has_control=any(controls) or (result.frozen or {}).get("control"),
        has_core=uses_core or isinstance(result, Discovery),
        settings={k: _setting(value) for k, value in result.settings.items() if value is not None},
    )


def _setting(value: object) -> str:
    text = value if isinstance(value, str) else json.dumps(serial.encode(value), ensure_ascii=False)
    return shorten(text, _LONGEST_SETTING)
