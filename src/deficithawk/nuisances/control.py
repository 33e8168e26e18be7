"""What the control channels say of the nuisance parameters, pulls and correlations included."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from deficithawk.errors import ComputationError, InputError
from deficithawk.model.arrays import Floats, Ints, Mask
from deficithawk.model.histfactory import HistFactory
from deficithawk.model.model import Model
from deficithawk.nuisances.evaluate import Evaluator
from deficithawk.nuisances.refits import LinearRefits, Refits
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
        What one event in each control cell adds to each of them, at the `best` parameters.
    measured, tested, control
        The free factors that the fit determines, and the backgrounds that they scale. The leak
        follows the transfer factor between the two.
    """

    cells: Ints
    shares: Floats
    control_signal: Evaluator
    best: Floats
    measured: Mask
    tested: Evaluator
    control: Evaluator

    def __call__(self, parameters: Floats) -> Floats:
        """A row for each column of `parameters`, whose POI is 1."""
        leak = np.maximum(_times(self.control_signal(parameters), self.shares.T), 0)
        best = self.best[:, None]
        parameters = np.hstack([best, np.where(self.measured[:, None], best, parameters)])
        with np.errstate(all="ignore"):
            source = _times(self.control(parameters), np.abs(self.shares).T)
            transfer = self.tested(parameters) / source
            ratios = transfer[1:] / transfer[0]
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
    counts
        Those of the cells that have any background.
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
        signal, background = (part.sum(axis=0) for part in own.split(self.best))
        errors = np.sqrt(np.maximum(background, _LEAST_EVENTS))
        self.widths = _widths_without_signal(own, background, model.background_errors)
        self._refits = Refits(replace(own, widths=self.widths))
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
        return samples.slopes(samples.with_poi(self.best, poi), self.linked) * self._units

    def variances(self, slopes: Floats) -> Floats:
        """After the fit, of quantities with these `slopes`."""
        by_counts, by_auxdata = _times(slopes, self._by_counts), _times(slopes, self._by_auxdata)
        return (by_counts**2).sum(axis=1) + (by_auxdata**2).sum(axis=1)

    def errors(self) -> Floats:
        """Of every linked parameter, after the fit."""
        errors = np.zeros(len(self.best))
        variances = (self._by_counts**2).sum(axis=1) + (self._by_auxdata**2).sum(axis=1)
        errors[self.linked] = self._units * np.sqrt(variances)
        return errors

    def covariance(self, parameters: Ints) -> Floats:
        """Of these linked parameters, after the fit."""
        rows = np.cumsum(self.linked)[parameters] - 1
        moves = np.hstack([self._by_counts[rows], self._by_auxdata[rows]]) * self._units[rows, None]
        return _times(moves, moves.T)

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

        background = self._own.split(self.best)[1].sum(axis=0)
        deviance = _deviances(self.counts, background).sum() + (self.pulls() ** 2).sum()
        return float(chdtrc(self.freedom, deviance)) if self.freedom else 1.0

    def leak(self, slopes: Floats) -> Floats:
        """How much of the yields with these `slopes` a signal of POI = 1 fakes in the fit."""
        pulls = _times(self._by_counts, (self._signal / self._errors)[:, None])
        return np.maximum(_times(slopes, pulls)[:, 0], 0)

    def varied_leak(self, samples: HistFactory, cells: Ints) -> Leak:
        """`leak` in these cells, as it follows the uncertainties."""
        own, sources = self._own, np.flatnonzero(self._signal)
        shares = _times(self.slopes(samples, 0.0)[cells], self._by_counts / self._errors)
        return Leak(
            cells,
            shares[:, sources],
            _totals(own, own.signal_entries, sources),
            self.best,
            self.measured,
            _totals(samples, self._scaled_backgrounds(samples), cells),
            _totals(own, self._scaled_backgrounds(own), sources),
        )

    def _scaled_backgrounds(self, samples: HistFactory) -> Mask:
        """The entries with a `measured` factor."""
        scaled = np.zeros(samples.nominal.shape, bool)
        scaled.flat[samples.factors.entry[self.measured[samples.factors.parameter]]] = True
        return scaled & ~samples.signal_entries

    def refit(self, parameters: Floats, counts: Floats) -> Floats:
        """The fit to other auxiliary data, given as what they imply, and to other counts.

        Each column is one toy, and has NaN if its fit fails.
        """
        fitted, own = parameters.copy(), self._refits.parameters
        moved = self.linked[own]
        fitted[own[moved]] = self._refits(parameters, counts)[moved]
        return fitted

    def linearised(self, implied: Floats) -> LinearRefits | None:
        """`refit` to first order, if it is slow. `implied` is what our auxiliary data imply."""
        if not self._refits.slow:
            return None
        gains = np.zeros((len(self.best), len(self.counts)))
        gains[self.linked] = self._units[:, None] * self._by_counts * self._errors
        return LinearRefits(self._own, self.counts, implied, self.best, gains)


def _totals(samples: HistFactory, entries: Mask, cells: Ints) -> Evaluator:
    """Of these entries, in each of these cells."""
    place = np.full(samples.size, -1)
    place[cells] = np.arange(len(cells))
    return Evaluator(samples, np.where(entries, place, -1), len(cells))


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
