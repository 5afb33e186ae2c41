"""The filter contract: what `approximate` takes and returns."""

import ast
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ke.errors import Refused
from ke.language import limits
from ke.language.arrays import Array, Form, Kind, settle
from ke.language.calls import call
from ke.language.convert import as_array, iterate
from ke.language.graph import Shape
from ke.language.interpreter import Interpreter
from ke.language.machine import machine
from ke.language.objects import Dict, Function, List, describe
from ke.language.trace import Script, Untraceable, callback

T = TypeVar("T")
_MOST_GROWTHS = 40
MEMORY_SIZE = 8  # unless a source needs more
EXTRAS = ("u", "dt", "seen", "motion", "sensor")


class Approximate:
    """A filter's function, in the trace under way."""

    def __init__(
        self, source: str, free: Sequence[ast.Constant], has_inputs: bool, interpreter: Interpreter | None = None
    ) -> None:
        self._script = Script(source, free, "constants", interpreter)
        function, line = self._script.function("approximate"), self._script.line_of("approximate")
        if function is None:
            raise Refused("the source defines no function `approximate`", 1)
        if len(function.parameters) < 7 or function.required > 8:
            raise Refused("`approximate` must take F, H, Q, R, x, P, z and, if it wants, memory", line)
        self._function = function
        # A parameter with a default is a tuning constant, unless its name says otherwise.
        self.remembers = function.required == 8 or function.parameters[7:8] == ("memory",)
        asked = [name for name, optional in function.keywords.items() if not optional or (name == "u" and has_inputs)]
        if unknown := [name for name in asked if name not in EXTRAS]:
            raise Refused(f"`approximate` can ask for {', '.join(EXTRAS)}, but not for `{unknown[0]}`", line)
        self.asks = (*asked, *["h_fun"] * (function.parameters[1] == "h_fun"))
        self.uses = tuple(name for name in self.asks if _reads(function, name))

    def __call__(self, *arguments: Any) -> tuple[Array, ...]:
        """From F, H, Q, R, x, P, z, memory and the protocol's extras, to x, P and memory."""
        *arrays, more = arguments
        values = dict(zip(["F", "H", "Q", "R", "x", "P", "z", "memory"], map(as_array, arrays), strict=True))
        offered = more.items if isinstance(more, Dict) else {}
        values |= {name: offered[name] for name in self.asks}
        functions = {name: callback(name, value) for name, value in values.items() if isinstance(value, Function)}
        data = {name: as_array(value) for name, value in values.items() if name not in functions}
        contents = {name: (array.refs, array.kind) for name, array in data.items()}

        def results() -> tuple[Array, ...]:
            own: dict[str, Any] = {
                name: Array.of(*pair, Form.NUMPY_SCALAR).row_major() for name, pair in contents.items()
            }
            for name in "FHQR":
                own[
                    name
                ].data.lock = f"this changes {name} in place, which would carry over to later steps: copy it first"
            own |= functions
            shapes = {name: own[name].shape for name in ("x", "P", *["memory"] * self.remembers)}
            positional = [own["F"], own.pop("h_fun", own["H"]), *(own[name] for name in "QRxPz")]
            keywords = {name: own[name] for name in self.asks if name in own}
            returned = call(self._function, *positional, *[own["memory"]] * self.remembers, **keywords)
            return (*machine().attempt(lambda: _returned(returned, shapes)), own["memory"])[:3]

        return self._script.run("approximate", results)


def with_enough_memory(trace: Callable[[int], T], size: int) -> tuple[T, int]:
    """Traced with that much memory or, if the source fails for reaching past its end, with what it reaches for."""
    refusals: list[Refused] = []
    for _ in range(_MOST_GROWTHS):
        try:
            return trace(size), size
        except Untraceable as refusal:
            if not (size and refusal.overreach) or str(refusal) in map(str, refusals):
                raise
            refusals.append(refusal)
            size += refusal.overreach
            if size > limits.ELEMENTS:
                break
    raise refusals[0]


def _reads(function: Function, name: str) -> bool:
    nodes = [inner for node in function.body if not isinstance(node, ast.expr) for inner in ast.walk(node)]
    return any(isinstance(node, ast.Name) and node.id == name for node in nodes)


def _returned(value: Any, shapes: dict[str, Shape]) -> tuple[Array, ...]:
    value = settle(value)
    items = list(iterate(value)) if isinstance(value, (tuple, List)) else []
    if len(items) not in ((3,) if "memory" in shapes else (2, 4)):
        got = f"{len(items)} values" if items else describe(value)
        raise Refused(f"`approximate` must return {', '.join(shapes)}, but returns {got}")
    # Of four values the last two are dropped: they have seen z, so they could pass it off as a prediction.
    arrays = tuple(as_array(item) for item in items[: len(shapes)])
    for (name, shape), array in zip(shapes.items(), arrays, strict=True):
        if array.shape != shape:
            machine().overreach = max(machine().overreach, array.size - shape[0] if name == "memory" else 0)
            raise Refused(f"the returned {name} has shape {array.shape}, not {shape}")
        if array.kind != Kind.FLOAT:
            raise Refused(f"the returned {name} must be an array of floats")
    return arrays
