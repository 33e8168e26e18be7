"""Limits on public data, through the command line, with each run's time and peak memory.

The files are in the folder that DEFICITHAWK_DATA names. Exits with 1 if a known limit is missed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from public_analyses import KNOWN_LIMITS, TOLERANCE, atlas_specs, binned_spec, event_list_spec


class Outcome(NamedTuple):
    result: dict
    seconds: float
    processor_seconds: float
    megabytes: float

    def __str__(self) -> str:
        return (
            f"{self.result['upper_limit']:10.4g} +- {self.result['upper_limit_error']:<8.2g}"
            f"{self.seconds:6.1f} s ({self.processor_seconds:5.1f} s CPU){self.megabytes:5.0f} MB"
        )


def run(verb: str, spec: dict) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "analysis.json"
        path.write_text(json.dumps({"version": 1, **spec}))
        command = [sys.executable, "-m", "deficithawk", verb, str(path)]
        command += ["--json", "--no-cache", "--workers", "1"]
        began = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            output = process.stdout.read()
            # Unlike getrusage, this gives the peak memory of this one child.
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Outcome(json.loads(output), seconds, usage.ru_utime + usage.ru_stime, megabytes)


def binned(folder: Path) -> bool:
    print("t on all intervals of the bins, and its offset from the known limit")
    offsets = []
    for (experiment, mass), known in KNOWN_LIMITS.items():
        outcome = run("limit", binned_spec(folder, experiment, mass))
        offsets.append(outcome.result["upper_limit"] / known - 1)
        print(f"{experiment:8}{mass:>6} GeV{outcome}{offsets[-1]:+8.1%}", flush=True)
    return max(map(abs, offsets)) <= TOLERANCE


def events(folder: Path) -> bool:
    print("The optimum interval method on CRESST-III's events, over the binned limit with t")
    for (experiment, mass), known in KNOWN_LIMITS.items():
        if experiment == "cresst3":
            outcome = run("limit", event_list_spec(folder, mass))
            ratio = outcome.result["upper_limit"] / known
            print(f"{experiment:8}{mass:>6} GeV{outcome}{ratio:8.2f}", flush=True)
    return True


def atlas(folder: Path) -> bool:
    print("ATLAS workspaces")
    for name, spec in atlas_specs(folder).items():
        print(f"{name:28}{'limit':10}{run('limit', spec)}", flush=True)
        outcome = run("discover", spec)
        low, high = outcome.result["core_interval"]
        print(
            f"{name:28}{'discover':10}{outcome}  core [{low:.3g}, {high:.3g}], "
            f"{outcome.result['significance']:.2f} sigma, "
            f"{outcome.result['failed_fits']} failed fits",
            flush=True,
        )
    return True


PARTS = {part.__name__: part for part in (binned, events, atlas)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, action="append", help="default: all")
    given, folder = parser.parse_args(), os.environ.get("DEFICITHAWK_DATA")
    if not folder:
        parser.error("Set DEFICITHAWK_DATA to the folder with the public files.")
    agreed = [PARTS[part](Path(folder).resolve()) for part in given.part or PARTS]
    return 0 if all(agreed) else 1


if __name__ == "__main__":
    sys.exit(main())
