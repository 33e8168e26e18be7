"""What the control channels say of the nuisance parameters, pulls and correlations included."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from deficithawk.errors import ComputationError, InputError
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory
from deficithawk.model.model import Model
from deficithawk.nuisances.evaluate import Sums, totals
from deficithawk.nuisances.refits import Refits
from deficithawk.profile.control import fit_backgrounds

# A bin that the fit leaves empty is weighted as if it had this many events.
_LEAST_EVENTS = 0.01
# A share of a cell's variance that no limit notices: it is 1% of that cell's error.
_NEGLIGIBLE = 0.02
# A direction with less information than this is flat, and a factor with more than this share in
# such directions is undetermined. Both are far above rounding.
_FLAT_INFORMATION, _FLAT_SHARE = 1e-10, 1e-8


class Leak(NamedTuple):
    """The background that a signal of POI = 1 fakes in some `cells`, by raising the control fit.

    Attributes
    ----------
    shares
        What one event in each control cell adds to each of them, at the best fit.
    sums
        The signal in those control cells. Then the backgrounds that have a measured factor, with
        it held, in the `cells` and in the control cells. The leak follows their ratio.
    transfer
        That ratio at the best fit.
    """

    cells: Ints
    shares: Floats
    sums: tuple[Sums, Sums, Sums]
    transfer: Floats

    def __call__(self, signal: Floats, tested: Floats, control: Floats) -> Floats:
        """A row for each row of values of the `sums`."""
        with np.errstate(all="ignore"):
            ratios = tested / _times(control, np.abs(self.shares).T) / self.transfer
        leak = np.maximum(_times(signal, self.shares.T), 0)
        return leak * np.where((ratios >= 0) & (ratios < np.inf), ratios, 1.0)


class ControlFit:
    """The fit of the control cells at POI = 0, with every parameter in them floating.

    Attributes
    ----------
    best
        All parameters at the best fit.
    measured
        The free factors that the fit determines.
    linked
        All the parameters that it moves.
    counts, fitted
        The observed and the fitted events in the cells that have any background.
    widths
        Those of the Gaussian constraints, per auxiliary datum, that `refit` assumes.
    """

    def __init__(self, model: Model) -> None:
        samples, control = model.samples, model.control
        assert control is not None
        has_signal = (samples.signal_entries & samples.live)[:, control.cells].any()
        if has_signal and not samples.linear:
            raise InputError(
                "workspace.control: these channels depend on a POI that is not a plain factor, so "
                "a signal in them cannot be allowed for. Choose channels without signal, or use "
                "`fix`."
            )
        # Events in a cell without background say nothing about the backgrounds.
        cells = control.cells & (samples.live & ~samples.signal_entries).any(axis=0)
        own, self.counts = samples.select(cells), control.counts[cells]
        observed = control.counts[None], samples.auxdata[None]
        (self.best,) = fit_backgrounds(samples, cells, *observed, thorough=True)
        if np.isnan(self.best).any():
            raise ComputationError(
                "The fit of the `control` channels did not converge. Check that the backgrounds "
                "can explain their counts, or give the free factors values with `fix`."
            )
        self.linked: Mask = own.acting & ~samples.fixed
        self.linked[samples.poi] = False

        # From here on, counts are in units of their errors, and parameters in those of theirs.
        is_free = samples.free[self.linked]
        self._units = np.where(is_free, 1.0, samples.uncertainties(samples.auxdata)[self.linked])
        signal, self.fitted = (part.sum(axis=0) for part in own.split(self.best))
        errors = np.sqrt(np.maximum(self.fitted, _LEAST_EVENTS))
        self.widths = _widths_without_signal(own, self.fitted, model.background_errors)
        self._own, self._signal, self._errors = own, signal, errors
        slopes = self.slopes(own, poi=0.0) / errors[:, None]
        self.measured = self.linked & samples.free
        self.measured[np.flatnonzero(self.measured)[undetermined(slopes[:, is_free])]] = False

        # A factor at zero cannot give way, so it absorbs nothing.
        sizes = np.sqrt((slopes**2).sum(axis=0))
        absorbs = is_free & (self.best[self.linked] * sizes > 1e-6)
        solver = np.linalg.pinv(slopes[:, absorbs] / sizes[absorbs], 1e-6) / sizes[absorbs, None]
        left = np.eye(len(signal)) - _times(slopes[:, absorbs], solver)
        pulls = _times(left, slopes * ~is_free).T

        # How the fit follows the counts, and how it follows the auxiliary data.
        self._by_counts = _times(pulls, np.linalg.inv(np.eye(len(signal)) + _times(pulls.T, pulls)))
        unexplained = np.eye(len(signal)) - _times(slopes, self._by_counts)
        self._by_counts[absorbs] = _times(solver, unexplained)
        self._by_auxdata = (np.eye(len(is_free)) - _times(self._by_counts, slopes)) * ~is_free

    def slopes(self, samples: HistFactory, poi: float) -> Floats:
        """How each cell's yield moves with each linked parameter, in units of its width."""
        return self.per_width(samples.slopes(samples.with_poi(self.best, poi)))

    def per_width(self, slopes: Any) -> Floats:
        """Sparse slopes in all parameters, as the method `slopes` gives them."""
        return slopes[:, np.flatnonzero(self.linked)].toarray() * self._units

    def variances(self, slopes: Floats) -> Floats:
        """After the fit, of quantities with these `slopes`."""
        by_counts, by_auxdata = _times(slopes, self._by_counts), _times(slopes, self._by_auxdata)
        return (by_counts**2).sum(axis=1) + (by_auxdata**2).sum(axis=1)

    @cached_property
    def errors(self) -> Floats:
        """Of every linked parameter, after the fit."""
        errors = np.zeros(len(self.best))
        variances = (self._by_counts**2).sum(axis=1) + (self._by_auxdata**2).sum(axis=1)
        errors[self.linked] = self._units * np.sqrt(variances)
        return errors

    def covariance(self, parameters: Ints) -> Floats:
        """Of these linked parameters, after the fit."""
        rows = np.cumsum(self.linked)[parameters] - 1
        moves = np.hstack([self._by_counts[rows], self._by_auxdata[rows]])
        # How the fit follows a parameter's datum is its covariance with that parameter.
        covariance, free = self._by_auxdata[np.ix_(rows, rows)], self._own.free[parameters]
        covariance[:, free] = _times(moves, moves[free].T)
        return (covariance + covariance.T) / 2 * np.outer(self._units[rows], self._units[rows])

    @property
    def freedom(self) -> int:
        """The degrees of freedom that the free factors leave to test the fit with."""
        return max(len(self.counts) - int(np.count_nonzero(self.linked & self._own.free)), 0)

    def pulls(self) -> Floats:
        """Per auxiliary datum, the signed root of what its constraint adds to the deviance."""
        own = self._own
        means, poisson = own.expected_auxdata(self.best), own.rates > 0
        pulls = (means - own.auxdata) / np.where(own.widths > 0, own.widths, np.inf)
        sizes = np.sqrt(_deviances(own.auxdata[poisson], means[poisson]))
        pulls[poisson] = np.copysign(sizes, (means - own.auxdata)[poisson])
        return pulls * self.linked[own.constrained]

    def p_value(self) -> float:
        """The asymptotic goodness of fit; 1 if the free factors can explain any counts."""
        from scipy.special import chdtrc

        deviance = _deviances(self.counts, self.fitted).sum() + (self.pulls() ** 2).sum()
        return float(chdtrc(self.freedom, deviance)) if self.freedom else 1.0

    def leak(self, slopes: Floats) -> Floats:
        """How much of the yields with these `slopes` a signal of POI = 1 fakes in the fit."""
        pulls = _times(self._by_counts, (self._signal / self._errors)[:, None])
        return np.maximum(_times(slopes, pulls)[:, 0], 0)

    def varied_leak(self, samples: HistFactory, cells: Ints) -> Leak:
        """`leak` in these cells, as it follows the uncertainties."""
        own, sources = self._own, np.flatnonzero(self._signal)
        shares = _times(self.slopes(samples, 0.0)[cells], self._by_counts / self._errors)
        shares = shares[:, sources]
        tested, at_best = self._scaled_backgrounds(samples, cells)
        control, in_control = self._scaled_backgrounds(own, sources)
        with np.errstate(all="ignore"):
            transfer = at_best / _times(np.abs(shares), in_control[:, None])[:, 0]
        signal = totals(own, own.signal_entries, sources)
        return Leak(cells, shares, (signal, tested, control), transfer)

    def _scaled_backgrounds(self, samples: HistFactory, cells: Ints) -> tuple[Sums, Floats]:
        """Those with a `measured` factor, which is held; and their totals at the best fit."""
        scaled = np.zeros(samples.nominal.shape, bool)
        scaled.flat[samples.factors.entry[self.measured[samples.factors.parameter]]] = True
        own = samples.only(scaled & ~samples.signal_entries).gathered(cells)
        return totals(own.holding(self.measured, self.best)), own.by_sample(self.best).sum(axis=0)

    @cached_property
    def refits(self) -> Refits:
        return Refits(replace(self._own, widths=self.widths))

    def refit(self, parameters: Floats, counts: Floats) -> Floats:
        """The fit to other auxiliary data, given as what they imply, and to other counts.

        Each column is one toy, and has NaN if its fit fails.
        """
        fitted, own = parameters.copy(), self.refits.parameters
        moved = self.linked[own]
        fitted[own[moved]] = self.refits(parameters, counts)[moved]
        return fitted

    @property
    def gains(self) -> Floats:
        """How the fitted parameters follow the logarithm of each count, a column for each."""
        gains = np.zeros((len(self.best), len(self.counts)))
        gains[self.linked] = self._units[:, None] * self._by_counts * self._errors
        return gains

    @property
    def backgrounds(self) -> Sums:
        return totals(self._own, ~self._own.signal_entries)


