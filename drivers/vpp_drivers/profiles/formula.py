"""The small arithmetic of profiles. Python's parser reads it, and nothing is ever executed.

A value that a device does not give is None, and so is any arithmetic on it. As a condition it is false.
"""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from vpp_drivers.config.scalars import mistake

Value = float | str | None

_LONGEST = 400
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.BitAnd: lambda bits, mask: int(bits) & int(mask),
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda part, text: str(part).lower() in str(text).lower(),
}
# Each with the fewest and the most arguments.
_ON_NUMBERS: dict[str, tuple[Callable[..., Any], int, int]] = {
    "abs": (abs, 1, 1),
    "ceil": (lambda number: math.ceil(round(number, 6)), 1, 1),
    "min": (min, 2, 9),
    "max": (max, 2, 9),
    "clip": (lambda number, low, high: min(max(number, low), high), 3, 3),
}
_ON_ANY: dict[str, tuple[Callable[..., Any], int, int]] = {
    "known": (lambda value: value is not None, 1, 1),
    "first": (lambda *values: next((value for value in values if value is not None), None), 2, 9),
}
FUNCTIONS = _ON_NUMBERS | _ON_ANY
_MEND = f"Use numbers, names, + - * / &, one comparison, and, or, not, `a if c else b`, and {', '.join(FUNCTIONS)}."


@dataclass(frozen=True)
class Formula:
    text: str
    names: frozenset[str]  # an owner's saved value is named `owner.NAME`
    tree: ast.expr

    @classmethod
    def parse(cls, value: object) -> "Formula":
        text = " ".join(str(value).split())
        try:
            if not isinstance(value, str) or len(text) > _LONGEST:
                raise SyntaxError
            tree = ast.parse(text, mode="eval").body
            return cls(text, frozenset(names_in(tree)), tree)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise mistake(f"{value!r:.80} is not a formula", f"{_MEND} Inside {{ }}, quote one with a comma.") from None

    def __call__(self, values: Mapping[str, Value]) -> Value:
        return evaluate(self.tree, values)

    def number(self, values: Mapping[str, Value]) -> float | None:
        value = self(values)
        return None if value is None or isinstance(value, str) or not math.isfinite(value) else float(value)

    def substituted(self, others: Mapping[str, "Formula"]) -> "Formula":
        """Returns this formula with each name in `others` replaced by its formula."""
        if self.names.isdisjoint(others):
            return self
        tree = _Substitution(others).visit(ast.parse(self.text, mode="eval").body)
        return Formula(ast.unparse(tree), frozenset(names_in(tree)), tree)


class _Substitution(ast.NodeTransformer):
    def __init__(self, others: Mapping[str, Formula]) -> None:
        self._others = others

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.parse(self._others[node.id].text, mode="eval").body if node.id in self._others else node


def names_in(node: ast.AST) -> set[str]:
    """Returns the names in a part of a formula. Raises SyntaxError at anything that is not part of the language."""
    match node:
        case ast.Constant(str()) | ast.Name("none"):
            return set()
        case ast.Constant(int() | float() as number) if abs(number) < 1e39:
            return set()
        case ast.Name(name):
            return {name}
        case ast.Attribute(ast.Name("owner"), name):
            return {f"owner.{name}"}
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
            parts = [left, right]
        case ast.UnaryOp(ast.USub() | ast.Not(), operand):
            parts = [operand]
        case ast.BoolOp(_, parts):
            pass
        case ast.IfExp(test, body, orelse):
            parts = [test, body, orelse]
        case ast.Call(ast.Name(name), parts, []) if name in FUNCTIONS:
            if not FUNCTIONS[name][1] <= len(parts) <= FUNCTIONS[name][2]:
                raise SyntaxError
        case _:
            raise SyntaxError
    return set().union(*map(names_in, parts))


def evaluate(node: ast.AST, values: Mapping[str, Value]) -> Any:
    """Returns the value of a part of a formula."""
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return values.get(name)
        case ast.Attribute(_, name):
            return values.get(f"owner.{name}")
        case ast.UnaryOp(ast.Not(), operand):
            return not evaluate(operand, values)
        case ast.IfExp(test, body, orelse):
            return evaluate(body if evaluate(test, values) else orelse, values)
        case ast.BoolOp(op, parts):
            results = [evaluate(part, values) for part in parts]
            return next((result for result in results if bool(result) == isinstance(op, ast.Or)), results[-1])
        case ast.Call(ast.Name(name), parts) if name in _ON_ANY:
            return _ON_ANY[name][0](*(evaluate(part, values) for part in parts))
        case ast.Call(ast.Name(name), parts):
            return _apply(_ON_NUMBERS[name][0], parts, values)
        case ast.UnaryOp(op, operand):
            return _apply(_OPERATORS[type(op)], [operand], values)
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            return _apply(_OPERATORS[type(op)], [left, right], values)


def _apply(function: Callable[..., Any], parts: list[ast.expr], values: Mapping[str, Value]) -> Any:
    arguments = [evaluate(part, values) for part in parts]
    on_text = function is _OPERATORS[ast.In] or function in (operator.eq, operator.ne)
    if None in arguments or (not on_text and any(isinstance(argument, str) for argument in arguments)):
        return None
    try:
        return function(*arguments)
    except (ArithmeticError, ValueError):
        return None
