"""What a core's toys take as true."""

from dataclasses import dataclass, replace

import numpy as np

from deficithawk import ceilings
from deficithawk.inference.discovery.toys.distribution import DataDistribution
from deficithawk.inference.discovery.toys.thin import ThinFactors
from deficithawk.model.arrays import Floats, Mask, distinct_rows
from deficithawk.profile.likelihood import ProfileLikelihood

# An auxiliary datum this near to 0 may well come from a true value of 0.
COMPATIBLE_SIGMAS = 3.0


@dataclass(frozen=True, eq=False)
class Truth:
    """The `parameters` that toys are drawn at, and their `distribution`.

    `higher_poi` is about one sigma above theirs.
    """

    likelihood: ProfileLikelihood
    parameters: Floats
    distribution: DataDistribution
    higher_poi: float

    @property
    def signal(self) -> Floats:
        """At `higher_poi`, in each column of a row."""
        model = self.likelihood.model
        signal = np.maximum(model.split(self.parameters, self.higher_poi)[0].sum(axis=0), 0)
        return np.append(signal * self.likelihood.cells, 0 * model.auxdata)


def roots(likelihood: ProfileLikelihood, poi: float, rows: Floats) -> Floats:
    """t at `poi` for rows of a `DataDistribution`."""
    # Toys of a few counts repeat themselves.
    first, same = distinct_rows(rows)
    return likelihood.signed_roots(poi, *np.hsplit(rows[first], [likelihood.model.size]))[same]


def distribution_at(likelihood: ProfileLikelihood, parameters: Floats) -> DataDistribution:
    """What the likelihood does not read is fixed."""
    model, (counts, auxdata) = likelihood.model, likelihood.expected(parameters)
    counts, read = counts * likelihood.cells, likelihood.auxdata_in_use
    ceilings.enforce(
        counts.max(), ceilings.EXPECTED_EVENTS, "Events expected in a bin", "Test a lower POI."
    )
    return DataDistribution(
        np.append(counts, np.where(read, auxdata, model.auxdata)),
        np.append(0 * counts, model.widths * read),
        np.append(likelihood.cells, read & (model.rates > 0)),
    )


def fitted_distribution(
    likelihood: ProfileLikelihood, parameters: Floats, counts: Floats, auxdata: Floats
) -> DataDistribution:
    """The distribution for parameters that were fitted to these data, and so are noisy."""
    distribution, seen = distribution_at(likelihood, parameters), np.append(counts, auxdata)
    if (thin := ThinFactors.find(likelihood, parameters)).many:
        distribution = thin.conditioned(distribution, seen * distribution.counted)
    if parameters[likelihood.model.poi]:
        return distribution
    # What was measured of the signal alone has no bearing on data without any. Toys that keep it
    # as observed are exact, whatever its true value.
    kept = np.append(np.zeros(len(counts), bool), _of_signal_alone(likelihood))
    return replace(
        distribution,
        means=np.where(kept, seen, distribution.means),
        widths=distribution.widths * ~kept,
        counted=distribution.counted & ~kept,
    )


def _of_signal_alone(likelihood: ProfileLikelihood) -> Mask:
    """The auxiliary data of the parameters that act on nothing at POI = 0."""
    model = likelihood.model
    background = model.live & ~(model.signal_entries & model.linear) & likelihood.cells
    acting = [terms.parameter[background.flat[terms.entry]] for terms in model.modifiers]
    return ~np.isin(model.constrained, np.concatenate(acting))


def least_favourable(
    likelihood: ProfileLikelihood, poi: float, counts: Floats, auxdata: Floats
) -> Floats:
    """The auxiliary data to fit for the true parameters of the toys at `poi`.

    Some variations lower the yield in the signal's bins on both sides, or on one side more
    than the other raises it. Noise in their auxiliary data then fakes an excess, most of all
    if their true value is 0, where the interpolation bends. Toys at the noisy fit would have
    too little of that, so a datum that is compatible with 0 is taken as 0.
    """
    model = likelihood.model
    varied = likelihood.auxdata_in_use & np.isin(model.constrained, model.interpolated)
    data = np.flatnonzero(varied & (auxdata != 0) & (np.abs(auxdata) < COMPATIBLE_SIGMAS))
    if not len(data) or not model.linear:
        return auxdata
    # What a fit at `poi` leaves of a little more signal says how each cell bears on t.
    centred, cells = auxdata.copy(), likelihood.cells_in_use
    centred[data] = 0
    fitted = likelihood.conditional(poi, counts, centred, thorough=False)
    signal, background = (np.maximum(y.sum(axis=0)[cells], 0) for y in model.split(fitted))
    if not signal.any():
        return auxdata
    more = np.sqrt(1 + (background + poi * signal)[signal > 0].sum()) / signal.sum()
    seen, centres = likelihood.expected(model.with_poi(fitted, poi + more))
    explained, _ = likelihood.expected(likelihood.conditional(poi, seen, centres, thorough=False))
    weights = ((seen - explained) / np.maximum(seen + explained, 1e-300))[cells]

    def moved(parameter: int, value: float) -> float:
        parameters = fitted.copy()
        parameters[parameter] = value
        return float(weights @ model.by_sample(parameters).sum(axis=0)[cells])

    bends = [moved(j, -1) + moved(j, 1) - 2 * moved(j, 0) for j in model.constrained[data]]
    # A straight line's bend is only rounding.
    kept = data[np.array(bends) > -1e-9 * np.abs(weights) @ seen[cells]]
    centred[kept] = auxdata[kept]
    return centred
