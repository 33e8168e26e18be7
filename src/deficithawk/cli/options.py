"""The options that the verbs share, and what they turn into."""

import os
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from deficithawk.errors import InputError

if TYPE_CHECKING:
    from deficithawk.analysis.interface.analysis import Analysis

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
option = click.option

_PLAIN_KEYS = ("cl", "cls", "seed", "toys", "precision")


def _bundle(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


output_options = _bundle(
    option("--json", "as_json", is_flag=True, help="Print one JSON document, not the summary."),
    option("--output", metavar="FILE", help="Also save the JSON document."),
    option("--report", metavar="DIR", help="Write an HTML report, its plots and the result."),
    option("--mathtext", is_flag=True, help="Typeset $formulas$ in the report's plots."),
)

scan_outputs = _bundle(
    option("--csv", metavar="FILE", help="Write the limits as a table."),
    option("--hepdata", metavar="DIR", help="Write a HEPData submission."),
)

analysis_options = _bundle(
    click.argument("file"),
    option("--regions", metavar="YAML", help="The region set, such as '{bin: below}'."),
    option(
        "--control",
        metavar="CHANNELS",
        multiple=True,
        help="Channels trusted to be clean: names or patterns such as 'CR*', auto, or '[]'.",
    ),
    option("--cl", type=float, help="Confidence level.  [default: 0.9]"),
    option("--cls/--no-cls", default=None, help="Exclude by CLs.  [default: as in FILE, or not]"),
    option("--seed", type=int, help="Seed of the toys and trials.  [default: 0]"),
    option("--toys", type=int, help="A fixed number of toys per POI value."),
    option(
        "--precision", type=float, help="Relative Monte Carlo error of a limit.  [default: 0.01]"
    ),
    option(
        "--patch",
        metavar="FILE|NAME|VALUE",
        help="One point of a scan or a patchset, or a workspace's JSON patch.",
    ),
    option("--patchset", metavar="FILE", help="A workspace's patchset."),
    option("--no-verify", is_flag=True, help="Skip the patchset's digest check."),
    option(
        "--set",
        "settings",
        metavar="KEY=YAML",
        multiple=True,
        help="Override a key of the analysis or its workspace, such as nuisances=nominal.",
    ),
    option("--quiet", is_flag=True, help="No progress bar."),
)

common_options = _bundle(
    analysis_options,
    option("--workers", type=int, help="Local cores to use.  [default: all that are allowed]"),
    option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler."),
    option("--cache", metavar="DIR", help="Keep toys here.  [default: $DEFICITHAWK_CACHE]"),
    option("--no-cache", is_flag=True, help="Neither read nor write stored toys."),
    output_options,
)

band_options = _bundle(
    option("--band", is_flag=True, help="Add the limits expected from known backgrounds alone."),
    option("--trials", type=int, help="Experiments per band; implies --band.  [default: 1000]"),
)

trials_option = option("--trials", default=1000, show_default=True, help="Simulated experiments.")
pois_option = option(
    "--poi", "pois", type=float, multiple=True, required=True, help="A POI value; may be repeated."
)
pyhf_option = option(
    "--with-pyhf",
    is_flag=True,
    help="Add the ordinary asymptotic CLs limit and its band, which assume no unknown background.",
)
no_unknown_option = option(
    "--no-unknown", is_flag=True, help="Leave out the `unknown` backgrounds."
)


def open_analysis(given: dict[str, Any]) -> tuple["Analysis", dict[str, Any]]:
    """The analysis with the options' overrides, and the keywords for its command."""
    from deficithawk.adapters.documents import parse_yaml
    from deficithawk.adapters.text import require_file
    from deficithawk.analysis.interface.analysis import Analysis

    _check_outputs(given)
    keys = {key: given[key] for key in _PLAIN_KEYS if given[key] is not None}
    if given["regions"] is not None:
        keys["regions"] = _regions(given["regions"])
    if given["control"]:
        keys["control"] = _control(given["control"])
    for key in ("patch", "patchset"):
        if given[key] is not None:
            # Paths typed on the command line start here, not beside the analysis file.
            path = Path(given[key])
            if key == "patchset" or path.name.lower().endswith((".json", ".gz")):
                require_file(path)
            keys[key] = path.absolute() if os.path.isfile(path) else given[key]  # noqa: PTH113
    if given["no_verify"]:
        keys["verify"] = False
    if given.get("no_unknown"):
        keys["unknown"] = None
    for setting in given["settings"]:
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set {setting}: write KEY=VALUE, such as statistic=t0.")
        if "." in key:
            block, _, inner = key.strip().partition(".")
            remedy = f"--set {inner}=..." if block == "workspace" else f"--set '{block}={{...}}'"
            raise InputError(f"--set {key}: a key is replaced as a whole. Write {remedy}.")
        keys[key.strip()] = parse_yaml(value, f"--set {key}")
    if "path" in keys:
        raise InputError("--set path: give the workspace as FILE, or set `workspace` as a whole.")
    resources = {
        "workers": given.get("workers"),
        "scheduler": given.get("scheduler"),
        "cache": False if given.get("no_cache", True) else given["cache"],
        "progress": not given["quiet"],
    }
    analysis = Analysis.from_file(given["file"], **keys)
    analysis._refuse_overwriting(given[key] for key in ("output", "csv") if given.get(key))
    return analysis, resources


def band_keywords(given: dict[str, Any]) -> dict[str, Any]:
    trials = {} if given["trials"] is None else {"trials": given["trials"]}
    return {"band": given["band"] or bool(trials), **trials}


def _regions(text: str) -> Any:
    from deficithawk.adapters.documents import parse_yaml

    regions = parse_yaml(text, "--regions")
    for item in regions if isinstance(regions, list) else [regions]:
        if isinstance(item, dict) and any(":" in str(k) and item[k] is None for k in item):
            raise InputError("--regions: a colon needs a space after it, as in '{bin: below}'.")
    return regions


def _control(texts: tuple[str, ...]) -> str | list[str]:
    """Names are parted by commas, with or without brackets around them."""
    if texts == ("auto",):
        return "auto"
    lists = (text[1:-1] if text[:1] + text[-1:] == "[]" else text for text in texts)
    names = (name.strip().strip("'\"") for text in lists for name in text.split(","))
    return [name for name in names if name]


def _check_outputs(given: dict[str, Any]) -> None:
    """Refuse now what would otherwise come to light only after a long run."""
    if given.get("mathtext") and not given["report"]:
        raise InputError("--mathtext is for the plots of a report. Add --report DIR.")
    if given.get("hepdata") and find_spec("hepdata_lib") is None:
        raise InputError(
            "--hepdata needs hepdata_lib. Install deficithawk with its `hepdata` extra."
        )


def print_warnings(warnings: list[str]) -> None:
    from deficithawk.results.summary.words import printable

    for warning in warnings:
        click.echo(f"warning: {printable(warning)}", err=True)


def deliver(result: Any, given: dict[str, Any]) -> None:
    """Print first, so that a file that cannot be written does not lose the result."""
    from deficithawk.files import write_output
    from deficithawk.output.documents import check_result

    check_result(result)
    print_warnings(result.warnings)
    click.echo(result.to_json() if given["as_json"] else repr(result))
    if given["output"]:
        result.save(given["output"])
    if given.get("csv"):
        from deficithawk.output.tables import scan_csv

        write_output(given["csv"], scan_csv(result))
    if given["report"]:
        from deficithawk.output.report import write_report

        page = write_report(result, given["report"], mathtext=given["mathtext"])
        click.echo(f"Report: {page}", err=True)
    if given.get("hepdata"):
        from deficithawk.output.hepdata import write_hepdata

        write_hepdata(result, given["hepdata"])
