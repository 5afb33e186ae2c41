"""Variables, and which function each belongs to."""

import ast
import functools
from collections.abc import Iterable
from typing import Any

from ke.errors import Refused
from ke.language.arrays import Choice, narrow, options
from ke.language.machine import Cell, machine
from ke.language.objects import UNBOUND

# What super() needs to know in a method. The source cannot spell these names.
CLASS, SELF = "the class", "the instance"


class Scope:
    def __init__(
        self, names: Iterable[str], parent: "Scope | None", values: dict[str, Any] | None = None, is_class: bool = False
    ) -> None:
        self.cells = {name: Cell((values or {}).get(name, UNBOUND)) for name in names}
        # Methods and comprehensions do not see the variables of their class.
        self.parent: Scope | None = parent.parent if parent and parent.is_class else parent
        self.is_class: bool = is_class
        self.loops: list[tuple[object, object]] = []  # the targets of break and of continue
        machine().spend(len(self.cells) // 4)

    def find(self, name: str) -> Cell | None:
        return self.cells.get(name) or (self.parent.find(name) if self.parent else None)

    def assign(self, name: str, value: Any) -> None:
        cell = self.find(name)
        assert cell is not None, "every assigned name has a cell"
        cell.set(value)


def read(cell: Cell, name: str) -> Any:
    value = narrow(cell.get())
    if value is UNBOUND:
        raise Refused(f"`{name}` is used before it has a value")
    if isinstance(value, Choice) and any(case is UNBOUND for case in options(value)):
        return machine().attempt(lambda: _bound(value, name))
    return value


def _bound(value: Any, name: str) -> Any:
    while isinstance(value, Choice) and any(case is UNBOUND for case in options(value)):
        value = value.then if machine().decide(value.condition) else value.otherwise
    if value is UNBOUND:
        raise Refused(f"`{name}` is used before it has a value")
    return value


def nodes_and_names(body: Iterable[ast.AST]) -> tuple[list[ast.AST], list[str]]:
    """The nodes of a body, without the bodies of the functions and classes that it defines, and its local names."""
    nodes, names = _read_once(tuple(body))
    machine().spend(len(nodes))
    return nodes, names


def local_names(body: Iterable[ast.AST]) -> list[str]:
    return nodes_and_names(body)[1]


@functools.lru_cache(maxsize=256)
def _read_once(body: tuple[ast.AST, ...]) -> tuple[list[ast.AST], list[str]]:
    nodes, names, outer, waiting = [], [], set(), list(body)
    while waiting:
        nodes.append(node := waiting.pop())
        if not isinstance(node, (ast.FunctionDef, ast.ClassDef, ast.Lambda)):
            # A comprehension's loop variables are its own.
            waiting += [node.iter, *node.ifs] if isinstance(node, ast.comprehension) else ast.iter_child_nodes(node)
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            names.append(node.id)
        elif isinstance(node, (ast.FunctionDef, ast.ClassDef, ast.ExceptHandler, ast.MatchAs)) and node.name:
            names.append(node.name)
        elif isinstance(node, ast.alias):
            names.append(node.asname or node.name.partition(".")[0])
        elif isinstance(node, ast.Nonlocal):
            outer.update(node.names)
    return nodes, [name for name in dict.fromkeys(names) if name not in outer]
