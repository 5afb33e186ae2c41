"""All sequences advance together, one row at a time, on any device, and then go back together for the gradient."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ke.engines.base import Engine, Recurrence, Sequences, Values, failure
from ke.engines.stepped.adjoints import NoDerivative
from ke.engines.stepped.cell import Cell
from ke.engines.stepped.registers import Registers

_SAVED = 2**27  # numbers that are kept for the reverse pass. The rows beyond them are run again when it gets there
_STRETCH = 2**25  # the most of them in a stretch, unless that is a single row
_IDLE = 5000  # rows of ended sequences that cost as much as making narrower registers


class TorchEngine(Engine):
    name = "torch"

    def __init__(self, recurrence: Recurrence) -> None:
        super().__init__(recurrence)
        self.shielded = False
        self.cell = functools.cache(functools.partial(Cell, recurrence))

    @torch.no_grad()
    def scan(self, sequences: Sequences, parameters: Values, names: Sequence[str]) -> Values:
        shapes = self.recurrence.step.output_shapes
        rows = _Pass(self, sequences, self._vector(parameters), tuple(names)).by_row()
        parts = rows.split([math.prod(shapes[name]) for name in names], 1)
        return {name: part.unflatten(1, shapes[name]) for name, part in zip(names, parts, strict=True)}

    def total_loss(self, sequences: Sequences, parameters: Values) -> Tensor:
        return _Loss.apply(self, sequences, self._vector(parameters))

    @torch.inference_mode(False)  # autograd gives the derivatives of decompositions
    @torch.no_grad()
    def by_sequence(self, sequences: Sequences, parameters: Values) -> tuple[Tensor, Tensor] | None:
        run = _Pass(self, sequences, self._vector(parameters), gradient=True)
        try:
            return run.losses(), run.gradients()
        except NoDerivative:
            return None

    def _vector(self, parameters: Values) -> Tensor:
        return torch.cat([parameters[name].flatten() for name in self.recurrence.parameters]).double()


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, engine: TorchEngine, sequences: Sequences, parameters: Tensor) -> Tensor:
        context.run = _Pass(engine, sequences, parameters.detach(), gradient=any(context.needs_input_grad))
        return context.run.losses().sum()

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple:
        return None, None, outer * context.run.gradients().sum(0)


@dataclass
class _Stretch:
    """Successive times that share their registers. Tensors have a last axis of the first few sequences."""

    cell: Cell
    registers: Registers
    times: range
    carry: Tensor | None = None  # before them
    saved: Tensor | None = None


class _Pass:
    """The sequences are sorted longest first, so that those still running at any time are the first few."""

    def __init__(
        self,
        engine: TorchEngine,
        sequences: Sequences,
        parameters: Tensor,
        names: tuple[str, ...] | None = None,
        gradient: bool = False,
    ) -> None:
        self._engine, self._sequences, self._parameters = engine, sequences, parameters
        self._gradient, self._shielded = gradient, gradient and engine.shielded
        graphs = engine.recurrence.start, engine.recurrence.step
        self._cells = [engine.cell(graph, names, gradient, self._shielded) for graph in graphs]
        lengths, order = sequences.lengths.sort(descending=True, stable=True)
        self._counts = (len(lengths) - lengths.bincount().cumsum(0))[:-1].tolist()  # running at each time
        starts = (sequences.lengths.cumsum(0) - sequences.lengths)[order]
        self._starts, self._lengths, self._back = torch.stack([starts, lengths, order.argsort()]).to(parameters.device)
        self._done: list[_Stretch] = []

    def by_row(self) -> Tensor:
        """(rows, results)."""
        count = sum(self._counts)
        found = self._parameters.new_empty(count + 1, self._cells[0].results)  # the last is for ended sequences
        for stretch, results in self._forward():
            rows, running = self._rows(stretch)
            found[torch.where(running, rows, count)] = results.transpose(1, 2)
        return found[:count]

    def losses(self) -> Tensor:
        """Of each sequence."""
        totals = self._parameters.new_zeros(len(self._lengths))
        for stretch, results in self._forward():
            totals[: stretch.registers.width] += results.sum((0, 1))
        return totals[self._back]

    def gradients(self) -> Tensor:
        """(sequences, parameters), after `losses`."""
        totals = self._parameters.new_zeros(len(self._parameters), len(self._lengths))
        adjoints = totals.new_zeros(len(self._cells[0].plan.arrays["carry"]), len(self._lengths))
        for stretch in reversed(self._done):
            registers, width = stretch.registers, stretch.registers.width
            saved = self._run(stretch, save=True)[1] if stretch.saved is None else stretch.saved
            stretch.saved = None  # a loss that is still referred to must not hold them
            registers.write("adjoints", adjoints[:, :width])
            registers.write("sums", totals.new_zeros(len(stretch.cell.plan.arrays["sums"]), width))
            for values in reversed(saved.unbind()):
                registers.write("saved", values)
                registers.run("backward")
            adjoints[:, :width] = registers.read("adjoints")
            registers.run("finish")
            totals[:, :width] += registers.read("gradient")
        if self._shielded or totals.isfinite().all():
            return totals.T[self._back]
        self._engine.shielded = True  # more operations, so only for graphs that turn out to need it
        again = _Pass(self._engine, self._sequences, self._parameters, gradient=True)
        again.losses()
        return again.gradients()

    def _forward(self) -> Iterator[tuple[_Stretch, Tensor]]:
        """With (times, results, sequences), which are zero where a sequence has ended."""
        carry = self._parameters.new_zeros(len(self._cells[0].plan.arrays["carry"]), len(self._lengths))
        room = _SAVED
        for stretch in self._stretches():
            cell, stretch.carry = stretch.cell, carry[:, : stretch.registers.width]
            room -= len(stretch.times) * stretch.registers.width * len(cell.plan.arrays.get("saved", ()))
            kept, saved = self._run(stretch, save=self._gradient and room >= 0)
            results, flags = kept.split([cell.results, len(cell.hazards)], 1)
            if flags.any():  # the first that was raised is the cause of any others
                raise failure(cell.hazards[int(flags.transpose(1, 2).nonzero()[0, 2])])
            carry = stretch.registers.read("carry")
            if self._gradient:
                stretch.saved = saved if room >= 0 else None
                self._done.append(stretch)
            yield stretch, results

    def _stretches(self) -> Iterator[_Stretch]:
        """Looking at the flags after one makes a GPU wait, so they grow longer."""
        counts, (start, step) = self._counts, self._cells
        yield _Stretch(start, self._registers(start, counts[0]), range(1))
        size = sum(len(step.plan.arrays.get(name, ())) for name in ("row", "kept", "saved"))

        def is_too_wide(width: int, time: int) -> bool:
            return 2 * counts[time] <= width and (width - counts[time]) * (len(counts) - time) > _IDLE

        first, registers = 1, None
        while first < len(counts):
            if registers is None or is_too_wide(registers.width, first):
                registers = self._registers(step, counts[first])
            end = min(len(counts), 8 * first, first + max(_STRETCH // (size * registers.width), 1))
            end = next((time for time in range(first + 1, end) if is_too_wide(registers.width, time)), end)
            yield _Stretch(step, registers, range(first, end))
            first = end

    def _registers(self, cell: Cell, width: int) -> Registers:
        registers = Registers(cell.plan, width, self._parameters.device)
        registers.write("parameters", self._parameters[:, None].expand(-1, width))
        registers.run("once")
        return registers

    def _rows(self, stretch: _Stretch) -> tuple[Tensor, Tensor]:
        """For each time and sequence: its row, or its last, and whether it is running."""
        starts, lengths = (values[: stretch.registers.width] for values in (self._starts, self._lengths))
        times = torch.arange(stretch.times.start, stretch.times.stop, device=starts.device)[:, None]
        return starts + torch.minimum(times, lengths - 1), times < lengths

    def _run(self, stretch: _Stretch, save: bool) -> tuple[Tensor, Tensor]:
        """What the cell keeps and saves at each time."""
        cell, registers, (rows, running) = stretch.cell, stretch.registers, self._rows(stretch)
        columns = [
            self._sequences.columns[name][rows].reshape(*rows.shape, math.prod(shape))
            for name, shape in cell.columns.items()
        ]
        inputs = torch.cat([running[..., None].to(self._parameters), *columns], 2).transpose(1, 2)
        sizes = len(cell.plan.arrays["kept"]), len(cell.plan.arrays["saved"]) if save else 0
        kept, saved = (inputs.new_empty(len(rows), size, registers.width) for size in sizes)
        assert stretch.carry is not None
        registers.write("carry", stretch.carry)
        for row, to_keep, to_save in zip(inputs.unbind(), kept.unbind(), saved.unbind(), strict=True):
            registers.write("row", row)
            registers.run("forward")
            registers.read("kept", to_keep)
            if save:
                registers.read("saved", to_save)
            registers.run("advance")
        return torch.where(running[:, None], kept, 0.0), saved
