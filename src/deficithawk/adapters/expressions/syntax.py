"""From an expression in Python's or ROOT's spelling to a tree of allowed operations.

Every name, number and string is swapped for a placeholder before `ast.parse` sees the text, so
that Python's parser supplies the precedence and nothing else.
"""

import ast
import re
from collections.abc import Container
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.expressions import functions as allowed
from deficithawk.adapters.expressions.functions import OPERATORS
from deficithawk.adapters.expressions.values import ExpressionFault, Value, choose, subscript
from deficithawk.errors import suggest

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<hexadecimal>0[xX][0-9a-fA-F]{1,16})[uUlL]{0,3}
      | (?P<whole>[0-9]+)[uUlL]{1,3}
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?[fF]?)
      | (?<=\])(?P<member>(?:\.[^\W\d]\w*)+)
      | @?(?P<name>[^\W\d]\w*(?:(?:\.|::)[^\W\d]\w*)*\$?)
      | (?P<quoted_name>`[^`]+)`
      | (?P<string>"[^"]*"|'[^']*')
      | (?P<operator>&&|\|\||\*\*|//|<<|>>|[<>=!]=|[-+*/%^&|~!<>()\[\],:])
      | (?P<other>\S)
    )""",
    re.VERBOSE,
)
_KEYWORDS = {"and", "or", "not", "if", "else", "in"}
_ROOT_OPERATORS = {"&&": "and", "||": "or", "^": "**", "!": "~"}
_SHIFT = ast.LShift | ast.RShift
_PRODUCT = ast.Mult | ast.Div | ast.FloorDiv | ast.Mod
_HINTS = {
    "=": "Compare with '=='.",
    "?": "Write where(condition, a, b) for a choice.",
    ".": "A member follows a name or an index, as in jets.pt[0] or jets[0].pt.",
}
_NO_METHODS = (
    "methods of classes cannot be called. Use the members that are stored: for a TLorentzVector "
    "p, Pt() is hypot(p.fP.fX, p.fP.fY)."
)
_TOO_DEEP = f"it is nested past the limit of {ceilings.EXPRESSION_DEPTH} levels. Simplify it."


class Call(NamedTuple):
    operation: allowed.Operation
    operands: list["Tree"]


# A leaf is a constant, or the name of a column.
Tree = Call | Value | str


def with_number(text: str, name: str, number: float) -> str:
    """The expression with a number for a variable. One in backticks, or a function, stays."""

    def replaced(token: re.Match[str]) -> str:
        if token["name"] != name or text[token.end() :].lstrip().startswith("("):
            return token[0]
        return token[0].replace(name, f"({number!r})")

    return _TOKEN.sub(replaced, text)


class Parser:
    """Builds the `tree` of a text, refusing whatever is not on the allow-list.

    It lists the `names` of columns, each with the highest index that is written out for it or -1;
    the `constants` that `variables` could have shadowed; and the `numbers` in the text.
    """

    def __init__(self, text: str, variables: Container[str]) -> None:
        self.names: dict[str, int] = {}
        self.constants: dict[str, None] = {}
        self.numbers: list[float] = []
        self._shadowed = {name for name in allowed.SHADOWED if name in variables}
        self._source, self._operands, self._negations = _translate(text)
        try:
            node = ast.parse(self._source, mode="eval").body
        except SyntaxError as error:
            fault = "this is not a complete expression. Check its brackets and operators."
            raise ExpressionFault(_TOO_DEEP if "nested" in error.msg else fault) from error
        except (RecursionError, MemoryError) as error:
            raise ExpressionFault(_TOO_DEEP) from error
        self.tree = self._tree(node, 0)

    def _tree(self, node: ast.expr, depth: int, members: str = "") -> Tree:
        """`members` follow the node, and go to its name: jets[0].pt is jets.pt[0]."""
        if depth > ceilings.EXPRESSION_DEPTH:
            raise ExpressionFault(_TOO_DEEP)
        self._refuse_ambiguity(node)

        def call(operation: allowed.Operation, *operands: ast.expr) -> Call:
            return Call(operation, [self._tree(operand, depth + 1) for operand in operands])

        match node:
            case ast.Name(key) if isinstance(name := self._operands[key], str):
                return self._named(name + members)
            case ast.Attribute(owner, key):
                return self._tree(owner, depth + 1, self._operands[key] + members)
            case ast.Subscript(lists, index):
                return self._entry(self._tree(lists, depth + 1, members), index, depth + 1)
            case _ if members:
                raise ExpressionFault(f"this has no members. {_HINTS['.']}")
            case ast.Name(key):
                literal = self._operands[key]
                self.numbers += [] if literal.dtype.kind == "U" else [float(literal)]
                return Value(literal)
            # ROOT's `!` binds as tightly as `~`, unlike Python's `not`.
            case ast.UnaryOp(ast.Invert(), operand) if node.col_offset in self._negations:
                return call(OPERATORS[ast.Not], operand)
            case ast.UnaryOp(sign, operand):
                return call(OPERATORS[type(sign)], operand)
            case ast.BinOp(left, operator, right):
                return call(OPERATORS[type(operator)], left, right)
            case ast.BoolOp(logic, operands):
                return call(OPERATORS[type(logic)], *operands)
            case ast.Compare(
                left, [ast.In() | ast.NotIn() as test], [ast.List(items) | ast.Tuple(items)]
            ):
                return call(partial(allowed.is_member, isinstance(test, ast.In)), left, *items)
            case ast.Compare(left, tests, rest) if all(type(test) in OPERATORS for test in tests):
                return call(partial(allowed.compare, [*map(type, tests)]), left, *rest)
            case ast.IfExp(condition, chosen, otherwise):
                return call(choose, condition, chosen, otherwise)
            case ast.Call(ast.Name(key), arguments, []) if isinstance(self._operands[key], str):
                if (name := self._operands[key]).endswith(".size") and not arguments:
                    return Call(_function("len", 1), [self._named(name.removesuffix(".size"))])
                return call(_function(name, len(arguments)), *arguments)
            case ast.Call(ast.Attribute(entry, key), [], []):
                if not (name := self._operands[key]).endswith(".size"):
                    raise ExpressionFault(_NO_METHODS)
                sized = self._tree(entry, depth + 1, name.removesuffix(".size"))
                return Call(_function("len", 1), [sized])
        raise ExpressionFault(
            "only arithmetic, comparisons, logic, indices and named functions are allowed, "
            f"and this has a {type(node).__name__.lower()} of another kind."
        )

    def _named(self, name: str) -> Tree:
        """A name in backticks, which keeps the opening one, is never a constant."""
        if name not in allowed.CONSTANTS or name in self._shadowed:
            self.names.setdefault(column := name.removeprefix("`"), -1)
            return column
        if name in allowed.SHADOWED:
            self.constants[name] = None
        return Value(np.asarray(allowed.CONSTANTS[name]))

    def _entry(self, lists: Tree, index: ast.expr, depth: int) -> Call:
        match index:
            case ast.Tuple([ast.Slice(None, None, None), second]):  # As in pt[:, 0].
                index = second
        match position := self._tree(index, depth):
            case Value(number) if isinstance(lists, str) and number.dtype.kind in "iu":
                self.names[lists] = max(self.names[lists], int(number))
            case Call(sign, [Value(number)]) if sign is OPERATORS[ast.USub]:
                if number.dtype.kind == "i" and number > 0:
                    return Call(partial(subscript, from_end=True), [lists, position])
        return Call(subscript, [lists, position])

    def _refuse_ambiguity(self, node: ast.expr) -> None:
        """What Python and ROOT would read differently."""
        if isinstance(node, ast.Compare):
            if self._any_bare(ast.BitAnd | ast.BitOr, node.left, *node.comparators):
                raise ExpressionFault(
                    "'&' or '|' beside a comparison means one thing in Python and another in "
                    "C++. Use '&&' and '||', or add parentheses: (x > 1) & (y < 2)."
                )
            if self._any_bare(_SHIFT, node.left, *node.comparators):
                raise _ambiguous("a shift beside a comparison", "(n >> 1) > 0")
            if len(node.ops) > 1 and any(isinstance(op, ast.Eq | ast.NotEq) for op in node.ops):
                raise _ambiguous("a chain with '==' or '!='", "(n == 2) == b, or n == 2 && b == 2")
        if isinstance(node, ast.BinOp):
            exponent = node.right
            while isinstance(exponent, ast.UnaryOp) and not self._is_enclosed(exponent):
                exponent = exponent.operand
            if isinstance(node.op, ast.Pow) and self._any_bare(ast.Pow, exponent):
                raise _ambiguous("a power of a power", "(x^2)^3, or x^(2^3)")
            if isinstance(node.op, _PRODUCT) and self._any_bare(ast.Mod, node.left):
                raise _ambiguous("'%' before '*', '/' or '%'", "(n % 4) / 2")
            if isinstance(node.op, _SHIFT) and self._any_bare(ast.operator, node.left, node.right):
                raise _ambiguous("a shift beside other arithmetic", "n << (k + 1)")

    def _any_bare(self, operators: Any, *nodes: ast.expr) -> bool:
        """Whether any node is one of the `operators` without parentheses of its own."""
        found = (n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, operators))
        return not all(map(self._is_enclosed, found))

    def _is_enclosed(self, node: ast.expr) -> bool:
        before, after = self._source[: node.col_offset], self._source[node.end_col_offset :]
        return before.endswith("( ") and after.startswith(" )")


