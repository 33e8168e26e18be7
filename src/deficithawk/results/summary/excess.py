"""What to say about the significances of a scan, and about those that a study expects."""

import math
from statistics import NormalDist

from deficithawk.results.parts import ScanPoint
from deficithawk.results.points import has_significances
from deficithawk.results.summary.words import MISSING, counted, measured, number
from deficithawk.results.types import Scan, Sensitivity


def sigmas(value: float | None, is_bound: bool = False) -> str:
    if value is None:
        return MISSING
    return f"at least {math.floor(10 * value) / 10:g}" if is_bound else f"{value:.2f}"


def largest_excess(scan: Scan) -> ScanPoint | None:
    """None in a shard that does not hold it."""
    if scan.largest_excess is not None:
        return next((point for point in scan.points if point.name == scan.largest_excess), None)
    tested = (point for point in scan.points if point.significance is not None)
    return max(tested, key=lambda point: point.significance or 0, default=None)


def scan_facts(scan: Scan) -> list[tuple[str, str]]:
    facts = []
    if (top := largest_excess(scan)) and top.significance:
        local = sigmas(top.significance, top.significance_is_bound)
        facts.append(("Largest excess", f"{local} sigma (local) at {top.name}"))
    if scan.global_significance is not None:
        text = f"{sigmas(scan.global_significance, scan.global_significance_is_bound)} sigma"
        if not scan.global_significance:
            text = "0 sigma: most experiments without signal have a larger excess"
        elif scan.global_significance_error:
            text += f" (Monte Carlo error {scan.global_significance_error:.2g})"
        facts.append(("Global significance", text + ", over all shards" * bool(scan.shard)))
    elif scan.shard and scan.shard[0] > 1 and has_significances(scan):
        facts.append(("Global significance", "in shard 1, and in the merged scan"))
    return facts


def looking_elsewhere(scan: Scan) -> str:
    """A caution about the scan's lower limits, if it has any."""
    claims = sum(bool(point.lower_limit) for point in scan.points)
    if not claims or (len(scan.points) == 1 and not scan.shard):
        return ""
    remedy = "None of them is a discovery unless it allows for that."
    if scan.global_significance is not None:
        value = sigmas(scan.global_significance, scan.global_significance_is_bound)
        remedy = f"The global significance allows for that, and is {value} sigma."
    return (
        f"Lower limits are local, and {claims:,} of {counted(len(scan.points), 'signal')} "
        f"{'has' if claims == 1 else 'have'} one. Among many signals some arise by chance "
        f"(the look-elsewhere effect). {remedy}"
    )


def power_facts(result: Sensitivity) -> list[tuple[str, str]]:
    """For one true signal."""
    facts = []
    if result.power is not None:
        power = measured(result.power, result.power_error)
        facts.append(("Median significance", f"{sigmas(result.median_significance)} sigma"))
        facts.append((f"Power at {number(result.threshold)} sigma", f"{power} (Monte Carlo error)"))
    if result.discovery_power is not None:
        power = measured(result.discovery_power, result.discovery_power_error)
        facts.append(("Discovery power", f"{power}: {claim_words(result)}"))
    return facts


def claim_words(result: Sensitivity) -> str:
    """What `discovery_power` is the chance of."""
    block, cl = result.settings.get("discovery", {}), result.settings.get("cl", 0.9)
    level = block.get("core_cl", (1 + cl) / 2 if block.get("one_sided") else cl)
    needed = max(NormalDist().inv_cdf(level), block.get("min_significance", 0))
    return f"a lower limit above 0, which takes about {needed:.2g} sigma"
