"""The methods of `Analysis` as functions, with pyhf's argument order.

Each only builds the analysis and calls its method, whose help it shares. The signatures are written
out, since editors and type checkers cannot see a generated one.
"""

import os
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Protocol, Unpack

from deficithawk.analysis.interface import keywords as kw
from deficithawk.analysis.interface.analysis import Analysis
from deficithawk.analysis.interface.signatures import Function, public
from deficithawk.calibration.running.store import merge_stores
from deficithawk.errors import InputError
from deficithawk.results import types as results

if TYPE_CHECKING:
    from deficithawk.adapters.export.document import Export

_DEFINING_KEYS = ("observables", "signal", "workspace", "scan", "combine")


class PyhfModel(Protocol):
    """A `pyhf.Model`, named without loading pyhf."""

    @property
    def main_model(self) -> Any: ...


Model = Annotated[
    PyhfModel | Analysis | Mapping[str, Any] | kw.PathLike | None,
    "A `pyhf.Model` or `pyhf.Workspace`, the path of an analysis file or a workspace, an "
    "`Analysis`, or a mapping with the keys of an analysis file. Leave it out to give `signal` and "
    "the other keys as keywords. A model that holds its own data may be the only argument.",
]


def _command(function: Function) -> Function:
    """As `public`, with the Returns and Examples of the method of the same name."""
    return public(function, getattr(Analysis, function.__name__).__wrapped__)


@_command
def hypotest(
    poi: kw.TestedPoi,
    data: kw.Data = None,
    model: Model = None,
    **options: Unpack[kw.OptionsButPoiAndData],
) -> results.Hypotest:
    """Test one signal strength, allowing for any unknown background."""
    order = "hypotest(poi, data, model)"
    if not isinstance(poi, Real):
        raise InputError(
            f"poi: a {type(poi).__name__} is not one number. Call {order} once for each POI value."
        )
    analysis, keys = _analysis(model, data, options, order)
    return analysis.hypotest(poi, **keys)


@_command
def upper_limit(
    data: kw.Data = None,
    model: Model = None,
    *,
    band: kw.WithBand = False,
    trials: kw.Trials = 1000,
    with_pyhf: kw.WithPyhf = False,
    distrust: kw.Distrust = False,
    **options: Unpack[kw.OptionsButData],
) -> results.Limit:
    """The highest POI that is not excluded, valid whatever unknown background there is."""
    analysis, keys = _analysis(model, data, options, "upper_limit(data, model)")
    return analysis.upper_limit(
        band=band, trials=trials, with_pyhf=with_pyhf, distrust=distrust, **keys
    )


@_command
def discover(
    data: kw.Data = None,
    model: Model = None,
    *,
    band: kw.WithBand = False,
    trials: kw.Trials = 1000,
    **options: Unpack[kw.DiscoveryOptionsButData],
) -> results.Discovery:
    """A two-sided interval: the lower limit from a clean `core`, the upper from the hawk."""
    analysis, keys = _analysis(model, data, options, "discover(data, model, core=...)")
    return analysis.discover(band=band, trials=trials, **keys)


@_command
def thresholds(
    pois: kw.Pois, model: Model = None, **options: Unpack[kw.Options]
) -> results.Thresholds:
    """The value of the hawk's statistic H below which each POI is excluded."""
    analysis, keys = _analysis(model, None, options, "thresholds(pois, model)", pois=pois)
    return analysis.thresholds(pois, **keys)


@_command
def sensitivity(
    model: Model = None,
    *,
    trials: kw.Trials = 1000,
    poi: kw.TruePoi = 0.0,
    threshold: kw.Threshold = None,
    **options: Unpack[kw.OptionsButPoi],
) -> results.Sensitivity:
    """The limits to expect. `unknown=None` leaves the speculated backgrounds out."""
    analysis, keys = _analysis(model, None, options, "sensitivity(model)")
    return analysis.sensitivity(trials, poi, threshold=threshold, **keys)


@_command
def coverage(
    pois: kw.Pois, model: Model = None, *, trials: kw.Trials = 1000, **options: Unpack[kw.Options]
) -> results.Coverage:
    """How often the interval of a simulated experiment holds the true POI."""
    analysis, keys = _analysis(model, None, options, "coverage(pois, model)", pois=pois)
    return analysis.coverage(pois, trials, **keys)


@_command
def inspect(
    model: Model = None, *, show_data: kw.ShowData = False, **options: Unpack[kw.Options]
) -> results.Inspection:
    """The model and the regions as they were understood, without looking at the data."""
    analysis, keys = _analysis(model, None, options, "inspect(model)")
    return analysis.inspect(show_data, **keys)


