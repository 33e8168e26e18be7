"""A card's rateParams, as a product of parameters for each column."""

import ast
import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from deficithawk import ceilings
from deficithawk.adapters.datacard.card import Card, Formula, Variable
from deficithawk.adapters.datacard.samples import UNIT_GAUSSIAN, Sample
from deficithawk.adapters.datacard.table import Column, Line
from deficithawk.adapters.expressions.expression import Expression
from deficithawk.adapters.expressions.functions import OPERATORS
from deficithawk.adapters.expressions.syntax import Call, Tree
from deficithawk.adapters.expressions.values import Value
from deficithawk.errors import suggest
from deficithawk.model.builder import Parameter, Parameters

# Each power is a term of the model, so a slip must not ask for millions.
_HIGHEST_POWER = 8


class Product(NamedTuple):
    """A number, times parameters to whole powers."""

    constant: float
    powers: Counter[str]


class RateFactors:
    """The `products` of the columns, and the `parameters` in them. Those that are `held` at a
    value count as numbers."""

    def __init__(self, card: Card, held: Mapping[str, float], mass: float | None) -> None:
        self._card = card
        self._known = {} if mass is None else {"MH": Product(mass, Counter())}
        self.parameters: Parameters = {}
        for name, definition in card.definitions.items():
            if isinstance(definition, Variable):
                self._add(name, Parameter(definition.start, definition.bounds), held)
        for name, (_, mean, below, above, bounds) in card.constraints.items():
            self._add(name, Parameter(mean, bounds, mean, (below + above) / 2), held)
        self.products = {column: self._product(column) for column in card.used_columns}
        while self._remove_a_denominator():
            pass
        # A factor has a symmetric constraint, and cannot divide. So these act through their pulls.
        asymmetric = {name for name, own in card.constraints.items() if own.below != own.above}
        self._pulled = {
            name
            for product in self.products.values()
            for name, power in product.powers.items()
            if power < 0 or name in asymmetric
        }
        for name in sorted(self._pulled):
            if (constraint := card.constraints[name]).below >= constraint.mean:
                raise constraint.line.error(
                    f"{name!r} is within a sigma of zero. That is not supported for a "
                    "denominator or an asymmetric width: use lnN."
                )
            del self.parameters[name]
            self.parameters[f"{name}_pull"] = [UNIT_GAUSSIAN]

    def applied(self, column: Column, sample: Sample) -> Sample:
        constant, powers = self.products[column]
        sample = sample.times(constant)
        for name, power in powers.items():
            if name not in self._pulled:
                sample.factors += [name] * power
                continue
            _, mean, below, above, _ = self._card.constraints[name]
            sample, changes = sample.times(mean**power), np.array([-below, above]) / mean
            if power == 1:
                sample.add_shift(f"{name}_pull", np.outer(changes, sample.yields))
            else:
                sample.add_scale(f"{name}_pull", (1 + changes) ** power)
        return sample

    def _add(self, name: str, parameter: Parameter, held: Mapping[str, float]) -> None:
        low, high = parameter.bounds
        if name in held or low == high:
            value = held.get(name, low)
            self.parameters[name] = [Parameter(value, fixed=True)]
            self._known[name] = Product(value, Counter())
        else:
            self.parameters[name] = [parameter]
            self._known[name] = Product(1.0, Counter({name: 1}))

    def _line(self, name: str) -> Line:
        return (self._card.constraints.get(name) or self._card.definitions[name]).line

    def _product(self, column: Column) -> Product:
        constant, powers = 1.0, Counter[str]()
        for name in self._card.factors.get(column, []):
            factor = self._resolved(name, self._line(name), ())
            constant *= factor.constant
            powers.update(factor.powers)
            if not 0 <= constant < math.inf:
                raise self._line(name).error(f"this multiplies {column} by {constant:g}. Check it.")
        for name, power in powers.items():
            start = self.parameters[name][0].start
            if start < 0 or (start == 0 and power < 0):
                raise self._line(name).error(f"{name!r} starts at {start:g}. Make it positive.")
        return Product(constant, powers)

    def _resolved(self, name: str, user: Line, within: tuple[str, ...]) -> Product:
        if name in self._known:
            return self._known[name]
        formula = self._card.definitions.get(name)
        if not isinstance(formula, Formula):
            hint = "Give `mass`." if name == "MH" else suggest(name, self._card.definitions)
            raise user.error(f"{name!r} is not a rateParam, param or extArg. {hint}")
        if name in within or len(within) > ceilings.EXPRESSION_DEPTH:
            raise user.error(f"{name!r} depends on itself, or on too long a chain. Simplify it.")
        line = formula.line
        given = {key: self._resolved(key, line, (*within, name)) for key in formula.arguments}
        text = re.sub(r"@(\d+)|\bx\[(\d+)\]", lambda at: _argument(formula, at), formula.text)
        constants = {key: product.constant for key, product in given.items()}
        expression = Expression(text, line.place, given)
        constant, powers = float(expression.evaluate(constants)), _powers(expression.tree, given)
        if powers is None or any(abs(power) > _HIGHEST_POWER for power in powers.values()):
            raise line.error(
                f"{formula.text} is not a product or a ratio of parameters, and only those are "
                "supported. Rewrite it, or hold the parameters in its other terms with `fix`."
            )
        self._known[name] = Product(constant, powers)
        return self._known[name]

    def _remove_a_denominator(self) -> bool:
        """A model has only products, and free factors can be redefined to give them. In ABCD,
        with t = B / D in place of B, the yields are t C, t D, C and D. The likelihood is the same.

        Returns whether anything changed. Only constrained parameters are left as denominators.
        """
        every = [product.powers for product in self.products.values()]
        dividing = sorted({name for powers in every for name in -powers})
        for name in dividing:
            ratios = [powers for powers in every if powers[name] < 0]
            above = Counter(key for powers in ratios for key in sorted(+powers))
            for other, _ in above.most_common():
                if other not in dividing and not self.parameters[other][0].width:
                    start = self.parameters[other][0].start / self.parameters[name][0].start
                    for powers in (powers for powers in every if powers[other]):
                        powers[name] += powers[other]
                    self._redefine(other, f"{other}/{name}", start, 1)
                    return True
        for name in (name for name in dividing if not self.parameters[name][0].width):
            if any(powers[name] > 0 for powers in every):
                raise self._line(name).error(
                    f"the free parameter {name!r} multiplies some yields, and divides others that "
                    "have no free factor of their own. That is not supported: `fix` it."
                )
            self._redefine(name, f"1/{name}", 1 / self.parameters[name][0].start, -1)
            return True
        return False

    def _redefine(self, old: str, new: str, start: float, sign: int) -> None:
        del self.parameters[old]
        self.parameters[new] = [Parameter(start)]
        for _, powers in self.products.values():
            if old in powers:
                powers[new] = sign * powers.pop(old)


