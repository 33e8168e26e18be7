"""A workspace and its patches, read but not yet built."""

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from deficithawk.adapters.datacard.card import POI, Card, is_card, read_card
from deficithawk.adapters.datacard.model import card_model
from deficithawk.adapters.documents import read_document, without_collection
from deficithawk.adapters.formats import DOCUMENT
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.workspace.convert import Converted, convert
from deficithawk.adapters.workspace.loaded import Loaded, load
from deficithawk.adapters.workspace.observed import read_flat_data, read_observations
from deficithawk.adapters.workspace.options import Options
from deficithawk.adapters.workspace.patches import (
    Packed,
    Patch,
    PatchSet,
    apply_patches,
    find_patches,
    read_patchset,
)
from deficithawk.adapters.workspace.samples import Sample, read_samples, warn_of_overridden
from deficithawk.adapters.workspace.validation import check_schema
from deficithawk.adapters.xml.reading import read_xml
from deficithawk.errors import InputError, suggest

# The name of the sample that stands in for a missing signal; no pyhf workspace would use it.
NO_SIGNAL = "(no signal)"


@dataclass(frozen=True, eq=False)
class WorkspaceSource:
    """All that a build needs. It pickles, and holds no pyhf object.

    `content` is a workspace document with `Packed` samples, a pyhf.Model as arrays, or a datacard.
    """

    content: dict[str, Any] | Converted | Card
    label: str
    base: Path
    options: Options
    applied: tuple[Patch, ...] = ()
    patchset: PatchSet | None = None

    @property
    def patches(self) -> list[tuple[str, dict[str, Any]]]:
        """The patchset's names, each with its values by label."""
        return [] if self.patchset is None else list(self.patchset.points.items())

    @property
    def poi_name(self) -> str:
        if isinstance(self.content, Converted):
            return self.content.model.name_of(self.content.model.poi)
        if isinstance(self.content, Card):
            return POI
        return str(self.options.poi or self._config(self.content, Ledger())["poi"])

    def with_patch(self, name_or_file: Any, ledger: Ledger) -> "WorkspaceSource":
        """The base workspace with this patch in place of any other, and without the patchset."""
        if not isinstance(self.content, dict):
            raise _unpatchable(self.content)
        applied = find_patches(name_or_file, self.patchset, self.base, ledger)
        return replace(self, applied=applied, patchset=None)

    def build(self, ledger: Ledger, data: Any = None, need_signal: bool = True) -> Loaded:
        """Patch the workspace, and turn it into a model.

        Parameters
        ----------
        data
            Counts in pyhf's order, with or without auxiliary data, in place of the observations.
        need_signal
            If false, a workspace without a signal loads with a signal of zero.
        """
        names = " and ".join(patch.name for patch in self.applied)
        label = f"{self.label} with {names}" if names else self.label
        if isinstance(self.content, Converted):
            converted, observed = self.content, None
        elif isinstance(self.content, Card):
            converted, observed = card_model(
                self.content, self.options.mass, self.options.fix, ledger
            )
        else:
            workspace = self.content
            if self.applied:
                workspace = apply_patches(workspace, self.applied, self.label)
                check_schema(workspace, label)
            converted = self._convert(workspace, label, need_signal, ledger)
            observed = read_observations(workspace, converted, label) if data is None else None
        if data is not None:
            observed = read_flat_data(data, converted, self.options.channels)
        return load(converted, observed, self.options, label, self.base, ledger, need_signal)

    def _convert(
        self, workspace: dict[str, Any], label: str, need_signal: bool, ledger: Ledger
    ) -> Converted:
        config = self._config(workspace, ledger)
        poi, samples = self.options.poi or config["poi"], read_samples(workspace["channels"], label)
        warn_of_overridden(samples, ledger)
        if not any(sample.has(poi) for sample in samples):
            if need_signal:
                raise InputError(self._why_no_signal(samples, poi, label))
            ledger.warn(self._why_no_signal(samples, poi, label))
            factor = {"name": poi, "type": "normfactor", "data": None}
            empty = {"name": NO_SIGNAL, "data": 0 * samples[0].yields, "modifiers": [factor]}
            samples[:0] = read_samples([{"name": samples[0].channel, "samples": [empty]}], label)
        return convert(samples, config["parameters"], poi, label)

    def _config(self, workspace: dict[str, Any], ledger: Ledger) -> dict[str, Any]:
        """That of the chosen measurement."""
        measurements = workspace["measurements"]
        names = [item["name"] for item in measurements]
        name = self.options.measurement
        if name is None:
            if any(item["config"] != measurements[0]["config"] for item in measurements):
                ledger.warn(
                    f"{self.label} has {len(names)} measurements, and the first, {names[0]!r}, "
                    "is used. Set `measurement` to choose."
                )
            return measurements[0]["config"]
        if name not in names:
            raise InputError(
                f"workspace.measurement: {self.label} has no measurement {name!r}. "
                f"{suggest(name, names)}"
            )
        return measurements[names.index(name)]["config"]

    def _why_no_signal(self, samples: list[Sample], poi: str, label: str) -> str:
        problem = f"{label} has no signal: no sample depends on the POI {poi!r}."
        if self.patchset is not None and not self.applied:
            return (
                f"{problem} Set `patch` to a name in {self.patchset.label}, or scan them all. "
                f"{suggest('', self.patchset.patches, most=4)}"
            )
        remedy = f"{problem} Add one with `patch`, or with `patchset` and a `patch` name."
        if factors := sorted({name for each in samples for name in each.modifiers["normfactor"]}):
            remedy += f" Or set `poi` to another parameter. {suggest(poi, factors)}"
        return remedy