@_command
def scan(
    data: kw.Data = None,
    model: Model = None,
    *,
    band: kw.WithBand = False,
    trials: kw.Trials = 1000,
    shard: kw.Shard = None,
    blind: kw.Blind = False,
    with_unknown: kw.WithUnknown = False,
    with_pyhf: kw.WithPyhf = False,
    **options: Unpack[kw.OptionsButData],
) -> results.Scan:
    """A limit for each signal of `scan`, or each patch of `patchset`."""
    analysis, keys = _analysis(model, data, options, "scan(data, model)")
    return analysis.scan(
        band, trials, shard, blind=blind, with_unknown=with_unknown, with_pyhf=with_pyhf, **keys
    )


@_command
def compare(
    candidates: Annotated[Mapping[str, Any], "Region sets by name, each given like `regions`."],
    model: Model = None,
    *,
    trials: kw.Trials = 1000,
    **options: Unpack[kw.Options],
) -> results.Comparison:
    """Rank region sets by their expected limits, under each of the `unknown` backgrounds."""
    analysis, keys = _analysis(
        model, None, options, "compare(candidates, model)", candidates=candidates
    )
    block = keys.get("compare") or {}
    keys["compare"] = {**block, "regions": candidates} if isinstance(block, Mapping) else block
    return analysis.compare(trials, **keys)


@_command
def export(
    model: Model = None, output: kw.Output = None, **options: Unpack[kw.Options]
) -> "Export":
    """A binned analysis as a pyhf workspace, with the same yields, modifiers and data."""
    analysis, keys = _analysis(
        model, None, options, "export(model, output, data=...)", output=output
    )
    return analysis.export(output, **keys)


@public
def merge_toys(
    sources: Annotated[kw.PathLike | Iterable[kw.PathLike], "The folders to copy toys from."],
    target: Annotated[kw.PathLike, "The folder to merge them into."],
) -> dict[str, int]:
    """Merge the toy stores that separate jobs filled through `cache`.

    Returns
    -------
    dict
        How many entries were `copied`, and how many were skipped as `damaged`.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as job, tempfile.TemporaryDirectory() as shared:
    ...     _ = thresholds(2, signal=[1], regions="full", method="toys", toys=100, cache=job)
    ...     merge_toys([job], shared)
    {'copied': 1, 'damaged': 0}
    """
    if isinstance(sources, str | os.PathLike):
        sources = [sources]
    copied, damaged = merge_stores(map(Path, sources), Path(target))
    return {"copied": copied, "damaged": damaged}


def _analysis(
    model: Any, data: Any, options: Mapping[str, Any], order: str, **others: Any
) -> tuple[Analysis, dict[str, Any]]:
    """The model as an analysis, and the keywords for its command, which include the data.

    `order` shows how to call the function, for a model that stands in the place of `others`.
    """
    keys = dict(options)
    defining = keys.keys() & _DEFINING_KEYS
    # The values of a parameter need a model that names it.
    if isinstance(keys.get("scan"), Mapping) and "values" in keys["scan"]:
        defining.remove("scan")
    if model is None and not defining and (_is_model(data) or isinstance(data, str | os.PathLike)):
        model, data = data, None
    for name, argument in {"data": data, **others}.items():
        # A plain mapping of candidates may well use a model's keys as its names.
        if type(argument) is not dict and _is_model(argument):
            raise InputError(f"{name}: this is a model. The order is {order}.")
    if model is None and not defining:
        raise InputError(f"There is no model. Call {order}, or give `signal` as a keyword.")
    if data is not None:
        keys["data"] = data
    if isinstance(model, Analysis):
        return model, keys
    if isinstance(model, str | os.PathLike):
        return Analysis.from_file(model), keys
    if model is None:
        given = {key: keys.pop(key) for key in _DEFINING_KEYS if key in keys}
        return Analysis({k: v for k, v in given.items() if v is not None}), keys
    if isinstance(model, Mapping) and "channels" not in model:
        return Analysis(model), keys
    if isinstance(model, Mapping) or hasattr(model, "main_model"):
        return Analysis({"workspace": {"path": model}}), keys
    raise InputError(
        f"model: a {type(model).__name__} is not a model. Give a pyhf.Model or Workspace, a file, "
        f"or a mapping with `observables` and `signal`. The order is {order}."
    )


def _is_model(thing: Any) -> bool:
    if isinstance(thing, Mapping):
        return any(key in thing for key in ("channels", *_DEFINING_KEYS))
    return isinstance(thing, Analysis) or hasattr(thing, "main_model")
