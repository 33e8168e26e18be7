"""The methods of `Analysis` as functions, with pyhf's argument order.

Each only builds the analysis and calls its method. The signatures are written out, since editors
and type checkers cannot see a generated one.
"""

import os
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Protocol, Unpack

from deficithawk.analysis.interface import keywords as kw
from deficithawk.analysis.interface.analysis import Analysis
from deficithawk.analysis.interface.signatures import public, shorthand_for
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


@shorthand_for(Analysis.hypotest)
def hypotest(
    poi: kw.TestedPoi,
    data: kw.Data = None,
    model: Model = None,
    **options: Unpack[kw.OptionsButPoiAndData],
) -> results.Hypotest:
    """Test one signal strength, allowing for any unknown background.

    Examples
    --------
    >>> result = hypotest(2.0, [0, 9], signal=[2, 1], regions={"bin": "below"})
    >>> result.excluded, result.region.cuts
    (True, {'bin': [0.0, 1.0]})
    """
    order = "hypotest(poi, data, model)"
    if not isinstance(poi, Real):
        raise InputError(
            f"poi: a {type(poi).__name__} is not one number. Call {order} once for each POI value."
        )
    analysis, keys = _analysis(model, data, options, order)
    return analysis.hypotest(poi, **keys)


@shorthand_for(Analysis.upper_limit)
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
    """The highest POI that is not excluded, valid whatever unknown background there is.

    Examples
    --------
    The last bin holds far more than its known background. The hawk cuts it away, where the
    ordinary limit must take it for signal.

    >>> import pyhf
    >>> model = pyhf.simplemodels.uncorrelated_background([2, 2], [3, 3], [0.3, 0.3])
    >>> result = upper_limit([2, 30], model, regions={"bin": "below"}, cls=True, with_pyhf=True)
    >>> result.region.cuts, result.upper_limit < result.pyhf_limit / 3
    ({'bin': [0.0, 1.0]}, True)

    An unbinned search that saw no events:

    >>> result = upper_limit([], observables={"x": {"range": [0, 1]}},
    ...                      signal={"pdf": "1", "total": 1}, regions={"x": "below"})
    >>> round(result.upper_limit, 6), result.method
    (2.302585, 'exact')
    """
    analysis, keys = _analysis(model, data, options, "upper_limit(data, model)")
    return analysis.upper_limit(
        band=band, trials=trials, with_pyhf=with_pyhf, distrust=distrust, **keys
    )


@shorthand_for(Analysis.discover)
def discover(
    data: kw.Data = None,
    model: Model = None,
    *,
    band: kw.WithBand = False,
    trials: kw.Trials = 1000,
    **options: Unpack[kw.DiscoveryOptionsButData],
) -> results.Discovery:
    """A two-sided interval: the lower limit from a clean `core`, the upper from the hawk.

    Examples
    --------
    >>> result = discover([8, 40], signal=[1, 1], backgrounds={"known": [1, 1]},
    ...                   regions={"bin": "below"}, core={"bin": [0, 1]})
    >>> result.discovery, round(result.lower_limit, 1)
    (True, 3.0)
    """
    analysis, keys = _analysis(model, data, options, "discover(data, model, core=...)")
    return analysis.discover(band=band, trials=trials, **keys)


@shorthand_for(Analysis.thresholds)
def thresholds(
    pois: kw.Pois, model: Model = None, **options: Unpack[kw.Options]
) -> results.Thresholds:
    """The value of the hawk's statistic H below which each POI is excluded.

    Examples
    --------
    >>> round(thresholds(10_000, signal=[1], regions="full").thresholds[0].value, 1)
    -1.3
    """
    order = "thresholds(pois, model)"
    _refuse_model(pois, "pois", order)
    analysis, keys = _analysis(model, None, options, order)
    return analysis.thresholds(pois, **keys)


@shorthand_for(Analysis.sensitivity)
def sensitivity(
    model: Model = None,
    *,
    trials: kw.Trials = 1000,
    poi: kw.TruePoi = 0.0,
    threshold: kw.Threshold = None,
    **options: Unpack[kw.OptionsButPoi],
) -> results.Sensitivity:
    """The limits to expect. `unknown=None` leaves the speculated backgrounds out.

    Examples
    --------
    >>> round(sensitivity(signal=[1], regions="full", trials=100).median, 1)
    2.3
    """
    analysis, keys = _analysis(model, None, options, "sensitivity(model)")
    return analysis.sensitivity(trials, poi, threshold=threshold, **keys)


