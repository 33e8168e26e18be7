"""What each command does. `interface/` holds the documented way to call them."""

import dataclasses
import math
from numbers import Real
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.analysis import assembly
from deficithawk.analysis import scan as scanning
from deficithawk.analysis.call import Call, naming
from deficithawk.analysis.combination_inputs import open_inputs
from deficithawk.analysis.resources import whole_number
from deficithawk.errors import ComputationError, InputError
from deficithawk.inference import limit
from deficithawk.inference.discovery import discover as discovery
from deficithawk.inference.inspection import inspection
from deficithawk.inference.studies import expected as studies
from deficithawk.inference.studies.coverage import coverage as shared_coverage
from deficithawk.inference.studies.repeated import repeated_coverage
from deficithawk.nuisances.record import listed
from deficithawk.nuisances.treatment import assumed_yields
from deficithawk.results import types as results
from deficithawk.results.parts import Band


def inspect(call: Call) -> results.Inspection:
    inputs = open_inputs(call.spec, call.inputs.base, need_signal=False)
    inputs = call.inputs = inputs if call.blind else inputs.unblinded
    patches = list(inputs.origin.named_signals)
    first = call.spec.get("scan", {}).get("signals", [{}])[0]
    parts = [part.spec for part in call.spec.get("combine", {}).values()]
    has_signal = "signal" in call.spec or (parts and all("signal" in part for part in parts))
    if not has_signal and inputs.origin.signal_key in first:
        call.ledgers.append(inputs.ledger)
        inputs = call.inputs = inputs.with_signal(first[inputs.origin.signal_key], None)
        call.run.warn("The signal shown is the first of the scan.")
    hawk = None
    if inputs.model.signal.any() and ("regions" in call.spec or "combine" in call.spec):
        hawk = assembly.plain_subject(call.spec, inputs, call.run).hawk
        yields = hawk.yields
    else:
        yields = assumed_yields(inputs.model, assembly.read_treatment(call.spec))
    data = None if call.blind else inputs.data
    found = inspection(yields, hawk, call.unknown(yields.space), data)
    return call.finish(dataclasses.replace(found, patches=patches), yields)


def hypotest(call: Call, poi: Any) -> results.Hypotest:
    hawk = assembly.plain_subject(call.spec, call.inputs, call.run).hawk
    return call.finish(limit.hypotest(hawk, call.inputs.data, _poi(poi), call.run), hawk.yields)


def upper_limit(call: Call, band: bool, trials: Any, with_pyhf: bool) -> results.Limit:
    count = _trials(trials) if band else None
    subject = assembly.plain_subject(call.spec, call.inputs, call.run)
    pyhf_limit = _pyhf_limit(call) if with_pyhf else None
    found = limit.upper_limit(subject.hawk, call.inputs.data, subject.level, call.run)
    expected = None if count is None else _band(call, subject, count)
    found = dataclasses.replace(found, band=expected, pyhf_limit=pyhf_limit)
    return call.finish(found, subject.hawk.yields)


def discover(call: Call, band: bool, trials: Any) -> results.Discovery:
    count = _trials(trials) if band else None
    subject = assembly.discovery_subject(call.spec, call.inputs, call.run)
    found = discovery.discover(*subject.two_step, call.inputs.data, call.run)
    if count is not None:
        repeated = assembly.study_subject(call.spec, call.inputs, call.run)
        found = dataclasses.replace(found, band=_band(call, repeated, count))
    return call.finish(found, subject.hawk.yields)


def thresholds(call: Call, pois: Any) -> results.Thresholds:
    hawk = assembly.plain_subject(call.spec, call.inputs, call.run).hawk
    return call.finish(limit.thresholds(hawk, _pois(pois), call.run), hawk.yields)


def sensitivity(call: Call, trials: Any, poi: Any) -> results.Sensitivity:
    hawk, level = assembly.study_subject(call.spec, call.inputs, call.run)[:2]
    unknown, count = call.unknown(hawk.yields.space), _trials(trials)
    found = studies.sensitivity(hawk, level, unknown, _poi(poi), count, call.run)
    return call.finish(found, hawk.yields)


