"""From Python over symbols to a graph: a trace, the users' scripts in it, and other graphs inlined."""

import ast
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import checks
from ke.language.arrays import Array, Form, Kind, merge
from ke.language.calls import call
from ke.language.convert import as_array
from ke.language.graph import Graph, Hazard, Shape
from ke.language.interpreter import Interpreter
from ke.language.machine import Machine, State, current, machine
from ke.language.objects import Function, Native


class Untraceable(Refused):
    """`overreach` is how far an index had gone past the end of a vector, which a longer input may mend."""

    def __init__(self, reason: str, line: int | None = None, overreach: int = 0) -> None:
        super().__init__(reason, line)
        self.overreach = overreach


def trace(body: Callable[[], dict[str, Any]]) -> Graph:
    """The graph of the arrays that the body returns, or Refused with the line and the reason."""
    running = Machine(merge)
    token = current.set(running)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            outputs = {name: running.graph.node(as_array(value).refs) for name, value in body().items()}
            flags = running.graph.node(np.array(list(running.hazards), dtype=np.int64))
            hazards = [Hazard(hazard.line, _one_line(hazard.reason)) for hazard in running.hazards.values()]
            return Graph.pruned(running.graph.nodes, outputs, flags, hazards)
    except Refused as refusal:
        raise Untraceable(_one_line(refusal.reason), refusal.line, running.overreach) from refusal
    finally:
        current.reset(token)


def _one_line(reason: str) -> str:
    """A reason may quote the source, and it goes to terminals, to files and back to the model."""
    return "".join(character if character.isprintable() else "?" for character in " ".join(reason.split())[:300])


def floats(refs: np.ndarray) -> Array:
    """A new array, or a NumPy scalar."""
    return Array.of(refs, Kind.FLOAT, Form.NUMPY_SCALAR).row_major()


def given(name: str, shape: Shape) -> Array:
    """An input of the graph."""
    return floats(machine().graph.input(name, shape))


def inline(graph: Graph, inputs: dict[str, Any], where: str) -> tuple[Array, ...]:
    """The outputs of another graph on these inputs. Its hazards become ours, and say `where` they are."""
    running = machine()
    values: list[Any] = []
    for node in graph.nodes:
        args = [values[arg] for arg in node.args]
        values.append(as_array(inputs[node.detail]).refs if node.op == "input" else running.graph.redo(node, args))
    for flag, hazard in zip(values[graph.flags].tolist(), graph.hazards, strict=True):
        if running.known(flag) is not False:
            running.add_hazard(flag, Hazard(None, f"{where}, line {hazard.line}: {hazard.reason}"))
    return tuple(floats(values[i]) for i in graph.outputs.values())


class Script:
    """A user's source, loaded into the trace under way.

    Its `free` numbers are read from the input named `constants`, so that they can be fitted.
    """

    def __init__(
        self, source: str, free: Sequence[ast.Constant], constants: str, interpreter: Interpreter | None = None
    ) -> None:
        refs = machine().graph.input(constants, (len(free),))
        places = [(number.lineno, number.col_offset) for number in free]
        literals = {place: Array.of(refs[i], Kind.FLOAT, Form.PYTHON_SCALAR) for i, place in enumerate(places)}
        self.tree = checks.parse(source)
        self._scope, self._work = machine().isolated(lambda: (interpreter or Interpreter(literals)).load(self.tree))

    def function(self, name: str) -> Function | None:
        cell = self._scope.find(name)
        value = cell and cell.get()
        return value if isinstance(value, Function) else None

    def line_of(self, name: str) -> int:
        return next((node.lineno for node in reversed(self.tree.body) if getattr(node, "name", None) == name), 1)

    def run(self, name: str, body: Callable[[], Sequence[Array]]) -> tuple[Array, ...]:
        """Run code that calls the script's function of that name. It can only see arrays that it makes itself."""

        def results() -> list[np.ndarray]:
            machine().line = self.line_of(name)
            return [as_array(array).refs for array in machine().attempt(lambda: tuple(body()))]

        return tuple(map(floats, machine().isolated(results, self._work)[0]))


def callback(name: str, function: Any) -> Native:
    """A pure function of the code that is running now, for a script to call from its isolation."""
    cells = machine().state.cells

    def apply(*args: Any) -> Array:
        running = machine()
        arrays = [floats(as_array(arg).refs) for arg in args]
        state, line = running.state, running.line
        running.state = State(state.path, cells)
        try:
            refs = as_array(call(function, *arrays)).refs
        finally:
            running.state, running.line = state, line
        return floats(refs)

    return Native(name, apply)
