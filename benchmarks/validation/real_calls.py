"""Simulated trials that share their thresholds, beside real calls on the same trials."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import deficithawk as dh
from deficithawk.analysis import assembly
from deficithawk.analysis.inputs import Inputs
from deficithawk.analysis.resources import Resources
from deficithawk.inference.discovery.core import Core
from deficithawk.inference.run import Run
from deficithawk.inference.trials import draw_trials, trial_limits
from deficithawk.model.datasets import Datasets
from deficithawk.model.space import Space


def both_routes(spec: dict, poi: float, trials: int, **keys: int) -> tuple[np.ndarray, np.ndarray]:
    """Intervals of the same trials, a row each: from shared thresholds, and from real calls."""
    with _opened({**spec, **keys}) as (inputs, run):
        hawk, level = assembly.study_subject({**spec, **keys}, inputs, run)[:2]
        datasets = draw_trials(hawk, hawk.yields.truth_at(poi), trials, run.toys.seed)
        upper = trial_limits(hawk, datasets, level, run.calibration(hawk, 4 * poi), run).limits
        two_sided = isinstance(level, Core)
        lower = level.lower_limits(datasets, poi, np.inf) if two_sided else np.zeros(trials)
    shared = np.column_stack([lower, upper]) / hawk.events_per_poi

    analysis, real = dh.Analysis({**spec, **keys}), []
    for trial in range(trials):
        data = _as_source(datasets.select(np.array([trial])), hawk.yields.space)
        result = (analysis.discover if two_sided else analysis.upper_limit)(data=data, workers=1)
        real.append([result.lower_limit if two_sided else 0.0, result.upper_limit])
    return shared, np.array(real)


def _as_source(dataset: Datasets, space: Space) -> dict:
    """One trial, with at most one observable, as a user would give it."""
    counts = dataset.dense(space.size)[0].astype(int)
    if space.binned:
        return {"values": counts.tolist()}
    # Where no region ends on an event, trials carry only each event's cell.
    places = np.repeat(np.arange(space.size), counts) + 0.5
    if len(dataset.positions):
        places = dataset.positions[0, : len(places)]
    return {"events": np.interp(places, np.arange(space.size + 1), space.axes[0].edges).tolist()}


@contextlib.contextmanager
def _opened(spec: dict) -> Iterator[tuple[Inputs, Run]]:
    with Resources(workers=1, cache=False).run(spec) as run:
        yield Inputs(spec, Path()), run
