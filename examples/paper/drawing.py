"""Axes and contours that several figures share."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy.interpolate import PchipInterpolator
from study import power_law

X = np.linspace(0, 1, 301)
MEAN_LIMIT = "Mean 90% CL upper limit on $s$ [events]"
UNKNOWN_EVENTS = "Unknown background [events]"


def new_figure(width, height):
    return Figure(figsize=(width, height), layout="constrained")


def line(label, color, linestyle="-", linewidth=1.6):
    return {"label": label, "color": color, "linestyle": linestyle, "linewidth": linewidth}


def log_axis(axis):
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def sketch(axes, bounds, shape, color="tab:purple"):
    """A small picture of a background's shape, at `bounds` in fractions of the axes."""
    inset = axes.inset_axes(bounds, xticks=[], yticks=[], xlim=(0, 1))
    inset.fill_between(X, shape(X), color=color, alpha=0.5, linewidth=0)
    inset.set_ylim(0, 1.3 * shape(X).max())
    return inset


def plane(axes, betas, totals, kind="Unknown", color="tab:purple"):
    """Axes for a background's strength and shape, with sketches of the shapes beside them."""
    log_axis(axes.xaxis)
    axes.set(xlim=(totals[0], totals[-1]), ylim=(betas[0], betas[-1]))
    axes.set(xlabel=f"{kind} background [events]", ylabel=rf"{kind} background shape $\beta$")
    axes.set_yticks(betas, [f"{min(beta, 2 - beta):g}" for beta in betas])
    for beta in betas:
        height = (beta - betas[0]) / (betas[-1] - betas[0])
        sketch(axes, (1.02, 0.93 * height, 0.08, 0.07), power_law(beta), color)


def smooth(betas, totals, means):
    """Mean limits on a fine grid, as the (x, y, z) of a contour plot."""
    x, y = np.geomspace(totals[0], totals[-1], 100), np.linspace(betas[0], betas[-1], 100)
    rows = PchipInterpolator(np.log(totals), np.log(means), axis=1)(np.log(x))
    return x, y, np.exp(PchipInterpolator(betas, rows)(y))


def contours(axes, betas, totals, means, levels, style, linestyles=None, numbered=False):
    """Lines of equal mean limit, and their entry in the legend."""
    lines = axes.contour(
        *smooth(betas, totals, means),
        levels,
        colors=style["color"],
        linestyles=linestyles or style["linestyle"],
        linewidths=style["linewidth"],
    )
    if numbered:
        axes.clabel(lines, fmt="%g")
    axes.plot([], [], **style)
