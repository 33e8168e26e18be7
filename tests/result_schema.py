"""Derives schemas/result.schema.json from the result types. Run it after changing one of them."""

import dataclasses
import inspect
import json
import types
import typing
from pathlib import Path

from deficithawk.results import types as results

PATH = Path(__file__).parents[1] / "schemas" / "result.schema.json"
RESULT_TYPES = [
    kind for kind in vars(results).values() if "command" in getattr(kind, "__dict__", {})
]

SCALARS = {str: "string", float: "number", int: "integer", bool: "boolean"}
PROBABILITY = {"minimum": 0, "maximum": 1}
PAIR = {"minItems": 2, "maxItems": 2}
TOTALS = {"type": "object", "additionalProperties": {"type": "number"}}

# What annotations cannot say. Only a result's own fields may constrain values: the members of
# long lists are validated once for each shape.
REFINEMENTS = {
    "Result.settings": {
        "properties": {"cl": {"type": "number", "exclusiveMinimum": 0, "exclusiveMaximum": 1}}
    },
    "Result.frozen": {"properties": {"summary": {"type": "array", "items": {"type": "string"}}}},
    "Inspection.yields": {
        "properties": {"signal": {"type": "number"}, "backgrounds": TOTALS, "unknown": TOTALS}
    },
    "Hypotest.p_value": PROBABILITY,
    "Limit.upper_limit": {"minimum": 0},
    "Limit.upper_limit_error": {"minimum": 0},
    "Discovery.lower_limit": {"minimum": 0},
    "Discovery.core_interval": PAIR,
    "Sensitivity.empty_fraction": PROBABILITY,
    "Scan.shard": PAIR,
}

# Fields that the first documents of this format version lack.
ADDED_LATER = {
    "Region": {"key_bins", "excess_outside", "parts", "gaps", "left_out", "price"},
    "Binning": {"labels"},
    "Projection": {"backgrounds", "background_error", "events", "core", "best_fit"},
    "Inspection": {"blind_projections", "auto"},
    "Hypotest": {"p_background", "cls", "cls_error", "excesses"},
    "Limit": {"band", "pyhf_limit", "pyhf_band", "excesses", "distrusted"},
    "Result": {"control_fit", "notes"},
    "CurvePoint": {"expected_p"},
    "ScanPoint": {"notes", "control", "control_p_value", "pyhf_limit", "pyhf_band", "best_fit"}
    | {"significance", "significance_error", "significance_is_bound"},
    "Scan": {"global_significance", "global_significance_error", "global_significance_is_bound"}
    | {"largest_excess"},
    "Discovery": {"significance_error", "best_fit"},
    "Sensitivity": {"median_significance", "threshold", "power", "power_error", "points"},
    "CoveragePoint": {"refused"},
}


def of_annotation(kind, definitions, within=()):
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind is typing.Any:
        return {}
    if kind is types.NoneType:
        return {"type": "null"}
    if origin is types.UnionType:
        options = [of_annotation(argument, definitions, within) for argument in arguments]
        # One object with a list of types, since anyOf would blur the place of an error.
        first = options[0]
        if "$ref" in first:
            return {"if": {"type": "null"}, "else": first}
        return {**first, "type": [option["type"] for option in options]}
    if origin is list:
        return {"type": "array", "items": of_annotation(arguments[0], definitions)}
    if origin is dict:
        return {
            "type": "object",
            "additionalProperties": of_annotation(arguments[1], definitions, within),
        }
    if dataclasses.is_dataclass(kind):
        if kind not in within:
            definitions[kind.__name__] = of_dataclass(kind, definitions)
        return {"$ref": f"#/$defs/{kind.__name__}"}
    return {"type": SCALARS[kind]}


def of_dataclass(kind, definitions):
    properties = {
        name: of_annotation(typing.get_type_hints(kind)[name], definitions, (kind,))
        | REFINEMENTS.get(f"{kind.__name__}.{name}", {})
        for name, annotation in inspect.get_annotations(kind).items()
        if typing.get_origin(annotation) is not typing.ClassVar
    }
    required = [name for name in properties if name not in ADDED_LATER.get(kind.__name__, ())]
    schema = {"type": "object", "required": required, "properties": properties}
    if not kind.__doc__.startswith(f"{kind.__name__}("):
        schema = {"description": inspect.cleandoc(kind.__doc__), **schema}
    if kind.__base__ not in (object, results.Result):
        schema["allOf"] = [of_annotation(kind.__base__, definitions)]
    return schema


def build():
    definitions = {}
    common = of_dataclass(results.Result, definitions)
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "deficithawk result",
        **common,
        "required": ["format_version", "command", *common["required"]],
        "properties": {
            "format_version": {"const": results.FORMAT_VERSION},
            "command": {"enum": [kind.command for kind in RESULT_TYPES]},
            **common["properties"],
        },
        "allOf": [
            {
                "if": {"required": ["command"], "properties": {"command": {"const": kind.command}}},
                "then": of_annotation(kind, definitions),
            }
            for kind in RESULT_TYPES
        ],
        "$defs": definitions,
    }


if __name__ == "__main__":
    PATH.write_text(json.dumps(build(), indent=2) + "\n")
