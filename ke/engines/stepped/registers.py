"""Runs a program in one tensor, with a row for each slot in use and a column for each sequence.

Operands and results are views of it that are made once, so at each row only the arithmetic is dispatched.
"""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ke.engines.stepped.program import Function, Instruction, Program, Routines, Slots, collapsed, listed
from ke.engines.torch_ops import INTO
from ke.language.graph import Shape


class _View(NamedTuple):
    """In rows of the registers, or of the scratch that scattered operands are collected in."""

    in_scratch: bool
    shape: Shape
    strides: Shape
    offset: int


class _Call(NamedTuple):
    op: str | Function
    collected: int | None  # which of the plan's lists of rows goes to the scratch first
    operands: list[_View]
    results: list[_View]


class Plan:
    """Where a program's slots lie, for any number of sequences. The named arrays keep their rows throughout."""

    def __init__(self, program: Program, routines: Routines, arrays: dict[str, Slots]) -> None:
        instructions = [instruction for routine in routines.values() for instruction in routine]
        self._row_of, self.size = _placed(program, instructions, {*program.steady, *listed(*arrays.values())})
        self.numbers = list(program.numbers.values())
        self.arrays = {name: self._row_of[slots] for name, slots in arrays.items()}
        self.arrays["numbers"] = self._row_of[list(program.numbers)]
        self.lists = list(self.arrays.values())
        self.routines = {name: [self._call(each) for each in routine] for name, routine in routines.items()}

    def _call(self, instruction: Instruction) -> _Call:
        op, operands, results = instruction.op, [], [self._row_of[result] for result in instruction.results]
        collected: list[int] = []
        for rows in (self._row_of[operand] for operand in instruction.operands):
            view = _view(rows)
            if view is None or (op == "copy" and np.isin(rows, results[0]).any()):
                (own,) = collapsed(rows)
                places = len(collected) + np.arange(own.size).reshape(own.shape)
                view = _view(np.broadcast_to(places, rows.shape), in_scratch=True)
                collected += listed(own)
            operands.append(view)
        if collected:
            self.lists.append(np.array(collected))
        views: Any = operands, [_view(rows) for rows in results]
        return _Call(op, len(self.lists) - 1 if collected else None, *views)


def _placed(program: Program, instructions: list[Instruction], lasting: set[int]) -> tuple[np.ndarray, int]:
    """Each slot's row, and the number of rows. A block takes the rows of one of its size that is no longer read."""

    def blocks(*arrays: Slots) -> set[int]:
        return {program.block_of[slot] for slot in set(listed(*arrays))}

    used = [blocks(*instruction.operands, *instruction.results) for instruction in instructions]
    kept = {program.block_of[slot] for slot in lasting}
    last_use = {block: i for i, own in enumerate(used) for block in own}
    free: dict[int, list[int]] = defaultdict(list)
    row_of, size = np.full(len(program.block_of), -1), 0
    for i, own in enumerate([kept, *used], -1):
        for slots in (program.blocks[block] for block in sorted(own)):
            if row_of[slots.start] < 0:
                first = free[len(slots)].pop() if free[len(slots)] else size
                row_of[slots], size = range(first, first + len(slots)), max(size, first + len(slots))
        for slots in (program.blocks[block] for block in sorted(own - kept) if last_use[block] == i):
            free[len(slots)].append(row_of[slots.start])
    return row_of, int(size)


def _view(rows: np.ndarray, in_scratch: bool = False) -> _View | None:
    """None unless the rows are evenly spaced, upwards, along each axis."""
    offset = int(rows.flat[0]) if rows.size else 0
    steps = [np.diff(rows, axis=axis) for axis in range(rows.ndim)]
    strides = tuple(int(step.flat[0]) if step.size else 0 for step in steps)
    if any(stride < 0 or (step != stride).any() for step, stride in zip(steps, strides, strict=True)):
        return None
    return _View(in_scratch, rows.shape, strides, offset)


class Registers:
    """A plan on a device, for `width` sequences. They start at zero."""

    def __init__(self, plan: Plan, width: int, device: torch.device) -> None:
        self.width, self._plan = width, plan
        self._values = torch.zeros(plan.size, width, dtype=torch.float64, device=device)
        collected = plan.lists[len(plan.arrays) :]
        self._scratch = self._values.new_empty(max(map(len, collected), default=0), width)
        self._lists = torch.from_numpy(np.concatenate(plan.lists)).to(device).split([len(rows) for rows in plan.lists])
        self._arrays = dict(zip(plan.arrays, self._lists, strict=False))
        self._views: dict[_View, Tensor] = {}
        self._routines: dict[str, list[Callable[[], Any]]] = {}
        self.write("numbers", self._values.new_tensor(plan.numbers)[:, None].expand(-1, width))

    def write(self, name: str, values: Tensor) -> None:
        self._values.index_copy_(0, self._arrays[name], values)

    def read(self, name: str, out: Tensor | None = None) -> Tensor:
        return torch.index_select(self._values, 0, self._arrays[name], out=out)

    def run(self, name: str) -> None:
        if name not in self._routines:
            self._routines[name] = [part for call in self._plan.routines[name] for part in self._bound(call)]
        for part in self._routines[name]:
            part()

    def _bound(self, call: _Call) -> list[Callable[[], Any]]:
        operands, results = ([self._tensor(view) for view in views] for views in (call.operands, call.results))
        if isinstance(call.op, str):
            parts: list = [functools.partial(INTO[call.op], *operands, out=results[0])]
        else:
            parts = [functools.partial(_stored, call.op, operands, results)]
        if call.collected is not None:
            rows = self._lists[call.collected]
            scratch = self._tensor(_View(True, (len(rows),), (1,), 0))
            parts.insert(0, functools.partial(torch.index_select, self._values, 0, rows, out=scratch))
        return parts

    def _tensor(self, view: _View) -> Tensor:
        if view not in self._views:
            base, width = self._scratch if view.in_scratch else self._values, self.width
            strides = [stride * width for stride in view.strides]
            self._views[view] = base.as_strided((*view.shape, width), (*strides, 1), view.offset * width)
        return self._views[view]


def _stored(function: Function, operands: list[Tensor], results: list[Tensor]) -> None:
    for result, values in zip(results, function(*operands), strict=True):
        result.copy_(values)
