"""One limit for each of many signal hypotheses."""

import contextlib
import copy
import dataclasses
import functools
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from deficithawk.adapters.expressions.parameter import Parameter
from deficithawk.adapters.ledger import Ledger
from deficithawk.analysis.assembly import (
    discovery_subject,
    plain_subject,
    settings_of,
    study_subject,
)
from deficithawk.analysis.combination_inputs import open_inputs
from deficithawk.analysis.inputs import Inputs
from deficithawk.analysis.points import point_name
from deficithawk.analysis.provenance import poi_quantity
from deficithawk.analysis.pyhf_limit import pyhf_limits
from deficithawk.analysis.resources import Resources
from deficithawk.calibration.running.engine import KILLED
from deficithawk.calibration.running.stopping import is_interrupt, postpone
from deficithawk.digests import digest
from deficithawk.errors import ComputationError, DeficitHawkError, InputError, listed, suggest
from deficithawk.inference.discovery.discover import discover
from deficithawk.inference.limit import upper_limit
from deficithawk.inference.residuals import control_fit
from deficithawk.inference.run import Run
from deficithawk.inference.studies import expected as studies
from deficithawk.model.data import Data
from deficithawk.model.yields import Yields
from deficithawk.results.parts import Band, ControlFit, Quantity, ScanPoint, scan_warnings
from deficithawk.results.types import Discovery, Limit, Scan


class Outcome(NamedTuple):
    """A finished point, what it read, a digest of its yields, and the first one's control fit."""

    point: ScanPoint
    ledger: Ledger
    digest: str | None = None
    control_fit: ControlFit | None = None


class Asked(NamedTuple):
    """What to find for each point.

    With `trials`, it gets its expected band, which `with_unknown` includes the `unknown`
    backgrounds. A `blind` scan has bands alone, and reads no data but that of control channels.
    """

    trials: int | None
    blind: bool = False
    with_unknown: bool = False
    with_pyhf: bool = False


@dataclass(frozen=True)
class Hypothesis:
    """A signal, as `Origin.with_signal` takes it. `scale` turns its POI into the physical unit.

    One of a scan's `values` has its `parameter`. If that changes more than the signal, it has all
    the `keys` of its model and data.
    """

    name: str
    parameters: dict[str, float | str]
    scale: float
    signal: Any
    parameter: Parameter | None = None
    keys: Mapping[str, Any] | None = None

    def inputs(self, shared: Inputs, data: Data | None) -> Inputs:
        if self.keys is None:
            return shared.with_signal(self.signal, data)
        return open_inputs(self.keys, shared.base)

    def settings(self, shared: Mapping[str, Any]) -> Mapping[str, Any]:
        return self.parameter.applied(shared) if self.parameter else shared

    def point(self, **found: Any) -> ScanPoint:
        return ScanPoint(name=self.name, parameters=self.parameters, scale=self.scale, **found)


def scan(
    spec: Mapping[str, Any],
    inputs: Inputs,
    run: Run,
    cache: Path | None,
    shard: tuple[int, int] | None,
    asked: Asked,
) -> tuple[Scan, list[Ledger]]:
    """The scan, and what its points read."""
    trials, blind, with_unknown, with_pyhf = asked
    if blind and with_pyhf:
        raise InputError("Even pyhf's expected limits rest on a fit to the data: drop `blind`.")
    if trials is None and (blind or with_unknown):
        raise InputError("`blind` and `with_unknown` are about the expected band. Ask for `band`.")
    if with_unknown and not spec.get("unknown"):
        raise InputError("with_unknown: the analysis has no `unknown` backgrounds. Add some.")
    everything, quantities = list_hypotheses(spec, inputs)
    first_of, parts = shard or (1, 1)
    hypotheses = everything[first_of - 1 :: parts]
    engine = run.toys.engine
    with contextlib.ExitStack() as stack:
        if cache is None and engine.executor is None and _may_share_toys(spec):
            cache = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        lone = len(hypotheses) == 1 and engine.executor is None
        resources = Resources(
            workers=engine.width if lone else 1,
            cache=cache or False,
            progress=lone and engine.progress.shown,
        )
        settings, data = settings_of(spec), None if blind else inputs.common_data
        if not with_unknown:
            settings.pop("unknown", None)
        given = [(h, h.settings(settings), _inputs_of(h, inputs, data)) for h in hypotheses]
        tasks = [
            functools.partial(_point, *own, resources, asked, is_first=number == 0)
            for number, own in enumerate(given)
        ]
        done, overall = _finished(tasks, hypotheses, run), {}
        is_whole = first_of == 1 and len(done) == len(tasks) and "point" not in spec
        if "discovery" in spec and is_whole and not blind:
            overall = significance_over(everything, spec, inputs, resources, run)

    # What holds for the whole scan is said once, and not again for each point.
    said = {*inputs.ledger.warnings, *([] if blind else inputs.data_ledger.warnings)}
    for outcome in done.values():
        outcome.point.warnings[:] = [text for text in outcome.point.warnings if text not in said]
    unfinished = "The scan stopped before this signal was finished."
    ordered = [
        done[number].point if number in done else hypothesis.point(error=unfinished)
        for number, hypothesis in enumerate(hypotheses)
    ]
    failed = [each for each in done.values() if each.point.error is not None]
    if failed and len(failed) == len(ordered) and shard is None:
        first = ordered[0]
        kind = ComputationError if first.error == KILLED else InputError
        raise kind(f"No signal gave a limit. For {first.name!r}: {first.error}")
    run.warnings += scan_warnings([ordered[number] for number in sorted(done)])
    _warn_of_identical([done[number] for number in sorted(done)], run)
    result = Scan(
        points=ordered,
        parameters=quantities,
        trials=trials,
        shard=list(shard) if shard else None,
        control_fit=done[0].control_fit if 0 in done else None,
        **overall,
    )
    return result, [done[number].ledger for number in sorted(done)]


