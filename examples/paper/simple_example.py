"""Figures 1 and 2: a cylindrical detector with an unknown background near its wall."""

import augmented
import numpy as np
from drawing import MEAN_LIMIT, X, line, new_figure
from matplotlib.patches import Circle
from study import EXPERIMENT, background, power_law

import deficithawk as dh

WALL, WALL_EVENTS = power_law(0.25), 20
EVENTS = np.random.default_rng(4).power(4, 23)


def figure_1(study):
    trials, toys = (300, 500) if study.quick else (4000, 8000)
    common = {"unknown": background(WALL, WALL_EVENTS), "trials": trials, "toys": toys}
    radii = np.linspace(0.4, 1, 4 if study.quick else 31)
    methods = [{"regions": {"x": "below"}}, {"regions": {"x": "all"}, "statistic": "yellin"}]
    methods += [{"regions": {"x": [0, radius**2]}} for radius in radii]
    hawk, yellin, *fixed = study.run(dh.sensitivity, [common | method for method in methods])
    randomised = [augmented.mean_limit(WALL_EVENTS * radius**8) / radius**2 for radius in radii]
    observed = dh.upper_limit(EVENTS, EXPERIMENT, regions={"x": "below"})

    figure = new_figure(11, 3.7)
    left, middle, right = figure.subplots(1, 3, width_ratios=[0.8, 1, 1.1])
    draw_detector(left, observed)
    draw_spectrum(middle, observed)
    right.plot(
        radii, [each.mean for each in fixed], **line("Counting in one fixed volume", "black")
    )
    right.plot(radii, randomised, **line("The same, plus a random number", "black", "--", 1.2))
    right.axhline(yellin.mean, **line("Optimum interval", "tab:orange", linewidth=1))
    right.axhline(hawk.mean, **line("Deficit hawk, trying all volumes", "tab:blue", linewidth=2.2))
    right.set(xlabel=r"Fiducial radius $r_f / r_\mathrm{max}$", ylabel=MEAN_LIMIT)
    right.set(xlim=(0.4, 1), ylim=(0, 27))
    right.legend(loc="upper left", frameon=False, fontsize=9)
    return figure, {
        "mean limit, deficit hawk": hawk.mean,
        "mean limit, optimum interval": yellin.mean,
        "mean limit, best fixed cut": min(each.mean for each in fixed),
        "mean limit, best fixed cut with a random number": min(randomised),
    }


def draw_detector(axes, limit):
    radii, angles = np.sqrt(EVENTS), np.random.default_rng(1).uniform(0, 2 * np.pi, len(EVENTS))
    axes.add_patch(Circle((0, 0), np.sqrt(limit.region.cuts["x"][1]), color="tab:blue", alpha=0.15))
    axes.add_patch(Circle((0, 0), 1, fill=False, linewidth=2))
    axes.plot(radii * np.cos(angles), radii * np.sin(angles), "ko", markersize=4)
    axes.text(0, 0, "Winning\nregion", ha="center", va="center", color="tab:blue")
    axes.set(xlim=(-1.05, 1.05), ylim=(-1.05, 1.05), aspect=1, title="Detector, seen end-on")
    axes.set_axis_off()


def draw_spectrum(axes, limit):
    density = 4 * WALL_EVENTS * WALL(X)
    axes.plot(EVENTS, np.full(len(EVENTS), 2.5), "ko", markersize=4, label="Events", zorder=3)
    axes.fill_between(X, density, color="tab:purple", alpha=0.4, lw=0, label="Unknown background")
    axes.axhline(limit.upper_limit, **line("Signal at the upper limit", "tab:red", "--"))
    axes.axvspan(*limit.region.cuts["x"], color="tab:blue", alpha=0.15, label="Winning region")
    axes.set(xlim=(0, 1), ylim=(0, 80))
    axes.set(xlabel=r"$x = (r / r_\mathrm{max})^2$", ylabel="Events per unit of $x$")
    axes.legend(loc="upper left", framealpha=1, fontsize=9)


def figure_2(study):
    analysis = dh.Analysis({**EXPERIMENT, "data": EVENTS, "regions": "full"})
    figure = new_figure(6, 4.4)
    axes = figure.add_subplot()

    pois = np.linspace(0.1, 40, 40 if study.quick else 800)
    for quantile in (0.01, 0.1, 0.5, 0.9, 0.99):
        values = [each.value for each in analysis.thresholds(pois, cl=1 - quantile).thresholds]
        axes.plot(pois, values, color="black", linewidth=0.6)
        axes.text(40.4, np.mean(values[-len(values) // 8 :]), f"$Q_{{{quantile}}}$", va="center")
        if quantile == 0.1:
            axes.fill_between(pois, values, 4, color="tab:green", alpha=0.2, linewidth=0)

    limit = analysis.upper_limit().upper_limit
    tested = np.linspace(8, 40, 5 if study.quick else 33)
    axes.plot(tested, [analysis.hypotest(s).statistic for s in tested], color="tab:blue", lw=2)
    axes.axvline(limit, color="tab:blue", linestyle=":")
    axes.text(limit + 0.5, -3.7, f"$s < {limit:.1f}$", color="tab:blue")
    axes.text(12, 3.2, f"Observed, {len(EVENTS)} events", color="tab:blue")
    axes.text(1, 3.2, "Accept", color="tab:green")
    axes.text(1, -3.7, "Reject")
    axes.set(xlim=(0, 40), ylim=(-4, 4), xlabel="Signal $s$ [events]", ylabel="$t(s)$")
    return figure, {f"limit from {len(EVENTS)} events": limit}
