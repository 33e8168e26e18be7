"""Sources that are functions of the observables: a `pdf` or a tabulated `spectrum`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from deficithawk.adapters.axes import as_numbers
from deficithawk.adapters.expressions.expression import Expression
from deficithawk.adapters.sources.source import Source
from deficithawk.adapters.tables.headers import require_unit
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats

# So many of the numbers in an expression become edges, which bounds the size of a product grid.
_MOST_KNOTS = 50


@dataclass(frozen=True)
class Density:
    """Events per unit of the observables, of which `function` needs only `names`.

    Attributes
    ----------
    knots
        Values of each observable at which the density may jump, bend or peak.
    is_tabulated
        Whether it is linear between them.
    """

    function: Callable[[Mapping[str, Floats]], Floats]
    names: tuple[str, ...]
    knots: Mapping[str, Floats]
    label: str
    is_tabulated: bool = False


def read_density(source: Source, observables: Mapping[str, str | None]) -> Density:
    """`observables` has the unit of each."""
    if source.form == "spectrum":
        return _spectrum(source, observables)
    return read_function(source.spec["pdf"], observables, f"{source.label}.pdf")


def read_function(pdf: Any, observables: Collection[str], label: str) -> Density:
    """A number, an expression of the observables, or a Python function of them all."""
    if callable(pdf):
        return Density(_checked_callable(pdf, [*observables], label), tuple(observables), {}, label)
    if not isinstance(pdf, str | int | float | np.generic):
        raise InputError(f"{label}: give an expression or a function, not a {type(pdf).__name__}.")
    expression = Expression(str(pdf), label, variables=observables)
    for name in expression.names:
        if name not in observables:
            raise InputError(f"{label}: {name!r} is no observable. {suggest(name, observables)}")

    def evaluate(points: Mapping[str, Floats]) -> Floats:
        outcome = expression.outcome(points, len(next(iter(points.values()))) if points else 1)
        values = outcome.values.astype(np.float64, copy=False)
        return values if outcome.invalid is None else np.where(outcome.invalid, np.nan, values)

    # Steps and peaks usually sit at a number written in the expression: x < 0.3, (x - 5)**2.
    numbers = np.array(expression.numbers[:_MOST_KNOTS])
    knots = dict.fromkeys(expression.names, np.concatenate([numbers, -numbers]))
    return Density(evaluate, expression.names, knots, label)


def _checked_callable(
    pdf: Callable[..., Any], names: Sequence[str], label: str
) -> Callable[[Mapping[str, Floats]], Floats]:
    def evaluate(points: Mapping[str, Floats]) -> Floats:
        # Copies, because the function may work in place.
        arguments = [points[name].copy() for name in names]
        try:
            with np.errstate(all="ignore"):
                try:
                    values = pdf(*arguments)
                except (TypeError, ValueError):  # Written for one number at a time.
                    values = np.vectorize(pdf, otypes=[float])(*(points[name] for name in names))
            return np.broadcast_to(np.asarray(values, dtype=np.float64), arguments[0].shape)
        except Exception as error:
            raise InputError(
                f"{label}: the function failed ({type(error).__name__}: {error}). It must take "
                f"one array for each of {', '.join(names)}, and return its value at each point."
            ) from error

    return evaluate


def _spectrum(source: Source, observables: Mapping[str, str | None]) -> Density:
    label = f"{source.label}.spectrum"
    # A workspace's built-in observables come first, and give way to a declared one.
    declared = [name for name in observables if name not in ("channel", "bin")] or [*observables][
        -1:
    ]
    if len(declared) != 1:
        raise InputError(
            f"{label}: a spectrum describes one observable, and there are {len(declared)}. "
            "Use a histogram or a `pdf`."
        )
    (name,) = declared
    x, y = _spectrum_points(source, observables[name], label)
    return Density(lambda at: np.interp(at[name], x, y, 0, 0), (name,), {name: x}, label, True)


def _spectrum_points(source: Source, unit: str | None, label: str) -> tuple[Floats, Floats]:
    spec = source.spec["spectrum"]
    if not isinstance(spec, Mapping) or set(spec) != {"x", "y"}:
        raise InputError(f"{label}: give `x` and `y`.")
    are_columns = [isinstance(spec[key], str | int) for key in "xy"]
    if all(are_columns):
        with source.table([spec["x"], spec["y"]]) as table:
            require_unit(table.header(spec["x"]), unit, table.label)
            x, y = table.numbers([spec["x"], spec["y"]])
    elif any(are_columns) or "path" in source.spec:
        raise InputError(f"{label}: give either two columns and a `path`, or two lists.")
    elif callable(spec["y"]):
        x = as_numbers(spec["x"], f"{label}.x")
        y = _checked_callable(spec["y"], ["x"], f"{label}.y")({"x": x})
    else:
        x, y = (as_numbers(spec[key], f"{label}.{key}") for key in "xy")
    if x.ndim != 1 or x.shape != y.shape or len(x) < 2:
        raise InputError(f"{label}: `x` and `y` need the same number of points, at least two.")
    if len(bad := np.flatnonzero(~(np.isfinite(x) & np.isfinite(y) & (y >= 0)))):
        k = bad[0]
        raise InputError(
            f"{label}: point {k} is ({x[k]:g}, {y[k]:g}). A density is finite and not negative."
        )
    if x[0] > x[-1]:
        x, y = x[::-1].copy(), y[::-1].copy()
    if len(back := np.flatnonzero(np.diff(x) < 0)):
        raise InputError(f"{label}: `x` turns back at {x[back[0]]:g}. Sort the points by `x`.")
    return x, y
