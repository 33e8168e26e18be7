"""What each command returns. A result's fields are the keys of its JSON document."""

import importlib
import json
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from deficithawk.errors import InputError
from deficithawk.files import write_output
from deficithawk.results import parts, serial
from deficithawk.results.summary.render import as_html, as_text, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


class _PlotKinds:
    """The plots of a result type. A result adds those that only some have the contents for."""

    def __init__(self, *kinds: str) -> None:
        self._kinds = kinds

    def __get__(self, result: "Result | None", owner: type) -> tuple[str, ...]:
        if result is None:
            return self._kinds
        fit, points = result.control_fit, getattr(result, "points", ())
        held = {
            "significance": any(getattr(p, "significance", None) is not None for p in points),
            "power": any(getattr(p, "power", None) is not None for p in points),
            "cls_curve": any(point.expected_p for point in getattr(result, "curve", ())),
            "fitted_yields": fit,
            "pulls": fit and fit.pulls,
            "correlations": fit and len(fit.correlations) > 1,
            "ranking": (result.frozen or {}).get("impacts"),
        }
        kinds = *self._kinds, *(kind for kind, contents in held.items() if contents)
        # Of several true signals, the main plot is the one that shows them all.
        return tuple(sorted(kinds, key=lambda kind: kind != "power" or len(points) < 2))


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """What every result carries, so that it can be traced and repeated.

    Attributes
    ----------
    settings
        The method as it was run: cl, statistic, known_backgrounds, fitter, method, regions,
        toys, precision, power_constraint and, where given, constraint, split and discovery.
    poi_quantity
        The POI's name and physical unit. Only a scan's limits are converted to that unit.
    inputs
        The SHA-256 digest of each file that was read.
    outside
        Events outside the observables' range, by source.
    frozen
        How the nuisance parameters were treated; `summary` says it in sentences.
    control_fit
        The fit of the control channels, if there is one. A scan has that of its first signal.
    warnings, notes
        What to act on, and what is only good to know.
    """

    command: ClassVar[str]
    plot_kinds = _PlotKinds()

    name: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    poi_quantity: parts.Quantity = field(default_factory=lambda: parts.Quantity(name="POI"))
    seed: int = 0
    versions: dict[str, str] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)
    outside: dict[str, float] = field(default_factory=dict)
    frozen: dict[str, Any] | None = None
    control_fit: parts.ControlFit | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON types."""
        return {"format_version": FORMAT_VERSION, "command": self.command, **serial.encode(self)}

    def to_json(self) -> str:
        """The result as one strict JSON document."""
        return json.dumps(self.to_dict(), allow_nan=False, indent=1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON document, which `load_result` reads back."""
        write_output(path, self.to_json() + "\n")

    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """Draw the result.

        Parameters
        ----------
        kind
            The name of a function in `deficithawk.plots`. `plot_kinds` lists those that suit
            this result, and the first is the default.
        **options
            Passed on to that function, such as `ax`, `caption` and `mathtext`.
        """
        if kind is not None and kind not in self.plot_kinds:
            raise InputError(
                f"The result of `{self.command}` has no plot {kind!r}."
                f" Choose from: {', '.join(self.plot_kinds)}."
            )
        # Plots are built on results, so this is the one import that runs up the layers. It exists
        # so that `result.plot()` works on any result, a loaded one too. It is made by name and only
        # now, so that loading a result loads no matplotlib, and makes no import circle.
        plots = importlib.import_module("deficithawk.plots")
        return getattr(plots, kind or self.plot_kinds[0])(self, **options)

    def __repr__(self) -> str:
        return as_text(summarise(self))

    def _repr_html_(self) -> str:
        return as_html(summarise(self))


@dataclass(frozen=True, kw_only=True, repr=False)
class Inspection(Result):
    """The model and the regions, as they were understood.

    `yields` has `signal` (at POI = 1), `backgrounds` and `unknown` (totals by name).
    `regions` lists a finite set of modest size; `region_count` is None for a set that depends
    on the events, or has the cuts that `auto` describes in sentences. `observed` and `projections`
    stay empty unless the data was asked for; otherwise `blind_projections` holds the model alone.
    """

    command = "inspect"
    plot_kinds = _PlotKinds("data_and_model")

    channels: list[parts.ChannelYields]
    observables: list[parts.Observable]
    yields: dict[str, Any]
    regions: list[parts.Region]
    region_count: int | None
    patches: list[str] = field(default_factory=list)
    observed: float | None = None
    projections: list[parts.Projection] = field(default_factory=list)
    blind_projections: list[parts.Projection] = field(default_factory=list)
    auto: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True, repr=False)
class Hypotest(Result):
    """The test of one POI value. `statistic` is H, and None if no region qualifies.

    `method` is "exact", "table" or "toys". `regions` lists every region of a small finite set.
    With `cls: true`, `excluded` rests on `cls`, which is `p_value` over `p_background`: the
    chance of so low an H without any signal.
    """

    command = "test"
    plot_kinds = _PlotKinds("data_and_model", "statistic_by_region")

    poi: float
    statistic: float | None
    p_value: float
    p_value_error: float
    excluded: bool
    method: str
    toys: int
    failed_fits: int
    region: parts.Region | None
    regions: list[parts.Region]
    projections: list[parts.Projection]
    p_background: float | None = None
    cls: float | None = None
    cls_error: float | None = None
    excesses: list[parts.Excess] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True, repr=False)
