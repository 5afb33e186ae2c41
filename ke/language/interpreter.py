"""Interprets function and class definitions, and the top level of a module."""

import ast
import inspect
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ke.errors import Refused
from ke.language import helpers, limits
from ke.language.calls import call
from ke.language.library.registry import LIBRARY
from ke.language.machine import State, machine
from ke.language.objects import UNBOUND, Class, Dict, Function, record_type
from ke.language.scopes import CLASS, SELF, Scope, local_names, nodes_and_names, read
from ke.language.statements import Statements

Parameter = inspect.Parameter


class Interpreter(Statements):
    _helpers: Scope | None = None

    def load(self, tree: ast.Module) -> Scope:
        """Run the module's top level. What it made is then read-only, so no step can leave state behind in it."""
        running = machine()
        running.module_cells = []
        scope = Scope(local_names(tree.body), None)
        self.execute(tree.body, scope)
        for cell in running.module_cells or ():
            cell.initial = cell.get()
            cell.lock = "this changes a value that outlives the step; a filter keeps its state in `memory`"
        running.module_cells, running.state = None, State(running.state.path, {})
        return scope

    def _ImportFrom(self, node: ast.ImportFrom, scope: Scope) -> None:
        if node.module != helpers.MODULE:
            return super()._ImportFrom(node, scope)
        if self._helpers is None:  # once, so that all imports share their classes
            self._helpers = Scope(list(helpers.definitions()), None)
            Interpreter({}).execute(list(helpers.definitions().values()), self._helpers)
        for alias in node.names:
            scope.assign(alias.asname or alias.name, self._helpers.cells[alias.name].get())

    def _FunctionDef(self, node: ast.FunctionDef, scope: Scope) -> None:
        scope.assign(node.name, self._decorated(node, self._function(node.name, node.args, node.body, scope), scope))

    def _Lambda(self, node: ast.Lambda, scope: Scope) -> Function:
        return self._function("lambda", node.args, [ast.copy_location(ast.Return(node.body), node)], scope)

    def _decorated(self, node: ast.FunctionDef | ast.ClassDef, value: Any, scope: Scope) -> Any:
        for decorator in reversed(node.decorator_list):
            value = call(self.evaluate(decorator, scope), value)
        return value

    def _function(self, name: str, arguments: ast.arguments, body: list[ast.stmt], outer: Scope) -> Function:
        signature = self._signature(arguments, outer)
        nodes, own_names = nodes_and_names(body)
        positional = [argument.arg for argument in arguments.posonlyargs + arguments.args]
        is_method = outer.is_class and bool(positional)
        names = [*signature.parameters, *own_names, *[SELF] * is_method]
        has_closures = not {ast.FunctionDef, ast.ClassDef, ast.Lambda, ast.GeneratorExp}.isdisjoint(map(type, nodes))

        def run(*args: Any, **kwargs: Any) -> Any:
            try:
                given = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise Refused(f"the call of {name} is wrong: {error}") from error
            given.apply_defaults()
            values = {key: Dict(value) if type(value) is dict else value for key, value in given.arguments.items()}
            if is_method:
                values[SELF] = values[positional[0]]
            running = machine()
            if running.depth >= limits.CALL_DEPTH:
                raise limits.TooLarge(f"calls nest more than {limits.CALL_DEPTH} deep: is the recursion endless?")
            scope = Scope(names, outer, values)
            running.spend(3 + len(values))
            line = running.line
            running.depth += 1
            try:
                value = running.region(scope, lambda: self.execute(body, scope))
            finally:
                running.depth -= 1
            running.line = line
            if not has_closures:  # its variables are out of reach now, and later branches need not merge them
                dead = set(scope.cells.values())
                cells = {cell: content for cell, content in running.state.cells.items() if cell not in dead}
                running.spend(len(cells) // 50)
                running.state = replace(running.state, cells=cells)
            return value

        keywords = zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
        has_default = {argument.arg: default is not None for argument, default in keywords}
        return Function(name, tuple(positional), len(positional) - len(arguments.defaults), run, has_default, nodes)

    def _signature(self, arguments: ast.arguments, scope: Scope) -> inspect.Signature:
        def parameter(argument: ast.arg, kind: Any, default: ast.expr | None = None) -> Parameter:
            machine().spend(1)
            return Parameter(argument.arg, kind, default=self.evaluate(default, scope) if default else Parameter.empty)

        positional: list[tuple[ast.arg, Any]] = [(item, Parameter.POSITIONAL_ONLY) for item in arguments.posonlyargs]
        positional += [(item, Parameter.POSITIONAL_OR_KEYWORD) for item in arguments.args]
        defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
        parameters = [parameter(*pair, default) for pair, default in zip(positional, defaults, strict=True)]
        if arguments.vararg:
            parameters.append(parameter(arguments.vararg, Parameter.VAR_POSITIONAL))
        for argument, default in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True):
            parameters.append(parameter(argument, Parameter.KEYWORD_ONLY, default))
        if arguments.kwarg:
            parameters.append(parameter(arguments.kwarg, Parameter.VAR_KEYWORD))
        return inspect.Signature(parameters)

    def _ClassDef(self, node: ast.ClassDef, scope: Scope) -> None:
        bases = [self.evaluate(base, scope) for base in node.bases]
        bases = [base for base in bases if base is not LIBRARY["builtins.object"]]
        around = Scope([CLASS], scope)
        inner = Scope(local_names(node.body), around, is_class=True)
        self.execute(node.body, inner)
        members = {name: read(cell, name) for name, cell in inner.cells.items() if cell.get() is not UNBOUND}
        fields = tuple(_fields(node))
        machine().spend(10)
        value: Any
        if node.keywords:
            raise Refused("a class takes no keywords")
        if all(isinstance(base, Class) for base in bases):
            value = Class(node.name, members, fields, tuple(bases))
        elif bases == [LIBRARY["typing.NamedTuple"]]:
            value = record_type(node.name, fields, members)
        elif all(isinstance(base, type) and issubclass(base, Exception) for base in bases) and not members:
            machine().spend(sum(len(base.__mro__) for base in bases) ** 2)
            value = type(node.name, tuple(bases), {})
        else:
            raise Refused("a class may extend only classes of the filter, NamedTuple or an exception")
        around.assign(CLASS, value)
        scope.assign(node.name, self._decorated(node, value, scope))


def _fields(node: ast.ClassDef) -> Iterator[str]:
    for item in node.body:
        if isinstance(item, ast.AnnAssign) and isinstance(item.target, ast.Name):
            kind = item.annotation.value if isinstance(item.annotation, ast.Subscript) else item.annotation
            if "ClassVar" not in (getattr(kind, "id", None), getattr(kind, "attr", None)):
                yield item.target.id
