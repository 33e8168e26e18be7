"""Control channels for a discovery core, chosen from the model alone."""

import numpy as np

from deficithawk.model.arrays import Mask
from deficithawk.model.model import Model

# The control channels may hold this share of the core's sensitivity without being needed.
_SPARE_SENSITIVITY = 0.02
# Sensitivity is judged at this many signal events: about a limit without background.
_SIGNAL_EVENTS = 3
# A part measures a factor only if its purity is under this share of the core's. With signal as pure
# as the rest's, it could not tell the two apart.
_HIGHEST_PURITY = 0.9


def choose_control(model: Model, core: Mask) -> dict[str, Mask]:
    """The parts of the core that should measure the free factors, by name.

    They are its least sensitive channels, or its bins if it has one channel. The hawk gives up
    testing those, and can count on the backgrounds that they measure.
    """
    samples, space = model.samples, model.space
    terms = samples.factors.where(samples.free[samples.factors.parameter])
    terms = terms.where(samples.live.flat[terms.entry])
    cell, factor = terms.entry % samples.size, terms.parameter
    if not core[cell].any():
        return {}
    parts = _parts(model, core)
    shape = np.maximum(model.signal, 0) / np.maximum(model.signal, 0).sum()
    expected = np.maximum(model.background, 0) + _SIGNAL_EVENTS * shape
    sensitivity = shape**2 / np.maximum(expected, 1e-300)
    worth = {name: float(sensitivity[cells].sum()) for name, cells in parts.items()}
    *candidates, _ = sorted(parts, key=worth.__getitem__)
    spent = np.cumsum([worth[name] for name in candidates])
    chosen = candidates[: int(np.count_nonzero(spent <= _SPARE_SENSITIVITY * sum(worth.values())))]

    def purity(name: str) -> float:
        cells = parts[name]
        return float(shape[cells].sum() / max(model.background[cells].sum(), 1e-300))

    overall = shape[core].sum() / max(model.background[core].sum(), 1e-300)
    for name in sorted(set(candidates) - set(chosen), key=lambda name: (purity(name), name)):
        taken = np.logical_or.reduce([np.zeros(space.size, bool), *(parts[k] for k in chosen)])
        wanted = np.setdiff1d(factor[(core & ~taken & ~parts[name])[cell]], factor[taken[cell]])
        measures = np.isin(wanted, factor[parts[name][cell]]).any()
        if measures and purity(name) < _HIGHEST_PURITY * overall:
            chosen.append(name)
    return {name: cells for name, cells in parts.items() if name in chosen}


def _parts(model: Model, core: Mask) -> dict[str, Mask]:
    space, cell = model.space, np.arange(model.space.size)
    channels = {
        name: core & (span.start <= cell) & (cell < span.stop)
        for name, span in zip(space.channel_names, space.slices, strict=False)
        if core[span].any()
    }
    if len(channels) > 1:
        return channels
    return {space.describe_cell(k): cell == k for k in np.flatnonzero(core).tolist()}
