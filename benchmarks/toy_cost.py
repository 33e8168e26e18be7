"""The cost of one toy on one core: the product, the floor, and what a user would write instead."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

import deficithawk as dh


@dataclass
class Case:
    """`rate` is the expected count per bin, or None for unbinned events."""

    name: str
    spec: dict
    strength: float
    rate: np.ndarray | None
    target: float | None = None
    nuisances: int = 0


def binned_case(name, shape, regions, strength, known, target=None):
    """A flat signal, over a known background that rises along the first axis."""
    centres = (np.indices(shape)[0] + 0.5).ravel()
    signal, background = np.full(centres.size, 1 / centres.size), known * centres / centres.sum()
    spec = {
        "observables": {"xy"[k]: {"bins": n, "range": [0, 1]} for k, n in enumerate(shape)},
        "signal": signal,
        "backgrounds": {"known": background},
        "regions": regions,
    }
    return Case(name, spec, strength, strength * signal + background, target)


def hybrid_case(name, bins, regions, strength, known, rates, shapes):
    """The same background as a workspace: a sample per rate uncertainty, and tilts of each."""
    case = binned_case(name, (bins,), regions, strength, known, target=2)
    signal, background = case.spec["signal"], case.spec["backgrounds"]["known"]
    poi = {"name": "s", "type": "normfactor", "data": None}
    samples = [{"name": "signal", "data": signal.tolist(), "modifiers": [poi]}]
    shares = np.random.default_rng(0).dirichlet(np.ones(min(rates, 4)), bins).T
    for number, share in enumerate(shares):
        yields, modifiers = share * background, []
        for k in range(number, rates, len(shares)):
            modifiers.append(
                {"name": f"rate{k}", "type": "normsys", "data": {"lo": 0.9, "hi": 1.1}}
            )
        for k in range(number, shapes, len(shares)):
            shift = 0.1 * yields * np.cos((k + 1) * np.linspace(0, np.pi, bins))
            ends = {"lo_data": (yields - shift).tolist(), "hi_data": (yields + shift).tolist()}
            modifiers.append({"name": f"shape{k}", "type": "histosys", "data": ends})
        samples.append({"name": f"b{number}", "data": yields.tolist(), "modifiers": modifiers})
    workspace = {
        "version": "1.0.0",
        "channels": [{"name": "SR", "samples": samples}],
        "observations": [{"name": "SR", "data": [0] * bins}],
        "measurements": [{"name": "m", "config": {"poi": "s", "parameters": []}}],
    }
    spec = {"workspace": {"path": workspace}, "regions": {"bin": regions["x"]}}
    return Case(name, spec, strength, case.rate, case.target, rates + shapes)


def unbinned_case(name, strength, target=None):
    spec = {
        "observables": {"x": {"range": [0, 1]}},
        "signal": {"pdf": "1", "total": 1},
        "regions": {"x": "all"},
        "statistic": "t0",
    }
    return Case(name, spec, strength, None, target)


QUINTILES, ALL, RECTANGLES = {"x": {"quantiles": 5}}, {"x": "all"}, {"x": "below", "y": "above"}
CASES = [
    binned_case("t, S_5, 100 bins", (100,), QUINTILES, 10, 20, target=2),
    binned_case("t, all intervals, 1,000 bins", (1000,), ALL, 100, 200, target=4),
    binned_case("t, 400 rectangles, 20 x 20 bins", (20, 20), RECTANGLES, 50, 100, target=4),
    unbinned_case("t0, all intervals, unbinned", 1000, target=1),
    hybrid_case("hybrid, S_5, 100 bins, 20 nuisances", 100, QUINTILES, 10, 20, 10, 10),
    hybrid_case("hybrid, all of 1,000 bins, 3 rates", 1000, ALL, 100, 200, 3, 0),
]


def with_regions(case: Case, name: str, regions: object) -> Case:
    return replace(case, name=name, spec=case.spec | {"regions": regions})


_PLANE = with_regions(CASES[2], "t, all boxes, 20 x 20 bins", {"x": "all", "y": "all"})
_PARTS = dict.fromkeys("abcdefghij", binned_case("", (100,), ALL, 100, 200).spec)
# Each with every interval, to be compared with `auto`.
EVERY_INTERVAL = [
    binned_case("t, all intervals, 20 bins", (20,), ALL, 10, 20),
    binned_case("t, all intervals, 100 bins", (100,), ALL, 1000, 2000),
    CASES[1],
    unbinned_case("t0, all intervals, unbinned, s = 10", 10),
    unbinned_case("t0, all intervals, unbinned, s = 100", 100),
    CASES[3],
    CASES[5],
    _PLANE,
    Case("t, ten parts of 100 bins", {"combine": _PARTS, "regions": ALL}, 100, None),
]
SCALINGS = [
    (CASES[0], binned_case("10 x events", (100,), QUINTILES, 100, 200)),
    (CASES[0], binned_case("10 x bins", (1000,), QUINTILES, 10, 20)),
    (CASES[1], binned_case("10 x events", (1000,), ALL, 1000, 2000)),
    (CASES[1], binned_case("10 x bins", (10000,), ALL, 100, 200)),
    (CASES[2], binned_case("10 x events", (20, 20), RECTANGLES, 500, 1000)),
    (CASES[2], binned_case("10 x bins", (63, 63), RECTANGLES, 50, 100)),
    (CASES[3], unbinned_case("10 x events", 10000)),
]


def seconds_each(*runs: Callable[[int], object], clock=time.process_time, span=0.3) -> list[float]:
    """For each `run(toys)`, the best of nine turns of about `span` seconds, per toy.

    They take turns, so that a slow spell of the machine hits them alike.
    """

    def timed(run, toys):
        start = clock()
        run(toys)
        return (clock() - start) / toys

    counts = [int(span / min(timed(run, 2000), timed(run, 2000))) for run in runs]
    counts = [int(span / timed(run, toys)) for run, toys in zip(runs, counts, strict=True)]
    turns = [[timed(*pair) for pair in zip(runs, counts, strict=True)] for _ in range(9)]
    return np.min(turns, axis=0).tolist()


def product(case: Case, workers: int = 1) -> Callable[[int], object]:
    analysis = dh.Analysis(case.spec)
    return lambda toys: analysis.thresholds(case.strength, toys=toys, workers=workers, cache=False)


def floor(case: Case) -> Callable[[int], object]:
    """NumPy only drawing the toys, in blocks that stay in the processor's cache."""
    rng = np.random.default_rng(0)
    width = int(case.strength) if case.rate is None else len(case.rate)
    block = max(1, 20_000 // width)

    def draw(toys):
        for first in range(0, toys, block):
            shape = (min(block, toys - first), width)
            if case.rate is None:
                np.cumsum(rng.standard_exponential(shape), axis=1)
            else:
                rng.standard_normal((shape[0], case.nuisances))
                rng.poisson(case.rate, shape)

    return draw


def pyhf_loop(case: Case, toys: int = 10) -> float:
    """Each toy fits every region of S_5 with pyhf, the models built beforehand."""
    import pyhf

    signal, background = case.spec["signal"], case.spec["backgrounds"]["known"]
    poi = {"name": "s", "type": "normfactor", "data": None}
    models = []
    for low, high in itertools.combinations(np.linspace(0, len(signal), 6).astype(int), 2):
        samples = [
            {"name": "signal", "data": signal[low:high].tolist(), "modifiers": [poi]},
            {"name": "known", "data": background[low:high].tolist(), "modifiers": []},
        ]
        spec = {"channels": [{"name": "region", "samples": samples}]}
        models.append((slice(low, high), pyhf.Model(spec, poi_name="s")))

    def statistic(counts, model):
        best, lowest = pyhf.infer.mle.fit(
            counts, model, [case.strength], [(0, 100 * case.strength)], return_fitted_val=True
        )
        tested = pyhf.infer.mle.twice_nll([case.strength], counts, model)[0]
        return np.sign(best[0] - case.strength) * np.sqrt(max(tested - lowest, 0))

    rng, start = np.random.default_rng(0), time.process_time()
    for counts in rng.poisson(case.rate, (toys, len(case.rate))):
        min(statistic(counts[span].tolist(), model) for span, model in models)
    return (time.process_time() - start) / toys


def numpy_double_loop(case: Case, toys: int = 100) -> float:
    """t0 on all intervals: a loop over the count, vectorised over the left end."""
    rng, start = np.random.default_rng(0), time.process_time()
    for _ in range(toys):
        events = np.sort(rng.uniform(0, case.strength, rng.poisson(case.strength)))
        ends = np.concatenate([[0], events, [case.strength]])
        widest = np.array([np.max(ends[n + 1 :] - ends[: -n - 1]) for n in range(len(ends) - 1)])
        counts = np.arange(len(widest))
        np.min(np.sign(counts - widest) * np.sqrt(2 * special.kl_div(counts, widest)))
    return (time.process_time() - start) / toys
