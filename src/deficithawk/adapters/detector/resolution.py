"""The `resolution` of a source: a Gaussian smearing of one observable."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from deficithawk.adapters.axes import checked_range
from deficithawk.adapters.densities.density import Density, read_function
from deficithawk.errors import InputError, suggest
from deficithawk.model.arrays import Floats
from deficithawk.model.space import Axis

# With this many cells of the true grid within a sigma, there is a line, a step or a steep fall.
_CROWDED = 8
# The measured grid gets edges around such a place, in units of between half a sigma and one.
_AROUND = np.arange(-8, 9.1, 0.25)
# And at these sigmas inside its ends, where the tail of a spectrum from outside falls steeply.
_PAST_AN_END = 3 * np.linspace(0, 1, 65) ** 2


@dataclass(frozen=True)
class Resolution:
    """`sigma` is a function of the true value of `name`. `true_range` is None unless stated."""

    name: str
    sigma: Density
    true_range: Floats | None

    def sigmas(self, values: Floats) -> Floats:
        found = self.sigma.function({self.name: values})
        if len(bad := np.flatnonzero(~(np.isfinite(found) & (found >= 0)))):
            raise InputError(
                f"{self.sigma.label}: sigma is {found[bad[0]]:.3g} at {self.name} = "
                f"{values[bad[0]]:.6g}. It must be finite and not negative at every true value."
            )
        return found

    def in_cells(self, edges: Floats) -> Floats:
        return self.sigmas((edges[:-1] + edges[1:]) / 2)

    def acceptance(self, measured: Axis) -> Density:
        """Roughly the chance that a true value is measured inside the range."""

        def chance(points: Mapping[str, Floats]) -> Floats:
            values = points[self.name]
            outside = values - values.clip(measured.edges[0], measured.edges[-1])
            with np.errstate(over="ignore"):
                return np.exp(-0.5 * (outside / np.maximum(self.sigmas(values), 1e-300)) ** 2)

        return Density(chance, (self.name,), {}, self.sigma.label)

    def measured_edges(self, true_edges: Floats, ends: Floats) -> Floats:
        """The edges that an even measured grid lacks, judging by where the true one is finer."""
        widths, starts = np.diff(true_edges), true_edges[:-1]
        sigmas, step = self.in_cells(true_edges), widths.max()
        unsmeared = starts[(widths < step / 2) & (sigmas < _CROWDED * widths)]
        narrow = (sigmas > widths) & (sigmas < _CROWDED * step)
        units = 2.0 ** np.floor(np.log2(sigmas[narrow]))
        places = np.floor(starts[narrow] / units)
        _, first, cells = np.unique(places * units, return_index=True, return_counts=True)
        crowded = first[cells >= _CROWDED]
        found = [unsmeared, ((places[crowded, None] + _AROUND) * units[crowded, None]).ravel()]
        for end, inwards in zip(ends, (1, -1), strict=True):
            if true_edges[0] < end < true_edges[-1]:
                found.append(end + inwards * np.interp(end, starts, sigmas) * _PAST_AN_END)
        return np.concatenate(found)


def read_resolutions(given: Any, axes: Sequence[Axis], label: str) -> dict[str, Resolution]:
    """By observable."""
    by_name, found = {axis.name: axis for axis in axes}, {}
    if not isinstance(given, Mapping):
        raise InputError(f"{label}: give it by observable, as in {{{axes[0].name}: 0.1}}.")
    for name, own in given.items():
        if name not in by_name:
            raise InputError(f"{label}: {name!r} is no observable. {suggest(name, by_name)}")
        if by_name[name].labels:
            raise InputError(f"{label}: {name!r} has categories, which cannot be smeared.")
        keys, place = own if isinstance(own, Mapping) else {"sigma": own}, f"{label}.{name}"
        if "sigma" not in keys or set(keys) - {"sigma", "true_range"}:
            raise InputError(f"{place}: give `sigma`, and perhaps `true_range`.")
        sigma = read_function(keys["sigma"], [name] if callable(keys["sigma"]) else by_name, place)
        if set(sigma.names) - {name}:
            raise InputError(f"{place}: sigma can depend only on {name!r}. Use a `response`.")
        ends = keys.get("true_range")
        true_range = None if ends is None else checked_range(ends, f"{place}.true_range")
        found[name] = Resolution(name, sigma, true_range)
    return found
