"""From an analysis's keys and its model to a hawk, and to the level that it tests at."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from deficithawk.adapters.combine.joining import joined
from deficithawk.adapters.combine.parts import check_cut_names, regions_by_part, treatment_keys
from deficithawk.adapters.densities.fine_grid import finest_edges
from deficithawk.adapters.expressions.expression import Expression
from deficithawk.adapters.origin import INPUT_KEYS
from deficithawk.adapters.rounding.allowance import in_whole_steps, refuse_false_excess
from deficithawk.analysis.combination_inputs import CombinedInputs
from deficithawk.analysis.control import with_control
from deficithawk.analysis.cores import CoreRecipe, core_method
from deficithawk.analysis.inputs import Inputs
from deficithawk.errors import InputError
from deficithawk.inference.discovery.core import Core
from deficithawk.inference.level import Level
from deficithawk.inference.run import Run
from deficithawk.model.arrays import Mask
from deficithawk.model.data import Data
from deficithawk.model.model import Model
from deficithawk.model.regrid import with_edges
from deficithawk.model.space import Space
from deficithawk.model.yields import Yields
from deficithawk.nuisances.cautions import about_frozen
from deficithawk.nuisances.treatment import Treatment, assumed_yields
from deficithawk.regions.auto import as_all_intervals, with_priced_cuts
from deficithawk.regions.choices import Product, Sweep
from deficithawk.regions.joint_sets import in_part, joint_core, resolve_parts
from deficithawk.regions.parse import parse_regions
from deficithawk.regions.resolve import aligned, resolve, single_region, without_quantiles
from deficithawk.regions.sets import Place, RegionSet
from deficithawk.statistic.hawk import Hawk
from deficithawk.statistic.method import Constraint, Method


class Subject(NamedTuple):
    """What a command works on. With a discovery core, `level` is that core."""

    hawk: Hawk
    level: Level
    core_region: RegionSet | None
    model: Model
    procedure: "Procedure"

    @property
    def two_step(self) -> tuple[Hawk, Core, RegionSet]:
        assert isinstance(self.level, Core) and self.core_region is not None
        return self.hawk, self.level, self.core_region


@dataclass(frozen=True, eq=False)
class Procedure:
    """All that an analyst fixes beforehand. It pickles, so trials can redo it anywhere."""

    treatment: Treatment
    method: Method
    products: tuple[Product, ...]
    core_products: tuple[Product, ...] = ()
    core: CoreRecipe | None = None

    def subject(self, model: Model, yields: Yields, data: Data | None, run: Run) -> Subject:
        within = ~model.control_cells[: model.space.size]
        if self._counts_every_event and yields.overstated_cells is not None:
            within &= ~yields.overstated_cells
        products, cores = (
            [_within(product, within, model.space) for product in group]
            for group in (self.products, self.core_products)
        )
        one, every = (joint_core, resolve_parts) if model.space.parts else (single_region, resolve)
        if self.core is None:
            hawk = Hawk(yields, with_priced_cuts(every(yields, products), yields), self.method)
            return Subject(hawk, Level(run.alpha), None, model, self)
        whole, tested = one(yields, self.core_products), one(yields, cores)
        regions, cells = every(yields, products, tested), tested.share(Place(0, 0)) > 0
        hawk = Hawk(yields, with_priced_cuts(regions, yields, cells), self.method)
        core = self.core.build(hawk, model, whole, tested, data, run)
        return Subject(hawk, core, whole, model, self)

    def rebuild(self, model: Model, data: Data, run: Run) -> tuple[Hawk, Level]:
        """For a trial's own model and data."""
        yields = assumed_yields(model, self.treatment, described=False)
        return self.subject(model, yields, data, run)[:2]

    @property
    def _counts_every_event(self) -> bool:
        """Whether events in a cell without signal can change H."""
        choices = (choice for product in self.products for choice in product.choices.values())
        capped = any(isinstance(c, Sweep) and c.max_events is not None for c in choices)
        return capped or self.method.statistic != "t"


def _own_cells(product: Product, space: Space) -> tuple[Space, slice]:
    """The space that a product is in terms of, and the place of its cells in the whole."""
    parts = ((part.space, part.cells) for part in space.parts if part.name == product.part)
    return next(parts, (space, slice(None)))


def _within(product: Product, cells: Mask, space: Space) -> Product:
    return replace(product, within=cells[_own_cells(product, space)[1]])


