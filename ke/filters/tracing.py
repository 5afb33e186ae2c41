"""Traces a function of the protocol, with a system's model and a filter in it."""

import ast
import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ke.filters import losses, protocol
from ke.filters.contract import MEMORY_SIZE, Approximate
from ke.filters.model import MEASURED, SIGNATURES
from ke.filters.parameters import Second, second_size
from ke.language.arrays import Array, Kind
from ke.language.calls import call
from ke.language.convert import truth
from ke.language.graph import Graph, Shape
from ke.language.interpreter import Interpreter
from ke.language.machine import machine
from ke.language.objects import Namespace, Native
from ke.language.parsing import syntax_tree
from ke.language.scopes import Scope
from ke.language.trace import given, inline, trace

if TYPE_CHECKING:
    from ke.filters.system import System, Task

CARRY = ("x", "P", "memory")
Seen = Literal["all", "none", "all or none", "any"]


class Conditions(NamedTuple):
    """What a graph must handle. Whatever else the protocol could do is folded away."""

    seen: Seen = "all"  # the channels that a row may have
    timed: bool = False  # whether a step may cover any span of time


USUAL = Conditions()


@dataclass(frozen=True)
class FilterSource:
    text: str
    memory_size: int = MEMORY_SIZE
    free: Sequence[ast.Constant] = ()  # the numbers that are read from the input `constants`
    second: bool = False  # whether the carry holds a second covariance
    fills_in: bool = True  # as in `protocol.Setup`


class Signature(NamedTuple):
    """What a filter takes of the contract."""

    remembers: bool
    asks: tuple[str, ...]
    uses: tuple[str, ...]


def signature(source: str, system: "System") -> Signature:
    found = []

    def look() -> dict:
        approximate = Approximate(source, (), system.k > 0)
        found.append(Signature(approximate.remembers, approximate.asks, approximate.uses))
        return {}

    trace(look)
    return found[0]


def trace_protocol(
    function: str,
    system: "System",
    task: "Task" = "se",
    conditions: Conditions = USUAL,
    source: FilterSource | None = None,
    memory_size: int = 0,
    second: bool = False,
    interpreter: Callable[[str], Interpreter] | None = None,
) -> Graph:
    """Its inputs are named after the function's parameters, with Q, `model` and the calibration from the setup.

    Its outputs are the carry, or one named after the function. Without a filter, `memory_size` and `second` say what
    the carry holds. An `interpreter` is made for each text, for an export that wants to watch.
    """

    def outputs() -> dict[str, Any]:
        has_second = second if source is None else source.second
        setup = _setup(system, task, has_second) | {"memory_size": memory_size, "asks": (), "uses": ()}
        setup["fills_in"] = source is None or source.fills_in
        if source is not None:
            approximate = Approximate(source.text, source.free, system.k > 0, interpreter and interpreter(source.text))
            setup |= {"filter": Native("approximate", approximate), "asks": approximate.asks, "uses": approximate.uses}
            setup["memory_size"] = source.memory_size * approximate.remembers
        text = protocol_source()
        scope = interpreter(text).load(_definitions(text)) if interpreter else _loaded(text)
        callee = scope.cells[function].get()
        shapes = _shapes(system, setup["memory_size"] + second_size(system.n) * has_second)
        result = call(
            callee, Namespace(setup), *(_argument(name, shapes, conditions) for name in callee.parameters[1:])
        )
        return dict(zip(CARRY, result, strict=False)) if isinstance(result, tuple) else {function: result}

    return trace(outputs)


def shared_graph(
    function: str,
    system: "System",
    task: "Task" = "se",
    conditions: Conditions = USUAL,
    memory_size: int = 0,
    second: bool = False,
) -> Graph:
    """As `trace_protocol` without a filter, and traced only once."""
    key = protocol_source(), *vars(system).values()
    return _cached(key, function, system, task, conditions, None, memory_size, second)


@functools.lru_cache(maxsize=256)
def _cached(key: tuple, *arguments: Any) -> Graph:
    """Systems that compare equal may differ in their dt, so the key has all of their fields."""
    return trace_protocol(*arguments)


def trace_definition(module: ModuleType, function: str, arguments: Callable[[], list], result: Callable) -> Graph:
    """A function of another of our modules in the filter language. `result` makes the outputs from what it returns."""
    text = inspect.getsource(module)
    return trace(lambda: result(call(_loaded(text).cells[function].get(), *arguments())))


