"""The profile likelihood ratio of a HistFactory model."""

import math
from functools import cached_property

import numpy as np

from deficithawk.digests import digest
from deficithawk.errors import ComputationError, InputError, suggest
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory
from deficithawk.profile.fits import Fits, Solver, first_starts, lowest_minima, minimise, newton
from deficithawk.profile.kernels.newton import TOLERANCE
from deficithawk.profile.kernels.terms import NO_YIELD
from deficithawk.profile.minuit import migrad_then_newton
from deficithawk.profile.poi_starts import PoiGuess, other_signals
from deficithawk.profile.problem import reduce, typical_parameters

SOLVERS: dict[str, Solver] = {"auto": newton, "minuit": migrad_then_newton}
FITTERS = tuple(SOLVERS)
# Part of the digest: raise it with any change to the toys' values.
TOY_VERSION = 7
NUMBERS_PER_BATCH, _REMEMBERED_FITS = 100_000, 64
# From this |t| on, the fit with the POI held gets a second start.
FAR = 3.0
# A best POI below this, in the problem's unit, is rounding around 0.
NO_SIGNAL = 1e-7
# pyhf writes this for a bound at zero; and a fit is beyond a bound if by more than this share.
PYHF_ZERO, BOUND_TOLERANCE = 1e-10, 1e-6