class Limit(Result):
    """An upper limit on the POI: the highest value that is not excluded.

    Attributes
    ----------
    upper_limit
        0 if `empty`, that is if every positive POI is excluded.
    upper_limit_error
        Its Monte Carlo error; 0 where `method` is "exact".
    unconstrained_limit
        The limit before the power constraint; `power_constrained` says whether that raised it.
    toys
        Toys per POI value near the limit.
    region, regions, projections
        The winning region, every region of a small finite set, and the data, all at `region_poi`.
        That is the limit, or for an empty one the limit of an experiment without events.
    band
        On request: the limits expected without signal or unknown background.
    pyhf_limit, pyhf_band
        On request: the ordinary asymptotic CLs limit, which assumes no unknown background, and
        its expected band.
    excesses
        Where the data lie over 2 sigma above the known background, the most significant first.
    distrusted
        On request: the limit without trust in each control channel in turn.
    """

    command = "limit"
    plot_kinds = _PlotKinds("data_and_model", "hawk_curve", "statistic_by_region")

    upper_limit: float
    upper_limit_error: float
    empty: bool
    method: str
    toys: int
    failed_fits: int
    power_constrained: bool
    unconstrained_limit: float
    region_poi: float
    region: parts.Region | None
    regions: list[parts.Region]
    curve: list[parts.CurvePoint]
    projections: list[parts.Projection]
    band: parts.Band | None = None
    pyhf_limit: float | None = None
    pyhf_band: parts.Band | None = None
    excesses: list[parts.Excess] = field(default_factory=list)
    distrusted: list[parts.Distrusted] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True, repr=False)
class Discovery(Limit):
    """A core's lower limit joined to a hawk's upper limit.

    Attributes
    ----------
    empty
        The upper limit lies below the lower limit, or every positive POI is excluded.
    core_interval
        The core's own interval; its upper end is None if it is one-sided, or excludes no signal.
    best_fit
        The POI that fits the core best, which is never negative.
    significance
        Of the core's excess, in Gaussian sigmas. If `significance_is_bound`, it is at least this.
    significance_error
        Its Monte Carlo error, where toys gave it.
    extension_significance
        The lowest significance among the tested regions, if `all_extensions` asked for it.
    discovery
        Whether `lower_limit` is above 0.
    alpha_lower
        The chance that the lower limit excludes a true POI, as it was charged to alpha.
    saturated
        The upper limit is held up by a POI at which the core spends all or most of alpha.
    core_stronger
        The core's own upper limit is below the hawk's.
    approximate
        The core used asymptotic formulas.
    """

    command = "discover"
    plot_kinds = _PlotKinds(*Limit.plot_kinds, "alpha_lower")

    lower_limit: float
    lower_limit_error: float
    core: parts.Region
    core_method: str
    core_interval: list[float | None]
    significance: float
    significance_is_bound: bool
    extension_significance: float | None
    discovery: bool
    alpha_lower: list[parts.Estimate]
    saturated: bool
    core_stronger: bool
    approximate: bool
    significance_error: float | None = None
    best_fit: float | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Thresholds(Result):
    """The alpha quantile of H at each POI: values of H below it are excluded."""

    command = "thresholds"
    plot_kinds = _PlotKinds("thresholds")

    thresholds: list[parts.Estimate]
    method: str
    toys: int
    failed_fits: int


@dataclass(frozen=True, kw_only=True, repr=False)
class Sensitivity(Result):
    """Upper limits over simulated experiments with a true POI of `true_poi`.

    `unknown` names the speculated backgrounds that were drawn. `points` has each true POI that was
    asked for, and the other fields are for the last. Those from `lower_mean` on need a `discovery`
    block.

    Attributes
    ----------
    discovery_power
        The share of trials with a lower limit above 0. At 90% CL that takes only about 1.3 sigma,
        unless `min_significance` asks for more.
    power
        The share of trials whose core has a significance above `threshold` sigmas.
    """

    command = "sensitivity"
    plot_kinds = _PlotKinds("sensitivity")

    mean: float
    mean_error: float
    median: float
    band: parts.Band
    trials: int
    true_poi: float
    unknown: list[str]
    empty_fraction: float
    method: str
    toys: int
    failed_fits: int
    caution: str
    lower_mean: float | None = None
    lower_band: parts.Band | None = None
    discovery_power: float | None = None
    discovery_power_error: float | None = None
    median_significance: float | None = None
    threshold: float | None = None
    power: float | None = None
    power_error: float | None = None
    points: list[parts.SensitivityPoint] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True, repr=False)
class Coverage(Result):
    """The share of simulated experiments whose interval holds the true POI."""

    command = "coverage"
    plot_kinds = _PlotKinds("coverage")

    coverage: list[parts.CoveragePoint]
    trials: int
    unknown: list[str]
    method: str
    toys: int
    failed_fits: int


@dataclass(frozen=True, kw_only=True, repr=False)
class Scan(Result):
    """Limits for many signal hypotheses. `shard` is [I, N] for one part of a sharded scan.

    With a `discovery` block, `global_significance` is that of the point `largest_excess`, allowing
    for the search over all the signals. Shard 1 has it for the whole scan. If it is None
    otherwise, a note says why.
    """

    command = "scan"
    plot_kinds = _PlotKinds("exclusion_curve")

    points: list[parts.ScanPoint]
    parameters: list[parts.Quantity]
    trials: int | None = None
    shard: list[int] | None = None
    global_significance: float | None = None
    global_significance_error: float | None = None
    global_significance_is_bound: bool = False
    largest_excess: str | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison(Result):
    """Expected limits of candidate region sets. `ranking` puts the safest choice first."""

    command = "compare"
    plot_kinds = _PlotKinds("comparison")

    candidates: list[parts.Candidate]
    ranking: list[parts.Ranking]
    trials: int
