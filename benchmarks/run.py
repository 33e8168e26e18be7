"""Every figure of docs/performance.md, in one run. Use an otherwise idle machine."""

import argparse
import os
import platform
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import combined_cost
import first_run
import peers
import profile_toys
import scan_cost
import startup
import toy_cost
import whole_answer
from toy_cost import CASES, SCALINGS, floor, product, seconds_each

import deficithawk as dh


def toys() -> None:
    print(f"\n{'cost of a toy, one core':38}{'product':>10}{'floor':>10}{'ratio':>7}{'target':>8}")
    costs = {}
    for case in CASES:
        cost, least = seconds_each(product(case), floor(case))
        costs[case.name] = cost
        times = f"{1e6 * cost:7.2f} us{1e6 * least:7.2f} us"
        print(f"{case.name:38}{times}{cost / least:7.2f}{case.target:8}")

    print("\nwhat a user would write instead")
    for name, case, loop in (
        ("pyhf fits per region", CASES[0], toy_cost.pyhf_loop),
        ("NumPy double loop", CASES[3], toy_cost.numpy_double_loop),
    ):
        cost = loop(case)
        print(f"{case.name:38}{name:22}{1e3 * cost:6.1f} ms{cost / costs[case.name]:9,.0f} times")


def auto() -> None:
    print(f"\n{'cost of a toy (target: at most 3 times)':42}{'all':>10}{'auto':>10}{'ratio':>7}")
    for case in toy_cost.EVERY_INTERVAL:
        priced = toy_cost.with_regions(case, case.name, "auto")
        every, cost = seconds_each(product(case), product(priced), span=0.1)
        print(f"{case.name:42}{1e6 * every:7.2f} us{1e6 * cost:7.2f} us{cost / every:7.2f}")


def scaling() -> None:
    print("\nscaling of the cost (target: at most 14 times)")
    for case, larger in SCALINGS:
        before, after = seconds_each(product(case), product(larger))
        print(f"{case.name:38}{larger.name:14}{after / before:6.1f}")

    print("\ntwo workers over one (target: at least 1.7 times)")
    for case in CASES:
        one, two = seconds_each(product(case), product(case, 2), clock=time.perf_counter, span=1)
        print(f"{case.name:38}{one / two:6.2f}")


def memory() -> None:
    print("\npeak memory of all intervals of 10,000 bins (50 million regions)")
    case = SCALINGS[3][1]
    for count in (10_000, 100_000):
        tracemalloc.start()
        dh.thresholds(case.strength, case.spec, toys=count, workers=1, cache=False)
        print(f"{count:9,} toys{tracemalloc.get_traced_memory()[1] / 1e6:8.1f} MB")
        tracemalloc.stop()


def profile() -> None:
    costs = profile_toys.measure()
    print("\na profile toy, 20 bins and 3 nuisance parameters (target: 10 times pyhf's rate)")
    for name, cost in costs.items():
        print(f"{name:8}{1e6 * cost:10.1f} us{costs['pyhf'] / cost:9,.0f} times")


def combination() -> None:
    print()
    combined_cost.main()


def start() -> None:
    times = startup.measure()
    print("\nstart-up (target: a limit in at most twice the imports)")
    print(", ".join(f"{name} {seconds:.2f} s" for name, seconds in times.items()), end="")
    print(f"; ratio {times['limit'] / times['imports']:.2f}")
    print("\ncompiling in the first run")
    for name, seconds in first_run.measure().items():
        print(f"{name:38}{seconds:6.1f} s")


def reading() -> None:
    # On their own, or the memory of every timed process would include this file's imports.
    for script in ("root_reading.py", "table_reading.py"):
        print(flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(script)], check=True)


def published() -> None:
    if "DEFICITHAWK_DATA" not in os.environ:
        print("\nFor the ATLAS workspaces, set DEFICITHAWK_DATA to the folder of public files.")
        return
    whole_answer.report()
    print(scan_cost.describe(scan_cost.measure()))


def beside_peers() -> None:
    if "DEFICITHAWK_DATA" not in os.environ:
        print("\nFor the rows beside the peers, set DEFICITHAWK_DATA too.")
        return
    peers.report()


PARTS = {
    part.__name__: part
    for part in (published, toys, auto, scaling, memory, profile, combination, start, reading)
} | {"peers": beside_peers}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, action="append", help="default: all")
    chosen = parser.parse_args().part or PARTS
    print(f"deficithawk {dh.__version__}, Python {platform.python_version()}, {platform.machine()}")
    for name in chosen:
        PARTS[name]()
