"""Interprets statements."""

import ast
from functools import partial
from typing import Any

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import indexing, limits
from ke.language.arrays import Array, narrow, settle
from ke.language.calls import get_attribute, set_attribute
from ke.language.convert import iterate
from ke.language.expressions import Expressions
from ke.language.library.registry import LIBRARY
from ke.language.machine import Ending, Handler, PathEnded, machine
from ke.language.objects import UNBOUND, Unusable, describe
from ke.language.operators import get_item, operate, operate_in_place, set_item
from ke.language.scopes import Scope


class Statements(Expressions):
    def execute(self, body: list[ast.stmt], scope: Scope) -> None:
        running = machine()
        for node in body:
            running.line = node.lineno
            running.spend(2)
            running.attempt(partial(getattr(self, f"_{type(node).__name__}"), node, scope))

    def _Expr(self, node: ast.Expr, scope: Scope) -> None:
        self.evaluate(node.value, scope)

    def _Pass(self, node: ast.stmt, scope: Scope) -> None:
        pass

    _Nonlocal = _Pass

    def _Import(self, node: ast.Import, scope: Scope) -> None:
        for alias in node.names:
            module = alias.name if alias.asname else alias.name.partition(".")[0]
            scope.assign(alias.asname or module, LIBRARY[module])

    def _ImportFrom(self, node: ast.ImportFrom, scope: Scope) -> None:
        for alias in node.names:
            scope.assign(alias.asname or alias.name, LIBRARY[f"{node.module}.{alias.name}"])

    def _Assign(self, node: ast.Assign, scope: Scope) -> None:
        value = self.evaluate(node.value, scope)
        for target in node.targets:
            self.assign(target, value, scope)

    def _AnnAssign(self, node: ast.AnnAssign, scope: Scope) -> None:
        if node.value is not None:
            self.assign(node.target, self.evaluate(node.value, scope), scope)

    def _AugAssign(self, node: ast.AugAssign, scope: Scope) -> None:
        op, target = type(node.op), node.target
        if isinstance(target, ast.Name):
            old = self._Name(target, scope)
            scope.assign(target.id, operate_in_place(op, old, self.evaluate(node.value, scope)))
        elif isinstance(target, ast.Attribute):
            owner = self.evaluate(target.value, scope)
            old = get_attribute(owner, target.attr)
            set_attribute(owner, target.attr, operate_in_place(op, old, self.evaluate(node.value, scope)))
        else:
            owner, index = narrow(self.evaluate(target.value, scope)), self.evaluate(target.slice, scope)
            if isinstance(owner, Array) and self._update_masked(node, owner, index, scope):
                return
            old = get_item(owner, index)
            set_item(owner, index, operate_in_place(op, old, self.evaluate(node.value, scope)))

    def _update_masked(self, node: ast.AugAssign, array: Array, index: Any, scope: Scope) -> bool:
        """`array[mask] *= number` needs no case for each mask, so the mask may be of any size."""
        mask, start, exits = indexing.data_mask(array, index), machine().state, len(machine().exits)
        if mask is None:
            return False
        before = array.copy()
        value = narrow(self.evaluate(node.value, scope))
        if isinstance(value, (int, float)) or (isinstance(value, Array) and value.ndim == 0):
            indexing.update(array, ar.where(mask, operate(type(node.op), before, value), array))
            return True
        machine().state = start
        del machine().exits[exits:]
        return False

    def _Delete(self, node: ast.Delete, scope: Scope) -> None:
        for target in node.targets:
            if not isinstance(target, ast.Name):
                raise Refused("only a variable can be deleted")
            scope.assign(target.id, UNBOUND)

    def _Return(self, node: ast.Return, scope: Scope) -> None:
        machine().leave(scope, node.value and self.evaluate(node.value, scope))

    def _If(self, node: ast.If, scope: Scope) -> None:
        machine().fork(
            self.test(node.test, scope),
            lambda: self.execute(node.body, scope),
            lambda: self.execute(node.orelse, scope),
        )

    def _For(self, node: ast.For, scope: Scope) -> None:
        broken = object()

        def loop() -> None:
            for item in iterate(self.evaluate(node.iter, scope)):
                self.assign(node.target, item, scope)
                self._round(node, broken, scope)
            self.execute(node.orelse, scope)

        machine().region(broken, loop)

    def _While(self, node: ast.While, scope: Scope) -> None:
        running, broken, finished = machine(), object(), object()

        def rounds() -> None:
            uncertain = 0  # rounds that some tracks may not need
            while True:
                exits = len(running.exits)
                running.fork(self.test(node.test, scope), lambda: None, lambda: running.leave(finished))
                if uncertain == limits.DATA_DEPENDENT_ROUNDS or (uncertain > 8 and running.work > limits.WORK * 0.7):
                    running.fail_if(True, f"the loop does not end within {uncertain} rounds")
                self._round(node, broken, scope)
                uncertain += len(running.exits) > exits

        def loop() -> None:
            running.region(finished, rounds)
            self.execute(node.orelse, scope)

        running.region(broken, loop)

    def _round(self, loop: ast.For | ast.While, broken: object, scope: Scope) -> None:
        continued = object()
        scope.loops.append((broken, continued))
        try:
            machine().region(continued, lambda: self.execute(loop.body, scope))
        except limits.TooLarge as refusal:
            if refusal.reason.startswith("one step"):
                machine().line = loop.lineno  # the outermost loop is the one to look at
            raise
        finally:
            scope.loops.pop()
        machine().line = loop.lineno

    def _Break(self, node: ast.Break, scope: Scope) -> None:
        machine().leave(scope.loops[-1][0])

    def _Continue(self, node: ast.Continue, scope: Scope) -> None:
        machine().leave(scope.loops[-1][1])

    def _With(self, node: ast.With, scope: Scope) -> None:
        handlers = []
        for item in node.items:
            context = settle(self.evaluate(item.context_expr, scope))
            if not isinstance(context, Handler) or item.optional_vars:
                raise Refused("`with` is supported for np.errstate and contextlib.suppress only")
            handlers.append((Handler(context.types), []))
        self._guarded(node.body, handlers[::-1], [], scope)

    def _Assert(self, node: ast.Assert, scope: Scope) -> None:
        machine().fork(
            self.test(node.test, scope),
            lambda: None,
            lambda: machine().raise_if(True, AssertionError, ast.unparse(node.test)[:80]),
        )

    def _Raise(self, node: ast.Raise, scope: Scope) -> None:
        if node.exc is None:
            machine().fail_if(True, "an exception is raised again")
        else:
            (error,) = _exception_types(self.evaluate(node.exc, scope))
            machine().raise_if(True, error, "raised by the filter")

    def _Try(self, node: ast.Try, scope: Scope) -> None:
        running, handlers = machine(), []
        for clause in node.handlers:
            types = _exception_types(self.evaluate(clause.type, scope)) if clause.type else (BaseException,)
            handlers.append((Handler(types), clause.body))
            if clause.name:
                scope.assign(clause.name, Unusable("a caught exception"))
        exits = len(running.exits)
        endings = running.run(lambda: self._guarded(node.body, handlers, node.orelse, scope))
        if node.finalbody:
            leaving = running.exits[exits:]
            del running.exits[exits:]
            for ending in leaving:
                running.state = ending.state
                if running.run(lambda: self.execute(node.finalbody, scope)):
                    running.exits.append(Ending(running.state, ending.value, ending.target))
        if not endings:
            raise PathEnded
        running.state = endings[0].state
        self.execute(node.finalbody, scope)

    def _guarded(
        self, body: list[ast.stmt], handlers: list[tuple[Handler, Any]], orelse: list[ast.stmt], scope: Scope
    ) -> None:
        running = machine()
        path, exits, outer = running.state.path, len(running.exits), running.handlers

        def attempt() -> None:
            running.handlers = outer + [handler for handler, _ in reversed(handlers)]
            try:
                self.execute(body, scope)
            finally:
                running.handlers = outer
            self.execute(orelse, scope)

        def handle(handler: Handler, clause: list[ast.stmt]) -> None:
            running.join(running.arrivals(handler))
            self.execute(clause, scope)

        endings = running.run(attempt)
        for handler, clause in handlers:
            endings = running.run(partial(handle, handler, clause)) + endings
        running.join(endings, path if len(running.exits) == exits else None)


def _exception_types(value: Any) -> tuple[type, ...]:
    types = value if isinstance(value, tuple) else (value,)
    for error in types:
        if not (isinstance(error, type) and issubclass(error, BaseException)):
            raise Refused(f"expected an exception, not {describe(error)}")
    return types
