"""Yields drawn from what the auxiliary data and the control channels say of them."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from deficithawk.digests import digest
from deficithawk.errors import ComputationError, InputError
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.histfactory import HistFactory
from deficithawk.model.spread import Spread
from deficithawk.model.variations import Factors
from deficithawk.nuisances.aimed import AimedDraws
from deficithawk.nuisances.bias import bias_at_corners, relative_bias, scale_of_limit
from deficithawk.nuisances.components import leading_components
from deficithawk.nuisances.control import ControlFit, Leak
from deficithawk.nuisances.distributions import Distributions
from deficithawk.nuisances.evaluate import over_centres
from deficithawk.nuisances.lopsided import Responses
from deficithawk.nuisances.prediction import LinearPredictor, Predictor
from deficithawk.nuisances.table import Block, Table

CONTROL_COUNTS = "control counts"
# Raise this with any change to how toys with varied yields are drawn or scored.
_RECIPE = 5
# A yield's draws are capped this many times as far above their median as their 95% quantile is, or
# as their 5% quantile is below it. For a Gaussian the first is 3.3 sigma. The second acts where a
# few huge draws would otherwise set the mean. Lowering a draw is safe for an upper limit.
_CAP_BY_HIGH_TAIL, _CAP_BY_LOW_TAIL, _TAIL = 2, 4, 0.05
# The stratified draws for the moments: the first number, which gives a variance to 3% or better, if
# a draw has few numbers. Larger models get fewer draws, within these bounds.
_DESIGN_DRAWS, _FEW_NUMBERS, _FEWER_DRAWS = 2048, 256, (16, 512)
# Slow refits are made linear if they stay this near to exact ones (rms), in units of the Poisson
# error: in any weighted sum of the tested bins, and in the one that is best for the signal. That
# is about 1% of a limit.
_ANY_SUM_TOLERANCE, _BEST_SUM_TOLERANCE = 0.1, 0.03
# The comparison takes so many draws, and so many lopsided parameters at each of these values.
_CHECKED_DRAWS, _CHECKED_PARAMETERS, _CHECKED_VALUES = 32, 4, (-2, -1, 1, 2)


class Moments(NamedTuple):
    """Of the draws, per column: the signal's and then the background's.

    Attributes
    ----------
    caps
        No draw lies above these.
    medians, centres
        A centre is the larger of the mean and the median. A factor is a draw over its centre.
    spread
        That of the factors.
    """

    caps: Floats
    medians: Floats
    centres: Floats
    spread: Spread


class YieldDraws(Table):
    """The signal at POI = 1 and the background in each cell of `samples`, as factors.

    They do not depend on the POI, so a search uses each draw many times. The first `signals`
    columns of the moments are the signal's: only one if it does not vary.

    Parameters
    ----------
    samples
        With the auxiliary data as they were measured.
    centre, control
        The best parameters and the control fit, with the auxiliary data of the `lopsided`
        parameters at 0. Those act through their `Responses` alone.
    design_keys
        For the stratified draws that give the moments.
    tested
        The cells that are not control cells.
    """

    def __init__(
        self,
        samples: HistFactory,
        centre: Floats,
        control: ControlFit | None,
        leak: Leak | None,
        lopsided: Mask,
        design_keys: np.ndarray,
        tested: Mask,
    ) -> None:
        self.samples = samples
        self._linked = linked = np.zeros(len(centre), bool) if control is None else control.linked
        varied = (samples.acting | linked) & ~samples.fixed
        varied[samples.poi] = False
        widths = samples.widths if control is None else control.widths
        distributions = Distributions.of_parameters(replace(samples, widths=widths), varied)
        distributions = distributions._replace(
            means=np.where(samples.free, centre, distributions.means)
        )
        counts = np.empty(0) if control is None else control.counts
        self.distributions = Distributions.joined(
            [distributions, Distributions.of_counts(CONTROL_COUNTS, counts)]
        )
        self._design = self.distributions._replace(keys=design_keys)

        is_signal = samples.signal_entries.ravel()
        self._signal_varies = (leak is not None or not samples.linear) or any(
            varied[terms.parameter[is_signal[terms.entry]]].any() for terms in samples.modifiers
        )
        self._predict = Predictor(samples, centre, control, leak, self._signal_varies)
        self._best, self.signals = (
            self._predict.at(centre[:, None].copy())[0],
            self._predict.signals,
        )
        self._lopsided = np.flatnonzero(lopsided & varied)
        numbers = samples.size + len(self.distributions.keys) / 2
        super().__init__(2 ** int(np.clip(np.log2(1e5 / numbers), 3, 10)), len(self._best))
        self.seconds = 4e-9 * numbers
        fewer = 2 * int(np.clip(4e6 / numbers, *_FEWER_DRAWS) / 2)
        self._design_size = _DESIGN_DRAWS if numbers <= _FEW_NUMBERS else fewer
        if control is not None and control.refits.slow:
            self._try_linear_refits(control, tested)

    @cached_property
    def digest(self) -> str:
        # The moments stand for the control channels' own yields and modifiers.
        moments = self.moments.centres, self.moments.spread.shared
        return digest(f"{_RECIPE} {self.samples.digest}", *self.distributions, *moments)

    def _new_block(self, key: np.uint64, first: int) -> Block:
        values = self.distributions.draw(key, first, self.block_size)
        return Block(*self._factors(values), np.ones(self.block_size))

    def aimed(self, weights: Floats, sigmas: Floats, refit: bool) -> AimedDraws:
        moved = self.distributions.varied
        if not refit:
            moved[: len(self._linked)] &= ~self._linked
            moved[len(self._linked) :] = False
        return AimedDraws(self, self.distributions, self._factors, moved, weights, sigmas)

    @cached_property
    def kept(self) -> Floats:
        """Per column, the share of the best estimate at `centre` that the hawk may count on.

        It follows the auxiliary data of the lopsided parameters. An estimate that is an outlier
        among its own draws is capped like them.
        """
        shares = 1 + self._responses(self.distributions.means[:, None])[0]
        above = self._best * shares > self.moments.caps * (1 + 1e-9)
        return np.maximum(np.divide(self.moments.caps, self._best, out=shares, where=above), 0)

    @property
    def bias(self) -> Floats:
        """The estimate's relative bias per column: a row for each truth at which it is judged."""
        rows = [relative_bias(self._best * self.kept, self.moments.medians)]
        # Linear refits have no control fit, and stand in only where corners do not show.
        control = self._predict.control
        if control is not None and control.linked[self._lopsided].any():
            rows.append(bias_at_corners(self._predicted, self._design, control, self._lopsided))
        return np.array(rows)

    @cached_property
    def moments(self) -> Moments:
        values = self._design.stratified(self._design_size)
        yields, failed = self._yields(values)
        if failed.mean() > 0.5:
            raise ComputationError(
                "The fit of the `control` channels fails in most toys. Check that the backgrounds "
                "can explain their counts, or give the free factors values with `fix`."
            )
        yields = yields[~failed]
        with np.errstate(invalid="ignore"):
            low, medians, high = np.quantile(yields, [_TAIL, 0.5, 1 - _TAIL], axis=0)
        if not (high < 1e290).all():
            raise InputError("The uncertainties make the yields overflow. Check their sizes.")
        reach = np.minimum(_CAP_BY_HIGH_TAIL * (high - medians), _CAP_BY_LOW_TAIL * (medians - low))
        caps = medians + reach
        centres = np.maximum(np.minimum(yields, caps).mean(axis=0), medians)
        together = factors = over_centres(yields, caps, centres, np.float64)
        # Parameters of single cells are kept apart: they need no row of their own.
        if (local := self._local).any():
            values[np.flatnonzero(local)] = self.distributions.means[: len(local)][local, None]
            together = over_centres(self._yields(values)[0][~failed], caps, centres, np.float64)
        shared, rest = leading_components(together - together.mean(axis=0))
        return Moments(
            caps, medians, centres, Spread(shared, rest + (factors - together).var(axis=0))
        )

    def variances_by_source(self, signal: Floats, background: Floats) -> dict[str, float]:
        spans = dict(self.samples.groups)
        spans[CONTROL_COUNTS] = slice(len(self.samples.inits), len(self.distributions.keys))
        varied, weights = self.distributions.varied, np.append(signal, background)
        # A lopsided parameter moves no other. Taken together, they need only one model of the rest.
        names = [name for name, span in spans.items() if varied[span].any()]
        names.sort(key=lambda name: spans[name].start in self._lopsided)

        def design(name: str) -> Floats:
            rows = np.zeros(len(varied), bool)
            rows[spans[name]] = True
            draws = 4 if varied[rows].sum() == 1 else min(64, self.block_size)
            return self._design.only(rows).stratified(draws)

        variances: dict[str, float] = {}
        for first in range(0, len(names), step := self.block_size // 4):
            designs = {name: design(name) for name in names[first : first + step]}
            factors = self._factors(np.hstack(list(designs.values())), shifted=False)[0]
            sums = np.einsum("kc,c->k", np.hstack(factors), weights)
            ends = np.cumsum([each.shape[1] for each in designs.values()])
            variances |= dict(zip(designs, map(np.var, np.split(sums, ends[:-1])), strict=True))
        return {name: float(variances[name]) for name in spans if name in variances}

    @property
    def _local(self) -> Mask:
        samples = self.samples
        first, last = np.full(len(samples.inits), samples.size), np.full(len(samples.inits), -1)
        for terms in samples.modifiers:
            np.minimum.at(first, terms.parameter, terms.entry % samples.size)
            np.maximum.at(last, terms.parameter, terms.entry % samples.size)
        # One that acts on the signal and on a background ties the two together.
        factors, is_signal = samples.factors, samples.signal_entries.flat[samples.factors.entry]
        local = (first == last) & self.distributions.varied[: len(first)]
        local[np.intersect1d(factors.parameter[is_signal], factors.parameter[~is_signal])] = False
        local[samples.interpolated] = False
        return local & ~self._linked

    @cached_property
    def _responses(self) -> Responses:
        return Responses.tabulated(
            self._lopsided, self._implied, self._predicted, len(self._best), self.signals
        )

    @property
    def _implied(self) -> Floats:
        """The observed values, with 0 for the lopsided parameters."""
        values = self.distributions.means.copy()
        values[self._lopsided] = 0
        return values

    def _predicted(self, values: Floats) -> Floats:
        """The yields that each column of `values` leads to."""
        yields, failed = self._predict(values)
        # A failed fit is taken on the safe side: it removes everything.
        return yields * ~failed[:, None]

    def _try_linear_refits(self, control: ControlFit, tested: Mask) -> None:
        draws = self._design.stratified(_CHECKED_DRAWS)
        draws[self._lopsided] = 0
        # The fit pulls those parameters back furthest that it constrains most.
        linked = self._lopsided[control.linked[self._lopsided]]
        chosen = linked[np.argsort(control.errors[linked], kind="stable")[:_CHECKED_PARAMETERS]]
        rows = np.repeat(chosen, len(_CHECKED_VALUES))
        singles = np.tile(self._implied[:, None], len(rows))
        singles[rows, np.arange(len(rows))] = np.tile(_CHECKED_VALUES, len(chosen))
        values = np.hstack([draws, singles])
        linear = LinearPredictor(self._predict, control, self._implied)
        missed = linear(values)[0] - self._predicted(values)
        signal, background = np.split(self._best, [self.signals])
        if not self._signal_varies:
            signal = np.maximum(self.samples.split(control.best)[0].sum(axis=0), 0)
        poi = scale_of_limit(signal, background)
        of_signal, of_background = np.hsplit(missed, [self.signals])
        errors = np.sqrt(np.where(tested & (signal > 0), poi * signal + background, np.inf))
        missed, weights = (poi * of_signal + of_background) / errors, poi * signal / errors
        squares = np.maximum(
            (missed**2).sum(axis=1) / _ANY_SUM_TOLERANCE**2,
            (missed @ weights) ** 2 / (weights @ weights + 1e-300) / _BEST_SUM_TOLERANCE**2,
        )
        if np.append(squares[:_CHECKED_DRAWS].mean(), squares[_CHECKED_DRAWS:]).max() < 1:
            self._predict = linear
            # Their tables are large.
            del control.refits

    @cached_property
    def _centring(self) -> tuple[Floats, Floats]:
        return self._responses.centring(
            self.distributions.means, self._design.stratified(self._design_size)
        )

    def _yields(self, values: Floats, shifted: bool = True) -> tuple[Floats, Mask]:
        """The prediction without the lopsided parameters' `values`, times what those do."""
        others = values.copy()
        others[self._lopsided] = 0
        yields, failed = self._predict(others)
        if len(self._lopsided):
            slopes, offsets = self._centring if shifted else (1.0, 0.0)
            yields *= np.maximum(slopes * self._responses(values) + (1 + offsets), 1e-300)
        return yields, failed

    def _factors(self, values: Floats, shifted: bool = True) -> tuple[Factors, Mask]:
        """Also whose control fit failed."""
        (yields, failed), (caps, _, centres, _) = self._yields(values, shifted), self.moments
        signal, background = (
            over_centres(yields[:, span], caps[span], centres[span], np.float32)
            for span in (slice(self.signals), slice(self.signals, None))
        )
        signal = signal if self._signal_varies else _ones(*background.shape)
        return Factors(signal, background), failed


@lru_cache(maxsize=4)
def _ones(draws: int, columns: int) -> np.ndarray:
    """The blocks of a signal that does not vary share these."""
    return np.ones((draws, columns), np.float32)
