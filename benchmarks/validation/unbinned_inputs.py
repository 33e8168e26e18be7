"""False exclusions at 90% CL with rounded events, and with yields from Monte Carlo events.

Each experiment is drawn from the true density, with signal only. The product turns it and the
model into events and yields. They are then judged here, by tests that share no code with it:
the maximum gap, the strongest deficit over all upper and lower cuts and over all intervals
between 20 quantiles, and the count below a fixed cut.
"""

import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from scipy import special, stats

from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.rounding.allowance import least_yields, with_steps
from deficithawk.adapters.rounding.observed import unrounded
from deficithawk.adapters.sources.expected import expected_yields
from deficithawk.adapters.sources.source import Source
from deficithawk.model.space import Axis, Space

ALPHA = 0.1
TESTS = ("gaps", "ends", "intervals", "cut")
FLAT, STEEP = stats.uniform(0, 10), stats.truncexpon(20, scale=0.5)
PEAK = stats.truncnorm(-25, 25, loc=5, scale=0.2)
CORRECTIONS = stats.norm(1, 0.003).ppf(np.linspace(0, 1, 100_001)[1:-1])
Store = Callable[[np.ndarray], np.ndarray]


def deficit(count, mean):
    mean = np.maximum(mean, 1e-300)
    return np.where(count < mean, mean - count + special.xlogy(count, count / mean), 0).max()


def scores(places: np.ndarray, total: float) -> list[float]:
    """`places` are the expected events below each observed one. Higher scores are deficits."""
    places, order = np.sort(places), np.arange(len(places) + 1)
    ends = np.concatenate([[0], places, [total]])
    marks = np.linspace(0, total, 21)
    below = np.append(np.searchsorted(places, marks[:-1]), len(places))
    low, high = np.triu_indices(21, 1)
    return [
        np.diff(ends).max(),
        max(deficit(order, ends[1:]), deficit(order[::-1], total - ends[:-1])),
        deficit(below[high] - below[low], marks[high] - marks[low]),
    ]


