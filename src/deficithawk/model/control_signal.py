"""The signal that the control channels would hold."""

from typing import NamedTuple

from deficithawk.model.arrays import Floats


class ControlSignal(NamedTuple):
    """For each control channel with signal: its name, its observed events, and a row of equally
    likely values for its signal at POI = 1."""

    names: tuple[str, ...]
    counts: Floats
    draws: Floats
