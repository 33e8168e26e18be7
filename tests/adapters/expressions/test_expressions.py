import math
import os
import pickle
import subprocess
import sys

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deficithawk.adapters.expressions.expression import Expression
from deficithawk.errors import InputError

NAN = math.nan
COLUMNS = {
    "x": np.array([0.25, 2.0, 4.0]),
    "n": np.array([0, 1, 6], dtype=np.uint8),
    "ok": np.array([True, False, True]),
    "q": np.array([1.0, NAN, 0.0]),
    "big": np.array([2**60, 2**60 + 1, 2**60 + 2], dtype=np.uint64),
    "kind": np.array(["GT", "TT", "GT"]),
    "pt": ak.Array([[30.0, 10.0], [], [5.0, 50.0, 20.0]]),
    "eta": ak.Array([[0.1, 3.0], [], [0.5, -2.9, 1.0]]),
    "jets": ak.Array([[1.0], [2.0], []]),
    "pos": np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]),
    "mu.pt": np.array([7.0, 8.0, 9.0]),
    "lambda": np.array([1.0, 2.0, 3.0]),
    "E (keV)": np.array([3.0, 2.0, 1.0]),
}


def evaluate(text):
    return Expression(text, "cut").evaluate(COLUMNS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1+2*(x<0.5)", [3, 1, 1]),
        ("(x>1) + (x>3)", [0, 1, 2]),
        ("-x^2", [-0.0625, -4, -16]),
        ("2*x^2+1", [1.125, 9, 33]),
        ("n - 2", [-2, -1, 4]),
        ("n / 2", [0, 0.5, 3]),
        ("n ** -1", [math.inf, 1, 1 / 6]),
        ("1 < x < 3", [0, 1, 0]),
        ("x < 1 || x > 1 && !ok", [1, 1, 0]),
        ("!n > 0.5", [1, 0, 0]),
        ("!x < 3", [1, 1, 1]),
        ("not x < 3", [0, 0, 1]),
        ("(x > 1) & ~ok", [0, 1, 0]),
        ("(n & 4) == 4", [0, 0, 1]),
        ("n & ~2", [0, 1, 4]),
        ("n >> 1", [0, 0, 3]),
        ("n != 1", [1, 0, 1]),
        ("n not in (0, 6)", [0, 1, 0]),
        ("big % 2", [0, 1, 0]),
        ("big == 1152921504606846977", [0, 1, 0]),
        ("kind == 'GT' && x > 1", [0, 0, 1]),
        ("x if ok else -1", [0.25, -1, 4]),
        ("TMath::Sqrt(x) + np.abs(-1) + TMath::Max(0, 1)", [2.5, 2 + 2**0.5, 4]),
        ("TMath::Pi() - pi + 1.5f + 1d1 + 0x10 + 010", [37.5] * 3),
        ("mu.pt + lambda + `E (keV)`", [11, 12, 13]),
        ("pos[1]", [2, 4, 6]),
        ("pt[0]", [30, NAN, 5]),
        ("pt[:, -1]", [10, NAN, 20]),
        ("pt[0] > 10", [1, 0, 0]),
        ("!(pt[0] > 10)", [0, 0, 1]),
        ("Length$(pt) == 0 || pt[0] > 10", [1, 1, 0]),
        ("Alt$(pt[2], -1)", [-1, -1, 20]),
        ("Sum$(pt > 15 && abs(eta) < 2.5)", [1, 0, 1]),
        ("Sum$(pt * x)", [10, 0, 300]),
        ("Max$(pt) + Min$(-pt)", [0, 0, 0]),
        ("MaxIf$(pt, abs(eta) < 2)", [30, 0, 20]),
        ("max(pt)", [30, NAN, 50]),
        ("pt[pt > 15][1]", [NAN, NAN, 20]),
        ("pt.size() + any(pt > 40) + all(pt > 8)", [3, 1, 4]),
        ("9**(9**9)", [math.inf] * 3),
    ],
)
def test_meaning(text, expected):
    np.testing.assert_allclose(evaluate(text), expected)


