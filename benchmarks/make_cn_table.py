"""Write the table of Yellin's C_n(x, mu). It takes a minute, and simulates nothing.

C_n is the chance that a window of x expected events, slid over a range of mu, always holds more
than n events. For a range of up to two windows that follows exactly from the reflection principle,
and for three from Karlin and McGregor's determinant for paths that never meet. Each further window
multiplies it by about the same factor as the third (J. Naus's product approximation).

After a change, raise `CN_VERSION` and run `make_tables.py yellin_all`.
"""

import math

import numpy as np
from scipy import optimize, stats

from deficithawk.statistic.kernels import counting
from deficithawk.statistic.yellin import CN_FILE

OCTAVES, SLIDES = 12, 32
COUNTS = [*range(counting.CN_EACH_COUNT)]
COUNTS += [counting.CN_EACH_COUNT * 2**k - 1 for k in range(1, OCTAVES + 1)]
# Beyond these, the determinant would be lost in rounding.
ROOTS = counting.CN_LOWEST_ROOT + counting.CN_ROOT_STEP * np.arange(61)
# Rounded to this, the table compresses well.
RESOLUTION = 2.0**-11


class Poisson:
    """For k from 0 to `most`: P(N = k), P(N > k), and the sum of P(N > j) over j > k."""

    def __init__(self, mean: float, most: int) -> None:
        self.at = stats.poisson.pmf(np.arange(most + 1), mean)
        self.at /= self.at.sum()
        self.above = sums_above(self.at)
        self.further = sums_above(self.above)


def sums_above(terms: np.ndarray) -> np.ndarray:
    return np.append(np.cumsum(terms[:0:-1])[::-1], 0)


def room(n: int, x: float) -> int:
    return int(max(n, x) + 12 * math.sqrt(max(n, x)) + 30)


def within_two_windows(n: int, x: float, slide: float) -> float:
    """C_n for mu = x + `slide`, with a slide of at most x."""
    middle, ends = Poisson(x - slide, room(n, x)), Poisson(slide, room(n, x))
    # Every window holds the middle. With n - m events there, the two ends must add more than m.
    enough = ends.above**2 - ends.at * ends.further
    return middle.above[n] + middle.at[n::-1] @ enough[: n + 1]


def in_three_windows(n: int, x: float) -> float:
    """C_n for mu = 3 x: a sum over the count b of the middle third."""
    one = Poisson(x, room(n, x))
    b = np.arange(n + 1, len(one.at))
    matrices = np.empty((len(b), 3, 3))
    matrices[:, 0, 0] = matrices[:, 2, 2] = one.above[n]
    matrices[:, 1, 0] = matrices[:, 2, 1] = one.at[n]
    matrices[:, 0, 1] = matrices[:, 1, 2] = one.above[b]
    matrices[:, 1, 1], matrices[:, 0, 2] = one.at[b], one.further[b]
    matrices[:, 2, 0] = np.where(b <= 2 * n, one.at[np.maximum(2 * n - b, 0)], 0)
    return math.fsum(np.linalg.det(matrices))


def entries(n: int, root: float) -> np.ndarray:
    x = optimize.brentq(lambda x: counting.uniform_root(n + 1, x, 1.0) - root, 1e-3, room(n, 50))
    chances = [within_two_windows(n, x, x * (k / SLIDES) ** 2) for k in range(SLIDES + 1)]
    chances.append(in_three_windows(n, x) / chances[-1])
    return np.log(-np.log(chances))


def main() -> None:
    exact = np.array([[entries(n, root) for root in ROOTS] for n in COUNTS]).transpose(0, 2, 1)
    # H is countlike, and its search is exact, because the table rises along every axis.
    table = np.maximum.accumulate(exact, axis=0)
    table[:, :-1] = np.maximum.accumulate(table[:, :-1], axis=1)
    table = np.round(table / RESOLUTION) * RESOLUTION
    assert np.all(np.diff(table, axis=2) > 0)
    np.savez_compressed(CN_FILE, table=table.astype(np.float32, order="C"))
    print(f"Wrote {CN_FILE}. No entry was moved by more than {np.abs(table - exact).max():.2g}.")


if __name__ == "__main__":
    main()
