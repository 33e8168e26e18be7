"""From the annotations in `keywords` to a function's signature and its documentation."""

import functools
import inspect
import re
import textwrap
import typing
from collections.abc import Callable, Iterable
from inspect import Parameter
from typing import Annotated, Any, TypeVar, cast

from deficithawk.adapters.schema import load_schema
from deficithawk.analysis.interface.arguments import untensored
from deficithawk.analysis.interface.keywords import Common, Core
from deficithawk.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

_FROZEN = "Nothing floats in a hawk: set parameters with `fix={name: value}`."
_EXPECTED = "Expected limits come from `upper_limit(band=True)`, or from `sensitivity`."
_PYHF_KEYWORDS = {
    "pdf": "Call it `model`.",
    "level": "Give `cl`, which is 1 - level.",
    "test_stat": "Choose the hawk's with `statistic`.",
    "calctype": "Choose between exact results and toys with `method`.",
    "ntoys": "Call it `toys`.",
    "init_pars": _FROZEN,
    "fixed_params": _FROZEN,
    "par_bounds": "Leave it out: the search finds its own range.",
    "return_results": "Leave it out: the result holds everything.",
    "return_expected": _EXPECTED,
    "return_expected_set": _EXPECTED,
}
_PROMINENT = {*Common.__annotations__, *Core.__annotations__}
_OMITTED_OR_NONE = (
    "A keyword shown with the default ``...`` is taken from the analysis if it is left out.\n"
    "A value overrides the analysis's key, and None removes that key."
)


class _Omitted:
    """The default shown for a keyword whose absence differs from None."""

    def __repr__(self) -> str:
        return "..."


def public(function: Function, sections_from: Callable[..., Any] | None = None) -> Function:
    """Spell out `**options: Unpack[...]`, and document each parameter from its annotation.

    The docstring needs a Returns and an Examples section, or else that of `sections_from` does.
    Arguments may be tensors of any library.
    """
    written = inspect.signature(function)
    own = [p for p in written.parameters.values() if p.kind is not Parameter.VAR_KEYWORD]
    shared = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=_Omitted(), annotation=annotation)
        for p in written.parameters.values()
        if p.kind is Parameter.VAR_KEYWORD
        for name, annotation in typing.get_args(p.annotation)[0].__annotations__.items()
    ]

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        for key in keywords:
            if key in _PYHF_KEYWORDS:
                raise InputError(f"`{key}` is an option of pyhf's. {_PYHF_KEYWORDS[key]}")
        given = {k: untensored(v) for k, v in keywords.items() if not isinstance(v, _Omitted)}
        return function(*map(untensored, arguments), **given)

    parameters = [p.replace(annotation=_bare(p.annotation)) for p in own + shared]
    call.__signature__ = written.replace(parameters=parameters)  # type: ignore[attr-defined]
    # Python's -OO drops docstrings.
    if text := inspect.getdoc(function):
        sections = inspect.getdoc(sections_from or function) or ""
        call.__doc__ = _documented(text.partition("\n\nReturns\n")[0], sections, own, shared)
    return cast(Function, call)


def _documented(summary: str, sections: str, own: list[Parameter], shared: list[Parameter]) -> str:
    returns, examples = (sections.index(f"{title}\n---") for title in ("Returns", "Examples"))
    first = [p for p in own if p.annotation is not p.empty]
    first += [p for p in shared if p.name in _PROMINENT]
    text = f"{summary}\n\n{_section('Parameters', map(_entry, first))}{sections[returns:examples]}"
    if shared:
        rest = (_entry(p) for p in shared if p.name not in _PROMINENT)
        text += _section("Other Parameters", rest) + _section("Notes", [_OMITTED_OR_NONE])
    return text + sections[examples:]


def _section(title: str, lines: Iterable[str]) -> str:
    return "\n".join([title, "-" * len(title), *lines, "", ""])


def _entry(parameter: Parameter) -> str:
    (description,) = getattr(parameter.annotation, "__metadata__", None) or [_key(parameter.name)]
    heading = f"{parameter.name} : {_in_words(_bare(parameter.annotation))}"
    if parameter.default is None or isinstance(parameter.default, _Omitted):
        heading += ", optional"
    elif parameter.default is not parameter.empty:
        heading += f", default {parameter.default!r}"
    body = textwrap.wrap(description, 84, break_on_hyphens=False)
    return "\n    ".join([heading, *body])


def _key(name: str) -> str:
    """The description of a key of an analysis file, or of its `workspace` or `discovery` block."""
    schema = load_schema("analysis")
    blocks = schema, schema["$defs"]["workspace"], schema["properties"]["discovery"]
    return next(b["properties"][name]["description"] for b in blocks if name in b["properties"])


def _in_words(kind: Any) -> str:
    """A type as numpydoc writes it."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Literal:
        return "{" + ", ".join(map(repr, parts)) + "}" if len(parts) > 1 else repr(parts[0])
    if origin is typing.Union or isinstance(kind, type(int | str)):
        return " or ".join(_in_words(part) for part in parts if part is not type(None))
    name = re.sub(r"^Supports(\w+)", lambda match: match[1].lower(), (origin or kind).__name__)
    if name in ("Sequence", "Iterable"):
        return f"{name.lower()} of {_in_words(parts[0])}"
    return {"Any": "object", "Mapping": "mapping", "PathLike": "path"}.get(name, name)


def _bare(annotation: Any) -> Any:
    described = typing.get_origin(annotation) is Annotated
    return typing.get_args(annotation)[0] if described else annotation
