"""Figures 7 and 8: ways to use a known background, without and with an unknown one on top."""

from drawing import contours, line, new_figure, plane, smooth
from study import background, power_law

STAR_EVENTS, STAR_BETA = 20, 0.5
COUNTING = {"regions": {"x": "all"}, "statistic": "t0"}
METHODS = {
    "full": {"regions": "full"},
    "likelihood": {"regions": {"x": {"quantiles": 5}}},
    "adjusted": {**COUNTING, "known_backgrounds": "adjusted"},
    "joint": {**COUNTING, "known_backgrounds": "joint"},
    "ignore": {**COUNTING, "known_backgrounds": "ignore"},
}
STYLES = {
    "full": line("$t$, full space", "black"),
    "likelihood": line("$t$, $S_5$", "tab:blue"),
    "adjusted": line("$t_0$, adjusted threshold", "tab:green"),
    "joint": line("$t_0$, joint model", "tab:purple"),
    "ignore": line("$t_0$, background ignored", "tab:red"),
}


def figure_7(study):
    betas = [0.25, 0.5] if study.quick else [0.1, 0.25, 0.5, 0.75, 1]
    totals = [1, 20] if study.quick else [1, 3, 8, 20, 50]
    shapes = [power_law(beta) for beta in betas]
    means = {
        name: study.mean_limits(method, shapes, totals, role="backgrounds")
        for name, method in METHODS.items()
    }

    figure = new_figure(7, 5.4)
    axes = figure.add_subplot(title="Mean limits of 4 (solid) and 12 (dashed) events")
    plane(axes, betas, totals, "Known", "grey")
    for name, values in means.items():
        contours(axes, betas, totals, values, [4, 12], STYLES[name], ["-", "--"])
    axes.contourf(*smooth(betas, totals, means["joint"] / means["ignore"]), [1, 100], colors="0.88")
    axes.fill_between([], [], color="0.88", label="Ignoring beats the joint model")
    axes.plot(STAR_EVENTS, STAR_BETA, "*", color="grey", markersize=14, clip_on=False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    star = betas.index(STAR_BETA), totals.index(STAR_EVENTS)
    return figure, {f"mean limit at the star, {name}": each[star] for name, each in means.items()}


def figure_8(study):
    betas = [0.5, 1.75] if study.quick else [0.1, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 1.9]
    totals = [1, 30] if study.quick else [1, 4, 12, 30, 100]
    shapes = [power_law(beta) for beta in betas]
    known = {"backgrounds": background(power_law(STAR_BETA), STAR_EVENTS)}
    means = {
        name: study.mean_limits(known | each, shapes, totals) for name, each in METHODS.items()
    }

    figure = new_figure(7, 6.4)
    axes = figure.add_subplot(title="Mean limits of 10 (dashed), 25 (solid) and 50 (dotted) events")
    plane(axes, betas, totals)
    axes.set_ylabel(r"Unknown background shape $\beta$, mirrored in the top half")
    for name, values in means.items():
        contours(axes, betas, totals, values, [10, 25, 50], STYLES[name], ["--", "-", ":"])
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    place = betas.index(1.75), totals.index(30)
    return figure, {
        f"mean limit, 30 unknown events near x = 0, {name}": values[place]
        for name, values in means.items()
    }