@cache
def thresholds(total: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    toys = [scores(rng.uniform(0, total, rng.poisson(total)), total) for _ in range(4000)]
    return np.quantile(toys, 1 - ALPHA, axis=0, method="higher")


def excluded(events, yields, edges, cut, strength) -> list[bool]:
    cumulative = np.append(0, np.cumsum(yields))
    total = cumulative[-1]
    # Thresholds rise slowly with the total, which the allowance for rounding lowers.
    grid = strength * np.array([0.5, 1.0])
    limits = np.transpose([thresholds(own) for own in grid])
    limits = [np.interp(np.log(total), np.log(grid), own) for own in limits]
    found = scores(np.interp(events, edges, cumulative), total)
    counted = stats.poisson.cdf(np.sum(events < cut), np.interp(cut, edges, cumulative))
    return [*(np.array(found) > np.array(limits) * (1 + 1e-9)), counted <= ALPHA]


def fine_space(low: float, high: float) -> Space:
    return Space.grid((Axis("x", np.linspace(low, high, 16_385), binned=False),))


def rounded(truth, store: Store, strength, trials, declared=None, ends=(0, 10), shape=None):
    """False exclusions without and with the allowance, and the mean share of signal it keeps."""
    rng, space, observables = np.random.default_rng(1), fine_space(*ends), {"x": declared or {}}
    edges, cut = space.axes[0].edges, ends[0] + 0.033 * (ends[1] - ends[0])
    yields = strength * np.diff((shape or truth.cdf)(edges))
    plain, allowed, kept = [], [], []
    for _ in range(trials):
        stored, ledger = store(truth.rvs(rng.poisson(strength), random_state=rng)), Ledger()
        inside = stored[(stored >= ends[0]) & (stored <= ends[1])]
        events, steps = unrounded(inside[:, None], space, observables, ledger)
        least = least_yields(yields, space, with_steps(observables, steps))
        plain.append(excluded(inside, yields, edges, cut, strength))
        allowed.append(excluded(events[:, 0], least, edges, cut, strength))
        kept.append(least.sum() / yields.sum())
    return np.mean(plain, axis=0), np.mean(allowed, axis=0), np.mean(kept)


def simulated(truth, events, strength, trials, weighted=False):
    """False exclusions with the true density, and with one from `events` of Monte Carlo."""
    rng, space = np.random.default_rng(2), fine_space(0, 10)
    edges = space.axes[0].edges
    exact, estimated = [], []
    for _ in range(trials):
        x = FLAT.rvs(events, random_state=rng) if weighted else truth.rvs(events, random_state=rng)
        given = {"events": x, "weight": truth.pdf(x) if weighted else 1, "total": strength}
        source = Source.parse(given, "signal", False, Path(), Ledger())
        yields = expected_yields(source, space, is_signal=True).values
        for _ in range(5):
            data = truth.rvs(rng.poisson(strength), random_state=rng)
            exact.append(
                excluded(data, strength * np.diff(truth.cdf(edges)), edges, 0.33, strength)
            )
            estimated.append(excluded(data, yields, edges, 0.33, strength))
    return np.mean(exact, axis=0), np.mean(estimated, axis=0), 1.0


def nearest(step: float) -> Store:
    return lambda x: np.round(x / step) * step


def down(step: float) -> Store:
    return lambda x: np.floor(x / step) * step


def two_digits(x: np.ndarray) -> np.ndarray:
    return np.array([float(f"{value:.2g}") for value in x])


def single(x: np.ndarray) -> np.ndarray:
    return np.float32(x + 1e6).astype(float) - 1e6


def half(store: Store) -> Store:
    return lambda x: np.where(np.arange(len(x)) % 2, store(x), x)


def with_gains(store: Store, gains) -> Store:
    rng = np.random.default_rng(3)
    return lambda x: store(x) * rng.choice(gains, len(x))


def rounding_cases(n: int):
    whole = stats.truncexpon(8, loc=2.5, scale=12)
    logarithm = {
        "declared": {"expr": "log10(n)"},
        "ends": (0.4, 2),
        "shape": lambda x: whole.cdf(10**x),
    }
    for name, way in (("rounded", nearest), ("truncated", down)):
        for strength in (2000, 100, 30):
            yield f"flat, {strength}, {name} to 0.1", rounded(FLAT, way(0.1), strength, n)
        yield f"flat, 10, {name} to 1", rounded(FLAT, way(1), 10, n)
        yield "  with the step stated", rounded(FLAT, way(1), 10, n, {"step": 1})
        yield f"steep, 2000, {name} to 0.1", rounded(STEEP, way(0.1), 2000, n)
        yield "  from 0.13", rounded(STEEP, way(0.1), 2000, n, ends=(0.13, 10))
        stated = {"rounding": "nearest" if way is nearest else "down"}
        yield "  with the rounding stated", rounded(STEEP, way(0.1), 2000, n, stated)
        yield f"peak, 100, {name} to 0.1", rounded(PEAK, way(0.1), 100, n)
        yield f"flat, 2000, half {name}", rounded(FLAT, half(way(0.1)), 2000, n)
        yield (
            f"log10, 2000, {name}",
            rounded(whole, lambda x, w=way: np.log10(w(1)(x)), 2000, n, **logarithm),
        )
    yield "flat, 2000, two digits", rounded(FLAT, two_digits, 2000, n)
    yield "flat, 2000, float32 at 1e6", rounded(FLAT, single, 2000, n)
    for name, gains in (("two gains", [1, 1.005]), ("corrected", CORRECTIONS)):
        for step, strength in ((1, 200), (0.1, 2000)):
            stored = with_gains(nearest(step), gains)
            yield (
                f"flat, {strength}, {name}, step {step}",
                rounded(FLAT, stored, strength, n, {"step": step}),
            )
    for strength in (30, 80, 300):
        yield f"flat, {strength}, rounded to 1", rounded(FLAT, nearest(1), strength, n)
    yield "flat, 300, two digits", rounded(FLAT, two_digits, 300, n)
    yield "flat, 2000, not rounded", rounded(FLAT, lambda x: x, 2000, n)


def simulation_cases(n: int):
    for name, truth in (("flat", FLAT), ("steep", STEEP), ("peak", PEAK)):
        for events, strength in ((300, 30), (1000, 100), (20_000, 2000), (10_000, 100)):
            yield f"{name}, {strength} from {events}", simulated(truth, events, strength, n // 5)
    yield "steep, 100 from 10000 weighted", simulated(STEEP, 10_000, 100, n // 5, True)


if __name__ == "__main__":
    trials = int(sys.argv[2]) if len(sys.argv) > 2 else 1000
    kinds = {"rounding": rounding_cases, "simulation": simulation_cases}
    for kind in sys.argv[1:2] or kinds:
        columns = "".join(f"{test:>10}" for test in TESTS)
        reference = "untreated" if kind == "rounding" else "true density"
        print(f"{kind:36}{reference:>40} |{'product':>40}\n{'':36}{columns} |{columns}{'kept':>8}")
        for case, (before, after, kept) in kinds[kind](trials):
            rates = ("".join(f"{rate:10.1%}" for rate in own) for own in (before, after))
            print(f"{case:36}{' |'.join(rates)}{kept:8.1%}", flush=True)
