"""The small arithmetic of profiles. Python's parser reads it, and nothing is ever executed.

A value that a device does not give is None, and so is any arithmetic on it. As a condition it is false.
"""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from vpp_drivers.config.scalars import mistake

Value = float | str | None
_Compiled = Callable[[Mapping[str, Value]], Any]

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
        value: Value = _compiled(self.tree)(values)
        return value

    def number(self, values: Mapping[str, Value]) -> float | None:
        value = _compiled(self.tree)(values)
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
    return _compiled(node)(values)


@lru_cache(maxsize=4096)
def _compiled(node: ast.AST) -> _Compiled:
    """Returns a function that works a tree out. A formula runs at every cycle, so its tree is walked only once."""
    match node:
        case ast.Constant(value):
            return lambda _: value
        case ast.Name(name):
            return operator.methodcaller("get", name)
        case ast.Attribute(_, name):
            return operator.methodcaller("get", f"owner.{name}")
        case ast.UnaryOp(ast.Not(), operand):
            return _on_any(operator.not_, [operand])
        case ast.IfExp(test, body, orelse):
            condition, if_so, if_not = map(_compiled, (test, body, orelse))
            return lambda values: if_so(values) if condition(values) else if_not(values)
        case ast.BoolOp(op, parts):
            return _on_any(partial(_first_that_is, isinstance(op, ast.Or)), parts)
        case ast.Call(ast.Name(name), parts) if name in _ON_ANY:
            return _on_any(_ON_ANY[name][0], parts)
        case ast.Call(ast.Name(name), parts):
            return _on_known(_ON_NUMBERS[name][0], parts)
        case ast.UnaryOp(op, operand):
            return _on_known(_OPERATORS[type(op)], [operand])
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            return _on_known(_OPERATORS[type(op)], [left, right])
    raise SyntaxError


def _first_that_is(wanted: bool, *results: Any) -> Any:
    for result in results:
        if bool(result) == wanted:
            return result
    return results[-1]


def _on_any(function: Callable[..., Any], parts: list[ast.expr]) -> _Compiled:
    arguments = list(map(_compiled, parts))
    return lambda values: function(*[argument(values) for argument in arguments])


def _on_known(function: Callable[..., Any], parts: list[ast.expr]) -> _Compiled:
    """Returns a function that gives None if an argument is absent, or is text where a number is needed."""
    arguments = list(map(_compiled, parts))
    on_text = function is _OPERATORS[ast.In] or function in (operator.eq, operator.ne)

    def work_out(values: Mapping[str, Value]) -> Any:
        known = [argument(values) for argument in arguments]
        if None in known or (not on_text and str in map(type, known)):
            return None
        try:
            return function(*known)
        except (ArithmeticError, ValueError):
            return None

    return work_out
