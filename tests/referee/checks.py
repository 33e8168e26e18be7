"""The checks. Each takes a `Hearing`, and raises `Fault` if the statistics are wrong."""

import contextlib
import functools
import json
import math
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scan_significance import global_significance
from scipy import stats
from workspace_specs import sample, signal, workspace

import deficithawk as dh
from deficithawk.analysis.assembly import discovery_subject
from referee import cards, edits, signals
from referee.scan import Scan
from referee.workspaces import WorkspacePart, pick, small_workspace

ALPHA = 0.1
# Trials go on until their odds for twice the nominal rate pass either bound (Wald's test). A sound
# analysis fails it once in 10,000 times, and one with twice the rate passes once in four.
_ODDS_TO_PASS, _ODDS_TO_FAIL, _MOST_TRIALS = 1 / 4, 1e4, 600
_TOYS = 300
_QUICK = {"workers": 1, "cache": False}
# What a sound analysis may be refused for, by the feature that allows it.
_FAIR_REFUSALS = [
    # Auxiliary data that are far off can add up to a negative signal.
    ("binned", "yields fall as the POI grows"),
    ("two gains", "`step`"),
    ("rounded", "`step`"),
    ("signal in control", "no signal is left"),
    ("thin signal", "No signal is excluded"),
    # A simulation may happen to have no event at all.
    ("thin signal", "has no signal in"),
]


class Fault(AssertionError):
    pass


class Refused(Exception):
    """With a cause that the analysis deserves."""


