"""Sensitivities at several true signals, and how significant a core would find each."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from deficithawk.inference.discovery.core import Core
from deficithawk.inference.level import Level
from deficithawk.inference.run import Run
from deficithawk.inference.studies.coverage import fraction_error
from deficithawk.inference.studies.expected import sensitivity
from deficithawk.inference.trials import draw_trials
from deficithawk.model.arrays import Floats
from deficithawk.results.parts import SensitivityPoint
from deficithawk.results.types import Sensitivity
from deficithawk.statistic.hawk import Hawk

# In sigmas, where neither the call nor `min_significance` gives one: what papers call evidence.
_USUAL_THRESHOLD = 3.0


def sensitivities(
    hawk: Hawk,
    level: Level,
    unknown: Mapping[str, Floats],
    pois: Sequence[float],
    count: int,
    threshold: float | None,
    run: Run,
) -> Sensitivity:
    """The study at the last of `pois`, with a point for each."""
    points, shared = [], [item.name for item in fields(SensitivityPoint) if item.name != "poi"]
    for poi in pois:
        study = sensitivity(hawk, level, unknown, poi, count, run)
        if isinstance(level, Core):
            sigmas = threshold or level.options.min_significance or _USUAL_THRESHOLD
            study = replace(study, **_power(hawk, level, unknown, poi, count, sigmas, run))
        points.append(SensitivityPoint(poi=poi, **{name: getattr(study, name) for name in shared}))
    return replace(study, points=points)


def _power(
    hawk: Hawk,
    core: Core,
    unknown: Mapping[str, Floats],
    poi: float,
    count: int,
    sigmas: float,
    run: Run,
) -> dict[str, Any]:
    # A core fluctuates the auxiliary data itself, so its trials have the true yields.
    rates = hawk.yields.truth_at(poi)._replace(steady=sum(unknown.values(), np.zeros(1)))
    evidence = core.trial_evidence(draw_trials(hawk, rates, count, run.toys.seed), poi)
    # A trial whose fit failed claims nothing.
    evidence = np.where(np.isnan(evidence), 0.0, evidence)
    power = float(np.mean(evidence > core.evidence_needed(sigmas)))
    # The significance rises with the evidence, so the median trial has the median of both.
    median = float(np.quantile(evidence, 0.5, method="inverted_cdf"))
    return {
        "median_significance": core.significance(median).value,
        "threshold": sigmas,
        "power": power,
        "power_error": fraction_error(power, count),
    }
