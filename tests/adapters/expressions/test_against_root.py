"""`formula_values.json` holds what TTree::Draw gives on the five events of `formula.root`."""

import json
from pathlib import Path

import numpy as np
import pytest

from deficithawk.adapters.expressions.expression import Expression
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.opening import open_table
from deficithawk.adapters.paths import File
from deficithawk.errors import InputError

FILES = Path(__file__).parents[1] / "files"
MANUAL = Path(__file__).parents[3] / "docs/expressions.md"
ROOTS = json.loads((FILES / "formula_values.json").read_text())
X, Y, N = np.arange(5) + 0.5, np.array([-2.5, 2, 0.3, -0.25, 4]), np.array([0, 1, 2, 3, 8])
ODD = [0, 1, 0, 1, 0]

REFUSED = [
    *("x^2^3", "x > 1 == y > 1", "x > 1 == b", "x < y != b", "n == 2 == b", "n << 1 + 1"),
    *("n >> 1 > 0", "7%(n+1)*2", "n%4/2", "Sum$(v[0])", "Sum$(x)", "Length$(v[0])"),
]
# Under the example by which the manual lists each difference: the values here. NaN is no value.
with np.errstate(all="ignore"):
    DIFFERENT = {
        "1 < x < 3": {"1 < x < 3": [0, 1, 1, 0, 0]},
        "x % 2": {
            "x % 2": X % 2,
            "i % 3": [2, 0, 1, 2, 2],
            "x*n%2": X * N % 2,
            "12/(n+1)%4": 12 / (N + 1) % 4,
        },
        "x/0": {"x/n": X / N, "x/(n-n)": X / 0},
        "log(0)": {"log(n)": np.log(N), "log10(n)": np.log10(N), "log(n) > -1": N > 0},
        "exp(1000)": {"exp(1000*x)": np.exp(1000 * X)},
        "TMath::Gaus(x, 1, 0)": {"TMath::Gaus(x,1,0)": [0] * 5},
        "sqrt(-1)": {
            "sqrt(y)": np.sqrt(Y),
            **dict.fromkeys(("sqrt(y) < 1", "TMath::Sqrt(y) < 1"), (np.nan, 0, 1, np.nan, 0)),
        },
        "log(-1)": {"log(y)": np.log(Y)},
        "acos(2)": {f"{f}(x)": getattr(np, f)(X) for f in ("acos", "asin", "atanh", "acosh")},
        "0.1f": {"1.5f": [1.5] * 5, "f == 0.1f": [1, 0, 1, 0, 1], "f > 0.1f": ODD},
        "true": {"true": [1] * 5, "kTRUE": [1] * 5},
        "pt.size()": {"v.size()": range(5)},
        "Sum$(Alt$(pt, 0))": {"Sum$(Alt$(v,0))": [0, 0.5, 2.25, 5.25, 9.5]},
        "Alt$(pt[i], -99)": {"Alt$(v[idx],-99)": [-99, 0.5, -99, 1.75, -99]},
        "pt[pt > 20]": {"Sum$(v[v>1])": [0, 0, 1.75, 4.75, 9], "Sum$(v[v>1]) > 2": [0, 0, 0, 1, 1]},
        "event % 2": {
            **dict.fromkeys(("u & 1", "u % 2", "(big & 1)"), ODD),
            "big == 9007199254740993": [0, 1, 0, 0, 0],
        },
        "flags >> 3": {"u >> 63": ODD, "(u >> 60) == 15": ODD, "i >> 1": [-2, 0, 0, -1, 1]},
    }
OURS = {text: values for group in DIFFERENT.values() for text, values in group.items()}


@pytest.fixture(scope="module")
def evaluate():
    names = {name for text in ROOTS if text not in REFUSED for name in Expression(text, "").names}
    file = File(FILES / "formula.root", "formula.root")
    branches = sorted(names - {"Entry$"})
    with open_table(file, {"tree": "t"}, branches, "", Ledger()) as table:
        ((_, arrays),) = table.chunks([*map(table.key, branches)])
    columns = dict(zip(branches, arrays, strict=True))

    def values(text):
        outcome = Expression(text, "").outcome(columns | {"Entry$": np.arange(5)}, 5)
        gaps = sum(mask for mask in (outcome.absent, outcome.invalid) if mask is not None)
        return np.where(gaps, np.nan, outcome.values)

    return values


def test_all_others_agree_with_root(evaluate):
    texts = [text for text in ROOTS if text not in (*REFUSED, *OURS)]
    assert len(texts) + len(REFUSED) + len(OURS) == 176
    for text in texts:
        expected = np.array(ROOTS[text], dtype=float)
        np.testing.assert_allclose(evaluate(text), expected, rtol=1e-12, err_msg=text)


@pytest.mark.parametrize("text", [*REFUSED, "x**-2**3", "n + 1 << 2", "n % 4 % 2"])
def test_refused(evaluate, text):
    with pytest.raises(InputError, match=r"Add parentheses|only a list"):
        evaluate(text)


@pytest.mark.parametrize("example", DIFFERENT)
def test_differences_are_in_the_manual(evaluate, example):
    assert f"`{example}`" in MANUAL.read_text().partition("## Differences from ROOT")[2]
    for text, expected in DIFFERENT[example].items():
        np.testing.assert_allclose(evaluate(text), expected, err_msg=text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("v[-1]", [np.nan, 0.5, 1.75, 3, 4.25]),
        ("Sum$(v[w - 1])", [0, 0, 1.75, 5.25, 5.25]),
        ("(u & (1 << 63)) == (1 << 63)", ODD),
        ("(u & ~1) == 0xFFFFFFFFFFFFFFFEull", ODD),
        ("(x^2)^3 - x^(2*3) + ((n == 2) == b)", [1, 0, 0, 0, 1]),
        ("np.sign(n)", [0, 1, 1, 1, 1]),
        ("Sum$(m[1]) + (m * 2)[1][1]", [9, 11, 13, 15, 17]),
        ("vv[n - 1][1]", [np.nan, 2, 2, 2, np.nan]),
        ("@vv.size() + 10 * vv[1].size()", [0, 1, 22, 23, 24]),
    ],
)
def test_related_forms(evaluate, text, expected):
    np.testing.assert_allclose(evaluate(text), expected, atol=1e-9)