class Hearing:
    """One analysis before the referee. `tallies` has (events, trials) for each rate it measured."""

    def __init__(self, analysis):
        self.analysis, self.tallies, self.pyhf_ratio = analysis, {}, None
        self.refused = []

    def faults(self, checks):
        """A line for each check that fails or crashes."""
        for check in checks:
            try:
                check(self)
            except Refused:
                self.refused.append(check.__name__)
            except Fault as fault:
                yield f"{check.__name__}: {fault}"
            except Exception as error:
                yield f"{check.__name__}: {type(error).__name__}: {error}"

    @contextlib.contextmanager
    def judged(self):
        """Meanwhile, an unfair refusal or a RuntimeWarning is a fault."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dh.DeficitHawkWarning)
            warnings.simplefilter("error", RuntimeWarning)
            try:
                yield
            except dh.DeficitHawkError as error:
                fair = (cause for need, cause in _FAIR_REFUSALS if need in self.analysis.features)
                if any(cause in str(error) for cause in fair):
                    raise Refused(str(error)) from error
                raise Fault(f"a sound analysis was refused: {error}") from error

    def limit(self, parts, **changes):
        with self.judged():
            return dh.upper_limit(None, self.analysis.keys(parts, toys=_TOYS, **changes), **_QUICK)

    def test(self, parts, poi, **changes):
        with self.judged():
            return dh.hypotest(poi, None, self.analysis.keys(parts, cls=False, **changes), **_QUICK)

    @functools.cached_property
    def observed(self):
        """An experiment without signal; or with plenty, where events are needed to show a step."""
        rng = self.analysis.rng("observed")
        poi = pick(rng, [0, 200]) if "rounded" in self.analysis.features else 0
        return self.analysis.experiment(rng, self.analysis.truth(rng), poi)

    @functools.cached_property
    def result(self):
        return self.limit(self.observed)

    @functools.cached_property
    def reach(self):
        """A POI that the experiment can just exclude."""
        return self.result.upper_limit or self.limit(self.observed, cls=True).upper_limit


def answers(hearing):
    """Every run answers, or refuses with a cause."""
    results = [hearing.result]
    if hearing.analysis.discovery:
        with hearing.judged():
            keys = with_core(hearing.analysis, hearing.observed, toys=200, cls=False)
            results.append(dh.discover(None, keys, **_QUICK))
    for result in results:
        json.dumps(result.to_dict(), allow_nan=False)
        if not 0 <= result.upper_limit < math.inf or "nan" in str(result).split():
            raise Fault(f"the result is not a number: {result}")
    for part in hearing.observed:
        _check_control_signal(part, hearing.result.upper_limit)
    uncertain = [part for part in hearing.analysis.parts if any(getattr(part, "errors", ()))]
    if uncertain and not hearing.result.frozen["varied"]:
        raise Fault("the uncertainties were not varied")


def _check_control_signal(part, limit):
    spec = part.get("workspace", {}).get("path", {"channels": []})
    for channel in (channel for channel in spec["channels"] if channel["name"] == "CR"):
        implied = limit * sum(sum(s["data"]) for s in channel["samples"] if s["name"] == "signal")
        (seen,) = (sum(item["data"]) for item in spec["observations"] if item["name"] == "CR")
        if stats.poisson.cdf(seen, implied) < ALPHA / 10:
            raise Fault(f"the limit is {implied:.4g} events in a channel that saw {seen}")


def covers(hearing):
    """A true signal is excluded, and none is claimed, no more often than alpha."""
    analysis, rng = hearing.analysis, hearing.analysis.rng("coverage")
    off_nominal = bool(rng.random() < 0.5)
    truth = analysis.truth(rng, off_nominal)
    poi = pick(rng, [1, 1, 4]) * hearing.reach

    def claims():
        parts, seed = analysis.experiment(rng, truth, 0), int(rng.integers(2**31))
        if any(map(_lacks_a_background, parts)):
            raise Refused("no analysis can know the weight of a simulation without events")
        with hearing.judged():
            found = core_significance(with_core(analysis, parts, toys=199, seed=seed))
        return found > stats.norm.isf(ALPHA)

    where = f"at POI {poi:.4g}" + ", with the truth off nominal" * off_nominal
    _check_rate(hearing, "false exclusions", _exclusion(hearing, rng, truth, poi), where)
    if analysis.discovery:
        _check_rate(hearing, "false claims", claims, where)


def looks_elsewhere(hearing):
    """A scan has a global significance, which is no higher than its highest local one, and which
    claims a signal no more often than alpha."""
    analysis, rng = hearing.analysis, hearing.analysis.rng("elsewhere")
    if not analysis.discovery:
        return
    truth, shapes = analysis.truth(rng, bool(rng.random() < 0.5)), rng.integers(2**31, size=3)

    def significance(parts, chosen, seed=0):
        if any(map(_lacks_a_background, parts)):
            raise Refused("no analysis can know the weight of a simulation without events")
        scan = {"signals": [signals.reshaped(parts, shape) for shape in chosen]}
        with hearing.judged():
            found = global_significance(with_core(analysis, parts, toys=199, seed=seed, scan=scan))
            if found.value is None:
                raise dh.InputError(found.notes)
        return found.value

    def claims():
        parts = analysis.experiment(rng, truth, 0)
        return significance(parts, shapes, int(rng.integers(2**31))) > stats.norm.isf(ALPHA)

    excess = analysis.experiment(rng, truth, 2 * hearing.reach)
    overall, local = significance(excess, shapes), max(significance(excess, [k]) for k in shapes)
    if overall > local:
        raise Fault(f"the global significance is {overall:.3f}, and the highest local {local:.3f}")
    _check_rate(hearing, "false global claims", claims, "in a scan of three signals")


def _lacks_a_background(part):
    channels = part.get("workspace", {}).get("path", {}).get("channels", [])
    samples = (item for channel in channels for item in channel["samples"])
    return any(not any(item["data"]) for item in samples if item["name"] != "signal")


def _exclusion(hearing, rng, truth, poi, **changes):
    """A trial: whether a new experiment excludes the true `poi`."""

    def excludes():
        parts, seed = hearing.analysis.experiment(rng, truth, poi), int(rng.integers(2**31))
        return hearing.test(parts, poi, toys=99, seed=seed, **changes).excluded

    return excludes


def with_core(analysis, parts, **changes):
    parts = [part | {"regions": "full"} for part in parts]
    return analysis.keys(parts, discovery={"core": "full", "method": "profile"}, **changes)


def core_significance(keys):
    """That of `discover`, without the hundred times longer search for its interval."""
    with dh.Analysis(keys)._command(dict(_QUICK)) as call:
        core = discovery_subject(call.spec, call.inputs, call.run).level
        return core.criticals.significance(core.evidence(call.inputs.data)).value


def _check_rate(hearing, name, trial, where):
    """A rate that seems too high must be so again in new trials: among thousands of sound
    analyses, chance alone fails one."""
    events = trials = 0
    for _ in range(2):
        found, count, too_high = _sequential_test(trial)
        events, trials = events + found, trials + count
        if not trials:
            raise Refused("every trial was refused")
        hearing.tallies[name] = events, trials
        if not too_high:
            return
    raise Fault(f"{events} {name} in {trials} trials {where}")


def _sequential_test(trial):
    """A refused trial does not count."""
    events, trials, odds = 0, 0, 1
    for _ in range(_MOST_TRIALS):
        with contextlib.suppress(Refused):
            events, trials = events + bool(trial()), trials + 1
        odds = 2**events * ((1 - 2 * ALPHA) / (1 - ALPHA)) ** (trials - events)
        if not _ODDS_TO_PASS < odds < _ODDS_TO_FAIL:
            break
    return events, trials, odds >= _ODDS_TO_FAIL


def is_countlike(hearing):
    """Added events never lower the limit beyond its error."""
    rng, before = hearing.analysis.rng("more events"), hearing.result
    after = hearing.limit([edits.with_more_events(rng, part) for part in hearing.observed])
    errors = math.hypot(before.upper_limit_error, after.upper_limit_error)
    if after.upper_limit < before.upper_limit * (1 - 1e-6) - 3 * errors:
        raise Fault(f"more events lowered {before.upper_limit:.5g} to {after.upper_limit:.5g}")


def is_invariant(hearing):
    """Names, orders, units and an added empty bin do not change the p-value at the limit."""
    rng, poi = hearing.analysis.rng("restated"), hearing.reach
    unit = pick(rng, [1e-45, 1e6])
    restated = [edits.restated(rng, part, unit) for part in reversed(hearing.observed)]
    # An exact limit may lie on a jump of p.
    before = hearing.test(hearing.observed, poi * 0.99, toys=4000)
    after = hearing.test(restated, poi * 0.99 / unit, toys=4000)
    errors = math.hypot(before.p_value_error, after.p_value_error)
    if abs(after.p_value - before.p_value) > 5 * errors + 1e-6:
        raise Fault(f"restated, p = {before.p_value:.4f} became {after.p_value:.4f}")


def has_true_tables(hearing):
    """Where a shipped table serves an unbinned analysis, its p-value at the limit is the toys'."""
    analysis, rng = hearing.analysis, hearing.analysis.rng("tables")
    if len(analysis.parts) > 1 or "unbinned" not in analysis.features:
        return
    statistic, cut = pick(rng, [("t", "auto"), ("t", "all"), ("yellin", "all"), ("poisson", "all")])
    keys = {"regions": {"x": cut}, "statistic": statistic, "backgrounds": None, "cls": False}
    keys = {k: v for k, v in analysis.keys(hearing.observed, **keys).items() if v is not None}
    with hearing.judged():
        limit = dh.upper_limit(None, keys, nuisances="nominal", **_QUICK)
        if limit.method != "table":
            raise Fault(f"{statistic} on {cut} had no table")
        table, toys = (
            dh.hypotest(0.97 * limit.upper_limit, None, keys, nuisances="nominal", **how, **_QUICK)
            for how in ({}, {"toys": 4000})
        )
    if abs(table.p_value - toys.p_value) > 5 * math.hypot(table.p_value_error, toys.p_value_error):
        raise Fault(f"the table gives p = {table.p_value:.4f}, and toys {toys.p_value:.4f}")