def settings_of(spec: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that say how to treat a model, without those that give it."""
    left_out = (INPUT_KEYS | {"scan"}) - {"poi"}
    return treatment_keys(spec) | {k: v for k, v in spec.items() if k not in left_out}


def read_method(spec: Mapping[str, Any]) -> Method:
    statistic, constraint = spec.get("statistic", "t"), spec.get("constraint")
    return Method(
        statistic,
        spec.get("known_backgrounds", "likelihood" if statistic == "t" else "adjusted"),
        spec.get("fitter", "auto"),
        None if constraint is None else Constraint(constraint["mean"], constraint["sigma"]),
    )


def read_treatment(spec: Mapping[str, Any]) -> Treatment:
    given = settings_of(spec)
    mode = given.get("nuisances", "conservative" if "sigmas" in given else "hybrid")
    return Treatment(mode, float(given.get("sigmas", 1.0)) if mode == "conservative" else 0.0)


def plain_subject(spec: Mapping[str, Any], inputs: Inputs, run: Run) -> Subject:
    """A hawk alone, whatever `discovery` says."""
    return _subject(spec, inputs, None, None, run)


def inspected_hawk(spec: Mapping[str, Any], inputs: Inputs, run: Run) -> Hawk | None:
    """None if no regions were given and the default does not suit: the model is still of use."""
    try:
        return plain_subject(spec, inputs, run).hawk
    except InputError as error:
        if "regions" in spec or "combine" in spec:
            raise
        run.warn(str(error))
        return None


def study_subject(spec: Mapping[str, Any], inputs: Inputs, run: Run) -> Subject:
    """What simulated studies repeat: the two-step interval if there is a core."""
    return _subject(spec, inputs, spec.get("discovery"), None, run)


def discovery_subject(spec: Mapping[str, Any], inputs: Inputs, run: Run) -> Subject:
    if "discovery" not in spec:
        raise InputError(
            "There is no core to claim a discovery in. Add `discovery: {core: REGION}`, with a "
            "region that has no unknown background."
        )
    subject = _subject(spec, inputs, spec["discovery"], inputs.data, run)
    refuse_false_excess(inputs.steps)
    inputs.ledger.refuse_understated()
    return subject


def _subject(
    spec: Mapping[str, Any],
    inputs: Inputs,
    discovery: Mapping[str, Any] | None,
    data: Data | None,
    run: Run,
) -> Subject:
    treatment, regions, core, in_core = read_treatment(spec), spec.get("regions"), None, None
    if discovery is not None:
        core = CoreRecipe.read(discovery, core_method(discovery, inputs.origin), run.alpha)
        in_core = discovery["core"]
    profiled = core is not None and core.method == "profile"
    method = read_method(spec)
    if isinstance(inputs, CombinedInputs):
        cut = _cut_parts(inputs, regions, in_core, profiled, run)
    else:
        cut = _cut(inputs, regions, in_core, profiled, run)
    model, products, cores = cut
    if (reason := method.not_a_sum) is not None:
        # Prices need a statistic that is a sum over events. Others get every interval.
        if len(model.space.parts) > 1:
            method.require_separable()
        products = [as_all_intervals(p, _own_cells(p, model.space)[0], reason) for p in products]
    yields = assumed_yields(model, treatment)
    in_cores, others = (tuple(_without_quantiles(p, yields) for p in g) for g in (cores, products))
    procedure = Procedure(treatment, method, others, in_cores, core)
    subject = procedure.subject(model, yields, data, run)
    cells = subject.hawk.regions.cells
    for warning in (
        *yields.warnings,
        *about_frozen(yields, treatment.mode, treatment.sigmas, run.alpha, cells),
    ):
        run.warn(warning)
    return subject


class _Cut(NamedTuple):
    """A model with the cuts of these regions and cores on its grid."""

    model: Model
    products: list[Product]
    cores: list[Product]


def _cut(inputs: Inputs, regions: Any, core: Any, profiled: bool, run: Run) -> _Cut:
    model, space = inputs.model, inputs.model.space
    condition = functools.partial(Expression, variables=space.observables)
    in_core = [] if core is None else parse_regions(core, space, condition, "discovery.core")
    in_core = [in_whole_steps(item, inputs.stepped(space), run.warn) for item in in_core]
    if any(item.auto for item in in_core):
        raise InputError(
            "discovery.core: this cannot be `auto`. A core is one fixed region, which you trust to "
            "have no unknown background."
        )
    products = in_core + parse_regions("auto" if regions is None else regions, space, condition)
    if not space.binned:
        products = without_quantiles(products, space, model.signal)
        model = aligned(_fine_for_conditions(model, products), products)
    tested = products[len(in_core) :]
    model = with_control(model, inputs, tested, in_core if profiled else [], run)
    return _Cut(model, tested, products[: len(in_core)])


def _fine_for_conditions(model: Model, products: Sequence[Product]) -> Model:
    """A `where` keeps or drops whole cells, so a grid with few of them is divided."""
    axis, *others = model.space.axes
    if others or all(product.where is None for product in products):
        return model
    return with_edges(model, axis.name, finest_edges(axis))


def _cut_parts(inputs: CombinedInputs, regions: Any, core: Any, profiled: bool, run: Run) -> _Cut:
    """The whole's `regions` replace those of the parts that they are for."""
    given = {} if regions is None else regions_by_part(regions, inputs.keys, "regions")
    in_core = {} if core is None else regions_by_part(core, inputs.keys, "discovery.core")
    models: dict[str, Model] = {}
    products: list[Product] = []
    cores: list[Product] = []
    for name, part in inputs.parts.items():
        own = given.get(name, inputs.keys[name].spec.get("regions"))
        with in_part(name):
            for label, cuts in (("regions", own), ("discovery.core", in_core.get(name))):
                check_cut_names(cuts, part.model.space.observables, inputs.keys, label)
            cut = _cut(part, own, in_core.get(name), profiled, run)
        models[name] = cut.model
        products += [replace(product, part=name) for product in cut.products]
        cores += [replace(product, part=name) for product in cut.cores]
    if core is not None and not cores:
        raise InputError("discovery.core: no part with a signal has a core. Give one a core.")
    return _Cut(joined(models), products, cores)


def _without_quantiles(product: Product, yields: Yields) -> Product:
    space, cells = _own_cells(product, yields.space)
    return without_quantiles([product], space, yields.signal[cells])[0]
