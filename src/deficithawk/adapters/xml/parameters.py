"""The parameters of a HistFactory model: from ROOT's names and settings to pyhf's."""

import math
from typing import Any

import numpy as np

from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.xml.elements import Element
from deficithawk.errors import suggest
from deficithawk.model.arrays import Floats, Mask

# A fixed factor, under ROOT's name, on the samples that are not normalised by theory.
_NOMINAL_LUMI = "nominalLumi"
# ROOT keeps the kinds of parameter apart by these, so one name can serve several.
_PREFIXES = {
    "NormFactor": "",
    "OverallSys": "alpha_",
    "HistoSys": "alpha_",
    "ShapeSys": "gamma_",
    "ShapeFactor": "gamma_",
}
_SHAPE_FACTOR_BOUNDS = (0.0, 1000.0)


class Parameters:
    """Collects what the channels say of each parameter, and then writes the measurements."""

    def __init__(self, top: Element, channels: list[Element], ledger: Ledger) -> None:
        self._ledger = ledger
        self._measurements = top.all("Measurement")
        if not self._measurements:
            raise top.fault("it has no <Measurement>. Add one, with its <POI>.")
        self._functions = {function.string("Name") for function in top.all("Function")}
        self._settings = [_settings(measurement) for measurement in self._measurements]
        self._scales_by_lumi = any(_lumi(item) != 1 for item in self._measurements)
        self._configs: dict[str, dict[str, Any]] = {}
        self._owners: dict[str, tuple[str, str]] = {}
        self._gammas: set[str] = set()
        # From ROOT's names to pyhf's, which have ROOT's prefix only where two would clash.
        self._names = {"Lumi": "lumi"}
        taken = {"lumi", _NOMINAL_LUMI}
        named = [e for c in channels for s in c.all("Sample") for e in s.children if e.has("Name")]
        self._others = {"Lumi"} | {_root_name(e) for e in named if e.tag != "NormFactor"}
        for element in sorted(named, key=lambda element: _PREFIXES[element.tag]):
            if (full := _root_name(element)) not in self._names:
                name = element.string("Name")
                while name in taken:
                    name = (_PREFIXES[element.tag] or "factor_") + name
                self._names[full] = name
                taken.add(name)

    def name_of(self, element: Element) -> str:
        return self._names[_root_name(element)]

    def luminosity(self, sample: Element) -> list[dict[str, Any]]:
        """The modifier, if one is needed, by which the luminosity multiplies a sample."""
        if sample.flag("NormalizeByTheory", default=True):
            return [{"name": "lumi", "type": "lumi", "data": None}]
        for measurement, own in zip(self._measurements, self._settings, strict=True):
            if measurement.number("LumiRelErr", 0.1) and not own.get("Lumi", {}).get("fixed"):
                self._ledger.warn(
                    f'{measurement.label}: samples with NormalizeByTheory="False" are multiplied '
                    "by Lumi, without its uncertainty. ROOT 6.40 ignores this attribute; remove "
                    "it to give them the uncertainty too."
                )
        held = {"name": _NOMINAL_LUMI, "type": "normfactor", "data": None}
        return [held] if self._scales_by_lumi else []

    def claim(self, element: Element, channel: str) -> None:
        """Refuse a ShapeSys whose parameters belong to another channel, or to a ShapeFactor."""
        owner = element.tag, channel
        if self._owners.setdefault(_root_name(element), owner) != owner:
            raise element.fault(
                "a ShapeSys shares this name with another channel's, or with a ShapeFactor. ROOT "
                "would tie their bins together, which a pyhf workspace cannot. Rename one."
            )

    def add_factor(self, element: Element) -> None:
        name = element.string("Name")
        if name in self._functions or name in self._others:
            raise element.fault(
                "this is a <Function> or another parameter, and a pyhf workspace has only plain "
                "factors. Write a product as several NormFactors, each with a name of its own."
            )
        value, low, high = (element.number(key, 1.0) for key in ("Val", "Low", "High"))
        if not low <= value <= high:
            raise element.fault("it needs Low <= Val <= High. Correct them.")
        if element.flag("Const") and not all(s.get(name, {}).get("fixed") for s in self._settings):
            self._ledger.warn(
                f"{element.label}: Const has no effect here, as in ROOT, so the factor is free. "
                f'To fix it, add <ParamSetting Const="True">{name}</ParamSetting>.'
            )
        # The first mention counts.
        self._configs.setdefault(name, {"inits": [value], "bounds": [[low, high]]})

    def add_shape(self, element: Element, start: Floats | None, shape: tuple[int, ...]) -> None:
        self.claim(element, "")
        size = math.prod(shape)
        is_constant = self.constant_bins(element.string("Name"), shape) | element.flag("Const")
        inits = np.ones(size) if start is None else start
        low, high = _SHAPE_FACTOR_BOUNDS
        bounds = [
            [value, value] if constant else [min(low, value), max(high, value)]
            for value, constant in zip(inits.tolist(), is_constant, strict=True)
        ]
        config = {"inits": inits.tolist(), "bounds": bounds}
        if is_constant.all():
            config["fixed"] = True
        self._configs.setdefault(_root_name(element), config)

    def constant_bins(self, name: str, shape: tuple[int, ...]) -> Mask:
        """The bins, last axis fastest, whose gamma is set constant. ROOT counts with x fastest."""
        numbers = np.arange(math.prod(shape)).reshape(shape, order="F").ravel()
        names = [f"gamma_{name}_bin_{number}" for number in numbers]
        self._gammas.update(names)
        fixed = [[own.get(n, {}).get("fixed", False) for n in names] for own in self._settings]
        for measurement, own, flags in zip(self._measurements, self._settings, fixed, strict=True):
            values = (own[n].get("inits") for n, flag in zip(names, flags, strict=True) if flag)
            if flags != fixed[0] or any(value not in (None, [1]) for value in values):
                raise measurement.fault(
                    f"single bins of gamma_{name} can be held only at their nominal value, and "
                    "in all measurements alike. Use `fix` in the analysis file instead."
                )
        return np.array(fixed[0], dtype=bool)

    def measurements(self) -> list[dict[str, Any]]:
        return list(map(self._measurement, self._measurements, self._settings))

    def _measurement(self, element: Element, settings: dict[str, Any]) -> dict[str, Any]:
        lumi = _lumi(element)
        configs = {
            "Lumi": {
                "auxdata": [lumi],
                "bounds": [[0.0, 10 * lumi]],
                "inits": [lumi],
                "sigmas": [lumi * element.number("LumiRelErr", 0.1)],
            },
            **self._configs,
        }
        for name, setting in settings.items():
            if name in self._gammas:
                continue
            if name not in self._names or name in self._owners:
                self._ledger.warn(
                    f"{element.label}: <ParamSetting> names {name!r}, which is no parameter, and "
                    f"so has no effect. {suggest(name, self._names)}"
                )
            # The starting value of a constrained parameter is no part of the model.
            elif setting.get("fixed") or name in self._configs:
                configs[name] = configs.get(name, {}) | setting
        for term in element.all("ConstraintTerm"):
            self._ledger.warn(
                f"{element.label}: the {term.string('Type')} <ConstraintTerm> on "
                f"{', '.join(term.words)} has no form in a pyhf workspace. The constraint stays "
                "Gaussian, so this measurement differs from ROOT's. Remove the term to "
                "compare like with like."
            )
        parameters = [{"name": self._names[name], **config} for name, config in configs.items()]
        if self._scales_by_lumi:
            held = {"inits": [lumi], "bounds": [[0.0, 10 * lumi]], "fixed": True}
            parameters.append({"name": _NOMINAL_LUMI, **held})
        pois = [word for poi in element.all("POI") for word in poi.words]
        if not element.all("POI"):
            raise element.fault("it has no <POI>. Add one.")
        if len(pois) > 1:
            self._ledger.warn(
                f"{element.label} has several POIs. The first, {pois[0]!r}, is used unless `poi` "
                "names another; the rest are nuisance parameters."
            )
        poi = self._names.get(pois[0], pois[0]) if pois else ""
        return {"name": element.string("Name"), "config": {"poi": poi, "parameters": parameters}}


def _root_name(element: Element) -> str:
    return _PREFIXES[element.tag] + element.string("Name")


def _lumi(measurement: Element) -> float:
    if (lumi := measurement.number("Lumi", 1.0)) <= 0:
        raise measurement.fault("Lumi must be above 0. Correct it.")
    return lumi


def _settings(measurement: Element) -> dict[str, dict[str, Any]]:
    """What the <ParamSetting> elements say, by ROOT's names. Const="False" undoes nothing."""
    settings: dict[str, dict[str, Any]] = {}
    for element in measurement.all("ParamSetting"):
        for name in element.words:
            own = settings.setdefault(name, {})
            if element.flag("Const"):
                own["fixed"] = True
            if element.has("Val"):
                own["inits"] = [element.number("Val")]
    return settings
