"""A few made-up measurements and what the graph makes of them, so that an export can check itself where it is used."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.geodetic import Geodetic
from ke.filters.runner import Runner
from ke.filters.tracing import Conditions, FilterSource
from ke.filters.tracker import Frame
from ke.filters.tracks import Tracks
from ke.language.graph import Graph, Node

_STEPS, _GAP = 6, 3
_TOLERANCE = 1e-7  # of the estimate's largest component
_SOMEWHERE = np.array([6.0, 3.0])  # small degrees keep the tolerance tight
_VECTORS = {("eigh", 1): -1, ("eig", 2): -1, ("svd", 0): -1, ("svd", 2): -2}  # by result, the axis that counts them


class Sample:
    def __init__(self, fitted: Fitted) -> None:
        self._fitted = replace(fitted, system=replace(fitted.system, timed=False, partial=False))
        self.measurements, self.inputs = _track(self._fitted)
        self._frame = Frame()
        if places := fitted.system.geodetic:
            self.measurements = Geodetic(places, _SOMEWHERE).outward(self.measurements).round(9)
            self._frame = Geodetic(places).placed(self.measurements)
        while (estimate := self._last_estimate()) is None:  # they may be unlike the filter's own data
            if len(self.measurements) == 1:
                raise Refused("the filter is damaged: it cannot start a track")
            self.measurements, self.inputs = self.measurements[:-1], self.inputs[:-1]
        self.estimate, self.tolerance = estimate, float(f"{_TOLERANCE * np.abs(estimate).max():.1g}")

    def sign_dependence(self, step: Graph) -> list[tuple[str, int]]:
        """The step's decompositions, each with its matrix's side, whose vectors change the estimate by their signs."""

        def changes(kind: tuple[str, int], flipped: int) -> bool:
            other = self._last_estimate(lambda graph: _with_signs_flipped(graph, kind, flipped))
            return other is None or np.abs(other - self.estimate).max() > self.tolerance / 100

        kinds = {kind for node in step.nodes if (kind := _vectors_of(step, node))}
        return [kind for kind in sorted(kinds) if changes(kind, 0) or changes(kind, 1)]

    def _last_estimate(self, change: Callable[[Graph], Graph] = lambda graph: graph) -> np.ndarray | None:
        class Changed(Runner):
            def step_graph(self, conditions: Conditions, source: FilterSource) -> Graph:
                return change(super().step_graph(conditions, source))

        fitted, unknown = self._fitted, np.zeros((len(self.measurements), self._fitted.system.n))
        track = unknown, self._frame.inward(self.measurements), None, self.inputs
        dataset = Dataset(fitted.system, fitted.task, Tracks.from_arrays([track]))
        runner = Changed(fitted.source, dataset, fitted.memory_size, "torch")
        try:
            return self._frame.outward(runner.estimate(dataset, fitted.parameters)[-1].numpy())
        except Refused:
            return None


def _track(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The measurements and the inputs. A model is asked only about the inputs that it was fitted with."""
    rng, system = np.random.default_rng(0), fitted.system
    moves, errors, start = (matrix.detach().diagonal().abs().sqrt().numpy() for matrix in fitted.parameters.noise)
    z, u = np.split(np.array(system.example or np.ones(system.m + system.k)), [system.m])
    x = rng.normal(system.first_state(torch.tensor(z), torch.tensor(u)).numpy() if system.example else 0, 3 * start)
    rows = []
    for _ in range(_STEPS):
        x = system.moved(torch.tensor(x), None, torch.tensor(u)).numpy() + rng.normal(0, moves)
        expected = system.observe(torch.tensor(x), torch.tensor(u)).numpy()
        rows.append([float(f"{value:.5g}") for value in expected + rng.normal(0, errors)])
    rows[0] = list(z) if system.example else rows[0]
    rows[_GAP] = [np.nan] * system.m
    return np.array(rows), np.tile(u, (_STEPS, 1))


def _vectors_of(step: Graph, node: Node) -> tuple[str, int] | None:
    if node.op == "part" and ((function := step.nodes[node.args[0]]).op, node.detail) in _VECTORS:
        return function.op, max(step.nodes[function.args[0]].shape[-2:])
    return None


def _with_signs_flipped(step: Graph, kind: tuple[str, int], flipped: int) -> Graph:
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
    return Graph(tuple(nodes), {name: places[i] for name, i in step.outputs.items()}, places[step.flags], step.hazards)
