"""One thin command per verb."""

import re
from pathlib import Path
from typing import Any

import click

from deficithawk._version import __version__
from deficithawk.cli.options import (
    analysis_options,
    band_keywords,
    band_options,
    common_options,
    deliver,
    no_unknown_option,
    open_analysis,
    output_options,
    pois_option,
    print_warnings,
    pyhf_option,
    scan_outputs,
    trials_option,
)
from deficithawk.errors import InputError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__)
def deficithawk() -> None:
    """Upper limits that stay valid under unknown backgrounds.

    FILE is an analysis file (YAML or JSON), or a bare pyhf workspace.
    """


@deficithawk.command()
@click.option("--data", "show_data", is_flag=True, help="Show the observed data too.")
@common_options
def inspect(show_data: bool, **given: Any) -> None:
    """Show the model and the regions, without unblinding."""
    analysis, resources = open_analysis(given)
    deliver(analysis.inspect(show_data, **resources), given)


@deficithawk.command()
@click.option("--poi", type=float, required=True, help="The POI value to test.")
@common_options
def test(poi: float, **given: Any) -> None:
    """Test one POI value."""
    analysis, resources = open_analysis(given)
    deliver(analysis.hypotest(poi, **resources), given)


@deficithawk.command()
@band_options
@pyhf_option
@click.option("--distrust", is_flag=True, help="Add the limit without each control channel.")
@common_options
def limit(with_pyhf: bool, distrust: bool, **given: Any) -> None:
    """Set an upper limit."""
    analysis, resources = open_analysis(given)
    keywords = band_keywords(given) | resources
    deliver(analysis.upper_limit(with_pyhf=with_pyhf, distrust=distrust, **keywords), given)


@deficithawk.command()
@pois_option
@common_options
def thresholds(pois: tuple[float, ...], **given: Any) -> None:
    """Give the value of H below which a POI is excluded."""
    analysis, resources = open_analysis(given)
    deliver(analysis.thresholds(pois, **resources), given)


@deficithawk.command()
@trials_option
@click.option(
    "--poi", type=float, multiple=True, help="The true POI; may be repeated.  [default: 0]"
)
@click.option(
    "--threshold",
    type=float,
    metavar="SIGMAS",
    help="The significance to give the power for.  [default: min_significance, or 3]",
)
@no_unknown_option
@common_options
def sensitivity(trials: int, poi: tuple[float, ...], threshold: float | None, **given: Any) -> None:
    """Simulate the expected limit, and the power of a discovery core."""
    analysis, resources = open_analysis(given)
    deliver(analysis.sensitivity(trials, poi or 0.0, threshold=threshold, **resources), given)


@deficithawk.command()
@pois_option
@trials_option
@no_unknown_option
@common_options
def coverage(pois: tuple[float, ...], trials: int, **given: Any) -> None:
    """Measure how often the interval holds a true POI."""
    analysis, resources = open_analysis(given)
    deliver(analysis.coverage(pois, trials, **resources), given)


@deficithawk.command()
@band_options
@common_options
def discover(**given: Any) -> None:
    """Join a core's lower limit to the hawk's upper limit."""
    analysis, resources = open_analysis(given)
    deliver(analysis.discover(**band_keywords(given), **resources), given)


@deficithawk.command()
@trials_option
@common_options
def compare(trials: int, **given: Any) -> None:
    """Rank candidate region sets by their expected limits."""
    analysis, resources = open_analysis(given)
    deliver(analysis.compare(trials, **resources), given)


@deficithawk.command()
@band_options
@click.option("--blind", is_flag=True, help="Give only the bands, and do not read the data.")
@click.option("--with-unknown", is_flag=True, help="Give bands with the `unknown` backgrounds.")
@click.option("--shard", metavar="I/N", help="Run only the I-th of N parts, counting from 1.")
@pyhf_option
@scan_outputs
@common_options
def scan(blind: bool, with_unknown: bool, with_pyhf: bool, shard: str | None, **given: Any) -> None:
    """Set a limit for each of many signals."""
    part = None
    if shard is not None:
        match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", shard)
        if match is None or not 1 <= int(match[1]) <= int(match[2]):
            raise InputError(f"--shard {shard}: write I/N, with I from 1 to N, such as 3/10.")
        part = int(match[1]), int(match[2])
    analysis, resources = open_analysis(given)
    keywords = band_keywords(given) | resources
    keywords["with_pyhf"] = with_pyhf
    deliver(analysis.scan(shard=part, blind=blind, with_unknown=with_unknown, **keywords), given)


@deficithawk.command()
@click.option("--output", metavar="W.json", required=True, help="The workspace to write.")
@analysis_options
def export(**given: Any) -> None:
    """Write a binned analysis as a pyhf workspace.

    Beside W.json go W.analysis.yaml, which keeps the bin edges, regions and settings, and for a
    scan W.patchset.json, which holds the signals.
    """
    analysis, resources = open_analysis(given)
    exported = analysis.export(given["output"], **resources)
    print_warnings(exported.warnings)
    click.echo(f"Wrote {', '.join(map(str, exported.files))}", err=True)


@deficithawk.command()
@click.argument("results", nargs=-1, required=True)
@scan_outputs
@output_options
def merge_scans(results: tuple[str, ...], **given: Any) -> None:
    """Join the JSON results of a sharded scan."""
    from deficithawk.output import documents

    scans: list[Any] = [documents.load_result(path) for path in results]
    deliver(documents.merge_scans(scans), given)


@deficithawk.command()
@click.argument("stores", nargs=-1, required=True)
@click.option("--cache", metavar="DIR", required=True, help="The store to merge into.")
def merge_toys(stores: tuple[str, ...], cache: str) -> None:
    """Merge the toy stores of separate jobs."""
    from deficithawk.calibration.running.store import merge_stores

    copied, damaged = merge_stores(map(Path, stores), Path(cache))
    click.echo(f"Copied {copied:,} entries; skipped {damaged:,} damaged ones.")
