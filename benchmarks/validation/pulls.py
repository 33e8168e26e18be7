"""Compare the package with every row of the reference tables, and print the pulls.

A pull is (value - reference) over their combined error. Exits with 1 if any is beyond 4.
"""

import argparse
import math
import os
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from references import UNIT_LINE, mean_limit_spec, read_table, threshold_spec
from scipy import stats

import deficithawk as dh

ALARM = 4
ALPHA = 0.1
THRESHOLD_TOYS = 20_000
LIMIT_TOYS, LIMIT_TRIALS = 2048, 1500
# Exact rows cost no toys, so they can afford more trials.
EXACT_TRIALS = 6000
# Yellin gives no errors. This is about the scatter of his values around a smooth curve.
YELLIN_ERROR = 1e-4
# Our table gives 1 - C_n to this share. A threshold's own error rightly leaves that out, as data
# and toys use the same table.
CN_TABLE_ERROR = 0.01
# The tables give six significant digits.
SAME_DIGITS = 5e-6


class Pull(NamedTuple):
    """`pull` is None where both sides name the same atom, which has no error to divide by."""

    group: str
    case: str
    value: float
    reference: float
    pull: float | None


def seed_of(*labels: object) -> int:
    """Rows get unrelated toys, and keep them whichever subset is run."""
    return zlib.crc32(repr(labels).encode())


def threshold_pulls(row: dict[str, str]) -> list[Pull]:
    analysis, s = dh.Analysis(threshold_spec(row)), float(row["s"])
    case = f"{row['regions']}, {row['statistic']}, s = {row['s']}"
    with tempfile.TemporaryDirectory() as cache:
        options = {"toys": THRESHOLD_TOYS, "seed": seed_of(case), "workers": 1, "cache": cache}
        result = analysis.thresholds(s, **options)
        value, error = result.thresholds[0].value, result.thresholds[0].error
        if row["statistic"] == "yellin":
            error = math.hypot(error, CN_TABLE_ERROR * (1 + value))

        def quantile(level: float) -> float:
            return analysis.thresholds(s, cl=1 - level, **options).thresholds[0].value

        def pull(reference: float) -> float | None:
            if not is_discrete(row):
                return (value - reference) / math.hypot(error, float(row["error"]))
            if math.isclose(value, reference, rel_tol=SAME_DIGITS):
                return None
            inverse_toys = 1 / int(row["toys"]) + (1 / result.toys if result.toys else 0)
            level = level_of(reference, quantile, above=reference > value)
            return (ALPHA - level) / math.sqrt(ALPHA * (1 - ALPHA) * inverse_toys)

        # The recomputed values state no error, and are given that of the stored ones.
        return [
            Pull(f"thresholds, {name}", case, value, float(row[key]), pull(float(row[key])))
            for name, key in (("stored", "threshold"), ("recomputed", "recomputed"))
        ]


def is_discrete(row: dict[str, str]) -> bool:
    """A counting statistic on fixed regions has nothing but atoms, whatever `on_atom` says."""
    fixed_regions = row["regions"] in ("full", "s4", "s5", "s10")
    return row["on_atom"] == "True" or (fixed_regions and row["statistic"] != "t")


def level_of(reference: float, quantile: Callable[[float], float], above: bool) -> float:
    """The level nearest to alpha at which our quantile reaches the reference.

    A quantile hops between atoms, so its error is not Gaussian. That of the level is binomial.
    """
    slack = SAME_DIGITS * abs(reference)
    near, far = ALPHA, 2 * ALPHA if above else ALPHA / 10
    for _ in range(10):
        middle = (near + far) / 2
        overshoot = (quantile(middle) - reference) * (1 if above else -1)
        near, far = (near, middle) if overshoot >= -slack else (middle, far)
    return (near + far) / 2


def yellin_pulls(row: dict[str, str]) -> list[Pull]:
    analysis = dh.Analysis({**UNIT_LINE, "regions": {"x": "all"}, "statistic": "yellin"})
    mu, pulls = float(row["mu"]), []
    for cl in (90, 95):
        case, reference = f"mu = {row['mu']}, {cl}%", float(row[f"cmax_{cl}"])
        options = {"cl": cl / 100, "toys": THRESHOLD_TOYS, "seed": seed_of(case), "workers": 1}
        (found,) = analysis.thresholds(mu, **options).thresholds
        value = -found.value
        error = math.hypot(found.error, CN_TABLE_ERROR * (1 - value), YELLIN_ERROR)
        pull = (value - reference) / error
        if reference == 1:
            # Yellin's way to say that even no events exclude nothing. Ours is their own C_0.
            excluded = analysis.hypotest(mu, data={"events": []}, **options).excluded
            pull = math.inf if excluded else None
        pulls.append(Pull(f"Yellin's C_max, {cl}%", case, value, reference, pull))
    return pulls