def _deviances(counts: Floats, means: Floats) -> Floats:
    from scipy.special import kl_div

    return 2 * np.maximum(kl_div(counts, np.maximum(means, 1e-100)), 0)


def _widths_without_signal(
    own: HistFactory, background: Floats, errors: Mapping[str, Floats]
) -> Floats:
    """A staterror's width counts the signal's Monte Carlo events too, so every signal would need
    refits of its own. The backgrounds' own width stands in where the difference is negligible."""
    plain, events = np.full(len(own.inits), np.nan), np.full(len(own.inits), np.nan)
    for name, widths in errors.items():
        plain[own.groups[name]] = widths
    events[own.factors.parameter] = background[own.factors.entry % max(own.size, 1)]
    plain, events = plain[own.constrained], events[own.constrained]
    change = np.abs(plain**2 - own.widths**2) * events / (1 + own.widths**2 * events)
    widths = np.where((change < _NEGLIGIBLE) & (plain > 0) & (own.widths > 0), plain, own.widths)
    # In a channel without signal the width is pyhf's, which may differ from ours in the last bit.
    mantissas, exponents = np.frexp(widths)
    return np.ldexp(np.rint(mantissas * 2.0**36), exponents - 36)


def undetermined(slopes: Floats) -> Ints:
    """The columns of a Jacobian that have a part in a direction in which nothing changes."""
    sizes = np.sqrt((slopes**2).sum(axis=0))
    scaled = slopes / np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(np.einsum("ci,cj->ij", scaled, scaled))
    return np.flatnonzero((vectors[:, values < _FLAT_INFORMATION] ** 2).sum(axis=1) > _FLAT_SHARE)


def _times(left: np.ndarray, right: np.ndarray) -> Floats:
    """A matrix product whose rounding does not depend on the number of threads."""
    return np.einsum("ij,jk->ik", left, right)
