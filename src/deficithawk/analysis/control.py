"""Which channels an analysis trusts to hold no unknown background."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from deficithawk.analysis.inputs import Inputs
from deficithawk.model.arrays import Mask
from deficithawk.model.model import Control, Model
from deficithawk.model.yields import Yields
from deficithawk.nuisances.auto_control import automatic_control
from deficithawk.nuisances.choice import choose_control
from deficithawk.nuisances.record import listed
from deficithawk.regions.choices import Product
from deficithawk.regions.core import single_region
from deficithawk.regions.resolve import without_quantiles
from deficithawk.regions.sets import Place


def with_control(
    model: Model, inputs: Inputs, regions: list[Product], core: list[Product]
) -> Model:
    """The model with the control channels that the user named, or else that are chosen for it.

    `core` is that of a profile discovery analysis, if there is one.
    """
    given = inputs.origin.control
    if model.control is not None:
        return replace(model, control=_without(model.control, inputs.distrusted))
    # To name a channel in a region is to suspect it, unless the core vouches for it.
    distrusted = _named_channels(regions) - _named_channels(core)
    if inputs.distrusted is not None:
        distrusted.add(inputs.distrusted)
    if given == "auto" or (given is None and any(product.auto for product in regions)):
        cell, space = np.arange(model.space.size), model.space
        spans = dict(zip(space.channel_names, space.slices, strict=False))
        if names := automatic_control(model, distrusted):
            channels = {name: np.isin(cell, cell[spans[name]]) for name in names}
            return _trusting(model, channels, inputs)
    if not core or given == () or not model.samples.free.any():
        return model
    # A core is clean by assumption, so it can measure the free factors.
    central = Yields(model.space, np.maximum(model.signal, 0))
    region = single_region(central, without_quantiles(core, model.space, central.signal))
    if not (chosen := choose_control(model, region.share(Place(0, 0)) > 0)):
        return model
    note = f"The core's {listed(list(chosen))} measures the free factors, as `control` would."
    return replace(_trusting(model, chosen, inputs), notes=(*model.notes, note))


def _named_channels(products: list[Product]) -> set[str]:
    return {name for product in products for name in product.channels or ()}


def _without(control: Control, name: str | None) -> Control | None:
    if name is None or name not in control.names:
        return control
    place, names = control.names.index(name), tuple(k for k in control.names if k != name)
    channel = np.where(control.channel == place, -1, control.channel - (control.channel > place))
    return Control(names, channel, control.counts * (channel >= 0)) if names else None


def _trusting(model: Model, chosen: Mapping[str, Mask], inputs: Inputs) -> Model:
    cells = np.logical_or.reduce(list(chosen.values()))
    if inputs.has_data:
        counts = inputs.data.cell_counts(model.space)
    else:
        truth = model.assigned(model.samples.implied(model.samples.auxdata))
        counts = np.maximum(model.samples.split(truth)[1].sum(axis=0), 0)
    channel = np.where(cells, np.argmax(list(chosen.values()), axis=0), -1)
    return replace(model, control=Control(tuple(chosen), channel, counts * cells, automatic=True))
