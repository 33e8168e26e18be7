"""Random numbers with a stream of their own for every toy.

Toy i is then the same on any worker and in any batch, and is built from the same numbers at every
signal strength, which makes p(s) smooth enough to search. NumPy's generators cannot be restarted
that cheaply inside a kernel. The generator is SplitMix64 (Steele, Lea and Flood, 2014).
"""

import functools
import math

import numpy as np

from deficithawk.jit import inlined, lean

STRIDE = np.uint64(0x9E3779B97F4A7C15)
# Below this, a Poisson count is found by inversion, which needs the chance of none.
SMALL_MEAN = 16
_TO_UNIT = 2.0**-53


@functools.lru_cache(maxsize=64)
def stream_key(seed: int, purpose: str) -> np.uint64:
    """Unrelated keys for the different uses of one seed."""
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode()))
    return np.uint64(sequence.generate_state(1, np.uint64)[0])


@lean
def mix(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@lean
def unit(bits: np.uint64) -> float:
    """Uniform on [0, 1)."""
    return float(np.int64(bits >> np.uint64(11))) * _TO_UNIT


def _ziggurat() -> tuple[np.ndarray, np.ndarray]:
    """Widths and heights of 256 equal-area layers under exp(-x) (Marsaglia and Tsang, 2000)."""
    tail = 7.69711747013104972
    area = (tail + 1) * math.exp(-tail)
    widths = [tail + 1, tail]
    while len(widths) < 256:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    widths.append(0.0)
    return np.array(widths), np.array([math.exp(-width) for width in widths])


_WIDTHS, _HEIGHTS = _ziggurat()


@inlined
def exponential(bits: np.uint64) -> float:
    """One standard exponential from one word, so that a rejection shifts no later draw."""
    layer = bits & np.uint64(255)
    value = unit(bits) * _WIDTHS[layer]
    return value if value < _WIDTHS[layer + np.uint64(1)] else _rare_exponential(bits, value)


@lean
def _rare_exponential(bits: np.uint64, value: float) -> float:
    layer = np.int64(bits & np.uint64(255))
    bits = mix(bits + STRIDE)
    if layer == 0:
        return _WIDTHS[1] - math.log1p(-unit(bits))
    if _HEIGHTS[layer] + unit(bits) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-value):
        return value
    return -math.log1p(-unit(mix(bits + STRIDE)))


def _normal_ziggurat() -> tuple[np.ndarray, np.ndarray]:
    """The same under exp(-x**2 / 2)."""
    tail = 3.6541528853610088
    height = math.exp(-(tail**2) / 2)
    area = tail * height + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
    widths = [area / height, tail]
    while len(widths) < 256:
        widths.append(
            math.sqrt(-2 * math.log(math.exp(-(widths[-1] ** 2) / 2) + area / widths[-1]))
        )
    widths.append(0.0)
    return np.array(widths), np.array([math.exp(-(width**2) / 2) for width in widths])


_NORMAL_WIDTHS, _NORMAL_HEIGHTS = _normal_ziggurat()


@inlined
def normal(bits: np.uint64) -> float:
    """One standard normal from one word."""
    layer = bits & np.uint64(255)
    value = (2 * unit(bits) - 1) * _NORMAL_WIDTHS[layer]
    return value if abs(value) < _NORMAL_WIDTHS[layer + np.uint64(1)] else _rare_normal(bits)


@lean
def _rare_normal(bits: np.uint64) -> float:
    while True:
        layer = np.int64(bits & np.uint64(255))
        value = (2 * unit(bits) - 1) * _NORMAL_WIDTHS[layer]
        if abs(value) < _NORMAL_WIDTHS[layer + 1]:
            return value
        while layer == 0:
            bits = mix(bits + STRIDE)
            beyond = -math.log1p(-unit(bits)) / _NORMAL_WIDTHS[1]
            bits = mix(bits + STRIDE)
            if -2 * math.log1p(-unit(bits)) > beyond * beyond:
                return math.copysign(_NORMAL_WIDTHS[1] + beyond, value)
        bits = mix(bits + STRIDE)
        low, high = _NORMAL_HEIGHTS[layer], _NORMAL_HEIGHTS[layer + 1]
        if low + unit(bits) * (high - low) < math.exp(-value * value / 2):
            return value
        bits = mix(bits + STRIDE)


@lean
def gamma(bits: np.uint64, shape: float, deviate: float) -> float:
    """A gamma variate that nearly always follows the normal `deviate` (Marsaglia and Tsang)."""
    d = shape - 1 / 3 if shape >= 1 else shape + 2 / 3
    while True:
        v = (1 + deviate / math.sqrt(9 * d)) ** 3
        u = 1 - unit(bits)
        bits = mix(bits + STRIDE)
        if v > 0 and (
            u < 1 - 0.0331 * deviate**4 or math.log(u) < deviate**2 / 2 + d * (1 - v + math.log(v))
        ):
            return d * v if shape >= 1 else d * v * unit(bits) ** (1 / shape)
        deviate = _rare_normal(bits)
        bits = mix(~bits)


@lean
def poisson(bits: np.uint64, mean: float, chance_of_none: float) -> float:
    """A Poisson count that, for the same word, nearly always grows with the mean."""
    if mean < SMALL_MEAN:
        left, term, count = unit(bits) - chance_of_none, chance_of_none, 0.0
        while left >= 0 and term > 0:
            count += 1
            term *= mean / count
            left -= term
        return count
    # Transformed rejection, PTRS (Hoermann, 1993).
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u = unit(bits) - 0.5
        bits = mix(bits + STRIDE)
        v, margin = unit(bits), 0.5 - abs(u)
        bits = mix(bits + STRIDE)
        count = np.floor((2 * a / margin + b) * u + mean + 0.43)
        if margin >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return count
        if count < 0 or (margin < 0.013 and v > margin):
            continue
        envelope = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / margin**2 + b)
        if math.log(envelope) <= count * math.log(mean) - mean - math.lgamma(count + 1):
            return count
