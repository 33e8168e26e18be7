"""Warnings about a core's result on the observed data."""

import math
from collections.abc import Iterator

import numpy as np

from deficithawk.errors import listed
from deficithawk.inference.discovery.core import Core
from deficithawk.inference.discovery.shapes.columns import NEGLIGIBLE
from deficithawk.inference.discovery.shapes.slopes import expected_sigmas, just_seen
from deficithawk.model.arrays import Mask
from deficithawk.model.data import Data
from deficithawk.model.yields import Yields

_NOTABLE_SIGMAS = 2.0
_MOST_SUSPECTS = 8
# A bin with this share of the signal is bound to carry the significance.
_NEARLY_ALL = 0.99
# For a signal that counting just sees, a shape is notable if it gains this factor.
_NOTABLE_GAIN = 1.3


def about_core(
    core: Core, yields: Yields, cells: Mask, data: Data, significance: float
) -> Iterator[str]:
    if names := core.beyond_bounds(data):
        yield (
            f"The core's fit takes {listed(names)} outside the model's bounds. These were lifted, "
            "since a fit that stops at one fakes a result. Check that the model describes the data."
        )
    if significance >= _NOTABLE_SIGMAS:
        yield from _about_carriers(core, yields, cells, data)
    if core.method != "profile":
        yield from _about_shape(yields, cells)


def _about_carriers(core: Core, yields: Yields, cells: Mask, data: Data) -> Iterator[str]:
    space, background = yields.space, yields.expected_background
    counts, whole = data.cell_counts(space), core.evidence(data)
    signal = yields.expected_signal * cells
    cells = signal > 0
    if yields.unknown_cells is not None:
        # The core fits a background there that these yields leave out.
        cells &= ~yields.unknown_cells
    raised = np.flatnonzero(cells & (counts > background))
    if whole == math.inf and len(bare := raised[background[raised] == 0]):
        yield (
            "The significance comes from events where the model has no background at all: "
            f"{listed([space.describe_cell(int(cell)) for cell in bare], 3)}. Any background there "
            "would undo it. Give the model one, or leave that part out of the core."
        )
        return

    def carries(cell: int, count: float) -> bool:
        changed = counts.copy()
        changed[cell] = count
        return core.evidence(Data(counts=changed)) < min(whole / 2, _NOTABLE_SIGMAS)

    seen, expected = counts[raised], np.maximum(background[raised], 1e-300)
    surprise = seen * (np.log(seen) - np.log(expected)) - seen + expected
    if not space.binned:
        surprise = seen * (np.log(signal[raised]) - np.log(expected))
    for cell in raised[np.argsort(-surprise, kind="stable")[:_MOST_SUSPECTS]].tolist():
        where, known = space.describe_cell(cell), background[cell]
        if carries(cell, max(counts[cell] - 1, 0)):
            yield (
                f"One event carries the significance, in {where}: without it, less than half is "
                "left. Check that event, and the background there."
            )
            return
        if signal[cell] < _NEARLY_ALL * signal.sum() and carries(cell, known):
            yield (
                f"One bin carries the significance: {where} has {counts[cell]:g} events over a "
                f"background of {known:.3g}. Without that excess, less than half is left. Check "
                "the background there."
            )
            return


def _about_shape(yields: Yields, cells: Mask) -> Iterator[str]:
    signal, background = yields.expected_signal[cells], yields.expected_background[cells]
    total = float(background.sum())
    if total < NEGLIGIBLE or not signal.any():
        return
    amount = just_seen(signal.sum(keepdims=True), np.array([total]))[1]
    signal = amount * signal
    counted = expected_sigmas(signal.sum(keepdims=True), np.array([total]))
    # One more simulated event in each bin keeps a template's noise from passing for shape.
    variance = yields.background_variance
    if variance is not None and yields.space.binned:
        background = background + variance[cells].sum() / total
    shaped = expected_sigmas(signal, background)
    if shaped > _NOTABLE_GAIN * counted:
        yield (
            "The feldman-cousins core only counts events, though signal and background differ in "
            f"shape within it. A signal that it sees at {counted:.1f} sigma would have about "
            f"{shaped:.1f} with `method: profile`. Choose the method before looking at the data."
        )