@functools.cache
def protocol_source() -> str:
    return inspect.getsource(protocol) + inspect.getsource(losses)


def _definitions(text: str) -> ast.Module:
    tree = syntax_tree(text)
    tree.body = [node for node in tree.body if isinstance(node, (ast.Import, ast.FunctionDef))]
    return tree


@functools.cache
def _loaded(text: str) -> Scope:
    """It holds only functions, so all traces can share it."""
    return Interpreter({}).load(_definitions(text))


def _shapes(system: "System", memory_size: int) -> dict[str, Shape]:
    n, m, k = system.n, system.m, system.k
    vectors = {"x": n, "push": n, "z": m, "seen": m, "u": k, "control": k, "memory": memory_size}
    vectors |= {"weights": 3, "target": len(system.position), "recent": second_size(n) - n * n}
    matrices = dict.fromkeys(("P", "P0", "C"), (n, n)) | {"R": (m, m), "ahead": (2, 2 * m + k + 1)}
    return {**{name: (size,) for name, size in vectors.items()}, **matrices}


def _argument(name: str, shapes: dict[str, Shape], conditions: Conditions) -> Array | None:
    graph = machine().graph
    if name == "steps" and not conditions.timed:
        return None
    if name == "seen" and conditions.seen != "any":
        flag = graph.input("any_seen", ()) if "or" in conditions.seen else graph.constant(conditions.seen == "all")
        return Array.of(np.full(shapes[name], flag), Kind.BOOL)
    if name in ("seen", "scored"):
        return Array.of(graph.input(name, shapes.get(name, ())), Kind.BOOL)
    return given(name, shapes.get(name, ()))


def setup_values(system: "System") -> dict[str, Any]:
    """The part of `protocol.Setup` that is plain numbers."""
    model = system.traced_model
    values = {"dt": float(system.dt), "F": np.array(system.F, float), "H": np.array(system.H, float)}
    values |= {"pinv_H": system.pinv_H, "position": np.array(system.position)}
    for name in ("state_periods", "state_centres", "measurement_periods"):
        values[name] = np.array(getattr(system, name), float) if getattr(system, name) else None
    values["linear_motion"] = "motion" not in model.graphs or "motion" in model.linear
    values["linear_sensor"] = "sensor" not in model.graphs or MEASURED in model.linear
    return values


def _setup(system: "System", task: "Task", second: bool) -> dict[str, Any]:
    model, n = system.traced_model, system.n
    setup = {
        name: Array.constant(value).row_major() if isinstance(value, np.ndarray) else value
        for name, value in setup_values(system).items()
    }
    setup |= {"scores_truth": system.scoring == "both", "resolution": Array.constant(np.array(system.resolution))}
    setup |= {"timed": system.timed, "partial": system.partial, "horizon": system.horizon}
    setup |= {"task": task, "Q": given("Q", (n, n)), "calibration": given("calibration", (n,))}
    setup |= {name: given(name, shape) if second else None for name, shape in Second.shapes(n, system.m).items()}
    setup |= {"require": Native("require", _require), **dict.fromkeys(SIGNATURES)}
    constants = given("model", (len(model.numbers),))

    def function(graph: Graph, names: Sequence[str], without_z: Graph | None = None) -> Native:
        def apply(*arguments: Any) -> Array:
            inputs = dict(zip(names, arguments, strict=True)) | {"model": constants}
            return inline(without_z if without_z and inputs["z"] is None else graph, inputs, "the model")[0]

        return Native("the model", apply)

    if "motion" in model.graphs:
        setup["motion"] = function(model.graphs["motion"], SIGNATURES["motion"])
        setup["motion_jacobian"] = function(model.jacobians["motion"], SIGNATURES["motion"])
    if "sensor" in model.graphs:
        setup["sensor"] = function(model.graphs[MEASURED], "xuz", model.graphs["sensor"])
        setup["sensor_jacobian"] = function(model.jacobians[MEASURED], "xuz")
    if "start" in model.graphs:
        setup["start"] = function(model.graphs["start"], SIGNATURES["start"])
    return setup


def _require(condition: Any, reason: str) -> None:
    machine().fork(truth(condition), lambda: None, lambda: machine().fail(reason))
