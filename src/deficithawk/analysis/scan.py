"""One limit for each of many signal hypotheses."""

import contextlib
import copy
import dataclasses
import functools
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from deficithawk.adapters.ledger import Ledger
from deficithawk.analysis.assembly import (
    discovery_subject,
    plain_subject,
    settings_of,
    study_subject,
)
from deficithawk.analysis.inputs import Inputs
from deficithawk.analysis.points import Hypothesis, list_hypotheses
from deficithawk.analysis.pyhf_limit import pyhf_limits
from deficithawk.analysis.resources import Resources
from deficithawk.calibration.running.engine import KILLED
from deficithawk.calibration.running.stopping import is_interrupt, postpone
from deficithawk.digests import digest
from deficithawk.errors import ComputationError, DeficitHawkError, InputError, listed
from deficithawk.inference.discovery.discover import discover
from deficithawk.inference.limit import upper_limit
from deficithawk.inference.residuals import control_fit
from deficithawk.inference.run import Run
from deficithawk.inference.studies import expected as studies
from deficithawk.model.data import Data
from deficithawk.model.yields import Yields
from deficithawk.results.parts import Band, ControlFit, ScanPoint, scan_warnings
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
    finished = [done[number] for number in sorted(done)]
    if shard is None and sum(each.point.error is not None for each in finished) == len(ordered):
        first = ordered[0]
        kind = ComputationError if first.error == KILLED else InputError
        raise kind(f"No signal gave a limit. For {first.name!r}: {first.error}")
    run.warnings += scan_warnings([each.point for each in finished])
    _warn_of_identical(finished, run)
    result = Scan(
        points=ordered,
        parameters=quantities,
        trials=trials,
        shard=list(shard) if shard else None,
        control_fit=done[0].control_fit if 0 in done else None,
        **overall,
    )
    return result, [each.ledger for each in finished]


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
