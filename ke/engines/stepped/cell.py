"""What a program does at one row of a recurrence, forward and in reverse."""

import math
from collections.abc import Sequence

import numpy as np

from ke.engines.base import Recurrence
from ke.engines.stepped.adjoints import Adjoints
from ke.engines.stepped.program import Instruction, Program, Routines, Slots, joined, listed
from ke.engines.stepped.registers import Plan
from ke.language.graph import Graph, Shape


class Cell:
    """A row gives `kept`: the named parts of the carry, or else the loss, and then a flag for each hazard.

    Its plan has these routines:

    | routine | runs | leaves |
    |---|---|---|
    | once | before the first row | what depends on `parameters` alone |
    | forward | on each `row` | `kept`, and what the reverse pass needs in `saved` |
    | advance | after that | the next `carry`, where the sequence is running |
    | backward | on each row's `saved`, last first | the carry's `adjoints`, and `sums` of those of steady slots |
    | finish | after the first row | the `gradient` in the parameters |
    """

    def __init__(
        self, recurrence: Recurrence, graph: Graph, names: Sequence[str] | None, gradient: bool, shielded: bool
    ) -> None:
        program, carried = Program(gradient), recurrence.step.output_shapes
        read = graph.inputs | (recurrence.loss.inputs if names is None else {})
        self.columns = {name: shape for name, shape in read.items() if name not in carried | recurrence.parameters}
        parameters, inputs = _fields(program, recurrence.parameters, steady=True, active=True)
        carry, before = _fields(program, carried, active=True)
        row, columns = _fields(program, {"running": ()} | self.columns)
        outputs, flags = program.inline(graph, inputs | columns | before)
        after, self.hazards = joined(*(outputs[name] for name in carried)), graph.hazards
        if names is None:
            losses, more = program.inline(recurrence.loss, inputs | columns | outputs)
            results, flags = joined(*losses.values()), joined(flags, more)
            self.hazards += recurrence.loss.hazards
        else:
            results = joined(*(outputs[name] for name in names))
        self.results, routines = len(results), {"once": program.once, "forward": program.taken()}
        # A sequence that has ended reads its last row again with the same carry, so it computes with ordinary numbers.
        following = program("where", row[:1], after, carry)
        routines["advance"] = [*program.taken(), Instruction("copy", (following,), (carry,))]
        arrays = {"parameters": parameters, "carry": carry, "row": row, "kept": joined(results, flags)}
        if gradient:
            adjoints = Adjoints(program, shielded)
            adjoints.give(results, row[0])
            _add_reverse(program, adjoints, after, routines, arrays)
        routines = _needed(routines, arrays)
        if gradient:
            made = listed(row, carry, *(result for each in routines["forward"] for result in each.results))
            read_back = listed(*(operand for each in routines["backward"] for operand in each.operands))
            arrays["saved"] = np.array(sorted(set(made).intersection(read_back)), int)
        self.plan = Plan(program, routines, arrays)


def _add_reverse(
    program: Program, adjoints: Adjoints, after: Slots, routines: Routines, arrays: dict[str, Slots]
) -> None:
    """The adjoints of steady slots are summed over the rows, and go back to the parameters once."""
    arrays["adjoints"] = program.new(after.shape)
    adjoints.give(after, arrays["adjoints"])
    adjoints.through(routines["forward"])
    steady = np.array(sorted(program.steady & adjoints.terms.keys()), int)
    arrays["sums"] = program.new(steady.shape)
    adjoints.give(steady, arrays["sums"])
    moves = [
        Instruction("copy", (adjoints.take(slots),), (arrays[name],))
        for name, slots in (("sums", steady), ("adjoints", arrays["carry"]))
    ]
    routines["backward"] = program.taken() + moves
    adjoints.give(steady, arrays["sums"])
    adjoints.through(program.once.copy())
    arrays["gradient"] = adjoints.take(arrays["parameters"])
    routines["finish"] = program.taken()


def _fields(program: Program, shapes: dict[str, Shape], **kind: bool) -> tuple[Slots, dict[str, Slots]]:
    """One block of slots, and its parts."""
    sizes = [math.prod(shape) for shape in shapes.values()]
    block = program.new((sum(sizes),), **kind)
    parts = np.split(block, np.cumsum(sizes)[:-1])
    return block, {name: part.reshape(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}


def _needed(routines: Routines, arrays: dict[str, Slots]) -> Routines:
    needed, found = set(listed(*arrays.values())), {}
    for name, instructions in reversed(routines.items()):
        kept = []
        for instruction in reversed(instructions):
            if not needed.isdisjoint(listed(*instruction.results)):
                needed.update(listed(*instruction.operands))
                kept.append(instruction)
        found[name] = kept[::-1]
    return {name: found[name] for name in routines}