def reads_as_a_card(hearing):
    """Workspaces that are written as Combine datacards give the same limit.

    A card interpolates a lopsided normsys in its own way, so then its export is compared.
    """
    is_lopsided = hearing.analysis.features & {"lopsided", "huge variation"}
    plain, written = [], []
    with tempfile.TemporaryDirectory() as top:
        for part in hearing.observed:
            plain.append(part)
            written.append(part)
            if block := part.get("workspace"):
                spec = cards.within_cards(block["path"])
                path = cards.write_card(spec, Path(tempfile.mkdtemp(dir=top)))
                if is_lopsided:
                    with hearing.judged():
                        path = dict(dh.export(path))
                plain[-1] = part | {"workspace": block | {"path": spec}}
                written[-1] = part | {"workspace": block | {"path": path}}
        if not any("workspace" in part for part in plain):
            return
        before, after = hearing.limit(plain), hearing.limit(written)
    errors = math.hypot(before.upper_limit_error, after.upper_limit_error)
    if abs(after.upper_limit - before.upper_limit) > errors + 1e-6 * before.upper_limit:
        raise Fault(f"as a card, {before.upper_limit:.5g} became {after.upper_limit:.5g}")


def is_near_pyhf(hearing):
    """Where nothing is unknown and sidebands are of no use, the expected limit is near pyhf's."""
    analysis, rng = hearing.analysis, hearing.analysis.rng("expected")
    (part, *others) = analysis.parts
    if others or not isinstance(part, WorkspacePart) or part.simulated:
        return
    truth = analysis.truth(rng)
    parts = analysis.experiment(rng, truth, 0, typical=True)
    keys = {"regions": "full", "statistic": "t", "cls": True, "cl": 0.95, "toys": 2000}
    if not _asymptotic_without_sidebands(part, hearing.reach):
        return
    with hearing.judged():
        result = dh.upper_limit(None, parts[0] | keys, with_pyhf=True, **_QUICK)
    if result.pyhf_limit is None or not _asymptotic_without_sidebands(part, result.pyhf_limit):
        return
    hearing.pyhf_ratio = ratio = result.upper_limit / result.pyhf_limit
    if ratio > 1.4:
        raise Fault(f"the expected limit is {ratio:.3g} times pyhf's")
    # A profile can multiply large variations into one that few experiments ever see, which weakens
    # pyhf's limit alone. So a far stronger limit is wrong only if it undercovers.
    if ratio < 0.8:
        trial = _exclusion(hearing, rng, truth, result.upper_limit, regions="full", statistic="t")
        _check_rate(hearing, "exclusions below pyhf's limit", trial, f"at {ratio:.2g} times it")


