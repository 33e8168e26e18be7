"""The shipped tables against fresh toys, at strengths between their rows."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import numpy as np
from make_tables import TABLES, flat_hawk

from deficithawk.calibration.budget import Budget
from deficithawk.calibration.tabulated import tabulated_calibration
from deficithawk.calibration.toys import HawkSampler

ALPHAS = (0.01, 0.05, 0.1, 0.32)


def pulls(name: str, strength: float, toys: int, seed: int = 1) -> np.ndarray:
    """The table's p less the toys', over the error of that.

    They are compared at the usual thresholds, and on both sides of the toys' likeliest value.
    """
    hawk = flat_hawk(TABLES[name].keys[0])
    table = tabulated_calibration(hawk, Budget(), 0.1, strength).at(strength)
    values = np.sort(HawkSampler(hawk).sample(strength, seed, 0, toys).ravel())
    distinct, counts = np.unique(values[: toys // 2], return_counts=True)
    chosen = [table.threshold(alpha)[0] + 1e-7 for alpha in ALPHAS]
    if counts.max() > 1:
        chosen += [distinct[counts.argmax()], distinct[counts.argmax()] - 1e-6]
    p, seen = table.p_values(np.array(chosen)), np.searchsorted(values, chosen, "right") / toys
    return (p - seen) / np.sqrt(p * (1 - p) * (1 / toys + 1 / table.size(0)) + 1e-12)


def main() -> None:
    strengths, worst = [*np.geomspace(2.4, 200, 12), 430, 1200, 2900, 5800, 16_000], 0.0
    print(f"{'table':14}{'p-values':>9}{'mean pull':>10}{'rms':>6}{'largest':>8}")
    for name in sys.argv[1:] or TABLES:
        own = [s for s in strengths if s <= TABLES[name].highest]
        toys = [int(np.clip(4e6 / s, 2000, 200_000)) for s in own]
        found = np.concatenate(
            [pulls(name, s, n, int(10 * s)) for s, n in zip(own, toys, strict=True)]
        )
        largest, rms = found[np.abs(found).argmax()], np.sqrt(np.mean(found**2))
        print(f"{name:14}{len(found):9}{found.mean():10.2f}{rms:6.2f}{largest:8.1f}", flush=True)
        worst = max(worst, abs(largest))
    sys.exit(int(worst > 4.5))


if __name__ == "__main__":
    main()
