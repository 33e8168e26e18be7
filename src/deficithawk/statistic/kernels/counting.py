"""Compiled statistics of a region's observed count n and expected count mu."""

import math

from deficithawk.jit import inlined, lean
from deficithawk.model.arrays import Floats

LIKELIHOOD, T0, POISSON, CHI, YELLIN = range(5)
KINDS = {"t": LIKELIHOOD, "t0": T0, "poisson": POISSON, "chi": CHI, "yellin": YELLIN}

# The table of C_n has a row for each of so many counts, and then one for each doubling of n + 1.
CN_EACH_COUNT = 8
CN_LOWEST_ROOT, CN_ROOT_STEP = -5.5, 0.125
# A range that is longer than the interval by a smaller share than this is so only by rounding.
_LEAST_SLIDE = 1e-9


@lean
def uniform_root(n: float, mu: float, weight: float) -> float:
    """t of n events when the signal is the same share `weight` of every bin's expectation.

    `mu` is the expected signal alone. A weight of 1 gives t0.
    """
    weighted = n * weight
    if weighted <= 0:
        return -math.sqrt(2 * mu)
    if weight < 1 and weighted <= mu * (1 - weight):
        # The best fit sits on its bound at zero signal.
        return -math.sqrt(2 * max(mu + n * math.log1p(-weight), 0.0))
    excess = weighted - mu
    logarithm = math.log1p(excess / mu) if excess > -0.5 * mu else math.log(weighted / mu)
    gain = (weighted * logarithm - excess) / weight
    return math.copysign(math.sqrt(2 * max(gain, 0.0)), excess)


@lean
def poisson_log_odds(n: float, mu: float) -> float:
    """ln(P / (1 - P)) for P = P(N <= n), which keeps its precision in both tails.

    P is the incomplete gamma function Q(n + 1, mu). Kernels that call SciPy's cannot be cached.
    """
    a = n + 1
    front = a * math.log(mu) - mu - math.lgamma(a)
    if mu < a + 1:
        term = total = 1 / a
        while term > 1e-17 * total:
            a += 1
            term *= mu / a
            total += term
        log_above = front + math.log(total)
        return math.log1p(-math.exp(log_above)) - log_above
    # Legendre's continued fraction, by Lentz's method.
    b = mu + 1 - a
    c, d = 1e300, 1 / b
    value, change, i = d, 0.0, 0
    while abs(change - 1) > 1e-15:
        i += 1
        b += 2
        d = 1 / (b - i * (i - a) * d)
        c = b - i * (i - a) / c
        change = c * d
        value *= change
    log_below = front + math.log(value)
    return log_below - math.log1p(-math.exp(log_below))


@lean
def poisson_cdf(n: float, mu: float) -> float:
    return 1 / (1 + math.exp(-poisson_log_odds(n, mu)))


@lean
def tabulated_cn(table: Floats, n: float, windows: float, root: float) -> float:
    """ln(-ln C_n) of an interval with n events, which rises with each of the other arguments.

    The whole range is `windows` times the interval, and `root` is t0 of n + 1 events in it. The
    table's axes are n, sqrt(windows - 1) from 0 to 1, and `root`. The last entry of the middle axis
    is for what each window past the second adds to -ln C_n.
    """
    row, down = int(n), n - int(n)
    if n >= CN_EACH_COUNT - 1:
        row, start = CN_EACH_COUNT - 1, float(CN_EACH_COUNT)
        while 2 * start <= n + 1 and row < len(table) - 2:
            row, start = row + 1, 2 * start
        # Linear in 1 / sqrt(n + 1), as C_n approaches its limit.
        down = min((1 - math.sqrt(start / (n + 1))) / (1 - math.sqrt(0.5)), 1.0)
    place = (max(root, CN_LOWEST_ROOT) - CN_LOWEST_ROOT) / CN_ROOT_STEP
    column = int(min(place, table.shape[2] - 2))
    inside = min(place - column, 1.0)
    # Past the table, a deficit has a Gaussian tail, and an excess need only keep its rank.
    beyond = place - column - inside - (min(root, CN_LOWEST_ROOT) ** 2 - CN_LOWEST_ROOT**2) / 2
    slide, last = max(windows - 1 - _LEAST_SLIDE, 0.0), table.shape[1] - 2
    depth = math.sqrt(min(slide, 1.0)) * last
    layer = int(depth)
    near = _bilinear(table, row, down, layer, column, inside)
    far = _bilinear(table, row, down, layer + 1, column, inside)
    if slide <= 1:
        return beyond + near + (depth - layer) * (far - near)
    return beyond + near + math.log1p((slide - 1) * math.exp(far - near))


@inlined
def _bilinear(table: Floats, row: int, down: float, layer: int, column: int, right: float) -> float:
    upper = table[row, layer, column] * (1 - right) + table[row, layer, column + 1] * right
    lower = table[row + 1, layer, column] * (1 - right) + table[row + 1, layer, column + 1] * right
    return upper + down * (lower - upper)


@lean
def counting_value(kind: int, n: float, mu: float, scale: float, table: Floats) -> float:
    """Any counting statistic, P_n as its log odds and C_n as ln(-ln C_n).

    `scale` is t0's uniform weight, or C_n's total expectation.
    """
    if kind == POISSON:
        return poisson_log_odds(n, mu)
    if kind == CHI:
        return (n - mu) / math.sqrt(mu)
    if kind == YELLIN:
        mu = max(mu, 1e-100)
        return tabulated_cn(table, n, scale / mu, uniform_root(n + 1, mu, 1.0))
    return uniform_root(n, mu, scale)