def coverage(call: Call, pois: Any, trials: Any) -> results.Coverage:
    hawk, level, _, model, procedure = assembly.study_subject(call.spec, call.inputs, call.run)
    study = call.unknown(model.space), _pois(pois), _trials(trials), call.run
    if hawk.yields.variations is None:
        return call.finish(shared_coverage(hawk, level, *study), hawk.yields)
    found = repeated_coverage(hawk, level, model, procedure.rebuild, *study)
    return call.finish(found, hawk.yields)


def compare(call: Call, trials: Any) -> results.Comparison:
    block, found = call.spec.get("compare", {}), {}
    if not block.get("regions"):
        raise InputError("There is nothing to compare. Add `compare: {regions: {NAME: ...}}`.")
    scenarios = block.get("unknown", call.spec.get("unknown", {}))
    for name, regions in block["regions"].items():
        with naming(f"compare.regions.{name}"):
            spec = {**call.spec, "regions": regions}
            hawk, level = assembly.study_subject(spec, call.inputs, call.run)[:2]
        speculated = call.inputs.yields(scenarios, "unknown", hawk.yields.space, call.ledger)
        for scenario, extra in {"none": np.zeros(1), **speculated}.items():
            found[str(name), scenario] = studies.sensitivity(
                hawk, level, {scenario: extra}, 0.0, _trials(trials), call.run
            )
    return call.finish(studies.comparison(found), hawk.yields)


def scan(call: Call, band: bool, trials: Any, shard: Any, with_unknown: bool) -> results.Scan:
    count = _trials(trials) if band or call.blind or with_unknown else None
    cache, part = call.resources.cache_folder, _shard(shard)
    found, ledgers = scanning.scan(
        call.spec, call.inputs, call.run, cache, count, part, call.blind, with_unknown
    )
    call.ledgers += ledgers
    return call.finish(found, None)


def _band(call: Call, subject: assembly.Subject, trials: int) -> Band:
    return studies.sensitivity(subject.hawk, subject.level, {}, 0.0, trials, call.run).band


def _pyhf_limit(call: Call) -> float | None:
    """A comparison that fails must not lose the hawk's limit, which does not rest on it."""
    from deficithawk.profile.asymptotic import AsymptoticTest

    model = call.inputs.model
    if not model.space.binned:
        raise InputError(
            "A comparison with pyhf needs a binned analysis. Give each observable `edges`, or "
            "`bins` with its `range`; or leave out `--with-pyhf` (`with_pyhf` in Python)."
        )
    try:
        test = AsymptoticTest(model.samples, model.all_counts(call.inputs.data))
        found, strayed = test.upper_limit(call.run.alpha), test.beyond_bounds()
    except ComputationError as error:
        call.run.warn(f"There is no `pyhf_limit`. {error}")
        return None
    if strayed:
        call.run.warn(
            f"For `pyhf_limit`, {listed(strayed)} fitted beyond the model's bounds. pyhf itself "
            "would stop at those bounds, and give another limit."
        )
    return found


def _poi(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"poi: {value!r} must be a finite number, 0 or more.")
    return float(value)


def _pois(values: Any) -> list[float]:
    pois = [_poi(value) for value in (values if np.iterable(values) else [values])]
    if not pois:
        raise InputError("poi: give at least one value.")
    return pois


def _trials(value: Any) -> int:
    return whole_number(value, "trials", ceilings.TRIALS)


def _shard(shard: Any) -> tuple[int, int] | None:
    if shard is None:
        return None
    if not isinstance(shard, tuple | list) or len(shard) != 2:
        raise InputError("shard: give a pair (I, N), for the I-th of N parts.")
    parts = whole_number(shard[1], "shard: N", 1e9)
    return whole_number(shard[0], "shard: I", parts), parts
