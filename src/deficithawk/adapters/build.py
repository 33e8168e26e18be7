"""From the keys of an analysis to a model and its data."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from deficithawk.adapters.axes import enforce_bins, read_axes
from deficithawk.adapters.binned.alignment import Contents, SourceAxis
from deficithawk.adapters.densities.fine_grid import fine_axes
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.sources.contents import labelled_axes
from deficithawk.adapters.sources.expected import expected_yields, fitted_axis, shapes_of
from deficithawk.adapters.sources.observed import observed_data
from deficithawk.adapters.sources.source import Source
from deficithawk.adapters.uncertainties import read_uncertain
from deficithawk.digests import digest
from deficithawk.errors import InputError
from deficithawk.memory import Cache
from deficithawk.model.arrays import Floats
from deficithawk.model.builder import SampleBuilder
from deficithawk.model.data import Data
from deficithawk.model.model import Model
from deficithawk.model.space import Axis, Space
from deficithawk.model.split import Split
from deficithawk.model.templates import Template, independent_bins

__all__ = ["NoSignalError", "build_model", "read_axes", "read_data", "read_yields"]

# Binned simulated backgrounds, with what reading them left on record. Up to so many cells in all.
_backgrounds: Cache[tuple[Contents, Ledger]] = Cache(2e6, lambda kept: kept[0].values.size)


class NoSignalError(InputError):
    """The signal was read, and is zero everywhere."""


def build_model(
    spec: Mapping[str, Any],
    base: Path,
    ledger: Ledger,
    signal_base: Path | None = None,
    analysis_id: str | None = None,
) -> Model:
    """The model given by `observables`, `signal` and `backgrounds`; paths start at `base`.

    Models with one `analysis_id`, such as the points of a scan, differ only in their signal. A
    process reads the events of their binned backgrounds once.
    """
    if spec.get("signal") is None:
        raise InputError(
            "There is no signal. Add `signal`: the events expected at POI = 1. "
            "Or pick a point of a scan with `patch`."
        )
    observables = spec.get("observables") or {}
    axes = read_axes(observables, "observables", base, ledger)
    binned = all(axis.binned for axis in axes)
    backgrounds = {str(name): given for name, given in (spec.get("backgrounds") or {}).items()}
    parse = partial(Source.parse, binned=binned, base=base, ledger=ledger, observables=observables)
    parts = [read_uncertain(spec["signal"], "signal", partial(parse, base=signal_base or base))]
    parts += [read_uncertain(v, f"backgrounds.{k}", parse) for k, v in backgrounds.items()]
    # For each sample, the central source and then its variations.
    families = [
        [source, *(side for sides in own.values() for side in sides if isinstance(side, Source))]
        for source, own in parts
    ]
    central = [source for source, _ in parts]
    sources = central + [source for family in families for source in family[1:]]
    # A signal on its own gets a grid with few cells. Toys of any other model are stored under the
    # digest of its grid, and would be lost if that changed.
    is_alone = len(axes) == len(sources) == 1 and "is_part" not in spec
    if not binned and is_alone and (fitted := fitted_axis(sources[0], axes[0])):
        axes = (fitted,)
    elif not binned:
        shapes = [shape for own in families for source in own for shape in shapes_of(source, axes)]
        axes = fine_axes(axes, shapes, ledger)
    space = Space.grid(labelled_axes(axes or _implied_axes(sources[0]), sources, bool(axes)))

    def read(source: Source, sample: int) -> Contents:
        if analysis_id and sample and binned and source.is_events_in_files:
            return _read_once(source, space, analysis_id)
        return expected_yields(source, space, sample == 0, source is not central[sample])

    contents = [read(central[0], 0)]
    if not contents[0].values.any():
        raise NoSignalError(
            "signal: there is no signal inside the observables' range. "
            "Check the range and its unit, the cuts and the weights."
        )
    contents += [read(source, sample) for sample, source in enumerate(central) if sample]
    signal_name = "signal" if "signal" not in backgrounds else "signal (POI)"
    builder = SampleBuilder([signal_name, *backgrounds], [found.values for found in contents])
    builder.make_signal(0)
    templates = []
    for sample, ((source, uncertainties), found) in enumerate(zip(parts, contents, strict=True)):
        for name, (down, up) in uncertainties.items():
            if isinstance(down, float) and isinstance(up, float):
                builder.add_normsys(sample, name, down, up)
                continue
            low, high = (
                read(side, sample).values if isinstance(side, Source) else side * found.values
                for side in (down, up)
            )
            builder.add_histosys(sample, name, low, high)
        if found.variances is not None:
            source_bins = np.arange(space.size) if found.source_bins is None else found.source_bins
            simulated = np.broadcast_to(found.simulated, space.size)
            bins, factors = independent_bins(source_bins, simulated, space.axes), None
            if source.mc_statistics:
                name = f"{builder.names[sample]}_mc_statistics"
                factors = builder.add_shapesys(sample, name, found.variances, bins)
            per_cell = found.variances, simulated, source_bins, bins
            templates.append(Template(sample, 0, space.axes, *per_cell, factors))
        elif source.mc_statistics:
            raise InputError(
                f"{source.label}: `mc_statistics` needs Monte Carlo events, or a histogram "
                "with errors. Give those, or remove the key."
            )
    return Model(space, builder.build(), tuple(templates))


def _read_once(source: Source, space: Space, analysis_id: str) -> Contents:
    def read() -> tuple[Contents, Ledger]:
        own = Ledger(base=source.ledger.base)
        return expected_yields(source.recording_in(own), space), own

    bins = [(axis.name, digest(axis.edges)) for axis in space.axes]
    key = analysis_id, source.label, repr(source.spec), *bins
    contents, own = _backgrounds.get_or_compute(key, read)
    source.ledger.include(own)
    return contents


def read_yields(
    source: Any,
    label: str,
    space: Space,
    observables: Mapping[str, Any] | None,
    base: Path,
    ledger: Ledger,
) -> Floats:
    """The expected events of one background in each cell of an existing space."""
    parsed = Source.parse(source, label, space.binned, base, ledger, observables)
    return expected_yields(parsed, space).values


def read_data(
    source: Any,
    space: Space,
    observables: Mapping[str, Any] | None,
    base: Path,
    ledger: Ledger,
    split: Split | None = None,
) -> Data:
    """The observed counts, or in a space with an unbinned axis the events inside its range."""
    parsed = Source.parse(source, "data", space.binned, base, ledger, observables)
    return observed_data(parsed, space, split)


def _implied_axes(signal: Source) -> tuple[Axis, ...]:
    """The axes that a signal brings along when no observables are declared."""
    if not signal.is_binned or "response" in signal.spec:
        raise InputError(
            "There are no observables. Add `observables`, such as {x: {range: [0, 1]}}, "
            "or give the signal as a histogram or as one number per bin."
        )
    histogram = signal.histogram()
    if histogram.is_list and (histogram.values.ndim == 1 or histogram.has_axes):
        enforce_bins(histogram.values.size, "signal")
        if any(name.lower() == "total" for bins in histogram.axes for name in bins.labels or ()):
            raise InputError("signal: its row `Total` would count events twice. Remove that row.")
        if histogram.values.size:
            return (Axis("bin", np.arange(histogram.values.size + 1.0)),)
    if histogram.is_list:
        raise InputError("signal: give a flat list with one number per bin, or add `observables`.")
    # A table's variable with one bin only repeats a cut.
    own = [bins for bins in histogram.axes if bins.size > 1 or histogram.rows is None]
    own = own or list(histogram.axes[:1])
    names = [bins.name for bins in own]
    if not all(names) or len(set(names)) < len(names):
        names = ["xyz"[k] if len(names) <= 3 else f"x{k}" for k in range(len(names))]
    edges = (np.arange(b.size + 1) if b.edges is None or b.are_points else b.edges for b in own)
    declared = {name: {"edges": each} for name, each in zip(names, edges, strict=True)}
    axes = zip(read_axes(declared, "signal, histogram axes"), own, strict=True)
    return tuple(SourceAxis(axis.name, axis.edges, title=bins.title) for axis, bins in axes)
