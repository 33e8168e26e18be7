"""The commands. Most only call a method of `Analysis`, with their own options as its keywords."""

import re
from collections.abc import Sequence
from typing import Any

import click
from click import Option

import deficithawk as dh
from deficithawk.cli import options
from deficithawk.errors import InputError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(dh.__version__)
def deficithawk() -> None:
    """Upper limits that stay valid under unknown backgrounds.

    FILE is an analysis file (YAML or JSON), or a bare pyhf workspace.
    """


def _verb(name: str, method: str, summary: str, *own: Option, also: Sequence[Option] = ()) -> None:
    """Add a command. Its `own` options are keywords of `method`, and those in `also` are not."""
    shared = [*also, *options.ANALYSIS, *options.RESOURCES, *options.OUTPUTS]

    @deficithawk.command(name, params=[*own, *shared], help=summary)
    def run(**given: Any) -> None:
        names = (str(option.name) for option in own)
        keywords = {key: given[key] for key in names if given[key] not in (None, ())}
        if "band" in keywords and "trials" in keywords:
            keywords["band"] = True
        analysis, resources = options.open_analysis(given)
        options.deliver(getattr(analysis, method)(**keywords, **resources), given)


def _flag(name: str, summary: str) -> Option:
    return Option([name], is_flag=True, help=summary)


def _shard(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard {text}: write I/N, with I from 1 to N, such as 3/10.")
    return int(match[1]), int(match[2])


_BAND = [
    _flag("--band", "Add the limits expected from known backgrounds alone."),
    Option(["--trials"], type=int, help="Experiments per band; implies --band.  [default: 1000]"),
]
_TRIALS = Option(["--trials"], default=1000, show_default=True, help="Simulated experiments.")
_POIS = Option(
    ["--poi", "pois"],
    type=float,
    multiple=True,
    required=True,
    help="A POI value; may be repeated.",
)
_WITH_PYHF = _flag(
    "--with-pyhf",
    "Add the ordinary asymptotic CLs limit and its band, which assume no unknown background.",
)
_NO_UNKNOWN = _flag("--no-unknown", "Leave out the `unknown` backgrounds.")

_verb(
    "inspect",
    "inspect",
    "Show the model and the regions, without unblinding.",
    Option(["--data", "show_data"], is_flag=True, help="Show the observed data too."),
)
_verb(
    "test",
    "hypotest",
    "Test one POI value.",
    Option(["--poi"], type=float, required=True, help="The POI value to test."),
)
_verb(
    "limit",
    "upper_limit",
    "Set an upper limit.",
    *_BAND,
    _WITH_PYHF,
    _flag("--distrust", "Add the limit without each control channel."),
)
_verb("thresholds", "thresholds", "Give the value of H below which a POI is excluded.", _POIS)
_verb(
    "sensitivity",
    "sensitivity",
    "Simulate the expected limit, and the power of a discovery core.",
    _TRIALS,
    Option(
        ["--poi"], type=float, multiple=True, help="The true POI; may be repeated.  [default: 0]"
    ),
    Option(
        ["--threshold"],
        type=float,
        metavar="SIGMAS",
        help="The significance to give the power for.  [default: min_significance, or 3]",
    ),
    also=[_NO_UNKNOWN],
)
_verb(
    "coverage",
    "coverage",
    "Measure how often the interval holds a true POI.",
    _POIS,
    _TRIALS,
    also=[_NO_UNKNOWN],
)
_verb("discover", "discover", "Join a core's lower limit to the hawk's upper limit.", *_BAND)
_verb("compare", "compare", "Rank candidate region sets by their expected limits.", _TRIALS)
_verb(
    "scan",
    "scan",
    "Set a limit for each of many signals.",
    *_BAND,
    _flag("--blind", "Give only the bands, and do not read the data."),
    _flag("--with-unknown", "Give bands with the `unknown` backgrounds."),
    Option(
        ["--shard"],
        metavar="I/N",
        callback=_shard,
        help="Run only the I-th of N parts, counting from 1.",
    ),
    _WITH_PYHF,
    also=options.SCAN_OUTPUTS,
)


@deficithawk.command(params=[*options.ANALYSIS])
@click.option("--output", metavar="W.json", required=True, help="The workspace to write.")
def export(**given: Any) -> None:
    """Write a binned analysis as a pyhf workspace.

    Beside W.json go W.analysis.yaml, which keeps the bin edges, regions and settings, and for a
    scan W.patchset.json, which holds the signals.
    """
    analysis, resources = options.open_analysis(given)
    exported = analysis.export(given["output"], **resources)
    options.print_warnings(exported.warnings)
    click.echo(f"Wrote {', '.join(map(str, exported.files))}", err=True)


@deficithawk.command(params=[*options.SCAN_OUTPUTS, *options.OUTPUTS])
@click.argument("results", nargs=-1, required=True)
def merge_scans(results: tuple[str, ...], **given: Any) -> None:
    """Join the JSON results of a sharded scan."""
    options.check_outputs(given)
    scans: list[Any] = [dh.load_result(path) for path in results]
    options.deliver(dh.merge_scans(scans), given)


@deficithawk.command()
@click.argument("stores", nargs=-1, required=True)
@click.option("--cache", metavar="DIR", required=True, help="The store to merge into.")
def merge_toys(stores: tuple[str, ...], cache: str) -> None:
    """Merge the toy stores of separate jobs."""
    merged = dh.merge_toys(stores, cache)
    click.echo(f"Copied {merged['copied']:,} entries; skipped {merged['damaged']:,} damaged ones.")
