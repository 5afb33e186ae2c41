"""A model's source as graphs: `motion`, `sensor` and `start`, with their Jacobians and their floats left free."""

import ast
import difflib
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import checks
from ke.language.arrays import Array
from ke.language.calls import call
from ke.language.constants import tunable_numbers, with_most_free, with_numbers
from ke.language.convert import as_array
from ke.language.graph import Graph
from ke.language.jacobian import is_linear, with_jacobian
from ke.language.machine import machine
from ke.language.objects import Function
from ke.language.trace import Script, given, inline, trace

SIGNATURES = {"motion": ("x", "u", "dt"), "sensor": ("x", "u"), "start": ("z", "u")}
MEASURED = "sensor_at_z"  # the graph of a sensor that takes the measurement too

# A radar at the origin measures the position and the speed along the line of sight. While filtering, that line is
# taken from the measurement, which keeps the sensor linear in x.
DOPPLER = """\
import numpy as np


def sensor(x, u, z=None):
    position = x[:3] if z is None else z[:3]
    return np.append(x[:3], position / np.linalg.norm(position) @ x[3:])


def start(z, u):
    return np.append(z[:3], z[:3] / np.linalg.norm(z[:3]) * z[3])
"""


@dataclass(frozen=True, eq=False)
class Model:
    source: str
    graphs: dict[str, Graph]  # each gives `value`, from the arguments and from the free numbers in `model`
    jacobians: dict[str, Graph]  # each gives `jacobian`
    linear: frozenset[str]
    numbers: list[ast.Constant]

    @property
    def constants(self) -> list[float]:
        """The free numbers, as they are written."""
        return [float(number.value) for number in self.numbers]  # type: ignore[arg-type]

    def changes(self, values: Sequence[float]) -> list[dict[str, Any]]:
        """Each free number with its line, as it is written and as it is in `values`. A minus sign counts as its own."""
        signs = [node for node in ast.walk(checks.parse(self.source)) if isinstance(node, ast.UnaryOp)]
        negated = {(node.operand.lineno, node.operand.col_offset) for node in signs if _is_negative_number(node)}
        lines, changes = self.source.split("\n"), []
        for number, written, value in zip(self.numbers, self.constants, values, strict=True):
            sign = -1 if (number.lineno, number.col_offset) in negated else 1
            code = lines[number.lineno - 1].strip()
            changes.append({"line": number.lineno, "code": code, "written": sign * written, "fitted": sign * value})
        return changes

    def with_constants(self, values: Sequence[float]) -> str:
        return with_numbers(self.source, self.numbers, values)


def _is_negative_number(node: ast.UnaryOp) -> bool:
    return isinstance(node.op, ast.USub) and isinstance(node.operand, ast.Constant)


@functools.lru_cache(maxsize=32)
def defined_functions(source: str) -> tuple[str, ...]:
    names: list[str] = []

    def look() -> dict:
        script = Script(source, (), "model")
        names.extend(name for name in SIGNATURES if script.function(name))
        return {}

    trace(look)
    return tuple(names)


def check_names(source: str) -> None:
    """A function with a mistyped name would be replaced by its default without a word."""
    tree, defined = checks.parse(source), defined_functions(source)
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    for node in tree.body:
        if isinstance(node, ast.FunctionDef) and node.name not in {*used, *defined}:
            for meant in difflib.get_close_matches(node.name.lower(), SIGNATURES.keys() - {*defined}, 1):
                raise Refused(f"nothing calls `{node.name}`: did you mean `{meant}`?", node.lineno)
    if source and not defined:
        raise Refused("it defines none of the functions `motion`, `sensor` and `start`")


def start_size(source: str, m: int, k: int) -> int:
    """The number of components that the model's `start` returns."""
    return _graph(source, "start", {"z": m, "u": k}, None, []).output_shapes["value"][0]


@functools.lru_cache(maxsize=32)
def traced_model(source: str, n: int, m: int, k: int, free: bool = True) -> Model:
    """Raises Refused, with the line, for a model that is outside the language or has a wrong shape."""
    sizes = {"x": n, "z": m, "u": k}

    def graphs_with(numbers: list[ast.Constant]) -> dict[str, Graph]:
        graphs = {}
        for name in defined_functions(source):
            graphs[name] = _graph(source, name, sizes, m if name == "sensor" else n, numbers)
        if "sensor" in graphs:
            graphs[MEASURED] = _graph(source, "sensor", sizes, m, numbers, measured=True)
        return graphs

    graphs, numbers = with_most_free(graphs_with, tunable_numbers(checks.parse(source), offsets=True) if free else [])
    varied = [name for name in ("motion", MEASURED) if name in graphs]
    jacobians = {name: with_jacobian(graphs[name], n).only("jacobian") for name in varied}
    return Model(source, graphs, jacobians, frozenset(name for name in varied if is_linear(graphs[name])), numbers)


def constant_jacobians(source: str, n: int, m: int, k: int, dt: float) -> dict[str, np.ndarray]:
    """F and H, where the model has their functions: the entries that are constant at this dt, and zeros elsewhere."""
    found = {}

    def look() -> dict:
        inputs = {"x": given("x", (n,)), "z": given("z", (m,)), "u": given("u", (k,)), "dt": dt}
        for name, graph in traced_model(source, n, m, k, free=False).jacobians.items():
            constants = np.minimum(inline(graph, inputs, "the model")[0].refs, 0)  # any other reference becomes 0.0
            found["F" if name == "motion" else "H"] = np.nan_to_num(np.asarray(machine().graph.values(constants)))
        return {}

    trace(look)
    return found


def _graph(
    source: str, name: str, sizes: dict[str, int], size: int | None, free: list[ast.Constant], measured: bool = False
) -> Graph:
    def outputs() -> dict[str, Array]:
        script = Script(source, free, "model")
        function, names = script.function(name), SIGNATURES[name]
        assert function
        if not function.required <= len(names) <= len(function.parameters):
            raise Refused(f"`{name}` must take {', '.join(names)}", script.line_of(name))
        names += ("z",) * (measured and function.parameters[2:3] == ("z",))

        def value() -> list[Array]:
            arguments = [given(each, (sizes[each],) if each in sizes else ()) for each in names]
            return [_vector(call(function, *arguments), function, size)]

        return {"value": script.run(name, value)[0]}

    return trace(outputs)


def _vector(value: object, function: Function, size: int | None) -> Array:
    """A single number stands for a vector of one."""
    line = max((node.lineno for node in function.body if isinstance(node, ast.Return)), default=None)
    try:
        array = as_array(value)
    except Refused as refusal:
        raise Refused(f"`{function.name}` must return an array: {refusal.reason}", line) from None
    if array.ndim > 1 or array.size != (array.size if size is None else size):
        what = "the measurement" if function.name == "sensor" else "the state"
        wanted = "is a vector" if size is None else f"has shape ({size},)"
        raise Refused(f"`{function.name}` returns shape {array.shape}, but {what} {wanted}", line)
    return array.rearranged(lambda refs: refs.reshape(-1))
