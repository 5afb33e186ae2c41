"""Runs the kernels over sequences, on all cores, as a torch.autograd.Function."""

import functools
import itertools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ke.engines.base import Engine, Recurrence, Sequences, Values, failure
from ke.engines.fused import jit
from ke.engines.fused.kernels import Fields, Kernels
from ke.engines.fused.layout import Layout, layout_of, vectors
from ke.engines.fused.tape import Unsupported
from ke.engines.fused.torch_start import TorchStart, handed_on

_ROWS_FOR_A_THREAD = 1500  # fewer take about as long as handing them over
_shared_kernels = functools.lru_cache(maxsize=32)(Kernels)  # recurrences that differ in their step share the start


class FusedEngine(Engine):
    name = "fused"
    least_threads = 1  # it takes as many as torch does, or this. Unlike torch's, they change no result

    def __init__(self, recurrence: Recurrence) -> None:
        super().__init__(recurrence)
        start, step, loss = recurrence.start, recurrence.step, recurrence.loss
        read = start.inputs | loss.inputs | step.inputs
        columns = tuple(sorted(item for item in read.items() if item[0] not in {*recurrence.parameters, *step.outputs}))
        parameters = tuple(recurrence.parameters.items())
        used = max((i + 1 for i, (name, _) in enumerate(parameters) if name in start.inputs | loss.inputs), default=0)
        self.step = Kernels(step, loss, parameters, columns)
        self.torch_inputs: Fields = ()  # those of a start that only torch can run
        try:
            self.start = _shared_kernels(start, loss, parameters[:used], columns)
        except Unsupported:
            self.start = _shared_kernels(handed_on(tuple(start.output_shapes.items())), loss, parameters, columns)
            self.torch_inputs = parameters + columns
        self.carry_size = sum(map(math.prod, step.output_shapes.values()))
        self.shielded = False
        self._columns = tuple(name for name, _ in columns)

    def total_loss(self, sequences: Sequences, parameters: Values) -> Tensor:
        return _Loss.apply(self, layout_of(sequences, self._columns), self._vector(parameters))

    @torch.no_grad()
    def scan(self, sequences: Sequences, parameters: Values, names: Sequence[str]) -> Values:
        layout, shapes = layout_of(sequences, self._columns), self.recurrence.step.output_shapes
        run, sizes = _Pass(self, layout, self._vector(parameters)), [math.prod(shape) for shape in shapes.values()]
        owners = np.repeat(list(shapes), sizes)
        slots = np.concatenate([np.flatnonzero(owners == name) for name in names])
        history, rows = run.new_history(), np.empty((int(sequences.lengths.sum()), len(slots)))
        for block, (first, last) in enumerate(itertools.pairwise(layout.offsets.tolist())):
            run.scan(block, block + 1, history)
            running = layout.running[first:last]
            rows[layout.source[first:last][running]] = history[1 : last - first + 1, slots].transpose(0, 2, 1)[running]
        run.check()
        parts = torch.from_numpy(rows).split([math.prod(shapes[name]) for name in names], 1)
        return {name: part.unflatten(1, shapes[name]) for name, part in zip(names, parts, strict=True)}

    @torch.no_grad()
    def by_sequence(self, sequences: Sequences, parameters: Values) -> tuple[Tensor, Tensor]:
        layout = layout_of(sequences, self._columns)
        run, back = self._run(layout, self._vector(parameters), True), layout.sequence[layout.real].argsort()
        gradients = run.adjoints.transpose(0, 2, 1)[layout.real][back, self.carry_size :]
        return torch.from_numpy(run.totals[:, 0][layout.real][back]), torch.from_numpy(gradients)

    def _vector(self, parameters: Values) -> Tensor:
        shapes = self.recurrence.parameters
        if any(parameters[name].shape != shape for name, shape in shapes.items()):  # the kernels read by address
            raise ValueError("the parameters do not have the shapes that the graph was traced for")
        return torch.cat([parameters[name].flatten() for name in shapes])

    def _run(self, layout: Layout, parameters: Tensor, gradient: bool) -> "_Pass":
        run = _Pass(self, layout, parameters, gradient)
        run.scan_all()
        run.check()
        if gradient and not self.shielded and not np.isfinite(run.adjoints).all():
            self.shielded = True  # twice the code, so only for graphs that turn out to need it
            return self._run(layout, parameters, gradient)
        return run


