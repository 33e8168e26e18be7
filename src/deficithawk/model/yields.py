"""Expected events per cell, as a hawk assumes them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.control_signal import ControlSignal
from deficithawk.model.space import Space
from deficithawk.model.spread import Spread
from deficithawk.model.variations import Variations


class Rates(NamedTuple):
    """What to draw datasets from. `variations` move `signal` and `background`, but not `steady`."""

    signal: Floats
    background: Floats | float = 0.0
    steady: Floats | float = 0.0
    variations: Variations | None = None

    @property
    def mean(self) -> Floats:
        return self.signal + self.background + self.steady


@dataclass(frozen=True, eq=False)
class Yields:
    """What a hawk assumes: at least `signal_at(poi) + background` events in every cell.

    All yields are finite and non-negative.

    Attributes
    ----------
    signal
        Events expected at POI = 1.
    backgrounds
        The known backgrounds, by name.
    growth
        The signal as a function of the POI, where that is not `poi * signal`. It is zero at 0
        and never falls.
    variations
        How the yields vary with the nuisance parameters, if they do.
    hybrid
        Whether the hawk itself allows for the variations. If not, they are only for studies.
    signal_variance, background_variance
        Sums of squared Monte Carlo weights that `variations` leave out.
    best_signal, best_background
        The best estimates, where the yields were lowered for safety.
    true_signal, true_background, true_parameters
        What simulated studies draw from. Like `signal`, `true_signal` is at POI = 1.
    unknown_cells
        Those with a background whose free factor nothing determines.
    control_cells
        Those that measure the backgrounds, and are not tested.
    leak, overstated_cells
        The background that a signal of POI = 1 in the control channels fakes. It has been taken
        off `signal`, which is not enough in the overstated cells.
    control_signal
        The signal in the control channels, if they have any.
    frozen, control_fit
        How the nuisance parameters were treated, and fitted, for a result.
    """

    space: Space
    signal: Floats
    backgrounds: Mapping[str, Floats] = field(default_factory=dict)
    growth: Callable[[float], Floats] | None = None
    variations: Variations | None = None
    hybrid: bool = False
    signal_variance: Floats | None = None
    background_variance: Floats | None = None
    best_signal: Floats | None = None
    best_background: Floats | None = None
    true_signal: Floats | None = None
    true_background: Floats | None = None
    true_parameters: Floats | None = None
    unknown_cells: Mask | None = None
    control_cells: Mask | None = None
    leak: Floats | float = 0.0
    overstated_cells: Mask | None = None
    control_signal: ControlSignal | None = None
    frozen: Mapping[str, Any] | None = None
    control_fit: Mapping[str, Any] | None = None
    warnings: tuple[str, ...] = ()

    @cached_property
    def background(self) -> Floats:
        return sum(self.backgrounds.values(), np.zeros(self.space.size))

    @property
    def expected_signal(self) -> Floats:
        return self.signal if self.best_signal is None else self.best_signal

    @property
    def expected_background(self) -> Floats:
        """The known backgrounds at their best estimate, whatever a study takes as the truth."""
        return self.background if self.best_background is None else self.best_background

    @property
    def background_spread(self) -> Spread | None:
        if self.variations is None:
            return None
        return self.variations.spread(np.zeros(self.space.size), self.background)

    @property
    def toy_variations(self) -> Variations | None:
        """Those that the calibration draws."""
        return self.variations if self.hybrid else None

    @property
    def quiet(self) -> Rates:
        """Experiments without signal or unknown background."""
        background = self.background if self.hybrid else self.expected_background
        return Rates(np.zeros(self.space.size), background, 0.0, self.toy_variations)

    def signal_at(self, poi: float) -> Floats:
        return poi * self.signal if self.growth is None else self.growth(poi)

    def truth_at(self, poi: float) -> Rates:
        """The true signal and known background."""
        linear_truth = self.true_signal if self.growth is None else None
        signal = self.signal_at(poi) if linear_truth is None else poi * linear_truth
        background = self.background if self.true_background is None else self.true_background
        return Rates(signal, background)

    def repeated_at(self, poi: float) -> Rates:
        """Repeated experiments, as seen against these yields.

        An experiment's estimate of the yields scatters about the truth, and a signal in its control
        channels raises it. Moving the data the other way lets all of them share one estimate.
        """
        truth = self.truth_at(poi)
        signal = np.maximum(truth.signal - poi * self.leak, 0)
        return truth._replace(signal=signal, variations=self.variations)
