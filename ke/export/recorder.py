"""Interpreters that note which line each node of the graph comes from, and what the source calls it."""

import ast
import contextlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ke.export.text import source_lines
from ke.language.arrays import Array
from ke.language.interpreter import Interpreter
from ke.language.machine import Cell, machine
from ke.language.scopes import Scope


@dataclass(frozen=True, eq=False)
class Visit:
    """One run of a statement. Each round of a loop and each call of a function makes new ones."""

    recorder: "Recorder"  # of the text that it is in
    lines: range
    within: "Visit | None"

    @property
    def path(self) -> list["Visit"]:
        """From the outermost statement of the same text to this one."""
        return [*self.within.path, self] if self.within and self.within.recorder is self.recorder else [self]


class Name(NamedTuple):
    text: str
    refs: np.ndarray
    node: int  # the last one made before the name was given
    visit: Visit | None


class Record:
    """What the recorders of one trace have noted."""

    def __init__(self) -> None:
        self.visits: list[Visit | None] = []  # by node
        self.names: dict[bytes, Name] = {}  # by their references
        self.visit: Visit | None = None

    def turn_to(self, visit: Visit | None) -> None:
        self.visits += [self.visit] * (len(machine().graph.nodes) - len(self.visits))
        self.visit = visit


class Recorder(Interpreter):
    """For one text. Only the filter's lines are `numbered`, since those are the ones that failures name."""

    def __init__(self, record: Record, text: str, numbered: bool) -> None:
        super().__init__({})
        self.record, self.lines, self.numbered = record, source_lines(text), numbered
        self._scopes: set[Scope] = set()

    def execute(self, body: list[ast.stmt], scope: Scope) -> None:
        if scope not in self._scopes:
            self._scopes.add(scope)
            self._note(scope, scope.cells)
        with self._visiting(self._heading(body[0]) if body and self._own_visit else range(0)):
            for node in body:
                with self._visiting(self._own_lines(node)):
                    super().execute([node], scope)
                    self._note(scope, _assigned(node))

    @property
    def _own_visit(self) -> Visit | None:
        visit = self.record.visit
        return visit if visit and visit.recorder is self else None

    @contextlib.contextmanager
    def _visiting(self, lines: range) -> Iterator[None]:
        outer, own = self.record.visit, self._own_visit
        if lines and not (own and lines[-1] in own.lines):
            self.record.turn_to(Visit(self, lines, outer))
        try:
            yield
        finally:
            self.record.turn_to(outer)

    def _note(self, scope: Scope, names: Iterable[str]) -> None:
        for name in names:
            value = cell.get() if (cell := scope.find(name)) else None
            if isinstance(value, Array):
                refs = np.asarray(Cell.get(value.data)[value.places])  # `value.refs` would count as work
                note = Name(name, refs, len(machine().graph.nodes) - 1, self.record.visit)
                self.record.names.setdefault(refs.tobytes(), note)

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