@pytest.mark.parametrize(
    ("text", "invalid"),
    [
        ("q > 0.5", True),
        ("!(q > 0.5)", True),
        ("q && x > 1", True),
        ("ok && q > 0.5", False),
        ("q > 0.5 && ok", False),
        ("isnan(q) || q > 0.5", False),
        ("where(ok, q, 0) > 0.5", False),
    ],
)
def test_nan_counts_only_where_it_decides(text, invalid):
    outcome = Expression(text, "cut").outcome(COLUMNS, 3)
    assert (outcome.invalid is not None) == invalid


def test_single_precision_is_compared_in_double_as_root_does():
    assert Expression("x > 0.1", "cut").evaluate({"x": np.float32([0.1])}).tolist() == [True]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "not allowed"),
        ("(x).real", "not allowed"),
        ("[1 for i in x]", "not a complete"),
        ("pt[1:]", "only arithmetic"),
        ("sqr(x)", "'sqrt'"),
        ("sqrt(x, 2)", "takes 1"),
        ("etaa[0]", "'eta'"),
        ("x = 1", "'=='"),
        ("x > 1 & n < 2", "parentheses"),
        ("~n", "ambiguous"),
        ("pt > 20", "list per event"),
        ("Sum$(pt + jets)", "different lengths"),
        ("x[0]", "only a list"),
        ("kind > 1", "text"),
        ("", "not a complete"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("-" * 3000 + "x", "nested"),
        ("x" + "+x" * 4000, "nested"),
        ("x" * 20_000, "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(InputError, match=r"^cut") as caught:
        evaluate(text)
    assert cause in str(caught.value)


def test_pickles():
    restored = pickle.loads(pickle.dumps(Expression("x^2 + mu.pt", "cut")))
    assert restored.names == ("x", "mu.pt")
    assert restored.evaluate(COLUMNS).tolist() == [7.0625, 12, 25]


def test_simple_models_import_no_heavy_library():
    script = (
        "import sys, pathlib; from deficithawk.adapters import build, ledger;"
        "spec = {'observables': {'x': {'range': [0, 1]}}, 'signal': {'pdf': 'x < 0.5'}};"
        "build.build_model(spec, pathlib.Path(), ledger.Ledger());"
        "print(*{'awkward', 'uproot', 'pyhf'} & set(sys.modules))"
    )
    # Whenever numba compiles, it imports awkward's extension of it.
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    assert subprocess.check_output([sys.executable, "-c", script], text=True, env=env).strip() == ""


def formulas(leaves, operators, functions):
    return st.recursive(
        st.sampled_from(leaves),
        lambda inner: st.one_of(
            st.builds("({} {} {})".format, inner, st.sampled_from(operators), inner),
            st.builds(str.format, st.sampled_from(functions), inner, inner),
        ),
        max_leaves=8,
    )


@given(formulas(["x", "2", "0.5"], ["+", "-", "*", "<", ">=", "=="], ["abs({})", "max({}, {})"]))
def test_agrees_with_python(text):
    expected = [eval(text, {"x": x}) for x in COLUMNS["x"].tolist()]
    np.testing.assert_allclose(evaluate(text), expected)


@settings(max_examples=400)
@given(
    formulas(
        [*COLUMNS, "0", "1", "1e400", "'GT'", "''", "true", "9" * 19, "0x" + "f" * 16],
        ["+", "/", "%", "^", "&", "<<", "&&", "||", "<", "==", "in", ","],
        [
            *("{}[{}]", "Sum$({})", "Length$({})", "Alt$({}, {})", "MaxIf$({}, {})", "!{}"),
            *("~{}", "all({})", "where({0}, {1}, {0})", "min({})", "gaus({}, {})", "{} in [{}]"),
        ],
    )
    | st.text(max_size=12)
    | st.text("x1.e()[]!&|<=-*:,'` \n", max_size=12)
)
def test_fuzz_gives_a_column_or_our_error(text):
    try:
        assert evaluate(text).shape == (3,)
    except InputError as error:
        assert str(error).startswith("cut")
