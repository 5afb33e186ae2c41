"""A few made-up measurements and what the graph makes of them, so that an export can check itself where it is used."""

from dataclasses import replace

import numpy as np
import torch

from ke.engines.batched import TorchEngine
from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.tracks import Tracks
from ke.language.graph import Node, Step
from ke.language.trace import trace

_STEPS, _GAP = 6, 3
_TOLERANCE = 1e-7  # of the estimate's largest component
_VECTORS = {("eigh", 1): -1, ("eig", 2): -1, ("svd", 0): -1, ("svd", 2): -2}  # by result, the axis that counts them


class Sample:
    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._system = fitted, replace(fitted.system, timed=False, partial=False)
        self._step = trace(fitted.source, self._system, fitted.memory_size)
        self.measurements = _measurements(fitted)
        while (estimate := self._last_estimate(self._step)) is None:  # they may be unlike the filter's own data
            if len(self.measurements) == 1:
                raise Refused("the filter is damaged: it cannot start a track")
            self.measurements = self.measurements[:-1]
        self.estimate, self.tolerance = estimate, float(f"{_TOLERANCE * np.abs(estimate).max():.1g}")

    def sign_dependence(self) -> list[tuple[str, int]]:
        """The decompositions, each with its matrix's side, whose vectors change the estimate by their signs."""

        def changes(kind: tuple[str, int], flipped: int) -> bool:
            other = self._last_estimate(_with_signs_flipped(self._step, kind, flipped))
            return other is None or np.abs(other - self.estimate).max() > self.tolerance / 100

        kinds = {kind for node in self._step.nodes if (kind := _vectors_of(self._step, node))}
        return [kind for kind in sorted(kinds) if changes(kind, 0) or changes(kind, 1)]

    @torch.no_grad()
    def _last_estimate(self, step: Step) -> np.ndarray | None:
        track = Tracks.from_arrays([(np.zeros((len(self.measurements), self._system.n)), self.measurements)])
        dataset = Dataset(self._system, self._fitted.task, track, to_the_end=True)
        try:
            return TorchEngine(step, self._system).estimate(dataset, self._fitted.noise)[-1].numpy()
        except Refused:
            return None


def _measurements(fitted: Fitted) -> np.ndarray:
    rng, F, H = np.random.default_rng(0), np.array(fitted.system.F), np.array(fitted.system.H)
    moves, errors, start = (matrix.detach().diagonal().abs().sqrt().numpy() for matrix in fitted.noise)
    x, rows = rng.normal(0, 3 * start), []
    for _ in range(_STEPS):
        x = F @ x + rng.normal(0, moves)
        rows.append([float(f"{value:.5g}") for value in H @ x + rng.normal(0, errors)])
    rows[_GAP] = [np.nan] * len(H)
    return np.array(rows)


def _vectors_of(step: Step, node: Node) -> tuple[str, int] | None:
    if node.op == "part" and ((whole := step.nodes[node.args[0]]).op, node.detail) in _VECTORS:
        return whole.op, max(step.nodes[whole.args[0]].shape[-2:])
    return None


def _with_signs_flipped(step: Step, kind: tuple[str, int], flipped: int) -> Step:
    """Every other vector of each such decomposition points the other way."""
    nodes: list[Node] = []
    places: list[int] = []
    for node in step.nodes:
        nodes.append(replace(node, args=tuple(places[arg] for arg in node.args)))
        if _vectors_of(step, node) == kind:
            counts = np.indices(node.shape)[_VECTORS[kind[0], node.detail]]
            nodes.append(Node("constant", (), node.shape, np.where(counts % 2 == flipped, -1.0, 1.0)))
            nodes.append(Node("multiply", (len(nodes) - 2, len(nodes) - 1), node.shape))
        places.append(len(nodes) - 1)
    return Step(tuple(nodes), tuple(places[output] for output in step.outputs), step.hazards)
