"""Runs the kernels over a dataset, on all cores, as a torch.autograd.Function."""

import functools
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ke.engines.base import Engine, failure, not_finite
from ke.engines.fused import jit
from ke.engines.fused.codegen import LANES
from ke.engines.fused.kernels import Kernels
from ke.engines.fused.layout import Layout, layout_of
from ke.filters.dataset import Dataset
from ke.filters.noise import Noise
from ke.filters.system import System
from ke.language.graph import Step

_ROWS_FOR_A_THREAD = 1500  # fewer take about as long as handing them over
_compiling = threading.Lock()  # two threads that built one kernel would free each other's code


class FusedEngine(Engine):
    name = "fused"

    def __init__(self, step: Step, system: System) -> None:
        super().__init__(step, system)
        self._kernels = Kernels(step, system)
        self._shielded = False

    def mean_squared_error(self, dataset: Dataset, noise: Noise, constants: Tensor | None = None) -> Tensor:
        inputs = self._inputs(dataset, noise, constants)
        return _SquaredError.apply(self, layout_of(dataset), *inputs) / len(dataset.rows)

    @torch.no_grad()
    def roll_out(self, dataset: Dataset, noise: Noise, constants: Tensor | None, covariances: bool) -> Tensor:
        layout, n, tracks = layout_of(dataset), self.system.n, dataset.tracks
        P, parameters = self._inputs(dataset, noise, constants)
        run, width = _Pass(self._kernels, layout, P, parameters), n + n * n * covariances
        history, rows = run.new_history(), np.empty((len(dataset.present), width))
        rows[tracks.starts, :n], rows[tracks.starts, n:] = layout.first, P[: width - n].detach().numpy()
        for block, (first, last) in enumerate(itertools.pairwise(layout.offsets.tolist())):
            run.scan(block, block + 1, history)
            running = layout.running[first:last]
            rows[layout.source[first:last][running]] = history[1 : last - first + 1, :width].transpose(0, 2, 1)[running]
        self._check(run)
        if dataset.task == "nsp" and not dataset.to_the_end:  # the last row coasts
            ends = (tracks.starts + tracks.lengths - 1)[tracks.lengths > int(layout.starts_ahead)].numpy()
            before, F = rows[np.where(np.isin(ends, tracks.starts), ends, ends - 1)], np.array(self.system.F)
            rows[ends, :n] = before[:, :n] @ F.T
            if covariances:
                rows[ends, n:] = (F @ before[:, n:].reshape(-1, n, n) @ F.T + noise.Q.numpy()).reshape(-1, n * n)
        return torch.from_numpy(rows)

    @torch.no_grad()
    @np.errstate(all="ignore")
    def by_track(self, dataset: Dataset, noise: Noise, constants: Tensor | None = None) -> tuple[Tensor, Tensor]:
        layout, n, m = layout_of(dataset), self.system.n, self.system.m
        run = self._run(layout, *self._inputs(dataset, noise, constants), gradient=True)
        adjoints = run.adjoints.transpose(0, 2, 1)[layout.real]
        P, parameters = adjoints[:, n : n + n * n], adjoints[:, len(self._kernels.state) :]
        if layout.starts_ahead:  # through the first prior, F P0 Fᵀ + Q
            parameters[:, : n * n] += P
            F = np.array(self.system.F)
            P = (F.T @ P.reshape(-1, n, n) @ F).reshape(-1, n * n)
        gradients = np.zeros((len(P), 2 * n * n + m * m + (0 if constants is None else len(constants))))
        used = np.hstack([parameters[:, : n * n + m * m], P, parameters[:, n * n + m * m :]])
        gradients[layout.track[layout.real], : used.shape[1]] = used
        errors = layout.first_errors.copy()
        errors[layout.track[layout.real]] += run.totals[:, 0][layout.real]
        return torch.from_numpy(errors), torch.from_numpy(gradients)

    def _inputs(self, dataset: Dataset, noise: Noise, constants: Tensor | None) -> tuple[Tensor, Tensor]:
        """The P that tracks start with, and the kernels' parameters."""
        Q, R, P = noise
        if layout_of(dataset).starts_ahead:
            F = Q.new_tensor(self.system.F)
            P = F @ P @ F.T + Q
        used = [] if constants is None else [constants[: len(self._kernels.parameters) - Q.numel() - R.numel()]]
        return P.flatten(), torch.cat([Q.flatten(), R.flatten(), *used])

    def _run(self, layout: Layout, P: Tensor, parameters: Tensor, gradient: bool) -> "_Pass":
        run = _Pass(self._kernels, layout, P, parameters, gradient, self._shielded)
        run.scan_all()
        self._check(run)
        if gradient and not self._shielded and not np.isfinite(run.adjoints).all():
            self._shielded = True  # twice the code, so only for filters that turn out to need it
            return self._run(layout, P, parameters, gradient)
        return run

    def _check(self, run: "_Pass") -> None:
        failures = run.totals[:, 1]
        if failures.any():
            hazard = int(failures[failures > 0][0]) - 1
            raise failure(self.step.hazards[hazard]) if hazard < len(self.step.hazards) else not_finite()