def _translate(text: str) -> tuple[str, dict[str, Any], set[int]]:
    """Python source, the name or literal behind each placeholder, and the places of `!`."""
    source, negations = "", set()
    operands: dict[str, Any] = {}
    for match in _TOKEN.finditer(text.rstrip()):
        kind = str(match.lastgroup)
        token = match[kind]
        if kind == "other":
            hint = _HINTS.get(token, "Put a column name with such characters in `backticks`.")
            raise ExpressionFault(f"{token!r} is not allowed. {hint}")
        if token == "!":
            negations.add(len(source))
        if kind == "operator" or token in _KEYWORDS:
            source += _ROOT_OPERATORS.get(token, token) + " "
            continue
        placeholder, is_name = f"v{len(operands)}", kind in ("name", "quoted_name", "member")
        operands[placeholder] = token if is_name else np.asarray(_literal(kind, token))
        source += ". " * (kind == "member") + placeholder + " "
    return source, operands, negations


def _literal(kind: str, token: str) -> int | float | str:
    if kind == "string":
        return token[1:-1]
    if kind == "hexadecimal":
        return int(token, 16)
    if token.isdigit() and len(token) <= 20 and int(token) < 2**64:
        return int(token)
    number = float(token.lower().replace("d", "e").removesuffix("f"))
    return float(np.float32(number)) if token[-1] in "fF" else number


def _function(name: str, arguments: int) -> allowed.Operation:
    bare = reduce(str.removeprefix, allowed.NAMESPACES, name)
    function = allowed.FUNCTIONS.get(name) or allowed.FUNCTIONS.get(bare.lower())
    if function is None and "." in bare:
        raise ExpressionFault(f"{name}() is not allowed: {_NO_METHODS}")
    if function is None:
        hint = suggest(bare, allowed.FUNCTIONS)
        raise ExpressionFault(f"the function {name!r} is not allowed. {hint}")
    if not function.fewest <= arguments <= function.most:
        counts = " to ".join(map(str, sorted({function.fewest, function.most})))
        raise ExpressionFault(f"{name} takes {counts} argument(s), not {arguments}.")
    return function.apply


def _ambiguous(what: str, example: str) -> ExpressionFault:
    return ExpressionFault(
        f"{what} is read in one way by Python and in another by ROOT. Add parentheses: {example}."
    )
