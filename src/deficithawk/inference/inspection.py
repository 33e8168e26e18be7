"""The model and the regions, as they were understood."""

from collections.abc import Mapping

import numpy as np

from deficithawk.inference.describe import describe_all, describe_auto
from deficithawk.inference.projections import projections
from deficithawk.model.arrays import Floats
from deficithawk.model.data import Data
from deficithawk.model.yields import Yields
from deficithawk.regions.listing import region_count
from deficithawk.results.parts import ChannelYields, Observable
from deficithawk.results.types import Inspection
from deficithawk.statistic.hawk import Hawk

_MOST_REGIONS = 2_000


def inspection(
    yields: Yields, hawk: Hawk | None, unknown: Mapping[str, Floats], data: Data | None
) -> Inspection:
    """`hawk` is None without regions or signal, and `data` unless it was asked for."""
    space = yields.space
    counts = None if data is None else data.cell_counts(space)
    channels = [
        ChannelYields(
            name=channel.name,
            bins=channel.size if all(axis.binned for axis in channel.axes) else 0,
            signal=float(yields.signal[span].sum()),
            background=float(yields.background[span].sum()),
            observed=None if counts is None else float(counts[span].sum()),
        )
        for channel, span in zip(space.channels, space.slices, strict=True)
        if channel.name is not None
    ]
    observables = [
        Observable(
            name=axis.name,
            channel=channel.name,
            unit=axis.unit,
            range=axis.edges[[0, -1]].tolist(),
            edges=axis.edges.tolist() if axis.binned else None,
        )
        for channel in space.channels
        for axis in channel.axes
    ]
    totals = {
        "signal": float(yields.signal.sum()),
        "backgrounds": {name: float(each.sum()) for name, each in yields.backgrounds.items()},
        "unknown": {name: float(each.sum()) for name, each in unknown.items()},
    }
    views = projections(yields, data, yields.signal, np.zeros(space.size), {})
    return Inspection(
        channels=channels,
        observables=observables,
        yields=totals,
        regions=describe_all(hawk, hawk.events_per_poi, None, _MOST_REGIONS) if hawk else [],
        region_count=0 if hawk is None else region_count(hawk.regions, hawk.shape),
        auto=[] if hawk is None else describe_auto(hawk),
        observed=None if counts is None else float(counts.sum()),
        projections=[] if data is None else views,
        blind_projections=views if data is None else [],
    )
