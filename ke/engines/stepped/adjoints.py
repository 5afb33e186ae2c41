"""The reverse pass of a program, as more instructions. Autograd would take several times as many operations."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ke.engines.stepped.program import ZERO, Function, Instruction, Program, Slots, collapsed, leaf, listed
from ke.engines.torch_ops import solve
from ke.language.slopes import SLOPES

_FEW = 48  # slots that are cheaper to copy along than to spend one more operation on


class NoDerivative(RuntimeError):
    """Torch lacks that of some decompositions."""


class Adjoints:
    """With `shielded`, each term drops NaN: a branch that a sequence does not take may hold one, and 0 * NaN is NaN."""

    def __init__(self, program: Program, shielded: bool) -> None:
        self._program, self._shielded = program, shielded
        self.terms: dict[int, list[int]] = defaultdict(list)  # whose sum is each slot's adjoint

    def give(self, slots: Slots, terms: Slots) -> None:
        for slot, term in zip(listed(slots), listed(np.broadcast_to(terms, slots.shape)), strict=True):
            if term != ZERO and slot in self._program.active:
                self.terms[slot].append(term)

    def take(self, slots: Slots) -> Slots:
        """Their adjoints. One sum serves all slots, unless it would be mostly padding."""
        rows = [self.terms.pop(slot, []) for slot in listed(slots)]
        counts, totals = np.array([len(row) for row in rows], int), np.full(len(rows), ZERO)
        while most := counts.max(initial=0):
            if most * len(rows) <= 2 * counts.sum() + _FEW and not totals.any():
                chosen, shape = np.arange(len(rows)), slots.shape
            else:
                chosen, shape = np.flatnonzero(4 * counts > most), (-1,)
            padded = np.array([rows[i] + [ZERO] * (most - counts[i]) for i in chosen])
            totals[chosen], counts[chosen] = self._program.sum(padded.reshape(*shape, most)).ravel(), 0
        return totals.reshape(slots.shape)

    def through(self, instructions: Sequence[Instruction]) -> None:
        """Hands the adjoints of their results back to their operands."""
        for instruction in reversed(instructions):
            adjoints = [self.take(result) for result in instruction.results]
            if any(adjoint.any() for adjoint in adjoints):
                for operand, terms in self._handed(instruction, adjoints):
                    self.give(*self._summed(operand, terms))

    def _summed(self, operand: Slots, terms: Slots) -> tuple[Slots, Slots]:
        """Many terms for an operand that was broadcast are summed at once, which frees their slots."""
        (own,) = collapsed(operand)
        axes = [axis for axis, length in enumerate(own.shape) if length < operand.shape[axis]]
        if operand.size <= _FEW or not axes:
            return operand, terms
        terms = np.moveaxis(np.broadcast_to(terms, operand.shape), axes, range(-len(axes), 0))
        return own.squeeze(tuple(axes)), self._program.sum(terms.reshape(*terms.shape[: -len(axes)], -1))

    def _shield(self, terms: Slots) -> Slots:
        return self._program("without_nan", terms) if self._shielded else terms

    def _handed(self, instruction: Instruction, adjoints: list[Slots]) -> Iterator[tuple[Slots, Slots]]:
        t, (op, x, (y, *_)), g = self._program, instruction, adjoints[0]
        active = [i for i, operand in enumerate(x) if not t.active.isdisjoint(listed(operand))]
        if op in ("add", "copy"):
            yield from ((operand, g) for operand in x)
        elif op == "sum":
            yield x[0], g[..., None]
        elif op == "where":
            yield x[1], t("where", x[0], g, t.number(0))
            yield x[2], t("where", x[0], t.number(0), g)
        elif op == "divide":
            yield x[0], (quotient := self._shield(t("divide", g, x[1])))
            yield x[1], self._shield(t("multiply", t("negative", y), quotient))
        elif op is solve:
            back = self._shield(t.add(op, [x[0].swapaxes(-1, -2), g], [result.shape for result in adjoints])[0])
            yield x[1], back
            yield x[0], self._shield(t.matmul(t("negative", back), y.swapaxes(-1, -2)))
        elif isinstance(op, str):
            yield from ((x[i], self._shield(t("multiply", g, SLOPES[op](t, i, y, *x)))) for i in active)
        else:
            used = [i for i, adjoint in enumerate(adjoints) if adjoint.any()]
            found = t.add(_by_autograd(op, used), [*x, *(adjoints[i] for i in used)], [each.shape for each in x])
            yield from ((x[i], self._shield(found[i])) for i in active)


def _by_autograd(function: Function, used: list[int]) -> Function:
    """From the function's operands, and then the adjoints of these results, to the adjoints of its operands."""

    @torch.enable_grad()
    def pull_back(*args: Tensor) -> Sequence[Tensor]:
        operands, adjoints = [leaf(arg) for arg in args[: -len(used)]], args[-len(used) :]
        results = function(*operands)
        pairs = [(results[i], g) for i, g in zip(used, adjoints, strict=True) if results[i].requires_grad]
        if not pairs:
            return [torch.zeros_like(operand) for operand in operands]
        try:
            return torch.autograd.grad([y for y, _ in pairs], operands, [g for _, g in pairs], materialize_grads=True)
        except RuntimeError as error:
            raise NoDerivative(str(error)) from error

    return pull_back
