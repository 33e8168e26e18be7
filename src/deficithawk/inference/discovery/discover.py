"""The two-step interval of the observed data."""

import dataclasses

import numpy as np

from deficithawk.inference.describe import describe_region
from deficithawk.inference.discovery import cautions
from deficithawk.inference.discovery.core import Core, significance_of
from deficithawk.inference.discovery.pictures import with_core
from deficithawk.inference.level import just_below
from deficithawk.inference.limit import upper_limit
from deficithawk.inference.run import Run
from deficithawk.inference.search import EXACT_PRECISION
from deficithawk.model.data import Data
from deficithawk.model.datasets import Datasets
from deficithawk.regions.members import members_of
from deficithawk.regions.sets import Place, RegionSet
from deficithawk.results.parts import Estimate
from deficithawk.results.types import Discovery
from deficithawk.statistic.hawk import Hawk

# alpha_LL is drawn up to this many times the highest limit.
_CURVE_REACH = 1.25
# A limit is `saturated` if the core leaves under this share of alpha just below it. An exact one
# lies within its precision of such a tooth, and one from toys within this share of itself.
_SATURATED_SHARE, _TOOTH_WIDTH = 0.1, 2e-3


def discover(
    hawk: Hawk, core: Core, core_region: RegionSet, data: Data, run: Run, pictures: bool = True
) -> Discovery:
    """`hawk` tests the core and its extensions."""
    with run.toys.engine.progress.whole("discover", core.planned_seconds(data)):
        return _interval(hawk, core, core_region, data, run, pictures)


def _interval(
    hawk: Hawk, core: Core, core_region: RegionSet, data: Data, run: Run, pictures: bool
) -> Discovery:
    verdict, per_poi = core.verdict(data), hawk.events_per_poi
    observed = Datasets.observed(data, hawk.yields.space, hawk.regions.scanned)
    cells = core_region.share(Place(0, 0)) > 0
    for caution in cautions.about_core(core, hawk.yields, cells, data, verdict.significance.value):
        run.warn(caution)
    lower, weakest = verdict.lower, None
    if core.options.all_extensions:
        weakest = extension_significance(hawk, observed)
        if weakest < core.options.min_significance:
            lower = 0.0

    limit = upper_limit(hawk, data, core, run, pictures)
    upper = limit.upper_limit * per_poi
    reach = _CURVE_REACH * max(upper, lower, verdict.upper or 0, 1)
    drawn = {s: core.alpha_lower(s, rough=True) for s in core.curve_strengths(reach) if pictures}
    curve = [Estimate(poi=s / per_poi, value=v, error=error) for s, (v, error) in drawn.items()]
    inside = just_below(upper) * (1 - (2 * EXACT_PRECISION if core.exact else _TOOTH_WIDTH))
    held_up = bool(upper) and not limit.power_constrained
    saturated = held_up and core.at(inside) < _SATURATED_SHARE * run.alpha
    if saturated:
        run.warn(
            "The upper limit is held up by a POI at which the core's lower limit spends nearly "
            "all of alpha. A higher `core_cl`, or `one_sided`, leaves some for the hawk."
        )
    if lower > upper:
        run.warn(
            "The interval is empty: the core shows an excess that the rest of the data excludes. "
            "`all_extensions` with `min_significance` withholds such claims."
        )
    core_hawk = dataclasses.replace(hawk, regions=core_region)
    fields = {field.name: getattr(limit, field.name) for field in dataclasses.fields(limit)}
    fields |= {"empty": limit.empty or lower > upper, "failed_fits": run.toys.failed_fits}
    found = Discovery(
        **fields,
        lower_limit=lower / per_poi,
        lower_limit_error=verdict.lower_error / per_poi if lower else 0.0,
        core=describe_region(core_hawk, Place(0, 0), upper, data, None),
        core_method=core.method,
        core_interval=[
            verdict.lower / per_poi,
            None if verdict.upper is None else verdict.upper / per_poi,
        ],
        best_fit=core.best_fit(data) / per_poi,
        significance=verdict.significance.value,
        significance_error=verdict.significance.error,
        significance_is_bound=verdict.significance.is_bound,
        extension_significance=weakest,
        discovery=lower > 0,
        alpha_lower=curve,
        saturated=saturated,
        core_stronger=verdict.upper is not None and verdict.upper < upper,
        approximate=core.options.asymptotic,
    )
    return with_core(found, hawk, cells, data)


def extension_significance(hawk: Hawk, dataset: Datasets) -> float:
    """The lowest Poisson significance of any tested region over its expected background."""
    # Imported late: SciPy takes half a second to load, and a plain limit does not need it.
    from deficithawk.inference.discovery import unified

    background, highest = hawk.yields.expected_background, 0.0
    for members in members_of(hawk.regions, dataset, hawk.shape):
        counts = np.rint(members.entry_sums(dataset.counts))
        p_values = unified.at_least(counts, np.maximum(members.cell_sums(background), 0))
        highest = max(highest, float(p_values.max(initial=0)))
    return significance_of(highest)