def _asymptotic_without_sidebands(part, poi):
    """Whether every bin has ten events, and the best weights of the tested ones are positive."""
    config = part.model.config
    centre = np.array(config.suggested_init(), dtype=float)
    centre[config.poi_index] = 0
    background = part.model.expected_actualdata(centre)
    centre[config.poi_index] = poi
    means = part.model.expected_actualdata(centre)
    widths = np.full(len(centre), 100.0)
    for name in config.auxdata_order:
        widths[config.par_slice(name)] = config.param_set(name).width()
    widths[config.poi_index] = 0
    steps = np.diag(np.minimum(widths, 1))
    sides = [[part.model.expected_actualdata(centre + k * step) for step in steps] for k in (1, -1)]
    falls = np.minimum(*sides) < means - 1e-9 * means
    moves = np.subtract(*sides) / 2 * np.maximum(widths, 1)[:, None]
    tested = config.channel_slices["SR"]
    if background.min() < 10:
        return False
    for shifts in (moves, (means - np.minimum(*sides)) * falls * (widths <= 1)[:, None]):
        covariance = np.diag(means) + moves.T @ moves + shifts.T @ shifts
        if np.linalg.solve(covariance, means - background)[tested].min() < 0:
            return False
    return True


def finds_the_minimum(hearing):
    """Fits to the data of a small model agree with a scan: in a control channel, and in a core."""
    rng = hearing.analysis.rng("small model")
    background = small_workspace(rng)
    yields = np.array(background["data"])
    counts = rng.poisson(yields * rng.uniform(0.9, 1.35)).tolist()
    auxdata = rng.normal(size=len(background["modifiers"])) * pick(rng, [0, 1])
    scan, shape = Scan(background, counts, auxdata), rng.uniform(0.2, 1, len(yields))
    given = [{"name": k, "auxdata": [a]} for k, a in zip(scan.names, auxdata.tolist(), strict=True)]
    lowest, keys = scan.minimum(), {"regions": "full", "nuisances": "nominal"}

    channels = {"CR": [background], "SR": [signal([1]), sample("other", [1])]}
    core = workspace({"SR": [signal(shape.tolist()), background]}, {"SR": counts}, given)
    with hearing.judged():
        spec = workspace(channels, {"CR": counts}, given)
        fitted = dh.inspect(spec, control=["CR"], **keys).frozen["parameters"]
        asymptotic = {"core": "full", "asymptotic": True}
        found = core_significance({"workspace": {"path": core}, "discovery": asymptotic} | keys)
    if (above := scan.at([fitted[name]["value"] for name in scan.names]) - lowest) > 1e-3:
        raise Fault(f"the control fit ends {above:.3g} above the scan's minimum")
    scanned = math.sqrt(max(2 * (lowest - scan.minimum(shape)), 0))
    if abs(found**2 - scanned**2) > 0.02 + 1e-3 * scanned**2:
        raise Fault(f"the core gives {found:.3f} sigma, and the scan {scanned:.3f}")


CHECKS = [
    answers,
    covers,
    looks_elsewhere,
    is_countlike,
    is_invariant,
    has_true_tables,
    reads_as_a_card,
    is_near_pyhf,
    finds_the_minimum,
]
