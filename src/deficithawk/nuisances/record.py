"""How each nuisance parameter was treated, as plain JSON: a result's `frozen`."""

from typing import Any

import numpy as np

from deficithawk.errors import listed
from deficithawk.model.arrays import Floats
from deficithawk.model.yields import Yields
from deficithawk.nuisances.estimate import Estimate


def record(
    estimate: Estimate, mode: str, sigmas: float, yields: Yields, notes: list[str]
) -> dict[str, Any] | None:
    """None for a model that has neither a parameter nor a channel to speak of."""
    model, space = estimate.model, yields.space
    parameters = _parameters(estimate, sigmas)
    if not parameters and not space.channel_names:
        return None
    totals = {
        "signal": yields.signal,
        "background": yields.background,
        "nominal_signal": model.signal,
        "nominal_background": model.background,
    }
    control = [] if model.control is None else list(model.control.names)
    floating = [k for k, v in parameters.items() if v["treatment"] in ("constrained", "control")]
    lines = _summary(parameters, mode, sigmas, control, totals, yields.hybrid)
    return {
        "mode": mode,
        "sigmas": sigmas,
        "summary": [*lines, *model.notes, *notes],
        "varied": floating if yields.hybrid else [],
        "control": control,
        "parameters": parameters,
        "channels": {
            name: {key: values[cells].tolist() for key, values in totals.items()}
            for name, cells in zip(space.channel_names, space.slices, strict=False)
        },
    }


def _parameters(estimate: Estimate, sigmas: float) -> dict[str, Any]:
    model, control, centre = estimate.model, estimate.control, estimate.centre
    samples = model.samples
    widths = samples.uncertainties(samples.auxdata)
    errors = widths if control is None else np.where(control.linked, control.errors, widths)
    found = {}
    for name, group in samples.groups.items():
        if group.start == samples.poi or not (samples.acting[group].any() or name in model.held):
            continue
        values = {"value": centre[group]}
        if samples.fixed[group].all():
            treatment = "fix" if name in model.held else "fixed"
        elif (samples.free & ~estimate.unknown)[group].any():
            treatment, best = "control", centre[group] * ~estimate.unknown[group]
            lowered = np.maximum(best - sigmas * errors[group], 0)
            values = {"value": lowered, "best_fit": best, "error": errors[group]}
        elif samples.free[group].any():
            treatment, values = "unknown", {"value": 0 * widths[group]}
        else:
            treatment = "constrained"
            values["width"] = errors[group]
        found[name] = {"treatment": treatment} | {
            key: np.squeeze(array).tolist() for key, array in values.items()
        }
    return found


def _summary(
    parameters: dict[str, Any],
    mode: str,
    sigmas: float,
    control: list[str],
    yields: dict[str, Floats],
    varied: bool,
) -> list[str]:
    def treated(treatment: str) -> dict[str, Any]:
        return {name: item for name, item in parameters.items() if item["treatment"] == treatment}

    lines = []
    if constrained := list(treated("constrained")):
        which = f"{len(constrained)} constrained parameter{'s' * (len(constrained) > 1)}"
        if varied:
            lines.append(f"Each toy varies {which}: {listed(constrained, 3)}.")
        elif mode == "hybrid":
            lines.append(f"No yield that the limit counts on is lowered by {which}.")
        elif sigmas > 0:
            lines.append(f"Each bin is lowered by {sigmas:g} sigma of {which}.")
        else:
            lines.append(f"Uncertainties are ignored: {which} held at the central value.")
    if names := treated("unknown"):
        lines.append(
            f"Backgrounds scaled by {listed(list(names))} count as unknown (zero); "
            "`fix` or `control` would give them a value."
        )
    fits = [
        f"{name} = {_shown(item['best_fit'])} +- {_shown(item['error'])}"
        for name, item in treated("control").items()
    ]
    if control:
        outcome = f" gives {listed(fits)}" if fits else " pulls and narrows the parameters"
        lines.append(f"The control fit of {listed(control)}{outcome}.")
    for treatment, source in (("fix", "`fix`"), ("fixed", "the workspace")):
        if settings := [f"{n} = {_shown(i['value'])}" for n, i in treated(treatment).items()]:
            lines.append(f"Fixed by {source}: {listed(settings)}.")
    totals = {key: values.sum() for key, values in yields.items()}
    lines.append(
        f"The signal at POI = 1 is {totals['signal']:.4g} events (nominal "
        f"{totals['nominal_signal']:.4g}), the known background {totals['background']:.4g} "
        f"(nominal {totals['nominal_background']:.4g}), in all bins whether tested or not."
    )
    return lines


def _shown(value: float | list[float]) -> str:
    if isinstance(value, list):
        return f"[{listed([f'{item:.4g}' for item in value])}]"
    return f"{value:.4g}"
