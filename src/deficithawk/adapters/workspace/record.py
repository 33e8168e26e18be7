"""What was frozen and to what, as plain JSON."""

from typing import Any

import numpy as np

from deficithawk.adapters.workspace.factors import FreeFactors
from deficithawk.adapters.workspace.freeze import Freezer
from deficithawk.adapters.workspace.options import Options
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Space


def frozen_record(
    freezer: Freezer,
    factors: FreeFactors,
    options: Options,
    space: Space,
    yields: dict[str, Floats],
    notes: list[str],
) -> dict[str, Any]:
    """`yields` holds the frozen `signal` and `background`, and the `nominal_` value of each."""
    parameters = _parameters(freezer, factors, options)
    return {
        "mode": options.nuisances,
        "sigmas": options.sigmas,
        "summary": [*_summary(parameters, options, yields), *notes],
        "parameters": parameters,
        "channels": {
            name: {key: values[cells].tolist() for key, values in yields.items()}
            for name, cells in zip(space.channel_names, space.slices, strict=True)
        },
    }


def _parameters(freezer: Freezer, factors: FreeFactors, options: Options) -> dict[str, Any]:
    model = freezer.model
    acting = np.zeros(len(model.inits), dtype=bool)
    for terms in (model.shifts, model.scales, model.factors):
        acting[terms.parameter] = True
    record = {}
    for name, group in model.groups.items():
        if group.start == model.poi or not (acting[group].any() or name in options.fix):
            continue
        values = {"value": freezer.centre}
        if model.fixed[group].all():
            treatment = "fix" if name in options.fix else "fixed"
        elif factors.measured[group].any():
            treatment = "control"
            values = {"value": factors.floors, "best_fit": factors.best, "error": factors.errors}
        elif model.free[group].any():
            treatment, values = "unknown", {"value": factors.floors}
        else:
            treatment = "constrained"
            values["width"] = freezer.widths
        record[name] = {"treatment": treatment} | {
            key: np.squeeze(array[group]).tolist() for key, array in values.items()
        }
    return record


def _summary(parameters: dict[str, Any], options: Options, yields: dict[str, Floats]) -> list[str]:
    def treated(treatment: str) -> dict[str, Any]:
        return {name: item for name, item in parameters.items() if item["treatment"] == treatment}

    lines = []
    if count := len(treated("constrained")):
        which = f"{count} constrained parameter{'s' * (count > 1)}"
        if options.sigmas > 0:
            lines.append(f"Each bin is lowered by {options.sigmas:g} sigma of {which}.")
        else:
            lines.append(f"Uncertainties are ignored: {which} held at the central value.")
    if names := treated("unknown"):
        lines.append(
            f"Backgrounds scaled by {_listed(list(names))} count as unknown (zero); "
            "`fix` or `control` would give them a value."
        )
    for name, item in treated("control").items():
        lines.append(
            f"{name} is set to {_shown(item['value'])}, from a fit of {_shown(item['best_fit'])} "
            f"+- {_shown(item['error'])} in {_listed(list(options.control))}."
        )
    for treatment, source in (("fix", "`fix`"), ("fixed", "the workspace")):
        if settings := [f"{n} = {_shown(i['value'])}" for n, i in treated(treatment).items()]:
            lines.append(f"Fixed by {source}: {_listed(settings)}.")
    totals = {key: values.sum() for key, values in yields.items()}
    lines.append(
        f"The signal at POI = 1 is {totals['signal']:.4g} events (nominal "
        f"{totals['nominal_signal']:.4g}), the known background {totals['background']:.4g} "
        f"(nominal {totals['nominal_background']:.4g})."
    )
    return lines


def _shown(value: float | list[float]) -> str:
    if isinstance(value, list):
        return f"[{_listed([f'{item:.4g}' for item in value])}]"
    return f"{value:.4g}"


def _listed(items: list[str], most: int = 6) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
