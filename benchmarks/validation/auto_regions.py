"""Mean limits with `regions: auto`, beside `full` and `all`, under many unknown backgrounds.

The prices in `regions/prices.py` were chosen with this table. `--set NAME=VALUE` tries others.
There is no signal in the data, and a limit is in signal events, at 90% CL.
"""

import argparse
import warnings

import numpy as np

import deficithawk as dh
from deficithawk.regions import prices

UNIT = {"range": [0, 1]}


def source(pdf, total):
    return {"pdf": pdf, "total": total}


def lines(count, width):
    centres = (np.arange(count) + 0.5) / count
    return " + ".join(f"exp(-((x - {centre:.4f}) / {width})**2 / 2)" for centre in centres)


def line(*unknown, bins=None, **keys):
    """One observable, with a flat signal unless `keys` say otherwise."""
    return {
        "observables": {"x": UNIT | ({"bins": bins} if bins else {})},
        "signal": source("1", 1),
        "unknown": {str(k): source(*each) for k, each in enumerate(unknown)},
        **keys,
    }


def grid(names, bins, *unknown):
    axis = UNIT | ({"bins": bins} if bins else {})
    return line(*unknown) | {"observables": dict.fromkeys(names, axis)}


def detectors(*unknown):
    parts = [line(*own) | {"signal": source("1", 1 / len(unknown))} for own in unknown]
    return {"combine": {f"d{k}": part for k, part in enumerate(parts)}}


def known(total, pdf="1", **uncertainties):
    given = source(pdf, total) | ({"uncertainties": uncertainties} if uncertainties else {})
    return {"backgrounds": {"known": given}, "cls": True}


def channels(count, bins, background, dirty, excess):
    """Equal channels, with the `dirty` ones spread evenly among them."""

    def channel(number):
        poi = {"name": "mu", "type": "normfactor", "data": None}
        samples = [
            {"name": "signal", "data": [1 / count / bins] * bins, "modifiers": [poi]},
            {"name": "known", "data": [background / bins] * bins, "modifiers": []},
        ]
        return {"name": f"c{number:02}", "samples": samples}

    listed = [channel(number) for number in range(count)]
    workspace = {
        "version": "1.0.0",
        "channels": listed,
        "observations": [{"name": each["name"], "data": [0] * bins} for each in listed],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }
    unknown = np.repeat(np.arange(count) * dirty % count < dirty, bins) * excess / bins
    return {"workspace": {"path": workspace}, "unknown": {"u": unknown}, "cls": True}


FLAT_40, UNCERTAIN = [("1", 40)], source("1", 1) | {"uncertainties": {"efficiency": 0.15}}
GROUPS = {
    "events": {
        "none": line(),
        "3 flat events": line(("1", 3)),
        "20 flat": line(("1", 20)),
        "1,000 flat": line(("1", 1000)),
        "20 as x^3": line(("x**3", 20)),
        "200 as x^3": line(("x**3", 200)),
        "5,000 as x^3": line(("x**3", 5000)),
        "10,000 as x": line(("x", 10_000)),
        "30 as exp(-10 x), and 3 flat": line(("exp(-10 * x)", 30), ("1", 3)),
        "3,000 flat, but for the last 1%": line(("x < 0.99", 3000)),
        "50 in the middle, as (x (1 - x))^7": line(("(x * (1 - x))**7", 50)),
        "40 at both ends": line(("(2 * x - 1)**2", 40)),
        "30 in one narrow line, and 10 flat": line((lines(1, 0.01), 30), ("1", 10)),
        "100 in five narrow lines, and 5 flat": line((lines(5, 0.01), 100), ("1", 5)),
        "300 in three lines, and 200 flat": line((lines(3, 0.02), 300), ("1", 200)),
    },
    "bins": {
        "3 bins, 2 flat and 40 in the last": line(("1", 2), ("x > 0.6667", 40), bins=3),
        "5 bins, 20 flat": line(("1", 20), bins=5),
        "5 bins, 20 as x^3": line(("x**3", 20), bins=5),
        "5 bins, 5 flat and 20 in the middle": line(("1", 5), (lines(1, 0.02), 20), bins=5),
        "20 bins, 1,000 known": line(bins=20, **known(1000)),
        "the same, and 200 as x^3": line(("x**3", 200), bins=20, **known(1000)),
        "the same, and 100 in a line": line((lines(1, 0.02), 100), bins=20, **known(1000)),
    },
    "uncertain": {
        "20 bins, 1,000 known to 10%": line(bins=20, **known(1000, rate=0.1)),
        "the same, and 2,000 as x^7": line(("x**7", 2000), bins=20, **known(1000, rate=0.1)),
        "the same, and 5,000 below 0.8": line(("x < 0.8", 5000), bins=20, **known(1000, rate=0.1)),
        "15% on the signal, 200 flat": line(("1", 200), bins=100, signal=UNCERTAIN),
        "15% on the signal, 200 as x^3": line(("x**3", 200), bins=100, signal=UNCERTAIN),
        "15% on the signal, 10,000 as x": line(("x", 10_000), bins=100, signal=UNCERTAIN),
    },
    "boxes": {
        "10 x 10 bins, 20 flat": grid("xy", 10, ("1", 20)),
        "10 x 10 bins, 100 as x^3 + y^3": grid("xy", 10, ("x**3 + y**3", 100)),
        "three observables of 10 bins, 20 as x^3": grid("xyz", 10, ("x**3", 20)),
    },
    "parts": {
        "four detectors, 2 flat in each": detectors(*[[("1", 2)]] * 4),
        "four detectors, 20 as x^3 in each": detectors(*[[("x**3", 20)]] * 4),
        "four detectors, 40 flat in one": detectors(FLAT_40, [], [], []),
        "four detectors, 40 flat in three": detectors(FLAT_40, FLAT_40, FLAT_40, []),
    },
    "channels": {
        "30 channels with 3 known each": channels(30, 1, 3, 0, 0),
        "the same, and 10 in each of ten": channels(30, 1, 3, 10, 10),
        "the same, and 10 in each of 27": channels(30, 1, 3, 27, 10),
        "3 channels of 3 bins with 20 known each": channels(3, 3, 20, 0, 0),
        "the same, and 20 in one": channels(3, 3, 20, 1, 20),
    },
}


def regions_of(word, keys):
    """`all` is every interval in each observable, or every run of neighbouring channels."""
    if word != "all":
        return word
    if "workspace" in keys:
        return {"channel": "all"}
    return dict.fromkeys(keys.get("observables", "x"), "all")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--group", choices=GROUPS, action="append", help="default: all")
    parser.add_argument("--regions", nargs="+", default=["full", "all", "auto"])
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--toys", type=int, default=4000)
    args = parser.parse_args()
    for name, _, value in (setting.partition("=") for setting in args.set):
        getattr(prices, name)
        setattr(prices, name, float(value))
    warnings.simplefilter("ignore", dh.DeficitHawkWarning)
    options = {"trials": args.trials, "toys": args.toys, "workers": 1, "cache": False}
    print("| unknown background | " + " | ".join(f"`{word}`" for word in args.regions) + " |")
    print("| --- " * (1 + len(args.regions)) + "|")
    for group in args.group or GROUPS:
        for name, keys in GROUPS[group].items():
            sets = (regions_of(word, keys) for word in args.regions)
            means = (dh.sensitivity(keys, regions=each, **options).mean for each in sets)
            print(f"| {name} | {' | '.join(f'{mean:.1f}' for mean in means)} |", flush=True)


if __name__ == "__main__":
    main()
