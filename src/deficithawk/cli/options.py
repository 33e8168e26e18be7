"""The options that the verbs share, and what they turn into."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
from click import Option

import deficithawk as dh
from deficithawk.errors import InputError

OUTPUTS = [
    Option(["--json", "as_json"], is_flag=True, help="Print one JSON document, not the summary."),
    Option(["--output"], metavar="FILE", help="Also save the JSON document."),
    Option(["--report"], metavar="DIR", help="Write an HTML report, its plots and the result."),
    Option(["--mathtext"], is_flag=True, help="Typeset $formulas$ in the report's plots."),
]
SCAN_OUTPUTS = [
    Option(["--csv"], metavar="FILE", help="Write the limits as a table."),
    Option(["--hepdata"], metavar="DIR", help="Write a HEPData submission."),
]
ANALYSIS = [
    click.Argument(["file"]),
    Option(["--regions"], metavar="YAML", help="The region set, such as '{bin: below}'."),
    Option(
        ["--control"],
        metavar="CHANNELS",
        multiple=True,
        help="Channels trusted to be clean: names or patterns such as 'CR*', auto, or '[]'.",
    ),
    Option(["--cl"], type=float, help="Confidence level.  [default: 0.9]"),
    Option(["--cls/--no-cls"], default=None, help="Exclude by CLs.  [default: as in FILE, or not]"),
    Option(["--seed"], type=int, help="Seed of the toys and trials.  [default: 0]"),
    Option(["--toys"], type=int, help="A fixed number of toys per POI value."),
    Option(
        ["--precision"], type=float, help="Relative Monte Carlo error of a limit.  [default: 0.01]"
    ),
    Option(
        ["--patch"],
        metavar="FILE|NAME|VALUE",
        help="One point of a scan or a patchset, or a workspace's JSON patch.",
    ),
    Option(["--patchset"], metavar="FILE", help="A workspace's patchset."),
    Option(["--no-verify"], is_flag=True, help="Skip the patchset's digest check."),
    Option(
        ["--set", "settings"],
        metavar="KEY=YAML",
        multiple=True,
        help="Override a key of the analysis or its workspace, such as nuisances=nominal.",
    ),
    Option(["--quiet"], is_flag=True, help="No progress bar."),
]
RESOURCES = [
    Option(["--workers"], type=int, help="Local cores to use.  [default: all that are allowed]"),
    Option(["--scheduler"], metavar="ADDRESS", help="Run on this Dask scheduler."),
    Option(["--cache"], metavar="DIR", help="Keep toys here.  [default: $DEFICITHAWK_CACHE]"),
    Option(["--no-cache"], is_flag=True, help="Neither read nor write stored toys."),
]
_PLAIN_KEYS = ("cl", "cls", "seed", "toys", "precision")


def open_analysis(given: dict[str, Any]) -> tuple["dh.Analysis", dict[str, Any]]:
    """The analysis with the options' overrides, and the keywords for its command."""
    from deficithawk.adapters.documents import parse_yaml
    from deficithawk.adapters.text import require_file

    check_outputs(given)
    keys = {key: given[key] for key in _PLAIN_KEYS if given[key] is not None}
    if given["regions"] is not None:
        regions = keys["regions"] = parse_yaml(given["regions"], "--regions")
        for item in regions if isinstance(regions, list) else [regions]:
            if isinstance(item, dict) and any(":" in str(k) and item[k] is None for k in item):
                raise InputError("--regions: a colon needs a space after it, as in '{bin: below}'.")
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
    analysis = dh.Analysis.from_file(given["file"], **keys)
    outputs = [given[key] for key in ("output", "csv") if given.get(key)]
    if given.get("report"):
        tables = ["scan.csv"] * ("csv" in given)
        outputs += [Path(given["report"], name) for name in ("result.json", *tables)]
    analysis._refuse_overwriting(outputs)
    return analysis, resources


def _control(texts: tuple[str, ...]) -> str | list[str]:
    """Names are parted by commas, with or without brackets around them."""
    if texts == ("auto",):
        return "auto"
    lists = (text[1:-1] if text[:1] + text[-1:] == "[]" else text for text in texts)
    names = (name.strip().strip("'\"") for text in lists for name in text.split(","))
    return [name for name in names if name]


def check_outputs(given: dict[str, Any]) -> None:
    """Refuse now what would otherwise come to light only after a long run."""
    if given.get("mathtext") and not given["report"]:
        raise InputError("--mathtext is for the plots of a report. Add --report DIR.")
    if given.get("hepdata") and given.get("shard") not in (None, (1, 1)):
        raise InputError("--hepdata needs the whole scan. Give it to merge-scans, not to a shard.")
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
        write_output(given["csv"], dh.scan_csv(result))
    if given["report"]:
        page = dh.write_report(result, given["report"], mathtext=given["mathtext"])
        click.echo(f"Report: {page}", err=True)
    if given.get("hepdata"):
        dh.write_hepdata(result, given["hepdata"])
