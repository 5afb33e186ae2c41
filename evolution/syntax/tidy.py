"""Takes out of a program whatever nothing uses any more."""

import ast
import contextlib
import itertools
import keyword
import re

from evolution.syntax import memory
from evolution.syntax.names import renamed
from evolution.syntax.program import Program, is_signal, reads, target_of
from ke.errors import Refused


def tidied(program: Program) -> str:
    while _drop_dead_variables(program) | _drop_dead_memory(program):
        pass
    if program.memory and memory.is_tidy(program) and not memory.uses(program.function, program.memory):
        with contextlib.suppress(Refused):
            program.set_memory(False)
    used, arguments = reads(program.function), program.function.args
    if "u" not in used and "u" in (names := [argument.arg for argument in arguments.kwonlyargs]):
        del arguments.kwonlyargs[names.index("u")], arguments.kw_defaults[names.index("u")]
    waiting = program.prelude
    kept: list[ast.stmt] = []
    while needed := [node for node in waiting if not defines(node) or defines(node) & used]:
        kept, waiting = kept + needed, [node for node in waiting if node not in needed]
        used = used.union(*map(reads, needed))
    program.prelude = [node for node in program.prelude if node in kept]
    return program.text()


def defines(node: ast.stmt) -> set[str]:
    if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
        return {node.name}
    targets = node.targets if isinstance(node, ast.Assign) else []
    return {item.id for target in targets for item in ast.walk(target) if isinstance(item, ast.Name)}


def _drop_dead_variables(program: Program) -> bool:
    count = len(program.body)
    # A nested function may read a variable that is set after its definition.
    closures = [
        node for node in ast.walk(ast.Module(program.body, [])) if isinstance(node, (ast.FunctionDef, ast.Lambda))
    ]
    live: set[str] = set().union(*map(reads, closures))
    for statement in reversed(program.body[:]):
        target = target_of(statement)
        plain = isinstance(statement, ast.Assign) and isinstance(statement.targets[0], ast.Name) and target
        if plain and (target not in live or getattr(statement.value, "id", None) == target):  # type: ignore[attr-defined]
            program.body.remove(statement)
        else:
            live |= reads(statement)
    return len(program.body) < count


def _drop_dead_memory(program: Program) -> bool:
    if not program.memory or not memory.is_tidy(program):
        return False
    slots = [{slot for _, run in memory.uses(statement, program.memory) for slot in run} for statement in program.body]
    for i, statement in enumerate(program.body):
        written = memory.written(statement, program.memory)
        if written is not None and all(used.isdisjoint(written) for j, used in enumerate(slots) if j != i):
            del program.body[i]
            return True
    return False


def renumbered(source: str) -> str:
    """Renumbers signals in the order of the text, so that `speed_3` becomes `speed` if that name is free."""
    try:
        program = Program(source)
    except Refused:
        return source
    signals = [target_of(statement) or "" for statement in program.body if is_signal(statement)]
    others, names = program.names() - set(signals) | set(keyword.kwlist), {}
    for name in dict.fromkeys(signals):
        stem = re.sub(r"(_\d+|_b)+$", "", name) or name
        options = (f"{stem}_{i}" if i > 1 else stem for i in itertools.count(1))
        names[name] = next(option for option in options if option not in others)
        others.add(names[name])
    return renamed(source, names)
