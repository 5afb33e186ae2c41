"""A bank of one mode is the Kalman step, and is written as that."""

import ast
from typing import Any

from evolution.syntax.program import Program, reads, target_of
from ke.language.size_checks import callee

_ALGEBRA = {
    "predict": ["{x} = {F} @ {x}{push}", "{P} = {F} @ {P} @ {F}.T + {Q}"],
    "update": [
        "S = {H} @ {P} @ {H}.T + {R}",
        "K = {P} @ {H}.T @ np.linalg.inv(S){seen}",
        "{x} = {x} + K @ {y}",
        "A = np.eye(len({x})) - K @ {H}",
        "{P} = A @ {P} @ A.T + K @ {R} @ K.T",
    ],
}


def dissolve_idle_bank(program: Program) -> None:
    bank, calls = program.bank, [node for node in ast.walk(program.function) if isinstance(node, ast.Call)]
    parts = [statement for statement in program.body if target_of(statement) == "parts"]
    modes = [call for call in calls if callee(call) == "Mode"]
    if not bank or len(modes) != 1 or len(modes[0].args) != 2 or len(parts) < 1 or "for " in ast.unparse(parts[0]):
        return
    (mode,), (F, _, Q, _, x, P, _) = modes, program.parameters[:7]
    mode.keywords = [keyword for keyword in mode.keywords if keyword.arg == "noise"]  # the only mode never ends
    halves: list[Any] = [statement for statement in program.body if "bank" in reads(statement)]
    plain = all(
        ast.unparse(half).startswith((f"{x}, {P} = bank.predict({x}", f"{x}, {P} = bank.update({x}, "))
        for half in halves
    )
    if len(parts) != 1 or ast.unparse(parts[0]) != f"parts = [{ast.unparse(mode)}]" or mode.keywords or not plain:
        return
    if program.names() & {"S", "K", "A"} or any(
        not isinstance(arg, ast.Name) for half in halves for arg in half.value.args
    ):
        return
    program.replace(parts[0], [f"{name} = {ast.unparse(value)}" for name, value in zip((F, Q), mode.args, strict=True)])
    program.replace(next(statement for statement in program.body if bank in ast.walk(statement)), [])
    for half in halves:
        call: ast.Call = half.value
        names = dict(zip(("x", "y", "H", "R"), map(ast.unparse, call.args), strict=False))
        names |= {"F": F, "Q": Q, "P": P, "seen": " * seen" * ("seen" in reads(call))}
        names["push"] = "".join(f" + ({ast.unparse(each.value)})" for each in call.keywords if each.arg == "push")
        lines = [line.format(**names) for line in _ALGEBRA[callee(call) or ""]]
        program.replace(
            half, [line.replace(f"{F} @ {x} + (motion({x}, u) - {F} @ {x})", f"motion({x}, u)") for line in lines]
        )
