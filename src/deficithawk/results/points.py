"""A scan's points as every table and plot shows them."""

import math

from deficithawk.results.parts import ScanPoint
from deficithawk.results.types import Scan


def point_status(point: ScanPoint) -> str:
    """One word for how a scan point ended."""
    if point.error is not None:
        return "failed"
    if point.upper_limit is None:
        return "blind" if point.band else "failed"
    if point.empty or not point.upper_limit or (point.lower_limit or 0) > point.upper_limit:
        return "empty"
    return "power-constrained" if point.power_constrained else "ok"


def has_limit(point: ScanPoint) -> bool:
    """The ends of an empty interval are no limits, and must never pass for an exclusion."""
    return point_status(point) in ("ok", "power-constrained")


def has_significances(scan: Scan) -> bool:
    return any(point.significance is not None for point in scan.points)


def is_blind(scan: Scan) -> bool:
    return {point_status(point) for point in scan.points} - {"failed"} == {"blind"}


def parameter_names(scan: Scan) -> list[str]:
    """The declared parameters, then any others that a point has."""
    found = (name for point in scan.points for name in point.parameters)
    return list(dict.fromkeys([*(parameter.name for parameter in scan.parameters), *found]))


def sorted_points(scan: Scan) -> list[ScanPoint]:
    """By the first parameter, then the second, and so on; otherwise in the order given."""
    names = parameter_names(scan)

    def rank(value: float | str | None) -> tuple[float, str]:
        if isinstance(value, str):
            return math.inf, value
        return (math.inf if value is None else value), ""

    return sorted(scan.points, key=lambda p: [rank(p.parameters.get(name)) for name in names])
