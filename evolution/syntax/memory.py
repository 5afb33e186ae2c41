"""Which slots of `memory` a program uses."""

import ast

from evolution.syntax.program import Program, target_of
from ke.language import limits
from ke.language.parsing import expression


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
    """Whether the free slots are known: memory is only indexed by literals or left to a bank, and returned as it is."""
    body, memory = ast.Module(program.body[:-1], []), program.memory
    mentions = sum(isinstance(node, ast.Name) and node.id == memory for node in ast.walk(body))
    results = getattr(program.body[-1].value, "elts", [])  # type: ignore[attr-defined]
    handed_back = memory is None or (len(results) == 3 and getattr(results[2], "id", None) == memory)
    return handed_back and mentions == len(uses(body, memory)) + bool(program.bank)


def written(statement: ast.stmt, memory: str | None) -> range | None:
    """The slots that a statement assigns to."""
    if memory is None or target_of(statement) != memory:
        return None
    return next((slots for node, slots in uses(statement, memory) if isinstance(node.ctx, ast.Store)), None)


def free_slots(program: Program, count: int, memory_size: int, taken: set[int]) -> range | None:
    """Memory grows as a source needs, unless its size is zero."""
    if not (memory_size and is_tidy(program)):
        return None
    used = taken | {slot for _, slots in uses(program.function, program.memory) for slot in slots}
    runs = (range(start, start + count) for start in range(limits.ELEMENTS - count + 1))
    return next((run for run in runs if used.isdisjoint(run)), None)


def move_bank(program: Program) -> None:
    """To the first slot after those that the filter uses itself."""
    if (bank := program.bank) and is_tidy(program):
        start = max((slots.stop for _, slots in uses(program.function, program.memory)), default=0)
        bank.args[1] = expression(f"{program.memory}[{start}:]" if start else f"{program.memory}")


def index_of(slots: range, scalar: bool) -> str:
    return str(slots.start) if scalar else f"{slots.start}:{slots.stop}"
