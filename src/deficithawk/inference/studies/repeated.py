"""Coverage with the whole procedure redone in every trial.

Each trial has auxiliary data and control counts of its own, and so its own yields and toys.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from deficithawk.calibration.running.engine import Engine
from deficithawk.calibration.streams import stream_key
from deficithawk.calibration.toys import Toys
from deficithawk.errors import ComputationError, InputError
from deficithawk.inference.control_bound import with_control_bound
from deficithawk.inference.discovery.core import Core
from deficithawk.inference.discovery.discover import extension_significance
from deficithawk.inference.inversion import tested
from deficithawk.inference.level import Level
from deficithawk.inference.limit import power_floor
from deficithawk.inference.run import FEWER_FAILURES, Run
from deficithawk.inference.studies.coverage import fraction_error
from deficithawk.inference.trials import trial_limits
from deficithawk.model.arrays import Floats, Ints
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.model.model import Model
from deficithawk.model.space import Space
from deficithawk.results.parts import CoveragePoint
from deficithawk.results.types import Coverage
from deficithawk.statistic.hawk import Hawk

Rebuild = Callable[[Model, Data, Run], tuple[Hawk, Level]]

_TRIALS_PER_TASK = 25
# A trial's toys are its own, so their noise averages out, and a few suffice.
_TRIAL_PRECISION = 0.025


@dataclass(frozen=True, eq=False)
class Experiments:
    """`rebuild` makes a trial's hawk and level. `unknown` is per cell of the space."""

    model: Model
    truth: Floats
    unknown: Floats
    rebuild: Rebuild

    def draw(self, poi: float, generator: np.random.Generator) -> tuple[Model, Data]:
        samples, space = self.model.samples, self.model.space
        signal, background = (np.maximum(p.sum(axis=0), 0) for p in samples.split(self.truth, poi))
        counts = generator.poisson(signal + background + self.model.padded(self.unknown))
        means, poisson = (
            samples.expected_auxdata(samples.with_poi(self.truth, poi)),
            samples.rates > 0,
        )
        auxdata = generator.normal(means, samples.widths)
        auxdata[poisson] = generator.poisson(means[poisson])
        model, seen = self.model.measured(auxdata, counts.astype(float)), counts[: space.size]
        return model, replace(_data_of(seen, space, generator), auxdata=auxdata)


def _data_of(counts: Ints, space: Space, generator: np.random.Generator) -> Data:
    if space.binned:
        return Data(counts=counts.astype(float))
    if space.parts:
        return Data.combining([_data_of(counts[p.cells], p.space, generator) for p in space.parts])
    places = np.unravel_index(np.repeat(np.arange(space.size), counts), space.channels[0].shape)
    columns = [
        generator.uniform(axis.edges[place], axis.edges[place + 1])
        for axis, place in zip(space.axes, places, strict=True)
    ]
    return Data(events=np.column_stack(columns))


def repeated_coverage(
    hawk: Hawk,
    level: Level,
    model: Model,
    rebuild: Rebuild,
    unknown: Mapping[str, Floats],
    pois: Sequence[float],
    count: int,
    run: Run,
) -> Coverage:
    """`hawk` and `level` are those of the observed auxiliary data."""
    truth, engine = hawk.yields.true_parameters, run.toys.engine
    assert truth is not None
    experiments = Experiments(
        model, truth, sum(unknown.values(), np.zeros(model.space.size)), rebuild
    )
    floor = power_floor(hawk, level, run)[0] / hawk.events_per_poi if run.power_constraint else 0.0
    precision = _TRIAL_PRECISION / run.budget.fineness**0.5
    settings = replace(run, toys=Toys(run.toys.seed, Engine()), precision=precision, warnings=[])
    spans = list(itertools.pairwise([*range(0, count, _TRIALS_PER_TASK), count]))
    tasks = [
        functools.partial(_run_trials, experiments, settings, poi, poi <= floor, range(*span))
        for poi in pois
        for span in spans
    ]
    finished = {}
    for number, found in engine.run(tasks, compiled=False):
        finished[number] = found
        engine.advance(len(tasks[number].args[-1]), "trials", count * len(pois))
    outcomes = [each for number in sorted(finished) for each in finished[number]]
    if failed := sum(each.failed_fits for each in outcomes):
        run.warn(
            f"{failed:,} fits failed. Each was counted so as to weaken its trial's result. "
            + FEWER_FAILURES
        )
    points = [_point(poi, outcomes[k * count :][:count], run) for k, poi in enumerate(pois)]
    calibration = settings.calibration(hawk, max(max(pois) * hawk.events_per_poi, 1))
    return Coverage(
        coverage=points,
        trials=count,
        unknown=list(unknown),
        method=calibration.method,
        toys=calibration.count,
        failed_fits=failed,
    )


