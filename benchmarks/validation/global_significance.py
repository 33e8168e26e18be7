"""A scan's global significance, against independent bins and against plain toys."""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import deficithawk as dh

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from scan_significance import global_significance

SEEDS, BINS, WIDTH, LINES = 5, 20, 0.4, np.arange(2, 8.1, 0.5)
Case = tuple[dict[str, Any], float, float]


def over(values: np.ndarray, **keys: Any) -> dict[str, Any]:
    scan = {"parameter": {"name": "m"}, "values": values.tolist()}
    return {
        "regions": "full",
        "discovery": {"core": "full", "method": "profile"},
        "scan": scan,
    } | keys


def bins(count: int, mean: float) -> Case:
    keys = over(
        np.arange(BINS) + 0.5,
        observables={"x": {"bins": BINS, "range": [0, BINS]}},
        data=[count] + [round(mean)] * (BINS - 1),
        signal={"pdf": "abs(x - m) < 0.5"},
        backgrounds={"known": [mean] * BINS},
    )
    return keys, stats.norm.isf(-np.expm1(BINS * stats.poisson.logcdf(count - 1, mean))), 0.0


def highest_gain(events: np.ndarray, density: float) -> np.ndarray:
    """The highest log likelihood ratio of any line, for each row of events. NaN pads the rows."""
    highest = np.zeros(len(events))
    for line in LINES:
        ratios = np.nan_to_num(np.exp(-0.5 * ((events - line) / WIDTH) ** 2))
        ratios, size = ratios / (density * WIDTH * np.sqrt(2 * np.pi)), np.zeros((len(events), 1))
        for _ in range(10):
            terms = ratios / (1 + size * ratios)
            step = (terms.sum(axis=1) - 1) / ((terms**2).sum(axis=1) + 1e-9)
            size = np.maximum(size + step[:, None], 0)
        highest = np.maximum(highest, np.log1p(size * ratios).sum(axis=1) - size[:, 0])
    return highest


def sliding_line(background: int, excess: int, toys: int) -> Case:
    rng = np.random.default_rng(0)
    events = np.append(rng.uniform(0, 10, background), rng.normal(4, WIDTH, excess))
    keys = over(
        LINES,
        observables={"x": {"range": [0, 10]}},
        data={"events": {"x": events}},
        signal={"pdf": f"exp(-0.5 * ((x - m) / {WIDTH}) ** 2)"},
        backgrounds={"flat": {"pdf": "1", "total": background}},
    )
    observed, beyond = highest_gain(events[None], background / 10), 0
    for _ in range(toys // 2000):
        counts = rng.poisson(background, (2000, 1))
        rows = rng.uniform(0, 10, (2000, counts.max()))
        rows[np.arange(counts.max()) >= counts] = np.nan
        beyond += np.count_nonzero(highest_gain(rows, background / 10) >= observed)
    truth = stats.norm.isf(beyond / toys)
    return keys, truth, np.sqrt(beyond) / toys / stats.norm.pdf(truth)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dh.DeficitHawkWarning)
    cases = {
        "20 bins, 20 events on 10": lambda: bins(20, 10),
        "20 bins, 33 on 10": lambda: bins(33, 10),
        "20 bins, 3 on 0.005": lambda: bins(3, 0.005),
        "13 lines, 5 on 3": lambda: sliding_line(3, 5, 400_000),
        "13 lines, 10 on 30": lambda: sliding_line(30, 10, 100_000),
    }
    columns = "truth", "its error", "mean", "spread", "stated", "CPU s"
    print(f"{'':26}" + "".join(f"{name:>10}" for name in columns))
    for name, case in cases.items():
        keys, *truth = case()
        start = time.process_time()
        found = [global_significance(keys, seed=seed) for seed in range(SEEDS)]
        values, stated = [each.value for each in found], np.mean([each.error for each in found])
        seconds = (time.process_time() - start) / SEEDS
        figures = *truth, np.mean(values), np.std(values, ddof=1), stated, seconds
        print(f"{name:26}" + "".join(f"{figure:10.3f}" for figure in figures), flush=True)
