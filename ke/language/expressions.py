"""Interprets expressions."""

import ast
from collections.abc import Callable, Iterator
from typing import Any

from ke.errors import Refused
from ke.language import limits
from ke.language.arrays import Array, Form, Kind, settle
from ke.language.calls import call, get_attribute, set_attribute
from ke.language.convert import iterate, lift, plain, truth
from ke.language.items import get_item, set_item
from ke.language.library.registry import LIBRARY, PRELUDE
from ke.language.machine import Condition, machine
from ke.language.objects import Dict, List, Stream, Unusable
from ke.language.operators import operate
from ke.language.scopes import CLASS, SELF, Scope, local_names, read


class Expressions:
    def __init__(self, literals: dict[tuple[int, int], Any]) -> None:
        self.literals = literals  # by line and column: values that stand in for numbers of the source

    def evaluate(self, node: ast.expr, scope: Scope) -> Any:
        running = machine()
        outer, running.line = running.line, node.lineno or running.line
        running.spend(1)
        value = getattr(self, f"_{type(node).__name__}")(node, scope)
        running.line = outer
        return value

    def test(self, node: ast.expr, scope: Scope) -> Condition:
        return truth(self.evaluate(node, scope))

    def assign(self, target: ast.expr, value: Any, scope: Scope) -> None:
        if isinstance(target, ast.Name):
            scope.assign(target.id, value)
        elif isinstance(target, ast.Subscript):
            set_item(self.evaluate(target.value, scope), self.evaluate(target.slice, scope), value)
        elif isinstance(target, ast.Attribute):
            set_attribute(self.evaluate(target.value, scope), target.attr, value)
        else:
            assert isinstance(target, (ast.Tuple, ast.List))
            items = machine().attempt(lambda: _unpack(target.elts, value))
            for part, item in zip(target.elts, items, strict=True):
                self.assign(part.value if isinstance(part, ast.Starred) else part, item, scope)

    def _Constant(self, node: ast.Constant, scope: Scope) -> Any:
        return self.literals.get((node.lineno, node.col_offset), lift(node.value))

    def _JoinedStr(self, node: ast.JoinedStr, scope: Scope) -> Any:
        for part in node.values:
            if isinstance(part, ast.FormattedValue):
                self.evaluate(part.value, scope)
        return Unusable("a formatted text")

    def _Name(self, node: ast.Name, scope: Scope) -> Any:
        cell = scope.find(node.id)
        if cell is not None:
            return read(cell, node.id)
        if node.id not in PRELUDE and f"builtins.{node.id}" not in LIBRARY:
            raise Refused(f"`{node.id}` is not defined")
        return LIBRARY[PRELUDE.get(node.id, f"builtins.{node.id}")]

    def _NamedExpr(self, node: ast.NamedExpr, scope: Scope) -> Any:
        value = self.evaluate(node.value, scope)
        self.assign(node.target, value, scope)
        return value

    def _Attribute(self, node: ast.Attribute, scope: Scope) -> Any:
        return get_attribute(self.evaluate(node.value, scope), node.attr)

    def _Subscript(self, node: ast.Subscript, scope: Scope) -> Any:
        return get_item(self.evaluate(node.value, scope), self.evaluate(node.slice, scope))

    def _Slice(self, node: ast.Slice, scope: Scope) -> slice:
        return slice(*(part and self.evaluate(part, scope) for part in (node.lower, node.upper, node.step)))

    def _Tuple(self, node: ast.Tuple, scope: Scope) -> tuple:
        return tuple(self._items(node.elts, scope))

    def _List(self, node: ast.List, scope: Scope) -> List:
        return List(self._items(node.elts, scope))

    def _Set(self, node: ast.Set, scope: Scope) -> frozenset:
        return frozenset(plain(item, "an item of a set") for item in self._items(node.elts, scope))

    def _Dict(self, node: ast.Dict, scope: Scope) -> Dict:
        items = {}
        for key, value in zip(node.keys, node.values, strict=True):
            if key is None:
                items.update(self._mapping(value, scope))
            else:
                name = plain(self.evaluate(key, scope), "a key")
                items[name] = self.evaluate(value, scope)
        return Dict(items)

    def _items(self, nodes: list[ast.expr], scope: Scope) -> list[Any]:
        items: list[Any] = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                items += iterate(self.evaluate(node.value, scope))
                limits.check_size([len(items)])
            else:
                items.append(self.evaluate(node, scope))
        return items

    def _mapping(self, node: ast.expr, scope: Scope) -> dict:
        mapping = settle(self.evaluate(node, scope))
        if not isinstance(mapping, Dict):
            raise Refused("`**` needs a dict")
        return mapping.items

    def _UnaryOp(self, node: ast.UnaryOp, scope: Scope) -> Any:
        return operate(type(node.op), self.evaluate(node.operand, scope))

    def _BinOp(self, node: ast.BinOp, scope: Scope) -> Any:
        return operate(type(node.op), self.evaluate(node.left, scope), self.evaluate(node.right, scope))

    def _BoolOp(self, node: ast.BoolOp, scope: Scope) -> Any:
        def from_operand(i: int) -> Any:
            value = self.evaluate(node.values[i], scope)
            if i == len(node.values) - 1:
                return value
            if isinstance(node.op, ast.And):
                return machine().fork(truth(value), lambda: from_operand(i + 1), lambda: _as_known(value, False))
            return machine().fork(truth(value), lambda: _as_known(value, True), lambda: from_operand(i + 1))

        return from_operand(0)

    def _Compare(self, node: ast.Compare, scope: Scope) -> Any:
        def from_operand(i: int, left: Any) -> Any:
            right = self.evaluate(node.comparators[i], scope)
            value = operate(type(node.ops[i]), left, right)
            if i == len(node.ops) - 1:
                return value
            return machine().fork(truth(value), lambda: from_operand(i + 1, right), lambda: _as_known(value, False))

        return from_operand(0, self.evaluate(node.left, scope))

    def _IfExp(self, node: ast.IfExp, scope: Scope) -> Any:
        return machine().fork(
            self.test(node.test, scope),
            lambda: self.evaluate(node.body, scope),
            lambda: self.evaluate(node.orelse, scope),
        )

    def _Call(self, node: ast.Call, scope: Scope) -> Any:
        callee = self.evaluate(node.func, scope)
        args = self._items(node.args, scope)
        if callee is LIBRARY["builtins.super"] and not args:
            args = [cell.get() for cell in map(scope.find, (CLASS, SELF)) if cell]
        kwargs: dict[str, Any] = {}
        for keyword in node.keywords:
            name, value = keyword.arg, keyword.value
            given = {name: self.evaluate(value, scope)} if name else self._mapping(value, scope)
            if given.keys() & kwargs.keys():
                raise Refused("an argument is given twice")
            kwargs |= given
        return call(callee, *args, **kwargs)

    def _GeneratorExp(self, node: ast.GeneratorExp, scope: Scope) -> Stream:
        first = self.evaluate(node.generators[0].iter, scope)
        return Stream(lambda: self._comprehend(node, first, scope, lambda inner: self.evaluate(node.elt, inner)))

    def _ListComp(self, node: ast.ListComp, scope: Scope) -> Any:
        return self._collect(node, scope, lambda inner: self.evaluate(node.elt, inner), List)

    def _SetComp(self, node: ast.SetComp, scope: Scope) -> Any:
        return self._collect(node, scope, lambda inner: plain(self.evaluate(node.elt, inner)), frozenset)

    def _DictComp(self, node: ast.DictComp, scope: Scope) -> Any:
        def pair(inner: Scope) -> tuple:
            return plain(self.evaluate(node.key, inner), "a key"), self.evaluate(node.value, inner)

        return self._collect(node, scope, pair, lambda pairs: Dict(dict(pairs)))

    def _collect(self, node: Any, scope: Scope, item: Callable[[Scope], Any], build: Callable[[Any], Any]) -> Any:
        first = self.evaluate(node.generators[0].iter, scope)
        return machine().attempt(lambda: build(self._comprehend(node, first, scope, item)))

    def _comprehend(self, node: Any, first: Any, scope: Scope, item: Callable[[Scope], Any]) -> Iterator[Any]:
        inner = Scope(local_names(loop.target for loop in node.generators), scope)

        def from_loop(i: int) -> Iterator[Any]:
            loop = node.generators[i]
            for value in iterate(self.evaluate(loop.iter, inner) if i else first):
                self.assign(loop.target, value, inner)
                if all(machine().decide(self.test(condition, inner)) for condition in loop.ifs):
                    yield from from_loop(i + 1) if i + 1 < len(node.generators) else [item(inner)]

        return from_loop(0)


def _as_known(value: Any, holds: bool) -> Any:
    """Replaces a boolean that was just tested by its known value, so that `while data_test and i < 6` must end."""
    if isinstance(value, Array) and value.kind == Kind.BOOL and value.form is not Form.ARRAY:
        return Array.constant(holds, value.form)
    return value


def _unpack(targets: list[ast.expr], value: Any) -> tuple:
    items = list(iterate(value))
    star = next((i for i, target in enumerate(targets) if isinstance(target, ast.Starred)), None)
    if star is not None and len(items) >= len(targets) - 1:
        end = len(items) - (len(targets) - star - 1)
        items[star:end] = [List(items[star:end])]
    if len(items) != len(targets):
        raise Refused(f"cannot unpack {len(items)} values into {len(targets)}")
    return tuple(items)
