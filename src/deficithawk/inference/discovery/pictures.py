"""The projections of a discovery's data and model: a limit's, with the core and the best fit."""

from dataclasses import replace

import numpy as np

from deficithawk.inference.describe import cut_ends
from deficithawk.inference.projections import projections
from deficithawk.model.arrays import Mask
from deficithawk.model.data import Data
from deficithawk.model.space import Channel
from deficithawk.results.parts import Projection
from deficithawk.results.types import Discovery
from deficithawk.statistic.hawk import Hawk


def with_core(found: Discovery, hawk: Hawk, cells: Mask, data: Data) -> Discovery:
    """`cells` are the core's."""
    if not found.projections:
        return found
    yields, space = hawk.yields, hawk.yields.space
    signal = hawk.signal_at(found.region_poi * hawk.events_per_poi)
    in_core = projections(yields, data, signal, cells.astype(float), cut_ends(found.core))
    grids = {c.name: (c, cells[s]) for c, s in zip(space.channels, space.slices, strict=True)}
    views = []
    for of_winner, of_core in zip(found.projections, in_core, strict=True):
        channel, own = grids[of_winner.channel]
        # Along an observable that the core does not cut, its own events are the ones to see.
        uncut = (
            len(of_winner.axes) == 1 < len(channel.axes) and _held(of_winner, channel, own).all()
        )
        view, fitted = of_core if uncut else of_winner, None
        # Only a signal that is linear in the POI can be scaled to its best fit.
        if found.discovery and found.best_fit and yields.growth is None:
            fitted = [events * found.best_fit / found.region_poi for events in view.signal]
        views.append(replace(view, core=_held(view, channel, own).tolist(), best_fit=fitted))
    return replace(found, projections=views)


def _held(view: Projection, channel: Channel, cells: Mask) -> Mask:
    """The bins whose middles reach into these cells of the channel."""
    edges = {axis.name: np.array(axis.edges) for axis in view.axes}
    hidden = tuple(k for k, axis in enumerate(channel.axes) if axis.name not in edges)
    middles = [
        axis.index((edges[axis.name][:-1] + edges[axis.name][1:]) / 2)
        for axis in channel.axes
        if axis.name in edges
    ]
    return np.asarray(cells.reshape(channel.shape).any(axis=hidden))[np.ix_(*middles)].ravel()
