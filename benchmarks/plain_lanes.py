"""What `jit/simd.py` is worth: the cost of toys with it, and with plain numba in its place.

In the plain form, lanes are eight separate numbers, pointers are arrays, and long sums are loops.
It is compiled afresh, which takes a minute. The two forms take turns in processes of their own.
"""

import json
import operator
import os
import subprocess
import sys
import tempfile
import time
from collections import namedtuple
from pathlib import Path

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from deficithawk.jit import inner, simd

Lanes = namedtuple("Lanes", "a b c d e f g h")
inline = register_jitable(forceinline=True, error_model="numpy", _nrt=False)


def is_lanes(kind):
    return getattr(kind, "instance_class", None) is Lanes


def lanewise(f):
    @inline
    def apply(x, y):
        low = f(x.a, y.a), f(x.b, y.b), f(x.c, y.c), f(x.d, y.d)
        return Lanes(*low, f(x.e, y.e), f(x.f, y.f), f(x.g, y.g), f(x.h, y.h))

    return apply


def define_arithmetic(function, of_numbers):
    apply = lanewise(of_numbers)

    @overload(function, jit_options={"forceinline": True, "_nrt": False})
    def choose(x, y):
        if is_lanes(x) and is_lanes(y):
            return lambda x, y: apply(x, y)
        if is_lanes(x) and isinstance(y, types.Float):
            return lambda x, y: apply(x, spread(y))
        if is_lanes(y) and isinstance(x, types.Float):
            return lambda x, y: apply(spread(x), y)
        return None


@inline
def spread(value):
    return Lanes(value, value, value, value, value, value, value, value)


@inline
def load(array, start):
    x = array[np.uint64(start) :]
    return Lanes(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7])


@inline
def store(array, start, lanes):
    x = array[np.uint64(start) :]
    x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7] = lanes


@inline
def accumulate(array, start, lanes):
    store(array, start, load(array, start) + lanes)


@inline
def exceeds(x, y):
    low = (x.a > y.a) | (x.b > y.b) | (x.c > y.c) | (x.d > y.d)
    return low | (x.e > y.e) | (x.f > y.f) | (x.g > y.g) | (x.h > y.h)


@inline
def total(x):
    return ((x.a + x.e) + (x.c + x.g)) + ((x.b + x.f) + (x.d + x.h))


@inline
def product(x):
    return ((x.a * x.e) * (x.c * x.g)) * ((x.b * x.f) * (x.d * x.h))


def pointer(array, start):
    """Only its compiled form is used."""


@overload(pointer, inline="always", jit_options={"_nrt": True})
def flat_view(array, start):
    if array.ndim == 1:
        return lambda array, start: array[np.uint64(start) :]
    return lambda array, start: array.reshape(array.size)[np.uint64(start) :]


@inline
def pointers(holder):
    return holder


@inner
def dot(left, right, size):
    result = 0.0
    for j in range(size):
        result += left[j] * right[j]
    return result


@inner
def add_scaled(target, factor, source, size):
    for j in range(size):
        target[j] += factor * source[j]


@inner
def set_scaled(target, factor, source, size):
    for j in range(size):
        target[j] = factor * source[j]


@inner
def clear(target, size):
    target[:size] = 0.0


def use_plain_form():
    """Before any kernel is imported."""
    for name in ("add", "sub", "mul", "truediv"):
        for function in (getattr(operator, name), getattr(operator, f"i{name}")):
            define_arithmetic(function, getattr(operator, name))
    simd.maximum = lanewise(inline(lambda x, y: x if x > y else y))
    of_lanes = spread, load, store, accumulate, exceeds, total, product
    for function in (*of_lanes, pointer, pointers, dot, add_scaled, set_scaled, clear):
        setattr(simd, function.__name__, function)


def works():
    """By name: a function that gives the seconds of one toy."""
    import combined_cost
    import profile_toys
    import toy_cost

    import deficithawk as dh

    def hawk_toys(keys, strength, toys):
        analysis = dh.Analysis(keys)

        def seconds():
            start = time.process_time()
            analysis.thresholds(strength, toys=toys, method="toys", workers=1, cache=False)
            return (time.process_time() - start) / toys

        return seconds

    def core_toys(block, toys, base=Path()):
        likelihood = profile_toys.likelihood_of(block, base=base)
        return lambda: profile_toys.seconds_per_toy(likelihood, toys)

    parts = dict.fromkeys("abcdefghij", combined_cost.part(100, 200))
    found = {
        "auto, 1,000 bins": hawk_toys(toy_cost.CASES[1].spec | {"regions": "auto"}, 100, 10_000),
        "auto, 20 x 20 bins": hawk_toys(toy_cost.CASES[2].spec | {"regions": "auto"}, 50, 5000),
        "all intervals of ten parts": hawk_toys({"combine": parts}, 1, 1000),
        "a core of 20 bins": core_toys({"path": profile_toys.build_model()}, 3000),
    }
    if folder := os.environ.get("DEFICITHAWK_DATA"):
        for name, block in profile_toys.PUBLISHED.items():
            found[f"the core of {name}"] = core_toys(block, 200, Path(folder, "workspaces"))
    return found


def serve():
    """Say which works there are, and time each that is then named on stdin."""
    found = works()
    print(json.dumps(list(found)), flush=True)
    for line in sys.stdin:
        print(found[line.strip()](), flush=True)


def main():
    def started(form, **variables):
        command, pipe = [sys.executable, __file__, form], subprocess.PIPE
        return subprocess.Popen(
            command, stdin=pipe, stdout=pipe, text=True, env=os.environ | variables
        )

    def seconds(process, name):
        print(name, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with (
        tempfile.TemporaryDirectory() as folder,
        started("simd") as ours,
        started("plain", NUMBA_CACHE_DIR=folder) as plain,
    ):
        names, _ = (json.loads(each.stdout.readline()) for each in (ours, plain))
        print(f"{'a toy':30}{'simd.py':>12}{'plain':>12}{'ratio':>7}")
        for name in names:
            turns = [[seconds(each, name) for each in (ours, plain)] for _ in range(7)]
            fast, slow = 1e6 * np.min(turns, axis=0)
            print(f"{name:30}{fast:9.1f} us{slow:9.1f} us{slow / fast:7.1f}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["plain"]:
        use_plain_form()
    serve() if sys.argv[1:] else main()
