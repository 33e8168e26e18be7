"""Whether a core's significances, and the Monte Carlo errors of its results, mean what they say."""

import argparse
import contextlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import hist
import numpy as np
from scipy import special, stats

import deficithawk as dh
from deficithawk.analysis import assembly
from deficithawk.inference.discovery.core import Core
from deficithawk.inference.discovery.profile_core import ProfileCore
from deficithawk.model.data import Data


class Case(NamedTuple):
    """`spread` is that of the simulated events' log weights. The background falls by a factor
    exp(`fall`) across the range. The signal rises, unless it is `steeper` than the background.
    The template is `given` as values with errors, as events, or as a histogram."""

    bins: int
    events: float
    simulated: float
    spread: float = 0.0
    fall: float = 0.0
    method: str = "profile"
    given: str = "values"
    unbinned: bool = False
    steeper: bool = False


TEMPLATES = {
    "thin": Case(60, 40, 160),
    "thin, weighted": Case(60, 40, 160, spread=1.0),
    "thinner than the data": Case(30, 60, 30),
    "empty tail": Case(20, 100, 200, fall=8.0),
    "thick, weighted": Case(10, 50, 2000, spread=1.0),
    "events": Case(40, 40, 160, 0.5, 3.0, given="events"),
    "unbinned, events": Case(1, 40, 160, 0.5, 6.0, given="events", unbinned=True),
    "unbinned, steep events": Case(1, 1000, 1e4, 0, 6.0, "profile", "events", True, True),
    "unbinned, histogram": Case(10, 1000, 1e4, 0, 6.0, "profile", "histogram", True, True),
    "counting": Case(4, 20, 10, method="feldman-cousins"),
    "counting, weighted": Case(4, 20, 30, spread=1.0, method="feldman-cousins"),
}
THRESHOLDS = (0.5, 1.0, 1.5, 2.0, 3.0)


@contextlib.contextmanager
def opened(spec: dict[str, Any]) -> Iterator[tuple[Core, Data]]:
    with dh.Analysis({"regions": "full", **spec})._command({"workers": 1}) as call:
        level = assembly.discovery_subject(call.spec, call.inputs, call.run).level
        assert isinstance(level, Core)
        yield level, call.inputs.data


def significance(spec: dict[str, Any]) -> tuple[float, float | None]:
    with opened(spec) as (core, data):
        if not isinstance(core, ProfileCore):
            return core.verdict(data).significance[:2]
        return core.criticals.significance(core.evidence(data))[:2]


def template_trial(name: str, generator: np.random.Generator, added: float = 0) -> dict[str, Any]:
    """Data with `added` signal events on average, and a template of its own."""
    case = TEMPLATES[name]
    bins = 10_000 if case.unbinned else case.bins
    shape = special.softmax(np.linspace(0, -case.fall, bins))
    cells = generator.choice(bins, size=generator.poisson(case.simulated), p=shape)
    weights = generator.lognormal(-(case.spread**2) / 2, case.spread, len(cells))
    weights *= case.events / case.simulated
    x = (np.arange(bins) + 0.5) / bins
    pdf, signal = ("exp(-15 * x)", np.exp(-15 * x)) if case.steeper else ("1 + 4 * x", 1 + 4 * x)
    signal /= signal.sum()
    counts = generator.poisson(case.events * shape + added * signal)
    if case.given != "values":
        seen, simulated = (
            (each + generator.random(len(each))) / bins
            for each in (np.repeat(np.arange(bins), counts), cells)
        )
        template = {"events": {"x": simulated, "w": weights}, "weight": "w"}
        if case.given == "histogram":
            template = hist.Hist.new.Reg(case.bins, 0, 1, name="x").Weight()
            template.fill(simulated, weight=weights)
        model = {
            "observables": {"x": {"range": [0, 1]} | ({} if case.unbinned else {"bins": bins})},
            "data": {"events": seen},
            "signal": {"pdf": pdf, "total": 1},
            "backgrounds": {"simulated": template},
        }
    else:
        sums, squares = (np.bincount(cells, each, bins) for each in (weights, weights**2))
        model = {
            "data": {"values": counts},
            "signal": {"values": signal},
            "backgrounds": {"simulated": {"values": sums, "errors": np.sqrt(squares)}},
        }
    discovery = {"core": "full", "method": case.method}
    return {**model, "discovery": discovery, "seed": int(generator.integers(2**31)), "toys": 512}


