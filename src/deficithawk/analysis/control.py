"""Which channels an analysis trusts to hold no unknown background."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from deficithawk.analysis.inputs import Inputs
from deficithawk.errors import listed
from deficithawk.inference.run import Run
from deficithawk.model.arrays import Mask
from deficithawk.model.model import Control, Model
from deficithawk.model.yields import Yields
from deficithawk.nuisances.auto_control import automatic_control
from deficithawk.nuisances.choice import choose_control
from deficithawk.regions.choices import Product
from deficithawk.regions.resolve import single_region, without_quantiles
from deficithawk.regions.sets import Place


def with_control(
    model: Model, inputs: Inputs, regions: list[Product], core: list[Product], run: Run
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
    space, in_core = model.space, _core_cells(model, core)
    spans = dict(zip(space.channel_names, space.slices, strict=False))
    is_auto = given == "auto" or (given is None and any(product.auto for product in regions))
    vouched = [name for name, span in spans.items() if in_core[span].all()]
    if is_auto and (names := automatic_control(model, distrusted, vouched)):
        cell = np.arange(space.size)
        return _trusting(model, {name: np.isin(cell, cell[spans[name]]) for name in names}, inputs)
    # A core is clean by assumption, so it can measure the free factors.
    if core and given != () and (chosen := choose_control(model, in_core)):
        note = f"The core's {listed(list(chosen))} measures the free factors, as `control` would."
        return replace(_trusting(model, chosen, inputs), notes=(*model.notes, note))
    free = np.flatnonzero(model.samples.free & model.samples.acting)
    if is_auto and (names := sorted({model.samples.name_of(int(k)) for k in free})):
        run.warn(
            f"No channel has little enough signal to measure {listed(names)}, so what that scales "
            "counts as unknown, and the limit may be weak. Name a channel that you trust in "
            "`control`, use `fix`, or confirm with `control: []`."
        )
    return model


def _core_cells(model: Model, core: list[Product]) -> Mask:
    if not core or not model.samples.free.any():
        return np.zeros(model.space.size, bool)
    central = Yields(model.space, np.maximum(model.signal, 0))
    region = single_region(central, without_quantiles(core, model.space, central.signal))
    return region.share(Place(0, 0)) > 0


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
    channel = np.where(cells, np.argmax(list(chosen.values()), axis=0), -1)
    counts = inputs.counts(model) * cells
    return replace(model, control=Control(tuple(chosen), channel, counts, automatic=True))
