"""From a filter's source to its graph, under the filter contract."""

import ast
import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.filters import protocol as harness
from ke.filters.system import System, Task
from ke.language import arithmetic as ar
from ke.language import checks, library  # noqa: F401  (importing the library fills it)
from ke.language.arrays import Array, Form, Kind, merge, settle
from ke.language.calls import call
from ke.language.convert import as_array, iterate
from ke.language.graph import Hazard, Step
from ke.language.interpreter import Interpreter
from ke.language.machine import Machine, PathEnded, current, machine
from ke.language.objects import Function, List, Native, describe
from ke.language.parsing import syntax_tree

MEMORY_SIZE = 8
Place = tuple[int, int]  # the line and column of a number in the source


def trace(
    source: str,
    system: System,
    memory_size: int = MEMORY_SIZE,
    free: Sequence[Place] = (),
    task: Task = "se",
    interpreter: Interpreter | None = None,
) -> Step:
    """The graph of the source's `approximate`, or Refused with the line and the reason.

    The numbers at the `free` places are read from the graph's `constants` input, so that they can be fitted.
    The task only matters to the harness, which is traced too if the system is timed or partial.
    """

    def outputs() -> list[np.ndarray]:
        tree = checks.parse(source)
        constants = machine().graph.input("constants", (len(free),))
        literals = {place: Array.of(constants[i], Kind.FLOAT, Form.PYTHON_SCALAR) for i, place in enumerate(free)}
        return _call_step(_entry(tree, interpreter or Interpreter(literals)), system, memory_size, task)

    return _traced(outputs)


@functools.lru_cache(maxsize=16)
def trace_coast(system: System) -> Step:
    """The graph of a span of time without a measurement. It has no memory."""

    def outputs() -> list[np.ndarray]:
        n, F = system.n, Array.constant(system.F).row_major()
        x, P = call(_harness("coast"), F, _given("Q", n, n), _given("x", n), _given("P", n, n), _span())
        return [x.refs, P.refs, np.zeros(0, dtype=np.int64)]

    return _traced(outputs)


def _traced(outputs: Callable[[], list[np.ndarray]]) -> Step:
    running = Machine(merge)
    token = current.set(running)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            state = outputs()
            flags = np.array(list(running.hazards), dtype=np.int64)
            hazards = [Hazard(hazard.line, _one_line(hazard.reason)) for hazard in running.hazards.values()]
            return Step.from_graph(running.graph, [*state, flags], hazards)
    except Refused as refusal:
        raise Refused(_one_line(refusal.reason), refusal.line or running.line) from refusal
    except PathEnded:
        hazard = list(running.hazards.values())[-1]
        raise Refused(_one_line(hazard.reason), hazard.line) from None
    except RecursionError:
        raise Refused("the source nests too deeply", running.line) from None
    finally:
        current.reset(token)


def _one_line(reason: str) -> str:
    """A reason may quote the source, and it goes to terminals, to files and back to the model."""
    return "".join(character if character.isprintable() else "?" for character in " ".join(reason.split())[:300])


def _entry(tree: ast.Module, interpreter: Interpreter) -> Function:
    cell = interpreter.load(tree).find("approximate")
    function = cell and cell.get()
    if not isinstance(function, Function):
        raise Refused("the source defines no function `approximate`", 1)
    definitions = [node for node in tree.body if getattr(node, "name", None) == "approximate"]
    machine().line = definitions[-1].lineno if definitions else 1
    return function


def _call_step(function: Function, system: System, memory_size: int, task: Task) -> list[np.ndarray]:
    n, m = system.n, system.m
    # An eighth parameter with a default is a tuning constant, unless its name says otherwise.
    has_memory = function.required == 8 or function.parameters[7:8] == ("memory",)
    if len(function.parameters) < 7 or function.required > 8:
        raise Refused("`approximate` must take F, H, Q, R, x, P, z and, if it wants, memory")

    def step(F: Array, Q: Array, x: Array, P: Array, z: Array, memory: Array) -> tuple[Array, ...]:
        model = {"F": F, "H": _observation_matrix(system, z), "Q": Q, "R": R}
        for name, matrix in model.items():
            matrix.data.lock = f"this changes {name} in place, which would carry over to later steps: copy it first"
        arguments: list[Any] = [*model.values(), x, P, z, *[memory] * has_memory]
        if function.parameters[1] == "h_fun":
            arguments[1] = Native("h_fun", lambda x, z: sensor(z) if system.doppler else model["H"])
        shapes: dict[str, tuple[int, ...]] = {"x": (n,), "P": (n, n)} | (
            {"memory": (memory_size,)} if has_memory else {}
        )
        machine().line = line
        returned = call(function, *arguments)
        return (*machine().attempt(lambda: _returned(returned, shapes)), memory)[:3]

    line, sensor = machine().line, functools.partial(_observation_matrix, system)
    z, F, Q, R = _given("z", m), Array.constant(system.F).row_major(), _given("Q", n, n), _given("R", m, m)
    x, P, memory = _given("x", n), _given("P", n, n), _given("memory", memory_size * has_memory)
    if system.timed or system.partial:
        callbacks = Function("step", (), 0, step), Native("sensor", sensor)
        model, span = (F, Array.constant(system.H).row_major(), Q, R), _span() if system.timed else None
        state = call(_harness("advance"), *callbacks, model, (x, P, memory), z, span, task == "nsp", system.partial)
    else:
        state = step(F, Q, x, P, z, memory)
    return [as_array(part).refs for part in state]


def _given(name: str, *shape: int) -> Array:
    return Array.of(machine().graph.input(name, shape), Kind.FLOAT).row_major()


def _span() -> Array:
    return Array.of(machine().graph.input("span", ()), Kind.FLOAT, Form.NUMPY_SCALAR)


def _harness(name: str) -> Any:
    machine().module_cells = []  # a second module loads
    return Interpreter({}).load(_harness_tree()).cells[name].get()


@functools.cache
def _harness_tree() -> ast.Module:
    """Without line numbers, which a reader would look up in the filter."""
    tree = syntax_tree(inspect.getsource(harness))
    tree.body = [node for node in tree.body if isinstance(node, (ast.Import, ast.FunctionDef))]
    for node in ast.walk(tree):
        node.lineno = None  # type: ignore[attr-defined]
    return tree


def _observation_matrix(system: System, z: Any) -> Array:
    H = Array.constant(system.H).refs
    if system.doppler:
        position = ar.at(z, slice(3))
        H[3, 3:] = ar.divide(position, ar.sqrt(ar.reduce("sum", ar.square(position)))).refs
    return Array.of(H, Kind.FLOAT).row_major()


def _returned(value: Any, shapes: dict[str, tuple[int, ...]]) -> tuple[Array, ...]:
    value = settle(value)
    items = list(iterate(value)) if isinstance(value, (tuple, List)) else []
    if len(items) not in ((3,) if "memory" in shapes else (2, 4)):
        got = f"{len(items)} values" if items else describe(value)
        raise Refused(f"`approximate` must return {', '.join(shapes)}, but returns {got}")
    # Of four values the last two are dropped: they have seen z, so they could pass it off as a prediction.
    arrays = tuple(as_array(item) for item in items[: len(shapes)])
    for (name, shape), array in zip(shapes.items(), arrays, strict=True):
        if array.shape != shape:
            raise Refused(f"the returned {name} has shape {array.shape}, not {shape}")
        if array.kind != Kind.FLOAT:
            raise Refused(f"the returned {name} must be an array of floats")
    return arrays
