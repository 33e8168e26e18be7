"""Python and ROOT spellings of an expression, brought to one syntax tree.

Every name, number and string is swapped for a placeholder before `ast.parse` sees the text, so
that Python's parser supplies the precedence and nothing else.
"""

import ast
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from deficithawk import ceilings

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<hexadecimal>0[xX][0-9a-fA-F]{1,16})[uUlL]{0,3}
      | (?P<whole>[0-9]+)[uUlL]{1,3}
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?[fF]?)
      | (?<=\])(?P<member>(?:\.[^\W\d]\w*)+)
      | @?(?P<name>[^\W\d]\w*(?:(?:\.|::)[^\W\d]\w*)*\$?)
      | `(?P<quoted_name>[^`]+)`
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


class ExpressionFault(Exception):
    """What is wrong with an expression; the caller adds which expression it was."""


@dataclass(frozen=True)
class _Literal:
    value: int | float | str


class Not(ast.unaryop):
    """ROOT's `!`, which binds as tightly as a minus sign, unlike Python's `not`."""


def parse(text: str) -> ast.expr:
    """The tree of an expression. A name in backticks keeps its opening backtick."""
    source, operands, negations = _translate(text)
    try:
        tree = ast.parse(source, mode="eval").body
    except SyntaxError as error:
        raise ExpressionFault(
            "this is not a complete expression. Check its brackets and operators."
        ) from error
    except (RecursionError, MemoryError) as error:
        raise ExpressionFault(_too_deep()) from error
    _check_depth(tree)
    return _Restorer(source, operands, negations).visit(tree)


def with_number(text: str, name: str, number: float) -> str:
    """The expression with a number for a variable. One in backticks, or a function, stays."""

    def replaced(token: re.Match[str]) -> str:
        if token["name"] != name or text[token.end() :].lstrip().startswith("("):
            return token[0]
        return token[0].replace(name, f"({number!r})")

    return _TOKEN.sub(replaced, text)


def _translate(text: str) -> tuple[str, dict[str, str | _Literal], set[int]]:
    source = ""
    operands: dict[str, str | _Literal] = {}
    negations = set()
    depth = 0
    for match in _TOKEN.finditer(text.rstrip()):
        kind = str(match.lastgroup)
        token = match[kind]
        if kind == "other":
            hint = _HINTS.get(token, "Put a column name with such characters in `backticks`.")
            raise ExpressionFault(f"{token!r} is not allowed. {hint}")
        if kind == "operator" or (kind == "name" and token in _KEYWORDS):
            depth += (token in "([") - (token in ")]")
            if depth > ceilings.EXPRESSION_DEPTH:
                raise ExpressionFault(_too_deep())
            if token == "!":
                negations.add(len(source))
            source += _ROOT_OPERATORS.get(token, token) + " "
        else:
            placeholder = f"v{len(operands)}"
            operands[placeholder] = _operand(kind, token)
            source += ". " * (kind == "member") + placeholder + " "
    return source, operands, negations


def _operand(kind: str, token: str) -> str | _Literal:
    if kind in ("name", "member"):
        return token
    if kind == "quoted_name":
        return "`" + token
    if kind == "string":
        return _Literal(token[1:-1])
    if kind == "hexadecimal":
        return _Literal(int(token, 16))
    if token.isdigit() and len(token) <= 20:
        return _Literal(int(token))
    number = float(token.lower().replace("d", "e").removesuffix("f"))
    if token[-1] in "fF":
        with np.errstate(over="ignore"):
            return _Literal(float(np.float32(number)))
    return _Literal(number)


def _too_deep() -> str:
    return f"it is nested past the limit of {ceilings.EXPRESSION_DEPTH} levels. Simplify it."


def _check_depth(tree: ast.AST) -> None:
    level = [tree]
    for _ in range(ceilings.EXPRESSION_DEPTH + 2):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return
    raise ExpressionFault(_too_deep())


class _Restorer(ast.NodeTransformer):
    """Puts the operands back, and refuses what Python and ROOT would read differently."""

    def __init__(self, source: str, operands: dict[str, str | _Literal], negations: set[int]):
        self.source = source
        self.operands = operands
        self.negations = negations

    def visit_Name(self, node: ast.Name) -> ast.expr:
        operand = self.operands[node.id]
        return ast.Constant(operand.value) if isinstance(operand, _Literal) else ast.Name(operand)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Invert) and node.col_offset in self.negations:
            node.op = Not()
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """jets[0].pt becomes jets.pt[0]."""
        indexed = inner = self.visit(node.value)
        while isinstance(inner, ast.Subscript):
            inner = inner.value
        if not isinstance(inner, ast.Name):
            raise ExpressionFault(f"this has no members. {_HINTS['.']}")
        inner.id += str(self.operands[node.attr])
        return indexed

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        for side in (node.left, *node.comparators):
            if self._is_bare(side, ast.BitAnd | ast.BitOr):
                raise ExpressionFault(
                    "'&' or '|' beside a comparison means one thing in Python and another in "
                    "C++. Use '&&' and '||', or add parentheses: (x > 1) & (y < 2)."
                )
            if self._is_bare(side, _SHIFT):
                raise _ambiguous("a shift beside a comparison", "(n >> 1) > 0")
        if len(node.ops) > 1 and any(isinstance(op, ast.Eq | ast.NotEq) for op in node.ops):
            raise _ambiguous("a chain with '==' or '!='", "(n == 2) == b, or n == 2 && b == 2")
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        exponent = node.right
        while isinstance(exponent, ast.UnaryOp) and not self._is_enclosed(exponent):
            exponent = exponent.operand
        if isinstance(node.op, ast.Pow) and self._is_bare(exponent, ast.Pow):
            raise _ambiguous("a power of a power", "(x^2)^3, or x^(2^3)")
        if isinstance(node.op, _PRODUCT) and self._is_bare(node.left, ast.Mod):
            raise _ambiguous("'%' before '*', '/' or '%'", "(n % 4) / 2")
        if isinstance(node.op, _SHIFT) and any(
            self._is_bare(side, ast.operator) for side in (node.left, node.right)
        ):
            raise _ambiguous("a shift beside other arithmetic", "n << (k + 1)")
        return self.generic_visit(node)

    def _is_bare(self, node: ast.expr, operators: Any) -> bool:
        """Whether this is one of the `operators` without parentheses of its own."""
        is_one = isinstance(node, ast.BinOp) and isinstance(node.op, operators)
        return is_one and not self._is_enclosed(node)

    def _is_enclosed(self, node: ast.expr) -> bool:
        before, after = self.source[: node.col_offset], self.source[node.end_col_offset :]
        return before.endswith("( ") and after.startswith(" )")


def _ambiguous(what: str, example: str) -> ExpressionFault:
    return ExpressionFault(
        f"{what} is read in one way by Python and in another by ROOT. Add parentheses: {example}."
    )
