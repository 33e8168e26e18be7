"""The global significance of a discovery scan.

It is the chance that background alone gives any of the signals as high a statistic as the highest
that was observed. It needs no point's limits, so one shard of a scan can find it for all.
"""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from deficithawk.adapters.build import NoSignalError
from deficithawk.analysis.assembly import Subject, discovery_subject
from deficithawk.analysis.inputs import Inputs
from deficithawk.analysis.resources import Resources
from deficithawk.calibration.running.engine import KILLED
from deficithawk.calibration.running.stopping import is_interrupt, postpone
from deficithawk.errors import ComputationError, DeficitHawkError, InputError
from deficithawk.inference.discovery.core import Significance
from deficithawk.inference.discovery.elsewhere.background import FittedBackground, SharedToys
from deficithawk.inference.discovery.elsewhere.grids import common_pieces, grids_of
from deficithawk.inference.discovery.elsewhere.statistics import Statistic, statistic_of
from deficithawk.inference.discovery.profile_core import ProfileCore
from deficithawk.inference.discovery.shapes.templates import background_templates
from deficithawk.inference.discovery.significance import TIE, root_needed, significance
from deficithawk.inference.run import Run
from deficithawk.model.data import Data


@dataclass(frozen=True)
class Signal:
    """One point of the scan. It has `keys` if they may differ in more than the signal."""

    name: str
    spec: Mapping[str, Any]
    inputs: Inputs | DeficitHawkError
    keys: Mapping[str, Any] | None

    @property
    def background_sources(self) -> tuple[int, ...]:
        """What the scan's parameter does not change is the same object at every point."""
        keys = self.keys or {}
        parts = [keys, *(part.spec for part in keys.get("combine", {}).values())]
        return tuple(id(part.get("backgrounds")) for part in parts)

    def subject(self, run: Run) -> tuple[Subject, Data]:
        if isinstance(self.inputs, DeficitHawkError):
            raise self.inputs
        # A copy, so that the signals' models do not pile up.
        inputs = copy.copy(self.inputs)
        inputs = inputs if self.keys is None else inputs.unblinded
        return discovery_subject(self.spec, inputs, run), inputs.data


def global_significance(signals: Sequence[Signal], each: Resources, run: Run) -> dict[str, Any]:
    """The scan's fields about it. Where there is no right number, a note says why.

    `each` is what one signal may use.
    """
    try:
        name, found = _of_highest({signal.name: signal for signal in signals}, each, run)
    except InputError as error:
        run.note(f"The scan has no global significance: {error}")
        return {}
    except (KeyboardInterrupt, ComputationError) as error:
        # The points may have taken hours. As for those, in Python Ctrl-C still raises.
        if isinstance(error, KeyboardInterrupt) and not postpone(error):
            raise
        run.warn(f"The scan has no global significance. {str(error) or 'It was interrupted.'}")
        return {}
    run.report_failed_fits()
    return {
        "global_significance": found.value,
        "global_significance_error": found.error,
        "global_significance_is_bound": found.is_bound,
        "largest_excess": name,
    }


def _of_highest(
    signals: Mapping[str, Signal], each: Resources, run: Run
) -> tuple[str, Significance]:
    """The signal with the highest statistic, and its global significance."""
    statistics = _statistics(list(signals.values()), each, run)
    ranked = sorted(statistics, key=lambda name: -statistics[name].observed)
    channels = {channel for own in statistics.values() for channel in own.grids}
    # The points have given their warnings already, so these runs are not the scan's own.
    with each.run(signals[ranked[0]].spec) as own_run:
        subject, data = signals[ranked[0]].subject(own_run)
        core, root = subject.two_step[1], statistics[ranked[0]].observed
        local = core.significance(core.evidence(data))
        if isinstance(core, ProfileCore) and core.fits.curved and TIE < root < math.inf:
            # Such toys may be too narrow. So take the t that is as rare in them as by the formula.
            root = min(root, root_needed(core.fits, root, own_run))
        # A part of a combination is left out where it has no signal.
        whole = next((name for name in ranked if channels <= set(statistics[name].grids)), None)
        if whole not in (None, ranked[0]):
            subject, data = signals[str(whole)].subject(own_run)
    hawk, core, _ = subject.two_step
    cells = grids_of(subject.model, data, np.arange(subject.model.samples.size))
    if not channels <= set(cells):
        raise InputError("no one signal's model has all the channels that are tested.")
    pieces = common_pieces(cells, [own.grids for own in statistics.values()])

    same_count = core.method != "profile" and all(
        np.array_equal(columns, pieces.columns[0]) for columns in pieces.columns
    )
    spread = statistics[ranked[0]].observed - statistics[ranked[-1]].observed
    if len(ranked) == 1 or (same_count and not spread > 10 * TIE):
        if len(ranked) > 1:
            run.note(
                "The core counts the same events for every signal, so the global significance is "
                "the local one. With `discovery.method: profile`, the signals' shapes count."
            )
        return ranked[0], local
    same_templates = bool(background_templates(subject.model)) and (
        len({signal.background_sources for signal in signals.values()}) == 1
    )
    fitted = FittedBackground(subject.model, hawk, core, data, pieces)
    readings = fitted.readings(statistics, same_templates)
    found = significance(SharedToys(fitted.distribution, readings, run.toys.engine), root, run)
    # Only the toys' noise, or an asymptotic formula, can put it above the local significance.
    if found.value > local.value:
        found = found._replace(value=local.value, is_bound=local.is_bound)
    return ranked[0], found


def _statistics(signals: Sequence[Signal], each: Resources, run: Run) -> dict[str, Statistic]:
    tasks = [functools.partial(_statistic, signal, each) for signal in signals]
    found = dict(run.toys.engine.run(tasks, False, lambda _: KILLED))
    statistics = {}
    for number, signal in enumerate(signals):
        if isinstance(outcome := found[number], str):
            raise InputError(f"it takes all signals, and {signal.name!r} failed. {outcome}")
        if outcome is not None:
            statistics[signal.name] = outcome
    if not statistics:
        raise InputError("no signal has any events.")
    return statistics


def _statistic(signal: Signal, resources: Resources) -> Statistic | str | None:
    """Or else why it failed. A signal without any events has none, and adds no chance."""
    try:
        with resources.run(signal.spec) as run:
            subject, data = signal.subject(run)
            return statistic_of(subject.two_step[1], subject.model, data)
    except NoSignalError:
        return None
    except Exception as error:  # Whatever goes wrong here must not lose the scan's limits.
        if is_interrupt(error):
            raise KeyboardInterrupt from error
        return str(error) if isinstance(error, DeficitHawkError) else repr(error)
