"""Figure 6: the statistic matters far less than the regions."""

import augmented
import numpy as np
from drawing import contours, line, new_figure, plane
from study import power_law

ALL = {"x": "all"}
METHODS = {
    "t0": {"regions": ALL, "statistic": "t0"},
    "poisson": {"regions": ALL, "statistic": "poisson"},
    "chi": {"regions": ALL, "statistic": "chi"},
    "yellin": {"regions": ALL, "statistic": "yellin"},
    "gaps": {"regions": {"x": "gaps"}},
}
STYLES = {
    "t0": line("$t_0$", "tab:blue"),
    "poisson": line("$P_n$", "tab:green"),
    "chi": line(r"$\chi$", "tab:purple"),
    "yellin": line("$C_n$ (optimum interval)", "tab:orange"),
    "gaps": line("Gaps only", "black", ":"),
    "full": line("Full space, count + random number", "black"),
}


def figure_6(study):
    betas = [0.5, 1] if study.quick else [0.1, 0.25, 0.5, 0.75, 1]
    totals = [1, 10] if study.quick else [1, 3, 10, 25, 60]
    shapes = [power_law(beta) for beta in betas]
    means = {name: study.mean_limits(method, shapes, totals) for name, method in METHODS.items()}
    means["full"] = np.tile([augmented.mean_limit(total) for total in totals], (len(betas), 1))

    figure = new_figure(7, 5.4)
    axes = figure.add_subplot(title="Mean limits of 5, 10, 20 and 50 events")
    plane(axes, betas, totals)
    for name, values in means.items():
        contours(
            axes, betas, totals, values, [5, 10, 20, 50], STYLES[name], numbered=name == "full"
        )
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure, {
        f"mean limit, triangle of 10 events, {name}": values[betas.index(0.5), totals.index(10)]
        for name, values in means.items()
    }
