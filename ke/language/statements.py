"""Interprets statements."""

import ast
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import indexing, limits
from ke.language.arrays import Array, narrow, settle
from ke.language.bounds import bounds
from ke.language.calls import get_attribute, set_attribute
from ke.language.convert import iterate, truth
from ke.language.expressions import Expressions
from ke.language.items import delete_item, get_item, set_item
from ke.language.library.registry import LIBRARY
from ke.language.machine import Condition, Ending, Handler, PathEnded, machine
from ke.language.objects import UNBOUND, List, OpenRange, Unusable, describe, exception_types
from ke.language.operators import operate, operate_in_place
from ke.language.scopes import Scope

Clause = Callable[[], None]


class Statements(Expressions):
    def execute(self, body: list[ast.stmt], scope: Scope) -> None:
        running = machine()
        for node in body:
            running.line = node.lineno or running.line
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
            assert isinstance(target, ast.Subscript)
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
            if isinstance(target, ast.Subscript):
                delete_item(self.evaluate(target.value, scope), self.evaluate(target.slice, scope))
            elif isinstance(target, ast.Name):
                self._Name(target, scope)
                scope.assign(target.id, UNBOUND)
            else:
                raise Refused("only a variable or an item can be deleted")

    def _Return(self, node: ast.Return, scope: Scope) -> None:
        machine().leave(scope, node.value and self.evaluate(node.value, scope))

    def _If(self, node: ast.If, scope: Scope) -> None:
        machine().fork(
            self.test(node.test, scope),
            lambda: self.execute(node.body, scope),
            lambda: self.execute(node.orelse, scope),
        )

    def _Match(self, node: ast.Match, scope: Scope) -> None:
        subject = self.evaluate(node.subject, scope)
        for case in node.cases:
            if self._matches(case.pattern, subject, scope):
                if case.guard is None or machine().decide(self.test(case.guard, scope)):
                    self.execute(case.body, scope)
                    return

    def _matches(self, pattern: ast.pattern, value: Any, scope: Scope) -> bool:
        machine().spend(1)
        if isinstance(pattern, ast.MatchValue):
            return machine().decide(truth(operate(ast.Eq, value, self.evaluate(pattern.value, scope))))
        if isinstance(pattern, ast.MatchSingleton):
            return machine().decide(truth(operate(ast.Is, value, pattern.value)))
        if isinstance(pattern, ast.MatchOr):
            return any(self._matches(option, value, scope) for option in pattern.patterns)
        if isinstance(pattern, ast.MatchSequence):
            if not isinstance(settle(value), (tuple, List)):
                raise Refused(f"a sequence pattern needs a tuple or a list, not {describe(settle(value))}")
            items = list(iterate(value))
            pairs = zip(pattern.patterns, items, strict=True)
            return len(items) == len(pattern.patterns) and all(self._matches(*pair, scope) for pair in pairs)
        assert isinstance(pattern, ast.MatchAs), "the checks refuse other patterns"
        matched = pattern.pattern is None or self._matches(pattern.pattern, value, scope)
        if matched and pattern.name:
            scope.assign(pattern.name, value)
        return matched

    def _For(self, node: ast.For, scope: Scope) -> None:
        items = narrow(self.evaluate(node.iter, scope))
        turns = _counted(items) if isinstance(items, OpenRange) else ((True, item) for item in iterate(items))
        self._loop(node, turns, scope)

    def _While(self, node: ast.While, scope: Scope) -> None:
        self._loop(node, ((self.test(node.test, scope), None) for _ in itertools.count()), scope)

    def _loop(self, node: ast.For | ast.While, turns: Iterator[tuple[Condition, Any]], scope: Scope) -> None:
        """Unrolls a loop. Each of `turns` is the condition for one more round, and that round's item."""
        running, broken, finished = machine(), object(), object()
        most = limits.DATA_DEPENDENT_ROUNDS if isinstance(node, ast.While) else limits.ROUNDS_BEFORE_BREAK

        def rounds() -> None:
            uncertain, exits = 0, len(running.exits)  # rounds that some tracks may not need
            for proceeds, item in turns:
                running.fork(proceeds, lambda: None, lambda: running.leave(finished))
                # Stop unrolling early enough to leave some of the work limit for the rest of the step.
                if uncertain == most or (uncertain > 8 and running.work > limits.WORK * 0.7):
                    running.fail(f"the loop does not end within {uncertain} rounds")
                if isinstance(node, ast.For):
                    self.assign(node.target, item, scope)
                self._round(node, broken, scope)
                uncertain, exits = uncertain + (len(running.exits) > exits), len(running.exits)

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
                machine().line = loop.lineno or machine().line  # the error names the outermost loop
            raise
        finally:
            scope.loops.pop()
        machine().line = loop.lineno or machine().line

    def _Break(self, node: ast.Break, scope: Scope) -> None:
        machine().leave(scope.loops[-1][0])

    def _Continue(self, node: ast.Continue, scope: Scope) -> None:
        machine().leave(scope.loops[-1][1])

    def _With(self, node: ast.With, scope: Scope) -> None:
        handlers: list[tuple[Handler, Clause]] = []
        for item in node.items:
            context = settle(self.evaluate(item.context_expr, scope))
            if not isinstance(context, Handler) or item.optional_vars:
                raise Refused("`with` is supported for errstate, catch_warnings and suppress only")
            handlers.append((Handler(context.types), lambda: None))
        self._guarded(node.body, handlers[::-1], [], scope)

    def _Assert(self, node: ast.Assert, scope: Scope) -> None:
        machine().fork(
            self.test(node.test, scope),
            lambda: None,
            lambda: machine().raise_if(True, AssertionError, "the condition does not hold"),
        )

    def _Raise(self, node: ast.Raise, scope: Scope) -> None:
        if node.exc is None:
            machine().fail("an exception is raised again")
        else:
            (error,) = exception_types(self.evaluate(node.exc, scope))
            machine().raise_if(True, error, "raised by the filter")

    def _Try(self, node: ast.Try, scope: Scope) -> None:
        running = machine()
        handlers: list[tuple[Handler, Clause]] = []
        for clause in node.handlers:
            types = exception_types(self.evaluate(clause.type, scope)) if clause.type else (BaseException,)
            handlers.append((Handler(types), partial(self._handle, clause, scope)))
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

    def _handle(self, clause: ast.ExceptHandler, scope: Scope) -> None:
        if clause.name:
            scope.assign(clause.name, Unusable("a caught exception"))
        self.execute(clause.body, scope)

    def _guarded(
        self, body: list[ast.stmt], handlers: list[tuple[Handler, Clause]], orelse: list[ast.stmt], scope: Scope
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

        def handle(handler: Handler, clause: Clause) -> None:
            running.join(running.arrivals(handler))
            clause()

        endings = running.run(attempt)
        for handler, clause in handlers:
            endings = running.run(partial(handle, handler, clause)) + endings
        running.join(endings, path if len(running.exits) == exits else None)


def _counted(items: OpenRange) -> Iterator[tuple[Condition, int]]:
    end = int(min(bounds(items.stop)[1], items.start + limits.DATA_DEPENDENT_ROUNDS * items.step))
    for item in range(items.start, end, items.step):
        yield truth(ar.less(item, items.stop)), item
    machine().fail_if(truth(ar.greater(items.stop, max(end, items.start))), f"a range runs past {end}")
