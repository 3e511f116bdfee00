"""Runs a formula backwards: finds values for its unknown names that give a wanted result."""

import ast
import math
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import TypeVar

from vpp_drivers.profiles.formula import Formula, Value, evaluate, names_in
from vpp_drivers.simulator.derived.slot import Slot

# The unknowns that have a value so far. Where only some bits of NAME are settled, the key "NAME&" holds their mask.
Found = dict[str, Value]
_Wanted = TypeVar("_Wanted")

_MOST_STEPS = 2000  # of one search, since a long formula has very many ways; a shipped profile needs under 100
_NEARBY = (0, 1, -1, 10, -10, 100, -100)  # the offsets from a bound at which a comparison is tried

_names = lru_cache(maxsize=4096)(names_in)


class FormulaSolver:
    """Proposes values for the `unknowns`, which have their `values` until it sets them.

    In a product of two unknowns, one is set to `factor` or to 1, and the other carries the result.
    """

    def __init__(self, unknowns: Mapping[str, Slot], values: Mapping[str, Value], factor: float = 1) -> None:
        self._unknowns = unknowns
        self._values = dict(values)
        self._factors = tuple(dict.fromkeys((factor, 1, -1)))
        self._steps_left = 0

    def proposals(self, formula: Formula, target: float | bool, found: Found) -> Iterator[Found]:
        """Yields ways to extend `found`. They are not checked, and some miss the target."""
        self._steps_left = _MOST_STEPS
        if isinstance(target, bool):
            return self._make(formula.tree, target, found)
        return self._equate(formula.tree, target, found)

    def best(self, formula: Formula, target: float | bool, found: Found) -> Found:
        """Returns the first of the proposals that come nearest, or `found` if there is none."""
        proposals = self.proposals(formula, target, found)
        return min(proposals, key=lambda each: round(miss(formula, target, self._with(each)), 6), default=found)

    def _with(self, found: Found) -> Mapping[str, Value]:
        return ChainMap(found, self._values)

    def _number(self, node: ast.expr, found: Found) -> float | None:
        value = evaluate(node, self._with(found))
        return None if value is None or isinstance(value, str) or not math.isfinite(value) else value

    def _open_names(self, node: ast.expr, found: Found) -> list[str]:
        return [name for name in _names(node) if name in self._unknowns and (name not in found or f"{name}&" in found)]

    def _may_go_on(self) -> bool:
        self._steps_left -= 1
        return self._steps_left > 0

    def _equate(self, node: ast.expr, target: float, found: Found) -> Iterator[Found]:
        """Yields proposals that bring a part of a formula near to a number."""
        if not self._may_go_on() or not math.isfinite(target):
            return
        if not self._open_names(node, found):
            yield found
            return
        match node:
            case ast.Name(name):
                yield found if name in found else found | {name: self._unknowns[name].nearest(target)}
            case ast.UnaryOp(ast.USub(), operand):
                yield from self._equate(operand, -target, found)
            case ast.BinOp(left, ast.BitAnd(), right):
                yield from self._set_bits(left, right, target, found)
            case ast.BinOp():
                yield from self._split(node, target, found)
            case ast.IfExp(test, body, orelse):
                for branch, taken in ((body, True), (orelse, False)):
                    for proposal in self._equate(branch, target, found):
                        yield from self._make(test, taken, proposal)
            case ast.Call(ast.Name("abs"), [operand]):
                yield from self._equate(operand, target, found)
                yield from self._equate(operand, -target, found)
            case ast.Call(ast.Name("min"), parts):
                yield from _all_of(self._equate, parts, target, found)
            case ast.Call(ast.Name("ceil" | "max" | "clip" | "first"), parts) | ast.BoolOp(ast.Or(), parts):
                for part in parts:
                    yield from self._equate(part, target, found)
            case ast.BoolOp(ast.And(), [*conditions, last]):
                for proposal in self._equate(last, target, found):
                    yield from _all_of(self._make, conditions, True, proposal)
            case _:
                yield from self._make(node, bool(target), found)

    def _split(self, node: ast.BinOp, target: float, found: Found) -> Iterator[Found]:
        """Settles one side of a sum, difference, product or quotient, and leaves the rest to the other."""
        shares: Sequence[float]
        match node.op:
            case ast.Add():
                shares = (target, 0)
            case ast.Sub():
                shares = (max(target, 0), target, 0)
            case _:
                shares = self._factors
        sides = (node.left, node.right) if isinstance(node.op, ast.Add | ast.Sub) else (node.right, node.left)
        settled = [side for side in sides if not self._open_names(side, found)]
        for first in settled or sides:
            second = node.right if first is node.left else node.left
            for share in shares[:1] if settled else shares:
                for proposal in self._equate(first, share, found):
                    known = self._number(first, proposal)
                    rest = None if known is None else _rest(node.op, first is node.left, known, target)
                    yield from [proposal] if rest is None else self._equate(second, rest, proposal)

    def _set_bits(self, left: ast.expr, right: ast.expr, target: float, found: Found) -> Iterator[Found]:
        """Settles only the masked bits of a register, since another formula may need the others."""
        word, mask_node = (left, right) if self._open_names(left, found) else (right, left)
        mask, bits = int(self._number(mask_node, found) or 0), round(target)
        if bits & ~mask:
            return
        if not isinstance(word, ast.Name) or not self._unknowns[word.id].step:
            yield from self._equate(word, bits, found)
            yield from self._equate(word, bits - mask - 1, found)  # as a two's complement
            return
        held, settled = (int(found.get(key) or 0) for key in (word.id, f"{word.id}&"))
        if not (held ^ bits) & mask & settled:
            yield found | {word.id: held | bits, f"{word.id}&": settled | mask}

    def _make(self, node: ast.expr, truth: bool, found: Found) -> Iterator[Found]:
        """Yields proposals that make a condition true or false, first the one that changes nothing."""
        if not self._may_go_on():
            return
        open_names = self._open_names(node, found)
        if bool(evaluate(node, self._with(found))) == truth and not (open_names and _has_mask(node)):
            yield {name: self._values[name] for name in open_names} | found
        if open_names:
            for proposal in self._ways_to_make(node, truth, found):
                if bool(evaluate(node, self._with(proposal))) == truth:
                    yield proposal

    def _ways_to_make(self, node: ast.expr, truth: bool, found: Found) -> Iterator[Found]:
        match node:
            case ast.UnaryOp(ast.Not(), operand):
                yield from self._make(operand, not truth, found)
            case ast.BoolOp(op, parts) if isinstance(op, ast.And) == truth:
                yield from _all_of(self._make, parts, truth, found)
            case ast.BoolOp(_, parts):
                for part in parts:
                    yield from self._make(part, truth, found)
            case ast.Compare(ast.Constant(str(text)), _, [ast.Name(name)]) | ast.Compare(
                ast.Name(name), _, [ast.Constant(str(text))]
            ):
                if isinstance(self._values[name], str):
                    yield found | {name: text}
            case ast.Compare(left, _, [right]):
                for side, other in ((left, right), (right, left)):
                    if self._open_names(side, found) and (bound := self._number(other, found)) is not None:
                        for offset in _NEARBY:
                            yield from self._equate(side, bound + offset, found)
            case ast.BinOp(left, ast.BitAnd(), right):
                mask = int(self._number(right if self._open_names(left, found) else left, found) or 0)
                yield from self._equate(node, mask & -mask if truth else 0, found)
            case ast.Call(ast.Name("known")):
                return  # a simulated register is never absent
            case _:
                yield from self._equate(node, float(truth), found)


