"""Warnings about a result on the observed data."""

import numpy as np

from deficithawk.calibration.protocol import Calibration
from deficithawk.errors import InputError
from deficithawk.inference.control_bound import ControlBound
from deficithawk.inference.inversion import lattice_above
from deficithawk.inference.level import Level
from deficithawk.inference.run import Run
from deficithawk.inference.trials import draw_trials
from deficithawk.model.datasets import Datasets
from deficithawk.regions.sets import Place
from deficithawk.statistic.hawk import Hawk

_FAR_BELOW = 3
# This share of the statistical variance turns 10% of false exclusions into 11%.
_NOTABLE_VARIANCE = 0.1


def about_luck(
    hawk: Hawk, calibration: Calibration, level: Level, limit: float, observed: Datasets, run: Run
) -> None:
    """Whether the median experiment without signal could not exclude a far higher signal."""
    if not hawk.toy_background.any():
        return
    higher = lattice_above(_FAR_BELOW * limit * 2**-0.125, 0.25)
    try:
        quiet = draw_trials(hawk, hawk.yields.quiet, 31 if hawk.compiled else 7, run.toys.seed)
        if not hawk.at(limit).values(observed)[0] < np.median(hawk.at(limit).values(quiet)):
            return
        typical = float(np.median(hawk.at(higher).values(quiet)))
        p = calibration.judged(higher, typical, level.alpha).p_value(typical)
    except InputError:
        # Past a size limit that the result itself kept within.
        return
    if p > level.alpha:
        run.warn(
            "The limit is far below the expected one, under about a third of it: the data lies "
            "well below the known background. Check that background, and consider `cls: true` "
            "or `power_constraint: true`."
        )


def about_control_bound(level: Level, strength: float, run: Run) -> None:
    if not isinstance(level, ControlBound) or strength < min(level.start, level.ceiling):
        return
    if strength >= level.ceiling * (1 - 1e-6):
        run.warn(
            f"This result comes from the control channel {level.channel!r} alone: a higher signal "
            "would put more events there than were seen. Consider testing that channel instead."
        )
    else:
        run.note(
            "A signal of this size could be all the events of a control channel, so the regions "
            "were tested at half of alpha. Control channels with less signal would avoid that."
        )


def about_depth(calibration: Calibration, strength: float, value: float, run: Run) -> None:
    if run.cls and not calibration.at(strength).resolves(value):
        run.warn(
            "The data's deficit is too deep for this number of toys to give CLs, so it was judged "
            "as the deepest that they resolve. That errs towards a weaker limit, apart from the "
            "Monte Carlo error. Check the known background, or use more `toys`."
        )


def about_monte_carlo(hawk: Hawk, place: Place, strength: float, run: Run) -> None:
    """Whether statistics of the templates that were not switched on matter in this region."""
    yields, poi = hawk.yields, strength / hawk.events_per_poi
    if yields.signal_variance is None and yields.background_variance is None:
        return
    squares = hawk.at(strength).weights_in(place) ** 2 * hawk.regions.share(place)
    counted = (squares * (hawk.signal_at(strength) + hawk.toy_background)).sum()
    parts = {
        "signal": (yields.signal_variance, np.array(poi**2)),
        "known background": (yields.background_variance, hawk.toy_background > 0),
    }
    for name, (variance, scale) in parts.items():
        if variance is None or not counted:
            continue
        if (share := (squares * variance * scale).sum() / counted) > _NOTABLE_VARIANCE:
            run.warn(
                f"In the winning region, the Monte Carlo error of the {name} is {share**0.5:.0%} "
                "of the data's statistical error, and is not allowed for, so the limit can be too "
                "strong. Set `mc_statistics: true` on that source."
            )
