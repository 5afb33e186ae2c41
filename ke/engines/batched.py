"""The torch engine: all tracks advance together, one step at a time, on any device and with autograd."""

from typing import Any

import torch
from torch import Tensor

from ke.data.system import System, Task
from ke.engines.base import Engine, failure, not_finite
from ke.engines.torch_ops import operation
from ke.filtering.noise import Noise
from ke.filtering.trial import Trial
from ke.language.graph import ELEMENTWISE, Step

_PER_TRACK = ("x", "P", "memory", "z")
_SMOOTH = {"input", "constant", "gather", "part", "add", "subtract", "multiply", "matmul", "solve", "divide", "sum"}
State = tuple[Tensor, Tensor, Tensor]  # x, P and memory, for each track


class BatchedStep:
    """A graph bound to its noise and constants. What depends on those alone is computed once."""

    def __init__(self, step: Step, system: System, noise: Noise, constants: Tensor | None = None) -> None:
        self.step, self.noise = step, noise
        self.F = noise.Q.new_tensor(system.F)
        shared = {"Q": noise.Q, "R": noise.R, "constants": constants}
        # A branch that a track does not take may hold NaN, and 0 * NaN would then spoil the gradient.
        self._shield = any(node.op not in _SMOOTH for node in step.nodes)
        self._values: list[Any] = [None] * len(step.nodes)
        self._inputs: dict[str, int] = {}
        self._plan: list[tuple] = []
        last_use = {arg: i for i, node in enumerate(step.nodes) for arg in node.args}
        for i, node in enumerate(step.nodes):
            if node.op == "input" and node.detail in _PER_TRACK:
                self._inputs[node.detail] = i
            elif node.op == "input":
                self._values[i] = shared[node.detail][None]  # type: ignore[index]
            else:
                run = operation(node, [step.nodes[arg] for arg in node.args], noise.Q.device)
                if self._shield and node.op not in ("gather", "part", "constant") and torch.is_grad_enabled():
                    run = _shielded(run, node.op in ELEMENTWISE)
                if all(self._values[arg] is not None for arg in node.args):
                    self._values[i] = run(*(self._values[arg] for arg in node.args))
                else:
                    dead = [arg for arg in node.args if last_use[arg] == i and arg not in step.outputs]
                    self._plan.append((i, run, node.args, dead))

    def start(self, first_states: Tensor, task: Task) -> State:
        count = len(first_states)
        state = first_states, self.noise.P0.expand(count, -1, -1), first_states.new_zeros(count, self.step.memory_size)
        return self.coast(state) if task == "nsp" else state

    def coast(self, state: State) -> State:
        """A step without a reading."""
        x, P, memory = state
        return x @ self.F.T, self.F @ P @ self.F.T + self.noise.Q, memory

    def __call__(self, state: State, z: Tensor) -> tuple[State, Tensor]:
        """The next state, and for each track a flag a hazard."""
        values = self._values.copy()
        for name, tensor in zip(_PER_TRACK, (*state, z), strict=True):
            if name in self._inputs:
                values[self._inputs[name]] = tensor
        for i, run, args, dead in self._plan:
            values[i] = run(*[values[arg] for arg in args])
            for arg in dead:
                values[arg] = None
        x, P, memory, flags = (values[i].expand(len(z), *values[i].shape[1:]) for i in self.step.outputs)
        return (x, P, memory), flags.detach()


def _shielded(run: Any, elementwise: bool) -> Any:
    """Drops NaN from the gradient that an operation hands to each argument, before any sum over tracks."""

    def shielded(*args: Tensor) -> Any:
        count = max(map(len, args))
        views = torch.broadcast_tensors(*args) if elementwise else [arg.expand(count, *arg.shape[1:]) for arg in args]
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

    def estimate(self, trial: Trial, noise: Noise, constants: Tensor | None = None) -> Tensor:
        return _roll_out(self.step, trial, noise, constants)


def check(step: Step, flags: Tensor, estimates: Tensor) -> None:
    """`flags` is (calls, hazards), in the order of time. The first one raised is the cause of any others."""
    if estimates.is_meta:
        return
    if flags.any():
        raise failure(step.hazards[int(flags.nonzero()[0, 1])])
    if not (estimates.abs() < 1e100).all():
        raise not_finite()


def _roll_out(step: Step, trial: Trial, noise: Noise, constants: Tensor | None) -> Tensor:
    tracks = trial.tracks
    run = BatchedStep(step, trial.system, noise, constants)
    # Longest first, so that the tracks still running at any time are the first few.
    lengths, order = tracks.lengths.sort(descending=True, stable=True)
    running = torch.arange(int(lengths[0]))[:, None] < lengths
    rows = (tracks.starts[order] + torch.arange(len(running))[:, None])[running]
    counts = running.sum(1).tolist()
    readings, presences = tracks.observations[rows].split(counts), trial.present[rows].split(counts)
    state = run.start(trial.first_states[order], trial.task)
    estimates, unchecked = [state[0]], []
    for t in range(1, len(counts)):
        if counts[t] < counts[t - 1]:
            state = (state[0][: counts[t]], state[1][: counts[t]], state[2][: counts[t]])
        state, flags = _advance(run, state, readings[t], presences[t])
        estimates.append(state[0])
        unchecked.append(flags)
        if t & (t - 1) == 0 or t == len(counts) - 1:  # looking makes a GPU wait, so look ever more rarely
            check(step, torch.cat(unchecked), state[0])
            unchecked = []
    by_row = torch.cat(estimates)[rows.argsort()]
    check(step, by_row[:0], by_row)
    return by_row


def _advance(run: BatchedStep, state: State, z: Tensor, present: Tensor) -> tuple[State, Tensor]:
    if present.all():
        return run(state, z)
    if not present.any():
        return run.coast(state), z.new_zeros(0, len(run.step.hazards))
    seen, unseen = present.nonzero()[:, 0].to(z.device), (~present).nonzero()[:, 0].to(z.device)
    updated, flags = run((state[0][seen], state[1][seen], state[2][seen]), z[seen])
    coasted = run.coast((state[0][unseen], state[1][unseen], state[2][unseen]))
    back = torch.cat([seen, unseen]).argsort()
    x, P, memory = (torch.cat(pair)[back] for pair in zip(updated, coasted, strict=True))
    return (x, P, memory), flags
