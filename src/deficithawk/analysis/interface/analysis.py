"""The `Analysis` class. Each command is one method: its arguments, its help and its steps."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Unpack

import numpy as np

from deficithawk.adapters.combine.parts import PartKeys, read_keys
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.origin import INPUT_KEYS
from deficithawk.adapters.schema import load_schema, validate_analysis
from deficithawk.analysis import assembly, points
from deficithawk.analysis import scan as scanning
from deficithawk.analysis.call import RESOURCE_KEYS, Call, naming
from deficithawk.analysis.combination_inputs import CombinedInputs, open_inputs
from deficithawk.analysis.distrust import distrusted_limits
from deficithawk.analysis.interface import arguments
from deficithawk.analysis.interface import keywords as kw
from deficithawk.analysis.interface.outline import outline
from deficithawk.analysis.interface.signatures import public
from deficithawk.analysis.provenance import refuse_overwriting
from deficithawk.analysis.pyhf_limit import pyhf_limits
from deficithawk.analysis.resources import Resources
from deficithawk.errors import InputError
from deficithawk.inference import limit
from deficithawk.inference.discovery import discover as discovery
from deficithawk.inference.inspection import inspection
from deficithawk.inference.studies import expected as studies
from deficithawk.inference.studies.coverage import coverage as shared_coverage
from deficithawk.inference.studies.power import sensitivities
from deficithawk.inference.studies.repeated import repeated_coverage
from deficithawk.nuisances.treatment import assumed_yields
from deficithawk.results import types as results
from deficithawk.results.parts import Band

if TYPE_CHECKING:
    from deficithawk.adapters.export.document import Export


class Analysis:
    """A model, its data, a region set and a method, with one method for each command.

    Files are read when a command first needs them, and only once. A command's keywords override
    the analysis for that call alone. Each command is also a function, which takes the analysis or
    its keys: ``analysis.scan(band=True)`` is ``deficithawk.scan(analysis, band=True)``.

    Parameters
    ----------
    spec : mapping
        The keys of an analysis file, which `replace` describes. `version` may be left out, and
        sources may be arrays, histograms or callables.
    base : str or path, default '.'
        The folder that relative paths start from.

    Examples
    --------
    >>> analysis = Analysis({"signal": [2, 1], "data": [0, 9], "regions": {"bin": "below"}})
    >>> analysis
    <Analysis
      signal: [2, 1]
      data: [0, 9]
      regions: {'bin': 'below'}>
    >>> round(analysis.upper_limit().upper_limit, 2)
    1.15
    """

    def __init__(self, spec: Mapping[str, Any], base: kw.PathLike = ".") -> None:
        spec = arguments.untensored({"version": 1, **spec}) if isinstance(spec, Mapping) else spec
        self._set_up(spec, Path(base).absolute(), None, Ledger())

    # `cls` is taken: it is the keyword for CLs.
    @classmethod
    @public
    def from_file(
        _cls,
        /,
        path: Annotated[kw.PathLike, "An analysis file, a pyhf workspace or a Combine datacard."],
        **keys: Unpack[kw.Keys],
    ) -> "Analysis":
        """Read an analysis file, or a bare pyhf workspace. Keywords override its keys.

        Returns
        -------
        Analysis
            Its relative paths start from the file's folder.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "analysis.yaml")
        ...     _ = path.write_text("{version: 1, signal: [1], data: [0], regions: full}")
        ...     analysis = Analysis.from_file(path, cl=0.95)
        >>> round(analysis.upper_limit().upper_limit, 2)
        3.0
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Give the path of an analysis file, not {type(path).__name__}.")
        path, ledger = Path(path), Ledger()
        spec, choice = read_keys(path, ledger, path.name), None
        if isinstance(spec, dict):
            spec, choice = points.with_keys(spec, keys, None)
        analysis = _cls.__new__(_cls)
        analysis._set_up(spec, path.parent.absolute(), str(path), ledger)
        analysis._removed, analysis._choice = _set_to_none(keys), choice
        return analysis

    @public
    def replace(self, /, **keys: Unpack[kw.Keys]) -> "Analysis":
        """A copy with some keys changed, its own or those of its `workspace` block.

        Returns
        -------
        Analysis
            It shares what was already read, unless a key changes the model or the data.

        Examples
        --------
        >>> analysis = Analysis({"signal": [1], "cl": 0.95})
        >>> analysis.replace(regions="full", cl=None)
        <Analysis
          signal: [1]
          regions: 'full'>
        """
        spec, choice = points.with_keys(self._spec, keys, self._choice)
        other = Analysis.__new__(Analysis)
        other._set_up(spec, self._inputs.base, self._file, self._file_ledger)
        other._removed, other._choice = self._removed | _set_to_none(keys), choice
        if all(spec.get(key) is self._spec.get(key) for key in INPUT_KEYS):
            other._inputs = self._inputs
        return other

    @public
    def inspect(
        self, show_data: kw.ShowData = False, **options: Unpack[kw.Options]
    ) -> results.Inspection:
        """The model and the regions as they were understood, without looking at the data.

        Returns
        -------
        Inspection
            The `channels`, `observables`, `yields` and `regions`.

        Examples
        --------
        >>> import deficithawk as dh
        >>> dh.inspect(signal=[2, 1, 1], regions={"bin": "all"}).region_count
        6
        """
        with self._command(options, blind=not show_data, wanted="first") as call:
            inputs = open_inputs(call.spec, call.inputs.base, need_signal=False)
            inputs = call.inputs = inputs if call.blind else inputs.unblinded
            hawk = None
            if inputs.model.signal.any():
                hawk = assembly.inspected_hawk(call.spec, inputs, call.run)
            treatment = assembly.read_treatment(call.spec)
            yields = hawk.yields if hawk else assumed_yields(inputs.model, treatment)
            data = None if call.blind else inputs.data
            found = inspection(yields, hawk, call.unknown(yields.space), data)
            found = dataclasses.replace(found, patches=list(inputs.origin.named_signals))
            return call.finish(found, yields)

    @public
    def hypotest(self, poi: kw.TestedPoi, **options: Unpack[kw.OptionsButPoi]) -> results.Hypotest:
        """Test one signal strength.

        Returns
        -------
        Hypotest
            The `p_value`, whether the POI is `excluded`, and the winning `region`.

        Examples
        --------
        >>> import deficithawk as dh
        >>> result = dh.hypotest(2.0, [0, 9], signal=[2, 1], regions={"bin": "below"})
        >>> result.excluded, result.region.cuts
        (True, {'bin': [0.0, 1.0]})
        """
        with self._command(options) as call:
            hawk = assembly.plain_subject(call.spec, call.inputs, call.run).hawk
            return call.finish(
                limit.hypotest(hawk, call.inputs.data, arguments.poi(poi), call.run), hawk.yields
            )

    @public
    def upper_limit(
        self,
        *,
        band: kw.WithBand = False,
        trials: kw.Trials = 1000,
        with_pyhf: kw.WithPyhf = False,
        distrust: kw.Distrust = False,
        **options: Unpack[kw.Options],
    ) -> results.Limit:
        """The highest POI that is not excluded. A `discovery` block plays no part.

        Returns
        -------
        Limit
            The `upper_limit`, its Monte Carlo error, and the winning `region`.

        Examples
        --------
        The last bin holds far more than its known background. The hawk cuts it away, where the
        ordinary limit must take it for signal.

        >>> import deficithawk as dh
        >>> import pyhf
        >>> model = pyhf.simplemodels.uncorrelated_background([2, 2], [3, 3], [0.3, 0.3])
        >>> hawk = {"bin": "below"}
        >>> result = dh.upper_limit([2, 30], model, regions=hawk, cls=True, with_pyhf=True)
        >>> result.region.cuts, result.upper_limit < result.pyhf_limit / 3
        ({'bin': [0.0, 1.0]}, True)

        An unbinned search that saw no events:

        >>> result = dh.upper_limit([], observables={"x": {"range": [0, 1]}},
        ...                         signal={"pdf": "1", "total": 1}, regions={"x": "below"})
        >>> round(result.upper_limit, 6), result.method
        (2.302585, 'exact')
        """
        with self._command(options) as call:
            count = arguments.trials(trials) if band else None
            subject = assembly.plain_subject(call.spec, call.inputs, call.run)
            ordinary = pyhf_limits(call.inputs, call.run) if with_pyhf else {}
            found = limit.upper_limit(subject.hawk, call.inputs.data, subject.level, call.run)
            expected = None if count is None else _band(call, subject, count)
            found = dataclasses.replace(found, band=expected, **ordinary)
            if distrust and (control := subject.model.control) is not None:
                limits = distrusted_limits(call.spec, call.inputs, control.names, call.run)
                found = dataclasses.replace(found, distrusted=limits)
            elif distrust:
                call.run.note("The limit trusts no control channel, so there is none to distrust.")
            return call.finish(found, subject.hawk.yields)

    @public
    def discover(
        self,
        *,
        band: kw.WithBand = False,
        trials: kw.Trials = 1000,
        **options: Unpack[kw.DiscoveryOptions],
    ) -> results.Discovery:
        """A two-sided interval: the lower limit from a clean `core`, the upper from the hawk.

        Returns
        -------
        Discovery
            The `lower_limit`, the `upper_limit`, and the core's `significance`.

        Examples
        --------
        >>> import deficithawk as dh
        >>> result = dh.discover([8, 40], signal=[1, 1], backgrounds={"known": [1, 1]},
        ...                      regions={"bin": "below"}, core={"bin": [0, 1]})
        >>> result.discovery, round(result.lower_limit, 1)
        (True, 3.0)
        """
        with self._command(_with_core_in_block(options, self._spec)) as call:
            count = arguments.trials(trials) if band else None
            subject = assembly.discovery_subject(call.spec, call.inputs, call.run)
            found = discovery.discover(*subject.two_step, call.inputs.data, call.run)
            if count is not None:
                repeated = assembly.study_subject(call.spec, call.inputs, call.run)
                found = dataclasses.replace(found, band=_band(call, repeated, count))
            return call.finish(found, subject.hawk.yields)

    @public
    def thresholds(self, pois: kw.Pois, **options: Unpack[kw.Options]) -> results.Thresholds:
        """The value of the hawk's statistic H below which each POI is excluded.

        Returns
        -------
        Thresholds
            Its `thresholds` hold a `value` and an `error` for each `poi`.

        Examples
        --------
        >>> import deficithawk as dh
        >>> round(dh.thresholds(10_000, signal=[1], regions="full").thresholds[0].value, 1)
        -1.3
        """
        with self._command(options, blind=True) as call:
            hawk = assembly.plain_subject(call.spec, call.inputs, call.run).hawk
            return call.finish(limit.thresholds(hawk, arguments.pois(pois), call.run), hawk.yields)

    @public
    def sensitivity(
        self,
        trials: kw.Trials = 1000,
        poi: kw.TruePoi = 0.0,
        *,
        threshold: kw.Threshold = None,
        **options: Unpack[kw.OptionsButPoi],
    ) -> results.Sensitivity:
        """The limits to expect. `unknown=None` leaves the speculated backgrounds out.

        Returns
        -------
        Sensitivity
            The `mean` and `median` limit, and the `band` of quantiles. With a `discovery` block,
            also the `median_significance` and the `power`. Its `points` have these for each `poi`.

        Examples
        --------
        >>> import deficithawk as dh
        >>> round(dh.sensitivity(signal=[1], regions="full", trials=100).median, 1)
        2.3
        """
        with self._command(options, blind=True) as call:
            hawk, level = assembly.study_subject(call.spec, call.inputs, call.run)[:2]
            unknown, count = call.unknown(hawk.yields.space), arguments.trials(trials)
            sigmas = arguments.threshold(threshold, "discovery" in call.spec)
            found = sensitivities(
                hawk, level, unknown, arguments.pois(poi), count, sigmas, call.run
            )
            return call.finish(found, hawk.yields)

    @public
    def coverage(
        self, pois: kw.Pois, trials: kw.Trials = 1000, **options: Unpack[kw.Options]
    ) -> results.Coverage:
        """How often the interval of a simulated experiment holds the true POI.

        Returns
        -------
        Coverage
            Its `coverage` holds a `fraction` and an `error` for each `poi`.

        Examples
        --------
        >>> import deficithawk as dh
        >>> result = dh.coverage([1, 3], signal=[1], regions="full")
        >>> [point.fraction > 0.9 for point in result.coverage]
        [True, True]
        """
        with self._command(options, blind=True) as call:
            hawk, level, _, model, procedure = assembly.study_subject(
                call.spec, call.inputs, call.run
            )
            study = (
                call.unknown(model.space),
                arguments.pois(pois),
                arguments.trials(trials),
                call.run,
            )
            if hawk.yields.variations is None:
                return call.finish(shared_coverage(hawk, level, *study), hawk.yields)
            found = repeated_coverage(hawk, level, model, procedure.rebuild, *study)
            return call.finish(found, hawk.yields)

    @public
    def compare(
        self, trials: kw.Trials = 1000, **options: Unpack[kw.Options]
    ) -> results.Comparison:
        """Rank the region sets of the `compare` block, under each speculated background.

        Returns
        -------
        Comparison
            The expected limits of all `candidates`, and a `ranking` with the safest first.

        Examples
        --------
        >>> import deficithawk as dh
        >>> sets = {"no cut": "full", "hawk": {"bin": "below"}}
        >>> analysis = dh.Analysis({"signal": [1, 1], "unknown": {"wall": [0, 30]}})
        >>> dh.compare(sets, analysis, trials=100).ranking[0].regions
        'hawk'
        >>> analysis.compare(100, compare={"regions": sets}).ranking[0].regions
        'hawk'
        """
        with self._command(options, blind=True) as call:
            block, found = call.spec.get("compare", {}), {}
            if not block.get("regions"):
                raise InputError(
                    "There is nothing to compare. Add `compare: {regions: {NAME: ...}}`."
                )
            scenarios = block.get("unknown", call.spec.get("unknown", {}))
            for name, regions in block["regions"].items():
                with naming(f"compare.regions.{name}"):
                    spec = {**call.spec, "regions": regions}
                    hawk, level = assembly.study_subject(spec, call.inputs, call.run)[:2]
                speculated = call.inputs.yields(
                    scenarios, "unknown", hawk.yields.space, call.ledger
                )
                for scenario, extra in {"none": np.zeros(1), **speculated}.items():
                    found[str(name), scenario] = studies.sensitivity(
                        hawk, level, {scenario: extra}, 0.0, arguments.trials(trials), call.run
                    )
            return call.finish(studies.comparison(found), hawk.yields)

    @public
    def scan(
        self,
        band: kw.WithBand = False,
        trials: kw.Trials = 1000,
        shard: kw.Shard = None,
        *,
        blind: kw.Blind = False,
        with_unknown: kw.WithUnknown = False,
        with_pyhf: kw.WithPyhf = False,
        **options: Unpack[kw.Options],
    ) -> results.Scan:
        """A limit for each value or signal of `scan`, or each patch of the workspace's patchset.

        Returns
        -------
        Scan
            Its `points` hold each signal's `upper_limit`, in the POI's physical unit.

        Examples
        --------
        >>> import deficithawk as dh
        >>> signals = [{"value": 10, "signal": [1]}, {"value": 20, "signal": [2]}]
        >>> result = dh.scan([0], scan={"signals": signals}, regions="full", workers=1)
        >>> [round(point.upper_limit, 2) for point in result.points]
        [2.3, 1.15]
        """
        with self._command(options, blind=bool(blind), wanted="all") as call:
            count = arguments.trials(trials) if band or call.blind or with_unknown else None
            cache, part = call.resources.cache_folder, arguments.shard(shard)
            asked = scanning.Asked(count, call.blind, bool(with_unknown), bool(with_pyhf))
            found, ledgers = scanning.scan(call.spec, call.inputs, call.run, cache, part, asked)
            call.ledgers += ledgers
            found = call.finish(found, None)
            if with_unknown:
                found.settings["with_unknown"] = list(map(str, call.spec["unknown"]))
            return found

    @public
    def export(self, output: kw.Output = None, **options: Unpack[kw.Options]) -> "Export":
        """A binned analysis as a pyhf workspace, with the same yields, modifiers and data.

        Returns
        -------
        Export
            A `pyhf.Workspace`. For a scan it holds only the backgrounds, and its `patchset` has
            the signals. Its `analysis` has what pyhf cannot store, such as bin edges and regions.

        Examples
        --------
        >>> import deficithawk as dh
        >>> known = {"values": [5, 3], "uncertainties": {"rate": 0.1}}
        >>> workspace = dh.export(signal=[2, 1], backgrounds={"known": known}, data=[4, 4])
        >>> workspace.model().config.parameters
        ['mu', 'rate']
        """
        # Only now, since it loads pyhf.
        from deficithawk.analysis.export import export

        with self._command(options, wanted="one or all") as call:
            return export(call, output)

    def __repr__(self) -> str:
        return outline(self._spec, self._file)

    def _refuse_overwriting(self, outputs: Iterable[kw.PathLike]) -> None:
        parts = self._inputs.keys if isinstance(self._inputs, CombinedInputs) else {}
        keys = [self._spec, parts, points.at_each_value(self._spec, self._inputs, self._removed)]
        refuse_overwriting(outputs, keys, self._inputs.base, [self._file_ledger])

    def _set_up(self, spec: Any, base: Path, file: str | None, ledger: Ledger) -> None:
        parts = spec.get("combine") if isinstance(spec, Mapping) else None
        if isinstance(parts, Mapping) and any(isinstance(p, Analysis) for p in parts.values()):
            spec = {**spec, "combine": {name: _as_part(part) for name, part in parts.items()}}
        validate_analysis(spec, file or "analysis")
        self._spec, self._file, self._file_ledger = spec, file, ledger
        self._inputs = open_inputs(spec, base)
        # Keys that were set to None, and that a combination's parts must not bring back.
        self._removed: frozenset[str] = frozenset()
        # The point of the scan that `patch` asked for.
        self._choice: Any = None

    @contextlib.contextmanager
    def _command(
        self, options: Mapping[str, Any], blind: bool = False, wanted: points.Wanted = "one"
    ) -> Iterator[Call]:
        keys = dict(options)
        resources = Resources(**{key: keys.pop(key) for key in RESOURCE_KEYS if key in keys})
        analysis = self.replace(**keys) if keys else self
        ledger = Ledger()
        with naming(self._file):
            spec, inputs = points.opened(
                analysis._spec,
                analysis._inputs,
                analysis._removed,
                analysis._choice,
                wanted,
                ledger,
            )
        with resources.run(spec) as run, naming(self._file):
            inputs = inputs if blind else inputs.unblinded
            yield Call(spec, inputs, resources, run, blind, [self._file_ledger], ledger)


