"""Which slots of `memory` a program uses."""

import ast

from evolution.syntax.program import Program, target_of
from ke.language import limits


def uses(node: ast.AST, memory: str | None) -> list[tuple[ast.Subscript, range]]:
    """Each `memory[3]` or `memory[0:2]` below a node, with its slots."""
    found = []
    for item in ast.walk(node):
        if isinstance(item, ast.Subscript) and isinstance(item.value, ast.Name) and item.value.id == memory:
            index = item.slice
            bounds = [index.lower, index.upper] if isinstance(index, ast.Slice) and not index.step else [index]
            numbers = [bound.value for bound in bounds if isinstance(bound, ast.Constant) and type(bound.value) is int]
            if len(numbers) == len(bounds):
                stop = min(numbers[-1] + (len(numbers) == 1), limits.ELEMENTS)  # a slice may end far past the array
                found.append((item, range(numbers[0], stop)))
    return found


def is_tidy(program: Program) -> bool:
    """Whether memory is only indexed by literals and returned as it is, so that the free slots are known."""
    body, memory = ast.Module(program.body[:-1], []), program.memory
    mentions = sum(isinstance(node, ast.Name) and node.id == memory for node in ast.walk(body))
    results = getattr(program.body[-1].value, "elts", [])  # type: ignore[attr-defined]
    handed_back = memory is None or (len(results) == 3 and getattr(results[2], "id", None) == memory)
    return handed_back and mentions == len(uses(body, memory))


def written(statement: ast.stmt, memory: str | None) -> range | None:
    """The slots that a statement assigns to."""
    if memory is None or target_of(statement) != memory:
        return None
    return next((slots for node, slots in uses(statement, memory) if isinstance(node.ctx, ast.Store)), None)


def free_slots(program: Program, count: int, memory_size: int, taken: set[int]) -> range | None:
    if not is_tidy(program):
        return None
    used = taken | {slot for _, slots in uses(program.function, program.memory) for slot in slots}
    runs = (range(start, start + count) for start in range(memory_size - count + 1))
    return next((run for run in runs if used.isdisjoint(run)), None)


def index_of(slots: range, scalar: bool) -> str:
    return str(slots.start) if scalar else f"{slots.start}:{slots.stop}"