def mean_limit_pulls(row: dict[str, str]) -> list[Pull]:
    case = f"{row['regions']}, {row['statistic']} {row['known_backgrounds']}".strip()
    for kind in ("known", "unknown"):
        if row[f"{kind}_pdf"]:
            case += f", {kind} {row[f'{kind}_total']} of {row[f'{kind}_pdf']}"
    exact = row["statistic"] == "t0" and row["regions"] in ("full", "below", "above", "gaps")
    found = dh.sensitivity(
        mean_limit_spec(row),
        trials=EXACT_TRIALS if exact else LIMIT_TRIALS,
        toys=LIMIT_TOYS,
        seed=seed_of(case),
        workers=1,
    )
    pulls = []
    for name, key, error_key in (
        ("stored", "mean", "error"),
        ("recomputed", "recomputed", "recomputed_error"),
    ):
        reference = float(row[key])
        pull = (found.mean - reference) / math.hypot(found.mean_error, float(row[error_key]))
        pulls.append(Pull(f"mean limits, {name}", case, found.mean, reference, pull))
    if (row["regions"], row["statistic"]) == ("full", "t0"):
        # Here the truth is known, so the references can be judged as well.
        truth = mean_poisson_limit(float(row["unknown_total"]))
        for name, mean, error in (
            ("package", found.mean, found.mean_error),
            ("stored", float(row["mean"]), float(row["error"])),
            ("recomputed", float(row["recomputed"]), float(row["recomputed_error"])),
        ):
            pulls.append(Pull(f"closed form: {name}", case, mean, truth, (mean - truth) / error))
    return pulls


def mean_poisson_limit(events: float) -> float:
    counts = np.arange(stats.poisson.isf(1e-12, events))
    return float(stats.poisson.pmf(counts, events) @ stats.gamma.ppf(1 - ALPHA, counts + 1))


TABLES = {
    "thresholds": threshold_pulls,
    "yellin_cmax": yellin_pulls,
    "mean_limits": mean_limit_pulls,
}


def quick_rows(table: str) -> list[dict[str, str]]:
    """Rows with few events, which are cheap, spread over the methods."""
    rows = read_table(table)
    if table == "thresholds":
        return [row for row in rows if float(row["s"]) < 11]
    if table == "yellin_cmax":
        return rows[:13:4]
    cheapest: dict[tuple[str, ...], dict[str, str]] = {}
    for row in sorted(rows, key=lambda row: abs(float(row["mean"]) - 6)):
        if float(row["mean"]) < 12:
            cheapest.setdefault((row["regions"], row["statistic"], row["known_backgrounds"]), row)
    return list(cheapest.values())


def all_pulls(tables: list[str], quick: bool, workers: int) -> Iterator[Pull]:
    with ProcessPoolExecutor(workers) as pool:
        for table in tables:
            for pulls in pool.map(TABLES[table], quick_rows(table) if quick else read_table(table)):
                yield from pulls


def print_summary(pulls: list[Pull]) -> None:
    print(f"\n{'':26}{'rows':>6}{'same atom':>11}{'mean':>8}{'spread':>8}{'largest':>9}")
    for group in dict.fromkeys(pull.group for pull in pulls):
        members = [pull.pull for pull in pulls if pull.group == group]
        sizes = np.array([size for size in members if size is not None])
        print(
            f"{group:26}{len(members):6}{len(members) - len(sizes):11}"
            f"{sizes.mean():+8.2f}{sizes.std():8.2f}{max(sizes, key=abs):+9.2f}"
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only some cheap rows")
    parser.add_argument("--table", choices=TABLES, action="append", help="default: all")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    given = parser.parse_args()

    print(f"{'':26}{'value':>12}{'reference':>12}{'pull':>11}")
    pulls = []
    for pull in all_pulls(given.table or list(TABLES), given.quick, given.workers):
        size = "same atom" if pull.pull is None else f"{pull.pull:+.2f}"
        line = f"{pull.group:26}{pull.value:12.6g}{pull.reference:12.6g}{size:>11}  {pull.case}"
        print(line, flush=True)
        pulls.append(pull)
    print_summary(pulls)
    alarming = [pull for pull in pulls if abs(pull.pull or 0) > ALARM]
    for pull in alarming:
        print(f"Beyond {ALARM} sigma: {pull.group}: {pull.case} ({pull.pull:+.1f})")
    return 1 if alarming else 0


if __name__ == "__main__":
    sys.exit(main())