def templates(trials: int = 1000, *names: str) -> None:
    _shares({name: partial(template_trial, name) for name in names or TEMPLATES}, trials)


def tied(
    seen: np.ndarray,
    control: np.ndarray,
    ratio: float,
    known: float = 0.0,
    kind: str = "shapefactor",
) -> dict[str, Any]:
    """A flat signal over a background with a free factor in each bin, which a control channel
    with `ratio` times its yield measures. As normfactors, each bin is a channel of its own."""
    whole = kind == "shapefactor"
    channels, counts = {}, {}
    for number, bins in enumerate([np.arange(len(seen))] if whole else range(len(seen))):
        ones, factor = np.ones(np.size(bins)), _modifier(kind, f"factor{number}")
        channels[f"CR{number}"] = [_sample("tied", ratio * ones, factor)]
        channels[f"SR{number}"] = [_signal(ones), _sample("tied", ones, factor)]
        channels[f"SR{number}"] += [_sample("known", known * ones)] * (known > 0)
        counts |= {f"CR{number}": control[bins], f"SR{number}": seen[bins]}
    return _workspace(channels, counts)


def tied_trial(
    bins: int, events: float, ratio: float, known: float, generator: np.random.Generator
) -> dict[str, Any]:
    seen, control = (generator.poisson(mean, bins) for mean in (events + known, events * ratio))
    return tied(seen, control, ratio, known)


def stated(seen: np.ndarray, simulated: np.ndarray, weight: float, kind: str) -> dict[str, Any]:
    """A flat signal over a simulated background, whose errors are a staterror or a shapesys."""
    errors = _modifier(kind, "errors", (weight * np.sqrt(simulated)).tolist())
    samples = [_signal(np.ones(len(seen))), _sample("simulated", weight * simulated, errors)]
    return _workspace({"SR": samples}, {"SR": seen})


def stated_trial(
    bins: int, events: float, simulated: float, kind: str, generator: np.random.Generator
) -> dict[str, Any]:
    seen, drawn = (generator.poisson(mean, bins) for mean in (events, simulated))
    return stated(seen, drawn, events / simulated, kind)


def varied_trial(
    events: float, kind: str, sides: list[tuple[float, float]], generator: np.random.Generator
) -> dict[str, Any]:
    """One bin, with a normsys or histosys for each pair of `sides`. Their true values are 0."""
    modifiers, parameters = [], []
    for number, (low, high) in enumerate(sides):
        shape = {"lo_data": [events * low], "hi_data": [events * high]}
        data = {"lo": low, "hi": high} if kind == "normsys" else shape
        modifiers.append(_modifier(kind, f"p{number}", data))
        parameters.append({"name": f"p{number}", "auxdata": [generator.normal()]})
    samples = [_signal(np.ones(1)), _sample("varied", np.full(1, events), *modifiers)]
    return _workspace({"SR": samples}, {"SR": generator.poisson(events, 1)}, parameters)


WORKSPACES = {
    "tied, 50 bins": partial(tied_trial, 50, 1, 1, 0),
    "tied, weak control": partial(tied_trial, 20, 5, 0.2, 0),
    "tied, strong control": partial(tied_trial, 20, 0.5, 10, 0),
    "tied, and known": partial(tied_trial, 30, 1, 1, 1),
    "tied, one bin": partial(tied_trial, 1, 10, 0.15, 0),
    "thin staterror": partial(stated_trial, 30, 2, 2, "staterror"),
    "thicker staterror": partial(stated_trial, 30, 20, 20, "staterror"),
    "thin shapesys": partial(stated_trial, 30, 1, 2, "shapesys"),
    "lopsided normsys": partial(varied_trial, 1000, "normsys", [(0.5, 1.05)]),
    "one-sided histosys": partial(varied_trial, 100, "histosys", [(1, 1.3)]),
    "many downward": partial(varied_trial, 100, "histosys", [(0.95, 1)] * 10),
    "huge normsys": partial(varied_trial, 10, "normsys", [(0.2, 5)]),
}


