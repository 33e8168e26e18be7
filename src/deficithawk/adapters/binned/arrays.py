"""An array of an HDF5 or NumPy file as a histogram, with the axes that the file gives it."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.binned.histogram import Bins, Histogram
from deficithawk.adapters.binned.objects import bins_between
from deficithawk.adapters.columnar.arrays import (
    Arrays,
    ArrayTable,
    as_text,
    attribute,
    from_objects,
    original,
)
from deficithawk.adapters.columnar.hdf5 import dimension_scales
from deficithawk.adapters.tables.headers import plain_name
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats

_VALUES = ("values", "counts", "contents", "hist", "sumw")
_VARIANCES = ("variances", "sumw2")
_EDGES = ("edges", "bin_edges", "bins")
# The attributes in which multihist and HDF5 itself name an array's axes.
_NAMES = ("axis_names", "DIMENSION_LABELS")


def from_arrays(
    arrays: Arrays, name: Any, spec: Mapping[str, Any], observables: Sequence[str], label: str
) -> tuple[Histogram, str] | None:
    """With the header of its values. None for a `column` that is to be read from a table."""
    if isinstance(name, int) and "" not in arrays:
        name = ArrayTable(arrays, spec.get("tree"), [], label).key(name)
    own = name.strip("/") if isinstance(name, str) and "" not in arrays else ""
    own = f"{spec.get('tree', '')}/{own}".strip("/")
    choices = [own, *(f"{own}/{each}".lstrip("/") for each in _VALUES), f"templates/{own}"]
    if not own and name is None:
        only = [path for path in arrays if not path.startswith("bins/")]
        choices += only if len(only) == 1 else []
    path = next((c for c in choices if c in arrays and not arrays[c].dtype.names), None)
    if "column" in spec and (path is None or not isinstance(name, str)):
        return None
    if path is None:
        raise InputError(f"{label} has no histogram {name!r}. {suggest(own, arrays)}")

    def read(path: str) -> Floats:
        what, remedy = f"{label}, bins of {path or 'its array'}", "Use coarser bins."
        ceilings.enforce(math.prod(arrays[path].shape), ceilings.STORED_BINS, what, remedy)
        if (numbers := arrays[path][:]).dtype.kind not in "biuf":
            raise InputError(f"{label}, {path}: this must hold plain numbers.")
        return numbers.astype(np.float64)

    values, (group, slash, last) = read(path), path.rpartition("/")
    axes = _array_axes(arrays, path, observables, "column" in spec, label)
    if axes is None and "column" in spec and values.ndim == 1:
        return None
    beside = [f"{path}_{each}" for each in _VARIANCES]
    beside += [group + slash + each for each in _VARIANCES if last in _VALUES]
    variances = next((read(each) for each in beside if each in arrays), None)
    if isinstance(errors := spec.get("errors"), str):
        stated = next((p for p in (group + slash + errors, errors.strip("/")) if p in arrays), None)
        if stated is None:
            raise InputError(f"{label} has no errors {errors!r}. {suggest(errors, arrays)}")
        variances = read(stated) ** 2
    if variances is not None and not (variances.shape == values.shape and np.all(variances >= 0)):
        raise InputError(f"{label}: give {path!r} one variance for each bin, 0 or more.")
    histogram = Histogram.on_grid(axes or [*map(Bins, values.shape)], values, variances)
    is_list = values.ndim == 1 and "column" in spec
    is_list |= any(bins.edges is None for bins in histogram.axes)
    return (
        replace(histogram, is_list=is_list, names_bind=True, stated_errors=errors is not None),
        f"{last} [{attribute(arrays[path], 'units', 'unit')}]",
    )


def _array_axes(
    arrays: Arrays, path: str, observables: Sequence[str], optional: bool, label: str
) -> list[Bins] | None:
    """The axes that the file gives an array. `optional` edges are passed over if they misfit."""
    shape, (group, slash, _) = arrays[path].shape, path.rpartition("/")
    above = "".join(group.rpartition("/")[:2])
    if any(p.startswith((f"{above}ref_axes/", f"{group}/binning/")) for p in arrays) or (
        "isdensity" in attribute(getattr(arrays[path], "parent", None), "datatype")
    ):
        raise InputError(
            f"{label}: {path!r} belongs to a histogram of UHI or LEGEND, whose axes are not read "
            "from the file. Load it with its own library, and give it as a hist.Hist."
        )
    attributes = getattr(original(arrays[path]), "attrs", {})
    stored = [(own, arrays[own]) for own in _edge_paths(arrays, path, observables)]
    stored = stored or dimension_scales(arrays[path])
    stored = (
        stored or [(own, np.asarray(attributes[own])) for own in _EDGES if own in attributes][:1]
    )
    if [own.shape for _, own in stored] not in ([(n + k,) for n in shape] for k in (0, 1)):
        stored = []
    meant = [start + own for start in (f"{path}_", group + slash) for own in (*_EDGES, "xedges")]
    if (
        not stored
        and not optional
        and (misfit := {*meant, f"{above}bins/0"} & set(arrays) - {path})
    ):
        raise InputError(
            f"{label}: {min(misfit)} must have one edge more than {path!r} has bins. "
            "To take its numbers without edges, name it as `column`."
        )
    names = [as_text(own) for key in _NAMES for own in np.ravel(attributes.get(key, []))]
    if not stored:
        # Names alone can only tell the order of the observables.
        is_order = len(shape) > 1 and sorted(map(plain_name, names)) == sorted(
            map(plain_name, observables)
        )
        return [
            Bins(size, name=own) for size, own in zip(shape, names, strict=False) if is_order
        ] or None
    axes = []
    for k, (own, array) in enumerate(stored):
        name = attribute(array, "name", "NAME") or "".join(names[k : k + 1])
        stem = re.sub(r"_?(bin_)?edges_?\d*|_?bins|^\d+$", "", own.rpartition("/")[2])
        unit = attribute(array, "units", "unit")
        title = f"{name or stem or ' '} [{unit}]" if unit else name or stem
        name, numbers = name if name.isidentifier() else "", from_objects(array[:])
        if numbers.dtype == object:
            axes.append(Bins(shape[k], None, tuple(numbers), name, title))
        elif len(numbers) == shape[k]:
            axes.append(Bins(shape[k], np.array([numbers] * 2, dtype=float), None, name, title))
        else:
            axes.append(bins_between(numbers.astype(np.float64), label, name, title))
    return axes


def _edge_paths(arrays: Arrays, path: str, observables: Sequence[str]) -> list[str]:
    """The edges of `radon` are `radon_edges`, those of its group, or the `bins/0` of XENON."""
    shape, folder = arrays[path].shape, "".join(path.rpartition("/")[:2])
    above = "".join(folder[:-1].rpartition("/")[:2])
    families = [*([own] for own in _EDGES), ["xedges", "yedges", "zedges"]]
    families += [[f"{stem}{k}" for k in range(len(shape))] for stem in ("bins/", "edges_", "edges")]
    # Edges that are named after an observable, or after a quantity that is no array itself.
    stems = [own.removesuffix("_edges") for own in arrays if own.endswith("_edges")]
    others = [own.removeprefix(folder) for own in stems if own not in arrays]
    for pattern in ("{}_edges", "edges_{}", "{}_bins", "{}"):
        families += [[*map(pattern.format, names)] for names in permutations(observables[:4])]
    families += [[f"{own}_edges" for own in names] for names in permutations(others[:4])]
    for prefix in (f"{path}_", folder, above):
        for names in families:
            paths = [prefix + name for name in names[: len(shape)]]
            if [arrays[own].shape for own in paths if own in arrays] == [(n + 1,) for n in shape]:
                return paths
    return []
