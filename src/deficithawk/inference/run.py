"""What one command runs with: its confidence level, its toys and its warnings."""

import math
from dataclasses import dataclass, field
from typing import Any

from deficithawk import ceilings
from deficithawk.calibration.budget import Budget
from deficithawk.calibration.draw import Drawer
from deficithawk.calibration.exact.calibrations import exact_calibration
from deficithawk.calibration.mixture import MixtureSampler
from deficithawk.calibration.protocol import Calibration, sigmas_of
from deficithawk.calibration.reduce import reduced
from deficithawk.calibration.simulated import ClsCalibration, ToyCalibration
from deficithawk.calibration.tabulated import tabulated_calibration
from deficithawk.calibration.toys import HawkSampler, Toys
from deficithawk.errors import InputError
from deficithawk.statistic.hawk import Hawk

# Below this alpha, weighted toys are the quicker way to a given precision.
_RAREST_COUNTED = 0.005
# Failed fits that add this share of alpha to a p-value are worth a warning.
_NOTABLE_FAILURES = 0.1
FEWER_FAILURES = "Try the other `fitter`, or `fix` the parameters that the data hardly determine."


def complement(cl: float) -> float:
    """1 - 0.9 is just under 0.1 in floating point, which would move a rank among toys."""
    return round(1 - cl, 15)


def warn_once(warnings: list[str], message: str) -> None:
    if message not in warnings:
        warnings.append(message)


@dataclass
class Run:
    """`toy_count`, if given, fixes the toys per strength; otherwise `precision` steers them."""

    toys: Toys
    cl: float
    method: str
    toy_count: int | None
    precision: float
    power_constraint: bool
    cls: bool = False
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # Whether to weight the hawk's toys at any alpha.
    weighted: bool = field(default=False, init=False)
    _exact: tuple[Hawk, Calibration] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if self.toy_count is None:
            return
        ceilings.enforce(self.toy_count, ceilings.TOYS, "toys", "Ask for fewer.")
        if (self.toy_count + 1) * self.alpha < 1:
            raise InputError(
                f"toys: with {self.toy_count}, no p-value can fall to {self.alpha:g}. "
                f"Use at least {math.ceil(10 / self.alpha)}."
            )

    @property
    def alpha(self) -> float:
        return complement(self.cl)

    @property
    def budget(self) -> Budget:
        return Budget(self.precision, self.toy_count)

    def warn(self, message: str) -> None:
        """Of what the user should act on. The message says how."""
        warn_once(self.warnings, message)

    def note(self, message: str) -> None:
        """What needs no action."""
        warn_once(self.notes, message)

    def calibration(self, hawk: Hawk, events: float, effort: float = 1) -> Calibration:
        """Exact where possible, or else from a table or toys. `events` is about the strength
        that will be tested, and `effort` scales the number of toys."""
        # Otherwise a later step of the command could be refused for being a little larger.
        if self.method == "exact" and self._exact is not None and self._exact[0] is hawk:
            return self._exact[1]
        simplest = reduced(hawk)
        exact = None if self.method == "toys" else exact_calibration(simplest, events)
        if exact is not None:
            exact.cls, self._exact = self.cls, (hawk, exact)
            return exact
        if self.method == "exact" and hawk.yields.hybrid:
            self.warn(
                "method: `exact` cannot allow for systematic uncertainties, so toys were used. "
                "`nuisances: nominal` would ignore the uncertainties."
            )
        elif self.method == "exact":
            raise InputError(
                "method: there is no exact result for this analysis. It needs one region, nested "
                "regions or unbinned gaps, a statistic of counts alone, and a moderate number of "
                "events. Use `auto`."
            )
        if self.method == "auto" and not self.weighted:
            table = tabulated_calibration(simplest, self.budget, self.alpha, events)
            if table is not None:
                return table
        given = self.toys, self.budget, self.alpha, events, effort
        if self.cls:
            return ClsCalibration(simplest, *given)
        if (self.alpha < _RAREST_COUNTED or self.weighted) and not self.toy_count:
            # Each toy gets a partner that is centred on the threshold.
            return ToyCalibration(
                MixtureSampler(simplest, sigmas=(-sigmas_of(self.alpha),)), *given
            )
        return ToyCalibration(HawkSampler(simplest), *given)

    def trials_for_floor(self, hawk: Hawk) -> int:
        """How many experiments without signal to spend on the power constraint."""
        entries = Drawer(hawk.yields.quiet, hawk.regions, hawk.yields.space).entries + 1
        wanted = self.budget.trials(HawkSampler(hawk).seconds_per_toy(entries))
        return int(min(wanted, ceilings.TRIAL_ENTRIES / entries, ceilings.TRIALS))

    def tally(self, calibration: Calibration) -> dict[str, Any]:
        """A result's fields about its calibration."""
        failed = self.report_failed_fits()
        return {"method": calibration.method, "toys": calibration.count, "failed_fits": failed}

    def report_failed_fits(self) -> int:
        failed = self.toys.failed_fits
        message = f"{failed:,} toy fits failed. Each was counted so as to weaken the result."
        if self.toys.failed_share > _NOTABLE_FAILURES * self.alpha:
            self.warn(f"{message} {FEWER_FAILURES}")
        elif failed:
            self.note(message)
        return failed