def _argument(formula: Formula, reference: re.Match[str]) -> str:
    number = int((reference[1] or reference[2])[:9])
    if number >= len(formula.arguments):
        raise formula.line.error(
            f"the formula has {reference[0]}, but only {len(formula.arguments)} arguments, "
            "counted from 0. List them all, with commas between."
        )
    return f"`{formula.arguments[number]}`"


def _powers(tree: Tree, given: Mapping[str, Product]) -> Counter[str] | None:
    """Those of the parameters in an expression; None unless it is a product of whole powers."""
    if not isinstance(tree, Call):
        return given[tree].powers if isinstance(tree, str) else Counter()
    found = [_powers(operand, given) for operand in tree.operands]
    if None not in found and not any(found):
        return Counter()
    exponents = {OPERATORS[ast.Mult]: [1, 1], OPERATORS[ast.Div]: [1, -1]}.get(tree.operation)
    if tree.operation is OPERATORS[ast.Pow] and (power := _whole(tree.operands[1])) is not None:
        exponents = [power, 0]
    if exponents is None or None in found:
        return None
    total = Counter[str]()
    for powers, exponent in zip(found, exponents, strict=True):
        total.update({name: power * exponent for name, power in (powers or {}).items()})
    return total


def _whole(tree: Tree) -> int | None:
    """A whole number that is written out, with any sign."""
    if isinstance(tree, Call) and tree.operation is OPERATORS[ast.USub]:
        return (number := _whole(tree.operands[0])) and -number
    return int(tree.data) if isinstance(tree, Value) and float(tree.numbers).is_integer() else None
