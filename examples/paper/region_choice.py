"""Figures 3 and 4, and the appendix's extra scenarios: which regions to test."""

import augmented
import numpy as np
from drawing import MEAN_LIMIT, UNKNOWN_EVENTS, contours, line, log_axis, new_figure, plane, sketch
from scipy.stats import norm
from study import power_law

import deficithawk as dh

REGIONS = {
    "full": "full",
    "all": {"x": "all"},
    "below": {"x": "below"},
    "above": {"x": "above"},
    "either": [{"x": "below"}, {"x": "above"}],
    "S4": {"x": {"quantiles": 4}},
    "S10": {"x": {"quantiles": 10}},
    "around": {"x": {"around": 0.5}},
    "symmetric": {"x": {"around": 0.5, "symmetric": True}},
}
STYLES = {
    "full": line("Full space", "black"),
    "all": line("All intervals", "tab:blue"),
    "below": line("Left fixed at 0", "gold"),
    "above": line("Right fixed at 1", "tab:red"),
    "either": line("Either end fixed", "tab:orange"),
    "S4": line("$S_4$", "tab:purple", "--"),
    "S10": line("$S_{10}$", "tab:purple", "-."),
    "around": line("Around 0.5", "tab:green"),
    "symmetric": line("Symmetric around 0.5", "tab:green", "--"),
    "best": line("Best region $r^*$", "black", ":"),
}


def mean_limits(study, names, shapes, totals):
    means = {name: study.mean_limits({"regions": REGIONS[name]}, shapes, totals) for name in names}
    return means | {"best": augmented.best_mean_limits(shapes, totals)}


def figure_3(study):
    betas = [0.25, 0.5] if study.quick else [0.1, 0.25, 0.5, 0.75, 1]
    totals = [1, 10] if study.quick else [1, 3, 10, 30, 100, 400]
    names = ["full", "all", "below"] + ([] if study.quick else ["above", "either", "S4", "S10"])
    means = mean_limits(study, names, [power_law(beta) for beta in betas], totals)
    triangle = {name: values[betas.index(0.5)] for name, values in means.items()}

    figure = new_figure(11.5, 4.6)
    left, right = figure.subplots(1, 2, width_ratios=[1.3, 1])
    plane(left, betas, totals)
    for name, values in means.items():
        contours(left, betas, totals, values, [7, 40, 250], STYLES[name], numbered=name == "best")
        right.plot(totals, triangle[name] / triangle["best"], **STYLES[name])
    left.set_title("Mean limits of 7, 40 and 250 events")
    log_axis(right.xaxis)
    right.set(xlim=(totals[0], totals[-1]), ylim=(0.8, 3), title=r"Triangular, $\beta = 0.5$")
    right.set(xlabel=UNKNOWN_EVENTS, ylabel="Mean limit over that of $r^*$")
    figure.legend(handles=right.get_lines(), loc="outside lower center", ncols=4, frameon=False)
    return figure, {
        f"mean limit, triangle of 10 events, {name}": values[totals.index(10)]
        for name, values in triangle.items()
    }


def figure_4(study):
    highest, points = (30, 2) if study.quick else (1000, 40)
    # Finite sets are cheap, and need a finer grid to show their teeth.
    finer = {"full": 25, "S4": 6, "S10": 6}
    grids = {name: np.geomspace(3, highest, points * finer.get(name, 1)) for name in REGIONS}
    toys = 2000 if study.quick else 20_000
    cases = [{"pois": grids[name], "regions": REGIONS[name], "toys": toys} for name in REGIONS]

    figure, facts = new_figure(7, 5.4), {}
    axes = figure.add_subplot()
    for name, result in zip(REGIONS, study.run(dh.thresholds, cases), strict=True):
        values = [each.value for each in result.thresholds]
        # The three nested sets have one threshold, so the lowest of their lines is the widest.
        axes.plot(
            grids[name], values, **STYLES[name] | {"linewidth": 4 if name == "below" else 1.2}
        )
        facts[f"threshold at s = {highest:g}, {name}"] = values[-1]
    log_axis(axes.xaxis)
    axes.set(xlim=(3, highest), xlabel="Signal $s$ [events]", ylabel="Threshold $Q_{0.1}$")
    alphas = [0.1, 0.01, 0.001, 1e-4, 1e-5]
    right = axes.secondary_yaxis("right")
    right.set_ticks(norm.ppf(alphas), [f"$10^{{{np.log10(alpha):.0f}}}$" for alpha in alphas])
    right.set_ylabel(r"$\alpha$ of a single asymptotic test")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure, facts


# The four shapes are those of the author's toys, in JelleAalbers/deficithawks.
def u_shape(x):
    return np.exp(-(x**2) / 0.08) + np.exp(-((1 - x) ** 2) / 0.08)


def lopsided_u(x):
    return u_shape(x) + 4 * np.exp(-(x**2) / 0.08)


def half(x):
    return 1.0 * (x < 0.5)


def staircase(x):
    return 1 + 2 * half(x)


def extra_scenarios(study):
    shapes = {"U": u_shape, "Asymmetric U": lopsided_u, "Half": half, "Staircase": staircase}
    totals = [1, 10] if study.quick else [1, 3, 10, 30, 100]
    names = ["full", "all", "below", "above", "either", "around", "symmetric"]
    if study.quick:
        names = ["all", "above"]
    means = mean_limits(study, names, list(shapes.values()), totals)

    figure, facts = new_figure(10, 8), {}
    for row, (title, axes) in enumerate(zip(shapes, figure.subplots(2, 2).flat, strict=True)):
        for name, values in means.items():
            axes.plot(totals, values[row], **STYLES[name])
        sketch(axes, (0.05, 0.7, 0.3, 0.25), shapes[title])
        log_axis(axes.xaxis)
        log_axis(axes.yaxis)
        axes.set(xlim=(1, totals[-1]), title=title, xlabel=UNKNOWN_EVENTS, ylabel=MEAN_LIMIT)
        for name in ("all", "above", "best"):
            facts[f"mean limit, {title} of {totals[-1]} events, {name}"] = means[name][row, -1]
    figure.legend(handles=axes.get_lines(), loc="outside lower center", ncols=4, frameon=False)
    return figure, facts