def workspaces(trials: int = 1000, *names: str) -> None:
    _shares({name: WORKSPACES[name] for name in names or WORKSPACES}, trials)


def significances(draw: Callable[..., dict[str, Any]], trials: int) -> np.ndarray:
    generator = np.random.default_rng(12)
    specs = ({"seed": trial, "toys": 512} | draw(generator) for trial in range(trials))
    return np.array([significance(spec)[0] for spec in specs])


def _shares(cases: dict[str, Callable[..., dict[str, Any]]], trials: int) -> None:
    print(f"{'share above':24}" + "".join(f"{sigmas:8}" for sigmas in THRESHOLDS))
    print(f"{'ideal':24}" + "".join(f"{special.ndtr(-sigmas):8.3f}" for sigmas in THRESHOLDS))
    for name, draw in cases.items():
        found = significances(draw, trials)
        print(f"{name:24}" + "".join(f"{np.mean(found > z):8.3f}" for z in THRESHOLDS), flush=True)


def signals(trials: int = 1000, *names: str) -> None:
    """How often the lower limit lies above a true signal, beside what the hawk is charged."""
    print(f"{'':24}{'signal':>8}{'above':>8}{'charged':>8}")
    for name in names or TEMPLATES:
        generator, above, charged = np.random.default_rng(13), [], []
        added = 3 * TEMPLATES[name].events ** 0.5
        for trial in range(trials):
            with opened(template_trial(name, generator, added)) as (core, data):
                above.append(core.lies_above(added, data))
                if trial < 20:
                    charged.append(core.alpha_lower(added)[0])
        print(f"{name:24}{added:8.1f}{np.mean(above):8.3f}{np.mean(charged):8.3f}", flush=True)


def on_off(count: int, simulated: int, weight: float) -> tuple[dict[str, Any], float]:
    """One bin over a simulated background, and its significance by enumeration."""

    def root(n: np.ndarray, m: np.ndarray) -> np.ndarray:
        pooled = np.maximum(n + m, 1e-300) / (1 + weight)
        half = special.xlogy(n, n / (pooled * weight)) + special.xlogy(m, m / pooled)
        return np.where(n > m * weight, np.sqrt(2 * np.maximum(half, 0)), 0)

    n, m = np.ogrid[:400, :400]
    fitted = (count + simulated) / (1 + weight)
    chances = stats.poisson.pmf(n, fitted * weight) * stats.poisson.pmf(m, fitted)
    p = chances[root(n, m) >= root(np.array(count), np.array(simulated)) - 1e-4].sum()
    background = {"values": [simulated * weight], "errors": [simulated**0.5 * weight]}
    return _profiled([count], [1], background), float(stats.norm.isf(p))


def known(counts: list[int], signal: list[float], background: list[float]) -> tuple[dict, float]:
    """Two bins without nuisance parameters, and their significance by enumeration."""
    grid = np.stack(np.meshgrid(*[np.arange(70)] * 2, indexing="ij"), axis=-1)
    strengths = np.append(0, np.geomspace(1e-3, 200, 4000))
    gains = np.log1p(strengths[:, None] * np.array(signal) / background)
    roots = np.sqrt(2 * (grid @ gains.T - strengths * sum(signal)).max(axis=-1))
    chances = stats.poisson.pmf(grid, background).prod(axis=-1)
    p = chances[roots >= roots[tuple(counts)] - 1e-4].sum()
    return _profiled(counts, signal, {"values": background}), float(stats.norm.isf(p))


def many_events(sigmas: float) -> tuple[dict[str, Any], float]:
    """Five bins of a million events with two uncertainties, where the asymptotic value holds."""
    flat, tilt = np.full(5, 1e6), np.linspace(-2e3, 2e3, 5)
    signal = np.array([0.0, 1, 2, 4, 3])
    sides = {"rate": np.full(5, 3e3), "tilt": tilt}
    inverse = np.linalg.inv(np.diag(flat) + sum(np.outer(side, side) for side in sides.values()))
    counts = np.rint(flat + sigmas * signal / np.sqrt(signal @ inverse @ signal))
    varied = {
        k: {"up": {"values": flat + v}, "down": {"values": flat - v}} for k, v in sides.items()
    }
    spec = _profiled(counts, signal, {"values": flat, "uncertainties": varied})
    with opened(spec) as (core, data):
        return spec, core.evidence(data)


