"""Random numbers with a stream of their own for every toy.

Toy i is then the same on any worker and in any batch, and is built from the same numbers at every
signal strength, which makes p(s) smooth enough to search. NumPy's generators cannot be restarted
that cheaply inside a kernel. The generator is SplitMix64 (Steele, Lea and Flood, 2014).
"""

import math

import numpy as np

from deficithawk.jit import inlined, lean

STRIDE = np.uint64(0x9E3779B97F4A7C15)
_TO_UNIT = 2.0**-53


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


@lean
def poisson(bits: np.uint64, mean: float, chance_of_none: float) -> float:
    """A Poisson count that, for the same word, nearly always grows with the mean."""
    if mean < 16:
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