@shorthand_for(Analysis.coverage)
def coverage(
    pois: kw.Pois, model: Model = None, *, trials: kw.Trials = 1000, **options: Unpack[kw.Options]
) -> results.Coverage:
    """How often the interval of a simulated experiment holds the true POI.

    Examples
    --------
    >>> result = coverage([1, 3], signal=[1], regions="full")
    >>> [point.fraction > 0.9 for point in result.coverage]
    [True, True]
    """
    order = "coverage(pois, model)"
    _refuse_model(pois, "pois", order)
    analysis, keys = _analysis(model, None, options, order)
    return analysis.coverage(pois, trials, **keys)


@shorthand_for(Analysis.inspect)
def inspect(
    model: Model = None, *, show_data: kw.ShowData = False, **options: Unpack[kw.Options]
) -> results.Inspection:
    """The model and the regions as they were understood, without looking at the data.

    Examples
    --------
    >>> inspect(signal=[2, 1, 1], regions={"bin": "all"}).region_count
    6
    """
    analysis, keys = _analysis(model, None, options, "inspect(model)")
    return analysis.inspect(show_data, **keys)


@shorthand_for(Analysis.scan)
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
    """A limit for each signal of `scan`, or each patch of `patchset`.

    Examples
    --------
    >>> signals = [{"value": 10, "signal": [1]}, {"value": 20, "signal": [2]}]
    >>> result = scan([0], scan={"signals": signals}, regions="full", workers=1)
    >>> [round(point.upper_limit, 2) for point in result.points]
    [2.3, 1.15]
    """
    analysis, keys = _analysis(model, data, options, "scan(data, model)")
    return analysis.scan(
        band, trials, shard, blind=blind, with_unknown=with_unknown, with_pyhf=with_pyhf, **keys
    )


@shorthand_for(Analysis.compare)
def compare(
    candidates: Annotated[Mapping[str, Any], "Region sets by name, each given like `regions`."],
    model: Model = None,
    *,
    trials: kw.Trials = 1000,
    **options: Unpack[kw.Options],
) -> results.Comparison:
    """Rank region sets by their expected limits, under each of the `unknown` backgrounds.

    Examples
    --------
    >>> sets = {"no cut": "full", "hawk": {"bin": "below"}}
    >>> compare(sets, signal=[1, 1], unknown={"wall": [0, 30]}, trials=100).ranking[0].regions
    'hawk'
    """
    order = "compare(candidates, model)"
    _refuse_model(candidates, "candidates", order)
    analysis, keys = _analysis(model, None, options, order)
    block = keys.get("compare") or {}
    keys["compare"] = {**block, "regions": candidates} if isinstance(block, Mapping) else block
    return analysis.compare(trials, **keys)


@shorthand_for(Analysis.export)
def export(
    model: Model = None, output: kw.Output = None, **options: Unpack[kw.Options]
) -> "Export":
    """A binned analysis as a pyhf workspace, with the same yields, modifiers and data.

    Examples
    --------
    >>> known = {"values": [5, 3], "uncertainties": {"rate": 0.1}}
    >>> workspace = export(signal=[2, 1], backgrounds={"known": known}, data=[4, 4])
    >>> workspace.model().config.parameters
    ['mu', 'rate']
    """
    order = "export(model, output, data=...)"
    _refuse_model(output, "output", order)
    analysis, keys = _analysis(model, None, options, order)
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
    model: Any, data: Any, options: Mapping[str, Any], order: str
) -> tuple[Analysis, dict[str, Any]]:
    """The model as an analysis, and the keywords for its command, which include the data."""
    keys = dict(options)
    defining = keys.keys() & _DEFINING_KEYS
    # The values of a parameter need a model that names it.
    if isinstance(keys.get("scan"), Mapping) and "values" in keys["scan"]:
        defining.remove("scan")
    if model is None and not defining:
        if not (_is_model(data) or isinstance(data, str | os.PathLike)):
            raise InputError(f"There is no model. Call {order}, or give `signal` as a keyword.")
        model, data = data, None
    _refuse_model(data, "data", order)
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


def _refuse_model(argument: Any, name: str, order: str) -> None:
    # A plain mapping of candidates may well use a model's keys as its names.
    if type(argument) is not dict and _is_model(argument):
        raise InputError(f"{name}: this is a model. The order is {order}.")
