"""A few made-up readings and what the graph makes of them, so that an export can check itself where it is used."""

from dataclasses import replace

import numpy as np
import torch

from ke.data.tracks import Tracks
from ke.engines.batched import TorchEngine
from ke.errors import Refused
from ke.filtering.fitted import Fitted
from ke.filtering.trial import Trial
from ke.language.graph import Node, Step
from ke.language.trace import trace

_STEPS, _GAP = 6, 3
_TOLERANCE = 1e-7  # of the estimate's largest component
_VECTORS = {("eigh", 1): -1, ("eig", 2): -1, ("svd", 0): -1, ("svd", 2): -2}  # by result, the axis that counts them


class Sample:
    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._system = fitted, replace(fitted.system, timed=False, partial=False)
        self._step = trace(fitted.source, self._system, fitted.memory_size)
        self.readings = _readings(fitted)
        while (estimate := self._last_estimate(self._step)) is None:  # they may be unlike the filter's own data
            if len(self.readings) == 1:
                raise Refused("the filter is damaged: it cannot start a track")
            self.readings = self.readings[:-1]
        self.estimate, self.tolerance = estimate, float(f"{_TOLERANCE * np.abs(estimate).max():.1g}")

    def sign_dependence(self) -> int:
        """The side of the largest matrix whose eigenvectors or singular vectors matter by their signs, or 0."""
        nodes = self._step.nodes
        sides = {max(nodes[node.args[0]].shape[-2:]) for node in nodes if node.op in ("eigh", "eig", "svd")}
        for side in sorted(sides, reverse=True):
            for flipped in (0, 1):
                other = self._last_estimate(_with_signs_flipped(self._step, side, flipped))
                if other is None or np.abs(other - self.estimate).max() > self.tolerance / 100:
                    return side
        return 0

    @torch.no_grad()
    def _last_estimate(self, step: Step) -> np.ndarray | None:
        track = Tracks.from_arrays([(np.zeros((len(self.readings), self._system.n)), self.readings)])
        trial = Trial(self._system, self._fitted.task, track, to_the_end=True)
        try:
            return TorchEngine(step, self._system).estimate(trial, self._fitted.noise)[-1].numpy()
        except Refused:
            return None


def _readings(fitted: Fitted) -> np.ndarray:
    rng, F, H = np.random.default_rng(0), np.array(fitted.system.F), np.array(fitted.system.H)
    moves, errors, start = (matrix.detach().diagonal().abs().sqrt().numpy() for matrix in fitted.noise)
    x, rows = rng.normal(0, 3 * start), []
    for _ in range(_STEPS):
        x = F @ x + rng.normal(0, moves)
        rows.append([float(f"{value:.5g}") for value in H @ x + rng.normal(0, errors)])
    rows[_GAP] = [np.nan] * len(H)
    return np.array(rows)


def _with_signs_flipped(step: Step, side: int, flipped: int) -> Step:
    """Every other vector of each matrix of this side points the other way."""
    nodes: list[Node] = []
    places: list[int] = []
    for node in step.nodes:
        nodes.append(replace(node, args=tuple(places[arg] for arg in node.args)))
        whole = step.nodes[node.args[0]] if node.op == "part" else None
        axis = whole and _VECTORS.get((whole.op, node.detail))
        if whole and axis and max(step.nodes[whole.args[0]].shape[-2:]) == side:
            signs = np.where(np.indices(node.shape)[axis] % 2 == flipped, -1.0, 1.0)
            nodes.append(Node("constant", (), node.shape, signs))
            nodes.append(Node("multiply", (len(nodes) - 2, len(nodes) - 1), node.shape))
        places.append(len(nodes) - 1)
    return Step(tuple(nodes), tuple(places[output] for output in step.outputs), step.hazards)
