"""The `response` of a source: a matrix from bins of a true quantity to measured bins."""

import fnmatch
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deficithawk.adapters.axes import as_numbers, checked_range, read_axes
from deficithawk.adapters.binned.alignment import Contents
from deficithawk.adapters.binned.histogram import Bins, Histogram
from deficithawk.adapters.binned.pieces import ends_on
from deficithawk.adapters.sources.source import Source
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Axis

# Probabilities that were stored to three digits may sum to this much.
_LARGEST_SUM = 1.01


def through_response(
    source: Source, axes: Sequence[Axis], true_contents: Callable[[Axis], Contents]
) -> Histogram:
    """What `true_contents` gives for the matrix's true bins, in its measured ones.

    The variances are those of simulated events that each went to one measured bin.
    """
    keys, label = source.spec["response"], f"{source.label}.response"
    if not isinstance(keys, Mapping) or len({"matrix", "columns", "histogram"} & set(keys)) != 1:
        raise InputError(f"{label}: give one of `matrix`, `columns` and `histogram`.")
    if "observable" not in keys and len(axes) > 1:
        raise InputError(f"{label}: name the true quantity, as in `observable: recoil_energy`.")
    name = keys.get("observable", axes[0].name)
    unit = keys.get("unit", None if "observable" in keys else axes[0].unit)

    def edges_under(key: str, unit: str | None) -> Floats:
        given = keys[key]
        if isinstance(given, Mapping) and "path" in keys:
            given = {"path": keys["path"], **given}
        declared = {key: {"edges": given, "unit": unit}}
        return read_axes(declared, label, source.base, source.ledger)[0].edges

    matrix, place = _matrix(keys, source, label), keys.get("true_axis", 0)
    if matrix.values.ndim < max(2, place + 1) or matrix.rows is not None:
        raise InputError(f"{label}: give a grid, with a row for each true bin.")
    chances, measured = np.moveaxis(matrix.values, place, 0), list(matrix.axes)
    own = measured.pop(place)
    if "true_edges" in keys:
        edges = edges_under("true_edges", unit)
    elif own.edges is not None:
        low, high = ends_on(own, Axis(name, own.edges, unit), label)
        edges = np.append(low, high[-1])
    else:
        raise InputError(f"{label}: add `true_edges`, the bin edges of the true {name!r}.")
    if "measured_edges" in keys:
        measured = [Bins.between(edges_under("measured_edges", axes[0].unit))]
    elif not all(axis.binned for axis in axes) and not matrix.has_axes:
        raise InputError(f"{label}: with an unbinned observable, add `measured_edges`.")
    if chances.shape != (shape := (len(edges) - 1, *(bins.size for bins in measured))):
        raise InputError(
            f"{label}: its shape is {chances.shape}, and its edges need {shape}. Give a row for "
            "each true bin, or set `true_axis`."
        )
    _require_chances(chances, edges, label)
    if "true_range" in keys:
        edges = np.clip(edges, *checked_range(keys["true_range"], f"{label}.true_range"))
        chances, edges = chances[np.diff(edges) > 0], np.unique(edges)
        if not len(chances):
            raise InputError(f"{label}.true_range: none of the true bins lies inside it.")
    true = true_contents(Axis(name, edges, unit))
    values = np.tensordot(true.values, chances, 1)
    variances = None if true.variances is None else np.tensordot(true.variances, chances, 1)
    return replace(matrix, axes=tuple(measured), values=values, variances=variances, flow=0.0)


def _matrix(keys: Mapping[str, Any], source: Source, label: str) -> Histogram:
    if "matrix" in keys:
        return Histogram.listing(as_numbers(keys["matrix"], f"{label}.matrix"))
    stored = {key: keys[key] for key in ("path", "tree", "histogram") if key in keys}
    if "histogram" in keys:
        return Source.parse(stored, label, True, source.base, source.ledger).histogram()
    with Source("column", stored, label, source.base, source.ledger).table([]) as table:
        if isinstance(columns := keys["columns"], str):
            columns = [name for name in table.names if fnmatch.fnmatchcase(name, keys["columns"])]
        if not columns:
            hint = suggest(keys["columns"], table.names)
            raise InputError(f"{label}.columns: none matches {keys['columns']!r}. {hint}")
        return Histogram.listing(np.column_stack(table.numbers(columns)))


def _require_chances(chances: Floats, edges: Floats, label: str) -> None:
    rows = chances.reshape(len(chances), -1)
    if len(bad := np.flatnonzero(~((rows >= 0).all(axis=1) & (rows.sum(axis=1) <= _LARGEST_SUM)))):
        k = bad[0]
        raise InputError(
            f"{label}: the row of the true bin {edges[k]:g} to {edges[k + 1]:g} sums to "
            f"{rows[k].sum():.4g}, and its least entry is {rows[k].min():.4g}. Each entry is the "
            "probability of a measured bin. Divide counts by the events generated in their true "
            "bin, and check `true_axis`."
        )