class _Outcome(NamedTuple):
    """Of one trial. `refusal` is the cause if it gave no interval."""

    covered: bool
    refusal: str | None
    failed_fits: int


def _point(poi: float, outcomes: list[_Outcome], run: Run) -> CoveragePoint:
    refusals = [each.refusal for each in outcomes if each.refusal is not None]
    answered = len(outcomes) - len(refusals)
    if not answered:
        raise ComputationError(f"At POI {poi:g}, no trial gave a result. The first: {refusals[0]}")
    if refusals:
        run.warn(
            f"At POI {poi:g}, {len(refusals):,} of {len(outcomes):,} trials gave no "
            f"result, and are left out of the coverage. Quote their number with it, or "
            f"remove the cause. The first: {refusals[0]}"
        )
    fraction = sum(each.covered for each in outcomes) / answered
    error = fraction_error(fraction, answered)
    return CoveragePoint(poi=poi, fraction=fraction, error=error, refused=len(refusals))


def _run_trials(
    experiments: Experiments, settings: Run, poi: float, below_floor: bool, trials: range
) -> list[_Outcome]:
    outcomes = []
    for trial in trials:
        generator = np.random.default_rng([int(stream_key(settings.toys.seed, "repeats")), trial])
        run = replace(settings, toys=Toys(int(generator.integers(2**62)), Engine()), warnings=[])
        model, data = experiments.draw(poi, generator)
        try:
            hawk, level = experiments.rebuild(model, data, run)
            observed = Datasets.observed(data, model.space, hawk.regions.scanned)
            truth = poi * hawk.events_per_poi
            covered = not _claims_more(hawk, level, data, observed, truth) and (
                below_floor or _reaches(hawk, with_control_bound(hawk, level), observed, truth, run)
            )
            outcomes.append(_Outcome(bool(covered), None, run.toys.failed_fits))
        except (InputError, ComputationError) as error:
            outcomes.append(_Outcome(False, str(error), run.toys.failed_fits))
    return outcomes


def _claims_more(hawk: Hawk, level: Level, data: Data, observed: Datasets, truth: float) -> bool:
    if not isinstance(level, Core) or not level.lies_above(truth, data):
        return False
    options = level.options
    return not options.all_extensions or (
        extension_significance(hawk, observed) >= options.min_significance
    )


def _reaches(hawk: Hawk, level: Level, observed: Datasets, truth: float, run: Run) -> bool:
    if truth > level.ceiling:
        return False
    calibration, values = run.calibration(hawk, truth), hawk.at(truth).values(observed)
    # Where the level takes toys, they are drawn only if all of alpha would exclude.
    if tested(calibration, truth, values, level.alpha).accepted[0, 0]:
        return True
    if tested(calibration, truth, values, level.at(truth)).accepted[0, 0]:
        return True
    # A higher strength may still be accepted. Where the level takes toys, that is left out.
    return (
        level.exact and trial_limits(hawk, observed, level, calibration, run, truth).limits[0] > 0
    )
