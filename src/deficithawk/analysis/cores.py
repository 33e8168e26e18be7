"""From a `discovery` block to its core analysis."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from deficithawk.adapters.origin import Origin
from deficithawk.errors import InputError
from deficithawk.inference.discovery.core import Core, CoreOptions
from deficithawk.inference.run import Run, complement
from deficithawk.model.arrays import Floats, Mask
from deficithawk.model.data import Data
from deficithawk.model.model import Model
from deficithawk.regions.sets import Place, RegionSet
from deficithawk.statistic.hawk import Hawk

# A guess about the background is only noted if it moves a significance by less than this.
_NOTABLE_SIGMAS = 0.2
# Evening out a signal is worth a warning if it leaves under this share of the significance.
_NOTABLE_SHARE = 0.85


def core_method(block: Mapping[str, Any], origin: Origin) -> str:
    profiled = origin.has_uncertainties or block.get("asymptotic")
    return str(block.get("method", "profile" if profiled else "feldman-cousins"))


@dataclass(frozen=True)
class CoreRecipe:
    method: str
    options: CoreOptions

    @classmethod
    def read(cls, block: Mapping[str, Any], method: str, alpha: float) -> "CoreRecipe":
        one_sided = block.get("one_sided", False)
        default_alpha = alpha / 2 if one_sided else alpha
        options = CoreOptions(
            complement(block["core_cl"]) if "core_cl" in block else default_alpha,
            one_sided,
            block.get("min_significance", 0.0),
            block.get("all_extensions", False),
            block.get("asymptotic", False),
        )
        return cls(method, options)

    def build(
        self,
        hawk: Hawk,
        model: Model,
        whole: RegionSet,
        tested: RegionSet,
        data: Data | None,
        run: Run,
    ) -> Core:
        """`tested` is the `whole` core without its control cells. Studies have no `data`."""
        # A core leaves the hawk a smaller tail, and toys that refit control channels are dear.
        run.weighted = data is not None and model.control is not None and hawk.yields.hybrid
        if self.method == "profile":
            return self._profile_core(hawk, model, whole, data, run)
        return self._counting_core(hawk, model, tested.share(Place(0, 0)) > 0, data, run)

    def _counting_core(
        self, hawk: Hawk, model: Model, cells: Mask, data: Data | None, run: Run
    ) -> Core:
        from deficithawk.inference.discovery.counting_core import CountingCore
        from deficithawk.inference.discovery.shapes.templates import counted, has_systematics

        yields, options = hawk.yields, self.options
        if options.asymptotic or yields.growth is not None:
            reason = "`asymptotic`" if options.asymptotic else "a signal not linear in the POI"
            raise InputError(
                f"discovery.method: feldman-cousins cannot take {reason}. Use `profile`."
            )
        if yields.unknown_cells is not None and yields.unknown_cells[cells].any():
            raise InputError(
                "discovery.method: feldman-cousins needs a known background, but the core has one "
                "with a free factor. Use `profile`, or set that factor with `fix` or `control`."
            )
        spread = yields.background_spread
        if spread is not None and spread.variances[cells].any() and has_systematics(model):
            run.warn(
                "The feldman-cousins core takes the nominal background as exactly known. Use "
                "`method: profile` to account for its uncertainty."
            )
        # A lowered background is safe for an upper limit, but would fake a discovery.
        efficiency = float(yields.expected_signal[cells].sum()) / hawk.events_per_poi
        known = float(yields.expected_background[cells].sum())
        known += float(_missed(model, model.padded(cells), run).sum())
        if not (thin := counted(model, cells)):
            return CountingCore(run.alpha, options, yields.space, cells, efficiency, known)

        from deficithawk.inference.discovery.fits import CoreFits
        from deficithawk.inference.discovery.profile_core import ProfileCore
        from deficithawk.inference.discovery.shapes.columns import Columns

        signal, per_poi = efficiency * hawk.events_per_poi, hawk.events_per_poi
        columns = Columns.of_count(model.padded(cells), signal, known, thin)
        fits = CoreFits(model, columns, hawk.method.fitter, per_poi, data)
        return ProfileCore(run.alpha, options, fits, run, self.method)

    def _profile_core(
        self, hawk: Hawk, model: Model, region: RegionSet, data: Data | None, run: Run
    ) -> Core:
        from deficithawk.inference.discovery.fits import CoreFits
        from deficithawk.inference.discovery.profile_core import ProfileCore
        from deficithawk.inference.discovery.shapes.columns import Columns
        from deficithawk.inference.discovery.shapes.slopes import with_even_signal
        from deficithawk.inference.discovery.shapes.stated_errors import (
            empty_simulations,
            with_simulated_counts,
        )
        from deficithawk.inference.discovery.shapes.templates import with_template_statistics

        samples = model.samples
        if hawk.yields.true_parameters is not None:
            samples = replace(samples, true_parameters=hawk.yields.true_parameters)
        cells = model.padded(region.share(Place(0, 0)) > 0) | model.control_cells
        given = samples = with_template_statistics(model, samples, cells)
        samples = with_simulated_counts(samples, cells)
        if samples is not given:
            run.note(
                "A staterror or shapesys rests on few simulated events. The core takes them as "
                "Poisson counts, in empty bins too, so its likelihood is not quite pyhf's."
            )
        for name in empty_simulations(samples, cells):
            run.warn(
                f"The background {name!r} has no simulated event in any bin, so the core takes it "
                "as absent. If one such event would matter, an excess may be false: simulate more."
            )
        if (missed := _missed(model, cells, run)).any():
            samples = replace(samples, nominal=samples.nominal + missed)
        samples, left = with_even_signal(model, samples, cells)
        if left < _NOTABLE_SHARE:
            run.warn(
                "A background template slopes, and does not tell its shape within its own bins. "
                f"The core only counts the events in such a bin, which costs {1 - left:.0%} of the "
                "expected significance. Finer bins, more simulated events or a `pdf` win that back."
            )
        untested = cells & ~model.padded(hawk.regions.cells)
        columns = Columns.of_core(model, samples, cells, untested)
        fits = CoreFits(model, columns, hawk.method.fitter, hawk.events_per_poi, data)
        if self.options.asymptotic and fits.thin:
            run.warn(
                "Several of the core's factors rest on few events. Asymptotic formulas "
                "can then be off by half a sigma or more. Check an excess without `asymptotic`."
            )
        return ProfileCore(run.alpha, self.options, fits, run)


def _missed(model: Model, cells: Mask, run: Run) -> Floats:
    from deficithawk.inference.discovery.shapes.slopes import missed_background

    missed = missed_background(model, cells)
    if missed.any():
        sigmas = missed.sum() / math.sqrt(1 + model.background[cells[: model.space.size]].sum())
        (run.warn if sigmas > _NOTABLE_SIGMAS else run.note)(
            "An edge of the core lies inside a bin of a background template that slopes. Judging "
            f"by the neighbouring bins, {missed.sum():.3g} events were added to the core's "
            "background. An edge that the template has too needs no such guess."
        )
    return missed
