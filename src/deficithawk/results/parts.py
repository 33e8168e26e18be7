"""The pieces that results are made of. Each maps to one JSON object with the same keys."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Bins:
    """One bin, or several summed, with its counts at the tested POI.

    `sensitivity` is its share of the winning region's signal, with each event weighted as the
    statistic weights it.
    """

    description: str
    observed: float
    expected_signal: float
    expected_background: float
    sensitivity: float


@dataclass(frozen=True, kw_only=True)
class Region:
    """One region in the user's terms, with its counts at the tested POI.

    `cuts` maps an observable to [low, high); `channels` is None where they are not cut on.
    The winning region of a binned model also has `key_bins`, which hold 90% of its sensitivity
    (none if all events count about alike), and `excess_outside`, the bins with signal that it
    leaves out and that are over 2 sigma above the known background.

    With `auto`, a region can also have `gaps`: for an observable, the intervals within its cut that
    are cut away. In a workspace, cuts and gaps are then called CHANNEL/OBSERVABLE. `left_out` has
    the channels that `auto` dropped. The `statistic` allows for the `price` of all this, which is
    in units of log likelihood.

    In a combination, `parts` has each part's own region, or None where that part is left out. The
    other fields are then of these together, with cuts called PART/OBSERVABLE.
    """

    description: str
    name: str | None = None
    cuts: dict[str, list[float]] = field(default_factory=dict)
    channels: list[str] | None = None
    where: str | None = None
    signal_fraction: float
    observed: float | None = None
    expected_signal: float
    expected_background: float
    statistic: float | None = None
    key_bins: list[Bins] = field(default_factory=list)
    excess_outside: list[Bins] = field(default_factory=list)
    parts: dict[str, "Region | None"] = field(default_factory=dict)
    gaps: dict[str, list[list[float]]] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    price: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Excess:
    """An interval with more events than the known background. It is no sign of a signal.

    `significance` is local and approximate, and None where no event is expected.
    """

    description: str
    observed: float
    expected: float
    expected_error: float
    significance: float | None


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """A channel's background in each of its `bins`, and in total for each of its `samples`."""

    bins: list[float]
    errors: list[float]
    total_error: float
    samples: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class FittedChannel:
    """A channel's background `before` and `after` the control fit.

    `significance` says by how many sigmas each bin's `observed` count lies above the latter. A
    blind result has these two only for the `control` channels.
    """

    channel: str
    control: bool
    before: Prediction
    after: Prediction
    observed: list[float] | None = None
    significance: list[float] | None = None


@dataclass(frozen=True, kw_only=True)
class ControlFit:
    """The fit, without signal, of the `channels` that are trusted to hold no unknown background.

    Attributes
    ----------
    automatic
        Whether they were chosen from the model, and not by name.
    p_value
        The asymptotic goodness of fit. Without `degrees_of_freedom` it is 1, and tests nothing.
    factors, factor_errors
        The free factors that the fit measures.
    pulls, pull_errors
        How far it moves each constrained parameter, and the error that it leaves, in sigmas.
    correlations
        Among the factors and the most correlated other parameters: 30 at most.
    """

    channels: list[str]
    automatic: bool
    p_value: float
    degrees_of_freedom: int
    factors: dict[str, float]
    factor_errors: dict[str, float]
    pulls: dict[str, float]
    pull_errors: dict[str, float]
    correlations: dict[str, dict[str, float]]
    yields: list[FittedChannel]


@dataclass(frozen=True, kw_only=True)
class Distrusted:
    """The limit if one control `channel` is tested, and only those in `control` are trusted.

    `error` says why there is none.
    """

    channel: str
    control: list[str] = field(default_factory=list)
    upper_limit: float | None = None
    upper_limit_error: float | None = None
    error: str | None = None


@dataclass(frozen=True, kw_only=True)
class Binning:
    """`labels` names the bins of an axis of categories."""

    name: str
    unit: str | None
    edges: list[float]
    labels: list[str] | None = None


@dataclass(frozen=True, kw_only=True)
class Projection:
    """Data and model along one or two observables, flat with the last one fastest.

    The winning region's cuts on all other observables are applied. `signal` is at the result's
    POI, and `inside` is the share of each bin's width or area that lies in the winning region.
    `backgrounds` splits `background` by sample, and `background_error` is its uncertainty.

    Along two unbinned observables, `events` has the two values of each event, unless they are
    too many to draw. A discovery adds the bins that reach into the `core`, and if it has a lower
    limit, the signal at its `best_fit`. Along an observable that the core does not cut, it has the
    core's cuts on the others.
    """

    channel: str | None
    axes: list[Binning]
    observed: list[float]
    signal: list[float]
    background: list[float]
    inside: list[float]
    backgrounds: dict[str, list[float]] = field(default_factory=dict)
    background_error: list[float] | None = None
    events: list[list[float]] | None = None
    core: list[bool] | None = None
    best_fit: list[float] | None = None


