"""Unbinned events in two observables, as points among the contours of the signal."""

import numpy as np
from matplotlib.axes import Axes

from deficithawk.output.columns import Floats, floats
from deficithawk.output.plots import canvas
from deficithawk.results.parts import Projection

# The share of the signal within each contour, and its line.
_CONTOURS = {0.95: ":", 0.68: "-"}


def draw_events(axes: Axes, projection: Projection) -> None:
    """On axes that have their scales already."""
    x, y = np.reshape(projection.events or [], (-1, 2)).T
    size = canvas.small_font() * np.clip(4 / (len(x) + 1) ** 0.4, 0.15, 0.45)
    axes.plot(x, y, "o", color=canvas.ink(), ms=size, mew=0, zorder=3, label="Data")
    edges = [floats(axis.edges) for axis in projection.axes]
    _draw_contours(axes, edges, floats(projection.signal))
    axes.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])


def _draw_contours(axes: Axes, edges: list[Floats], signal: Floats) -> None:
    """Around the densest part of the signal, by area on the page."""
    scales = axes.xaxis.get_transform(), axes.yaxis.get_transform()
    drawn = [scale.transform(own) for scale, own in zip(scales, edges, strict=True)]
    areas = np.outer(*map(np.diff, drawn))
    density = signal.reshape(areas.shape) / areas
    order = np.argsort(-density, axis=None)
    # The outer bins reach to the frame, so that the contours do too.
    places = [
        scale.inverted().transform(np.concatenate([own[:1], (own[:-1] + own[1:]) / 2, own[-1:]]))
        for scale, own in zip(scales, drawn, strict=True)
    ]
    for share, style in _CONTOURS.items():
        last = np.searchsorted(np.cumsum(signal[order]), share * signal.sum())
        # A signal that is flat at this level has no contour but its own rounding.
        level = 0.99 * density.flat[order[min(last, len(order) - 1)]]
        if level > density.min():
            values = np.pad(density, 1, mode="edge").T
            axes.contour(*places, values, [level], colors=canvas.RED, linestyles=style, zorder=2)
            axes.plot([], [], style, color=canvas.RED, label=f"{share:.0%} of the signal")
