"""The inputs of a combination: each part is read as it would be on its own."""

import copy
import os
import zlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from deficithawk.adapters.build import NoSignalError
from deficithawk.adapters.combine.joining import enforce_size, joined
from deficithawk.adapters.combine.merge_settings import agreed_poi_name, completed, signal_factors
from deficithawk.adapters.combine.overlap import Seen, Source, refuse_overlap
from deficithawk.adapters.combine.parts import OwnSource, PartKeys, by_part
from deficithawk.adapters.ledger import Ledger, display_name
from deficithawk.adapters.origin import Origin
from deficithawk.adapters.rounding.steps import Steps
from deficithawk.adapters.schema import validate_analysis
from deficithawk.analysis.inputs import Inputs
from deficithawk.errors import InputError
from deficithawk.model.arrays import Floats
from deficithawk.model.data import Data
from deficithawk.model.model import Model
from deficithawk.model.space import Space
from deficithawk.regions.joint_sets import in_part

Found = TypeVar("Found")


def open_inputs(spec: Mapping[str, Any], base: Path, need_signal: bool = True) -> Inputs:
    return (CombinedInputs if "combine" in spec else Inputs)(spec, base, need_signal)


class CombinedInputs(Inputs):
    """The parts' ledgers are gathered into the whole's."""

    def __init__(self, spec: Mapping[str, Any], base: Path, need_signal: bool = True) -> None:
        self.base, self.need_signal, self._spec = base, need_signal, spec
        self._ledger = Ledger(base=base)
        self._sources: dict[str, Source] = {}

    def __copy__(self) -> "CombinedInputs":
        return self._with(_each(self._parts, copy.copy))

    @cached_property
    def keys(self) -> dict[str, PartKeys]:
        """Those of every part, also of one that is left out."""
        given = {str(name): part for name, part in self._spec["combine"].items()}
        if len(given) < len(self._spec["combine"]):
            raise InputError("combine: two parts have the same name, once as text. Rename one.")
        return {name: PartKeys.read(name, part, self.base) for name, part in given.items()}

    def completed(
        self, spec: Mapping[str, Any], removed: Collection[str], ledger: Ledger
    ) -> Mapping[str, Any]:
        whole = completed(spec, self.keys, removed, ledger)
        if "name" not in whole.get("poi", {}):
            workspaces = {k: v for k, v in self._parts.items() if "workspace" in self.keys[k].spec}
            agreed_poi_name(_each(workspaces, lambda part: part.origin.poi_name))
        return whole

    @cached_property
    def parts(self) -> dict[str, Inputs]:
        """Those that have a signal."""
        models = {}
        for name, inputs in self._parts.items():
            try:
                with in_part(name):
                    models[name] = inputs.model
                enforce_size(models)
            except NoSignalError:
                if not models and name == list(self._parts)[-1]:
                    raise
                self._ledger.note(f"{name} has no signal in its range, and is left out.")
        return {name: self._parts[name] for name in models}

    @cached_property
    def model(self) -> Model:
        return joined({name: part.model for name, part in self.parts.items()})

    @cached_property
    def data(self) -> Data:
        found = _each(self.parts, lambda part: part.data)
        refuse_overlap({k: Seen(self.parts[k].model, v, self._source(k)) for k, v in found.items()})
        return Data.combining(list(found.values()))

    def _source(self, name: str) -> Source:
        part, spec = self._parts[name], self.keys[name].spec
        # By place and not by digest: two runs without any event can have equal files.
        files = frozenset(os.path.realpath(part.base / file) for file in part.data_ledger.inputs)
        if (known := self._sources.get(name)) is not None:
            return known._replace(files=known.files | files)
        path, digest = None if "data" in spec else spec.get("workspace", {}).get("path"), None
        if isinstance(path, str | os.PathLike):
            digest = part.ledger.inputs.get(display_name(part.base / path, part.base))
        return Source.of(spec, files, digest)

    @property
    def has_data(self) -> bool:
        return all(_each(self.parts, lambda part: part.has_data).values())

    @property
    def origin(self) -> Origin:
        return Origin.combining(_each(self._parts, lambda part: part.origin).values())

    @property
    def steps(self) -> dict[str, Steps]:  # type: ignore[override]
        every = self._parts.items()
        return {f"{k} of {name}": v for name, part in every for k, v in part.steps.items()}

    @property
    def ledger(self) -> Ledger:  # type: ignore[override]
        for name, keys in self.keys.items():
            _gather(self._ledger, keys.ledger, name, self.base)
        for name, part in self._parts.items():
            _gather(self._ledger, part.ledger, name, part.base)
        return self._ledger

    @property
    def data_ledger(self) -> Ledger:  # type: ignore[override]
        ledger = Ledger(base=self.base)
        for name, part in self._parts.items():
            _gather(ledger, part.data_ledger, name, part.base)
        return ledger

    @cached_property
    def unblinded(self) -> Inputs:
        seen = _each(self._parts, lambda part: part.unblinded)
        return self if seen == self._parts else self._with(seen)

    @property
    def common_data(self) -> Data | None:
        """With an empty part for each whose data cannot be read without a signal."""
        found = _each(self._parts, lambda part: part.common_data or Data())
        return Data(parts=tuple(found.values()))

    def with_signal(self, given: Any, data: Data | None, base: Path | None = None) -> Inputs:
        return self._with(self._given(self._parts, given, data is not None))

    def distrusting(self, channel: str) -> Inputs:
        parts = dict(self._parts)
        name, _, own = channel.partition("/")
        parts[name] = parts[name].distrusting(own)
        return self._with(parts)

    def _speculated(
        self, source: Any, label: str, space: Space, base: Path, ledger: Ledger
    ) -> Floats:
        sources, total = by_part(source, self.keys, label), np.zeros(space.size)
        for part in space.parts:
            if (given := sources.get(part.name)) is None:
                continue
            inputs = self._parts[part.name]
            given, start = (
                (given.given, inputs.base) if isinstance(given, OwnSource) else (given, base)
            )
            own = Ledger(base=start)
            validate_analysis({"version": 1, "signal": given}, f"{label}.{part.name}")
            with in_part(part.name):
                total[part.cells] = inputs._speculated(given, label, part.space, start, own)
            _gather(ledger, own, part.name, start)
        return total

    @cached_property
    def _parts(self) -> dict[str, Inputs]:
        factors, parts = signal_factors(self._spec.get("poi", {}), self.keys), {}
        splits: dict[int, str] = {}
        for name, keys in self.keys.items():
            inputs = Inputs({**keys.spec, "is_part": True}, keys.base, self.need_signal)
            if inputs.split is None:
                # By name, so that reordering or dropping parts moves no seen event into the rest.
                inputs.split = self.split and self.split.of_part(1 + zlib.crc32(name.encode()))
            elif self.split is not None:
                raise InputError(
                    f"split: the part {name!r} has a `split` of its own. Remove one of the two."
                )
            elif (other := splits.setdefault(inputs.split.seed, name)) != name:
                raise InputError(
                    f"combine: {other} and {name} have the same `split.seed`, so they would set "
                    "the same rows aside and not be independent. Give each its own."
                )
            inputs.signal_factor, parts[name] = factors[name], inputs
        return self._given(parts, self._spec["signal"], False) if "signal" in self._spec else parts

    def _given(self, parts: Mapping[str, Inputs], given: Any, with_data: bool) -> dict[str, Inputs]:
        """The parts with these signals: by part, or the name of a patch that they have."""
        if isinstance(given, str):
            known = _each(parts, lambda part: part.origin)
            if all(origin.named_signals for origin in known.values()):
                given = {k: given if given in v.named_signals else None for k, v in known.items()}
        signals, found = by_part(given, self.keys, "signal"), {}
        for name, inputs in parts.items():
            if name not in signals:
                raise InputError(
                    f"signal: there is none for the part {name!r}. Give it one, or null to leave "
                    "that part out."
                )
            if (signal := signals[name]) is None:
                continue
            base, factor = self.base, inputs.signal_factor
            if isinstance(signal, OwnSource):
                signal, base, factor = signal.given, inputs.base, signal.factor or factor
            elif inputs.origin.signal_key == "signal":
                validate_analysis({"version": 1, "signal": signal}, f"combine.{name}")
            with in_part(name):
                data = inputs.common_data if with_data else None
                found[name] = inputs.with_signal(signal, data, base)
            found[name].signal_factor = factor
        if not found:
            raise InputError("signal: no part has this signal. Give it for at least one.")
        return found

    def _with(self, parts: dict[str, Inputs]) -> "CombinedInputs":
        """Only the parts' regions are kept of their keys, so that a scan's tasks stay small."""
        other = CombinedInputs({}, self.base, self.need_signal)
        other._parts, other._ledger = parts, copy.deepcopy(self._ledger)
        other._sources = {name: self._source(name) for name in parts}
        other.keys = {
            name: replace(keys, spec={k: v for k, v in keys.spec.items() if k == "regions"})
            for name, keys in self.keys.items()
        }
        for name in (name for name in self._parts if name not in parts):
            other._ledger.note(f"{name} does not have this signal, and is left out.")
        return other


def _each(parts: Mapping[str, Inputs], ask: Callable[[Inputs], Found]) -> dict[str, Found]:
    found = {}
    for name, inputs in parts.items():
        with in_part(name):
            found[name] = ask(inputs)
    return found


def _gather(whole: Ledger, own: Ledger, part: str, base: Path) -> None:
    """Files are named from the whole's folder, so that those of two parts cannot be confused."""
    named = Ledger(
        warnings=[f"{part}: {text}" for text in own.warnings],
        notes=[f"{part}: {text}" for text in own.notes],
        approximations=[f"{part}: {text}" for text in own.approximations],
        outside={f"{part}/{source}": count for source, count in own.outside.items()},
        understated={f"{part}: {source}": name for source, name in own.understated.items()},
    )
    whole.include(named)
    for name, digest in own.inputs.items():
        is_local = not os.path.isabs(name) and os.path.exists(base / name)  # noqa: PTH110, PTH117
        shown = Path(os.path.relpath(base / name, whole.base)).as_posix() if is_local else name
        whole.inputs[shown] = digest
