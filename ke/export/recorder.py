"""An interpreter that notes which line each node of the graph comes from, and what the source calls it."""

import ast
import contextlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ke.filters.protocol import couplings
from ke.filters.system import System
from ke.language import library  # noqa: F401  (it must load before the interpreter)
from ke.language.arrays import Array, Kind
from ke.language.interpreter import Interpreter
from ke.language.machine import Cell, machine
from ke.language.objects import Function
from ke.language.scopes import Scope

ARGUMENTS = ("F", "H", "Q", "R", "x", "P", "z", "memory")


@dataclass(frozen=True, eq=False)
class Visit:
    """One run of a statement. Each round of a loop and each call of a function makes new ones."""

    lines: range
    within: "Visit | None"

    @property
    def path(self) -> list["Visit"]:
        """From the outermost statement to this one."""
        return [*self.within.path, self] if self.within else [self]


class Name(NamedTuple):
    text: str
    refs: np.ndarray
    node: int  # the last one made before the name was given
    visit: Visit | None


class Recorder(Interpreter):
    """What changes in H, and in F if time is `uneven`, is an input of the graph, for a harness outside it to fill."""

    def __init__(self, lines: list[str], system: System, uneven: bool) -> None:
        super().__init__({})
        self.lines, self.system, self.uneven = lines, system, uneven
        self.visits: list[Visit | None] = []  # by node
        self.names: dict[bytes, Name] = {}  # by their references
        self.parameters: tuple[str, ...] = ()
        self.arguments: dict[str, np.ndarray] = {}
        self._visit: Visit | None = None
        self._scopes: set[Scope] = set()

    def load(self, tree: ast.Module) -> Scope:
        self.machine = machine()
        scope = super().load(tree)
        cell = scope.find("approximate")
        if cell and isinstance(function := cell.get(), Function):

            def enter(*arguments: Any) -> Any:
                cell.initial = function  # it may call itself
                return function.call(*self._with_inputs(list(arguments)))

            self.parameters, cell.initial = function.parameters, replace(function, call=enter)
        return scope

    def _with_inputs(self, arguments: list[Any]) -> list[Any]:
        graph, work = self.machine.graph, self.machine.work
        F, H = np.array(self.system.F), np.array(self.system.H)
        moves, turns = np.zeros(F.shape, bool), np.zeros(H.shape, bool)
        for power in couplings(F) if self.uneven else ():
            moves |= power != 0
        turns[3:4, 3:] = self.system.doppler
        for i, (matrix, changes) in enumerate([(F, moves), (H, turns)]):
            refs = np.where(changes, graph.input(ARGUMENTS[i], matrix.shape), graph.constant(matrix))
            self.arguments[ARGUMENTS[i]] = refs
            if isinstance(given := arguments[i], Array):  # and not h_fun
                arguments[i] = Array.of(refs, Kind.FLOAT).row_major()
                arguments[i].data.lock = given.data.lock
        self.arguments |= {name: array.refs for name, array in zip(ARGUMENTS[2:], arguments[2:], strict=False)}
        self.machine.work = work  # how far a loop is unrolled depends on it
        return arguments

    def execute(self, body: list[ast.stmt], scope: Scope) -> None:
        if scope not in self._scopes:
            self._scopes.add(scope)
            self._note(scope, scope.cells)
        with self._visiting(self._heading(body[0]) if body and self._visit else range(0)):
            for node in body:
                with self._visiting(self._own_lines(node)):
                    super().execute([node], scope)
                    self._note(scope, _assigned(node))

    @contextlib.contextmanager
    def _visiting(self, lines: range) -> Iterator[None]:
        outer = self._visit
        if lines and not (outer and lines[-1] in outer.lines):
            self._turn_to(Visit(lines, outer))
        try:
            yield
        finally:
            self._turn_to(outer)

    def _turn_to(self, visit: Visit | None) -> None:
        self.visits += [self._visit] * (len(self.machine.graph.nodes) - len(self.visits))
        self._visit = visit

    def _note(self, scope: Scope, names: Iterable[str]) -> None:
        for name in names:
            value = cell.get() if (cell := scope.find(name)) else None
            if isinstance(value, Array):
                refs = np.asarray(Cell.get(value.data)[value.places])  # `value.refs` would count as work
                self.names.setdefault(refs.tobytes(), Name(name, refs, len(self.machine.graph.nodes) - 1, self._visit))

    def _code_before(self, line: int) -> int:
        """The last line of code above this one, or 0."""
        return next((i for i in range(line - 1, 0, -1) if self.lines[i - 1].strip()[:1] not in ("", "#")), 0)

    def _heading(self, first: ast.stmt) -> range:
        """The line that opens a block, if no statement stands for it."""
        line = self._code_before(first.lineno)
        opens = re.match(r"\s*(def|else|except|finally|case)\b.*:\s*(#|$)", self.lines[line - 1])
        return range(line, line + 1) if line and opens else range(0)

    def _own_lines(self, node: ast.stmt) -> range:
        """With the comments above it, and without the block that it opens."""
        first, last = node.lineno, node.end_lineno or node.lineno
        if isinstance(node, ast.Match):
            last = first
        elif body := getattr(node, "body", None):
            last = max(first, self._code_before(body[0].lineno))
        while first > 1 and self.lines[first - 2].lstrip().startswith("#"):
            first -= 1
        return range(first, last + 1)


def _assigned(node: ast.stmt) -> list[str]:
    if not isinstance(node, (ast.Assign, ast.AugAssign, ast.AnnAssign)):
        return []
    targets = node.targets if isinstance(node, ast.Assign) else [node.target]
    return [name.id for target in targets for name in ast.walk(target) if isinstance(name, ast.Name)]
