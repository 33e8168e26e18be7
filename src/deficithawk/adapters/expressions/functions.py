"""The allow-list: every operator, function and constant that an expression may use."""

import ast
import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from deficithawk.adapters.expressions.values import (
    ABSENT,
    ExpressionFault,
    Value,
    choose,
    combine,
    connect,
    fold,
    present,
    select,
)

Operation = Callable[..., Value]

_UNSIGNED = np.dtype(np.uint64)

NAMESPACES = ("TMath::", "std::", "ROOT::VecOps::", "VecOps::", "np.", "numpy.", "math.")
# Constants that are likely names of columns too. The column then wins, as in ROOT.
SHADOWED = ("pi", "inf")
CONSTANTS: dict[str, float] = {
    **dict.fromkeys(("True", "true", "kTRUE"), True),
    **dict.fromkeys(("False", "false", "kFALSE"), False),
    **dict.fromkeys(("pi", "M_PI", "np.pi", "numpy.pi", "math.pi"), math.pi),
    **dict.fromkeys(("np.e", "numpy.e", "math.e"), math.e),
    **dict.fromkeys(("inf", "np.inf", "numpy.inf", "math.inf"), math.inf),
}


def _arithmetic(function: Callable[..., Any]) -> Operation:
    def on_numbers(*values: Value) -> Any:
        return function(*(value.numbers for value in values))

    return lambda *values: combine(on_numbers, *values)


def _comparison(function: np.ufunc) -> Operation:
    def compare(left: Value, right: Value) -> Any:
        # Whole numbers stay whole: a 64-bit event number does not fit a double.
        kinds = {left.data.dtype.kind, right.data.dtype.kind}
        if kinds == {"U"} or kinds <= {"b", "i", "u"}:
            return function(left.data, right.data)
        return function(left.numbers, right.numbers)

    return lambda left, right: combine(compare, left.judged(), right.judged())


def _whole(value: Value) -> Any:
    """As 64-bit integers, which are unsigned only if the column or the number needs it."""
    if value.data.dtype.kind in "biu":
        return value.data if value.data.dtype == _UNSIGNED else value.data.astype(np.int64)
    numbers = np.where(value.gaps, 0, value.numbers)
    if np.any(numbers % 1 != 0) or np.any(np.abs(numbers) > 2**53):
        raise ExpressionFault(
            "bit operations take whole numbers, below 2**53 if they come from arithmetic. "
            "For logic, use '&&' and '||'."
        )
    return numbers.astype(np.int64)


def _bitwise(function: np.ufunc) -> Operation:
    def apply(*values: Value) -> Any:
        if all(value.data.dtype.kind == "b" for value in values):
            return function(*(value.data for value in values))
        operands = [_whole(value) for value in values]
        if any(operand.dtype == _UNSIGNED for operand in operands):
            operands = [operand.astype(_UNSIGNED) for operand in operands]
        return function(*operands)

    return lambda *values: combine(apply, *(value.judged() for value in values))


def _shift(function: np.ufunc) -> Operation:
    def apply(left: Value, right: Value) -> Any:
        bits = _whole(left)
        shifted = function(bits, _whole(right).astype(bits.dtype))
        # 1 << 63 is the top bit, and no negative number.
        overflows = np.all(bits >= 0) and np.any(shifted < 0)
        return shifted.astype(_UNSIGNED) if overflows else shifted

    return lambda left, right: combine(apply, left.judged(), right.judged())


def _remainder(left: Value, right: Value) -> Any:
    if {left.data.dtype.kind, right.data.dtype.kind} <= {"i", "u"} and np.all(right.data > 0):
        unsigned = left.data.dtype == np.uint64
        return np.mod(left.data, right.data.astype(np.uint64) if unsigned else right.data)
    return np.mod(left.numbers, right.numbers)


def _negate(value: Value) -> Value:
    return combine(lambda condition: ~condition.data, value.truth())


def _invert(value: Value) -> Value:
    # On a column of 0 and 1 the bitwise meaning would pass every event.
    if value.data.dtype.kind != "b" and value.data.ndim:
        raise ExpressionFault("'~' on a column of numbers is ambiguous. Write '!x' or 'x == 0'.")
    return _bitwise(np.invert)(value)


OPERATORS: dict[type, Operation] = {
    ast.Add: _arithmetic(np.add),
    ast.Sub: _arithmetic(np.subtract),
    ast.Mult: _arithmetic(np.multiply),
    ast.Div: _arithmetic(np.divide),
    ast.FloorDiv: _arithmetic(np.floor_divide),
    ast.Pow: _arithmetic(np.power),
    ast.Mod: lambda left, right: combine(_remainder, left, right),
    ast.BitAnd: _bitwise(np.bitwise_and),
    ast.BitOr: _bitwise(np.bitwise_or),
    ast.LShift: _shift(np.left_shift),
    ast.RShift: _shift(np.right_shift),
    ast.USub: _arithmetic(np.negative),
    ast.UAdd: _arithmetic(np.positive),
    ast.Not: _negate,
    ast.And: partial(connect, False),
    ast.Or: partial(connect, True),
    ast.Invert: _invert,
    ast.Lt: _comparison(np.less),
    ast.LtE: _comparison(np.less_equal),
    ast.Gt: _comparison(np.greater),
    ast.GtE: _comparison(np.greater_equal),
    ast.Eq: _comparison(np.equal),
    ast.NotEq: _comparison(np.not_equal),
}