def significance_over(
    hypotheses: Sequence[Hypothesis],
    spec: Mapping[str, Any],
    inputs: Inputs,
    resources: Resources,
    run: Run,
) -> dict[str, Any]:
    """A scan's fields about its global significance. `resources` are those of one signal."""
    # Only now, since it loads SciPy.
    from deficithawk.analysis.elsewhere import Signal, global_significance

    settings, data = settings_of(spec), inputs.common_data
    signals = [
        Signal(h.name, h.settings(settings), _inputs_of(h, inputs, data), h.keys)
        for h in hypotheses
    ]
    return global_significance(signals, resources, run)


def _warn_of_identical(outcomes: Sequence[Outcome], run: Run) -> None:
    counts = Counter(outcome.digest for outcome in outcomes if outcome.digest)
    names = [repr(each.point.name) for each in outcomes if counts[each.digest or ""] > 1]
    if names:
        shown = listed(names, 4)
        run.warn(
            f"{len(names)} of the scan's signals are identical to another: {shown}. Check that the "
            "signal names the scan's parameter. Python functions that are made in a loop all see "
            "its last value: give one function with the parameter as a keyword, and `scan.values`."
        )


def _finished(
    tasks: Sequence[Callable[[], Outcome]], hypotheses: list[Hypothesis], run: Run
) -> dict[int, Outcome]:
    """By number. If the scan is cut short, those so far; but in Python, Ctrl-C still raises."""
    done: dict[int, Outcome] = {}
    engine = run.toys.engine
    if len(tasks) > 1:
        engine.progress.begin("signals", len(tasks))
    outcomes = engine.run(
        tasks, False, lambda k: Outcome(hypotheses[k].point(error=KILLED), Ledger())
    )
    try:
        with contextlib.closing(outcomes):
            for number, outcome in outcomes:
                done[number] = outcome
                engine.advance(1, "signals", len(tasks))
    except (KeyboardInterrupt, ComputationError) as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        if not done or not (postpone(error) or not interrupted):
            raise
        cause = "It was interrupted: run it again." if interrupted else str(error)
        run.warn(f"The scan is incomplete, with {len(done)} of {len(tasks)} signals. {cause}")
    return done


def list_hypotheses(
    spec: Mapping[str, Any], inputs: Inputs
) -> tuple[list[Hypothesis], list[Quantity]]:
    """The signals of a scan, and the parameters that tell them apart."""
    block, scale = spec.get("scan", {}), poi_quantity(spec, inputs.origin).scale
    parameter = block.get("parameter", {})
    label, unit = parameter.get("name", "value"), parameter.get("unit")
    patches = inputs.origin.named_signals
    hypotheses: list[Hypothesis] = []
    for number, item in enumerate(block.get("signals", [])):
        needed = inputs.origin.signal_key
        if needed not in item and "keys" not in item:
            raise InputError(f"scan.signals[{number}]: this analysis needs a `{needed}` here.")
        values = {label: item["value"]} if "value" in item else {}
        name, own_scale = point_name(block, number), item.get("poi_scale", scale)
        given = (item.get(key) for key in (needed, "parameter", "keys"))
        hypotheses.append(Hypothesis(name, values, own_scale, *given))
    for name in block.get("patches", [] if hypotheses else patches):
        if name not in patches:
            raise InputError(f"scan.patches: there is no patch {name!r}. {suggest(name, patches)}")
        hypotheses.append(Hypothesis(name, dict(patches[name]), scale, name))
    if not hypotheses:
        raise InputError(
            "There is nothing to scan. Add `scan.values`, `scan.signals` or `workspace.patchset`."
        )
    name, count = Counter(hypothesis.name for hypothesis in hypotheses).most_common(1)[0]
    if count > 1:
        raise InputError(f"scan: {count} signals are called {name!r}. Give each its own `name`.")
    labels = dict.fromkeys(key for hypothesis in hypotheses for key in hypothesis.parameters)
    described = block.get("parameters", {})
    for key in described:
        if key not in labels:
            raise InputError(f"scan.parameters: no signal has {key!r}. {suggest(key, labels)}")
    names = {key: described.get(key, {}).get("name", key) for key in labels}
    if len(set(names.values())) < len(names):
        raise InputError("scan.parameters: two have the same `name`. Give each its own.")
    renamed = [
        dataclasses.replace(h, parameters={names[key]: v for key, v in h.parameters.items()})
        for h in hypotheses
        if spec.get("point", h.name) == h.name
    ]
    units = {key: described.get(key, {}).get("unit", unit) for key in labels}
    return renamed, [Quantity(name=names[key], unit=units[key]) for key in labels]