class _Loss(torch.autograd.Function):
    """The reverse pass follows the forward pass block by block, so memory holds one block's carries and no more."""

    @staticmethod
    def forward(context: Any, engine: FusedEngine, layout: Layout, parameters: Tensor) -> Tensor:
        gradient = any(context.needs_input_grad)
        run = engine._run(layout, parameters, gradient)
        if gradient:
            with np.errstate(all="ignore"):  # the optimizer deals with a gradient that is not finite
                context.save_for_backward(torch.from_numpy(run.adjoints.sum(0).sum(-1)[engine.carry_size :]))
        return parameters.new_tensor(run.totals[:, 0].sum())

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple:
        return None, None, outer * context.saved_tensors[0]


class _Pass:
    """The buffers of one pass. Each block has its own results, so the sum is the same on any number of threads."""

    def __init__(self, engine: FusedEngine, layout: Layout, parameters: Tensor, gradient: bool = False) -> None:
        blocks, self._size, self._layout = len(layout.sequence), engine.carry_size, layout
        self._hazards = engine.start.hazards + engine.step.hazards
        self._parameters, self.totals = vectors(len(parameters)), vectors(blocks, 2)
        self._parameters[:] = parameters.detach().double().numpy()[:, None]
        self.adjoints = vectors(blocks, (self._size + len(parameters)) * gradient)
        self._start: TorchStart | None = None
        if engine.torch_inputs:
            shared = np.tile(self._parameters, (blocks, 1, 1))
            inputs = np.concatenate([shared, layout.rows[layout.offsets[:-1], 1:]], 1)
            self._start = TorchStart(engine.recurrence.start, engine.torch_inputs, inputs, gradient)
        self._kernels: list[int] = []
        self._slots = 0
        jobs = (engine.start, 1, blocks), (engine.step, 1 + len(engine.start.hazards), len(layout.rows))
        with jit.compiling:
            for kernels, first_hazard, rows in jobs:
                for kernel in kernels.forward(first_hazard), kernels.backward(engine.shielded) if gradient else None:
                    self._kernels.append(kernel.address(rows) if kernel else 0)
                    self._slots = max(self._slots, kernel.slots if kernel else 0)

    def new_history(self) -> np.ndarray:
        return vectors(self._layout.longest + 1, self._size)

    def scan(self, begin: int, end: int, history: np.ndarray) -> None:
        if self._start is None:
            return self._scan(begin, end, history)
        for block in range(begin, end):
            history[0] = self._start.carry[block]
            self._scan(block, block + 1, history)

    def _scan(self, begin: int, end: int, history: np.ndarray) -> None:
        layout, scratch = self._layout, vectors(self._slots)
        jit.scan(
            *(*self._kernels, begin, end, layout.offsets.ctypes.data, self._parameters.ctypes.data),
            *(layout.rows.ctypes.data, layout.rows.shape[1], history.ctypes.data, self._size),
            *(self.totals.ctypes.data, 2, self.adjoints.ctypes.data, self.adjoints.shape[1]),
            scratch.ctypes.data,
        )

    def scan_all(self) -> None:
        offsets = self._layout.offsets
        threads = max(
            1, min(max(torch.get_num_threads(), FusedEngine.least_threads), offsets[-1] // _ROWS_FOR_A_THREAD)
        )
        cuts = offsets.searchsorted(np.arange(threads) * offsets[-1] / threads).tolist()
        (begin, end), *others = itertools.pairwise(sorted({*cuts, len(offsets) - 1}))
        waiting = [_workers().submit(self.scan, *share, self.new_history()) for share in others]
        self.scan(begin, end, self.new_history())
        for share in waiting:
            share.result()
        if self._start and self.adjoints.size:
            of_carry, of_parameters = np.split(self.adjoints, [self._size], 1)
            of_parameters += self._start.gradient(of_carry)[:, : of_parameters.shape[1]]

    def check(self) -> None:
        failures = self.totals[:, 1]
        if failures.any():
            raise failure(self._hazards[int(failures[failures > 0][0]) - 1])


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="fused")