def compare(tests: list[type], *sides: Value) -> Value:
    """A comparison, or a chain of them."""
    pairs = zip(tests, pairwise(sides), strict=True)
    return connect(False, *(OPERATORS[test](*pair) for test, pair in pairs))


def is_member(wanted: bool, value: Value, *members: Value) -> Value:
    matches = (OPERATORS[ast.Eq](value, member) for member in members)
    found = reduce(OPERATORS[ast.Or], matches, Value(np.asarray(False)))
    return found if wanted else _negate(found)


class Function(NamedTuple):
    """With the `fewest` and the `most` arguments that it takes."""

    apply: Operation
    fewest: int = 1
    most: int = 1


def _special(name: str) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        from scipy import special

        return getattr(special, name)(x)

    return function


def _gaus(x: Any, mean: Any = 0.0, sigma: Any = 1.0, normalised: Any = 0.0) -> Any:
    height = np.where(normalised, 1 / (math.sqrt(2 * math.pi) * sigma), 1.0)
    return height * np.exp(-0.5 * ((x - mean) / sigma) ** 2)


def _sign(x: Any, source: Any = None) -> Any:
    if source is None:
        return np.where(x == 0, 1.0, np.sign(x))
    return np.where(np.isnan(source), np.nan, np.copysign(x, source))


def _extreme(operation: np.ufunc) -> Function:
    def apply(*values: Value) -> Value:
        if len(values) == 1:
            return fold(operation, values[0], None)
        return reduce(_arithmetic(operation), values)

    return Function(apply, 1, 100)


def _alternative(primary: Value, fallback: Value) -> Value:
    absent = np.broadcast_to(primary.gaps == ABSENT, primary.data.shape)
    return choose(Value(absent, levels=primary.levels), fallback, primary)


def _length(value: Value) -> Value:
    counts = value.counts
    return Value(counts, fold(np.add, Value(np.zeros(counts.sum()), value.gaps, (counts,)), 0).gaps)


def _outer_length(value: Value) -> Value:
    return Value(value.lengths) if len(value.levels) > 1 else _length(value)


def _reduction(operation: np.ufunc) -> Function:
    """ROOT passes over absent entries, and gives 0 even for the extremes of an empty list."""
    return Function(lambda lists: fold(operation, present(lists), 0))


def _reduction_if(operation: np.ufunc) -> Function:
    return Function(lambda x, cut: fold(operation, present(select(x, cut.truth())), 0), 2, 2)


def _constant(number: float) -> Function:
    return Function(lambda: Value(np.asarray(number)), 0, 0)


_NUMPY_FUNCTIONS = (
    *("abs", "fabs", "sqrt", "cbrt", "square", "exp", "expm1", "floor", "ceil", "trunc", "rint"),
    *("log", "log2", "log10", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("asin", "acos", "atan", "asinh", "acosh", "atanh", "isnan", "isinf", "isfinite"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
    *("atan2", "arctan2", "hypot", "fmod", "minimum", "maximum"),
)
_UFUNCS = {name: getattr(np, name) for name in _NUMPY_FUNCTIONS}
_UFUNCS |= {"sq": np.square, "int": np.trunc, "nint": np.rint, "finite": np.isfinite}

# Keyed in lower case, which makes TMath::ATan2 and atan2 one entry.
FUNCTIONS: dict[str, Function] = {
    **{name: Function(_arithmetic(f), f.nin, f.nin) for name, f in _UFUNCS.items()},
    **{name: Function(_arithmetic(_special(name))) for name in ("erf", "erfc", "gamma")},
    **dict.fromkeys(("pow", "power"), Function(OPERATORS[ast.Pow], 2, 2)),
    "gaus": Function(_arithmetic(_gaus), 1, 4),
    "sign": Function(_arithmetic(_sign), 1, 2),
    **dict.fromkeys(("np.sign", "numpy.sign"), Function(_arithmetic(np.sign))),
    "clip": Function(_arithmetic(np.clip), 3, 3),
    "where": Function(choose, 3, 3),
    "pi": _constant(math.pi),
    "twopi": _constant(2 * math.pi),
    "e": _constant(math.e),
    "max": _extreme(np.maximum),
    "min": _extreme(np.minimum),
    "any": Function(lambda lists: fold(np.maximum, lists.truth(), 0).truth()),
    "all": Function(lambda lists: fold(np.minimum, lists.truth(), 1).truth()),
    "sum": Function(lambda lists: fold(np.add, lists, 0)),
    "len": Function(_outer_length),
    "length$": Function(_length),
    "sum$": _reduction(np.add),
    "max$": _reduction(np.maximum),
    "min$": _reduction(np.minimum),
    "maxif$": _reduction_if(np.maximum),
    "minif$": _reduction_if(np.minimum),
    "alt$": Function(_alternative, 2, 2),
}