def _may_share_toys(spec: Mapping[str, Any]) -> bool:
    """Signals of any shape share toys along one unbinned observable without background."""
    observables = list(spec.get("observables", {}).values())
    if len(observables) != 1 or "range" not in observables[0] or "bins" in observables[0]:
        return False
    return not spec.get("backgrounds") or spec.get("known_backgrounds") == "ignore"


def _inputs_of(
    hypothesis: Hypothesis, shared: Inputs, data: Data | None
) -> Inputs | DeficitHawkError:
    try:
        return hypothesis.inputs(shared, data)
    except DeficitHawkError as error:
        return error


def _point(
    hypothesis: Hypothesis,
    spec: Mapping[str, Any],
    inputs: Inputs | DeficitHawkError,
    resources: Resources,
    asked: Asked,
    is_first: bool,
) -> Outcome:
    if isinstance(inputs, DeficitHawkError):
        return Outcome(hypothesis.point(error=str(inputs)), Ledger())
    # A copy, so that the models of finished points do not pile up in a serial scan.
    inputs = copy.copy(inputs)
    try:
        if hypothesis.keys is not None and not asked.blind:
            inputs = inputs.unblinded
        with resources.run(spec) as run:
            found, yields = _findings(spec, inputs, run, hypothesis.scale, asked)
        fit = control_fit(yields, None if asked.blind else inputs.data) if is_first else None
    except Exception as error:  # Whatever goes wrong here must not lose the other points.
        if is_interrupt(error):
            raise KeyboardInterrupt from error
        message = str(error) if isinstance(error, DeficitHawkError) else repr(error)
        return Outcome(hypothesis.point(error=message), Ledger(inputs=inputs.ledger.inputs))

    of_data = Ledger() if asked.blind else inputs.data_ledger
    warnings = run.warnings + inputs.ledger.warnings + of_data.warnings
    notes = run.notes + inputs.ledger.notes + of_data.notes
    point = hypothesis.point(**found, warnings=warnings, notes=notes)
    key = digest(repr(float(hypothesis.scale)), inputs.model.signal, inputs.model.background)
    return Outcome(point, Ledger(inputs=inputs.ledger.inputs | of_data.inputs), key, fit)


def _findings(
    spec: Mapping[str, Any], inputs: Inputs, run: Run, scale: float, asked: Asked
) -> tuple[dict[str, Any], Yields]:
    """A point's fields, in the physical unit, and the yields that were tested."""
    trials, blind = asked.trials, asked.blind
    found = pyhf_limits(inputs, run, scale) if asked.with_pyhf else {}
    if blind:
        subject = study_subject(spec, inputs, run)
    elif "discovery" in spec:
        subject = discovery_subject(spec, inputs, run)
        interval = discover(*subject.two_step, inputs.data, run, pictures=False)
        found |= _of_limit(interval, scale) | _of_discovery(interval, scale)
    else:
        subject = plain_subject(spec, inputs, run)
        limit = upper_limit(subject.hawk, inputs.data, subject.level, run, pictures=False)
        found |= _of_limit(limit, scale)
    yields = subject.hawk.yields
    record = yields.frozen or {}
    found["frozen"], found["control"] = (list(record.get(k, [])) for k in ("summary", "control"))
    found["control_p_value"] = (yields.control_fit or {}).get("p_value")
    if trials is None:
        return found, yields
    if "discovery" in spec and not blind:
        subject = study_subject(spec, inputs, run)
    space = subject.hawk.yields.space
    unknown = inputs.yields(spec.get("unknown", {}), "unknown", space, inputs.ledger)
    study = studies.sensitivity(subject.hawk, subject.level, unknown, 0.0, trials, run)
    band = Band(**{key: value * scale for key, value in dataclasses.asdict(study.band).items()})
    return {"method": study.method, **found, "band": band}, yields


def _of_limit(limit: Limit, scale: float) -> dict[str, Any]:
    return {
        "upper_limit": limit.upper_limit * scale,
        "upper_limit_error": limit.upper_limit_error * scale,
        "poi_limit": limit.upper_limit,
        "empty": limit.empty,
        "power_constrained": limit.power_constrained,
        "method": limit.method,
        "region": limit.region,
    }


def _of_discovery(found: Discovery, scale: float) -> dict[str, Any]:
    return {
        "lower_limit": found.lower_limit * scale,
        "best_fit": (found.best_fit or 0.0) * scale,
        "significance": found.significance,
        "significance_error": found.significance_error,
        "significance_is_bound": found.significance_is_bound,
    }
