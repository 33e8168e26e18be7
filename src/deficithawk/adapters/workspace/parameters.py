"""pyhf's view of a workspace's parameters, without the cost of building its model."""

import functools
from types import SimpleNamespace
from typing import Any

# pyhf divides by the square of a shapesys error, which for one in a far tail is zero.
_LEAST_ERROR = 1e-150


def configured(spec: dict[str, Any]) -> Any:
    """A stand-in for `pyhf.Model(spec)`, with its `spec`, `config` and interpolation codes.

    pyhf's own code settles the order, bounds and constraints. What is left out are its arrays of
    every modifier in every sample and bin, which take nearly all of the time.
    """
    from pyhf import pdf

    config = pdf._ModelConfig(spec)
    appliers, _ = pdf._nominal_and_modifiers_from_spec(_light_modifiers(), config, spec, None)
    main_model = SimpleNamespace(modifiers_appliers=appliers)
    return SimpleNamespace(spec=spec, config=config, main_model=main_model)


@functools.cache
def _light_modifiers() -> dict[str, Any]:
    from pyhf.modifiers import histfactory_set

    # A staterror's width depends on every sample that has it.
    return {
        kind: (builder if kind == "staterror" else _first_use_only(builder), SimpleNamespace)
        for kind, (builder, _) in histfactory_set.items()
    }


def _first_use_only(builder: Any) -> type:
    class Builder(builder):
        def append(self, key: str, channel: str, sample: str, modifier: Any, owner: Any) -> None:
            if not modifier or modifier["name"] in self.required_parsets:
                return
            if modifier["type"] == "shapesys":
                errors = [error * (abs(error) > _LEAST_ERROR) for error in modifier["data"]]
                modifier = {**modifier, "data": errors}
            super().append(key, channel, sample, modifier, owner)

        def finalize(self) -> None:
            pass

    return Builder
