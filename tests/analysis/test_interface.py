"""The Python interface explains itself to a reader, to `inspect` and to a type checker."""

import inspect
import pickle
import pydoc
import re
import typing
from fractions import Fraction

import numpy as np
import pyhf
import pytest
from problems import THREE_BINS

import deficithawk as dh
from deficithawk.adapters.schema import load_schema
from deficithawk.analysis.call import RESOURCE_KEYS
from deficithawk.analysis.interface import keywords

COMMANDS = (
    "compare coverage discover export hypotest inspect scan sensitivity thresholds upper_limit"
)
CALLS = [getattr(owner, name) for name in COMMANDS.split() for owner in (dh, dh.Analysis)]
CALLS += [dh.Analysis.from_file, dh.Analysis.replace, dh.merge_toys]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__qualname__)
def test_each_parameter_is_named_typed_and_described(call):
    parameters = {k: p for k, p in inspect.signature(call).parameters.items() if k != "self"}
    described = re.findall(r"^(\w+) : .+\n    \S", call.__doc__, re.MULTILINE)
    assert sorted(described) == sorted(parameters)
    assert all(p.annotation is not p.empty and p.kind != p.VAR_KEYWORD for p in parameters.values())
    assert "Examples\n--------\n" in call.__doc__
    assert "Returns\n-------\n" in call.__doc__


@pytest.mark.parametrize("name", COMMANDS.split())
def test_a_function_has_the_arguments_and_the_result_of_its_method(name):
    def declared(call):
        signature = inspect.signature(call)
        own = {k: (p.annotation, repr(p.default)) for k, p in signature.parameters.items()}
        shared = own.keys() - {"self", "model", "data", "candidates"}
        return {key: own[key] for key in shared}, signature.return_annotation

    assert declared(getattr(dh, name)) == declared(getattr(dh.Analysis, name))


def test_help_shows_the_common_keywords():
    text = pydoc.render_doc(dh.upper_limit, renderer=pydoc.plaintext)
    assert "cl: float | None = ..." in text
    assert "statistic : {'t', 't0', 'poisson', 'chi', 'yellin'}, optional" in text
    assert text.index("regions : ") < text.index("Returns") < text.index("workers : ")


def test_the_keywords_are_the_keys_of_the_schema():
    schema = load_schema("analysis")
    keys = schema["$defs"]["workspace"]["properties"] | schema["properties"]
    declared = typing.get_type_hints(keywords.Options)
    assert {*keys, *RESOURCE_KEYS} - {"version", "path"} <= set(declared)
    assert {*keywords.Core.__annotations__, "method"} == set(keys["discovery"]["properties"])
    for key in ("statistic", "nuisances", "known_backgrounds", "fitter"):
        choices, _ = typing.get_args(declared[key])
        assert list(typing.get_args(choices)) == keys[key]["enum"]


def test_an_omitted_keyword_keeps_a_key_and_none_removes_it():
    analysis = dh.Analysis({**THREE_BINS, "cl": 0.95})
    assert analysis.inspect().settings["cl"] == 0.95
    assert analysis.inspect(cl=None).settings["cl"] == 0.9
    # What wrappers do with a signature.
    bound = inspect.signature(dh.inspect).bind(analysis)
    bound.apply_defaults()
    assert dh.inspect(*bound.args, **bound.kwargs).settings["cl"] == 0.95


def test_core_keywords_change_only_their_own_key():
    analysis = dh.Analysis({**THREE_BINS, "discovery": {"core": {"bin": [0, 1]}, "core_cl": 0.95}})
    found = analysis.discover(core=None, core_cl=None, one_sided=True, toys=200).settings
    assert found["discovery"] == {
        "core": {"bin": [0, 1]},
        "one_sided": True,
        "method": "feldman-cousins",
    }


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"level": 0.05}, "1 - level"), ({"region": "full"}, "Did you mean 'regions'")],
)
def test_a_wrong_keyword_gets_advice(keys, message):
    for call in (dh.Analysis(THREE_BINS).upper_limit, lambda **k: dh.upper_limit(THREE_BINS, **k)):
        with pytest.raises(dh.InputError, match=message):
            call(**keys)


def test_a_warning_names_the_users_line():
    with pytest.warns(dh.DeficitHawkWarning) as caught:
        dh.inspect(signal=[1, 2], data=[0.5, 1], show_data=True)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_repr_reads_nothing_and_stays_short():
    analysis = dh.Analysis(
        {
            "observables": {f"x{k}": {"edges": list(range(150))} for k in range(9)},
            "data": {"path": "missing.root", "tree": "events"},
            "signal": np.ones(10**5),
            "regions": "full",
        }
    )
    assert repr(analysis).splitlines() == [
        "<Analysis",
        "  observables: {'x0': ..., 'x1': ..., 'x2': ..., 'x3': ..., 'x4': ..., ...}",
        "  data: {'path': 'missing.root', 'tree': 'events'}",
        "  signal: <ndarray>",
        "  regions: 'full'>",
    ]


def test_functions_and_analyses_pickle():
    function, analysis = pickle.loads(pickle.dumps((dh.inspect, dh.Analysis(THREE_BINS))))
    assert function(analysis).region_count == 3


class Tensor:
    """An array of the array API standard that is not NumPy's, as jax's are."""

    def __init__(self, value):
        self.value = value

    def __array__(self, dtype=None, copy=None):
        return np.array(self.value, dtype)

    def __array_namespace__(self):
        return np


@pytest.mark.parametrize("wrap", [np.array, lambda value: np.array(value)[()], Tensor])
def test_scalars_and_tensors_stand_for_numbers(wrap):
    model = pyhf.simplemodels.uncorrelated_background([2, 1], [1, 3], [0.1, 0.3])

    def results(n):
        shared = {"regions": {"bin": [n(0), n(2)]}, "cl": n(0.8), "seed": n(3), "toys": n(200)}
        factors = {"uncorr_bkguncrt": n([1.1, 0.9])}
        signal = {"values": n([2, 1]), "scale": n(2.0), "uncertainties": {"efficiency": n(0.2)}}
        return [
            dh.hypotest(n(1.5), n([1, 4]), model, fix=factors, clip=n(True), **shared),
            dh.hypotest(n(1), [n(1), n(4)], signal=signal, cls=n(True), workers=n(1), **shared),
            dh.thresholds(n([1.0, 2.0]), model, fix={"uncorr_bkguncrt": n(1.1)}, **shared),
            dh.sensitivity(model, trials=n(20), poi=n(1.0), truth=factors, **shared),
            dh.Analysis({"signal": signal, **shared}).thresholds(n(2.0)),
        ]

    assert results(wrap) == results(lambda value: value)


def test_other_numbers_and_what_is_no_number():
    assert dh.inspect(THREE_BINS, cl=Fraction(19, 20)).settings["cl"] == 0.95
    for poi in (np.ma.masked, np.array("2"), np.array([1.0, 2.0]), np.array(np.nan)):
        with pytest.raises(dh.InputError, match="poi"):
            dh.hypotest(poi, None, THREE_BINS)
