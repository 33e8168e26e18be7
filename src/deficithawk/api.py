"""One function for each command, with pyhf's argument order.

`model` is a `pyhf.Model`, a `pyhf.Workspace`, the path of an analysis file or workspace, an
`Analysis`, or a mapping with the keys of an analysis file. It may be None if `signal` and the
other keys come as keywords. Further keywords are those of `Analysis`'s commands.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from deficithawk.analysis.commands import Analysis
from deficithawk.calibration.store import merge_stores
from deficithawk.errors import InputError
from deficithawk.inference import results

_DISCOVERY_KEYS = ("core_cl", "one_sided", "min_significance", "all_extensions", "asymptotic")


def hypotest(poi: float, data: Any, model: Any = None, **options: Any) -> results.Hypotest:
    """H and its p-value at one POI. `data` may carry pyhf's auxiliary data."""
    return _analysis(model, data, options).hypotest(poi, **options)


def upper_limit(data: Any, model: Any = None, **options: Any) -> results.Limit:
    """The highest POI that is not excluded, valid whatever unknown background there is.

    Examples
    --------
    >>> result = upper_limit([], observables={"x": {"range": [0, 1]}},
    ...                      signal={"pdf": "1", "total": 1}, regions={"x": "below"})
    >>> round(result.upper_limit, 6), result.method
    (2.302585, 'exact')
    """
    return _analysis(model, data, options).upper_limit(**options)


def discover(
    data: Any, model: Any = None, *, core: Any = None, **options: Any
) -> results.Discovery:
    """A two-sided interval: the lower limit from the `core` region, the upper from the hawk.

    The keys of the `discovery` block, such as `method` or `core_cl`, may come as keywords.
    """
    block = {key: options.pop(key) for key in _DISCOVERY_KEYS if key in options}
    if options.get("method") in ("feldman-cousins", "profile"):
        block["method"] = options.pop("method")
    if core is not None:
        block["core"] = core
    analysis = _analysis(model, data, options)
    if block:
        options["discovery"] = {
            **options.get("discovery", analysis._spec.get("discovery", {})),
            **block,
        }
    return analysis.discover(**options)


def thresholds(
    pois: float | Sequence[float], model: Any = None, **options: Any
) -> results.Thresholds:
    """The value of H below which each POI is excluded."""
    return _analysis(model, None, options).thresholds(pois, **options)


def sensitivity(model: Any = None, **options: Any) -> results.Sensitivity:
    """Expected limits over `trials` simulated experiments with a true `poi`."""
    return _analysis(model, None, options).sensitivity(**options)


def coverage(pois: float | Sequence[float], model: Any = None, **options: Any) -> results.Coverage:
    """How often, in `trials` simulated experiments, the interval holds each true POI."""
    return _analysis(model, None, options).coverage(pois, **options)


def inspect(model: Any = None, **options: Any) -> results.Inspection:
    """The model and the regions. The observed data stays hidden unless `show_data`."""
    return _analysis(model, None, options).inspect(**options)


def scan(data: Any, model: Any = None, **options: Any) -> results.Scan:
    """A limit for each patch of `patchset`, or each signal of `scan`."""
    return _analysis(model, data, options).scan(**options)


def compare(candidates: Mapping[str, Any], model: Any = None, **options: Any) -> results.Comparison:
    """Expected limits of named region sets, under each of the `unknown` backgrounds."""
    return _analysis(model, None, options).compare(compare={"regions": candidates}, **options)


def merge_toys(
    sources: Iterable[str | os.PathLike[str]], target: str | os.PathLike[str]
) -> dict[str, int]:
    """Merge toy stores into `target`. Returns how many entries were `copied` and `damaged`."""
    copied, damaged = merge_stores(map(Path, sources), Path(target))
    return {"copied": copied, "damaged": damaged}


def _analysis(model: Any, data: Any, options: dict[str, Any]) -> Analysis:
    """The model as an analysis. Its data, and what else defines it, end up in `options`."""
    if data is not None:
        options["data"] = data
    if isinstance(model, Analysis):
        return model
    if isinstance(model, str | os.PathLike):
        return Analysis.from_file(model)
    if model is None:
        defining = ("observables", "signal", "workspace", "scan")
        return Analysis({key: options.pop(key) for key in defining if key in options})
    if isinstance(model, Mapping) and "channels" not in model:
        return Analysis(model)
    if isinstance(model, Mapping) or hasattr(model, "main_model"):
        return Analysis({"workspace": {"path": model}})
    raise InputError(
        f"model: a {type(model).__name__} is not a model. Give a pyhf.Model or Workspace, a file, "
        "or a mapping with `observables` and `signal`. The data comes before the model."
    )
