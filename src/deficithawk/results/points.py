"""A scan's points as every summary, table and plot shows them."""

import math
from typing import Any

from deficithawk.results.parts import Quantity, ScanPoint
from deficithawk.results.types import Scan

_LIMITS = ("upper_limit", "upper_limit_error", "lower_limit", "poi_limit")


class ScanTable:
    """A row for each point, sorted by the first parameter, then the second, and so on.

    `table["upper_limit"]` is a field of every point, and `table["band.median"]` one of its band or
    region. `parameters` has the values of the declared ones, then of any others that a point has.
    `status` is one word for how each point ended.
    """

    def __init__(self, scan: Scan) -> None:
        declared = {parameter.name: parameter for parameter in scan.parameters}
        names = dict.fromkeys([*declared, *(name for p in scan.points for name in p.parameters)])
        self.points = sorted(scan.points, key=lambda p: [_rank(p.parameters.get(n)) for n in names])
        self.parameters = {
            declared.get(name, Quantity(name=name)): [p.parameters.get(name) for p in self.points]
            for name in names
        }
        self.status = list(map(_status, self.points))
        self.has_limit = [status in ("ok", "power-constrained") for status in self.status]
        self.blind = set(self.status) - {"failed"} == {"blind"}
        self.has_significances = any(point.significance is not None for point in self.points)

    def __getitem__(self, field: str) -> list[Any]:
        """None where missing. The ends of an empty interval must never pass for limits."""
        cells: list[Any] = self.points
        if field in _LIMITS:
            cells = [p if has else None for p, has in zip(cells, self.has_limit, strict=True)]
        for name in field.split("."):
            cells = [None if cell is None else getattr(cell, name) for cell in cells]
        return cells

    def having(self, status: str) -> list[ScanPoint]:
        return [p for p, own in zip(self.points, self.status, strict=True) if own == status]


def _status(point: ScanPoint) -> str:
    if point.error is not None:
        return "failed"
    if point.upper_limit is None:
        return "blind" if point.band else "failed"
    if point.empty or not point.upper_limit or (point.lower_limit or 0) > point.upper_limit:
        return "empty"
    return "power-constrained" if point.power_constrained else "ok"


def _rank(value: float | str | None) -> tuple[float, str]:
    if isinstance(value, str):
        return math.inf, value
    return (math.inf if value is None else value), ""