@dataclass(frozen=True, kw_only=True)
class Band:
    """The 2.3, 15.9, 50, 84.1 and 97.7 percent quantiles."""

    minus_2_sigma: float | None
    minus_1_sigma: float | None
    median: float | None
    plus_1_sigma: float | None
    plus_2_sigma: float | None


@dataclass(frozen=True, kw_only=True)
class CurvePoint:
    """The test at one POI. `expected` is the spread of H when there is no signal.

    `expected_p` is that of `p_value`, which is CLs if that was asked for.
    """

    poi: float
    statistic: float | None
    threshold: float | None
    p_value: float
    alpha: float
    expected: Band
    expected_p: Band | None = None


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A value at one POI, with its Monte Carlo error."""

    poi: float
    value: float | None
    error: float | None


@dataclass(frozen=True, kw_only=True)
class CoveragePoint:
    """`refused` trials gave no result, and are left out of the `fraction`."""

    poi: float
    fraction: float
    error: float
    refused: int = 0


@dataclass(frozen=True, kw_only=True)
class SensitivityPoint:
    """The simulated experiments with one true `poi`. Its fields are those of `Sensitivity`."""

    poi: float
    mean: float
    band: Band
    lower_band: Band | None = None
    discovery_power: float | None = None
    median_significance: float | None = None
    power: float | None = None
    power_error: float | None = None


@dataclass(frozen=True, kw_only=True)
class ScanPoint:
    """One signal hypothesis. `error` says why it failed, if it did.

    `upper_limit`, `lower_limit`, `upper_limit_error` and `band` are in the user's physical unit
    (the POI times `scale`); `poi_limit` is the upper limit on the POI itself.
    A point of a blind scan has a `band` and no limits. `pyhf_limit` and `pyhf_band` are in that
    unit too. `control` names the channels that it trusts, and `control_p_value` is their fit's.
    With a `discovery` block, `significance` is the local one, and `best_fit` is in that unit.
    """

    name: str
    parameters: dict[str, float | str] = field(default_factory=dict)
    upper_limit: float | None = None
    upper_limit_error: float | None = None
    lower_limit: float | None = None
    poi_limit: float | None = None
    scale: float = 1.0
    empty: bool = False
    power_constrained: bool = False
    method: str | None = None
    band: Band | None = None
    region: Region | None = None
    frozen: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    notes: list[str] = field(default_factory=list)
    control: list[str] = field(default_factory=list)
    control_p_value: float | None = None
    pyhf_limit: float | None = None
    pyhf_band: Band | None = None
    significance: float | None = None
    significance_error: float | None = None
    significance_is_bound: bool = False
    best_fit: float | None = None


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """How to label a scanned parameter, or the POI (which `scale` turns into `unit`)."""

    name: str
    unit: str | None = None
    scale: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """Expected limits of one region set under one speculated background; rank 1 is the best."""

    regions: str
    unknown: str
    rank: int
    mean: float
    mean_error: float
    median: float
    band: Band


@dataclass(frozen=True, kw_only=True)
class Ranking:
    """A region set's mean limit over the best set's: its worst and its geometric mean ratio."""

    regions: str
    worst_ratio: float
    mean_ratio: float


@dataclass(frozen=True, kw_only=True)
class Observable:
    """`edges` is None for an unbinned observable."""

    name: str
    channel: str | None
    unit: str | None
    range: list[float]
    edges: list[float] | None


@dataclass(frozen=True, kw_only=True)
class ChannelYields:
    """Totals of one channel, the signal at POI = 1. `observed` is given only on request.

    An unbinned part of a combination has 0 `bins`.
    """

    name: str
    bins: int
    signal: float
    background: float
    observed: float | None = None


def scan_warnings(points: list[ScanPoint]) -> list[str]:
    """What a scan says about its points."""
    notes = [f"The signal {p.name!r} failed: {p.error}" for p in points if p.error is not None]
    if cautioned := [point for point in points if point.warnings]:
        notes.append(
            f"{len(cautioned)} of {len(points)} signals have warnings of their own, listed with "
            f"each point. For {cautioned[0].name!r}: {cautioned[0].warnings[0]}"
        )
    return notes
