"""The `observables` of an analysis as axes."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.opening import open_table
from deficithawk.adapters.paths import find_file
from deficithawk.adapters.tables.headers import require_unit
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Axis

# Keys of a region mapping, which could not also name an observable there.
_RESERVED = ("where", "name", "min_signal_fraction")


def read_axes(
    observables: Mapping[str, Any],
    label: str,
    base: Path = Path(),
    ledger: Ledger | None = None,
) -> tuple[Axis, ...]:
    """One axis per observable. An unbinned one has just its range for edges.

    `base` and `ledger` serve edges that are read from a table.
    """
    ceilings.enforce(len(observables), ceilings.OBSERVABLES, f"{label}, observables", "Use fewer.")
    axes: list[Axis] = []
    for name, spec in observables.items():
        if name in _RESERVED:
            raise InputError(
                f"{label}: {name!r} is a keyword of regions. Rename the observable, "
                f"and give it `expr: {name}`."
            )
        axes.append(_read_axis(str(name), spec, f"{label}.{name}", base, ledger or Ledger()))
        enforce_bins(math.prod(axis.size for axis in axes), label)
    return tuple(axes)


def enforce_bins(count: float, label: str) -> None:
    remedy = "Use coarser bins or fewer observables."
    ceilings.enforce(count, ceilings.BINS, f"{label}, number of bins", remedy)


def as_numbers(values: Any, label: str) -> Floats:
    """A list or any kind of array as a new array of doubles; an empty entry becomes NaN."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        if isinstance(values, np.ma.MaskedArray):
            return np.where(np.ma.getmaskarray(values), np.nan, array.astype(np.float64))
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{label}: this must hold only numbers, in rows of equal length if it has rows."
        ) from None


def _read_axis(name: str, spec: Any, label: str, base: Path, ledger: Ledger) -> Axis:
    given = set(spec) & {"edges", "bins", "range"} if isinstance(spec, Mapping) else set()
    if given not in ({"edges"}, {"bins", "range"}, {"range"}):
        raise InputError(
            f"{label}: give `edges`, or `bins` with `range`, or `range` alone to leave it unbinned."
        )
    if spec.get("log") and "bins" not in spec:
        raise InputError(f"{label}: `log` spaces the `bins` of a `range`. Add these, or remove it.")
    if "edges" in spec:
        edges = spec["edges"]
        if isinstance(edges, Mapping):
            edges = _table_edges(edges, spec.get("unit"), f"{label}.edges", base, ledger)
        return Axis(name, _checked_edges(edges, f"{label}.edges"), spec.get("unit"))
    ends = checked_range(spec["range"], f"{label}.range")
    if "bins" not in spec:
        return Axis(name, ends, spec.get("unit"), binned=False)
    enforce_bins(spec["bins"], label)
    if spec.get("log") and ends[0] <= 0:
        raise InputError(f"{label}: `log` needs a range above 0. Raise its low end.")
    edges = even_edges(ends[0], ends[1], int(spec["bins"]), bool(spec.get("log")))
    return Axis(name, _checked_edges(edges, label), spec.get("unit"))


def even_edges(low: float, high: float, bins: int, log: bool = False) -> Floats:
    """Equal bins whose edges are the decimals a user would write, where rounding alone differs.

    NumPy's fourth edge of ten in [0, 1] lies just above 0.3, and an event at 0.3 below it.
    """
    edges = (np.geomspace if log else np.linspace)(low, high, bins + 1)
    size = edges if log else max(abs(low), abs(high))
    with np.errstate(all="ignore"):
        digits = 11 - np.floor(np.log10(size))
        power = 10.0 ** np.abs(digits)
        short = np.where(digits > 0, np.rint(edges * power) / power, np.rint(edges / power) * power)
        slack = (32 if log else 4) * np.spacing(size)
        edges = np.where(np.abs(short - edges) <= slack, short, edges) + 0.0
    edges[[0, -1]] = low, high
    return edges


def checked_range(values: Any, label: str) -> Floats:
    if len(ends := _checked_edges(values, label)) != 2:
        raise InputError(f"{label}: give two numbers, [low, high].")
    return ends


def _checked_edges(values: Any, label: str) -> Floats:
    edges = as_numbers(values, label)
    if edges.ndim != 1 or len(edges) < 2:
        raise InputError(f"{label}: give a flat list of at least two numbers.")
    if not np.all(np.abs(edges) < 1e300):
        raise InputError(f"{label}: edges must be finite. Use a large number for an open end.")
    if len(falling := np.flatnonzero(np.diff(edges) <= 0)):
        first, second = edges[falling[0] : falling[0] + 2]
        raise InputError(
            f"{label}: the values must increase, but {second:.10g} follows {first:.10g}."
        )
    return edges


def _table_edges(
    spec: Mapping[str, Any], unit: str | None, label: str, base: Path, ledger: Ledger
) -> Floats:
    keys = [key for key in ("column", "low", "high") if key in spec]
    if keys not in ([], ["column"], ["low", "high"]):
        raise InputError(f"{label}: give either `column`, or both `low` and `high`.")
    columns = [spec[key] for key in keys] or [0]
    file = find_file(spec.get("path"), base, label, ledger)
    with open_table(file, spec, columns, label, ledger) as table:
        if not keys and table.width > 1:
            raise InputError(
                f"{table.label} has several columns. Add `column`, or `low` and `high`."
            )
        require_unit(table.header(columns[0]), unit, table.label)
        low, *highs = table.numbers(columns)
    if not highs:
        return low
    (high,), label = highs, table.label
    # Each edge is written twice, perhaps rounded differently.
    apart = np.flatnonzero(np.abs(low[1:] - high[:-1]) > 1e-3 * np.abs(high - low)[1:])
    if len(apart):
        k = apart[0]
        raise InputError(
            f"{label}: bin {k} ends at {high[k]:.10g}, but bin {k + 1} starts at "
            f"{low[k + 1]:.10g}. List adjoining bins in rising order."
        )
    return np.append(low, high[-1:])
