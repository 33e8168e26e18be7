"""Yields drawn from what the auxiliary data and the control channels say of them."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from deficithawk.digests import digest
from deficithawk.errors import ComputationError, InputError
from deficithawk.jit import lean
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory
from deficithawk.model.spread import Spread
from deficithawk.model.variations import Factors
from deficithawk.nuisances.aimed import AimedDraws
from deficithawk.nuisances.bias import scale_of_limit
from deficithawk.nuisances.components import leading_components
from deficithawk.nuisances.control import ControlFit, Leak
from deficithawk.nuisances.distributions import Distributions
from deficithawk.nuisances.evaluate import Evaluator
from deficithawk.nuisances.lopsided import Responses
from deficithawk.nuisances.refits import LinearRefits

CONTROL_COUNTS = "control counts"
# Raise this with any change to how toys with varied yields are drawn or scored.
_RECIPE = 4
_CACHED_BYTES = 50e6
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


class YieldDraws:
    """The signal at POI = 1 and the background in each cell of `samples`, as factors.

    The signal is what `leak` leaves of it. As a difference, it can be far less certain.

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
        self.samples, self.control, self.leak, self._centre = samples, control, leak, centre
        linked = np.zeros(len(centre), bool) if control is None else control.linked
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
        cell = np.arange(samples.nominal.size) % samples.size
        self._signal = Evaluator(samples, np.where(is_signal, cell, -1), samples.size)
        self._background = Evaluator(samples, np.where(is_signal, -1, cell), samples.size)
        self._signal_varies = (leak is not None or not samples.linear) or any(
            varied[terms.parameter[is_signal[terms.entry]]].any() for terms in samples.modifiers
        )
        self._lopsided = np.flatnonzero(lopsided & varied)
        numbers = samples.size + len(self.distributions.keys) / 2
        self.block_size = 2 ** int(np.clip(np.log2(1e5 / numbers), 3, 10))
        self.seconds = 4e-9 * numbers
        fewer = 2 * int(np.clip(4e6 / numbers, *_FEWER_DRAWS) / 2)
        self._design_size = _DESIGN_DRAWS if numbers <= _FEW_NUMBERS else fewer
        # The first blocks are wanted at every strength, and the latest again at once.
        block_bytes = 4 * self.block_size * samples.size * (1 + self._signal_varies)
        self._blocks: Cache[Factors] = Cache(_CACHED_BYTES / block_bytes, keep_first=True)
        self._failed: dict[tuple[int, int], Ints] = {}
        self._linear: tuple[LinearRefits, Floats] | None = None
        if control is not None:
            self._try_linear_refits(control, tested)

    @cached_property
    def digest(self) -> str:
        # The moments stand for the control channels' own yields and modifiers.
        moments = self.moments.centres, self.moments.spread.shared
        return digest(f"{_RECIPE} {self.samples.digest}", *self.distributions, *moments)

    def block(self, key: np.uint64, number: int) -> Factors:
        """The draws do not depend on the POI, so a search uses each block many times."""
        return self._blocks.get_or_compute((int(key), number), self._new_block, key, number)

    def _new_block(self, key: np.uint64, number: int) -> Factors:
        first = number * self.block_size
        factors, failed = self._factors(self.distributions.draw(key, first, self.block_size))
        self._failed[int(key), number] = first + np.flatnonzero(failed)
        return factors

    def failures(self, key: np.uint64, start: int, stop: int) -> Ints:
        blocks = range(start // self.block_size, -(-stop // self.block_size))
        for number in blocks:
            if (int(key), number) not in self._failed:
                self.block(key, number)
        failed = np.concatenate([np.empty(0, int), *(self._failed[int(key), k] for k in blocks)])
        return failed[(start <= failed) & (failed < stop)] - start

    def aimed(self, weights: Floats) -> AimedDraws:
        return AimedDraws(self, self.distributions, self._factors, weights)

    @cached_property
    def kept(self) -> Floats:
        """Per column, the share of the best estimate at `centre` that the hawk may count on.

        It follows the auxiliary data of the lopsided parameters. An estimate that is an outlier
        among its own draws is capped like them.
        """
        shares = np.ones(len(self._best))
        shares[self._responses.columns] += self._responses(self.distributions.means[:, None])[0]
        above = self._best * shares > self.moments.caps * (1 + 1e-9)
        return np.maximum(np.divide(self.moments.caps, self._best, out=shares, where=above), 0)

    @property
    def bias(self) -> Floats:
        """Per column, the share of the draws' median by which it exceeds the estimate."""
        estimate, medians = self._best * self.kept, self.moments.medians
        larger = np.maximum(estimate, medians)
        return (medians - estimate) / np.where(larger > 0, larger, 1.0)

    @cached_property
    def _best(self) -> Floats:
        return self._floored(self._centre[:, None].copy())[0]

    @cached_property
    def moments(self) -> Moments:
        values = self._design.stratified(self._design_size)
        parameters, failed = self._fitted(values)
        if failed.mean() > 0.5:
            raise ComputationError(
                "The fit of the `control` channels fails in most toys. Check that the backgrounds "
                "can explain their counts, or give the free factors values with `fix`."
            )
        values, parameters = values[:, ~failed], parameters[:, ~failed]
        yields = self._yields(parameters, values)
        with np.errstate(invalid="ignore"):
            low, medians, high = np.quantile(yields, [_TAIL, 0.5, 1 - _TAIL], axis=0)
        if not (high < 1e290).all():
            raise InputError("The uncertainties make the yields overflow. Check their sizes.")
        reach = np.minimum(_CAP_BY_HIGH_TAIL * (high - medians), _CAP_BY_LOW_TAIL * (medians - low))
        caps = medians + reach
        centres = np.maximum(np.minimum(yields, caps).mean(axis=0), medians)
        together = factors = _over(yields, caps, centres, np.float64)
        # Parameters of single cells are kept apart: they need no row of their own.
        if (local := self._local).any():
            parameters[local] = self.distributions.means[: len(local)][local, None]
            together = _over(self._yields(parameters, values), caps, centres, np.float64)
        shared, rest = leading_components(together - together.mean(axis=0))
        return Moments(
            caps, medians, centres, Spread(shared, rest + (factors - together).var(axis=0))
        )

    def variances_by_source(self, signal: Floats, background: Floats) -> dict[str, float]:
        spans = dict(self.samples.groups)
        spans[CONTROL_COUNTS] = slice(len(self.samples.inits), len(self.distributions.keys))
        varied, designs = self.distributions.varied, {}
        for name, span in spans.items():
            if count := int(varied[span].sum()):
                rows = np.zeros(len(varied), bool)
                rows[span] = True
                draws = 4 if count == 1 else min(64, self.block_size)
                designs[name] = self._design.only(rows).stratified(draws)
        if not designs:
            return {}
        values, weights = np.hstack(list(designs.values())), np.append(signal, background)
        sums = [
            np.einsum("kc,c->k", np.hstack(self._factors(part, shifted=False)[0]), weights)
            for part in np.array_split(values, -(-values.shape[1] // self.block_size), axis=1)
        ]
        ends = np.cumsum([design.shape[1] for design in designs.values()])
        parts = np.split(np.concatenate(sums), ends[:-1])
        return {name: float(part.var()) for name, part in zip(designs, parts, strict=True)}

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
        return local if self.control is None else local & ~self.control.linked

    @cached_property
    def _responses(self) -> Responses:
        return Responses.tabulated(self._lopsided, self._implied, self._predicted)

    @property
    def _implied(self) -> Floats:
        """The observed values, with 0 for the lopsided parameters."""
        values = self.distributions.means.copy()
        values[self._lopsided] = 0
        return values

    def _predicted(self, values: Floats) -> Floats:
        """The yields that each column of `values` leads to."""
        parameters, failed = self._refitted(values)
        # A failed fit is taken on the safe side: it removes everything.
        return self._with_counts(self._floored(parameters), parameters, values) * ~failed[:, None]

    def _try_linear_refits(self, control: ControlFit, tested: Mask) -> None:
        if (refits := control.linearised(self._implied[: len(self._centre)])) is None:
            return
        draws = self._design.stratified(_CHECKED_DRAWS)
        draws[self._lopsided] = 0
        # The fit pulls those parameters back furthest that it constrains most.
        linked = self._lopsided[control.linked[self._lopsided]]
        chosen = linked[np.argsort(control.errors()[linked], kind="stable")[:_CHECKED_PARAMETERS]]
        rows = np.repeat(chosen, len(_CHECKED_VALUES))
        singles = np.tile(self._implied[:, None], len(rows))
        singles[rows, np.arange(len(rows))] = np.tile(_CHECKED_VALUES, len(chosen))
        values = np.hstack([draws, singles])
        exact = self._predicted(values)
        self._linear = refits, refits.transfer(self._floored)
        (signal, background), missed = np.split(self._best, 2), self._predicted(values) - exact
        poi, (of_signal, of_background) = scale_of_limit(signal, background), np.hsplit(missed, 2)
        errors = np.sqrt(np.where(tested & (signal > 0), poi * signal + background, np.inf))
        missed, weights = (poi * of_signal + of_background) / errors, poi * signal / errors
        squares = np.maximum(
            (missed**2).sum(axis=1) / _ANY_SUM_TOLERANCE**2,
            (missed @ weights) ** 2 / (weights @ weights + 1e-300) / _BEST_SUM_TOLERANCE**2,
        )
        if not np.append(squares[:_CHECKED_DRAWS].mean(), squares[_CHECKED_DRAWS:]).max() < 1:
            self._linear = None

    def _with_counts(self, yields: Floats, parameters: Floats, values: Floats) -> Floats:
        """Linear refits allow for the control counts here, and exact ones in the parameters."""
        if self._linear is not None:
            refits, transfer = self._linear
            yields *= refits.corrections(transfer, parameters, values[len(parameters) :])
        return yields

    @cached_property
    def _centring(self) -> tuple[Floats, Floats]:
        return self._responses.centring(
            self.distributions.means, self._design.stratified(self._design_size)
        )

    def _refitted(self, values: Floats) -> tuple[Floats, Mask]:
        """The parameters that each column of `values` leads to, and whether its fit failed."""
        parameters, counts = np.vsplit(values, [len(self.samples.inits)])
        if self.control is None:
            return parameters, np.zeros(values.shape[1], bool)
        if self._linear is None:
            parameters = self.control.refit(parameters, counts)
        else:
            parameters = self._linear[0].parameters(parameters)
        failed = np.isnan(parameters.sum(axis=0))
        parameters[:, failed] = self._centre[:, None]
        return parameters, failed

    def _fitted(self, values: Floats) -> tuple[Floats, Mask]:
        """`_refitted`, without the auxiliary data of the lopsided parameters."""
        values = values.copy()
        values[self._lopsided] = 0
        return self._refitted(values)

    def _floored(self, parameters: Floats, with_signal: bool = True) -> Floats:
        """A row per draw: the signal in each cell, and then the background."""
        size = self.samples.size
        yields = np.empty((parameters.shape[1], 2 * size))
        poi = parameters[self.samples.poi]
        poi[:] = 1
        yields[:, :size] = self._signal(parameters) if with_signal else 0
        yields[:, size:] = self._background(parameters)
        with np.errstate(invalid="ignore"):
            if self.leak is not None:
                yields[:, self.leak.cells] -= self.leak(parameters)
            if not self.samples.linear:
                # What the entries with the POI hold at POI = 0 is background.
                poi[:] = 0
                at_zero = self._signal(parameters)
                yields += np.hstack([-at_zero, at_zero])
        # This also makes 0 of what overflow leaves undefined.
        return np.fmax(yields, 0, out=yields)

    def _yields(
        self, parameters: Floats, values: Floats, shifted: bool = True, with_signal: bool = True
    ) -> Floats:
        """`_floored`, times what the lopsided parameters' `values` do."""
        yields = self._with_counts(self._floored(parameters, with_signal), parameters, values)
        if len(columns := self._responses.columns):
            slopes, offsets = self._centring if shifted else (1.0, 0.0)
            changes = slopes * self._responses(values) + offsets
            yields[:, columns] *= np.maximum(1 + changes, 1e-300)
        return yields

    def _factors(self, values: Floats, shifted: bool = True) -> tuple[Factors, Mask]:
        """For at most a block of draws; and whose control fit failed."""
        (parameters, failed), size = self._fitted(values), self.samples.size
        yields = self._yields(parameters, values, shifted, self._signal_varies)
        caps, _, centres, _ = self.moments
        background = _over(yields[:, size:], caps[size:], centres[size:], np.float32)
        if not self._signal_varies:
            return Factors(_ones(*background.shape), background), failed
        signal = _over(yields[:, :size], caps[:size], centres[:size], np.float32)
        return Factors(signal, background), failed


@lru_cache(maxsize=4)
def _ones(draws: int, columns: int) -> np.ndarray:
    """The blocks of a signal that does not vary share these."""
    return np.ones((draws, columns), np.float32)


def _over(yields: Floats, caps: Floats, centres: Floats, precision: type) -> np.ndarray:
    factors: np.ndarray = np.empty(yields.shape, precision)
    _divide(yields, caps, centres, factors)
    return factors


@lean
def _divide(yields: Floats, caps: Floats, centres: Floats, factors: np.ndarray) -> None:
    for k in range(len(yields)):
        row, out = yields[k], factors[k]
        for cell in range(len(centres)):
            out[cell] = min(row[cell], caps[cell]) / centres[cell] if centres[cell] > 0 else 1.0
