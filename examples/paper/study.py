"""The paper's experiment, and mean limits for many variants of it at once.

One observable x runs from 0 to 1, and the signal is flat in it with s expected events.
"""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import deficithawk as dh

EXPERIMENT = {"observables": {"x": {"range": [0, 1]}}, "signal": {"pdf": "1", "total": 1}}


def power_law(beta):
    """Like the signal at beta = 1, triangular at 0.5, and all at x = 1 as beta goes to 0.

    From 1 to 2, the same shapes come back mirrored.
    """
    return partial(_power_law, beta)


def _power_law(beta, x):
    return x ** (1 / beta - 1) if beta <= 1 else (1 - x) ** (1 / (2 - beta) - 1)


def background(shape, total):
    return {"background": {"pdf": shape, "total": total}}


@dataclass
class Study:
    """How much effort to spend, where to spend it, and where to share toys between calls."""

    quick: bool
    pool: Executor
    cache: Path

    def run(self, command, cases):
        """Call a function of deficithawk once for each set of keywords, side by side."""
        common = {"model": EXPERIMENT, "workers": 1, "cache": self.cache}
        common["toys"] = 500 if self.quick else 2000
        calls = [self.pool.submit(command, **(common | case)) for case in cases]
        return [call.result() for call in calls]

    def mean_limits(self, method, shapes, totals, role="unknown"):
        """Mean limits without signal, by shape and total of a background.

        `role` is "unknown", or "backgrounds" for a known one.
        """
        cases = [
            {**method, role: background(shape, total), "trials": self._trials(total)}
            for shape in shapes
            for total in totals
        ]
        means = [result.mean for result in self.run(dh.sensitivity, cases)]
        return np.reshape(means, (len(shapes), len(totals)))

    def _trials(self, total):
        """Trials with many events cost more, and their limits scatter less."""
        return 100 if self.quick else int(np.clip(1800 / np.sqrt(total), 150, 800))