def tails(seeds: int = 20) -> None:
    cases = {
        "36 on 10": (_profiled([36], [1], {"values": [10]}), stats.norm.isf(special.pdtrc(35, 10))),
        "two ways to the tail": known([30, 2], [20, 1], [10, 1e-4]),
        "on/off, 3 simulated": on_off(30, 3, 1.0),
        "on/off, 25 simulated": on_off(50, 25, 0.4),
        "on/off, 1.5 sigma": on_off(16, 25, 0.4),
        "many events, 7 sigma": many_events(7),
        "many events, 12 sigma": many_events(12),
    }
    print(f"{'':24}{'truth':>8}{'mean':>8}{'spread':>8}{'stated':>8}")
    for name, (spec, truth) in cases.items():
        values, errors = np.array([significance({**spec, "seed": k}) for k in range(seeds)]).T
        figures = truth, values.mean(), values.std(ddof=1), np.sqrt(np.mean(errors**2))
        print(f"{name:24}" + "".join(f"{figure:8.4f}" for figure in figures), flush=True)


def limits(seeds: int = 12) -> None:
    cases = {
        "8 on 3": _profiled([8], [1], {"values": [3]}),
        "36 on 10": _profiled([36], [1], {"values": [10]}),
        "two bins": _profiled([9, 4], [1, 1], {"values": [5, 0.7]}),
        "on/off": on_off(25, 25, 0.4)[0],
        "many events": many_events(3)[0],
    }
    print(f"{'lower limit':24}{'mean':>10}{'spread':>10}{'stated':>10}")
    for name, spec in cases.items():
        found = []
        for seed in range(seeds):
            with opened({**spec, "seed": seed}) as (core, data):
                found.append(core.verdict(data)[:2])
        values, errors = np.array(found).T
        figures = values.mean(), values.std(ddof=1), np.sqrt(np.mean(errors**2))
        print(f"{name:24}" + "".join(f"{figure:10.4f}" for figure in figures), flush=True)


def _profiled(counts: Any, signal: Any, background: dict[str, Any]) -> dict[str, Any]:
    return {
        "data": {"values": counts},
        "signal": {"values": signal},
        "backgrounds": {"known": background},
        "discovery": {"core": "full", "method": "profile"},
    }


def _modifier(kind: str, name: str, data: Any = None) -> dict[str, Any]:
    return {"name": name, "type": kind, "data": data}


def _sample(name: str, yields: np.ndarray, *modifiers: dict[str, Any]) -> dict[str, Any]:
    return {"name": name, "data": yields.tolist(), "modifiers": list(modifiers)}


def _signal(yields: np.ndarray) -> dict[str, Any]:
    return _sample("signal", yields, _modifier("normfactor", "mu"))


def _workspace(channels: dict, counts: dict, parameters: Any = ()) -> dict[str, Any]:
    workspace = {
        "version": "1.0.0",
        "channels": [{"name": name, "samples": samples} for name, samples in channels.items()],
        "observations": [{"name": k, "data": np.ravel(v).tolist()} for k, v in counts.items()],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": list(parameters)}}],
    }
    control = [name for name in channels if name.startswith("CR")]
    return {
        "workspace": {"path": workspace} | ({"control": control} if control else {}),
        "discovery": {"core": "full"},
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", dh.DeficitHawkWarning)
    studies = {study.__name__: study for study in (templates, workspaces, signals, tails, limits)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=studies, help="default: all")
    parser.add_argument("trials", nargs="?", type=int)
    parser.add_argument("cases", nargs="*", help="of `templates`, `workspaces` and `signals`")
    given = parser.parse_args()
    for name in [given.study] if given.study else studies:
        studies[name](*[given.trials, *given.cases] if given.trials else [])
