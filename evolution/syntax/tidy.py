"""Takes out of a program whatever nothing uses any more."""

import ast
import contextlib
import itertools
import keyword
import re

from evolution.syntax import memory
from evolution.syntax.banks import dissolve_idle_bank
from evolution.syntax.names import renamed
from evolution.syntax.program import Program, is_signal, meaning, reads, target_of
from ke.errors import Refused
from ke.language import helpers
from ke.language.parsing import expression
from ke.language.size_checks import callee


def tidied(program: Program) -> str:
    dissolve_idle_bank(program)
    while _drop_dead_variables(program) | _drop_dead_memory(program):
        pass
    memory.move_bank(program)
    if (
        program.memory
        and memory.is_tidy(program)
        and not (program.bank or memory.uses(program.function, program.memory))
    ):
        with contextlib.suppress(Refused):
            program.set_memory(False)
    used, arguments = reads(program.function), program.function.args
    for name in {"u", "motion", "sensor"} & {*program.keywords} - used:
        index = program.keywords.index(name)
        del arguments.kwonlyargs[index], arguments.kw_defaults[index]
    waiting = program.prelude
    kept: list[ast.stmt] = []
    while needed := [node for node in waiting if not defines(node) or defines(node) & used]:
        kept, waiting = kept + needed, [node for node in waiting if node not in needed]
        used = used.union(*map(reads, needed))
    for node in helpers.imports(ast.Module(kept, [])):
        node.names = [alias for alias in node.names if (alias.asname or alias.name) in used]
    program.prelude = [node for node in program.prelude if node in kept and getattr(node, "names", True)]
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
    enclosed: set[str] = set().union(*map(reads, closures))
    live, shared = set(enclosed), _may_be_shared(program)
    for statement in reversed(program.body[:]):
        target, value = target_of(statement), getattr(statement, "value", None)
        plain = isinstance(statement, ast.Assign) and isinstance(statement.targets[0], ast.Name)
        unread = target not in live and (plain or target not in shared)
        if target and (unread or (plain and getattr(value, "id", None) == target)):
            program.body.remove(statement)
        else:
            live = (live - ({target} - enclosed if plain else set())) | reads(statement)
    return len(program.body) < count


def _may_be_shared(program: Program) -> set[str]:
    """Names whose arrays may have another name too, so that a change in place counts though nothing reads them."""
    shared = set(program.parameters)
    for node in ast.walk(program.function):
        copies = isinstance(node, ast.Assign) and all(isinstance(target, ast.Subscript) for target in node.targets)
        if isinstance(node, (ast.Assign, ast.AnnAssign, ast.For)) and not copies:
            value = node.iter if isinstance(node, ast.For) else node.value
            fresh = isinstance(value, ast.Call) and callee(value) in ("zeros", "ones", "eye", "array", "copy", "outer")
            if not (fresh or isinstance(value, (ast.BinOp, ast.UnaryOp, ast.Constant))):
                shared |= {item.id for item in ast.walk(node) if isinstance(item, ast.Name)}
    return shared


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


def without_dead_code(source: str) -> str:
    """Also without unused imports and names of blocks, and factors that fitting has left at one."""
    try:
        program = Program(source)
    except Refused:
        return source
    _Neutral().visit(program.function)
    program = Program(tidied(program))
    used = set().union(*map(reads, [*program.prelude, program.function]))
    for node in program.prelude[:]:
        if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and node.module != "__future__"):
            node.names = [name for name in node.names if (name.asname or name.name).partition(".")[0] in used]
            program.prelude = [other for other in program.prelude if other is not node or node.names]
        elif isinstance(node, ast.Assign) and all(isinstance(part, ast.Tuple) for part in (*node.targets, node.value)):
            pairs = zip(node.targets[0].elts, node.value.elts, strict=False)  # type: ignore[attr-defined]
            if kept := [pair for pair in pairs if getattr(pair[0], "id", None) in {*used, None}]:
                names, values = (
                    ast.Tuple(list(side)) if len(kept) > 1 else side[0] for side in zip(*kept, strict=True)
                )
                node.targets, node.value = [names], values
    return source if meaning(text := program.text()) == meaning(source) else text


class _Neutral(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if match := re.fullmatch(r"(-?\d+\.\d+) \* \((\d+\.\d+) - 1\)", ast.unparse(node)):  # its signal was pruned
            return expression(repr(float(f"{float(match[1]) * (float(match[2]) - 1):.4g}")))
        if isinstance(node.op, ast.Mult):
            for kept, other in (node.left, node.right), (node.right, node.left):
                if isinstance(kept, (ast.BinOp, ast.Call)) and re.fullmatch(
                    r"1\.0|\w+ \*\* -?0\.0", ast.unparse(other)
                ):
                    return kept
        return node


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
