"""The torch engine: all tracks advance together, one step at a time, on any device and with autograd."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ke.engines.base import Engine, failure, not_finite
from ke.engines.torch_ops import matmul, operation
from ke.filters.dataset import Dataset
from ke.filters.noise import Noise
from ke.filters.system import System, Task
from ke.language.graph import ELEMENTWISE, Step
from ke.language.trace import trace_coast

_PER_TRACK = ("x", "P", "memory", "z", "span")
_SMOOTH = {"input", "constant", "gather", "part", "add", "subtract", "multiply", "matmul", "solve", "divide", "sum"}
State = tuple[Tensor, Tensor, Tensor]  # x, P and memory, each with a last axis of tracks


class BatchedStep:
    """A graph bound to its noise and constants. What depends on those alone is computed once."""

    def __init__(self, step: Step, system: System, noise: Noise, constants: Tensor | None = None) -> None:
        self.step, self.noise = step, noise
        self.F = noise.Q.new_tensor(system.F)[..., None]
        self._coast = BatchedStep(trace_coast(system), replace(system, timed=False), noise) if system.timed else None
        shared = {"Q": noise.Q, "R": noise.R, "constants": constants}
        # A branch that a track does not take may hold NaN, and 0 * NaN would then spoil the gradient.
        shield = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in (*noise, constants))
        shield = shield and any(node.op not in _SMOOTH for node in step.nodes)
        self._values: list[Any] = [None] * len(step.nodes)
        self._inputs: dict[str, int] = {}
        self._plan: list[tuple] = []
        last_use = {arg: i for i, node in enumerate(step.nodes) for arg in node.args}
        for i, node in enumerate(step.nodes):
            if node.op == "input" and node.detail in _PER_TRACK:
                self._inputs[node.detail] = i
            elif node.op == "input":
                self._values[i] = shared[node.detail][..., None]  # type: ignore[index]
            else:
                run = operation(node, [step.nodes[arg] for arg in node.args], noise.Q.device)
                if shield and node.op not in ("gather", "part", "constant"):
                    run = _shielded(run, node.op in ELEMENTWISE)
                if all(self._values[arg] is not None for arg in node.args):
                    self._values[i] = run(*(self._values[arg] for arg in node.args))
                else:
                    dead = [arg for arg in node.args if last_use[arg] == i and arg not in step.outputs]
                    self._plan.append((i, run, node.args, dead))

    def start(self, first_states: Tensor, task: Task, spans: Tensor) -> State:
        """From (tracks, n)."""
        count = len(first_states)
        memory = first_states.new_zeros(self.step.memory_size, count)
        state = first_states.T, self.noise.P0[..., None].expand(-1, -1, count), memory
        return self.coast(state, spans) if task == "nsp" else state

    def coast(self, state: State, spans: Tensor) -> State:
        """A step without a measurement."""
        x, P, memory = state
        if self._coast is not None:
            return *self._coast(state, x, spans)[0][:2], memory
        return self.F[..., 0] @ x, matmul(matmul(self.F, P), self.F.transpose(0, 1)) + self.noise.Q[..., None], memory

    def __call__(self, state: State, z: Tensor, spans: Tensor | None = None) -> tuple[State, Tensor]:
        """From measurements (m, tracks) and spans (tracks,): the next state, and flags (tracks, hazards)."""
        values = self._values.copy()
        for name, tensor in zip(_PER_TRACK, (*state, z, spans), strict=True):
            if name in self._inputs:
                values[self._inputs[name]] = tensor
        for i, run, args, dead in self._plan:
            values[i] = run(*[values[arg] for arg in args])
            for arg in dead:
                values[arg] = None
        x, P, memory, flags = (values[i].expand(*values[i].shape[:-1], z.shape[-1]) for i in self.step.outputs)
        return (x, P, memory), flags.detach().T


def _shielded(run: Any, elementwise: bool) -> Any:
    """Drops NaN from the gradient that an operation hands to each argument, before any sum over tracks."""

    def shielded(*args: Tensor) -> Any:
        count = max(arg.shape[-1] for arg in args)
        views = torch.broadcast_tensors(*args) if elementwise else [arg.expand(*arg.shape[:-1], count) for arg in args]
        views = [view.view_as(view) for view in views]
        for view in views:
            if view.requires_grad:
                view.register_hook(_without_nan)
        return run(*views)

    return shielded


def _without_nan(gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else gradient.nan_to_num(0.0, torch.inf, -torch.inf)


class TorchEngine(Engine):
    name = "torch"

    def roll_out(self, dataset: Dataset, noise: Noise, constants: Tensor | None, covariances: bool) -> Tensor:
        return _roll_out(BatchedStep(self.step, self.system, noise, constants), dataset, covariances)


def check(step: Step, flags: Tensor, estimates: Tensor) -> None:
    """`flags` is (calls, hazards), in the order of time. The first one raised is the cause of any others."""
    if estimates.is_meta:
        return
    if flags.any():
        raise failure(step.hazards[int(flags.nonzero()[0, 1])])
    if not (estimates.abs() < 1e100).all():
        raise not_finite()


def _roll_out(run: BatchedStep, dataset: Dataset, covariances: bool) -> Tensor:
    def row(state: State) -> Tensor:
        return torch.cat([state[0], state[1].flatten(0, 1)]) if covariances else state[0]

    step, tracks = run.step, dataset.tracks
    # Longest first, so that the tracks still running at any time are the first few.
    lengths, order = tracks.lengths.sort(descending=True, stable=True)
    running = torch.arange(int(lengths[0]))[:, None] < lengths
    rows = (tracks.starts[order] + torch.arange(len(running))[:, None])[running]
    counts = running.sum(1).tolist()
    measurements = tracks.observations[rows].T.contiguous().split(counts, dim=1)
    presences, spans = dataset.present[rows].split(counts), dataset.spans[rows].split(counts)
    state = run.start(dataset.first_states[order], dataset.task, spans[0])
    estimates, unchecked = [row(state)], []
    for t in range(1, len(counts)):
        if counts[t] < counts[t - 1]:
            state = _of_tracks(state, slice(counts[t]))
        state, flags = _advance(run, state, measurements[t], spans[t], presences[t])
        estimates.append(row(state))
        unchecked.append(flags)
        if t & (t - 1) == 0 or t == len(counts) - 1:  # looking makes a GPU wait, so look ever more rarely
            check(step, torch.cat(unchecked), state[0])
            unchecked = []
    by_row = torch.cat(estimates, dim=1).T[torch.empty_like(rows).scatter(0, rows, torch.arange(len(rows)))]
    check(step, by_row[:0], by_row[:, : dataset.system.n])
    return by_row


def _of_tracks(state: State, chosen: slice | Tensor) -> State:
    return state[0][..., chosen], state[1][..., chosen], state[2][..., chosen]


def _advance(run: BatchedStep, state: State, z: Tensor, spans: Tensor, present: Tensor) -> tuple[State, Tensor]:
    if present.all():
        return run(state, z, spans)
    if not present.any():
        return run.coast(state, spans), z.new_zeros(0, len(run.step.hazards))
    seen, unseen = present.nonzero()[:, 0].to(z.device), (~present).nonzero()[:, 0].to(z.device)
    updated, flags = run(_of_tracks(state, seen), z[:, seen], spans[seen])
    coasted = run.coast(_of_tracks(state, unseen), spans[unseen])
    back = torch.cat([seen, unseen]).argsort()
    x, P, memory = (torch.cat(pair, dim=-1)[..., back] for pair in zip(updated, coasted, strict=True))
    return (x, P, memory), flags
