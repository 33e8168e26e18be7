"""Processor time that `resolution`, `efficiency` and `response` add to one point of a scan."""

import time
from pathlib import Path

import numpy as np

from deficithawk.adapters.build import build_model
from deficithawk.adapters.ledger import Ledger

MASSES = np.geomspace(0.3, 30, 10)
EFFICIENCY = {"efficiency": "1 - exp(-energy / 0.5)"}
RESPONSE = {"matrix": np.full((100, 100), 0.01), "true_edges": np.linspace(0, 50, 101)}
CASES = {
    "none": {},
    "efficiency": EFFICIENCY,
    "response, 100 x 100": {"response": RESPONSE | {"measured_edges": np.linspace(1, 21, 101)}},
    "sigma = 0.1 sqrt(E)": {"resolution": {"energy": "0.1 * sqrt(energy)"}},
    "the same with true_range and efficiency": EFFICIENCY
    | {"resolution": {"energy": {"sigma": "0.1 * sqrt(energy)", "true_range": [0, 50]}}},
    "sigma = 1/10 of the range": {"resolution": {"energy": 2}},
    "sigma = 1/2,000 of the range": {"resolution": {"energy": 0.01}},
    "sigma = 1e-7 of the range": {"resolution": {"energy": 2e-6}},
}


def milliseconds(keys, observable):
    start = time.process_time()
    for mass in MASSES:
        signal = {"pdf": f"exp(-energy / {mass})", **keys}
        build_model({"observables": {"energy": observable}, "signal": signal}, Path(), Ledger())
    return 1000 * (time.process_time() - start) / len(MASSES)


if __name__ == "__main__":
    print(f"{'ms to build a model':42}{'100 bins':>10}{'unbinned':>10}")
    for name, keys in CASES.items():
        times = (milliseconds(keys, {"range": [1, 21]} | bins) for bins in ({"bins": 100}, {}))
        print(f"{name:42}" + "".join(f"{each:10.0f}" for each in times))
