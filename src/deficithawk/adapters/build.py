"""From the keys of an analysis to a model and its data."""

from collections.abc import Mapping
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
from deficithawk.adapters.uncertainties import UncertainSource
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
    given = {"signal": spec["signal"]} | {f"backgrounds.{k}": v for k, v in backgrounds.items()}
    bases = dict.fromkeys(given, base) | {"signal": signal_base or base}
    parts = [UncertainSource.parse(v, key, binned, bases[key], ledger) for key, v in given.items()]
    sources = [part.source for part in parts]
    sources += [source for part in parts for source in part.sources if source is not part.source]
    # A signal on its own gets a grid with few cells. Toys of any other model are stored under the
    # digest of its grid, and would be lost if that changed.
    is_alone = len(axes) == len(sources) == 1 and "is_part" not in spec
    if not binned and is_alone and (fitted := fitted_axis(sources[0], axes[0], observables)):
        axes = (fitted,)
    elif not binned:
        every = (source for part in parts for source in part.sources)
        shapes = [shape for source in every for shape in shapes_of(source, axes, observables)]
        axes = fine_axes(axes, shapes, ledger)
    space = Space.grid(labelled_axes(axes or _implied_axes(sources[0]), sources, bool(axes)))

    def read(source: Source, sample: int) -> Contents:
        if analysis_id and sample and binned and source.is_events_in_files:
            return _read_once(source, space, observables, analysis_id)
        is_variation = source is not parts[sample].source
        return expected_yields(source, space, observables, sample == 0, is_variation)

    contents = [read(parts[0].source, 0)]
    if not contents[0].values.any():
        raise NoSignalError(
            "signal: there is no signal inside the observables' range. "
            "Check the range and its unit, the cuts and the weights."
        )
    contents += [read(part.source, sample) for sample, part in enumerate(parts) if sample]
    signal_name = "signal" if "signal" not in backgrounds else "signal (POI)"
    builder = SampleBuilder([signal_name, *backgrounds], [found.values for found in contents])
    builder.make_signal(0)
    templates = []
    for sample, (part, found) in enumerate(zip(parts, contents, strict=True)):
        for name, (down, up) in part.uncertainties.items():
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
            if part.source.mc_statistics:
                name = f"{builder.names[sample]}_mc_statistics"
                factors = builder.add_shapesys(sample, name, found.variances, bins)
            per_cell = found.variances, simulated, source_bins, bins
            templates.append(Template(sample, 0, space.axes, *per_cell, factors))
        elif part.source.mc_statistics:
            raise InputError(
                f"{part.source.label}: `mc_statistics` needs Monte Carlo events, or a histogram "
                "with errors. Give those, or remove the key."
            )
    return Model(space, builder.build(), tuple(templates))


def _read_once(
    source: Source, space: Space, observables: Mapping[str, Any], analysis_id: str
) -> Contents:
    def read() -> tuple[Contents, Ledger]:
        own = Ledger(base=source.ledger.base)
        return expected_yields(source.recording_in(own), space, observables), own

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
    parsed = Source.parse(source, label, space.binned, base, ledger)
    return expected_yields(parsed, space, observables).values


def read_data(
    source: Any,
    space: Space,
    observables: Mapping[str, Any] | None,
    base: Path,
    ledger: Ledger,
    split: Split | None = None,
) -> Data:
    """The observed counts, or in a space with an unbinned axis the events inside its range."""
    parsed = Source.parse(source, "data", space.binned, base, ledger)
    return observed_data(parsed, space, observables, split)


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