class ProfileLikelihood:
    """The likelihood of some cells, with every nuisance parameter that touches them floating.

    The POI and all factors are bounded below at 0, and there is no other bound: the model's own
    are mostly defaults, and a fit stuck at one fakes a result. Counts, auxiliary data and
    parameters are always those of the whole model, in pyhf's order.

    Systematics can give a likelihood several minima. Every fit looks for the lowest. A
    `thorough` one also tries many random starts, which the toys of `signed_roots` cannot afford.

    Parameters
    ----------
    fitter
        With "auto", a compiled Newton solver does the fits.
        With "minuit", iminuit does them, and that solver checks and finishes each.
    """

    def __init__(self, model: HistFactory, cells: Mask, fitter: str = "auto") -> None:
        if fitter not in FITTERS:
            raise InputError(f"fitter: {fitter!r} is unknown. {suggest(fitter, FITTERS)}")
        self.model = model
        self.cells = np.array(cells, dtype=bool)
        self.fitter = fitter
        self._reduced = reduce(model, self.cells)
        self._solver = SOLVERS[fitter]
        self._guess = PoiGuess(model, self._reduced, typical_parameters(model))
        if not self._guess.weights.any():
            raise InputError("The core has no signal. Choose a region that has some.")
        self._other_signals = other_signals(model, self._reduced)
        self._thorough: Cache[Fits] = Cache(_REMEMBERED_FITS)

    @property
    def floating(self) -> int:
        """The number of floating nuisance parameters."""
        return len(self._reduced.parameters) - 1

    @property
    def seconds_per_toy(self) -> float:
        """Roughly what the two fits of a toy take."""
        seconds = 2 * self._reduced.seconds
        return seconds if self.fitter == "auto" else 1e-3 + 100 * seconds

    @property
    def cells_in_use(self) -> Ints:
        """The cells whose counts the fits read, in rising order."""
        return self._reduced.cells

    @property
    def auxdata_in_use(self) -> Mask:
        """The auxiliary data that the fits read."""
        return self._reduced.place[self.model.constrained] >= 0

    @cached_property
    def digest(self) -> str:
        """The SHA-256 of all that determines the toys, besides how they are drawn."""
        return digest(f"{TOY_VERSION} {self.fitter} {self.model.digest}", self.cells)

    def fit(self, counts: Floats, auxdata: Floats, thorough: bool = True) -> float:
        """The best POI."""
        free = self._free(self._dataset(counts, auxdata), thorough)
        if math.isnan(free.values[0]):
            raise _failure("with the POI free")
        return float(free.points[0, self._reduced.poi] / self._reduced.unit)

    def signed_root(self, poi: float, counts: Floats, auxdata: Floats) -> float:
        """t = sign(best - poi) * sqrt(-2 ln ratio).

        It is infinite at a `poi` of 0 if there are events in a cell without any background.
        """
        (root,) = self._roots(self._in_unit(poi), self._dataset(counts, auxdata), thorough=True)
        if math.isnan(root):
            raise _failure(f"at POI = {poi:g}")
        return float(root)

    def signed_roots(self, poi: float, counts: Floats, auxdata: Floats) -> Floats:
        """t for each row of `counts` and `auxdata`; NaN where a fit failed."""
        reduced, held = self._reduced, self._in_unit(poi)
        counts, auxdata, roots = np.asarray(counts), np.asarray(auxdata), np.empty(len(counts))
        batch = 1 + NUMBERS_PER_BATCH // (reduced.problem.terms + reduced.problem.size)
        for rows in (slice(first, first + batch) for first in range(0, len(roots), batch)):
            datasets = reduced.datasets(counts[rows], auxdata[rows])
            roots[rows] = self._roots(held, datasets, thorough=False)
        return roots

    def conditional(
        self, poi: float, counts: Floats, auxdata: Floats, thorough: bool = True
    ) -> Floats:
        """The parameters that fit best at `poi`."""
        reduced, data, held = self._reduced, self._dataset(counts, auxdata), self._in_unit(poi)
        if held == 0:
            # No value of the other parameters explains these events, so they have no say.
            data[:, np.flatnonzero(reduced.bare)] = 0
        _, fit = self._profile(held, data, thorough)
        if math.isnan(fit.values[0]):
            raise _failure(f"at POI = {poi:g}")
        measured = self.model.implied(np.asarray(auxdata, dtype=float))
        return self.model.with_poi(reduced.fill(measured, fit.points[0]), poi)

    def beyond_bounds(self, counts: Floats, auxdata: Floats) -> list[str]:
        """The nuisance parameters that fit outside the model's bounds, at the best POI or at 0."""
        model, reduced = self.model, self._reduced
        at_zero = self.conditional(0.0, counts, auxdata)
        (best,) = self._free(self._dataset(counts, auxdata), thorough=True).points
        free = reduced.fill(at_zero, best)
        low, high = model.bounds.T
        low = np.where((low > 0) & (low <= PYHF_ZERO), 0.0, low)
        low, high = low - BOUND_TOLERANCE * np.abs(low), high + BOUND_TOLERANCE * np.abs(high)
        outside = (np.minimum(at_zero, free) < low) | (np.maximum(at_zero, free) > high)
        outside &= reduced.place >= 0
        outside[model.poi] = False
        return [name for name, members in model.groups.items() if outside[members].any()]

    def true_parameters(self, poi: float) -> Floats:
        """The parameters that simulated studies draw from."""
        return self.model.with_poi(self.model.true_parameters, poi)

    def expected(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Asimov counts and auxiliary data. A negative or negligible yield is taken as zero."""
        counts = self.model.by_sample(parameters).sum(axis=0)
        return np.where(counts > NO_YIELD, counts, 0.0), self.model.expected_auxdata(parameters)

    def _dataset(self, counts: Floats, auxdata: Floats) -> Floats:
        return self._reduced.datasets(np.asarray(counts)[None], np.asarray(auxdata)[None])

    def _in_unit(self, poi: float) -> float:
        if not 0 <= poi < math.inf:
            raise InputError(f"The POI must be finite and not negative, but is {poi:g}.")
        return float(poi) * self._reduced.unit

    def _lowest(
        self, datasets: Floats, starts: Floats, poi: float | None = None, thorough: bool = False
    ) -> Fits:
        given = self._reduced, self._solver, datasets, starts, poi, thorough
        if not thorough:
            return lowest_minima(*given)
        # A search fits the same observed data at many POIs, and at each more than once.
        fits = self._thorough.get_or_compute((poi, digest(datasets, starts)), lowest_minima, *given)
        return Fits(fits.values.copy(), fits.points.copy())

    def _free(self, datasets: Floats, thorough: bool) -> Fits:
        reduced, starts = self._reduced, self._reduced.starts(datasets)
        measured, rows = starts.copy(), np.arange(len(datasets))
        starts[:, reduced.poi] = self._guess(datasets)
        free = self._lowest(datasets, first_starts(reduced, datasets, starts), None, thorough)
        if not self.model.linear:
            # The POI's constraint can hold a second minimum, where the yields hardly change.
            free.improve(rows, self._lowest(datasets, measured))
        for place, value, guess in self._other_signals:
            # A fit without signal cannot see that one of another shape would do better.
            other = measured.copy()
            other[:, place], other[:, reduced.poi] = value, guess(datasets)
            free.improve(rows, minimise(reduced, self._solver, datasets, other))
        free.points[free.points[:, reduced.poi] < NO_SIGNAL, reduced.poi] = 0
        return free

    def _profile(self, poi: float, datasets: Floats, thorough: bool) -> tuple[Fits, Fits]:
        """The free fits, and those with the POI held at `poi`, in the problem's unit."""
        reduced, free = self._reduced, self._free(datasets, thorough)
        held = Fits(free.values.copy(), free.points.copy())
        moved = free.points[:, reduced.poi] != poi
        rows = np.flatnonzero(moved & ~np.isnan(free.values))
        held.values[rows], held.points[rows] = self._lowest(
            datasets[rows], free.points[rows], poi, thorough
        )
        # A free fit that is far away or extreme can lead into a minimum that is not the lowest.
        far = ~(held.values - free.values < FAR**2 / 2)
        if len(rows := np.flatnonzero(far | moved & reduced.extreme(free.points))):
            starts = first_starts(reduced, datasets[rows], reduced.starts(datasets[rows]))
            held.improve(rows, self._lowest(datasets[rows], starts, poi, thorough))
        # Where the held fit is lower, the free one had found only a local minimum, or none.
        lower = ~np.isnan(held.values) & ~(held.values >= free.values - 10 * TOLERANCE)
        if len(rows := np.flatnonzero(lower)):
            free.values[rows], free.points[rows] = self._lowest(datasets[rows], held.points[rows])
        return free, held

    def _roots(self, poi: float, datasets: Floats, thorough: bool) -> Floats:
        reduced, roots = self._reduced, np.full(len(datasets), np.inf)
        possible = ~datasets[:, np.flatnonzero(reduced.bare)].any(axis=1) | (poi > 0)
        free, held = self._profile(poi, datasets[possible], thorough)
        size = np.sqrt(2 * np.maximum(held.values - free.values, 0))
        roots[possible] = np.sign(free.points[:, reduced.poi] - poi) * size
        return roots


def _failure(which: str) -> ComputationError:
    return ComputationError(
        f"The profile likelihood fit {which} did not converge. Check that the model can explain "
        "the core's counts, or `fix` its poorly determined parameters."
    )