class _SquaredError(torch.autograd.Function):
    """The reverse pass follows the forward pass block by block, so memory holds one block's states and no more."""

    @staticmethod
    def forward(context: Any, engine: FusedEngine, layout: Layout, P: Tensor, parameters: Tensor) -> Tensor:
        gradient = any(context.needs_input_grad)
        run = engine._run(layout, P, parameters, gradient)
        if gradient:
            with np.errstate(all="ignore"):  # the optimizer deals with a gradient that is not finite
                sums, n = torch.from_numpy(run.adjoints.sum(0).sum(-1)), engine.system.n
            context.save_for_backward(sums[n : n + len(P)], sums[-len(parameters) :])
        return P.new_tensor(run.totals[:, 0].sum() + layout.first_errors.sum())

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple:
        return None, None, *(outer * gradient for gradient in context.saved_tensors)


class _Pass:
    """The buffers of one pass. Each block has its own results, so the sum is the same on any number of threads."""

    def __init__(
        self,
        kernels: Kernels,
        layout: Layout,
        P: Tensor,
        parameters: Tensor,
        gradient: bool = False,
        shielded: bool = False,
    ) -> None:
        blocks, n, self._size, self._layout = len(layout.track), layout.first.shape[1], len(kernels.state), layout
        if len(parameters) != len(kernels.parameters) or len(P) != n * n:
            raise ValueError("the noise and constants do not have the shapes that the graph was traced for")
        self._parameters = np.repeat(parameters.detach().double().numpy(), LANES)
        self._starts = np.zeros((blocks, self._size, LANES))
        self._starts[:, :n] = layout.first[layout.track].transpose(0, 2, 1)
        self._starts[:, n : n + n * n] = P.detach().numpy()[:, None]
        self.totals = np.zeros((blocks, 2, LANES))
        self.adjoints = np.zeros((blocks, (self._size + len(parameters)) * gradient, LANES))
        with _compiling:
            self._forward = kernels.forward(layout.has_gaps).address(len(layout.rows))
            self._backward = kernels.backward(layout.has_gaps, shielded).address(len(layout.rows)) if gradient else 0

    def new_history(self) -> np.ndarray:
        return np.empty((self._layout.longest + 1, self._size, LANES))

    def scan(self, begin: int, end: int, history: np.ndarray) -> None:
        layout = self._layout
        jit.scan(
            *(self._forward, self._backward, begin, end, layout.offsets.ctypes.data, self._parameters.ctypes.data),
            *(layout.rows.ctypes.data, layout.rows.shape[1], self._starts.ctypes.data, history.ctypes.data, self._size),
            *(self.totals.ctypes.data, 2, self.adjoints.ctypes.data, self.adjoints.shape[1]),
        )

    def scan_all(self) -> None:
        offsets = self._layout.offsets
        threads = max(1, min(torch.get_num_threads(), offsets[-1] // _ROWS_FOR_A_THREAD))
        cuts = offsets.searchsorted(np.arange(threads) * offsets[-1] / threads).tolist()
        (begin, end), *others = itertools.pairwise(sorted({*cuts, len(offsets) - 1}))
        waiting = [_workers().submit(self.scan, *share, self.new_history()) for share in others]
        self.scan(begin, end, self.new_history())
        for share in waiting:
            share.result()


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="fused")