def is_foreign_model(path: Path) -> bool:
    """Whether a file is a workspace that is neither JSON nor YAML."""
    return _is_xml(path) or is_card(path)


def takes_mass(block: Mapping[str, Any]) -> bool:
    """Whether a `workspace` block has a use for `mass`, as far as its file's name tells."""
    path = block.get("path")
    name = str(path).lower().removesuffix(".gz") if isinstance(path, str | os.PathLike) else ""
    return "mass" in block or bool(name and not name.endswith((*DOCUMENT.suffixes, ".xml")))


def _is_xml(path: Path) -> bool:
    return path.suffix.lower() == ".xml"


@without_collection()
def open_workspace(block: Mapping[str, Any], base: Path, ledger: Ledger) -> WorkspaceSource:
    """Read the files that a `workspace` block names, relative to the folder `base`."""
    if not isinstance(block, Mapping) or block.get("path") is None:
        raise InputError("workspace needs a `path`: pyhf JSON, HistFactory XML or a datacard.")
    options = Options(block)
    given, patch, patchset = (block.get(key) for key in ("path", "patch", "patchset"))
    if isinstance(given, str | os.PathLike) and is_card(base / given):
        card = read_card(base / given, ledger)
        if patch is not None or patchset is not None:
            raise _unpatchable(card)
        if options.measurement is not None or options.poi not in (None, POI):
            raise InputError(
                "workspace: a datacard has no choice of `measurement` or `poi`. Leave both out."
            )
        return WorkspaceSource(card, str(base / given), base.absolute(), options)
    if options.mass is not None:
        raise InputError("workspace.mass is for a Combine datacard. Leave it out.")

    import pyhf

    if isinstance(given, pyhf.Model):
        if patch is not None or patchset is not None:
            raise _unpatchable(given)
        return WorkspaceSource(_from_model(given, options, ledger), "the model", base, options)

    if isinstance(given, str | os.PathLike):
        path = base / given
        label = str(path)
        workspace = read_xml(path, base, ledger) if _is_xml(path) else read_document(path, ledger)
    elif isinstance(given, Mapping):
        label, workspace = "the workspace", dict(given)
    else:
        raise InputError(
            "workspace.path must be a file, a pyhf.Workspace, a workspace dict or a pyhf.Model, "
            f"not a {type(given).__name__}."
        )
    check_schema(workspace, label)
    if patchset is not None:
        patchset = read_patchset(patchset, base, ledger)
        if options.verify:
            patchset.verify(workspace, label)
    applied = () if patch is None else find_patches(patch, patchset, base, ledger)
    channels = [c | {"samples": list(map(Packed, c["samples"]))} for c in workspace["channels"]]
    content = copy.deepcopy(workspace | {"channels": channels})
    return WorkspaceSource(content, label, base.absolute(), options, applied, patchset)


def _from_model(model: Any, options: Options, ledger: Ledger) -> Converted:
    poi = options.poi or model.config.poi_name
    if poi is None:
        raise InputError(f"The model has no POI. Set `poi`. {suggest('', model.config.par_order)}")
    if options.measurement is not None:
        raise InputError("workspace.measurement: a pyhf.Model has none. Leave it out.")
    main = model.main_model
    if main.clip_sample_data is not None or main.clip_bin_data is not None:
        ledger.warn(
            "The model's clip_sample_data and clip_bin_data are not used: negative yields are "
            "netted against the rest of their bin. To clip one, set it to 0 in the model's spec."
        )
    samples = read_samples(model.spec["channels"], "the model")
    warn_of_overridden(samples, ledger)
    return convert(samples, model.spec.get("parameters", []), poi, "the model", model)


def _unpatchable(content: Any) -> InputError:
    if isinstance(content, Card):
        return InputError(
            "workspace.patch: a datacard cannot be patched. Scan its `mass`, or `export` it first."
        )
    return InputError("workspace.patch: a pyhf.Model cannot be patched. Give its workspace.")