def miss(formula: Formula, target: float | bool, values: Mapping[str, Value]) -> float:
    """Returns how far a formula is from its target. An absent value, or the wrong truth, is infinitely far."""
    if isinstance(target, bool):
        return 0.0 if bool(formula(values)) == target else math.inf
    number = formula.number(values)
    return math.inf if number is None else abs(number - target)


def _rest(operator: ast.operator, known_is_left: bool, known: float, target: float) -> float | None:
    """Returns what the other operand must be, or None if that would take a division by zero."""
    match operator:
        case ast.Add():
            return target - known
        case ast.Sub():
            return known - target if known_is_left else target + known
        case ast.Mult():
            return target / known if known else None
    if known_is_left:
        return known / target if target else None
    return target * known


@lru_cache(maxsize=4096)
def _has_mask(node: ast.expr) -> bool:
    return any(isinstance(part, ast.BitAnd) for part in ast.walk(node))


def _all_of(
    solve: Callable[[ast.expr, _Wanted, Found], Iterator[Found]],
    parts: Sequence[ast.expr],
    wanted: _Wanted,
    found: Found,
) -> Iterator[Found]:
    """Yields the proposals with which `solve` gives every part the wanted value."""
    if not parts:
        yield found
        return
    for proposal in solve(parts[0], wanted, found):
        yield from _all_of(solve, parts[1:], wanted, proposal)