def _band(call: Call, subject: assembly.Subject, trials: int) -> Band:
    return studies.sensitivity(subject.hawk, subject.level, {}, 0.0, trials, call.run).band


def _as_part(given: Any) -> Any:
    if not isinstance(given, Analysis):
        return given
    ledger = Ledger()
    for digest in given._file_ledger.inputs.values():
        ledger.inputs[str(given._inputs.base / Path(given._file or "").name)] = digest
    spec = given._spec
    if given._choice is not None:
        spec, _ = points.opened(spec, given._inputs, given._removed, given._choice, "one", ledger)
    return PartKeys(spec, given._inputs.base, ledger)


def _set_to_none(keys: Mapping[str, Any]) -> frozenset[str]:
    return frozenset(key for key, value in keys.items() if value is None)


def _with_core_in_block(options: Mapping[str, Any], spec: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with those that belong in the `discovery` block moved there."""
    keys = dict(options)
    changes = {key: keys.pop(key) for key in kw.Core.__annotations__ if key in keys}
    if changes.get("core") is None:
        changes.pop("core", None)
    if keys.get("method") not in (None, *load_schema("analysis")["properties"]["method"]["enum"]):
        changes["method"] = keys.pop("method")
    earlier = keys.get("discovery", spec.get("discovery")) or {}
    if changes and isinstance(earlier, Mapping):
        keys["discovery"] = {k: v for k, v in {**earlier, **changes}.items() if v is not None}
    return keys
