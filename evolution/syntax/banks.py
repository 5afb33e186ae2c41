"""A bank of one mode is the Kalman step, and is written as that."""

import ast
import re

from evolution.syntax.program import Program, reads, target_of
from ke.language.size_checks import callee

_HALF = (
    r"{x}, {P} = bank\.(predict\({x}(, push=(?P<push>.*))?"
    r"|update\({x}, (?P<y>\w+), (?P<H>\w+), (?P<R>\w+)(?P<seen>, seen)?)\)"
)
_PREDICT = ["{x} = {moved}", "{P} = {F} @ {P} @ {F}.T + {Q}"]
_UPDATE = [
    "S = {H} @ {P} @ {H}.T + {R}",
    "K = {P} @ {H}.T @ np.linalg.inv(S){seen}",
    "{x} = {x} + K @ {y}",
    "A = np.eye(len({x})) - K @ {H}",
    "{P} = A @ {P} @ A.T + K @ {R} @ K.T",
]


def dissolve_idle_bank(program: Program) -> None:
    modes = [node for node in ast.walk(program.function) if isinstance(node, ast.Call) and callee(node) == "Mode"]
    first, *others = [statement for statement in program.body if target_of(statement) == "parts"] or [ast.Pass()]
    if not program.bank or len(modes) != 1 or ast.unparse(first) != f"parts = [{ast.unparse(modes[0])}]":
        return
    (mode,), (F, _, Q, _, x, P, _) = modes, program.parameters[:7]
    mode.keywords = [keyword for keyword in mode.keywords if keyword.arg not in ("lasts", "odds", "first")]
    halves = [statement for statement in program.body if "bank" in reads(statement)]
    calls = [re.fullmatch(_HALF.format(x=x, P=P), ast.unparse(half)) for half in halves]
    if others or mode.keywords or len(mode.args) != 2 or not all(calls) or program.names() & {"S", "K", "A"}:
        return
    program.replace(next(each for each in program.body if getattr(each, "value", None) is program.bank), [])
    program.replace(first, [f"{name} = {ast.unparse(value)}" for name, value in zip((F, Q), mode.args, strict=True)])
    for half, call in zip(halves, filter(None, calls), strict=True):
        moved = f"{F} @ {x} + ({call['push']})" if call["push"] else f"{F} @ {x}"
        moved = f"motion({x}, u)" if call["push"] == f"motion({x}, u) - {F} @ {x}" else moved
        names = call.groupdict() | {
            "F": F,
            "Q": Q,
            "x": x,
            "P": P,
            "moved": moved,
            "seen": " * seen" * bool(call["seen"]),
        }
        program.replace(half, [line.format(**names) for line in (_UPDATE if call["y"] else _PREDICT)])
