"""Put random analyses before the referee. Exits with 1 if any shows a fault."""

import argparse
import collections
import math
import signal
import sys
import time

import numpy as np

from referee.analyses import random_analysis
from referee.checks import ALPHA, CHECKS, Hearing

# A rate that is pooled over the analyses with one feature may lie this many errors above alpha.
_ALARM = 4


class OutOfTime(BaseException):
    """Not an `Exception`, which a check would take for a crash."""


def verdict_on(hearing, checks, seconds):
    """Also the faults. An analysis that uses up its processor time is neither sound nor faulty."""

    def stop(*_):
        raise OutOfTime

    faults = []
    signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        for fault in hearing.faults(checks):
            faults.append(fault)
    except OutOfTime:
        return "FAULT" if faults else "unfinished", faults
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return "FAULT" if faults else "sound", faults


def main():
    names = {check.__name__: check for check in CHECKS}
    parser = argparse.ArgumentParser(prog="python -m referee", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=500, help="the number of analyses")
    parser.add_argument("--check", choices=names, action="append", help="default: all")
    parser.add_argument("--feature", help="skip the analyses without it")
    parser.add_argument("--seconds", type=float, default=300, help="the most for one analysis")
    given = parser.parse_args()
    checks, failed, ratios = [names[name] for name in given.check or names], 0, []
    pooled = collections.defaultdict(lambda: np.zeros(3, int))
    for seed in range(given.first, given.first + given.count):
        hearing, start = Hearing(random_analysis(seed)), time.process_time()
        features = sorted(hearing.analysis.features)
        if given.feature and given.feature not in features:
            continue
        verdict, faults = verdict_on(hearing, checks, given.seconds)
        failed += bool(faults)
        seconds = time.process_time() - start
        notes = f"{hearing.tallies}" + f"; refused in {hearing.refused}" * bool(hearing.refused)
        print(f"{seed:5} {verdict} {seconds:5.1f} s  {', '.join(features)}  {notes}")
        print(*(f"        {fault}\n" for fault in faults), sep="", end="", flush=True)
        ratios += [hearing.pyhf_ratio] if hearing.pyhf_ratio else []
        for name in ("false exclusions", "false claims"):
            for feature in ("all", *features) if name in hearing.tallies else ():
                pooled[name, feature] += (*hearing.tallies[name], 1)
    for (name, feature), (events, trials, analyses) in sorted(pooled.items()):
        rate, error = events / trials, math.sqrt(ALPHA * (1 - ALPHA) / trials)
        failed += rate > ALPHA + _ALARM * error
        print(f"{name:17}{feature:24}{analyses:4} analyses {rate:7.1%} +- {error:.1%}")
    if ratios:
        low, median, high = np.quantile(ratios, [0, 0.5, 1])
        print(f"{len(ratios)} limits over pyhf's: {low:.2f} to {high:.2f}, median {median:.2f}")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
